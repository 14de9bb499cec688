"""The term that averages a wrapped form's flux, whatever the material."""

import math
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from ...arrays import Bools, Floats
from ...backends.flux.average import Average
from ...backends.flux.rows import FluxRows, GuidedRows
from ...backends.source import Rows
from ...errors import MismatchError
from ...la.cached_value import CachedValue
from ..dirichlet import Dirichlet
from ..embedding import embed, selection
from ..expressions import evaluate_scale
from ..flux import differentiated_fields
from ..local import LocalVector
from ..marks import SpliceMarker
from ..material import Multiples, bond_energy, diffusion_energy, dilatation_energy, read_multiples
from ..operands import Slot
from ..operator import Part
from ..wrapping import ONLY_CONSTANT
from .base import Compiler, inputs_of
from .kernel import KernelTerm
from .projection import FluxProjection
from .spliced import NonlocalTerm, whole_integrand


class FluxTerm(NonlocalTerm):
    """A constant multiple of the kernel's limit gets the kernel's own rows, which are faster.

    Args:
        dilatation: The part of the flux that the second potential of bonds acts on, if any.
    """

    def __init__(
        self, marker: SpliceMarker, form: ufl.Form, dilatation: ufl.Form | None, compiler: Compiler
    ) -> None:
        super().__init__(marker, form, compiler)
        self._dilatation, self._multiples = dilatation, self._read_multiples(dilatation)
        self._own = self._multiples and KernelTerm(marker, form, compiler, self._multiples.slots)
        # The second potential's integral is twice the first one's.
        self._forms = [form] if dilatation is None else [form - dilatation, 0.5 * dilatation]
        self._projections: CachedValue[list[FluxProjection]] = CachedValue(None)
        self._known: CachedValue[Rows] = CachedValue(self._layout.comm)

    def _read_multiples(self, dilatation: ufl.Form | None) -> Multiples | None:
        model, integrand = self.splice.model, whole_integrand(self._form)
        more = 0.0 if dilatation is None else whole_integrand(dilatation)
        if integrand is None or more is None or not model.has_own_rows:
            return None

        def energy(a: Floats, b: Floats) -> float:
            """Any irrational factor will do, to compare both parts of bonds at once."""
            if not model.kernel._has_bonds:
                return diffusion_energy(a, b)
            return bond_energy(a, b) + 2 * math.e * dilatation_energy(a, b)

        own = self.splice.region.space
        return read_multiples(integrand + math.e * more, self._test, own, energy, model.probes())

    def inputs(self) -> list[object]:
        return [*super().inputs(), *inputs_of(*self._forms[1:])]

    def own_rows(self) -> KernelTerm | None:
        """The term that serves in its place, for the values that the constants have now."""
        if self._are_exact(self._multiples):
            return self._own or None
        if self.splice.model.is_unbounded:
            raise MismatchError(ONLY_CONSTANT)
        return None

    @cached_property
    def _slots(self) -> list[Slot]:
        """The fields whose gradients the flux holds."""
        own, integrals = self.splice.region.space, self._form.integrals()
        return [slot for i in integrals for slot, _ in differentiated_fields(i.integrand(), own)]

    def _project(self) -> list[FluxProjection]:
        broken, options = self.splice.model.broken, self._compiler.options
        return self._projections.get(
            [broken], lambda: [FluxProjection(f, self._test, broken, options) for f in self._forms]
        )

    def _averages(self, nodes: Bools, matrix_free: bool) -> list[Average]:
        model, count = self.splice.model, len(self._forms)
        if self.splice.conservative:
            return model.averages_within(self.splice.softened_cells(), count, matrix_free)
        return model.averages_for(nodes, self.splice.region.mask, count, matrix_free)

    @cached_property
    def _indicator(self) -> fem.Function:
        return fem.Function(fem.functionspace(self.marker.V.mesh, ("DG", 0)))

    @cached_property
    def _within(self) -> ufl.Form:
        integrals = self._form.integrals()
        return ufl.Form([i.reconstruct(self._indicator * i.integrand()) for i in integrals])

    @cached_property
    def _vector_within(self) -> LocalVector:
        return LocalVector(self._within, self.marker.V, **self._compiler.options)

    def _must_subtract(self) -> bool:
        """Whether the averages hold the local form on their cells. Then ``_within`` is that."""
        if not (self.splice.conservative and self.splice.model.space.is_bent):
            return False
        cells, indicator = self.splice.softened_cells(), self._indicator
        indicator.x.array[indicator.function_space.dofmap.list[: len(cells), 0]] = cells
        return True

    def _create_rows(self, terms: list, nodes: Bools, matrix_free: bool) -> Rows:
        model, region, V = self.splice.model, self.splice.region, self.marker.V
        left = None if self.is_whole else selection(region.space, region.function_space, V)
        rows = embed(left, FluxRows(model.broken, terms, nodes), None)
        is_penalty = bool(self.splice.conservative) and not model.space.is_bent
        shares = (model.stiffness_shares() - is_penalty) * model.unknowns(nodes)
        local = self._compiler.matrix(self._form).rows()
        return GuidedRows(rows, local, self._spread(shares), not matrix_free)

    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        model, softens = self.splice.refresh(), bool(self.splice.conservative)
        if own := self.own_rows():
            return own.parts(rows, columns, matrix_free)
        if softens:
            nodes, mask = self.splice.region.mask, self._shown()
        else:
            slots = [slot for slot in self._slots if slot.function is None]
            if not slots and self.trial_space is self.marker.V:
                slots = [
                    Slot(
                        ufl.as_ufl(1.0), None, tuple(self.splice.region.function_space.component())
                    )
                ]
            nodes = self._free_nodes(slots, rows, columns)
            mask = self._spread(model.unknowns(nodes))
        averages, fluxes = self._averages(nodes, matrix_free), [p.fluxes() for p in self._project()]
        terms = list(zip(averages, fluxes, strict=True))
        found = self._known.get(
            [*averages, *fluxes, nodes, matrix_free],
            lambda: self._create_rows(terms, nodes, matrix_free),
        )
        parts = [Part(found, 1.0, mask, False, softens)]
        if self._must_subtract():
            parts.insert(
                0, Part(self._compiler.matrix(self._within).rows(), -1.0, mask, False, True)
            )
        return parts

    def _defined_nodes(self, dirichlet: Dirichlet | None) -> tuple[Bools, Bools]:
        """The nodes that get a row of a linear term, and those whose row is undefined."""
        model, nodes = self.splice.model, self._nodes()
        if dirichlet is not None:
            own = dirichlet.at(self._rows)
            return model.free_nodes(nodes, own, model.open_nodes(own)), np.zeros_like(nodes)
        own, outside = self.splice.region.space, self._outside()
        fields = (slot.values(own) - outside * evaluate_scale(slot.scale) for slot in self._slots)
        return model.rows_of_action(
            nodes, sum(map(np.abs, fields), np.zeros(len(self._rows))), None
        )

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        model = self.splice.refresh()
        if own := self.own_rows():
            return own.values(dirichlet, matrix_free)
        nodes, undefined = self.splice.region.mask, np.zeros_like(self.splice.region.mask)
        if not self.splice.conservative:
            nodes, undefined = self._defined_nodes(dirichlet)
        terms = zip(self._averages(nodes, matrix_free), self._project(), strict=True)
        loads = np.sum(
            [average.apply(projection.values()) for average, projection in terms], axis=0
        )
        entries = np.where(model.unknowns(nodes), model.broken.test_with_gradients(loads), 0.0)
        entries[model.unknowns(undefined)] = np.nan
        result = self._spread(entries)
        if self._must_subtract():
            result -= self._vector_within.values()
        return np.where(self._shown(), result, 0.0)
