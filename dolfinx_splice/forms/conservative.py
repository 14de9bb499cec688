"""The term of ``splice(..., conservative=True)``: a UFL form, less a penalty on a set of cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Floats
from ..backends.source import Rows
from ..errors import MismatchError
from ..la.collective import reduce_array
from .dirichlet import Dirichlet
from .model import NonlocalModel
from .operator import Part
from .spliced_term import CompiledSplice, SplicedTerm
from .terms import CompiledTerm

VARYING_WEIGHT = (
    "The conservative coupling has no formula for a weight or an order that varies. Leave out "
    'conservative=True: with exterior="free" on the whole mesh, the splice is symmetric too.'
)


@dataclass(frozen=True, eq=False)
class ConservativeTerm(SplicedTerm):
    """A symmetric term. Its local rows hold everywhere, but where a row splice hides them."""

    def compile(self, **options: Any) -> CompiledTerm:
        """The term, with its UFL part compiled."""
        return _CompiledConservative(self, options)


class _CompiledConservative(CompiledSplice):
    def softened_model(self) -> NonlocalModel | None:
        return (
            None
            if self.term.splice.model.weight.expression is not None
            else super().softened_model()
        )

    def _penalty(self, matrix_free: bool) -> Rows:
        state = self.term.splice
        model = state.model
        cells = model.cells_within(state.region.mask)
        for outer in state.gives_way_to:
            outer.follow_mesh()
            cells &= ~model.cells_within(outer.mask)
        return model.penalty_on(cells, matrix_free)

    def _weight(self) -> float:
        """The weight, which must be the same in all cells."""
        model = self.term.splice.model
        values = model.weight.read().coefficient
        if values is None:
            return 1.0
        ends = [(sign * values).max(initial=-np.inf) for sign in (-1, 1)]
        low, high = reduce_array(model.space.comm, ends, MPI.MAX) * [-1, 1]
        if high > low * (1 + 1e-12):
            raise MismatchError(VARYING_WEIGHT)
        return float(low)

    def parts(self, factor: float, dirichlet: Dirichlet, matrix_free: bool) -> list[Part]:
        self.term.splice.refresh()
        shown, parts = self._shown(), []
        if self._matrix is not None:
            parts.append(Part(self._matrix.rows(), factor, shown, True))
        if self.term.slots:
            factor *= self._weight()
            parts += self._embed(self._penalty(matrix_free), factor, shown, softens=True)
        return parts

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        self.term.splice.refresh()
        result = self._weight() * self._spread(
            self._penalty(matrix_free).apply(self.term.operand())
        )
        if self._vector is not None:
            result += self._vector.values()
        return np.where(self._shown(), result, 0.0)
