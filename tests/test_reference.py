"""Rows against the definition: stored rows, direct quadrature, closed forms and symbols."""

import itertools
import math

import numpy as np
import pytest
from helpers import (
    ROOT,
    central,
    gather_matrix,
    grid,
    mass,
    nonlocal_rows,
    row_error,
    space,
    stiffness,
)
from scipy.integrate import quad
from scipy.special import j0

import dolfinx_splice as ds

FILES = sorted((ROOT / "tests" / "reference").glob("*.npz"))


def test_all_reference_files_are_there():
    assert len(FILES) == 46


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_reference_rows(path):
    data = np.load(path)
    family, parameter, horizon = (
        str(data["family"]),
        float(data["parameter"]),
        float(data["horizon"]),
    )
    if family == "bond":
        kernel = ds.BondBasedKernel(horizon, alpha=parameter)
    else:
        kernel = {"integrable": ds.IntegrableKernel, "fractional": ds.FractionalKernel}[family](
            parameter, horizon
        )
    V = space(data["x"], data["cells"], int(data["degree"]), vector=family == "bond")
    rows = nonlocal_rows(V, kernel, data["rows"])
    bound = {1: 1e-9, 2: 1e-4, 3: float(data["accuracy"])}[V.mesh.topology.dim]
    assert row_error(rows, data["values"].reshape(rows.shape)) < bound


def row_by_definition(x, i, gamma, horizon, breaks=()):
    """The integral over z > 0 of gamma(z) times that of two hats' differences over x."""
    hats = np.eye(len(x))
    nodes = np.array([-1, 1]) / math.sqrt(3)

    def differences(z):
        edges = np.unique(np.concatenate([x, x - z]))
        t = ((edges[1:] + edges[:-1]) / 2 + np.outer(nodes, np.diff(edges) / 2)).ravel()
        jumps = np.array([np.interp(t + z, x, hat) - np.interp(t, x, hat) for hat in hats[1:-1]])
        return jumps @ (jumps[i - 1] * np.tile(np.diff(edges) / 2, 2))

    kinks = np.abs(np.subtract.outer(x, x[i - 1 : i + 2])).ravel()
    edges = np.unique(np.concatenate([kinks[kinks < horizon], [horizon, np.diff(x).min()], breaks]))
    total, cubic = 0.0, np.linspace(1, 4, 4) / 4
    for low, high in itertools.pairwise(edges):  # On each piece, the inner integral is a cubic.
        z = low + cubic * (high - low)
        powers = np.arange(2 if low == 0 else 0, 4)
        fit = np.linalg.lstsq(
            ((z - low) / (high - low))[:, None] ** powers, [differences(t) for t in z]
        )[0]
        for power, coefficient in zip(powers, fit, strict=True):
            total += (
                coefficient
                * quad(
                    lambda t, p=power, a=low, b=high: gamma(t) * ((t - a) / (b - a)) ** p,
                    low,
                    high,
                    epsabs=0,
                    epsrel=1e-10,
                    limit=200,
                )[0]
            )
    return total


def stepped(r):
    return np.where(r < 0.13, 3.0, 1.0) + np.abs(r - 0.21)


@pytest.mark.parametrize(
    ("kernel", "gamma"),
    [
        *[
            (
                ds.FractionalKernel(s, 0.4),
                lambda r, s=s: (2 - 2 * s) * 0.4 ** (2 * s - 2) * r ** (-1 - 2 * s),
            )
            for s in (0.1, 0.5, 0.95)
        ],
        (ds.RadialKernel(stepped, 0.4, alpha=0.5, normalize=False), lambda r: stepped(r) / r**0.5),
        (ds.GaussianKernel(0.1, 0.4, normalize=False), lambda r: math.exp(-50 * r * r)),
        (
            ds.TemperedFractionalKernel(0.3, 5.0, 0.4, normalize=False),
            lambda r: math.exp(-5 * r) / r**1.6,
        ),
    ],
)
def test_1d_rows_by_definition(kernel, gamma):
    x, cells = grid(16, 1, jitter=0.3)
    rows = nonlocal_rows(space(x, cells), kernel, [2, 8])[:, 1:-1]
    exact = [row_by_definition(x[:, 0], i, gamma, 0.4, [0.13, 0.21]) for i in (2, 8)]
    assert row_error(rows, np.array(exact)) < 1e-8


@pytest.mark.parametrize(
    ("kernel", "profile"),
    [
        (ds.GaussianKernel(0.12, 0.4), lambda r: np.exp(-(r**2) / 0.0288)),
        (ds.RadialKernel(stepped, 0.4), stepped),
        (ds.IntegrableKernel(0.5, 0.4), lambda r: r**-0.5),
    ],
)
def test_2d_symbol(kernel, profile):
    """On a uniform mesh a row multiplies a plane wave by the kernel's symbol, with its aliases."""
    n, (x, cells) = 16, grid(16)
    row = nonlocal_rows(space(x, cells), kernel, central(x, 1))[0]
    t, weights = np.polynomial.legendre.leggauss(400)
    ends = np.array([0, 0.13, 0.21, 0.4])
    r = (ends[:-1, None] + np.outer(np.diff(ends), (t + 1) / 2)).ravel()
    density = np.outer(np.diff(ends), weights).ravel() * r * profile(r)
    density *= 4 / (density @ r**2)
    for wave in ([3.0, 1.0], [20.0, -11.0]):
        k = wave + np.pi * n * (np.indices((41, 41)).reshape(2, -1).T - 20)
        hat = np.prod(np.sinc(np.column_stack([k, k.sum(axis=1)]) / (np.pi * n)), axis=1)
        exact = (2 / n) ** 2 * hat**2 @ ((1 - j0(np.outer(np.hypot(*k.T), r))) @ density)
        assert row @ np.cos(x @ wave) == pytest.approx(exact, abs=1e-4 * np.abs(row).sum())


@pytest.mark.parametrize(("dim", "n"), [(1, 6), (2, 6), (3, 4)])
@pytest.mark.parametrize(("degree", "tol"), [(1, 1e-4), (1, 1e-6), (0, 1e-4)])
def test_constant_kernel_wholly_within_the_horizon(dim, n, degree, tol):
    """Then a(u, v) = C (|B| (u, v) - (u, 1) (v, 1))."""
    x, cells = grid(n, dim, jitter=0.15)
    V, horizon = space(x, cells, degree), 3.5
    ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) * horizon**dim
    constant = 2 * (dim + 2) / (ball * horizon**2)
    M = gather_matrix(ds.assemble_matrix(mass(V)), V)
    rows = central(x if degree else x[cells].mean(axis=1), 3)
    convolution = constant * np.outer(M.sum(axis=1), M.sum(axis=1))[rows]
    if degree:
        convolution[:, np.abs(x).max(axis=1) > 1 - 1e-9] = np.nan
    kernel = ds.ConstantKernel(horizon)
    exact = constant * ball * M[rows] - convolution
    assert row_error(nonlocal_rows(V, kernel, rows, tol=tol), exact) < tol
    found = nonlocal_rows(V, kernel, rows, ds.assemble_convolution_matrix, tol=tol)
    assert row_error(found, convolution) < 10 * tol


@pytest.mark.parametrize(("dim", "n"), [(1, 8), (2, 6), (3, 4)])
@pytest.mark.parametrize(("degree", "s"), [(1, 0.1), (1, 0.5), (1, 0.95), (0, 0.3), (0, 0.49)])
def test_infinite_horizon_is_a_long_one_plus_its_tail(dim, n, degree, s):
    x, cells = grid(n, dim, jitter=0.15)
    V, horizon = space(x, cells, degree), 4.0
    constant = 4**s * s * math.gamma(s + dim / 2) / (math.pi ** (dim / 2) * math.gamma(1 - s))
    tail = constant * math.pi ** (dim / 2) / math.gamma(dim / 2) / (s * horizon ** (2 * s))
    rows = central(x if degree else x[cells].mean(axis=1), 2)
    cut = ds.RadialKernel(lambda r: constant, horizon, alpha=dim + 2 * s, normalize=False)
    exact = nonlocal_rows(V, cut, rows, tol=1e-6)
    exact += tail * gather_matrix(ds.assemble_matrix(mass(V)), V)[rows]
    if degree:
        exact[:, np.abs(x).max(axis=1) > 1 - 1e-9] = np.nan
    assert row_error(nonlocal_rows(V, ds.FractionalKernel(s, math.inf), rows), exact) < 1e-4


@pytest.mark.parametrize(
    ("dim", "vector"), [(1, False), (2, False), (3, False), (2, True), (3, True)]
)
def test_vanishing_horizon_gives_the_local_matrix(dim, vector):
    x, cells = grid(4, dim, jitter=0.15)
    V, rows = space(x, cells, vector=vector), central(x, 2)
    kernel = ds.BondBasedKernel(1e-6) if vector else ds.FractionalKernel(0.4, 1e-6)
    local = nonlocal_rows(V, kernel, rows, lambda *_: ds.assemble_matrix(stiffness(V)))
    local[:, (np.abs(x).max(axis=1) > 1 - 1e-9).repeat(V.dofmap.bs)] = np.nan  # These hats jump.
    assert row_error(nonlocal_rows(V, kernel, rows), local) < 1e-5
