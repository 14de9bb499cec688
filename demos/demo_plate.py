"""A steel plate with a hole, in SI units: its stress concentration as the horizon shrinks."""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from support import Results, figure, largest, parse, report

from dolfinx_splice import BondBasedKernel, LinearProblem, NonlocalRegion, splice
from dolfinx_splice.plotting import plot_solution

COMM = MPI.COMM_WORLD
YOUNG, POISSON, TRACTION = 2.1e11, 0.3, 1e8  # Pa, 1, Pa
RADIUS, HALF_WIDTH = 0.01, 0.1  # m


def create_plate(count: int) -> mesh.Mesh:
    """A square with ``count`` cells around its hole, in rings that widen outwards."""
    angles, rings = 2 * np.pi * np.arange(count) / count, count * 3 // 8
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    ratios = HALF_WIDTH / RADIUS / np.abs(directions).max(axis=1)
    x = RADIUS * ratios[:, None] ** np.linspace(0, 1, rings + 1)[:, None, None] * directions
    a = np.arange(rings * count).reshape(rings, count)
    b = np.roll(a, -1, axis=1)
    cells = np.stack([a, b, b + count, a, b + count, a + count], axis=-1).reshape(-1, 3)
    mine = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(COMM, cells[mine], x=x.reshape(-1, 2)[mine], e=domain)


def stress(u: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
    """In plane stress."""
    strain = ufl.sym(ufl.grad(u))
    volume = POISSON / (1 - POISSON) * ufl.tr(strain) * ufl.Identity(2)
    return YOUNG / (1 + POISSON) * (strain + volume)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=128)
    domain = create_plate(args.cells)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    x = ufl.SpatialCoordinate(domain)
    a = ufl.inner(stress(u), ufl.sym(ufl.grad(v))) * ufl.dx
    L = ufl.conditional(x[0] > 0.999 * HALF_WIDTH, TRACTION, 0.0) * n[0] * v[0] * ufl.ds
    left = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], -HALF_WIDTH))
    point = mesh.locate_entities(domain, 0, lambda x: np.hypot(x[0] + HALF_WIDTH, x[1]) < 1e-9)
    domain.topology.create_connectivity(0, 2)
    bcs = [
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(k), 1 - k, where), V.sub(k))
        for k, where in enumerate([left, point])
    ]
    Q = fem.functionspace(domain, ("DG", 0))

    def concentration(form: ufl.Form) -> fem.Function:
        """The stress along the load, over the traction."""
        uh, ratio = (
            LinearProblem(form, L, bcs=bcs, petsc_options_prefix="plate_").solve(),
            fem.Function(Q),
        )
        ratio.interpolate(fem.Expression(stress(uh)[0, 0] / TRACTION, np.array([[1 / 3, 1 / 3]])))
        return ratio

    results = {"local": largest(concentration(a))}
    report(f"local: a stress concentration of {results['local']:.3f}; an infinite plate has 3")
    region, horizons = (
        NonlocalRegion(V, lambda x: np.hypot(x[0], x[1]) < 3 * RADIUS),
        [0.8, 0.4, 0.2, 0.1, 0.05, 0.02],
    )
    fields = []
    for share in horizons:
        # The one changed line. The conservative coupling lets the region touch the free hole.
        spliced = splice(a, BondBasedKernel(share * RADIUS), region, conservative=True)
        fields.append(concentration(spliced))
        results[f"horizon {share}"] = largest(fields[-1])
        report(f"horizon {1e3 * share * RADIUS:.1f} mm: {largest(fields[-1]):.3f}")

    with figure(args.output / "plate.png", columns=2) as (left_axes, right_axes):
        plot_solution(fields[1], region, ax=left_axes)
        if left_axes is not None:
            near = (-4 * RADIUS, 4 * RADIUS)
            left_axes.set(xlim=near, ylim=near, title="stress over traction, δ = 4 mm", xlabel="m")
            right_axes.plot(horizons, list(results.values())[1:], "o-", label="spliced")
            right_axes.axhline(results["local"], color="grey", label="local")
            right_axes.set(xlabel="δ over the hole's radius", title="stress concentration")
    return results


if __name__ == "__main__":
    main()
