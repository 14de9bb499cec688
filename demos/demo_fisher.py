"""Spots in the nonlocal Fisher-KPP equation on a torus: u_t = D lap u + u (1 - k * u).

Competition over a distance makes the uniform state unstable. A small wave grows at the rate of the
linear theory, and noise turns into spots whose spacing is the fastest wave's length.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from support import Results, figure, interpolate, parse, report
from ufl import dx, grad, inner

import dolfinx_splice as ds
from dolfinx_splice.plotting import plot_solution

DIFFUSION, RANGE = 4e-5, 0.2


def rate(wavenumber: np.ndarray | float) -> np.ndarray:
    """That of a small wave around u = 1."""
    return -DIFFUSION * wavenumber**2 - 2 * special.j1(wavenumber * RANGE) / (wavenumber * RANGE)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=64, steps=60, dt=2.0)
    torus = ds.meshing.create_periodic_box(MPI.COMM_WORLD, (0, 0), (1, 1), [args.cells] * 2)
    V = fem.functionspace(torus, ("Lagrange", 1))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    disc = ds.RadialKernel(lambda r: 1 / (np.pi * RANGE**2) + 0 * r, RANGE, normalize=False)
    F = ((u - old) / args.dt - u * (1 - ds.convolve(disc, u, tol=1e-3))) * v * dx
    F += DIFFUSION * inner(grad(u), grad(v)) * dx
    problem = ds.NonlinearProblem(F, u, petsc_options_prefix="fisher_")

    def advance(start: fem.Function, steps: int) -> None:
        u.x.array[:] = start.x.array
        for _ in range(steps):
            old.x.array[:] = u.x.array
            problem.solve()

    advance(interpolate(V, lambda x: 1 + 1e-3 * np.sin(8 * np.pi * x[0])), 1)
    gain = ds.assemble_scalar((u - 1) * (old - 1) * dx) / ds.assemble_scalar((old - 1) ** 2 * dx)
    results = {"rate": (1 - 1 / gain) / args.dt, "its theory": float(rate(8 * np.pi))}

    waves = np.array(list(np.ndindex(7, 13))) - [0, 6]
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, (len(waves), 1))
    advance(
        interpolate(V, lambda x: 1 + 0.02 * np.cos(2 * np.pi * waves @ x[:2] + phases).sum(0)),
        args.steps,
    )
    x, wave = ufl.SpatialCoordinate(torus), fem.Constant(torus, (0.0, 0.0))
    parts = [fem.form(u * f(2 * np.pi * inner(wave, x)) * dx) for f in (ufl.cos, ufl.sin)]
    sizes, waves = [], waves[waves.any(axis=1)]
    for wave.value in waves:
        sizes.append(np.linalg.norm([ds.assemble_scalar(part) for part in parts]))
    numbers = np.linspace(1, 8, 141)
    results["waves across"] = float(np.linalg.norm(waves[np.argmax(sizes)]))
    results["the fastest"] = float(numbers[rate(2 * np.pi * numbers).argmax()])
    report(", ".join(f"{name} {value:.4g}" for name, value in results.items()))
    with figure(args.output / "fisher.png") as (ax,):
        plot_solution(u, ax=ax, title=f"u at t = {args.steps * args.dt:g}")
    return results


if __name__ == "__main__":
    main()
