"""A block of hexahedra under tractions, with a ball of bonds at its centre.

The block rests on rollers on three faces, and a traction pulls at a fourth. Both Lamé parameters
are 1, so it stretches by 0.4 and narrows by 0.1, and the ball must not disturb that. A force in the
ball then shows what bonds change: they yield more to a load that is narrower than their horizon.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from support import COMM, Results, difference, figure, largest, parse, report

from dolfinx_splice import BondBasedKernel, LinearProblem, NonlocalRegion, splice


def roller(V: fem.FunctionSpace, axis: int) -> fem.DirichletBC:
    facets = mesh.locate_entities_boundary(V.mesh, 2, lambda x: np.isclose(x[axis], -1))
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(axis), 2, facets), V.sub(axis))


def along_axis(u: fem.Function) -> np.ndarray:
    """x and the displacement along x, on the line through the centre."""
    x = u.function_space.tabulate_dof_coordinates()
    on_line = np.abs(x[:, 1:]).max(axis=1) < 1e-9
    rows = np.vstack(COMM.allgather(np.column_stack([x[:, 0], u.x.array[::3]])[on_line]))
    return rows[np.argsort(rows[:, 0])].T


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, half_cells=8, radius=0.3, tol=1e-4)
    cells = [2 * args.half_cells] * 3
    block = mesh.create_box(MPI.COMM_WORLD, [[-1] * 3, [1] * 3], cells, mesh.CellType.hexahedron)
    V = fem.functionspace(block, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    elasticity = ufl.inner(2 * strain + ufl.tr(strain) * ufl.Identity(3), ufl.grad(v)) * ufl.dx
    kernel = BondBasedKernel(horizon=0.3)
    ball = NonlocalRegion.interior(V, kernel, lambda x: np.linalg.norm(x, axis=0) < args.radius)
    a = splice(elasticity, kernel, ball, tol=args.tol)

    x, force = ufl.SpatialCoordinate(block), fem.Constant(block, 0.0)
    traction = ufl.conditional(x[0] > 1 - 1e-9, 1.0, 0.0)
    L = traction * v[0] * ufl.ds + force * ufl.exp(-ufl.dot(x, x) / 0.01) * v[0] * ufl.dx(degree=6)
    bcs = [roller(V, axis) for axis in range(3)]
    problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="block_")
    stretched = problem.solve().copy()
    error = difference(stretched, lambda x: (x + 1) * [[0.4], [-0.1], [-0.1]])

    force.value = 100.0
    local = LinearProblem(elasticity, L, bcs=bcs, petsc_options_prefix="local_").solve()
    bonds, local = difference(problem.solve(), stretched), difference(local, stretched)
    results = {"patch error": largest(error), "peak / local": largest(bonds) / largest(local)}
    report(", ".join(f"{name}: {value:.3g}" for name, value in results.items()))
    lines = {"with the ball of bonds": along_axis(bonds), "elasticity": along_axis(local)}
    with figure(args.output / "block.png") as (ax,):
        if ax is not None:
            ax.axvspan(-args.radius, args.radius, color="red", alpha=0.12, linewidth=0)
            for name, line in lines.items():
                ax.plot(*line, ".-", label=name)
            ax.set(xlabel="x", title="displacement from the force")
    with io.XDMFFile(MPI.COMM_WORLD, args.output / "block.xdmf", "w") as file:
        file.write_mesh(block)
        file.write_function(problem.u)
    return results


if __name__ == "__main__":
    main()
