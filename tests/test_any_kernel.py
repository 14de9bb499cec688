"""Singular, directed, heavy-tailed and changing kernels, outer values and surfaces, by formulas."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from general import dense, dof_points
from helpers import (
    COMM,
    arguments,
    box,
    everywhere,
    fix,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    stiffness,
)
from scipy import integrate

import dolfinx_splice as ds
from dolfinx_splice import compat


def one(x, y):
    return np.ones(x.shape[1])


def direction(x, y):
    return ((y - x) / np.linalg.norm(y - x, axis=0))[:2]


def means(V, A, field):
    """By dof, the mean of the operator's image under its basis function."""
    x, masses = dof_points(V), dense(ds.assemble_matrix(mass(V))).sum(axis=1)
    return x, dense(A) @ np.transpose(field(x.T)).ravel() / masses


def test_a_weak_singularity():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 9), ("Lagrange", 1))
    A = ds.assemble_convolution_matrix(V, ds.TwoPointKernel(one, alpha=2 / 3))
    assert dense(A).sum() == pytest.approx(4.5, rel=1e-4)


@pytest.mark.parametrize(
    ("dim", "alpha", "horizon"),
    [(1, 0.9, 0.6), (2, 1.5, 0.6), pytest.param(3, 1.0, 4.0, marks=pytest.mark.long)],
)
def test_a_radial_function_gives_the_radial_rows(dim, alpha, horizon):
    V, tol = box((9, 4, 1)[dim - 1], dim, 0.15, degree=int(dim < 3)), (1e-4, 1e-3, 1e-2)[dim - 1]
    given = ds.TwoPointKernel(lambda x, y: 1 + ((x - y) ** 2).sum(axis=0), horizon, alpha=alpha)
    radial = ds.RadialKernel(lambda r: 1 + r * r, horizon, alpha=alpha, normalize=False)
    rows, exact = (dense(ds.assemble_nonlocal_matrix(V, k, tol=tol)) for k in (given, radial))
    assert (np.abs(rows - exact).sum(axis=1) <= 2 * tol * np.abs(exact).sum(axis=1)).all()


def test_a_vector_kernel():
    V = box(6, 2, 0.2, half=0.5)
    kernel, u = ds.TwoPointKernel(direction, 0.25, shape=(2,)), interpolate(V, lambda x: x[0])
    W = fem.functionspace(V.mesh, ("DG", 0, (2,)))
    values = ds.evaluate(ds.convolve(kernel, u, tol=1e-3), W).x.array.reshape(-1, 2)
    inner = values[np.abs(W.tabulate_dof_coordinates()).max(axis=1) < 0.12]
    assert inner == pytest.approx(np.tile([np.pi * 0.25**3 / 3, 0], (len(inner), 1)), abs=2e-5)


def test_a_matrix_kernel_in_a_convolution_and_as_an_operator():
    V, entries = box(3, 2, 0.2, vector=True), np.array([[1.0, 2.0], [3.0, 5.0]])
    kernel = ds.TwoPointKernel(lambda x, y: entries[..., None] * one(x, y), shape=(2, 2))
    A = ds.assemble_matrix(ds.convolution(kernel, *arguments(V)))
    x, image = means(V, A, lambda x: [1 + x[0], 2 + 0 * x[0]])
    assert image == pytest.approx(np.tile(4 * entries @ [1, 2], len(x)))
    A = ds.assemble_matrix(
        ds.splice(None, kernel, ds.NonlocalRegion(V, everywhere), exterior="free")
    )
    masses = dense(ds.assemble_matrix(mass(V)))
    assert dense(A) @ x[:, :2].ravel() == pytest.approx(
        masses @ (4 * x[:, :2] @ entries.T).ravel(), abs=1e-9
    )


def test_a_one_sided_operator_is_a_drift():
    V, kernel = box(20, 1, 0.2), ds.TwoPointKernel(lambda x, y: 2.0 * (y[0] > x[0]), 0.5)
    a = ds.splice(None, kernel, ds.NonlocalRegion.interior(V, kernel), conservative=False)
    x, image = means(V, ds.assemble_matrix(a), lambda x: x[0])
    assert image[np.abs(x[:, 0]) < 0.3] == pytest.approx(-0.25, rel=1e-4)


@pytest.mark.parametrize(
    "kernel",
    [
        ds.RadialKernel(lambda r: 1 / (1 + r * r), np.inf, normalize=False),
        ds.TwoPointKernel(lambda x, y: 1 / (1 + (x[0] - y[0]) ** 2)),
    ],
)
def test_a_heavy_tail(kernel):
    V = box(15, 1, degree=0)
    x, image = means(V, ds.assemble_nonlocal_matrix(V, kernel), lambda x: 1 + 0 * x[0])
    exact = 15 * integrate.quad(lambda x: np.pi - np.arctan(1 - x) - np.arctan(1 + x), 0, 1 / 15)[0]
    assert image[np.abs(x[:, 0]).argmin()] == pytest.approx(exact, rel=1e-4)
    assert exact == pytest.approx(np.pi / 2, rel=1e-3)


def test_a_heavy_tail_without_a_matrix():
    V = box(1500, 1, 0.2)
    kernel = ds.RadialKernel(lambda r: (1 + r) ** -1.2, np.inf, normalize=False)
    a = ds.splice(None, kernel, ds.NonlocalRegion(V, everywhere))
    solutions = (
        linear_problem(a, load(V), [fix(V)], None, matrix_free=f).solve() for f in (True, False)
    )
    assert max_error(*solutions) < 2e-5


@pytest.mark.parametrize("way", ["linear", "matrix-free", "newton", "by hand"])
def test_a_value_outside(way):
    V = box(400, 1)
    value, kernel = fem.Constant(V.mesh, -1.0), ds.FractionalKernel(0.5, np.inf)
    a = ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, everywhere), exterior=value)
    u, bcs = fem.Function(V), [fix(V, lambda x: 2 + 0 * x[0])]
    with pytest.raises(ValueError, match="value of exterior"):
        linear_problem(a, load(V), bcs).solve()
    value.value = 2.0
    if way == "newton":
        ds.NonlinearProblem(a.action(u) - load(V), u, bcs=bcs, petsc_options_prefix="n_").solve()
    elif way == "by hand":
        b, solver = ds.assemble_vector(load(V)), PETSc.KSP().create(COMM)
        ds.apply_lifting(b, [a], [bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        bcs[0].set(b.array)
        solver.setOperators(ds.assemble_matrix(a, bcs))
        solver.getPC().setType("lu")
        solver.solve(b, u.x.petsc_vec)
        u.x.scatter_forward()
    else:
        u = linear_problem(a, load(V), bcs, None, matrix_free=way == "matrix-free").solve()
    error = u - 2 - ufl.sqrt(1 - ufl.SpatialCoordinate(V.mesh)[0] ** 2)
    assert ds.assemble_scalar(error**2 * ufl.dx) ** 0.5 < 5e-3


@pytest.mark.parametrize("exterior", ["material", "two points"])
def test_a_value_outside_shifts_the_solution(exterior):
    V = box(6, 2, 0.2)
    (u, v), x, region = (
        arguments(V),
        ufl.SpatialCoordinate(V.mesh),
        ds.NonlocalRegion(V, everywhere),
    )
    form, kernel = (2 + x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ds.ConstantKernel(0.5)
    if exterior == "two points":
        form, kernel = None, ds.TwoPointKernel(lambda x, y: 2 + y[0], 0.5)
    zero = linear_problem(ds.splice(form, kernel, region, tol=1e-2), load(V), [fix(V)]).solve()
    a = ds.splice(form, kernel, region, exterior=3.0, tol=1e-2)
    bcs, w = [fix(V, lambda x: 3 + 0 * x[0])], fem.Function(V)
    ds.NonlinearProblem(a.action(w) - load(V), w, bcs=bcs, petsc_options_prefix="n_").solve()
    zero.x.array[:] += 3
    assert max(max_error(linear_problem(a, load(V), bcs).solve(), zero), max_error(w, zero)) < 1e-7


def test_an_order_that_is_a_constant():
    V = box(30, 1, 0.2)
    s, region = fem.Constant(V.mesh, 0.3), ds.NonlocalRegion(V, everywhere)
    for horizon in (0.4, np.inf):
        problem = linear_problem(
            ds.splice(stiffness(V), ds.FractionalKernel(s, horizon), region), load(V), [fix(V)]
        )
        for s.value in (0.3, 0.8):
            a = ds.splice(stiffness(V), ds.FractionalKernel(float(s.value), horizon), region)
            assert max_error(problem.solve(), linear_problem(a, load(V), [fix(V)]).solve()) < 1e-12
    s.value = 1.2
    with pytest.raises(ValueError, match="must lie in"):
        problem.solve()


def test_a_circle_in_space():
    t = np.linspace(0, 2 * np.pi, 201)[:-1] + 0.01 * np.sin(np.arange(200))
    x = np.c_[np.cos(t), np.sin(t)] @ [[0.6, 0, 0.8], [0, 1, 0]]
    own, shapes = (
        slice(None if COMM.rank == 0 else 0),
        basix.ufl.element("P", "interval", 1, shape=(3,)),
    )
    domain = compat.create_mesh(COMM, (np.c_[0:200, 1:201] % 200)[own], ufl.Mesh(shapes), x[own])
    V = fem.functionspace(domain, ("Lagrange", 1))
    for kernel in (
        ds.TwoPointKernel(one, 1.0),
        ds.RadialKernel(np.ones_like, 1.0, normalize=False),
    ):
        w = ds.evaluate(ds.convolve(kernel, fem.Constant(domain, 1.0)), V)
        assert max_error(w, lambda x: 2 * np.pi / 3 + 0 * x[0]) < 1e-3


def test_mistakes():
    V = box(3)
    (u, v), region = arguments(V), ds.NonlocalRegion(V, everywhere)
    kernel, vector = ds.TwoPointKernel(one, 0.5), ds.TwoPointKernel(direction, shape=(2,))
    slow = ds.RadialKernel(lambda r: 1 / (1 + r * r), np.inf, normalize=False)
    for call, message in [
        (lambda: ds.convolution(ds.TwoPointKernel(one, alpha=2.0), u, v), "not integrable"),
        (lambda: ds.splice(None, slow, region), "not integrable"),
        (lambda: ds.assemble_nonlocal_matrix(V, ds.TwoPointKernel(one)), "not integrable"),
        (lambda: ds.convolution(vector, u, v), "same shape"),
        (lambda: ds.convolve(vector, ufl.grad(u)), "needs u of shape"),
        (lambda: ds.splice(None, vector, region), "TwoPointKernel of shape"),
        (
            lambda: ds.assemble_matrix(
                ds.convolution(ds.TwoPointKernel(one, shape=(2,)), u, ufl.grad(v))
            ),
            "must give that shape",
        ),
        (
            lambda: ds.assemble_nonlocal_matrix(
                V, ds.TwoPointKernel(lambda x, y: np.nan * x[0], 0.5)
            ),
            "NaN",
        ),
        (lambda: ds.splice(stiffness(V), kernel, region), "no local limit"),
        (lambda: ds.splice(None, kernel, region, weight=2.0), "neither a weight"),
        (lambda: ds.splice(None, kernel, region, exterior="opaque"), "neither a weight"),
        (lambda: ds.splice(None, kernel, region, conservative=True), "TwoPointKernel"),
        (
            lambda: linear_problem(
                ds.splice(None, kernel, region), load(V), [fix(V)], None, matrix_free=True
            ).solve(),
            "function of the distance",
        ),
        (
            lambda: ds.splice(
                stiffness(V), ds.ConstantKernel(0.5), region, conservative=True, exterior=2.0
            ),
            "no exterior",
        ),
        (lambda: ds.splice(None, kernel, region, exterior=np.nan), "finite number"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("step", [0.0, 1.0])
def test_a_covariance_with_and_without_a_jump_between_cells(step):
    """The first comes from the kernel's interpolant, which the second would spoil."""
    V = box(6, half=0.1)
    kernel = ds.TwoPointKernel(
        lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0)) * (1 + step * (y[0] > 0))
    )
    radial, (u, v) = ds.RadialKernel(lambda r: np.exp(-r), np.inf, normalize=False), arguments(V)
    factor = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    factor.interpolate(lambda x: 1 + step * (x[0] > 0))
    exact = dense(ds.assemble_matrix(ds.convolution(radial, factor * u, v, tol=1e-6)))
    rows = dense(ds.assemble_convolution_matrix(V, kernel))
    assert (np.abs(rows - exact).sum(axis=1) < 1e-4 * exact.sum(axis=1)).all()


@pytest.mark.parametrize("degree", [0, 1])
def test_a_derivative_has_no_value_outside(degree):
    """One step of Newton's method solves a linear problem, here with the solution 2."""
    V = box(12, 1, 0.2, degree=degree)
    w = interpolate(V, lambda x: 3 - x[0] ** 2)
    a = ds.splice(None, ds.ConstantKernel(0.5), ds.NonlocalRegion(V, everywhere), exterior=2.0)
    F, bcs = a.action(w), [fix(V)] * degree
    step = linear_problem(ufl.derivative(F, w), -F, bcs).solve()
    if not degree:
        for change in (ufl.derivative(F, w, step), ufl.action(ufl.derivative(F, w), step)):
            assert (ds.assemble_vector(change) + ds.assemble_vector(F)).norm() < 1e-9
    w.x.array[:] += step.x.array
    assert max_error(w, lambda x: 2 + 0 * x[0]) < 1e-9


def test_a_value_outside_survives_ufls_operations():
    """The constant 2 is a steady state of a Crank-Nicolson step."""
    V = box(12, 1, 0.2, degree=0)
    old, z = interpolate(V, lambda x: 2 + 0 * x[0]), interpolate(V, lambda x: 1 + x[0])
    a = ds.splice(None, ds.ConstantKernel(0.5), ds.NonlocalRegion(V, everywhere), exterior=2.0)
    u, v = arguments(V)
    F = (u - old) * v * ufl.dx + ufl.replace(a, {u: (u + old) / 2})
    assert max_error(linear_problem(*ufl.system(F), []).solve(), old) < 1e-9
    assert ds.assemble_vector(ufl.derivative(ufl.action(a.action(old), z), z)).norm() < 1e-9
