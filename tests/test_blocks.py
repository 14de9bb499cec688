"""Blocked problems, against the same problem on a mixed space."""

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from helpers import box, by_cell, fix, interpolate, max_error, outside
from ufl import dot, dx, grad, inner

import dolfinx_splice as ds
from dolfinx_splice import compat

pytestmark = pytest.mark.skipif(compat.VERSION < (0, 10), reason="0.9 has no blocked problems")

KERNEL = ds.ConstantKernel(0.35)
SKEW = ds.TwoPointKernel(lambda x, y: 1 + x[0] - 2 * y[1] * x[1])
ELEMENTS = [element("Lagrange", "triangle", 1), element("Lagrange", "triangle", 2, shape=(2,))]


def centre(x):
    return np.abs(x).max(axis=0) < 0.25


def residual(unknowns, tests, field, nonlinear):
    """The flux of the first field holds the second, which a convolution of the first drives."""
    (c, w), (q, z), kappa = unknowns, tests, by_cell(field, lambda x: 2 + x[0])
    flux = kappa * (1 + nonlinear * c**2) * grad(c) + w
    F = (dot(flux, grad(q)) + inner(w, z) + inner(grad(w), grad(z)) - 3 * q) * dx
    return ds.splice(F, KERNEL, ds.NonlocalRegion(field, centre)) - ds.convolution(SKEW, c, z[0])


@pytest.fixture(scope="module")
def setting():
    domain, exact = box(10, jitter=0.2).mesh, {}
    spaces = [fem.functionspace(domain, kind) for kind in ELEMENTS]
    W = fem.functionspace(domain, mixed_element(ELEMENTS))
    dofs = fem.locate_dofs_geometrical((W.sub(0), spaces[0]), outside)
    bc = fem.dirichletbc(interpolate(spaces[0], lambda x: x[1] / 2), dofs, W.sub(0))
    for nonlinear in (0, 1):
        u = fem.Function(W)
        F = residual(ufl.split(u), ufl.TestFunctions(W), W.sub(0), nonlinear)
        ds.NonlinearProblem(F, u, bcs=[bc], petsc_options_prefix="mixed_").solve()
        exact[nonlinear] = [interpolate(V, u.sub(k)) for k, V in enumerate(spaces)]
    return spaces, [fix(spaces[0], lambda x: x[1] / 2)], exact


def linear_blocks(spaces):
    W = ufl.MixedFunctionSpace(*spaces)
    F = residual(ufl.TrialFunctions(W), ufl.TestFunctions(W), spaces[0], 0)
    a, (first, _) = ufl.extract_blocks(ufl.lhs(F)), ufl.TestFunctions(W)
    return a, [3 * first * dx, ufl.ZeroBaseForm(ufl.TestFunctions(W)[1:])]


SPLIT = {"pc_type": "fieldsplit", "fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "gamg"}


@pytest.mark.parametrize(
    "options", [{}, {"kind": "mpi"}, {"kind": "nest"}, {"kind": "nest", "petsc_options": SPLIT}]
)
def test_a_linear_problem(setting, options):
    spaces, bcs, exact = setting
    problem = ds.LinearProblem(
        *linear_blocks(spaces), bcs=bcs, petsc_options_prefix="b_", **options
    )
    assert max(map(max_error, problem.solve(), exact[0])) < 1e-8
    assert (problem.A.getType() == "nest") == (options.get("kind") == "nest")
    copies = [fem.Function(V) for V in spaces]
    dolfinx.fem.petsc.assign(problem.x, copies)
    assert max(map(max_error, copies, problem.u)) == 0


@pytest.mark.parametrize("kind", [None, "nest"])
def test_a_nonlinear_problem(setting, kind):
    spaces, bcs, exact = setting
    u = [fem.Function(V) for V in spaces]
    F = residual(u, ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)), spaces[0], 1)
    problem = ds.NonlinearProblem(
        ufl.extract_blocks(F), u, bcs=bcs, kind=kind, petsc_options_prefix="b_"
    )
    assert max(map(max_error, problem.solve(), exact[1])) < 1e-8
    assert problem.solver.getIterationNumber() <= 6


def test_without_a_matrix():
    V = box(16, jitter=0.2)
    Q = fem.functionspace(V.mesh, ("DG", 0))
    u, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    diffusion = ds.splice(inner(grad(u), grad(v)) * dx, KERNEL, ds.NonlocalRegion(V, centre))
    smooth = ds.GaussianKernel(0.4, 1.5, normalize=False)
    a = [[diffusion, ds.convolution(smooth, p, v)], [-u * q * dx, p * q * dx]]
    free, stored = (
        ds.LinearProblem(
            a, [v * dx, q * dx], bcs=[fix(V)], petsc_options_prefix="b_", matrix_free=flag
        )
        for flag in (True, False)
    )
    assert max(map(max_error, free.solve(), stored.solve())) < 1e-4


def test_a_solver_of_ones_own(setting):
    (spaces, bcs, exact), (a, L) = setting, linear_blocks(setting[0])
    A, b = ds.assemble_matrix(a, bcs), ds.assemble_vector(L, kind="mpi")
    ds.apply_lifting(b, a, [bcs, []])
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(b, [bcs, []])
    solver, x, u = PETSc.KSP().create(A.comm), b.duplicate(), [fem.Function(V) for V in spaces]
    solver.setOperators(A)
    solver.getPC().setType("lu")
    solver.solve(b, x)
    x.ghostUpdate()
    x.setAttr("_blocks", b.getAttr("_blocks"))
    dolfinx.fem.petsc.assign(x, u)
    assert max(map(max_error, u, exact[0])) < 1e-8


def test_blocks_that_do_not_fit(setting):
    (spaces, bcs, _), (a, L) = setting, linear_blocks(setting[0])
    for forms, options, words in [
        ((a, L[:1]), {}, "one length"),
        ((a, L[0]), {}, "one length"),
        ((a, L[::-1]), {}, "different function spaces"),
        ((a[0][0] + a[1][1], L[0]), {}, "extract_blocks"),
        ((a, L), {"u": [fem.Function(spaces[0])] * 2}, "another function space"),
        ((a, L), {"bcs": [*bcs, fix(box(3))]}, "another function space"),
    ]:
        with pytest.raises(ValueError, match=words):
            ds.LinearProblem(*forms, petsc_options_prefix="b_", **options)
