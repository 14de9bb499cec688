"""The UFL parts of a form, which DOLFINx assembles."""

from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import ufl
from dolfinx import fem, la
from dolfinx.common import Timer

from ..arrays import Floats
from ..compat import packed_data
from ..operators.source import StoredRows
from ..parallel.current import Derived
from ..parallel.matrices import Layout, create_matrix, from_petsc
from ..parallel.waiting import long_wait

type PlainForm = ufl.Form | fem.Form


def compile_form(form: PlainForm, options: dict[str, Any]) -> fem.Form:
    """DOLFINx's compiled form."""
    with long_wait():  # The first rank runs the C compiler.
        return fem.form(form, **options)


class LocalMatrix:
    """A bilinear form, which is assembled again only if something that it reads has changed."""

    def __init__(self, form: PlainForm, rows: Layout, columns: Layout, **options: Any) -> None:
        self._form, self._layouts = compile_form(form, options), (rows, columns)
        self._rows: Derived[StoredRows] = Derived(rows.comm)
        self._first: StoredRows | None = None
        self._matrix: PETSc.Mat | None = None

    def inputs(self) -> list[object]:
        """All that the matrix depends on."""
        return [self._form.mesh.geometry.x, *packed_data(self._form)]

    def _assemble(self) -> StoredRows:
        if self._first is not None:  # The form does change, so a matrix is worth keeping.
            self._matrix = create_matrix(self._first.matrix, *self._layouts, consume=False)
            self._first = None
        matrix = self._matrix or dolfinx.fem.petsc.create_matrix(self._form)
        if self._matrix:
            matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, self._form)
        matrix.assemble()
        rows = StoredRows(from_petsc(matrix), self._layouts[1])
        if not self._matrix:
            matrix.destroy()  # It lives on the mesh's communicator: see parallel/lifetime.py.
            self._first = rows
        return rows

    def rows(self) -> StoredRows:
        """The owned rows, without boundary conditions."""
        with Timer("dolfinx_splice: local rows"):
            return self._rows.get(self.inputs(), self._assemble)


class LocalVector:
    """A linear form on V."""

    def __init__(self, form: PlainForm, V: fem.FunctionSpace, **options: Any) -> None:
        self._form, self._count = compile_form(form, options), Layout.of(V).count
        self._work = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)

    def values(self) -> Floats:
        """The owned entries."""
        self._work.array[:] = 0.0
        fem.assemble_vector(self._work.array, self._form)
        self._work.scatter_reverse(la.InsertMode.add)
        return self._work.array[: self._count].copy()
