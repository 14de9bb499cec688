"""The conservative coupling's penalty on any element, from pairs of cells.

It is a form of differences on the broken space, which holds the element's derivatives.
"""

import itertools

import numpy as np
from scipy import sparse

from ...arrays import Bools, Floats
from ...geometry.loops.cell_maps import jacobians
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
from .broken import BrokenSpace, from_blocks
from .interactions import Interactions
from .patch import CellPatch

_COPIES = 4.0  # the form on polynomials, and its products with the derivatives
_RATIONAL = 4  # what the division by the Jacobian adds to the degree of the rules


class GradientDifferences(CellAssembler):
    """The form of differences of one of a kernel's ``gradient_kernels``, on a broken space."""

    def __init__(
        self,
        broken: BrokenSpace,
        kernel: Kernel,
        index: int,
        tol: float,
        progress: bool | None,
        exterior: str,
    ) -> None:
        test, dim, horizon = broken.test, broken.test.dim, kernel.horizon
        # The rows are what this form leaves of local ones, so it needs more digits than they do.
        model, size = create_model(kernel, dim, 1, horizon), test.sizes[1] / horizon / test.degree
        left = float(model.saturating_moment(np.array(size), 2)) * size**2 / (2 * dim * model.local)
        f = gradient_kernels(model.gamma, dim, kernel._has_bonds)[index]
        potential = Tabulated(f.times(horizon**2), horizon)
        setting = create_setting(broken.space, potential, tol * min(left, 1.0))
        super().__init__(broken.space, potential, setting, progress)
        self._broken, self.interactions = broken, Interactions(exterior)
        self._case = self._case._replace(allowance=_RATIONAL * test.is_bent)

    def rows_within(self, cells: Bools) -> sparse.csr_array:
        """The rows if only these owned cells interact. If opaque, the others still hide them."""
        if self.interactions.exterior == "opaque":
            self.interactions = Interactions("opaque", cells.astype(float))
        else:
            self.among = np.flatnonzero(cells)
        return self.rows(self._broken.nodes_of(cells), _COPIES)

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
        broken: BrokenSpace,
        kernel: Kernel,
        tol: float,
        progress: bool | None,
        forms: LocalForms,
        opaque: bool,
    ) -> None:
        self._space, self._broken, self._forms = broken.test, broken, forms
        self._derivatives = self._differentiate()
        self._tensors = gradient_tensors(broken.test.dim, kernel._has_bonds)
        self._assemblers = [
            GradientDifferences(broken, kernel, k, tol, progress, "opaque" if opaque else "free")
            for k in range(len(self._tensors))
        ]

    def _differentiate(self) -> list[StoredRows]:
        """For each axis, the matrix that gives a derivative's values at the nodes of each cell."""
        space, broken, nodes = self._space, self._broken.space, self._space.nodes
        layout = Layout(lasting(space.comm), nodes.start, nodes.count, nodes.total)
        return [
            StoredRows(from_blocks(own, broken, space), layout)
            for own in self._broken.slopes[broken.cell_nodes].transpose(2, 0, 1, 3)
        ]

    def _own_shares(self, form: sparse.csr_array) -> Floats:
        """For each owned cell, the form of its indicator over its volume."""
        broken, mass, entries = self._broken.space, self._broken.mass, form.tocoo()
        cell_of = np.empty(broken.nodes.count, dtype=np.int64)
        cell_of[broken.cell_nodes] = np.arange(len(broken.cell_nodes))[:, None]
        columns, cells = entries.col - broken.nodes.start, cell_of[entries.row]
        own = (
            (columns >= 0)
            & (columns < len(cell_of))
            & (cells == cell_of.take(columns, mode="clip"))
        )
        sums = np.bincount(cells[own], entries.data[own], len(mass))
        return sums / mass.sum(axis=(1, 2))

    def rows(self, cells: Bools) -> StoredRows:
        """The rows, if these owned cells are nonlocal."""
        space, broken, size = self._space, self._broken.space, self._space.block_size
        terms, missed = [], None
        # In the local limit the second kernel of bonds counts twice.
        for count, (assembler, tensor) in enumerate(
            zip(self._assemblers, self._tensors, strict=True), 1
        ):
            form = assembler.rows_within(cells)
            if space.is_bent:  # What cancels the local rows must share the error of their rule.
                if missed is None:
                    shares = self._own_shares(form)
                    missed = from_blocks(shares[:, None, None] * self._broken.mass, broken, broken)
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
