"""The potentials that turn a nonlocal form into a sum over pairs of facets.

Lengths are in units of the horizon, or of the mesh's diameter when the horizon is infinite.
``docs/method.md`` derives the formulas.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Floats
from .caching import cached_by_signature
from .families import FractionalKernel, Kernel, sphere_area
from .profiles import find_roughness
from .radial import RadialFunction


@dataclass(frozen=True, eq=False)
class Potential:
    """A radial potential, and where it is not smooth.

    Attributes:
        function: Its values.
        at_zero: Its limit at r = 0 in 1D, where facets are points.
        roughness: That of its derivative of order ``order``, as from ``find_roughness``.
        order: The number of derivatives that lead from the potential to the kernel.
    """

    function: RadialFunction
    at_zero: float
    roughness: Floats
    order: int


@dataclass(frozen=True, eq=False)
class KernelModel:
    """All that assembly needs to know of a kernel, for one dimension and one element.

    Attributes:
        gamma: The kernel.
        tail: The integral of the kernel beyond r = 1.
        local: The factor of the stiffness matrix in the nonlocal matrix.
        potential: G for P1, K for P0.
        dilatation: The potential that acts on the jumps of div u, for bond-based kernels.
    """

    dim: int
    gamma: RadialFunction
    tail: float
    local: float
    potential: Potential
    dilatation: Potential | None = None

    @cached_property
    def rise(self) -> float:
        """The kernel at its horizon, over its mean within it."""
        return float(abs(self.gamma(1 - 1e-9)) / self.gamma.typical_size(np.ones(1), self.dim)[0])

    def saturating_moment(self, width: Floats, power: int) -> Floats:
        """The integral of ``min(|z| / width, 1)**power * gamma`` over all space."""
        density = self.gamma.times(sphere_area(self.dim), self.dim - 1)
        near = density.times(power=power).integral_from_zero()
        far = density.integral_outwards()
        r = density.breaks[:-1]
        table = near.values[:, 0] / r**power + far.values[:, 0] + self.tail
        return np.exp(np.interp(np.log(width), np.log(r), np.log(table)))


def _inverse_laplacian(f: RadialFunction, dim: int) -> RadialFunction:
    """T f: the radial function whose Laplacian is f, and that vanishes beyond the horizon."""
    flux = f.times(power=dim - 1).integral_outwards()
    return flux.times(power=1 - dim).integral_outwards()


def gradient_kernels(gamma: RadialFunction, dim: int, bonds: bool) -> list[RadialFunction]:
    """The kernels with which the same form acts on gradients: K, or T a and b for bonds."""
    if not bonds:
        return [_inverse_laplacian(gamma, dim)]
    a = gamma.times(power=-1).integral_outwards()
    return [_inverse_laplacian(a, dim), a.times(power=1).integral_outwards()]


def gradient_tensors(dim: int, bonds: bool) -> Floats:
    """How each of ``gradient_kernels`` couples two derivatives of two components."""
    if not bonds:
        return np.eye(dim)[None]
    pairs = np.multiply.outer(np.eye(dim), np.eye(dim))  # Its axes are as in div u div v.
    shear = pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 3, 2, 1) - pairs
    return np.array([shear, pairs]).reshape(2, dim * dim, dim * dim)


def _potential(source: RadialFunction, dim: int, roughness: Floats, order: int) -> Potential:
    at_zero = source.moment(1) if dim == 1 else math.nan  # In 2D and 3D it can be infinite.
    return Potential(_inverse_laplacian(source, dim), at_zero, roughness, order)


@cached_by_signature
def unit_kernel(kernel: Kernel, dim: int) -> RadialFunction:
    """``horizon**(dim + 2) * gamma``, as a function of r over the horizon, which is finite."""
    shape = kernel._unit_shape(dim)
    strength = -shape.exponent_at_zero()
    if strength > dim + 2 - 1e-12:
        raise ValueError(
            f"{kernel!r} is not integrable against r**2: it grows like r**-{strength:.4g} at "
            f"zero, and in {dim}D alpha must stay below d + 2 = {dim + 2}."
        )
    return shape.times(kernel._unit_factor(dim, sphere_area(dim) * shape.moment(dim + 1)))


def _power_potential(factor: float, power: float, dim: int, order: int) -> Potential:
    """The potential whose (bi-)Laplacian is ``factor * r**(power - order)``.

    The facet weights annihilate 1, and for P1 also r**2. Subtracting the nearer of these removes
    the pole of the coefficient, and gives the logarithmic cases as limits.
    """
    roots = {shift: power - shift for shift in range(0, order, 2)}
    nearest = min(roots, key=lambda shift: abs(roots[shift]))
    for shift, root in roots.items():
        factor /= (root + dim - 2) * (1.0 if shift == nearest else root)

    def values(r: Floats) -> Floats:
        root, log = roots[nearest], np.log(r)
        return factor * r**nearest * (np.expm1(root * log) / root if root else log)

    at_zero = -factor / power if nearest == 0 and power > 0 else 0.0
    return Potential(RadialFunction.sample(values), at_zero, np.zeros((0, 4)), order)


def _infinite_model(kernel: FractionalKernel, dim: int, degree: int, unit: float) -> KernelModel:
    s = kernel._order()
    constant = float(kernel.unit_constants(np.array(s), dim, unit))
    order = 2 * degree + 2
    potential = _power_potential((-1) ** degree * constant, order - dim - 2 * s, dim, order)
    tail = sphere_area(dim) * constant / (2 * s)
    return KernelModel(dim, kernel._unit_shape(dim).times(constant), tail, 0.0, potential)


def check_kernel(kernel: Kernel, dim: int, degree: int) -> None:
    """Refuse a kernel that is too singular for the dimension or the element."""
    kernel.require_non_negative()
    finite = math.isfinite(kernel.horizon)
    strength = -unit_kernel(kernel, dim).exponent_at_zero() if finite else kernel._singularity(dim)
    if degree == 0 and strength > dim + 1 - 1e-12:
        raise ValueError(
            f"{kernel!r} gives a jump infinite energy, so P0 elements cannot carry it: they need "
            "s < 1/2 (alpha < d + 1). Use P1 elements, or a weaker singularity."
        )


@cached_by_signature
def create_model(kernel: Kernel, dim: int, degree: int, unit: float) -> KernelModel:
    """The potentials of ``kernel`` for elements of ``degree``, with lengths in ``unit``."""
    if isinstance(kernel, FractionalKernel) and math.isinf(kernel.horizon):
        return _infinite_model(kernel, dim, degree, unit)
    gamma = unit_kernel(kernel, dim)
    roughness = find_roughness(gamma)
    if degree == 0:
        return KernelModel(dim, gamma, 0.0, 0.0, _potential(gamma, dim, roughness, 2))

    potentials = [
        _potential(f.times(-1.0), dim, roughness, 4)
        for f in gradient_kernels(gamma, dim, kernel._has_bonds)
    ]
    local = sphere_area(dim) * gamma.moment(dim + 1) / (2 * dim * (dim + 2) ** kernel._has_bonds)
    return KernelModel(dim, gamma, 0.0, local, *potentials)
