"""The term that ``splice`` makes: a kernel's rows in a region, and a UFL form's outside it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..arrays import Bools, Floats
from ..backends.source import Rows
from ..geometry.fields import positions
from ..la.cached_value import CachedValue
from ..la.collective import anywhere
from ..la.matrices import Layout
from .dirichlet import Dirichlet
from .embedding import embed, selection
from .local import LocalMatrix, LocalVector
from .model import NonlocalModel
from .operands import Slot
from .operator import Part
from .region import NonlocalRegion
from .state import Splice
from .terms import CompiledTerm, Term, act_on, derive, evaluate_scale

CLOSED = (
    "This problem is closed: the spliced field has no Dirichlet condition, and the region has an "
    "interface with the local model. The default coupling, the row splice, gains or loses mass "
    "at that interface, so choose one in splice(...). With conservative=True, mass and momentum "
    "are kept exactly. With conservative=False you get the row splice, whose nonlocal rows are "
    "exact up to the interface, but whose total may drift by tens of percent."
)


@dataclass(frozen=True, eq=False)
class SplicedTerm(Term):
    """A form with the rows of ``splice`` in its region and those of ``local`` outside.

    Attributes:
        slots: The fields that the nonlocal rows act on. The derivative of an action on a known
            function has none.
        hidden_by: The regions of enclosing splices, in which this term's rows are zero.
        refuses_closed: Whether the user has left the choice of the coupling to the default.
    """

    local: ufl.Form | None
    splice: Splice
    slots: tuple[Slot, ...]
    hidden_by: tuple[NonlocalRegion, ...] = ()
    refuses_closed: bool = False

    @property
    def is_linear(self) -> bool:
        """Whether it acts on known functions."""
        return any(slot.function is not None for slot in self.slots)

    @property
    def is_whole(self) -> bool:
        """Whether the region lives on all of the form's space."""
        return self.splice.region.function_space is self.splice.region.space

    def operand(self) -> Floats:
        """The owned values that the nonlocal rows of a linear term act on."""
        own = self.splice.region.space
        return np.sum([slot.values(own) for slot in self.slots], axis=0)

    def action(self, w: fem.Function) -> SplicedTerm:
        """The linear term of a bilinear one."""
        slots = tuple(slot._replace(function=w) for slot in self.slots)
        return replace(self, local=act_on(self.local, w), slots=slots)

    def derivative(self, u: fem.Function) -> list[Term]:
        """The terms of a linear term's Jacobian."""
        slots = tuple(slot._replace(function=None) for slot in self.slots if slot.function is u)
        local = derive(self.local, u, self.V)
        return [replace(self, local=local, slots=slots)] if slots or local is not None else []

    def compile(self, **options: Any) -> CompiledTerm:
        """The term, with its UFL part compiled."""
        return CompiledSplice(self, options)

    def __str__(self) -> str:
        names = ", ".join(slot.function.name for slot in self.slots if slot.function is not None)
        operand = f".action({names})" if names else ""
        return f"{self.scale} * splice({self.splice.kernel}, {self.splice.region}){operand}"


class CompiledSplice(CompiledTerm):
    """A ``SplicedTerm`` that is ready to be assembled."""

    term: SplicedTerm

    def __init__(self, term: SplicedTerm, options: dict[str, Any]) -> None:
        self.term, self._options, self._layout = term, options, Layout.of(term.V)
        self._matrix: LocalMatrix | None = None
        self._vector: LocalVector | None = None
        if term.local is not None and len(term.local.arguments()) == 1:
            self._vector = LocalVector(term.local, term.V, **options)
        elif term.local is not None:
            self._matrix = LocalMatrix(term.local, self._layout, self._layout, **options)
        region = term.splice.region
        self._rows = positions(region.space, region.function_space)
        self._embedded = [CachedValue[Rows](None) for _ in term.slots]

    def inputs(self) -> list[object]:
        state, local = self.term.splice, [] if self._matrix is None else self._matrix.inputs()
        return [*super().inputs(), *local, state.region.mask, state.model.weight.coefficient()]

    def softened_model(self) -> NonlocalModel | None:
        term, model = self.term, self.term.splice.model
        plain = (
            self._matrix is not None
            and len(term.slots) == 1
            and term.is_whole
            and not term.hidden_by
        )
        radial = model.weight.function is None and model.assembler.interactions.order is None
        return model if plain and radial and model.space.degree > 0 else None

    def _spread(self, values: Any) -> Any:
        """Values of the region's unknowns, as those of the form's. The others are zero."""
        result = np.zeros(self._layout.count, dtype=values.dtype)
        result[self._rows] = values
        return result

    def _shown(self) -> Bools:
        """The owned unknowns whose rows no enclosing splice replaces."""
        shown = np.ones(self._layout.count, dtype=bool)
        for outer in self.term.hidden_by:
            outer.follow_mesh()
            marked = outer.mask.repeat(outer.space.dofmap.index_map_bs)
            shown[positions(outer.space, outer.function_space)[marked]] = False
        return shown

    def _masks(self, model: NonlocalModel) -> tuple[Bools, Bools]:
        """The form's unknowns whose rows are local, and the region's nodes whose rows are not."""
        region, shown = self.term.splice.region.mask, self._shown()
        nodes = region & shown[self._rows].reshape(-1, model.space.block_size).all(axis=1)
        return shown & ~self._spread(model.unknowns(region)), nodes

    def _embed(self, rows: Rows, factor: float, mask: Bools, softens: bool = False) -> list[Part]:
        """The parts that apply the region's rows to each slot."""
        V, region, parts = self.term.V, self.term.splice.region, []

        def in_slot(slot: Slot) -> Rows:
            if self.term.is_whole:
                return rows
            sides = (
                selection(region.space, field, V)
                for field in (region.function_space, slot.space(V))
            )
            return embed(next(sides), rows, next(sides))

        for slot, derived in zip(self.term.slots, self._embedded, strict=True):
            scale = factor * evaluate_scale(slot.scale)
            parts.append(
                Part(derived.get([rows], partial(in_slot, slot)), scale, mask, False, softens)
            )
        return parts

    def _conditions(self, dirichlet: Dirichlet) -> tuple[Dirichlet, Bools]:
        """The conditions on the region's rows, and the nodes at which a slot may not be zero."""
        model, own = self.term.splice.model, self.term.splice.region.space
        is_open = np.zeros(model.space.nodes.count, dtype=bool)
        for slot in self.term.slots:
            where = (
                self._rows if slot.function is not None else positions(own, slot.space(self.term.V))
            )
            is_open |= model.open_nodes(dirichlet.at(where))
        return dirichlet.at(self._rows), is_open

    def refuse_closed(self, dirichlet: Dirichlet) -> None:
        comm = self._layout.comm
        if not self.term.refuses_closed or anywhere(comm, dirichlet.fixed[self._rows].any()):
            return
        model = self.term.splice.refresh()
        marks = model.space.nodes.with_ghosts(self._masks(model)[1])[model.space.cell_nodes]
        if anywhere(comm, (marks.any(axis=1) != marks.all(axis=1)).any()):
            raise ValueError(CLOSED)

    def parts(self, factor: float, dirichlet: Dirichlet, matrix_free: bool) -> list[Part]:
        state, parts = self.term.splice, []
        model = state.refresh()
        local_rows, nodes = self._masks(model)
        if self._matrix is not None:
            model.forms.adopt(self.term.local, self._matrix)
            parts.append(Part(self._matrix.rows(), factor, local_rows, True))
        if self.term.slots:
            nodes = model.free_nodes(nodes, *self._conditions(dirichlet))
            parts += self._embed(
                state.rows(nodes, matrix_free), factor, self._spread(model.unknowns(nodes))
            )
        return parts

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        state = self.term.splice
        model, w = state.refresh(), self.term.operand()
        local_rows, nodes = self._masks(model)
        rows, undefined = model.rows_of_action(nodes, w, dirichlet and dirichlet.at(self._rows))
        own = np.where(model.unknowns(rows), state.rows(rows, matrix_free).apply(w), 0.0)
        own[model.unknowns(undefined)] = np.nan
        result = self._spread(own)
        if self._vector is not None:
            result += np.where(local_rows, self._vector.values(), 0.0)
        return result

    def warn_of_mistakes(self, dirichlet: Dirichlet | None) -> None:
        state = self.term.splice
        same = self._matrix if self.term.local is state.wrapped else None
        fixed = None if dirichlet is None else state.model.fixed_nodes(dirichlet.at(self._rows))
        state.warn_of_mistakes(fixed, same, self._options)
