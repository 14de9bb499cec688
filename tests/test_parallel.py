"""Results do not depend on the ranks. `make test` also runs this file on 8."""

import gc
import math
import weakref

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import fem, mesh
from general import slit
from helpers import (
    COLUMNS,
    COMM,
    box,
    create_mesh,
    everywhere,
    fix,
    gather,
    gather_matrix,
    grid,
    inclusion,
    input_numbers,
    linear_problem,
    load,
    space,
    stiffness,
)
from threadpoolctl import threadpool_info, threadpool_limits

import dolfinx_splice as ds
from dolfinx_splice.backends.facets.assembler import RowAssembler
from dolfinx_splice.geometry.space import Space


@pytest.fixture(params=[size for size in (1, 2, 3, 8) if size == COMM.size or 1 < size < COMM.size])
def comm(request):
    """A sub-communicator. The ranks that are left over form their own."""
    part = COMM.Split(COMM.rank // request.param)
    yield part
    COMM.Barrier()
    part.Free()


@pytest.mark.parametrize(
    ("dim", "n", "kernel", "options"),
    [
        (1, 40, ds.FractionalKernel(0.75, 0.7), {}),
        (1, 2, ds.ConstantKernel(0.7), {}),
        (2, 12, ds.ConstantKernel(0.9), {}),
        (2, 12, ds.FractionalKernel(0.5, 0.02), {}),
        (2, 8, ds.FractionalKernel(0.25, 0.4), {"degree": 0}),
        (2, 6, ds.FractionalKernel(0.75, math.inf), {}),
        (2, 8, ds.BondBasedKernel(0.4), {"vector": True}),
        (3, 3, ds.InverseDistanceKernel(0.5), {}),
    ],
)
@pytest.mark.parametrize("layout", ["ghosted", "scattered", "uniform"])
def test_matrix_is_that_of_one_rank(comm, dim, n, kernel, options, layout):
    x, cells = grid(n, dim, jitter=0.0 if layout == "uniform" else 0.15)
    serial = space(x, cells, comm=MPI.COMM_SELF, **options)
    exact = gather_matrix(ds.assemble_nonlocal_matrix(serial, kernel, **COLUMNS), serial)
    if layout == "ghosted" and len(cells) > 8:
        options = {**options, "ghost_mode": mesh.GhostMode.shared_facet}
    else:  # Cells are dealt out at random, and the last rank gets none.
        ranks = np.random.default_rng(0).integers(max(comm.size - 1, 1), size=len(cells))
        options = {**options, "ranks": ranks}
    V = space(x, cells, comm=comm, **options)
    found = gather_matrix(ds.assemble_nonlocal_matrix(V, kernel, **COLUMNS), V)
    assert np.linalg.norm(found - exact) < 1e-11 * np.linalg.norm(exact)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_boundary_of_a_cut_mesh_whose_cells_are_dealt_out_at_random(comm, dim):
    x, cells, _ = slit(4, dim, 0.1)
    ranks = np.random.default_rng(0).integers(max(comm.size - 1, 1), size=len(cells))
    V = space(x, cells, comm=comm, ranks=ranks)
    exact = (np.abs(x).max(axis=1) > 1 - 1e-9) | (x[:, 0] == 0)
    owned = input_numbers(V)[: V.dofmap.index_map.size_local]
    assert comm.allreduce(int((Space(V).on_boundary != exact[owned]).sum())) == 0


def test_a_dof_counts_if_any_rank_lists_it(comm):
    V, kernel = box(10, jitter=0.2, comm=comm), ds.ConstantKernel(0.3)
    inner = np.abs(V.tabulate_dof_coordinates()).max(axis=1) < 0.9
    dofs = np.flatnonzero(inner)[::2] if comm.rank == comm.size - 1 else []  # ghosts included
    listed = np.concatenate(comm.allgather(input_numbers(V)[dofs]))
    exact = gather_matrix(ds.assemble_nonlocal_matrix(V, kernel), V)
    exact[~np.isin(np.arange(len(exact)), listed)] = 0
    assert (
        np.abs(gather_matrix(ds.assemble_nonlocal_matrix(V, kernel, dofs), V) - exact).max() < 1e-12
    )


@pytest.mark.parametrize("matrix_free", [False, True])
def test_solution_is_that_of_one_rank(comm, matrix_free):
    x, cells = grid(16)
    results = []
    for V in (
        space(x, cells, comm=MPI.COMM_SELF),
        space(x, cells, comm=comm, ranks=np.arange(512) // 300 % comm.size),
    ):
        a = ds.splice(stiffness(V), ds.ConstantKernel(0.3), ds.NonlocalRegion(V, inclusion))
        problem = linear_problem(
            a, load(V), [fix(V, lambda x: x[0])], None, matrix_free=matrix_free
        )
        results.append(gather(problem.solve()))
    assert np.abs(results[0] - results[1]).max() < 1e-8


def test_a_region_in_one_corner_is_shared_out():
    assembler = RowAssembler(box(96, jitter=0.2), ds.ConstantKernel(0.1), 1e-4)
    corner = assembler.space.points.max(axis=1) < 0.8
    assembler.rows(corner & assembler.space.has_row)
    work = COMM.allgather(assembler.work.evaluations)
    assert 0 < max(work) <= 1.2 * np.mean(work)


def test_repartition_keeps_mesh_and_tags_and_balances_the_region():
    old = create_mesh(*grid(40, jitter=0.2))

    def corner(x):
        return x.max(axis=0, where=np.arange(3)[:, None] < 2, initial=-1) < -0.1

    new = ds.repartition(old, corner, 0.8)
    V = fem.functionspace(new, ("Lagrange", 1))
    region = ds.NonlocalRegion(V, lambda x: corner(x) & (x[:2].min(axis=0) > -0.999))
    starts = ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.8), region.dofs).getValuesCSR()[0]
    work = COMM.allgather(starts[-1] + 100 * (len(starts) - 1))  # A local row costs 100 entries.
    assert max(work) < 1.2 * np.mean(work)

    facets = mesh.locate_entities_boundary(old, 1, lambda x: x[0] > 0.99)
    tags = ds.transfer_tags(mesh.meshtags(old, 1, facets, 7), old, new)
    assert np.array_equal(
        tags.find(7), mesh.locate_entities_boundary(new, 1, lambda x: x[0] > 0.99)
    )
    solutions = []
    for domain in (old, new):
        V = fem.functionspace(domain, ("Lagrange", 1))
        a = ds.splice(stiffness(V), ds.ConstantKernel(0.2), ds.NonlocalRegion(V, corner))
        solutions.append(gather(linear_problem(a, load(V), [fix(V)]).solve()))
    assert np.abs(solutions[0] - solutions[1]).max() < 1e-11


def test_an_error_on_one_rank_is_raised_on_all_and_leaves_the_problem_usable():
    class Unpicklable(KeyError):
        pass

    V = box(12)
    region = ds.NonlocalRegion(V, inclusion)
    problem = linear_problem(
        ds.splice(stiffness(V), ds.ConstantKernel(0.3), region), load(V), [fix(V)]
    )
    before = gather(problem.solve())
    for error, seen in (
        (ZeroDivisionError("oops"), ZeroDivisionError),
        (Unpicklable("oops"), KeyError),
    ):

        def marker(x, error=error):
            if COMM.rank == COMM.size - 1:
                raise error
            return everywhere(x)

        with pytest.raises(seen, match="oops"):
            region.update(marker)
    with pytest.raises(ValueError, match="local indices"):
        ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.3), [10**6] if COMM.rank == 0 else [])
    assert np.abs(gather(problem.solve()) - before).max() < 1e-14


@pytest.mark.timeout(300)
def test_ranks_may_drop_their_last_matrix_at_different_times():
    """As Python's collector does. No other test has objects on the ranks in this order."""
    backwards = COMM.Split(0, -COMM.rank)
    V = fem.functionspace(mesh.create_unit_interval(backwards, 32), ("Lagrange", 1))
    A = ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.3))
    norm, solver = A.norm(), PETSc.KSP().create(A.comm)
    solver.setOperators(A)
    if COMM.rank == 0:
        del A
    solver.destroy()
    assert ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.3)).norm() == pytest.approx(norm)
    backwards.Free()


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_linear_and_a_nonlinear_problem_may_be_dropped_together(matrix_free):
    """One's preconditioner dies within PETSc's clean-up, and the other's just after it."""
    V = box(8)
    common = {"bcs": [fix(V)], "petsc_options_prefix": "dropped_", "matrix_free": matrix_free}

    def solve_both():
        a = ds.splice(stiffness(V), ds.ConstantKernel(0.3), ds.NonlocalRegion(V, inclusion))
        L, u = load(V), fem.Function(V)
        linear = ds.LinearProblem(a, L, **common)
        nonlinear = ds.NonlinearProblem(a.action(u) - L, u, **common)
        assert gather(linear.solve()) == pytest.approx(gather(nonlinear.solve()), abs=1e-8)
        solvers = linear.solver, nonlinear.solver.getKSP()
        return [weakref.ref(ksp.getPC().getPythonContext()) for ksp in solvers]

    first = solve_both()
    for _ in range(3):
        gc.collect()
        solve_both()
    assert [context() for context in first] == [None, None]


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_script_may_empty_petscs_queue_itself(nonlinear):
    """What is dropped in the middle of that must not be lost, but freed later."""
    V, witness = box(8), PETSc.Vec().createSeq(1)
    a = ds.splice(stiffness(V), ds.ConstantKernel(0.3), ds.NonlocalRegion(V, inclusion))
    L, u, common = load(V), fem.Function(V), {"bcs": [fix(V)], "petsc_options_prefix": "queue_"}
    if nonlinear:
        problem = ds.NonlinearProblem(a.action(u) - L, u, **common)
    else:
        problem = ds.LinearProblem(a, L, **common)
    problem.solve()
    ksp = problem.solver.getKSP() if nonlinear else problem.solver
    ksp.getPC().getPythonContext().L.compose("witness", witness)
    assert witness.getRefCount() == 2
    del problem, ksp
    for _ in range(4):
        gc.collect()
        PETSc.garbage_cleanup(COMM)
        ds.assemble_vector(a.action(u))
    assert witness.getRefCount() == 1


def test_a_solve_gives_blas_its_threads_back():
    def threads():
        return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}

    V = box(8)
    problem = linear_problem(stiffness(V), load(V), [fix(V)])
    with threadpool_limits(2, "blas"):
        before = threads()
        problem.solve()
        assert threads() == before
