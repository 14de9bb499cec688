"""Winkler's L-shaped concrete panel: its crack and its load curve, in N and mm."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from specimens import damaged_points, elasticity, grip, mesh_polygon
from support import Results, figure, parse, report
from tqdm import tqdm

from dolfinx_splice.fracture import FractureModel, QuasiStaticProblem
from dolfinx_splice.plotting import plot_solution

COMM = MPI.COMM_WORLD
THICKNESS, MEASURED = 100.0, 7200.0  # mm, N
OUTLINE = [(0, 0), (250, 0), (250, 250), (470, 250), (500, 250), (500, 500), (0, 500)]


def create_problem(size: float) -> tuple[QuasiStaticProblem, fem.Constant]:
    """The problem, whose first condition lifts the panel by the constant."""
    domain = mesh_polygon(OUTLINE, size)
    model = FractureModel(
        elasticity(domain, 25850.0, 0.18, plane_stress=True),
        fracture_energy=0.089,
        strength=2.7,
        unbreakable=lambda x: np.hypot(x[0] - 470, x[1] - 250) < 60,
    )
    V, lift = model.u.function_space, fem.Constant(domain, 0.0)
    bcs = [grip(V, 1, lambda x: np.hypot(x[0] - 470, x[1] - 250) < 1e-6, lift)]
    bcs += [grip(V, axis, lambda x: x[1] < 1e-6) for axis in (0, 1)]
    return QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="panel_"), lift


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, size=7.0, steps=50)
    (problem, lift), lifts, loads = create_problem(args.size), np.linspace(0, 1, args.steps + 1), []
    model = problem.model
    with io.XDMFFile(COMM, args.output / "panel.xdmf", "w") as file:
        file.write_mesh(model.u.function_space.mesh)
        for lift.value in tqdm(lifts, desc="steps", disable=True if COMM.rank else None):
            problem.solve()
            loads.append(THICKNESS * problem.reaction(problem.bcs[0])[1])
            file.write_function(model.damage(), float(lift.value))

    points = damaged_points(model.damage(), 0.45)
    results = {
        "peak load": max(loads),
        "height at x = 100": points[np.abs(points[:, 0] - 100) < 20, 1].mean(),
        "energies over work": (THICKNESS * model.dissipated + loads[-1] / 2)
        / np.trapezoid(loads, lifts),
    }
    report(", ".join(f"{name} {value:.4g}" for name, value in results.items()))
    with figure(args.output / "panel.png", columns=2) as (left, right):
        plot_solution(model.damage(), model.region, ax=left, title="damage at 1 mm", cmap="Greys")
        if right is not None:
            right.plot(lifts, np.divide(loads, 1e3), label="computed")
            right.axhline(MEASURED / 1e3, color="grey", label="measured peak")
            right.set(xlabel="lift in mm", ylabel="load in kN")
    return results


if __name__ == "__main__":
    main()
