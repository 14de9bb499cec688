"""The heat equation with a nonlocal patch that follows a moving source.

    u_t - 0.1 L u = f  on (-1, 1)^2,    u = 0 outside.

L is a nonlocal diffusion operator with a constant kernel. The source is a small disc that circles
the origin. The solution is rough only near it, so only there does the costly nonlocal model
matter, and elsewhere the Laplacian stands in. This is the last example of Jiang and Glusa,
"A Splice Method for Local-to-Nonlocal Coupling of Weak Forms".

    mpirun -n 8 python demo_heat.py
    python demo_heat.py --region annulus -heat_ksp_monitor
"""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path

# MPI and BLAS read these as they start. With more ranks than cores, they keep a waiting rank from
# taking the time of one that works.
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (os.cpu_count() or 1):
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "4")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from tqdm import tqdm

from dolfinx_splice import ConstantKernel, LinearProblem, NonlocalRegion, splice
from dolfinx_splice.plotting import plot_solution

HORIZON, DT, RADIUS = 0.2, 0.1, 0.1
REGIONS = ("window", "layer", "annulus", "full")


class Heat:
    """One backward Euler step. Only the lines with `region` differ from a local heat solver."""

    def __init__(self, cells: int, name: str, matrix_free: bool | None = None) -> None:
        domain = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [cells, cells])
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

        # Wrapping the diffusion term gives it the kernel's rows inside the region.
        self.region = NonlocalRegion(V, region_marker(name, 0.0))
        diffusion = splice(
            ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ConstantKernel(HORIZON), self.region
        )

        # u = 0 on the boundary also stands for u = 0 beyond it, so the mesh needs no collar.
        boundary = fem.locate_dofs_geometrical(V, lambda x: np.isclose(np.abs(x).max(axis=0), 1))
        bc = fem.dirichletbc(0.0, boundary, V)

        self.centre = fem.Constant(domain, source_centre(0.0))
        offset = ufl.SpatialCoordinate(domain) - self.centre
        f = ufl.conditional(ufl.dot(offset, offset) < RADIUS**2, 1.0, 0.0)
        self.u = fem.Function(V, name="u")
        self.u.interpolate(lambda x: np.hypot(x[0] - 0.5, x[1]) < RADIUS)
        self.u_old = self.u.copy()

        a = u * v * ufl.dx + 0.1 * DT * diffusion
        L = self.u_old * v * ufl.dx + DT * f * v * ufl.dx(degree=6)
        self.problem = LinearProblem(
            a, L, bcs=[bc], u=self.u, petsc_options_prefix="heat_", matrix_free=matrix_free
        )

    def advance_to(self, t: float) -> None:
        """Set the data of the step that ends at time t."""
        self.u_old.x.array[:] = self.u.x.array
        self.centre.value = source_centre(t)


def source_centre(t: float) -> np.ndarray:
    return np.array([np.cos(t), np.sin(t)]) / 2


def region_marker(name: str, t: float) -> Callable[[np.ndarray], np.ndarray]:
    """A region is a function that tells which points are nonlocal, as in DOLFINx's `locate_*`."""

    def marker(x: np.ndarray) -> np.ndarray:
        # The margins keep rounding from deciding about points on an outline.
        window = np.abs(x[:2] - source_centre(t)[:, None]).max(axis=0) < 0.3 + 1e-9
        from_origin = np.abs(x[:2]).max(axis=0)
        return {
            "window": window,
            "layer": window | (from_origin > 1 - HORIZON - 1e-9),
            "annulus": np.abs(from_origin - 0.5) < 0.3 + 1e-9,
            "full": from_origin >= 0,
        }[name]

    return marker


def parse(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,  # -h would swallow PETSc's -heat_ options
    )
    parser.add_argument("--help", action="help", help="show this text")
    parser.add_argument(
        "--region",
        choices=REGIONS,
        default="window",
        help="the moving window (default), the same with a boundary layer, a fixed annulus, or all",
    )
    parser.add_argument("--cells", type=int, default=128, help="cells along each side")
    parser.add_argument("--steps", type=int, default=100, help=f"time steps of length {DT}")
    parser.add_argument("--matrix-free", action="store_true", help="apply nonlocal rows by FFT")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    args, rest = parser.parse_known_args(argv)  # PETSc takes the options that start with -heat_
    if rest == ["-h"]:
        parser.parse_args(["--help"])
    unknown = rest and not rest[0].startswith("-heat_")
    if unknown or any(word.startswith("--") for word in rest):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if args.cells < 2 or args.steps < 1:
        parser.error("--cells must be at least 2, and --steps at least 1")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def main(argv: list[str] | None = None) -> dict[str, float]:
    args = parse(argv)
    comm = MPI.COMM_WORLD

    start = time.perf_counter()
    heat = Heat(args.cells, args.region, args.matrix_free or None)
    V = heat.u.function_space
    indicator = heat.region.indicator()
    iterations, sizes, seconds = [], [], []
    with io.XDMFFile(comm, args.output / "heat.xdmf", "w") as series:
        series.write_mesh(V.mesh)
        series.write_function(heat.u, 0.0)
        series.write_function(indicator, 0.0)
        for step in tqdm(range(1, args.steps + 1), desc="heat", unit="step", disable=comm.rank > 0):
            t, before = step * DT, time.perf_counter()
            heat.advance_to(t)
            # The problem follows its region, and computes only the rows that are new to it.
            heat.region.update(region_marker(args.region, t))
            heat.problem.solve()
            seconds.append(time.perf_counter() - before)
            iterations.append(heat.problem.solver.getIterationNumber())
            sizes.append(heat.region.size)
            series.write_function(heat.u, t)
            series.write_function(heat.region.indicator(indicator), t)

    title = f"u at t = {t:g}, nonlocal region in red"
    plot_solution(heat.u, heat.region, title=title, path=args.output / "heat.png")
    norm = np.sqrt(comm.allreduce(fem.assemble_scalar(fem.form(heat.u**2 * ufl.dx))))
    dofs = V.dofmap.index_map.size_global
    if comm.rank == 0:
        print(
            f"dofs:       {dofs:,} ({(args.cells - 1) ** 2:,} free) on {comm.size} rank(s), "
            f"{np.mean(sizes):,.0f} nonlocal on average\n"
            f"time:       {time.perf_counter() - start:.1f} s in all; "
            f"first step {seconds[0]:.2f} s, "
            f"median step {np.median(seconds):.3f} s\n"
            f"iterations: {np.mean(iterations):.1f} of GMRES per step, at most {max(iterations)}\n"
            f"L2 norm:    {norm:.9e} at t = {t:g}\n"
            f"written:    {args.output / 'heat.xdmf'} for ParaView, and {args.output / 'heat.png'}"
        )
    return {"norm": norm, "iterations": max(iterations), "nonlocal": float(np.mean(sizes))}


if __name__ == "__main__":
    main()
