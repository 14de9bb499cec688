"""A peridynamic plate of two materials, with a slit crack, is pulled apart.

The slit runs from the left edge to the centre, and the upper half is four times as stiff as the
lower. Grips of width δ hold the top and the bottom. With an opaque exterior no bond crosses the
slit. With a free one the bonds do, and hold it shut.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from support import Results, everywhere, figure, fix, interpolate, parse, report

from dolfinx_splice import BondBasedKernel, LinearProblem, NonlocalRegion, assemble_vector, splice
from dolfinx_splice.compat import cell_nodes, create_mesh
from dolfinx_splice.plotting import plot_solution

HORIZON, PULL = 0.2, 0.1


def create_plate(n: int) -> mesh.Mesh:
    """(-1, 1)² with 2n cells along a side. The slit's upper face has vertices of its own."""
    x = np.indices((2 * n + 1,) * 2).reshape(2, -1).T / n - 1
    corners = np.flatnonzero(x.max(axis=1) < 1)[:, None]
    cells = (corners + np.array([0, 2 * n + 1, 2 * n + 2, 0, 2 * n + 2, 1])).reshape(-1, 3)
    on_slit = (x[:, 1] == 0) & (x[:, 0] < 0)
    above = on_slit[cells] & (x[cells, 1].sum(axis=1, keepdims=True) > 0)
    cells[above] = len(x) - 1 + np.cumsum(on_slit)[cells[above]]
    mine, x = slice(None if MPI.COMM_WORLD.rank == 0 else 0), np.vstack([x, x[on_slit]])
    domain = ufl.Mesh(element("Lagrange", "triangle", 1, shape=(2,)))
    return create_mesh(MPI.COMM_WORLD, cells[mine], domain, x[mine])


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, half_cells=20, tol=1e-3)
    plate = create_plate(args.half_cells)
    V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
    modulus = interpolate(
        fem.functionspace(plate, ("DG", 0)), lambda x: np.where(x[1] > 0, 4.0, 1.0)
    )
    region, kernel = NonlocalRegion(V, everywhere), BondBasedKernel(HORIZON)
    grips = fix(
        V, lambda x: abs(x[1]) > 1 - HORIZON - 1e-9, lambda x: PULL * np.sign([0 * x[0], x[1]])
    )
    nothing = fem.Constant(plate, 0.0) * ufl.TestFunction(V)[0] * ufl.dx
    x, y = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, :2].T

    results: Results = {}
    solutions = {}
    for name in ("opaque", "free"):
        a = splice(None, kernel, region, exterior=name, weight=modulus, tol=args.tol)
        u = solutions[name] = LinearProblem(
            a, nothing, bcs=[grips], petsc_options_prefix="crack_"
        ).solve()
        forces = assemble_vector(a.action(u)).array[1::2]
        top, bottom = (MPI.COMM_WORLD.allreduce(forces[side * y > 0.5].sum()) for side in (1, -1))
        mouth = np.concatenate(
            MPI.COMM_WORLD.allgather(u.x.array[1::2][: len(x)][np.hypot(x + 1, y) < 1e-9])
        )
        results |= {f"{name} force": top, f"{name} imbalance": abs(1 + bottom / top)}
        results[f"{name} opening"] = np.ptp(mouth) / (2 * PULL)
    report("\n".join(f"{name}: {value:.3g}" for name, value in results.items()))

    reference = plate.geometry.x.copy()
    with figure(args.output / "crack.png", 1, 2) as axes:
        for ax, (name, u) in zip(axes, solutions.items(), strict=True):
            plate.geometry.x[cell_nodes(plate), :2] += u.x.array.reshape(-1, 2)[V.dofmap.list]
            plot_solution(u.sub(1), ax=ax, title=f"vertical displacement, {name}")
            plate.geometry.x[:] = reference
    return results


if __name__ == "__main__":
    main()
