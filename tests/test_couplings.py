"""The P0-P1 splice, optimisation-based coupling, and the automatic region."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    LU,
    box,
    everywhere,
    fix,
    gather,
    gather_matrix,
    grid,
    interpolate,
    l2_norm,
    linear_problem,
    load,
    mass,
    max_error,
    outside,
    space,
    stiffness,
)

import dolfinx_splice as ds
from dolfinx_splice.backends.facets.residual import ModellingError

KERNEL = ds.FractionalKernel(0.25, 0.2)


def integral(integrand, domain):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(domain))))


def solve_p0p1(V0, marker, exact, source, collar=outside):
    region = ds.NonlocalRegion(V0, marker)
    coupling = ds.P0P1Coupling(region, collar)
    V1, dim = coupling.local_space, V0.mesh.topology.dim
    V1.mesh.topology.create_connectivity(dim - 1, dim)
    rim = fem.locate_dofs_topological(V1, dim - 1, mesh.exterior_facet_indices(V1.mesh.topology))
    bcs = [
        fix(V0, exact),
        fem.dirichletbc(interpolate(V1, exact), rim) if dim > 1 else fix(V1, exact),
    ]
    a, L = (ds.splice(None, KERNEL, region), stiffness(V1)), (load(V0, source), load(V1, source))
    return ds.P0P1Problem(coupling, a, L, bcs=bcs, petsc_options_prefix="p_").solve()


@pytest.mark.parametrize(("dim", "sizes"), [(1, (24, 96)), (2, (12, 36))])
@pytest.mark.parametrize("marker", [lambda x: x[0] > 0, lambda x: np.abs(x).max(axis=0) < 0.4])
def test_p0p1_errors_shrink_and_stay_within_the_fully_nonlocal_error(dim, sizes, marker):
    def exact(x):
        return x[0] ** 2 + x[1]

    errors = []
    for n in sizes:
        V0 = box(n, dim, jitter=0.1, half=1.2, degree=0)
        errors.append(max_error(solve_p0p1(V0, marker, exact, -2)[0], exact))
        a = ds.splice(stiffness(V0), KERNEL, ds.NonlocalRegion(V0, everywhere))
        assert errors[-1] < max_error(
            linear_problem(a, load(V0, -2), [fix(V0, exact)]).solve(), exact
        )
    assert errors[1] < 0.7 * errors[0]


def test_p0p1_on_a_non_convex_domain_with_a_hole():
    x, cells = grid(20, jitter=0.1)
    centres = x[cells].mean(axis=1)
    kept = ~(centres > 0.4).all(axis=1) & (np.abs(centres + 0.6).max(axis=1) > 0.2)
    results = []
    for comm in (MPI.COMM_SELF, COMM):
        V0 = space(x, cells[kept], 0, comm=comm)
        # With no region the dual mesh tiles the domain, and carries a linear solution exactly.
        dual = ds.P0P1Coupling(ds.NonlocalRegion(V0)).local_space.mesh
        assert integral(1.0, dual) == pytest.approx(integral(1.0, V0.mesh), rel=1e-12)
        marker = lambda x: np.hypot(x[0] - 0.3, x[1] + 0.3) < 0.25  # noqa: E731
        u0, u1 = solve_p0p1(V0, marker, lambda x: x[0] - x[1], 0, ())
        assert max_error(u0, lambda x: x[0] - x[1]) < 0.05
        results.append([integral(u0**2, V0.mesh), integral(u1**2, u1.function_space.mesh)])
    assert results[0] == pytest.approx(results[1], rel=1e-8)


def test_p0p1_refuses_a_horizon_that_leaves_the_mesh_where_u_is_not_zero():
    V0 = box(10, degree=0)
    with pytest.raises(ValueError, match="collar"):
        solve_p0p1(V0, lambda x: x[0] > 0, lambda x: 1 + x[0], 0, ())
    assert gather(solve_p0p1(V0, lambda x: x[0] > 0, lambda x: 0 * x[0], 1, ())[0]).min() > 0


@pytest.mark.parametrize(("dim", "n"), [(1, 48), (2, 12)])
def test_optimisation_agrees_with_the_splice(dim, n):
    V = box(n, dim, jitter=0.15, half=1.2)
    a = mass(V) + 2 * ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, lambda x: x[0] > 0))
    source = fem.Constant(V.mesh, 1.0)
    L, bcs = source * ufl.TestFunction(V) * ufl.dx, [fix(V, lambda x: np.sin(x[0] + x[1]))]
    problem = ds.OptimizationProblem(a, L, bcs=bcs, petsc_options_prefix="o_")
    for source.value in (1.0, -20.0):
        assert max_error(problem.solve(), linear_problem(a, L, bcs).solve()) < 1e-6
        assert problem.objective < 1e-14
        assert 0 < problem.iterations < 200


def test_a_wide_overlap_passes_the_patch_test_and_is_no_longer_the_splice():
    V = box(48, 1, half=1.2)
    a = ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, lambda x: x[0] > -1e-9))
    options = {"bcs": [fix(V, lambda x: x[0] ** 2)], "petsc_options_prefix": "o_", "overlap": 5}
    assert (
        max_error(ds.OptimizationProblem(a, load(V, -2), **options).solve(), lambda x: x[0] ** 2)
        < 1e-7
    )
    rough = ufl.sin(20 * ufl.SpatialCoordinate(V.mesh)[0]) * ufl.TestFunction(V) * ufl.dx
    problem = ds.OptimizationProblem(a, 100 * rough, **options)
    problem.solve()
    assert problem.objective > 1e-6


@pytest.mark.parametrize("vector", [False, True])
def test_the_modelling_error_is_the_difference_of_the_matrices(vector):
    V = box(24, jitter=0.2, vector=vector)
    kernel = (ds.BondBasedKernel if vector else ds.ConstantKernel)(0.25)
    u = interpolate(V, lambda x: np.outer([1, 2][: 1 + vector], np.hypot(x[0], x[1]) < 0.3))
    nonlocal_ = gather_matrix(ds.assemble_nonlocal_matrix(V, kernel), V)
    exact = (nonlocal_ - gather_matrix(ds.assemble_matrix(stiffness(V)), V)) @ gather(u)
    found, count = fem.Function(V), V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    found.x.array[:count] = ModellingError(V, kernel)(u.x.array[:count])
    assert np.abs(gather(found) - exact).sum() < 0.01 * np.abs(exact).sum()


def test_the_automatic_region_meets_its_tolerance_and_follows_the_source():
    V, kernel = box(40, jitter=0.1), ds.ConstantKernel(0.15)
    centre = fem.Constant(V.mesh, np.zeros(2))
    offset = ufl.SpatialCoordinate(V.mesh) - centre
    L = ufl.conditional(ufl.dot(offset, offset) < 0.01, 1.0, 0.0) * ufl.TestFunction(V) * ufl.dx
    region, everything = ds.NonlocalRegion(V), ds.NonlocalRegion(V, everywhere)
    problem, full = (
        linear_problem(mass(V) + 0.005 * ds.splice(stiffness(V), kernel, r), L, [fix(V)], LU)
        for r in (region, everything)
    )
    for side in (-0.5, 0.5):
        centre.value = [side, 0]
        result = ds.solve_adaptively(problem, tol=1e-2)
        assert result.converged
        assert l2_norm(result.u - full.solve()) < 2e-2 * l2_norm(full.u)
        assert 0 < region.size < 0.15 * everything.size
        assert COMM.allreduce((V.tabulate_dof_coordinates()[region.dofs, 0] * side < 0).sum()) == 0
    assert not ds.solve_adaptively(problem, tol=1e-6, max_fraction=0.02).converged
    assert 0 < region.size <= 0.02 * everything.size


def test_the_automatic_region_keeps_away_from_a_boundary_that_is_not_zero():
    V = box(20)
    region = ds.NonlocalRegion(V)
    x, v = ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    a, L = ds.splice(stiffness(V), KERNEL, region), ufl.sign(ufl.sin(9 * x[0])) * v * ufl.dx
    ds.solve_adaptively(linear_problem(a, L, [fix(V, everywhere)]), tol=0.0)
    assert 0 < region.size <= ds.NonlocalRegion.interior(V, KERNEL).size
