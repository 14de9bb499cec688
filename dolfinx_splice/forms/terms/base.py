"""What an assembler asks of the nonlocal terms of a form."""

from abc import ABC, abstractmethod
from typing import Any

import ufl
from dolfinx import fem

from ...arrays import Floats
from ...la.matrices import Layout
from ..dirichlet import Dirichlet
from ..local import LocalMatrix
from ..operator import Part


class Compiler:
    """Compiles the UFL parts of one form's terms, and equal ones only once.

    Attributes:
        options: For ``dolfinx.fem.form``.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.options = options
        self._matrices: dict[ufl.Form, LocalMatrix] = {}

    def matrix(self, form: ufl.Form) -> LocalMatrix:
        """That of a bilinear form."""
        if form not in self._matrices:
            rows, columns = (Layout.of(v.ufl_function_space()) for v in form.arguments())
            self._matrices[form] = LocalMatrix(form, rows, columns, **self.options)
        return self._matrices[form]


def inputs_of(*forms: ufl.Form) -> list[object]:
    """The values that these forms read."""
    return [
        *(form.ufl_domains()[0].ufl_cargo().geometry.x for form in forms),
        *(f.x.array for form in forms for f in form.coefficients() if isinstance(f, fem.Function)),
        *(constant.value for form in forms for constant in form.constants()),
    ]


class Term(ABC):
    """A part of a form that DOLFINx cannot assemble. The form's rank says what is called."""

    @abstractmethod
    def inputs(self) -> list[object]:
        """What the user may change in it. Reading that does not communicate."""

    @abstractmethod
    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        """The rows of a bilinear term, given the conditions on its test and its trial space."""

    @abstractmethod
    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        """The owned entries of a linear term, or this rank's one share of a functional."""

    def refuse_closed(self, dirichlet: Dirichlet) -> None:  # noqa: B027
        """Raise if a problem with these conditions would gain or lose mass unasked."""

    def warn_of_mistakes(self) -> None:  # noqa: B027
        """Warn of what is legal in the term, but probably not meant."""
