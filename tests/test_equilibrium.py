"""Quasi-static fracture."""

from mpi4py import MPI

import numpy as np
import pytest
from cracked import at_rest, grip, notched, traction
from dolfinx import fem
from helpers import COMM, box, elasticity, fix, gather, max_error

import dolfinx_splice as ds
from dolfinx_splice.fracture import ExplicitProblem, FractureModel, QuasiStaticProblem


def curve(problem, pull, values):
    loads = []
    for pull.value in values:
        problem.solve()
        loads.append(problem.reaction(problem.bcs[0])[1])
    return np.array(loads)


@pytest.mark.parametrize(
    ("n", "dim", "options"), [(16, 2, None), (5, 3, None), (16, 2, {"pc_type": "gamg"})]
)
def test_the_patch_test(n, dim, options):
    V = box(n, dim, 0.2, vector=True)

    def plane(x):
        return 1e-3 * (x[:dim] + 2 * x[0])

    model = FractureModel(
        elasticity(V, 2e11, 0.3), 1e9, region=ds.NonlocalRegion(V, lambda x: x[0] < 0)
    )
    problem = QuasiStaticProblem(
        model, bcs=[fix(V, plane)], petsc_options_prefix="p_", petsc_options=options
    )
    assert max_error(problem.solve(), plane) < 1e-13 and model.dissipated == 0


@pytest.mark.parametrize(("n", "dim"), [(20, 2), (6, 3)])
def test_a_jump_that_breaks_the_body_is_followed_in_steps_of_any_size(n, dim):
    fine, coarse = at_rest(n=n, dim=dim), at_rest(n=n, dim=dim, comm=MPI.COMM_SELF)
    loads, few = curve(*fine, [*np.linspace(0, 4, 21), 30.0]), curve(*coarse, [0.0, 1.0, 30.0])
    assert few[1] == pytest.approx(loads[5], rel=2e-3)
    assert max(abs(loads[-1]), abs(few[-1])) < 0.01 * loads.max()
    for problem, _ in (fine, coarse):
        assert problem.model.dissipated == pytest.approx(1.4 * 2 ** (dim - 2), rel=0.25)


def test_unloading_returns_to_the_origin_and_reloading_rejoins_the_curve():
    (problem, pull), straight = at_rest(strength=0.15), curve(*at_rest(strength=0.15), [1.0, 2.0])
    first, dissipated = curve(problem, pull, [1.0])[0], problem.model.dissipated
    loads = curve(problem, pull, [0.5, 0.0, 1.0])
    assert loads == pytest.approx([first / 2, 0.0, first], rel=2e-3, abs=1e-9)
    assert problem.model.dissipated == pytest.approx(dissipated, rel=1e-3) and dissipated > 0.01
    assert curve(problem, pull, [2.0])[0] == pytest.approx(straight[1], rel=0.01)


def test_a_load_that_cannot_be_carried_leaves_the_last_equilibrium():
    model, bcs, _ = notched(16)
    V = model.u.function_space
    size = fem.Constant(V.mesh, 0.3)
    problem = QuasiStaticProblem(model, traction(V, size), bcs=bcs[1:], petsc_options_prefix="p_")
    problem.solve()
    before = gather(model.u), gather(model.damage()), model.dissipated, model.region.size
    size.value = 2.0
    with pytest.raises(RuntimeError, match="cannot carry"):
        problem.solve()
    after = gather(model.u), gather(model.damage()), model.dissipated, model.region.size
    assert all(map(np.array_equal, before, after))
    assert problem.reaction(bcs[1])[1] == pytest.approx(-0.6, rel=1e-3)
    size.value = 0.15
    assert np.allclose(gather(problem.solve()), before[0] / 2, atol=1e-3)
    with pytest.raises(RuntimeError, match="is not held"):
        QuasiStaticProblem(model, traction(V, size), petsc_options_prefix="p_").solve()
    with pytest.raises(ValueError, match="own Dirichlet"):
        problem.reaction(bcs[0])


@pytest.mark.parametrize(("n", "dim"), [(20, 2), (6, 3)])
def test_rough_faces_carry_no_load(n, dim):
    """The upper piece cannot turn or slide, so only bonds across the crack could hold it."""
    model, bcs, _ = notched(n, dim)
    V = model.u.function_space
    bcs = [*bcs[1:], grip(V, 0, lambda x: np.abs(x[0]) > 0.999)]
    problem = QuasiStaticProblem(model, traction(V, 1.5), bcs=bcs, petsc_options_prefix="p_")
    with pytest.raises(RuntimeError, match="cannot carry"):
        problem.solve()


def test_an_equilibrium_stays_at_rest_in_an_explicit_problem_and_then_breaks():
    problem, pull = at_rest()
    load = curve(problem, pull, [1.2])[0]
    motion = ExplicitProblem(problem.model, density=1.0, bcs=problem.bcs)
    motion.step(30)
    assert motion.energies().stored == pytest.approx(1.2 * load / 2, rel=1e-3)
    assert motion.energies().kinetic < 1e-6
    pull.value = 3.0
    motion.step(400)
    assert abs(curve(problem, pull, [30.0])[0]) < 0.01 * load


def test_damage_in_cells_that_are_too_coarse_for_the_strength_is_refused():
    V = box(16, vector=True)
    x = V.mesh.geometry.x
    x[:, :2] = np.sinh(4 * x[:, :2]) / np.sinh(4)
    model = FractureModel(
        elasticity(V, 1.0, 0.0), 1.0, strength=1.5, cracks=[[(-2, 0.7), (-0.5, 0.7)]]
    )
    bcs = [
        grip(V, 1, lambda x: x[1] > 0.999, 4.0),
        *(grip(V, k, lambda x: x[1] < -0.999) for k in (0, 1)),
    ]
    with pytest.raises(ValueError, match=r"too coarse.* at \(.*mesh size"):
        QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="p_").solve()
    assert COMM.allreduce(np.abs(model.u.x.array).sum()) == 0
