"""A closed problem must choose its coupling, since the row splice does not keep its mass."""

import numpy as np
import pytest
import ufl
from basix.ufl import mixed_element
from dolfinx import fem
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
    stiffness,
)

import dolfinx_splice as ds

KERNEL, BOTH = ds.ConstantKernel(0.3), r"closed.*conservative=True.*conservative=False"


def middle(x):
    return (x[0] > -0.5) & (x[0] < 0.1)


def total(u):
    return COMM.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx)))


def blob(**options):
    V = box(200, 1)
    w = interpolate(V, lambda x: np.exp(-200 * (x[0] - 0.05) ** 2))
    a = ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, middle), **options)
    return w, linear_problem(mass(V) + 1e-3 * a, w * ufl.TestFunction(V) * ufl.dx, [], u=w)


@pytest.mark.parametrize(("conservative", "share"), [(True, 1.0), (False, 1.31)])
def test_either_choice_is_followed(conservative, share):
    w, problem = blob(conservative=conservative)
    start = total(w)
    for _ in range(60):
        problem.solve()
    assert total(w) / start == pytest.approx(share, abs=1e-10 if conservative else 0.01)


def test_no_choice_is_refused_and_leaves_u_alone():
    w, problem = blob()
    before = w.x.array.copy()
    with pytest.raises(ValueError, match=BOTH):
        problem.solve()
    assert np.array_equal(w.x.array, before)


def test_every_kind_of_problem_refuses():
    V = box(40, 1)
    region, w, v = ds.NonlocalRegion(V, middle), fem.Function(V), ufl.TestFunction(V)
    a, prefix = ds.splice(stiffness(V), KERNEL, region), {"petsc_options_prefix": "closed_"}
    for solve in (
        linear_problem(mass(V), load(V) - a.action(w), []).solve,
        ds.NonlinearProblem(a.action(w) + (w + w**3 - 1) * v * ufl.dx, w, **prefix).solve,
        ds.OptimizationProblem(mass(V) + a, load(V), **prefix).solve,
        lambda: ds.solve_adaptively(linear_problem(mass(V) + a, load(V), [])),
    ):
        with pytest.raises(ValueError, match=BOTH):
            solve()


def test_it_is_decided_at_each_solve():
    V = box(40, 1)
    region = ds.NonlocalRegion(V, everywhere)
    a = mass(V) + ds.splice(stiffness(V), KERNEL, region, exterior="free")
    problem = linear_problem(a, load(V), [])
    assert total(problem.solve()) == pytest.approx(2)
    region.update(middle)
    with pytest.raises(ValueError, match=BOTH):
        problem.solve()
    problem.bcs.append(fix(V, where=lambda x: x[0] > 0.999))
    assert total(problem.solve()) < 1.5


def test_a_condition_on_another_field_does_not_open_it():
    V = box(40, 1)
    W = fem.functionspace(V.mesh, mixed_element([V.ufl_element()] * 2))
    (u, v), region = arguments(W), ds.NonlocalRegion(W.sub(1), middle)
    a = mass(W) + ds.splice(u[1].dx(0) * v[1].dx(0) * ufl.dx, KERNEL, region)

    def held(k):
        own = W.sub(k).collapse()[0]
        dofs = fem.locate_dofs_geometrical((W.sub(k), own), lambda x: x[0] > 0.999)
        bcs = [fem.dirichletbc(fem.Function(own), dofs, W.sub(k))]
        return linear_problem(a, load(W, [1.0, 1.0]), bcs, None)

    assert 0 < total(held(1).solve()[1]) < 1.5
    with pytest.raises(ValueError, match=BOTH):
        held(0).solve()
