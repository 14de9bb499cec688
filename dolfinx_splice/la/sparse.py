"""A rank's rows as a SciPy array with global columns."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Bools, Floats, Ints
from .loops.csr import Csr, merge_rows, put_rows, thin_rows


def place_rows(
    starts: Ints, columns: Ints, values: Floats, rows: Ints, shape: tuple[int, int]
) -> csr_array:
    """The array that has these CSR rows at the ascending positions ``rows``, without a copy."""
    offsets = np.zeros(shape[0] + 1, dtype=columns.dtype)
    offsets[rows + 1] = np.diff(starts)
    result = csr_array(shape)
    # The constructor would check, and perhaps convert, every entry.
    result.indptr, result.indices, result.data = (
        offsets.cumsum(dtype=columns.dtype),
        columns,
        values,
    )
    return result


def empty_rows(shape: tuple[int, int]) -> csr_array:
    """An array with no entries."""
    nothing = np.zeros(0, dtype=PETSc.IntType)
    return place_rows(np.zeros(1, dtype=np.int64), nothing, np.zeros(0), nothing, shape)


def as_csr(matrix: csr_array) -> Csr:
    """The three arrays, with PETSc's type of index."""
    starts, columns = (a.astype(PETSc.IntType, copy=False) for a in (matrix.indptr, matrix.indices))
    return starts, columns, matrix.data


def from_csr(arrays: Csr, shape: tuple[int, int]) -> csr_array:
    """The array with these rows, without a copy."""
    return place_rows(*arrays, np.arange(shape[0]), shape)


def fold_columns(matrix: csr_array) -> csr_array:
    """Add, in place, each column beyond the last to the one that it is an image of."""
    matrix.indices %= matrix.shape[1]
    matrix.has_sorted_indices = matrix.has_canonical_format = False
    matrix.sum_duplicates()
    return matrix


def on_rows(mask: Bools, factor: float = 1.0) -> Floats:
    """Factors for ``add_rows`` that leave out the other rows."""
    return np.where(mask, factor, np.nan)


def add_rows(*terms: tuple[csr_array, Floats | float]) -> csr_array:
    """A new array: the sum of arrays with sorted columns, times a factor for each row.

    Unlike SciPy's sum it keeps stored zeros, so the pattern does not depend on the values.
    """
    shape = terms[0][0].shape
    (total, scale), *rest = ((as_csr(a), np.full(shape[0], f, dtype=float)) for a, f in terms)
    for arrays, factors in rest or [(as_csr(empty_rows(shape)), scale)]:
        total, scale = merge_rows(total, scale, arrays, factors), np.ones(shape[0])
    return from_csr(total, shape)


def join_rows(parts: list[csr_array]) -> csr_array:
    """The sum of arrays, no two of which have entries in one row. It empties the list."""
    starts = np.sum([part.indptr for part in parts], axis=0, dtype=PETSc.IntType)
    shape = parts[0].shape
    total = starts, np.empty(starts[-1], dtype=starts.dtype), np.empty(starts[-1])
    while parts:
        put_rows(as_csr(parts.pop()), np.arange(shape[0], dtype=starts.dtype), total)
    return from_csr(total, shape)


def keep_rows(matrix: csr_array, mask: Bools) -> csr_array:
    """The array with the other rows emptied. It is ``matrix`` itself if they are empty already."""
    return add_rows((matrix, on_rows(mask))) if np.diff(matrix.indptr)[~mask].any() else matrix


def thin(matrix: csr_array) -> csr_array:
    """A sparse stand-in for long rows, to build a preconditioner from."""
    return from_csr(thin_rows(as_csr(matrix)), matrix.shape)


def identity_rows(mask: Bools, start: int, total: int) -> csr_array:
    """These rows of the identity, for a rank whose first row is ``start``."""
    rows = np.flatnonzero(mask).astype(PETSc.IntType)
    ones = np.ones(len(rows))
    return place_rows(np.arange(len(rows) + 1), rows + start, ones, rows, (len(mask), total))
