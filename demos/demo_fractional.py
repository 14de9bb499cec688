"""The fractional Laplacian with f = 1 on an interval and on a disc, against the known solution.

    u = c (1 - |x|^2)^s

Its singularity on the boundary limits P1 to order 1/2 in the energy norm.
"""

import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import Results, everywhere, figure, integrate, l2_norm, laplacian, parse, report

from dolfinx_splice import FractionalKernel, LinearProblem, NonlocalRegion, splice
from dolfinx_splice.meshing import Disc, create_collar_mesh
from dolfinx_splice.plotting import plot_solution


def solve(domain: mesh.Mesh, s: float) -> tuple[fem.Function, float, float]:
    """The solution, and its error in the energy norm and in L2."""
    V, d = fem.functionspace(domain, ("Lagrange", 1)), domain.topology.dim
    boundary = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1]) > 1 - 1e-9)
    # The local form has no rows here, so it need not be the kernel's limit.
    a = splice(laplacian(V), FractionalKernel(s, math.inf), NonlocalRegion(V, everywhere))
    bcs = [fem.dirichletbc(0.0, boundary, V)]
    u = LinearProblem(
        a, ufl.TestFunction(V) * ufl.dx, bcs=bcs, petsc_options_prefix="ball_"
    ).solve()

    c = math.gamma(d / 2) / (4**s * math.gamma(d / 2 + s) * math.gamma(1 + s))
    x = ufl.SpatialCoordinate(domain)
    exact = c * ufl.max_value(1 - ufl.dot(x, x), 0.0) ** s
    # By Galerkin orthogonality, the squared energy error is the integral of u - u_h.
    total = c * math.pi ** (d / 2) * math.gamma(s + 1) / math.gamma(s + 1 + d / 2)
    return u, math.sqrt(total - integrate(u)), l2_norm(u - exact, degree=12)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, s=0.25, size=0.04)
    sizes, results = args.size * np.array([4, 2, 1]), {}
    meshes = {
        "interval": lambda h: mesh.create_interval(MPI.COMM_WORLD, round(8 / h), [-1, 1]),
        "disc": lambda h: create_collar_mesh(MPI.COMM_WORLD, Disc((0, 0), 1.0), 0.0, h).mesh,
    }
    with figure(args.output / "fractional.png", 1, 2) as axes:
        for ax, (name, create) in zip(axes, meshes.items(), strict=True):
            solutions, *errors = zip(*(solve(create(h), args.s) for h in sizes), strict=True)
            for norm, values in zip(("energy", "L2"), errors, strict=True):
                rate = results[f"{name} {norm}"] = np.polyfit(np.log(sizes), np.log(values), 1)[0]
                report(
                    f"{name:9}{norm:7}"
                    + "".join(f"{e:11.3e}" for e in values)
                    + f"   order {rate:.2f}"
                )
            plot_solution(solutions[-1], ax=ax, title=f"s = {args.s}")
    return results


if __name__ == "__main__":
    main()
