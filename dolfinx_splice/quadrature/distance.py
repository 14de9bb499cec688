"""Exact distances between points, segments and triangles that do not cross."""

import math

from ..arrays import Bools, Floats, Ints
from .jit import entry, inline, inner

Vector = tuple[float, float, float]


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
    """The quotient, clamped to [0, 1]."""
    return min(max(numerator, 0.0), denominator) / (denominator + 1e-300)


@inner
def between_segments(p: Vector, p_end: Vector, q: Vector, q_end: Vector) -> float:
    """The squared distance. Either segment may be a single point."""
    u, v, w = minus(p_end, p), minus(q_end, q), minus(p, q)
    uu, uv, vv, uw, vw = dot(u, u), dot(u, v), dot(v, v), dot(u, w), dot(v, w)
    s = _fraction(uv * vw - vv * uw, max(uu * vv - uv * uv, 0.0))
    t = _fraction(uv * s + vw, vv)
    s = _fraction(uv * t - uw, uu)
    gap = plus_scaled(plus_scaled(w, s, u), -t, v)
    return dot(gap, gap)


@inner
def _above_triangle(points: Floats, count: int, triangle: Floats) -> float:
    """The least squared height of those points that project into the triangle."""
    origin = corner(triangle, 0)
    u, v = minus(corner(triangle, 1), origin), minus(corner(triangle, 2), origin)
    uu, uv, vv = dot(u, u), dot(u, v), dot(v, v)
    scale = 1.0 / (uu * vv - uv * uv)
    best = math.inf
    for k in range(count):
        w = minus(corner(points, k), origin)
        s = (vv * dot(u, w) - uv * dot(v, w)) * scale
        t = (uu * dot(v, w) - uv * dot(u, w)) * scale
        if s >= 0.0 and t >= 0.0 and s + t <= 1.0:
            gap = plus_scaled(plus_scaled(w, -s, u), -t, v)
            best = min(best, dot(gap, gap))
    return best


@inner
def simplex_distance(a: Floats, a_dim: int, b: Floats, b_dim: int) -> float:
    """The distance between two simplices of dimension at most two."""
    best = math.inf
    for i in range(3 if a_dim == 2 else 1):
        p, p_end = corner(a, i), corner(a, i + 1 if i < a_dim else 0)
        for j in range(3 if b_dim == 2 else 1):
            q, q_end = corner(b, j), corner(b, j + 1 if j < b_dim else 0)
            best = min(best, between_segments(p, p_end, q, q_end))
    if b_dim == 2:
        best = min(best, _above_triangle(a, a_dim + 1, b))
    if a_dim == 2:
        best = min(best, _above_triangle(b, b_dim + 1, a))
    return math.sqrt(best)


@entry
def mark_within(
    faces: Floats, reach: Floats, starts: Ints, listed: Ints, walls: Floats, found: Bools
) -> None:
    """Mark each cell, given by its ``faces``, that is within its reach of a listed wall."""
    dim = walls.shape[1] - 1
    for cell in range(len(faces)):
        for k in range(starts[cell], starts[cell + 1]):
            for face in range(faces.shape[1]):
                if simplex_distance(faces[cell, face], dim, walls[listed[k]], dim) < reach[cell]:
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
