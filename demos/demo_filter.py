"""The density filter of topology optimisation, on quadrilaterals.

The filter averages the density with a cone. Near the boundary part of the cone is missing, so the
average is divided by that of 1. It wipes out a checkerboard, and keeps the beam and the volume.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from support import Results, figure, integrate, interpolate, parse, report

from dolfinx_splice import RadialKernel, assemble_matrix, convolution
from dolfinx_splice.plotting import plot_solution


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=40, radius=0.1)
    n, quads = args.cells, mesh.CellType.quadrilateral
    V = fem.functionspace(
        mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * n, n], quads), ("DG", 0)
    )

    def design(x: np.ndarray) -> np.ndarray:
        checkerboard = np.floor(n * x[:2]).sum(axis=0) % 2
        return np.where(x[0] > 1, checkerboard, abs(x[1] - x[0]) < 0.25)

    cone = RadialKernel(lambda r: 1 - r / args.radius, args.radius, normalize=False)
    H = assemble_matrix(convolution(cone, ufl.TrialFunction(V), ufl.TestFunction(V)))
    density, filtered = interpolate(V, design), fem.Function(V)
    H.mult(density.x.petsc_vec, filtered.x.petsc_vec)
    filtered.x.petsc_vec.pointwiseDivide(filtered.x.petsc_vec, H.getRowSum())
    filtered.x.scatter_forward()

    x = ufl.SpatialCoordinate(V.mesh)
    inner = ufl.conditional(ufl.And(abs(x[0] - 1.5) < 0.25, abs(x[1] - 0.5) < 0.25), 4.0, 0.0)
    results = {
        "checkerboard left": 2 * integrate(inner * abs(filtered - 0.5)),
        "volume kept": integrate(filtered) / integrate(density),
        "largest density": filtered.x.petsc_vec.max()[1],
    }
    report(", ".join(f"{name}: {value:.4g}" for name, value in results.items()))
    with figure(args.output / "filter.png", 1, 2) as axes:
        for ax, field, title in zip(axes, (density, filtered), ("design", "filtered"), strict=True):
            plot_solution(field, ax=ax, title=title, colorbar=False, cmap="Greys", vmin=0, vmax=1)
    return results


if __name__ == "__main__":
    main()
