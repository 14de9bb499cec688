"""Compute nonlocal rows in parallel: balance, halo, size check, pair loop, return."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numba
import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from scipy import sparse

from ...arrays import Bools, Floats, Ints
from ...errors import AccuracyWarning
from ...kernels.families import Kernel
from ...kernels.potentials import create_model
from ...parallel.balance import assign_workers
from ...parallel.capacity import check_capacity, estimate_row_length
from ...parallel.collective import Ownership, anywhere, reduce_array, send_to, shared_errors, warn
from ...parallel.compiling import compile_once
from ...parallel.halo import fetch_patch
from ...parallel.lifetime import collect_garbage
from ...parallel.patch import Patch
from ...parallel.space import Space
from ...parallel.sparse import add_rows, empty_rows, place_rows, return_to_owners
from ...quadrature.facets.rows import FacetSum, Rows, compute_rows
from ...quadrature.facets.schedule import Progress
from ..checks import check_pairing, check_tolerance
from ..warmup import exercise_rows
from .weights import Setting, create_terms

_UNCHECKED_ENTRIES = 5e6  # A matrix this small is not worth an estimate.


class Work(NamedTuple):
    """What one rank did in one assembly."""

    rows: int = 0
    evaluations: float = 0.0
    halo_bytes: int = 0


def thread_count() -> int:
    """Numba's number of threads in a serial run. Under MPI the ranks have the cores."""
    return 1 if MPI.COMM_WORLD.size > 1 else numba.get_num_threads()


@contextmanager
def _progress_bar(shown: bool) -> Iterator[Progress | None]:
    if not shown:
        yield None
        return
    from tqdm import tqdm

    with tqdm(
        total=100, desc="nonlocal rows", bar_format="{l_bar}{bar}| {elapsed}<{remaining}"
    ) as bar:
        yield lambda done: bar.update(round(100 * done) - bar.n)


class RowAssembler:
    """The nonlocal matrix of a kernel on a space, row by row.

    Attributes:
        work: What this rank did in the last call of ``rows``.
    """

    def __init__(
        self, V: fem.FunctionSpace, kernel: Kernel, tol: float, *, progress: bool = False
    ) -> None:
        check_pairing(V, kernel)
        tol = check_tolerance(tol)
        self.kernel, self._progress, self.work = kernel, progress, Work()
        self.space = space = Space(V)
        collect_garbage(space.comm)
        compile_once(space.comm, exercise_rows)
        self._warned = False
        unit = kernel.horizon
        if math.isinf(unit):
            unit = 1.01 * float(np.linalg.norm(space.extent))
        model = create_model(kernel, space.dim, space.degree, unit)
        sizes = space.sizes[0] / unit, space.sizes[1] / unit
        self.setting = Setting(model, space.degree, unit, sizes, tol)
        self.shape = space.block_size * space.nodes.count, space.block_size * space.nodes.total

    def terms_on(self, patch: Patch) -> list[FacetSum]:
        """The facet form of the matrix on these cells."""
        if len(patch.nodes) == 0:
            return []
        scaled = patch._replace(corners=patch.corners / self.setting.unit)
        return create_terms(scaled, self.setting, PETSc.IntType)

    def _distribute(self, owned: Ints) -> tuple[Ints, Floats, bool]:
        """The global rows to compute here, boxes around their supports, and whether any moved."""
        space, comm = self.space, self.space.comm
        workers = assign_workers(space, owned, self.kernel.horizon)
        worker_of = np.full(space.nodes.count, -1)
        worker_of[owned] = workers
        by_corner = space.nodes.with_ghosts(worker_of).take(space.cell_nodes.T)
        # List each cell once for each distinct worker of its nodes.
        for k in range(1, len(by_corner)):
            by_corner[k, (by_corner[:k] == by_corner[k]).any(axis=0)] = -1
        corner, cells = np.nonzero(by_corner >= 0)
        (targets,) = send_to(comm, by_corner[corner, cells], space.boxes[cells])
        (rows,) = send_to(comm, workers, owned + space.nodes.start)
        return np.sort(rows), targets, anywhere(comm, (workers != comm.rank).any())

    def _check_size(self, terms: list[FacetSum], rows: Ints, owned: int, copies: float) -> None:
        comm, size = self.space.comm, self.space.block_size
        unknowns = len(terms[0].names) if terms else 0
        if not anywhere(comm, len(rows) * unknowns * size**2 > _UNCHECKED_ENTRIES):
            return
        length = estimate_row_length(terms[0].balls, rows) if terms else 0.0
        entries = length * len(rows) * size**2
        all_entries, all_rows = reduce_array(comm, [entries, len(rows)], MPI.SUM)
        # Adding the two terms of a bond-based kernel holds both and their sum.
        copies = max(copies, 3.0 if size > 1 else 1.0)
        check_capacity(
            comm, entries * (3 if size > 1 else 1), owned * all_entries / all_rows, copies
        )

    def _compute(self, terms: list[FacetSum], rows: Ints) -> tuple[sparse.csr_array, list[Rows]]:
        size = self.space.block_size
        if not terms:
            return empty_rows((0, self.shape[1])), []
        wanted = np.zeros(len(terms[0].names), dtype=bool)
        wanted[rows] = True
        parts, matrices = [], []
        for term, block in zip(terms, (1, size), strict=False):
            with _progress_bar(self._progress and self.space.comm.rank == 0) as progress:
                part = compute_rows(term, wanted.repeat(block), thread_count(), progress)
            shape = block * len(rows), block * self.space.nodes.total
            matrices.append(place_rows(*part[:3], np.arange(shape[0]), shape))
            parts.append(part)
        if size == 1:
            return matrices[0], parts
        scalar = sparse.kron(matrices[0], sparse.eye_array(size), format="csr")
        return add_rows((scalar, 1.0), (matrices[1], 1.0)), parts

    def check_accuracy(self, parts: list[Rows]) -> None:
        """Warn, once, if the rows that any rank computed may miss the tolerance."""
        local = np.max([(0.0, 0.0)] + [(part.noise, part.shortfall) for part in parts], axis=0)
        noise, shortfall = reduce_array(self.space.comm, local, MPI.MAX)
        tol = self.setting.tol
        if 2 * noise > tol:  # The noise itself varies that much between builds of NumPy.
            cause = (
                f"rounding errors grow with (horizon / h)**4, and may reach {noise:.0e} in the "
                "rows of the smallest cells. Use a larger tol, or coarsen those cells"
            )
        elif shortfall > 10:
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
        space, comm, size = self.space, self.space.comm, self.space.block_size
        owned = np.flatnonzero(wanted)
        if not anywhere(comm, len(owned)):
            self.work = Work()
            return empty_rows(self.shape)
        with Timer("dolfinx_splice: balance and halo"):
            names, targets, moved = self._distribute(owned)
            patch, halo_bytes = fetch_patch(space, targets, self.setting.unit)
        with Timer("dolfinx_splice: facet weights"), shared_errors(comm):
            terms = self.terms_on(patch)
            rows = np.searchsorted(terms[0].names, names) if terms else names
        del patch, targets
        self._check_size(terms, rows, len(owned), max(copies, 2.0 if moved else 1.0))
        with Timer("dolfinx_splice: pair integrals"), shared_errors(comm):
            matrix, parts = self._compute(terms, rows)
        self.work = Work(len(rows), sum(part.evaluations for part in parts), halo_bytes)
        self.check_accuracy(parts)
        del terms, parts
        unknowns = (size * names[:, None] + np.arange(size)).ravel()
        if moved:
            with Timer("dolfinx_splice: return rows"):
                return return_to_owners(matrix, unknowns, Ownership(comm, self.shape[0]))
        local = unknowns - size * space.nodes.start
        return place_rows(matrix.indptr, matrix.indices, matrix.data, local, self.shape)
