"""Patch tests and convergence, for diffusion and for peridynamics."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    box,
    central,
    everywhere,
    fix,
    grid,
    inclusion,
    l2_norm,
    linear_problem,
    load,
    max_error,
    nonlocal_rows,
    order,
    space,
    stiffness,
)
from scipy.integrate import quad
from scipy.special import j0, spherical_jn

import dolfinx_splice as ds

REGIONS = {"left-right": lambda x: x[0] > -1e-9, "inclusion": inclusion, "all": everywhere}


def solve(V, kernel, marker, L, exact, tol=1e-4, **options):
    a = ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, marker), tol=tol)
    return linear_problem(a, L, [fix(V, exact)], **options).solve()


def quadratic(x):
    return 2 * (x[0] - 1) ** 2 - x[1] + 2


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize(("dim", "n"), [(1, 36), (2, 18)])
def test_linear_patch_with_the_default_solver(dim, n, region):
    def exact(x):
        return 1 + x[0] - 2 * x[1]

    V = box(n, dim, jitter=0.25, half=1.5)
    u = solve(V, ds.FractionalKernel(0.75, 0.35), REGIONS[region], load(V, 0), exact, options=None)
    assert max_error(u, exact) < 1e-9


@pytest.mark.parametrize(("dim", "vector"), [(3, False), (2, True), (3, True)])
def test_linear_patch_in_3d_and_for_bonds(dim, vector):
    slope = np.random.default_rng(0).normal(size=(dim if vector else 1, 3))
    V = box(12 if dim == 2 else 6, dim, jitter=0.15, vector=vector)
    kernel = (ds.BondBasedKernel if vector else ds.ConstantKernel)(0.4)
    region = ds.NonlocalRegion.interior(V, kernel)
    a, L = ds.splice(stiffness(V), kernel, region), load(V, np.zeros(V.value_shape))
    u = linear_problem(a, L, [fix(V, lambda x: 1 + slope @ x)], {"ksp_rtol": 1e-13}).solve()
    assert region.size > 0
    assert max_error(u, lambda x: 1 + slope @ x) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_rigid_motions_give_no_force(dim):
    x, cells = grid(6, dim, jitter=0.15)
    rows = nonlocal_rows(space(x, cells, vector=True), ds.BondBasedKernel(0.5), central(x, 1))
    spin = np.random.default_rng(1).normal(size=(dim, dim))
    assert np.abs(rows @ (x @ (spin - spin.T) + spin[0]).ravel()).max() < 1e-12 * np.abs(rows).sum()


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize(("dim", "n", "s", "horizon"), [(1, 44, 0.75, 0.1), (2, 24, 0.25, 0.2)])
def test_the_papers_quadratic_patch_on_a_collar_of_exactly_the_horizon(dim, n, s, horizon, region):
    V = box(n, dim, half=1 + horizon)
    u = solve(
        V, ds.FractionalKernel(s, horizon), REGIONS[region], load(V, -4), quadratic, options=None
    )
    assert max_error(u, quadratic) < 1e-8


def test_quadratic_patch_converges_at_second_order_on_irregular_meshes():
    sizes, errors = (12, 24, 48), []
    for n in sizes:
        V = box(n, jitter=0.2, half=1.2)
        u = solve(V, ds.FractionalKernel(0.25, 0.2), REGIONS["left-right"], load(V, -4), quadratic)
        errors.append(l2_norm(u - quadratic(ufl.SpatialCoordinate(V.mesh))))
    assert order(sizes, errors) < -1.85


@pytest.mark.parametrize(("dim", "sizes"), [(2, (12, 24, 48)), (3, (6, 12))])
@pytest.mark.parametrize("vector", [False, True])
def test_a_plane_wave_converges_at_second_order(dim, sizes, vector):
    """Fully nonlocal in a small box, where L multiplies a longitudinal wave by a number."""
    horizon, k = 0.3, np.array([1.5, 1.0, 0.5][:dim])
    size = np.linalg.norm(k)

    def mean(t):  # of cos(k . z), and for bonds of that times cos^2, over directions
        plain = j0(t) if dim == 2 else spherical_jn(0, t)
        second = quad(
            lambda a: math.cos(t * math.cos(a)) * math.cos(a) ** 2 * math.sin(a) ** (dim - 2),
            0,
            np.pi,
        )[0]
        return (dim + 2) * (1 / dim - second / (np.pi if dim == 2 else 2)) if vector else 1 - plain

    symbol = (
        2
        * dim
        * (dim + 1)
        / horizon ** (dim + 1)
        * quad(lambda r: r ** (dim - 2) * mean(size * r), 0, horizon)[0]
    )
    kernel = ds.BondBasedKernel(horizon) if vector else ds.InverseDistanceKernel(horizon)
    direction, errors = k if vector else np.ones(1), []
    for n in sizes:
        V = box(n, dim, jitter=0.1, vector=vector)
        wave = ufl.sin(ufl.dot(ufl.as_vector(k), ufl.SpatialCoordinate(V.mesh)) + 1)
        wave = ufl.as_vector(k) * wave if vector else wave
        bc = fix(
            V,
            lambda x: np.outer(direction, np.sin(k @ x[:dim] + 1)),
            lambda x: np.abs(x).max(axis=0) > 0.25,
        )
        a = ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, everywhere), tol=1e-3)
        u = linear_problem(a, symbol * ufl.inner(wave, ufl.TestFunction(V)) * ufl.dx, [bc]).solve()
        errors.append(l2_norm(u - wave))
    assert order(sizes, errors) < -1.85


def test_peridynamic_quadratic_patch_in_3d():
    """A stencil's second moments are those of elasticity, which fixes the kernel's constant."""
    x, cells = grid(8, 3)
    V, kernel, rows = space(x, cells, vector=True), ds.BondBasedKernel(0.45), central(x, 1)
    u = np.column_stack([x[:, 0] ** 2, x[:, 0] * x[:, 2] + x[:, 0] ** 2, x[:, 1] * x[:, 2]])
    force = nonlocal_rows(V, kernel, rows, tol=1e-2) @ u.ravel() / 0.25**3
    # -(laplacian u + 2 grad div u), with div u = 2 x + y
    assert force == pytest.approx([-6, -4, 0], abs=1e-9)


def test_zero_exterior_equals_a_meshed_collar():
    kernel, values = ds.FractionalKernel(0.4, 0.25), []
    for V in (box(16), box(20, half=1.25)):
        u = solve(V, kernel, everywhere, load(V), None)
        values.append(V.mesh.comm.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))))
    assert values[0] == pytest.approx(values[1], rel=1e-9)
