"""Recognise a form with a single splice, or its adjoint, and give it a shifted sum."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from ...forms.bilinear import MatrixAssembler
from ...forms.embedding import transpose
from ...forms.operator import Operator
from ...forms.terms.adjoint import TransposedTerm
from ...forms.terms.flux import FluxTerm
from ...forms.terms.kernel import KernelTerm
from ...forms.terms.spliced import LocalTerm, NonlocalTerm
from ...la.cached_value import CachedValue
from ...la.lifetime import Context
from .material import MaterialSum, material_sizes, unit_model
from .shifted import ShiftedSum, expand

type Sum = ShiftedSum | MaterialSum


class AdjointSum(Context):
    """The context of a ``PETSc.PC`` that applies the transpose of a sum."""

    def __init__(self, inner: Sum) -> None:
        self.apply, self.applyTranspose = inner.applyTranspose, inner.apply


class SingleSplice:
    """Reads the operators of one compiled form.

    Attributes:
        is_adjoint: Whether all its nonlocal terms are transposed.
    """

    def __init__(self, assembler: MatrixAssembler) -> None:
        self._transposed = [t for t in assembler.terms if isinstance(t, TransposedTerm)]
        self.is_adjoint = len(self._transposed) == 2 == len(assembler.terms)
        terms = [t.term for t in self._transposed] if self.is_adjoint else assembler.terms
        self._terms = [] if assembler.rows.is_blocked else terms
        self._local: CachedValue[Operator] = CachedValue(assembler.layout.comm)
        self._original: CachedValue[Operator] = CachedValue(None)

    def term(self) -> NonlocalTerm | None:
        """The nonlocal term, if the form has one splice of a radial kernel, and no other term."""
        if len(self._terms) != 2:
            return None
        local, term = self._terms
        if not (isinstance(local, LocalTerm) and isinstance(term, NonlocalTerm)):
            return None
        term = (isinstance(term, FluxTerm) and term.own_rows()) or term
        state, model = term.splice, term.splice.model
        has_one_slot = not isinstance(term, KernelTerm) or len(term.slots) == 1
        is_plain = has_one_slot and term.is_whole and not term.marker.hidden_by
        is_radial = state.weight.function is None and model.assembler.interactions.order is None
        is_radial &= model.assembler.jumps is None
        has_weight = state.conservative and state.weight.is_given
        serves = is_plain and is_radial and not has_weight and state.region is local.splice.region
        return term if serves and model.space.degree > 0 else None

    def original(self, operator: Operator) -> Operator:
        """The operator, with the splice's parts as they were before any transposition."""
        if not self.is_adjoint:
            return operator
        own = [part for term in self._transposed for part in term.originals]
        parts = [*operator.parts[: -len(own)], *own]
        return self._original.get(
            [operator], lambda: Operator(operator.layout, parts, operator.fixed)
        )

    def local_model(self, original: Operator) -> Operator:
        """The form with an empty region. Its last part is the wrapped flux."""
        layout, everywhere = original.layout, np.ones_like(original.fixed)
        parts = [part._replace(mask=everywhere) for part in original.parts if part.is_local]

        def create() -> Operator:
            flux = parts[-1]
            if self.is_adjoint:
                flux = flux._replace(rows=transpose(flux.rows, everywhere, layout, False))
            return Operator(layout, [*parts[:-1], flux], original.fixed)

        return self._local.get([original.fixed, *(item for p in parts for item in p[:2])], create)


def create_sum(
    term: NonlocalTerm,
    original: Operator,
    local: Operator,
    matrix_of: Callable[[Operator], PETSc.Mat],
    prefix: str,
) -> tuple[PETSc.Mat, Sum] | None:
    """The local model's matrix and the sum, unless that model is no guide to the splice."""
    model, part = term.splice.model, original.parts[-1]
    if not isinstance(term, FluxTerm):
        penalty = part.factor * part.rows.diagonal if part.softens else None
        if (expansion := expand(model, local, part.factor, penalty)) is None:
            return None
        P = matrix_of(local)
        return P, ShiftedSum(P, local, model, expansion, prefix)
    if (sizes := material_sizes(model, local)) is None:
        return None
    unit, expansion = unit_model(model, original, local, sizes)
    if expansion is None:
        return None
    P, own = matrix_of(local), ShiftedSum(matrix_of(unit), unit, model, expansion, prefix)
    return P, MaterialSum(P, local, sizes, own, prefix)
