"""Assemble a bilinear form, or blocks of them: DOLFINx's local rows, merged with nonlocal ones."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import IllPosedError
from ..la.cached_value import CachedValue
from ..la.collective import anywhere
from .blocks import Blocks, place_part
from .dirichlet import Dirichlet
from .local import LocalMatrix
from .operator import Operator, Part
from .terms.base import Term
from .terms.reading import read_terms


class _Block(NamedTuple):
    row: int
    column: int
    plain: LocalMatrix | None
    terms: list[Term]


class MatrixAssembler:
    """A compiled bilinear form, from the spaces ``columns`` to ``rows``. By default it is square.

    Attributes:
        terms: The nonlocal terms of all blocks.
    """

    def __init__(
        self, form: Any, rows: Blocks, columns: Blocks | None = None, **options: Any
    ) -> None:
        self.rows, self.columns, self.layout = rows, columns or rows, rows.layout
        self._blocks = []
        for i, j, block in rows.check(form, self.columns):
            plain, terms = read_terms(block, options)
            layouts = rows.layouts[i], self.columns.layouts[j]
            matrix = None if plain is None else LocalMatrix(plain, *layouts, **options)
            self._blocks.append(_Block(i, j, matrix, terms))
        self.terms = [term for block in self._blocks for term in block.terms]
        self.is_empty = not (self.terms or any(block.plain for block in self._blocks))
        self._operator: CachedValue[Operator] = CachedValue(self.layout.comm)

    def inputs(self) -> list[object]:
        """What the user may change, as far as this rank can tell without the others."""
        plain = [item for block in self._blocks if block.plain for item in block.plain.inputs()]
        return plain + [item for term in self.terms for item in term.inputs()]

    def _read(
        self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool
    ) -> list[tuple[Part, int, int]]:
        found = []
        for i, j, plain, terms in self._blocks:
            own = rows.at(self.rows.slices[i]), columns.at(self.columns.slices[j])
            parts = [Part(plain.rows(), 1.0, np.ones_like(own[0].fixed), True)] if plain else []
            for term in terms:
                parts += term.parts(*own, matrix_free)
            found += [(part, i, j) for part in parts]
        return found

    def _place(self, found: list[tuple[Part, int, int]]) -> list[Part]:
        parts = [place_part(part, (self.rows, self.columns), i, j) for part, i, j in found]
        if anywhere(self.layout.comm, not all([np.isfinite(p.rows.norms).all() for p in parts])):
            raise IllPosedError(
                "The matrix contains NaN or infinity. Check the coefficients and constants of the "
                "bilinear form."
            )
        return parts

    def parts(self, rows: Dirichlet, columns: Dirichlet) -> list[Part]:
        """The stored rows as they are now, given the conditions on both kinds of space."""
        return self._place(self._read(rows, columns, False))

    def update(self, dirichlet: Dirichlet, matrix_free: bool = False) -> Operator:
        """A square form as it is now. It is the same object as before if nothing has changed."""
        found = self._read(dirichlet, dirichlet, matrix_free)
        inputs = [dirichlet.fixed, *(item for part, _, _ in found for item in part)]
        return self._operator.get(
            inputs, lambda: Operator(self.layout, self._place(found), dirichlet.fixed)
        )

    def refuse_closed(self, dirichlet: Dirichlet) -> None:
        """Raise if a problem with these conditions would gain or lose mass unasked."""
        for block in self._blocks:
            for term in block.terms:
                term.refuse_closed(dirichlet.at(self.rows.slices[block.row]))

    def warn_of_mistakes(self) -> None:
        """Warn of what is legal in the form, but probably not meant."""
        for term in self.terms:
            term.warn_of_mistakes()
