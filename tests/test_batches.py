"""Where memory is short, rows are computed in several batches, with the same result."""

import numpy as np
import pytest
from general import dense
from helpers import (
    COMM,
    box,
    everywhere,
    fix,
    gather,
    linear_problem,
    load,
    mass,
    row_error,
    stiffness,
)

import dolfinx_splice as ds
from dolfinx_splice.backends import sharing
from dolfinx_splice.backends.facets import batches as batches
from dolfinx_splice.backends.facets.assembler import RowAssembler
from dolfinx_splice.la import capacity


@pytest.fixture
def patches(monkeypatch):
    """The number of cells that this rank has held in each batch."""
    sizes, fetch = [], RowAssembler._fetch

    def record(assembler, targets):
        patch, size = fetch(assembler, targets)
        sizes.append(len(patch.nodes))
        return patch, size

    monkeypatch.setattr(RowAssembler, "_fetch", record)
    return sizes


def leave_free(monkeypatch, size):
    monkeypatch.setattr(batches, "_UNCHECKED", 0)
    monkeypatch.setattr(sharing, "UNCHECKED_ENTRIES", 0)
    monkeypatch.setattr(capacity, "available_memory", lambda: size)


@pytest.mark.parametrize(
    ("n", "dim", "space", "options"),
    [
        (40, 1, {}, {}),
        (3, 1, {}, {}),
        (12, 2, {}, {"exterior": "free"}),
        (8, 2, {"degree": 0}, {}),
        (8, 2, {"degree": 2}, {}),
        (8, 2, {"vector": True}, {}),
        (8, 2, {}, {"conservative": True}),
        (4, 3, {}, {"tol": 1e-2}),
    ],
)
def test_the_matrix_does_not_depend_on_the_batches(monkeypatch, n, dim, space, options):
    V = box(n, dim, 0.1, **space)
    kernel = ds.BondBasedKernel(0.3) if "vector" in space else ds.ConstantKernel(0.3)

    def assemble():
        region = ds.NonlocalRegion(V, lambda x: x[0] < 0.6)
        local = None if space.get("degree") == 0 else stiffness(V)
        bcs = [fix(V)] if local else []
        return dense(ds.assemble_matrix(ds.splice(local, kernel, region, **options), bcs))

    exact = assemble()
    monkeypatch.setattr("dolfinx_splice.backends.facets.assembler.count_batches", lambda *_: 5)
    assert np.abs(assemble() - exact).max() < 1e-11 * np.abs(exact).max()


def test_a_batch_holds_only_some_of_the_cells(monkeypatch, patches):
    V, kernel = box(48, jitter=0.2), ds.ConstantKernel(0.05)
    exact = dense(ds.assemble_nonlocal_matrix(V, kernel))
    whole = COMM.allreduce(patches.pop())
    leave_free(monkeypatch, 3e6)
    found = dense(ds.assemble_nonlocal_matrix(V, kernel))
    assert row_error(found[exact.any(axis=1)], exact[exact.any(axis=1)]) < 1e-11
    assert COMM.allreduce(max(patches)) < 0.4 * whole


def test_rows_that_cannot_fit_are_refused_in_the_first_batch(monkeypatch, patches):
    leave_free(monkeypatch, 3e6)
    with pytest.raises(MemoryError, match=r"about \d(\.\d)?e\+05 entries"):
        ds.assemble_nonlocal_matrix(box(48, jitter=0.2), ds.ConstantKernel(0.35))
    assert len(patches) == 1


def test_a_matrix_free_solve_needs_no_room_for_copies_of_its_near_part(monkeypatch):
    V = box(48, jitter=0.2)

    def create():
        a = ds.splice(stiffness(V), ds.FractionalKernel(0.5, 0.8), ds.NonlocalRegion(V, everywhere))
        return linear_problem(mass(V) + a, load(V), [fix(V)], None, matrix_free=True)

    problem = create()
    exact = gather(problem.solve())
    size = 12 * COMM.allreduce(problem._system.matrices.operator.parts[-1].rows.near.matrix.nnz)
    monkeypatch.setattr("dolfinx_splice.backends.fft.far.require_grid_memory", lambda *_: None)
    leave_free(monkeypatch, 2.5 * size)
    assert np.abs(gather(create().solve()) - exact).max() < 1e-9
    leave_free(monkeypatch, 0.5 * size)
    with pytest.raises(MemoryError, match=r"machines\. Even matrix-free"):
        create().solve()
