"""Read a UFL expression as a sum of fields: which functions, and which of their components."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from ..arrays import Floats
from ..geometry.fields import positions, same_element
from .terms import Expr, evaluate_scale, is_constant


class Entry(NamedTuple):
    """``scale`` times one scalar component of a function, or of a test or trial function."""

    scale: Expr
    source: Any
    component: int


class Slot(NamedTuple):
    """``scale`` times one field.

    Attributes:
        function: Where its values are, or None for the form's own test or trial function.
        path: The indices that lead from that function's space to the field's sub-space.
    """

    scale: Expr
    function: fem.Function | None
    path: tuple[int, ...]

    def space(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        """The field's sub-space, if the form's space is V."""
        space = V if self.function is None else self.function.function_space
        for index in self.path:
            space = space.sub(index)
        return space

    def values(self, own: fem.FunctionSpace) -> Floats:
        """The owned values of a known field, as a function of ``own`` would hold them."""
        assert self.function is not None
        return evaluate_scale(self.scale) * self.function.x.array[positions(own, self.space(own))]


def _entries(scalar: Expr) -> list[Entry] | None:
    operands = scalar.ufl_operands
    if isinstance(scalar, fem.Function | classes.Argument):
        return [Entry(ufl.as_ufl(1.0), scalar, 0)]
    if isinstance(scalar, classes.Indexed) and isinstance(
        operands[0], fem.Function | classes.Argument
    ):
        component = np.ravel_multi_index([int(k) for k in operands[1]], operands[0].ufl_shape)
        return [Entry(ufl.as_ufl(1.0), operands[0], int(component))]
    if isinstance(scalar, classes.Sum):
        first, second = map(_entries, operands)
        return first and second and first + second
    if isinstance(scalar, classes.Product | classes.Division):
        a, b = operands
        scale, rest = (a, b) if is_constant(a) else (b, a)
        if isinstance(scalar, classes.Division):
            scale, rest = 1 / b, a
        entries = _entries(rest) if is_constant(scale) else None
        return entries and [entry._replace(scale=scale * entry.scale) for entry in entries]
    return None


def components(expression: Expr) -> list[Expr]:
    """The scalar components."""
    return [
        expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)
    ]


def combination(scalar: Expr) -> tuple[Entry, ...] | None:
    """A scalar expression as a sum with constant factors, or None if it is no such sum."""
    if scalar.ufl_free_indices or any(
        isinstance(node, classes.Derivative)
        for node in ufl.corealg.traversal.unique_pre_traversal(scalar)
    ):
        return None
    entries = _entries(expand_indices(apply_algebra_lowering(scalar)))
    return tuple(entries) if entries else None


def subspaces(
    V: fem.FunctionSpace, component: int
) -> list[tuple[tuple[int, ...], fem.FunctionSpace]]:
    """The nested spaces, from V inwards, whose first scalar component is that one of V's."""
    found: list[tuple[tuple[int, ...], fem.FunctionSpace]] = []
    path: tuple[int, ...] = ()
    while True:
        if component == 0:
            found.append((path, V))
        sizes = [int(np.prod(V.sub(k).value_shape)) for k in range(V.num_sub_spaces)]
        if sum(sizes) != np.prod(V.value_shape):  # It has no parts, or is a symmetric tensor.
            return found
        index = int(np.searchsorted(np.cumsum(sizes), component, side="right"))
        path, V, component = (*path, index), V.sub(index), component - sum(sizes[:index])


def find_slot(entry: Entry, like: fem.FunctionSpace) -> Slot | None:
    """The field that begins at an entry's component, and has the element of ``like``."""
    function = entry.source if isinstance(entry.source, fem.Function) else None
    for path, space in subspaces(entry.source.ufl_function_space(), entry.component):
        if same_element(space, like):
            return Slot(entry.scale, function, path)
    return None
