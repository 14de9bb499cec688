"""Passes over CSR rows: add them, measure them, split them for PETSc, and thin them."""

import math

import numpy as np

from ...arrays import Floats, Ints
from ...simd.jit import entry, inline
from ...simd.packs import WIDE, load_wide, magnitude, splat_wide, total_wide

Csr = tuple[Ints, Ints, Floats]

_PARTS = 24  # Entries below this part of a row's largest are sampled.


@inline
def all_between(columns: Ints, low: int, high: int) -> bool:
    """Whether ``low <= column < high`` throughout."""
    inside = True
    for k in range(len(columns)):
        inside &= (low <= columns[k]) & (columns[k] < high)
    return inside


@entry
def _split(source: Csr, low: int, high: int, inside: Csr, outside: Csr) -> None:
    starts, columns, values = source
    kept = moved = 0
    for row in range(len(starts) - 1):
        row_columns = columns[starts[row] : starts[row + 1]]
        row_values = values[starts[row] : starts[row + 1]]
        if len(row_columns) > WIDE and all_between(row_columns, low, high):
            for k in range(len(row_columns)):
                inside[1][np.uint64(kept + k)] = row_columns[k] - low
            for k in range(len(row_columns)):
                inside[2][np.uint64(kept + k)] = row_values[k]
            kept, row_columns = kept + len(row_columns), row_columns[:0]
        for k in range(len(row_columns)):
            column, value = row_columns[k], row_values[k]
            if low <= column < high:
                inside[1][np.uint64(kept)], inside[2][np.uint64(kept)] = column - low, value
                kept += 1
            else:
                outside[1][np.uint64(moved)], outside[2][np.uint64(moved)] = column, value
                moved += 1
        inside[0][row + 1], outside[0][row + 1] = kept, moved


def split_columns(
    source: Csr, low: int, high: int, count: int | None = None, *, in_place: bool = False
) -> tuple[Csr, Csr]:
    """The ``count`` entries with ``low <= column < high``, counted from ``low``, and the others.

    With ``in_place``, the first part overwrites the source's entries.
    """
    starts, columns, values = source
    if count is None:
        count = int(count_between(source, low, high)[0].sum())

    def allocate(size: int) -> Csr:
        return np.zeros_like(starts), np.empty(size, dtype=columns.dtype), np.empty(size)

    inside = (
        (np.zeros_like(starts), columns[:count], values[:count]) if in_place else allocate(count)
    )
    outside = allocate(len(values) - count)
    _split(source, low, high, inside, outside)
    return inside, outside


@entry
def _count_between(source: Csr, low: int, high: int, counts: Ints) -> int:
    starts, columns, _ = source
    descents = 0
    for row in range(len(counts)):
        line, count, before = columns[starts[row] : starts[row + 1]], 0, -1
        for k in range(len(line)):
            count += (low <= line[k]) & (line[k] < high)
            descents, before = descents + (line[k] <= before), line[k]
        counts[row] = count
    return descents


def count_between(source: Csr, low: int, high: int) -> tuple[Ints, bool]:
    """By row, the number of entries with ``low <= column < high``, and whether all rows ascend."""
    counts = np.zeros_like(source[0][1:])
    return counts, _count_between(source, low, high, counts) == 0


@entry
def _sum_sizes(source: Csr, norms: Floats) -> None:
    starts, _, values = source
    for row in range(len(norms)):
        line, sums = values[starts[row] : starts[row + 1]], splat_wide(0.0)
        whole = len(line) // WIDE * WIDE
        for k in range(0, whole, WIDE):
            sums = sums + magnitude(load_wide(line, k))
        total = total_wide(sums)
        for k in range(whole, len(line)):
            total += abs(line[k])
        norms[row] = total


def row_norms(source: Csr) -> Floats:
    """The 1-norm of each row."""
    norms = np.zeros(len(source[0]) - 1)
    _sum_sizes(source, norms)
    return norms


@inline
def _append(source: Csr, start: int, end: int, factor: float, result: Csr, count: int) -> int:
    columns, values = source[1][start:end], source[2][start:end]
    new_columns, new_values = result[1][count:], result[2][count:]
    for k in range(len(columns)):
        new_columns[k] = columns[k]
    for k in range(len(columns)):
        new_values[k] = factor * values[k]
    return count + len(columns)


@entry
def put_rows(source: Csr, rows: Ints, result: Csr) -> None:
    """Copy rows to these places of ``result``, whose starts leave room for them."""
    for k in range(len(rows)):
        start, end = int(source[0][k]), int(source[0][k + 1])
        _append(source, start, end, 1.0, result, int(result[0][rows[k]]))


@entry
def _merge(a: Csr, a_factors: Floats, b: Csr, b_factors: Floats, result: Csr) -> None:
    count = 0
    for row in range(len(a_factors)):
        p, q = a_factors[row], b_factors[row]
        i, j = int(a[0][row]), int(b[0][row])
        i_end = i if math.isnan(p) else int(a[0][row + 1])
        j_end = j if math.isnan(q) else int(b[0][row + 1])
        while i < i_end and j < j_end:
            column = min(a[1][i], b[1][j])
            value = 0.0
            if a[1][i] == column:
                value, i = p * a[2][i], i + 1
            if b[1][j] == column:
                value, j = value + q * b[2][j], j + 1
            result[1][count], result[2][count] = column, value
            count += 1
        count = _append(a, i, i_end, p, result, count)
        count = _append(b, j, j_end, q, result, count)
        result[0][row + 1] = count


def merge_rows(a: Csr, a_factors: Floats, b: Csr, b_factors: Floats) -> Csr:
    """The sum of scaled rows with sorted columns. Zeros stay, and a NaN factor leaves a row out."""
    allocate = sum(
        int(np.diff(c[0])[~np.isnan(f)].sum()) for c, f in ((a, a_factors), (b, b_factors))
    )
    result = np.zeros_like(a[0]), np.empty(allocate, dtype=a[1].dtype), np.empty(allocate)
    _merge(a, a_factors, b, b_factors, result)
    for array in result[1:]:
        array.resize(result[0][-1], refcheck=False)
    return result


@entry
def _thin(source: Csr, result: Csr) -> None:
    """Count the entries of the thinned rows, and write them if there is room."""
    starts, columns, values = source
    count, write = 0, len(result[1]) > 0
    for row in range(len(starts) - 1):
        line = values[starts[row] : starts[row + 1]]
        threshold = rest = 0.0
        if len(line) > _PARTS:
            for k in range(len(line)):
                threshold = max(threshold, abs(line[k]))
            threshold /= _PARTS
            for k in range(len(line)):
                rest += line[k] if abs(line[k]) < threshold else 0.0
        left = int(abs(rest) / threshold + 0.999) if rest != 0.0 else 0
        share, scale = rest / max(left, 1), left / rest if left else 0.0
        phase = 0.001 + 0.998 * (row * 0.6180339887498949 % 1.0)
        for k in range(len(line)):
            value = line[k]
            if abs(value) < threshold:
                phase += value * scale
                if phase < 1.0 or left == 0:
                    continue
                phase, left, value = phase - 1.0, left - 1, share
            if write:
                result[1][count], result[2][count] = columns[starts[row] + k], value
            count += 1
        result[0][row + 1] = count


def thin_rows(source: Csr) -> Csr:
    """Rows of a few dozen entries that act much like the given ones.

    Large entries stay. The sum of the small ones is shared among an evenly spaced sample of them,
    so the thinned rows keep their sums, and their reach, which cutting them off would lose.
    """
    starts, columns, _ = source
    offsets = np.zeros_like(starts)
    _thin(source, (offsets, np.empty(0, dtype=columns.dtype), np.empty(0)))
    result = offsets, np.empty(offsets[-1], dtype=columns.dtype), np.empty(offsets[-1])
    _thin(source, result)
    return result
