"""Rewrite an expression with ``convolve`` in it as ordinary UFL, and the links that feed that.

The convolution of a known operand becomes a ``Function``. That of an argument becomes an argument
in the result's space, with a *chain* of links that leads there from the original one.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices

from .. import compat
from ..arrays import Floats
from ..backends.source import Rows
from ..geometry.space import Nodes
from ..interrupts import held, interruptible
from ..kernels.families import TwoPointKernel
from ..la.cached_value import CachedValue
from ..la.matrices import Layout
from .convolution import FactorChoice
from .convolve import KernelTag, convolved_operand
from .expressions import Expr, expand, is_zero, literal, nodes_of, rewrite, substitute, zero_like
from .factors import Factor

_MOST_DERIVATIVES = 3


class Link:
    """The convolution of one scalar operand, projected on the broken space ``space``."""

    def __init__(self, tag: KernelTag, operand: Expr, degree: int) -> None:
        self._state, spaces = tag.state, tag.state.spaces
        self.space, choice = spaces.broken(degree), tag.choice
        if not (tag.is_divisor or choice.serves(operand)):
            choice = FactorChoice.of(operand, spaces, degree)
        self._columns, self._inverse = choice.space, spaces.inverse_mass(self.space)
        self._factor = None if tag.is_divisor else Factor(operand, choice.space, choice.rule, {})
        self.is_radial = not isinstance(tag.state.kernel, TwoPointKernel)
        self._current: CachedValue[None] = CachedValue(spaces.mesh.comm)

    def _kernel(self, matrix_free: bool) -> Rows:
        return self._state.matrix(self.space, self._columns, matrix_free and self.is_radial)

    def factors(self, matrix_free: bool) -> list[Rows]:
        """The matrices whose product takes the operand's argument to the result."""
        assert self._factor is not None
        own = [self._inverse.rows(), self._kernel(matrix_free), self._factor.matrix()]
        return [rows for rows in own if rows is not None]

    @cached_property
    def function(self) -> fem.Function:
        """The result for a known operand, as of the last ``refresh``."""
        return fem.Function(self.space, name="convolved")

    def _write(self, kernel: Rows, values: Floats) -> None:
        owned = self._inverse.local() @ kernel.apply(values)
        self.function.x.array[: len(owned)] = owned
        self.function.x.scatter_forward()

    def refresh(self) -> None:
        """Bring ``function`` up to date."""
        kernel, factor = self._kernel(True), self._factor
        values = factor.values() if factor else np.ones(Layout.of(self._columns).count)
        self._current.get([kernel, values], lambda: self._write(kernel, values))


def _outermost(expression: Expr) -> list[Expr]:
    found: list[Expr] = []

    def note(node: Expr) -> Expr | None:
        if convolved_operand(node) is None:
            return None
        found.append(node)
        return node

    rewrite(expression, note)
    return found


class _Node:
    """One convolution, or a spatial derivative of it.

    Attributes:
        operand: What is convolved.
    """

    def __init__(self, inside: Expr) -> None:
        nested = _outermost(inside)
        bare = substitute(
            inside, {node: literal(np.full(node.ufl_shape, np.pi)) for node in nested}
        )
        (self._tag,) = slopes = nodes_of(bare, KernelTag)
        while more := [g for g in nodes_of(bare, classes.Grad) if g.ufl_operands[0] == slopes[-1]]:
            slopes.append(more[0])
        self._order, self._index = len(slopes) - 1, ()
        if self._order > _MOST_DERIVATIVES:
            raise NotImplementedError("convolve has at most three spatial derivatives.")
        if self._order and not inside.ufl_shape:
            entries = (n.ufl_operands for n in nodes_of(bare, classes.Indexed))
            self._index = next(tuple(index) for whole, index in entries if whole == slopes[-1])
        # By the product rule, the tag's highest derivative multiplies the operand itself.
        mapping = {slope: zero_like(slope) for slope in slopes} | {node: node for node in nested}
        mapping[slopes[-1]] = literal(np.ones(slopes[-1].ufl_shape))
        whole = substitute(inside, mapping)
        self.operand = expand_indices(whole[(0,) * self._order] if whole.ufl_shape else whole)
        self._degree = max(self._tag.ufl_element().degree, self._order)
        self.space = self._tag.state.spaces.broken(self._degree)

    def link(self, operand: Expr) -> Link:
        """The link for an operand without convolutions. Equal ones share it."""
        links, key = self._tag.links, (operand, self._degree)
        if key not in links:
            links[key] = Link(self._tag, operand, self._degree)
        return links[key]

    def written_with(self, result: Expr) -> Expr:
        """The node, given what stands for the convolution itself."""
        for _ in range(self._order):
            result = classes.Grad(result)
        return result[self._index] if self._index else result


def lower_known(expression: Expr, known: dict[Link, None]) -> Expr:
    """Replace each convolution that holds no argument. ``known`` gets their links, inner first."""

    def change(node: Expr) -> Expr | None:
        inside = convolved_operand(node)
        if inside is None or nodes_of(inside, classes.Argument):
            return None
        found = _Node(inside)
        link = found.link(lower_known(found.operand, known))
        known[link] = None
        return found.written_with(link.function)

    return rewrite(expression, change)


def split_chains(expression: Expr, number: int) -> Iterator[tuple[Expr, tuple[Link, ...]]]:
    """The terms of an expression that is linear in an argument, each with its chain."""

    def arguments(node: Expr) -> list[ufl.Argument]:
        return [v for v in nodes_of(node, classes.Argument) if v.number() == number]

    nodes = [node for node in _outermost(expression) if arguments(node)]
    zeros = {node: zero_like(node) for node in nodes}
    if not is_zero(rest := substitute(expression, zeros)):
        yield rest, ()
    for node in nodes:
        if len(nodes_of(node, classes.Argument)) > 1:
            raise NotImplementedError(
                "convolve has no second derivative where its operand is not linear in the unknown."
            )
        found, (argument,) = _Node(convolved_operand(node)), arguments(node)
        mapping = {argument: zero_like(argument)} | zeros
        for slope in nodes_of(expression, classes.Grad):
            mapping |= {slope: zero_like(slope)} if arguments(slope) else {}
        mapping[node] = found.written_with(ufl.Argument(found.space, number, argument.part()))
        outer = substitute(expression, mapping)
        for operand, chain in split_chains(found.operand, number):
            yield outer, (found.link(operand), *chain)


@interruptible
def evaluate(expression: Expr, V: fem.FunctionSpace) -> fem.Function:
    """Interpolate an expression, which may hold ``convolve``, into a new function of V.

    A Lagrange dof that several cells share gets the mean of their values.

    Example:
        >>> V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
        >>> x = ufl.SpatialCoordinate(V.mesh)
        >>> evaluate(convolve(ConstantKernel(2.0), x[0], average=True), V).x.array.round(6)
        array([0.5, 0.5, 0.5, 0.5, 0.5])
    """
    expression, domain = ufl.as_ufl(expression), V.mesh
    if nodes_of(expression, classes.Argument):
        raise ValueError("evaluate needs an expression without a test or trial function.")
    if expression.ufl_shape != tuple(V.value_shape):
        raise ValueError(
            f"The expression has the shape {expression.ufl_shape}, and V {tuple(V.value_shape)}."
        )
    if any(own != domain.ufl_domain() for own in ufl.domain.extract_domains(expression)):
        raise ValueError("The expression belongs to another mesh than V.")
    known: dict[Link, None] = {}
    lowered = fem.Constant(domain, 1.0) * lower_known(expand(expression), known)
    for link in known:
        link.refresh()
    result = fem.Function(V)
    if is_zero(lowered):
        return result
    with held():
        compiled = fem.Expression(lowered, compat.interpolation_points(V), comm=domain.comm)
    element, size = V.ufl_element(), V.dofmap.index_map_bs
    if (
        element.is_mixed
        or element.family_name != "P"
        or element.discontinuous
        or element.is_symmetric
        or not V.element.interpolation_ident
    ):
        result.interpolate(compiled)
    else:
        nodes, count = Nodes(V), domain.topology.index_map(domain.topology.dim).size_local
        values = compiled.eval(domain, np.arange(count, dtype=np.int32)).reshape(-1, size)
        sums = np.zeros((len(nodes.global_indices), size + 1))
        np.add.at(sums, V.dofmap.list[:count].ravel(), np.c_[values, np.ones(len(values))])
        sums = nodes.add_ghosts(sums)
        result.x.array[: size * nodes.count] = (sums[:, :-1] / sums[:, -1:]).ravel()
    result.x.scatter_forward()
    return result
