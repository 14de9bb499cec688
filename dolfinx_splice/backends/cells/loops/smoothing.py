"""Where a kernel jumps, and how to smooth it there without changing its integrals.

A Gauss rule samples a jump badly. But a pair of cells sees the kernel only through the distribution
of their distances, which is smooth. So the waves that the rule cannot resolve may be filtered out
of the kernel. The error then falls like ``degree**-(d + 1)`` or faster, with no clipping.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev, hermite_e
from scipy.special import ndtr

from ....arrays import Floats
from ....kernels.radial import RadialFunction

ORDERS = 4  # of the derivatives whose jumps are smoothed, the value's included
SIZED = 7  # and of those whose jumps count in the choice of a rule
_TERMS = 8  # The filter keeps polynomials of a degree below twice this.
_STEP = 1e-6  # of the differences that find a jump, relative to the radius
_FINE = 2e-4  # panels, likewise, of which a run closes in on one place
_CHORD = 0.1
_STEEP = 12.0  # a wave number times the radius


def _horizon_jump(f: RadialFunction) -> Floats:
    last = np.flatnonzero(f.breaks == 1.0)[0] - 1
    series, width = f.series[last], 1 - f.breaks[last]
    # High derivatives would magnify the rounding errors of the values.
    series = series * (np.abs(series) > 2e-15 * np.abs(f(np.linspace(0.7, 1, 20))).max())
    drop = [-chebyshev.chebval(1.0, chebyshev.chebder(series, k, 2 / width)) for k in range(SIZED)]
    if width <= 1e-3:  # It has no derivatives there, as a root has none. A chord stands in.
        drop[1:] = [(float(f(1 - _CHORD)) + drop[0]) / _CHORD] + [0.0] * (SIZED - 2)
    return np.array([1.0, *drop])


def _inner_jumps(f: RadialFunction) -> Floats:
    """A profile's panels were halved towards each of its jumps, and less far towards its kinks."""
    inside = (f.breaks > 1e-7) & (f.breaks < 1 - 8 * _STEP)
    r, widths = f.breaks[inside], np.diff(f.breaks)[inside[:-1]]
    is_fine = widths < _FINE * r
    clusters = np.cumsum(np.append(True, ~is_fine[:-1]))
    order = np.lexsort((widths, clusters))
    chosen = order[np.append(True, np.diff(clusters[order]) > 0)]
    r, steps = r[chosen], np.maximum(_STEP * r, 2.5 * widths * is_fine)[chosen]
    values = f(r + np.outer([-3, -2, -1, 1, 2, 3], steps))
    # Both sides are continued as parabolas, so that a curvature is not taken for a kink.
    jump, kink = np.array([[-1, 3, -3, 3, -3, 1], [-1.5, 4, -2.5, -2.5, 4, -1.5]]) @ values
    size = np.abs(values).max(axis=0) + 1e-6 * np.abs(f(np.linspace(0.01, 1, 200))).max()
    rough = (np.abs(jump) > 1e-8 * size) | (np.abs(kink) > 1e-2 * steps / r * size)
    rows = np.column_stack([r, jump, kink / steps, np.zeros((len(r), SIZED - 2))])
    return rows[rough & (r + 3 * steps < 1)]


def find_jumps(f: RadialFunction) -> Floats:
    """Rows ``(r, jump of f, of f', ...)`` for the jumps and kinks of f. The horizon's is last."""
    return np.vstack([_inner_jumps(f), _horizon_jump(f)])


def find_peaks(f: RadialFunction, jumps: Floats) -> Floats:
    """Radii around which f turns faster than a power of r does, or a root at one of its jumps."""
    widths, r = np.diff(f.breaks), (f.breaks[1:] + f.breaks[:-1]) / 2
    places = np.append(0.0, jumps[:, 0])
    after = np.minimum(np.searchsorted(places, r), len(jumps))
    apart = np.minimum(np.where(after > 1, r - places[after - 1], r), np.abs(places[after] - r))
    # The sixth coefficient of a wave. The tail of a bell is no peak.
    wave = (_STEEP * widths / (4 * np.minimum(r, 4 * apart + widths))) ** 6 / 360
    sizes = np.maximum(np.abs(f.values).max(axis=1), np.abs(f(r / 2)))
    least = np.maximum(wave, 1e-13) * np.maximum(sizes, 1e-12 * sizes[r > 0.01].max())
    return r[(np.abs(f.series[:, 6]) > least) & (widths > _FINE * r)]


def _filtered_ramps(x: Floats) -> Floats:
    """By k, what the filter adds to the ramp ``max(x, 0)**k / k!``."""
    left = -np.abs(x)
    bell = np.exp(-left * left / 2) / math.sqrt(2 * math.pi)
    # The repeated integrals of a Gaussian, and for negative k its derivatives.
    integrals = {
        -1 - n: (-1) ** n * hermite_e.hermeval(left, np.eye(n + 1)[n]) * bell
        for n in range(2 * _TERMS)
    }
    integrals[0] = ndtr(left)
    for k in range(1, ORDERS):
        integrals[k] = (left * integrals[k - 1] + integrals[k - 2]) / k
    return np.array(
        [
            np.where(x >= 0, (-1.0) ** (k + 1), 1.0)
            * sum((-0.5) ** m / math.factorial(m) * integrals[k - 2 * m] for m in range(_TERMS))
            for k in range(ORDERS)
        ]
    )


def smoothed(f: RadialFunction, jumps: Floats, width: float, r: Floats) -> Floats:
    """The values at r of f, with its jumps filtered over ``width``."""
    values = f(r)
    for place, *sizes in jumps:
        near = np.abs(r - place) < 9 * width
        ramps = _filtered_ramps((r[near] - place) / width)
        values[near] += (sizes[:ORDERS] * width ** np.arange(ORDERS)) @ ramps
    return values


def inner_ramps(jumps: Floats, r: Floats) -> Floats:
    """The values at r of a step and a ramp at each inner jump."""
    values = np.zeros_like(r)
    for place, jump, kink, *_ in jumps[:-1]:
        values += (r >= place) * (jump + kink * (r - place))
    return values
