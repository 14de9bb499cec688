"""The passes that finish the values in a pattern: mirror images, cell blocks, and zeros."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...simd.gathers import load_through
from ...simd.jit import entry, inline
from ...simd.masks import append_items
from ...simd.packs import (
    WIDE,
    below,
    if_below,
    load_wide,
    magnitude,
    prefetch,
    splat_wide,
    total_wide,
)
from .pattern import Pattern


class Sieve(NamedTuple):
    """What becomes of the entries.

    Attributes:
        global_indices: The column of each unknown in the result. Those that have entries ascend.
        factor: By which they are scaled.
        loads: By unknown. Noise in the pair means counts in an entry by the product of two.
        noise: An entry counts as zero if pair means as small as this would explain it.
        norms: Unless it is empty, it stands in for the norm of each unknown's row.
    """

    global_indices: Ints
    factor: float
    loads: Floats
    noise: float
    norms: Floats


@inline
def _add_mirror_images(pattern: Pattern, unknown: int, cursors: Ints) -> None:
    """Finish a row of H + H^T, and its mirror images. Its cursor has passed the earlier rows'."""
    has_gaps = len(pattern.unknown_of) < len(cursors)  # Some columns have no row.
    columns, values = pattern.columns, pattern.values
    end = pattern.starts[pattern.row_of[unknown] + 1]
    for position in range(np.uint64(cursors[unknown]), np.uint64(end)):
        column = np.uint32(columns[position])
        if cursors[column] < 0:
            continue
        mirror = np.uint64(cursors[column])
        prefetch(values, cursors[column] + 8)  # The processor cannot follow so many rows.
        if has_gaps:
            prefetch(columns, cursors[column] + 16)
            while columns[mirror] < unknown:
                mirror += np.uint64(1)
        cursors[column] = mirror + np.uint64(1)
        values[position] = values[mirror] = values[position] + values[mirror]


@inline
def _add_line(pattern: Pattern, start: int, end: int, unknowns: Ints, line: Floats) -> None:
    for j in range(len(unknowns)):
        low, length = start, end - start
        while length > 1:
            half = length >> 1
            low += half * (pattern.columns[np.uint64(low + half)] <= unknowns[j])
            length -= half
        pattern.values[np.uint64(low)] += line[j]


@inline
def _sift(pattern: Pattern, row: int, start: int, sieve: Sieve) -> float:
    """Move a row from ``start`` to its new place. Returns its growth, as ``compact`` does."""
    columns, values, (global_indices, factor, loads, noise, norms) = (
        pattern.columns,
        pattern.values,
        sieve,
    )
    kept, end, unknown = pattern.starts[row], pattern.starts[row + 1], pattern.unknown_of[row]
    least, sizes, weights = noise * loads[unknown], splat_wide(0.0), splat_wide(0.0)
    while start + WIDE <= end:
        size, weight = magnitude(load_wide(values, start)), load_through(loads, (columns,), start)
        sizes, weights = sizes + size, weights + if_below(least * weight, size, weight, 0.0)
        lanes = below(least * weight, size)
        append_items(columns, kept, lanes, columns, start)
        kept, start = append_items(values, kept, lanes, values, start), start + WIDE
    norm, load = total_wide(sizes), total_wide(weights)
    for position in range(start, end):
        column, value = columns[position], values[position]
        is_kept = abs(value) > least * loads[column]
        columns[kept], values[kept] = column, value
        kept, norm, load = kept + is_kept, norm + abs(value), load + is_kept * loads[column]
    pattern.starts[row + 1] = kept
    columns, values = columns[pattern.starts[row] : kept], values[pattern.starts[row] : kept]
    for k in range(len(values)):
        values[k] *= factor
    for k in range(len(columns)):
        columns[k] = global_indices[np.uint32(columns[k])]
    return loads[unknown] * load / (norms[unknown] if len(norms) else norm)


@entry
def _add_transpose(pattern: Pattern, cursors: Ints) -> None:
    for unknown in range(len(cursors)):
        if cursors[unknown] >= 0:
            _add_mirror_images(pattern, unknown, cursors)


def _cursors(pattern: Pattern) -> Ints:
    return np.where(pattern.row_of < 0, -1, pattern.starts[pattern.row_of])


def add_transpose(pattern: Pattern) -> None:
    """Turn H into H + H^T on the wanted rows."""
    _add_transpose(pattern, _cursors(pattern))


@entry
def add_blocks(pattern: Pattern, unknowns: Ints, blocks: Floats) -> None:
    """Add small dense matrices to the wanted rows."""
    for block in range(len(blocks)):
        for i in range(unknowns.shape[1]):
            row = pattern.row_of[unknowns[block, i]]
            if 0 <= row < pattern.wanted:
                start, end = pattern.starts[row], pattern.starts[row + 1]
                _add_line(pattern, start, end, unknowns[block], blocks[block, i])


@entry
def compact(pattern: Pattern, sieve: Sieve) -> float:
    """Drop the zeros of the wanted rows in place, scale the rest and rename the columns.

    Returns:
        The largest ``sum_j loads[i] * loads[j] / sum_j |A[i, j]|`` of a row: how much noise in
        the pair means grows on its way into the row.
    """
    start, worst = pattern.starts[0], 0.0
    for row in range(pattern.wanted):
        end = pattern.starts[row + 1]
        start, worst = end, max(worst, _sift(pattern, row, start, sieve))
    return worst


@entry
def _finish(
    pattern: Pattern, cursors: Ints, unknowns: Ints, blocks: Floats, links: Ints, sieve: Sieve
) -> float:
    size, count = unknowns.shape[1], unknowns.size
    for line in range(count):  # Chain the lines of the blocks by their unknown.
        head = count + unknowns.flat[line]
        links[line], links[head] = links[head], line
    start, worst = pattern.starts[0], 0.0
    for unknown, row in enumerate(pattern.row_of):
        if row >= 0:
            _add_mirror_images(pattern, unknown, cursors)
        if not 0 <= row < pattern.wanted:
            continue
        end, line = pattern.starts[row + 1], links[count + unknown]
        while line >= 0:
            block, i = divmod(line, size)
            _add_line(pattern, start, end, unknowns[block], blocks[block, i])
            line = links[line]
        start, worst = end, max(worst, _sift(pattern, row, start, sieve))
    return worst


def finish(pattern: Pattern, unknowns: Ints, blocks: Floats, sieve: Sieve) -> float:
    """``add_transpose``, ``add_blocks`` and ``compact``, while each row is in the cache."""
    links = np.full(unknowns.size + len(pattern.row_of), -1)
    return _finish(pattern, _cursors(pattern), unknowns, blocks, links, sieve)
