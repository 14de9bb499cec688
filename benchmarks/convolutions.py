"""The speed of ``convolve``, and of a kernel of two points.

python convolutions.py newton --n 512       a Newton step of Fisher-KPP on a torus, and a local one
python convolutions.py covariance --n 40    the matrix of exp(-|x - y|), and that of its radial twin
"""

import argparse
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import best_time, peak_memory, report, report_hardware
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import dolfinx_splice as ds

COMM = MPI.COMM_WORLD


def newton(n: int) -> None:
    V = fem.functionspace(ds.meshing.create_periodic_box(COMM, (0, 0), (1, 1), (n, n)), ("P", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    old.interpolate(lambda x: 1 + 0.5 * np.sin(8 * np.pi * x[0]) * np.cos(6 * np.pi * x[1]))
    disc = ds.RadialKernel(lambda r: 0 * r + 1 / (np.pi * 0.1**2), 0.1, normalize=False)
    options = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-10, "snes_rtol": 1e-10}
    steps = []
    for create, crowd in ((NonlinearProblem, u), (ds.NonlinearProblem, ds.convolve(disc, u))):
        F = (u - old - u * (1 - crowd) / 2) * v + 1e-4 * ufl.inner(ufl.grad(u), ufl.grad(v))

        def solve(problem: NonlinearProblem) -> int:
            u.x.array[:] = old.x.array
            problem.solve()
            return problem.solver.getIterationNumber()

        own: dict[str, Any] = {
            "petsc_options": options if crowd is u else None,
            "petsc_options_prefix": "kpp_",
        }
        setup, problem = best_time(lambda: create(F * ufl.dx, u, **own), 1)  # noqa: B023
        seconds, count = best_time(lambda: solve(problem), 2)  # noqa: B023
        steps.append(seconds / count)
        report(f"set-up {setup:.1f} s, {count} steps of {steps[-1]:.2f} s")
        problem = None
    memory = COMM.allreduce(peak_memory()) / 1e9
    report(f"a step costs {steps[1] / steps[0]:.1f} local ones; peak {memory:.1f} GB")


def covariance(n: int) -> None:
    V = fem.functionspace(mesh.create_unit_square(COMM, n, n), ("P", 1))
    given = ds.TwoPointKernel(lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0)))
    radial = ds.RadialKernel(lambda r: np.exp(-r), np.inf, normalize=False)
    seconds, exact = best_time(lambda: ds.assemble_convolution_matrix(V, radial, tol=1e-6), 1)
    report(f"RadialKernel, at tol = 1e-6: {seconds:.1f} s")
    seconds, A = best_time(lambda: ds.assemble_convolution_matrix(V, given), 1)
    error = (A - exact).norm(3) / exact.norm(3)
    report(f"TwoPointKernel: {seconds:.1f} s, error {error:.1e}")


def main() -> None:
    cases = {"newton": (newton, 512), "covariance": (covariance, 40)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=cases)
    parser.add_argument("--n", type=int, help="cells along each side")
    args = parser.parse_args()
    report_hardware()
    run, n = cases[args.case]
    run(args.n or n)


if __name__ == "__main__":
    main()
