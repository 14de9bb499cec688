"""Functions of the radius, held to machine precision as polynomials on panels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import numpy.typing as npt
from numpy.polynomial import chebyshev

from ..arrays import Floats

_DEGREE = 19
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
# values @ _FROM_LEFT integrates from -1 to each node.
_FROM_LEFT = chebyshev.chebval(_NODES, chebyshev.chebint(_TO_SERIES.T, lbnd=-1))
_FROM_LEFT[:, 0] = 0.0
_TO_RIGHT = _FROM_LEFT[::-1, ::-1]

#: Half-octave panels, with a break at the horizon r = 1.
STANDARD_BREAKS = 2.0 ** (np.arange(-160, 97) / 2)


def panel_nodes(left: Floats, right: Floats) -> Floats:
    """The interpolation nodes of each panel, with the end nodes just inside it."""
    nodes = left[:, None] + np.outer(right - left, (_NODES + 1) / 2)
    nodes[:, 0] = np.nextafter(left, right)
    nodes[:, -1] = np.nextafter(right, left)
    return nodes


def unresolved_part(values: Floats) -> Floats:
    """For each panel, the size of what its polynomial misses."""
    return np.abs((values @ _TO_SERIES)[:, -4:]).max(axis=1)


@dataclass(frozen=True, eq=False)
class RadialFunction:
    """A function of r > 0. Below the first panel it continues as a power of r."""

    breaks: Floats
    values: Floats

    @classmethod
    def sample(
        cls, function: Callable[[Floats], Floats], breaks: Floats = STANDARD_BREAKS
    ) -> RadialFunction:
        """Interpolate ``function`` on the panels between ``breaks`` and zero it beyond r = 1."""
        r = panel_nodes(breaks[:-1], breaks[1:])
        values = np.zeros_like(r)
        inside = breaks[:-1] < 1.0
        values[inside] = function(r[inside])
        return cls(breaks, values)

    @cached_property
    def r(self) -> Floats:
        """The nodes at which ``values`` are held."""
        return panel_nodes(self.breaks[:-1], self.breaks[1:])

    @cached_property
    def series(self) -> Floats:
        """The Chebyshev coefficients on each panel."""
        return self.values @ _TO_SERIES

    def __call__(self, r: npt.ArrayLike) -> Floats:
        r = np.clip(r, self.breaks[0], self.breaks[-1])
        panel = np.clip(np.searchsorted(self.breaks, r, side="right") - 1, 0, len(self.values) - 1)
        left, right = self.breaks[panel], self.breaks[panel + 1]
        series = np.ascontiguousarray(self.series.T)
        t = 2 * (r - left) / (right - left) - 1
        last = before_last = np.zeros_like(t)
        for coefficient in series[:0:-1]:  # Clenshaw's recurrence
            last, before_last = coefficient[panel] + 2 * t * last - before_last, last
        return series[0][panel] + t * last - before_last

    def times(self, factor: float = 1.0, power: float = 0.0) -> RadialFunction:
        """The function ``factor * r**power * f(r)``."""
        return RadialFunction(self.breaks, factor * self.r**power * self.values)

    def exponent_at_zero(self) -> float:
        """The power of r that the function follows near zero; infinite where it vanishes."""
        first, later = self.values[0, 0], self.values[16, 0]
        if first * later <= 0.0:
            return np.inf
        return float(np.log(later / first) / np.log(self.breaks[16] / self.breaks[0]))

    def integral_outwards(self) -> RadialFunction:
        """The function r -> integral of f from r to infinity."""
        within = (self.values @ _TO_RIGHT) * (np.diff(self.breaks) / 2)[:, None]
        beyond = np.append(np.cumsum(within[:0:-1, 0])[::-1], 0.0)
        return RadialFunction(self.breaks, within + beyond[:, None])

    def integral_from_zero(self) -> RadialFunction:
        """The function r -> integral of f from 0 to r."""
        within = (self.values @ _FROM_LEFT) * (np.diff(self.breaks) / 2)[:, None]
        head = self.values[0, 0] * self.breaks[0] / (self.exponent_at_zero() + 1)
        before = np.cumsum(np.append(head, within[:-1, -1]))
        return RadialFunction(self.breaks, within + before[:, None])

    @cached_property
    def _outwards(self) -> RadialFunction:
        return self.integral_outwards()

    def means(self, edges: Floats) -> Floats:
        """Those between consecutive radii along the last axis. Unlike samples they miss no peak."""
        integrals = self._outwards(edges)
        means = -np.diff(integrals)
        is_blurred = np.abs(means) <= 1e-8 * np.abs(integrals[..., 1:])  # by rounding
        means /= np.where(is_blurred, 1.0, np.diff(edges))
        means[is_blurred] = self((edges[..., 1:] + edges[..., :-1])[is_blurred] / 2)
        return means

    def typical_size(self, radii: Floats, dim: int) -> Floats:
        """Roughly the mean of ``|f|`` over balls of these radii. It is finite, and never zero."""
        t = (np.arange(2000) + 0.5) / 2000
        sizes: Floats = np.average(np.abs(self(np.outer(radii, t))), axis=1, weights=t ** (dim - 1))
        return sizes + 1e-300

    def moment(self, power: float) -> float:
        """The integral of ``r**power * f(r)`` over all r."""
        return float(self.times(power=power).integral_from_zero().values[-1, -1])

    def ball_mean(self, dim: int) -> RadialFunction:
        """The function r -> mean of f(|z|) over the ``dim``-dimensional ball of radius r."""
        return self.times(dim, dim - 1).integral_from_zero().times(power=-dim)
