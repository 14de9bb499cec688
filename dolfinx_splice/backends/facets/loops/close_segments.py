"""Close pairs of segments, one pair to a lane, as long as they need no halving.

They are measured and cut into cones as in ``close_pairs.py``, which takes the rest.
"""

import numpy as np

from ....arrays import Floats, Ints
from ....geometry.loops.distance import Vector, between_segments, dot, minus, plus_scaled
from ....simd.gathers import load_listed
from ....simd.jit import apart, inline, keep_apart
from ....simd.packs import (
    WIDE,
    Pack,
    at_least,
    at_most,
    if_below,
    item,
    lane,
    load_wide,
    root,
    splat_wide,
    store,
)
from ...loops.tables import Table, amplitude_at, queue, queued_value
from .orders import ErrorModel, choose_degree, effective_gap, jumps_between
from .pair_workspace import PairWorkspace, listed_frames, locate_pairs
from .rules import SimplexRules

#: In place of a degree: the mean is done, or the pair is left.
DONE, LEFT = -1.0, 0.0
_ZERO = 1e-300


@inline
def _squared(a: Vector, b: Vector) -> Pack:
    return dot(minus(a, b), minus(a, b))


@inline
def _from_apex(edge: Vector, at_start: Pack) -> Vector:
    """The edge from the common vertex on, given the squared gap at its start."""
    sign = if_below(at_start, _ZERO, 1.0, -1.0)
    return edge[0] * sign, edge[1] * sign, edge[2]


@inline
def _degrees(
    table: Table,
    model: ErrorModel,
    levels: Pack,
    radius: Pack,
    others: tuple[Pack, Pack, Pack],
    budget: Pack,
    work: PairWorkspace,
) -> tuple[Pack, Pack]:
    """As ``choose_degree``, given the gap, the centres' distance and the other side's radius."""
    gap, distance, other = others
    own, scratch = effective_gap(gap, distance - other, radius), work.squares
    store(scratch, 0, own)
    store(scratch, WIDE, levels)
    for k in range(WIDE):
        scratch[k] = amplitude_at(table, int(scratch[WIDE + k]), scratch[k])
    jump = jumps_between(model, gap, distance + radius + other)
    return choose_degree(model, load_wide(scratch, 0), splat_wide(1.0), radius, own, jump, budget)


@inline
def _cone(
    table: Table, rules: SimplexRules, tip: Vector, edge: Vector, degrees: Pack, work: PairWorkspace
) -> tuple[Pack, int]:
    """The first radial mean, averaged between a point and an edge. Each lane has its own rule."""
    axis, count = plus_scaled(tip, -0.5, edge), 0
    for k in range(WIDE):
        degree = int(lane(degrees, k))
        work.rules[k], count = 4 * degree * rules.by_point.shape[1], max(count, degree // 2 + 1)
    for i in range(count):
        t, weight, _, _ = load_listed(rules.by_point, 4 * i, work.rules, 0)
        way = plus_scaled(axis, t, edge)
        queue(table, work.queued, i, at_least(dot(way, way), table.floor))
        store(work.squares, i * WIDE, weight)
    mean = splat_wide(0.0)
    for i in range(count):
        mean = mean + queued_value(table, 1, work.queued, i) * load_wide(work.squares, i * WIDE)
    return mean, count * WIDE


@inline
def _pack(
    table: Table, model: ErrorModel, rules: SimplexRules, k: int, budget: Pack, work: PairWorkspace
) -> tuple[Pack, Pack, int]:
    """The means and the degrees of eight pairs, and the number of look-ups."""
    (e, f), zero = listed_frames(work, 0, k), splat_wide(0.0)
    origin, a = (zero, zero, zero), (e[2] - e[0], e[3] - e[1], zero)
    p, q = (f[0] - e[0], f[1] - e[1], zero), (f[2] - e[0], f[3] - e[1], zero)
    b = f[2] - f[0], f[3] - f[1], zero
    at_start = at_most(dot(p, p), dot(q, q))
    corners = at_most(at_start, at_most(_squared(a, p), _squared(a, q)))
    edges = _from_apex(a, at_start), _from_apex(b, at_most(dot(p, p), _squared(a, p)))
    tips, levels = _squared(edges[0], edges[1]), if_below(corners, _ZERO, 1.0, 0.0)
    gap = between_segments(origin, a, p, q)
    axis = plus_scaled(p, 0.5, minus(b, a))
    is_same = if_below(corners + tips, _ZERO, 1.0, 0.0)
    budget = budget + is_same * 1e300
    mean, degree, error, count = zero, zero, zero, WIDE
    for _ in range(2):
        edge, tip = edges
        length, along = dot(edge, edge), dot(edge, tip)
        foot = plus_scaled(tip, 0.0 - at_most(at_least(along / length, 0.0), 1.0), edge)
        way = plus_scaled(tip, -0.5, edge)
        others = (
            root(if_below(corners, _ZERO, dot(foot, foot), gap)),
            root(if_below(corners, _ZERO, dot(way, way), dot(axis, axis))),
            (0.5 - 0.5 * levels) * root(dot(tip, tip)),
        )
        own, missed = _degrees(table, model, levels, 0.5 * root(length), others, budget, work)
        cone, points = _cone(table, rules, tip, edge, at_least(own * levels, 1.0), work)
        mean, degree, error = mean + 0.5 * cone, at_least(own, degree), at_least(missed, error)
        edges, count = (tip, edge), count + points
    queue(table, work.queued, 0, at_least(dot(a, a), table.floor))
    mean = if_below(0.5, is_same, queued_value(table, 2, work.queued, 0), mean)
    degree = if_below(corners, _ZERO, DONE, if_below(4 * table.floor, gap, degree, LEFT))
    return mean, if_below(error, 1.0, degree, LEFT), count


@apart
def screen_segments(
    table: Table,
    model: ErrorModel,
    rules: SimplexRules,
    pairs: Ints,
    budgets: Floats,
    work: PairWorkspace,
    means: Floats,
) -> int:
    """Fill ``means`` for the pairs that touch, and ``work.found`` with the degrees of all.

    Returns the number of look-ups.
    """
    keep_apart()
    locate_pairs(pairs, 4, work)
    for k in range(len(pairs), len(pairs) + WIDE):
        budgets[k] = budgets[0]
    count = 0
    for k in range(0, len(pairs), WIDE):
        mean, degree, points = _pack(table, model, rules, k, load_wide(budgets, k), work)
        store(work.found, k, degree)
        store(work.squares, 0, if_below(degree, LEFT, mean, 0.0))
        for j in range(min(WIDE, len(pairs) - k)):
            means[pairs[np.uint64(k + j)]] = item(work.squares, j)
        count += points
    return count
