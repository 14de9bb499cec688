"""The sparsity pattern of nonlocal rows."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...geometry.loops.search import boxes_in_reach, merge_boxes, sort_boxes
from ...simd.jit import entry, inline
from ...simd.masks import append_items, count_bits
from ...simd.packs import WIDE, aligned, below, load_wide

_LEAF = 32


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


class _Candidates(NamedTuple):
    """For each leaf of ``rows``, the sorted unknowns that may be in reach, in whole packs.

    Attributes:
        masks: For each of its rows and each pack, a bit for those that are.
    """

    rows: Ints
    starts: Ints
    unknowns: Ints
    masks: Ints


@entry
def _count(balls: Floats, found: _Candidates, row_of: Ints, near: Floats, lengths: Ints) -> None:
    """Fill the masks, and write each row's length."""
    at = np.uint64(0)
    for leaf in range(len(found.starts) - 1):
        listed = found.unknowns[found.starts[leaf] : found.starts[leaf + 1]]
        for k in range(len(listed)):
            other = np.uint32(listed[k])
            for axis in range(5):
                near[axis, k] = balls[other, axis]
        for unknown in found.rows[leaf * _LEAF : (leaf + 1) * _LEAF]:
            ball = balls[unknown, 0], balls[unknown, 1], balls[unknown, 2], balls[unknown, 3]
            length, radii = 0, 4 if math.isnan(balls[unknown, 4]) else 3
            for k in range(0, len(listed), WIDE):
                mask = _in_reach(near, k, ball, radii)
                found.masks[at], at, length = mask, at + np.uint64(1), length + count_bits(mask)
            lengths[row_of[unknown]] = length


@entry
def _write_columns(found: _Candidates, kept: Ints, pattern: Pattern) -> None:
    at = np.uint64(0)
    for k in range(len(found.rows)):
        row, leaf, length = pattern.row_of[found.rows[k]], k // _LEAF, 0
        for first in range(found.starts[leaf], found.starts[leaf + 1], WIDE):
            length = append_items(
                kept, length, int(np.int64(found.masks[at])), found.unknowns, first
            )
            at += np.uint64(1)
        line = pattern.columns[pattern.starts[row] : pattern.starts[row + 1]]
        for j in range(len(line)):
            line[j] = kept[j]


@entry
def _deal(leaf_of: Ints, starts: Ints, near: Ints, cursors: Ints, unknowns: Ints) -> None:
    """Hand each unknown in turn to the leaves of rows near its own, which sorts them."""
    for unknown in range(len(leaf_of)):
        for k in range(
            np.uint64(starts[leaf_of[unknown]]), np.uint64(starts[leaf_of[unknown] + 1])
        ):
            leaf = np.uint32(near[k])
            unknowns[np.uint64(cursors[leaf])] = unknown
            cursors[leaf] += 1


def _find_candidates(balls: Floats, has_row: Bools) -> _Candidates:
    """The packs are filled up with the unknown after the last."""
    radii = balls[:, 3:] * balls[:, :3].any(axis=0)
    boxes = np.stack([balls[:, :3] - radii, balls[:, :3] + radii], axis=1)
    order = sort_boxes(boxes)
    rows = order[has_row[order]]
    leaves, row_leaves = merge_boxes(boxes[order], _LEAF), merge_boxes(boxes[rows], _LEAF)
    offsets, near = boxes_in_reach(leaves, row_leaves, 1.0 + 1e-9)
    leaf_of = np.empty(len(order), dtype=np.int64)
    leaf_of[order] = np.arange(len(order)) // _LEAF
    starts = np.append(0, _LEAF * np.bincount(near, minlength=len(row_leaves)).cumsum())
    unknowns = np.full(starts[-1], len(balls), dtype=np.int32)
    _deal(leaf_of, offsets, near, starts.copy(), unknowns)
    return _Candidates(rows, starts, unknowns, np.empty(starts[-1] * _LEAF // WIDE, dtype=np.uint8))


def create_pattern(balls: Floats, wanted: Bools, helpers: Bools) -> Pattern:
    """Zeroed rows with an entry wherever two ``balls`` come within the horizon."""
    unknown_of = np.concatenate([np.flatnonzero(wanted), np.flatnonzero(helpers)])
    row_of = np.full(len(balls), -1, dtype=np.int64)
    row_of[unknown_of] = np.arange(len(unknown_of))
    count = int(wanted.sum())

    found = _find_candidates(balls, row_of >= 0)
    starts = np.zeros(len(unknown_of) + 1, dtype=np.int64)
    most = np.diff(found.starts).max() + WIDE
    # Nothing is in reach of a NaN. Helper rows see the radii of wanted unknowns only.
    table = np.full((len(balls) + 1, 5), np.nan)
    table[:-1, :4], table[:-1, 4] = balls, np.where(wanted, balls[:, 3], np.nan)
    _count(table, found, row_of, aligned(5, most), starts[1:])
    np.cumsum(starts, out=starts)
    columns = np.empty(starts[-1], dtype=np.int32)
    pattern = Pattern(starts, columns, np.zeros(len(columns)), row_of, unknown_of, count)
    _write_columns(found, np.zeros(most, dtype=np.int32), pattern)
    return pattern
