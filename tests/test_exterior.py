"""Rows whose horizon leaves the mesh into the zero exterior, and rows that must not feel one."""

import math

import numpy as np
import pytest
from general import boxes, dense, dof_points, equispaced, slit
from helpers import (
    box,
    everywhere,
    fix,
    gather,
    gather_matrix,
    grid,
    linear_problem,
    load,
    max_error,
    outside,
    row_error,
    space,
    stiffness,
)
from scipy.integrate import dblquad, quad
from test_matrix_free import always_a_grid  # noqa: F401

import dolfinx_splice as ds


def matrix(V, kernel, **options):
    return gather_matrix(ds.assemble_nonlocal_matrix(V, kernel, **options), V)


def test_a_row_on_a_function_that_jumps_at_the_boundary():
    """At x = 1/8 on (0, 1), the hat meets the outside over the length 0.3 - x."""
    x = np.linspace(0, 1, 9)[:, None]
    A = matrix(space(x, np.c_[0:8, 1:9]), ds.ConstantKernel(0.3))
    assert A[1].sum() == pytest.approx(3 / 0.3**3 * 0.125 * 0.175, rel=1e-4)


@pytest.mark.parametrize(("cells", "degree"), [(grid, 1), (grid, 2), (boxes, 1)])
@pytest.mark.parametrize("s", [0.25, 0.9])
def test_row_sums_are_the_kernels_integral_over_the_outside(cells, degree, s):
    """They are tested with the hat at (-0.5, 0), whose integral along y is d at the depth d."""
    V, horizon = equispaced(*cells(4, 2), degree), 0.45
    A = dense(ds.assemble_nonlocal_matrix(V, ds.FractionalKernel(s, horizon)))
    a, b = 2 * (dof_points(V) - [-0.5, 0]).T
    hat = (
        (1 - np.abs([a, b, a - b]).max(axis=0)).clip(0)
        if cells is grid
        else (1 - abs(a)).clip(0) * (1 - abs(b)).clip(0)
    )

    def beyond(d):
        def ray(angle):
            return ((d / np.cos(angle)) ** (-2 * s) - horizon ** (-2 * s)) / (2 * s)

        return (
            8 * (1 - s) / np.pi * horizon ** (2 * s - 2) * quad(ray, 0, np.arccos(d / horizon))[0]
        )

    exact = quad(lambda d: d * beyond(d), 0, horizon, epsrel=1e-7)[0]
    assert hat @ A.sum(axis=1) == pytest.approx(exact, abs=1e-4 * np.abs(hat @ A).sum())


@pytest.mark.parametrize(
    ("dim", "degree", "vector", "kernel"),
    [
        (1, 3, False, ds.FractionalKernel(0.4, 0.7)),
        (2, 1, False, ds.FractionalKernel(0.4, 0.7)),
        (2, 2, False, ds.ConstantKernel(0.7)),
        (2, 1, True, ds.BondBasedKernel(0.7)),
    ],
)
@pytest.mark.slow
def test_all_columns_are_those_of_a_mesh_with_a_collar(dim, degree, vector, kernel):
    """With doubled vertices on the boundary, the functions of the inner part jump there."""
    x, cells = grid(8, dim, jitter=0.15, half=2.0)
    is_inner = np.abs(x[cells].mean(axis=1)).max(axis=1) < 1
    apart = np.where(is_inner[:, None], cells, cells + len(x))
    used, apart = np.unique(apart, return_inverse=True)
    whole = equispaced(np.vstack([x, x])[used], apart, degree, vector)
    kept, inner = np.unique(cells[is_inner], return_inverse=True)
    V = equispaced(x[kept], inner, degree, vector)
    # The inner part's dofs, in the order of V's.
    marks = ds.NonlocalRegion.from_cells(
        whole, np.flatnonzero(is_inner[whole.mesh.topology.original_cell_index])
    ).mask
    own = np.flatnonzero(np.concatenate(whole.mesh.comm.allgather(marks)))
    points = dof_points(V)
    own = own[np.linalg.norm(points[:, None] - dof_points(whole)[own], axis=2).argmin(axis=1)]
    size = dim if vector else 1
    own, rows = (size * own[:, None] + np.arange(size)).ravel(), ~outside(points.T).repeat(size)
    exact = dense(ds.assemble_nonlocal_matrix(whole, kernel, exterior="free", tol=5e-5))
    A = dense(ds.assemble_nonlocal_matrix(V, kernel))
    assert row_error(A[rows], exact[np.ix_(own[rows], own)]) < 1e-4
    without = dense(ds.assemble_nonlocal_matrix(V, kernel, boundary_columns=False))
    assert row_error(without[rows], A[rows] * rows) < 1e-12


def test_the_zero_exterior_at_a_slit_has_finite_rows():
    x, cells, side = slit(8, 1, 0.2)
    A = matrix(space(x, cells), ds.FractionalKernel(0.75, 0.6))
    joined = matrix(space(x[:9], np.c_[0:8, 1:9]), ds.FractionalKernel(0.75, 0.6))
    assert side[9] and A[3, 4] + A[3, 9] == pytest.approx(joined[3, 4], rel=1e-4)


def test_the_order_is_read_outside_the_mesh():
    """The energy of 1 - |x|, with s = 0.75 between positive points and 0.25 otherwise."""
    kernel = ds.FractionalKernel(lambda x, y: np.where((x[0] > 0) & (y[0] > 0), 0.75, 0.25), np.inf)
    hat = 1 - np.abs(np.linspace(-1, 1, 17))

    def constant(s):
        return 4**s * s * math.gamma(0.5 + s) / math.sqrt(math.pi) / math.gamma(1 - s)

    sides = sum(constant(s) * (1 / (2 - 2 * s) + 1 / (2 * s)) / (3 - 2 * s) for s in (0.25, 0.75))
    across = dblquad(lambda a, b: (a - b) ** 2 / (a + b) ** 1.5, 0, 1, 0, 1)[0]
    across += 4 * quad(lambda a: (1 - a) ** 2 / (1 + a) ** 0.5, 0, 1)[0]
    exact = sides + constant(0.25) * across
    assert hat @ matrix(box(16, 1), kernel) @ hat == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("degree", [0, 1])
def test_the_weight_is_read_outside_the_mesh_at_each_assembly(degree):
    V, kernel, share = box(6, jitter=0.2, degree=degree), ds.ConstantKernel(0.5), [0.0]
    zero, free = (matrix(V, kernel, exterior=name) for name in ("zero", "free"))
    rows = np.abs(zero).sum(axis=1) > 0

    def weight(x, y):
        return np.where(outside(x) | outside(y), share[0], 1.0)

    region = ds.NonlocalRegion(V, everywhere)
    a = ds.splice(None, kernel, region, weight=weight)
    for share[0] in (1.0, 0.25, 0.0):
        exact = (free + share[0] * (zero - free))[rows]
        assert row_error(matrix(V, kernel, weight=weight)[rows], exact) < 2e-4
        A = gather_matrix(ds.assemble_matrix(a, [fix(V)] * degree), V)
        assert row_error(A[rows][:, rows], exact[:, rows]) < 2e-4


def test_a_weight_that_varies_outside_needs_a_collar():
    def cone(r):
        return np.maximum(1 - np.abs(r) / 0.4, 0)

    def solve(V, profile, weight):
        kernel = ds.RadialKernel(profile, 0.4, normalize=False)
        a = ds.splice(None, kernel, ds.NonlocalRegion(V, everywhere), weight=weight)
        return gather(linear_problem(a, load(V), [fix(V)]).solve()).max()

    with pytest.raises(ValueError, match=r"weight varies outside.*collar.*RadialKernel"):
        solve(box(100, 1), np.ones_like, lambda x, y: cone(x[0] - y[0]))
    with pytest.raises(ValueError, match="order s varies outside"):
        matrix(box(4), ds.FractionalKernel(lambda x, y: 0.5 + 0.1 * np.sin(x[1] + y[1]), 0.5))
    with_collar = solve(box(140, 1, half=1.4), np.ones_like, lambda x, y: cone(x[0] - y[0]))
    assert with_collar == pytest.approx(solve(box(100, 1), cone, None), rel=5e-3)


@pytest.mark.usefixtures("always_a_grid")
@pytest.mark.parametrize(
    ("cells", "degree", "kernel"),
    [
        (grid, 1, ds.ConstantKernel(0.4)),
        (grid, 1, ds.FractionalKernel(0.5, 0.4)),
        (grid, 1, ds.BondBasedKernel(0.4)),
        (boxes, 1, ds.GaussianKernel(0.1, 0.4)),
    ],
)
def test_without_a_matrix_an_offset_changes_nothing(cells, degree, kernel):
    vector = isinstance(kernel, ds.BondBasedKernel)
    V = space(*cells(20, 2, 0.2), degree, vector)
    a = ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, everywhere), tol=1e-3)
    errors = []
    for offset in (0.0, 1e4):

        def exact(x, offset=offset):
            return offset + (x[:2] if vector else x[0])

        bcs = [fix(V, exact, lambda x: np.abs(x).max(axis=0) > 0.45)]
        nothing = load(V, np.zeros(V.value_shape))
        problem = linear_problem(a, nothing, bcs, {"ksp_rtol": 1e-13}, matrix_free=True)
        errors.append(max_error(problem.solve(), exact))
    assert 1e-9 < errors[0] < 1e-3
    assert errors[1] == pytest.approx(errors[0], abs=1e-7)
