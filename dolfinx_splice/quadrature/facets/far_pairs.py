"""Tensor Gauss rules on lists of separated facet pairs, one pair to a lane."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..jit import inline, inner
from ..simd import WIDE, Pack, aligned, item, load_listed, load_wide, splat_wide, store
from ..tables import Table, create_queue, queue, queued_value
from .groups import GROUP
from .rules import MAX_DEGREE

_MOST = MAX_DEGREE[1] // 2 + 1  # points on a segment
_PAIRS = GROUP * GROUP + 2 * WIDE


class Room(NamedTuple):
    """Scratch space.

    Attributes:
        offsets: Of each pair's two frames.
        found: The mean of each pair in a list.
    """

    queued: Floats
    points: Floats
    offsets: Ints
    found: Floats


def create_room(width: int) -> Room:
    """Scratch space for rules of up to ``width`` points."""
    offsets = np.zeros(2 * _PAIRS, dtype=np.uint16)
    return Room(
        create_queue(2 * max(width, _MOST**2)), aligned(3 * WIDE * width), offsets, aligned(_PAIRS)
    )


@inline
def _frames(
    frames: Floats, starts: tuple[int, int], part: int, k: int, room: Room
) -> tuple[Pack, Pack]:
    """A part of the frames of eight pairs from the k-th on: four components for either side."""
    first, second = starts[0] * frames.shape[1], starts[1] * frames.shape[1]
    return (
        load_listed(frames, first + 4 * part, room.offsets, k),
        load_listed(frames, second + 4 * part, room.offsets, _PAIRS + k),
    )


@inline
def _segments(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    length: int,
    rule: Floats,
    n: int,
    room: Room,
) -> None:
    """One pack's distances are found while the last one's are looked up. In 1D, n is one."""
    new, old, weights = 0, n * n, 2 * rule.shape[1]
    for k in range(0, length + WIDE, WIDE):
        (ex, ey, ux, uy), (fx, fy, vx, vy) = _frames(frames, starts, 0, k, room)
        mean = splat_wide(0.0)
        for i in range(n):
            x, y = (ex - fx) + ux * item(rule, i), (ey - fy) + uy * item(rule, i)
            line = splat_wide(0.0)
            for j in range(n):
                if k < length:
                    dx, dy = x - vx * item(rule, j), y - vy * item(rule, j)
                    queue(table, room.queued, new + i * n + j, dx * dx + dy * dy)
                if k > 0:
                    value = queued_value(table, 0, room.queued, old + i * n + j)
                    line = line + value * item(rule, weights + j)
            mean = mean + line * item(rule, weights + i)
        store(room.found, k, mean)
        new, old = old, new


@inner
def _far_segments(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    length: int,
    rule: Floats,
    n: int,
    room: Room,
) -> None:
    if n == 3:  # A constant count lets the compiler unroll the commonest rules.
        _segments(table, frames, starts, length, rule, 3, room)
    elif n == 4:
        _segments(table, frames, starts, length, rule, 4, room)
    else:
        _segments(table, frames, starts, length, rule, n, room)


@inner
def _far_triangles(
    table: Table,
    frames: Floats,
    starts: tuple[int, int],
    length: int,
    rule: Floats,
    n: int,
    room: Room,
) -> None:
    """The distances from one point are found while those from the last are looked up."""
    points, width = room.points, rule.shape[1]
    for k in range(0, length, WIDE):
        (u, p), (v, q) = _frames(frames, starts, 1, k, room), _frames(frames, starts, 2, k, room)
        a, b = _frames(frames, starts, 0, k, room)
        for j in range(n):
            s, t = item(rule, j), item(rule, width + j)
            store(points, 3 * j * WIDE, (b[0] - a[0]) + p[0] * s + q[0] * t)
            store(points, (3 * j + 1) * WIDE, (b[1] - a[1]) + p[1] * s + q[1] * t)
            store(points, (3 * j + 2) * WIDE, (b[2] - a[2]) + p[2] * s + q[2] * t)
        mean, new, old = splat_wide(0.0), 0, n
        for i in range(n + 1):
            s, t = item(rule, i), item(rule, width + i)
            x, y, z = u[0] * s + v[0] * t, u[1] * s + v[1] * t, u[2] * s + v[2] * t
            line = splat_wide(0.0)
            for j in range(n):
                if i < n:
                    dx = x - load_wide(points, 3 * j * WIDE)
                    dy = y - load_wide(points, (3 * j + 1) * WIDE)
                    dz = z - load_wide(points, (3 * j + 2) * WIDE)
                    queue(table, room.queued, new + j, dx * dx + dy * dy + dz * dz)
                if i > 0:
                    value = queued_value(table, 0, room.queued, old + j)
                    line = line + value * item(rule, 2 * width + j)
            mean, new, old = mean + line * item(rule, 2 * width + i - 1), old, new
        store(room.found, k + WIDE, mean)


@inline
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
    """Fill ``means`` for ``pairs``, with a rule of n points on each facet.

    A pair is coded as ``f * GROUP + e``, with the facets counted from ``starts``.
    """
    length, width, offsets = len(pairs), np.uint16(frames.shape[1]), room.offsets
    for k in range(length):
        offsets[k] = np.uint16(pairs[k] & (GROUP - 1)) * width
        offsets[_PAIRS + k] = np.uint16(pairs[k] // GROUP) * width
    for k in range(length, length + WIDE):  # Other pairs could lie beyond the table.
        offsets[k], offsets[_PAIRS + k] = offsets[0], offsets[_PAIRS]
    if width > 4:
        _far_triangles(table, frames, starts, length, rule, n, room)
    else:
        _far_segments(table, frames, starts, length, rule, n, room)
    for k in range(length):
        means[pairs[k]] = room.found[WIDE + k]
