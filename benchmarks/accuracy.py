"""The largest row error as a part of tol, over meshes, horizons and kernels.

The exact rows are ours at a tol that is ten times smaller than the smallest one tried. The tests
check those against the definition. A star marks a case that warned.
"""

import argparse
from typing import Any

from mpi4py import MPI

import numpy as np
from common import box_space, row_error, rows_of
from dolfinx import fem
from scipy.sparse import csr_array

import dolfinx_splice as ds

SHAPES = ("uniform", "jittered", "graded", "thin", "steep")
ROWS = ("zero", "free", "weight", "order", "convolution", "bonds")
_INNER = ("zero", "bonds")  # rows whose horizon stays inside the mesh


def create_space(
    shape: str, ratio: float, args: argparse.Namespace
) -> tuple[fem.FunctionSpace, float]:
    """The space, and the mesh size h near the origin."""
    dim = args.dim
    n = (240 if shape == "thin" else 120) if dim == 2 else 18
    if (
        args.rows not in _INNER and shape != "graded"
    ):  # These rows need no room around their horizon.
        n = min(n, 2 * round(ratio * (2.25 if shape == "thin" else 1)) + 6)
    if shape == "steep":
        n = 2 * round(3.8 * max(ratio, 0.5))
    jitter = {"uniform": 0.0, "steep": 0.05}.get(shape, 0.15)
    V = box_space(MPI.COMM_SELF, n, dim, jitter, degree=args.degree, boxes=args.boxes)
    if args.rows == "bonds":
        V = fem.functionspace(V.mesh, ("Lagrange", args.degree, (dim,)))
    x = V.mesh.geometry.x
    if shape == "graded":  # h grows from 1/600 at the origin to 1/30
        x *= 0.1 + 0.9 * (np.abs(x) ** 6).sum(axis=1, keepdims=True) ** (1 / 6)
    elif shape == "steep":  # The horizon is 0.5, and h is that of the cells which it cuts.
        x *= np.abs(x).max(axis=1, keepdims=True) ** 2
        return V, 0.5 / ratio
    elif shape == "thin":  # angles of about 10 degrees
        x[:, 1] *= 0.2
    return V, 2 / n * {"graded": 0.1, "thin": 0.45}.get(shape, 1.0)


def profiles(horizon: float) -> list[ds.Kernel]:
    """Kernels with a kink at the horizon, with a jump inside it, with waves, and with a bell."""
    return [
        ds.RadialKernel(lambda r: 1 - r / horizon, horizon),
        ds.RadialKernel(lambda r: 1 + 3.0 * (r < 0.45 * horizon), horizon),
        ds.RadialKernel(lambda r: 1.1 + np.cos(25 * r / horizon), horizon),
        ds.GaussianKernel(horizon / 3, horizon),
    ]


def cases(
    V: fem.FunctionSpace, horizon: float, kind: str, shaped: bool
) -> list[tuple[ds.Kernel, dict[str, Any]]]:
    """Kernels, and the other arguments."""
    s = 0.75 if V.ufl_element().degree else 0.4
    kernels: list[ds.Kernel] = [ds.ConstantKernel(horizon), ds.FractionalKernel(s, horizon)]
    options: dict[str, Any] = {} if kind in _INNER else {"exterior": "free"}
    if kind == "weight":  # It spans two orders of magnitude, from cell to cell.
        options["weight"] = weight = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
        weight.x.array[:] = 100 ** np.random.default_rng(0).random(len(weight.x.array))
    elif kind == "order":
        kernels = [
            ds.FractionalKernel(lambda x, y: s / 2 * (1 + 0.9 * np.sin(99 * (x + y)[0])), horizon)
        ]
    elif kind == "bonds":
        kernels = [ds.BondBasedKernel(horizon, alpha=alpha) for alpha in (0.0, 1.0, 3.0)]
    elif kind == "convolution":
        kernels, options = (
            [
                kernels[0],
                ds.IntegrableKernel(1.5, horizon),
                ds.GaussianKernel(horizon / 4, horizon),
            ],
            {},
        )
    return [(kernel, options) for kernel in (profiles(horizon) if shaped else kernels)]


def rows_at(
    V: fem.FunctionSpace, kernel: ds.Kernel, kind: str, **options: Any
) -> tuple[csr_array, bool]:
    """Rows at the origin and, if the boundary has rows, at an edge and a corner."""
    x = V.tabulate_dof_coordinates()
    places = [0 * x[0]] if kind in _INNER else [0 * x[0], x.min(axis=0) * [0, 1, 0], x.min(axis=0)]
    nearest = [np.argsort(np.linalg.norm(x - at, axis=1))[: 6 // len(places)] for at in places]
    dofs = np.concatenate(nearest)
    assemble = (
        ds.assemble_convolution_matrix if kind == "convolution" else ds.assemble_nonlocal_matrix
    )
    return rows_of(lambda: assemble(V, kernel, dofs, **options), dofs)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3))
    parser.add_argument("--degree", type=int, default=1, choices=(0, 1, 2, 3))
    parser.add_argument("--boxes", action="store_true", help="quadrilaterals or hexahedra")
    parser.add_argument(
        "--profiles", action="store_true", help="kernels with kinks, jumps or waves"
    )
    parser.add_argument("--rows", default="zero", choices=ROWS, help="default: the zero exterior")
    parser.add_argument(
        "--tol", type=float, nargs="+", default=[1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7]
    )
    parser.add_argument(
        "--ratio", type=float, nargs="+", default=[0.05, 1, 4, 12.8, 50], help="δ/h"
    )
    parser.add_argument("--shape", nargs="+", choices=SHAPES)
    args = parser.parse_args(argv)
    print(f"{'tol':16}" + "".join(f"{tol:8.0e}" for tol in args.tol))
    for shape in args.shape or SHAPES[: 4 if args.dim == 2 else 2]:
        for ratio in args.ratio:
            V, h = create_space(shape, ratio, args)
            worst, warned = np.zeros(len(args.tol)), np.zeros(len(args.tol), dtype=bool)
            for kernel, options in cases(V, ratio * h, args.rows, args.profiles):
                exact = rows_at(V, kernel, args.rows, tol=min(args.tol) / 10, **options)[0]
                for k, tol in enumerate(args.tol):
                    rows, warning = rows_at(V, kernel, args.rows, tol=tol, **options)
                    worst[k] = max(worst[k], row_error(rows, exact) / tol)
                    warned[k] |= warning
            cells = (
                f"{value:7.2f}{'*' if star else ' '}"
                for value, star in zip(worst, warned, strict=True)
            )
            print(f"{shape:9}{ratio:7}", "".join(cells), flush=True)


if __name__ == "__main__":
    main()
