"""Assemble one matrix with a peer code. ``peers.py`` runs this in the peer's own Python.

Usage: peer_runner.py {pynucleus,nlfem,hierarchical} input.npz output.npz
"""

import math
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.spatial

Assembly = tuple[Callable[[], Any], Callable[[Any], Any]]


def pynucleus(x: np.ndarray, cells: np.ndarray, horizon: float, s: float, case: str) -> Assembly:
    """The call to time, and one that turns its result into a matrix and the points of its dofs."""
    from PyNucleus import NO_BOUNDARY, dofmapFactory, kernelFactory
    from PyNucleus_fem.mesh import mesh2d
    from PyNucleus_nl.fractionalOrders import layersFractionalOrder
    from PyNucleus_nl.twoPointFunctions import lambdaTwoPoint

    mesh, free = mesh2d(x.copy(), cells.astype(np.int32)), case in ("free", "weight", "order")
    dofmap = dofmapFactory("P2" if case == "p2" else "P1", mesh, *[NO_BOUNDARY] * free)
    family: dict[str, Any] = {"s": s} if s else {}
    # It reads these once for each pair of cells, at the midpoints. Its sparse format takes neither.
    kind = "dense" if case in ("weight", "order") else "sparse"
    if case == "weight":
        family["phi"] = lambdaTwoPoint(
            lambda a, b: 2 + math.sin(40 * (a[0] + b[0]) + 30 * (a[1] + b[1])), True
        )
    elif case == "order":
        layers = np.linspace(-1, 1, 257)
        orders = 0.5 + 0.25 * np.sin(np.add.outer(np.arange(256.0), np.arange(256.0)))
        family["s"] = layersFractionalOrder(2, layers, orders)
    kernel = kernelFactory(
        "fractional" if "s" in family else "constant", dim=2, horizon=horizon, **family
    )
    return (
        lambda: dofmap.assembleNonlocal(kernel, matrixFormat=kind, zeroExterior=not free),
        lambda A: (
            A.to_csr() if kind == "sparse" else A.toarray(),
            np.array(dofmap.getDoFCoordinates()),
        ),
    )


def _orbit(a: float, dim: int) -> np.ndarray:
    """The points with all barycentric coordinates but one equal to a."""
    return (np.full((dim + 1, dim + 1), a) + (1 - (dim + 1) * a) * np.eye(dim + 1))[:, 1:].copy()


def nlfem(x: np.ndarray, cells: np.ndarray, horizon: float, s: float, case: str) -> Assembly:
    """In 2D, retriangulation with 7 x 3 points. In 3D, the barycentre ball with 4 x 4 points."""
    import nlfem

    dim, root = x.shape[1], np.sqrt(15)
    if dim == 2:
        orbits = [np.full((1, 2), 1 / 3), _orbit((6 - root) / 21, 2), _orbit((6 + root) / 21, 2)]
        weights = np.repeat([9 / 80, (155 - root) / 2400, (155 + root) / 2400], [1, 3, 3])
        outer = {"points": np.vstack(orbits), "weights": weights}
        inner = {"points": _orbit(1 / 6, 2), "weights": np.full(3, 1 / 6)}
    else:
        outer = inner = {"points": _orbit((5 - np.sqrt(5)) / 20, 3), "weights": np.full(4, 1 / 24)}
    name = "fractional" if s else "constant" if dim == 2 else "constant3D"
    kernel = {"function": name, "horizon": horizon, "outputdim": 1, "fractional_s": s or -1.0}
    configuration = {
        "ansatz": "CG",
        "approxBalls": {"method": "retriangulate" if dim == 2 else "baryCenter"},
        "quadrature": {"outer": outer, "inner": inner, "tensorGaussDegree": 5 if s else 0},
        **({"closeElements": "fractional"} if s else {}),
    }
    mesh = nlfem.meshFromArrays(cells, np.ones(len(cells), dtype=int), x)
    nlfem.setSolutionLabels(mesh)
    return lambda: nlfem.stiffnessMatrix(mesh, kernel, configuration), lambda A: (A, x)


def hierarchical(data: Any, target: str) -> None:
    """Solve with PyNucleus's H2 format of the fractional Laplacian, for the load one."""
    from PyNucleus import dofmapFactory, functionFactory, kernelFactory, solverFactory
    from PyNucleus_fem.mesh import mesh2d

    dofmap = dofmapFactory("P1", mesh2d(data["x"].copy(), data["cells"].astype(np.int32)))
    kernel = kernelFactory("fractional", dim=2, s=float(data["s"]))
    start = time.process_time()
    A = dofmap.assembleNonlocal(kernel, matrixFormat="H2")
    assembled = time.process_time()
    load, u = dofmap.assembleRHS(functionFactory("constant", 1.0)), dofmap.zeros()
    solver = solverFactory("cg-jacobi", A=A, setup=True)
    solver.maxIter, solver.tolerance = 5000, 1e-10 * np.linalg.norm(load)
    solver(load, u)
    seconds = assembled - start, time.process_time() - assembled
    ours = scipy.spatial.KDTree(data["points"]).query(np.array(dofmap.getDoFCoordinates()))[1]
    rows = np.zeros((len(data["rows"]), len(data["points"])))
    rows[:, ours] = [A * (ours == row).astype(float) for row in data["rows"]]
    np.savez(target, seconds=seconds, memory=A.getMemorySize(), rows=rows, peak=np.max(u.toarray()))


def main(peer: str, source: str, target: str) -> None:
    data = np.load(source)
    if peer == "hierarchical":
        return hierarchical(data, target)
    prepare = {"pynucleus": pynucleus, "nlfem": nlfem}[peer]
    assemble, convert = prepare(
        data["x"], data["cells"], float(data["horizon"]), float(data["s"]), str(data["case"])
    )
    with open("/proc/self/statm") as file:
        before = int(file.read().split()[1]) * resource.getpagesize()
    start = time.process_time()  # Other work on the machine must not count against the peer.
    A = assemble()
    seconds = time.process_time() - start
    with open("/proc/self/status") as file:
        peak = 1024 * next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))
    A, points = convert(A)
    ours = scipy.spatial.KDTree(data["points"]).query(points)[1]
    entries, size = scipy.sparse.coo_matrix(A), len(data["points"])
    A = scipy.sparse.csr_matrix(
        (entries.data, (ours[entries.row], ours[entries.col])), (size, size)
    )
    rows = A[data["rows"]].toarray()
    np.savez(target, seconds=seconds, memory=peak - before, rows=rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
