"""The averaged flux of a material that varies, against its definition and against patch tests."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from general import boxes, dense
from helpers import (
    COMM,
    arguments,
    box,
    by_cell,
    create_mesh,
    elasticity,
    fix,
    gather_matrix,
    grid,
    in_global_order,
    interpolate,
    linear_problem,
    load,
    max_error,
    outside,
    row_error,
    splice_of,
    stiffness,
)
from ufl import dot, dx, grad, inner

import dolfinx_splice as ds

COUPLINGS = pytest.mark.parametrize("conservative", [False, True])


def noise(x, seed=0):
    """Values in (0, 1) that differ in every cell, and do not depend on the ranks."""
    return np.sin(np.round(x.T, 9) @ [1234.5 + seed, 6789.1, 4321.7]) ** 2


def random_tensor(V):
    dim = V.mesh.geometry.dim
    entries = [by_cell(V, lambda x, k=k: noise(x, k)) for k in range(dim * dim)]
    return ufl.as_matrix(np.reshape(np.array(entries, object), (dim, dim)).tolist()) + ufl.Identity(
        dim
    )


def potential(dim, d):
    """K of the constant kernel with the horizon d, integrated by hand."""
    profile, alpha = {
        1: (lambda r: 1.5 * (d - r) ** 2 / d**3, 0.0),
        2: (
            lambda r: (
                2
                * r
                * (2 * d * d * np.log(d / np.maximum(r, 1e-300)) - d * d + r * r)
                / (np.pi * d**4)
            ),
            1.0,
        ),
        3: (lambda r: 1.25 * (2 * d**3 - 3 * d * d * r + r**3) / (np.pi * d**5), 1.0),
    }[dim]
    return ds.RadialKernel(profile, d, alpha=alpha, normalize=False)


def by_definition(V, C, horizon, degree, region, conservative, tol):
    """The matrix, from that of K between polynomials of this degree in each cell."""
    dim = V.mesh.geometry.dim
    Q = fem.functionspace(V.mesh, ("DG", degree))
    (u, v), (p, q), exact = arguments(V), arguments(Q), dx(degree=10)
    M = dense(ds.assemble_matrix(p * q * exact))
    G, S = (
        [np.linalg.solve(M, dense(ds.assemble_matrix(field[k] * q * exact))) for k in range(dim)]
        for field in (grad(u), C * grad(u))
    )
    K = dense(ds.assemble_convolution_matrix(Q, potential(dim, horizon), tol=tol))
    local = dense(ds.assemble_matrix(dot(C * grad(u), grad(v)) * dx))
    inside = in_global_order(region.indicator()) > 0
    if not conservative:
        return np.where(inside[:, None], sum(g.T @ K @ s for g, s in zip(G, S, strict=True)), local)
    assert degree == 0
    within = ~(np.abs(G).sum(axis=0) > 1e-9)[:, ~inside].any(axis=1)
    K = K * np.outer(within, within)
    return local - sum(g.T @ (np.diag(K.sum(axis=1)) - K) @ s for g, s in zip(G, S, strict=True))


@pytest.mark.parametrize(
    ("cells", "n", "dim", "degree", "broken", "horizon", "conservative"),
    [
        (grid, 40, 1, 1, 0, 0.2, False),
        (grid, 14, 2, 1, 0, 4 / 7, False),
        (grid, 14, 2, 1, 0, 4 / 7, True),
        pytest.param(grid, 3, 3, 1, 0, 0.6, False, marks=pytest.mark.long),
        (grid, 12, 1, 3, 2, 0.4, False),
        (grid, 5, 2, 2, 1, 0.5, False),
        pytest.param(boxes, 5, 2, 1, 3, 0.5, False, marks=pytest.mark.long),
    ],
)
def test_a_random_tensor(cells, n, dim, degree, broken, horizon, conservative):
    V = fem.functionspace(create_mesh(*cells(n, dim, 0.15)), ("Lagrange", degree))
    region = ds.NonlocalRegion(V, lambda x: np.abs(x).max(axis=0) < 0.7)
    (u, v), C, tol = arguments(V), random_tensor(V), 1e-4 if cells is grid and dim < 3 else 1e-3
    a = ds.splice(
        dot(C * grad(u), grad(v)) * dx,
        ds.ConstantKernel(horizon),
        region,
        conservative=conservative,
        tol=tol,
    )
    bcs = [fix(V)]
    free = in_global_order(interpolate(V, outside)) == 0
    exact = by_definition(
        V, C, horizon, broken, region, conservative, tol / (30 if dim < 3 else 10)
    )
    found = dense(ds.assemble_matrix(a, bcs))
    assert row_error(found[np.ix_(free, free)], exact[np.ix_(free, free)]) < tol


def spaces(name, vector=False):
    cells, n, degree = {"P1": (grid, 12, 1), "P2": (grid, 6, 2), "Q1": (boxes, 6, 1)}[name]
    x, connectivity = cells(n, 2, 0.15)
    x[np.abs(x[:, 0]) < 0.4 / n, 0] = 0.0  # The two layers meet at x = 0.
    return fem.functionspace(create_mesh(x, connectivity), ("Lagrange", degree, (2,) * vector))


def centre(x):
    return np.abs(x).max(axis=0) < 0.25


@COUPLINGS
@pytest.mark.parametrize(
    ("name", "vector"), [("P1", False), ("P1", True), ("P2", False), ("Q1", False)]
)
def test_a_uniform_coefficient_gives_the_kernels_own_rows(name, vector, conservative):
    V, kernel = spaces(name, vector), (ds.BondBasedKernel if vector else ds.ConstantKernel)(0.3)
    two, region = by_cell(V, lambda x: 2 + 0 * x[0]), ds.NonlocalRegion(V, centre)
    (integral,) = stiffness(V).integrals()
    found, own = (
        ds.splice(
            factor * integral.integrand() * dx(degree=10),
            kernel,
            region,
            conservative=conservative,
            tol=1e-3,
        )
        for factor in (two, 2.0)
    )
    assert row_error(dense(ds.assemble_matrix(found)), dense(ds.assemble_matrix(own))) < 1e-3
    assert "averages" not in vars(splice_of(own).model)


@COUPLINGS
@pytest.mark.parametrize(
    ("name", "vector"), [("P1", False), ("P1", True), ("P2", False), ("Q1", False)]
)
def test_a_constant_flux_through_layers_is_exact(name, vector, conservative):
    V, kernel = spaces(name, vector), (ds.BondBasedKernel if vector else ds.ConstantKernel)(0.3)
    kappa = by_cell(V, lambda x: np.where(x[0] < 0, 1.0, 1e3))
    a = elasticity(V, kappa, 0.3) if vector else kappa * inner(*map(grad, arguments(V))) * dx

    def exact(x):
        values = np.where(x[0] < 0, x[0], x[0] / 1e3)
        return np.stack([values, 0 * values]) if vector else values

    a = ds.splice(a, kernel, ds.NonlocalRegion(V, centre), conservative=conservative, tol=1e-3)
    u = linear_problem(a, load(V, np.zeros(V.value_shape)), [fix(V, exact)], None).solve()
    assert max_error(u, exact) < 1e-8


@pytest.mark.parametrize(
    ("cells", "n", "dim"),
    [(grid, 8, 2), (boxes, 4, 2), pytest.param(grid, 3, 3, marks=pytest.mark.long)],
)
def test_conservative_elasticity_is_symmetric_and_semidefinite(cells, n, dim):
    V = fem.functionspace(create_mesh(*cells(n, dim, 0.15)), ("Lagrange", 1, (dim,)))
    ratio, region = fem.Constant(V.mesh, 0.0), ds.NonlocalRegion(V, lambda x: x[0] < 0.6)
    local = elasticity(V, 1.0, ratio)
    a = ds.splice(local, ds.BondBasedKernel(0.9), region, conservative=True, tol=1e-3)
    for ratio.value in (0.0, 0.2, 0.25, 0.35, 0.45):
        A, rigid = dense(ds.assemble_matrix(a)), dim * (dim + 1) // 2
        assert np.abs(A - A.T).max() < 1e-11 * np.abs(A).max()
        values = np.linalg.eigvalsh(A)
        assert np.abs(values[:rigid]).max() < 1e-11 and values[rigid] > 1e-3
        assert values.sum() < 0.9 * np.trace(dense(ds.assemble_matrix(local)))


def test_two_materials_keep_mass_and_stay_stable():
    V = box(12, jitter=0.2)
    kappa = by_cell(V, lambda x: 1e3 ** noise(x))
    a = kappa * inner(*map(grad, arguments(V))) * dx
    a = ds.splice(
        a, ds.ConstantKernel(0.4), ds.NonlocalRegion(V, lambda x: x[0] < 0.5), conservative=True
    )
    A = gather_matrix(ds.assemble_matrix(a), V)
    assert max(np.abs(A.sum(axis=axis)).max() for axis in (0, 1)) < 1e-12 * np.abs(A).max()
    assert np.sort(np.linalg.eigvals(A).real)[1] > 0


@COUPLINGS
def test_a_changed_material_is_read_again_without_the_geometry(conservative):
    V = box(10, jitter=0.2)
    kappa, tensor = by_cell(V, lambda x: 1 + 0 * x[0]), fem.Constant(V.mesh, np.eye(2))
    region, (u, v) = ds.NonlocalRegion(V, centre), arguments(V)

    def create():
        form = kappa * dot(tensor * grad(u), grad(v)) * dx
        a = ds.splice(form, ds.ConstantKernel(0.3), region, conservative=conservative)
        return linear_problem(a, load(V), [fix(V)], None)

    problem = create()
    before, averages = problem.solve().copy(), splice_of(problem.a).model.averages
    computed = averages.computed
    for k, change in enumerate(
        [
            lambda: kappa.interpolate(lambda x: 1 + 9 * noise(x)),
            lambda: np.copyto(tensor.value, [[3.0, 1.0], [0.0, 1.0]]),
            lambda: region.update(lambda x: centre(x - [[0.2], [0], [0]])),
            lambda: np.multiply(V.mesh.geometry.x, [1.0, 1.1, 1.0], out=V.mesh.geometry.x),
        ]
    ):
        change()
        now = problem.solve().copy()
        assert max_error(now, before) > 1e-5 > 1e3 * max_error(now, create().solve())
        assert k > 1 or averages.computed == computed
        before = now


@COUPLINGS
@pytest.mark.parametrize(
    ("cells", "n", "degree", "vector"),
    [
        (grid, 40, 1, False),
        pytest.param(grid, 40, 1, True, marks=pytest.mark.long),
        pytest.param(grid, 20, 2, False, marks=pytest.mark.long),
        pytest.param(boxes, 24, 1, False, marks=pytest.mark.long),
    ],
)
def test_without_a_matrix(cells, n, degree, vector, conservative):
    V = fem.functionspace(create_mesh(*cells(n, 2, 0.15)), ("Lagrange", degree, (2,) * vector))
    kernel, kappa = (
        (ds.BondBasedKernel if vector else ds.ConstantKernel)(1.0),
        by_cell(V, lambda x: 1 + 9 * noise(x)),
    )
    a = elasticity(V, kappa, 0.3) if vector else kappa * inner(*map(grad, arguments(V))) * dx
    region = ds.NonlocalRegion(V, lambda x: np.abs(x).max(axis=0) < (0.9 if conservative else 0.3))
    a = ds.splice(a, kernel, region, conservative=conservative, tol=1e-2)
    L = load(V, np.ones(V.value_shape))
    free, stored = (
        linear_problem(a, L, [fix(V)], None, matrix_free=flag) for flag in (True, False)
    )
    assert max_error(free.solve(), stored.solve()) < 2e-3 * max_error(stored.u, fem.Function(V))
    model = splice_of(a).model
    assert model._grid_averages is not model.averages
    x, y = stored.A.createVecs()
    x.array[:] = np.random.default_rng(COMM.rank).uniform(size=len(x.array))
    for product in ("mult", "multTranspose"):
        images = [getattr(p.A, product)(x, y) or y.copy() for p in (free, stored)]
        assert (images[0] - images[1]).norm() < 1e-2 * images[1].norm()


@COUPLINGS
def test_few_iterations_for_a_rough_material_and_for_its_adjoint(conservative):
    V, kernel = box(32, jitter=0.2), ds.ConstantKernel(0.4)
    local = by_cell(V, lambda x: 100 ** noise(x)) * inner(*map(grad, arguments(V))) * dx
    a = ds.splice(local, kernel, ds.NonlocalRegion.interior(V, kernel), conservative=conservative)
    smoothing = ds.convolution(
        ds.RadialKernel(np.ones_like, 0.1, normalize=False), *arguments(V), tol=1e-2
    )
    for form, most in ((a, 35), (ufl.adjoint(a), 35), (a + smoothing, 120)):
        problem = linear_problem(form, load(V), [fix(V)], None)
        problem.solve()
        assert problem.solver.getIterationNumber() <= most
