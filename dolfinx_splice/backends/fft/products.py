"""Operators without a matrix: stored rows for a kernel's near part, and a grid for the rest."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, NoReturn

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Bools, Floats
from ...geometry.boundary import exposed_nodes
from ...geometry.space import Space
from ...kernels.families import Kernel
from ...kernels.splitting import Splitting
from ...la.cached_value import CachedValue
from ...la.matrices import Layout
from ...la.sparse import add_rows, empty_rows, identity_rows
from .. import tolerance
from ..cache import RowCache
from ..cells.convolution import convolution_assembler
from ..conservative import Penalty
from ..hybrid import HybridAssembler
from ..source import LocalForms, Rows, StoredRows
from .estimate import RowKind
from .far import Confined, Grid
from .plan import choose_plan

NEEDS_RADIAL = (
    "The matrix-free operator needs a function of the distance, not a TwoPointKernel. "
    "Use RadialKernel, or pass matrix_free=False."
)


class Far(NamedTuple):
    """What the far part adds to the rows.

    Attributes:
        apply: The product, or with True that of the transpose.
        stand_in: Gives a sparse matrix that a preconditioner can take for it.
    """

    apply: Callable[[Floats, bool], Floats]
    diagonal: Floats
    norms: Floats
    stand_in: Callable[[], csr_array]


class SplitRows:
    """``Rows`` that are the sum of a near and a far part."""

    def __init__(self, near: StoredRows, far: Far, is_symmetric: bool = False) -> None:
        self.near, self._far, self.columns = near, far, near.columns
        self.is_symmetric = is_symmetric

    @property
    def matrix(self) -> NoReturn:
        """There is none."""
        raise NotImplementedError("The matrix-free operator has no entries.")

    @cached_property
    def norms(self) -> Floats:
        """An estimate of the 1-norm of each row."""
        return self.near.norms + self._far.norms

    @cached_property
    def diagonal(self) -> Floats:
        """An estimate of the diagonal."""
        return self.near.diagonal + self._far.diagonal

    def thinned(self, mask: Bools) -> csr_array:
        """A sparse stand-in."""
        return add_rows((self.near.thinned(mask), 1.0), (self._far.stand_in(), 1.0))

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        """The product with a vector."""
        return self.near.apply(x, transpose=transpose) + self._far.apply(x, transpose)


class Split(NamedTuple):
    """A kernel's two parts on one mesh. The near one may be missing."""

    grid: Grid
    near: Kernel | None
    tol: float


def split(
    space: Space,
    kernel: Kernel,
    tol: float,
    *,
    confined: bool = True,
    neutral: bool = False,
    columns: Space | None = None,
) -> Split | None:
    """The cheapest split, or None if the whole matrix costs less.

    With ``columns`` it is for a convolution, and with ``neutral`` for the conservative coupling.
    """
    splitting = Splitting(kernel, space.dim, float(np.linalg.norm(space.extent)), neutral)
    trial = columns or space
    finer = max(space, trial, key=lambda own: own.degree)
    if space.spanned > space.dim:
        return None
    extent = space.extent[: space.dim] / splitting.unit
    if space.seams is not None:  # A row then has partners all over its horizon.
        extent += 2 * space.seams.periods[:, : space.dim].any(axis=0)
    row_kind = RowKind(
        (space.is_continuous, trial.is_continuous),
        space.is_linear and trial.is_linear,
        0 if columns else 1 + space.is_continuous,
        confined,
        extent,
    )
    plan = choose_plan(finer, splitting, row_kind, tol)
    if plan is None:
        return None
    near = splitting.near(plan.radius) if plan.radius else None
    return Split(Grid(space, splitting, plan), near, tolerance.NEAR_ROWS * tol)


def _no_rows(rows: Space, columns: Space) -> StoredRows:
    layout = Layout.of(columns.V)
    return StoredRows(empty_rows((rows.nodes.count * rows.block_size, layout.total)), layout)


def _integrals(mass: Rows) -> tuple[Floats, Floats]:
    """Those of each basis function, and of its square."""
    return mass.apply(np.ones(len(mass.diagonal))), mass.diagonal


class _FarRows:
    """The far part of a kernel, with the zero or the free exterior."""

    def __init__(self, whole: HybridAssembler, grid: Grid, forms: LocalForms) -> None:
        self._space, self._whole, self._forms, self.grid = whole.space, whole, forms, grid
        space, exterior, self._mass = whole.space, whole.interactions.exterior, forms.mass.rows()
        self._confined: Confined | None = None
        if exterior == "zero":
            self.projection = self.grid.project(space)
            diagonal, self._sums = self.grid.integral * self._mass.diagonal, self._row_sums()
        else:
            self._confined = confined = Confined(self.grid, space)
            self.projection = confined.projection
            diagonal = self.projection.owned(confined.mass.diagonal())
        self.norms = 2 * diagonal / self._mass.diagonal * self._mass.norms
        self.diagonal = diagonal - self.grid.own_entries(*_integrals(self._mass))

    def _row_sums(self) -> Floats:
        """By node, the grid's error on each constant field, in the rows that must not feel one.

        Subtracting it keeps symmetry. Without that, an error within tol would grow with the size
        of u itself, and not only with its variation.
        """
        space, size, horizon = self._space, self._space.block_size, self._whole.kernel.horizon
        if math.isinf(horizon):
            return np.zeros((space.nodes.count, size, size))
        is_inner = space.has_row & ~exposed_nodes(space, horizon, space.has_row, space.boundary[0])
        images = [self._uncorrected(np.tile(unit, space.nodes.count)) for unit in np.eye(size)]
        return np.stack(images, axis=1).reshape(-1, size, size) * is_inner[:, None, None]

    def apply(self, x: Floats, _: bool) -> Floats:
        if self._confined:
            return self._confined.apply(x)
        errors = np.einsum("nab,nb->na", self._sums, x.reshape(self._sums.shape[:2]))
        return self._uncorrected(x) - errors.ravel()

    def _uncorrected(self, x: Floats) -> Floats:
        self.projection.put(self.projection.local(x))
        self.grid.convolve()
        return self.grid.integral * self._mass.apply(x) - self.projection.owned(
            self.projection.get()
        )

    def _longest_wave(self) -> tuple[float, float]:
        """Roughly what the Laplacian multiplies it by, and what the kernel does."""
        setting, space = self._whole.setting, self._space
        lowest = (np.pi / np.linalg.norm(space.extent)) ** 2 * space.dim**2
        width = np.sqrt(2 * space.dim / lowest) / setting.unit
        return lowest, float(setting.model.saturating_moment(width, 2)) / setting.unit**2

    def stand_in(self) -> csr_array:
        """The far part acts as the Laplacian on long waves, and as a mass on short ones."""
        space, (lowest, slowest) = self._space, self._longest_wave()
        highest, factor = space.sizes[1] ** -2 * 20, slowest / lowest
        if self.grid.integral / slowest < factor * highest / self.grid.integral:
            return add_rows((self._mass.matrix, self.grid.integral))
        return add_rows((self._forms.limit.rows().matrix, factor))


class GridOperator:
    """The rows of a kernel, with the zero or the free exterior."""

    def __init__(self, whole: HybridAssembler, parts: Split, forms: LocalForms) -> None:
        space, exterior = whole.space, whole.interactions.exterior
        self._near = parts.near and HybridAssembler(
            space, parts.near, parts.tol, exterior, whole.progress
        )
        self._cache = self._near and RowCache(self._near, matrix_free=True)
        self._near_rows, self._rows = _no_rows(space, space), CachedValue[SplitRows](None)
        far = _FarRows(whole, parts.grid, forms)
        self.grid, self.projection = far.grid, far.projection
        self._far = Far(far.apply, far.diagonal, far.norms, far.stand_in)

    @property
    def nbytes(self) -> int:
        """The memory that this rank holds for it."""
        return self.grid.nbytes + self.projection.nbytes + 12 * self._near_rows.matrix.nnz

    def get(self, needed: Bools, kept: Bools) -> SplitRows:
        """Rows that are right at the owned nodes ``needed``."""
        if self._near and self._cache:
            self._near.read(self._near.interactions, kept, needed)
            self._near_rows = self._cache.get(needed, kept)
        return self._rows.get(
            [self._near_rows], lambda: SplitRows(self._near_rows, self._far, True)
        )


class GridPenalty:
    """What the conservative coupling adds to the local matrix."""

    def __init__(
        self, space: Space, parts: Split, forms: LocalForms, progress: bool | None
    ) -> None:
        assert parts.near is not None
        self._space, self._grid, self._forms, self._mass = (
            space,
            parts.grid,
            forms,
            forms.mass.rows(),
        )
        self._near = Penalty(space, parts.near, parts.tol, progress, forms, matrix_free=True)
        self._rows: CachedValue[SplitRows] = CachedValue(space.comm)

    def _create(self, cells: Bools) -> SplitRows:
        space, near = self._space, self._near.rows(cells)
        far = Confined(self._grid, space, np.flatnonzero(cells))
        nothing = _no_rows(space, space)
        local = self._forms.weighted_limit(far.means) if space.is_bent else nothing
        stiffness = far.projection.owned(far.mass.diagonal()) + local.diagonal
        own = np.where(stiffness != 0, self._grid.own_entries(*_integrals(self._mass)), 0.0)

        def apply(x: Floats, _: bool) -> Floats:
            return -far.apply(x) - (local.apply(x) if space.is_bent else 0.0)

        sizes = -stiffness - own, 2 * np.abs(stiffness)
        return SplitRows(near, Far(apply, *sizes, lambda: nothing.matrix))

    def rows(self, cells: Bools) -> SplitRows:
        """The rows, if these owned cells are nonlocal."""
        return self._rows.get([cells], lambda: self._create(cells))


def grid_convolution(rows: Space, columns: Space, parts: Split, mass: Rows) -> SplitRows:
    """The kernel's matrix between two scalar spaces, given the mass matrix of the rows' one."""
    grid, near = parts.grid, _no_rows(rows, columns)
    if parts.near is not None:
        assembler = convolution_assembler(rows, columns, parts.near, parts.tol)
        near = StoredRows(assembler.rows(np.ones(rows.nodes.count, dtype=bool), 2.0), near.columns)
    test = grid.project(rows)
    trial = test if columns is rows else grid.project(columns)

    def apply(x: Floats, transpose: bool) -> Floats:
        source, target = (test, trial) if transpose else (trial, test)
        source.put(source.local(x))
        grid.convolve()
        return target.owned(target.get())

    diagonal, stand_in = np.zeros(rows.nodes.count), _no_rows(rows, columns).matrix
    if columns is rows:
        diagonal = grid.own_entries(*_integrals(mass))
        identity = identity_rows(
            np.ones(len(diagonal), dtype=bool), rows.nodes.start, rows.nodes.total
        )
        stand_in = add_rows((identity, diagonal))
    norms = grid.size(rows.extent[: rows.dim] + (2 * grid.unit if rows.seams else 0.0)) * mass.norms
    return SplitRows(near, Far(apply, diagonal, norms, lambda: stand_in))
