"""Rows of any element, by the positions of their dofs."""

import basix
import numpy as np
import pytest
from basix.ufl import element
from dolfinx import fem
from helpers import create_mesh, grid, row_error
from scipy.sparse import csr_array, vstack
from scipy.spatial import KDTree

import dolfinx_splice as ds
from dolfinx_splice import compat


def boxes(n, dim=2, jitter=0.0):
    """Vertices and quadrilaterals or hexahedra of (-1, 1)^dim."""
    x, index = grid(n, dim, jitter)[0], np.arange((n + 1) ** dim).reshape((n + 1,) * dim)
    offsets = (np.arange(2**dim)[:, None] >> np.arange(dim) & 1) @ (n + 1) ** np.arange(dim)[::-1]
    return x, index[(slice(-1),) * dim].reshape(-1, 1) + offsets


def lattice(shape, n, dim):
    """With a spacing of one."""
    x, cells = boxes(n, dim) if shape == "boxes" else grid(n, dim)
    x *= n / 2
    if shape == "regular":  # equilateral triangles, or the body-centred cubic lattice
        x = (x - (1 - (dim + 1) ** -0.5) * x.mean(axis=1, keepdims=True)) * (1 + 1 / dim) ** 0.5
    elif shape == "alternating":
        corners = np.rint(x + n / 2).astype(int)[cells]
        low = corners.min(axis=1, keepdims=True)
        cells = np.where(low % 2, 2 * low + 1 - corners, corners) @ (n + 1) ** np.arange(dim)[::-1]
    return x, cells


def shuffled(x, cells, seed=0):
    """The same mesh, with its vertices, its cells and each cell's corners in another order."""
    rng, dim = np.random.default_rng(seed), x.shape[1]
    renumber = rng.permutation(len(x))
    cells = rng.permutation(renumber[cells])
    if cells.shape[1] == dim + 1:
        return x[np.argsort(renumber)], rng.permuted(cells, axis=1)
    axes = rng.permuted(np.tile(np.arange(dim), (len(cells), 1)), axis=1)
    corners = (2**axes) @ (np.arange(2**dim)[:, None] >> np.arange(dim) & 1).T
    corners ^= rng.integers(2**dim, size=(len(cells), 1))
    return x[np.argsort(renumber)], np.take_along_axis(cells, corners, axis=1)


def slit(n, dim, jitter):
    """A mesh that is cut along all of x = 0, and the side of each vertex."""
    x, cells = grid(n, dim, jitter)
    on_cut = np.flatnonzero(np.abs(grid(n, dim)[0][:, 0]) < 1e-9)
    x[on_cut, 0], twin = 0.0, np.arange(len(x))
    twin[on_cut] = len(x) + np.arange(len(on_cut))
    right = x[cells].mean(axis=1)[:, 0] > 0
    cells[right] = twin[cells[right]]
    return np.vstack([x, x[on_cut]]), cells, np.append(x[:, 0] > 0, np.ones(len(on_cut)))


def equispaced(x, cells, degree, vector=False, **options):
    domain, shape = create_mesh(x, cells, **options), (x.shape[1],) if vector else ()
    variant = basix.LagrangeVariant.equispaced
    family = "Lagrange" if degree else "DG"
    return fem.functionspace(
        domain, element(family, domain.basix_cell(), degree, variant, shape=shape)
    )


def dof_points(V):
    """Those of all ranks' owned dofs, in the global order."""
    owned = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
    return np.vstack(V.mesh.comm.allgather(owned))


def dense(A):
    """The whole matrix, in the global order."""
    starts, columns, values = A.getValuesCSR()
    local = csr_array((values, columns, starts), shape=(len(starts) - 1, A.getSize()[1]))
    return vstack(A.comm.tompi4py().allgather(local), "csr").toarray()


def rows_at(V, points, rows, assemble, *arguments, **options):
    """The rows of ``points[rows]``, with a column for each of ``points``."""
    order, size = KDTree(dof_points(V)).query(points)[1], V.dofmap.index_map_bs
    local = order[rows] - V.dofmap.index_map.local_range[0]
    dofs = local[(local >= 0) & (local < V.dofmap.index_map.size_local)]
    A, unknowns = (
        dense(assemble(V, *arguments, dofs, **options)),
        size * order[:, None] + np.arange(size),
    )
    return A[unknowns[rows].ravel()][:, unknowns.ravel()]


def by_cell(V, values):
    """A piecewise constant function, from values in the input's order of cells."""
    w = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    w.x.array[w.function_space.dofmap.list[:, 0]] = values[V.mesh.topology.original_cell_index]
    return w


def reference_error(path, **options):
    """The row error against one of the stored files."""
    data = np.load(path)
    family, parameter, horizon = (
        str(data["family"]),
        float(data["parameter"]),
        float(data["horizon"]),
    )
    V = equispaced(data["x"], data["cells"], int(data["degree"]), family == "bond")
    if "orders" in data:
        tree, orders = KDTree(data["x"][data["cells"]].mean(axis=1)), data["orders"]

        def parameter(x, y):
            return sum(orders[tree.query(p[: data["x"].shape[1]].T)[1]] for p in (x, y)) / 2

    if family == "bond":
        kernel = ds.BondBasedKernel(horizon, alpha=parameter)
    else:
        kernel = (ds.FractionalKernel if family == "fractional" else ds.IntegrableKernel)(
            parameter, horizon
        )
    weight = by_cell(V, data["coefficient"]) if "coefficient" in data else None
    rows = rows_at(
        V,
        data["nodes"],
        data["rows"],
        ds.assemble_nonlocal_matrix,
        kernel,
        exterior="free",
        weight=weight,
        **options,
    )
    return row_error(rows, data["values"].reshape(rows.shape))


def merged_mesh(x, cells, home):
    """The mesh whose topology joins all vertices that have the same ``home(x)``."""
    if compat.VERSION < (0, 11):
        pytest.skip("create_geometry is missing or fails")
    _, first, numbers = np.unique(
        home(x).round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    merged = numbers.ravel()[cells]
    joined = create_mesh(x[first], merged)
    original = joined.topology.original_cell_index
    corners = joined.geometry.input_global_indices[compat.cell_nodes(joined)]
    order = (corners[:, :, None] == merged[original][:, None]).argmax(axis=2)
    used, nodes = np.unique(np.take_along_axis(cells[original], order, axis=1), return_inverse=True)
    element = joined.ufl_domain().ufl_coordinate_element()
    return compat.with_geometry(joined, element, nodes.reshape(order.shape), x[used], used)
