"""A random search for the largest row error on lattices, where the errors of pairs add up.

Each case draws a mesh, a horizon and a power of the distance, and tries several values of tol. The
exact rows are ours at a tenth of the smallest one. A star marks a case that warned.
"""

import argparse
import math
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from common import box_space, matrix_free_operator, row_error, rows_of
from dolfinx import fem, mesh
from scipy.sparse import csr_array

import dolfinx_splice as ds
from dolfinx_splice import compat

SHAPES = ("plain", "regular", "alternating", "refined")
# Of the distance over the horizon, and of a parameter between zero and one.
PROFILES = {
    "cone": lambda t, p: (1 - t) ** math.ceil(3 * p),
    "step": lambda t, p: 1 + 3.0 * (t < p),
    "core": lambda t, p: 1.0 * (t < p),
    "root": lambda t, p: abs(1 - t * t) ** (2 * p),
    "wave": lambda t, p: 1.1 + np.cos(30 * p * t),
    "bell": lambda t, p: np.exp(-16 * p * t * t),
    "edge": lambda t, p: 1 - np.tanh(30 * (t - p)),
    "peak": lambda t, p: 0.1 + np.exp(-1000 * (t - p) ** 2),
    "rise": lambda t, p: t ** (16 * p),
    "drop": lambda t, p: 1 - t ** (30 * p),
    "hump": lambda t, p: t ** (12 * p) * (1 - t),
    "tempered": lambda t, p: np.exp(-12 * p * t),
}
ROWS = ("zero", "free", "convolution", "conservative")


def create_lattice(shape: str, ratio: float, args: argparse.Namespace) -> mesh.Mesh:
    """A mesh with a spacing of one, which holds ``ratio`` cells around the origin."""
    dim = args.dim
    n = 2 * math.ceil(ratio * (math.sqrt(2) if shape == "regular" else 1.0)) + 4
    coarse = n // 2 if shape == "refined" else n
    domain = box_space(MPI.COMM_SELF, coarse, dim, 0.0, boxes=args.boxes).mesh
    x = domain.geometry.x[:, :dim]
    x *= n / 2
    if shape == "regular":  # equilateral triangles, or the body-centred cubic lattice
        x -= (1 - (dim + 1) ** -0.5) * x.mean(axis=1, keepdims=True)
        x *= math.sqrt((dim + 1) / dim)
    elif shape == "refined":
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    elif shape == "alternating":  # Each cube is the mirror image of its neighbours.
        corners = np.rint(x + n / 2).astype(np.int64)[compat.cell_nodes(domain)]
        low = corners.min(axis=1, keepdims=True)
        corners = np.where(low % 2, 2 * low + 1 - corners, corners)
        points = np.indices((n + 1,) * dim).reshape(dim, -1).T - n / 2
        cells = corners @ (n + 1) ** np.arange(dim)[::-1]
        kind = ufl.Mesh(domain.ufl_domain().ufl_coordinate_element())
        domain = compat.create_mesh(MPI.COMM_SELF, cells, kind, points)
    return domain


def draw_kernel(
    rng: np.random.Generator, horizon: float, args: argparse.Namespace
) -> tuple[ds.Kernel, str]:
    """With its name. It is often the constant one, whose jump at the horizon is the largest."""
    most = args.dim + (-0.1 if args.rows == "convolution" else 1.8 if args.degree else 0.8)
    alpha = 0.0 if args.constant else max(rng.uniform(-0.7, most), 0.0)
    kernel: ds.Kernel
    if args.profiles:
        name, shape = str(rng.choice(list(PROFILES))), rng.uniform(0.1, 0.9)
        kernel = ds.RadialKernel(lambda r: PROFILES[name](r / horizon, shape), horizon, alpha=alpha)
        return kernel, f"{name} {shape:.3f}, {alpha=:.3f}, {horizon=:.3f}"
    if args.bonds:
        kernel = ds.BondBasedKernel(horizon, alpha=alpha)
    elif alpha < args.dim:
        kernel = ds.IntegrableKernel(alpha, horizon)
    else:
        kernel = ds.FractionalKernel((alpha - args.dim) / 2, horizon)
    return kernel, str(kernel)


def create_form(V: fem.FunctionSpace, kernel: ds.Kernel, kind: str, tol: float) -> Any:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if kind == "convolution":
        return ds.convolution(kernel, u, v, tol=tol)
    region = ds.NonlocalRegion(V, lambda x: np.ones(x.shape[1], dtype=bool))
    if kind != "conservative":
        return ds.splice(None, kernel, region, exterior=kind, tol=tol)
    du, dv = ufl.grad(u), ufl.grad(v)
    local = ufl.inner(du, dv)
    if V.value_shape:
        local += ufl.inner(du, dv.T) + ufl.tr(du) * ufl.tr(dv)
    return ds.splice(local * ufl.dx, kernel, region, conservative=True, tol=tol)


def assemble(V: fem.FunctionSpace, kernel: ds.Kernel, kind: str, dofs: Any, tol: float) -> Any:
    if kind == "convolution":
        return ds.assemble_convolution_matrix(V, kernel, dofs, tol=tol)
    if kind != "conservative":
        return ds.assemble_nonlocal_matrix(V, kernel, dofs, exterior=kind, tol=tol)
    return ds.assemble_matrix(create_form(V, kernel, kind, tol))


def apply(V: fem.FunctionSpace, kernel: ds.Kernel, kind: str, tol: float) -> Any:
    """The same without a matrix."""
    domain, bcs = V.mesh, []
    if kind == "zero" and V.ufl_element().degree:
        dim = domain.topology.dim
        domain.topology.create_connectivity(dim - 1, dim)
        dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(domain.topology))
        bcs = [fem.dirichletbc(fem.Function(V), dofs)]
    return matrix_free_operator(create_form(V, kernel, kind, tol), bcs)


def rows_at(
    V: fem.FunctionSpace, kernel: ds.Kernel, kind: str, tol: float, matrix_free: bool = False
) -> tuple[csr_array, bool]:
    """Those of a cell at the origin and, if the boundary has rows, of one on a side."""
    centres = V.tabulate_dof_coordinates()[V.dofmap.list].mean(axis=1)
    places = [0.01, centres.min(axis=0) * [0, 1, 0]][: 1 + (kind != "zero")]
    cells = [np.linalg.norm(centres - place, axis=1).argmin() for place in places]
    dofs = np.unique(V.dofmap.list[cells])
    if matrix_free:
        return rows_of(lambda: apply(V, kernel, kind, tol), dofs)
    return rows_of(lambda: assemble(V, kernel, kind, dofs, tol), dofs)


def find_error(rows: csr_array, exact: csr_array, args: argparse.Namespace) -> float:
    """As ``tol`` bounds it: see ``assemble_convolution_matrix`` for rows that cancel."""
    if args.rows == "convolution" and not args.boxes and args.degree == args.dim:
        return float(abs(rows - exact).sum(axis=1).max() / abs(exact).sum(axis=1).max())
    return row_error(rows, exact)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=2, choices=(2, 3))
    parser.add_argument("--degree", type=int, default=1, choices=(0, 1, 2, 3))
    parser.add_argument("--boxes", action="store_true", help="quadrilaterals or hexahedra")
    parser.add_argument("--bonds", action="store_true", help="the bond-based kernel")
    parser.add_argument("--constant", action="store_true", help="no power of the distance")
    parser.add_argument("--profiles", action="store_true", help="multiply it by a profile")
    parser.add_argument("--matrix-free", action="store_true", help="test that operator's columns")
    parser.add_argument("--rows", default="zero", choices=ROWS, help="default: the zero exterior")
    parser.add_argument("--ratio", type=float, nargs=2, default=[1.5, 30], help="the range of δ/h")
    parser.add_argument(
        "--stretch", type=float, default=1.0, help="the most that cells are, along x"
    )
    parser.add_argument("--tol", type=float, default=1e-6, help="the smallest one, from 1e-2 down")
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    rng, shapes = np.random.default_rng(args.seed), SHAPES[: 2 if args.boxes else 4]
    element = "Lagrange" if args.degree else "DG", args.degree, (args.dim,) * args.bonds or None
    count, found = round(2 * math.log10(1e-2 / args.tol)), []
    for case in range(args.cases):
        shape, ratio = shapes[case % len(shapes)], math.exp(rng.uniform(*np.log(args.ratio)))
        # The fixed dofs on the boundary, which have no columns, must be out of reach.
        domain = create_lattice(shape, ratio + 3 * args.matrix_free, args)
        domain.geometry.x[:, 0] *= args.stretch ** rng.random() if args.stretch > 1 else 1.0
        V = fem.functionspace(domain, element)
        kernel, name = draw_kernel(rng, ratio, args)
        tols = 1e-2 * (args.tol / 1e-2) ** ((np.arange(count) + rng.random()) / count)
        exact = rows_at(V, kernel, args.rows, tols[-1] / 10)[0]
        for tol in tols:
            rows, warned = rows_at(V, kernel, args.rows, tol, args.matrix_free)
            where = f"{name}, {tol=:.2e}"
            found.append((find_error(rows, exact, args) / tol, shape, where, warned))
    for shape in shapes[: args.cases]:
        error, _, where, warned = max(own for own in found if own[1] == shape)
        print(f"{shape:12}{error:5.2f}{'*' if warned else ' '} {where}")


if __name__ == "__main__":
    main()
