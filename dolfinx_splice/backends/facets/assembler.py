"""Compute nonlocal rows in parallel: balance, halo, size check, pair loop, return."""

import operator
from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from scipy import sparse

from ...arrays import Bools, Floats, Ints
from ...errors import AccuracyWarning
from ...geometry.halo import fetch_patch
from ...geometry.patch import Patch
from ...geometry.space import Space
from ...kernels.families import Kernel
from ...la.collective import anywhere, reduce_array, reduce_number, shared_errors, warn
from ...la.compiling import compile_once, exercise_sparse
from ...la.sparse import add_rows, empty_rows, fold_columns, from_csr
from ...progress import Progress, progress_bar
from ..setting import create_setting
from ..sharing import Share, Work, thread_count
from .batches import compute_in_batches, count_batches
from .loops.rows import FacetRows, FacetSum, compute_rows
from .warmup import EXERCISE_ROWS
from .weights import create_terms, uneven_margin


class RowAssembler:
    """The nonlocal matrix of a kernel on P1 or P0, row by row.

    Attributes:
        work: What this rank did in the last call of ``rows``.
        has_failed: Whether those rows must be computed in another way.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        kernel: Kernel,
        tol: float,
        *,
        progress: bool | None = None,
        space: Space | None = None,
        degree: int | None = None,
    ) -> None:
        self.kernel, self._progress, self.work = kernel, progress, Work()
        self.space = space = space or Space(V)
        space.connect_facets()  # Users' scripts may count on that after an assembly.
        compile_once(space.comm, EXERCISE_ROWS[space.dim], exercise_sparse)
        self._warned = self.has_failed = False
        self.setting = create_setting(space, kernel, tol, degree)
        self._term_count = 1 if self.setting.model.dilatation is None else 2
        self.shape = space.block_size * space.nodes.count, space.block_size * space.nodes.total

    def terms_on(self, patch: Patch) -> list[FacetSum]:
        """The facet form of the matrix on these cells."""
        if len(patch.nodes) == 0:
            return []
        scaled = patch._replace(corners=patch.corners / self.setting.unit)
        return create_terms(scaled, self.setting, PETSc.IntType)

    def _fetch(self, targets: Floats) -> tuple[Patch, int]:
        return fetch_patch(self.space, targets, self.setting.unit)

    def _terms_for(self, patch: Patch, global_indices: Ints) -> list[FacetSum]:
        return self.terms_on(patch)

    def _combine(self, matrices: list[sparse.csr_array]) -> sparse.csr_array:
        """The rows of a bond-based kernel, from those of its two terms."""
        scalar = sparse.kron(matrices[0], sparse.eye_array(self.space.block_size), format="csr")
        return add_rows((scalar, 1.0), (matrices[1], 1.0))

    def _integrate(self, term: FacetSum, wanted: Bools, progress: Progress | None) -> FacetRows:
        return compute_rows(term, wanted, thread_count(), progress)

    def _compute(self, term: FacetSum | None, wanted: Bools) -> FacetRows | None:
        """A rank with no rows has no term, but takes part in the progress bar."""
        comm = self.space.comm
        with progress_bar(comm, "nonlocal rows", self._progress) as progress, shared_errors(comm):
            if term is None:
                return None
            return self._integrate(
                term, wanted.repeat(len(term.global_indices) // len(wanted)), progress
            )

    def _join(self, parts: list[FacetRows], count: int) -> sparse.csr_array:
        """The rows of ``count`` nodes, from those of the terms."""
        if not parts:
            return empty_rows((0, self.shape[1]))
        heights, total = [len(part.starts) - 1 for part in parts], self.space.nodes.total
        matrices = [
            from_csr(part[:3], (height, height // count * total))
            for part, height in zip(parts, heights, strict=True)
        ]
        if self.space.seams is not None:
            matrices = list(map(fold_columns, matrices))
        return matrices[0] if len(matrices) == 1 else self._combine(matrices)

    def check_accuracy(self, parts: list[FacetRows]) -> None:
        """Warn, once, if the rows that any rank computed may miss the tolerance."""
        local = np.max([(0.0, 0.0)] + [(part.noise, part.shortfall) for part in parts], axis=0)
        noise, shortfall = reduce_array(self.space.comm, local, MPI.MAX)
        tol = self.setting.tol
        if 2 * noise > tol:  # The noise itself varies that much between builds of NumPy.
            cause = (
                f"rounding errors grow with (horizon / h)**4, and may reach {noise:.0e} in the "
                "rows of the smallest cells. Use a larger tol, or coarsen those cells"
            )
        elif shortfall > 10 * uneven_margin(self.setting):
            cause = (
                "the quadrature reached its limit on some pairs of facets. Use a larger tol, or "
                "improve the thinnest cells"
            )
        else:
            return
        if not self._warned:
            self._warned = True
            warn(self.space.comm, f"tol = {tol:g} may not be met: {cause}.", AccuracyWarning)

    def rows(self, wanted: Bools, copies: float = 1.0) -> sparse.csr_array:
        """This rank's part of the matrix, with the rows of the owned nodes not wanted empty.

        ``copies`` says how many times over the caller will hold the entries.
        """
        space = self.space
        most = reduce_number(space.comm, wanted.sum(), MPI.MAX)
        self.work, self.has_failed = Work(), False
        if most == 0:
            return empty_rows(self.shape)
        if (batches := count_batches(space, wanted, most)) > 1:
            return compute_in_batches(space, wanted, batches, partial(self._compute_batch, copies))
        return self._assemble(wanted, copies)

    def _compute_batch(self, copies: float, wanted: Bools, left: int) -> sparse.csr_array:
        if self.has_failed or not anywhere(self.space.comm, wanted.any()):
            return empty_rows(self.shape)
        before, rows = self.work, self._assemble(wanted, copies, left)
        self.work = Work(*map(operator.add, before, self.work))
        return rows

    def _assemble(self, wanted: Bools, copies: float, batches: int = 1) -> sparse.csr_array:
        space, comm, size = self.space, self.space.comm, self.space.block_size
        with Timer("dolfinx_splice: balance and halo"):
            share = Share(space, wanted, self.kernel.horizon)
            patch, halo_bytes = self._fetch(share.targets)
        with Timer("dolfinx_splice: facet weights"), shared_errors(comm):
            terms = self._terms_for(patch, share.global_indices)
            nodes, balls = share.global_indices, np.zeros((0, 4))
            if terms:
                nodes, balls = terms[-1].global_indices[::size] // size, terms[-1].balls[::size]
            computed = np.isin(nodes, share.global_indices)
        del patch, share.targets
        share.check_size(balls, np.flatnonzero(computed), size, copies, batches)
        with Timer("dolfinx_splice: pair integrals"):
            blanks = [None] * self._term_count
            parts = [p for term in terms or blanks if (p := self._compute(term, computed))]
            with shared_errors(comm):
                matrix = self._join(parts, len(share.global_indices))
        self.work = Work(
            len(share.global_indices), sum(part.evaluations for part in parts), halo_bytes
        )
        self.check_accuracy(parts)
        del parts
        return share.return_rows(matrix, size)
