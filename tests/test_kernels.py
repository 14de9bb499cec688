"""Kernels as values, their parameters, and profiles given by the user."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from helpers import box, central, grid, nonlocal_rows, row_error, space

import dolfinx_splice as ds


def test_kernels_are_immutable_values():
    for create in (
        lambda h: ds.FractionalKernel(0.3, h),
        ds.ConstantKernel,
        ds.BondBasedKernel,
        lambda h: ds.GaussianKernel(0.1, h),
        lambda h: ds.TemperedFractionalKernel(0.3, 2.0, h),
    ):
        kernel = create(0.2)
        assert (
            len({kernel, create(np.float64(0.2)), pickle.loads(pickle.dumps(kernel)), create(0.3)})
            == 2
        )
        assert eval(repr(kernel), vars(ds)) == kernel
        with pytest.raises(dataclasses.FrozenInstanceError):
            kernel.horizon = 1.0


@pytest.mark.parametrize(
    ("create", "error", "words"),
    [
        *[
            (lambda s=s: ds.FractionalKernel(s, 0.2), ValueError, "s must")
            for s in (0, 1, math.nan)
        ],
        *[
            (lambda h=h: ds.FractionalKernel(0.5, h), ValueError, "horizon")
            for h in (0, -1, math.nan)
        ],
        (lambda: ds.ConstantKernel(math.inf), ValueError, "finite horizon"),
        (lambda: ds.ConstantKernel("0.2"), TypeError, "real number"),
        (lambda: ds.IntegrableKernel(-0.1, 0.2), ValueError, "alpha"),
        (lambda: ds.IntegrableKernel(5, 0.2), ValueError, "alpha"),
        (lambda: ds.GaussianKernel(0, 0.2), ValueError, "sigma"),
        (lambda: ds.TemperedFractionalKernel(0.5, -1, 0.2), ValueError, "rate"),
        (lambda: ds.RadialKernel(1.0, 0.2), TypeError, "profile"),
        (lambda: ds.RadialKernel(lambda r: 0.1 - r, 0.2), ValueError, "negative"),
        (lambda: ds.RadialKernel(lambda r: np.sqrt(0.1 - r), 0.2), ValueError, "NaN"),
        (lambda: ds.RadialKernel(lambda r: 0 * r, 0.2), ValueError, "zero everywhere"),
        (lambda: ds.RadialKernel(lambda r: r[:3], 0.2), ValueError, "shape"),
    ],
)
def test_bad_parameters(create, error, words):
    with pytest.raises(error, match=words):
        create()


@pytest.mark.parametrize(
    ("kernel", "degree", "words"),
    [
        (ds.IntegrableKernel(4.0, 0.3), 1, r"d \+ 2"),
        (ds.RadialKernel(lambda r: r**-3.0, 0.3, alpha=1.5), 1, "not integrable"),
        (ds.RadialKernel(lambda r: 1 / np.abs(r - 0.1234), 0.3), 1, "not integrable|infinite"),
        (ds.FractionalKernel(0.5, 0.3), 0, "s < 1/2"),
        (ds.FractionalKernel(0.75, math.inf), 0, "s < 1/2"),
    ],
)
def test_too_singular(kernel, degree, words):
    with pytest.raises(ValueError, match=words):
        ds.assemble_nonlocal_matrix(box(4, degree=degree), kernel)


def test_convolution_needs_an_integrable_kernel():
    with pytest.raises(ValueError, match="not integrable"):
        ds.assemble_convolution_matrix(box(4), ds.IntegrableKernel(2.0, 0.3))


@pytest.mark.parametrize(
    ("radial", "built_in"),
    [
        (ds.RadialKernel(np.ones_like, 0.4), ds.ConstantKernel(0.4)),
        (ds.RadialKernel(lambda r: 7 / r, 0.4), ds.InverseDistanceKernel(0.4)),
        (ds.RadialKernel(lambda r: r < 0.3, 0.4), ds.ConstantKernel(0.3)),
        (ds.RadialKernel(lambda r: 1.0, 0.4, alpha=2.5), ds.FractionalKernel(0.25, 0.4)),
        (ds.TemperedFractionalKernel(0.25, 0.0, 0.4), ds.FractionalKernel(0.25, 0.4)),
    ],
)
@pytest.mark.parametrize("degree", [1, 0])
def test_radial_kernel_reproduces_the_built_in_ones(radial, built_in, degree):
    x, cells = grid(16, jitter=0.25)
    V, rows = space(x, cells, degree), central(x if degree else x[cells].mean(axis=1), 4)
    exact = nonlocal_rows(V, built_in, rows, tol=1e-6)
    assert row_error(nonlocal_rows(V, radial, rows), exact) < 1e-4


@pytest.mark.parametrize(("degree", "tol"), [(1, 1e-4), (1, 1e-7), (0, 1e-5)])
@pytest.mark.parametrize(("inner", "outer"), [(0.17, 0.4), (0.25, 0.26), (0.01, 0.02)])
def test_a_ring_is_the_difference_of_two_constant_kernels(degree, tol, inner, outer):
    x, cells = grid(16, jitter=0.25)
    V, rows = space(x, cells, degree), central(x if degree else x[cells].mean(axis=1), 2)
    ring = ds.RadialKernel(lambda r: (r > inner) & (r < outer), 0.5, normalize=False)
    exact = sum(
        sign * np.pi * r**4 / 8 * nonlocal_rows(V, ds.ConstantKernel(r), rows, tol=tol / 30)
        for sign, r in ((1, outer), (-1, inner))
    )
    assert row_error(nonlocal_rows(V, ring, rows, tol=tol), exact) < tol


@pytest.mark.slow
def test_an_unresolvable_profile_warns():
    kernel = ds.RadialKernel(lambda r: 1 + np.sign(np.sin(1e5 * r)), 0.3)
    with pytest.warns(ds.AccuracyWarning, match="too rough"):
        ds.assemble_nonlocal_matrix(box(8, 1), kernel)
