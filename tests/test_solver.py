"""The default solver, its options, and the matrix-free operator on uniform meshes."""

import math

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    arguments,
    box,
    everywhere,
    fix,
    gather,
    inclusion,
    linear_problem,
    load,
    mass,
    max_error,
    stiffness,
)

import dolfinx_splice as ds
from dolfinx_splice.geometry.space import Space
from dolfinx_splice.problems.preconditioners.inverses import Cycle


def poisson(V, kernel=None, marker=inclusion, options=None, **more):
    a = ds.splice(stiffness(V), kernel or ds.ConstantKernel(0.2), ds.NonlocalRegion(V, marker))
    return linear_problem(a, load(V), [fix(V)], options, **more)


@pytest.mark.parametrize("kernel", [ds.ConstantKernel(0.2), ds.FractionalKernel(0.75, 0.2)])
def test_default_solver(kernel):
    problem = poisson(box(64), kernel)
    problem.solve()
    assert problem.solver.getType() == "gmres"
    assert problem.solver.getIterationNumber() <= 30
    assert (problem.A @ problem.x - problem.b).norm() < 2e-10 * problem.b.norm()


@pytest.mark.parametrize("case", ["constant", "fractional", "advection", "own cycle"])
def test_many_solves_stay_right_and_keep_their_few_iterations(case, monkeypatch):
    if case == "own cycle":
        monkeypatch.setattr("sys.argv", ["demo.py", "-test_local_pc_gamg_threshold", "0.02"])
    V = box(24, jitter=0.2)
    (u, v), region = arguments(V), ds.NonlocalRegion(V, inclusion)
    kernel = ds.FractionalKernel(0.5, 0.4) if case == "fractional" else ds.ConstantKernel(0.4)
    a = mass(V) + ds.splice(stiffness(V), kernel, region)
    if case == "advection":
        a += u.dx(0) * v * ufl.dx
    problem, direct = (linear_problem(a, load(V), [fix(V)], options) for options in (None, LU))
    counts = []
    for step in range(14):
        region.update(lambda x, shift=step % 2 / 5: inclusion(x - shift * np.eye(3, 1)))
        problem.u.x.array[:] = 0.0
        assert max_error(problem.solve(), direct.solve()) < 1e-9
        counts.append(problem.solver.getIterationNumber())
    assert max(counts[-2:]) <= max(counts[:2]) <= 20


def test_a_local_model_that_floats_is_not_factored():
    """The shift stands for rounding, which hides the zero pivot."""
    V = box(50, 1, 0.25)
    matrix = ds.assemble_matrix(stiffness(V))
    matrix.shift(1e-13)
    assert not Cycle(matrix, Space(V), "test_").is_factored


def test_shifted_cycles_on_a_borrowed_hierarchy():
    V = box(20_000, 1, 0.25)
    problem = poisson(V, ds.FractionalKernel(0.5, math.inf), everywhere, matrix_free=True)
    peak = gather(problem.solve()).max()  # of sqrt(1 - x**2)
    assert peak == pytest.approx(1.0, abs=1e-3)
    assert len(problem.solver.getPC().getPythonContext().plan.terms) > 2
    assert problem.solver.getIterationNumber() <= 20


def test_options_override_in_order_and_leave_no_trace(monkeypatch):
    V = box(8)
    assert poisson(V, options={"ksp_type": "bcgs"}).solver.getType() == "bcgs"
    monkeypatch.setattr(
        "sys.argv", ["demo.py", "-test_ksp_rtol", "1e-5", "--other", "-x_ksp_rtol", "1"]
    )
    problem = poisson(V, options={"ksp_rtol": 1e-3})
    problem.solve()
    assert problem.solver.getTolerances()[0] == 1e-5
    assert not PETSc.Options("test_").getAll()


def test_a_failed_solve_raises_and_keeps_the_solution():
    problem = poisson(box(16), options={"ksp_max_it": 1})
    problem.u.x.array[:] = 7.0
    with pytest.raises(RuntimeError, match="did not converge"):
        problem.solve()
    assert (gather(problem.u) == 7.0).all()


def test_a_solver_changed_after_a_solve_gets_the_true_matrix():
    V = box(32)
    problem = poisson(V)
    expected = gather(problem.solve())
    problem.solver.setType("preonly")
    problem.solver.getPC().setType("lu")
    assert np.abs(gather(problem.solve()) - expected).max() < 1e-9


def test_accuracy_does_not_depend_on_the_scale_of_the_form():
    V = box(16)
    a = ds.splice(stiffness(V), ds.ConstantKernel(0.2), ds.NonlocalRegion(V, inclusion))
    for scale in (1e-14, 1e14):
        u = linear_problem(scale * a, load(V, 0), [fix(V, lambda x: x[0])], None).solve()
        assert max_error(u, lambda x: x[0]) < 1e-9


def test_peridynamics_gets_the_rigid_body_modes():
    V = box(32, vector=True)
    a = ds.splice(stiffness(V), ds.BondBasedKernel(0.2), ds.NonlocalRegion(V, inclusion))
    problem = linear_problem(a, load(V, [0, 1]), [fix(V, where=lambda x: x[0] < -0.99)], None)
    problem.solve()
    assert len(problem.P_mat.getNearNullSpace().getVecs()) == 3
    assert problem.solver.getIterationNumber() <= 45


def stretched():
    domain = mesh.create_rectangle(
        COMM, [[-1, -1], [1, 1]], [20, 13], diagonal=mesh.DiagonalType.left
    )
    return fem.functionspace(domain, ("Lagrange", 1))


@pytest.mark.parametrize(
    ("create", "kernel", "marker"),
    [
        (lambda: box(40, 1), ds.FractionalKernel(0.75, 0.33), everywhere),
        (stretched, ds.ConstantKernel(0.37), everywhere),
        (stretched, ds.FractionalKernel(0.25, 0.3), lambda x: x[0] > 0.01),
        (lambda: box(10), ds.FractionalKernel(0.5, math.inf), everywhere),
        (lambda: box(4, 3), ds.ConstantKernel(0.6), everywhere),
    ],
)
def test_matrix_free_agrees_with_the_matrix(create, kernel, marker):
    V = create()
    free, assembled = poisson(V, kernel, marker, matrix_free=True), poisson(V, kernel, marker, LU)
    assert max_error(free.solve(), assembled.solve()) < 1e-4 * np.abs(gather(free.u)).max()
    x = assembled.A.createVecRight()
    x.setRandom()
    assert free.A.getType() == "python"
    assert (free.A @ x - assembled.A @ x).norm() < 1e-4 * (assembled.A @ x).norm()


def test_a_matrix_beyond_the_index_type_is_refused():
    with pytest.raises(MemoryError, match="32-bit"):
        ds.assemble_nonlocal_matrix(box(200_000, 1), ds.FractionalKernel(0.5, math.inf))


@pytest.mark.parametrize("exterior", ["free", "zero"])
def test_weighted_rows_that_cannot_fit_are_refused_before_a_weight_is_read(exterior, monkeypatch):
    monkeypatch.setattr("dolfinx_splice.la.capacity.available_memory", lambda: 2e7)
    V, kernel, calls = box(100), ds.ConstantKernel(0.5), []

    def weight(x, y):
        calls.append(x.shape[1])
        return 2 + x[0] * y[0]

    region = ds.NonlocalRegion(V, lambda x: np.abs(x).max(axis=0) < 0.999)
    a = ds.splice(None, kernel, region, exterior=exterior, weight=weight)
    with pytest.raises(MemoryError, match="entries"):
        linear_problem(a, load(V), [fix(V)], None).solve()
    with pytest.raises(MemoryError, match="entries"):
        ds.assemble_nonlocal_matrix(V, kernel, exterior=exterior, weight=weight)
    assert not calls


def test_more_dofs_than_32_bits_can_count_are_refused(monkeypatch):
    monkeypatch.setattr("dolfinx_splice.geometry.checks.MOST_INDICES", 30)
    V, kernel = box(4), ds.BondBasedKernel(0.5)
    assert ds.NonlocalRegion(V, inclusion).size == 1
    with pytest.raises(NotImplementedError, match=r"50 dofs.*32 bits"):
        ds.assemble_nonlocal_matrix(box(4, vector=True), kernel)
    with pytest.raises(NotImplementedError, match="32 bits"):
        ds.assemble_convolution_matrix(box(4, degree=2), ds.ConstantKernel(0.5))
