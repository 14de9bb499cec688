"""The failure load of ``handbook.py``'s edge-cracked plate by a phase field, beside ours.

The phase field is AT2, on the same kind of graded mesh, solved by alternating minimisation with
Cholesky factors. It prescribes the displacement, since it cannot pass a peak of the force, and
both methods raise it in steps of 1% from 70% of the handbook's load until the force falls.
Its G_c is corrected for the mesh by 1 + h / 2l, and its notch starts fully damaged at the tip.

python phase_field.py --ratio 10 20 40
"""

import argparse
import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from handbook import EDGE, POISSON, edge_plate, edge_stress
from specimens import elasticity, grip
from support import report

from dolfinx_splice.fracture import FractureModel, QuasiStaticProblem

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def grips(V: fem.FunctionSpace, pull: fem.Constant) -> list[fem.DirichletBC]:
    """Pins on the centre line, whose ends may turn as under a uniform stress."""
    ends = [lambda x, y=y: np.hypot(x[0] - 0.5, x[1] - y) < 1e-9 for y in (1.5, -1.5)]
    return [
        grip(V, 1, ends[0], pull),
        grip(V, 1, ends[1]),
        grip(V, 0, ends[0]),
        grip(V, 0, ends[1]),
    ]


def peak(force_at: Callable[[float], float]) -> float:
    """The largest force, over the handbook's. The ramp ends once it has fallen by a tenth."""
    stiffness, forces = force_at(1e-3) / 1e-3 / edge_stress(), [0.0]
    for ratio in 0.7 * 1.01 ** np.arange(100):
        forces.append(force_at(ratio / stiffness) / edge_stress())
        if forces[-1] < 0.9 * max(forces):
            break
    return max(forces)


def by_bonds(domain: mesh.Mesh, size: float) -> float:
    a, pull = elasticity(domain, 1.0, POISSON, plane_stress=True), fem.Constant(domain, 0.0)
    model = FractureModel(a, 1.0, unbreakable=lambda x: np.abs(x[1]) > 0.3)
    bcs = grips(model.u.function_space, pull)
    problem = QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="bonds_")

    def force_at(value: float) -> float:
        pull.value = value
        problem.solve()
        return float(problem.reaction(bcs[0])[1])

    return peak(force_at)


def by_phase_field(domain: mesh.Mesh, size: float) -> float:
    a, pull = elasticity(domain, 1.0, POISSON, plane_stress=True), fem.Constant(domain, 0.0)
    V, Q = a.arguments()[0].ufl_function_space(), fem.functionspace(domain, ("Lagrange", 1))
    u, d, p, q = fem.Function(V), fem.Function(Q), ufl.TrialFunction(Q), ufl.TestFunction(Q)
    length, energy = fem.Constant(domain, 2 * size), 1 / 1.25
    density = a.integrals()[0].integrand()
    twice = ufl.replace(density, dict.fromkeys(a.arguments(), u))
    degraded = ((1 - d) ** 2 + 1e-8) * density * ufl.dx
    drive = ufl.conditional(abs(ufl.SpatialCoordinate(domain)[1]) < 0.3, twice, 0.0)
    crack = energy * (p * q / length + length * ufl.inner(ufl.grad(p), ufl.grad(q)))
    tip = fem.locate_dofs_geometrical(
        Q, lambda x: (np.abs(x[1]) < 2e-4) & (np.abs(x[0] - EDGE + 3 * size) < 3.1 * size)
    )
    options = {"petsc_options": DIRECT, "petsc_options_prefix": "phase_"}
    nothing = ufl.inner(fem.Constant(domain, (0.0, 0.0)), a.arguments()[0]) * ufl.dx
    elastic = LinearProblem(degraded, nothing, u=u, bcs=grips(V, pull), **options)
    damage = LinearProblem(
        (crack + drive * p * q) * ufl.dx,
        drive * q * ufl.dx,
        u=d,
        bcs=[fem.dirichletbc(1.0, tip, Q)],
        **options,
    )
    work = fem.form(ufl.action(ufl.action(degraded, u), u))

    def force_at(value: float) -> float:
        pull.value = value
        for _ in range(2000):
            before = d.x.array.copy()
            elastic.solve()
            damage.solve()
            if MPI.COMM_WORLD.allreduce(np.abs(d.x.array - before).max(), MPI.MAX) < 1e-3:
                break
        return float(MPI.COMM_WORLD.allreduce(fem.assemble_scalar(work)) / value)

    return peak(force_at)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ratio", nargs="+", type=float, default=[10.0], help="as for handbook.py")
    for ratio in parser.parse_args().ratio:
        domain = edge_plate(ratio, 3 * EDGE / ratio)
        for method in (by_bonds, by_phase_field):
            start, load = time.perf_counter(), method(domain, 0.39 * EDGE / ratio)
            report(
                f"{ratio:g}, {method.__name__}: {load:.3f} in {time.perf_counter() - start:.1f} s"
            )


if __name__ == "__main__":
    main()
