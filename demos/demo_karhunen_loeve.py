"""The Karhunen–Loève expansion of a random field with a Gaussian covariance, on the unit square.

The modes solve ∫ k(x, y) φ(y) dy = λ φ(x). This covariance is a product, so the exact eigenvalues
are products of those on an interval, which a Gauss rule gives to rounding.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from slepc4py import SLEPc
from support import Results, figure, parse, report

from dolfinx_splice import GaussianKernel, assemble_matrix, convolution
from dolfinx_splice.plotting import plot_solution

LENGTH = 0.25


def exact_eigenvalues(count: int) -> np.ndarray:
    t, w = np.polynomial.legendre.leggauss(40)
    covariance = np.exp(-(((t[:, None] - t) / 2) ** 2) / (2 * LENGTH**2))
    line = np.linalg.eigvalsh(covariance * np.sqrt(np.outer(w, w)) / 2)
    return np.sort(np.outer(line, line).ravel())[::-1][:count]


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=24, modes=15)
    V = fem.functionspace(
        mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells), ("Lagrange", 1)
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    covariance = convolution(GaussianKernel(LENGTH, np.inf, normalize=False), u, v)

    solver = SLEPc.EPS().create(MPI.COMM_WORLD)
    solver.setOperators(assemble_matrix(covariance), assemble_matrix(u * v * ufl.dx))
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(args.modes)
    solver.solve()
    modes, sample = [fem.Function(V) for _ in range(args.modes)], fem.Function(V)
    values = np.array([solver.getEigenpair(k, f.x.petsc_vec).real for k, f in enumerate(modes)])
    solver.destroy()
    for mode, amount in zip(
        modes, np.random.default_rng(1).normal(0, np.sqrt(values)), strict=True
    ):
        mode.x.scatter_forward()
        sample.x.array[:] += amount * mode.x.array

    exact = exact_eigenvalues(args.modes)
    results = {"eigenvalue error": np.abs(values / exact - 1).max(), "variance held": values.sum()}
    report(", ".join(f"{name}: {value:.3g}" for name, value in results.items()))
    with figure(args.output / "karhunen_loeve.png", 1, 3) as axes:
        plot_solution(modes[-1], ax=axes[0], title=f"mode {args.modes}", cmap="RdBu")
        plot_solution(sample, ax=axes[1], title="a sample of the field")
        if MPI.COMM_WORLD.rank == 0:
            axes[2].semilogy(np.arange(args.modes) + 1, values, "o", label="computed")
            axes[2].semilogy(np.arange(args.modes) + 1, exact, "k+", label="exact")
            axes[2].set(xlabel="mode", title="eigenvalues")
    return results


if __name__ == "__main__":
    main()
