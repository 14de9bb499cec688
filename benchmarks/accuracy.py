"""The largest row error as a part of tol, over meshes, horizons and kernels.

The exact rows are ours at a tol that is ten times smaller than the smallest one tried. The tests
check those against the definition. A star marks a case that warned.
"""

import argparse
import warnings

from mpi4py import MPI

import numpy as np
from common import box_space, row_error, to_scipy
from dolfinx import fem
from scipy.sparse import csr_array

from dolfinx_splice import ConstantKernel, FractionalKernel, Kernel, assemble_nonlocal_matrix


def create_space(shape: str, dim: int, degree: int) -> tuple[fem.FunctionSpace, float]:
    """The space, and the mesh size h near the origin."""
    n = (240 if shape == "thin" else 120) if dim == 2 else 18
    domain = box_space(MPI.COMM_SELF, n, dim, 0.0 if shape == "uniform" else 0.15).mesh
    x = domain.geometry.x
    if shape == "graded":  # h grows from 1/600 at the origin to 1/30
        x *= 0.1 + 0.9 * np.abs(x).max(axis=1, keepdims=True)
    elif shape == "thin":  # angles of about 10 degrees
        x[:, 1] *= 0.2
    h = 2 / n * {"graded": 0.1, "thin": 0.45}.get(shape, 1.0)
    return fem.functionspace(domain, ("Lagrange", 1) if degree else ("DG", 0)), h


def rows_at(V: fem.FunctionSpace, kernel: Kernel, tol: float) -> tuple[csr_array, bool]:
    rows = np.argsort(np.linalg.norm(V.tabulate_dof_coordinates(), axis=1))[:6]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return to_scipy(assemble_nonlocal_matrix(V, kernel, rows, tol=tol))[rows], bool(caught)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3))
    parser.add_argument("--degree", type=int, default=1, choices=(0, 1))
    parser.add_argument(
        "--tol", type=float, nargs="+", default=[1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7]
    )
    parser.add_argument(
        "--ratio", type=float, nargs="+", default=[0.05, 1, 4, 12.8, 50], help="δ/h"
    )
    args = parser.parse_args()
    print(f"{'tol':16}" + "".join(f"{tol:8.0e}" for tol in args.tol))
    for shape in ("uniform", "jittered", "graded", "thin")[: 4 if args.dim == 2 else 2]:
        V, h = create_space(shape, args.dim, args.degree)
        for ratio in args.ratio:
            worst, warned = np.zeros(len(args.tol)), np.zeros(len(args.tol), dtype=bool)
            for kernel in (
                ConstantKernel(ratio * h),
                FractionalKernel(0.75 if args.degree else 0.4, ratio * h),
            ):
                exact = rows_at(V, kernel, min(args.tol) / 10)[0]
                for k, tol in enumerate(args.tol):
                    rows, warning = rows_at(V, kernel, tol)
                    worst[k] = max(worst[k], row_error(rows, exact) / tol)
                    warned[k] |= warning
            cells = (
                f"{value:7.2f}{'*' if star else ' '}"
                for value, star in zip(worst, warned, strict=True)
            )
            print(f"{shape:9}{ratio:7}", "".join(cells), flush=True)


if __name__ == "__main__":
    main()
