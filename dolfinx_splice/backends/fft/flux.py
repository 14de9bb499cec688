"""The far part of the potential K, between the functions of a broken space."""

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Bools, Floats
from ...geometry.space import Space
from .far import Grid


class FarAverage:
    """Applies one of the grid's symbols to scalar functions on all cells."""

    def __init__(self, grid: Grid, space: Space) -> None:
        self._grid, self._space = grid, space
        self._projection = grid.project(space, holds_gradients=True)

    def _convolve(self, values: Floats, index: int) -> None:
        local = np.zeros(len(self._space.nodes.global_indices))  # No owned cell has a ghost node.
        local[: len(values)] = values
        self._projection.put(local)
        self._grid.convolve(np.eye(len(self._grid.mixing))[index, :, None, None])

    def apply(self, values: Floats, index: int) -> Floats:
        """The integrals of ``K * values`` against the owned functions."""
        self._convolve(values, index)
        return self._projection.get()[: len(values)]

    def weighted_mass(self, nodes: Bools, index: int) -> csr_array:
        """The owned mass matrix, weighted by K times the indicator of these nodes' cells."""
        count = len(nodes)
        if self._space.degree == 0:
            diagonal = self.apply(nodes.astype(float), index)
            return csr_array((diagonal, np.arange(count), np.arange(count + 1)), (count, count))
        self._convolve(nodes.astype(float), index)
        return self._projection.mass(np.ones((1, 1, 1)), False)[0][:count, :count]
