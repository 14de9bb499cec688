"""The conservative coupling, against its definition and the laws that it keeps."""

import itertools
import math

from petsc4py import PETSc

import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    box,
    central,
    everywhere,
    fix,
    gather,
    gather_matrix,
    grid,
    interpolate,
    l2_norm,
    linear_problem,
    load,
    mass,
    max_error,
    nonlocal_rows,
    order,
    row_error,
    space,
    stiffness,
)
from scipy.integrate import quad

import dolfinx_splice as ds

CASES = [(1, 30, False), (2, 10, False), (3, 4, False), (2, 8, True), (3, 3, True)]


def half(x):
    return x[0] + 0.3 * x[1] > -0.4


def coupled(V, marker=half, horizon=0.5, kernel=None, **options):
    kernel = kernel or (ds.BondBasedKernel if V.value_shape else ds.ConstantKernel)(horizon)
    region = marker if isinstance(marker, ds.NonlocalRegion) else ds.NonlocalRegion(V, marker)
    return ds.splice(stiffness(V), kernel, region, conservative=True, **options)


def null_space(V):
    fields = [everywhere]
    if V.value_shape:
        fields = [lambda x, k=k: np.outer(np.eye(2)[k], everywhere(x)) for k in (0, 1)]
        fields.append(lambda x: np.array([-x[1], x[0]]))
    functions = [interpolate(V, field) for field in fields]
    vectors = [f.x.petsc_vec.copy() for f in functions]
    for k, vector in enumerate(vectors):
        for other in vectors[:k]:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
    return PETSc.NullSpace().create(vectors=vectors, comm=V.mesh.comm)


@pytest.mark.parametrize(("dim", "n", "vector"), CASES)
@pytest.mark.parametrize(("marker", "horizon"), [(half, 0.6), (everywhere, 1.7), (half, 0.05)])
def test_symmetric_conservative_and_semidefinite(dim, n, vector, marker, horizon):
    V = box(n, dim, jitter=0.15, vector=vector)
    matrix = ds.assemble_matrix(coupled(V, marker, horizon, tol=1e-3))
    A, size = gather_matrix(matrix, V), dim if vector else 1
    norms = np.abs(A).sum(axis=1)
    assert matrix.isSymmetricKnown() == (True, True)
    assert (np.abs(A - A.T).sum(axis=1) < 1e-12 * norms).all()
    assert (np.abs(A.reshape(-1, size, len(A)).sum(axis=0)) < 1e-12 * norms).all()
    values = scipy.linalg.eigvalsh(A, gather_matrix(ds.assemble_matrix(mass(V)), V))
    zeros = dim * (dim + 1) // 2 if vector else 1
    assert np.abs(values[:zeros]).max() < 1e-9
    assert values[zeros] > 0.5


@pytest.mark.parametrize(("dim", "n", "vector"), CASES)
def test_patch_with_fluxes_or_tractions_on_the_region(dim, n, vector):
    # Without ghosts, DOLFINx takes the points between ranks for the ends of an interval.
    V = box(n, dim, jitter=0.15, vector=vector, ghost_mode=mesh.GhostMode.shared_facet)
    slope = np.random.default_rng(0).normal(size=(dim if vector else 1, dim))
    stress = slope + slope.T + np.trace(slope) * np.eye(dim) if vector else slope[0]
    traction = ufl.dot(fem.Constant(V.mesh, stress), ufl.FacetNormal(V.mesh))
    L = ufl.inner(traction, ufl.TestFunction(V)) * ufl.ds
    bcs = [fix(V, lambda x: slope @ x[:dim], lambda x: x[0] < -0.99)]
    u = linear_problem(coupled(V, tol=1e-2), L, bcs).solve()
    assert max_error(u, lambda x: slope @ x[:dim]) < 1e-11


@pytest.mark.parametrize(
    ("dim", "n", "kernel"),
    [
        (1, 40, ds.FractionalKernel(0.75, 0.3)),
        (2, 16, ds.GaussianKernel(0.2, 0.4)),
        (2, 16, ds.BondBasedKernel(0.4)),
        (3, 6, ds.ConstantKernel(0.5)),
    ],
)
def test_a_deep_row_is_the_kernels_own(dim, n, kernel):
    x, cells = grid(n, dim, jitter=0.15)
    V, rows = space(x, cells, vector=isinstance(kernel, ds.BondBasedKernel)), central(x, 1)
    a, tol = coupled(V, everywhere, kernel=kernel, tol=1e-3), 1e-3
    found = nonlocal_rows(V, kernel, rows, lambda *_: ds.assemble_matrix(a))
    assert row_error(found, nonlocal_rows(V, kernel, rows, tol=tol / 10)) < tol


def pair_integrals(corners, flux):
    """The integrals of K over all pairs of triangles, given the integral of K r from 0 to r.

    The inner one is exact along rays, and takes Gauss points on the edges.
    """
    t, w = np.polynomial.legendre.leggauss(40)
    a, b = np.meshgrid((t + 1) / 2, (t + 1) / 2)
    barycentric = np.stack([1 - a, a * (1 - b), a * b]).reshape(3, -1).T
    weights = (np.outer(w, w) * a).ravel() / 2
    edges = np.roll(corners, -1, axis=1) - corners
    areas = (edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]) / 2
    y = corners[:, :, None] + edges[:, :, None] * (t[:, None] + 1) / 2
    result = []
    for cell, area in zip(corners, areas, strict=True):
        z = y - (barycentric @ cell)[:, None, None, None]
        turn = z[..., 0] * edges[:, :, None, 1] - z[..., 1] * edges[:, :, None, 0]
        r = np.hypot(z[..., 0], z[..., 1])
        result.append(
            abs(area) * np.sign(areas) * (weights @ (turn * flux(r) / r**2 @ w / 2).sum(axis=2))
        )
    return np.array(result)


@pytest.mark.parametrize("vector", [False, True])
def test_the_matrix_is_the_double_integral(vector):
    (x, cells), horizon = grid(3, jitter=0.2), 0.9
    V, inside = (
        space(x, cells, vector=vector),
        cells[half(np.pad(x, [(0, 0), (0, 1)]).T)[cells].all(axis=1)],
    )
    r = np.linspace(0, horizon, 301)

    def flux(kernel):
        steps = [quad(lambda s: s * kernel(s), *ends)[0] for ends in itertools.pairwise(r)]
        return scipy.interpolate.CubicSpline(r, np.cumsum([0, *steps]))

    def potential(first_moment):  # T f, from the integral of s f(s) from t to the horizon
        return lambda s: quad(lambda t: first_moment(t) / t, s, horizon)[0]

    slopes = np.zeros((len(inside), len(x), 2))
    for k, cell in enumerate(inside):
        slopes[k, cell] = np.linalg.inv(np.column_stack([np.ones(3), x[cell]]))[1:].T

    def penalty(kernel):
        spline = flux(kernel)
        W = pair_integrals(x[inside], lambda r: spline(np.minimum(r, horizon)))
        return np.einsum("aik,ab,bjl->ikjl", slopes, np.diag(W.sum(axis=1)) - W, slopes)

    if vector:  # The kernel is C / r, with a = C (1 / r - 1 / horizon).
        C = 24 / (np.pi * horizon**3)

        def b(t):
            return C * (horizon - t) ** 2 / (2 * horizon)

        M, eye = penalty(potential(b)), np.eye(2)
        P = np.einsum("ikjk,cd->icjd", M, eye) + M.transpose(0, 3, 2, 1) - M + penalty(b)
    else:
        C = 8 / (np.pi * horizon**4)
        P = np.einsum("ikjk->ij", penalty(potential(lambda t: C * (horizon**2 - t**2) / 2)))
    local = gather_matrix(ds.assemble_matrix(stiffness(V)), V)
    found = gather_matrix(ds.assemble_matrix(coupled(V, horizon=horizon)), V)
    assert row_error(found, local - P.reshape(local.shape)) < 1e-4


def test_mass_is_kept_while_the_region_moves():
    V = box(12, jitter=0.2)
    region, u = ds.NonlocalRegion(V, half), interpolate(V, lambda x: np.exp(-9 * x[0] ** 2))
    a = coupled(V, region, 0.3)
    problem, total = linear_problem(mass(V) + 0.002 * a, mass(V) * u, [], u=u), fem.form(u * ufl.dx)
    before = COMM.allreduce(fem.assemble_scalar(total))
    for step in range(100):
        region.update(lambda x, c=step // 8 / 8 - 1: np.hypot(x[0] - c, x[1]) < 0.9)
        problem.solve()
    assert COMM.allreduce(fem.assemble_scalar(total)) == pytest.approx(before, rel=1e-12)
    fresh = ds.assemble_matrix(coupled(V, region, 0.3))
    assert (ds.assemble_matrix(a) - fresh).norm() < 1e-13 * fresh.norm()


@pytest.mark.parametrize("vector", [False, True])
def test_newmark_keeps_the_energy(vector):
    V = box(8, jitter=0.2, vector=vector)
    K, M = (gather_matrix(ds.assemble_matrix(form), V) for form in (coupled(V), mass(V)))
    u, v, dt = np.random.default_rng(0).normal(size=len(K)), np.zeros(len(K)), 0.05
    energy, factors = u @ K @ u, scipy.linalg.lu_factor(M + dt**2 / 4 * K)
    for _ in range(2000):
        change = scipy.linalg.lu_solve(factors, -dt * K @ (u + dt / 2 * v))
        u, v = u + dt * (v + change / 2), v + change
    assert u @ K @ u + v @ M @ v == pytest.approx(energy, rel=1e-10)


def test_the_local_solution_is_approached_at_second_order():
    V = box(800, 1, jitter=0.2)
    L = ufl.cos(3 * ufl.SpatialCoordinate(V.mesh)[0]) * ufl.TestFunction(V) * ufl.dx
    local, horizons = linear_problem(stiffness(V), L, [fix(V)]).solve(), (0.2, 0.1, 0.05)
    errors = [
        l2_norm(linear_problem(coupled(V, half, h), L, [fix(V)]).solve() - local) for h in horizons
    ]
    assert order(horizons, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(
    "options", [None, {"ksp_type": "cg"}, {"ksp_type": "preonly", "pc_type": "cholesky"}, LU]
)
def test_a_floating_problem_with_symmetric_solvers(vector, options):
    V = box(24, jitter=0.2, vector=vector)
    n, v, scale = ufl.FacetNormal(V.mesh), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    L = ufl.inner(4 * n if vector else n[0], v) * ufl.ds
    problem = linear_problem(scale * coupled(V), L, [], options)
    with pytest.raises(RuntimeError, match="singular"):
        problem.solve()
    problem.A.setNullSpace(null_space(V))
    for scale.value in (1.0, 2.0):
        error = (
            gather(problem.solve())
            - gather(interpolate(V, lambda x: x[: 1 + vector])) / scale.value
        )
        assert np.ptp(error) < 1e-3 * vector + 1e-7
        assert problem.solver.getIterationNumber() <= 40
    unbalanced = linear_problem(coupled(V), load(V, np.ones(V.value_shape)), [], options)
    unbalanced.A.setNullSpace(null_space(V))
    with pytest.raises(RuntimeError, match="out of balance"):
        unbalanced.solve()


@pytest.mark.parametrize("modulus", [1e-9, 1e3, 2e11])
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_multigrid_on_a_floating_body_in_any_unit(modulus, options):
    V = box(20, jitter=0.2, vector=True)
    L = modulus * ufl.inner(4 * ufl.FacetNormal(V.mesh), ufl.TestFunction(V)) * ufl.ds
    problem = linear_problem(modulus * coupled(V), L, [], options)
    problem.A.setNullSpace(null_space(V))
    exact = interpolate(V, lambda x: x[:2])
    problem.A.getNullSpace().remove(exact.x.petsc_vec)
    assert np.abs(gather(problem.solve()) - gather(exact)).max() < 1e-7
    assert problem.solver.getIterationNumber() <= 30
    assert problem.solver.getPC().getType() == ("gamg" if options else "python")


def test_newton_and_actions():
    V = box(12, jitter=0.2)
    a, u, v = coupled(V), fem.Function(V), ufl.TestFunction(V)
    w = interpolate(V, lambda x: np.sin(3 * x[0]))
    b = ds.assemble_vector(a.action(w))
    assert (b - ds.assemble_matrix(a) @ w.x.petsc_vec).norm() < 1e-13
    F = a.action(u) + (u + u**3) * v * ufl.dx - a.action(w) - (w + w**3) * v * ufl.dx
    problem = ds.NonlinearProblem(F, u, petsc_options_prefix="n_")
    assert max_error(problem.solve(), w) < 1e-7


def test_an_outer_splice_takes_its_cells_from_an_inner_one():
    V, other = box(12, jitter=0.2), ds.FractionalKernel(0.5, 0.3)
    everything = ds.NonlocalRegion(V, everywhere)
    nested = ds.splice(coupled(V), other, everything, conservative=True)
    expected = ds.assemble_matrix(coupled(V, everything, kernel=other))
    assert (ds.assemble_matrix(nested) - expected).norm() < 1e-13


def test_what_the_formula_does_not_cover():
    V, V0, kernel = box(6), box(6, degree=0), ds.ConstantKernel(0.3)
    region = ds.NonlocalRegion(V, half)
    for call, words in [
        (lambda: coupled(V, kernel=ds.FractionalKernel(0.5, math.inf)), "finite horizon"),
        (lambda: coupled(V0), "P0"),
        (lambda: ds.splice(None, kernel, region, conservative=True), "None"),
        (
            lambda: ds.splice(
                ds.splice(stiffness(V), kernel, region), kernel, region, conservative=True
            ),
            "row splice",
        ),
        (lambda: ds.solve_adaptively(linear_problem(coupled(V), load(V), [fix(V)])), "row splice"),
        (
            lambda: ds.OptimizationProblem(coupled(V), load(V), petsc_options_prefix="o_"),
            "row splice",
        ),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
