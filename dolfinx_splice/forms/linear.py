"""Assemble a linear form that may contain actions of spliced forms."""

from typing import Any

import numpy as np

from ..arrays import Floats
from ..la.collective import shared_errors
from ..la.matrices import Layout
from .dirichlet import Dirichlet
from .forms import SplicedForm
from .local import LocalVector


class VectorAssembler:
    """A compiled linear form."""

    def __init__(self, form: SplicedForm, **options: Any) -> None:
        V = form.function_space
        self._layout = Layout.of(V)
        self._terms = [term.compile(**options) for term in form.terms]
        self._plain = None if form.plain is None else LocalVector(form.plain, V, **options)

    def assemble(self, dirichlet: Dirichlet | None, matrix_free: bool = False) -> Floats:
        """The owned part of the vector, without lifting.

        Given ``dirichlet``, a free row whose horizon leaves the mesh where the operand is not
        zero is an error. Otherwise such a row is NaN, until a boundary condition overwrites it.
        """
        result = np.zeros(self._layout.count) if self._plain is None else self._plain.values()
        if self._terms:
            with shared_errors(self._layout.comm):
                factors = [term.factor() for term in self._terms]
            for term, factor in zip(self._terms, factors, strict=True):
                result += factor * term.values(dirichlet, matrix_free)
        return result

    def refuse_closed(self, dirichlet: Dirichlet) -> None:
        """Raise if a problem with these conditions would gain or lose mass unasked."""
        for term in self._terms:
            term.refuse_closed(dirichlet)

    def warn_of_mistakes(self, dirichlet: Dirichlet | None) -> None:
        """Warn of what is legal in the form, but probably not meant."""
        for term in self._terms:
            term.warn_of_mistakes(dirichlet)
