"""Passes over CSR rows: split them by column for PETSc, and thin them for a preconditioner."""

import numpy as np

from ..arrays import Floats, Ints
from .jit import entry

Csr = tuple[Ints, Ints, Floats]

_PARTS = 24  # Entries below this part of a row's largest are sampled.


@entry
def _split(source: Csr, low: int, high: int, inside: Csr, outside: Csr) -> None:
    starts, columns, values = source
    kept = moved = 0
    for row in range(len(starts) - 1):
        row_columns = columns[starts[row] : starts[row + 1]]
        row_values = values[starts[row] : starts[row + 1]]
        for k in range(len(row_columns)):
            column, value = row_columns[k], row_values[k]
            if low <= column < high:
                inside[1][np.uint64(kept)], inside[2][np.uint64(kept)] = column - low, value
                kept += 1
            else:
                outside[1][np.uint64(moved)], outside[2][np.uint64(moved)] = column, value
                moved += 1
        inside[0][row + 1], outside[0][row + 1] = kept, moved


def split_columns(source: Csr, low: int, high: int, *, in_place: bool) -> tuple[Csr, Csr]:
    """The entries with ``low <= column < high``, counted from ``low``, and the others.

    With ``in_place``, the first part takes over the storage of ``source``.
    """
    starts, columns, values = source
    inside = (np.zeros_like(starts), *(a if in_place else np.empty_like(a) for a in source[1:]))
    # Pages that are never written take no memory, and are given back by the resize.
    outside = np.zeros_like(starts), np.empty_like(columns), np.empty_like(values)
    _split(source, low, high, inside, outside)  # type: ignore[arg-type]
    for array in outside[1:]:
        array.resize(outside[0][-1], refcheck=False)
    count = inside[0][-1]
    return (inside[0], inside[1][:count], inside[2][:count]), outside  # type: ignore[return-value]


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
