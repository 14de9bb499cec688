"""The algebra of spliced forms."""

from __future__ import annotations

import numbers
from typing import Any

import ufl
from dolfinx import fem

from ..errors import MismatchError
from ..geometry.fields import same_element, same_space
from .local import PlainForm
from .spliced_term import SplicedTerm
from .terms import Term, act_on, as_scale, derive, unless_empty


def _check_arguments(form: ufl.Form, spaces: tuple[fem.FunctionSpace, ...]) -> None:
    arguments, rank = form.arguments(), len(spaces)
    if len(arguments) != rank:
        kinds = ("a functional", "a linear form", "a bilinear form")
        raise ValueError(
            f"Expected {kinds[rank]}, got {kinds[min(len(arguments), 2)]}. Of a bilinear spliced "
            "form, form.action(w) gives the linear one."
        )
    if not all(map(same_space, (argument.ufl_function_space() for argument in arguments), spaces)):
        raise ValueError(
            "The form and the region belong to different function spaces. Create the region, the "
            "trial function and the test function from the same space."
        )


class SplicedForm:
    """A sum of a UFL form and of spliced forms, as ``splice`` and arithmetic make it.

    Its attributes ``rank``, ``plain``, ``terms``, ``trial_space`` and ``compiled`` are for the
    package's use.
    """

    __array_ufunc__ = None  # NumPy scalars defer to __rmul__.

    def __init__(
        self,
        V: fem.FunctionSpace,
        rank: int,
        plain: PlainForm | None,
        terms: tuple[Term, ...],
        trial_space: fem.FunctionSpace | None = None,
    ) -> None:
        self._V, self.rank, self.plain, self.terms = V, rank, plain, terms
        self.trial_space = V if trial_space is None else trial_space
        self.compiled: Any = None  # Kept by assemble_matrix and its relatives.

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the test function."""
        return self._V

    def action(self, w: fem.Function) -> SplicedForm:
        """The linear form ``v -> form(w, v)``. It reads ``w`` at each assembly."""
        if self.rank != 2:
            raise ValueError("Only a bilinear form has an action.")
        if not isinstance(w, fem.Function):
            raise TypeError(
                f"action needs a fem.Function, got {type(w).__name__}. For a combination, combine "
                "the actions: 0.5 * (form.action(u) + form.action(u_old))."
            )
        if not same_element(w.function_space, self.trial_space):
            raise ValueError("The function belongs to another function space than the form.")
        terms = tuple(term.action(w) for term in self.terms)
        return SplicedForm(self._V, 1, act_on(self.plain, w), terms)

    def __add__(self, other: object) -> SplicedForm:
        if isinstance(other, ufl.ZeroBaseForm) or (isinstance(other, numbers.Real) and other == 0):
            return self
        if isinstance(other, ufl.Form):
            plain = unless_empty(other)
            terms: tuple[Term, ...] = ()
            if plain is not None:
                _check_arguments(plain, (self._V, self.trial_space)[: self.rank])
        elif isinstance(other, SplicedForm):
            if other.rank != self.rank:
                raise ValueError("Cannot add a linear and a bilinear form. Use form.action(w).")
            if not (
                same_space(other._V, self._V) and same_space(other.trial_space, self.trial_space)
            ):
                raise ValueError("Cannot add spliced forms of different function spaces.")
            plain, terms = other.plain, other.terms
        else:
            return NotImplemented
        if self.plain is not None:
            plain = self.plain if plain is None else self.plain + plain
        return SplicedForm(self._V, self.rank, plain, self.terms + terms, self.trial_space)

    __radd__ = __add__

    def __mul__(self, other: object) -> SplicedForm:
        scale = as_scale(other)
        if scale is None:
            return NotImplemented
        plain = None
        if self.plain is not None:
            scaled = [
                i.reconstruct(integrand=scale * i.integrand()) for i in self.plain.integrals()
            ]
            plain = unless_empty(ufl.Form(scaled))
        terms = tuple(term.times(scale) for term in self.terms)
        return SplicedForm(self._V, self.rank, plain, terms, self.trial_space)

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> SplicedForm:
        scale = as_scale(other)
        return NotImplemented if scale is None else self * (1.0 / scale)

    def __neg__(self) -> SplicedForm:
        return self * -1.0

    def __pos__(self) -> SplicedForm:
        return self

    def __sub__(self, other: Any) -> SplicedForm:
        return self + -other

    def __rsub__(self, other: object) -> SplicedForm:
        return -self + other

    def __repr__(self) -> str:
        parts = [] if self.plain is None else ["UFL form"]
        return f"SplicedForm({' + '.join([*parts, *map(str, self.terms)])})"


def local_model(form: SplicedForm) -> SplicedForm:
    """The form with all regions empty."""
    V, total = form.function_space, SplicedForm(form.function_space, form.rank, form.plain, ())
    for term in form.terms:
        if isinstance(term, SplicedTerm):
            total += SplicedForm(V, form.rank, term.local, ()) * term.scale
        else:
            total += SplicedForm(V, form.rank, None, (term,))
    return total


def jacobian(form: SplicedForm, u: fem.Function) -> SplicedForm:
    """The derivative of a linear form with respect to ``u``."""
    if isinstance(form.plain, fem.Form):
        raise TypeError("A compiled residual cannot be differentiated. Pass its Jacobian as J.")
    V, terms = form.function_space, [new for term in form.terms for new in term.derivative(u)]
    return SplicedForm(V, 2, derive(form.plain, u, V), tuple(terms))


def space_of(*candidates: object) -> fem.FunctionSpace | None:
    """The space of the first form or function that knows its own. A compiled form does not."""
    for candidate in candidates:
        if isinstance(candidate, SplicedForm | fem.Function):
            return candidate.function_space
        if isinstance(candidate, ufl.Form | ufl.ZeroBaseForm) and candidate.arguments():
            return candidate.arguments()[0].ufl_function_space()
    return None


def _from_compiled(form: fem.Form, rank: int, V: fem.FunctionSpace | None) -> SplicedForm:
    if form.rank != rank:
        raise ValueError(f"Expected a form with {rank} arguments, got one with {form.rank}.")
    if V is None:
        raise TypeError("A compiled form does not tell its space. Pass the solution's function, u.")
    if not all(space == V._cpp_object for space in form.function_spaces):
        raise ValueError("The forms belong to different function spaces.")
    return SplicedForm(V, rank, form, ())


def as_spliced(
    form: SplicedForm | PlainForm, rank: int, V: fem.FunctionSpace | None = None
) -> SplicedForm:
    """Any form that users may pass, checked to have ``rank`` arguments, of V if it is given."""
    if isinstance(form, fem.Form):
        return _from_compiled(form, rank, V)
    if isinstance(form, list | tuple):
        raise NotImplementedError(
            "Blocked problems are not supported. Write the fields in one mixed space."
        )
    if isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        if V is None and not form.arguments():
            raise ValueError("The form has no test function.")
        V = form.arguments()[0].ufl_function_space() if V is None else V
        return SplicedForm(V, rank, None, ()) + form
    if not isinstance(form, SplicedForm):
        raise TypeError(f"Expected a UFL form or a spliced form, got {type(form).__name__}.")
    if form.rank != rank:
        kinds = {1: "linear", 2: "bilinear"}
        raise ValueError(f"Expected a {kinds[rank]} form, got a {kinds[form.rank]} one.")
    if V is not None and not same_space(form._V, V):
        raise ValueError("The forms belong to different function spaces.")
    if V is not None and form.trial_space is not form._V:
        raise MismatchError(
            "The trial and the test function belong to different function spaces, so the form has "
            "no square matrix. Make both fields of one mixed space, or use assemble_matrix."
        )
    return form
