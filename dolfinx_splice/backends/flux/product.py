"""Multiply out the factors of averaged rows, on the ranks that own their cells."""

from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer
from scipy.sparse import csr_array

from ...arrays import Bools, Floats, Ints
from ...la.capacity import UNCHECKED_ENTRIES, check_capacity
from ...la.collective import anywhere
from ...la.compiling import compile_once
from ...la.delivery import add_to_owners
from ...la.matrices import Layout
from ...la.sparse import as_csr, from_csr
from ...progress import progress_bar
from ..cells.broken import BrokenSpace
from ..source import StoredRows
from .loops.product import FluxFactors, create_row_workspace, multiply_factors

_NODES = 2048  # between two reports of progress
_COPIES = 2.5  # the rows, the spliced matrix, and the preconditioner's work


def _run(factors: FluxFactors, global_columns: Ints, first: int, last: int, result: tuple) -> None:
    """Append the rows of some nodes, and grow the arrays as they fill."""
    work = create_row_workspace(len(factors.columns), len(global_columns))
    size, count = factors.fluxes.shape[1], len(factors.starts) - 1
    while (first := multiply_factors(factors, global_columns, work, first, last, result)) < last:
        used = int(result[0][first * size])
        room = min(int(1.1 * used * count / max(first, 1)), 3 * used)
        for array in result[1:]:
            array.resize(room + 2 * size * len(global_columns), refcheck=False)


def exercise_product() -> None:
    """Run the loop on one node."""
    starts, zero = np.arange(2, dtype=PETSc.IntType), np.zeros(1, dtype=PETSc.IntType)
    one, wide = (starts, zero, np.ones(1)), zero.astype(np.int64)
    factors = FluxFactors(
        starts.astype(np.int64),
        wide,
        np.ones((1, 3)),
        one,
        one,
        wide,
        zero[None],
        np.ones((1,) * 4),
    )
    _run(factors, zero, 0, 1, (0 * starts, zero.copy(), np.ones(1)))


def _by_test_node(broken: BrokenSpace, counts: Bools, wanted: Bools) -> tuple[Ints, Ints, Floats]:
    """The first three of ``FluxFactors``, for the local nodes of the test space."""
    nodes = broken.test_nodes
    members, corners = np.nonzero(counts[:, None] & broken.test.nodes.with_ghosts(wanted)[nodes])
    order = np.argsort(nodes[members, corners], kind="stable")
    members, corners = members[order], corners[order]
    slopes = np.zeros((len(members), 3))
    slopes[:, : broken.test.dim] = broken.slopes[members, :, corners]
    every = np.arange(len(broken.test.nodes.global_indices) + 1)
    return np.searchsorted(nodes[members, corners], every), members, slopes


def multiply_out(
    broken: BrokenSpace,
    matrices: tuple[csr_array, StoredRows],
    columns: Ints,
    fluxes: Floats,
    wanted: Bools,
    layout: Layout,
) -> csr_array:
    """The rows of ``G^T (B - D) S`` for the owned test nodes ``wanted``.

    Args:
        broken: It holds G.
        matrices: B and D.
        columns: By owned broken node, its cell's global trial unknowns, or -1 if it does not count.
        fluxes: By that node, component of the test function, trial unknown and axis.
        wanted: The other rows are empty.
        layout: That of the trial unknowns.
    """
    test, (blocks, differences), comm = broken.test, matrices, broken.test.comm
    compile_once(comm, exercise_product)
    by_node = _by_test_node(broken, np.diff(blocks.indptr) > 0, wanted)
    columns, fluxes = differences.product.gather(columns, -1), differences.product.gather(fluxes)
    global_columns = np.unique(columns[columns >= 0]).astype(PETSc.IntType)
    columns = np.where(columns < 0, -1, np.searchsorted(global_columns, columns))
    # D's entries are between broken nodes. The result has fewer rows and fewer columns.
    entries = differences.matrix.nnz * test.block_size * test.nodes.total * layout.total
    entries /= broken.space.nodes.total**2
    if anywhere(comm, entries > UNCHECKED_ENTRIES):
        check_capacity(comm, 0.0, entries, _COPIES)
    factors = FluxFactors(
        *by_node,
        as_csr(blocks),
        as_csr(differences.matrix),
        differences.product.shifts,
        columns.astype(PETSc.IntType),
        np.ascontiguousarray(fluxes),
    )
    count, size = len(test.nodes.global_indices), test.block_size
    starts = np.zeros(size * count + 1, dtype=PETSc.IntType)
    result = starts, np.empty(int(1.3 * entries), dtype=PETSc.IntType), np.empty(int(1.3 * entries))
    with Timer("dolfinx_splice: material"), progress_bar(comm, "material") as progress:
        step = max(_NODES, count // 50)
        for first in range(0, count, step):
            _run(factors, global_columns, first, min(first + step, count), result)
            progress(first / count)
    for array in result[1:]:
        array.resize(starts[-1], refcheck=False)
    ghosts = size * test.nodes.global_indices[test.nodes.count :, None] + np.arange(size)
    rows = from_csr(result, (size * count, layout.total))
    return add_to_owners(rows, ghosts.ravel(), test.nodes.unrolled(size))
