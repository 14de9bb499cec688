"""The term of one product ``X(x) k(x, y) Y(y)``, whichever of its factors hold the arguments."""

from functools import partial

import numpy as np
import ufl
from ufl import classes

from ...arrays import Floats
from ...backends.source import Rows
from ...la.cached_value import CachedValue
from ...la.collective import shared_errors
from ...la.matrices import Layout
from ..convolution import ConvolutionMarker
from ..dirichlet import Dirichlet
from ..embedding import embed, transpose
from ..expressions import Expr, evaluate_scale, is_constant, nodes_of
from ..factors import Factor
from ..operator import Part
from .base import Compiler, Term, inputs_of


def _take_scale(expression: Expr) -> tuple[Expr, Expr]:
    """Its constant factors, and the rest. A change of those then repeats no product of matrices."""
    if isinstance(expression, classes.Product | classes.Division):
        a, b = expression.ufl_operands
        if isinstance(expression, classes.Division):
            a, b = 1 / b, a
        elif is_constant(b):
            a, b = b, a
        if is_constant(a):
            scale, rest = _take_scale(b)
            return a * scale, rest
    return ufl.as_ufl(1.0), expression


class ConvolutionTerm(Term):
    """Its *near* factor is the one with the test function, if there is any."""

    def __init__(self, marker: ConvolutionMarker, x: Expr, y: Expr, compiler: Compiler) -> None:
        self._state, mesh = marker.state, marker.state.spaces.mesh
        self._form = x * y * ufl.dx(mesh)
        (first, x), (second, y) = _take_scale(x), _take_scale(y)
        self._scale, self._comm = first * second, mesh.comm
        self._choices = marker.choices_for(x, y)
        self._is_transposed = any(v.number() == 0 for v in nodes_of(y, classes.Argument))
        factors = [
            Factor(expression, choice.space, choice.rule, compiler.options)
            for expression, choice in zip((x, y), self._choices, strict=True)
        ]
        self._near, self._far = factors[:: -1 if self._is_transposed else 1]
        self._known: CachedValue[Rows] = CachedValue(None)

    def inputs(self) -> list[object]:
        return inputs_of(self._form)

    def _factor(self) -> float:
        with shared_errors(self._comm):
            return evaluate_scale(self._scale)

    def _kernel(self, matrix_free: bool) -> Rows:
        return self._state.matrix(self._choices[0].space, self._choices[1].space, matrix_free)

    def _image(self, matrix_free: bool) -> Floats:
        """The integrals of the known far factor's convolution against the near one's space."""
        return self._kernel(matrix_free).apply(self._far.values(), transpose=self._is_transposed)

    def _multiply(self, left: Rows | None, kernel: Rows, right: Rows | None) -> Rows:
        if self._is_transposed:
            layout = Layout.of(self._choices[0].space)
            kernel = transpose(kernel, np.ones(layout.count, dtype=bool), layout, True)
        return embed(left, kernel, right)  # type: ignore[arg-type]

    def parts(self, rows: Dirichlet, columns: Dirichlet, matrix_free: bool) -> list[Part]:
        factor, everywhere = self._factor(), np.ones_like(rows.fixed)
        if self._near.rank == 2:
            return [Part(self._near.weighted(self._image(matrix_free)), factor, everywhere, False)]
        inputs = self._near.matrix(), self._kernel(matrix_free), self._far.matrix()
        found = self._known.get(inputs, partial(self._multiply, *inputs))
        return [Part(found, factor, everywhere, False)]

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        image = self._factor() * self._image(matrix_free)
        if self._near.rank == 0:
            return np.array([self._near.values() @ image])
        left = self._near.matrix()
        return image if left is None else left.apply(image, transpose=True)
