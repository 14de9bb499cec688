"""What a material costs, from the form to the solution, on a fully nonlocal jittered mesh.

python materials.py                          stored rows, against the bare Laplacian
python materials.py --weight --n 64          and against a weight for each pair of cells
python materials.py --matrix-free --n 1000   against a local solve of the same material
"""

import argparse
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import (
    best_time,
    box_space,
    peak_memory,
    report,
    report_hardware,
    use_one_core,
    zero_boundary,
)
from dolfinx import common, fem
from peers import run_peer
from solves import local_solve

from dolfinx_splice import ConstantKernel, LinearProblem, NonlocalRegion, splice

COMM = MPI.COMM_WORLD


def diffusion(V: fem.FunctionSpace, kappa: Any) -> ufl.Form:
    return kappa * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def random_material(V: fem.FunctionSpace) -> fem.Function:
    """From 1 to 10, and different in every cell."""
    kappa = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    kappa.x.array[:] = 10 ** np.random.default_rng(COMM.rank).random(len(kappa.x.array))
    kappa.x.scatter_forward()
    return kappa


def solve(V: fem.FunctionSpace, kappa: Any, matrix_free: bool, weight: Any = None) -> LinearProblem:
    region = NonlocalRegion(V, lambda x: np.ones(x.shape[1], dtype=bool))
    a = splice(diffusion(V, kappa), ConstantKernel(0.2), region, weight=weight)
    problem = LinearProblem(
        a,
        ufl.TestFunction(V) * ufl.dx,
        bcs=[zero_boundary(V)],
        petsc_options_prefix="m_",
        matrix_free=matrix_free,
    )
    problem.solve()
    return problem


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--n", type=int, default=128, help="cells along each side")
    parser.add_argument("--matrix-free", action="store_true")
    parser.add_argument("--weight", action="store_true", help="also pass the material as a weight")
    parser.add_argument("--profile", action="store_true", help="list DOLFINx's timers")
    parser.add_argument("--pynucleus", metavar="PYTHON", help="an interpreter that has it")
    args = parser.parse_args()
    use_one_core()
    report_hardware()
    small, V = box_space(COMM, 48), box_space(COMM, args.n)
    solve(small, random_material(small), args.matrix_free)
    kappa = random_material(V)
    if args.matrix_free:
        seconds, problem = best_time(partial(solve, V, kappa, True), 1)
        memory, count = COMM.allreduce(peak_memory()), problem.solver.getIterationNumber()
        del problem
        local = local_solve(diffusion(V, kappa), ufl.TestFunction(V) * ufl.dx, V)
        report(f"{seconds:.1f} s, {seconds / local:.1f} local solves, {count} iterations")
        report(f"peak memory {memory / 1e9:.2f} GB")
    else:
        cases: dict[str, tuple[Any, ...]] = {
            "bare": (1.0, False),
            "a multiple": (fem.Constant(V.mesh, 3.0), False),
            "random": (kappa, False),
        }
        cases |= {"random, as a weight": (kappa, False, kappa)} if args.weight else {}
        times = {}
        for name, case in cases.items():
            times[name], problem = best_time(partial(solve, V, *case), 3)
            ratio, count = times[name] / times["bare"], problem.solver.getIterationNumber()
            report(f"{name}: {times[name]:.2f} s, {ratio:.2f} of the bare one, {count} iterations")
        kappa.x.array[:] **= 0.9
        report(
            f"the last one again, with a changed material: {best_time(problem.solve, 1)[0]:.2f} s"
        )
    if args.pynucleus:  # It has no average of a flux, so it gets a weight for each pair of cells.
        peer = run_peer("pynucleus", args.pynucleus, V, horizon=0.2, s=0.0, case="weight", rows=[0])
        ratio = peer["seconds"] / best_time(partial(solve, V, kappa, False), 1)[0]
        report(f"PyNucleus's assembly alone: {peer['seconds']:.0f} s, {ratio:.0f} times our solve")
    if args.profile:
        common.list_timings(COMM)


if __name__ == "__main__":
    main()
