"""A local matrix on the long waves alone: its image on the hats of a coarse, uniform grid."""

import itertools

from petsc4py import PETSc

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..parallel.lifetime import lasting
from ..parallel.matrices import Layout, create_matrix, from_petsc, view
from ..parallel.space import Space
from ..parallel.sparse import add_rows, identity_rows, place_rows
from .inverses import Cycle


def grid_shape(space: Space, spacing: float) -> Ints:
    """How many hats cover the mesh along each axis."""
    return (space.extent[: space.dim] / spacing).astype(np.int64) + 2


class CoarseGrid:
    """An inverse of L on the hats, which are cut off at the unknowns that are not ``free``."""

    def __init__(
        self, space: Space, L: PETSc.Mat, free: Bools, spacing: float, prefix: str
    ) -> None:
        shape = grid_shape(space, spacing)
        comm, total = lasting(space.comm), int(shape.prod())
        start, end = total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size
        layout = Layout(comm, start, end - start, total)
        x = space.points[free, : space.dim].T / spacing
        low = np.clip(x.astype(np.int64), 0, shape[:, None] - 2)
        first, shares = np.ravel_multi_index(tuple(low), shape), (1 - (x - low), x - low)
        corners = list(itertools.product((0, 1), repeat=space.dim))
        columns = np.add.outer(first, np.ravel_multi_index(np.transpose(corners), shape))
        values = [np.prod([shares[k][a] for a, k in enumerate(own)], axis=0) for own in corners]
        rows = place_rows(
            len(corners) * np.arange(len(first) + 1),
            columns.astype(PETSc.IntType).ravel(),
            np.transpose(values).ravel(),
            np.flatnonzero(free),
            (len(free), total),
        )
        self._hats = view(rows, layout)
        product = L.ptap(self._hats)
        image = from_petsc(product)
        product.destroy()  # It holds the work space of the product.
        diagonal = identity_rows(np.ones(layout.count, dtype=bool), start, total)
        unused = 1.0 * (image.diagonal(start) <= 0)  # A hat may miss the mesh.
        matrix = create_matrix(add_rows((image, 1.0), (diagonal, unused)), layout)
        self._cycle = Cycle(matrix, space, prefix)
        self._coarse, self._fine = self._hats.createVecs()

    def __call__(self, values: Floats) -> Floats:
        self._fine.array[:] = values
        self._hats.multTranspose(self._fine, self._coarse)
        self._coarse.array[:] = self._cycle(self._coarse.array_r)
        self._hats.mult(self._coarse, self._fine)
        return self._fine.array_r
