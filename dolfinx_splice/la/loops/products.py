"""Products with CSR rows whose columns are global, on a rank that holds only some of them.

As in virtual memory, a table gives each *page* of columns its place in a short local array.
"""

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...simd.jit import entry, inline
from .csr import Csr, all_between

PAGE_BITS = 8
_RUN = 64  # columns that are passed over at once


@inline
def place_of(shifts: Ints, column: int) -> np.uint64:
    """Where a global column lies in the local array."""
    return np.uint64(column + shifts[np.uint64(column >> PAGE_BITS)])


@entry
def mark_places(columns: Ints, low: int, high: int, shifts: Ints, bits: int, marks: Bools) -> None:
    """Mark the places, less their last ``bits``, of at least the columns outside low..high."""
    for start in range(0, len(columns), _RUN):
        run = columns[start : start + _RUN]
        for k in range(0 if all_between(run, low, high) else len(run)):
            marks[place_of(shifts, run[k]) >> np.uint64(bits)] = True


@inline
def _term(rows: Csr, k: int, shifts: Ints, x: Floats) -> float:
    return rows[2][np.uint64(k)] * x[place_of(shifts, rows[1][np.uint64(k)])]


@entry
def multiply_rows(rows: Csr, shifts: Ints, x: Floats, y: Floats) -> None:
    """y = A x, with x in the places of the columns."""
    for row in range(len(y)):
        k, end = int(rows[0][row]), int(rows[0][row + 1])
        a = b = c = d = 0.0  # One sum would wait for each addition.
        while k + 4 <= end:
            a += _term(rows, k, shifts, x)
            b += _term(rows, k + 1, shifts, x)
            c += _term(rows, k + 2, shifts, x)
            d += _term(rows, k + 3, shifts, x)
            k += 4
        while k < end:
            a += _term(rows, k, shifts, x)
            k += 1
        y[row] = (a + b) + (c + d)


@entry
def add_transposed(rows: Csr, shifts: Ints, x: Floats, y: Floats) -> None:
    """y += A^T x, with y in the places of the columns."""
    starts, columns, values = rows
    for row in range(len(x)):
        factor = x[row]
        for k in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            y[place_of(shifts, columns[k])] += values[k] * factor
