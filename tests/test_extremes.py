"""Kernels at the edge of what pairs of cells can integrate are right, or refused."""

import math
import tracemalloc

import numpy as np
import pytest
from general import boxes, lattice
from helpers import (
    box,
    central,
    gather_matrix,
    nonlocal_rows,
    row_error,
    space,
    stiffness,
)

import dolfinx_splice as ds


def free_matrix(V, kernel, **options):
    return gather_matrix(ds.assemble_nonlocal_matrix(V, kernel, exterior="free", **options), V)


def double_integral(V, k):
    return gather_matrix(ds.assemble_convolution_matrix(V, ds.TwoPointKernel(k)), V).sum()


@pytest.mark.parametrize(("dim", "vector"), [(1, False), (2, False), (2, True)])
@pytest.mark.parametrize("gap", [5e-3, 5e-4, 1e-5, 1e-8])
def test_an_order_near_one_reaches_the_local_limit(dim, vector, gap):
    V = box(4, dim, jitter=0.2, vector=vector)
    kernel = (
        ds.BondBasedKernel(0.6, alpha=4 - 2 * gap) if vector else ds.FractionalKernel(1 - gap, 0.6)
    )
    local = gather_matrix(ds.assemble_matrix(stiffness(V)), V)
    assert row_error(free_matrix(V, kernel), local) < 12 * gap + 1e-4


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("kind", ["constant", "fractional", "narrow"])
@pytest.mark.slow
def test_a_tiny_horizon_reaches_the_local_limit_or_is_refused(dim, kind):
    V, refused = box(4, dim, jitter=0.2), []
    local = gather_matrix(ds.assemble_matrix(stiffness(V)), V)
    for width in (1e-4, 1e-5, 1e-6, 1e-7, 1e-9, 1e-13):
        kernel = {
            "constant": ds.ConstantKernel(width),
            "fractional": ds.FractionalKernel(0.75, width),
            "narrow": ds.GaussianKernel(width / 3, math.inf),
        }[kind]
        try:
            assert row_error(free_matrix(V, kernel), local) < 10 * width + 1e-4
        except ValueError as error:
            assert "too small beside the cells" in str(error)
            refused.append(width)
    assert 1e-9 <= max(refused) < 1e-4


@pytest.mark.parametrize(
    ("dim", "k"),
    [
        (1, lambda x, y: np.abs(x[0] - y[0]) ** (-2 / 3)),
        (1, lambda x, y: np.log(np.abs(x[0] - y[0]))),
        (1, lambda x, y: np.exp(-(((x[0] - y[0]) / 2e-4) ** 2))),
        (1, lambda x, y: 1 + 1e5 * np.exp(-(((x[0] - y[0]) / 1e-7) ** 2))),
        (1, lambda x, y: np.exp(-(((x[0] - y[0] - 0.637) / 1e-4) ** 2))),
        (1, lambda x, y: np.abs(x[0] - y[0]) < 0.33),
        (2, lambda x, y: 1 + 1e8 * np.exp(-((x - y) ** 2).sum(axis=0) / 1e-10)),
    ],
    ids=["power", "logarithm", "narrow", "on a background", "shifted", "jump", "2D"],
)
def test_a_kernel_of_two_points_that_no_rule_resolves_is_refused(dim, k):
    with pytest.raises(ValueError, match=r"cannot be integrated.*RadialKernel"):
        double_integral(box(20 if dim == 1 else 1, dim), k)


@pytest.mark.parametrize("width", [1.0, 0.1, 0.02])
def test_a_kernel_of_two_points_that_is_resolved_is_right(width):
    exact = 2 * width * (2 - width * (1 - math.exp(-2 / width)))
    found = double_integral(box(20, 1), lambda x, y: np.exp(-np.abs(x[0] - y[0]) / width))
    assert found == pytest.approx(exact, rel=1e-4)


@pytest.mark.long
def test_a_kernel_of_two_points_is_called_in_bounded_batches():
    V, sizes = box(1, 3, half=0.25), []

    def k(x, y):
        sizes.append(x.shape[1])
        return np.exp(-np.linalg.norm(x - y, axis=0))

    radial = ds.RadialKernel(lambda r: np.exp(-r), 1.0, normalize=False)
    exact = gather_matrix(ds.assemble_convolution_matrix(V, radial, tol=1e-5), V)
    tracemalloc.start()
    found = gather_matrix(ds.assemble_convolution_matrix(V, ds.TwoPointKernel(k)), V)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert row_error(found, exact) < 1e-4
    assert max(sizes) <= 1 << 16 < sum(sizes) / 10
    assert peak < 3e8


def test_pairs_with_more_points_than_a_batch_holds(monkeypatch):
    V, kernel = box(2, jitter=0.2), ds.TwoPointKernel(lambda x, y: np.cos(x[0] + 2 * y[1]))
    whole = gather_matrix(ds.assemble_convolution_matrix(V, kernel), V)
    monkeypatch.setattr("dolfinx_splice.backends.cells.two_point._SAMPLES", 1024)
    assert row_error(gather_matrix(ds.assemble_convolution_matrix(V, kernel), V), whole) < 1e-12


@pytest.mark.parametrize(("degree", "s"), [(0, 0.4), (1, 0.9)])
def test_a_singular_kernel_on_bent_quadrilaterals(degree, s):
    """The space on a finer mesh, whose cells are less bent, holds these functions too."""
    (x, cells), kernel = boxes(2, 2), ds.FractionalKernel(s, 4.0)
    x[4] = 0.42
    line = np.array([np.interp(np.linspace(0, 2, 7), range(3), hat) for hat in np.eye(3)]).T
    fine = free_matrix(space(np.kron(line, line) @ x, boxes(6, 2)[1], degree), kernel, tol=1e-5)
    embed = np.kron(*[line if degree else np.eye(2).repeat(3, axis=0)] * 2)
    for tol in (1e-3, 1e-4):
        found = free_matrix(space(x, cells, degree), kernel, tol=tol)
        assert row_error(found, embed.T @ fine @ embed) < tol / 2


def test_quadrilaterals_that_are_too_bent_are_refused():
    x, cells = boxes(2, 2)
    x[:, 0] *= 1 - 0.98 * (x[:, 1] + 1) / 2
    for kernel in (ds.FractionalKernel(0.9, 4.0), ds.RadialKernel(lambda r: 4 - r, 4.0)):
        with pytest.raises(ValueError, match=r"too far from.*triangles"):
            free_matrix(space(x, cells), kernel)


@pytest.mark.parametrize(
    ("shape", "horizon"), [("needles", 0.5), ("needles", 0.21), ("graded", 0.24)]
)
@pytest.mark.long
def test_p0_on_needles_and_graded_tetrahedra(shape, horizon):
    x, cells = lattice("plain", 8, 3)
    x = x / [4, 36, 36] if shape == "needles" else x / 4 * np.abs(x / 4).max(axis=1)[:, None] ** 1.8
    V, kernel = space(x, cells, 0), ds.ConstantKernel(horizon)
    rows = central(x[cells].mean(axis=1), 1)
    exact = nonlocal_rows(V, kernel, rows, tol=3e-4)
    for tol in (1e-2, 3e-3):
        assert row_error(nonlocal_rows(V, kernel, rows, tol=tol), exact) < 0.7 * tol
