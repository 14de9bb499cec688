"""A radial function as the pair loop reads it: plain, smoothed, and integrated along rays."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import roots_jacobi

from ....arrays import Floats, Ints
from ....geometry.loops.elements import MAX_DEGREE
from ....kernels.radial import RadialFunction
from ....simd.jit import inline
from ....simd.lookup import piecewise_cubic, store_argument
from ....simd.packs import Pack, aligned, at_least
from ...loops.tables import fit_cubics, interval_knots
from .smoothing import find_peaks, smoothed

#: The tables at fixed places: the function, the logarithm of r**2, and the first ray's weights.
PLAIN, LOGARITHM, RAYS = 0, 1, 2
MAX_NODES = 12  # on a ray. Their weights come from moments, which bear no more.
WIDTHS_PER_OCTAVE = 3
BITS = 9
_NARROWEST = 2.0**-12
# Beyond this power of t, Gauss's first node lies so near zero that differences there lose digits.
_STRONGEST = -0.99
_TAME = 100.0  # the factor by which a function may differ from a power, within the horizon


class Tables(NamedTuple):
    """Piecewise cubics in the squared distance.

    Attributes:
        cubics: The coefficients of all tables.
        offsets: For each, what to add to the number of an interval.
        shifts: For each, how many trailing bits of a double do not count towards the interval.
        floors: For each, where it starts.
        smooth: The first smoothed table. Table ``smooth + k`` has the width of class k.
        narrowest: The width of class zero.
        rays: By the chain's dimension and by whether the integrand is free of a slit's jump: the
            table of the first node's weight, the number of nodes, and the power of the measure.
        nodes: The nodes on each kind of ray, as parts of its length.
        lagrange: Their weights, as combinations of the measure's moments.
        is_tame: Whether the function is a power times a smooth factor that varies moderately.
    """

    cubics: Floats
    offsets: Ints
    shifts: Ints
    floors: Floats
    smooth: int
    narrowest: float
    rays: Ints
    nodes: Floats
    lagrange: Floats
    is_tame: bool


class Ray(NamedTuple):
    """Integrals of ``t**(power - 1) f(r t)`` times polynomials of ``degree``, over 0 < t < 1."""

    power: int
    degree: int


def _knots(bits: int, low: float, high: float) -> tuple[int, Floats]:
    first, last = np.array([low * low, high * high]).view(np.int64) >> (52 - bits)
    return int(first), interval_knots(bits, first, last + 1)


def _ray_rule(f: RadialFunction, ray: Ray, is_power: bool) -> tuple[Floats, Floats]:
    """The nodes, and their weights by moment. For a power of r they are Gauss's, so fewer do."""
    exponent = np.nan_to_num(f.exponent_at_zero(), posinf=0.0) + ray.power - 1
    if not exponent > _STRONGEST:
        exponent, is_power = 0.0, False
    count = min(ray.degree // 2 + 1 if is_power else ray.degree + 1, MAX_NODES)
    nodes = (roots_jacobi(count, 0.0, exponent)[0] + 1) / 2
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True)).T / nodes[:, None] ** (
        ray.power - 1
    )


def _ray_weights(f: RadialFunction, ray: Ray, weights: Floats, r: Floats) -> list[Floats]:
    """Each node's weight on rays of the lengths r. It is NaN if the integral is infinite."""
    if not f.exponent_at_zero() + ray.power > 1e-9:
        return [np.nan * r] * len(weights)
    # A nearly divergent integral needs all of f's panels, on most of which r**-n would overflow.
    used = (f.breaks[1:] >= r.min()) & (f.breaks[1:] <= 1.0)
    breaks = np.append(f.breaks[:-1][used], 1.0)
    moments = [
        f.times(power=n - 1).integral_from_zero().values[used] / f.r[used] ** n
        for n in range(ray.power, ray.power + len(weights))
    ]
    return [RadialFunction(breaks, np.tensordot(row, moments, 1))(r) for row in weights]


def create_tables(
    f: RadialFunction,
    jumps: Floats,
    rays: list[list[Ray]],
    is_power: bool,
    sizes: tuple[float, float],
    spread: float,
    dim: int,
) -> Tables:
    """Tabulate f for cells whose heights and diameters lie within ``sizes``.

    ``spread`` is a piece's smoothing width times its rule's degree, over its range of distance.
    """
    low, widest = min(sizes[0], 1.0) * 2.0**-12, 2.2 * sizes[1]
    first, x = _knots(BITS, low, 1.001)
    r = np.minimum(np.sqrt(x), 1 - 1e-15)
    parts = [(BITS, first, x, f(r))]
    first_log, x_log = _knots(7, low, 1 + widest)
    parts.append((7, first_log, x_log, np.log(x_log)))

    index = np.zeros((4, 2, 3), dtype=np.int64)
    nodes, lagrange = np.ones((4, 2, MAX_NODES)), np.zeros((4, 2, MAX_NODES, MAX_NODES))
    bits = BITS if len(jumps) > 1 or len(find_peaks(f, jumps)) else BITS - 2
    first, x = _knots(bits, low, 1.001)
    r, known = np.minimum(np.sqrt(x), 1.0), dict[Ray, int]()
    for chain, kinds in enumerate(rays):
        for kind, ray in enumerate(kinds):
            tau, weights = _ray_rule(f, ray, is_power)
            count = len(tau)
            nodes[chain, kind, :count], lagrange[chain, kind, :count, :count] = tau, weights
            if ray not in known:
                known[ray] = len(parts)
                parts += [(bits, first, x, w) for w in _ray_weights(f, ray, weights, r)]
            index[chain, kind] = known[ray], count, ray.power

    smooth = len(parts)
    narrowest = max(_NARROWEST, spread * sizes[0] / 8 / MAX_DEGREE[dim])
    classes = max(math.ceil(WIDTHS_PER_OCTAVE * math.log2(spread * widest / 2 / narrowest)), 0) + 2
    for width in narrowest * 2 ** (np.arange(classes) / WIDTHS_PER_OCTAVE):
        reach = min(1.3 * width * (MAX_DEGREE[dim] + 2) / spread, widest)
        bits = min(max(math.ceil(math.log2(6 / width)), 6), 15)
        first, x = _knots(bits, max(jumps[0, 0] * 0.99 - reach, low), 1.01 + reach)
        parts.append((bits, first, x, smoothed(f, jumps, width, np.sqrt(x))))

    lengths = np.array([part[2].shape[1] for part in parts])
    cubics = aligned(lengths.sum(), 4)
    cubics[:] = np.vstack([fit_cubics(x, values) for _, _, x, values in parts])
    offsets = lengths.cumsum() - lengths - [part[1] for part in parts]
    shifts, floors = (
        np.array([52 - part[0] for part in parts]),
        np.array([part[2][0, 0] for part in parts]),
    )
    factor = f.times(power=-np.nan_to_num(f.exponent_at_zero(), posinf=0.0)).values[f.r < 1]
    is_smooth = len(jumps) == 1 and not len(find_peaks(f, jumps))
    is_tame = is_smooth and bool(np.abs(factor).max() < _TAME * (factor * np.sign(factor[0])).min())
    return Tables(
        cubics, offsets, shifts, floors, smooth, narrowest, index, nodes, lagrange, is_tame
    )


@inline
def look_up(tables: Tables, table: int, squared: Pack, scratch: Floats) -> Pack:
    """A table's values at four squared distances."""
    store_argument(scratch, 0, at_least(squared, tables.floors[table]), tables.shifts[table])
    return piecewise_cubic(tables.cubics, tables.offsets[table], scratch, 0)


@inline
def small_exponential(x: Pack) -> Pack:
    """The 32nd root of exp(x), for an x of a few units."""
    x = x * (1 / 32)
    square = x * x
    low = (x + 1.0) + square * (x * (1 / 6) + 0.5)
    high = (x * (1 / 120) + 1 / 24) + square * (x * (1 / 5040) + 1 / 720)
    return low + (square * square) * high


@inline
def amplify(x: Pack) -> Pack:
    """The 32nd power."""
    for _ in range(5):
        x = x * x
    return x


@inline
def relative_power(
    tables: Tables, squared: Pack, centre: float, power: float, scratch: Floats
) -> Pack:
    """``(squared / exp(centre))**power``, for ratios within a few octaves of one."""
    return amplify(
        small_exponential((look_up(tables, LOGARITHM, squared, scratch) - centre) * power)
    )
