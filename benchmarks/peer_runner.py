"""Assemble one matrix with a peer code. ``peers.py`` runs this in the peer's own Python.

Usage: peer_runner.py {pynucleus,nlfem} input.npz output.npz
"""

import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

Assembly = tuple[Callable[[], Any], Callable[[Any], Any]]


def pynucleus(x: np.ndarray, cells: np.ndarray, horizon: float, s: float) -> Assembly:
    """The call to time, and one that turns its result into a matrix by vertex."""
    from PyNucleus import dofmapFactory, kernelFactory
    from PyNucleus_fem.mesh import mesh2d

    mesh = mesh2d(x.copy(), cells.astype(np.int32))
    dofmap = dofmapFactory("P1", mesh)
    family = {"s": s} if s else {}
    kernel = kernelFactory("fractional" if s else "constant", dim=2, horizon=horizon, **family)

    def convert(A: Any) -> Any:
        dofs = np.array(dofmap.dofs)
        vertex = np.zeros(dofmap.num_dofs, dtype=int)
        vertex[dofs[dofs >= 0]] = np.array(mesh.cells)[dofs >= 0]
        B = A.to_csr().tocoo()
        return scipy.sparse.csr_matrix((B.data, (vertex[B.row], vertex[B.col])), (len(x),) * 2)

    return lambda: dofmap.assembleNonlocal(kernel, matrixFormat="sparse"), convert


def _orbit(a: float, dim: int) -> np.ndarray:
    """The points with all barycentric coordinates but one equal to a."""
    return (np.full((dim + 1, dim + 1), a) + (1 - (dim + 1) * a) * np.eye(dim + 1))[:, 1:].copy()


def nlfem(x: np.ndarray, cells: np.ndarray, horizon: float, s: float) -> Assembly:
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
    return lambda: nlfem.stiffnessMatrix(mesh, kernel, configuration), scipy.sparse.csr_matrix


def main(peer: str, source: str, target: str) -> None:
    data = np.load(source)
    prepare = {"pynucleus": pynucleus, "nlfem": nlfem}[peer]
    assemble, convert = prepare(data["x"], data["cells"], float(data["horizon"]), float(data["s"]))
    with open("/proc/self/statm") as file:
        before = int(file.read().split()[1]) * resource.getpagesize()
    start = time.process_time()  # Other work on the machine must not count against the peer.
    A = assemble()
    seconds = time.process_time() - start
    with open("/proc/self/status") as file:
        peak = 1024 * next(int(line.split()[1]) for line in file if line.startswith("VmHWM"))
    rows = convert(A)[data["rows"]].toarray()
    np.savez(target, seconds=seconds, memory=peak - before, rows=rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
