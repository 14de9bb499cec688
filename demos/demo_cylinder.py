"""A solution that jumps across a circle: how large must the nonlocal region be?

First the paper's square windows, then a region that `solve_adaptively` finds from nothing.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import Results, figure, fix, l2_norm, laplacian, load, outside, parse, report

from dolfinx_splice import ConstantKernel, LinearProblem, NonlocalRegion, solve_adaptively, splice
from dolfinx_splice.plotting import plot_solution

RADIUS, HORIZON = 0.2, 0.25
WINDOWS = (0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6)


def source(x: Any) -> Any:
    """-L of the disc's indicator: a lens-shaped area, times the kernel's constant."""
    r, R = RADIUS, HORIZON
    d = ufl.min_value(ufl.max_value(ufl.sqrt(ufl.dot(x, x)), R - r + 1e-12), R + r - 1e-12)
    lens = (
        r**2 * ufl.acos((d**2 + r**2 - R**2) / (2 * d * r))
        + R**2 * ufl.acos((d**2 + R**2 - r**2) / (2 * d * R))
        - ufl.sqrt((r + R - d) * (d + r - R) * (d - r + R) * (d + r + R)) / 2
    )
    return 8 / (np.pi * R**4) * (np.pi * R**2 * cylinder(x) - lens)


def cylinder(x: Any) -> Any:
    return ufl.conditional(ufl.dot(x, x) < RADIUS**2, 1.0, 0.0)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=80)
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [args.cells] * 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    region = NonlocalRegion(V)
    problem = LinearProblem(
        splice(laplacian(V), ConstantKernel(HORIZON), region),
        load(V, source, degree=30),
        bcs=[fix(V, outside, lambda x: 0 * x[0])],
        petsc_options_prefix="cylinder_",
    )
    results = {}

    def record(name: str) -> None:
        results[name] = l2_norm(problem.u - cylinder(ufl.SpatialCoordinate(domain)), degree=30)
        report(f"{name:15} L2 error {results[name]:.4f}   {region}")

    with figure(args.output / "cylinder.png", 2, 3) as axes:
        solve_adaptively(problem, max_fraction=0.25)
        record("automatic")
        results["automatic share"] = region.size / V.dofmap.index_map.size_global
        plot_solution(problem.u, region, ax=axes[4], title="automatic")

        shown = {0.2: axes[0], 0.3: axes[1], 0.4: axes[2], np.inf: axes[3]}
        for width in (*WINDOWS, np.inf):
            region.update(lambda x, width=width: np.abs(x).max(axis=0) < width + 1e-9)  # type: ignore[misc]
            problem.solve()
            name = f"window {width}" if width < 1 else "fully nonlocal"
            record(name)
            if width in shown:
                plot_solution(problem.u, region, ax=shown[width], title=name)
        if MPI.COMM_WORLD.rank == 0:
            axes[5].semilogy(
                WINDOWS, [results[f"window {w}"] for w in WINDOWS], "o-", label="splice"
            )
            axes[5].axhline(
                results["fully nonlocal"], color="black", linestyle=":", label="fully nonlocal"
            )
            axes[5].set(xlabel="half-width of the window", title="L2 error")
    return results


if __name__ == "__main__":
    main()
