"""Multigrid works alike in any unit, and beside rows that a penalty makes huge."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import LU, arguments, gather, linear_problem, load, stiffness, unit_square

import dolfinx_splice as ds


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_a_stiff_material_beside_dirichlet_rows(vector, options):
    V, kernel, region, bcs = unit_square(32, vector)
    modulus = fem.Constant(V.mesh, 1.0)
    a = modulus * ds.splice(stiffness(V), kernel, region, conservative=options is not None)
    L, counts = load(V, np.ones(V.value_shape)), []
    expected = gather(linear_problem(a, L, bcs, LU).solve())
    for value in (1.0, 2e11, 1e13):
        modulus.value = value
        problem = linear_problem(a, L, bcs, options)
        assert np.abs(value * gather(problem.solve()) - expected).max() < 1e-7 * expected.max()
        counts.append(problem.solver.getIterationNumber())
    assert max(counts) <= counts[0] + 2


def test_the_smoothers_can_have_an_estimate_of_the_users():
    V, kernel, region, bcs = unit_square(32, vector=True)
    a = fem.Constant(V.mesh, 1e9) * ds.splice(stiffness(V), kernel, region, conservative=True)
    options = {"pc_type": "gamg", "mg_levels_esteig_ksp_type": "cg"}
    u, expected = (
        gather(linear_problem(a, load(V, [1.0, 1.0]), bcs, own).solve()) for own in (options, LU)
    )
    assert np.abs(u - expected).max() < 1e-7 * expected.max()


@pytest.mark.parametrize("n", [16, 20, 24])
def test_newtons_steps_stay_small_beside_a_penalty(n):
    V, kernel, region, _ = unit_square(n)
    u, v, peaks = fem.Function(V), arguments(V)[1], []
    F = (
        ds.splice(stiffness(V), kernel, region, conservative=False).action(u)
        + (ufl.exp(u) - np.e) * v * ufl.dx
    )
    problem = ds.NonlinearProblem(F + 1e30 * (u - 1) * v * ufl.ds, u, petsc_options_prefix="p_")
    problem.solver.setMonitor(lambda *_: peaks.append(np.abs(gather(u)).max()))
    assert np.abs(gather(problem.solve()) - 1).max() < 1e-7
    assert max(peaks) < 2


def test_the_last_level_can_have_a_solver_of_the_users(monkeypatch):
    monkeypatch.setattr("sys.argv", ["demo.py", "-test_local_mg_coarse_pc_type", "jacobi"])
    V, kernel, region, bcs = unit_square(24)
    a = ds.splice(stiffness(V), kernel, region, conservative=False)
    problem, direct = (linear_problem(a, load(V), bcs, options) for options in (None, LU))
    assert np.abs(gather(problem.solve()) - gather(direct.solve())).max() < 1e-9
    cycle = problem.solver.getPC().getPythonContext()._on_mesh._pc
    assert cycle.getMGCoarseSolve().getPC().getType() == "jacobi"
