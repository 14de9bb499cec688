"""Ranks divide the rows in any way, with one result. `make test` also runs this file on 8."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from general import slit
from helpers import (
    COLUMNS,
    COMM,
    box,
    gather_matrix,
    grid,
    nonlocal_rows,
    row_error,
    space,
    stiffness,
)

import dolfinx_splice as ds
from dolfinx_splice.la import matrices

SHARING = "dolfinx_splice.backends.sharing"


def deal_at_random(monkeypatch, seed):
    """Each rank gets fewer rows than the one before, so some have no facet, or no row."""
    rng, shares = np.random.default_rng([seed, COMM.rank]), 0.3 ** np.arange(COMM.size)
    monkeypatch.setattr(
        f"{SHARING}.assign_workers",
        lambda _, rows, __: rng.choice(COMM.size, len(rows), p=shares / shares.sum()),
    )


@pytest.mark.parametrize(
    ("cut", "kernel", "options"),
    [
        (grid(20, 2, 0.2), ds.ConstantKernel(0.6), {}),
        (grid(10, 2), ds.FractionalKernel(0.75, 0.45), {}),
        (grid(6, 2, 0.2), ds.FractionalKernel(0.4, math.inf), {}),
        (grid(8, 2, 0.2), ds.ConstantKernel(0.05), {"degree": 0}),
        (slit(6, 2, 0.1)[:2], ds.ConstantKernel(0.6), {"degree": 0}),
        (grid(7, 2, 0.2), ds.BondBasedKernel(0.5), {"vector": True}),
        (grid(4, 3, 0.1), ds.ConstantKernel(0.6), {}),
        (grid(2, 3, 0.1), ds.ConstantKernel(1.2), {"degree": 0}),
        (grid(3, 3, 0.1), ds.BondBasedKernel(1.0), {"vector": True}),
    ],
)
@pytest.mark.parametrize(("seed", "share"), [(0, 1.0), (1, 0.4)])
def test_any_rank_may_compute_any_row(monkeypatch, cut, kernel, options, seed, share):
    (x, cells), rng = cut, np.random.default_rng(seed)
    has_row = np.abs(x).max(axis=1) < 0.99 if options.get("degree", 1) else cells[:, 0] >= 0
    rows = np.flatnonzero(has_row & (rng.random(len(has_row)) < share))
    tol = 1e-4 if x.shape[1] == 2 else 1e-2
    exact = nonlocal_rows(
        space(x, cells, comm=MPI.COMM_SELF, **options), kernel, rows, tol=tol, **COLUMNS
    )
    deal_at_random(monkeypatch, seed)
    monkeypatch.setattr(matrices, "_CHUNK", 200)
    found = nonlocal_rows(space(x, cells, **options), kernel, rows, tol=tol, **COLUMNS)
    assert row_error(found, exact) < 1e-11


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(("n", "dim", "tol"), [(8, 2, 1e-4), (3, 3, 1e-2)])
def test_any_rank_may_compute_any_row_of_a_conservative_splice(monkeypatch, n, dim, tol, vector):
    def assemble(comm):
        V = box(n, dim, 0.4 / dim, vector=vector, comm=comm)
        kernel = ds.BondBasedKernel(0.5) if vector else ds.ConstantKernel(0.5)
        region = ds.NonlocalRegion(V, lambda x: x[0] + x[1] < 0.6)
        a = ds.splice(stiffness(V), kernel, region, conservative=True, tol=tol)
        return gather_matrix(ds.assemble_matrix(a), V)

    exact = assemble(MPI.COMM_SELF)
    deal_at_random(monkeypatch, 0)
    monkeypatch.setattr(matrices, "_CHUNK", 200)
    assert row_error(assemble(COMM), exact) < 1e-11


@pytest.mark.parametrize("spliced", [False, True])
def test_the_rows_of_a_region_reach_their_owners(monkeypatch, spliced):
    V, kernel = box(32, jitter=0.2), ds.ConstantKernel(0.3)
    region = ds.NonlocalRegion(V, lambda x: np.hypot(x[0] - 0.1, x[1]) < 0.5)

    def assemble():
        if spliced:
            return gather_matrix(ds.assemble_matrix(ds.splice(stiffness(V), kernel, region)), V)
        return gather_matrix(ds.assemble_nonlocal_matrix(V, kernel, region.dofs), V)

    exact = assemble()
    deal_at_random(monkeypatch, 0)
    monkeypatch.setattr(matrices, "_CHUNK", 700)
    assert np.abs(assemble() - exact).max() < 1e-11
