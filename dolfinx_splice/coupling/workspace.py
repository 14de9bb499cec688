"""The matrices that DOLFINx assembles into, and the way from them to a rank's rows."""

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem, la
from scipy.sparse import csr_array

from ..interrupts import held
from ..parallel.matrices import Layout, create_matrix, from_petsc
from ..parallel.sparse import from_csr


class _Native:
    """DOLFINx's own matrix, which it fills twice as fast as PETSc's. All results share indices."""

    def __init__(self, form: fem.Form) -> None:
        self._matrix: la.MatrixCSR = fem.create_matrix(form)
        rows, columns = self._matrix.index_map(0), self._matrix.index_map(1)
        self._shape = rows.size_local, columns.size_global
        self._starts = self._matrix.indptr[: rows.size_local + 1].astype(PETSc.IntType)
        names = np.append(np.arange(*columns.local_range), columns.ghosts).astype(PETSc.IntType)
        local = self._matrix.indices[: self._starts[-1]]
        self._columns = names[local]
        # Ghosts come last in a row, wherever their global numbers belong.
        ghosted = np.searchsorted(
            self._starts, np.flatnonzero(local >= columns.size_local), "right"
        )
        has_ghost = np.zeros(rows.size_local, dtype=bool)
        has_ghost[ghosted - 1] = True
        self._moved = np.flatnonzero(has_ghost.repeat(np.diff(self._starts)))
        keys = self._columns[self._moved], np.searchsorted(self._starts, self._moved, "right")
        self._sources = self._moved[np.lexsort(keys)]
        self._columns[self._moved] = self._columns[self._sources]

    def assemble(self, form: fem.Form) -> csr_array:
        self._matrix.data[:] = 0.0
        fem.assemble_matrix(self._matrix, form)
        self._matrix.scatter_reverse()
        values = self._matrix.data[: len(self._columns)].copy()
        values[self._moved] = values[self._sources]
        return from_csr((self._starts, self._columns, values), self._shape)


class Workspace:
    """Assembles bilinear forms whose entries all lie in the pattern of the first one."""

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self._layouts = rows, columns
        self._native: _Native | None = None
        self._first: csr_array | None = None
        self._matrix: PETSc.Mat | None = None

    def _through_petsc(self, form: fem.Form) -> csr_array:
        if self._first is not None:  # It is used again, so a matrix is worth keeping.
            self._matrix = create_matrix(self._first, *self._layouts, consume=False)
            self._first = None
        matrix = self._matrix or dolfinx.fem.petsc.create_matrix(form)
        if self._matrix:
            matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        rows = from_petsc(matrix)
        if not self._matrix:
            matrix.destroy()  # It lives on the mesh's communicator: see parallel/lifetime.py.
            self._first = rows
        return rows

    def assemble(self, form: fem.Form) -> csr_array:
        """The owned rows, which must not be changed."""
        # DOLFINx's matrix holds blocks whole, and takes none that are not square.
        if any(layout.block_size > 1 for layout in self._layouts):
            with held():  # PETSc cannot clear a matrix that is half assembled.
                return self._through_petsc(form)
        self._native = self._native or _Native(form)
        return self._native.assemble(form)
