"""Solve -L u = source on your own mesh, with the nonlocal region given by a physical group.

    python demo_own_mesh.py plate.msh --region patch --dirichlet left=0 right=1 --horizon 0.1

Groups go by name or by number. Boundaries without a value have no flux.
"""

import argparse
import sys
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, io
from support import Results, integrate, laplacian, largest, report

from dolfinx_splice import ConstantKernel, FractionalKernel, LinearProblem, NonlocalRegion, splice
from dolfinx_splice.meshing import read_mesh
from dolfinx_splice.plotting import plot_solution


def condition(text: str) -> tuple[str, float]:
    group, separator, value = text.rpartition("=")
    return (group, float(value)) if separator else (text, 0.0)


def main(argv: list[str] | None = None) -> Results:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="+", help="a .msh file, or .xdmf files: the mesh, then tags")
    parser.add_argument("--region", required=True, help="the group of nonlocal cells")
    parser.add_argument(
        "--dirichlet", required=True, nargs="+", type=condition, metavar="GROUP[=VALUE]"
    )
    parser.add_argument("--horizon", required=True, type=float, help="in the mesh's unit of length")
    parser.add_argument(
        "--order", type=float, help="of a fractional kernel; default: constant kernel"
    )
    parser.add_argument("--source", type=float, default=1.0, help="per squared unit; default: 1")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    args = parser.parse_args(argv)

    data = read_mesh(MPI.COMM_WORLD, *args.files)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    region = NonlocalRegion.from_cells(V, data.cells(args.region))
    bcs = [fem.dirichletbc(value, data.dofs(V, group), V) for group, value in args.dirichlet]
    kernel = (
        ConstantKernel(args.horizon)
        if args.order is None
        else FractionalKernel(args.order, args.horizon)
    )
    L = fem.Constant(data.mesh, args.source) * ufl.TestFunction(V) * ufl.dx
    problem = LinearProblem(
        splice(laplacian(V), kernel, region), L, bcs=bcs, petsc_options_prefix="own_"
    )
    u = problem.solve()

    volume = integrate(fem.Constant(data.mesh, 1.0))
    results = {"nonlocal dofs": region.size, "mean": integrate(u) / volume, "largest": largest(u)}
    report(", ".join(f"{name}: {value:.7g}" for name, value in results.items()))
    args.output.mkdir(parents=True, exist_ok=True)
    with io.XDMFFile(MPI.COMM_WORLD, args.output / "own_mesh_solution.xdmf", "w") as file:
        file.write_mesh(data.mesh)
        file.write_function(u)
        file.write_function(region.indicator())
    if data.mesh.topology.dim < 3:
        plot_solution(u, region, path=args.output / "own_mesh_solution.png")
    return results


if __name__ == "__main__":
    try:
        main()
    except (ValueError, NotImplementedError, FileNotFoundError, MemoryError) as error:
        sys.exit(f"error: {error}" if MPI.COMM_WORLD.rank == 0 else 1)
