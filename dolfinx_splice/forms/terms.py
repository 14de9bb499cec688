"""What a spliced form asks of its nonlocal terms."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from ..arrays import Floats
from .dirichlet import Dirichlet
from .model import NonlocalModel
from .operator import Part

type Expr = ufl.core.expr.Expr

_CONSTANT = (fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label)


def is_constant(expression: Expr) -> bool:
    """Whether an expression is the same everywhere."""
    return all(isinstance(t, _CONSTANT) for t in traverse_unique_terminals(expression))


def as_scale(value: object) -> Expr | None:
    """``value`` as a factor of a spliced form, or None if it is of no known kind."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        return ufl.as_ufl(float(value))
    if not isinstance(value, ufl.core.expr.Expr):
        return None
    if value.ufl_shape or not is_constant(value):
        raise TypeError(
            "A spliced form scales by numbers, fem.Constants and scalar expressions of them, not "
            f"by {value}. The factor cannot vary in space: for a material, pass weight= to "
            "splice. To apply the form to a function w, write form.action(w)."
        )
    return value


def constants_in(scale: Expr) -> list[fem.Constant]:
    """The constants that a factor reads."""
    return [t for t in traverse_unique_terminals(scale) if isinstance(t, fem.Constant)]


def evaluate_scale(scale: Expr) -> float:
    """The value that a factor has now."""
    if isinstance(scale, ufl.classes.RealValue) and math.isfinite(scale.value()):
        return float(scale.value())
    try:
        value = complex(scale((), {constant: constant.value for constant in constants_in(scale)}))
    except (ArithmeticError, TypeError, ValueError):
        value = complex(math.nan)
    if value.imag or not math.isfinite(value.real):
        raise ValueError(f"The factor {scale} of a spliced form is NaN or infinite.")
    return value.real


def unless_empty(form: ufl.Form | None) -> ufl.Form | None:
    """None for a form that vanishes, such as the gradient form of a P0 space."""
    return None if form is None or expand_derivatives(form).empty() else form


def act_on(form: ufl.Form | None, w: fem.Function) -> ufl.Form | None:
    """A bilinear form with ``w`` in place of its trial function."""
    return None if form is None else ufl.replace(form, {form.arguments()[1]: w})


def derive(form: ufl.Form | None, u: fem.Function, V: fem.FunctionSpace) -> ufl.Form | None:
    """The Jacobian of a linear form on V."""
    return None if form is None else unless_empty(ufl.derivative(form, u, ufl.TrialFunction(V)))


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """``scale`` times a form on V that UFL cannot express."""

    V: fem.FunctionSpace
    scale: Expr

    def factor(self) -> float:
        """The value that ``scale`` has now."""
        return evaluate_scale(self.scale)

    def times(self, scale: Expr) -> Self:
        """A multiple of the term."""
        return replace(self, scale=scale * self.scale)

    @abstractmethod
    def action(self, w: fem.Function) -> Term:
        """The linear term of a bilinear one."""

    @abstractmethod
    def derivative(self, u: fem.Function) -> list[Term]:
        """The terms of a linear term's Jacobian."""

    @abstractmethod
    def compile(self, **options: Any) -> CompiledTerm:
        """The term, with its UFL parts compiled by ``dolfinx.fem.form``."""


class CompiledTerm(ABC):
    """A term that is ready to be assembled."""

    term: Term

    def factor(self) -> float:
        """The value that the term's factor has now."""
        return self.term.factor()

    def inputs(self) -> list[object]:
        """What the user may change in a bilinear term. Reading it does not communicate."""
        return [constant.value for constant in constants_in(self.term.scale)]

    def softened_model(self) -> NonlocalModel | None:
        """The model, if the term is a local form with a radial kernel's rows in a region."""
        return None

    def refuse_closed(self, dirichlet: Dirichlet) -> None:  # noqa: B027
        """Raise if a problem with these conditions would gain or lose mass unasked."""

    @abstractmethod
    def parts(self, factor: float, dirichlet: Dirichlet, matrix_free: bool) -> list[Part]:
        """The rows of a bilinear term."""

    @abstractmethod
    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        """The owned entries of a linear term, without its factor."""

    @abstractmethod
    def warn_of_mistakes(self, dirichlet: Dirichlet | None) -> None:
        """Warn of what is legal in the term, but probably not meant."""
