"""Meshes, clocks and yardsticks that the benchmarks share."""

import ctypes
import gc
import platform
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numba
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from dolfinx_splice import LinearProblem
from dolfinx_splice.la.collective import sleep_until_all_arrive
from dolfinx_splice.la.lifetime import collect_garbage
from dolfinx_splice.la.matrices import multiply


def box_space(
    comm: MPI.Comm,
    n: int,
    dim: int = 2,
    jitter: float = 0.25,
    *,
    degree: int = 1,
    boxes: bool = False,
) -> fem.FunctionSpace:
    """A space on (-1, 1)^dim, with inner vertices moved at random by up to ``jitter`` cells."""
    if dim == 1:
        domain = mesh.create_interval(comm, n, [-1.0, 1.0])
    else:
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        kinds = ("triangle", "quadrilateral") if dim == 2 else ("tetrahedron", "hexahedron")
        kind = getattr(mesh.CellType, kinds[boxes])
        domain = create(comm, [[-1.0] * dim, [1.0] * dim], [n] * dim, kind)
    x = domain.geometry.x[:, :dim]
    shifts = np.random.default_rng(0).uniform(-jitter, jitter, ((n + 1) ** dim, dim)) * 2 / n
    inner = np.abs(x).max(axis=1) < 1 - 1e-9
    x[inner] += shifts[domain.geometry.input_global_indices[inner]]
    return fem.functionspace(domain, ("Lagrange" if degree else "DG", degree))


def zero_boundary(V: fem.FunctionSpace) -> fem.DirichletBC:
    """u = 0 on the boundary of the box."""
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.abs(x).max(axis=0) > 1 - 1e-9)
    return fem.dirichletbc(0.0, dofs, V)


def use_one_core() -> None:
    """Give numba and BLAS one thread on each rank."""
    numba.set_num_threads(1)
    threadpool_limits(1, "blas")


def best_time(call: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The shortest of several runs on the slowest rank, and the last result."""
    comm, times, result = MPI.COMM_WORLD, [], None
    for _ in range(repeats):
        result = None
        PETSc.garbage_cleanup(comm)
        comm.Barrier()
        start = time.perf_counter()
        result = call()
        times.append(comm.allreduce(time.perf_counter() - start, op=MPI.MAX))
    return min(times), result


def release(comm: MPI.Comm) -> None:
    """Free what earlier solves held."""
    gc.collect()
    collect_garbage(comm)


def report_speed_up(alone: Callable[[], Any], shared: Callable[[], Any], repeats: int) -> None:
    """One rank and all ranks take turns, so that both see the same load on the machine.

    As a control, all ranks also do the whole job at once, each by itself. Cores that share a
    cache or a memory bus slow each other, which bounds any speed-up.
    """
    world = MPI.COMM_WORLD

    def seconds(call: Callable[[], Any], takes_part: bool) -> float:
        release(world)
        world.Barrier()
        start = time.perf_counter()
        result = call() if takes_part else None
        elapsed = time.perf_counter() - start
        del result
        sleep_until_all_arrive(world)
        return world.allreduce(elapsed, op=MPI.MAX)

    cases = (alone, world.rank == 0), (shared, True), (alone, True)
    one, together, control = np.min([[seconds(*case) for case in cases] for _ in range(repeats)], 0)
    report(
        f"1 rank {one:.3f} s, {world.size} ranks {together:.3f} s: {one / together:.2f} x as fast; "
        f"independent copies: {world.size * one / control:.2f} x"
    )


def matmult_time(A: PETSc.Mat) -> float:
    """The time of one product with the matrix."""
    x, y = A.createVecs()
    x.set(1.0)
    return best_time(lambda: [A.mult(x, y) for _ in range(20)])[0] / 20


def entries(A: PETSc.Mat) -> float:
    """The number of stored entries."""
    return A.getInfo()["nz_used"]


def matrix_bytes(A: PETSc.Mat) -> float:
    """The size of the values and their column indices."""
    return entries(A) * (8 + np.dtype(PETSc.IntType).itemsize)


def _status(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


def peak_memory() -> int:
    """The most bytes that this process has held. Linux only."""
    return _status("VmHWM")


def reset_peak() -> int:
    """Start ``peak_memory`` anew, and return the bytes that this process holds. Linux only."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Otherwise a call could hide in memory that is held idle.
    Path("/proc/self/clear_refs").write_text("5")
    return _status("VmRSS")


def added_memory(call: Callable[[], Any]) -> int:
    """By how many bytes a call raises this process's memory at its peak."""
    before = reset_peak()
    call()
    return peak_memory() - before


def to_scipy(A: PETSc.Mat) -> csr_array:
    """The owned rows."""
    starts, columns, values = A.getValuesCSR()
    return csr_array((values, columns, starts), shape=(len(starts) - 1, A.getSize()[1]))


def rows_of(assemble: Callable[[], PETSc.Mat], dofs: np.ndarray) -> tuple[csr_array, bool]:
    """The rows of these block dofs in a new matrix on one rank, and whether it warned.

    Of a matrix-free operator, which must be symmetric, it takes the columns.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        A = assemble()
    size = A.getBlockSize()
    unknowns = (size * dofs[:, None] + np.arange(size)).ravel()
    rows = columns_of(A, unknowns) if A.getType() == "python" else to_scipy(A)[unknowns]
    return rows, bool(caught)


def matrix_free_operator(a: Any, bcs: list[fem.DirichletBC]) -> PETSc.Mat:
    """That of a spliced form or a convolution."""
    V = a.function_space
    L = ufl.inner(fem.Function(V), ufl.TestFunction(V)) * ufl.dx
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="c_", matrix_free=True).assemble()


def columns_of(A: PETSc.Mat, unknowns: np.ndarray) -> csr_array:
    """These columns of an operator on one rank, as rows."""
    units = np.arange(A.getSize()[1]) == unknowns[:, None]
    return csr_array(np.array([multiply(A, 1.0 * unit) for unit in units]))


def row_error(rows: csr_array, exact: csr_array) -> float:
    """The largest relative error of a row, in the 1-norm."""
    return float((abs(rows - exact).sum(axis=1) / abs(exact).sum(axis=1)).max())


def report(*words: object) -> None:
    """Print on the first rank."""
    if MPI.COMM_WORLD.rank == 0:
        print(*words, flush=True)


def report_hardware() -> None:
    """Name the processor."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    report(f"{len(names)} x {names[0]}" if names else platform.machine())
