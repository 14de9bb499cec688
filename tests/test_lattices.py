"""tol on lattices, where the errors of many pairs add up. Each case is among the worst known."""

import numpy as np
import pytest
from dolfinx import fem
from general import dof_points, lattice, rows_at
from helpers import central, create_mesh, nonlocal_rows, row_error, space

import dolfinx_splice as ds


@pytest.mark.parametrize(
    ("shape", "dim", "n", "kernel", "tols"),
    [
        ("alternating", 2, 46, ds.InverseDistanceKernel(20.0), [3e-3, 1e-3, 1e-5]),
        ("alternating", 2, 24, ds.FractionalKernel(0.25, 9.3), [1e-3, 1e-4, 6e-6]),
        ("plain", 2, 32, ds.FractionalKernel(0.1, 12.8), [5e-6]),
        ("plain", 2, 32, ds.BondBasedKernel(12.8), [1e-3, 1e-4]),
        ("alternating", 3, 10, ds.IntegrableKernel(0.33, 2.735), [2.5e-4]),
        ("regular", 3, 12, ds.FractionalKernel(0.035, 2.947), [4.73e-4]),
        ("plain", 3, 10, ds.BondBasedKernel(3.0), [1e-4]),
        ("alternating", 3, 10, ds.ConstantKernel(2.06046), [5.4e-5, 5.5e-6]),
        ("regular", 3, 14, ds.IntegrableKernel(1.3233, 3.2262), [5.4e-5, 9.8e-6]),
        ("regular", 3, 26, ds.ConstantKernel(7.4322), [7.8e-5]),
    ],
)
@pytest.mark.long
def test_rows_from_facets(shape, dim, n, kernel, tols):
    x, cells = lattice(shape, n, dim)
    V, rows = space(x, cells, vector=isinstance(kernel, ds.BondBasedKernel)), central(x, 2)
    exact = nonlocal_rows(V, kernel, rows, tol=min(tols) / 30)
    for tol in tols:
        assert row_error(nonlocal_rows(V, kernel, rows, tol=tol), exact) < tol


@pytest.mark.parametrize(
    ("shape", "n", "horizon", "tol"),
    [("regular", 14, 3.25, 8.97e-5), ("alternating", 12, 3.46, 1.705e-4)],
)
@pytest.mark.long
def test_a_margin_is_left_where_triangles_drop_to_a_lower_degree(shape, n, horizon, tol):
    """The error peaks there, in windows of tol so narrow that a search may miss the highest."""
    x, cells = lattice(shape, n, 3)
    V, kernel, rows = space(x, cells), ds.ConstantKernel(horizon), central(x, 4)
    exact = nonlocal_rows(V, kernel, rows, tol=3e-6)
    assert row_error(nonlocal_rows(V, kernel, rows, tol=tol), exact) < 0.85 * tol


@pytest.mark.parametrize(
    ("shape", "degree", "n", "profile", "horizon", "tols", "exterior"),
    [
        ("plain", 0, 30, lambda t: t**8.326, 12.716, [1.23e-4], "zero"),
        ("alternating", 1, 44, lambda t: t**12.14, 19.647, [3.92e-6], "zero"),
        ("plain", 1, 6, lambda t: t**12, 1.25, [1e-3, 3e-4, 1e-4], "free"),
        ("plain", 1, 6, lambda t: t**8 * (1 - t), 0.85, [1e-3, 3e-4, 1e-4], "free"),
        ("plain", 1, 6, lambda t: 1 - t**20, 0.85, [1e-3, 3e-4, 1e-4], "free"),
    ],
)
@pytest.mark.long
def test_a_profile_that_is_heavy_at_its_horizon(shape, degree, n, profile, horizon, tols, exterior):
    x, cells = lattice(shape, n, 2)
    V, kernel = space(x, cells, degree), ds.RadialKernel(lambda r: profile(r / horizon), horizon)
    points = x if degree else x[cells].mean(axis=1)
    rows = central(points + np.array([0.1, (exterior == "free") * n / 2]), 3)
    exact = nonlocal_rows(V, kernel, rows, tol=min(tols) / 10, exterior=exterior)
    for tol in tols:
        assert row_error(nonlocal_rows(V, kernel, rows, tol=tol, exterior=exterior), exact) < tol


def element_rows(shape, degree, assemble, tols, **options):
    """For each tol, the rows of some dofs at the origin or, if that is free, on the boundary."""
    x, cells = lattice(shape, 14, 2)
    V = fem.functionspace(create_mesh(x, cells), ("Lagrange", degree))
    points, kernel = dof_points(V), ds.ConstantKernel(5.3)
    rows = central(points - [0.2, 6.9 if options else 0.1], 6)
    return [rows_at(V, points, rows, assemble, kernel, tol=tol, **options) for tol in tols]


@pytest.mark.parametrize(
    ("shape", "degree", "assemble", "options"),
    [
        ("alternating", 2, ds.assemble_nonlocal_matrix, {"exterior": "free"}),
        ("alternating", 3, ds.assemble_nonlocal_matrix, {}),
        ("boxes", 2, ds.assemble_nonlocal_matrix, {}),
        ("boxes", 3, ds.assemble_nonlocal_matrix, {}),
        ("alternating", 3, ds.assemble_convolution_matrix, {}),
        ("boxes", 2, ds.assemble_convolution_matrix, {}),
        ("boxes", 3, ds.assemble_convolution_matrix, {}),
    ],
)
@pytest.mark.slow
def test_higher_elements_at_a_jump(shape, degree, assemble, options):
    tols = 1e-2, 5e-3, 2e-3
    *found, exact = element_rows(shape, degree, assemble, [*tols, 2e-4], **options)
    for tol, rows in zip(tols, found, strict=True):
        assert row_error(rows, exact) < tol


def test_the_area_of_a_thin_shell():
    x, cells = lattice("alternating", 8, 2)
    kernel = ds.RadialKernel(lambda r: 1.0 * (abs(r - 1.27) < 0.009), 1.49, normalize=False)
    row = nonlocal_rows(
        space(x, cells), kernel, central(x, 1), ds.assemble_convolution_matrix, tol=1e-3
    )
    assert row.sum() == pytest.approx(4 / 3 * (2 * np.pi * 1.27 * 0.018), rel=1e-3)


def test_rows_of_a_convolution_that_cancel():
    found, exact = element_rows("alternating", 2, ds.assemble_convolution_matrix, [3e-3, 2e-4])
    norms = np.abs(exact).sum(axis=1)
    assert norms.min() < 0.2 * norms.max()
    assert np.abs(found - exact).sum(axis=1).max() < 3e-3 * norms.max()
