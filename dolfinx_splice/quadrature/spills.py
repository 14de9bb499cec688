"""The part of a pattern's H that belongs to the rows of H + H^T on other ranks.

An unknown whose row another rank computes has two *lines* here: its row of H, and its column. An
entry between two unknowns of one rank goes into the first only, since that rank mirrors it.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .gathers import load_through
from .jit import entry
from .masks import append_positions
from .pattern import Pattern
from .simd import WIDE, below, load_wide, magnitude


class Spills(NamedTuple):
    """Lines of entries, each with ascending columns. Rows and columns go by their names."""

    rows: Ints
    lengths: Ints
    columns: Ints
    values: Floats


class _Found(NamedTuple):
    """By unknown, the positions in its row of H of the entries that other ranks need."""

    starts: Ints
    positions: Ints


@entry
def _find(pattern: Pattern, ranks: Floats, found: _Found) -> None:
    count = 0
    for unknown, row in enumerate(pattern.row_of):
        start, end = (pattern.starts[row], pattern.starts[row + 1]) if row >= 0 else (0, 0)
        columns, values = pattern.columns[start:end], pattern.values[start:end]
        whole, every = len(columns) // WIDE * WIDE, 255 * (ranks[unknown] >= 0)
        for k in range(0, whole, WIDE):
            lanes = every | below(-0.5, load_through(ranks, (columns,), k))
            if lanes:  # Most values need not come from memory.
                lanes &= below(0.0, magnitude(load_wide(values, k)))
                count = append_positions(found.positions, count, lanes, k)
        for k in range(whole, len(columns)):
            found.positions[count] = k
            count += (values[k] != 0.0) & (every + ranks[np.uint32(columns[k])] >= 0)
        found.starts[unknown + 1] = count


@entry
def _deal(
    pattern: Pattern, ranks: Ints, names: Ints, found: _Found, cursors: Ints, spills: Spills
) -> None:
    """Move the cursors of each unknown's two lines, and write the entries if there is room."""
    write, by_row, by_column = len(spills.values) > 0, cursors[0], cursors[1]
    for unknown, row in enumerate(pattern.row_of):
        rank, name, start = ranks[unknown], names[unknown], np.uint64(pattern.starts[row])
        for k in found.positions[found.starts[unknown] : found.starts[unknown + 1]]:
            column, value = np.uint32(pattern.columns[start + k]), pattern.values[start + k]
            if rank >= 0:
                at = np.uint64(by_row[unknown])
                by_row[unknown] += 1
                if write:
                    spills.columns[at], spills.values[at] = names[column], value
            if ranks[column] >= 0 and ranks[column] != rank:
                at = np.uint64(by_column[column])
                by_column[column] += 1
                if write:
                    spills.columns[at], spills.values[at] = name, value


def collect_spills(pattern: Pattern, ranks: Ints, names: Ints) -> tuple[Spills, Ints]:
    """The lines in the order of their ranks, and these.

    Args:
        pattern: It holds H.
        ranks: By unknown, the other rank that computes its row, or -1.
        names: By unknown, ascending.
    """
    room = np.empty(len(pattern.columns) + WIDE, dtype=np.uint32)  # Few of its pages are touched.
    found = _Found(np.zeros(len(ranks) + 1, dtype=np.int64), room)
    _find(pattern, ranks.astype(np.float64), found)
    cursors = np.zeros((2, len(ranks)), dtype=np.int64)
    _deal(pattern, ranks, names, found, cursors, Spills(names, names, names[:0], np.zeros(0)))
    lines = np.flatnonzero(cursors)
    lines = lines[np.argsort(ranks[lines % len(ranks)], kind="stable")]
    unknowns, lengths = lines % len(ranks), cursors.take(lines)
    cursors.put(lines, lengths.cumsum() - lengths)
    entries = np.empty(lengths.sum(), dtype=names.dtype), np.empty(lengths.sum())
    spills = Spills(names[unknowns], lengths.astype(names.dtype), *entries)
    _deal(pattern, ranks, names, found, cursors, spills)
    return spills, ranks[unknowns]


@entry
def _add(pattern: Pattern, names: Ints, rows: Ints, spills: Spills) -> None:
    start = 0
    for line in range(len(rows)):
        row, end = rows[line], start + spills.lengths[line]
        at, last = np.uint64(pattern.starts[row]), np.uint64(pattern.starts[row + 1] - 1)
        for k in range(np.uint64(start), np.uint64(end)):
            while at < last and names[np.uint32(pattern.columns[at])] < spills.columns[k]:
                at += np.uint64(1)
            if names[np.uint32(pattern.columns[at])] == spills.columns[k]:  # or it is out of reach
                pattern.values[at] += spills.values[k]
        start = end


def add_spills(pattern: Pattern, names: Ints, spills: Spills) -> None:
    """Add other ranks' lines to the wanted rows of H."""
    _add(pattern, names, pattern.row_of[np.searchsorted(names, spills.rows)], spills)
