"""``convolution``: the double integral of v(x) k(x, y) u(y), as a term of a form.

Each scalar component of u and of v is written in a Lagrange space, and the integral is a matrix
between those two spaces. A sum of fields is in such a space already. Any other expression is
projected onto polynomials in each cell, which is exact as far as the other factor is one of those.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import (
    expand_derivatives,
    expand_indices,
    extract_arguments,
    extract_coefficients,
)
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from ..arrays import Floats
from ..backends.cells.convolution import (
    check_convolution_kernel,
    convolution_assembler,
    fingerprint,
)
from ..backends.checks import check_tolerance
from ..backends.fft.products import grid_convolution, split
from ..backends.setting import find_unit
from ..backends.source import Rows, StoredRows
from ..errors import MismatchError
from ..geometry.fields import same_space
from ..geometry.space import Space
from ..interrupts import interruptible
from ..kernels.families import Kernel, TwoPointKernel
from ..la.cached_value import CachedValue
from ..la.collective import shared_errors
from ..la.matrices import Layout
from .dirichlet import Dirichlet
from .embedding import embed
from .factors import Factor, Spaces, choose_rule, choose_space
from .forms import SplicedForm
from .local import LocalMatrix
from .operands import components
from .operator import Part
from .terms import CompiledTerm, Expr, Term

_COPIES = 3.5  # the matrix, its products with the two factors, and the form's own


class Convolution:
    """A kernel's matrices between spaces, shared by every form that is built from one call."""

    def __init__(self, kernel: Kernel, tol: float, spaces: Spaces) -> None:
        self.kernel, self._tol, self.spaces = kernel, tol, spaces
        self._geometry: CachedValue[dict[int, Space]] = CachedValue(spaces.mesh.comm)
        self._matrices: dict[tuple[int, int, bool], CachedValue[Rows]] = {}

    def _compute(self, rows: Space, columns: Space, matrix_free: bool) -> Rows:
        if matrix_free and isinstance(self.kernel, TwoPointKernel):
            raise MismatchError(
                "The matrix-free operator needs a function of the distance, not a TwoPointKernel. "
                "Use RadialKernel, or pass matrix_free=False."
            )
        if matrix_free:
            kernel = self.kernel.truncated(2 * find_unit(rows, math.inf))
            if parts := split(rows, kernel, self._tol, columns=columns):
                layout = Layout.of(rows.V)
                form = ufl.TrialFunction(rows.V) * ufl.TestFunction(rows.V) * ufl.dx
                mass = LocalMatrix(form, layout, layout).rows()
                return grid_convolution(rows, columns, parts, mass)
        assembler = convolution_assembler(rows, columns, self.kernel, self._tol)
        matrix = assembler.rows(np.ones(rows.nodes.count, dtype=bool), _COPIES)
        return StoredRows(matrix, Layout.of(columns.V))

    def matrix(self, V: fem.FunctionSpace, W: fem.FunctionSpace, matrix_free: bool) -> Rows:
        """The rows for V and columns for W, on the mesh as it is now."""
        known = self._geometry.get([V.mesh.geometry.x], dict)
        for space in (V, W):
            if id(space) not in known:
                known[id(space)] = Space(space, broken=True)
        rows, columns = known[id(V)], known[id(W)]
        derived = self._matrices.setdefault((id(V), id(W), matrix_free), CachedValue(rows.comm))
        return derived.get(
            [rows, *fingerprint(self.kernel, rows)],
            partial(self._compute, rows, columns, matrix_free),
        )


@dataclass(frozen=True, eq=False)
class ConvolutionTerm(Term):
    """One scalar component, with the spaces that its two factors are written in, and the rules."""

    state: Convolution
    u: Expr
    v: Expr
    u_space: fem.FunctionSpace
    v_space: fem.FunctionSpace
    rules: tuple[int, int]

    def action(self, w: fem.Function) -> ConvolutionTerm:
        """The linear term of a bilinear one."""
        return replace(self, u=ufl.replace(self.u, {extract_arguments(self.u)[0]: w}))

    def derivative(self, u: fem.Function) -> list[Term]:
        """The terms of a linear term's Jacobian."""
        if u in extract_coefficients(self.v):
            raise MismatchError(
                "The test function's factor in a convolution must not depend on the unknown. Make "
                "the convolution a field of a mixed space, and multiply that."
            )
        slope = expand_derivatives(ufl.derivative(self.u, u, ufl.TrialFunction(self.V)))
        return [replace(self, u=slope)] if extract_arguments(slope) else []

    def compile(self, **options: Any) -> CompiledTerm:
        """The term, with its factors compiled."""
        return _CompiledConvolution(self, options)

    def __str__(self) -> str:
        return f"{self.scale} * convolution({self.state.kernel})"


class _CompiledConvolution(CompiledTerm):
    term: ConvolutionTerm

    def __init__(self, term: ConvolutionTerm, options: dict[str, Any]) -> None:
        self.term = term
        trials = extract_arguments(term.u)
        W = trials[0].ufl_function_space() if trials else term.V
        self._u = Factor(term.u, term.u_space, term.rules[0], W, options)
        self._v = Factor(term.v, term.v_space, term.rules[1], term.V, options)
        self._rows: CachedValue[Rows] = CachedValue(None)

    def inputs(self) -> list[object]:
        return [*super().inputs(), *self._u.inputs(), *self._v.inputs()]

    def _kernel(self, matrix_free: bool) -> Rows:
        return self.term.state.matrix(self.term.v_space, self.term.u_space, matrix_free)

    def parts(self, factor: float, dirichlet: Dirichlet, matrix_free: bool) -> list[Part]:
        kernel, left, right = self._kernel(matrix_free), self._v.matrix(), self._u.matrix()
        rows = self._rows.get([left, kernel, right], lambda: embed(left, kernel, right))
        return [Part(rows, factor, np.ones_like(dirichlet.fixed), False)]

    def values(self, dirichlet: Dirichlet | None, matrix_free: bool) -> Floats:
        image, left = self._kernel(matrix_free).apply(self._u.values()), self._v.matrix()
        return image if left is None else left.apply(image, transpose=True)

    def warn_of_mistakes(self, dirichlet: Dirichlet | None) -> None:
        """A convolution replaces nothing, so there is nothing to warn of."""


def _simplified(expression: Expr) -> list[Expr]:
    """The scalar components, with those that vanish as zeros."""
    lowered = expand_derivatives(apply_algebra_lowering(expression))
    return (
        [expand_indices(scalar) for scalar in components(lowered)]
        if lowered.ufl_shape
        else [expression]
    )


@interruptible
def convolution(kernel: Kernel, u: Expr, v: Expr, *, tol: float = 1e-4) -> SplicedForm:
    """The form of the double integral of ``v(x) k(x, y) u(y)``, with both points in the mesh.

    It adds to UFL forms and spliced forms, and scales by a number or a ``fem.Constant``.

    Args:
        kernel: An integrable kernel. To use a function as it is, pass
            ``RadialKernel(k, horizon, normalize=False)`` or ``TwoPointKernel(k)``.
        u: Any UFL expression. With a trial function in it the form is bilinear, and else linear.
            Its space may differ from the test function's.
        v: An expression of the same shape that holds the test function. Components are summed.
        tol: Bound on the error of the kernel's matrix, as for ``assemble_convolution_matrix``.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> L = convolution(TwoPointKernel(lambda x, y: x[0] * y[0]), 1.0, ufl.TestFunction(V))
        >>> round(assemble_vector(L).sum(), 12)
        0.25
    """
    u, v = ufl.as_ufl(u), ufl.as_ufl(v)
    tests, trials = extract_arguments(v), extract_arguments(u)
    if [test.number() for test in tests] != [0] or [trial.number() for trial in trials] not in (
        [],
        [1],
    ):
        raise ValueError(
            "In convolution(kernel, u, v), v must hold the test function, and u a trial function "
            "or Functions only."
        )
    if u.ufl_shape != v.ufl_shape:
        raise ValueError(f"u and v must have the same shape, got {u.ufl_shape} and {v.ufl_shape}.")
    V = tests[0].ufl_function_space()
    if any(
        domain != V.mesh.ufl_domain() for e in (u, v) for domain in ufl.domain.extract_domains(e)
    ):
        raise ValueError("u and v belong to different meshes.")
    W = trials[0].ufl_function_space() if trials else V
    W = V if same_space(W, V) else W
    with shared_errors(V.mesh.comm):
        check_convolution_kernel(kernel, V.mesh.topology.dim)
    state, terms = Convolution(kernel, check_tolerance(tol), Spaces(V)), []
    for first, second in zip(_simplified(u), _simplified(v), strict=True):
        if not any(isinstance(factor, ufl.classes.Zero) for factor in (first, second)):
            rows = choose_space(second, state.spaces, None)
            columns = choose_space(first, state.spaces, rows.ufl_element().degree)
            rules = choose_rule(first, columns), choose_rule(second, rows)
            terms.append(
                ConvolutionTerm(V, ufl.as_ufl(1.0), state, first, second, columns, rows, rules)
            )
    return SplicedForm(V, 1 + len(trials), None, tuple(terms), W)
