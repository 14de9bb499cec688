"""UFL's operations on spliced forms and convolutions: adjoints, functionals and derivatives."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from general import dense
from helpers import (
    arguments,
    box,
    by_cell,
    elasticity,
    everywhere,
    fix,
    in_global_order,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    order,
    stiffness,
)
from ufl import dx, grad, inner

import dolfinx_splice as ds

KERNEL = ds.ConstantKernel(0.35)
SKEW = ds.TwoPointKernel(lambda x, y: 1 + x[0] - 2 * y[1] * x[1])


def centre(x):
    return np.abs(x).max(axis=0) < 0.4


def wave(V, k):
    size = int(np.prod(V.value_shape))
    return interpolate(V, lambda x: np.sin(k * x[:size] + x[1] + 1))


FORMS = {
    "own rows": lambda V, a, region: ds.splice(2 * stiffness(V) + mass(V), KERNEL, region),
    "material": lambda V, a, region: ds.splice(a, KERNEL, region),
    "conservative": lambda V, a, region: ds.splice(a, KERNEL, region, conservative=True),
    "weight": lambda V, a, region: ds.splice(a, KERNEL, region, exterior="free"),
    "replaced": lambda V, a, region: ds.splice(
        a + ufl.avg(ufl.TrialFunction(V)) * ufl.TestFunction(V)("+") * ufl.dS,
        KERNEL,
        region,
        check_local_limit=False,
    ),
    "convolution": lambda V, a, region: (
        a + 0.1 * ds.convolution(SKEW, ufl.TrialFunction(V).dx(0), ufl.TestFunction(V))
    ),
}


@pytest.mark.parametrize("name", FORMS)
def test_adjoints_actions_and_functionals_agree_with_the_matrix(name):
    V = box(8, jitter=0.2, ghost_mode=mesh.GhostMode.shared_facet)
    kappa = by_cell(V, lambda x: 2 + x[0])
    a = FORMS[name](V, kappa * inner(*map(grad, arguments(V))) * dx, ds.NonlocalRegion(V, centre))
    A, w, z = dense(ds.assemble_matrix(a)), wave(V, 2), wave(V, 3)
    x, y = in_global_order(w), in_global_order(z)
    assert np.abs(A - A.T).max() > 1e-3
    assert np.allclose(dense(ds.assemble_matrix(ufl.adjoint(a))), A.T, atol=1e-12)
    assert np.allclose(in_global_order(ds.assemble_vector(ufl.action(a, w))), A @ x, atol=1e-12)
    assert np.allclose(
        in_global_order(ds.assemble_vector(ufl.action(ufl.adjoint(a), z))), y @ A, atol=1e-12
    )
    assert ds.assemble_scalar(a(z, w)) == pytest.approx(y @ A @ x)
    u, v = arguments(V)
    both = ufl.replace(a, {u: 2 * w - z, v: z + 3 * w})
    assert ds.assemble_scalar(both) == pytest.approx((y + 3 * x) @ A @ (2 * x - y))
    hessian = ufl.derivative(ufl.derivative(ufl.energy_norm(a, w), w), w)
    assert np.allclose(dense(ds.assemble_matrix(hessian)), A + A.T, atol=1e-12)


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize("name", ["own rows", "material"])
def test_an_adjoint_problem_with_values_on_the_boundary(name, matrix_free):
    V = box(10, jitter=0.2)
    kappa, bcs = by_cell(V, lambda x: 2 + x[0]), [fix(V, lambda x: x[0])]
    a = FORMS[name](V, kappa * inner(*map(grad, arguments(V))) * dx, ds.NonlocalRegion(V, centre))
    z = linear_problem(ufl.adjoint(a), load(V), bcs, None, matrix_free=matrix_free).solve()
    A, b = (
        dense(ds.assemble_matrix(a)),
        in_global_order(ds.assemble_vector(0 * a.action(z) + load(V))),
    )
    free = in_global_order(interpolate(V, lambda x: np.abs(x).max(axis=0) < 0.999)) > 0
    values, given = in_global_order(z), in_global_order(interpolate(V, lambda x: x[0]))
    assert np.array_equal(values[~free], given[~free])
    assert np.abs(values @ A - b)[free].max() < (1e-4 if matrix_free else 1e-9)


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("vector", [False, True])
def test_the_adjoint_gradient_passes_a_taylor_test(vector, conservative):
    """It starts from a uniform coefficient, which for bonds is Poisson's ratio."""
    V = box(8, jitter=0.2, vector=vector)
    m, u, v = by_cell(V, lambda x: 0.3 + 0 * x[0]), fem.Function(V), ufl.TestFunction(V)
    local = (
        ufl.action(elasticity(V, 1.0, m), u)
        if vector
        else ufl.exp(m + u) * inner(grad(u), grad(v)) * dx
    )
    kernel = ds.BondBasedKernel(0.35) if vector else KERNEL
    F = ds.splice(
        local - load(V, np.ones(V.value_shape)),
        kernel,
        ds.NonlocalRegion(V, centre),
        conservative=conservative,
    )
    problem = ds.NonlinearProblem(F, u, bcs=[fix(V)], petsc_options_prefix="n_")
    misfit = inner(u - wave(V, 2), u - wave(V, 2)) * dx

    def objective():
        problem.solve()
        return ds.assemble_scalar(misfit)

    first = objective()
    z = linear_problem(
        ufl.adjoint(ufl.derivative(F, u)), -ufl.derivative(misfit, u), [fix(V)], None
    ).solve()
    gradient = in_global_order(ds.assemble_vector(ufl.derivative(ufl.action(F, z), m)))
    other = ufl.action(ufl.adjoint(ufl.derivative(F, m)), z)
    assert np.allclose(in_global_order(ds.assemble_vector(other)), gradient, atol=1e-14)
    assert np.allclose(
        in_global_order(z) @ dense(ds.assemble_matrix(ufl.derivative(F, m))), gradient, atol=1e-14
    )
    direction, steps, rests = (
        by_cell(V, lambda x: np.sin(5 * x[0] + 3 * x[1] + 1)),
        [1e-2, 1e-3, 1e-4],
        [],
    )
    for step in steps:
        m.x.array[:] = 0.3 + step * direction.x.array
        rests.append(abs(objective() - first - step * gradient @ in_global_order(direction)))
    assert order(steps, rests) == pytest.approx(2, abs=0.05)


def test_both_factors_of_a_convolution_are_differentiated():
    V = box(5, jitter=0.2)
    w, v, step = wave(V, 2), ufl.TestFunction(V), wave(V, 3)
    F = ds.convolution(SKEW, ufl.tanh(w), ufl.exp(w) * v)
    slope, start = (
        dense(ds.assemble_matrix(ufl.derivative(F, w))) @ in_global_order(step),
        w.x.array.copy(),
    )
    values = []
    for size in (1e-5, -1e-5):
        w.x.array[:] = start + size * step.x.array
        values.append(in_global_order(ds.assemble_vector(F)))
    assert np.abs((values[0] - values[1]) / 2e-5 - slope).max() < 1e-9


def test_replace_changes_the_material():
    V = box(8, jitter=0.2)
    region, constant = ds.NonlocalRegion(V, centre), fem.Constant(V.mesh, 2.0)
    kappa, g = by_cell(V, lambda x: 2 + x[0]), inner(*map(grad, arguments(V)))
    a = ufl.replace(ds.splice(constant * g * dx, KERNEL, region), {constant: kappa})
    expected = ds.splice(kappa * g * dx, KERNEL, region)
    assert np.allclose(
        dense(ds.assemble_matrix(a)), dense(ds.assemble_matrix(expected)), atol=1e-13
    )


def test_a_weight_that_depends_on_the_unknown_is_solved_for():
    V = box(6, jitter=0.2)
    u, v, region = fem.Function(V), ufl.TestFunction(V), ds.NonlocalRegion(V, everywhere)
    F = ds.splice(
        (1 + u**2) * inner(grad(u), grad(v)) * dx, KERNEL, region, exterior="free", tol=1e-2
    )
    L = ufl.SpatialCoordinate(V.mesh)[0] * v * dx
    ds.NonlinearProblem(F + u * v * dx - L, u, petsc_options_prefix="n_").solve()
    a = ds.splice(None, KERNEL, region, exterior="free", weight=1 + u**2, tol=1e-2) + mass(V)
    assert max_error(linear_problem(a, L, []).solve(), u) < 1e-8


def test_what_ufl_must_not_do_in_silence():
    V = box(6)
    kappa, (u, v), w = by_cell(V, lambda x: 2 + x[0]), arguments(V), wave(V, 2)
    region, g = ds.NonlocalRegion(V, centre), inner(grad(u), grad(v))
    weighted = ds.splice(kappa * g * dx, KERNEL, region, weight=kappa)
    a, own = ds.splice(kappa**2 * g * dx, KERNEL, region), ds.splice(None, KERNEL, region)
    for form, words in [
        (ufl.derivative(weighted.action(w), kappa), "cannot follow"),
        (ufl.replace(weighted, {kappa: kappa.copy()}), "cannot follow"),
        (ufl.replace(own, {u: kappa * u}), "own rows act on a field"),
        (ufl.replace(a, {v: w * v}), "chooses its rows by dofs"),
        (ufl.derivative(ufl.derivative(a(w, w), kappa), kappa), "no second derivative"),
    ]:
        with pytest.raises((ValueError, NotImplementedError), match=words):
            ds.assemble_matrix(form)
