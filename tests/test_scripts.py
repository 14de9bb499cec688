"""The usual shapes of a DOLFINx script, each with one term changed."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import set_bc
from helpers import (
    COMM,
    arguments,
    box,
    everywhere,
    fix,
    gather,
    gather_matrix,
    inclusion,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    order,
    stiffness,
)
from slepc4py import SLEPc

import dolfinx_splice as ds

KERNEL = ds.FractionalKernel(0.4, 0.3)


def diffusion(V, marker=inclusion):
    return ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, marker))


def plane(x):
    return 1 + 2 * x[0] - x[1]


@pytest.mark.parametrize(("half", "marker"), [(1.0, inclusion), (1.5, everywhere)])
def test_hand_written_loop(half, marker):
    V = box(12, jitter=0.1, half=half)
    s, bcs, u = (
        diffusion(V, marker),
        [fix(V, plane)],
        interpolate(V, lambda x: plane(x) + x[0] ** 2),
    )
    a, L = mass(V) + 0.05 * s, (mass(V) - 0.05 * s).action(u)
    expected = linear_problem(a, L, bcs)

    solver, b = PETSc.KSP().create(COMM), u.x.petsc_vec.duplicate()
    solver.setOperators(ds.assemble_matrix(a, bcs=bcs))
    solver.setType("preonly")
    solver.getPC().setType("lu")
    for _ in range(3):
        expected.solve()
        with b.localForm() as local:
            local.set(0)
        ds.assemble_vector(b, L)
        ds.apply_lifting(b, [a], [bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        set_bc(b, bcs)
        solver.solve(b, u.x.petsc_vec)
        u.x.scatter_forward()
        assert max_error(u, expected.u) < 1e-12


def test_assembling_again_into_the_same_matrix():
    V = box(12)
    region = ds.NonlocalRegion(V, inclusion)
    a, bcs = ds.splice(stiffness(V), KERNEL, region), [fix(V)]
    A = ds.assemble_matrix(a, bcs)
    for marker in (inclusion, lambda x: x[0] > 0):
        region.update(marker)
        A.zeroEntries()
        assert ds.assemble_matrix(A, a, bcs=bcs) is A
        assert np.array_equal(gather_matrix(A, V), gather_matrix(ds.assemble_matrix(a, bcs), V))


def test_neumann_and_robin_terms():
    V = box(16, jitter=0.2)
    u, v = arguments(V)
    x, n = ufl.SpatialCoordinate(V.mesh), ufl.FacetNormal(V.mesh)
    right = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] > 0.99)
    sides = ufl.Measure("ds", subdomain_data=mesh.meshtags(V.mesh, 1, right, 1))
    robin = sides(1)
    a = (
        ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion.interior(V, KERNEL), conservative=False)
        + 3 * u * v * robin
    )
    L = ufl.dot(ufl.grad(plane(x)), n) * v * sides + 3 * plane(x) * v * robin
    assert max_error(linear_problem(a, L, None, None).solve(), plane) < 1e-9


def test_two_materials_with_subdomain_measures():
    V = box(16)
    u, v = arguments(V)
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    is_right = mesh.compute_midpoints(V.mesh, 2, cells)[:, 0] > 0
    dx = ufl.Measure(
        "dx", subdomain_data=mesh.meshtags(V.mesh, 2, cells, 1 + is_right.astype(np.int32))
    )
    flux = ufl.inner(ufl.grad(u), ufl.grad(v))
    region = ds.NonlocalRegion(V, lambda x: np.hypot(x[0] + 0.5, x[1]) < 0.15)
    a = 4 * ds.splice(flux * dx(1), ds.ConstantKernel(0.2), region) + flux * dx(2)

    def bent(x):
        return np.where(x[0] < 0, x[0], 4 * x[0])

    assert max_error(linear_problem(a, load(V, 0), [fix(V, bent)]).solve(), bent) < 1e-11


def test_eigenvalues_with_slepc():
    V = box(12, jitter=0.2)
    bcs = [fix(V)]
    A = ds.assemble_matrix(diffusion(V, lambda x: x[0] > 0), bcs, diag=1e6)
    M = ds.assemble_matrix(mass(V), bcs)
    solver = SLEPc.EPS().create(COMM)
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    solver.getST().setType("sinvert")
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.solve()
    lowest = np.abs(scipy.linalg.eigvals(gather_matrix(A, V), gather_matrix(M, V))).min()
    assert solver.getEigenvalue(0).real == pytest.approx(lowest, rel=1e-7)
    assert lowest == pytest.approx(np.pi**2 / 2, rel=0.1)


def test_a_script_finds_the_boundary_facets_after_a_solve():
    V = box(8)
    linear_problem(diffusion(V), load(V), [fix(V)]).solve()
    assert COMM.allreduce(len(mesh.exterior_facet_indices(V.mesh.topology))) == 32


def test_sub_communicators_solve_different_problems():
    colour = COMM.rank % 2
    comm = COMM.Split(colour)
    V = box(8 + 4 * colour, jitter=0.2, comm=comm)
    problem = linear_problem(diffusion(V), load(V, 0), [fix(V, plane)], None)
    errors = [max_error(problem.solve(), plane) for _ in range(1 + colour)]
    assert COMM.allreduce(max(errors), op=MPI.MAX) < 1e-9


def test_two_regions_with_different_kernels():
    V = box(24, jitter=0.2)
    left, right = (
        ds.NonlocalRegion(V, lambda x, c=c: np.hypot(x[0] - c, x[1]) < 0.2) for c in (-0.35, 0.35)
    )
    other, local = ds.ConstantKernel(0.2), stiffness(V)
    nested = ds.splice(ds.splice(local, KERNEL, left), other, right)
    summed = ds.splice(local, KERNEL, left) + ds.splice(local, other, right) - local
    first, second = (linear_problem(a, load(V), [fix(V)], None).solve() for a in (nested, summed))
    assert max_error(first, second) < 1e-9
    assert max_error(linear_problem(nested, load(V, 0), [fix(V, plane)]).solve(), plane) < 1e-10


def test_two_problems_alive_at_once_share_a_form():
    V = box(12)
    s = diffusion(V)
    pinned = [fix(V), fix(V, where=lambda x: np.hypot(x[0], x[1]) < 0.1)]
    problems = [
        linear_problem(s, load(V), pinned, None),
        linear_problem(2 * s, load(V), [fix(V)], None),
    ]
    exact = [
        linear_problem(k * diffusion(V), load(V), p.bcs).solve() for k, p in enumerate(problems, 1)
    ]
    for k in (0, 1, 0, 1):
        assert max_error(problems[k].solve(), exact[k]) < 1e-9


@pytest.mark.parametrize("matrix_free", [False, True])
def test_newton_finds_a_manufactured_solution(matrix_free):
    V = box(16)
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    F = diffusion(V).action(u) + (u**3 - plane(x) ** 3) * v * ufl.dx
    problem = ds.NonlinearProblem(
        F, u, bcs=[fix(V, plane)], petsc_options_prefix="n_", matrix_free=matrix_free
    )
    for _ in range(2):  # The second solve starts at the solution.
        assert max_error(problem.solve(), plane) < 1e-9
        assert problem.solver.getIterationNumber() <= 8


def test_newton_differentiates_a_local_form_that_depends_on_u():
    V = box(12)
    u, (trial, v) = fem.Function(V), arguments(V)
    local = (1 + u**2) * ufl.inner(ufl.grad(trial), ufl.grad(v)) * ufl.dx
    s = ds.splice(local, KERNEL, ds.NonlocalRegion(V, inclusion), check_local_limit=False)
    problem = ds.NonlinearProblem(
        s.action(u) - load(V, 5), u, bcs=[fix(V)], petsc_options_prefix="n_"
    )
    problem.solve()
    assert problem.solver.getIterationNumber() <= 7
    assert max_error(u, linear_problem(s, load(V, 5), [fix(V)]).solve()) < 1e-8


def test_newton_recovers_from_failures():
    V = box(8)
    u, c, v = fem.Function(V), fem.Constant(V.mesh, 50.0), ufl.TestFunction(V)
    F = diffusion(V).action(u) - c * ufl.exp(u) * v * ufl.dx  # Bratu: no solution for large c
    problem = ds.NonlinearProblem(
        F, u, bcs=[fix(V)], petsc_options_prefix="n_", petsc_options={"snes_max_it": 6}
    )
    for c.value, words in ((50.0, "did not converge"), (np.nan, "NaN")):
        with pytest.raises(RuntimeError, match=words):
            problem.solve()
        assert not gather(u).any()
    c.value = 0.5
    assert 0.1 < gather(problem.solve()).max() < 0.3


def test_crank_nicolson_is_second_order():
    V = box(10)
    s, bcs = diffusion(V, lambda x: x[0] > 0), [fix(V)]
    start = interpolate(V, lambda x: np.cos(np.pi * x[0] / 2) * np.cos(np.pi * x[1] / 2))
    A, M = (gather_matrix(ds.assemble_matrix(form, bcs), V) for form in (s, mass(V)))
    exact = scipy.linalg.expm(-0.2 * np.linalg.solve(M, A)) @ gather(start)
    u, dt = fem.Function(V), fem.Constant(V.mesh, 0.0)
    L = u * ufl.TestFunction(V) * ufl.dx - dt / 2 * s.action(u)
    problem, counts, errors = linear_problem(mass(V) + dt / 2 * s, L, bcs, u=u), (16, 32, 64), []
    for count in counts:
        dt.value, u.x.array[:] = 0.2 / count, start.x.array
        for _ in range(count):
            problem.solve()
        errors.append(np.abs(gather(u) - exact).max())
    assert order(counts, errors) == pytest.approx(-2, abs=0.1)
