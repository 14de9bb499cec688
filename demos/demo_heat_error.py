"""The error of the heat problem over time, for the paper's regions and for an automatic one.

The reference is fully nonlocal, on a mesh that is refined twice. All meshes are uniform, so the
nonlocal rows are applied by FFT.
"""

from mpi4py import MPI

import numpy as np
import ufl
from demo_heat import DT, REGIONS, Heat, region_marker
from dolfinx import fem
from support import Results, figure, parse, report
from tqdm import trange

from dolfinx_splice import assemble_matrix, solve_adaptively
from dolfinx_splice.plotting import plot_solution


def grid_positions(u: fem.Function, cells: int) -> tuple[np.ndarray, ...]:
    V = u.function_space
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2]
    return tuple(np.rint((x.T + 1) * cells / 2).astype(int))


def refine_twice(u: fem.Function, cells: int) -> np.ndarray:
    """The values of u at the vertices of the finer mesh, as a grid."""
    positions, grid = grid_positions(u, cells), np.zeros((cells + 1, cells + 1))
    grid[positions] = u.x.array[: len(positions[0])]
    grid = MPI.COMM_WORLD.allreduce(grid)
    for _ in range(2):  # Each new vertex halves an edge, and the diagonals rise to the right.
        new = np.arange(2 * len(grid) - 1)
        grid = (grid[np.ix_(new // 2, new // 2)] + grid[np.ix_((new + 1) // 2, (new + 1) // 2)]) / 2
    return grid


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=128, steps=100, tol=1e-3)
    reference = Heat(4 * args.cells, "full", matrix_free=True)
    fine = reference.u.function_space
    positions = grid_positions(reference.u, 4 * args.cells)
    mass = assemble_matrix(ufl.TrialFunction(fine) * ufl.TestFunction(fine) * ufl.dx)
    error, weighted = mass.createVecs()

    runs = {name: Heat(args.cells, name, matrix_free=True) for name in REGIONS} | {
        "automatic": Heat(args.cells, "window", matrix_free=True)
    }
    runs["automatic"].region.update(lambda x: x[0] > np.inf)
    errors: dict[str, list[float]] = {name: [] for name in runs}
    sizes: dict[str, list[int]] = {name: [] for name in runs}
    shown = {max(args.steps * k // 20, 1): i for i, k in enumerate((1, 5, 9, 13))}
    with (
        figure(args.output / "heat_regions.png", 2, 4) as pictures,
        figure(args.output / "heat_error.png", 2, 3) as axes,
    ):
        for step in trange(1, args.steps + 1, disable=MPI.COMM_WORLD.rank > 0):
            t = step * DT
            reference.advance_to(t)
            reference.problem.solve()
            for ax, (name, heat) in zip(axes[1:], runs.items(), strict=True):
                heat.advance_to(t)
                if name == "automatic":
                    solve_adaptively(heat.problem, tol=args.tol, max_fraction=0.35)
                else:
                    heat.region.update(region_marker(name, t))
                    heat.problem.solve()
                error.array[:] = refine_twice(heat.u, args.cells)[positions]
                error.array[:] -= reference.u.x.array[: len(positions[0])]
                mass.mult(error, weighted)
                errors[name].append(np.sqrt(error.dot(weighted)))
                sizes[name].append(heat.region.size)
                if step == (args.steps + 1) // 2:
                    size = reference.u.copy()
                    size.x.array[: len(positions[0])] = np.log10(np.abs(error.array) + 1e-12)
                    size.x.scatter_forward()
                    title = f"log10 error, t = {t:g}, {name}"
                    plot_solution(
                        size, heat.region, ax=ax, title=title, vmin=-6, vmax=-2, shading="flat"
                    )
            if step in shown:
                plot_solution(reference.u, ax=pictures[shown[step]], title=f"reference, t = {t:g}")
                region = runs["automatic"].region
                title = f"automatic: {region.size} nonlocal dofs, in red"
                marks, ax = region.indicator(), pictures[4 + shown[step]]
                plot_solution(
                    marks, ax=ax, title=title, colorbar=False, cmap="Reds", vmin=0, vmax=1.5
                )

        results = {}
        for name, values in errors.items():
            results[name], results[f"{name} dofs"] = (
                float(np.mean(values)),
                float(np.mean(sizes[name])),
            )
            report(
                f"{name:10} L2 error: mean {results[name]:.3e}, last {values[-1]:.3e}; "
                f"{results[f'{name} dofs']:.0f} nonlocal dofs on average"
            )
            if MPI.COMM_WORLD.rank == 0:
                axes[0].semilogy(DT * np.arange(1, args.steps + 1), values, label=name)
                axes[0].set(xlabel="t", title="L2 error")
        if MPI.COMM_WORLD.rank == 0:
            axes[0].set_ylim(top=3 * max(map(max, errors.values())))  # room for the legend
    return results


if __name__ == "__main__":
    main()
