"""``SplicedForm``, and what problems ask of any form."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..geometry.fields import same_element, same_space
from .expressions import Expr, expand, is_constant, is_zero
from .marks import SpliceMarker, has_markers, marker_of, refuse_compilation, unmarked
from .pairs import without_weight_tags

type SingleForm = ufl.Form | ufl.ZeroBaseForm | fem.Form

_KINDS = ("a functional", "a linear form", "a bilinear form")


def _as_scale(value: object) -> Expr | None:
    """``value`` as a factor of a form, or None if it is of no known kind."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        return ufl.as_ufl(float(value))
    if not isinstance(value, ufl.core.expr.Expr):
        return None
    if value.ufl_shape or not is_constant(value):
        raise TypeError(
            "A spliced form scales by numbers, fem.Constants and scalar expressions of them, not "
            f"by {value}. The factor cannot vary in space: a material goes inside splice(...). To "
            "apply the form to a function w, write form.action(w)."
        )
    return value


def arguments_of(form: ufl.Form | ufl.ZeroBaseForm) -> tuple[ufl.Argument, ...]:
    """The test and trial functions. UFL's own order of their parts differs between the ranks."""
    try:
        return tuple(sorted(form.arguments(), key=lambda v: (v.number(), v.part() or 0)))
    except ValueError as error:
        raise ValueError(
            "The terms of the form belong to different function spaces. Create the region, the "
            "trial function and the test function from the same space."
        ) from error


class SplicedForm(ufl.Form):
    """A ``ufl.Form`` with nonlocal terms, as ``splice`` and ``convolution`` return it.

    UFL's functions all take it, and return a plain ``ufl.Form`` that keeps those terms. This class
    adds ``action``, division, and a factor on either side.
    """

    __slots__ = ()
    __array_ufunc__ = None  # NumPy scalars defer to __rmul__.
    __hash__ = ufl.Form.__hash__

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the test function."""
        return arguments_of(self)[0].ufl_function_space()

    def action(self, w: fem.Function) -> SplicedForm:
        """The linear form ``v -> form(w, v)``. It reads ``w`` at each assembly."""
        arguments = arguments_of(self)
        if len(arguments) not in (0, 2):  # A form that was multiplied by zero has none.
            raise ValueError("Only a bilinear form has an action.")
        if not isinstance(w, fem.Function):
            raise TypeError(
                f"action needs a fem.Function, got {type(w).__name__}. For a combination, combine "
                "the actions: 0.5 * (form.action(u) + form.action(u_old))."
            )
        if arguments and not same_element(w.function_space, arguments[1].ufl_function_space()):
            raise ValueError("The function belongs to another function space than the form.")
        return SplicedForm(ufl.action(self, w).integrals()) if arguments else self

    def subdomain_data(self) -> Any:
        """``dolfinx.fem.form`` asks for this on every rank, and for the signature only on one."""
        return refuse_compilation() if has_markers(self) else super().subdomain_data()

    def equals(self, other: object) -> bool:
        """Whether both have the same integrals."""
        return isinstance(other, ufl.Form) and bool(self.integrals() == other.integrals())

    def __add__(self, other: object) -> Any:
        total = super().__add__(other)
        if not isinstance(total, ufl.Form):
            return total
        arguments_of(total)
        return SplicedForm(total.integrals())

    def __radd__(self, other: object) -> Any:
        return self + other

    def __mul__(self, other: object) -> Any:
        scale = _as_scale(other)
        if scale is None:
            return NotImplemented
        return SplicedForm([i.reconstruct(scale * i.integrand()) for i in self.integrals()])

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> Any:
        scale = _as_scale(other)
        return NotImplemented if scale is None else self * (1.0 / scale)

    def __neg__(self) -> SplicedForm:
        return SplicedForm(super().__neg__().integrals())

    def __pos__(self) -> SplicedForm:
        return self

    def __rsub__(self, other: object) -> Any:
        return -self + other

    def __repr__(self) -> str:
        return f"SplicedForm({describe(self)})"


def describe(form: object) -> str:
    """The nonlocal terms of a form, or of nested lists of forms."""

    def names(form: object) -> list[str]:
        if isinstance(form, list | tuple):
            return [name for part in form for name in names(part)]
        integrals = form.integrals() if isinstance(form, ufl.Form) else ()
        return [repr(marker) for integral in integrals if (marker := marker_of(integral))]

    return ", ".join(dict.fromkeys(names(form))) or "local"


def local_model(form: ufl.Form) -> ufl.Form:
    """The form with all regions empty."""
    kept = []
    for integral in form.integrals():
        marker = marker_of(integral)
        if not isinstance(marker, SpliceMarker):
            kept.append(integral)
        elif marker.kind == "local":
            kept.append(unmarked(integral))
    return ufl.Form(kept)


def unless_empty(form: SingleForm | None) -> SingleForm | None:
    """None for a form that vanishes, such as the gradient form of a P0 space."""
    if isinstance(form, ufl.Form):
        return None if all(is_zero(i.integrand()) for i in expand(form).integrals()) else form
    return None if isinstance(form, ufl.ZeroBaseForm) else form


def jacobian(form: SingleForm | None, u: fem.Function, V: fem.FunctionSpace) -> ufl.Form | None:
    """The derivative of a residual by ``u``, with a trial function of V.

    It holds a ``weight`` fixed, even one that depends on u. Newton's method then converges more
    slowly, but to the same solution.
    """
    if isinstance(form, fem.Form):
        raise TypeError("A compiled residual cannot be differentiated. Pass its Jacobian as J.")
    if unless_empty(form) is None:
        return None
    part = arguments_of(form)[0].part()
    slope = ufl.derivative(without_weight_tags(form), u, ufl.TrialFunction(V, part))
    return unless_empty(expand(slope) if has_markers(form) else slope)


def space_of(*candidates: object, number: int = 0) -> fem.FunctionSpace | None:
    """The space of the first function, or of the first form that has an argument of this number.

    A compiled form does not know its own.
    """
    for candidate in candidates:
        if isinstance(candidate, fem.Function):
            return candidate.function_space
        if isinstance(candidate, ufl.Form | ufl.ZeroBaseForm):
            for argument in arguments_of(candidate):
                if argument.number() == number:
                    return argument.ufl_function_space()
    return None


def check_form(form: object, spaces: tuple[fem.FunctionSpace, ...]) -> None:
    """Refuse what is no form with one argument in each of these spaces. It may vanish."""
    rank = len(spaces)
    if isinstance(form, fem.Form):
        if form.rank != rank:
            raise ValueError(f"Expected a form with {rank} arguments, got one with {form.rank}.")
        if list(form.function_spaces) != [V._cpp_object for V in spaces]:
            raise ValueError("The forms belong to different function spaces.")
        return
    if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        raise TypeError(f"Expected a UFL form or a spliced form, got {type(form).__name__}.")
    arguments = arguments_of(form)
    if len({argument.number() for argument in arguments}) < len(arguments):
        raise ValueError("The form has several blocks. Pass ufl.extract_blocks(form).")
    if len(arguments) != rank and unless_empty(form) is not None:
        raise ValueError(
            f"Expected {_KINDS[rank]}, got {_KINDS[min(len(arguments), 2)]}. Of a bilinear spliced "
            "form, form.action(w) gives the linear one."
        )
    if not all(map(same_space, (argument.ufl_function_space() for argument in arguments), spaces)):
        raise ValueError(
            "The forms belong to different function spaces. Create the region, the trial function "
            "and the test function from the same space. For several fields, pass lists of forms."
        )
