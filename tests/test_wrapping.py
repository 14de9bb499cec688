"""`splice` around a residual, and around one field of a mixed space."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from helpers import (
    box,
    everywhere,
    fix,
    inclusion,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    outside,
    stiffness,
)
from ufl import dx, grad, inner

import dolfinx_splice as ds

KERNEL = ds.FractionalKernel(0.4, 0.4)
COUPLINGS = [{}, {"conservative": True}, {"exterior": "free", "weight": 1.0}]


def right(x):
    return x[0] > -0.3


@pytest.mark.parametrize("options", COUPLINGS)
def test_a_residual_in_a_sum_of_functions(options):
    V = box(8, jitter=0.2)
    uh, v, region = fem.Function(V), ufl.TestFunction(V), ds.NonlocalRegion(V, right)
    old, theta = (
        interpolate(V, lambda x: (1 - x[0] ** 2) * (1 - x[1] ** 2)),
        fem.Constant(V.mesh, 0.3),
    )
    middle = theta * uh + (1 - theta) * old
    F = (uh - old) * v * dx + 0.1 * ds.splice(
        inner(grad(middle), grad(v)) * dx, KERNEL, region, **options
    )
    problem = ds.NonlinearProblem(F, uh, bcs=[fix(V)], petsc_options_prefix="n_")
    s = ds.splice(stiffness(V), KERNEL, region, **options)
    for theta.value in (0.3, 1.0):
        L = (mass(V) - 0.1 * (1 - theta) * s).action(old)
        assert (
            max_error(
                problem.solve(), linear_problem(mass(V) + 0.1 * theta * s, L, [fix(V)]).solve()
            )
            < 1e-9
        )
        assert problem.solver.getIterationNumber() <= 2


@pytest.mark.parametrize("options", COUPLINGS)
@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_one_field_acts_on_the_rows_of_another(nonlinear, vector, options):
    """Solve A c = f and mu = c, with the equation for c tested by mu's test function."""
    V, kernel = box(6, jitter=0.2, vector=vector), ds.BondBasedKernel(0.4) if vector else KERNEL
    other = element("Lagrange", "triangle", 2)
    W = fem.functionspace(V.mesh, mixed_element([other, V.ufl_element(), V.ufl_element()]))
    w, (r, q, v) = fem.Function(W), ufl.TestFunctions(W)
    p, c, mu = ufl.split(w) if nonlinear else ufl.TrialFunctions(W)
    energy = inner(grad(c), grad(v))
    if vector:
        energy = 2 * inner(ufl.sym(grad(c)), grad(v)) + ufl.div(c) * ufl.div(v)
    a = ds.splice(energy * dx, kernel, ds.NonlocalRegion(W.sub(2), right), **options)
    a += (p * r + inner(mu - c, q)) * dx
    L = inner(fem.Constant(V.mesh, np.ones(V.value_shape)), v) * dx
    bcs = [
        fem.dirichletbc(
            fem.Function(V), fem.locate_dofs_geometrical((W.sub(k), V), outside), W.sub(k)
        )
        for k in (1, 2)
    ]
    if nonlinear:
        ds.NonlinearProblem(a - L, w, bcs=bcs, petsc_options_prefix="n_").solve()
    else:
        linear_problem(a, L, bcs, None, u=w).solve()
    s = ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, right), **options)
    exact = linear_problem(s, load(V, np.ones(V.value_shape)), [fix(V)]).solve()
    assert max_error(interpolate(V, w.sub(1)), exact) < 1e-9


def test_a_component_of_a_vector_space_and_a_convolution_between_fields():
    W = box(6, jitter=0.2, vector=True)
    V = fem.functionspace(W.mesh, ("Lagrange", 1))
    (u, v), smooth = (
        (ufl.TrialFunction(W), ufl.TestFunction(W)),
        ds.GaussianKernel(0.2, 0.5, normalize=False),
    )
    region = ds.NonlocalRegion(W.sub(1), inclusion)
    a = (
        ds.splice(inner(grad(u[1]), grad(v[1])) * dx, KERNEL, region, conservative=False)
        + inner(u, v) * dx
    )
    w = linear_problem(
        a - ds.convolution(smooth, u[1], v[0]),
        v[1] * ufl.SpatialCoordinate(W.mesh)[0] ** 2 * dx,
        [],
    ).solve()
    s = ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, inclusion), conservative=False)
    test = ufl.TestFunction(V)
    second = linear_problem(
        s + mass(V), test * ufl.SpatialCoordinate(W.mesh)[0] ** 2 * dx, []
    ).solve()
    first = linear_problem(mass(V), ds.convolution(smooth, second, test), []).solve()
    assert (
        max_error(interpolate(V, w.sub(1)), second) + max_error(interpolate(V, w.sub(0)), first)
        < 1e-11
    )
    assert (region.dofs % 2 == 1).all()


def test_what_cannot_be_wrapped():
    V = box(6)
    W = fem.functionspace(
        V.mesh, mixed_element([V.ufl_element(), element("Lagrange", "triangle", 2)])
    )
    (c, mu), (q, _), region = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        ds.NonlocalRegion(V, inclusion),
    )
    uh, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    for call, error, words in [
        (lambda: ds.NonlocalRegion(W, everywhere), NotImplementedError, r"W.sub\(i\)"),
        (
            lambda: ds.splice(inner(grad(c), grad(q)) * dx, KERNEL, region),
            ValueError,
            r"W.sub\(i\)",
        ),
        (
            lambda: ds.splice(
                inner(grad(mu), grad(q)) * dx, KERNEL, ds.NonlocalRegion(W.sub(0)), weight=1.0
            ),
            ValueError,
            "contradicts",
        ),
        (
            lambda: ds.splice(
                inner(grad(uh) + grad(old), grad(v)) * dx, KERNEL, region, check_local_limit=False
            ),
            ValueError,
            "one splice for each",
        ),
        (
            lambda: ds.splice(
                inner(grad(uh**2), grad(v)) * dx, KERNEL, region, check_local_limit=False
            ),
            ValueError,
            "of one field",
        ),
    ]:
        with pytest.raises(error, match=words):
            call()
