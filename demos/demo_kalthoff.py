"""Kalthoff and Winkler's experiment: a struck steel plate cracks at about 70° to its notch."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io
from specimens import damaged_points, elasticity, grip, mesh_polygon
from support import Results, everywhere, figure, parse, report
from tqdm import tqdm

from dolfinx_splice import NonlocalRegion
from dolfinx_splice.fracture import ExplicitProblem, FractureModel
from dolfinx_splice.plotting import plot_solution

COMM = MPI.COMM_WORLD
TIP, SPEED, END = np.array([0.05, 0.025]), 16.5, 9e-5  # m, m/s, s
# The upper half of the plate, with its notch.
OUTLINE = [(0, 0), (0.1, 0), (0.1, 0.1), (0, 0.1), (0, 0.02525), tuple(TIP), (0, 0.02475)]


def crack_angle(points: np.ndarray) -> float:
    """The mean direction, in degrees, of the damaged points from 15 to 35 mm off the tip.

    On a coarse mesh a second crack comes from the far edge, and ends below them.
    """
    offsets = points[:, :2] - TIP
    chosen = offsets[(np.abs(np.hypot(*offsets.T) - 0.025) < 0.01) & (offsets[:, 1] > 0.012)]
    return float(np.degrees(np.arctan2(chosen[:, 1], chosen[:, 0])).mean())


def main(argv: list[str] | None = None) -> Results:
    hints = "A thickness, such as 0.009, makes it 3D. With --all-bonds 1, none are left out."
    args = parse(argv, f"{__doc__} {hints}", size=3e-4, thickness=0.0, all_bonds=0)
    size = args.size * (2.5 if args.thickness else 1)

    def away(x: Any) -> Any:
        """In 3D, the cells are fine only in the sector that the crack may cross."""
        gaps = [0.044 - x[0], 0.019 - x[1], x[0] - 0.06 - 0.7 * (x[1] - 0.025), 0 * x[0]]
        return bool(args.thickness) * np.max(gaps, axis=0)

    domain = mesh_polygon(OUTLINE, lambda *x: size + 0.15 * away(x), args.thickness)
    a = elasticity(domain, 190e9, 0.3)
    V = a.arguments()[0].ufl_function_space()
    region = NonlocalRegion(V, everywhere) if args.all_bonds else None
    # Coarse cells are weak, so they must not break.
    model = FractureModel(a, 22170.0, region=region, unbreakable=lambda x: away(x) > 0)
    push = fem.Constant(domain, 0.0)
    struck = grip(V, 0, lambda x: (x[0] < 1e-9) & (x[1] < 0.025), push)
    problem = ExplicitProblem(
        model, density=8000.0, bcs=[struck, grip(V, 1, lambda x: x[1] < 1e-9)]
    )

    name, frames = "kalthoff_3d" if args.thickness else "kalthoff", 45
    steps, damage = int(END / frames / problem.dt) + 1, model.damage()
    with io.XDMFFile(COMM, args.output / f"{name}.xdmf", "w") as file:
        file.write_mesh(domain)
        for _ in tqdm(range(frames), desc="frames", disable=True if COMM.rank else None):
            push.value = SPEED * (problem.t + steps * problem.dt - 1e-6)
            problem.step(steps)
            file.write_function(model.damage(damage), problem.t)
            file.write_function(model.u, problem.t)

    points, energies = damaged_points(damage), problem.energies()
    results = {
        "angle": crack_angle(points),
        "share with bonds": model.region.size / V.dofmap.index_map.size_global,
        "energies over work": sum(energies[:4]) / energies.work,
    }
    report(", ".join(f"{name} {value:.3g}" for name, value in results.items()))
    with figure(args.output / f"{name}.png") as (ax,):
        if not args.thickness:
            plot_solution(damage, model.region, ax=ax, cmap="Greys", vmax=0.5)
        elif ax is not None:
            ax.fill(*np.transpose(OUTLINE), fill=False)
            ax.scatter(*points.T[:2], 2, points[:, 2])
        if ax is not None:
            ax.set(aspect="equal", title=f"damage at 90 µs: {results['angle']:.0f}°", xlabel="m")
    return results


if __name__ == "__main__":
    main()
