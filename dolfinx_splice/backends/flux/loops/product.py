"""The rows of ``G^T (B - D) S``, one node of the test space at a time.

G holds the test functions' gradients and S the trial functions' fluxes, both at the nodes of the
broken space. B and D act on that space, and alike on each component.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import Bools, Floats, Ints
from ....la.loops.csr import Csr
from ....la.loops.products import place_of
from ....simd.jit import entry, inline

_BLOCK_BITS = 5  # The search for a row's columns passes over empty blocks of this size.


class FluxFactors(NamedTuple):
    """The four matrices. A *place* is where ``shifts`` puts a column of B or D.

    Attributes:
        starts: Where the entries of each test node begin in ``members`` and ``slopes``.
        members: The owned broken nodes at which its gradient is not zero.
        slopes: That gradient, with three components.
        columns: By place, the trial unknowns of its cell, or -1 where the flux does not count.
        fluxes: By place, component of the test function, trial unknown and axis.
    """

    starts: Ints
    members: Ints
    slopes: Floats
    blocks: Csr
    differences: Csr
    shifts: Ints
    columns: Ints
    fluxes: Floats


class RowWorkspace(NamedTuple):
    """Holds one row of ``G^T (B - D)`` by place, and then one row of the result by column."""

    averages: Floats
    is_reached: Bools
    reached: Ints
    sums: Floats
    is_entry: Bools
    has_entries: Bools


def create_row_workspace(places: int, columns: int) -> RowWorkspace:
    """One that is all zero, as the loop also leaves it."""
    blocks = (columns >> _BLOCK_BITS) + 1
    return RowWorkspace(
        np.zeros((places, 3)),
        np.zeros(places, dtype=bool),
        np.zeros(places, dtype=np.int32),
        np.zeros(blocks << _BLOCK_BITS),
        np.zeros(blocks << _BLOCK_BITS, dtype=bool),
        np.zeros(blocks, dtype=bool),
    )


@inline
def _add_row(
    factors: FluxFactors, matrix: Csr, sign: float, k: int, work: RowWorkspace, count: int
) -> int:
    row, slopes, averages = factors.members[k], factors.slopes, work.averages
    x, y, z = sign * slopes[k, 0], sign * slopes[k, 1], sign * slopes[k, 2]
    for p in range(np.uint64(matrix[0][row]), np.uint64(matrix[0][row + 1])):
        place, value = place_of(factors.shifts, matrix[1][p]), matrix[2][p]
        if not work.is_reached[place]:
            work.is_reached[place], work.reached[count] = True, place
            count += 1
        averages[place, 0] += value * x
        averages[place, 1] += value * y
        averages[place, 2] += value * z
    return count


@inline
def _apply_fluxes(factors: FluxFactors, component: int, work: RowWorkspace, count: int) -> None:
    fluxes, averages, dim = factors.fluxes, work.averages, factors.fluxes.shape[3]
    for k in range(count):
        place = np.uint64(work.reached[k])
        if factors.columns[place, 0] < 0:
            continue
        for j in range(fluxes.shape[2]):
            value = averages[place, 0] * fluxes[place, component, j, 0]
            if dim > 1:
                value += averages[place, 1] * fluxes[place, component, j, 1]
            if dim > 2:
                value += averages[place, 2] * fluxes[place, component, j, 2]
            column = np.uint64(factors.columns[place, j])
            work.sums[column] += value
            work.is_entry[column] = work.has_entries[column >> np.uint64(_BLOCK_BITS)] = True


@inline
def _store_row(work: RowWorkspace, global_columns: Ints, result: Csr, end: int) -> int:
    for block in range(len(work.has_entries)):
        if not work.has_entries[block]:
            continue
        work.has_entries[block] = False
        for column in range(block << _BLOCK_BITS, (block + 1) << _BLOCK_BITS):
            if work.is_entry[column]:
                result[1][end], result[2][end] = global_columns[column], work.sums[column]
                work.is_entry[column], work.sums[column] = False, 0.0
                end += 1
    return end


@entry
def multiply_factors(
    factors: FluxFactors,
    global_columns: Ints,
    work: RowWorkspace,
    first: int,
    last: int,
    result: Csr,
) -> int:
    """Append the rows of the nodes from ``first`` up to ``last``, for as long as they surely fit.

    Returns the first node that is not done.
    """
    size = factors.fluxes.shape[1]
    for node in range(first, last):
        end, count = int(result[0][node * size]), 0
        if end + size * len(global_columns) > len(result[2]):
            return node
        for k in range(factors.starts[node], factors.starts[node + 1]):
            count = _add_row(factors, factors.blocks, 1.0, k, work, count)
            count = _add_row(factors, factors.differences, -1.0, k, work, count)
        for component in range(size):
            if count:
                _apply_fluxes(factors, component, work, count)
                end = _store_row(work, global_columns, result, end)
            result[0][node * size + component + 1] = end
        for k in range(count):
            place = work.reached[k]
            work.is_reached[place] = False
            work.averages[place, 0] = work.averages[place, 1] = work.averages[place, 2] = 0.0
    return last
