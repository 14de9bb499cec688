"""Meshes and gathered results. Every rank gets the same values, so all ranks agree on a test."""

import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element
from dolfinx import fem, mesh
from scipy.sparse import csr_array, vstack

from dolfinx_splice import (
    BondBasedKernel,
    ConstantKernel,
    LinearProblem,
    NonlocalRegion,
    assemble_nonlocal_matrix,
    compat,
)
from dolfinx_splice.forms.marks import marker_of

COMM = MPI.COMM_WORLD
# On 8 ranks, each of which tabulates the kernel for them, the boundary columns would take minutes.
COLUMNS = {"boundary_columns": COMM.size <= 3}
ROOT = Path(__file__).parents[1]
LU = {"ksp_type": "preonly", "pc_type": "lu"}


def grid(n, dim=2, jitter=0.0, half=1.0, seed=0):
    """Vertices and simplices of (-half, half)^dim. Those on |x| = 1 and |x| = half stay put."""
    index = np.arange((n + 1) ** dim).reshape((n + 1,) * dim)
    x = np.indices(index.shape).reshape(dim, -1).T * (2 * half / n) - half
    corners, strides = index[(slice(-1),) * dim].ravel(), (n + 1) ** np.arange(dim)
    paths = [np.cumsum((0, *order)) for order in itertools.permutations(strides)]
    cells = np.vstack([corners[:, None] + path for path in paths])
    depth = np.abs(x).max(axis=1, keepdims=True)
    free = ~np.isclose(depth, half) & ~np.isclose(depth, 1.0)
    shifts = np.random.default_rng(seed).uniform(-jitter, jitter, x.shape) * 2 * half / n
    return x + free * shifts, cells


def create_mesh(x, cells, comm=COMM, ranks=None, ghost_mode=mesh.GhostMode.none):
    """With `ranks`, the rank of each cell is given."""
    name = {2: "interval", 3: "triangle", 4: "tetrahedron", 8: "hexahedron"}[cells.shape[1]]
    name = "quadrilateral" if cells.shape[1] == 4 and x.shape[1] == 2 else name
    domain = ufl.Mesh(element("Lagrange", name, 1, shape=(x.shape[1],)))
    mine = slice(None if comm.rank == 0 else 0)
    ranks = None if ranks is None else ranks[mine]
    return compat.create_mesh(
        comm, cells[mine], domain, x[mine], ghost_mode=ghost_mode, ranks=ranks
    )


def space(x, cells, degree=1, vector=False, **options):
    shape = (x.shape[1],) if vector else ()
    family = ("Lagrange", degree, shape) if degree else ("DG", 0)
    return fem.functionspace(create_mesh(x, cells, **options), family)


def box(n, dim=2, jitter=0.0, half=1.0, **options):
    return space(*grid(n, dim, jitter, half), **options)


def input_numbers(V):
    """For each local dof, the number of its vertex (P1) or cell (P0) in the mesh's input."""
    numbers = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=int)
    geometry = V.mesh.geometry
    if V.ufl_element().degree:
        numbers[V.dofmap.list] = geometry.input_global_indices[compat.cell_corners(V.mesh)]
    else:
        numbers[V.dofmap.list[:, 0]] = V.mesh.topology.original_cell_index
    return numbers


def _input_order(V):
    owned = input_numbers(V)[: V.dofmap.index_map.size_local]
    order, size = np.argsort(np.concatenate(V.mesh.comm.allgather(owned))), V.dofmap.index_map_bs
    return (size * order[:, None] + np.arange(size)).ravel()


def gather_matrix(A, V, rows=slice(None)):
    """The matrix or some of its rows, dense and in the input's numbering."""
    starts, columns, values = A.getValuesCSR()
    local = csr_array((values, columns, starts), shape=(len(starts) - 1, A.getSize()[1]))
    order = _input_order(V)
    return vstack(V.mesh.comm.allgather(local), "csr")[order[rows]].toarray()[:, order]


def gather(u):
    """The whole function in the input's numbering."""
    V = u.function_space
    owned = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    return np.concatenate(V.mesh.comm.allgather(owned))[_input_order(V)]


def in_global_order(u):
    """All values of a function or a PETSc vector."""
    if isinstance(u, fem.Function):
        return np.concatenate(
            COMM.allgather(u.x.array[: u.x.index_map.size_local * u.x.block_size])
        )
    return np.concatenate(COMM.allgather(u.array))


def nonlocal_rows(V, kernel, rows, assemble=assemble_nonlocal_matrix, **options):
    """The rows of these input vertices or cells."""
    dofs = np.flatnonzero(np.isin(input_numbers(V), rows))
    size = V.dofmap.index_map_bs
    unknowns = (size * np.asarray(rows)[:, None] + np.arange(size)).ravel()
    return gather_matrix(assemble(V, kernel, dofs, **options), V, unknowns)


def row_error(rows, exact):
    """The largest relative error of a row in the 1-norm. NaN marks what is not compared."""
    return (np.nansum(np.abs(rows - exact), axis=1) / np.nansum(np.abs(exact), axis=1)).max()


def central(x, count):
    """The points nearest to the origin."""
    return np.argsort(np.linalg.norm(x, axis=1), kind="stable")[:count]


def interpolate(V, field):
    u = fem.Function(V)
    u.interpolate(field)
    return u


def outside(x):
    return np.abs(x).max(axis=0) > 1 - 1e-9


def inclusion(x):
    return np.abs(x).max(axis=0) < 0.25 + 1e-9


def everywhere(x):
    return np.full(x.shape[1], True)


def fix(V, field=None, where=outside):
    """u = field, or zero, on the dofs `where`."""
    value = fem.Function(V) if field is None else interpolate(V, field)
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, where))


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def stiffness(V):
    """The local limit of all kernels on V."""
    u, v = arguments(V)
    if not V.value_shape:
        return ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return (2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.div(u) * ufl.div(v)) * ufl.dx


def elasticity(V, young, ratio):
    """In plane strain, or in 3D."""
    u, v = arguments(V)
    mu, lame = young / (2 + 2 * ratio), young * ratio / (1 + ratio) / (1 - 2 * ratio)
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lame * ufl.div(u) * ufl.Identity(len(u))
    return ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx


def by_cell(V, field):
    return interpolate(fem.functionspace(V.mesh, ("DG", 0)), field)


def mass(V):
    return ufl.inner(*arguments(V)) * ufl.dx


def load(V, value=1.0):
    return ufl.inner(fem.Constant(V.mesh, np.float64(value)), ufl.TestFunction(V)) * ufl.dx


def linear_problem(a, L, bcs, options=LU, **more):
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="test_", petsc_options=options, **more)


def max_error(u, field):
    """The largest difference at a dof from a function or a field."""
    other = field if isinstance(field, fem.Function) else interpolate(u.function_space, field)
    if other.function_space is u.function_space:
        errors = np.abs(u.x.array - other.x.array)
        return np.max(u.function_space.mesh.comm.allgather(errors.max(initial=0.0)))
    return np.abs(gather(u) - gather(other)).max()


def l2_norm(expression, degree=6):
    integral = fem.form(ufl.inner(expression, expression) * ufl.dx(degree=degree))
    return np.sqrt(COMM.allreduce(fem.assemble_scalar(integral)))


def order(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def splice_of(form):
    """The state of the form's last splice."""
    return [marker for i in form.integrals() if (marker := marker_of(i))][-1].splice


def rows_computed(form):
    """How many nonlocal rows the form's last splice has computed so far."""
    return COMM.allreduce(splice_of(form).model.cache.computed)


def unit_square(n=16, vector=False):
    """The setting of most tests of habits: a space, a kernel, a disc, and u = 0 on the boundary."""
    x, cells = grid(n)
    V = space((x + 1) / 2, cells, vector=vector)
    region = NonlocalRegion(V, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.22)
    kernel = (BondBasedKernel if vector else ConstantKernel)(0.15)
    return V, kernel, region, [fix(V, where=lambda x: outside(2 * x[:2] - 1))]
