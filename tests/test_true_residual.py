"""A solve is right, or it raises."""

import warnings

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    LU,
    arguments,
    box,
    everywhere,
    fix,
    gather,
    gather_matrix,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    stiffness,
    unit_square,
)

import dolfinx_splice as ds


def create(kind, a, L, bcs, options):
    """The same equations as a linear or a nonlinear problem."""
    if kind == "linear":
        return linear_problem(a, L, bcs, options)
    u = fem.Function(a.function_space)
    return ds.NonlinearProblem(
        a.action(u) - L, u, bcs=bcs, petsc_options_prefix="n_", petsc_options=options
    )


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize("options", [None, LU])
def test_a_mean_zero_load_has_no_solution_under_the_row_splice(kind, options):
    V, kernel, region, _ = unit_square()
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    L = ((x[0] - 0.5) ** 2 - 1 / 12) * v * ufl.dx
    problem = create(
        kind, ds.splice(stiffness(V), kernel, region, conservative=False), L, [], options
    )
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    with pytest.raises(RuntimeError, match=r"left null.*conservative=True"):
        problem.solve()
    assert not gather(problem.u).any()


@pytest.mark.parametrize("options", [None, LU])
def test_a_singular_problem_with_a_solution_is_solved(options):
    V, kernel, region, _ = unit_square()
    L = ufl.FacetNormal(V.mesh)[0] * ufl.TestFunction(V) * ufl.ds
    problem = linear_problem(
        ds.splice(stiffness(V), kernel, region, conservative=False), L, [], options
    )
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    assert max_error(problem.solve(), lambda x: x[0] - 0.5) < 1e-8


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize(("n", "penalty"), [(16, 1e12), (10, 1e30), (16, 1e30), (20, 1e30)])
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_a_penalty_does_not_hide_the_other_rows(kind, n, penalty, options):
    V, kernel, region, bcs = unit_square(n)
    (u, v), s = arguments(V), ds.splice(stiffness(V), kernel, region, conservative=False)
    a, L = s + penalty * u * v * ufl.ds, load(V) + penalty * v * ufl.ds
    expected = 1 + gather(linear_problem(s, load(V), bcs).solve())
    assert np.abs(gather(create(kind, a, L, [], options).solve()) - expected).max() < 1e-7


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ksp_type": "preonly", "pc_type": "cholesky"}, "not symmetric"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "solves nothing"),
        ({"ksp_type": "preonly", "pc_type": "jacobi", "ksp_rtol": 0.1}, "solves nothing"),
        ({"ksp_type": "none"}, "solves nothing"),
        ({"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 3}, "did not converge"),
    ],
)
def test_a_method_that_does_not_solve_is_found_out(options, words):
    V, kernel, region, bcs = unit_square()
    problem = linear_problem(ds.splice(stiffness(V), kernel, region), load(V), bcs, options)
    with pytest.raises(RuntimeError, match=words):
        problem.solve()


def test_another_method_may_be_chosen_later():
    V, kernel, region, bcs = unit_square()
    expected = linear_problem(stiffness(V), load(V), bcs).solve()
    problem = linear_problem(stiffness(V), load(V), bcs, None)
    for name in ("cg", "gmres", "fgmres", "cg"):
        problem.solver.setType(name)
        assert max_error(problem.solve(), expected) < 1e-9
    problem = linear_problem(ds.splice(stiffness(V), kernel, region), load(V), bcs, None)
    problem.solve()
    problem.solver.setType("cg")
    problem.solver.setTolerances(max_it=8)
    with pytest.raises(RuntimeError, match="not symmetric"):
        problem.solve()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_rtol": 1e-2},
        {"ksp_atol": 1e-3},
        {"ksp_convergence_test": "skip", "ksp_max_it": 3},
        {"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 3},
    ],
)
def test_a_rough_solve_on_purpose_is_just_that(options):
    V, kernel, region, bcs = unit_square()
    a = ds.splice(stiffness(V), kernel, region)
    problem = linear_problem(a, load(V), bcs, options)
    assert 1e-8 < max_error(problem.solve(), linear_problem(a, load(V), bcs).solve()) < 0.02
    assert problem.solver.getIterationNumber() <= 5


@pytest.mark.parametrize(("n", "heat"), [(1000, False), (4000, False), (5120, True)])
def test_fine_intervals(n, heat):
    V = box(n, 1)
    a = ds.splice(
        stiffness(V), ds.ConstantKernel(0.3), ds.NonlocalRegion(V, lambda x: abs(x[0]) < 0.44)
    )
    problem = linear_problem(mass(V) + 0.01 * a if heat else a, load(V), [fix(V)], None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ds.AccuracyWarning)
        u = problem.solve()
    assert problem.solver.getIterationNumber() <= (20 if COMM.size == 1 else 40)
    assert (problem.A @ problem.x - problem.b).norm() < 1e-7 * problem.b.norm()
    assert heat or max_error(u, lambda x: (1 - x[0] ** 2) / 2) < 1e-5


def test_corrections_stop_at_rounding_in_rows_of_any_size():
    """The local rows are thousands of times larger, so GMRES sees only them."""
    V = box(30_000, 1, 0.25)
    region = ds.NonlocalRegion(V, lambda x: abs(x[0]) < 0.3)
    a = ds.splice(stiffness(V), ds.FractionalKernel(0.5, 0.2), region)
    problem = linear_problem(a, load(V), [fix(V)], {"ksp_rtol": 1e-15}, matrix_free=True)
    assert max_error(problem.solve(), lambda x: (1 - x[0] ** 2) / 2) < 1e-5
    residual = (problem.A @ problem.x - problem.b).array / problem.A.getDiagonal().array
    assert np.abs(residual).max(initial=0.0) < 64 * np.finfo(float).eps
    assert problem.solver.getIterationNumber() <= (18 if COMM.size == 1 else 33)


@pytest.mark.parametrize("method", ["vinewtonrsls", "vinewtonssls"])
@pytest.mark.parametrize("options", [{}, LU])
def test_an_obstacle(method, options):
    V, kernel, region, bcs = unit_square()
    a = ds.splice(stiffness(V), kernel, region)
    problem = create("nonlinear", a, load(V), bcs, {"snes_type": method, **options})
    low, high = (interpolate(V, lambda x, c=c: c * everywhere(x)) for c in (-1.0, 0.05))
    problem.solver.setVariableBounds(low.x.petsc_vec, high.x.petsc_vec)
    u, force = gather(problem.solve()), fem.Function(V)
    ds.assemble_vector(force.x.petsc_vec, load(V))
    force.x.petsc_vec.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    reaction = (gather(force) - gather_matrix(ds.assemble_matrix(a, bcs), V) @ u)[u > 1e-6]
    gap = 0.05 - u[u > 1e-6]
    assert gap.min() == pytest.approx(0, abs=1e-8)
    assert np.abs(np.minimum(gap, reaction)).max() < 1e-8


@pytest.mark.parametrize("method", ["lu", "cholesky"])
def test_a_factorisation_that_lacks_work_space_gets_more(method):
    V, kernel, region, bcs = unit_square(24)
    a = ds.splice(stiffness(V), kernel, region, conservative=True)
    options = {"ksp_type": "preonly", "pc_type": method, "pc_factor_mat_solver_type": "mumps"}
    problem = linear_problem(a, load(V), bcs, options | {"mat_mumps_icntl_14": -90})
    assert max_error(problem.solve(), linear_problem(a, load(V), bcs, None).solve()) < 1e-9
    assert not PETSc.Options("test_").getAll()
