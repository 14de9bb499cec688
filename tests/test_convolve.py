"""``convolve`` as an expression: its values, its derivatives, and Newton's method through it."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from general import dense
from helpers import (
    COMM,
    LU,
    arguments,
    box,
    fix,
    inclusion,
    interpolate,
    linear_problem,
    max_error,
    stiffness,
)

import dolfinx_splice as ds

BELL = ds.GaussianKernel(0.3, 0.7, normalize=False)


def flat(value, horizon):
    return ds.RadialKernel(lambda r: value + 0 * r, horizon, normalize=False)


def bump(x):
    return np.cos(x[0] + 0.3) * (1 + 0.5 * x[1])


def newton(F, u, bcs=(), **options):
    problem, norms = ds.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="c_", **options), []
    problem.solver.setMonitor(lambda _, k, norm: norms.append(norm))
    problem.solve()
    return problem, np.array(norms) / norms[0]


@pytest.mark.parametrize("options", [None, LU])
def test_fisher_kpp_converges_quadratically(options):
    V = fem.functionspace(mesh.create_unit_interval(COMM, 400), ("Lagrange", 1))
    u, v = interpolate(V, lambda x: np.minimum(1, 2 * np.sin(np.pi * x[0]))), ufl.TestFunction(V)
    F = (0.01 * u.dx(0) * v.dx(0) - u * (1 - ds.convolve(flat(2.5, 0.2), u)) * v) * ufl.dx
    bcs = [fix(V, where=lambda x: np.abs(x[0] - 0.5) > 0.4999)]
    problem, norms = newton(F, u, bcs, petsc_options=options)
    middle = np.isclose(V.tabulate_dof_coordinates()[:, 0], 0.5)
    assert max(COMM.allgather(u.x.array[middle].max(initial=0))) == pytest.approx(1.00340, abs=1e-4)
    assert len(norms) <= 6
    assert problem.matrix_free == (options is None)


def test_as_a_factor_of_the_test_function_it_is_the_convolution():
    V = box(6, 2, 0.2)
    u, v = arguments(V)
    kernel = ds.TwoPointKernel(lambda x, y: np.exp(x[0] - 2 * y[1]))
    expected, a = (
        dense(ds.assemble_matrix(ds.convolution(kernel, u, v))),
        ds.convolve(kernel, u) * v * ufl.dx,
    )
    assert dense(ds.assemble_matrix(a)) == pytest.approx(expected, rel=3e-4)
    assert dense(ds.assemble_matrix(ufl.adjoint(a))) == pytest.approx(expected.T, rel=3e-4)


def test_it_follows_its_operand_and_keeps_a_filter_within_bounds():
    V = box(10, 2, 0.2, degree=0)
    rho = interpolate(V, lambda x: 1.0 * (x[0] > 0.1))
    smooth = ds.convolve(ds.RadialKernel(lambda r: 0.4 - r, 0.4), rho, average=True)
    values = np.concatenate(COMM.allgather(ds.evaluate(smooth, V).x.array))
    assert (values.min(), values.max()) == pytest.approx((0, 1), abs=1e-5)
    assert ((values > 0.1) & (values < 0.9)).any()
    rho.x.array[:] = 0.3
    P1 = fem.functionspace(V.mesh, ("Lagrange", 1))
    assert max_error(ds.evaluate(smooth**2, P1), lambda x: 0.09 + 0 * x[0]) < 1e-12


def test_a_gradient_is_taken_outside():
    """The convolution of one with x y is x / 2, though the gradient of one vanishes."""
    V = fem.functionspace(mesh.create_unit_square(COMM, 4, 4), ("Lagrange", 1))
    one = interpolate(V, lambda x: 1 + 0 * x[0])
    kernel = ds.TwoPointKernel(lambda x, y: (x[0] + 3 * x[1]) * y[0])
    w = ds.convolve(kernel, one)
    assert [ds.assemble_scalar(w.dx(k) * ufl.dx) for k in (0, 1)] == pytest.approx([0.5, 1.5])
    nested = ds.convolve(kernel, w.dx(1) * w)
    assert ds.assemble_scalar(nested.dx(1) * ufl.dx) == pytest.approx(4.5 * 13 / 24)


EXPRESSIONS = {
    "tanh": lambda u, v: ufl.tanh(ds.convolve(BELL, u**2, average=True)) * v,
    "velocity": lambda u, v: u * ufl.dot(ufl.grad(ds.convolve(BELL, u)), ufl.grad(v)),
    "nested": lambda u, v: ds.convolve(BELL, u * ufl.sin(ds.convolve(BELL, u))) * u * v,
    "tested": lambda u, v: ds.convolve(BELL, u) ** 2 * ds.convolve(BELL, v),
    "vector": lambda u, v: u * ufl.dot(ds.convolve(BELL, ufl.grad(u)), ufl.grad(v)),
}


@pytest.mark.parametrize("name", [*EXPRESSIONS, "material"])
def test_derivatives_are_exact(name):
    V = box(8, 2, 0.2)
    u, v, du = (
        interpolate(V, bump),
        ufl.TestFunction(V),
        interpolate(V, lambda x: np.sin(3 * x[0] + x[1])),
    )
    if name == "material":
        flux = (1 + ds.convolve(BELL, u) ** 2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        F = ds.splice(flux, ds.ConstantKernel(0.3), ds.NonlocalRegion(V, inclusion))
    else:
        F = EXPRESSIONS[name](u, v) * ufl.dx(degree=6)
    J = ds.assemble_matrix(ufl.derivative(F, u))
    slope, start, sides = ds.assemble_vector(ufl.derivative(F, u, du)), u.x.array.copy(), []
    assert (J * du.x.petsc_vec - slope).norm() < 1e-4 * slope.norm()  # Its kernel rows are stored.
    for step in (1e-4, -1e-4):
        u.x.array[:] = start + step * du.x.array
        sides.append(ds.assemble_vector(F))
    assert ((sides[0] - sides[1]) / 2e-4 - slope).norm() < 1e-6 * slope.norm()


def test_the_gradient_of_a_functional():
    V = box(8, 2, 0.2, degree=0)
    rho, step = interpolate(V, bump), interpolate(V, lambda x: np.sin(3 * x[0]))
    M = ds.convolve(BELL, rho, average=True) ** 2 * ufl.dx
    slope, ends = ds.assemble_vector(ufl.derivative(M, rho)).dot(step.x.petsc_vec), []
    for sign in (1, -2):
        rho.x.array[:] += sign * step.x.array
        ends.append(ds.assemble_scalar(M))
    assert (ends[0] - ends[1]) / 2 == pytest.approx(slope, rel=1e-9)


def test_two_fields_on_a_grid():
    V = box(16, 2, 0.2)
    W = fem.functionspace(V.mesh, ("Lagrange", 1))
    u, w = interpolate(V, bump), fem.Function(W)
    v, z = ufl.TestFunction(V), ufl.TestFunction(W)
    F = [
        (u + ds.convolve(BELL, w, average=True) ** 3 - 9) * v * ufl.dx,
        (w - 2 * ds.convolve(BELL, u, average=True)) * z * ufl.dx,
    ]
    assert len(newton(F, [u, w])[1]) < 10
    assert max_error(w, lambda x: 2 + 0 * x[0]) < 1e-7


def test_a_linear_problem_with_and_without_a_matrix():
    V = box(10, 2, 0.2)
    u, v = arguments(V)
    a = stiffness(V) + 9 * ufl.SpatialCoordinate(V.mesh)[0] * ds.convolve(BELL, u) * v * ufl.dx
    L = ds.convolve(BELL, interpolate(V, bump)) * v * ufl.dx
    free = linear_problem(a, L, [fix(V, bump)], None, matrix_free=True).solve()
    assert max_error(free, linear_problem(a, L, [fix(V, bump)]).solve()) < 1e-5


def test_mistakes():
    V = box(4)
    (u, v), w = arguments(V), fem.Function(V)
    if COMM.size == 1:
        with pytest.raises(TypeError, match="convolve, which DOLFINx cannot"):
            fem.form(ds.convolve(BELL, w) * v * ufl.dx)
        with pytest.raises(TypeError, match="convolve, which DOLFINx cannot"):
            ds.splice(None, BELL, ds.NonlocalRegion(V, inclusion), weight=ds.convolve(BELL, w))
    with pytest.raises(ValueError, match="linear in each"):
        ds.assemble_matrix(ds.convolve(BELL, u * u) * v * ufl.dx)
    with pytest.raises(ValueError, match="not integrable"):
        ds.convolve(ds.FractionalKernel(0.3, 0.2), w)
    with pytest.raises(ValueError, match="Constant"):
        ds.convolve(BELL, 1.0)
    with pytest.raises(ValueError, match="shape"):
        ds.evaluate(ds.convolve(BELL, ufl.grad(w)), V)
    with pytest.raises(NotImplementedError, match="second derivative"):
        ds.assemble_matrix(ufl.derivative(ufl.derivative(ds.convolve(BELL, w**3) * ufl.dx, w), w))
