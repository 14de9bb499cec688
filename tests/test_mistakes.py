"""Bad input is named, on every rank."""

import warnings

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from helpers import (
    COMM,
    arguments,
    box,
    create_mesh,
    everywhere,
    fix,
    gather,
    grid,
    inclusion,
    interpolate,
    linear_problem,
    load,
    mass,
    nonlocal_rows,
    outside,
    row_error,
    space,
    stiffness,
)

import dolfinx_splice as ds
from dolfinx_splice import compat

KERNEL = ds.ConstantKernel(0.3)


def diffusion(V, marker=inclusion, kernel=KERNEL):
    return ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, marker), conservative=False)


def p1(domain):
    return fem.functionspace(domain, ("Lagrange", 1))


def curved():
    x = np.array([[0, 0], [1, 0], [0, 1], [0.6, 0.6], [0, 0.5], [0.5, 0]])[: 6 * (COMM.rank == 0)]
    domain = ufl.Mesh(element("Lagrange", "triangle", 2, shape=(2,)))
    return p1(compat.create_mesh(COMM, np.arange(len(x)).reshape(-1, 6), domain, x))


def lifted(height):
    x, cells = grid(6, jitter=0.2)
    return space(np.column_stack([x, height(x)]), cells)


def mixed():
    return fem.functionspace(box(4).mesh, mixed_element([element("Lagrange", "triangle", 1)] * 2))


@pytest.mark.parametrize(
    ("create", "words"),
    [
        (lambda: fem.functionspace(box(4).mesh, ("Lagrange", 4)), "degree 4"),
        (lambda: fem.functionspace(box(4).mesh, ("DG", 1)), "discontinuous"),
        (lambda: fem.functionspace(box(4).mesh, ("CR", 1)), "CR"),
        (lambda: box(4, vector=True), "scalar space"),
        (mixed, "Mixed"),
        (
            lambda: fem.functionspace(
                mesh.create_unit_square(COMM, 4, 4, dtype=np.float32), ("P", 1)
            ),
            "float32",
        ),
        (curved, "Curved"),
        (lambda: lifted(lambda x: x[:, 0] ** 2), "surface"),
    ],
)
def test_unsupported_spaces(create, words):
    V = create()
    with pytest.raises(NotImplementedError, match=words):
        ds.assemble_nonlocal_matrix(V, KERNEL)


def test_a_complex_build_is_refused(monkeypatch):
    V = box(4)
    monkeypatch.setattr(PETSc, "ScalarType", np.complex128)
    with pytest.raises(NotImplementedError, match="omplex"):
        ds.NonlocalRegion(V, inclusion)


def test_a_flat_mesh_in_space_is_fine():
    flat, plain = lifted(lambda x: 0 * x[:, 0] + 3), box(6, jitter=0.2)
    assert row_error(nonlocal_rows(flat, KERNEL, [24]), nonlocal_rows(plain, KERNEL, [24])) < 1e-12


def test_a_degenerate_cell_is_located():
    x, cells = grid(4)
    x[12] = x[13]
    with pytest.raises(ValueError, match=r"degenerate cell.* at \("):
        ds.assemble_nonlocal_matrix(p1(create_mesh(x, cells)), KERNEL)


def test_a_folded_mesh_is_refused():
    x, cells = grid(4)
    x[12] = 0.7, 0.1
    with pytest.raises(ValueError, match="folded"):
        ds.assemble_nonlocal_matrix(p1(create_mesh(x, cells)), KERNEL)


def test_bad_arguments():
    V, W = box(6), box(6)
    region, s = ds.NonlocalRegion(V, inclusion), diffusion(V)
    for call, error, words in [
        (lambda: ds.NonlocalRegion(V, lambda x: x > 0), ValueError, "shape"),
        (lambda: ds.NonlocalRegion(V, lambda x: x[0] + 5), TypeError, "booleans"),
        (lambda: ds.NonlocalRegion(V, [1, 2]), TypeError, "from_cells"),
        (lambda: ds.NonlocalRegion.from_cells(V, [-1]), ValueError, "local indices"),
        (lambda: ds.splice(stiffness(W), KERNEL, region), ValueError, "different function spaces"),
        (lambda: ds.splice(load(V), KERNEL, region), ValueError, "bilinear"),
        (lambda: ds.splice(stiffness(V), 0.3, region), TypeError, "kernel"),
        (lambda: ds.splice(stiffness(V), KERNEL, inclusion), TypeError, "NonlocalRegion"),
        (lambda: ds.splice(stiffness(V), KERNEL, region, tol=0), ValueError, "tol"),
        (lambda: ds.splice(stiffness(V), ds.BondBasedKernel(0.3), region), ValueError, "vector P1"),
        (lambda: fem.Function(V) * s, TypeError, "cannot vary"),
        (lambda: ds.assemble_matrix(s + load(V)), ValueError, "ufl.system"),
        (lambda: s + mass(W), ValueError, "different function spaces"),
        (lambda: s.action(fem.Function(W)), ValueError, "another function space"),
        (lambda: linear_problem(s, load(V), [fix(W)]), ValueError, "another function space"),
        (lambda: linear_problem(s, load(V), fix(V)), TypeError, "list"),
        (lambda: linear_problem(s, load(V), [], {"pc_type": "magic"}), ValueError, "options"),
        (
            lambda: ds.assemble_nonlocal_matrix(V, KERNEL, fem.locate_dofs_geometrical(V, outside)),
            ValueError,
            "boundary",
        ),
        (
            lambda: ds.splice_matrices(*[ds.assemble_matrix(mass(box(3)))] * 2, region),
            ValueError,
            "sizes",
        ),
    ]:
        with pytest.raises(error, match=words):
            call()


@pytest.mark.parametrize(
    "conditions",
    [
        lambda V: [fix(V, lambda x: 1 + 0 * x[0])],
        lambda V: [fix(V, lambda x: 1e-30 * x[0])],
        lambda V: [fix(V, where=lambda x: x[0] < -0.99)],
    ],
)
def test_a_horizon_that_leaves_the_mesh_needs_zero_there(conditions):
    V = box(16)
    problem = linear_problem(
        diffusion(V, lambda x: (x[0] > 0) & ~outside(x)), load(V), conditions(V)
    )
    with pytest.raises(ValueError, match=r"dof at \(.*collar.*local layer"):
        problem.solve()


def test_the_boundary_is_checked_again_when_values_or_regions_change():
    V = box(16)
    g, region = fem.Constant(V.mesh, 0.0), ds.NonlocalRegion(V, everywhere)
    bcs = [fem.dirichletbc(g, fem.locate_dofs_geometrical(V, outside), V)]
    problem = linear_problem(ds.splice(stiffness(V), KERNEL, region), load(V, 0), bcs)
    problem.solve()
    g.value = 1.0
    with pytest.raises(ValueError, match="collar"):
        problem.solve()
    region.update(inclusion)
    assert np.allclose(gather(problem.solve()), 1.0)
    region.update(lambda x: np.abs(x).max(axis=0) < 0.7)
    with pytest.raises(ValueError, match="collar"):
        problem.solve()


@pytest.mark.parametrize("degree", [1, 0])
def test_a_collar_that_is_too_thin_is_refused(degree):
    V = box(20, half=1.25, degree=degree)
    a = ds.splice(stiffness(V), ds.ConstantKernel(0.26), ds.NonlocalRegion(V, everywhere))
    with pytest.raises(ValueError, match="collar"):
        linear_problem(a, load(V), [fix(V, lambda x: 1 + x[0])]).solve()


def test_an_action_on_a_function_that_is_not_zero_on_the_boundary_is_refused():
    V = box(8)
    s = diffusion(V, everywhere)
    with pytest.raises(ValueError, match="collar"):
        linear_problem(s, s.action(interpolate(V, everywhere)), [fix(V)]).solve()


@pytest.mark.parametrize("where", ["matrix", "factor", "load", "condition"])
def test_nan_is_named(where):
    V = box(8)
    bad = interpolate(V, lambda x: np.where(x[0] > 0.9, np.nan, 1.0))
    a, L, bc = diffusion(V), load(V), fix(V)
    if where == "matrix":
        a += bad * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    elif where == "factor":
        a /= fem.Constant(V.mesh, 0.0)
    elif where == "load":
        L = bad * ufl.TestFunction(V) * ufl.dx
    else:
        bc = fem.dirichletbc(bad, fem.locate_dofs_geometrical(V, outside))
    with pytest.raises(ValueError, match="NaN"):
        linear_problem(a, L, [bc], None).solve()


def test_singular_problems_are_named():
    V, V0, W = box(12), box(6, degree=0), box(12, vector=True)
    pin = fix(W, where=lambda x: np.hypot(x[0] + 1, x[1] + 1) < 0.01)
    for problem in (
        linear_problem(diffusion(V), load(V), []),
        linear_problem(diffusion(V0), load(V0), []),
        linear_problem(diffusion(W, kernel=ds.BondBasedKernel(0.3)), load(W, [0, 1]), [pin]),
    ):
        with pytest.raises(RuntimeError, match="problem is singular"):
            problem.solve()


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize(
    ("n", "dim", "options", "matrix_free"),
    [
        (700, 1, {}, False),
        (700, 1, {"exterior": "free"}, False),
        (700, 1, {"conservative": True}, False),
        (40, 2, {}, True),
    ],
)
def test_the_errors_of_long_rows_do_not_hide_a_null_space(n, dim, options, matrix_free, nonlinear):
    V = box(n, dim, 0.25)
    region = ds.NonlocalRegion(V, everywhere if options else lambda x: abs(x).max(axis=0) < 0.3)
    a, u = (
        ds.splice(
            stiffness(V), ds.ConstantKernel(0.5), region, **{"conservative": False, **options}
        ),
        fem.Function(V),
    )

    def solve(a):
        if not nonlinear:
            return linear_problem(a, load(V), [], None, matrix_free=matrix_free).solve()
        F = a.action(u) - load(V)
        return ds.NonlinearProblem(F, u, petsc_options_prefix="n_", matrix_free=matrix_free).solve()

    with pytest.raises(RuntimeError, match="problem is singular: adding a constant"):
        solve(a)
    assert gather(solve(a + mass(V))) == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize(("n", "dim"), [(400, 1), (24, 2)])
def test_a_faint_mass_term_holds_the_constant(n, dim, matrix_free):
    """Beside the stiffness, it is as small as the plain one on a million cells in 1D."""
    V, faint = box(n, dim, 0.25), 3e-13 * dim * n**2
    region = ds.NonlocalRegion(V, inclusion)
    a = ds.splice(
        stiffness(V), ds.ConstantKernel(4 / n), region, conservative=False
    ) + faint * mass(V)
    u = linear_problem(a, load(V, faint), [], None, matrix_free=matrix_free).solve()
    assert gather(u) == pytest.approx(1.0, abs=0.01)


def test_a_convolution_may_take_away_what_the_mass_term_holds():
    V = box(40, 1)
    mean = ds.convolution(ds.TwoPointKernel(lambda x, y: 0.5 + 0 * x[0]), *arguments(V))
    a = diffusion(V) + mass(V) - mean
    with pytest.raises(RuntimeError, match="problem is singular"):
        linear_problem(a, load(V), []).solve()


def test_nonlocal_terms_alone_may_hold_the_constant():
    V, V0 = box(40, 1), box(400, 1, degree=0)
    mean = ds.convolution(ds.TwoPointKernel(lambda x, y: 1e-4 + 0 * x[0]), *arguments(V))
    assert gather(linear_problem(diffusion(V) + mean, load(V), []).solve()) == pytest.approx(5e3)
    a = ds.splice(None, ds.FractionalKernel(0.25, np.inf), ds.NonlocalRegion(V0, everywhere))
    assert gather(linear_problem(a, load(V0), []).solve()).max() == pytest.approx(1.128, abs=0.01)


def test_a_jacobian_may_be_singular_at_the_solution():
    V = box(12)
    u = fem.Function(V)
    F = diffusion(V).action(u) + ufl.min_value(u - 1, 0) ** 3 * ufl.TestFunction(V) * ufl.dx
    options = {"snes_rtol": 1e-15, "snes_stol": 0.0}
    problem = ds.NonlinearProblem(F, u, petsc_options_prefix="n_", petsc_options=options)
    assert gather(problem.solve()) == pytest.approx(1.0, abs=1e-3)


def test_a_warning_comes_once():
    V = box(8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = linear_problem(diffusion(V, lambda x: x[0] > 5), load(V), [fix(V)])
        problem.solve()
        problem.solve()
    (message,) = (str(w.message) for w in caught if w.category is ds.SpliceWarning)
    assert "empty" in message
