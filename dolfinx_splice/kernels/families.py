"""The kernels: immutable values that say what gamma(r) is."""

from __future__ import annotations

import copy
import hashlib
import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np
import ufl
from dolfinx import fem
from scipy import special

from ..arrays import Floats
from .pairs import Component, PairFunction, check_pair_function
from .profiles import (
    Profile,
    check_profile,
    find_support,
    fold_tail,
    require_non_negative,
    resolve_profile,
    sample_profile,
)
from .radial import RadialFunction

_FAR = 8.0  # diameters of the mesh, beyond which a profile's tail counts as heavy


def sphere_area(dim: int) -> float:
    """The measure of the unit sphere in ``dim`` dimensions."""
    return 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)


def real_number(name: str, value: object) -> float:
    """``value`` as a float, or a ``TypeError`` that names the parameter."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    return float(value)


class Kernel(ABC):
    """Base class of the radial kernels. The dimension comes from the mesh."""

    horizon: float

    @property
    def _has_bonds(self) -> bool:
        """Whether it acts on the part of a vector's difference that lies along the bond."""
        return False

    def _require(self, name: str, low: float, high: float, *, closed: bool = False) -> None:
        """Store the parameter as a float, if it lies between the bounds."""
        value = real_number(name, getattr(self, name))
        if not (low < value < high or (closed and value == low)):
            bracket = "[" if closed else "("
            raise ValueError(f"{name} must lie in {bracket}{low:g}, {high:g}), got {value}.")
        object.__setattr__(self, name, value)

    def _require_finite_horizon(self) -> None:
        if self.horizon == math.inf:
            raise ValueError(
                f"{type(self).__name__} needs a finite horizon. Only FractionalKernel, "
                "RadialKernel and its relatives take horizon=math.inf."
            )
        self._require("horizon", 0, math.inf)

    def _require_alpha(self) -> None:
        value = real_number("alpha", self._singularity(3))
        if not 0 <= value < 5:
            raise ValueError(f"alpha must satisfy 0 <= alpha < d + 2 in d dimensions, got {value}.")
        object.__setattr__(self, "alpha", value)

    @abstractmethod
    def _singularity(self, dim: int) -> float:
        """The power alpha in the factor ``r**-alpha``."""

    def _unit_shape(self, dim: int) -> RadialFunction:
        """The kernel up to a factor, as a function of r / horizon."""
        return RadialFunction.sample(lambda r: r ** -self._singularity(dim))

    def _unit_factor(self, dim: int, second_moment: float) -> float:
        """What turns ``_unit_shape`` into ``horizon**(dim + 2) * gamma``."""
        return 2 * dim / second_moment

    def signature(self) -> bytes:
        """What the kernel is now. Unlike the object, it changes with the values of a profile."""
        return repr(self).encode()

    def truncated(self, reach: float = math.inf) -> Kernel:
        """The same kernel without a needless infinite horizon, for pairs within ``reach``."""
        return self

    def for_operator(self, diameter: float, dim: int) -> Kernel:
        """A kernel with the same operator on a mesh of this diameter, that assemblers can take."""
        return self.truncated()

    def has_heavy_tail(self, diameter: float) -> bool:
        """Whether it reaches so far beyond a mesh of this diameter that it has no local limit."""
        return math.isinf(self.horizon)

    def require_non_negative(self) -> None:  # noqa: B027
        """Refuse a kernel that changes sign."""


def horizon_of(horizon: Kernel | float) -> float:
    """A horizon that is given as a number or by its kernel."""
    width = (
        horizon.truncated().horizon
        if isinstance(horizon, Kernel)
        else real_number("horizon", horizon)
    )
    if not width > 0:
        raise ValueError(f"horizon must be positive, got {width}.")
    return width


@dataclass(frozen=True)
class FractionalKernel(Kernel):
    """``C r**(-d - 2s)`` for ``r < horizon``.

    Args:
        s: The order, in (0, 1). A ``fem.Constant`` is read again at each assembly. It may also be
            a symmetric function ``s(x, y)`` of two cells' midpoints, each of shape (3, n). C then
            follows each pair's order.
        horizon: The range. ``math.inf`` gives the integral fractional Laplacian.
        fractional_constant: Give a finite horizon the fractional Laplacian's C, so that the kernel
            tends to it as the horizon grows. Otherwise it tends to the Laplacian as that shrinks.

    Example:
        >>> FractionalKernel(0.75, horizon=0.2)
        FractionalKernel(s=0.75, horizon=0.2)
    """

    s: float | fem.Constant | PairFunction = field(hash=False)
    horizon: float
    fractional_constant: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.s, fem.Constant):
            self.truncated()
        elif isinstance(self.s, ufl.core.expr.Expr):
            raise TypeError("The order s must be a number, a fem.Constant or a function s(x, y).")
        elif callable(self.s):
            check_pair_function("order s", self.s)
        else:
            self._require("s", 0, 1)
        if self.horizon != math.inf:
            self._require("horizon", 0, math.inf)

    def truncated(self, reach: float = math.inf) -> Kernel:
        """The same kernel with the value that a ``fem.Constant`` order has now."""
        return replace(self, s=self.s.value[()]) if isinstance(self.s, fem.Constant) else self

    def signature(self) -> bytes:
        """What the kernel is now."""
        return repr(self.truncated()).encode()

    def _order(self) -> float:
        """For a variable order, one that stands in where only the kernel's kind matters."""
        return 0.25 if callable(self.s) else self.s

    def _singularity(self, dim: int) -> float:
        return dim + 2 * self._order()

    def _unit_factor(self, dim: int, second_moment: float) -> float:
        return float(self.unit_constants(np.array(self._order()), dim, self.horizon))

    def unit_constants(self, s: Floats, dim: int, unit: float) -> Floats:
        """C for each order, with lengths in ``unit``, which is the horizon if that is finite."""
        if math.isfinite(self.horizon) and not self.fractional_constant:
            return 4 * dim * (1 - s) / sphere_area(dim)
        constant = 4**s * s * special.gamma(s + dim / 2) / special.gamma(1 - s)
        return constant * unit ** (2 - 2 * s) / math.pi ** (dim / 2)

    def __repr__(self) -> str:
        more = ", fractional_constant=True" * bool(self.fractional_constant)
        return f"FractionalKernel(s={self.s!r}, horizon={self.horizon!r}{more})"


@dataclass(frozen=True)
class IntegrableKernel(Kernel):
    """``C r**-alpha`` for ``r < horizon``, with ``0 <= alpha < d + 2``."""

    alpha: float
    horizon: float

    def __post_init__(self) -> None:
        self._require_alpha()
        self._require_finite_horizon()

    def _singularity(self, dim: int) -> float:
        return self.alpha


@dataclass(frozen=True)
class ConstantKernel(IntegrableKernel):
    """``C`` for ``r < horizon``."""

    alpha: float = field(default=0.0, init=False, repr=False)


@dataclass(frozen=True)
class InverseDistanceKernel(IntegrableKernel):
    """``C / r`` for ``r < horizon``."""

    alpha: float = field(default=1.0, init=False, repr=False)


@dataclass(frozen=True)
class BondBasedKernel(Kernel):
    """Linear bond-based peridynamics on vector P1: ``(d + 2) C r**-alpha`` along each bond.

    Its local limit is isotropic elasticity with both Lamé parameters equal to one.
    """

    horizon: float
    alpha: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        self._require_alpha()
        self._require_finite_horizon()

    @property
    def _has_bonds(self) -> bool:
        return True

    def _singularity(self, dim: int) -> float:
        return self.alpha

    def _unit_factor(self, dim: int, second_moment: float) -> float:
        return (dim + 2) * super()._unit_factor(dim, second_moment)


@dataclass(frozen=True)
class RadialKernel(Kernel):
    """``C profile(r) r**-alpha`` for ``r < horizon``.

    Args:
        profile: A NumPy function of the distance, finite and non-negative. Like a coefficient, it
            is read again at each assembly. For a convolution without ``normalize``, any sign does.
        horizon: The range. With ``math.inf`` the profile ends where it has decayed to nothing.
            Without ``normalize`` it may also have a heavy tail, if its integral is finite.
        alpha: The strength of the singularity at zero.
        normalize: Choose C so that the local limit is the Laplacian. Otherwise C = 1.

    Example:
        >>> cone = RadialKernel(lambda r: 1 - r / 0.2, horizon=0.2)
        >>> cone.horizon
        0.2
    """

    profile: Profile = field(hash=False)
    horizon: float
    alpha: float = field(default=0.0, kw_only=True)
    normalize: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        self._require_alpha()
        check_profile(self.profile)
        if self.horizon != math.inf:
            self._require("horizon", 0, math.inf)
        r, values = sample_profile(self.profile, self._support(1.0))
        if not values.any():
            raise ValueError("The profile is zero everywhere within the horizon.")
        if self.normalize:
            require_non_negative(r, values)

    def _support(self, default: float) -> float:
        if math.isfinite(self.horizon):
            return self.horizon
        support = find_support(self.profile, self._singularity(1))
        return support if math.isfinite(support) else default

    def truncated(self, reach: float = math.inf) -> Kernel:
        """The same kernel without a needless infinite horizon, for pairs within ``reach``."""
        if math.isfinite(self.horizon):
            return self
        horizon = self._support(math.inf) if self.normalize else min(self._support(reach), reach)
        if math.isinf(horizon):
            raise ValueError(
                "The profile decays too slowly for an infinite horizon. Give it a finite one. On "
                "a mesh that is not periodic, normalize=False also does."
            )
        twin = copy.copy(self)
        object.__setattr__(twin, "horizon", horizon)
        return twin

    def has_heavy_tail(self, diameter: float) -> bool:
        """Whether it reaches so far beyond a mesh of this diameter that it has no local limit."""
        is_open = math.isinf(self.horizon) and not self.normalize
        return is_open and self._support(math.inf) > _FAR * diameter

    def for_operator(self, diameter: float, dim: int) -> Kernel:
        """A kernel with the same operator on a mesh of this diameter, that assemblers can take."""
        if not self.has_heavy_tail(diameter):
            return self.truncated()
        twin, start = copy.copy(self), 1.25 * diameter
        object.__setattr__(twin, "horizon", 2 * start)
        object.__setattr__(
            twin, "profile", fold_tail(self.profile, start, self._singularity(dim), dim)
        )
        return twin

    def require_non_negative(self) -> None:
        """Refuse a kernel that changes sign."""
        require_non_negative(*sample_profile(self.profile, self._support(1.0)))

    def _singularity(self, dim: int) -> float:
        return self.alpha

    def signature(self) -> bytes:
        """What the kernel is now. Unlike the object, it changes with the values of a profile."""
        shape = resolve_profile(self.profile, self._support(1.0), 0.0, 1, quiet=True)
        numbers = np.array(
            [self.horizon, self._singularity(1), self._singularity(2), self.normalize]
        )
        return hashlib.sha256(numbers.tobytes() + shape.values.tobytes()).digest()

    def _unit_shape(self, dim: int) -> RadialFunction:
        return resolve_profile(self.profile, self.horizon, self._singularity(dim), dim)

    def _unit_factor(self, dim: int, second_moment: float) -> float:
        if self.normalize:
            return super()._unit_factor(dim, second_moment)
        return self.horizon ** (dim + 2 - self._singularity(dim))


@dataclass(frozen=True)
class _Decay:
    """The profile ``exp(-(rate r)**power)``. Unlike a lambda, it compares by value."""

    rate: float
    power: int

    def __call__(self, r: Floats) -> Floats:
        return np.exp(-((self.rate * r) ** self.power))


@dataclass(frozen=True, init=False, repr=False)
class GaussianKernel(RadialKernel):
    """``C exp(-r**2 / (2 sigma**2))`` for ``r < horizon``."""

    sigma: float = 1.0

    def __init__(self, sigma: float, horizon: float, *, normalize: bool = True) -> None:
        object.__setattr__(self, "sigma", sigma)
        self._require("sigma", 0, math.inf)
        super().__init__(_Decay(math.sqrt(0.5) / self.sigma, 2), horizon, normalize=normalize)

    def __repr__(self) -> str:
        return (
            f"GaussianKernel(sigma={self.sigma}, horizon={self.horizon}, "
            f"normalize={self.normalize})"
        )


@dataclass(frozen=True, init=False, repr=False)
class TemperedFractionalKernel(RadialKernel):
    """``C exp(-rate r) r**(-d - 2s)`` for ``r < horizon``."""

    s: float = 0.5
    rate: float = 0.0

    def __init__(self, s: float, rate: float, horizon: float, *, normalize: bool = True) -> None:
        object.__setattr__(self, "s", s)
        object.__setattr__(self, "rate", rate)
        self._require("s", 0, 1)
        self._require("rate", 0, math.inf, closed=True)
        super().__init__(_Decay(self.rate, 1), horizon, normalize=normalize)

    def _require_alpha(self) -> None:
        """The singularity follows from ``s`` and the dimension."""

    def _singularity(self, dim: int) -> float:
        return dim + 2 * self.s

    def __repr__(self) -> str:
        return (
            f"TemperedFractionalKernel(s={self.s}, rate={self.rate}, horizon={self.horizon}, "
            f"normalize={self.normalize})"
        )


@dataclass(frozen=True)
class TwoPointKernel(Kernel):
    """``k(x, y) |x - y|**-alpha`` for ``|x - y| < horizon``.

    It serves in a convolution, and ``splice(None, kernel, region)`` gives the operator that
    integrates ``(u(x) - u(y))`` times it.

    Args:
        k: A bounded NumPy function of two arrays of points, each of shape (3, n). It may have any
            sign, need not be symmetric, and may depend on the direction where x = y. Elsewhere it
            should be smooth on the scale of a cell, also up to a cell beyond the horizon. Assembly
            raises ``ValueError`` if it cannot be integrated to ``tol``. On a periodic mesh, y is
            the image at its true distance from x.
        horizon: The range.
        alpha: The strength of the singularity, which must be less than the dimension.
        shape: That of a vector or a matrix kernel. k then returns the shape ``shape + (n,)``.

    Example:
        >>> TwoPointKernel(lambda x, y: (x[0] - y[0]) ** 2).horizon
        inf
    """

    k: PairFunction = field(hash=False)
    horizon: float = math.inf
    alpha: float = field(default=0.0, kw_only=True)
    shape: tuple[int, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        check_pair_function("kernel k", self.k)
        self._require("alpha", 0, 3, closed=True)
        if self.horizon != math.inf:
            self._require("horizon", 0, math.inf)
        is_listed = isinstance(self.shape, tuple | list) and len(self.shape) <= 2
        if not (is_listed and all(isinstance(n, numbers.Integral) and n > 0 for n in self.shape)):
            raise ValueError(f"shape must be (), (m,) or (m, n), got {self.shape!r}.")
        object.__setattr__(self, "shape", tuple(map(int, self.shape)))

    def _singularity(self, dim: int) -> float:
        return self.alpha

    def component(self, index: tuple[int, ...]) -> TwoPointKernel:
        """The scalar kernel at an index of ``shape``."""
        return replace(self, k=Component(self.k, self.shape, index), shape=()) if index else self

    def require_integrable(self, dim: int) -> None:
        """Refuse a singularity that is too strong."""
        if self.alpha >= dim:
            raise ValueError(
                f"A TwoPointKernel with alpha = {self.alpha:g} is not integrable in {dim}D. It "
                f"needs alpha < {dim}."
            )

    def samples(self, points: Floats) -> list[Floats]:
        """Its values at a few pairs near each of these points, to tell whether it has changed."""
        x, random = points.T, np.random.default_rng(0)
        others = [x[:, random.permutation(len(points))] for _ in range(4)]
        others += [x + share * (others[0] - x) for share in (0.1, 0.01, 0.001)]
        with np.errstate(all="ignore"):
            return [np.asarray(self.k(x.copy(), y), dtype=float) for y in others if x.size]
