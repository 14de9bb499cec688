"""Tensor Gauss rules on lists of separated facet pairs, one pair to a lane."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..distance import dot, minus, plus_scaled
from ..jit import apart, inline, keep_apart
from ..simd import (
    LANES,
    WIDE,
    Pack,
    aligned,
    at_least,
    item,
    load,
    load_listed,
    load_wide,
    splat_wide,
    store,
)
from ..tables import Table, create_queue, queue, queue_two, queued_value
from .groups import GROUP, PAIRS, REACHED
from .rules import MAX_DEGREE
from .squares import evaluate, mixed_terms, own_terms

_MOST = MAX_DEGREE[1] // 2 + 1  # points on a segment
_PAIRS = PAIRS + 2 * WIDE


class Room(NamedTuple):
    """Scratch space.

    Attributes:
        frames: Those of the tile's group, and then of its listed facets.
        squares: From the first triangle's centre to each point of the second. Close
            segments keep other packs here.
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
        aligned(WIDE * width),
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
    for k in range(len(pairs), len(pairs) + WIDE):  # Other pairs could lie beyond the table.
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


@apart
def _far_triangles(table: Table, length: int, rule: Floats, n: int, room: Room) -> None:
    """The distances from one point are found while those from the last are looked up."""
    keep_apart()
    squares, width, new, old, mean = room.squares, rule.shape[1], 0, n, splat_wide(0.0)
    for k in range(0, length, WIDE):
        (u, p), (v, q) = listed_frames(room, 1, k), listed_frames(room, 2, k)
        a, b = listed_frames(room, 0, k)
        axis = plus_scaled(plus_scaled(minus(a, b), 1 / 3, minus(u, p)), 1 / 3, minus(v, q))
        mixed = mixed_terms(u, v, p, q)
        terms = own_terms(axis, p, q, -1.0)
        for j in range(n):
            square = dot(axis, axis) + evaluate(terms, item(rule, j), item(rule, width + j))
            store(squares, j * WIDE, square)
        terms = own_terms(axis, u, v, 1.0)
        for i in range(n):
            s, t, line = item(rule, i), item(rule, width + i), splat_wide(0.0)
            own = evaluate(terms, s, t)
            along_p, along_q = s * mixed[0] + t * mixed[2], s * mixed[1] + t * mixed[3]
            for j in range(n):
                square = (own + load_wide(squares, j * WIDE)) + along_p * item(rule, j)
                queue(table, room.queued, new + j, square + along_q * item(rule, width + j))
                if i + k > 0:
                    value = queued_value(table, 0, room.queued, old + j)
                    line = line + value * item(rule, 2 * width + j)
            mean, new, old = mean + line * item(rule, 2 * width + (i or n) - 1), old, new
            if i == 0:  # That was the last point of the pack before.
                store(room.found, k, mean)
                mean = splat_wide(0.0)
    line = splat_wide(0.0)
    for j in range(n):
        line = line + queued_value(table, 0, room.queued, old + j) * item(rule, 2 * width + j)
    store(room.found, -(-length // WIDE) * WIDE, mean + line * item(rule, 2 * width + n - 1))


@inline
def far_means(
    table: Table, width: int, pairs: Ints, rule: Floats, n: int, room: Room, means: Floats
) -> None:
    """Fill ``means`` for these pairs of a tile, with a rule of n points on each facet."""
    locate_pairs(pairs, width, room)
    if width > LANES:
        _far_triangles(table, len(pairs), rule, n, room)
    else:
        _far_segments(table, len(pairs), rule, n, room)
    for k in range(len(pairs)):
        means[pairs[k]] = room.found[WIDE + k]
