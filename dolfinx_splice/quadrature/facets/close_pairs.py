"""The mean of a potential over two facets that touch, or nearly so.

A product of two simplices with a common vertex is two cones from that vertex. Along each ray the
integral is a tabulated radial mean, so what remains is a pair with one dimension and one common
vertex less. This ends with pairs that are apart, and these are halved until a rule is enough.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..distance import Vector, corner, dot, minus, plus_scaled, precedes, simplex_distance
from ..jit import inline, inner
from ..simd import WIDE, item, load_wide, splat_wide, total_wide
from ..tables import Table, amplitude_at, create_queue, queue, queued_value
from .orders import ErrorModel, choose_degree, jumps_between
from .rules import Rules

_MAX_DEPTH = (0, 40, 16)  # halvings of a pair, by the facets' dimension
_MAX_PIECES = (0, 4096, 256)
_LEVEL, _DEPTH = 2, 3

#: Positions in an array of counts: values of the potential, and pairs that missed their budget.
EVALUATIONS, SHORTFALL = 0, 1


class Pieces(NamedTuple):
    """A stack of the pairs of simplices that remain to be integrated.

    Attributes:
        corners: By piece, side and corner.
        state: The two dimensions, the table's level and the number of halvings.
        weights: The share of the whole.
        points: Room for the points of one rule.
        queued: Room for the squared distances of a pair of rules.
    """

    corners: Floats
    state: Ints
    weights: Floats
    points: Floats
    queued: Floats


def create_pieces(rules: Rules) -> Pieces:
    """Scratch space for one thread."""
    size = max(_MAX_DEPTH) + 8
    return Pieces(
        np.zeros((size, 2, 3, 3)),
        np.zeros((size, 4), dtype=np.int64),
        np.zeros(size),
        np.zeros((rules.points.shape[-1], 3)),
        create_queue(rules.points.shape[-1] ** 2 // WIDE),
    )


@inline
def _put(simplex: Floats, k: int, point: Vector) -> None:
    simplex[k, 0], simplex[k, 1], simplex[k, 2] = point


@inline
def _duplicate(pieces: Pieces, top: int) -> None:
    for side in range(2):
        for k in range(3):
            _put(pieces.corners[top + 1, side], k, corner(pieces.corners[top, side], k))
    for k in range(4):
        pieces.state[top + 1, k] = pieces.state[top, k]
    pieces.weights[top + 1] = pieces.weights[top]


@inline
def common_vertex(a: Floats, a_dim: int, b: Floats, b_dim: int) -> tuple[int, int]:
    for i in range(a_dim + 1):
        for j in range(b_dim + 1):
            if a[i, 0] == b[j, 0] and a[i, 1] == b[j, 1] and a[i, 2] == b[j, 2]:
                return i, j
    return -1, -1


@inline
def _drop_vertex(pieces: Pieces, slot: int, side: int, vertex: int) -> None:
    """Replace a piece by the base of one of its two cones."""
    simplex, dim = pieces.corners[slot, side], pieces.state[slot, side]
    pieces.weights[slot] *= dim / (pieces.state[slot, 0] + pieces.state[slot, 1])
    _put(simplex, vertex, corner(simplex, dim))
    pieces.state[slot, side] -= 1
    pieces.state[slot, _LEVEL] += 1


@inner
def _halve(pieces: Pieces, top: int, side: int) -> None:
    """Replace the top piece by two, cutting one of its simplices at its longest edge."""
    simplex = pieces.corners[top, side]
    start, end, longest = 0, 1, 0.0
    for i in range(pieces.state[top, side]):
        for j in range(i + 1, pieces.state[top, side] + 1):
            edge = minus(corner(simplex, i), corner(simplex, j))
            if dot(edge, edge) > longest * (1 + 1e-6):
                start, end, longest = i, j, dot(edge, edge)
    edge = minus(corner(simplex, end), corner(simplex, start))
    middle = plus_scaled(corner(simplex, start), 0.5, edge)
    pieces.weights[top] *= 0.5
    pieces.state[top, _DEPTH] += 1
    _duplicate(pieces, top)
    _put(simplex, start, middle)
    _put(pieces.corners[top + 1, side], end, middle)


@inline
def _frame(simplex: Floats, dim: int) -> tuple[Vector, Vector, Vector, float]:
    """The centre, two edges (zero where there is none) and the radius."""
    origin = corner(simplex, 0)
    u = minus(corner(simplex, 1 if dim > 0 else 0), origin)
    v = minus(corner(simplex, 2 if dim > 1 else 0), origin)
    share = 1 / 3 if dim > 1 else 0.5
    offset = plus_scaled(plus_scaled((0.0, 0.0, 0.0), share, u), share, v)
    to_u, to_v = minus(u, offset), minus(v, offset)
    radius = math.sqrt(max(dot(offset, offset), max(dot(to_u, to_u), dot(to_v, to_v))))
    return plus_scaled(origin, 1.0, offset), u, v, radius


@inline
def _tensor_mean(
    table: Table,
    level: int,
    offset: Vector,
    outer: tuple[Vector, Vector, Floats, int],
    lanes: tuple[Vector, Vector, Floats, int],
    pieces: Pieces,
) -> float:
    """Apply two rules, each given as (edge, edge, points, count). The second fills the lanes."""
    points, (u, v, outer_rule, outer_count) = pieces.points, outer
    for i in range(outer_count):
        _put(points, i, plus_scaled(plus_scaled(offset, outer_rule[0, i], u), outer_rule[1, i], v))
    u, v, rule, count = lanes
    width, packs = rule.shape[1], (count + WIDE - 1) // WIDE
    for j in range(packs):
        s, t = load_wide(rule, j * WIDE), load_wide(rule, width + j * WIDE)
        x, y, z = s * u[0] + t * v[0], s * u[1] + t * v[1], s * u[2] + t * v[2]
        for i in range(outer_count):
            dx, dy, dz = x - points[i, 0], y - points[i, 1], z - points[i, 2]
            queue(table, pieces.queued, j * outer_count + i, dx * dx + dy * dy + dz * dz)
    means = splat_wide(0.0)
    for j in range(packs):
        sums = splat_wide(0.0)
        for i in range(outer_count):
            value = queued_value(table, level, pieces.queued, j * outer_count + i)
            sums = sums + value * item(outer_rule, 2 * width + i)
        means = means + sums * load_wide(rule, 2 * width + j * WIDE)
    return total_wide(means)


@inline
def _separation(a: Floats, a_dim: int, b: Floats, b_dim: int, axis: Vector) -> float:
    """How far a lies beyond b along ``axis``: a cheap lower bound on their distance."""
    low, high = math.inf, -math.inf
    for k in range(3):
        low = min(low, dot(corner(a, min(k, a_dim)), axis))
        high = max(high, dot(corner(b, min(k, b_dim)), axis))
    return low - high


@inline
def effective_gap(gap: float, centre_distance: float, radius: float) -> float:
    """A singularity far from a simplex's centre does less harm than its gap suggests."""
    reach = max(centre_distance, radius)
    return max(gap, math.sqrt(reach * reach - radius * radius))


@inner
def close_mean(
    table: Table,
    model: ErrorModel,
    rules: Rules,
    e: Floats,
    f: Floats,
    budget: float,
    pieces: Pieces,
    counts: Floats,
) -> float:
    """The mean of the potential over the facets with corners ``e`` and ``f``."""
    facet_dim = len(e) - 1
    first = 0 if precedes(e, f) else 1  # The result must not depend on the order of the pair.
    for k in range(len(e)):
        _put(pieces.corners[0, first], k, corner(e, k))
        _put(pieces.corners[0, 1 - first], k, corner(f, k))
    state = pieces.state
    state[0, 0], state[0, 1], state[0, _LEVEL], state[0, _DEPTH] = facet_dim, facet_dim, 0, 0
    pieces.weights[0] = 1.0

    mean, excess, top, halvings = 0.0, 0.0, 0, 0
    while top >= 0:
        a, b = pieces.corners[top, 0], pieces.corners[top, 1]
        a_dim, b_dim, level = state[top, 0], state[top, 1], state[top, _LEVEL]
        i, j = common_vertex(a, a_dim, b, b_dim)
        if i >= 0 and state[top, _DEPTH] == 0:
            if a_dim > 0 and b_dim > 0:
                _duplicate(pieces, top)
                _drop_vertex(pieces, top, 0, i)
                top += 1
            side = 1 if b_dim > 0 else 0
            _drop_vertex(pieces, top, side, j if side == 1 else i)
            continue

        a_centre, au, av, a_radius = _frame(a, a_dim)
        b_centre, bu, bv, b_radius = _frame(b, b_dim)
        offset = minus(a_centre, b_centre)
        distance = math.sqrt(dot(offset, offset))
        gap = _separation(a, a_dim, b, b_dim, offset) / distance
        if not gap > 0.7 * max(a_radius, b_radius):
            gap = simplex_distance(a, a_dim, b, b_dim)
        if level == 0 and gap >= 1.0:
            top -= 1
            continue
        jump = jumps_between(model, gap, distance + a_radius + b_radius)
        a_gap = effective_gap(gap, distance - b_radius, a_radius)
        b_gap = effective_gap(gap, distance - a_radius, b_radius)
        a_size, b_size = amplitude_at(table, level, a_gap), amplitude_at(table, level, b_gap)
        a_degree, a_error = choose_degree(model, a_size, a_dim, a_radius, a_gap, jump, budget)
        b_degree, b_error = choose_degree(model, b_size, b_dim, b_radius, b_gap, jump, budget)
        if max(a_error, b_error) > 1.0:
            if state[top, _DEPTH] < _MAX_DEPTH[facet_dim] and halvings < _MAX_PIECES[facet_dim]:
                _halve(pieces, top, 0 if a_error > b_error * (1 + 1e-6) else 1)
                halvings += 1
                top += 1
                continue
            excess += pieces.weights[top] * max(a_error, b_error)

        outer = (au, av, rules.points[a_dim, a_degree], rules.counts[a_dim, a_degree])
        lanes = (bu, bv, rules.points[b_dim, b_degree], rules.counts[b_dim, b_degree])
        if outer[3] > lanes[3]:
            outer, lanes, offset = lanes, outer, minus(b_centre, a_centre)
        mean += pieces.weights[top] * _tensor_mean(table, level, offset, outer, lanes, pieces)
        counts[EVALUATIONS] += outer[3] * lanes[3]
        top -= 1
    counts[SHORTFALL] = max(counts[SHORTFALL], excess)
    return mean
