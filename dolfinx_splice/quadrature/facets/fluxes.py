"""Means over pairs of segments, from integrals between a vertex and a segment.

The differences x - y of two segments' points fill a parallelogram. With the potential's mean F over
the disc of radius |z|, the potential is the divergence of z F / 2. So the pair's mean is the flux
through four sides, over the area. Each side belongs to one vertex and the other segment, and serves
all segments at that vertex.

The area vanishes for parallel segments, so ``vertices.py`` says which pairs qualify.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..jit import apart, inline, keep_apart
from ..simd import (
    LANES,
    WIDE,
    Pack,
    aligned,
    at_least,
    below,
    if_below,
    item,
    load_strided,
    load_wide,
    magnitude,
    rounded_product,
    splat_wide,
    store,
)
from ..tables import Table, create_queue, queue_two, queued_value
from .groups import GROUP, REACHED
from .vertices import CENTRE, DEMAND, FLOOR, HALF_EDGE, RADIUS, SMOOTH, Vertices

_POINTS = 4  # of the Gauss rule, which come in mirror pairs
_NODES, _WEIGHTS = (
    tuple(x[_POINTS // 2 :].tolist()) for x in np.polynomial.legendre.leggauss(_POINTS)
)
_SLOTS = 2 * (GROUP + REACHED) + 1  # for vertices


class Ledger(NamedTuple):
    """One thread's scratch space.

    Attributes:
        slot_of: By the number of a vertex, or ``_SLOTS`` if it has none.
        points: By slot. The group's own vertices come first.
        ends: The slots of the tile's facets: the group's, and then the listed ones.
        fluxes: By slot and facet of the group.
        returned: By slot of the group and one of eight listed facets.
        differences: The same by facet of the group.
    """

    slot_of: Ints
    vertex_of: Ints
    points: Floats
    ends: Ints
    fluxes: Floats
    returned: Floats
    differences: Floats
    queued: Floats


def create_ledger(vertices: Vertices) -> Ledger:
    """Scratch space for one thread."""
    return Ledger(
        np.full(vertices.ends.size, _SLOTS, dtype=np.uint16),
        np.zeros(_SLOTS, dtype=np.uint32),
        np.zeros(2 * _SLOTS),
        np.zeros(2 * (GROUP + REACHED), dtype=np.uint16),
        aligned(_SLOTS * GROUP, create=np.empty),
        aligned(2 * GROUP * WIDE),
        aligned(GROUP * WIDE),
        create_queue(2 * _POINTS),
    )


@inline
def _enter(ends: Ints, facet: int, k: int, ledger: Ledger, used: int) -> int:
    """Give the tile's k-th facet its slots, and count those in use."""
    for side in range(2):
        vertex = ends.flat[np.uint64(2 * facet + side)]
        slot = min(int(np.int64(ledger.slot_of[vertex])), used)
        ledger.slot_of[vertex] = ledger.ends[np.uint64(2 * k + side)] = slot
        ledger.vertex_of[np.uint64(slot)], used = vertex, used + (slot == used)
    return used


@inline
def _queue_vertex(
    table: Table, edges: tuple[Pack, ...], point: Floats, queued: Floats, at: int
) -> Pack:
    """Queue the squared distances to eight edges' points. Returns the lever of the flux."""
    ex, ey, ux, uy, squared = edges
    x, y = (item(point, 0) - ex) - ux, (item(point, 1) - ey) - uy
    # The limit keeps idle lanes within the table, and vertices that are too near for any pair.
    middle, slope = at_least(x * x + y * y, 2.0 * squared + table.floor), x * ux + y * uy
    for j in range(_POINTS // 2):
        even, t = middle + _NODES[j] * _NODES[j] * squared, 2 * _NODES[j]
        queue_two(table, queued, at + 2 * j, (even + t * slope, even + -t * slope))
    return rounded_product(x, uy) - rounded_product(y, ux)


@apart
def _integrate(
    table: Table, frames: Floats, points: Floats, queued: Floats, out: Floats, stride: int
) -> None:
    """The flux of each of ``points`` through the first eight facets of ``frames``.

    It is scaled to be divided by the cross product of two half edges.
    """
    keep_apart()
    ex, ey, ux, uy = load_strided(frames, 0, LANES)
    ux, uy = 0.5 * (ux - ex), 0.5 * (uy - ey)
    edges, old, lever = (ex, ey, ux, uy, ux * ux + uy * uy), 0, splat_wide(0.0)
    for k in range(len(points) // 2 + 1):  # One is queued while the last is looked up.
        following = _queue_vertex(table, edges, points[2 * k :], queued, old ^ _POINTS)
        if k > 0:
            mean = splat_wide(0.0)
            for j in range(_POINTS // 2):
                one = queued_value(table, 1, queued, old + 2 * j)
                other = queued_value(table, 1, queued, old + 2 * j + 1)
                mean = mean + (one + other) * (_WEIGHTS[j] / 8)
            store(out, (k - 1) * stride, lever * mean)
        lever, old = following, old ^ _POINTS


@inline
def find_fluxes(
    table: Table,
    vertices: Vertices,
    frames: Floats,
    first: int,
    reached: Ints,
    ledger: Ledger,
    means: Floats,
) -> int:
    """Prepare ``flux_means`` for a tile with these frames. Returns the number of look-ups."""
    own = 0
    for e in range(GROUP):
        own = _enter(vertices.ends, first + e, e, ledger, own)
    used = own
    for k in range(len(reached)):
        used = _enter(vertices.ends, int(np.int64(reached[k])), GROUP + k, ledger, used)
    for slot in range(used):
        vertex = ledger.vertex_of[slot]
        ledger.slot_of[vertex], ledger.points[2 * slot] = _SLOTS, item(vertices.points, 2 * vertex)
        ledger.points[2 * slot + 1] = item(vertices.points, 2 * vertex + 1)
    for e in range(0, GROUP, WIDE):
        points, out = ledger.points[: 2 * used], ledger.fluxes[e:]
        _integrate(table, frames[LANES * e :], points, ledger.queued, out, GROUP)
    for k in range(0, len(reached), WIDE):
        points, out = ledger.points[: 2 * own], ledger.returned
        _integrate(table, frames[LANES * (GROUP + k) :], points, ledger.queued, out, WIDE)
        for e in range(GROUP):
            start, end = ledger.ends[2 * e] * WIDE, ledger.ends[2 * e + 1] * WIDE
            store(ledger.differences, e * WIDE, load_wide(out, end) - load_wide(out, start))
        for e in range(0, GROUP, WIDE):
            for row in range(0, WIDE, LANES):
                packs = load_strided(ledger.differences, e * WIDE + row, WIDE)
                for j in range(LANES):
                    store(means, (k + row + j) * GROUP + e, packs[j])
    return _POINTS * (used * GROUP + own * len(reached))


@apart
def flux_means(
    traits: Floats, first: int, reached: Ints, ends: Ints, fluxes: Floats, means: Floats, left: Ints
) -> int:
    """Finish ``means`` for the pairs that qualify, with zeros for the others.

    Packs that have others in reach go to ``left``, as for ``find_keys``. Returns their number.
    """
    keep_apart()
    count = 0
    for k in range(len(reached)):
        group, index = divmod(int(np.int64(reached[k])), GROUP)
        f = group * traits.shape[1] * GROUP + index
        start = ends[np.uint64(2 * (GROUP + k))] * GROUP
        end = ends[np.uint64(2 * (GROUP + k) + 1)] * GROUP
        fx, fy = item(traits, f + CENTRE), item(traits, f + CENTRE + GROUP)
        vx, vy = item(traits, f + HALF_EDGE), item(traits, f + HALF_EDGE + GROUP)
        other, demand = item(traits, f + RADIUS), item(traits, f + DEMAND)
        smooth, floor = item(traits, f + SMOOTH), item(traits, f + FLOOR)
        for lane in range(0, GROUP, WIDE):
            e, pair = first * traits.shape[1] + lane, k * GROUP + lane
            x, y = load_wide(traits, e + CENTRE) - fx, load_wide(traits, e + CENTRE + GROUP) - fy
            ux, uy = load_wide(traits, e + HALF_EDGE), load_wide(traits, e + HALF_EDGE + GROUP)
            squared, radius = x * x + y * y, load_wide(traits, e + RADIUS)
            closest = squared - 2.0 * (magnitude(x * ux + y * uy) + magnitude(x * vx + y * vy))
            # Rounded products make the area the same whichever of the two facets is listed.
            area = rounded_product(ux, vy) - rounded_product(uy, vx)
            power = (squared * squared) * (squared * squared)
            error = at_least(load_wide(traits, e + FLOOR), floor) * power
            error = error + at_least(load_wide(traits, e + SMOOTH), smooth)
            error = error * (at_least(load_wide(traits, e + DEMAND), demand) * (radius * other))
            # The least squared distance lies between ``closest`` and this. A pair that may be out
            # of reach is left to a rule, which then gives an exact zero.
            reach = closest + (radius + other) * (radius + other)
            reach = if_below(error, magnitude(area) * power, reach, 1.0)
            sent = load_wide(fluxes, end + lane) - load_wide(fluxes, start + lane)
            store(means, pair, if_below(reach, 1.0, (load_wide(means, pair) - sent) / area, 0.0))
            lanes = below(closest, 1.0) & ~below(reach, 1.0)
            left[np.uint64(count)], count = pair << 8 | lanes, count + (lanes > 0)
    return count
