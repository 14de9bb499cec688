"""How a UFL form carries nonlocal terms through UFL's own operations.

Such a term is an integral with a *marker* in its metadata, which says what it means. In its
integrand, the factor that belongs to the point x of a double integral is *marked*, by restricting
it twice. That factor starts as the test function. ``action``, ``adjoint``, ``derivative`` and their
relatives keep both the metadata and the restrictions, so the assembler can still tell the two
points apart.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import ufl
from dolfinx import fem
from ufl import classes

from .expressions import Expr, nodes_of, rewrite

if TYPE_CHECKING:
    from .region import NonlocalRegion
    from .state import Splice

_KEY = "dolfinx_splice"
_WHOLE = classes.Label()


def refuse_compilation() -> NoReturn:
    """Stop DOLFINx, which would take a marked integral for a local one."""
    raise TypeError(
        "This form holds a nonlocal term, from splice, convolution or convolve, which DOLFINx "
        "cannot assemble. Leave out fem.form(...), and take LinearProblem, NonlinearProblem, "
        "assemble_matrix, assemble_vector, assemble_scalar or evaluate from dolfinx_splice."
    )


class Tag(ufl.Coefficient):
    """The base of the coefficient by which ``convolve`` is known in an integrand."""


class TermMarker:
    """The base of all markers."""

    @property
    def ufl_signature(self) -> NoReturn:
        """The form compiler asks for this first."""
        refuse_compilation()


@dataclass(frozen=True, eq=False, repr=False)
class SpliceMarker(TermMarker):
    """One of the integrals that ``splice`` makes.

    Attributes:
        kind: A ``"local"`` integral is an ordinary one, but for ``hidden_by``. The others act in
            the splice's region. ``"flux"`` averages what multiplies the test function's gradient,
            and ``"dilatation"`` adds what bonds do differently to it. ``"pairs"`` applies the
            kernel's own rows to what multiplies the test function.
        V: The test function's space.
        hidden_by: The regions in which its rows are zero.
        is_increment: Whether it acts on a change of u, which is zero outside the mesh.
    """

    kind: Literal["local", "flux", "dilatation", "pairs"]
    splice: Splice
    V: fem.FunctionSpace
    hidden_by: tuple[NonlocalRegion, ...] = ()
    is_increment: bool = False

    def __repr__(self) -> str:
        return repr(self.splice)


def mark(expression: Expr) -> Expr:
    """The expression as the factor at x. No user's form has a double restriction."""
    return expression("+")("+")


def twice_restricted(node: Expr, side: Any) -> Expr | None:
    """What stands within just two restrictions to this side. One around those is the user's."""
    depth = 0
    while isinstance(node, side):
        node, depth = node.ufl_operands[0], depth + 1
    return node if depth == 2 else None


def marked_operand(node: Expr) -> Expr | None:
    """What ``mark`` was given, if it made this node."""
    return twice_restricted(node, classes.PositiveRestricted)


def as_whole(field: Expr) -> Expr:
    """The field, with a label that UFL keeps unless it differentiates by that field."""
    return classes.Variable(field, _WHOLE)


def whole_fields(integrand: Expr) -> dict[Expr, Expr]:
    """What ``as_whole`` has made in it, with the fields themselves."""
    nodes = nodes_of(integrand, classes.Variable)
    return {node: node.ufl_operands[0] for node in nodes if node.ufl_operands[1] == _WHOLE}


def marker_of(integral: ufl.Integral) -> TermMarker | None:
    """None for an ordinary integral."""
    marker: TermMarker | None = integral.metadata().get(_KEY)
    return marker


def with_marker(integral: ufl.Integral, marker: TermMarker | None, integrand: Expr) -> ufl.Integral:
    """An integral with the same measure."""
    metadata = {key: value for key, value in integral.metadata().items() if key != _KEY}
    metadata |= {} if marker is None else {_KEY: marker}
    return integral.reconstruct(integrand=integrand, metadata=metadata)


def unmarked(integral: ufl.Integral) -> ufl.Integral:
    """The ordinary integral with the same integrand."""
    return with_marker(integral, None, rewrite(integral.integrand(), marked_operand))


def has_markers(form: object) -> bool:
    """Whether a form, or any in nested lists of them, has a nonlocal term."""
    if isinstance(form, list | tuple):
        return any(map(has_markers, form))
    return isinstance(form, ufl.Form) and (any(map(marker_of, form.integrals())) or has_tags(form))


def has_tags(form: ufl.Form) -> bool:
    """Whether a form holds ``convolve``."""
    return any(nodes_of(integral.integrand(), Tag) for integral in form.integrals())
