"""The fracture model, and its motion."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cracked import NOTCH, grip, in_motion, notched, pull_for, traction
from dolfinx import fem
from general import boxes, dense, slit
from helpers import (
    COMM,
    arguments,
    box,
    by_cell,
    create_mesh,
    elasticity,
    everywhere,
    gather,
    gather_matrix,
    grid,
    in_global_order,
    interpolate,
    mass,
    space,
)
from ufl import dx, grad, inner

import dolfinx_splice as ds
from dolfinx_splice.fracture import ExplicitProblem, FractureModel


def with_hole(n, dim, jitter, comm=COMM):
    """A graded mesh, without the cells around its centre."""
    x, cells = grid(n, dim, jitter)
    cells = cells[np.abs(x[cells].mean(axis=1)[:, :2] - 0.1).max(axis=1) > 0.25]
    used, cells = np.unique(cells, return_inverse=True)
    x = x[used] + 0.2 * (jitter > 0) * x[used] ** 2
    return space(x, cells.reshape(-1, dim + 1), vector=True, comm=comm)


def anisotropic(V):
    u, v = arguments(V)
    fibre = ufl.as_vector([0.8, 0.6, 0.0][: len(u)])
    return (
        elasticity(V, 1.0, 0.3)
        + 3
        * fibre[ufl.i]
        * ufl.dot(grad(u), fibre)[ufl.i]
        * ufl.dot(fibre, ufl.dot(grad(v), fibre))
        * dx
    )


@pytest.mark.parametrize(
    ("n", "dim", "jitter"), [(14, 2, 0.0), (14, 2, 0.2), (5, 3, 0.0), (5, 3, 0.15)]
)
def test_an_intact_body_passes_the_patch_test_and_is_no_stiffer(n, dim, jitter):
    V = with_hole(n, dim, jitter)
    a, slope = anisotropic(V), np.random.default_rng(0).normal(size=(dim, dim))
    model = FractureModel(a, 1e6, region=ds.NonlocalRegion(V, lambda x: x[0] + x[1] < 0.5))
    model.u.interpolate(lambda x: slope @ x[:dim])
    A, local = dense(model.matrix()), dense(ds.assemble_matrix(a))
    assert np.abs((A - local) @ in_global_order(model.u)).max() < 1e-13
    assert np.linalg.eigvalsh(local - A)[0] > -1e-13 and np.trace(A) < 0.95 * np.trace(local)
    values = np.linalg.eigvalsh(A)
    assert values[0] > -1e-13 and values[dim * (dim + 1) // 2] > 1e-4
    stresses = in_global_order(model.stress()).reshape(-1, dim * dim)
    assert np.ptp(stresses, axis=0).max() < 1e-11


@pytest.mark.parametrize(("n", "dim"), [(20, 2), (6, 3)])
def test_bonds_depend_on_neither_the_ranks_nor_the_order_of_growth(n, dim):
    matrices = []
    for comm, stages in ((MPI.COMM_SELF, [2.0]), (COMM, [-0.5, 0.4, 2.0])):
        V = with_hole(n, dim, 0.15, comm)
        model = FractureModel(elasticity(V, by_cell(V, lambda x: 1 + 9 * (x[1] > 0.3)), 0.2), 1.0)
        problem = ExplicitProblem(model, density=1.0)
        for end in stages:
            model.region.update(lambda x, end=end: x[0] < end)
            problem.step(10)
        matrices.append(gather_matrix(model.matrix(), V))
    assert np.abs(matrices[0] - matrices[1]).max() < 1e-11


def test_the_stress_does_the_work_of_the_forces():
    problem, pull = in_motion()
    pull_for(problem, pull, 260)
    model, v = problem.model, ufl.TestFunction(problem.model.u.function_space)
    assert model.dissipated > 0.1
    work = ds.assemble_vector(ds.SplicedForm((inner(model.stress(), grad(v)) * dx).integrals()))
    assert np.allclose(
        in_global_order(work), dense(model.matrix()) @ in_global_order(model.u), atol=1e-12
    )


@pytest.mark.parametrize(("n", "dim"), [(12, 2), (4, 3)])
def test_nothing_holds_across_a_slit_or_an_open_crack_but_a_closed_one_pushes(n, dim):
    x, cells, _ = slit(n, dim, 0.15)
    V, W = space(x, cells, vector=True), box(n, dim, vector=True)
    wall = [(0, -2), (0, 2)] if dim == 2 else [(0, -2, -2), (0, 2, -2), (0, 2, 2), (0, -2, 2)]
    model = FractureModel(elasticity(V, 1.0, 0.25), 1.0, region=ds.NonlocalRegion(V, everywhere))
    assert np.linalg.eigvalsh(dense(model.matrix()))[dim * (dim + 1) - 1] < 1e-13
    model, stored = FractureModel(elasticity(W, 1.0, 0.25), 1.0, cracks=[wall]), []
    for shift in (0.01, -0.01):
        model.u.interpolate(
            lambda x, shift=shift: np.outer(
                np.eye(dim)[0], shift * np.sign(x[0] - 1e-3 * model.body.cracks[0]._normal[0])
            )
        )
        stored.append(ExplicitProblem(model, density=1.0).energies().stored)
    assert abs(stored[0]) < 1e-16 and stored[1] > 1e-4
    assert 0.3 < gather(model.damage()).max() < 0.65


def test_a_wave_a_reaction_and_a_free_fall_are_those_of_the_theory():
    V = box(40, jitter=0.2, vector=True)
    model, push = FractureModel(elasticity(V, 4.0, 0.0), 1e9), fem.Constant(V.mesh, 0.0)
    bc = grip(V, 0, lambda x: x[0] < -0.999, push)
    problem = ExplicitProblem(model, density=9.0, bcs=[bc])
    while problem.t < 2:  # The end accelerates evenly, and the wave has the speed 2/3.
        push.value = (problem.t + problem.dt) ** 2 / 2
        problem.step()
    assert problem.reaction(bc) == pytest.approx([2 * 6 * problem.t, 0], rel=2e-3)
    exact = interpolate(
        V, lambda x: np.outer([0.5, 0], np.maximum(problem.t - 1.5 * (x[0] + 1), 0) ** 2)
    )
    assert np.abs(gather(model.u) - gather(exact)).max() < 5e-3 and model.region.size == 0

    model, density = FractureModel(elasticity(V, 4.0, 0.0), 1e9), by_cell(V, lambda x: 2 + x[0])
    problem = ExplicitProblem(
        model, -3 * density * ufl.TestFunction(V)[1] * dx, density=density, damping=2.0
    )
    problem.step(100)
    assert gather(problem.v)[1::2] == pytest.approx(1.5 * np.expm1(-2 * problem.t), rel=1e-3)


@pytest.mark.parametrize(("n", "dim"), [(24, 2), (7, 3)])
def test_the_energies_add_up_on_any_ranks(n, dim):
    found = []
    for comm in (COMM, MPI.COMM_SELF)[: 1 + (COMM.size > 1)]:
        problem, pull = in_motion(n=n, dim=dim, comm=comm, energy=0.3)
        while problem.t < 14:
            pull_for(problem, pull, 50)
        found.append(problem.energies())
        assert sum(found[-1][:4]) == pytest.approx(found[-1].work, rel=0.01)
        assert found[-1].dissipated > 0.8 * 0.3 * 1.4 * 2 ** (dim - 2) and found[-1].damped > 0
    assert found[0].dissipated == pytest.approx(found[-1].dissipated, rel=1e-3)


def test_many_steps_at_once_follow_a_load_that_changes_linearly():
    results = []
    for count in (1, 40):
        model, bcs, _ = notched(12)
        size = fem.Constant(model.u.function_space.mesh, 0.0)
        problem = ExplicitProblem(
            model, traction(model.u.function_space, size), density=1.0, bcs=bcs[1:]
        )
        for _ in range(40 // count):
            size.value = 0.1 * (problem.t + count * problem.dt)
            problem.step(count)
        results.append(np.append(gather(model.u), problem.energies()))
    assert np.allclose(*results, atol=1e-13)


def test_an_unbreakable_part_stays_whole():
    problem, pull = in_motion(unbreakable=lambda x: x[0] > -0.7)
    pull_for(problem, pull, 300)
    assert problem.model.dissipated < 0.02 * problem.energies().stored
    assert gather(problem.model.damage())[grid(20)[0][:, 0] > 0.1].max() == 0


@pytest.mark.parametrize("bad", [np.nan, 1e200])
def test_a_step_that_fails_leaves_the_last_good_state(bad):
    (problem, pull), (twin, twin_pull) = in_motion(n=12), in_motion(n=12)
    pull_for(problem, pull, 100)
    pull_for(twin, twin_pull, 100)
    pull.value = bad
    with pytest.raises(RuntimeError, match="NaN"):
        problem.step()
    pull_for(problem, pull, 20)
    pull_for(twin, twin_pull, 20)
    assert problem.energies() == twin.energies() and problem.t == twin.t


def test_bad_input_is_named():
    V = box(6, vector=True)
    (u, v), a = arguments(V), elasticity(V, 1.0, 0.25)
    quads = fem.functionspace(create_mesh(*boxes(4)), ("Lagrange", 1, (2,)))
    quadratic = fem.functionspace(V.mesh, ("Lagrange", 2, (2,)))
    for form, options, words in [
        (inner(grad(u), grad(v)) * dx, {}, "resists a rotation"),
        (a + u[0].dx(0) * v[1].dx(1) * dx, {}, "not symmetric"),
        (a + mass(V), {}, "no product of two strains"),
        (ufl.div(u) * ufl.div(v) * dx, {}, "not positive definite"),
        (v[0] * dx, {}, "not bilinear"),
        (elasticity(quads, 1.0, 0.25), {}, "vector P1"),
        (elasticity(quadratic, 1.0, 0.25), {}, "vector P1"),
        (elasticity(V, 1.0, 0.45), {}, "Poisson ratio of 0.45"),
        (a, {"fracture_energy": 0.0}, "fracture_energy must be positive"),
        (a, {"fracture_energy": ufl.SpatialCoordinate(V.mesh)[0]}, r"must be positive.* at \("),
        (a, {"strength": -1.0}, "strength must be positive"),
        (a, {"strength": 10.0}, r"mesh size of about 0\.00\d"),
        (a, {"horizon": 0.1}, "smallest spacing"),
        (a, {"cracks": [[(3, 0), (4, 0)]]}, "misses the mesh"),
        (a, {"cracks": NOTCH[2]}, r"shape \(2, 2\)"),
        (a, {"cracks": [[(0, 0), (0, 0)]]}, "no size"),
        (a, {"region": ds.NonlocalRegion(box(6, vector=True))}, "different function spaces"),
    ]:
        with pytest.raises(ValueError, match=words):
            FractureModel(form, **{"fracture_energy": 1.0, **options})
    young = fem.Constant(V.mesh, 1.0)
    model = FractureModel(elasticity(V, young, 0.25), 1.0)
    problem = ExplicitProblem(model, density=1.0)
    for options, words in [
        ({"density": 0.0}, "density must be positive"),
        ({"density": 1.0, "dt": 1.15 * problem.dt}, "unstable"),
        ({"density": 1.0, "damping": -1.0}, "damping"),
    ]:
        with pytest.raises(ValueError, match=words):
            ExplicitProblem(model, **options)
    masses = dense(ds.assemble_matrix(mass(V))).sum(axis=1) ** -0.5
    highest = np.linalg.eigvalsh(masses * dense(model.matrix()) * masses[:, None])[-1]
    assert problem.dt == pytest.approx(0.9 * 2 / highest**0.5, rel=0.005)
    young.value = 2.0
    with pytest.raises(ValueError, match="has changed"):
        problem.step()


def test_the_mesh_size_that_a_refusal_names_gives_the_strength():
    with pytest.raises(ValueError, match="too coarse") as refusal:
        FractureModel(elasticity(box(8, vector=True), 1.0, 0.25), 1.0, strength=1.5)
    size = float(str(refusal.value).split("about ")[1].split()[0])
    FractureModel(elasticity(box(int(2.1 / size) + 1, vector=True), 1.0, 0.25), 1.0, strength=1.5)
