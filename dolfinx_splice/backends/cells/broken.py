"""The *broken space* of a test space: the polynomials in each cell that hold its derivatives.

On a cell that is no parallelogram they are divided by the Jacobian. Each is one at its own node.
"""

from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ...arrays import Bools, Floats, Ints
from ...geometry.loops.cell_maps import jacobians
from ...geometry.patch import hat_gradients
from ...geometry.space import Space
from ...la.matrices import Layout


def from_blocks(blocks: Floats, rows: Space, columns: Space) -> csr_array:
    """The matrix of a block for each owned cell, with rows that belong to that cell alone."""
    where = np.broadcast_arrays(
        rows.cell_nodes[:, :, None], columns.nodes.global_indices[columns.cell_nodes][:, None]
    )
    shape = rows.nodes.count, columns.nodes.total
    return csr_array((blocks.ravel(), (where[0].ravel(), where[1].ravel())), shape)


class BrokenSpace:
    """That of the space ``test``.

    Attributes:
        space: The scalar space of polynomials.
    """

    def __init__(self, test: Space) -> None:
        degree = test.degree - 1 + test.is_box + (test.is_bent and test.dim == 3)
        self.test, self._kind = test, test.V.mesh.basix_cell()
        self.space = Space(fem.functionspace(test.V.mesh, ("DG", degree)), broken=True)
        self.layout = Layout.of(self.space.V)

    def by_node(self, values: np.ndarray) -> np.ndarray:
        """Values by owned cell and its node, in the order of the owned nodes."""
        result = np.empty((self.space.nodes.count, *values.shape[2:]), dtype=values.dtype)
        result[self.space.cell_nodes] = values
        return result

    def nodes_of(self, cells: Bools) -> Bools:
        """A mask on the owned cells, as one on the owned nodes."""
        return self.by_node(cells[:, None])

    def _maps(self, points: Floats) -> Floats:
        return jacobians(self.test.corners(slice(None)).T, self._kind, points)

    @cached_property
    def test_nodes(self) -> Ints:
        """For each owned node, the local test nodes of its cell."""
        return self.by_node(self.test.cell_nodes[:, None])

    @cached_property
    def slopes(self) -> Floats:
        """By owned node, axis and test node of its cell: that test function's derivative there."""
        test, points = self.test, self.space.element.points
        if test.has_hats:
            return self.by_node(hat_gradients(test.corners(slice(None)).T)[1].T[:, None])
        table = test.element.tabulate(1, points)[1:, ..., 0].swapaxes(0, 1)
        return self.by_node(np.linalg.inv(self._maps(points)) @ table)

    @cached_property
    def node_jacobians(self) -> Floats:
        """By owned cell and node, the size of the Jacobian."""
        return np.abs(np.linalg.det(self._maps(self.space.element.points)))

    def masses(self, degree: int) -> Floats:
        """The mass matrix of each owned cell's functions, by the rule of this degree."""
        points, weights = basix.make_quadrature(self._kind, degree)
        table = self.space.element.tabulate(0, points)[0, ..., 0]
        products = table[:, :, None] * table[:, None]
        if not self.test.is_box:
            return np.multiply.outer(self.test.volumes, np.average(products, 0, weights))
        at_nodes, at_points = self.node_jacobians, np.abs(np.linalg.det(self._maps(points)))
        blocks = np.tensordot(weights / at_points, products, 1)
        return blocks * at_nodes[:, :, None] * at_nodes[:, None]

    @cached_property
    def mass(self) -> Floats:
        """The same, to rounding."""
        return self.masses(2 * self.space.degree + 14 * self.test.is_bent)

    def test_with_gradients(self, loads: Floats) -> Floats:
        """G^T: the owned unknowns' sums of loads by owned node, component and axis."""
        nodes, size = self.test.nodes, self.test.block_size
        shares = np.einsum("zak,zki->azi", loads, self.slopes).reshape(size, -1)
        local = [np.bincount(self.test_nodes.ravel(), s, len(nodes.global_indices)) for s in shares]
        return nodes.add_ghosts(np.transpose(local).astype(float)).ravel()

    def gradients(self, owned: Floats) -> Floats:
        """G: a test function's gradient, by owned node, component and axis."""
        local = self.test.nodes.with_ghosts(owned.reshape(-1, self.test.block_size))
        return np.einsum("zia,zki->zak", local[self.test_nodes], self.slopes)
