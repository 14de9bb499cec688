"""Whole solves on jittered meshes, from the form to the solution, in units of a local solve.

That is DOLFINx's own solve of the local form on the same mesh, by GMRES and GAMG to 1e-10.

python solves.py heat                    a step with a moving window
python solves.py constant --n 1000       fully nonlocal Poisson, matrix-free
python solves.py fractional --n 512      the fractional Laplacian with s = 0.75, matrix-free
python solves.py fractional --n 512 --growth
mpirun -n 2 python solves.py constant --n 1000 --scaling
mpirun -n 2 python solves.py constant --dim 3 --n 100 --no-local
"""

import argparse
import math
import time
from functools import partial
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from common import (
    best_time,
    box_space,
    columns_of,
    peak_memory,
    release,
    report,
    report_hardware,
    report_speed_up,
    reset_peak,
    row_error,
    to_scipy,
    use_one_core,
    zero_boundary,
)
from dolfinx import common, fem
from peers import run_peer
from scipy.sparse import csr_array

from dolfinx_splice import (
    ConstantKernel,
    FractionalKernel,
    LinearProblem,
    NonlocalRegion,
    assemble_nonlocal_matrix,
    splice,
)

COMM = MPI.COMM_WORLD
KERNELS = {"constant": ConstantKernel(0.2), "fractional": FractionalKernel(0.75, math.inf)}


def local_solve(a: ufl.Form, L: ufl.Form, V: fem.FunctionSpace) -> float:
    options = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-10}
    problem = dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=[zero_boundary(V)], petsc_options_prefix="local_", petsc_options=options
    )
    return best_time(problem.solve, 3)[0]


def laplacian(V: fem.FunctionSpace) -> ufl.Form:
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def heat(V: fem.FunctionSpace, steps: int = 30) -> None:
    """The problem of the heat demo."""
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    centre = fem.Constant(V.mesh, (0.5, 0.0))
    offset = ufl.SpatialCoordinate(V.mesh) - centre
    source = ufl.conditional(ufl.dot(offset, offset) < 0.01, 1.0, 0.0)
    L = old * v * ufl.dx + 0.1 * source * v * ufl.dx(degree=6)

    def window(x: np.ndarray) -> np.ndarray:
        return np.abs(x[:2] - centre.value[:, None]).max(axis=0) < 0.3

    region = NonlocalRegion(V, window)
    a = u * v * ufl.dx + 0.01 * splice(laplacian(V), ConstantKernel(0.2), region)
    problem = LinearProblem(a, L, bcs=[zero_boundary(V)], petsc_options_prefix="heat_")
    seconds, local, iterations = [], [], []
    for step in range(1, steps + 1):
        start = time.perf_counter()
        centre.value = np.cos(step / 10) / 2, np.sin(step / 10) / 2
        region.update(window)
        old.x.array[:] = problem.solve().x.array
        seconds.append(time.perf_counter() - start)
        iterations.append(problem.solver.getIterationNumber())
        if step % 10 == 0:
            local.append(local_solve(u * v * ufl.dx + 0.01 * laplacian(V), L, V))
    report(
        f"median step {np.median(seconds):.3f} s, local solve {np.median(local):.3f} s: "
        f"{np.median(seconds) / np.median(local):.1f} local solves, "
        f"{np.mean(iterations):.0f} iterations"
    )


def poisson(V: fem.FunctionSpace, kernel: Any) -> LinearProblem:
    region = NonlocalRegion(V, lambda x: np.ones(x.shape[1], dtype=bool))
    a, L = splice(laplacian(V), kernel, region), ufl.TestFunction(V) * ufl.dx
    problem = LinearProblem(
        a, L, bcs=[zero_boundary(V)], petsc_options_prefix="free_", matrix_free=True
    )
    problem.solve()
    return problem


def products_of(problem: Any) -> Any:
    return problem.terms()[0][-1].splice.model.products


def report_balance(problem: LinearProblem) -> None:
    products = products_of(problem)
    loads = np.array(COMM.allgather((products.projection.points, products.nbytes)))
    points, memory = loads.max(axis=0) / loads.mean(axis=0)
    report(
        f"operator: {loads[:, 1].sum() / 1e6:.0f} MB; busiest rank over the mean: {points:.2f} in "
        f"quadrature points, {memory:.2f} in entries, moments and grid points"
    )


def compare(V: fem.FunctionSpace, python: str) -> None:
    """The fractional Laplacian beside PyNucleus, which is timed in processor time."""
    kernel, free = (
        KERNELS["fractional"],
        np.abs(V.tabulate_dof_coordinates()).max(axis=1) < 1 - 1e-9,
    )
    rows = np.random.default_rng(0).choice(np.flatnonzero(free), 50, replace=False)
    exact = (
        to_scipy(assemble_nonlocal_matrix(V, kernel, rows, boundary_columns=False, tol=1e-7))[
            rows
        ].toarray()
        * free
    )
    before, problem = best_time(lambda: poisson(V, kernel), 3)
    peer = run_peer("hierarchical", python, V, s=0.75, rows=rows)
    seconds = (before + best_time(lambda: poisson(V, kernel), 3)[0]) / 2
    memory = products_of(problem).nbytes
    for name, size, found, peak in (
        ("ours", memory, columns_of(problem.A, rows), problem.u.x.array.max()),
        ("PyNucleus", peer["memory"], peer["rows"], peer["peak"]),
    ):
        error = row_error(csr_array(found), csr_array(exact))
        report(f"{name}: operator {size / 1e6:.0f} MB, row error {error:.1e}, max u {peak:.6f}")
    assembly, solve = peer["seconds"]
    report(
        f"ours {seconds:.2f} s; PyNucleus {assembly:.0f} s to assemble ({assembly / seconds:.0f} "
        f"times ours), and {solve:.1f} s for CG ({(assembly + solve) / seconds:.0f} times in all)"
    )


def scaling(kernel: Any, args: argparse.Namespace, jitter: float) -> None:
    """One rank against all."""
    alone, shared = (box_space(comm, args.n, args.dim, jitter) for comm in (MPI.COMM_SELF, COMM))
    report_speed_up(lambda: poisson(alone, kernel), lambda: poisson(shared, kernel), 3)


def growth(kernel: Any, args: argparse.Namespace, jitter: float) -> None:
    """This mesh and one with a tenth of its dofs take turns, in which each solve is a new one."""
    sides = round((args.n + 1) / 10 ** (1 / args.dim)) - 1, args.n
    times, sizes = np.zeros((2, 3, 2))
    for turn, k in np.ndindex(times.shape):
        V = box_space(COMM, sides[k], args.dim, jitter)
        solve, dofs = partial(poisson, V, kernel), V.dofmap.index_map.size_global
        release(COMM)
        before = reset_peak()
        times[turn, k] = best_time(solve, 1)[0] / dofs
        sizes[turn, k] = COMM.allreduce(peak_memory() - before) / dofs
    for name, values, unit in (("time", 1e6 * times, "us"), ("memory", sizes, "bytes")):
        small, large = np.median(values, axis=0)
        turns = ", ".join(f"{ratio:.2f}" for ratio in values[:, 1] / values[:, 0])
        report(
            f"{name} per dof: {small:.1f} to {large:.1f} {unit}, {large / small:.2f} x ({turns})"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=("heat", *KERNELS))
    parser.add_argument("--n", type=int, default=128, help="cells along each side")
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3))
    parser.add_argument("--no-local", action="store_true", help="do not time a local solve")
    parser.add_argument("--scaling", action="store_true", help="time one rank against all")
    parser.add_argument("--growth", action="store_true", help="compare with a tenth of the dofs")
    parser.add_argument("--profile", action="store_true", help="list DOLFINx's timers")
    parser.add_argument("--pynucleus", metavar="PYTHON", help="compare the fractional Laplacian")
    args = parser.parse_args()
    use_one_core()
    report_hardware()
    jitter = 0.25 if args.dim == 2 else 0.15
    if args.case == "heat":
        return heat(box_space(COMM, args.n))
    poisson(box_space(COMM, 48 if args.dim == 2 else 12, args.dim, jitter), KERNELS[args.case])
    if args.pynucleus:
        return compare(box_space(COMM, args.n), args.pynucleus)
    if args.scaling or args.growth:
        return (scaling if args.scaling else growth)(KERNELS[args.case], args, jitter)
    before, V = COMM.allreduce(peak_memory()), box_space(COMM, args.n, args.dim, jitter)
    seconds, problem = best_time(lambda: poisson(V, KERNELS[args.case]), 1)
    memory, dofs = COMM.allreduce(peak_memory()), V.dofmap.index_map.size_global
    report(
        f"{dofs:,} dofs: {seconds:.2f} s, {problem.solver.getIterationNumber()} iterations, peak "
        f"{memory / 1e9:.2f} GB; per dof {1e6 * seconds / dofs:.1f} us and "
        f"{(memory - before) / dofs:.0f} bytes"
    )
    report_balance(problem)
    if args.profile:
        common.list_timings(COMM)
    del problem
    if not args.no_local:
        local = local_solve(laplacian(V), ufl.TestFunction(V) * ufl.dx, V)
        report(f"local solve {local:.2f} s: {seconds / local:.1f} local solves")


if __name__ == "__main__":
    main()
