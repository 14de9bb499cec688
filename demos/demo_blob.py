"""A blob spreads across the interface in an insulated box. Only one coupling keeps its mass."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import Results, figure, integrate, interpolate, laplacian, parse, report

from dolfinx_splice import ConstantKernel, LinearProblem, NonlocalRegion, splice
from dolfinx_splice.plotting import plot_solution

DT = 2e-3


def diffuse(
    region: NonlocalRegion, conservative: bool, steps: int
) -> tuple[fem.Function, np.ndarray]:
    """The last state, and the mass after each step as a share of the first."""
    V = region.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    w = interpolate(V, lambda x: np.exp(-((x[0] - 0.25) ** 2 + x[1] ** 2) / 0.1**2))
    diffusion = splice(laplacian(V), ConstantKernel(0.3), region, conservative=conservative)
    problem = LinearProblem(
        u * v * ufl.dx + DT * diffusion, w * v * ufl.dx, u=w, petsc_options_prefix="blob_"
    )
    masses = [integrate(w)]
    for _ in range(steps):
        masses.append(integrate(problem.solve()))
    return w, np.array(masses) / masses[0]


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=64, steps=60)
    box = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [args.cells] * 2)
    V = fem.functionspace(box, ("Lagrange", 1))
    region, results = NonlocalRegion(V, lambda x: np.hypot(x[0] + 0.1, x[1]) < 0.48), {}
    with figure(args.output / "blob.png", 1, 3) as axes:
        for ax, name in zip(axes, ("row splice", "conservative"), strict=False):
            w, masses = diffuse(region, name == "conservative", args.steps)
            results[name] = masses[-1] - 1
            report(f"{name}: the mass changed by {results[name]:.2e} of itself")
            plot_solution(w, region, ax=ax, title=name)
            if MPI.COMM_WORLD.rank == 0:
                axes[2].plot(DT * np.arange(len(masses)), masses, label=name)
                axes[2].set(xlabel="t", title="mass")
    return results


if __name__ == "__main__":
    main()
