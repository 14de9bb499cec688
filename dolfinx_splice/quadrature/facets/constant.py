"""The constant kernel's potential in 3D, ``(1 - r)**4 (1 + 4 / r)``, summed over a rule in singles.

That takes less time than look-ups. Roots and quotients wait for the same unit of the processor, so
the quotients of a sum are brought to a common denominator, and divided once.
"""

from ..jit import inline
from ..simd import Pack, at_most, float_bits, root

#: The sum of the terms with no quotient, and the numerator and the denominator of the others.
Sums = tuple[Pack, Pack, Pack]

_START, _OCTAVES = 2.0**120, 220  # of the denominator, and how far it may fall


@inline
def stays_in_range(gap: float, points: int) -> bool:
    """Whether the denominator does. Distances exceed half the effective gap, on the whole."""
    return points * ((float_bits(2.0) - float_bits(gap)) >> 44) < _OCTAVES << 8


@inline
def distance_in_reach(square: Pack) -> Pack:
    """The root, or the horizon if that is less."""
    return root(at_most(square, 1.0))


@inline
def start_sums(zero: Pack) -> Sums:
    """Those of no points."""
    return zero, zero, zero + _START


@inline
def add_point(sums: Sums, r: Pack, weight: float) -> Sums:
    """The sums with one more point, at a distance in reach."""
    depth = (1.0 - r) * (1.0 - r)
    term = (depth * depth) * weight
    return sums[0] + term, sums[1] * r + term * sums[2], sums[2] * r


@inline
def end_sums(sums: Sums) -> Pack:
    """The weighted sum of the potential."""
    return sums[0] + 4.0 * (sums[1] / sums[2])
