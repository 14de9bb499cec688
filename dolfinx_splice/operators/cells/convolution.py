"""The matrix of the double integral of v(x) k(x, y) u(y), with both points in the mesh."""

import math
from collections.abc import Callable
from functools import partial

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Bools, Floats
from ...errors import AccuracyWarning, MismatchError
from ...kernels.families import BondBasedKernel, FractionalKernel, Kernel, TwoPointKernel
from ...kernels.pairs import evaluate_pairs
from ...kernels.potentials import unit_kernel
from ...parallel.collective import reduce_number, shared_errors, warn
from ...parallel.space import Space
from ...quadrature.cells.demands import with_kink
from ...quadrature.cells.integrals import PRODUCT, RECORD, REPLAY, SAMPLED, Job, Work
from ...quadrature.cells.neighbours import pairs_in_reach
from ...quadrature.cells.pairs import Pairs, Sums, add_pairs
from ..setting import find_unit
from .assembler import CellLoop, create_job
from .jobs import indicator
from .patch import CellPatch

# By dimension, the degrees that are allowed for a kernel of two points, until two in turn agree.
_ALLOWANCES = ((), (3, 5, 9, 15, 25, 41), (1, 3, 5, 8, 12), (1, 2, 4, 6))


def check_convolution_kernel(kernel: Kernel, dim: int) -> None:
    """Refuse a kernel that has no convolution."""
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"Expected a kernel, got {kernel!r}. Wrap a function of the distance in "
            "RadialKernel(k, horizon, normalize=False), and one of two points in TwoPointKernel(k)."
        )
    if isinstance(kernel, BondBasedKernel):
        raise MismatchError("A convolution needs a scalar kernel, not BondBasedKernel.")
    if isinstance(kernel, TwoPointKernel):
        return
    if (
        isinstance(kernel, FractionalKernel)
        or unit_kernel(kernel.truncated(1.0), dim).exponent_at_zero() <= 1e-9 - dim
    ):
        raise ValueError(
            f"{kernel!r} is not integrable in {dim}D, so it has no convolution. It needs "
            f"alpha < {dim}."
        )


def fingerprint(kernel: Kernel, space: Space) -> list[object]:
    """What changes if the kernel does. A function of two points is read at a few for each cell."""
    with shared_errors(space.comm):
        if not isinstance(kernel, TwoPointKernel):
            return [kernel.signature()]
        x = space.to_mesh_coordinates(space.patch.corners.mean(axis=1)).T
        nearby = 0.9 * x + 0.1 * space.to_mesh_coordinates(space.patch.corners[:, 0]).T
        others = [x[:, np.random.default_rng(seed).permutation(x.shape[1])] for seed in range(4)]
        with np.errstate(all="ignore"):
            return [
                np.asarray(kernel.k(x.copy(), y.copy()), dtype=float)
                for y in (nearby, *others)
                if x.size
            ]


class ConvolutionAssembler(CellLoop):
    """Rows for the functions of one scalar space, and columns for those of another."""

    def __init__(
        self, rows: Space, columns: Space, kernel: Kernel, tol: float, progress: bool = False
    ) -> None:
        with shared_errors(rows.comm):
            check_convolution_kernel(kernel, rows.dim)
            self._kernel = kernel.truncated(find_unit(rows, math.inf))
        super().__init__(rows, columns, find_unit(rows, self._kernel.horizon), tol, progress)

    def _add_sampled(
        self, kernel: TwoPointKernel, job: Job, work: Work, pairs: Pairs, sums: Sums
    ) -> Work:
        """Let the loop write down its points, evaluate the kernel there, and run it again."""
        work.sampling[0], work.counts[SAMPLED] = RECORD, 0
        add_pairs(job, work, pairs, sums)
        count = int(work.counts[SAMPLED])
        if count > work.samples.shape[1]:
            return self._add_sampled(
                kernel, job, work._replace(samples=np.zeros((7, 2 * count))), pairs, sums
            )
        x, y = (
            self.space.to_mesh_coordinates(self._unit * work.samples[k : k + 3, :count].T).T
            for k in (0, 3)
        )
        work.samples[6, :count] = evaluate_pairs("kernel k", kernel.k, x, y)
        work.sampling[0], work.counts[SAMPLED] = REPLAY, 0
        add_pairs(job, work, pairs, sums)
        return work

    def _compute(
        self, allowance: int, patch: CellPatch, progress: Callable[[float], None]
    ) -> csr_array:
        kernel, dim = self._kernel, self.space.dim
        sampled = isinstance(kernel, TwoPointKernel)
        f = indicator() if sampled else unit_kernel(kernel, dim)
        case = self._case._replace(degree=self._case.degree + allowance, varies=sampled)
        job, work = create_job(f, f, case, PRODUCT, (patch.first, patch.second))
        if sampled:
            job = job._replace(demands=with_kink(job.demands))
        sums = patch.create_sums(mirrored=self._columns is self.space and not sampled)
        chunk = 1 << (16 - 3 * dim * sampled)
        for listed in pairs_in_reach(
            patch.boxes[: patch.leading], patch.boxes, sums.mirrored, chunk
        ):
            pairs = Pairs(*listed, np.ones(len(listed[2])), np.zeros(0))
            if isinstance(kernel, TwoPointKernel):
                work = self._add_sampled(kernel, job, work, pairs, sums)
            else:
                add_pairs(job, work, pairs, sums)
            progress((listed[0][-1] + 1) / patch.leading)
        self._note(work)
        return patch.finish(sums, self._unit ** (2 * dim if sampled else dim - 2))

    def rows(self, wanted: Bools, copies: float = 1.0) -> csr_array:
        """This rank's part of the matrix, with the rows of the owned nodes not wanted empty."""
        if not isinstance(self._kernel, TwoPointKernel):
            return self._run(wanted, copies, partial(self._compute, 0))
        comm, tol, last = self.space.comm, self._case.tol, None
        changes: list[float] = []
        for allowance in _ALLOWANCES[self.space.dim]:
            rows = self._run(wanted, max(copies, 3.0), partial(self._compute, allowance))
            if last is not None:
                norms: Floats = abs(rows).sum(axis=1)
                floor = 1e-9 * reduce_number(comm, norms.max(initial=0.0), MPI.MAX) + 1e-300
                ratios = abs(rows - last).sum(axis=1) / np.maximum(norms, floor)
                changes.append(reduce_number(comm, ratios.max(initial=0.0), MPI.MAX))
                # Where the changes fall fast, the last error is well below the last change.
                falling = len(changes) > 1 and changes[-1] < changes[-2] / 10
                if changes[-1] < tol * (3 if falling else 1):
                    return rows
            last = rows
        warn(
            comm,
            f"tol = {tol:g} may not be met: the rows of the TwoPointKernel still change by "
            f"{changes[-1]:.0e} at the highest degree. Give a cut-off as its horizon, use "
            "RadialKernel for a function of the distance, or refine the mesh.",
            AccuracyWarning,
        )
        return rows
