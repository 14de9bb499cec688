"""A plate under tension, with a peridynamic patch around a small loaded spot.

The plate is in plane stress. It rests on rollers at the left, and an ordinary traction pulls at
the right. The bond-based model fixes Poisson's ratio at 1/3, and both Lamé parameters at 3 E / 8.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from support import Results, difference, figure, largest, parse, report

from dolfinx_splice import BondBasedKernel, LinearProblem, NonlocalRegion, splice
from dolfinx_splice.plotting import plot_solution

YOUNG, TRACTION = 70e9, 1e6


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=48)
    plate = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * args.cells, args.cells])
    V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    # Plane stress with a Poisson ratio of 1/3, which bonds carry alone.
    strain = ufl.sym(ufl.grad(u))
    elasticity = ufl.inner(2 * strain + ufl.tr(strain) * ufl.Identity(2), ufl.grad(v)) * ufl.dx
    kernel = BondBasedKernel(horizon=0.1)
    region = NonlocalRegion.interior(V, kernel, lambda x: np.hypot(x[0] - 1, x[1] - 0.5) < 0.3)
    a = splice(3 * YOUNG / 8 * elasticity, kernel, region)

    left = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[0], 0))
    corner = mesh.locate_entities_boundary(plate, 0, lambda x: np.isclose(x[0] + x[1], 0))
    plate.topology.create_connectivity(0, 2)
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(0), 1, left), V.sub(0)),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 0, corner), V.sub(1)),
    ]
    right = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[0], 2))
    ds = ufl.Measure("ds", subdomain_data=mesh.meshtags(plate, 1, right, 1))
    x, force = ufl.SpatialCoordinate(plate), fem.Constant(plate, 0.0)
    spot = ufl.conditional((x[0] - 1) ** 2 + (x[1] - 0.5) ** 2 < 0.05**2, force, 0.0)
    L = TRACTION * v[0] * ds(1) + spot * v[0] * ufl.dx(degree=6)
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="plate_")

    # The traction alone stretches the plate uniformly, as if the patch were not there.
    stretch = TRACTION / YOUNG
    error = difference(problem.solve(), lambda x: stretch * np.array([x[0], -x[1] / 3]))
    results = {"patch error": largest(error) / stretch}

    force.value = 200 * TRACTION
    displacement = problem.solve()
    results["iterations"] = problem.solver.getIterationNumber()
    local = LinearProblem(3 * YOUNG / 8 * elasticity, L, bcs=bcs, petsc_options_prefix="local_")
    change = difference(displacement, local.solve())
    results["change"] = largest(change) / largest(displacement)
    report(", ".join(f"{name}: {value:.3g}" for name, value in results.items()))
    with figure(args.output / "peridynamics.png", 1, 2) as axes:
        plot_solution(displacement, region, ax=axes[0], title="displacement")
        plot_solution(change, region, ax=axes[1], title="difference from elasticity")
    with io.XDMFFile(MPI.COMM_WORLD, args.output / "peridynamics.xdmf", "w") as file:
        file.write_mesh(plate)
        file.write_function(displacement)
    return results


if __name__ == "__main__":
    main()
