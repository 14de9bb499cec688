"""Read a UFL expression as a sum of fields: which functions, and which of their components."""

import math
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from ..arrays import Floats
from ..geometry.fields import positions, same_element
from .expressions import Expr, components, evaluate_scale, is_constant, reshape, zero_like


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


class Field(NamedTuple):
    """``size`` consecutive scalar components of a function, or of a test or trial function."""

    source: Expr
    first: int
    size: int

    @property
    def components(self) -> slice:
        """Which of the source's they are."""
        return slice(self.first, self.first + self.size)

    @property
    def is_whole(self) -> bool:
        """Whether the source has no others."""
        return self.size == math.prod(self.source.ufl_shape)

    def value(self, shape: tuple[int, ...]) -> Expr:
        """The field as a tensor of this shape."""
        return reshape(components(self.source)[self.components], tuple(shape))

    def derivatives(self) -> list[Expr]:
        """Those of each component along each axis, in that order."""
        gradient = classes.Grad(self.source)
        count = gradient.ufl_shape[-1]
        return components(gradient)[self.first * count : (self.first + self.size) * count]

    def divergence(self) -> Expr:
        """That of a vector field."""
        derivatives = self.derivatives()
        return sum(derivatives[:: len(derivatives) // self.size + 1][: self.size])

    def is_derivative(self, scalar: Expr) -> bool:
        """Whether an indexed expression is one of ``derivatives``."""
        return scalar in self.derivatives()

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Rows for the field's components, as rows for the source's. The others are zero."""
        result = np.zeros((math.prod(self.source.ufl_shape), values.shape[1]), dtype=values.dtype)
        result[self.components] = values
        return result

    def gradient_with(self, values: np.ndarray) -> Expr:
        """A stand-in for the source's gradient, with the field's given by component and axis."""
        return reshape(self.spread(values).ravel().tolist(), classes.Grad(self.source).ufl_shape)

    def split_gradient(self) -> tuple[Expr, Expr]:
        """The source's gradient, as the sum of the field's and that of the other components."""
        gradient = classes.Grad(self.source)
        if self.is_whole:
            return gradient, zero_like(gradient)
        scalars, own = components(gradient), self.derivatives()
        first, second = (
            reshape([s if (s in own) == is_own else 0.0 for s in scalars], gradient.ufl_shape)
            for is_own in (True, False)
        )
        return first, second


def field_at(source: Expr, space: fem.FunctionSpace) -> Field:
    """The field of a function that lies in ``space``, which is its own space or a sub-space."""
    V, first = source.ufl_function_space(), 0
    for index in space.component()[len(V.component()) :]:
        first += sum(math.prod(V.sub(k).value_shape) for k in range(index))
        V = V.sub(index)
    return Field(source, first, math.prod(space.value_shape))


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


def fields_like(source: Expr, like: fem.FunctionSpace) -> list[tuple[Slot, Field]]:
    """All fields of a function, or of a trial function, that have the element of ``like``."""
    if not isinstance(source, fem.Function | classes.Argument):
        return []
    size, starts = math.prod(like.value_shape), range(math.prod(source.ufl_shape))
    slots = ((find_slot(Entry(ufl.as_ufl(1.0), source, k), like), k) for k in starts)
    return [(slot, Field(source, k, size)) for slot, k in slots if slot]
