"""Assemble a bilinear spliced form: DOLFINx's local rows, merged with the nonlocal ones."""

from typing import Any

import numpy as np

from ..errors import IllPosedError
from ..la.cached_value import CachedValue
from ..la.collective import anywhere, shared_errors
from ..la.matrices import Layout
from .dirichlet import Dirichlet
from .forms import SplicedForm
from .local import LocalMatrix
from .model import NonlocalModel
from .operator import Operator, Part


class MatrixAssembler:
    """A compiled bilinear form."""

    def __init__(self, form: SplicedForm, **options: Any) -> None:
        self.layout = layout = Layout.of(form.function_space)
        self.terms = [term.compile(**options) for term in form.terms]
        self._plain = None
        if form.plain is not None:
            self._plain = LocalMatrix(form.plain, layout, Layout.of(form.trial_space), **options)
        self._operator: CachedValue[Operator] = CachedValue(layout.comm)

    def inputs(self) -> list[object]:
        """What the user may change, as far as this rank can tell without the others."""
        plain = [] if self._plain is None else self._plain.inputs()
        return plain + [item for term in self.terms for item in term.inputs()]

    def update(self, dirichlet: Dirichlet, matrix_free: bool = False) -> Operator:
        """The form as it is now. It is the same object as before if nothing has changed."""
        with shared_errors(self.layout.comm):
            factors = [term.factor() for term in self.terms]
        parts = []
        if self._plain is not None:
            parts.append(Part(self._plain.rows(), 1.0, np.ones_like(dirichlet.fixed), True))
        for term, factor in zip(self.terms, factors, strict=True):
            parts += term.parts(factor, dirichlet, matrix_free)
        inputs = [dirichlet.fixed, *(item for part in parts for item in part)]
        return self._operator.get(inputs, lambda: self._create(parts, dirichlet))

    def _create(self, parts: list[Part], dirichlet: Dirichlet) -> Operator:
        finite = all(np.isfinite(part.rows.norms).all() for part in parts)
        if anywhere(self.layout.comm, not finite):
            raise IllPosedError(
                "The matrix contains NaN or infinity. Check the coefficients and constants of the "
                "bilinear form."
            )
        return Operator(self.layout, parts, dirichlet.fixed)

    def softened_model(self) -> NonlocalModel | None:
        """The model, if the form has one splice of the plainest kind, and no other term."""
        return self.terms[0].softened_model() if len(self.terms) == 1 else None

    def refuse_closed(self, dirichlet: Dirichlet) -> None:
        """Raise if a problem with these conditions would gain or lose mass unasked."""
        for term in self.terms:
            term.refuse_closed(dirichlet)

    def warn_of_mistakes(self, dirichlet: Dirichlet) -> None:
        """Warn of what is legal in the form, but probably not meant."""
        for term in self.terms:
            term.warn_of_mistakes(dirichlet)
