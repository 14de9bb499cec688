"""``convolution``: the double integral of v(x) k(x, y) u(y), as a term of a form.

Each scalar component of u and of v is written in a Lagrange space, and the integral is a matrix
between those two spaces. A sum of fields is in such a space already. Any other expression is
projected onto polynomials in each cell, which is exact as far as the other factor is one of those.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes
from ufl.algorithms import expand_indices, extract_arguments

from ..backends.cells.convolution import (
    check_convolution_kernel,
    convolution_assembler,
    fingerprint,
)
from ..backends.checks import check_tolerance
from ..backends.fft.products import NEEDS_RADIAL, grid_convolution, split
from ..backends.setting import for_convolution
from ..backends.source import Rows, StoredRows
from ..errors import MismatchError
from ..geometry.curved import require_straight_cells
from ..geometry.space import Space
from ..interrupts import interruptible
from ..kernels.families import Kernel, TwoPointKernel
from ..la.cached_value import CachedValue
from ..la.collective import shared_errors
from ..la.matrices import Layout
from .expressions import Expr, components, expand, is_zero, nodes_of
from .factors import Spaces, choose_rule, choose_space, is_sum_of_fields
from .forms import SplicedForm
from .local import LocalMatrix
from .marks import TermMarker, mark, with_marker

_COPIES = 3.5  # the matrix, its products with the two factors, and the form's own


class Convolution:
    """A kernel's matrices between spaces, shared by every form that is built from one call."""

    def __init__(self, kernel: Kernel, tol: float, spaces: Spaces) -> None:
        self.kernel, self._tol, self.spaces = kernel, tol, spaces
        self._geometry: CachedValue[dict[int, Space]] = CachedValue(spaces.mesh.comm)
        self._matrices: dict[tuple[int, int, bool], CachedValue[Rows]] = {}

    def _compute(self, rows: Space, columns: Space, matrix_free: bool) -> Rows:
        if matrix_free and isinstance(self.kernel, TwoPointKernel):
            raise MismatchError(NEEDS_RADIAL)
        if matrix_free:
            require_straight_cells(rows, rows.is_curved)
            kernel = for_convolution(self.kernel, rows, 2.0)
            if parts := split(rows, kernel, self._tol, columns=columns):
                layout = Layout.of(rows.V)
                form = ufl.TrialFunction(rows.V) * ufl.TestFunction(rows.V) * ufl.dx
                mass = LocalMatrix(form, layout, layout).rows()
                return grid_convolution(rows, columns, parts, mass)
            return self.matrix(rows.V, columns.V, False)
        assembler = convolution_assembler(rows, columns, self.kernel, self._tol)
        matrix = assembler.rows(np.ones(rows.nodes.count, dtype=bool), _COPIES)
        return StoredRows(matrix, Layout.of(columns.V))

    def matrix(self, V: fem.FunctionSpace, W: fem.FunctionSpace, matrix_free: bool) -> Rows:
        """The rows for V and columns for W, on the mesh as it is now."""
        known = self._geometry.get([V.mesh.geometry.x], dict)
        for space in (V, W):
            if id(space) not in known:
                known[id(space)] = Space(space, broken=True, surfaces=True)
        rows, columns = known[id(V)], known[id(W)]
        derived = self._matrices.setdefault((id(V), id(W), matrix_free), CachedValue(rows.comm))
        return derived.get(
            [rows, *fingerprint(self.kernel, rows)],
            partial(self._compute, rows, columns, matrix_free),
        )


def _ingredients(expression: Expr) -> frozenset[object]:
    """The elements and the geometric quantities that an expression is made of."""
    elements = [f.ufl_element() for f in nodes_of(expression, classes.FormArgument)]
    return frozenset([*elements, *map(type, nodes_of(expression, classes.GeometricQuantity))])


class FactorChoice(NamedTuple):
    """The space that a factor is written in, and the degree of the rule that projects it."""

    space: fem.FunctionSpace
    rule: int
    ingredients: frozenset[object]
    is_sum: bool

    @classmethod
    def of(cls, expression: Expr, spaces: Spaces, partner: int | None) -> "FactorChoice":
        """The choice for a factor, given the degree of the other one's space."""
        space = choose_space(expression, spaces, partner)
        rule, is_sum = choose_rule(expression, space), is_sum_of_fields(expression, space)
        return cls(space, rule, _ingredients(expression), is_sum)

    def serves(self, expression: Expr) -> bool:
        """Whether it also suits what UFL has made of the factor, such as its derivative."""
        if self.is_sum:
            return is_sum_of_fields(expression, self.space)
        return _ingredients(expression) <= self.ingredients


@dataclass(frozen=True, eq=False, repr=False)
class ConvolutionMarker(TermMarker):
    """One scalar component. A derivative is exact because it keeps the choices of its form."""

    state: Convolution
    at_x: FactorChoice
    at_y: FactorChoice

    def choices_for(self, x: Expr, y: Expr) -> tuple[FactorChoice, FactorChoice]:
        """Those for the two factors as they are now."""
        first, second, spaces = self.at_x, self.at_y, self.state.spaces
        if not first.serves(x):
            first = FactorChoice.of(x, spaces, None)
        if not second.serves(y):
            second = FactorChoice.of(y, spaces, first.space.ufl_element().degree)
        return first, second

    def __repr__(self) -> str:
        return f"convolution({self.state.kernel})"


def expand_product(
    kernel: Kernel, shape: tuple[int, ...], mesh: Mesh
) -> tuple[tuple[int, ...], list[tuple[int, Kernel, int]]]:
    """The shape of the kernel times an operand, and its terms: (result, scalar kernel, operand)."""
    with shared_errors(mesh.comm):
        check_convolution_kernel(kernel, mesh.topology.dim)
    if not (isinstance(kernel, TwoPointKernel) and kernel.shape):
        return shape, [(k, kernel, k) for k in range(math.prod(shape))]
    if kernel.shape[1:] != shape:
        raise ValueError(
            f"A kernel of shape {kernel.shape} needs u of shape {kernel.shape[1:]}, not {shape}."
        )
    indices = np.ndindex(kernel.shape)
    return kernel.shape[:1], [(k[0], kernel.component(k), k[-1] * len(shape)) for k in indices]


def scalar_parts(expression: Expr) -> list[Expr]:
    """The scalar components, with those that vanish as zeros."""
    lowered = expand(expression)
    return list(map(expand_indices, components(lowered))) if lowered.ufl_shape else [lowered]


@interruptible
def convolution(kernel: Kernel, u: Expr, v: Expr, *, tol: float = 1e-4) -> SplicedForm:
    """The form of the double integral of ``v(x) k(x, y) u(y)``, with both points in the mesh.

    It is a ``ufl.Form``. Both ``u`` and ``v`` may depend on the unknown of a nonlinear problem.

    Args:
        kernel: An integrable kernel. To use a function as it is, pass
            ``RadialKernel(k, horizon, normalize=False)`` or ``TwoPointKernel(k)``.
        u: Any UFL expression. With a trial function in it the form is bilinear, and else linear.
            Its space may differ from the test function's.
        v: An expression of the shape of k u that holds the test function. Components are
            summed.
        tol: Bound on the error of the kernel's matrix, as for ``assemble_convolution_matrix``.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> L = convolution(TwoPointKernel(lambda x, y: x[0] * y[0]), 1.0, ufl.TestFunction(V))
        >>> round(assemble_vector(L).sum(), 12)
        0.25
    """
    u, v = ufl.as_ufl(u), ufl.as_ufl(v)
    tests, trials = extract_arguments(v), extract_arguments(u)
    if [test.number() for test in tests] != [0] or any(trial.number() != 1 for trial in trials):
        raise ValueError(
            "In convolution(kernel, u, v), v must hold the test function, and u a trial function "
            "or Functions only."
        )
    V = tests[0].ufl_function_space()
    if any(
        domain != V.mesh.ufl_domain() for e in (u, v) for domain in ufl.domain.extract_domains(e)
    ):
        raise ValueError("u and v belong to different meshes.")
    shape, products = expand_product(kernel, u.ufl_shape, V.mesh)
    if shape != v.ufl_shape:
        raise ValueError(f"k u and v must have the same shape, got {shape} and {v.ufl_shape}.")
    spaces, tol, integrals = Spaces(V), check_tolerance(tol), []
    states = {own: Convolution(own, tol, spaces) for _, own, _ in products}
    operands, tested = scalar_parts(u), scalar_parts(v)
    for target, own, source in products:
        first, second, state = operands[source], tested[target], states[own]
        if not (is_zero(first) or is_zero(second)):
            at_x = FactorChoice.of(second, state.spaces, None)
            at_y = FactorChoice.of(first, state.spaces, at_x.space.ufl_element().degree)
            (integral,) = (first * mark(second) * ufl.dx(V.mesh)).integrals()
            marker = ConvolutionMarker(state, at_x, at_y)
            integrals.append(with_marker(integral, marker, integral.integrand()))
    if not integrals:  # An ordinary zero keeps the arguments.
        zero = fem.Constant(V.mesh, 0.0) * math.prod(components(f)[0] for f in (*tests, *trials))
        integrals = list((zero * ufl.dx(V.mesh)).integrals())
    return SplicedForm(integrals)
