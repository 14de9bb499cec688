"""The speed of fracture. Without ``mpirun``, the loops use all cores as threads.

python fracture.py kalthoff --cabanapd EXECUTABLE INPUT    CabanaPD's example, beside CabanaPD
python fracture.py steps                 a step before damage and with all bonds, in 2D and 3D
python fracture.py growth                time and memory per vertex, at ten times the vertices
mpirun -n 2 python fracture.py ranks     one rank against all
python fracture.py panel                 the L-shaped panel's curve, at two sizes
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numba
import numpy as np
from common import (
    best_time,
    peak_memory,
    release,
    report,
    report_hardware,
    report_speed_up,
    reset_peak,
)
from dolfinx import common, fem, mesh

sys.path.insert(0, str(Path(__file__).parents[1] / "demos"))

from demo_panel import create_problem
from specimens import damaged_points, elasticity, grip

from dolfinx_splice import NonlocalRegion, assemble_matrix
from dolfinx_splice.fracture import ExplicitProblem, FractureModel

COMM = MPI.COMM_WORLD
CELLS = np.array([150, 300, 13])  # These have as many vertices as the example has points.


def create_plate(comm: MPI.Comm, scale: float, dim: int = 3, graded: bool = False) -> mesh.Mesh:
    """The plate of 100 x 200 x 9 mm. If graded, it is as fine as ever within 8 mm of each path."""
    cells = np.round(CELLS * scale * ([0.32, 1, 1] if graded else 1)).astype(int)[:dim]
    create = mesh.create_box if dim == 3 else mesh.create_rectangle
    domain = create(comm, [[-0.05, -0.1, 0][:dim], [0.05, 0.1, 0.009][:dim]], cells)
    if graded:
        x, y = domain.geometry.x[:, 0], domain.geometry.x[:, 1]
        centre, offsets = 0.4 * np.maximum(np.abs(y) - 0.025, 0), 0.32 * x
        rest = 0.05 * np.sign(x) - centre - 0.016 * np.sign(x)
        x[:] = centre + offsets + rest * np.maximum(np.abs(x) / 0.025 - 1, 0) ** 2
    # Each notch is one layer of cells wide. Closed cracks would resist the sliding of their faces.
    every, step = np.arange(domain.topology.index_map(dim).size_local), 0.2 / cells[1]
    x, y, _ = mesh.compute_midpoints(domain, dim, every.astype(np.int32)).T
    layers = (0.1 - np.abs(y)) // step
    kept = every[(x > 0) | (layers != 0.0751 // step)]
    return mesh.create_submesh(domain, dim, kept.astype(np.int32))[0]


def is_coarse(x: np.ndarray) -> np.ndarray:
    """Where the graded plate is. Coarse cells are weak, so they must not break."""
    return np.abs(x[0] - 0.4 * np.maximum(np.abs(x[1]) - 0.025, 0)) > 0.01


def strike(
    domain: mesh.Mesh, everywhere: bool = False, graded: bool = False
) -> tuple[ExplicitProblem, fem.Constant]:
    """The example's material and impact. Its bonds have a Poisson ratio of 1/4."""
    a = elasticity(domain, 1.5 * 191e9, 0.25)
    V, push = a.arguments()[0].ufl_function_space(), fem.Constant(domain, 0.0)
    region = NonlocalRegion(V, lambda x: np.full(x.shape[1], everywhere))
    model = FractureModel(a, 42408.0, region=region, unbreakable=is_coarse if graded else None)
    struck = grip(V, 0, lambda x: (x[0] < -0.05 + 1e-9) & (np.abs(x[1]) < 0.0249), push)
    return ExplicitProblem(model, density=8000.0, bcs=[struck]), push


def run(comm: MPI.Comm, scale: float, dim: int = 3, graded: bool = False) -> ExplicitProblem:
    """From the mesh to 70 microseconds."""
    problem, push = strike(create_plate(comm, scale, dim, graded), graded=graded)
    steps = int(np.ceil(7e-5 / problem.dt))
    push.value = 16.0 * steps * problem.dt
    problem.step(steps)
    return problem


def run_cabanapd(executable: str, source: str) -> tuple[float, str]:
    """The time of its example on all cores, with no output files, and its own report."""
    inputs = json.loads(Path(source).read_text())
    inputs["output_frequency"]["value"] = 700
    threads = {"OMP_NUM_THREADS": str(numba.get_num_threads()), "OMP_PROC_BIND": "spread"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "input.json").write_text(json.dumps(inputs))
        start, command = time.perf_counter(), [os.path.abspath(executable), "input.json"]
        subprocess.run(
            command, cwd=folder, env=os.environ | threads, check=True, capture_output=True
        )
        return time.perf_counter() - start, Path(folder, "cabanaPD.out").read_text()


def kalthoff(args: argparse.Namespace) -> None:
    run(COMM, 0.15)
    times = {}
    for name in ("uniform", "graded"):
        times[name], problem = best_time(lambda: run(COMM, args.scale, 3, name == "graded"), 1)  # noqa: B023
        model, points = problem.model, damaged_points(problem.model.damage())
        points = points[np.abs(points[:, 1]) > 0.03]
        angle = np.degrees(np.arctan2(np.abs(points[:, 1]) - 0.025, points[:, 0])).mean()
        report(
            f"{name}: {times[name]:.0f} s, {round(problem.t / problem.dt)} steps, {model.region}, "
            f"{angle:.0f} degrees, peak {COMM.allreduce(peak_memory()) / 1e9:.1f} GB"
        )
        del problem, model
    if args.cabanapd:
        seconds, text = run_cabanapd(*args.cabanapd)
        report(
            text
            + "\n".join(
                f"CabanaPD: {seconds:.0f} s, {seconds / t:.1f} x {n}" for n, t in times.items()
            )
        )


def time_steps(dim: int, scale: float) -> None:
    domain = create_plate(COMM, scale, dim)
    a = elasticity(domain, 191e9, 0.25)
    A, intact = assemble_matrix(a), ExplicitProblem(FractureModel(a, 42408.0), density=8000.0)
    x, y = A.createVecs()
    product = best_time(lambda: A.mult(x, y), 20)[0]
    many, one = best_time(lambda: intact.step(20), 3)[0] / 20, best_time(intact.step, 20)[0]
    report(f"{dim}D, before damage: a step costs {many / product:.2f} products with the matrix")
    report(f"{dim}D, the same in a call of its own: {one / product:.2f}")
    seconds, (active, _) = best_time(lambda: strike(domain, True), 1)
    bonds = COMM.allreduce(len(active.model.active.bonds.ends))
    rate = 10 * bonds / best_time(lambda: active.step(10), 3)[0]
    report(f"{dim}D, {bonds:.3g} bonds: {rate / 1e6:.0f} million a second, set-up {seconds:.1f} s")


def steps(args: argparse.Namespace) -> None:
    time_steps(2, 3 * args.scale)
    time_steps(3, 0.6 * args.scale)


def growth(args: argparse.Namespace) -> None:
    run(COMM, 0.2, 2)
    for scale in (0.7 * args.scale, 0.7 * 10**0.5 * args.scale):
        release(COMM)
        before = reset_peak()
        seconds, problem = best_time(lambda: run(COMM, scale, 2), 1)  # noqa: B023
        count, memory = problem.model.body.nodes.total, COMM.allreduce(peak_memory() - before)
        report(
            f"{count} vertices: {1e9 * seconds / count / problem.t * problem.dt:.0f} ns a step "
            f"and {memory / count:.0f} bytes each"
        )
        del problem


def ranks(args: argparse.Namespace) -> None:
    report_speed_up(
        lambda: run(MPI.COMM_SELF, 0.4 * args.scale), lambda: run(COMM, 0.4 * args.scale), 1
    )


def panel(args: argparse.Namespace) -> None:
    for size in (20.0, 7.0, 7.0 / 10**0.5)[: 2 + (args.scale >= 1)]:
        (problem, lift), loads, count = create_problem(size), [], 0
        start = time.perf_counter()
        for lift.value in np.linspace(0, 1, 51):
            problem.solve()
            loads.append(100 * problem.reaction(problem.bcs[0])[1])
            count += problem.iterations
        seconds, vertices = time.perf_counter() - start, problem.model.body.nodes.total
        report(
            f"{vertices} vertices: {seconds:.1f} s, {1e3 * seconds / vertices:.2f} ms each, "
            f"{count} iterations, peak {max(loads):.0f} N"
        )


def main() -> None:
    cases = {case.__name__: case for case in (kalthoff, steps, growth, ranks, panel)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("case", choices=cases)
    parser.add_argument("--scale", type=float, default=1.0, help="of the cells along each side")
    parser.add_argument("--cabanapd", nargs=2, metavar=("EXECUTABLE", "INPUT"))
    parser.add_argument("--profile", action="store_true", help="list DOLFINx's timers")
    args = parser.parse_args()
    report_hardware()
    cases[args.case](args)
    if args.profile:
        common.list_timings(COMM)


if __name__ == "__main__":
    main()
