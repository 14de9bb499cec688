"""Tensor Gauss rules on lists of separated facet pairs, one pair to a lane."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..distance import Vector, dot, minus, plus_scaled
from ..gathers import load_listed, load_through
from ..jit import apart, inline, keep_apart, keep_rolled
from ..masks import swap_items
from ..simd import (
    LANES,
    WIDE,
    Pack,
    aligned,
    at_least,
    below,
    full_lanes,
    item,
    load,
    load_full,
    rounded_like,
    splat_wide,
    store,
    typed_like,
)
from ..tables import Table, create_queue, queue, queue_two, queued_full, queued_value
from .constant import add_point, distance_in_reach, end_sums, start_sums
from .groups import GROUP, PAIRS, RANK, REACHED
from .rules import MAX_DEGREE, Rules
from .singles import Singles
from .squares import Terms, evaluate, mixed_terms, own_terms

_MOST = MAX_DEGREE[1] // 2 + 1  # points on a segment
_PAIRS = PAIRS + 4 * WIDE
_TERMS = 15  # of a squared distance


class Room(NamedTuple):
    """Scratch space.

    Attributes:
        frames: Those of the tile's group, and then of its listed facets.
        squares: The terms of the squared distance, and its values from the first triangle's centre
            to each point of the second. Close segments keep other packs here.
        offsets: Of each pair's two frames.
        rules: The offsets of eight rules.
        found: The mean of each pair in a list.
    """

    frames: Floats
    queued: Floats
    squares: Floats
    offsets: Ints
    rules: Ints
    found: Floats


def create_room(width: int) -> Room:
    """Scratch space for rules of up to ``width`` points."""
    return Room(
        aligned((GROUP + REACHED) * 3 * LANES),
        create_queue(2 * max(width, _MOST**2)),
        aligned(WIDE * (_TERMS + width)),
        np.zeros(2 * _PAIRS, dtype=np.uint16),
        np.zeros(WIDE, dtype=np.uint16),
        aligned(_PAIRS),
    )


@inline
def gather_frames(frames: Floats, first: int, reached: Ints, room: Room) -> None:
    """Prepare the room for a tile."""
    width = frames.shape[1]
    for part in range(0, width, LANES):
        for e in range(GROUP):
            store(room.frames, e * width + part, load(frames, (first + e) * width + part))
        for k in range(len(reached)):
            store(room.frames, (GROUP + k) * width + part, load(frames, reached[k] * width + part))


@inline
def locate_pairs(pairs: Ints, width: int, room: Room) -> None:
    """Prepare the room for one of its lists. A frame has ``width`` doubles."""
    offsets = room.offsets
    for k in range(len(pairs)):
        offsets[k] = np.uint16(pairs[k] & (GROUP - 1)) * np.uint16(width)
        offsets[_PAIRS + k] = np.uint16(GROUP + pairs[k] // GROUP) * np.uint16(width)
    for k in range(len(pairs), len(pairs) + 2 * WIDE):  # Other pairs could lie beyond the table.
        offsets[k], offsets[_PAIRS + k] = offsets[0], offsets[_PAIRS]


@inline
def listed_frames(room: Room, part: int, k: int) -> tuple[Pack, Pack]:
    """A part of the frames of eight pairs from the k-th on: four components for either side."""
    return (
        load_listed(room.frames, LANES * part, room.offsets, k),
        load_listed(room.frames, LANES * part, room.offsets, _PAIRS + k),
    )


@inline
def _segment_pack(
    table: Table,
    frames: tuple[Pack, Pack],
    rule: Floats,
    n: int,
    queued: Floats,
    slots: tuple[int, int],
    stages: tuple[bool, bool],
) -> Pack:
    """Queue a pack's squared distances at the first slot, and average those at the second.

    ``stages`` says which of the two to do. The points on the second segment come in mirror pairs.
    """
    ((ex, ey, ux, uy), (fx, fy, vx, vy)), (new, old) = frames, slots
    ux, uy, vx, vy = ux - ex, uy - ey, vx - fx, vy - fy
    weights, length, mean = 2 * rule.shape[1], vx * vx + vy * vy, splat_wide(0.0)
    axis = (ex - fx) + 0.5 * (ux - vx), (ey - fy) + 0.5 * (uy - vy)
    for i in range(n):
        x, y = axis[0] + ux * item(rule, i), axis[1] + uy * item(rule, i)
        middle, slope, line = x * x + y * y, x * (vx + vx) + y * (vy + vy), splat_wide(0.0)
        for j in range(n // 2):
            if stages[0]:
                t = item(rule, j)
                even = middle + (length * t) * t
                queue_two(table, queued, new, (even + slope * t, even - slope * t))
            if stages[1]:
                both = queued_value(table, 0, queued, old) + queued_value(table, 0, queued, old + 1)
                line = line + both * item(rule, weights + j)
            new, old = new + 2, old + 2
        if n & 1:
            if stages[0]:  # In 1D, a facet is a point, and meets itself.
                queue(table, queued, new, at_least(middle, table.floor))
            if stages[1]:
                line = line + queued_value(table, 0, queued, old) * item(rule, weights + n // 2)
            new, old = new + 1, old + 1
        mean = mean + line * item(rule, weights + i)
    return mean


@apart
def _far_segments(table: Table, length: int, rule: Floats, n: int, room: Room) -> None:
    """One pack's distances are found while the last one's are looked up."""
    keep_apart()
    slots, queued = (0, n * n), room.queued
    for k in range(0, length + WIDE, WIDE):
        pack = listed_frames(room, 0, k)
        if n == 3 and 0 < k < length:  # Constants let the compiler unroll the commonest cases.
            mean = _segment_pack(table, pack, rule, 3, queued, slots, (True, True))
        elif n == 4 and 0 < k < length:
            mean = _segment_pack(table, pack, rule, 4, queued, slots, (True, True))
        elif 0 < k < length:
            mean = _segment_pack(table, pack, rule, n, queued, slots, (True, True))
        else:
            mean = _segment_pack(table, pack, rule, n, queued, slots, (k < length, k > 0))
        store(room.found, k, mean)
        slots = slots[1], slots[0]


@inline
def _order_pairs(length: int, room: Room) -> None:
    """Put the triangle of lower rank first, so that a pair is rounded alike from either side."""
    offsets, ranks = room.offsets, room.frames[RANK:]
    for k in range(0, length + WIDE, WIDE):  # Pair by pair, LLVM would branch on the ranks.
        first = load_through(ranks, (offsets,), k)
        second = load_through(ranks, (offsets,), _PAIRS + k)
        swap_items(offsets, k, _PAIRS + k, below(second, first))


@inline
def _rounded(terms: Floats, x: Pack) -> Vector:
    return rounded_like(terms, x[0]), rounded_like(terms, x[1]), rounded_like(terms, x[2])


@inline
def _add_edges(
    room: Room, part: int, k: int, terms: Floats, axis: Vector
) -> tuple[Vector, Vector, Vector]:
    """An edge of either side, rounded at once to free registers, and the axis moved along them."""
    first, second = listed_frames(room, part, k)
    axis = plus_scaled(axis, 1 / 3, minus(first, second))
    return _rounded(terms, first), _rounded(terms, second), axis


@inline
def _store_terms(room: Room, k: int, terms: Floats, stride: int) -> None:
    """Those of the squared distance, for eight pairs from the k-th on: as in ``measures.py``.

    Only the constant needs doubles. The others are small, or vanish in the mean.
    """
    a, b = listed_frames(room, 0, k)
    u, p, axis = _add_edges(room, 1, k, terms, minus(a, b))
    v, q, axis = _add_edges(room, 2, k, terms, axis)
    store(terms, k % stride, dot(axis, axis))
    way = _rounded(terms, axis)
    own = own_terms(way, u, v, 1.0) + own_terms(way, p, q, -1.0)
    for j, pack in enumerate(mixed_terms(u, v, p, q) + own):
        store(terms, (j + 1) * stride + k % stride, pack)


@inline
def _side_terms(terms: Floats, at: int, stride: int) -> Terms:
    s, t, ss = (
        load_full(terms, at),
        load_full(terms, at + stride),
        load_full(terms, at + 2 * stride),
    )
    return s, t, ss, load_full(terms, at + 3 * stride), load_full(terms, at + 4 * stride)


@inline
def _prepare_pack(room: Room, k: int, rule: Floats, n: int, terms: Floats) -> None:
    """Fill ``room.squares`` for a cache line of pairs, from the k-th on."""
    lanes, width = full_lanes(rule), rule.shape[1]
    for part in range(k, k + lanes, WIDE):
        _store_terms(room, part, terms, lanes)
    second = _side_terms(terms, 10 * lanes, lanes)
    for j in range(n):
        square = load_full(terms, 0) + evaluate(second, item(rule, j), item(rule, width + j))
        store(terms, (_TERMS + j) * lanes, square)


@inline
def _from_point(terms: Floats, rule: Floats, i: int) -> tuple[Pack, Pack, Pack]:
    """What the first triangle's i-th point adds to them: a constant, and two slopes."""
    s, t, lanes = item(rule, i), item(rule, rule.shape[1] + i), full_lanes(rule)
    return (
        evaluate(_side_terms(terms, 5 * lanes, lanes), s, t),
        s * load_full(terms, lanes) + t * load_full(terms, 3 * lanes),
        s * load_full(terms, 2 * lanes) + t * load_full(terms, 4 * lanes),
    )


@apart
def _far_triangles(table: Table, length: int, rule: Floats, n: int, room: Room) -> None:
    """The distances from one point are found while those from the last are looked up.

    The table and the rule may hold singles.
    """
    keep_apart()
    terms, lanes = typed_like(rule, room.squares), full_lanes(rule)
    squares, zero = terms[_TERMS * lanes :], 0.0 * load_full(rule, 0)
    width, new, old, mean = rule.shape[1], 0, n, zero
    for k in range(0, length, lanes):
        _prepare_pack(room, k, rule, n, terms)
        for i in range(n):
            (own, along_p, along_q), line = _from_point(terms, rule, i), zero
            for j in range(n):
                square = own + along_p * item(rule, j) + along_q * item(rule, width + j)
                queue(table, room.queued, new + j, square + load_full(squares, j * lanes))
                if i + k > 0:
                    value = queued_full(table, room.queued, old + j)
                    line = line + value * item(rule, 2 * width + j)
            mean, new, old = mean + line * item(rule, 2 * width + (i or n) - 1), old, new
            if i == 0:  # That was the last point of the pack before.
                store(room.found, k, mean)
                mean = zero
    line = zero
    for j in range(n):
        line = line + queued_full(table, room.queued, old + j) * item(rule, 2 * width + j)
    store(room.found, -(-length // lanes) * lanes, mean + line * item(rule, 2 * width + n - 1))


@apart
def _far_without_table(length: int, rule: Floats, n: int, room: Room) -> None:
    """The same for the constant kernel, in three stages, so that no root waits for its argument.

    The squares from one point are found, the last one's roots, and the sum of the one before.
    """
    keep_apart()
    keep_rolled()
    terms, lanes, width = typed_like(rule, room.squares), full_lanes(rule), rule.shape[1]
    squares, queued = terms[_TERMS * lanes :], typed_like(rule, room.queued)
    mean = zero = 0.0 * load_full(rule, 0)
    for j in range(2 * n):
        store(queued, j * lanes, zero + 1.0)
    started, i, ended, due = 0, 0, 0, -2
    while ended < length:
        if i == 0 and started < length:
            _prepare_pack(room, started, rule, n, terms)
            started += lanes
        (own, along_p, along_q), sums = _from_point(terms, rule, i), start_sums(zero)
        for j in range(n):
            at = 2 * j * lanes
            r = load_full(queued, at + lanes)
            store(queued, at + lanes, distance_in_reach(load_full(queued, at)))
            square = own + along_p * item(rule, j) + along_q * item(rule, width + j)
            store(queued, at, square + load_full(squares, j * lanes))
            sums = add_point(sums, r, item(rule, 2 * width + j))
        mean = mean + end_sums(sums) * item(rule, 2 * width + max(due, 0))
        i, due = i + 1 if i + 1 < n else 0, due + 1
        if due == n:
            ended, due = ended + lanes, 0
            store(room.found, ended, mean)
            mean = zero


@inline
def far_means(
    table: Table,
    rules: Rules,
    singles: Singles | None,
    rule: tuple[int, int, bool],
    pairs: Ints,
    room: Room,
    means: Floats,
) -> int:
    """Fill ``means`` for these pairs of a tile, and count the look-ups.

    ``rule`` is the facets' dimension, the degree, and whether singles will do.
    """
    dim, degree, is_single = rule
    n, scale, first = rules.counts[dim, degree], 1.0, WIDE * (1 + is_single)
    if singles is None:
        locate_pairs(pairs, LANES, room)
        _far_segments(table, len(pairs), rules.points[dim, degree], n, room)
    else:
        locate_pairs(pairs, 3 * LANES, room)
        _order_pairs(len(pairs), room)
        if is_single and singles.factor:
            scale = singles.factor
            _far_without_table(len(pairs), singles.points[dim, degree], n, room)
        elif is_single:
            scale = singles.scale
            _far_triangles(singles.table, len(pairs), singles.points[dim, degree], n, room)
        else:
            _far_triangles(table, len(pairs), rules.points[dim, degree], n, room)
    for k in range(len(pairs)):
        means[pairs[k]] = scale * room.found[first + k]
    return len(pairs) * n * n
