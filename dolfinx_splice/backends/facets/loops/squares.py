"""The squared distance between a point of either simplex, as a polynomial in their coordinates."""

from ....geometry.loops.distance import Vector, dot
from ....simd.jit import inline
from ....simd.packs import Pack

#: The coefficients of s, t, s**2, s t and t**2.
Terms = tuple[Pack, Pack, Pack, Pack, Pack]


@inline
def own_terms(axis: Vector, u: Vector, v: Vector, sign: float) -> Terms:
    """Those of ``|axis + sign * (s u + t v)|**2``."""
    return 2 * sign * dot(axis, u), 2 * sign * dot(axis, v), dot(u, u), 2.0 * dot(u, v), dot(v, v)


@inline
def mixed_terms(u: Vector, v: Vector, p: Vector, q: Vector) -> tuple[Pack, Pack, Pack, Pack]:
    """In ``|s u + t v - a p - b q|**2``, the coefficients of s a, s b, t a and t b."""
    return -2.0 * dot(u, p), -2.0 * dot(u, q), -2.0 * dot(v, p), -2.0 * dot(v, q)


@inline
def evaluate(terms: Terms, s: Pack, t: Pack) -> Pack:
    """The sum of the terms at a point."""
    return s * (terms[0] + s * terms[2] + t * terms[3]) + t * (terms[1] + t * terms[4])
