"""Allen-Cahn with a nonlocal patch, by Crank-Nicolson and Newton's method.

    u_t = eps^2 L u + u - u^3,    with no flux through the boundary.

Inside the patch the fronts between the phases are sharper than the local model lets them be.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import Results, figure, integrate, interpolate, laplacian, largest, parse, report

from dolfinx_splice import ConstantKernel, NonlinearProblem, NonlocalRegion, splice
from dolfinx_splice.plotting import plot_solution


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=96, steps=20, dt=0.25)
    V = fem.functionspace(
        mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells), ("Lagrange", 1)
    )
    kernel = ConstantKernel(0.1)
    # The patch keeps a horizon away from the boundary, so the natural condition holds there.
    region = NonlocalRegion.interior(V, kernel, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3)
    diffusion = splice(0.035**2 * laplacian(V), kernel, region, conservative=False)

    u = interpolate(V, lambda x: 0.5 * np.cos(np.pi * x[1]) + 0.2 * np.cos(3 * np.pi * x[0]))
    u_old, v = u.copy(), ufl.TestFunction(V)
    F = (u - u_old) / args.dt * v * ufl.dx
    for w in (u, u_old):
        F += 0.5 * (diffusion.action(w) + (w**3 - w) * v * ufl.dx)
    problem = NonlinearProblem(F, u, petsc_options_prefix="phase_")

    iterations = []
    with figure(args.output / "allen_cahn.png", 1, 2) as axes:
        plot_solution(u, region, ax=axes[0], title="t = 0")
        for _ in range(args.steps):
            u_old.x.array[:] = u.x.array
            problem.solve()
            iterations.append(problem.solver.getIterationNumber())
        plot_solution(u, region, ax=axes[1], title=f"t = {args.steps * args.dt:g}")
    results = {
        "Newton steps": max(iterations),
        "largest": largest(u),
        "mean square": integrate(u**2),
    }
    report(", ".join(f"{name}: {value:.6g}" for name, value in results.items()))
    return results


if __name__ == "__main__":
    main()
