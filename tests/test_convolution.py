"""Convolutions, as matrices and as terms of forms."""

import math

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from general import boxes, dense
from helpers import (
    COMM,
    arguments,
    box,
    everywhere,
    gather,
    gather_matrix,
    grid,
    interpolate,
    linear_problem,
    mass,
    max_error,
    row_error,
    space,
    stiffness,
    unit_square,
)
from scipy.optimize import brentq

import dolfinx_splice as ds

SEPARABLE = ds.TwoPointKernel(lambda x, y: np.cos(x[0]) * (y[0] - y[0] ** 2))


def plain(profile, horizon=math.inf, **options):
    return ds.RadialKernel(profile, horizon, normalize=False, **options)


def matrix(V, kernel, **options):
    return gather_matrix(ds.assemble_convolution_matrix(V, kernel, **options), V)


def vector(form):
    V = (
        form.arguments()[0].ufl_function_space()
        if isinstance(form, ufl.Form)
        else form.function_space
    )
    b, result = ds.assemble_vector(form), fem.Function(V)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    result.x.array[: len(b.array)] = b.array
    return gather(result)


def integral(expression, domain):
    return COMM.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(domain, degree=10))))


@pytest.mark.parametrize(
    "kernel",
    [
        plain(lambda r: np.exp(-r)),
        plain(lambda r: np.exp(-r), 2.0),
        ds.TwoPointKernel(lambda x, y: np.exp(-abs(x - y)[0])),
    ],
)
def test_the_largest_eigenvalue_of_the_exponential_covariance(kernel):
    V = box(40, 1, jitter=0.2)
    value = scipy.linalg.eigvalsh(matrix(V, kernel), gather_matrix(ds.assemble_matrix(mass(V)), V))[
        -1
    ]
    assert value == pytest.approx(
        2 / (1 + brentq(lambda w: w * np.tan(w) - 1, 0, 1.5) ** 2), rel=1e-5
    )


@pytest.mark.parametrize(
    "kernel", [plain(np.ones_like, 0.2), ds.TwoPointKernel(lambda x, y: 1.0, 0.2)]
)
def test_the_area_in_reach_of_a_point_near_a_corner(kernel):
    V = unit_square(20)[0]
    (row,) = np.flatnonzero(
        gather(interpolate(V, lambda x: np.hypot(x[0] - 0.05, x[1] - 0.05))) < 1e-9
    )
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 0.05, x[1] - 0.05) < 1e-9)
    area = matrix(V, kernel, dofs=dofs, tol=1e-3)[row].sum() / 0.05**2
    assert area == pytest.approx(0.0537, abs=3e-4)  # The hat averages it.


@pytest.mark.parametrize(("alpha", "offset"), [(2 / 3, 0.0), (0.95, 30.0)])
def test_a_weakly_singular_kernel_on_a_constant(alpha, offset):
    V, x = box(16, 1, half=0.5), np.linspace(0, 1, 17)
    twice_integrated = (x ** (3 - alpha) + (1 - x) ** (3 - alpha)) / np.prod(np.r_[1:4] - alpha)
    exact = 16 * np.diff(twice_integrated, 2) + offset / 16
    kernel = plain(lambda r: 1 + offset * r**alpha, alpha=alpha)
    assert matrix(V, kernel, tol=1e-6).sum(axis=1)[1:-1] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("dim", "degree", "cells"),
    [(1, 0, grid), (2, 0, grid), (2, 1, grid), (3, 1, grid), (2, 2, boxes)],
)
@pytest.mark.parametrize(
    "profile", [lambda r: np.exp(-(r**2) / 5000), lambda r: (1 - r**2) * np.exp(-(r**2) / 2)]
)
def test_smooth_kernels_against_a_plain_gauss_rule(dim, degree, cells, profile):
    V = space(*cells(6 if dim < 3 else 2, dim, jitter=0.15), degree)
    cell = V.mesh.basix_cell()
    Q = fem.functionspace(V.mesh, basix.ufl.quadrature_element(cell, degree=8))
    points = np.vstack(
        COMM.allgather(Q.tabulate_dof_coordinates()[: Q.dofmap.index_map.size_local])
    )
    W = dense(ds.assemble_matrix(ufl.TrialFunction(Q) * ufl.TestFunction(V) * ufl.dx(degree=8)))
    exact = W @ profile(np.linalg.norm(points[:, None] - points, axis=2)) @ W.T
    assert row_error(dense(ds.assemble_convolution_matrix(V, plain(profile))), exact) < 1e-4


@pytest.mark.parametrize("dim", [1, 2])
def test_a_kernel_that_is_not_symmetric(dim):
    V = box(6, dim, jitter=0.2)
    (u, v), x = arguments(V), ufl.SpatialCoordinate(V.mesh)
    exact = np.outer(*(vector(f * v * ufl.dx(degree=8)) for f in (ufl.cos(x[0]), x[0] - x[0] ** 2)))
    assert row_error(matrix(V, SEPARABLE), exact) < 1e-4
    A = ds.assemble_matrix(2 * ds.convolution(SEPARABLE, u, v) - mass(V))
    assert (
        row_error(gather_matrix(A, V), 2 * exact - gather_matrix(ds.assemble_matrix(mass(V)), V))
        < 1e-4
    )


@pytest.mark.parametrize(
    "kind", ["sum", "nonlinear", "gradient", "P0", "P2", "DG1", "points", "tensor", "weighted"]
)
def test_any_expression_may_be_convolved(kind):
    V = box(8, jitter=0.2)
    domain, v, x = V.mesh, ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    elements = {"P0": ("DG", 0), "P2": ("Lagrange", 2), "DG1": ("DG", 1)}
    elements["points"] = basix.ufl.quadrature_element(domain.basix_cell(), degree=10)
    w = interpolate(
        fem.functionspace(domain, elements[kind]) if kind in elements else V,
        lambda x: np.sin(x[0] + 1),
    )
    u = {"sum": 3 * w - w / 2, "nonlinear": ufl.tanh(w), "gradient": w.dx(0)}.get(kind, w)
    factor = 1 + x[1] if kind == "weighted" else 1
    exact = integral(u * (x[0] - x[0] ** 2), domain) * vector(
        factor * ufl.cos(x[0]) * v * ufl.dx(degree=8)
    )
    pair = (
        (ufl.as_tensor([[u, 1], [0, u]]), v * ufl.Identity(2) / 2)
        if kind == "tensor"
        else (u, factor * v)
    )
    assert (
        np.abs(vector(ds.convolution(SEPARABLE, *pair)) - exact).sum() < 2e-4 * np.abs(exact).sum()
    )


def test_an_integral_equation_and_its_action():
    V, scale = box(16, 1), [1.0]
    (u, v), kernel = arguments(V), ds.TwoPointKernel(lambda x, y: scale[0] * x[0] * y[0])
    a = mass(V) - ds.convolution(kernel, u, v)
    problem = linear_problem(a, ufl.SpatialCoordinate(V.mesh)[0] * v * ufl.dx, [], None)
    for scale[0] in (1.0, 0.5):
        assert max_error(problem.solve(), lambda x: x[0] / (1 - 2 * scale[0] / 3)) < 1e-8
    assert np.allclose(vector(a.action(problem.u)), gather_matrix(problem.A, V) @ gather(problem.u))


def test_newton_has_the_exact_jacobian():
    V = box(8, jitter=0.2)
    w, v = interpolate(V, lambda x: np.sin(2 * x[0])), ufl.TestFunction(V)
    hat = plain(lambda r: (1 - 8 * r**2) * np.exp(-8 * r**2))
    F = (w - 1) * v * ufl.dx - ds.convolution(hat, ufl.tanh(w) + w.dx(0) ** 2 / 9, v, tol=1e-3)
    problem = ds.NonlinearProblem(F, w, petsc_options_prefix="n_")
    J, step, start = (
        gather_matrix(problem.A, V),
        interpolate(V, lambda x: np.cos(5 * x[1])),
        w.x.array.copy(),
    )
    ends = []
    for sign in (1, -1):
        w.x.array[:] = start + sign * 1e-5 * step.x.array
        ends.append(vector(F))
    assert np.abs((ends[0] - ends[1]) / 2e-5 - J @ gather(step)).max() < 1e-8
    problem.solve()
    assert np.abs(vector(F)).max() < 1e-9
    assert problem.solver.getIterationNumber() <= 6


def test_the_normalised_average_keeps_a_constant():
    V = box(8, jitter=0.2)
    u, v = arguments(V)
    cone, w = plain(lambda r: 1 - r / 0.5, 0.5), interpolate(V, lambda x: 7 * everywhere(x))
    weights = linear_problem(mass(V), ds.convolution(cone, 1.0, v), []).solve()
    average = linear_problem(weights * u * v * ufl.dx, ds.convolution(cone, w, v), []).solve()
    assert max_error(average, w) < 1e-3


def test_bad_convolutions():
    V, kernel = box(4), plain(np.ones_like, 0.5)
    u, v = arguments(V)
    for call, error, words in [
        (lambda: ds.convolution(ds.FractionalKernel(0.2, 0.5), u, v), ValueError, "not integrable"),
        (lambda: ds.convolution(plain(lambda r: r**-2.0), u, v), ValueError, "not integrable"),
        (lambda: ds.convolution(ds.BondBasedKernel(0.5), u, v), ValueError, "scalar kernel"),
        (lambda: ds.convolution(np.exp, u, v), TypeError, "RadialKernel"),
        (lambda: ds.convolution(kernel, v, u), ValueError, "test function"),
        (lambda: ds.convolution(kernel, ufl.grad(u), v), ValueError, "same shape"),
        (lambda: ds.TwoPointKernel(lambda r: r), TypeError, "two points"),
        (lambda: matrix(V, ds.TwoPointKernel(lambda x, y: x * y)), ValueError, "shape"),
        (
            lambda: matrix(V, ds.TwoPointKernel(lambda x, y: np.where(x[0] > 0.5, np.inf, 1))),
            ValueError,
            "infinite",
        ),
        (
            lambda: ds.splice(
                stiffness(V) + ds.convolution(kernel, u, v),
                kernel,
                ds.NonlocalRegion(V),
                check_local_limit=False,
            ),
            ValueError,
            "outside",
        ),
    ]:
        with pytest.raises(error, match=words):
            call()
    with pytest.raises(ValueError, match="horizon"):
        matrix(box(4, 1), ds.TwoPointKernel(lambda x, y: abs(x - y)[0] < 0.3), tol=1e-6)


@pytest.mark.parametrize(
    "element",
    [
        basix.ufl.quadrature_element("triangle", (3,), degree=2),
        basix.ufl.quadrature_element("triangle", (2, 2), degree=2),
        basix.ufl.quadrature_element("triangle", (2, 2), degree=2, symmetry=True),
        basix.ufl.element("DG", "triangle", 0, shape=(3, 3), symmetry=True),
        basix.ufl.element("RT", "triangle", 1),
    ],
    ids=["vector", "tensor", "symmetric", "symmetric P0", "Raviart-Thomas"],
)
def test_each_component_of_a_vector_or_tensor_is_convolved(element):
    """A disc's indicator has this double integral over the unit square."""
    domain, disc = box(4, half=0.5).mesh, np.pi * 0.25**2 - 8 * 0.25**3 / 3 + 0.25**4 / 2
    w = fem.Function(fem.functionspace(domain, element))
    if element.block_size == 1:
        w.interpolate(lambda x: np.outer([1.0, 2.0], np.ones(x.shape[1])))
    else:
        w.x.array.reshape(-1, element.block_size)[:] = 1.0 + np.arange(element.block_size)
    q = ufl.TestFunction(fem.functionspace(domain, ("DG", 0, w.ufl_shape)))
    b = ds.assemble_vector(ds.convolution(plain(np.ones_like, 0.25), w, q))
    values = [
        COMM.allreduce(fem.assemble_scalar(fem.form(w[index] * ufl.dx(degree=2))))
        for index in np.ndindex(w.ufl_shape)
    ]
    sums = COMM.allreduce(b.array.reshape(-1, len(values)).sum(axis=0))
    assert sums == pytest.approx(disc * np.array(values), rel=1e-4)
