"""Compute rows from pairs of cells in parallel: balance, halo, size check, pair loop, return."""

import math
from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import basix
import numpy as np
from dolfinx.common import Timer
from scipy.sparse import csr_array

from ...arrays import Bools, Floats, Ints
from ...errors import AccuracyWarning
from ...geometry.loops.cell_maps import Cells, create_cells
from ...geometry.loops.elements import SIMPLEX, create_basis, create_rules
from ...geometry.loops.neighbours import pairs_in_reach, visible
from ...geometry.loops.search import bounding_boxes, sort_boxes
from ...geometry.patch import box_distortions
from ...geometry.space import Space
from ...kernels.families import FractionalKernel, Kernel, sphere_area
from ...kernels.radial import RadialFunction
from ...la.collective import anywhere, reduce_number, shared_errors, warn
from ...la.compiling import compile_once, exercise_sparse
from ...la.loops.csr import row_norms
from ...la.sparse import as_csr, empty_rows
from ...progress import Progress, progress_bar
from ..loops.finishing import Sieve, add_blocks, add_transpose, compact
from ..loops.pattern import create_pattern
from ..setting import Setting
from ..sharing import Share
from . import calibration
from .exterior import behind
from .interactions import Interactions, Spread, evaluate, evaluate_at
from .jobs import (
    Case,
    chain_degrees,
    flux_function,
    indicator,
    is_singular_and_bent,
    prepare,
)
from .loops.integrals import (
    BENDING,
    DIFFERENCE,
    EVALUATIONS,
    FLUX,
    PRODUCT,
    SHORTFALL,
    CellWorkspace,
    Job,
    create_work,
)
from .loops.pairs import Pairs, Sums, add_pairs, add_some_pairs
from .patch import CellPatch, channels_of, fetch

_LESS_BENT = "Smooth or refine the mesh, or use triangles or tetrahedra."


def create_job(
    f: RadialFunction,
    gamma: RadialFunction,
    case: Case,
    integrand: int,
    cells: tuple[Cells, Cells],
    size: int = 1,
) -> tuple[Job, CellWorkspace]:
    """The loop's input for the function f between these cells, and its scratch space."""
    tables, degree_table = prepare(f, gamma, case, integrand)
    rules, continuous = (
        create_rules(cells[0].shape, case.dim),
        case.continuous and integrand != PRODUCT,
    )
    degrees = np.array(chain_degrees(f, case, integrand))
    job = Job(
        *cells, rules, tables, degree_table, integrand, channels_of(size), continuous, degrees
    )
    return job, create_work(job)


def exercise_cells() -> None:
    """Run the loop on one interval. All dimensions, elements and kernels share its code."""
    corners, nodes = np.eye(2, 3, -1)[None], np.arange(2)[None]
    element = basix.create_element(basix.ElementFamily.P, basix.CellType.interval, 1)
    cells = create_cells(corners, nodes, nodes, create_basis(element, SIMPLEX, 1), SIMPLEX, 1)
    case = Case(1, False, False, True, 2, (1.0, 1.0), 1.0, 1e-2, False, False)
    pattern = create_pattern(np.ones((2, 4)), np.ones(2, dtype=bool), np.zeros(2, dtype=bool))
    sums = Sums(pattern, pattern.values[None], np.zeros((1, 1, 2, 2)), np.zeros((2, 1, 2)), True)
    boxes = bounding_boxes(corners)
    (listed,) = pairs_in_reach(boxes, boxes)
    visible(*listed, corners.mean(axis=1), np.ascontiguousarray(corners[:, :1]), boxes, 1.0)
    job = create_job(indicator(), indicator(), case, DIFFERENCE, (cells, cells))
    add_some_pairs(*job, Pairs(*listed, np.ones(1), np.zeros(0), 1), sums, 0, 1, np.inf)
    add_transpose(pattern)
    add_blocks(pattern, nodes.astype(np.int32), sums.blocks[0])
    global_indices = np.arange(2, dtype=PETSc.IntType)
    compact(pattern, Sieve(global_indices, 1.0, np.ones(2), 0.0, np.zeros(0)))


class CellLoop:
    """The steps that all rows from pairs of cells share.

    Attributes:
        evaluations: How many values of the kernel this rank needed for the last rows.
        among: The owned cells that count, if not all do.
    """

    def __init__(
        self, rows: Space, columns: Space, unit: float, tol: float, progress: bool | None
    ) -> None:
        self.space, self._columns, self.unit, self.progress = rows, columns, unit, progress
        size = rows.block_size
        self.shape = size * rows.nodes.count, size * columns.nodes.total
        self.evaluations, self._warned, self._shortfall = 0.0, False, 0.0
        self.among: Ints | None = None
        sizes = rows.sizes[0] / unit, rows.sizes[1] / unit
        depth = min(max(rows.extent[: rows.dim].min() / 2 / unit, sizes[1]), 1.0)
        degree = rows.degree + columns.degree
        own = box_distortions(rows.patch.corners, rows.dim) if rows.is_bent else np.ones(1)
        self._case = Case(
            rows.dim,
            rows.is_box,
            rows.is_bent,
            rows.is_continuous and columns.is_continuous,
            degree,
            sizes,
            depth,
            tol,
            False,
            False,
            highest=max(rows.degree, columns.degree),
            distortion=reduce_number(rows.comm, own.max(initial=1.0), MPI.MAX),
        )

    def _create_job(
        self, f: RadialFunction, gamma: RadialFunction, case: Case, integrand: int, patch: CellPatch
    ) -> tuple[Job, CellWorkspace]:
        """The loop's input for the pairs of a patch, unless its cells are too bent for f."""
        if is_singular_and_bent(f, case):
            corners = patch.data.corners[: patch.leading]
            distortions = box_distortions(corners, case.dim)
            if distortions.max() > calibration.MOST_DISTORTION[case.dim]:
                place = self.space.describe(corners[distortions.argmax()].mean(axis=0))
                raise ValueError(
                    f"The cell at {place} is too far from a parallelogram for a singular kernel: "
                    f"its Jacobian varies by a factor of {distortions.max():.3g}, and at most "
                    f"{calibration.MOST_DISTORTION[case.dim]:g} is supported. {_LESS_BENT}"
                )
        sides = patch.first, patch.second
        return create_job(f, gamma, case, integrand, sides, self.space.block_size)

    def _note(self, work: CellWorkspace) -> None:
        self.evaluations += work.counts[EVALUATIONS]
        if work.counts[BENDING] > calibration.MOST_BENDING:
            raise ValueError(
                "Some cells are too far from parallelograms for a kernel whose profile jumps, "
                f"vanishes or falls steeply within its horizon. {_LESS_BENT}"
            )
        self._shortfall = max(self._shortfall, work.counts[SHORTFALL])

    def _run(
        self,
        wanted: Bools,
        copies: float,
        compute: Callable[[CellPatch, Progress], csr_array],
        coefficient: Floats | None = None,
        margin: float = 0.0,
    ) -> csr_array:
        space, comm, self.evaluations = self.space, self.space.comm, 0.0
        if not anywhere(comm, wanted.any()):
            return empty_rows(self.shape)
        compile_once(comm, exercise_cells, exercise_sparse)
        with Timer("dolfinx_splice: balance and halo"):
            share = Share(space, wanted, self.unit)
            reach = self.unit + margin
            data = fetch(space, self._columns, share.targets, reach, coefficient, self.among)
            patch = (
                CellPatch(data, share.global_indices, space, self._columns, self.unit)
                if len(share.global_indices)
                else None
            )
        balls, rows = (
            (patch.balls, np.flatnonzero(patch.wanted))
            if patch
            else (np.zeros((0, 4)), share.global_indices)
        )
        share.check_size(balls, rows, space.block_size, copies)
        bar = progress_bar(comm, "nonlocal rows", self.progress)
        with Timer("dolfinx_splice: pairs of cells"), shared_errors(comm), bar as progress:
            matrix = compute(patch, progress) if patch else empty_rows((0, self.shape[1]))
        if reduce_number(comm, self._shortfall, MPI.MAX) > self._case.tol and not self._warned:
            self._warned = True
            warn(
                comm,
                f"tol = {self._case.tol:g} may not be met: the quadrature reached its limit on "
                "some pairs of cells. Use a larger tol, improve the most distorted cells, or widen "
                "the sharpest peaks and edges of the kernel's profile.",
                AccuracyWarning,
            )
        return share.return_rows(matrix, space.block_size)


class CellAssembler(CellLoop):
    """The nonlocal matrix of a kernel, for ``interactions`` as they are at each call."""

    def __init__(
        self, space: Space, kernel: Kernel, setting: Setting, progress: bool | None
    ) -> None:
        super().__init__(space, space, setting.unit, setting.tol, progress)
        self.kernel, self._model, self.interactions = kernel, setting.model, Interactions()
        self.spread = Spread()

    def _with_constants(self, weights: Floats, orders: Floats | None) -> tuple[Floats, Floats]:
        """The weights of pairs, and their orders if those vary. The weights then include C."""
        if orders is None:
            return weights, np.zeros(0)
        assert isinstance(self.kernel, FractionalKernel)
        return weights * self.kernel.unit_constants(orders, self.space.dim, self.unit), orders

    def _factors(self, patch: CellPatch, first: Ints, second: Ints) -> tuple[Floats, Floats]:
        """Those of pairs of cells."""
        data = patch.midpoints, patch.data.coefficient
        return self._with_constants(*evaluate(self.interactions, *data, (first, second)))

    def _facet_factors(
        self, patch: CellPatch, cells: Ints, boundary_facets: Floats
    ) -> tuple[Floats, Floats]:
        """Those of pairs of a cell and a boundary facet, which is given by its corners."""
        if not self.interactions.reads_outside:
            return self._factors(patch, cells, cells)
        x = patch.midpoints[:, cells]
        centres = self.space.to_mesh_coordinates(self.unit * boundary_facets.mean(axis=1)).T
        weights, orders = evaluate_at(self.interactions, x, behind(x, centres))
        return self._with_constants(weights * patch.data.coefficient[cells], orders)

    def _constants(self) -> tuple[float, ...]:
        """See ``Case.constants``."""
        if self.interactions.order is None:
            return (0.0,)
        assert isinstance(self.kernel, FractionalKernel)
        orders = np.linspace(*self.spread.orders, 9)
        constants = self.kernel.unit_constants(orders, self.space.dim, self.unit)
        return tuple(constants / constants.max())

    def _add_exterior(self, patch: CellPatch, case: Case, sums: Sums, progress: Progress) -> None:
        """Add u v times the kernel's integral beyond the mesh, as a flux through its boundary."""
        (boundary_facets, corners), dim, gamma = (
            patch.boundary_facets(),
            case.dim,
            self._model.gamma,
        )
        f = (
            indicator()
            if case.powers
            else flux_function(gamma, self._model.tail / sphere_area(dim), dim)
        )
        job, work = create_job(
            f,
            gamma,
            case._replace(spread=case.spread._replace(orders=(0.0, 1.0))),
            FLUX,
            (patch.first, boundary_facets),
            self.space.block_size,
        )
        for pairs in patch.pairs_with_boundary(corners):
            own = pairs.cells.repeat(np.diff(pairs.starts))
            weights, orders = self._facet_factors(patch, own, corners[pairs.partners])
            passes = [(weights, orders)]
            if case.powers:
                passes = [(weights / (2 * orders), -dim - 2 * orders)]
                if math.isfinite(self.kernel.horizon):
                    passes.append((-weights / (2 * orders), np.full(len(orders), -float(dim))))
            for factors, powers in passes:
                weighted = pairs._replace(weights=factors, powers=powers)
                add_pairs(job, work, weighted, sums._replace(mirrored=False), progress)
        self._note(work)

    def _compute(self, patch: CellPatch, progress: Progress) -> csr_array:
        interactions, gamma, dim = self.interactions, self._model.gamma, self.space.dim
        case = self._case._replace(
            varies=interactions.is_weighted,
            powers=interactions.order is not None,
            spread=self.spread,
            bonds=self.space.block_size > 1,
            inner_rows=interactions.exterior == "zero",
        )
        f, sums = indicator() if case.powers else gamma, patch.create_sums(mirrored=True)
        own = case._replace(constants=self._constants())
        job, work = self._create_job(f, gamma, own, DIFFERENCE, patch)
        boundary_facets = np.zeros((0, dim, 3))
        if interactions.exterior == "opaque":
            boundary_facets = self.space.as_simplices(patch.boundary_facets()[1])
            boundary_facets = boundary_facets[sort_boxes(bounding_boxes(boundary_facets))]
        centres, facet_boxes = patch.first.corners.mean(axis=1), bounding_boxes(boundary_facets)
        for pairs in patch.pairs(mirrored=True):
            cells, starts, partners = pairs[:3]
            weights, orders = self._factors(patch, cells.repeat(np.diff(starts)), partners)
            weights *= visible(
                *pairs[:3], centres, boundary_facets, facet_boxes, 1 + 2 * case.sizes[1]
            )
            pairs = pairs._replace(weights=weights, powers=-dim - 2 * orders)
            add_pairs(job, work, pairs, sums, progress)
        self._note(work)
        factor = self.unit ** (dim - 2)
        sizes = factor * patch.own_sizes(sums)
        if interactions.exterior == "zero" and patch.data.outer.any():
            self._add_exterior(patch, case, sums, progress)
        rows = patch.finish(sums, factor)
        self._check_rounding(sizes, rows)
        return rows

    def _check_rounding(self, sizes: Floats, rows: csr_array) -> None:
        """Refuse rows that are the small difference of terms of these sizes."""
        norms = row_norms(as_csr(rows)).reshape(len(sizes), -1).max(axis=1)
        if (calibration.ROUNDING * sizes > self._case.tol * norms).any():
            raise ValueError(
                f"The horizon {self.kernel.horizon:g} is too small beside the cells, which are up "
                f"to {self.space.sizes[1]:.3g} wide: rounding would exceed tol = "
                f"{self._case.tol:g} in the rows that come from pairs of cells. On such cells "
                "the kernel acts as its local limit, so leave them out of the region, or use a "
                "larger horizon or tol."
            )

    def rows(self, wanted: Bools, copies: float = 1.0) -> csr_array:
        """This rank's part of the matrix, with the rows of the owned nodes not wanted empty."""
        # A boundary facet beyond the horizon may hide the midpoint of a cell that reaches into it.
        margin = self.space.sizes[1] * (self.interactions.exterior == "opaque")
        return self._run(wanted, copies, self._compute, self.interactions.coefficient, margin)


class ExteriorAssembler(CellAssembler):
    """What the zero exterior adds to the rows of the free one."""

    def _compute(self, patch: CellPatch, progress: Progress) -> csr_array:
        sums = patch.create_sums(mirrored=False)
        if patch.data.outer.any():
            self._add_exterior(patch, self._case, sums, progress)
        return patch.finish(sums, self.unit ** (self.space.dim - 2))
