"""Exact distances between points, segments and triangles that do not cross.

A coordinate may be a pack, with another simplex in each lane.
"""

import math
from collections.abc import Sequence

from ...arrays import Bools, Floats, Ints
from ...simd.jit import entry, inline, inner
from ...simd.packs import Pack, at_least, at_most, if_below, magnitude, root

Vector = tuple[float, float, float]
#: A segment has its first corner again as the third, and a point has it three times.
Simplex = tuple[Vector, Vector, Vector]


@inline
def corner(simplex: Floats, k: int) -> Vector:
    """Row ``k`` of an array of points."""
    return simplex[k, 0], simplex[k, 1], simplex[k, 2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    """a - b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def plus_scaled(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor * b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _fraction(numerator: float, denominator: float) -> float:
    """The quotient, clamped to [0, 1]. The division need not wait for the numerator."""
    return at_most(at_least(numerator * (1.0 / (denominator + 1e-300)), 0.0), 1.0)


@inline
def between_segments(p: Vector, p_end: Vector, q: Vector, q_end: Vector) -> float:
    """The squared distance. Either segment may be a single point."""
    u, v, w = minus(p_end, p), minus(q_end, q), minus(p, q)
    uu, uv, vv, uw, vw = dot(u, u), dot(u, v), dot(v, v), dot(u, w), dot(v, w)
    s = _fraction(uv * vw - vv * uw, at_least(uu * vv - uv * uv, 0.0))
    t = _fraction(uv * s + vw, vv)
    s = _fraction(uv * t - uw, uu)
    gap = plus_scaled(plus_scaled(w, s, u), 0.0 - t, v)
    return dot(gap, gap)


@inline
def rotated(simplex: Simplex) -> Simplex:
    """The same, from its second corner on."""
    return simplex[1], simplex[2], simplex[0]


@inline
def _above_triangle(point: Vector, triangle: Simplex) -> float:
    """The squared height of a point if it projects into the triangle, and else infinity."""
    u, v, w = (
        minus(triangle[1], triangle[0]),
        minus(triangle[2], triangle[0]),
        minus(triangle[0], point),
    )
    uu, uv, vv, uw, vw = dot(u, u), dot(u, v), dot(v, v), dot(u, w), dot(v, w)
    scale = 1.0 / (uu * vv - uv * uv)  # Without an area, s and t are NaN.
    s, t = (uv * vw - vv * uw) * scale, (uv * uw - uu * vw) * scale
    gap = plus_scaled(plus_scaled(w, s, u), t, v)
    return if_below(-1e-300, at_most(at_most(s, t), 1.0 - (s + t)), dot(gap, gap), math.inf)


@inner
def simplex_distance(a: Simplex, b: Simplex, triangles: bool) -> float:
    """The distance between two simplices. Unless ``triangles`` is set, neither may be one."""
    best = 0.0 * a[0][0] + math.inf
    for _ in range(3 if triangles else 1):
        for _ in range(3 if triangles else 1):
            best, b = at_most(between_segments(a[0], a[1], b[0], b[1]), best), rotated(b)
        a = rotated(a)
    for _ in range(2 if triangles else 0):
        points = a
        for _ in range(3):
            best, points = at_most(_above_triangle(points[0], b), best), rotated(points)
        a, b = b, a
    return root(best)


@inline
def _simplex(corners: Floats) -> Simplex:
    return corner(corners, 0), corner(corners, 1 % len(corners)), corner(corners, 2 % len(corners))


@entry
def mark_within(
    faces: Floats, reach: Floats, starts: Ints, listed: Ints, boundary_facets: Floats, found: Bools
) -> None:
    """Mark each cell, given by its ``faces``, that is within reach of a listed boundary facet."""
    triangles = boundary_facets.shape[1] == 3
    for cell in range(len(faces)):
        for k in range(starts[cell], starts[cell + 1]):
            for face in range(faces.shape[1]):
                a, b = _simplex(faces[cell, face]), _simplex(boundary_facets[listed[k]])
                if simplex_distance(a, b, triangles) < reach[cell]:
                    found[cell] = True
            if found[cell]:
                break


@inline
def precedes(a: Floats, b: Floats) -> bool:
    """An order of two sets of corners that does not depend on their numbering in a mesh."""
    for k in range(len(a)):
        for axis in range(3):
            if a[k, axis] != b[k, axis]:
                return a[k, axis] < b[k, axis]
    return True


@inline
def least_squared_distance(axis: Sequence[Pack], u: Sequence[Pack], v: Sequence[Pack]) -> Pack:
    """A lower bound for two segments in a plane, from their centres' offset and half edges."""
    x, y = axis[0], axis[1]
    return (x * x + y * y) - 2.0 * (magnitude(x * u[0] + y * u[1]) + magnitude(x * v[0] + y * v[1]))
