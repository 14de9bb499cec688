"""The term that applies a kernel's own rows, or the conservative coupling's, to fields."""

from functools import partial

from mpi4py import MPI

import numpy as np
import ufl

from ...arrays import Bools, Floats
from ...backends.source import Rows
from ...errors import MismatchError
from ...la.cached_value import CachedValue
from ...la.collective import reduce_array
from ..dirichlet import Dirichlet
from ..embedding import embed, selection
from ..marks import SpliceMarker
from ..material import diffusion_energy, read_multiples
from ..operands import Slot
from ..operator import Part
from .base import Compiler
from .spliced import NonlocalTerm, whole_integrand

VARYING_WEIGHT = (
    "The conservative coupling has no formula for a weight or an order that varies. Write a "
    'material in the wrapped form alone. Or leave out conservative=True: with exterior="free" on '
    "the whole mesh, the splice is symmetric too."
)


class KernelTerm(NonlocalTerm):
    """The rows on a sum of ``slots``. By default those are read from a ``"pairs"`` integral."""

    def __init__(
        self,
        marker: SpliceMarker,
        form: ufl.Form,
        compiler: Compiler,
        slots: tuple[Slot, ...] | None = None,
    ) -> None:
        super().__init__(marker, form, compiler)
        if slots is None:
            own, integrand = self.splice.region.space, whole_integrand(form)
            multiples = read_multiples(integrand, self._test, own, diffusion_energy, None)
            if multiples is None or not self._are_exact(multiples):
                raise MismatchError(
                    "Here the kernel's own rows act on a field, so that must stay a sum of trial "
                    "functions or Functions with the region's element, and with constant factors."
                )
            slots = multiples.slots
        self.slots = slots
        self._embedded = [CachedValue[Rows](None) for _ in slots]

    def factor(self) -> float:
        """That of a bilinear term on one field."""
        return sum(self._scales(self.slots))

    def operand(self) -> Floats:
        """The owned values that the rows of a linear term act on."""
        own = self.splice.region.space
        outside = sum(self._scales(self.slots)) * self._outside()
        return sum((slot.values(own) for slot in self.slots), np.full(len(self._rows), -outside))

    def _weight(self) -> float:
        """That of a conservative splice, which must be the same in all cells."""
        values = self.splice.weight.read().coefficient
        if values is None:
            return 1.0
        ends = [(sign * values).max(initial=-np.inf) for sign in (-1, 1)]
        low, high = reduce_array(self._layout.comm, ends, MPI.MAX) * [-1, 1]
        if high > low * (1 + 1e-12):
            raise MismatchError(VARYING_WEIGHT)
        return float(low)

    def _penalty(self, matrix_free: bool) -> Rows:
        return self.splice.model.penalty_on(self.splice.softened_cells(), matrix_free)

    def _in_slot(self, rows: Rows, slot: Slot) -> Rows:
        V, W, region = self.marker.V, self.trial_space, self.splice.region
        left = None if self.is_whole else selection(region.space, region.function_space, V)
        is_same = W is V and self.is_whole
        return embed(left, rows, None if is_same else selection(region.space, slot.space(W), W))

    def _embed(self, rows: Rows, factor: float, mask: Bools) -> list[Part]:
        """The parts that apply the region's rows to each slot."""
        scales, softens = self._scales(self.slots), bool(self.splice.conservative)
        return [
            Part(
                known.get([rows], partial(self._in_slot, rows, slot)),
                factor * scale,
                mask,
                False,
                softens,
                self._outside(),
            )
            for slot, scale, known in zip(self.slots, scales, self._embedded, strict=True)
        ]

    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        model = self.splice.refresh()
        if self.splice.conservative:
            weight = self._weight()
            self.splice.check_weight()
            return self._embed(self._penalty(matrix_free), weight, self._shown())
        self.splice.check_weight()
        nodes = self._free_nodes(list(self.slots), rows, columns)
        own = self.splice.rows(nodes, matrix_free)
        return self._embed(own, 1.0, self._spread(model.unknowns(nodes)))

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        model, w = self.splice.refresh(), self.operand()
        weight = self._weight() if self.splice.conservative else 1.0
        self.splice.check_weight()
        if self.splice.conservative:
            return self._shown() * weight * self._spread(self._penalty(matrix_free).apply(w))
        rows, undefined = model.rows_of_action(
            self._nodes(), w, dirichlet and dirichlet.at(self._rows).for_increments()
        )
        own = np.where(model.unknowns(rows), self.splice.rows(rows, matrix_free).apply(w), 0.0)
        own[model.unknowns(undefined)] = np.nan
        return self._spread(own)
