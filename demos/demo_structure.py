"""The paper's pictures of the method: the dof partition, the matrix, and the P0-P1 meshes."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from patch_tests import REGIONS, case_1d
from support import COMM, Results, figure, outside, parse, report

from dolfinx_splice import (
    ConstantKernel,
    NonlocalRegion,
    P0P1Coupling,
    assemble_matrix,
    assemble_nonlocal_matrix,
)
from dolfinx_splice.compat import cell_nodes

ROLES = ("local", "local, read by nonlocal rows", "nonlocal", "given")


def draw_mesh(ax: Any, domain: mesh.Mesh, color: str) -> None:
    ax.triplot(*domain.geometry.x.T[:2], cell_nodes(domain), color=color, linewidth=0.5)
    ax.set_aspect("equal")


def draw_partition(ax: Any, name: str, domain: mesh.Mesh) -> int:
    """Colour the dofs by their role, and return the number that the nonlocal rows read."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    region = NonlocalRegion(V, lambda x: REGIONS[name](x) & ~outside(x))
    x = V.tabulate_dof_coordinates().T
    inside = region.indicator().x.array > 0
    reached = np.zeros_like(inside)
    reached[assemble_nonlocal_matrix(V, ConstantKernel(0.25), region.dofs).getValuesCSR()[1]] = True
    local = ~inside & ~outside(x)
    if ax is not None:
        draw_mesh(ax, domain, "0.8")
        roles = local & ~reached, local & reached, inside, outside(x)
        for mask, color in zip(roles, ("0.4", "C3", "C2", "C0"), strict=True):
            ax.plot(*x[:2, mask], ".", color=color, markersize=4)
        ax.set_title(f"dofs, {name}")
    return int((local & reached).sum())


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__)
    results: Results = {}
    # These meshes are tiny, so each rank has them whole.
    square = mesh.create_rectangle(MPI.COMM_SELF, [[-1.25, -1.25], [1.25, 1.25]], [20, 20])
    coarse = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [8, 8])
    with figure(args.output / "structure.png", 2, 3) as axes:
        for k, name in enumerate(("left-right", "inclusion")):
            results[name] = draw_partition(axes[k], name, square)
            report(f"{name}: the nonlocal rows read {results[name]} local dofs")
            region = NonlocalRegion(fem.functionspace(coarse, ("DG", 0)), REGIONS[name])
            local_mesh = P0P1Coupling(region).local_space.mesh
            if COMM.rank == 0:
                draw_mesh(axes[3 + k], coarse, "black")
                draw_mesh(axes[3 + k], local_mesh, "red")
                axes[3 + k].set_title(f"P0 mesh and P1 mesh (red), {name}")

        region, arguments = case_1d(1).forms(REGIONS["left-right"])
        A = assemble_matrix(arguments["a"], arguments["bcs"])
        starts, columns, values = A.getValuesCSR()
        owned = region.function_space.tabulate_dof_coordinates()[: len(starts) - 1, 0]
        x = np.concatenate(COMM.allgather(owned))
        entries = np.array([owned.repeat(np.diff(starts)), x[columns]])
        # Hats exactly a horizon apart have an entry that is only a rounding error.
        entries = entries[:, np.abs(values) > 1e-10]
        row, column = np.hstack(COMM.allgather(entries))
        results["local row"], results["nonlocal row"] = (
            int(np.isclose(row, at).sum()) for at in (-0.5, 0.5)
        )
        report(
            f"1D: {results['local row']} entries in a local row, "
            f"{results['nonlocal row']} in a nonlocal one"
        )
        if COMM.rank == 0:
            axes[2].plot(column, row, "ks", markersize=2)
            axes[2].set(title="spliced matrix in 1D", aspect="equal", ylim=(1.15, -1.15))
            axes[5].set_axis_off()
            axes[5].legend(handles=axes[0].lines[-4:], labels=list(ROLES), loc="center")
    return results


if __name__ == "__main__":
    main()
