"""A neural field on the unit sphere: u_t = -u + k * f(u), with a steep firing rate f.

Neurons excite their neighbours and inhibit those farther off, so a stimulus leaves a lasting bump.
Amari's theory gives its size: on its edge, the input from the whole bump equals the threshold.
"""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import integrate, optimize
from scipy.spatial import ConvexHull
from support import Results, figure, interpolate, parse, report

import dolfinx_splice as ds

COMM = MPI.COMM_WORLD
THRESHOLD, STEEPNESS = 0.1, 60.0


def coupling(r: Any) -> Any:
    """A function of the distance through space."""
    return np.exp(-(r**2)) - 0.35


def create_sphere(count: int) -> tuple[mesh.Mesh, np.ndarray, np.ndarray]:
    """The mesh on the points of a Fibonacci spiral, and those points and their triangles."""
    z, turns = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - 5**0.5) * np.arange(count)
    x = np.c_[np.sqrt(1 - z * z) * np.cos(turns), np.sqrt(1 - z * z) * np.sin(turns), z]
    cells, own = ConvexHull(x).simplices.astype(np.int64), slice(0 if COMM.rank else None)
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    return mesh.create_mesh(COMM, cells[own], x=x[own], e=domain), x, cells


def bump_area() -> float:
    """That of the stable bump, if the firing rate is a step."""

    def excess(edge: float) -> float:
        def density(phi: float, theta: float) -> float:
            cosine = np.cos(edge) * np.cos(theta) + np.sin(edge) * np.sin(theta) * np.cos(phi)
            return coupling(np.sqrt(abs(2 - 2 * cosine))) * np.sin(theta)

        return integrate.dblquad(density, 0, edge, 0, 2 * np.pi)[0] - THRESHOLD

    return 2 * np.pi * (1 - np.cos(optimize.brentq(excess, 0.6, 2.0)))


def main(argv: list[str] | None = None) -> Results:
    args = parse(argv, __doc__, vertices=1500, steps=60)
    sphere, x, cells = create_sphere(args.vertices)
    V = fem.functionspace(sphere, ("Lagrange", 1))
    u = interpolate(V, lambda x: 0.6 * (0.6 * x[0] + 0.8 * x[2]) - 0.4)
    firing = (1 + ufl.tanh(STEEPNESS * (u - THRESHOLD))) / 2
    bell = ds.RadialKernel(lambda r: np.exp(-(r**2)), np.inf, normalize=False)
    total = ds.convolve(bell, fem.Constant(sphere, 1.0))
    results = {
        "bell on 1": ds.assemble_scalar(total * ufl.dx) / ds.assemble_scalar(1 * ufl.dx(sphere))
    }
    results["its formula"] = np.pi * (1 - np.exp(-4))

    drive = ds.convolve(ds.RadialKernel(coupling, np.inf, normalize=False), firing)
    for _ in range(args.steps):
        u.x.array[:] += 0.5 * (ds.evaluate(drive, V).x.array - u.x.array)
    results |= {"active area": ds.assemble_scalar(firing * ufl.dx), "its theory": bump_area()}
    report(", ".join(f"{name} {value:.5g}" for name, value in results.items()))

    values, nodes = np.full(len(x), -np.inf), sphere.geometry.input_global_indices
    values[
        nodes[mesh.entities_to_geometry(sphere, 2, np.arange(len(V.dofmap.list), dtype=np.int32))]
    ] = u.x.array[V.dofmap.list]
    COMM.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    with figure(args.output / "neural_field.png") as (ax,):
        if ax is not None:
            upper = cells[x[cells, 2].min(axis=1) > 0]
            ax.figure.colorbar(ax.tripcolor(*x.T[:2], upper, values, shading="gouraud"))
            ax.tricontour(*x.T[:2], upper, values, [THRESHOLD], colors="white")
            ax.set(aspect="equal", title="u from above, and the edge of the bump")
    return results


if __name__ == "__main__":
    main()
