"""Split a kernel into a part of short range, and a rest that is smooth at zero."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Floats
from .families import FractionalKernel, Kernel, sphere_area
from .potentials import unit_kernel
from .radial import STANDARD_BREAKS, RadialFunction

_ORDER = 5  # of the zero in which the near part ends
_NODES, _WEIGHTS = special.roots_sh_legendre(24)


@dataclass(frozen=True, eq=False)
class Tabulated(Kernel):
    """A kernel that is given by ``horizon**(dim + 2) * gamma``, a function of r / horizon."""

    function: RadialFunction
    horizon: float
    bonds: bool = False

    @property
    def _has_bonds(self) -> bool:
        return self.bonds

    def _singularity(self, dim: int) -> float:
        return -self.function.exponent_at_zero()

    def _unit_shape(self, dim: int) -> RadialFunction:
        return self.function

    def _unit_factor(self, dim: int, second_moment: float) -> float:
        return 1.0

    def signature(self) -> bytes:
        """What the kernel is."""
        numbers = np.append(self.function.values, [self.horizon, self.bonds])
        return hashlib.sha256(numbers.tobytes()).digest()


def _with_breaks(breaks: Floats, more: Floats) -> Floats:
    more = more[(more > 1e-12) & (more < 1)]
    after = np.searchsorted(breaks, more)
    gaps = np.minimum(breaks[after] - more, more - breaks[after - 1])
    return np.union1d(breaks, more[gaps > 1e-14 * more])


class Splitting:
    """The ways to split one kernel, each given by the near part's radius.

    Within that radius a power of r gives way to its Taylor polynomial in r**2. With ``neutral``,
    the near part also takes a bump with the far part's integral, whose potentials are then smooth.

    Attributes:
        unit: The length that counts as one: the horizon, or else a few diameters of the mesh.
        gamma: The kernel in that unit.
        tail: Its integral beyond one.
        needs_near_part: Whether the radius must not be zero.
    """

    def __init__(self, kernel: Kernel, dim: int, diameter: float, neutral: bool = False) -> None:
        self.dim, self.bonds, self.neutral = dim, kernel._has_bonds, neutral
        self.unit, self.tail = kernel.horizon, 0.0
        if isinstance(kernel, FractionalKernel) and math.isinf(kernel.horizon):
            self.unit, s = 16 * diameter, kernel._order()
            constant = float(kernel.unit_constants(np.array(s), dim, self.unit))
            self.gamma = kernel._unit_shape(dim).times(constant)
            self.tail = sphere_area(dim) * constant / (2 * s)
        else:
            self.gamma = unit_kernel(kernel, dim)
        self._alpha = max(-self.gamma.exponent_at_zero(), 0.0)
        self._flat = self.gamma.times(power=self._alpha)
        inside = self._flat.values[self.gamma.breaks[:-1] < 1]
        is_power = np.ptp(inside) < 1e-9 * np.abs(inside).max()
        self.needs_near_part = self._alpha > 1e-9 or self.bonds or neutral
        # A bond's direction, and a profile's cusp, each need r**2 more.
        self._power = self._alpha / 2 + self.bonds + (not is_power)

    def _ramp(self, t: Floats) -> Floats:
        ramp, inside = np.ones_like(t), t < 1
        if self._power > 1e-9:
            ramp[inside] = special.betainc(self._power, _ORDER, t[inside] ** 2)
        return ramp

    @cached_property
    def _beyond(self) -> RadialFunction:
        return self.gamma.times(power=self.dim - 1).integral_outwards()

    def _bump(self, t: Floats, radius: float) -> Floats | float:
        if not self.neutral:
            return 0.0

        def shape(t: Floats) -> Floats:
            return t ** (2 * self.bonds) * np.maximum(1 - t * t, 0.0) ** _ORDER

        weights = radius**self.dim * _WEIGHTS * _NODES ** (self.dim - 1)
        mass = weights @ (self.gamma(radius * _NODES) * self._ramp(_NODES)) + self._beyond(radius)
        return mass / (weights @ shape(_NODES)) * shape(t)

    def sample(self, edges: Floats) -> Floats:
        """The kernel midway between these radii, with its profile's mean in place of a value."""
        r = (edges[..., 1:] + edges[..., :-1]) / 2
        return self._flat.means(edges) * r**-self._alpha

    def soften(self, r: Floats, values: Floats, radius: float) -> Floats:
        """The far part at r, where the kernel has these values."""
        if radius == 0:
            return values
        return values * self._ramp(r / radius) - self._bump(r / radius, radius)

    def far(self, radius: float) -> RadialFunction:
        """The far part, in the unit."""
        breaks = _with_breaks(self.gamma.breaks, np.array([radius]))
        return RadialFunction.sample(lambda r: self.soften(r, self.gamma(r), radius), breaks)

    def near(self, radius: float) -> Tabulated:
        """The near part."""

        def values(t: Floats) -> Floats:
            whole = self._flat(radius * t) * (radius * t) ** -self._alpha
            return radius ** (self.dim + 2) * (whole - self.soften(radius * t, whole, radius))

        breaks = np.setdiff1d(self.gamma.breaks, STANDARD_BREAKS) / radius
        function = RadialFunction.sample(values, _with_breaks(STANDARD_BREAKS, breaks))
        return Tabulated(function, radius * self.unit, self.bonds)
