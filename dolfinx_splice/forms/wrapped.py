"""Find, in the form that ``splice`` wraps, the field that the kernel is to act on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import extract_arguments
from ufl.corealg.traversal import unique_pre_traversal

from .operands import Entry, Slot, combination, components, find_slot
from .terms import Expr, unless_empty

_GRADIENTS = classes.Grad | classes.NablaGrad | classes.Div | classes.NablaDiv


class Wrapped(NamedTuple):
    """What a wrapped form says.

    Attributes:
        slots: The fields whose sum is differentiated.
        bilinear: The form on the region's own space, with a trial function in that sum's place.
        has_more: Whether the form has terms besides, which that one leaves out.
    """

    slots: tuple[Slot, ...]
    bilinear: ufl.Form | None
    has_more: bool


def _differentiated(form: ufl.Form) -> dict[Expr, list[tuple[Entry, ...] | None]]:
    """The operands of gradients that hold the trial function, or in a residual no argument."""
    numbers = [1] * (len(form.arguments()) - 1)
    nodes = (
        node for integral in form.integrals() for node in unique_pre_traversal(integral.integrand())
    )
    operands = (node.ufl_operands[0] for node in nodes if isinstance(node, _GRADIENTS))
    return {
        operand: [combination(scalar) for scalar in components(operand)]
        for operand in operands
        if [argument.number() for argument in extract_arguments(operand)] == numbers
    }


def _visit(node: Expr, change: Callable[[Expr], Expr | None]) -> Expr:
    new = change(node)
    if new is not None or not node.ufl_operands:
        return node if new is None else new
    return node._ufl_expr_reconstruct_(*(_visit(operand, change) for operand in node.ufl_operands))


def _rewrite(form: ufl.Form, change: Callable[[Expr], Expr | None]) -> ufl.Form:
    return ufl.Form(
        [
            integral.reconstruct(integrand=_visit(integral.integrand(), change))
            for integral in form.integrals()
        ]
    )


def _spread(argument: Expr, first: int, shape: tuple[int, ...]) -> Expr:
    """A field of this shape that is zero but for the components of ``argument``."""
    own = dict(enumerate(components(argument), start=first))
    return _reshape([own.get(k, classes.Zero()) for k in range(int(np.prod(shape)))], shape)


def _reshape(scalars: list[Expr], shape: tuple[int, ...]) -> Expr:
    if not shape:
        return scalars[0]
    step = len(scalars) // shape[0]
    return ufl.as_tensor(
        [_reshape(scalars[k : k + step], shape[1:]) for k in range(0, len(scalars), step)]
    )


def first_component(V: fem.FunctionSpace, path: tuple[int, ...]) -> int:
    """Which of V's scalar components a sub-space begins at."""
    first = 0
    for index in path:
        first, V = (
            first + sum(int(np.prod(V.sub(k).value_shape)) for k in range(index)),
            V.sub(index),
        )
    return first


def read_wrapped(form: ufl.Form, own: fem.FunctionSpace, path: tuple[int, ...]) -> Wrapped:
    """Read a residual, or a form on a mixed space, for a region on its sub-space ``path``."""
    operands, size = _differentiated(form), int(np.prod(own.value_shape))
    sums = {found for parts in operands.values() for found in parts}
    ordered = sorted((found for found in sums if found), key=lambda found: found[0].component)
    if (
        None in sums
        or len(ordered) != size
        or any(
            found != tuple(entry._replace(component=entry.component + k) for entry in ordered[0])
            for k, found in enumerate(ordered)
        )
    ):
        raise ValueError(
            "splice needs a bilinear form or a residual that holds the gradient of just one field: "
            "a trial function, a Function, a part of either from split, or a sum of these with "
            "constant factors. For several, write one splice for each."
        )
    slots = [find_slot(entry, own) for entry in ordered[0]]
    if None in slots:
        raise ValueError(
            "The differentiated field and the region belong to different function spaces, or have "
            "different elements. The region goes on the test function's sub-space."
        )
    test, trial = ufl.TestFunction(own), ufl.TrialFunction(own)
    by_sum = dict(zip(ordered, components(trial), strict=True))

    def change(node: Expr) -> Expr | None:
        if isinstance(node, _GRADIENTS) and (inside := node.ufl_operands[0]) in operands:
            return type(node)(
                _reshape([by_sum[found] for found in operands[inside] if found], inside.ufl_shape)
            )
        if not isinstance(node, classes.Argument):
            return None
        if node.number() == 0:
            return _spread(test, first_component(node.ufl_function_space(), path), node.ufl_shape)
        return _spread(trial, ordered[0][0].component, node.ufl_shape)

    bilinear, rest = (unless_empty(part or None) for part in ufl.system(_rewrite(form, change)))
    return Wrapped(tuple(slot for slot in slots if slot), bilinear, rest is not None)
