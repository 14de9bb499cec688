"""The term that ``splice`` makes: a kernel's rows in a region, and a UFL form's outside it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Bools, Floats
from ..parallel.fields import read_function
from ..parallel.matrices import Layout
from .dirichlet import Dirichlet
from .local import LocalMatrix, LocalVector
from .model import NonlocalModel
from .operator import Part
from .region import NonlocalRegion
from .state import Splice
from .terms import CompiledTerm, Term, act_on, derive


@dataclass(frozen=True, eq=False)
class SplicedTerm(Term):
    """A form with the rows of ``splice`` in its region and those of ``local`` outside.

    Attributes:
        operand: For a linear form, the function that the nonlocal rows act on.
        nonlocal_rows: False if the rows in the region are zero, as in the derivative of an action
            on a known function.
        hidden_by: The regions of enclosing splices, in which this term's rows are zero.
    """

    local: ufl.Form | None
    splice: Splice
    operand: fem.Function | None = None
    nonlocal_rows: bool = True
    hidden_by: tuple[NonlocalRegion, ...] = ()

    def shown(self) -> Bools:
        """The owned nodes whose rows no enclosing splice replaces."""
        shown = np.ones_like(self.splice.region.mask)
        for outer in self.hidden_by:
            outer.follow_mesh()
            shown &= ~outer.mask
        return shown

    def masks(self) -> tuple[Bools, Bools]:
        """The owned nodes whose rows are local, and those whose rows are nonlocal."""
        region, shown = self.splice.region.mask, self.shown()
        return shown & ~region, shown & region & self.nonlocal_rows

    def action(self, w: fem.Function) -> SplicedTerm:
        """The linear term of a bilinear one."""
        return replace(self, local=act_on(self.local, w), operand=w)

    def derivative(self, u: fem.Function) -> list[Term]:
        """The terms of a linear term's Jacobian."""
        local, active = derive(self.local, u, self.V), self.operand is u
        if local is None and not active:
            return []
        return [replace(self, local=local, operand=None, nonlocal_rows=active)]

    def compile(self, **options: Any) -> CompiledTerm:
        """The term, with its UFL part compiled."""
        return CompiledSplice(self, options)

    def __str__(self) -> str:
        operand = "" if self.operand is None else f".action({self.operand.name})"
        return f"{self.scale} * splice({self.splice.kernel}, {self.splice.region}){operand}"


class CompiledSplice(CompiledTerm):
    """A ``SplicedTerm`` that is ready to be assembled."""

    term: SplicedTerm

    def __init__(self, term: SplicedTerm, options: dict[str, Any]) -> None:
        self.term, self._options = term, options
        self._matrix: LocalMatrix | None = None
        self._vector: LocalVector | None = None
        if term.local is not None and term.operand is not None:
            self._vector = LocalVector(term.local, term.V, **options)
        elif term.local is not None:
            layout = Layout.of(term.V)
            self._matrix = LocalMatrix(term.local, layout, layout, **options)

    def inputs(self) -> list[object]:
        local = [] if self._matrix is None else self._matrix.inputs()
        return [*super().inputs(), *local, self.term.splice.region.mask]

    def operand(self) -> Floats:
        """The owned values that the nonlocal rows of a linear term act on."""
        return read_function(self.term.V, self.term.operand)

    def softened_model(self) -> NonlocalModel | None:
        term = self.term
        plain = self._matrix is not None and term.nonlocal_rows and not term.hidden_by
        return term.splice.model if plain and term.splice.model.space.degree > 0 else None

    def parts(self, factor: float, dirichlet: Dirichlet, matrix_free: bool) -> list[Part]:
        state, parts = self.term.splice, []
        model = state.refresh()
        local_nodes, nodes = self.term.masks()
        if self._matrix is not None:
            parts.append(Part(self._matrix.rows(), factor, model.unknowns(local_nodes), True))
        if self.term.nonlocal_rows:
            nodes = model.free_nodes(nodes, dirichlet, model.open_nodes(dirichlet))
            parts.append(Part(state.rows(nodes, matrix_free), factor, model.unknowns(nodes), False))
        return parts

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        state = self.term.splice
        model, w = state.refresh(), self.operand()
        local_nodes, nodes = self.term.masks()
        rows, undefined = model.rows_of_action(nodes, w, dirichlet)
        result = np.where(model.unknowns(rows), state.rows(rows, matrix_free).apply(w), 0.0)
        result[model.unknowns(undefined)] = np.nan
        if self._vector is not None:
            result += np.where(model.unknowns(local_nodes), self._vector.values(), 0.0)
        return result

    def warn_of_mistakes(self, dirichlet: Dirichlet | None) -> None:
        state = self.term.splice
        same = self._matrix if self.term.local is state.wrapped else None
        state.warn_of_mistakes(dirichlet, same, self._options)
