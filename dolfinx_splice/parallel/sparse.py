"""A rank's rows as a SciPy array with global columns, and the way to and from PETSc."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..arrays import Bools, Floats, Ints
from ..quadrature.csr import split_columns, thin_rows
from .collective import Exchange, Ownership
from .lifetime import lasting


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


def keep_rows(matrix: csr_array, mask: Bools) -> csr_array:
    """The array with the other rows emptied. It is ``matrix`` itself if they are empty already."""
    if not np.diff(matrix.indptr)[~mask].any():
        return matrix
    rows = np.flatnonzero(mask)
    kept = matrix[rows]
    return place_rows(kept.indptr, kept.indices, kept.data, rows, matrix.shape)


def thin(matrix: csr_array) -> csr_array:
    """A sparse stand-in for long rows, to build a preconditioner from."""
    rows = thin_rows((matrix.indptr, matrix.indices, matrix.data))
    return place_rows(*rows, np.arange(matrix.shape[0]), matrix.shape)


def scaled(matrix: csr_array, factor: float) -> csr_array:
    """The array times a number. It shares the indices, and with a factor of one the values."""
    values = matrix.data if factor == 1.0 else factor * matrix.data
    return place_rows(
        matrix.indptr, matrix.indices, values, np.arange(matrix.shape[0]), matrix.shape
    )


def identity_rows(mask: Bools, start: int, total: int) -> csr_array:
    """These rows of the identity, for a rank whose first row is ``start``."""
    rows = np.flatnonzero(mask).astype(PETSc.IntType)
    ones = np.ones(len(rows))
    return place_rows(np.arange(len(rows) + 1), rows + start, ones, rows, (len(mask), total))


def return_to_owners(matrix: csr_array, rows: Ints, ownership: Ownership) -> csr_array:
    """Send the rows of ``matrix``, with the ascending global numbers ``rows``, to their owners."""
    bounds = np.searchsorted(rows, ownership.offsets)
    exchange = Exchange(ownership.comm, np.diff(bounds))
    local = exchange.send(rows) - ownership.start
    lengths = exchange.send(np.diff(matrix.indptr))
    starts = np.zeros(ownership.count + 1, dtype=np.int64)
    starts[local + 1] = lengths
    starts = starts.cumsum()
    sent = np.diff(matrix.indptr[bounds]).astype(np.int64)
    columns, values = (
        exchange.send_runs(array, sent, starts[local], lengths)
        for array in (matrix.indices, matrix.data)
    )
    shape = ownership.count, ownership.total
    return place_rows(starts, columns, values, np.arange(ownership.count), shape)


def from_petsc(A: PETSc.Mat) -> csr_array:
    """A copy of the owned rows."""
    starts, columns, values = A.getValuesCSR()
    count = len(starts) - 1
    return place_rows(starts, columns, values, np.arange(count), (count, A.getSize()[1]))


def _wrap(
    matrix: csr_array, comm: MPI.Comm, low: int, count: int, size: int, consume: bool
) -> PETSc.Mat:
    """The matrix of these rows, on a rank that owns ``count`` columns from ``low`` on."""
    starts, columns = (a.astype(PETSc.IntType, copy=False) for a in (matrix.indptr, matrix.indices))
    csr = starts, columns, matrix.data
    blocks = split_columns(csr, low, low + count, in_place=consume) if comm.size > 1 else csr
    sizes = (matrix.shape[0], None), (count, matrix.shape[1])
    return PETSc.Mat().createAIJWithArrays(sizes, blocks, bsize=size, comm=lasting(comm))


def rows_to_petsc(matrix: csr_array, columns: Ownership) -> PETSc.Mat:
    """The assembled matrix with the given layout of columns. It must not be changed."""
    return _wrap(matrix, columns.comm, columns.start, columns.count, 1, consume=False)


def to_petsc(matrix: csr_array, V: fem.FunctionSpace, *, consume: bool) -> PETSc.Mat:
    """The assembled matrix in V's layout.

    With ``consume`` it takes over the array's storage, which must not be used again. Without, it
    may share that storage, and must not be changed.
    """
    comm, index_map, size = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
    A = _wrap(matrix, comm, size * index_map.local_range[0], matrix.shape[0], size, consume)
    names = np.append(np.arange(*index_map.local_range), index_map.ghosts).astype(PETSc.IntType)
    local_to_global = PETSc.LGMap().create(names, bsize=size, comm=lasting(comm))
    A.setLGMap(local_to_global, local_to_global)
    local_to_global.destroy()
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATIONS, True)
    return A


def multiply(A: PETSc.Mat, x: Floats) -> Floats:
    """The owned part of A x, from the owned part of x."""
    right, left = A.createVecs()
    right.array[:] = x
    A.mult(right, left)
    result = left.array.copy()
    right.destroy()
    left.destroy()
    return result
