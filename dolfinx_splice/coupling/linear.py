"""Assemble a linear form that may contain actions of spliced forms."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from ..arrays import Bools, Floats
from ..parallel.collective import shared_errors
from .dirichlet import Dirichlet
from .forms import SplicedForm, Term

_NEGLIGIBLE = 1e-6  # on the boundary, relative to the function's largest value


class VectorAssembler:
    """The owned part of a linear form's vector."""

    def __init__(self, form: SplicedForm, **options: Any) -> None:
        self.V, self._terms = form.function_space, form._terms
        self._plain, *self._locals = (
            None if local is None else fem.form(local, **options)
            for local in (form._plain, *(term.local for term in form._terms))
        )
        index_map, size = self.V.dofmap.index_map, self.V.dofmap.index_map_bs
        self._work, self._count = la.vector(index_map, size), size * index_map.size_local

    def _local(self, form: fem.Form | None) -> Floats:
        self._work.array[:] = 0.0
        if form is not None:
            fem.assemble_vector(self._work.array, form)
            self._work.scatter_reverse(la.InsertMode.add)
        return self._work.array[: self._count].copy()

    def _action(
        self, term: Term, nodes: Bools, dirichlet: Dirichlet | None, matrix_free: bool
    ) -> Floats:
        """The nonlocal rows of ``nodes`` times the operand."""
        assert term.operand is not None
        state, w = term.splice, term.operand.x.array[: self._count]
        space = state.assembler.space
        is_open = np.zeros_like(nodes)
        if space.degree == 1:
            size = np.abs(w).reshape(-1, space.block_size).max(axis=1)
            largest = space.comm.allreduce(np.nan_to_num(size).max(initial=0.0), op=MPI.MAX)
            is_open = size > _NEGLIGIBLE * largest
        if dirichlet is not None:
            is_open |= nodes & state.open_nodes(dirichlet)
            rows, undefined = state.free_nodes(nodes, dirichlet, is_open), np.zeros_like(nodes)
        else:
            undefined = state.exposed(nodes, is_open) | (nodes & ~space.has_row)
            rows = nodes & ~undefined
        result = np.where(state.unknowns(rows), state.source(rows, matrix_free).apply(w), 0.0)
        result[state.unknowns(undefined)] = np.nan
        return result

    def assemble(self, dirichlet: Dirichlet | None, matrix_free: bool = False) -> Floats:
        """The vector, without lifting.

        Given ``dirichlet``, a free row whose horizon leaves the mesh where the operand is not
        zero is an error. Otherwise such a row is NaN, until a boundary condition overwrites it.
        """
        with shared_errors(self.V.mesh.comm):
            factors = [term.factor() for term in self._terms]
        result = self._local(self._plain)
        for term, factor, local in zip(self._terms, factors, self._locals, strict=True):
            term.splice.refresh()
            local_nodes, nodes = term.masks()
            result += factor * np.where(term.splice.unknowns(local_nodes), self._local(local), 0.0)
            result += factor * self._action(term, nodes, dirichlet, matrix_free)
        return result
