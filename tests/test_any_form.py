"""As the horizon shrinks, a spliced form tends to the wrapped one, whatever that holds."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from general import boxes, dense
from helpers import (
    COMM,
    arguments,
    box,
    by_cell,
    create_mesh,
    elasticity,
    everywhere,
    fix,
    gather,
    grid,
    in_global_order,
    interpolate,
    linear_problem,
    load,
    mass,
    stiffness,
)
from ufl import div, dot, dx, grad, inner

import dolfinx_splice as ds
from dolfinx_splice import compat

TINY = 2e-3  # on cells of 1/6
COUPLINGS = pytest.mark.parametrize("conservative", [False, True])


def disc(x):
    return np.hypot(x[0], x[1]) < 0.6


def halves(V):
    return by_cell(V, lambda x: np.where(x[0] < 0, 1.0, 10.0))


def distance(u, exact):
    values = [in_global_order(w) for w in (u, exact)]
    return np.abs(values[0] - values[1]).max() / np.abs(values[1]).max()


def subdomains(V, u, v):
    count = V.mesh.topology.index_map(2).size_local
    cells = np.arange(count, dtype=np.int32)
    values = (mesh.compute_midpoints(V.mesh, 2, cells)[:, 0] > 0).astype(np.int32)
    measure = dx(domain=V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, cells, values))
    return inner(grad(u), grad(v)) * measure(0) + 7 * inner(grad(u), grad(v)) * measure(1)


def nitsche(V, u, v):
    n = ufl.FacetNormal(V.mesh)
    sides = (90 * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u) * ufl.ds
    return inner(grad(u), grad(v)) * dx + sides


WIND = ufl.as_vector([8.0, 3.0])
SCALAR_FORMS = {
    "multiple": lambda V, u, v: 3 * inner(grad(u), grad(v)) * dx,
    "two materials": lambda V, u, v: halves(V) * inner(grad(u), grad(v)) * dx,
    "heat step": lambda V, u, v: (u * v + 0.01 * inner(grad(u), grad(v))) * dx,
    "tensor": lambda V, u, v: (5 * u.dx(0) * v.dx(0) + u.dx(1) * v.dx(1)) * dx,
    "transport": lambda V, u, v: (inner(grad(u), grad(v)) + dot(WIND, grad(u)) * v) * dx,
    "drift": lambda V, u, v: inner(grad(u) - WIND * u, grad(v)) * dx,
    "cut cells": lambda V, u, v: (
        (
            u * v
            + ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0.07, 1, 30)
            * dot(grad(u), grad(v))
        )
        * dx
    ),
    "subdomains": subdomains,
    "boundary terms": nitsche,
}


@COUPLINGS
@pytest.mark.parametrize("name", SCALAR_FORMS)
def test_linear_forms(name, conservative):
    V = box(12, jitter=0.2)
    F = SCALAR_FORMS[name](V, *arguments(V)) - load(V)
    bcs = [] if name == "boundary terms" else [fix(V)]
    spliced = ds.splice(
        F, ds.ConstantKernel(TINY), ds.NonlocalRegion(V, disc), conservative=conservative
    )
    u = linear_problem(*ufl.system(spliced), bcs, None).solve()
    assert 0 < distance(u, linear_problem(*ufl.system(F), bcs).solve()) < 1e-3


@COUPLINGS
@pytest.mark.parametrize("kernel", [ds.BondBasedKernel(TINY), ds.ConstantKernel(TINY)])
def test_steel_in_si_units(kernel, conservative):
    V = box(12, jitter=0.2, vector=True)
    a, L = elasticity(V, fem.Constant(V.mesh, 2.1e11), 0.3), load(V, [0.0, -7.7e4])
    spliced = ds.splice(a, kernel, ds.NonlocalRegion(V, disc), conservative=conservative)
    u = linear_problem(spliced, L, [fix(V)], None).solve()
    assert 0 < distance(u, linear_problem(a, L, [fix(V)]).solve()) < 1e-3


def neo_hooke(u):
    F = ufl.Identity(2) + grad(u)
    energy = inner(F, F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2
    return ufl.derivative((energy + 1.5 * u[1]) * dx, u)


RESIDUALS = {
    "1 + u²": lambda u, v: ((1 + u**2) * inner(grad(u), grad(v)) - 9 * v) * dx,
    "minimal surface": lambda u, v: (
        (inner(grad(u), grad(v)) / ufl.sqrt(1 + dot(grad(u), grad(u))) - v) * dx
    ),
    "neo-Hooke": lambda u, v: neo_hooke(u),
}


@COUPLINGS
@pytest.mark.parametrize("name", RESIDUALS)
def test_newton_is_as_fast_as_on_the_local_form(name, conservative):
    V = box(12, jitter=0.2, vector=name == "neo-Hooke")
    u, kind = fem.Function(V), ds.BondBasedKernel if V.value_shape else ds.ConstantKernel
    F, region = RESIDUALS[name](u, ufl.TestFunction(V)), ds.NonlocalRegion(V, disc)

    def solve(F):
        u.x.array[:] = 0.0
        problem = ds.NonlinearProblem(F, u, bcs=[fix(V)], petsc_options_prefix="n_")
        return problem.solve().copy(), problem.solver.getIterationNumber()

    exact, count = solve(F)
    for horizon, low, high in ((TINY, 0.0, 1e-3), (0.2, 1e-4, 0.1)):
        found, steps = solve(ds.splice(F, kind(horizon), region, conservative=conservative))
        assert low < distance(found, exact) < high
        assert count > 2 and steps <= count + 1


@pytest.mark.parametrize("exterior", ["free", "opaque"])
@pytest.mark.parametrize("name", ["two materials", "tensor", "subdomains", "heat step"])
def test_a_free_exterior_takes_the_material_as_its_weight(name, exterior):
    V = box(6, jitter=0.2)
    a, region = SCALAR_FORMS[name](V, *arguments(V)), ds.NonlocalRegion(V, everywhere)
    kernel, local = ds.ConstantKernel(0.4), dense(ds.assemble_matrix(a))
    weight = {"two materials": halves(V), "subdomains": (1 + 2 * halves(V)) / 3, "heat step": 0.01}
    weight = weight.get(name, 1.0)
    rows = dense(ds.assemble_nonlocal_matrix(V, kernel, exterior=exterior, weight=weight))
    u, v = arguments(V)
    rest = local - dense(ds.assemble_matrix(weight * inner(grad(u), grad(v)) * dx))
    found = dense(ds.assemble_matrix(ds.splice(a, kernel, region, exterior=exterior)))
    assert np.abs(found - rest - rows).max() < 1e-4 * np.abs(rows).max()


def test_free_bonds_carry_what_they_can_of_any_poisson_ratio():
    V = box(5, jitter=0.2, vector=True)
    kernel, region = ds.BondBasedKernel(0.5), ds.NonlocalRegion(V, everywhere)
    bonds = dense(ds.assemble_nonlocal_matrix(V, kernel, exterior="free"))
    bonds -= dense(ds.assemble_matrix(stiffness(V)))
    for ratio, modulus in ((0.0, 0.25), (0.4, 1 / 2.8)):
        a = elasticity(V, 1.0, ratio)
        found = dense(ds.assemble_matrix(ds.splice(a, kernel, region, exterior="free")))
        assert np.allclose(found - dense(ds.assemble_matrix(a)), modulus * bonds, atol=1e-12)


def test_a_kernel_of_a_stated_size_is_not_rescaled():
    V = box(8, jitter=0.2)
    kernel = ds.RadialKernel(lambda r: 1 + 0 * r, 0.4, normalize=False)
    region, limit = ds.NonlocalRegion.interior(V, kernel), np.pi * 0.4**4 / 8
    rows = dense(ds.assemble_nonlocal_matrix(V, kernel, region.dofs))
    inside, three = rows.any(axis=1), by_cell(V, lambda x: 3 + 0 * x[0])
    for factor, expected in ((1.0, 1.0), (3.0, 3.0), (three, 3.0), (limit, 1.0)):
        form = factor * inner(*map(grad, arguments(V))) * dx
        found = dense(ds.assemble_matrix(ds.splice(form, kernel, region)))[inside]
        assert np.abs(found - expected * rows[inside]).max() < 1e-4 * np.abs(rows).max()


def test_on_p0_the_gradients_say_what_the_material_is():
    V = box(6, jitter=0.2, degree=0)
    (u, v), kernel, region = arguments(V), ds.ConstantKernel(0.5), ds.NonlocalRegion(V, everywhere)
    a = ds.splice((u * v + halves(V) * inner(grad(u), grad(v))) * dx, kernel, region)
    expected = ds.splice(None, kernel, region, weight=halves(V)) + mass(V)
    assert np.allclose(dense(ds.assemble_matrix(a)), dense(ds.assemble_matrix(expected)))
    with pytest.raises(ValueError, match="On P0"):
        ds.splice(u.dx(0) * v.dx(0) * dx, kernel, region)


def test_the_other_fields_of_a_mixed_space_stay_local():
    domain = box(6, jitter=0.2).mesh
    fields = [element("Lagrange", "triangle", 1, shape=(2,)), element("Lagrange", "triangle", 1)]
    W = fem.functionspace(domain, mixed_element(fields))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) + div(u) * q + inner(grad(p), grad(q))) * dx
    region, local = ds.NonlocalRegion.interior(W.sub(0), 0.3), dense(ds.assemble_matrix(a))
    found = dense(ds.assemble_matrix(ds.splice(a, ds.ConstantKernel(0.3), region)))
    changed = np.flatnonzero(np.abs(found - local).max(axis=1) > 1e-12)
    start = W.dofmap.index_map.local_range[0]
    assert np.array_equal(changed, np.concatenate(COMM.allgather(region.dofs + start)))
    found = dense(ds.assemble_matrix(ds.splice(a, ds.ConstantKernel(1e-4), region)))
    assert np.abs(found - local).max() < 2e-3


def with_curved_rim(n=10):
    """Second-order triangles of (-1, 1)², whose edges on the boundary bulge."""
    x, cells = grid(n, jitter=0.2)
    edges = np.sort(cells[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2), axis=1)
    edges, numbers = np.unique(edges, axis=0, return_inverse=True)
    middles = x[edges].mean(axis=1)
    middles *= np.where(np.abs(middles).max(axis=1) > 0.999, 1.02, 1.0)[:, None]
    nodes, mine = (
        np.hstack([cells, len(x) + numbers.reshape(-1, 3)]),
        slice(None if COMM.rank == 0 else 0),
    )
    domain = ufl.Mesh(element("Lagrange", "triangle", 2, shape=(2,)))
    return compat.create_mesh(COMM, nodes[mine], domain, np.vstack([x, middles])[mine])


@COUPLINGS
def test_curved_cells_may_be_local(conservative):
    kernel, changes = ds.ConstantKernel(0.25), []
    for domain in (with_curved_rim(), create_mesh(*grid(10, jitter=0.2))):
        V = fem.functionspace(domain, ("Lagrange", 1))
        region = ds.NonlocalRegion(V, lambda x: np.abs(x).max(axis=0) < 0.3)
        w = interpolate(V, lambda x: np.cos(3 * x[0] + x[1]))
        a = stiffness(V) + halves(V) * inner(*map(grad, arguments(V))) * dx
        spliced = ds.splice(a, kernel, region, conservative=conservative)
        changes.append(ds.assemble_scalar(ufl.action(ufl.action(spliced - a, w), w)))
    assert changes[0] == pytest.approx(changes[1], rel=1e-9)
    V = fem.functionspace(with_curved_rim(), ("Lagrange", 1))
    inner_rows = ds.NonlocalRegion.interior(V, kernel)
    a = ds.splice(stiffness(V), kernel, inner_rows, conservative=conservative)
    assert inner_rows.size > 8 and gather(linear_problem(a, load(V), [fix(V)]).solve()).max() > 0.25
    a = ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, everywhere), conservative=conservative)
    for form in (a, ds.convolution(kernel, *arguments(V))):
        with pytest.raises(NotImplementedError, match=r"Curved cells .* at \("):
            ds.assemble_matrix(form, [fix(V)])


def test_what_has_no_meaning():
    V, W = box(6), fem.functionspace(create_mesh(*boxes(4, 2, 0.0)), ("Lagrange", 1, (2,)))
    (u, v), kernel, uh = arguments(V), ds.ConstantKernel(0.3), fem.Function(V)
    region, g, kappa = ds.NonlocalRegion.interior(V, 0.3), inner(grad(u), grad(v)), halves(V)
    endless, tensor = ds.FractionalKernel(0.5, np.inf), fem.Constant(V.mesh, np.diag([5.0, 1.0]))
    stated = ds.GaussianKernel(0.1, 0.3, normalize=False)
    for form, own, options, words in [
        (div(grad(u)) * div(grad(v)), kernel, {}, "second derivatives"),
        (g + u * v.dx(0).dx(1), kernel, {}, "second derivatives"),
        (u * v * v.dx(0), kernel, {}, "linear in the test function"),
        (kappa * g, endless, {}, "constant scalar"),
        (dot(tensor * grad(u), grad(v)), endless, {}, "constant scalar"),
        (3 * g, kernel, {"weight": 1.0}, "contradicts its weight.* 3, not 1"),
        (g, kernel, {"weight": kappa}, "contradicts its weight"),
        (dot(tensor * grad(u), grad(v)), kernel, {"weight": 5.0}, "contradicts its weight"),
        (3 * g, kernel, {"weight": lambda x, y: 2 + 0 * x[0]}, "contradicts its weight"),
        (uh.dx(0) ** 3 * v.dx(0), kernel, {"exterior": "free"}, "linear in the gradient"),
        (kappa * g, stated, {"conservative": True}, "Normalise"),
        (g - v, kernel, {}, r"ufl\.system"),
    ]:
        with pytest.raises(ValueError, match=words):
            ds.assemble_matrix(ds.splice(form * dx, own, region, **options))
    with pytest.raises(ValueError, match="scalar space"):
        ds.splice(stiffness(W), kernel, ds.NonlocalRegion(W, everywhere), exterior="free")
    with pytest.warns(ds.SpliceWarning, match="stays local"):
        ds.splice(mass(V), kernel, region)


def test_dolfinx_does_not_assemble_the_local_part_in_silence():
    V = box(4)
    a = ds.splice(stiffness(V), ds.ConstantKernel(0.3), ds.NonlocalRegion.interior(V, 0.3))
    assert isinstance(a, ufl.Form) and isinstance(mass(V) + a, ds.SplicedForm)
    for form in (a, mass(V) + a, ds.convolution(ds.ConstantKernel(0.3), *arguments(V))):
        with pytest.raises(TypeError, match="from dolfinx_splice"):
            fem.form(form)
        # DOLFINx tells only the first rank why a compilation has failed.
        with pytest.raises(
            (TypeError, RuntimeError), match="dolfinx_splice" if COMM.rank == 0 else "JIT"
        ):
            fem.form(ufl.adjoint(form))
