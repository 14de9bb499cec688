"""Recover a conductivity from temperatures, by adjoint gradients and SciPy's optimiser."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import minimize
from support import Results, figure, fix, interpolate, l2_norm, outside, parse, report
from ufl import dx, grad, inner

import dolfinx_splice as ds
from dolfinx_splice.plotting import plot_solution

COMM = MPI.COMM_WORLD


def inclusions(x: np.ndarray) -> np.ndarray:
    """The logarithm of the true conductivity."""
    first, second = ((x[0] - a) ** 2 + (x[1] - a / 2) ** 2 for a in (0.35, -0.35))
    return np.exp(-12 * first) - np.exp(-12 * second)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=24, iterations=60, smoothing=1e-7)
    domain = mesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [args.cells] * 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    true, u, data, z = interpolate(V, inclusions), *(fem.Function(V) for _ in range(3))
    m, v, kernel = true.copy(), ufl.TestFunction(V), ds.ConstantKernel(0.2)
    region = ds.NonlocalRegion.interior(V, kernel)

    # The model, the misfit, and what UFL derives from them.
    F = ds.splice(ufl.exp(m) * inner(grad(u), grad(v)) * dx, kernel, region) - v * dx
    misfit = (inner(grad(u - data), grad(u - data)) + args.smoothing * inner(grad(m), grad(m))) * dx
    bcs, zero = [fix(V, outside, lambda x: x[0])], [fix(V, outside, lambda x: 0 * x[0])]
    forward = ds.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="forward_")
    adjoint = ds.LinearProblem(
        ufl.adjoint(ufl.derivative(F, u)),
        -ufl.derivative(misfit, u),
        bcs=zero,
        u=z,
        petsc_options_prefix="adjoint_",
    )
    gradient = ufl.derivative(misfit + ufl.action(F, z), m)
    data.x.array[:] = forward.solve().x.array

    # Every rank runs the optimiser on all values. The conductivity is known on the boundary.
    owned = slice(*V.dofmap.index_map.local_range)
    count, known = owned.stop - owned.start, interpolate(V, outside).x.array > 0

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        m.x.array[:count] = np.where(known[:count], true.x.array[:count], values[owned])
        m.x.scatter_forward()
        forward.solve()
        adjoint.solve()
        slope = ds.assemble_vector(gradient)
        slope.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return ds.assemble_scalar(misfit), np.concatenate(
            COMM.allgather(slope.array * ~known[:count])
        )

    start = np.zeros(V.dofmap.index_map.size_global)
    (first, slope), direction = objective(start), np.random.default_rng(0).normal(size=len(start))
    rests = [
        abs(objective(step * direction)[0] - first - step * slope @ direction)
        for step in (1e-2, 1e-3)
    ]
    options = {"maxiter": args.iterations, "ftol": 0.0, "gtol": 0.0}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    results = {
        "Taylor order": float(np.log10(rests[0] / rests[1])),
        "misfit left": objective(found.x)[0] / first,
        "error": l2_norm(m - true) / l2_norm(true),
    }
    report(", ".join(f"{name} {value:.3g}" for name, value in results.items()))
    with figure(args.output / "inverse.png", columns=3) as axes:
        titles = "true log κ", "temperature data", "recovered log κ"
        for function, ax, title in zip((true, data, m), axes, titles, strict=True):
            plot_solution(function, region, ax=ax)
            if ax is not None:
                ax.set_title(title)
    return results


if __name__ == "__main__":
    main()
