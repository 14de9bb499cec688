"""The conservative coupling's penalty on any element, from pairs of cells.

Each derivative lies in a space of polynomials in each cell, and the penalty is a form of
differences on that space. On a cell that is no parallelogram they are divided by the Jacobian.
"""

import itertools
from functools import cached_property

import basix
import numpy as np
from dolfinx import fem
from scipy import sparse

from ...arrays import Bools, Floats
from ...geometry.loops.cell_maps import jacobians
from ...geometry.space import Space
from ...kernels.families import Kernel
from ...kernels.potentials import create_model, gradient_kernels, gradient_tensors
from ...kernels.splitting import Tabulated
from ...la.lifetime import lasting
from ...la.matrices import Layout
from ...la.sparse import add_rows
from ...progress import Progress
from ..setting import create_setting
from ..source import LocalForms, StoredRows, sandwich
from .assembler import CellAssembler
from .interactions import Interactions
from .patch import CellPatch

_COPIES = 4.0  # the form on polynomials, and its products with the derivatives
_RATIONAL = 4  # what the division by the Jacobian adds to the degree of the rules


def _from_blocks(blocks: Floats, rows: Space, columns: Space) -> sparse.csr_array:
    """The matrix of a block for each owned cell, with rows that belong to that cell alone."""
    where = np.broadcast_arrays(rows.cell_nodes[:, :, None], columns.patch.nodes[:, None])
    shape = rows.nodes.count, columns.nodes.total
    return sparse.csr_array((blocks.ravel(), (where[0].ravel(), where[1].ravel())), shape)


class _Gradients(CellAssembler):
    """A form of differences on the functions that hold a derivative."""

    def __init__(
        self, space: Space, kernel: Kernel, tol: float, progress: bool | None, opaque: bool
    ) -> None:
        super().__init__(space, kernel, create_setting(space, kernel, tol), progress)
        self.interactions = Interactions("opaque" if opaque else "free")
        self._case = self._case._replace(allowance=_RATIONAL * space.is_bent)

    def restrict(self, cells: Bools) -> None:
        """Let only these owned cells interact. The others' boundary still hides them, if opaque."""
        if self.interactions.exterior == "opaque":
            self.interactions = Interactions("opaque", cells.astype(float))
        else:
            self.among = np.flatnonzero(cells)

    def _check_rounding(self, sizes: Floats, rows: sparse.csr_array) -> None:
        """These rows are added to local ones, beside which their rounding does not count."""

    def _compute(self, patch: CellPatch, progress: Progress) -> sparse.csr_array:
        if self.space.is_bent:
            kind, points = self.space.V.mesh.basix_cell(), self.space.element.points
            sizes = np.abs(np.linalg.det(jacobians(patch.first.corners, kind, points)))
            patch.first = patch.second = patch.first._replace(rational=sizes)
        return super()._compute(patch, progress)


class GradientPenalty:
    """What to add to the local matrix."""

    def __init__(
        self,
        space: Space,
        kernel: Kernel,
        tol: float,
        progress: bool | None,
        forms: LocalForms,
        opaque: bool,
    ) -> None:
        self._space, self._forms, dim, horizon = space, forms, space.dim, kernel.horizon
        degree = space.degree - 1 + space.is_box + (space.is_bent and dim == 3)
        self._broken = Space(fem.functionspace(space.V.mesh, ("DG", degree)), broken=True)
        self._derivatives = self._differentiate()
        self._tensors = gradient_tensors(dim, kernel._has_bonds)
        # The rows are what the penalty leaves of local ones, so it needs more digits than they do.
        model, size = create_model(kernel, dim, 1, horizon), space.sizes[1] / horizon / space.degree
        left = float(model.saturating_moment(np.array(size), 2)) * size**2 / (2 * dim * model.local)
        self._assemblers = [
            _Gradients(
                self._broken,
                Tabulated(f.times(horizon**2), horizon),
                tol * min(left, 1.0),
                progress,
                opaque,
            )
            for f in gradient_kernels(model.gamma, dim, kernel._has_bonds)
        ]

    def _differentiate(self) -> list[StoredRows]:
        """For each axis, the matrix that gives a derivative's values at the nodes of each cell."""
        space, points = self._space, self._broken.element.points
        maps = jacobians(space.patch.corners, space.V.mesh.basix_cell(), points)
        slopes = np.linalg.inv(maps) @ space.element.tabulate(1, points)[1:, ..., 0].swapaxes(0, 1)
        nodes = space.nodes
        layout = Layout(lasting(space.comm), nodes.start, nodes.count, nodes.total)
        return [
            StoredRows(_from_blocks(own, self._broken, space), layout)
            for own in slopes.transpose(2, 0, 1, 3)
        ]

    @cached_property
    def _mass(self) -> Floats:
        """The mass matrix of each owned cell's functions."""
        broken, kind = self._broken, self._space.V.mesh.basix_cell()
        points, weights = basix.make_quadrature(kind, 2 * broken.degree + 14)
        at_nodes, at_points = (
            np.abs(np.linalg.det(jacobians(broken.patch.corners, kind, x)))
            for x in (broken.element.points, points)
        )
        table = broken.element.tabulate(0, points)[0, ..., 0]
        blocks = np.tensordot(weights / at_points, table[:, :, None] * table[:, None], 1)
        return blocks * at_nodes[:, :, None] * at_nodes[:, None]

    def _own_shares(self, form: sparse.csr_array) -> Floats:
        """For each owned cell, the form of its indicator over its volume."""
        broken, entries = self._broken, form.tocoo()
        cell_of = np.empty(broken.nodes.count, dtype=np.int64)
        cell_of[broken.cell_nodes] = np.arange(len(broken.cell_nodes))[:, None]
        columns, cells = entries.col - broken.nodes.start, cell_of[entries.row]
        own = (
            (columns >= 0)
            & (columns < len(cell_of))
            & (cells == cell_of.take(columns, mode="clip"))
        )
        sums = np.bincount(cells[own], entries.data[own], len(self._mass))
        return sums / self._mass.sum(axis=(1, 2))

    def rows(self, cells: Bools) -> StoredRows:
        """The rows, if these owned cells are nonlocal."""
        space, broken, size = self._space, self._broken, self._space.block_size
        wanted = np.zeros(broken.nodes.count, dtype=bool)
        wanted[broken.cell_nodes[cells]] = True
        terms, missed = [], None
        # In the local limit the second kernel of bonds counts twice.
        for count, (assembler, tensor) in enumerate(
            zip(self._assemblers, self._tensors, strict=True), 1
        ):
            assembler.restrict(cells)
            form = assembler.rows(wanted, _COPIES)
            if space.is_bent:  # What cancels the local rows must share the error of their rule.
                if missed is None:
                    shares = self._own_shares(form)
                    missed = _from_blocks(shares[:, None, None] * self._mass, broken, broken)
                    terms.append((self._forms.weighted_limit(shares).matrix, -1.0))
                form = add_rows((form, 1.0), (missed, -float(count)))
            stored = StoredRows(form, Layout.of(broken.V))
            blocks = tensor.reshape(space.dim, size, space.dim, size)
            for (k, left), (m, right) in itertools.product(enumerate(self._derivatives), repeat=2):
                if blocks[k, :, m].any():
                    product = sandwich(left, stored, right).matrix
                    rows = sparse.kron(product, sparse.csr_array(blocks[k, :, m]), format="csr")
                    terms = [(add_rows(*terms, (rows.sorted_indices(), -1.0)), 1.0)]
        return StoredRows(terms[0][0], Layout.of(space.V))
