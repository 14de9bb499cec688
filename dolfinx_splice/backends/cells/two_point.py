"""Rows for a kernel that is a Python function of two points.

The compiled loop runs twice. It first records its quadrature points, the kernel is evaluated
there, and it then reads those values. The degree rises until two rules in turn agree, and until
probes show that both have not missed the same narrow feature.
"""

from collections.abc import Iterable
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Bools, Floats
from ...geometry.loops.cell_maps import Cells
from ...geometry.space import Space
from ...interrupts import in_background
from ...kernels.families import TwoPointKernel
from ...kernels.pairs import PairFunction, evaluate_pairs
from ...kernels.radial import RadialFunction
from ...la.collective import reduce_number
from ...progress import Progress
from .assembler import CellLoop, create_job
from .interpolated import interpolated_rows
from .jobs import Case, singularity
from .loops.degree_table import with_kink
from .loops.integrals import FLUX, PRODUCT, RECORD, REPLAY, SAMPLED, CellWorkspace, Job
from .loops.interpolant import create_interpolant
from .loops.pairs import Pairs, Sums, add_some_pairs
from .loops.tables import MAX_NODES
from .patch import CellPatch
from .probes import missed_elsewhere, missed_on_diagonal

# By dimension, the degrees that are allowed for the kernel, in the order in which they are tried.
_ALLOWANCES: tuple[tuple[int, ...], ...] = (
    (),
    (3, 5, 9, 15, 25, 41),
    (1, 3, 5, 8, 12, 17),
    (1, 2, 4, 6, 9),
)
_SAMPLES = 1 << 20  # pairs of points that are held at once


class TwoPointAssembler(CellLoop):
    """Rows for the functions of one scalar space, and columns for those of another."""

    integrand = PRODUCT

    def __init__(
        self,
        rows: Space,
        columns: Space,
        kernel: TwoPointKernel,
        unit: float,
        tol: float,
        progress: bool | None,
    ) -> None:
        super().__init__(rows, columns, unit, tol, progress)
        self._kernel = kernel

    def _evaluate(self, samples: Floats, function: PairFunction) -> None:
        space, seams = self.space, self.space.seams
        x, y = (self.unit * samples[k : k + 3] for k in (0, 3))
        if seams is not None:  # The user's x lies in the mesh.
            lowest = np.minimum(space.extent[:, None] * seams.dual, 0.0).sum(axis=0)
            is_outside = ((x < 0) | (x > space.extent[:, None])).any(axis=0)
            moves = (np.floor(x.T @ seams.dual - lowest) @ seams.periods).T * is_outside
            x, y = x - moves, y - moves
        x, y = (space.to_mesh_coordinates(points.T).T for points in (x, y))
        samples[6] = evaluate_pairs("kernel k", function, x, y)

    def _add_batch(
        self,
        job: Job,
        work: CellWorkspace,
        pairs: Pairs,
        sums: Sums,
        first: int,
        function: PairFunction,
    ) -> int:
        """Add pairs from ``first`` on, and return the position reached.

        One pair may have more points than there is room for. It is then run for each part of them.
        """

        def run(mode: int, skipped: int, end: int, budget: float = np.inf) -> int:
            work.sampling[0], work.counts[SAMPLED] = mode, -skipped
            return in_background(add_some_pairs, job, work, pairs, sums, first, end, budget)

        end = run(RECORD, 0, len(pairs.partners), _SAMPLES / 4)
        count = int(work.counts[SAMPLED])
        for skipped in range(0, count, _SAMPLES):
            if skipped:
                run(RECORD, skipped, end)
            self._evaluate(work.samples[:, : count - skipped], function)
            run(REPLAY, skipped, end)
        return end

    def _add_sampled(
        self,
        f: RadialFunction,
        case: Case,
        integrand: int,
        sides: tuple[Cells, Cells],
        lists: Iterable[Pairs],
        sums: Sums,
        function: PairFunction,
        progress: Progress,
    ) -> None:
        """Add the listed pairs, for the table f times a function of two points."""
        job, work = create_job(f, singularity(self._kernel.alpha), case, integrand, sides)
        degree_table = with_kink(job.degree_table)
        if f.exponent_at_zero() > -1e-9:
            # The rules on cones are made for a singularity, and the rising degree checks them.
            degree_table = degree_table._replace(singular=degree_table.singular // case.dim)
        job = job._replace(degree_table=degree_table)
        work = work._replace(samples=np.zeros((7, _SAMPLES)))
        allowance = case.degree - self._case.degree
        if integrand != FLUX and case.dim > 1 and allowance < _ALLOWANCES[case.dim][-1]:
            kind, degree = (
                self.space.V.mesh.basix_cell(),
                2 + _ALLOWANCES[case.dim].index(allowance),
            )
            work = work._replace(
                interpolant=create_interpolant(kind, degree + (allowance > 6), job.rules)
            )
        for pairs in lists:
            done = 0
            while done < len(pairs.partners):
                done = self._add_batch(job, work, pairs, sums, done, function)
                progress(pairs.share_before(done))
        self._note(work)

    def _add_more(self, patch: CellPatch, case: Case, sums: Sums, progress: Progress) -> None:
        """Add what does not come from pairs of cells."""

    def _compute(self, allowance: int, patch: CellPatch, progress: Progress) -> csr_array:
        kernel, degree = self._kernel, self._case.degree + allowance
        case = self._case._replace(degree=degree, varies=True, continuous=False)
        sides, sums = (patch.first, patch.second), patch.create_sums(mirrored=False)
        f, pairs = singularity(kernel.alpha), patch.pairs(mirrored=False)
        self._add_sampled(f, case, self.integrand, sides, pairs, sums, kernel.k, progress)
        self._add_more(patch, case, sums, progress)
        return patch.finish(sums, self.unit ** (2 * self.space.dim - kernel.alpha))

    def _probe(self, wanted: Bools, norms: Floats, allowance: int) -> float:
        """The largest share of a row that the rules for this allowance seem to miss."""
        space, kernel = self.space, self._kernel
        points = min((self._case.degree + allowance) // 2 + 1, MAX_NODES)
        cells = space.cells_of(wanted)
        # About the integral of |k| over y, from the cell's largest row, since some rows cancel.
        by_node = space.nodes.with_ghosts(norms / space.sum_at_nodes(space.volumes))
        sizes = by_node[space.cell_nodes[cells]].max(axis=1) * space.cell_nodes.shape[1]
        sizes = np.maximum(sizes, _floor(space.comm, sizes))
        ratios = missed_on_diagonal(space, kernel, cells, points) / sizes
        worst = reduce_number(space.comm, ratios.max(initial=0.0), MPI.MAX)
        return max(worst, missed_elsewhere(space, kernel, points))

    def _change(self, rows: csr_array, last: csr_array) -> tuple[float, Floats]:
        """The largest relative difference of two rows, and the first ones' norms."""
        comm, norms = self.space.comm, abs(rows).sum(axis=1)
        ratios = abs(rows - last).sum(axis=1) / np.maximum(
            norms, _floor(comm, np.nan_to_num(norms))
        )
        return reduce_number(
            comm, np.nan_to_num(ratios, nan=np.inf).max(initial=0.0), MPI.MAX
        ), norms

    def _interpolate(self, wanted: Bools, copies: float) -> csr_array | None:
        """The rows from the kernel's interpolant, if those of two degrees agree."""
        space, kernel, tol = self.space, self._kernel, self._case.tol
        is_plain = self.integrand == PRODUCT and not (kernel.alpha or space.is_box or space.seams)
        if not is_plain or kernel.horizon < np.linalg.norm(space.extent):
            return None
        compute = partial(interpolated_rows, space, self._columns, kernel.k)
        last, rows = (self._run(wanted, copies, partial(compute, degree)) for degree in (2, 3))
        change, norms = self._change(rows, last)
        # At a jump along the cells' sides, the errors of both are alike but for a factor.
        return rows if change < tol / 3 and self._probe(wanted, norms, 0) < tol / 3 else None

    def rows(self, wanted: Bools, copies: float = 1.0) -> csr_array:
        """This rank's part of the matrix, with the rows of the owned nodes not wanted empty."""
        tol, last, copies = self._case.tol, None, max(copies, 3.0)
        if (rows := self._interpolate(wanted, copies)) is not None:
            return rows
        changes: list[float] = []
        for allowance in _ALLOWANCES[self.space.dim]:
            rows = self._run(wanted, copies, partial(self._compute, allowance))
            if last is not None:
                change, norms = self._change(rows, last)
                changes.append(change)
                # Where the changes fall fast, the last error is well below the last change.
                falling = len(changes) > 1 and changes[-1] < changes[-2] / 10
                error = changes[-1] / (3 if falling else 1)
                if error < tol and (error := self._probe(wanted, norms, allowance)) < tol:
                    return rows
            last = rows
        raise ValueError(
            f"The TwoPointKernel cannot be integrated to tol = {tol:g}: with the finest rules its "
            f"rows are still off by about {min(error, 1.0):.0e}. It is singular, jumps, or has a "
            "peak that is much narrower than a cell. Give a singularity as alpha. Write a "
            "function of the distance as "
            "RadialKernel(profile, horizon, alpha=..., normalize=False), which may do all of "
            "that. Otherwise give a cut-off as the horizon, refine the mesh, or use a larger tol."
        )


def _floor(comm: MPI.Comm, sizes: Floats) -> float:
    """Below this, one of these sizes counts as zero."""
    return 1e-9 * reduce_number(comm, sizes.max(initial=0.0), MPI.MAX) + 1e-300
