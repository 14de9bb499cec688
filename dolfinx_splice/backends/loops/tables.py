"""Any potential as a table of cubics in the squared distance.

The leading bits of a double select its interval, so a look-up needs no logarithm, power or root,
and costs the same for every kernel.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...kernels.potentials import Potential
from ...kernels.radial import RadialFunction
from ...simd.jit import inline
from ...simd.lookup import piecewise_cubic_wide, piecewise_full, store_argument, store_arguments
from ...simd.packs import WIDE, Pack, aligned, aligned_copy, float_bits

MAX_BITS = 12
_ENTRY = 2 * WIDE

# Interpolating at both ends of an interval makes the table continuous.
_KNOTS = np.array([0.0, 1 - math.sqrt(0.5), math.sqrt(0.5), 1.0])


class Table(NamedTuple):
    """A potential (level 0), and the radial means of it that touching facets need.

    Attributes:
        cubics: Coefficients, by level and interval.
        first: The number of the first interval.
        shift: How many trailing bits of a double do not count towards its interval.
        floor: Where the first interval starts.
        amplitude: The size of the potential's variation, by level and octave.
    """

    cubics: Floats
    first: int
    shift: int
    floor: float
    amplitude: Floats


def interval_knots(bits: int, first: int, last: int) -> Floats:
    """By knot and interval, the squared distances at which a table's cubics interpolate."""
    edges = (np.arange(first, last + 1, dtype=np.int64) << (52 - bits)).view(float)
    return edges[:-1] + np.outer(_KNOTS, np.diff(edges))


def fit_cubics(x: Floats, values: Floats) -> Floats:
    """Monomial coefficients of the cubics through four points each, by divided differences."""
    differences = values.copy()
    for k in range(1, 4):
        differences[k:] = (differences[k:] - differences[k - 1 : -1]) / (x[k:] - x[:-k])
    cubics = np.zeros_like(values)
    for k in range(3, -1, -1):
        cubics = np.vstack([differences[k], cubics[:-1]]) - x[k] * cubics
    return cubics.T


def tabulate(
    levels: list[RadialFunction], bits: int, octaves: tuple[int, int], has_horizon: bool
) -> Table:
    """A table of several functions, between two powers of two of the squared distance."""
    low, high = octaves
    first = (1023 + low) << bits
    x = interval_knots(bits, first, (1023 + high) << bits)
    cubics = np.stack([fit_cubics(x, level(np.sqrt(x))) for level in levels])
    cubics[np.ix_([level(2.0) == 0.0 for level in levels], x[0] >= 1.0)] = 0.0

    # The change per unit of log r, and its maximum nearby: a potential that levels off at the
    # horizon still has the higher derivatives of its singular part.
    r = 2.0 ** (np.arange(low - 3, high + 4) / 2)
    slopes = np.abs(np.diff([level(r) for level in levels])) / math.log(math.sqrt(2))
    if not has_horizon:  # The drop at r = 1 is never seen.
        slopes[:, r[1:] >= 1.0] = 0.0
    amplitude = np.lib.stride_tricks.sliding_window_view(slopes, 7, axis=1).max(axis=2)
    return Table(aligned_copy(cubics), first, 52 - bits, 2.0**low, np.ascontiguousarray(amplitude))


@lru_cache(maxsize=8)
def _with_means(potential: Potential, dim: int, bits: int, octaves: tuple[int, int]) -> Table:
    levels = [potential.function]
    for pair_dim in range(2 * dim - 2, 2 * dim - 2 - (dim if dim > 1 else 0), -1):
        levels.append(levels[-1].ball_mean(pair_dim))
    table = tabulate(levels, bits, octaves, len(potential.roughness) > 0)
    if dim == 1:
        table.cubics[0, 0] = [potential.at_zero, 0.0, 0.0, 0.0]
    return table


def octaves_for(sizes: tuple[float, float], dim: int) -> tuple[int, int]:
    """The range of a table for cells whose heights and diameters lie within ``sizes``."""
    low = 2 * math.floor(math.log2(min(sizes[0], 1.0))) - (20 if dim > 1 else 2)
    return low, 2 * math.ceil(math.log2(1.1 + 5 * sizes[1]))


def create_table(potential: Potential, dim: int, tol: float, sizes: tuple[float, float]) -> Table:
    """Tabulate ``potential`` for a mesh whose cells' heights and diameters lie within ``sizes``.

    A matrix entry is a fourth difference of the potential, so the table's error counts
    ``(horizon / h)**4`` times.
    """
    bits = math.ceil(-math.log2(min(sizes[0], 1.0)) - math.log2(800 * tol) / 4)
    if len(potential.roughness) > 1 and potential.order == 2:
        bits += 3  # Cubics converge more slowly across a jump in the second derivative.
    bits = min(max(bits, 6 if dim > 1 else 11), MAX_BITS)
    return _with_means(potential, dim, bits, octaves_for(sizes, dim))


def long_range_size(table: Table, level: int = 0) -> float:
    """How much the potential varies at half the horizon, or nearer in if it has faded by then."""
    inwards = table.amplitude[level, -round(math.log2(table.floor)) - 2 :: -1]
    return float((inwards * 0.5 ** np.arange(len(inwards))).max())


def table_noise(table: Table) -> float:
    """The typical error of a look-up at long range, from rounding and from interpolation."""
    return long_range_size(table) * (2e-16 + 2.0 ** (4 * (table.shift - 52)) / 2000)


def create_queue(packs: int) -> Floats:
    """Room for this many packs of squared distances."""
    return aligned(packs * _ENTRY)


@inline
def queue(table: Table, queued: Floats, k: int, squared_distance: Pack) -> None:
    """Make a pack of squared distances, none below ``table.floor``, the k-th pack of ``queued``.

    Looking them up some time later keeps the chains of dependent instructions short.
    """
    store_argument(queued, k * _ENTRY, squared_distance, table.shift)


@inline
def queue_two(table: Table, queued: Floats, k: int, squared_distances: tuple[Pack, Pack]) -> None:
    """The same for two packs. Beyond the table, the values mean nothing."""
    last = table.first + table.cubics.shape[1] - 1
    store_arguments(queued, k * _ENTRY, squared_distances, table.shift, last)


@inline
def queued_value(table: Table, level: int, queued: Floats, k: int) -> Pack:
    """The function at the k-th pack of ``queued``."""
    offset = level * table.cubics.shape[1] - table.first
    return piecewise_cubic_wide(table.cubics, offset, queued, k * _ENTRY)


@inline
def queued_full(table: Table, queued: Floats, k: int) -> Pack:
    """The same for the potential itself, and packs that fill a cache line."""
    return piecewise_full(table.cubics, -table.first, queued, k * _ENTRY)


@inline
def amplitude_at(table: Table, level: int, distance: float) -> float:
    """How much the tabulated function varies around ``distance``."""
    octave = (float_bits(distance * distance) >> 52) - (float_bits(table.floor) >> 52)
    return table.amplitude[level, min(max(octave, 0), table.amplitude.shape[1] - 1)]
