"""The mean of a potential over two facets that touch, or nearly so.

A product of two simplices with a common vertex is two cones from that vertex. Along each ray the
integral is a tabulated radial mean, so what remains is a pair with one dimension and one common
vertex less. This ends with pairs that are apart, and these are halved until a rule is enough.

Eight pieces are measured at once. They wait in a queue, so that those of one pair keep their order
whatever other pairs there are.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..distance import Simplex, Vector, dot, minus, plus_scaled, rotated, simplex_distance
from ..jit import inline
from ..masks import lowest_bit
from ..simd import (
    LANES,
    WIDE,
    Pack,
    aligned,
    at_least,
    at_most,
    below,
    if_below,
    item,
    load_strided,
    load_wide,
    root,
    splat_wide,
    store,
    total_wide,
)
from ..tables import Table, amplitude_at, create_queue, queue, queued_value
from .groups import GROUP, Facets
from .orders import ErrorModel, choose_degree, effective_gap, jumps_between
from .pieces import (
    DEPTH,
    DIMS,
    LEVEL,
    PAIR,
    SIDE,
    WEIGHT,
    WIDTH,
    add_cones,
    add_halves,
    copy_piece,
    create_pieces,
    start_piece,
)
from .rules import Rules
from .squares import Terms, evaluate, mixed_terms, own_terms

_MAX_DEPTH = (0, 40, 16)  # halvings of a piece, by the facets' dimension
_MAX_HALVINGS = (0, 4096, 256)  # of all pieces of a pair
_RECYCLED = 64  # pieces, after which the queue moves back to its start
_APART = 9.0  # in place of ``3 i + j`` for the common vertices i and j

#: Positions in an array of counts: values of the potential, and pairs that missed their budget.
EVALUATIONS, SHORTFALL = 0, 1

# Where ``_measure`` leaves its packs. Each side has its own gap, amplitude, degree and error.
_COMMON, _GAPS, _AMPLITUDES, _DEGREES, _ERRORS = (WIDE * k for k in (0, 1, 3, 5, 7))
# The coefficients of the squared distance follow: the constant, the mixed ones, and each side's.
_CONSTANT, _MIXED, _TERMS, _END = (WIDE * k for k in (9, 10, 14, 24))


class Bench(NamedTuple):
    """Scratch space for close pairs.

    Attributes:
        budgets: Of each pair in the list, to be filled in by the caller.
        measures: Of the pieces at the head of the queue.
        halvings: Of each pair so far.
        excess: By how much each pair misses its budget.
        points: Room for three coefficients at each point of a rule.
        queued: Room for the squared distances from them to two packs of points.
    """

    budgets: Floats
    pieces: Floats
    measures: Floats
    halvings: Ints
    excess: Floats
    points: Floats
    queued: Floats


def create_bench(rules: Rules, facet_dim: int) -> Bench:
    """Scratch space for one thread."""
    pairs, width = GROUP * GROUP, rules.points.shape[-1]
    return Bench(
        np.zeros(pairs),
        create_pieces(_RECYCLED + 2 * WIDE * 2 * (_MAX_HALVINGS[facet_dim] + 16)),
        aligned(_END),
        np.zeros(pairs, dtype=np.int64),
        np.zeros(pairs),
        aligned(3 * width),
        create_queue(2 * width),
    )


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
def _common_vertices(a: Simplex, b: Simplex, count: int) -> Pack:
    found = splat_wide(_APART)
    for i in range(count):
        corners = b
        for j in range(count):
            apart = minus(a[0], corners[0])
            found = at_most(if_below(dot(apart, apart), 1e-300, 3.0 * i + j, _APART), found)
            corners = rotated(corners)
        a = rotated(a)
    return found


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
        store(measures, _CONSTANT + k * WIDE, pack)


@inline
def _measure(
    table: Table,
    model: ErrorModel,
    pieces: Floats,
    head: int,
    count: int,
    facet_dim: int,
    measures: Floats,
) -> tuple[int, int]:
    """Fill ``measures``. Returns bits for the pieces that touch, and for those out of reach."""
    a, b = _simplices(pieces, head * WIDTH), _simplices(pieces, head * WIDTH + SIDE)
    a_dim, b_dim, budget, depth = load_strided(pieces, head * WIDTH + DIMS, WIDTH)
    common = _common_vertices(a, b, facet_dim + 1) + _APART * depth
    listed, touching = (1 << count) - 1, below(common, _APART)
    store(measures, _COMMON, common)
    if touching & listed == listed:
        return listed, 0

    (a_centre, a_radius), (b_centre, b_radius) = _ball(a, a_dim), _ball(b, b_dim)
    axis = minus(a_centre, b_centre)
    distance = root(dot(axis, axis))
    _store_squares(a, b, axis, measures)
    gap, enough = _separation(a, b, axis) / distance, 0.7 * at_least(a_radius, b_radius)
    if listed & ~touching & ~below(enough, gap):
        gap = if_below(enough, gap, gap, simplex_distance(a, b, facet_dim > 1))
    jump = jumps_between(model, gap, distance + a_radius + b_radius)
    store(measures, _GAPS, effective_gap(gap, distance - b_radius, a_radius))
    store(measures, _GAPS + WIDE, effective_gap(gap, distance - a_radius, b_radius))
    for k in range(2 * WIDE):
        level = int(item(pieces, (head + k % WIDE) * WIDTH + LEVEL))
        measures[_AMPLITUDES + k] = amplitude_at(table, level, measures[_GAPS + k])
    budget = if_below(common, _APART, math.inf, budget)
    for side in (0, WIDE):
        amplitude, own = load_wide(measures, _AMPLITUDES + side), load_wide(measures, _GAPS + side)
        dim, radius = (b_dim, b_radius) if side else (a_dim, a_radius)
        degree, error = choose_degree(model, amplitude, dim, radius, own, jump, budget)
        store(measures, _DEGREES + side, degree)
        store(measures, _ERRORS + side, error)
    return touching & listed, ~below(gap, 1.0) & listed


@inline
def _terms(measures: Floats, side: int, k: int) -> Terms:
    at = _TERMS + 5 * WIDE * side + k
    s, t, ss = item(measures, at), item(measures, at + WIDE), item(measures, at + 2 * WIDE)
    return s, t, ss, item(measures, at + 3 * WIDE), item(measures, at + 4 * WIDE)


@inline
def _assign_rules(rules: Rules, piece: Floats, measures: Floats, k: int) -> tuple[int, int, int]:
    """The side of the outer loop, its rule, and the best that fits the other side's lanes."""
    degrees = rules.counts.shape[1]
    rows = int(piece[DIMS]) * degrees, int(piece[DIMS + 1]) * degrees
    a, b = (
        rows[0] + int(item(measures, _DEGREES + k)),
        rows[1] + int(item(measures, _DEGREES + WIDE + k)),
    )
    m, n = rules.counts.flat[a], rules.counts.flat[b]
    if m * ((n + WIDE - 1) // WIDE) > n * ((m + WIDE - 1) // WIDE):
        return 1, b, rows[0] + rules.filled.flat[a]
    return 0, a, rows[1] + rules.filled.flat[b]


@inline
def _tensor_mean(
    table: Table, rules: Rules, piece: Floats, k: int, bench: Bench
) -> tuple[float, int]:
    """Apply the rules of the k-th measured piece. Also returns the number of points."""
    measures, points, rule, width = (
        bench.measures,
        bench.points,
        rules.points,
        rules.points.shape[-1],
    )
    side, outer, inner = _assign_rules(rules, piece, measures, k)
    outer_count, count = rules.counts.flat[outer], rules.counts.flat[inner]
    outer, inner, terms, at = (
        3 * width * outer,
        3 * width * inner,
        _terms(measures, side, k),
        _MIXED + k,
    )
    sa, sb = item(measures, at), item(measures, at + (1 + side) * WIDE)
    ta, tb = item(measures, at + (2 - side) * WIDE), item(measures, at + 3 * WIDE)
    for i in range(0, outer_count, WIDE):
        s, t = load_wide(rule, outer + i), load_wide(rule, outer + width + i)
        store(points, i, evaluate(terms, s, t) + item(measures, _CONSTANT + k))
        store(points, width + i, s * sa + t * ta)
        store(points, 2 * width + i, s * sb + t * tb)
    packs, level, terms = (
        (count + WIDE - 1) // WIDE,
        int(piece[LEVEL]),
        _terms(measures, 1 - side, k),
    )
    means, new, old = splat_wide(0.0), 0, outer_count
    for j in range(packs + 1):  # One pack's distances are found while the last one's are looked up.
        at, sums = inner + j * WIDE, splat_wide(0.0)
        s, t = load_wide(rule, at), load_wide(rule, at + width)
        own = evaluate(terms, s, t)
        for i in range(outer_count):
            if j < packs:
                square = own + item(points, i) + s * item(points, width + i)
                square = square + t * item(points, 2 * width + i)
                queue(table, bench.queued, new + i, at_least(square, table.floor))
            if j > 0:
                value = queued_value(table, level, bench.queued, old + i)
                sums = sums + value * item(rule, outer + 2 * width + i)
        means, new, old = means + sums * load_wide(rule, at + 2 * width - WIDE), old, new
    return total_wide(means), outer_count * count


@inline
def _admit(
    facets: Facets, starts: tuple[int, int], pair: int, budget: float, piece: Floats
) -> None:
    """The facet with the lower centre goes first, whichever of the two lists the pair."""
    e, f = starts[0] + (pair & (GROUP - 1)), starts[1] + pair // GROUP
    centres, n, order = facets.centres, facets.centres.shape[1], 0
    for axis in range(3):
        x, y = item(centres, axis * n + e), item(centres, axis * n + f)
        order = 2 * order + int(x > y) - int(x < y)
    a, b = (f, e) if order > 0 else (e, f)
    start_piece(
        piece,
        facets.corners[np.uint64(a)],
        facets.corners[np.uint64(b)],
        facets.dim - 1,
        budget,
        pair,
    )


@inline
def close_means(
    table: Table,
    model: ErrorModel,
    rules: Rules,
    facets: Facets,
    starts: tuple[int, int],
    pairs: Ints,
    bench: Bench,
    means: Floats,
    counts: Floats,
) -> None:
    """Add to ``means`` for ``pairs``, which are coded as for ``far_means``."""
    pieces, measures, facet_dim = bench.pieces, bench.measures, facets.dim - 1
    head = end = admitted = evaluations = 0
    while admitted < len(pairs) or head < end:
        if end - head < WIDE:
            if head > _RECYCLED:
                for k in range(end - head):
                    copy_piece(pieces[head + k], pieces[k])
                head, end = 0, end - head
            for k in range(admitted, min(admitted + WIDE, len(pairs))):
                pair = np.int64(pairs[np.uint64(k)])
                _admit(facets, starts, pair, item(bench.budgets, k), pieces[np.uint64(end)])
                bench.halvings[pair], bench.excess[pair] = 0, 0.0
                admitted, end = admitted + 1, end + 1

        count = min(end - head, WIDE)
        touching, remote = _measure(table, model, pieces, head, count, facet_dim, measures)
        apart = ((1 << count) - 1) & ~touching
        while touching:
            k, touching = lowest_bit(touching), touching & (touching - 1)
            common = int(item(measures, _COMMON + k))
            end = add_cones(pieces, head + k, (common // 3, common % 3), end)
        while apart:
            k, apart = lowest_bit(apart), apart & (apart - 1)
            piece = pieces[np.uint64(head + k)]
            if (remote >> k) & 1 and piece[LEVEL] == 0:
                continue
            pair = np.uint64(np.int64(piece[PAIR]))
            a_error, b_error = item(measures, _ERRORS + k), item(measures, _ERRORS + WIDE + k)
            if max(a_error, b_error) > 1.0:
                if (
                    piece[DEPTH] < _MAX_DEPTH[facet_dim]
                    and bench.halvings[pair] < _MAX_HALVINGS[facet_dim]
                ):
                    end = add_halves(pieces, head + k, int(a_error <= b_error * (1 + 1e-6)), end)
                    bench.halvings[pair] += 1
                    continue
                bench.excess[pair] += piece[WEIGHT] * max(a_error, b_error)
                counts[SHORTFALL] = max(counts[SHORTFALL], bench.excess[pair])
            mean, points = _tensor_mean(table, rules, piece, k, bench)
            means[pair] += piece[WEIGHT] * mean
            evaluations += points
        head += count
    counts[EVALUATIONS] += evaluations
