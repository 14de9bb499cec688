"""On fine triangles, most pairs of edges take their mean from fluxes."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from helpers import (
    box,
    central,
    everywhere,
    gather_matrix,
    grid,
    mass,
    nonlocal_rows,
    row_error,
    space,
    stiffness,
)
from scipy.spatial.distance import cdist

import dolfinx_splice as ds
from dolfinx_splice.backends.facets.assembler import RowAssembler

KERNELS = [
    ds.ConstantKernel(0.7),
    ds.FractionalKernel(0.75, 0.7),
    ds.FractionalKernel(0.25, math.inf),
    ds.GaussianKernel(0.25, 0.7),
    ds.BondBasedKernel(0.7),
]


def fine(graded=False):
    x, cells = grid(32, jitter=0.15 if graded else 0.25)
    return x * np.abs(x).max(axis=1, keepdims=True) ** graded, cells


def choose(monkeypatch, use_fluxes):
    monkeypatch.setattr("dolfinx_splice.backends.facets.weights._fluxes_pay", lambda *_: use_fluxes)


def switch_off(monkeypatch):
    choose(monkeypatch, False)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_they_save_values_of_the_potential(monkeypatch, kernel):
    V, counts = space(*fine(), vector=isinstance(kernel, ds.BondBasedKernel)), []
    for _ in range(2):
        assembler = RowAssembler(V, kernel, 1e-4)
        assembler.rows(assembler.space.has_row)
        counts.append(V.mesh.comm.allreduce(assembler.work.evaluations))
        switch_off(monkeypatch)
    assert counts[0] < 0.95 * counts[1]


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_the_constant_kernels_entries_within_the_horizon(monkeypatch, graded, tol):
    choose(monkeypatch, True)
    x, cells = fine(graded)
    V, rows, near = space(x, cells), central(x, 4), np.linalg.norm(x, axis=1) < 0.44
    M = gather_matrix(ds.assemble_matrix(mass(V)), V)
    exact = 8 / 0.7**2 * (M[rows] - np.outer(M[rows].sum(axis=1), M.sum(axis=1)) / (np.pi * 0.7**2))
    A = nonlocal_rows(V, ds.ConstantKernel(0.7), rows, tol=tol)
    assert (np.abs(A - exact)[:, near].sum(axis=1) < tol * np.abs(A).sum(axis=1)).all()


@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_rows_are_those_of_tensor_rules(monkeypatch, kernel, graded):
    x, cells = fine(graded)
    V = space(x, cells, vector=isinstance(kernel, ds.BondBasedKernel))
    rows = np.append(central(x, 2), central(x - 0.2, 2))
    found = {tol: nonlocal_rows(V, kernel, rows, tol=tol) for tol in (1e-2, 1e-4, 1e-5)}
    switch_off(monkeypatch)
    exact = nonlocal_rows(V, kernel, rows, tol=3e-7)
    for tol, A in found.items():
        assert row_error(A, exact) < tol


@pytest.mark.parametrize("kernel", KERNELS[:3], ids=repr)
def test_a_row_depends_on_no_other_row_numbering_or_rank(kernel):
    (x, cells), rng = fine(), np.random.default_rng(0)
    serial, rows = space(x, cells, comm=MPI.COMM_SELF), rng.choice(central(x, 600), 9, False)
    A = gather_matrix(ds.assemble_nonlocal_matrix(serial, kernel), serial)
    renumber = rng.permutation(len(x))
    V = space(x[np.argsort(renumber)], rng.permuted(rng.permutation(renumber[cells]), axis=1))
    B = nonlocal_rows(V, kernel, renumber[rows])[:, renumber]
    assert row_error(B, A[rows]) < 1e-10
    assert np.array_equal(B != 0, A[rows] != 0)


def test_rows_that_are_computed_apart_are_symmetric(monkeypatch):
    choose(monkeypatch, True)
    x, cells = grid(16, jitter=0.15)
    V, inner = space(x, cells), np.abs(x).max(axis=1) < 1
    left, right = (np.flatnonzero(inner & (sign * x[:, 0] > 0)) for sign in (-1, 1))
    A, B = (nonlocal_rows(V, ds.ConstantKernel(1.7), rows) for rows in (left, right))
    assert (np.abs(A[:, right] - B[:, left].T).sum(axis=1) < 1e-12 * np.abs(A).sum(axis=1)).all()


def turned(x, cells):
    return x @ np.array([[0.8, 0.6], [-0.6, 0.8]]), cells


def abutting():
    """Two bodies with a thin gap, across which their vertices do not match."""
    (x, cells), (y, others) = grid(12, jitter=0.2, half=0.5), grid(9, jitter=0.2, half=0.5)
    return np.vstack([x - [0.5, 0], y + np.array([0.51, 0])]), np.vstack([cells, others + len(x)])


def steep():
    x, cells = grid(24, jitter=0.05)
    return x * np.abs(x).max(axis=1, keepdims=True) ** 2, cells


AWKWARD = {
    "vertices on the horizon and in line": (grid(16), 0.625),
    "the same to rounding": (turned(*grid(16)), 0.625),
    "nearly parallel edges": (grid(16, jitter=1e-5), 0.75),
    "still more nearly": (grid(16, jitter=1e-7), 0.75),
    "edges longer than the horizon": (grid(6, jitter=0.25), 0.25),
    "a horizon beyond the mesh": (grid(12, jitter=0.25), 3.0),
    "thin cells": ((grid(24, jitter=0.2)[0] * [1, 0.1], grid(24)[1]), 0.2),
    "tiny cells": (steep(), 0.3),
    "two bodies": (abutting(), 0.4),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.slow
def test_fluxes_on_awkward_meshes(monkeypatch, case):
    (x, cells), kernel = AWKWARD[case][0], ds.ConstantKernel(AWKWARD[case][1])
    V = space(x, cells)

    def matrix(use_fluxes, tol):
        choose(monkeypatch, use_fluxes)
        A = ds.assemble_nonlocal_matrix(V, kernel, boundary_columns=False, tol=tol)
        A = gather_matrix(A, V)
        return A[A.any(axis=1)]

    exact = matrix(False, 3e-6 if case == "tiny cells" else 1e-8)
    for tol in (1e-2, 1e-4) if case == "tiny cells" else (1e-2, 1e-4, 1e-6):
        assert row_error(matrix(True, tol), exact) < tol


def test_nothing_is_stored_beyond_the_horizon():
    x, cells = fine()
    (row,) = central(x, 1)
    A = nonlocal_rows(space(x, cells), KERNELS[0], [row])
    own = x[np.unique(cells[(cells == row).any(axis=1)])]
    gaps = np.full(len(x), np.inf)  # between the supports' vertices, which exceed the true ones
    np.minimum.at(gaps, cells, cdist(x, own).min(axis=1)[cells].min(axis=1, keepdims=True))
    assert A[0, gaps < 0.69].all()
    assert not A[0, gaps > 0.703].any()


def test_linear_functions_feel_no_force():
    x, cells = fine()
    A = nonlocal_rows(space(x, cells), KERNELS[0], central(x, 6), tol=1e-2)
    assert np.abs(A @ (1 + x @ [2, -3])).max() < 1e-10 * np.abs(A).sum(axis=1).max()


def test_the_conservative_penalty_cancels_on_linear_functions():
    """Its two sums take each pair's mean in different loops."""
    V, x = box(32, jitter=0.25), fine()[0]
    a = ds.splice(stiffness(V), KERNELS[0], ds.NonlocalRegion(V, everywhere), conservative=True)
    A, local = (gather_matrix(ds.assemble_matrix(form), V) for form in (a, stiffness(V)))
    assert np.abs((A - local) @ (1 + x @ [2, -3])).max() < 1e-10 * np.abs(local).max()
    assert np.abs(A - local).max() > 0.5 * np.abs(local).max()
