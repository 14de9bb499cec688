"""Tensor Gauss rules on lists of separated facet pairs, one pair to a lane."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..jit import inline, inner
from ..simd import LANES, Pack, lane, load, load_transposed, store
from ..tables import Table, create_queue, queue, weighted_sum
from .groups import GROUP

_BATCH = 96  # packs of squared distances between two passes


class Room(NamedTuple):
    """Scratch space: for squared distances, for the weights of a tensor rule, and for points."""

    queued: Floats
    weights: Floats
    points: Floats


def create_room(width: int) -> Room:
    """Scratch space for rules of up to ``width`` points."""
    packs = max(width * width, _BATCH)
    return Room(create_queue(packs), np.zeros(packs), np.zeros(3 * LANES * width))


@inline
def _gather(frames: Floats, start: int, i: tuple[int, int, int, int], part: int) -> Pack:
    """Pack ``part`` of the frames of the facets ``start + i``, as four packs of components."""
    width = frames.shape[1]
    base = start * width + LANES * part
    return load_transposed(
        frames, base + i[0] * width, base + i[1] * width, base + i[2] * width, base + i[3] * width
    )


@inline
def _decode(pairs: Ints, k: int) -> tuple[tuple[int, int, int, int], tuple[int, int, int, int]]:
    a, b, c, d = int(pairs[k]), int(pairs[k + 1]), int(pairs[k + 2]), int(pairs[k + 3])
    return (
        (a % GROUP, b % GROUP, c % GROUP, d % GROUP),
        (a // GROUP, b // GROUP, c // GROUP, d // GROUP),
    )


@inline
def _queue_segments(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    pairs: Ints,
    rule: Floats,
    n: int,
    room: Room,
) -> None:
    """In 1D, facets are segments of no length."""
    for pack in range(len(pairs) // LANES):
        e, f = _decode(pairs, pack * LANES)
        ex, ey, ux, uy = _gather(frames, starts[0], e, 0)
        fx, fy, vx, vy = _gather(frames, starts[1], f, 0)
        for i in range(n):
            x, y = (ex - fx) + ux * rule[0, i], (ey - fy) + uy * rule[0, i]
            for j in range(n):
                dx, dy = x - vx * rule[0, j], y - vy * rule[0, j]
                queue(table, room.queued, (pack * n + i) * n + j, dx * dx + dy * dy)


@inline
def _queue_triangles(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    pairs: Ints,
    rule: Floats,
    n: int,
    room: Room,
) -> None:
    points = room.points
    for pack in range(len(pairs) // LANES):
        e, f = _decode(pairs, pack * LANES)
        u, v = _gather(frames, starts[1], f, 1), _gather(frames, starts[1], f, 2)
        for j in range(n):
            s, t = rule[0, j], rule[1, j]
            store(points, 3 * j * LANES, u[0] * s + v[0] * t)
            store(points, (3 * j + 1) * LANES, u[1] * s + v[1] * t)
            store(points, (3 * j + 2) * LANES, u[2] * s + v[2] * t)
        a, b = _gather(frames, starts[0], e, 0), _gather(frames, starts[1], f, 0)
        u, v = _gather(frames, starts[0], e, 1), _gather(frames, starts[0], e, 2)
        for i in range(n):
            s, t = rule[0, i], rule[1, i]
            x = (a[0] - b[0]) + u[0] * s + v[0] * t
            y = (a[1] - b[1]) + u[1] * s + v[1] * t
            z = (a[2] - b[2]) + u[2] * s + v[2] * t
            for j in range(n):
                dx = x - load(points, 3 * j * LANES)
                dy = y - load(points, (3 * j + 1) * LANES)
                dz = z - load(points, (3 * j + 2) * LANES)
                queue(table, room.queued, (pack * n + i) * n + j, dx * dx + dy * dy + dz * dz)


@inner
def far_means(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    pairs: Ints,
    rule: Floats,
    n: int,
    room: Room,
    means: Floats,
) -> None:
    """Fill ``means`` for whole packs of ``pairs``, with a rule of n points on each facet.

    A pair is coded as ``f * GROUP + e``, with the facets counted from ``starts``.
    """
    for i in range(n):
        for j in range(n):
            room.weights[i * n + j] = rule[2, i] * rule[2, j]
    step = LANES * max(_BATCH // (n * n), 1)
    for start in range(0, len(pairs), step):
        batch = pairs[start : start + step]
        if frames.shape[1] > LANES:
            _queue_triangles(table, frames, starts, batch, rule, n, room)
        elif n == 3:  # A constant count lets the compiler unroll the commonest rule.
            _queue_segments(table, frames, starts, batch, rule, 3, room)
        else:
            _queue_segments(table, frames, starts, batch, rule, n, room)
        for pack in range(len(batch) // LANES):
            sums = weighted_sum(table, 0, room.queued, pack * n * n, room.weights, n * n)
            for i in range(LANES):
                means[batch[pack * LANES + i]] = lane(sums, i)
