"""GMRES iterations to 1e-10 with a nonlocal inclusion, for the default preconditioner or others."""

import argparse
import time

from mpi4py import MPI

import numpy as np
import ufl
from common import box_space, report, report_hardware, zero_boundary

from dolfinx_splice import ConstantKernel, FractionalKernel, LinearProblem, NonlocalRegion, splice


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, nargs="+", default=[32, 64, 128, 256])
    parser.add_argument("--compare", action="store_true", help="also try other preconditioners")
    parser.add_argument("--dim", type=int, default=2, choices=(1, 2, 3))
    parser.add_argument("--degree", type=int, default=1, choices=(1, 2, 3))
    parser.add_argument("--boxes", action="store_true", help="quadrilaterals or hexahedra")
    parser.add_argument("--s", type=float, nargs="+", default=[0, 0.25, 0.75], help="0: constant")
    parser.add_argument("--horizon", type=float, default=0.2, help="of the fractional kernels")
    parser.add_argument("--side", type=float, default=0.25, help="half that of the inclusion")
    parser.add_argument("--matrix-free", action="store_true")
    parser.add_argument("--conservative", action="store_true")
    args = parser.parse_args()
    report_hardware()
    jitter = 0.15 if args.dim == 3 else 0.25
    for n in args.n:
        V = box_space(MPI.COMM_WORLD, n, args.dim, jitter, degree=args.degree, boxes=args.boxes)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        local = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        region = NonlocalRegion(V, lambda x: np.abs(x).max(axis=0) < args.side)
        for s in args.s:
            kernel = FractionalKernel(s, args.horizon) if s else ConstantKernel(0.2)
            a = splice(local, kernel, region, conservative=args.conservative)
            line = f"{n:4} {kernel!s:40}"
            choices: dict[str, dict] = {"default": {"matrix_free": args.matrix_free}}
            if args.compare:
                choices["GAMG on A"] = {"P": a}
                choices["GAMG on the local matrix"] = {"P": local}
                choices["ILU"] = {"petsc_options": {"pc_type": "bjacobi"}}
                choices["LU"] = {
                    "petsc_options": {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
                }
            for name, options in choices.items():
                problem = LinearProblem(
                    a, v * ufl.dx, bcs=[zero_boundary(V)], petsc_options_prefix="b_", **options
                )
                start = time.perf_counter()
                try:
                    problem.solve()
                    line += f" | {name}: {problem.solver.getIterationNumber()}"
                except RuntimeError:
                    line += f" | {name}: fails"
                line += f" in {time.perf_counter() - start:.2f} s"
            report(line)


if __name__ == "__main__":
    main()
