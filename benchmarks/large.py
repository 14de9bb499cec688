"""Two large solves: wall time and the memory of all ranks together.

mpirun -n 2 python large.py heat    the fully nonlocal heat problem, 261,121 dofs, 100 steps
mpirun -n 2 python large.py 3d      250,047 dofs in 3D, 5% of them nonlocal, horizon = 3 h
"""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from common import box_space, peak_memory, report, report_hardware, zero_boundary

from dolfinx_splice import ConstantKernel, LinearProblem, NonlocalRegion, splice


def heat() -> LinearProblem:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
    from demo_heat import DT, Heat

    run = Heat(512, "full", matrix_free=True)
    for step in range(1, 101):
        run.advance_to(step * DT)
        run.problem.solve()
    return run.problem


def solid() -> LinearProblem:
    V = box_space(MPI.COMM_WORLD, 62, dim=3, jitter=0.15)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    region = NonlocalRegion(V, lambda x: np.linalg.norm(x, axis=0) < 0.465)
    a = splice(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ConstantKernel(6 / 62), region)
    problem = LinearProblem(a, v * ufl.dx, bcs=[zero_boundary(V)], petsc_options_prefix="solid_")
    problem.solve()
    return problem


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=("heat", "3d"))
    case = {"heat": heat, "3d": solid}[parser.parse_args().case]
    report_hardware()
    start = time.perf_counter()
    problem = case()
    seconds, memory = time.perf_counter() - start, MPI.COMM_WORLD.allreduce(peak_memory())
    report(problem)
    report(
        f"{seconds:.0f} s, {memory / 1e9:.2f} GB, "
        f"{problem.solver.getIterationNumber()} iterations in the last solve"
    )


if __name__ == "__main__":
    main()
