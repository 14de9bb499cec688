"""The UFL parts of a form, which DOLFINx assembles."""

from typing import Any

import ufl
from dolfinx import fem, la
from dolfinx.common import Timer

from ..arrays import Floats
from ..backends.source import StoredRows
from ..compat import packed_data
from ..interrupts import held
from ..la.cached_value import CachedValue
from ..la.matrices import Layout
from .workspace import Workspace

type PlainForm = ufl.Form | fem.Form


def compile_form(form: PlainForm, options: dict[str, Any]) -> fem.Form:
    """DOLFINx's compiled form."""
    with held():
        return fem.form(form, **options)


class LocalMatrix:
    """A bilinear form, which is assembled again only if something that it reads has changed.

    Attributes:
        workspace: Its own, unless it is given one that other forms with the same pattern share.
    """

    def __init__(self, form: PlainForm, rows: Layout, columns: Layout, **options: Any) -> None:
        self._form, self._columns = compile_form(form, options), columns
        self._rows: CachedValue[StoredRows] = CachedValue(rows.comm)
        self.workspace = Workspace(rows, columns)

    def inputs(self) -> list[object]:
        """All that the matrix depends on."""
        return [self._form.mesh.geometry.x, *packed_data(self._form)]

    def _assemble(self) -> StoredRows:
        return StoredRows(self.workspace.assemble(self._form), self._columns)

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
