"""Assemble a bilinear spliced form: DOLFINx's local rows, merged with the nonlocal ones."""

from typing import Any, NamedTuple

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from dolfinx.common import Timer
from scipy.sparse import csr_array

from ..arrays import Bools, Floats
from ..errors import IllPosedError
from ..operators.source import RowSource
from ..parallel.collective import anywhere, shared_errors
from ..parallel.sparse import (
    empty_rows,
    from_petsc,
    identity_rows,
    keep_rows,
    multiply,
    scaled,
    to_petsc,
)
from .dirichlet import Dirichlet
from .forms import SplicedForm


class _Nonlocal(NamedTuple):
    factor: float
    rows: Bools
    source: RowSource


def _same_entries(a: csr_array, b: csr_array) -> bool:
    pairs = (a.indptr, b.indptr), (a.indices, b.indices), (a.data, b.data)
    return all(np.array_equal(*pair) for pair in pairs)


class _LocalPart:
    """A compiled UFL form, and its rows and diagonal as of the last assembly."""

    def __init__(self, form: Any, options: dict[str, Any]) -> None:
        self._form = fem.form(form, **options)
        self._constants, self._coefficients = form.constants(), form.coefficients()
        self._inputs: list[Floats] = []

    def assemble(self) -> csr_array:
        """The owned rows. They are assembled again only if something they depend on has changed."""
        mesh = self._form.mesh
        inputs = [mesh.geometry.x, *(c.value for c in self._constants)]
        inputs += [f.x.array for f in self._coefficients]
        same = self._inputs and all(map(np.array_equal, inputs, self._inputs))
        if anywhere(mesh.comm, not same):
            matrix = dolfinx.fem.petsc.assemble_matrix(self._form)
            matrix.assemble()
            self._rows, self._inputs = from_petsc(matrix), [a.copy() for a in inputs]
            self.diagonal: Floats = self._rows.diagonal(matrix.getOwnershipRange()[0])
            matrix.destroy()  # It lives on the mesh's communicator: see operators/lifetime.py.
        return self._rows


class MatrixAssembler:
    """The matrix of a form, as of the last call of ``update``.

    Attributes:
        local: The rows that come from UFL, without boundary conditions.
        nonlocal_parts: The other rows.
    """

    def __init__(self, form: SplicedForm, **options: Any) -> None:
        self.V, self.terms = form.function_space, form._terms
        index_map, size = self.V.dofmap.index_map, self.V.dofmap.index_map_bs
        self.shape = size * index_map.size_local, size * index_map.size_global
        self._start = size * index_map.local_range[0]
        self._plain, *self._locals = (
            None if local is None else _LocalPart(local, options)
            for local in (form._plain, *(term.local for term in form._terms))
        )
        self.local = empty_rows(self.shape)
        self.nonlocal_parts: list[_Nonlocal] = []
        self.fixed = np.zeros(self.shape[0], dtype=bool)
        self._local_matrix: PETSc.Mat | None = None

    def update(self, dirichlet: Dirichlet, matrix_free: bool = False) -> bool:
        """Read all constants, coefficients and regions. Returns whether the matrix changed."""
        comm = self.V.mesh.comm
        with shared_errors(comm):
            factors = [term.factor() for term in self.terms]
        with Timer("dolfinx_splice: local rows"):
            local = self._plain.assemble() if self._plain else empty_rows(self.shape)
            own = [part.assemble() if part else None for part in self._locals]
        parts = []
        for term, factor, part, rows in zip(self.terms, factors, self._locals, own, strict=True):
            state = term.splice
            state.refresh()
            local_nodes, nodes = term.masks()
            if rows is not None:
                local = local + factor * keep_rows(rows, state.unknowns(local_nodes))
            if term.nonlocal_rows:
                nodes = state.free_nodes(nodes, dirichlet, state.open_nodes(dirichlet))
                parts.append(
                    _Nonlocal(factor, state.unknowns(nodes), state.source(nodes, matrix_free))
                )
                if part is not None:
                    state.check_local_limit(part.diagonal)
        if anywhere(comm, not np.isfinite(local.data).all()):
            raise IllPosedError(
                "The matrix contains NaN or infinity. Check the coefficients and constants of the "
                "bilinear form."
            )
        changed = anywhere(comm, not self._is_current(local, parts, dirichlet.fixed))
        if changed:
            self.local, self.nonlocal_parts, self.fixed = local, parts, dirichlet.fixed
            self._local_matrix = None
        return changed

    def _is_current(self, local: csr_array, parts: list[_Nonlocal], fixed: Bools) -> bool:
        return (
            _same_entries(local, self.local)
            and np.array_equal(fixed, self.fixed)
            and len(parts) == len(self.nonlocal_parts)
            and all(
                a.factor == b.factor and a.source is b.source and np.array_equal(a.rows, b.rows)
                for a, b in zip(parts, self.nonlocal_parts, strict=True)
            )
        )

    def apply(self, x: Floats) -> Floats:
        """The product of the matrix without boundary conditions with x, in the free rows."""
        if self._local_matrix is None:
            self._local_matrix = to_petsc(self.local, self.V, consume=False)
        result = multiply(self._local_matrix, x)
        for part in self.nonlocal_parts:
            result += np.where(part.rows, part.factor * part.source.apply(x), 0.0)
        return result

    def rows(self, mask: Bools, *, thinned: bool = False) -> csr_array:
        """These free rows without boundary conditions, and rows of the identity elsewhere."""
        total = keep_rows(self.local, mask) + identity_rows(~mask, self._start, self.shape[1])
        for part in self.nonlocal_parts:
            get = part.source.thinned_rows if thinned else part.source.rows
            total = total + scaled(get(part.rows & mask), part.factor)
        return total

    def matrix(self, diag: float = 1.0, *, thinned: bool = False) -> PETSc.Mat:
        """A new matrix, with the boundary conditions applied as DOLFINx does."""
        with Timer("dolfinx_splice: splice"):
            A = to_petsc(self.rows(~self.fixed, thinned=thinned), self.V, consume=True)
            if anywhere(self.V.mesh.comm, self.fixed.any()):
                fixed = np.flatnonzero(self.fixed) + self._start
                A.zeroRowsColumns(fixed.astype(PETSc.IntType), diag)
        return A
