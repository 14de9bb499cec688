"""A notched glass plate is pulled suddenly. Its crack runs straight, or else it branches."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import io
from specimens import damaged_points, elasticity, mesh_polygon
from support import Results, figure, parse, report
from tqdm import tqdm

from dolfinx_splice.fracture import ExplicitProblem, FractureModel
from dolfinx_splice.plotting import plot_solution

COMM = MPI.COMM_WORLD
YOUNG, POISSON, DENSITY = 72e9, 0.22, 2440.0  # Pa, 1, kg/m³
RAYLEIGH = (0.862 + 1.14 * POISSON) / (1 + POISSON) * np.sqrt(YOUNG / (2 + 2 * POISSON) / DENSITY)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, size=2.5e-4, high_load=2.5e6)
    domain = mesh_polygon([(0, -0.02), (0.1, -0.02), (0.1, 0.02), (0, 0.02)], args.size)
    a, n, results = (
        elasticity(domain, YOUNG, POISSON, plane_stress=True),
        ufl.FacetNormal(domain),
        {},
    )
    with figure(args.output / "glass.png", columns=2) as axes:
        for load, end, ax in zip((1e6, args.high_load), (7e-5, 4.5e-5), axes, strict=True):
            model = FractureModel(a, fracture_energy=3.8, cracks=[[(0, 0), (0.05, 0)]])
            L = load * n[1] * ufl.TestFunction(model.u.function_space)[1] * ufl.ds
            problem, name = ExplicitProblem(model, L, density=DENSITY), f"{load / 1e6:g} MPa"
            damage, times, tips = model.damage(), [], []
            with io.XDMFFile(COMM, args.output / f"glass_{load / 1e6:g}.xdmf", "w") as file:
                file.write_mesh(domain)
                for _ in tqdm(
                    range(round(end / 2.5e-6)), desc=name, disable=True if COMM.rank else None
                ):
                    problem.step(round(2.5e-6 / problem.dt))
                    file.write_function(model.damage(damage), problem.t)
                    points = damaged_points(damage)
                    times.append(problem.t)
                    tips.append(points[:, 0].max())
            results[f"{name}: length"] = tips[-1]
            results[f"{name}: width"] = np.ptp(points[:, 1])
            results[f"{name}: speed over Rayleigh's"] = (
                np.diff(tips) / np.diff(times)
            ).max() / RAYLEIGH
            plot_solution(
                damage, model.region, ax=ax, title=name, colorbar=False, cmap="Greys", vmax=0.5
            )
    report("\n".join(f"{name} {value:.3g}" for name, value in results.items()))
    return results


if __name__ == "__main__":
    main()
