"""The largest error of a matrix-free operator's column, as a part of tol.

The exact columns are the matrix's rows at a far smaller tol. The graded meshes have cells that
shrink by a factor of 50 towards the boundary.
"""

import argparse
import math

from mpi4py import MPI

import numpy as np
from common import box_space, columns_of, matrix_free_operator, row_error, to_scipy, zero_boundary
from dolfinx import fem
from scipy.sparse import csr_array

import dolfinx_splice as ds

KERNELS = (
    ds.ConstantKernel(0.2),
    ds.FractionalKernel(0.25, 0.2),
    ds.FractionalKernel(0.1, math.inf),
    ds.FractionalKernel(0.75, math.inf),
)


def column_error(V: fem.FunctionSpace, kernel: ds.Kernel, tol: float) -> float:
    """Of columns at the centre, beside an edge and a corner, and at random."""
    x = V.tabulate_dof_coordinates()
    free = np.abs(x).max(axis=1) < 1 - 1e-9
    places = [[0, 0, 0], [1, 0, 0], [1, 1, 1], *np.random.default_rng(0).uniform(-1, 1, (5, 3))]
    nearest = np.linalg.norm(x[free] - np.array(places)[:, None], axis=2).argmin(axis=1)
    chosen = np.flatnonzero(free)[nearest]
    exact = to_scipy(ds.assemble_nonlocal_matrix(V, kernel, chosen, tol=tol / 20))[chosen]
    a = ds.splice(None, kernel, ds.NonlocalRegion(V, lambda x: x[0] > -2), tol=tol)
    A = matrix_free_operator(a, [zero_boundary(V)])
    return row_error(columns_of(A, chosen), csr_array(exact.toarray() * free))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=2, choices=(1, 2, 3))
    parser.add_argument("--n", type=int, default=128, help="cells along each side")
    parser.add_argument("--tol", type=float, nargs="+", default=[1e-3, 1e-4])
    args = parser.parse_args()
    for shape in ("jittered", "graded"):
        V = box_space(MPI.COMM_SELF, args.n, args.dim, 0.15)
        if shape == "graded":
            x, rate = V.mesh.geometry.x, math.log(50) * args.n / (args.n - 2)
            x[:] = np.sign(x) * np.expm1(-rate * np.abs(x)) / np.expm1(-rate)
        for kernel in KERNELS:
            errors = (f"{column_error(V, kernel, tol) / tol:7.2f}" for tol in args.tol)
            print(f"{shape:9}{kernel!s:42}", *errors, flush=True)


if __name__ == "__main__":
    main()
