"""The sparsity pattern of nonlocal rows, and the passes that finish their values."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..arrays import Bools, Floats, Ints
from .jit import entry, inline
from .masks import append_positions, count_bits
from .search import boxes_in_reach, merge_boxes, sort_boxes
from .simd import WIDE, aligned, below, load_wide, prefetch

_LEAF = 16


class Pattern(NamedTuple):
    """CSR storage with sorted columns: the wanted rows in order, then the helper rows.

    A helper row belongs to an unwanted unknown on a facet of a wanted one. It collects the
    mirror images of wanted entries, and so has wanted columns only.

    Attributes:
        row_of: The row of each unknown, or -1.
        unknown_of: The unknown of each row.
        wanted: The number of wanted rows.
    """

    starts: Ints
    columns: Ints
    values: Floats
    row_of: Ints
    unknown_of: Ints
    wanted: int


@inline
def _in_reach(near: Floats, k: int, ball: tuple[float, float, float, float], radii: int) -> int:
    """A bit for each of eight balls from the k-th on, whose radii are in this row of ``near``."""
    (x, y, z, radius), n = ball, near.shape[1]
    dx, dy = load_wide(near, k) - x, load_wide(near, n + k) - y
    dz, reach = load_wide(near, 2 * n + k) - z, 1.0 + (load_wide(near, radii * n + k) + radius)
    return below(dx * dx + dy * dy + dz * dz, reach * reach)


@entry
def _scan(
    balls: Floats,
    rows: Ints,
    row_of: Ints,
    wanted: int,
    leaf_starts: Ints,
    candidates: Ints,
    near: Floats,
    kept: Ints,
    starts: Ints,
    columns: Ints,
) -> None:
    """Write each row's length to ``starts`` if ``columns`` is empty, and else its columns."""
    for leaf in range(len(leaf_starts) - 1):
        listed = candidates[leaf_starts[leaf] : leaf_starts[leaf + 1]]
        count = len(listed)
        for k in range(count):
            other = np.uint32(listed[k])
            for axis in range(4):
                near[axis, k] = balls[other, axis]
            near[4, k] = balls[other, 3] if np.uint64(row_of[other]) < np.uint64(wanted) else np.nan
        for k in range(count, count + WIDE):
            near[0, k] = np.nan
        for unknown in rows[leaf * _LEAF : (leaf + 1) * _LEAF]:
            row, length = row_of[unknown], 0
            ball = balls[unknown, 0], balls[unknown, 1], balls[unknown, 2], balls[unknown, 3]
            radii = 3 if row < wanted else 4
            if len(columns) == 0:
                for k in range(0, count, WIDE):
                    length += count_bits(_in_reach(near, k, ball, radii))
                starts[row + 1] = length
                continue
            for k in range(0, count, WIDE):
                length = append_positions(kept, length, _in_reach(near, k, ball, radii), k)
            line = columns[starts[row] : starts[row + 1]]
            for k in range(len(line)):
                line[k] = listed[kept[k]]


def _candidates(boxes: Floats, order: Ints, rows: Ints) -> scipy.sparse.csc_array:
    """For each leaf of ``rows``, the sorted unknowns that may be in reach."""
    leaves, row_leaves = merge_boxes(boxes[order], _LEAF), merge_boxes(boxes[rows], _LEAF)
    starts, found = boxes_in_reach(leaves, row_leaves, 1.0 + 1e-9)
    near = scipy.sparse.csr_array(
        (np.ones(len(found), dtype=bool), found, starts), shape=(len(leaves), len(row_leaves))
    )
    leaf_of = np.empty(len(order), dtype=np.int64)
    leaf_of[order] = np.arange(len(order)) // _LEAF
    return near[leaf_of].tocsc()  # Transposing sorts in linear time.


def create_pattern(balls: Floats, wanted: Bools, helpers: Bools) -> Pattern:
    """Zeroed rows with an entry wherever two ``balls`` come within the horizon."""
    unknown_of = np.concatenate([np.flatnonzero(wanted), np.flatnonzero(helpers)])
    row_of = np.full(len(balls), -1, dtype=np.int64)
    row_of[unknown_of] = np.arange(len(unknown_of))
    count = int(wanted.sum())

    radii = balls[:, 3:] * balls[:, :3].any(axis=0)
    boxes = np.stack([balls[:, :3] - radii, balls[:, :3] + radii], axis=1)
    order = sort_boxes(boxes)
    rows = order[row_of[order] >= 0]
    candidates = _candidates(boxes, order, rows)
    leaf_starts, listed = candidates.indptr.astype(np.int64), candidates.indices.astype(np.int32)
    del candidates
    room = (np.diff(leaf_starts).max() // WIDE + 2) * WIDE
    scratch = aligned(5, room), np.zeros(room, dtype=np.uint32)

    starts = np.zeros(len(rows) + 1, dtype=np.int64)
    search = (balls, rows, row_of, count, leaf_starts, listed, *scratch)
    _scan(*search, starts, np.empty(0, dtype=np.int32))
    np.cumsum(starts, out=starts)
    columns = np.empty(starts[-1], dtype=np.int32)
    _scan(*search, starts, columns)
    return Pattern(starts, columns, np.zeros(len(columns)), row_of, unknown_of, count)


@entry
def add_transpose(pattern: Pattern, cursors: Ints) -> None:
    """Turn H into H + H^T on the wanted rows. ``cursors`` starts as a copy of the row starts."""
    columns, values = pattern.columns, pattern.values
    for row in range(pattern.wanted):
        unknown = pattern.unknown_of[row]
        for position in range(pattern.starts[row], pattern.starts[row + 1]):
            mirror_row = pattern.row_of[np.uint32(columns[np.uint64(position)])]
            if mirror_row < row:
                continue
            mirror = np.uint64(cursors[mirror_row])
            prefetch(values, cursors[mirror_row] + 8)  # The processor cannot follow so many rows.
            prefetch(columns, cursors[mirror_row] + 16)
            while columns[mirror] < unknown:
                mirror += np.uint64(1)
            cursors[mirror_row] = mirror + np.uint64(1)
            total = values[np.uint64(position)] + values[mirror]
            values[np.uint64(position)] = total
            values[mirror] = total


@entry
def add_blocks(pattern: Pattern, unknowns: Ints, blocks: Floats) -> None:
    """Add small dense matrices to the wanted rows."""
    for block in range(len(blocks)):
        for i in range(unknowns.shape[1]):
            row = pattern.row_of[unknowns[block, i]]
            if not 0 <= row < pattern.wanted:
                continue
            for j in range(unknowns.shape[1]):
                low, length = pattern.starts[row], pattern.starts[row + 1] - pattern.starts[row]
                while length > 1:
                    half = length >> 1
                    low += half * (pattern.columns[np.uint64(low + half)] <= unknowns[block, j])
                    length -= half
                pattern.values[low] += blocks[block, i, j]


@entry
def compact(
    pattern: Pattern, names: Ints, factor: float, loads: Floats, noise: float, norms: Floats
) -> float:
    """Drop the zeros of the wanted rows in place, scale the rest and rename the columns.

    An entry counts as zero if pair means as small as ``noise`` would explain it. Unless it is
    empty, ``norms`` stands in for the norm of each unknown's row.

    Returns:
        The largest ``sum_j loads[i] * loads[j] / sum_j |A[i, j]|`` of a row: how much noise in
        the pair means grows on its way into the row.
    """
    columns, values = pattern.columns, pattern.values
    kept, start, worst = np.uint64(0), pattern.starts[0], 0.0
    for row in range(pattern.wanted):
        norm, load, own = 0.0, 0.0, loads[pattern.unknown_of[row]]
        for position in range(start, pattern.starts[row + 1]):
            column, value = np.uint32(columns[np.uint64(position)]), values[np.uint64(position)]
            if abs(value) > noise * (own * loads[column]):
                norm += abs(value)
                load += loads[column]
                columns[kept], values[kept] = names[column], factor * value
                kept += np.uint64(1)
        start = pattern.starts[row + 1]
        pattern.starts[row + 1] = kept
        worst = max(worst, own * load / (norms[pattern.unknown_of[row]] if len(norms) else norm))
    return worst
