"""Regions, the algebra of spliced forms, and the reuse of work."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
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
    rows_computed,
    splice_of,
    stiffness,
)

import dolfinx_splice as ds

KERNEL = ds.ConstantKernel(0.3)


def dense(form, V, bcs=None):
    return gather_matrix(ds.assemble_matrix(form, bcs), V)


def window(centre):
    return lambda x: np.hypot(x[0] - centre, x[1]) < 0.3


@pytest.fixture
def V():
    return box(16, jitter=0.2)


def test_rows_come_whole_from_either_matrix(V):
    region = ds.NonlocalRegion(V, inclusion)
    local, full = ds.assemble_matrix(stiffness(V)), ds.assemble_nonlocal_matrix(V, KERNEL)
    inside = gather(region.indicator())[:, None] > 0
    exact = np.where(inside, gather_matrix(full, V), gather_matrix(local, V))
    assert np.abs(dense(ds.splice(stiffness(V), KERNEL, region), V) - exact).max() < 1e-13
    assert np.array_equal(gather_matrix(ds.splice_matrices(local, full, region), V), exact)


def test_conditions_act_as_in_dolfinx_also_inside_the_region(V):
    a = ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, inclusion))
    exact, fixed = dense(a, V), gather(interpolate(V, window(0.3))) > 0
    exact[fixed], exact[:, fixed] = 0, 0
    exact[fixed, fixed] = 1
    assert np.abs(dense(a, V, [fix(V, where=window(0.3))]) - exact).max() < 1e-13


def test_algebra_reads_constants_at_each_assembly(V):
    s, m = ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, inclusion)), mass(V)
    S, M = dense(s, V), dense(m, V)
    c, pair = fem.Constant(V.mesh, 2.0), fem.Constant(V.mesh, np.array([1.0, 5.0]))
    forms = [
        (m + s, lambda c: M + S),
        (m - s * 3, lambda c: M - 3 * S),
        (np.float64(2) * s - m, lambda c: 2 * S - M),
        (sum([s, -s / c]), lambda c: S - S / c),
        (ufl.sqrt(c) * pair[1] * (m + c**2 * s), lambda c: 5 * c**0.5 * (M + c**2 * S)),
        (0 * s + m, lambda c: M),
    ]
    for c.value in (2.0, 9.0):
        for form, exact in forms:
            assert np.allclose(dense(form, V), exact(float(c.value)), rtol=1e-12, atol=1e-12)
    assert rows_computed(s) == splice_of(s).region.size


def test_action_is_the_matrix_times_the_function(V):
    a = mass(V) + 2 * ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, inclusion))
    w, result = interpolate(V, lambda x: np.sin(3 * x[0] + x[1])), fem.Function(V)
    L = a.action(w)
    for _ in range(2):
        ds.assemble_vector(L).copy(result.x.petsc_vec)
        assert np.abs(gather(result) - dense(a, V) @ gather(w)).max() < 1e-12
        w.x.array[:] **= 2


def test_nested_splices_give_each_region_its_kernel(V):
    regions = [ds.NonlocalRegion(V, window(centre)) for centre in (-0.2, 0.2)]
    first = ds.splice(stiffness(V), KERNEL, regions[0])
    other = ds.FractionalKernel(0.6, 0.2)
    inside = gather(regions[1].indicator())[:, None] > 0
    exact = np.where(inside, dense(ds.splice(stiffness(V), other, regions[1]), V), dense(first, V))
    assert np.abs(dense(ds.splice(first, other, regions[1]), V) - exact).max() < 1e-13


def test_regions(V):
    x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].T
    assert np.array_equal(ds.NonlocalRegion(V, inclusion).dofs, np.flatnonzero(inclusion(x)))
    uniform = box(16)
    cells = mesh.locate_entities(uniform.mesh, 2, inclusion)
    assert ds.NonlocalRegion.from_cells(uniform, cells).size == 25
    # The cells of a dof at 0.625 end a horizon of 0.25 before the boundary.
    region = ds.NonlocalRegion.interior(uniform, 0.25)
    assert region.size == 11**2
    region.update(lambda x: x[0] > -1e-9)
    assert repr(region) == "NonlocalRegion(66 of 289 dofs, 22.8%)"


def test_a_moving_region_computes_only_new_rows(V):
    region = ds.NonlocalRegion(V, window(0.0))
    a = ds.splice(stiffness(V), KERNEL, region)
    problem, expected, before = linear_problem(a, load(V), [fix(V)], None), 0, np.zeros(0)
    for centre in (0.0, 0.0, 0.1, 0.6, 0.0):
        region.update(window(centre))
        u = problem.solve()
        expected += COMM.allreduce(len(np.setdiff1d(region.dofs, before)))
        before = region.dofs
        assert rows_computed(a) == expected
        fresh = ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, window(centre)))
        assert max_error(u, linear_problem(fresh, load(V), [fix(V)]).solve()) < 1e-9


@pytest.mark.parametrize("options", [None, {"ksp_type": "preonly"}, {"pc_type": "bjacobi"}])
def test_nothing_is_stale(V, options):
    kappa, reaction = fem.Constant(V.mesh, 1.0), interpolate(V, everywhere)
    g, (u, v) = fem.Function(V), (ufl.TrialFunction(V), ufl.TestFunction(V))
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, lambda x: x[0] < -0.99))]

    def create(options):
        a = kappa * ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, inclusion))
        return linear_problem(a + reaction * u * v * ufl.dx, load(V), bcs, options)

    problem, changes = (
        create(options),
        [
            lambda: kappa.value.fill(1.1),
            lambda: reaction.interpolate(lambda x: 900 * x[0] ** 2),
            lambda: g.interpolate(lambda x: x[1]),
            lambda: bcs.append(fix(V, where=lambda x: x[1] > 0.99)),
            lambda: np.multiply(V.mesh.geometry.x, [1.0, 1.01, 1.0], out=V.mesh.geometry.x),
        ],
    )
    before = gather(problem.solve())
    for change in changes:
        change()
        now = gather(problem.solve())
        assert np.abs(now - before).max() > 1e-6
        assert np.abs(now - gather(create({"ksp_type": "preonly"}).solve())).max() < 1e-8
        before = now


def test_multigrid_is_kept_while_it_is_good(V):
    kappa = fem.Constant(V.mesh, 1.0)
    a = mass(V) + kappa * ds.splice(stiffness(V), KERNEL, ds.NonlocalRegion(V, inclusion))
    problem, setups = linear_problem(a, load(V), [fix(V)], None), []
    for kappa.value in (1.0, 1.0, 1.1, 1e-4):
        problem.solve()
        setups.append(problem._preconditioner.setups)
    assert setups == [1, 1, 1, 2]
