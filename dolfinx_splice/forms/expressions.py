"""Small tools for UFL expressions: rewriting them, and telling what kind they are."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

type Expr = ufl.core.expr.Expr

_CONSTANT = (fem.Constant, classes.ConstantValue, classes.MultiIndex, classes.Label)
# These are linear in their first operand, and any others are no expressions.
_LINEAR = (
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.Variable,
    classes.Restricted,
    classes.Grad,
)
_NONLINEAR = 2


def nodes_of(expression: Expr, kind: Any) -> list[Expr]:
    """The distinct subexpressions of a class."""
    return [node for node in unique_pre_traversal(expression) if isinstance(node, kind)]


def is_zero(expression: Expr) -> bool:
    """Whether it vanishes, as far as UFL has noticed."""
    return isinstance(expression, classes.Zero)


def is_constant(expression: Expr) -> bool:
    """Whether an expression is the same everywhere."""
    return all(isinstance(t, _CONSTANT) for t in traverse_unique_terminals(expression))


def evaluate_scale(scale: Expr) -> float:
    """The value that a constant scalar has now."""
    if isinstance(scale, classes.RealValue) and math.isfinite(scale.value()):
        return float(scale.value())
    try:
        with np.errstate(all="ignore"):
            value = complex(scale((), {c: c.value for c in nodes_of(scale, fem.Constant)}))
    except (ArithmeticError, TypeError, ValueError):
        value = complex(math.nan)
    if value.imag or not math.isfinite(value.real):
        raise ValueError(f"The factor {scale} of a spliced form is NaN or infinite.")
    return value.real


def expand(expression: Any) -> Any:
    """An expression or a form in index notation, with derivatives of functions only."""
    return remove_complex_nodes(expand_derivatives(expression))


def rewrite(expression: Expr, change: Callable[[Expr], Expr | None]) -> Expr:
    """Replace the outermost subexpressions for which ``change`` returns something."""
    done: dict[Expr, Expr] = {}

    def visit(node: Expr) -> Expr:
        if node not in done:
            new = change(node)
            done[node] = rebuild(node) if new is None else new
        return done[node]

    def rebuild(node: Expr) -> Expr:
        operands = [visit(operand) for operand in node.ufl_operands]
        if all(new is old for new, old in zip(operands, node.ufl_operands, strict=True)):
            return node
        # UFL would keep these zeros wrapped, and then count them as terms without an argument.
        if isinstance(node, classes.Variable) and is_zero(operands[0]):
            return operands[0]
        if isinstance(node, classes.Conditional) and all(map(is_zero, operands[1:])):
            return operands[1]
        return node._ufl_expr_reconstruct_(*operands)

    return visit(expression)


def substitute(expression: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
    """``ufl.replace`` for any subexpressions, gradients too."""
    return rewrite(expression, mapping.get)


def zero_like(expression: Expr) -> Expr:
    """The zero of its shape."""
    return classes.Zero(expression.ufl_shape)


def without(expression: Expr, functions: Sequence[Expr]) -> Expr:
    """An expanded expression in which these functions or arguments are zero."""

    def change(node: Expr) -> Expr | None:
        inner = node
        while isinstance(inner, classes.Grad):
            inner = inner.ufl_operands[0]
        return zero_like(node) if any(inner == function for function in functions) else None

    return rewrite(expression, change)


def is_linear_in(expression: Expr, is_variable: Callable[[Expr], bool]) -> bool:
    """Whether each term of an expanded expression holds just one such factor."""
    degrees: dict[Expr, int] = {}

    def common(operands: Sequence[Expr]) -> int:
        found = {degree(operand) for operand in operands if not is_zero(operand)}
        return max(found, default=0) if len(found) < 2 else _NONLINEAR

    def measure(node: Expr) -> int:
        operands = node.ufl_operands
        if is_variable(node):
            return 1
        if isinstance(node, _LINEAR):
            return degree(operands[0])
        if isinstance(node, classes.Sum | classes.ListTensor):
            return common(operands)
        if isinstance(node, classes.Product):
            return sum(map(degree, operands))
        if isinstance(node, classes.Division):
            return degree(operands[0]) + _NONLINEAR * degree(operands[1])
        if isinstance(node, classes.Conditional):
            return common(operands[1:]) + _NONLINEAR * degree(operands[0])
        return _NONLINEAR * any(map(degree, operands))

    def degree(node: Expr) -> int:
        if node not in degrees:
            degrees[node] = measure(node)
        return degrees[node]

    return degree(expression) == 1


def components(expression: Expr) -> list[Expr]:
    """The scalar components."""
    return [
        expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)
    ]


def reshape(scalars: Sequence[Any], shape: tuple[int, ...]) -> Expr:
    """The tensor with these components, which are expressions or numbers."""
    if not shape:
        return ufl.as_ufl(scalars[0])
    step = len(scalars) // shape[0]
    return ufl.as_tensor(
        [reshape(scalars[k : k + step], shape[1:]) for k in range(0, len(scalars), step)]
    )


def literal(values: Any) -> Expr:
    """An array as a UFL tensor."""
    return reshape(np.ravel(values).tolist(), np.shape(values))
