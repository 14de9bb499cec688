"""Read the material of a *flux integrand*: an expanded one that is linear in ``grad(v)``.

It is read by putting numbers in place of the gradients. A gradient is an array by component and
axis, and an *energy* is a bilinear function of two such arrays.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices

from ..arrays import Floats, Ints
from .expressions import (
    Expr,
    evaluate_scale,
    expand,
    is_constant,
    is_linear_in,
    is_zero,
    literal,
    nodes_of,
    rewrite,
    substitute,
    zero_like,
)
from .operands import Field, Slot, fields_like

type Energy = Callable[[Floats, Floats], float]

_ROUNDING = 1e-10  # of a material, up to which it counts as another
# These may hide a branch that a trial with random values would not take.
_PIECEWISE = (classes.Conditional, classes.MinValue, classes.MaxValue, classes.Abs)


def diffusion_energy(a: Floats, b: Floats) -> float:
    """That of the Laplacian."""
    return float(np.sum(a * b))


def dilatation_energy(a: Floats, b: Floats) -> float:
    """``div u div v``."""
    return float(np.trace(a) * np.trace(b))


def bond_energy(a: Floats, b: Floats) -> float:
    """That of elasticity with both Lamé parameters equal to one."""
    square = a[:, : len(a)]
    return diffusion_energy(square + square.T, b[:, : len(a)]) + dilatation_energy(a, b)


class Probes:
    """Gradients to try, with ``size`` components, along those of ``count`` axes that are listed."""

    def __init__(self, axes: Ints, count: int) -> None:
        self.axes, self._count, self._random = axes, count, np.random.default_rng(0)

    def unit(self, size: int, component: int = 0, axis: int = 0) -> Floats:
        """One with a single entry."""
        values = np.zeros((size, self._count))
        values[component, self.axes[axis]] = 1.0
        return values

    def random(self, size: int) -> Floats:
        """A new one at each call."""
        values = np.zeros((size, self._count))
        values[:, self.axes] = self._random.uniform(0.5, 1.5, (size, len(self.axes)))
        return values


class Multiples(NamedTuple):
    """An integrand with constant coefficients, as multiples of one energy on several fields.

    Attributes:
        misfit: What those leave of the integrand, for random gradients.
    """

    slots: tuple[Slot, ...]
    misfit: Expr

    def are_exact(self) -> bool:
        """Whether they make up the integrand, for the values that the constants have now."""
        size = sum(abs(evaluate_scale(slot.scale)) for slot in self.slots)
        return abs(evaluate_scale(self.misfit)) <= _ROUNDING * size


def read_multiples(
    integrand: Expr, test: Field, own: fem.FunctionSpace, energy: Energy, probes: Probes | None
) -> Multiples | None:
    """None unless the integrand is linear in gradients, with constant coefficients.

    Without ``probes``, values take the place of gradients. The fields have the element of ``own``.
    """
    of: Callable[[Expr], Expr] = classes.Grad if probes else lambda function: function
    probes = probes or Probes(np.arange(1), 1)
    sources = [f for f in nodes_of(integrand, classes.FormArgument) if f != test.source]
    variables = {of(source): source for source in sources}
    if not is_linear_in(integrand, variables.__contains__) or any(map(is_zero, variables)):
        return None

    def value(tested: Floats, values: dict[Expr, Floats]) -> Expr:
        mapping = {variable: zero_like(variable) for variable in variables}
        for source, array in (values | {test.source: test.spread(tested)}).items():
            mapping[of(source)] = literal(array.reshape(of(source).ufl_shape))
        return substitute(integrand, mapping)

    first, unit = probes.random(test.size), probes.unit(test.size)
    others = {source: probes.random(math.prod(source.ufl_shape)) for source in sources}
    if not is_constant(misfit := value(first, others)):
        return None
    misfit, slots = expand_indices(misfit), []
    for slot, field in (found for source in sources for found in fields_like(source, own)):
        scale = expand_indices(value(unit, {field.source: field.spread(unit)})) / energy(unit, unit)
        if not is_zero(scale):
            slots.append(slot._replace(scale=scale))
            misfit -= scale * energy(first, others[field.source][field.components])
    return Multiples(tuple(slots), misfit)


class Material:
    """The tensor C by which a flux integrand depends on the gradient of the field ``trial``."""

    def __init__(self, integrand: Expr, test: Field, trial: Field, probes: Probes) -> None:
        self._integrand, self._test, self._trial, self._probes = integrand, test, trial, probes

    def energy(self, a: Floats, b: Floats) -> Expr:
        """``a : C b``."""
        step, gradient = ufl.variable(classes.Zero()), classes.Grad(self._trial.source)
        mapping = {
            classes.Grad(self._test.source): self._test.gradient_with(a),
            gradient: gradient + step * self._trial.gradient_with(b),
        }
        slope = expand(ufl.diff(substitute(self._integrand, mapping), step))
        return substitute(slope, {step: classes.Zero()})

    def entry(self, a: tuple[int, int], b: tuple[int, int]) -> Expr:
        """One component, by a component and an axis of each gradient."""
        size, unit = self._test.size, self._probes.unit
        return self.energy(unit(size, *a), unit(size, *b))

    def sample(self) -> Expr:
        """An energy that holds all that C depends on."""
        return self.energy(*(self._probes.random(self._test.size) for _ in range(2)))

    def is_sum_of(self, terms: list[tuple[Expr, Energy]]) -> bool:
        """Whether C is this combination of energies, whatever values its coefficients take."""
        a, b = (self._probes.random(self._test.size) for _ in range(2))
        try:
            whole, *factors = _at_random([self.energy(a, b), *(factor for factor, _ in terms)])
        except ValueError:
            return False
        parts = [factor * energy(a, b) for factor, (_, energy) in zip(factors, terms, strict=True)]
        return abs(whole - sum(parts)) <= _ROUNDING * sum(map(abs, parts))

    def lame_parameters(self) -> tuple[Expr, Expr] | None:
        """Lambda and mu, if C is that of isotropic elasticity."""
        lame, mu = self.entry((0, 0), (1, 1)), self.entry((0, 1), (0, 1))
        is_isotropic = self.is_sum_of([(mu, bond_energy), (lame - mu, dilatation_energy)])
        return (lame, mu) if is_isotropic else None

    def bond_modulus(self) -> Expr | None:
        """The largest multiple of ``bond_energy`` that C holds, if it is isotropic elasticity.

        For a negative C it is minus that of -C.
        """
        if (parameters := self.lame_parameters()) is None:
            return None
        (lame, mu), dim = parameters, self._test.size
        bulk = (2 * mu + dim * lame) / (dim + 2)
        low, high = ufl.min_value(mu, bulk), ufl.max_value(mu, bulk)
        modulus = ufl.max_value(low, 0.0) + ufl.min_value(high, 0.0)
        has_values = nodes_of(
            modulus, classes.FormArgument | classes.GeometricQuantity | ufl.Constant
        )
        return modulus if has_values else ufl.as_ufl(evaluate_scale(modulus))

    def least_conductivity(self) -> Expr:
        """The smallest eigenvalue of the symmetric part of a scalar field's C."""
        dim, first = len(self._probes.axes), self.entry((0, 0), (0, 0))
        if self.is_sum_of([(first, diffusion_energy)]):
            return first
        rows = [[self.entry((0, k), (0, m)) for m in range(dim)] for k in range(dim)]
        tensor = ufl.sym(ufl.as_matrix(rows))
        mean, rest = ufl.tr(tensor) / dim, ufl.dev(tensor)
        radius = ufl.sqrt(ufl.inner(rest, rest) / (2 if dim == 2 else 6))
        if dim == 2:
            return mean - radius
        cosine = ufl.det(rest) / ufl.max_value(2 * radius**3, 1e-300)
        angle = ufl.acos(ufl.max_value(ufl.min_value(cosine, 1.0), -1.0)) / 3
        return mean + 2 * radius * ufl.cos(angle + 2 * math.pi / 3)


def _at_random(scalars: list[Expr]) -> list[float]:
    """Their values, for one random choice of everything that they read."""
    random, chosen = np.random.default_rng(0), {}
    unknown = (classes.FormArgument, classes.GeometricQuantity, ufl.Constant, classes.Grad)

    def choose(node: Expr) -> Expr | None:
        if not isinstance(node, unknown + _PIECEWISE) or node.ufl_free_indices:
            return None
        if node not in chosen:  # Any of these values is a possible Poisson ratio.
            chosen[node] = literal(random.uniform(0.1, 0.4, node.ufl_shape))
        return chosen[node]

    return [evaluate_scale(rewrite(scalar, choose)) for scalar in scalars]
