"""``splice``, and the algebra of the forms it returns."""

from __future__ import annotations

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import traverse_unique_terminals

from ..arrays import Bools
from ..kernels.families import Kernel
from ..operators.checks import check_pairing
from .region import NonlocalRegion, check_region, same_space
from .state import Splice


class Term(NamedTuple):
    """``scale`` times a form with the rows of ``splice`` in its region and of ``local`` outside.

    Attributes:
        operand: For a linear form, the function that the nonlocal rows act on.
        nonlocal_rows: False if the rows in the region are zero, as in the derivative of an action
            on a known function.
        hidden_by: The regions of enclosing splices, in which this term's rows are zero.
    """

    scale: ufl.core.expr.Expr
    local: ufl.Form | None
    splice: Splice
    operand: fem.Function | None = None
    nonlocal_rows: bool = True
    hidden_by: tuple[NonlocalRegion, ...] = ()

    def masks(self) -> tuple[Bools, Bools]:
        """The owned nodes whose rows are local, and those whose rows are nonlocal."""
        region = self.splice.region._mask
        shown = ~np.any([np.zeros_like(region), *(r._mask for r in self.hidden_by)], axis=0)
        return shown & ~region, shown & region & self.nonlocal_rows

    def factor(self) -> float:
        """The value that ``scale`` has now."""
        constants = (
            t for t in traverse_unique_terminals(self.scale) if isinstance(t, fem.Constant)
        )
        try:
            value = complex(self.scale((), {constant: constant.value for constant in constants}))
        except (ArithmeticError, TypeError, ValueError):
            value = complex(math.nan)
        if value.imag or not math.isfinite(value.real):
            raise ValueError(f"The factor {self.scale} of a spliced form is NaN or infinite.")
        return value.real


def _as_scale(value: object) -> ufl.core.expr.Expr | None:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real):
        return ufl.as_ufl(float(value))
    if not isinstance(value, ufl.core.expr.Expr):
        return None
    constant = (fem.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label)
    if value.ufl_shape or not all(
        isinstance(t, constant) for t in traverse_unique_terminals(value)
    ):
        raise TypeError(
            "A spliced form scales by numbers, fem.Constants and scalar expressions of them, not "
            f"by {value}. A kernel cannot vary in space. To apply the form to a function w, "
            "write form.action(w)."
        )
    return value


def _unless_empty(form: ufl.Form | None) -> ufl.Form | None:
    """None for a form that vanishes, such as the gradient form of a P0 space."""
    if form is None:
        return None
    return None if expand_derivatives(form).empty() else form


def _check_arguments(form: ufl.Form, V: fem.FunctionSpace, rank: int) -> None:
    arguments = form.arguments()
    if len(arguments) != rank:
        kinds = ("a functional", "a linear form", "a bilinear form")
        raise ValueError(
            f"Expected {kinds[rank]}, got {kinds[min(len(arguments), 2)]}. Splice the form of a "
            "trial and a test function; form.action(w) then gives the linear form."
        )
    if not all(same_space(argument.ufl_function_space(), V) for argument in arguments):
        raise ValueError(
            "The form and the region belong to different function spaces. Create the region, the "
            "trial function and the test function from the same space."
        )


class SplicedForm:
    """A sum of a UFL form and of spliced forms, as ``splice`` and arithmetic make it."""

    __array_ufunc__ = None  # NumPy scalars defer to __rmul__.

    def __init__(
        self, V: fem.FunctionSpace, rank: int, plain: ufl.Form | None, terms: tuple[Term, ...]
    ) -> None:
        self._V, self._rank, self._plain, self._terms = V, rank, plain, terms
        self._assembler: Any = None  # Kept by assemble_matrix and its relatives.

    @property
    def function_space(self) -> fem.FunctionSpace:
        """The space of the test function."""
        return self._V

    def action(self, w: fem.Function) -> SplicedForm:
        """The linear form ``v -> form(w, v)``. It reads ``w`` at each assembly."""
        if self._rank != 2:
            raise ValueError("Only a bilinear form has an action.")
        if not isinstance(w, fem.Function):
            raise TypeError(
                f"action needs a fem.Function, got {type(w).__name__}. For a combination, combine "
                "the actions: 0.5 * (form.action(u) + form.action(u_old))."
            )
        if not same_space(w.function_space, self._V):
            raise ValueError("The function belongs to another function space than the form.")

        def act(form: ufl.Form | None) -> ufl.Form | None:
            return None if form is None else ufl.replace(form, {form.arguments()[1]: w})

        terms = tuple(term._replace(local=act(term.local), operand=w) for term in self._terms)
        return SplicedForm(self._V, 1, act(self._plain), terms)

    def _local_model(self) -> SplicedForm:
        """The form with all regions empty."""
        parts = (SplicedForm(self._V, self._rank, t.local, ()) * t.scale for t in self._terms)
        return sum(parts, SplicedForm(self._V, self._rank, self._plain, ()))

    def _derivative(self, u: fem.Function) -> SplicedForm:
        """The Jacobian of a linear form with respect to ``u``."""

        def derive(form: ufl.Form | None) -> ufl.Form | None:
            trial = ufl.TrialFunction(u.function_space)
            return None if form is None else _unless_empty(ufl.derivative(form, u, trial))

        terms = (
            term._replace(local=derive(term.local), operand=None, nonlocal_rows=term.operand is u)
            for term in self._terms
        )
        kept = tuple(term for term in terms if term.nonlocal_rows or term.local is not None)
        return SplicedForm(self._V, 2, derive(self._plain), kept)

    def __add__(self, other: object) -> SplicedForm:
        if isinstance(other, ufl.ZeroBaseForm) or (isinstance(other, numbers.Real) and other == 0):
            return self
        if isinstance(other, ufl.Form):
            plain = _unless_empty(other)
            terms: tuple[Term, ...] = ()
            if plain is not None:
                _check_arguments(plain, self._V, self._rank)
        elif isinstance(other, SplicedForm):
            if other._rank != self._rank:
                raise ValueError("Cannot add a linear and a bilinear form. Use form.action(w).")
            if not same_space(other._V, self._V):
                raise ValueError("Cannot add spliced forms of different function spaces.")
            plain, terms = other._plain, other._terms
        else:
            return NotImplemented
        if self._plain is not None:
            plain = self._plain if plain is None else self._plain + plain
        return SplicedForm(self._V, self._rank, plain, self._terms + terms)

    __radd__ = __add__

    def __mul__(self, other: object) -> SplicedForm:
        scale = _as_scale(other)
        if scale is None:
            return NotImplemented
        plain = None
        if self._plain is not None:
            scaled = [
                i.reconstruct(integrand=scale * i.integrand()) for i in self._plain.integrals()
            ]
            plain = _unless_empty(ufl.Form(scaled))
        terms = tuple(term._replace(scale=scale * term.scale) for term in self._terms)
        return SplicedForm(self._V, self._rank, plain, terms)

    __rmul__ = __mul__

    def __truediv__(self, other: object) -> SplicedForm:
        scale = _as_scale(other)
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
        parts = [] if self._plain is None else ["UFL form"]
        for term in self._terms:
            operand = "" if term.operand is None else f".action({term.operand.name})"
            parts.append(
                f"{term.scale} * splice({term.splice.kernel}, {term.splice.region}){operand}"
            )
        return f"SplicedForm({' + '.join(parts)})"


def as_spliced(
    form: SplicedForm | ufl.Form, rank: int, V: fem.FunctionSpace | None = None
) -> SplicedForm:
    """Any form that users may pass, checked to have ``rank`` arguments, of V if it is given."""
    if isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        if V is None and not form.arguments():
            raise ValueError("The form has no test function.")
        V = form.arguments()[0].ufl_function_space() if V is None else V
        return SplicedForm(V, rank, None, ()) + form
    if not isinstance(form, SplicedForm):
        raise TypeError(f"Expected a UFL form or a spliced form, got {type(form).__name__}.")
    if form._rank != rank:
        kinds = {1: "linear", 2: "bilinear"}
        raise ValueError(f"Expected a {kinds[rank]} form, got a {kinds[form._rank]} one.")
    if V is not None and not same_space(form._V, V):
        raise ValueError("The forms belong to different function spaces.")
    return form


def splice(
    local_form: ufl.Form | SplicedForm | None,
    kernel: Kernel,
    region: NonlocalRegion,
    *,
    tol: float = 1e-4,
    check_local_limit: bool = True,
    progress: bool = False,
) -> SplicedForm:
    """A bilinear form with the kernel's rows in the region, and ``local_form``'s elsewhere.

    It adds to UFL forms and to other spliced forms, and scales by numbers and ``fem.Constant``s.
    A diffusivity goes outside: ``kappa * splice(...)``.

    Args:
        local_form: The local model, or another spliced form. P0 has none: pass ``None``.
        kernel: The nonlocal model.
        region: Where the nonlocal model holds.
        tol: Bound on the error of each nonlocal row, relative to the row in the 1-norm.
        check_local_limit: Warn if ``local_form`` is not the kernel's local limit.
        progress: Show a progress bar while rows are computed.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 9), ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> region = NonlocalRegion.interior(V, 0.2)
        >>> 2 * splice(u.dx(0) * v.dx(0) * ufl.dx, ConstantKernel(0.2), region)
        SplicedForm(2.0 * splice(ConstantKernel(horizon=0.2), NonlocalRegion(4 of 10 dofs, 40.0%)))
    """
    check_region(region)
    V = region.function_space
    check_pairing(V, kernel)
    inner = SplicedForm(V, 2, None, ())
    if local_form is not None:
        inner = as_spliced(local_form, 2, V)
    if isinstance(local_form, ufl.Form) and local_form.arguments():
        V = local_form.arguments()[0].ufl_function_space()
    # Around a spliced form, the plain part alone need not be the local model.
    state = Splice(kernel, region, tol, check_local_limit and not inner._terms, progress)
    hidden = (term._replace(hidden_by=(*term.hidden_by, region)) for term in inner._terms)
    return SplicedForm(V, 2, None, (*hidden, Term(ufl.as_ufl(1.0), inner._plain, state)))
