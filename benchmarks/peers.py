"""Time, peak memory and row error of assembly on one core, beside PyNucleus and nlfem.

Without a peer, it reports ours in products with the assembled matrix.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from common import (
    added_memory,
    best_time,
    box_space,
    entries,
    matmult_time,
    matrix_bytes,
    report_hardware,
    row_error,
    to_scipy,
    use_one_core,
)
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_splice import ConstantKernel, FractionalKernel, assemble_nonlocal_matrix


def run_peer(name: str, python: str, V: fem.FunctionSpace, **data: object) -> dict[str, np.ndarray]:
    """Assemble on V's mesh in another Python."""
    dim = V.mesh.topology.dim
    x, cells = V.mesh.geometry.x[:, :dim].copy(), V.mesh.geometry.dofmaps[0].astype(np.int64)
    data["points"] = V.tabulate_dof_coordinates()[:, :dim]
    inverted = np.linalg.det(x[cells[:, 1:]] - x[cells[:, :1]]) < 0
    cells[inverted, :2] = cells[inverted, 1::-1]
    runner = Path(__file__).resolve().with_name("peer_runner.py")
    one_core = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "in.npz"), x=x, cells=cells, **data)  # type: ignore[arg-type]
        command = [os.path.abspath(python), str(runner), name, "in.npz", "out.npz"]
        subprocess.run(command, cwd=folder, env=one_core, check=True, stdout=subprocess.DEVNULL)
        return dict(np.load(Path(folder, "out.npz")))


def wave(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """It differs for every pair of cells. The peer's runner has the same."""
    return np.sin(40 * (x[0] + y[0]) + 30 * (x[1] + y[1]))


def layer(x: np.ndarray) -> np.ndarray:
    """One of 256 layers, each thinner than a cell: an order that the peer takes too."""
    return np.floor(128 * (x[1] + 1))


def compare(V: fem.FunctionSpace, s: float, args: argparse.Namespace) -> None:
    kernel = FractionalKernel(s, args.horizon) if s else ConstantKernel(args.horizon)
    is_free = args.case not in ("zero", "p2")
    options: dict[str, Any] = {"exterior": "free"} if is_free else {"boundary_columns": False}
    if args.case == "weight":
        options["weight"] = lambda x, y: 2 + wave(x, y)
    elif args.case == "order":
        kernel = FractionalKernel(
            lambda x, y: 0.5 + 0.25 * np.sin(layer(x) + layer(y)), args.horizon
        )
    # The codes differ in what they assume beyond the mesh, so compare rows that do not reach it.
    depth = 1 - np.abs(V.tabulate_dof_coordinates()).max(axis=1)
    inner = np.flatnonzero((depth > args.horizon + 6 / args.n) | is_free)
    rows = np.random.default_rng(0).choice(inner, min(len(inner), 100), replace=False)
    small = 1e-7 if args.dim == 2 and args.case == "zero" else 3e-6
    exact = to_scipy(assemble_nonlocal_matrix(V, kernel, rows, tol=small, **options))

    def ours() -> object:
        return assemble_nonlocal_matrix(V, kernel, tol=args.tol, **options)

    ours()
    memory = added_memory(ours)
    # A peer runs for minutes, in which the machine's speed drifts. So time ours around each.
    results, timings = {}, []
    for name in ("pynucleus", "nlfem", None):
        python = name and getattr(args, name)
        if python or name is None:
            seconds, A = best_time(ours, 3)
            timings.append((seconds, matmult_time(A)))
        if name and python:
            results[name] = run_peer(
                name, python, V, horizon=args.horizon, s=s, rows=rows, case=args.case
            )
    (seconds, product), size = np.median(timings, axis=0), matrix_bytes(A)
    print(
        f"\n{kernel}: {entries(A):,.0f} entries, {size / 1e6:.0f} MB, "
        f"MatMult {product * 1e3:.2f} ms"
    )
    print(f"{'':16}{'seconds':>9}{'MatMults':>10}{'x ours':>8}{'peak/matrix':>13}{'row error':>11}")

    def show(name: str, time: float, peak: float, found: csr_array) -> None:
        print(
            f"{name:16}{time:9.2f}{time / product:10.0f}{time / seconds:8.1f}{peak / size:13.2f}"
            f"{row_error(found, exact[rows]):11.1e}",
            flush=True,
        )

    show("dolfinx_splice", seconds, memory, to_scipy(A)[rows])
    for name, result in results.items():
        show(name, float(result["seconds"]), float(result["memory"]), csr_array(result["rows"]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pynucleus", metavar="PYTHON", help="a Python that has PyNucleus")
    parser.add_argument("--nlfem", metavar="PYTHON", help="a Python that has nlfem")
    parser.add_argument("--n", type=int, default=128, help="cells along each side")
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3))
    parser.add_argument("--horizon", type=float, default=0.2)
    parser.add_argument("--s", type=float, nargs="+", default=[0, 0.75], help="0: constant kernel")
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument(
        "--case",
        default="zero",
        choices=("zero", "free", "weight", "order", "p2"),
        help="the zero exterior; a free one, also with a weight or an order for each pair; or P2",
    )
    args = parser.parse_args()
    if args.nlfem and args.case != "zero":
        parser.error("nlfem is compared on the zero exterior only")
    if MPI.COMM_WORLD.size > 1:
        parser.error("run this on one rank")
    if args.dim == 3 and (args.pynucleus or (args.nlfem and any(args.s))):
        parser.error("in 3D the only peer is nlfem, with --s 0")
    use_one_core()
    report_hardware()
    V = box_space(
        MPI.COMM_WORLD,
        args.n,
        args.dim,
        jitter=0.25 if args.dim == 2 else 0.15,
        degree=1 + (args.case == "p2"),
    )
    for s in args.s:
        compare(V, s, args)


if __name__ == "__main__":
    main()
