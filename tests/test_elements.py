"""Higher degrees, quadrilaterals and hexahedra, against the definition and known solutions."""

import math

from mpi4py import MPI

import basix
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from basix.ufl import element, quadrature_element
from dolfinx import fem
from general import boxes, dense, dof_points, rows_at, shuffled, slit
from helpers import (
    COMM,
    box,
    central,
    create_mesh,
    everywhere,
    fix,
    grid,
    l2_norm,
    linear_problem,
    load,
    mass,
    max_error,
    order,
    outside,
    row_error,
    space,
    stiffness,
)
from scipy.special import j1, roots_jacobi, roots_legendre

import dolfinx_splice as ds


def irregular(cells, n, dim, degree, jitter=0.15, vector=False):
    return space(*shuffled(*cells(n, dim, jitter)), degree, vector)


def centre(x):
    return np.abs(x - 0.01).max(axis=0) < 0.15


@pytest.mark.parametrize(("cells", "degree"), [(boxes, 1), (grid, 2)])
def test_3d_rows_against_a_plain_gauss_rule(cells, degree):
    V = irregular(cells, 2, 3, degree)
    kernel = ds.RadialKernel(lambda r: np.exp(-(r**2) / 2), 4.0, normalize=False)
    Q = fem.functionspace(V.mesh, quadrature_element(V.mesh.basix_cell(), degree=8))
    dx, points = ufl.dx(degree=8), dof_points(Q)
    W = dense(ds.assemble_matrix(ufl.TrialFunction(Q) * ufl.TestFunction(V) * dx))
    gamma = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 2)
    weights = W.sum(axis=0)
    exact = (W * (gamma @ weights) / weights) @ W.T - W @ gamma @ W.T
    assert row_error(dense(ds.assemble_nonlocal_matrix(V, kernel, exterior="free")), exact) < 1e-4


@pytest.mark.parametrize(("cells", "degree"), [(boxes, 1), (grid, 2)])
@pytest.mark.long
def test_3d_energy_of_a_polynomial_with_a_singular_kernel(cells, degree):
    """For u = x**degree, the points that stay in the cube when moved by z form a box."""
    V, horizon, s = irregular(cells, 2, 3, degree), 0.8, 0.75
    (r, dr), (t, dt) = roots_jacobi(8, 0, 1 - 2 * s), roots_legendre(20)
    r, (theta, phi) = horizon * (r + 1) / 2, np.meshgrid(*[np.pi * (t + 1) / 4] * 2)
    n = np.array([np.cos(theta), np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi)])
    sides = 2 - n[..., None] * r
    slopes = 1.0 if degree == 1 else sides[0] ** 2 / 3
    integrand = (sides.prod(axis=0) * slopes) @ dr * n[0] ** 2 * np.sin(theta)
    constant = 3 * (1 - s) / np.pi * 2 ** (2 * s - 2)
    exact = 4 * constant * (np.pi / 4) ** 2 * dt @ integrand @ dt
    A = ds.assemble_nonlocal_matrix(V, ds.FractionalKernel(s, horizon), exterior="free", tol=1e-3)
    u = dof_points(V)[:, 0] ** degree
    assert u @ dense(A) @ u == pytest.approx(exact, rel=1e-3)


def almost_one(x, y):
    """It sends every row through the cell loop."""
    return 1 + 1e-11 * (x + y)[0]


@pytest.mark.parametrize(
    "kernel",
    [
        ds.ConstantKernel(0.15),
        ds.ConstantKernel(0.8),
        ds.FractionalKernel(0.9, 0.8),
        ds.FractionalKernel(0.5, math.inf),
        ds.RadialKernel(lambda r: np.where(r < 0.6, 1.0, 0.2), 0.9),
        ds.RadialKernel(lambda r: 1.0 * (r < 0.12), 0.9),
    ],
    ids=["short", "constant", "singular", "infinite", "step", "ends early"],
)
def test_p2_rows_from_edges_are_those_from_cells(kernel):
    V = irregular(grid, 5, 2, 2, jitter=0.25)
    points, tol = dof_points(V), 1e-4
    rows, inner = central(points - 0.4, 2), ~outside(points.T)
    exact = rows_at(
        V, points, rows, ds.assemble_nonlocal_matrix, kernel, weight=almost_one, tol=tol
    )
    A = dense(ds.assemble_nonlocal_matrix(V, kernel))
    assert 1e-10 < row_error(A[rows][:, inner], exact[:, inner]) < tol
    # An entry is a sixth difference, and two ranks round an entry and its mirror image apart.
    rounding = 1e-13 if V.mesh.comm.size == 1 else 1e-10
    assert np.abs(A - A.T)[np.ix_(inner, inner)].max() < rounding * A.max()


def test_p2_rows_do_not_depend_on_the_ranks_or_the_other_rows():
    (x, cells), kernel = shuffled(*grid(10, 2, 0.25)), ds.FractionalKernel(0.25, 0.5)
    V, alone = space(x, cells, 2), space(x, cells, 2, comm=MPI.COMM_SELF)
    points = dof_points(alone)
    rows = central(points, 5)
    found = rows_at(V, points, rows, ds.assemble_nonlocal_matrix, kernel)
    assert row_error(found, dense(ds.assemble_nonlocal_matrix(alone, kernel))[rows]) < 1e-10


def test_p2_with_a_free_boundary_mixes_both_loops():
    V = irregular(grid, 8, 2, 2)
    A = dense(ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.4), exterior="free", tol=1e-3))
    assert np.abs(A - A.T).max() < 1e-12 * A.max() > np.abs(A.sum(axis=1)).max()
    x = dof_points(V)[:, 0]
    assert x @ A @ x == pytest.approx(4 - 12.8 / (5 * np.pi) + 0.32 / (3 * np.pi), rel=1e-3)


def test_p2_on_cells_too_small_for_edges():
    """Rounding would swamp the rows from edges. The horizon cuts much larger cells."""
    x, cells = grid(8, 2)
    x *= np.abs(x).max(axis=1, keepdims=True) ** 4
    V, kernel = space(x, cells, 2), ds.ConstantKernel(0.99)
    points = dof_points(V)
    rows, near = central(points, 4), np.linalg.norm(points, axis=1) < 0.1
    found = rows_at(V, points, rows, ds.assemble_nonlocal_matrix, kernel)
    M = dense(ds.assemble_matrix(mass(V)))
    products = np.outer(M[rows].sum(axis=1), M.sum(axis=0))
    exact = 8 / 0.99**2 * (M[rows] - products / (np.pi * 0.99**2))
    assert row_error(found[:, near], exact[:, near]) < 1e-4


def test_p2_beside_an_opaque_slit():
    x, cells, _ = slit(6, 2, 0.2)
    V = space(x, cells, 2)
    A = ds.assemble_nonlocal_matrix(V, ds.FractionalKernel(0.75, 0.1), exterior="opaque", tol=1e-2)
    assert (np.linalg.eigvalsh(dense(A)) < 1e-10).sum() == 2


def test_a_kernel_that_ends_smoothly():
    """Its first derivatives do not jump at the horizon, but the rules must still see it end."""
    V, kernel = irregular(grid, 4, 2, 2), ds.RadialKernel(lambda r: (1 - r**2) ** 4, 1.0)
    points = dof_points(V)
    rows, inner = central(points, 2), ~outside(points.T)
    found, exact = (
        rows_at(V, points, rows, ds.assemble_nonlocal_matrix, kernel, **options)[:, inner]
        for options in ({"weight": almost_one, "tol": 1e-5}, {"tol": 1e-7})
    )
    assert row_error(found, exact) < 1e-5


def restricted(V, W, A):
    """The matrix on V, for the functions of a smaller space."""
    inclusion = dolfinx.fem.petsc.interpolation_matrix(W, V)
    inclusion.assemble()
    return dense(inclusion).T @ dense(A) @ dense(inclusion)


@pytest.mark.parametrize(
    ("cells", "dim", "degree"),
    [(grid, 1, 3), (grid, 2, 2), pytest.param(boxes, 2, 1, marks=pytest.mark.long)],
)
def test_patch_tests_at_a_small_tolerance(cells, dim, degree):
    V = irregular(cells, 8, dim, degree, jitter=0.1)

    def field(x):
        return 1 + x[0] - x[1] + (degree > 1) * x[0] * (x[0] + x[1])

    a = ds.splice(stiffness(V), ds.ConstantKernel(0.2), ds.NonlocalRegion(V, centre), tol=1e-7)
    u = linear_problem(a, load(V, -2.0 * (degree > 1)), [fix(V, field)]).solve()
    assert max_error(u, field) < 1e-6


@pytest.mark.parametrize(
    ("cells", "dim", "degree", "sizes"),
    [(grid, 1, 3, (6, 12)), (grid, 2, 2, (6, 12)), (boxes, 2, 1, (6, 12))],
)
def test_a_wave_converges_at_the_degree_plus_one(cells, dim, degree, sizes):
    horizon, k, errors = 0.5, 2.0, []
    t, tol = k * horizon, 1e-5 if degree > 1 else 1e-3
    symbol = 6 * (1 - np.sin(t) / t) if dim == 1 else 8 * (1 - 2 * j1(t) / t)
    for n in sizes:
        V = space(*(lambda x, c: (1.5 * x, c))(*cells(n, dim)), degree)
        wave = ufl.sin(k * ufl.SpatialCoordinate(V.mesh)[0] + 1)
        a = ds.splice(None, ds.ConstantKernel(horizon), ds.NonlocalRegion(V, everywhere), tol=tol)
        L = symbol / horizon**2 * wave * ufl.TestFunction(V) * ufl.dx(degree=8)
        u = linear_problem(a, L, [fix(V, lambda x: np.sin(k * x[0] + 1))]).solve()
        errors.append(l2_norm(u - wave, 10))
    assert -order(sizes, errors) == pytest.approx(degree + 1, abs=0.35)


@pytest.mark.parametrize(
    ("s", "degree", "error"),
    [(0.25, 2, 0.0845438), (0.25, 3, 0.0614230), (0.75, 2, 0.0325092), (0.75, 3, 0.0224120)],
)
def test_energy_errors_that_pynucleus_stores(s, degree, error):
    """By Galerkin orthogonality, the squared error is the integral of u - u_h."""
    V = box(64, 1, degree=degree)
    a = ds.splice(
        None, ds.FractionalKernel(s, math.inf), ds.NonlocalRegion(V, everywhere), tol=1e-7
    )
    u = linear_problem(a, load(V), [fix(V)]).solve()
    total = np.pi / (4**s * math.gamma(s + 0.5) * math.gamma(s + 1.5))
    found = math.sqrt(total - COMM.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))))
    assert found == pytest.approx(error, rel=1e-3)


def conservative(V, marker=everywhere, horizon=0.7, **options):
    kernel = (ds.BondBasedKernel if V.value_shape else ds.ConstantKernel)(horizon)
    return ds.splice(
        stiffness(V), kernel, ds.NonlocalRegion(V, marker), conservative=True, **options
    )


@pytest.mark.parametrize(("dim", "degree", "vector"), [(1, 3, False), (2, 2, False), (2, 2, True)])
def test_the_conservative_form_is_the_same_on_linear_elements(dim, degree, vector):
    V = irregular(grid, 4, dim, degree, vector=vector)
    W = fem.functionspace(V.mesh, ("Lagrange", 1, V.value_shape))
    found, exact = (
        ds.assemble_matrix(conservative(U, lambda x: x[0] > -0.3, tol=tol))
        for U, tol in ((V, 1e-5), (W, 1e-6))
    )
    assert row_error(restricted(V, W, found), dense(exact)) < 1e-5


@pytest.mark.parametrize("jitter", [0.0, 0.1])
def test_the_conservative_coupling_on_quadrilaterals(jitter):
    V, tol = irregular(boxes, 6, 2, 1, jitter), 1e-3
    a = conservative(V, horizon=0.5, tol=tol)
    A, x = dense(ds.assemble_matrix(a)), dof_points(V)
    assert np.abs(A - A.T).max() < 1e-13 > np.abs(A.sum(axis=0)).max()
    assert np.linalg.eigvalsh(A)[1] > 1e-2
    local = dense(ds.assemble_matrix(stiffness(V)))
    assert np.abs((A - local) @ x).max() < 1e-13
    deep, kernel = central(x, 1), ds.ConstantKernel(0.5)
    exact = rows_at(V, x, deep, ds.assemble_nonlocal_matrix, kernel, tol=tol / 10)
    assert row_error(A[deep], exact) < tol


def test_every_variant_gives_the_same_solution():
    domain, solutions = create_mesh(*shuffled(*grid(4, 2, 0.15))), []
    for name in ("equispaced", "gll_isaac", "bernstein"):
        variant = getattr(basix.LagrangeVariant, name)
        V = fem.functionspace(domain, element("Lagrange", "triangle", 3, variant))
        region = ds.NonlocalRegion(V, everywhere)
        a = mass(V) + ds.splice(None, ds.ConstantKernel(0.4), region, exterior="free")
        L = ufl.SpatialCoordinate(domain)[0] ** 3 * ufl.TestFunction(V) * ufl.dx
        solutions.append(linear_problem(a, L, []).solve())
        assert ds.NonlocalRegion(V, outside).size == 48
    assert max(l2_norm(u - solutions[0]) for u in solutions[1:]) < 1e-10


@pytest.mark.parametrize("kind", ["P0", "P2", "points", "vector"])
def test_a_convolution_between_two_spaces(kind):
    V = irregular(grid, 3, 2, 1)
    elements = {"P0": ("DG", 0), "P2": ("Lagrange", 2), "vector": ("DG", 1, (2,))}
    W = fem.functionspace(V.mesh, elements.get(kind) or quadrature_element("triangle", degree=4))
    trial, v = ufl.TrialFunction(W), ufl.TestFunction(V)
    u, dx = trial[0] - trial[1] if kind == "vector" else trial, ufl.dx(degree=4)
    a = 2 * ds.convolution(ds.TwoPointKernel(lambda x, y: x[0] * y[1]), u, v) + u * v * dx
    left = dense(ds.assemble_matrix(mass(V))) @ dof_points(V)[:, 0]
    local = dense(ds.assemble_matrix(u * v * dx))
    exact = 2 * np.outer(left, dof_points(V)[:, 1] @ local) + local
    assert row_error(dense(ds.assemble_matrix(a)), exact) < 1e-4

    w, fixed = fem.Function(W), outside(dof_points(V).T)
    w.x.array[:] = 1.0
    found = np.concatenate(COMM.allgather(ds.assemble_vector(a.action(w)).array))
    assert found == pytest.approx(exact.sum(axis=1), abs=1e-4)
    assert dense(ds.assemble_matrix(a, [fix(V)])) == pytest.approx(
        exact * ~fixed[:, None], abs=1e-4
    )
    with pytest.raises(ValueError, match="different function spaces"):
        linear_problem(a, load(V), [])


def test_lifting_from_another_space():
    V = irregular(grid, 3, 2, 1)
    W = fem.functionspace(V.mesh, ("Lagrange", 2))
    a = ds.convolution(ds.ConstantKernel(0.5), ufl.TrialFunction(W), ufl.TestFunction(V))
    b, bcs, x = ds.assemble_vector(load(V, 0.0)), [fix(W, lambda x: x[0])], dof_points(W)
    ds.apply_lifting(b, [a], [bcs])
    A, fixed = dense(ds.assemble_matrix(a)), outside(x.T)
    assert np.concatenate(COMM.allgather(b.array)) == pytest.approx(-A @ (x[:, 0] * fixed))
    assert dense(ds.assemble_matrix(a, bcs)) == pytest.approx(A * ~fixed)


@pytest.mark.parametrize("dim", [2, 3])
def test_repartition_keeps_boxes(dim):
    domain = ds.repartition(create_mesh(*shuffled(*boxes(4, dim, 0.2))), centre, 0.3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    assert dense(ds.assemble_matrix(mass(V))).sum() == pytest.approx(2**dim)
    assert V.dofmap.index_map.size_global == 5**dim
