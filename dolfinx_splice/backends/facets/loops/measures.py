"""What eight pieces need at once: their common vertices, or else their rules."""

import math

from ....arrays import Floats
from ....geometry.loops.distance import Simplex, Vector, dot, minus, plus_scaled, simplex_distance
from ....simd.gathers import load_strided
from ....simd.jit import inline
from ....simd.packs import (
    LANES,
    WIDE,
    Pack,
    as_float32,
    as_float64,
    at_least,
    at_most,
    below,
    if_below,
    item,
    load_wide,
    root,
    splat_wide,
    store,
)
from ...loops.tables import Table, amplitude_at
from .. import calibration
from .float32 import Float32Tables, allows_float32
from .orders import ErrorModel, choose_degree, effective_gap, jumps_between
from .pieces import DIMS, LEVEL, SIDE, WIDTH
from .squares import Terms, mixed_terms, own_terms

#: Where ``measure`` leaves its packs. Each side has its own gap, amplitude, degree and error.
#: For triangles, the first side's gap ends up as the lesser one.
COMMON, GAPS, _AMPLITUDES, DEGREES, ERRORS = (WIDE * k for k in (0, 1, 3, 5, 7))
#: The coefficients of the squared distance follow: the constant, the mixed ones, and each side's.
CONSTANT, MIXED, _TERMS, SIZE = (WIDE * k for k in (9, 10, 14, 24))

_APART = 9.0  # in place of ``3 i + j`` for the common vertices i and j


@inline
def _simplices(pieces: Floats, at: int) -> Simplex:
    p, q = load_strided(pieces, at, WIDTH), load_strided(pieces, at + LANES, WIDTH)
    r = load_strided(pieces, at + 2 * LANES, WIDTH)
    return (p[0], p[1], p[2]), (q[0], q[1], q[2]), (r[0], r[1], r[2])


@inline
def _ball(simplex: Simplex, dim: Pack) -> tuple[Vector, Pack]:
    """The centre and the radius."""
    u, v = minus(simplex[1], simplex[0]), minus(simplex[2], simplex[0])
    share = if_below(dim, 2.0, 0.5, 1 / 3)
    offset = (u[0] + v[0]) * share, (u[1] + v[1]) * share, (u[2] + v[2]) * share
    to_u, to_v = minus(u, offset), minus(v, offset)
    squared = at_least(dot(offset, offset), at_least(dot(to_u, to_u), dot(to_v, to_v)))
    return plus_scaled(simplex[0], 1.0, offset), root(squared)


@inline
def _if_same(p: Vector, q: Vector, then: Pack, otherwise: Pack) -> Pack:
    apart = minus(p, q)
    return if_below(dot(apart, apart), 1e-300, then, otherwise)


@inline
def _match(p: Vector, b: Simplex, first: float, otherwise: Pack) -> Pack:
    found = _if_same(p, b[1], first + 1, _if_same(p, b[2], first + 2, otherwise))
    return _if_same(p, b[0], first, found)


@inline
def _common_vertices(a: Simplex, b: Simplex) -> Pack:
    return _match(a[0], b, 0.0, _match(a[1], b, 3.0, _match(a[2], b, 6.0, splat_wide(_APART))))


@inline
def _rounded(p: Vector, origin: Vector, scale: Pack) -> Vector:
    x, y, z = minus(p, origin)
    return as_float32(x * scale), as_float32(y * scale), as_float32(z * scale)


@inline
def rough_distance(a: Simplex, b: Simplex, size: Pack) -> Pack:
    """That of triangles about ``size`` across, in single precision: enough to choose a rule."""
    at, scale = a[0], 1.0 / size
    first = _rounded(a[0], at, scale), _rounded(a[1], at, scale), _rounded(a[2], at, scale)
    second = _rounded(b[0], at, scale), _rounded(b[1], at, scale), _rounded(b[2], at, scale)
    return size * as_float64(simplex_distance(first, second, True))


@inline
def _separation(a: Simplex, b: Simplex, axis: Vector) -> Pack:
    """How far a lies beyond b along ``axis``: a cheap lower bound on their distance."""
    low = at_most(at_most(dot(a[0], axis), dot(a[1], axis)), dot(a[2], axis))
    return low - at_least(at_least(dot(b[0], axis), dot(b[1], axis)), dot(b[2], axis))


@inline
def _store_squares(a: Simplex, b: Simplex, axis: Vector, measures: Floats) -> None:
    u, v, p, q = minus(a[1], a[0]), minus(a[2], a[0]), minus(b[1], b[0]), minus(b[2], b[0])
    own = own_terms(axis, u, v, 1.0) + own_terms(axis, p, q, -1.0)
    for k, pack in enumerate((dot(axis, axis), *mixed_terms(u, v, p, q), *own)):
        store(measures, CONSTANT + k * WIDE, pack)


@inline
def measure(
    table: Table,
    model: ErrorModel,
    float32: Float32Tables | None,
    pieces: Floats,
    head: int,
    count: int,
    measures: Floats,
) -> tuple[int, int, int]:
    """Fill ``measures``. Returns bits for pieces that touch, are out of reach, allow float32."""
    a, b = _simplices(pieces, head * WIDTH), _simplices(pieces, head * WIDTH + SIDE)
    a_dim, b_dim, budget, depth = load_strided(pieces, head * WIDTH + DIMS, WIDTH)
    common = _common_vertices(a, b) + _APART * depth
    listed, touching = (1 << count) - 1, below(common, _APART)
    store(measures, COMMON, common)
    if touching & listed == listed:
        return listed, 0, 0

    (a_centre, a_radius), (b_centre, b_radius) = _ball(a, a_dim), _ball(b, b_dim)
    axis = minus(a_centre, b_centre)
    distance = root(dot(axis, axis))
    _store_squares(a, b, axis, measures)
    gap = _separation(a, b, axis) / distance
    enough = calibration.EXACT_GAP * at_least(a_radius, b_radius)
    if listed & ~touching & ~below(enough, gap):
        if float32 is None:
            closer = simplex_distance(a, b, False)
        else:
            closer = rough_distance(a, b, distance + enough)
        gap = if_below(enough, gap, gap, closer)
    jump = jumps_between(model, gap, distance + a_radius + b_radius)
    store(measures, GAPS, effective_gap(gap, distance - b_radius, a_radius))
    store(measures, GAPS + WIDE, effective_gap(gap, distance - a_radius, b_radius))
    for k in range(2 * WIDE):
        level = int(item(pieces, (head + k % WIDE) * WIDTH + LEVEL))
        measures[_AMPLITUDES + k] = amplitude_at(table, level, measures[GAPS + k])
    budget = if_below(common, _APART, math.inf, budget)
    for side in (0, WIDE):
        amplitude, own = load_wide(measures, _AMPLITUDES + side), load_wide(measures, GAPS + side)
        dim, radius = (b_dim, b_radius) if side else (a_dim, a_radius)
        degree, error = choose_degree(model, amplitude, dim, radius, own, jump, budget)
        store(measures, DEGREES + side, degree)
        store(measures, ERRORS + side, error)
    rounded = 0
    if float32 is not None:
        least = at_most(load_wide(measures, GAPS), load_wide(measures, GAPS + WIDE))
        store(measures, GAPS, least)
        for k in range(WIDE):
            level = int(item(pieces, (head + k) * WIDTH + LEVEL))
            measures[_AMPLITUDES + k] = amplitude_at(float32.table, level, measures[GAPS + k])
        error = load_wide(measures, _AMPLITUDES)
        rounded = allows_float32(error, least, distance, at_least(a_radius, b_radius), budget)
    return touching & listed, ~below(gap, 1.0) & listed, rounded


@inline
def side_terms(measures: Floats, side: int, k: int) -> Terms:
    """One side's terms of the k-th piece's squared distance."""
    at = _TERMS + 5 * WIDE * side + k
    s, t, ss = item(measures, at), item(measures, at + WIDE), item(measures, at + 2 * WIDE)
    return s, t, ss, item(measures, at + 3 * WIDE), item(measures, at + 4 * WIDE)
