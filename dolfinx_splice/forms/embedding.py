"""Matrices that take a form's unknowns to the dofs of one field, and products with them."""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..arrays import Bools, Floats
from ..backends.source import Rows, StoredRows, sandwich
from ..geometry.fields import positions
from ..la.collective import anywhere, reduce_number
from ..la.matrices import Layout, from_petsc, view
from ..la.sparse import as_csr, from_csr, keep_rows


def selection(own: fem.FunctionSpace, field: fem.FunctionSpace, V: fem.FunctionSpace) -> StoredRows:
    """The matrix that copies ``field``, a sub-space of V, into ``own``."""
    layout, columns = Layout.of(V), positions(own, field)
    arrays = np.ones(len(columns)), columns + layout.start, np.arange(len(columns) + 1)
    matrix = csr_array(arrays, shape=(len(columns), layout.total))
    return StoredRows(from_csr(as_csr(matrix), matrix.shape), layout)


class _Embedded:
    """``left^T rows right`` for rows whose entries are not at hand."""

    is_symmetric = False

    def __init__(self, left: StoredRows | None, rows: Rows, right: StoredRows | None) -> None:
        self._left, self._rows, self._right = left, rows, right
        self.columns = (right or rows).columns

    @cached_property
    def matrix(self) -> csr_array:
        rows = StoredRows(self._rows.matrix, self._rows.columns)
        return sandwich(self._left, rows, self._right).matrix

    @cached_property
    def norms(self) -> Floats:
        norms, left, right = self._rows.norms, self._left, self._right
        if left is not None:
            norms = StoredRows(abs(left.matrix), left.columns).apply(norms, transpose=True)
        if right is None:
            return norms
        return norms * reduce_number(right.columns.comm, right.norms.max(initial=0.0), MPI.MAX)

    @cached_property
    def _stand_in(self) -> StoredRows:
        rows = self._rows
        thinned = StoredRows(rows.thinned(np.ones(len(rows.norms), dtype=bool)), rows.columns)
        return sandwich(self._left, thinned, self._right)

    @property
    def diagonal(self) -> Floats:
        return self._stand_in.diagonal

    def thinned(self, mask: Bools) -> csr_array:
        return self._stand_in.matrix

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        first, last = (self._left, self._right) if transpose else (self._right, self._left)
        image = self._rows.apply(x if first is None else first.apply(x), transpose=transpose)
        return image if last is None else last.apply(image, transpose=True)


def embed(left: StoredRows | None, rows: Rows, right: StoredRows | None) -> Rows:
    """``left^T rows right``, where None is the identity."""
    if isinstance(rows, StoredRows):
        return sandwich(left, rows, right)
    return rows if left is None and right is None else _Embedded(left, rows, right)


def _transpose_entries(matrix: csr_array, mask: Bools, columns: Layout) -> csr_array:
    return from_petsc(view(keep_rows(matrix, mask), columns).transpose(PETSc.Mat()))


class _Transposed:
    """The transpose of those of ``rows`` that ``mask`` marks. They may have no entries."""

    is_symmetric = False

    def __init__(self, rows: Rows, mask: Bools, layout: Layout, is_stored: bool) -> None:
        self._rows, self._mask, self.columns, self._is_stored = rows, mask, layout, is_stored

    @cached_property
    def matrix(self) -> csr_array:
        return _transpose_entries(self._rows.matrix, self._mask, self._rows.columns)

    @cached_property
    def norms(self) -> Floats:
        if self._is_stored:
            return StoredRows(self.matrix, self.columns).norms
        norms, others = self._mask * self._rows.norms, self._rows.columns
        if not anywhere(others.comm, others.count != len(norms)):
            return norms
        return np.full(others.count, reduce_number(others.comm, norms.max(initial=0.0), MPI.MAX))

    @property
    def diagonal(self) -> Floats:
        return self._mask * self._rows.diagonal

    def thinned(self, mask: Bools) -> csr_array:
        return _transpose_entries(self._rows.thinned(self._mask), self._mask, self._rows.columns)

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        if transpose:
            return np.where(self._mask, self._rows.apply(x), 0.0)
        return self._rows.apply(np.where(self._mask, x, 0.0), transpose=True)


def transpose(rows: Rows, mask: Bools, layout: Layout, matrix_free: bool) -> Rows:
    """The transpose of those of ``rows`` that ``mask`` marks. They are spread as in ``layout``."""
    if isinstance(rows, StoredRows):
        return StoredRows(_transpose_entries(rows.matrix, mask, rows.columns), layout)
    return _Transposed(rows, mask, layout, not matrix_free)
