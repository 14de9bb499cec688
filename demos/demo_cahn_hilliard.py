"""Nonlocal Cahn–Hilliard on a mixed space, in an insulated box.

    c_t = Δμ,    μ = c³ − c − ε² L c.

L is a nonlocal diffusion operator that integrates over the box alone. The concave term −c is
explicit, so the energy falls at any step size.
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from support import Results, everywhere, figure, integrate, parse, report

from dolfinx_splice import (
    ConstantKernel,
    NonlinearProblem,
    NonlocalRegion,
    assemble_vector,
    splice,
)
from dolfinx_splice.plotting import plot_solution

EPSILON, DT = 0.03, 0.005


def mixture(x: np.ndarray) -> np.ndarray:
    """Random waves, which are the same on any number of ranks."""
    waves = np.random.default_rng(0).uniform(-25, 25, (40, 3))
    return 0.1 + 0.03 * np.cos(waves[:, :2] @ x[:2] + waves[:, 2:]).sum(axis=0)


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, cells=48, steps=40)
    box = mesh.create_unit_square(MPI.COMM_WORLD, args.cells, args.cells)
    W = fem.functionspace(box, mixed_element([element("Lagrange", box.basix_cell(), 1)] * 2))
    w, old = fem.Function(W), fem.Function(W)
    w.sub(0).interpolate(mixture)
    (c, mu), (q, v) = ufl.split(w), ufl.TestFunctions(W)

    region = NonlocalRegion(W.sub(0), everywhere)
    gradient = ufl.inner(ufl.grad(c), ufl.grad(q)) * ufl.dx
    tension = EPSILON**2 * splice(gradient, ConstantKernel(0.08), region, exterior="free")
    F = (c**3 - old[0] - mu) * q * ufl.dx + tension
    F += ((c - old[0]) * v + DT * ufl.inner(ufl.grad(mu), ufl.grad(v))) * ufl.dx
    problem = NonlinearProblem(F, w, petsc_options_prefix="cahn_hilliard_")

    def energy() -> float:
        return integrate((c**2 - 1) ** 2 / 4) + assemble_vector(tension).dot(w.x.petsc_vec) / 2

    mass, energies = integrate(c), [energy()]
    with figure(args.output / "cahn_hilliard.png", 1, 3) as axes:
        plot_solution(w.sub(0), ax=axes[0], title="c at the start", cmap="RdBu", vmin=-1, vmax=1)
        for _ in range(args.steps):
            old.x.array[:] = w.x.array
            problem.solve()
            energies.append(energy())
        plot_solution(w.sub(0), ax=axes[1], title="c at the end", cmap="RdBu", vmin=-1, vmax=1)
        if MPI.COMM_WORLD.rank == 0:
            axes[2].plot(DT * np.arange(len(energies)), energies)
            axes[2].set(xlabel="t", title="energy")
    results = {
        "change of mass": integrate(c) / mass - 1,
        "largest change of energy": np.diff(energies).max(),
        "share of energy left": energies[-1] / energies[0],
    }
    report(", ".join(f"{name}: {value:.3g}" for name, value in results.items()))
    return results


if __name__ == "__main__":
    main()
