"""The term of ``splice(..., conservative=True)``: a UFL form, less a penalty on a set of cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import MismatchError
from ..operators.source import Rows
from .dirichlet import Dirichlet
from .operator import Part
from .spliced_term import CompiledSplice, SplicedTerm
from .terms import CompiledTerm


@dataclass(frozen=True, eq=False)
class ConservativeTerm(SplicedTerm):
    """A symmetric term. Its local rows hold everywhere, but where a row splice hides them."""

    def compile(self, **options: Any) -> CompiledTerm:
        """The term, with its UFL part compiled."""
        return _Compiled(self, options)


class _Compiled(CompiledSplice):
    def _penalty(self, matrix_free: bool) -> Rows:
        state = self.term.splice
        if matrix_free:
            raise MismatchError(
                "The conservative coupling has no matrix-free operator. Pass matrix_free=False."
            )
        model = state.model
        cells = model.cells_within(state.region.mask)
        for outer in state.gives_way_to:
            outer.follow_mesh()
            cells &= ~model.cells_within(outer.mask)
        return model.penalty.rows(cells)

    def parts(self, factor: float, dirichlet: Dirichlet, matrix_free: bool) -> list[Part]:
        model, parts = self.term.splice.refresh(), []
        shown = model.unknowns(self.term.shown())
        if self._matrix is not None:
            parts.append(Part(self._matrix.rows(), factor, shown, True))
        if self.term.nonlocal_rows:
            parts.append(Part(self._penalty(matrix_free), factor, shown, False, softens=True))
        return parts

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        model = self.term.splice.refresh()
        result = self._penalty(matrix_free).apply(self.operand())
        if self._vector is not None:
            result += self._vector.values()
        return np.where(model.unknowns(self.term.shown()), result, 0.0)
