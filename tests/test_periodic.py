"""Periodic meshes, against waves and against the same mesh laid out several times."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from general import dense, dof_points, merged_mesh
from helpers import (
    COMM,
    LU,
    arguments,
    create_mesh,
    elasticity,
    everywhere,
    fix,
    grid,
    interpolate,
    linear_problem,
    mass,
    max_error,
    stiffness,
)
from scipy import special

import dolfinx_splice as ds
from dolfinx_splice import compat
from dolfinx_splice.meshing import create_periodic_box

pytestmark = pytest.mark.skipif(compat.VERSION < (0, 11), reason="needs create_geometry")


def torus(n, dim=2, element=("Lagrange", 1), **options):
    domain = create_periodic_box(COMM, [0] * dim, [1] * dim, [n] * dim, **options)
    return fem.functionspace(domain, element)


def wave(x):
    return np.sin(2 * np.pi * x[0])


def factor(V, form):
    w = interpolate(V, wave)
    return ds.assemble_scalar(ufl.action(ufl.action(form, w), w)) / ds.assemble_scalar(
        w * w * ufl.dx
    )


def ball_mean(dim, z):
    return special.hyp0f1(dim / 2 + 1, -z * z / 4)


@pytest.mark.parametrize(
    ("dim", "n", "horizon"), [(1, 64, 0.25), (1, 64, 2.3), (2, 24, 0.25), (2, 12, 0.8)]
)
def test_a_wave_is_an_eigenfunction(dim, n, horizon):
    V, kernel = torus(n, dim), ds.ConstantKernel(horizon)
    size, mean = 2 * (dim + 2) / horizon**2, ball_mean(dim, 2 * np.pi * horizon)
    tol = 1e-2 if dim == 3 else 1e-4
    a = ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, everywhere), tol=tol)
    assert factor(V, a) == pytest.approx(size * (1 - mean), rel=40 / n**4 + 2e-4)
    assert factor(V, ds.convolution(kernel, *arguments(V), tol=tol)) == pytest.approx(
        size * mean, abs=size * (20 / n**4 + 2e-4)
    )


def wrapped(x):
    return np.where(x > 0.999, -1.0, x)


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (ds.FractionalKernel(0.75, 0.7), ()),
        (ds.BondBasedKernel(0.7), (2,)),
        (ds.TwoPointKernel(lambda x, y: 2 + np.sin(np.pi * x[1]) + y[0] - x[0], 0.7), ()),
    ],
)
def test_rows_are_those_of_the_mesh_laid_out_nine_times(kernel, shape):
    x, cells = grid(6, 2, 0.2)
    x = np.where(np.abs(x).max(axis=1, keepdims=True) > 0.999, grid(6, 2)[0], x)
    V = fem.functionspace(merged_mesh(x, cells, wrapped), ("Lagrange", 1, shape))
    tiles = np.vstack([x + 2.0 * (np.array(k) - 1) for k in np.ndindex(3, 3)])
    _, first, numbers = np.unique(
        tiles.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
    )
    tiled = numbers.ravel()[np.vstack([cells + k * len(x) for k in range(9)])]
    W = fem.functionspace(create_mesh(tiles[first], tiled), ("Lagrange", 1, shape))
    own = np.flatnonzero(np.abs(W.tabulate_dof_coordinates() + 1e-6).max(axis=1) < 1)
    wide = dense(ds.assemble_nonlocal_matrix(W, kernel, own, boundary_columns=False, tol=1e-3))
    offsets = dof_points(W)[:, None] - dof_points(V)
    fold = np.kron(np.abs(np.sin(np.pi / 2 * offsets)).max(axis=2) < 1e-9, np.eye(*shape or (1,)))
    rows, expected = dense(ds.assemble_nonlocal_matrix(V, kernel, tol=1e-3)), fold.T @ wide @ fold
    assert (np.abs(rows - expected).sum(axis=1) < 2e-3 * np.abs(expected).sum(axis=1)).all()


@pytest.mark.parametrize(("dim", "n", "horizon"), [(1, 3000, 1.3), (2, 48, 0.6)])
def test_the_grid_sees_the_images(dim, n, horizon):
    upper = (1.0, 0.5 * 2**0.5)[:dim]
    domain = create_periodic_box(COMM, [0] * dim, upper, (n, n * 2 // 3)[:dim])
    V, kernel = fem.functionspace(domain, ("Lagrange", 1)), ds.ConstantKernel(horizon)
    size, mean = 2 * (dim + 2) / horizon**2, ball_mean(dim, 2 * np.pi * horizon)
    a = mass(V) + ds.splice(None, kernel, ds.NonlocalRegion(V, everywhere))
    a += ds.convolution(kernel, *arguments(V)) / 2
    L = interpolate(V, wave) * ufl.TestFunction(V) * ufl.dx
    problem = ds.LinearProblem(a, L, matrix_free=True, petsc_options_prefix="p_")
    gain = 1 + size * (1 - mean / 2)
    assert max_error(problem.solve(), lambda x: wave(x) / gain) < 3e-4 / gain
    parts = problem._system.matrices.operator.parts
    assert [type(part.rows).__name__ for part in parts].count("SplitRows") == 2


@pytest.mark.parametrize("conservative", [False, True])
@pytest.mark.parametrize("material", ["constant", "varying", "bonds"])
def test_shifting_a_problem_shifts_its_solution(conservative, material):
    n, shape = 12, (2,) * (material == "bonds")
    V = torus(n, element=("Lagrange", 1, shape))
    (u, v), found = arguments(V), []
    for shift in (0.0, 5 / n):
        s = 2 * np.pi * (ufl.SpatialCoordinate(V.mesh)[0] - fem.Constant(V.mesh, shift))
        kappa = 2 + ufl.sin(s) if material == "varying" else 1
        form = (
            elasticity(V, 1.0, 0.3)
            if shape
            else kappa * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        )
        region = ds.NonlocalRegion(V, lambda x, s=shift: np.cos(2 * np.pi * (x[0] - s)) > 0.1)
        kernel = (ds.BondBasedKernel if shape else ds.ConstantKernel)(0.2)
        a = ds.splice(form, kernel, region, conservative=conservative) + mass(V)
        L = ufl.exp(ufl.sin(s)) * (v[0] if shape else v) * ufl.dx
        uh = linear_problem(a, L, []).solve()
        found.append(
            np.array(
                [
                    ds.assemble_scalar(ufl.inner(uh, uh) * ufl.cos(k * s + 1) * ufl.dx)
                    for k in range(3)
                ]
            )
        )
    assert found[1] == pytest.approx(found[0], abs=1e-5 * found[0][0])


@pytest.mark.parametrize("exterior", ["zero", "free"])
def test_a_channel_has_the_solution_of_its_cross_section_in_every_column(exterior):
    V = torus(10, periodic=(True, False))
    a = ds.splice(
        stiffness(V), ds.ConstantKernel(0.3), ds.NonlocalRegion(V, everywhere), exterior=exterior
    )
    bcs = [fix(V, where=lambda x: np.abs(x[1] - 0.5) > 0.499)]
    uh = linear_problem(a, ufl.TestFunction(V) * ufl.dx, bcs, LU).solve()
    across, along = (ds.assemble_scalar(uh.dx(k) ** 2 * ufl.dx) for k in (0, 1))
    assert across < 1e-8 * along


def test_bad_seams_and_combinations_are_refused():
    x, cells = grid(6, 2)
    twisted = merged_mesh(x, cells, lambda x: np.where(x[:, :1] > 0.999, -x, x))
    with pytest.raises(ValueError, match="not translates"):
        ds.assemble_nonlocal_matrix(fem.functionspace(twisted, ("P", 1)), ds.ConstantKernel(0.3))
    V, kernel = torus(4), ds.ConstantKernel(0.3)
    region = ds.NonlocalRegion(V, everywhere)
    for options in ({"weight": 2.0}, {"exterior": "opaque"}):
        with pytest.raises(ValueError, match="periodic mesh takes no"):
            ds.splice(None, kernel, region, **options)
    with pytest.raises(ValueError, match="periodic mesh takes no"):
        ds.splice(None, ds.FractionalKernel(lambda x, y: 0.3 + 0 * x[0], 0.3), region)
    with pytest.raises(ValueError, match="infinitely many images"):
        ds.splice(None, ds.FractionalKernel(0.5, np.inf), region)
    with pytest.raises(MemoryError, match="periods"):
        ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(1e5))
    problem = linear_problem(
        ds.splice(stiffness(V), kernel, region) + mass(V), ufl.TestFunction(V) * ufl.dx, []
    )
    with pytest.raises(ValueError, match="no periodic mesh"):
        ds.solve_adaptively(problem)
    for arguments_, message in [
        (([0], [1], [2]), "three"),
        (([0], [1, 1], [4]), "one entry"),
        (([1], [0], [4]), "below"),
    ]:
        with pytest.raises(ValueError, match=message):
            create_periodic_box(COMM, *arguments_)
