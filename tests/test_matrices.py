"""Matrices that we hand out bear what PETSc and DOLFINx users do to their own."""

import warnings

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    arguments,
    box,
    fix,
    gather,
    gather_matrix,
    inclusion,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    stiffness,
    unit_square,
)

import dolfinx_splice as ds
from dolfinx_splice import compat
from dolfinx_splice.backends.facets.loops import contraction
from dolfinx_splice.backends.facets.warmup import EXERCISE_ROWS

MAKERS = {
    "nonlocal": lambda V, k, r: ds.assemble_nonlocal_matrix(V, k, r.dofs),
    "convolution": lambda V, k, r: ds.assemble_convolution_matrix(V, k, r.dofs),
    "spliced": lambda V, k, r: ds.assemble_matrix(ds.splice(stiffness(V), k, r)),
    "merged": lambda V, k, r: ds.splice_matrices(*[ds.assemble_nonlocal_matrix(V, k)] * 2, r),
    "problem": lambda V, k, r: linear_problem(ds.splice(stiffness(V), k, r), load(V), []).A,
}


@pytest.mark.parametrize("maker", MAKERS)
def test_a_matrix_takes_new_entries(maker):
    V, kernel, region, _ = unit_square()
    A = MAKERS[maker](V, kernel, region)
    before, M = gather_matrix(A, V), gather_matrix(ds.assemble_matrix(mass(V)), V)
    dolfinx.fem.petsc.assemble_matrix(A, fem.form(mass(V)))
    A.assemble()
    assert np.allclose(gather_matrix(A, V), before + M, rtol=0, atol=1e-14)
    shifted = MAKERS[maker](V, kernel, region)
    shifted.shift(2.0)
    assert np.array_equal(gather_matrix(shifted, V), before + 2 * np.eye(len(M)))
    A.setValue(0, len(M) - 1, 7.0)
    A.assemble()
    assert (gather_matrix(A, V) == 7.0).sum() == 1
    B = MAKERS[maker](V, kernel, region)
    B.zeroRows(np.arange(*B.getOwnershipRange(), dtype=PETSc.IntType), 3.0)
    assert np.array_equal(gather_matrix(B, V), 3 * np.eye(len(M)))


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize("spliced", [False, True])
def test_assembling_into_a_matrix_acts_as_in_dolfinx(spliced, vector):
    V, kernel, region, bcs = unit_square(vector=vector)
    a, m = ds.splice(stiffness(V), kernel, region) if spliced else stiffness(V), fem.form(mass(V))
    once, fixed = gather_matrix(ds.assemble_matrix(a, bcs, 0.0), V), fem.Function(V)
    fixed.x.array[bcs[0].dof_indices()[0]] = 1
    A = dolfinx.fem.petsc.create_matrix(m)
    for _ in range(2):
        ds.assemble_matrix(A, a, bcs)
    expected = 2 * once + np.diag(gather(fixed))
    assert np.array_equal(gather_matrix(A, V), expected)
    dolfinx.fem.petsc.assemble_matrix(A, m).assemble()
    expected += gather_matrix(ds.assemble_matrix(m), V)
    assert np.abs(gather_matrix(A, V) - expected).max() < 1e-13
    assert A.getBlockSize() == 1 + vector


def test_a_solver_notices_that_its_matrix_has_grown():
    V, kernel, region, bcs = unit_square()
    a = ds.splice(stiffness(V), kernel, region)
    A, ksp = ds.assemble_matrix(a, bcs), PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    x, b = A.createVecs()
    b.set(1.0)
    for radius in (0.2, 0.3, 0.4):
        region.update(lambda x, r=radius: np.hypot(x[0] - 0.5, x[1] - 0.5) < r)
        A.zeroEntries()
        ds.assemble_matrix(A, a, bcs)
        ksp.solve(b, x)
        assert (A @ x - b).norm() < 1e-10


def test_attributes_are_read_without_the_other_ranks():
    V, kernel, region, bcs = unit_square()
    a, u = ds.splice(stiffness(V), kernel, region), fem.Function(V)
    for problem in (
        linear_problem(a, load(V), bcs),
        ds.NonlinearProblem(a.action(u) - load(V), u, bcs=bcs, petsc_options_prefix="n_"),
    ):
        if COMM.rank == 0:
            assert problem.A.getSize() == (289, 289)
            assert problem.preconditioner is None
            assert "289 dofs" in repr(problem)
        expected = gather_matrix(ds.assemble_matrix(a, bcs), V)
        assert np.abs(gather_matrix(problem.A, V) - expected).max() < 1e-13


@pytest.mark.parametrize("blank", [0.0, np.nan])
def test_data_may_be_filled_in_after_the_construction(blank):
    V, kernel, disc, bcs = unit_square()
    kappa, region = (
        interpolate(V, lambda x: blank + 0 * x[0]),
        ds.NonlocalRegion(V, lambda x: x[0] > 9),
    )
    u, v = arguments(V)
    local = kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a = ds.splice(local, kernel, region)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = linear_problem(a, load(V), bcs)
        assert problem.A.assembled
        kappa.x.array[:] = 1.0
        region.update(lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.22)
    expected = linear_problem(ds.splice(local, kernel, disc), load(V), bcs)
    if COMM.size > 1:
        with pytest.warns(UserWarning, match=r"problem.assemble\(\)"):
            assert problem.A.assembled
    A = problem.A if COMM.size == 1 else problem.assemble()
    assert np.abs(gather_matrix(A, V) - gather_matrix(expected.A, V)).max() < 1e-13
    assert max_error(problem.solve(), expected.solve()) < 1e-13


@pytest.mark.parametrize("options", [None, LU])
@pytest.mark.parametrize("change", [lambda A: A.shift(1.0), lambda A: A.destroy()])
def test_a_solve_undoes_changes_to_its_matrices(change, options):
    V, kernel, region, bcs = unit_square()
    problem = linear_problem(ds.splice(stiffness(V), kernel, region), load(V), bcs, options)
    expected = gather(problem.solve())
    for name in ("A", "P_mat"):
        change(getattr(problem, name))
        problem.u.x.array[:] = 0
        assert np.abs(gather(problem.solve()) - expected).max() < 1e-10


def test_fieldsplit_on_a_vector_problem():
    V, kernel, region, bcs = unit_square(vector=True)
    a, L = ds.splice(stiffness(V), kernel, region), load(V, [0, 1])
    u = linear_problem(a, L, bcs, {"pc_type": "fieldsplit"}).solve()
    assert max_error(u, linear_problem(a, L, bcs).solve()) < 1e-9


def test_the_matrix_free_operator_acts_like_the_matrix():
    V, kernel, region, bcs = unit_square()
    a = mass(V) + ds.splice(stiffness(V), kernel, region)
    free, A = linear_problem(a, load(V), bcs, None, matrix_free=True).A, ds.assemble_matrix(a, bcs)
    free = free.copy()
    for matrix in (free, A):
        matrix.scale(2.0)
        matrix.shift(0.5)
    (x, y), z = A.createVecs(), A.createVecLeft()
    x.setRandom()
    for name in ("mult", "multTranspose"):
        getattr(free, name)(x, y)
        getattr(A, name)(x, z)
        assert (y - z).norm() < 1e-5 * z.norm()
    assert (free.getDiagonal() - A.getDiagonal()).norm() < 1e-5 * A.getDiagonal().norm()
    for call in (free.norm, free.zeroEntries, free.getValuesCSR):
        with pytest.raises((PETSc.Error, NotImplementedError)):
            call()


def test_newton_steps_share_one_local_matrix(monkeypatch):
    V, kernel, region, bcs = unit_square()
    u, calls, create = fem.Function(V), [], dolfinx.fem.petsc.create_matrix
    F = (
        ds.splice(stiffness(V), kernel, region).action(u)
        + (u**3 - 99) * ufl.TestFunction(V) * ufl.dx
    )
    problem = ds.NonlinearProblem(F, u, bcs=bcs, petsc_options_prefix="n_")
    problem.solve()
    monkeypatch.setattr(
        dolfinx.fem.petsc, "create_matrix", lambda *a: calls.append(a) or create(*a)
    )
    u.x.array[:] = 0
    problem.solve()
    assert (calls, problem.solver.getIterationNumber() > 3) == ([], True)


@pytest.mark.parametrize("kind", ["mpi", "aij", "mpiaij", "baij", "dense"])
def test_kinds_and_compiled_forms(kind):
    V, kernel, region, bcs = unit_square(8)
    a, L = ds.splice(stiffness(V), kernel, region), fem.form(load(V))
    expected = linear_problem(a, load(V), bcs).solve()
    problem = linear_problem(a, L, bcs, None, kind=kind, P=fem.form(stiffness(V)))
    assert max_error(problem.solve(), expected) < 1e-9
    assert kind.removeprefix("mpi") in ds.assemble_matrix(a, kind=kind).getType()
    assert ds.assemble_vector(L, kind="mpi").getSize() == 81
    assert problem.preconditioner is not None
    with pytest.raises(NotImplementedError, match="kind"):
        ds.assemble_matrix(a, kind="nest")


def test_a_coefficient_on_a_submesh():
    V = box(8)
    cells = mesh.locate_entities(V.mesh, 2, lambda x: x[0] > -1e-9)
    part, to_parent = mesh.create_submesh(V.mesh, 2, cells)[:2]
    c = interpolate(fem.functionspace(part, ("DG", 0)), lambda x: 3 + 0 * x[0])
    dx = ufl.Measure("dx", V.mesh, subdomain_data=mesh.meshtags(V.mesh, 2, cells, 1))(1)
    (u, v), w = arguments(V), interpolate(V, lambda x: x[0])
    s = ds.splice(stiffness(V), ds.ConstantKernel(0.3), ds.NonlocalRegion(V, inclusion))
    a, expected = s + c * u * v * dx, s + 3 * u * v * dx
    maps = [to_parent]
    if compat.VERSION < (0, 10):
        maps = {part: np.full(len(compat.cell_nodes(V.mesh)), -1, dtype=np.int32)}
        maps[part][to_parent] = np.arange(len(to_parent))
    A = ds.assemble_matrix(a, entity_maps=maps)
    assert (A - ds.assemble_matrix(expected)).norm() < 1e-13
    b = ds.assemble_vector(a.action(w), entity_maps=maps)
    assert (b - ds.assemble_vector(expected.action(w))).norm() < 1e-13
    ds.apply_lifting(b, [a], [[fix(V)]])


def test_the_ranks_compile_ahead_just_what_an_assembly_runs():
    """Otherwise each would compile the loop again. 1D and 2D share their code."""
    for dim, n in ((1, 8), (2, 6), (3, 2)):
        EXERCISE_ROWS[dim]()
        for degree in (0, 1):
            ds.assemble_nonlocal_matrix(
                box(n, dim, degree=degree), ds.ConstantKernel(0.5), tol=0.01
            )
    assert len(contraction.add_groups.signatures) == 2
