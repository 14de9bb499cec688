"""The matrices that DOLFINx assembles into, and the way from them to a rank's rows."""

from petsc4py import PETSc

import dolfinx.fem.petsc
from dolfinx import fem
from scipy.sparse import csr_array

from ..interrupts import held
from ..la.matrices import Layout, create_matrix, from_petsc


class Workspace:
    """Assembles bilinear forms whose entries all lie in the pattern of the first one."""

    def __init__(self, rows: Layout, columns: Layout) -> None:
        self._layouts = rows, columns
        self._first: csr_array | None = None
        self._matrix: PETSc.Mat | None = None

    @held()  # PETSc cannot clear a matrix that is half assembled.
    def assemble(self, form: fem.Form) -> csr_array:
        """The owned rows, which must not be changed."""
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
            matrix.destroy()  # It lives on the mesh's communicator: see la/lifetime.py.
            self._first = rows
        return rows
