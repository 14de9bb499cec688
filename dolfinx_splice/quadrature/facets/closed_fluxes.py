"""The constant kernel's fluxes in closed form, up to a factor and with the sign turned.

With q = |z|**2, its potential is q**2 + 4 q - 5 - (4 q + 2) log q. The mean over a disc, less a
multiple of 1 / q that makes it vanish beyond the horizon, has this flux through a line at the
distance h, from its foot to the point at t:

    h t (a + h**2 b + 8 h**4 / 45) - (1 / 3 + 4 h**2 + 8 h**4 / 3) arctan(t / h),
    a = q**2 / 15 + 13 q / 9 + 1 - (2 q / 3 + 2) log q,    b = 4 q / 45 + 38 / 9 - 4 log(q) / 3

Here a, b and the direction of z belong to two vertices, and serve all their edges. The multiple of
1 / q adds nothing to a pair of segments that do not touch.
"""

import math

import numpy as np

from ...arrays import Floats, Ints
from ..elementary import fit_powers, inclination, logarithm, polynomial
from ..gathers import load_listed, load_strided, store_interleaved
from ..jit import apart, inline, keep_apart
from ..simd import (
    LANES,
    WIDE,
    Pack,
    at_least,
    below,
    if_below,
    item,
    load_wide,
    magnitude,
    nearest,
    root,
    rounded_product,
    store,
    with_sign,
)
from .groups import GROUP
from .ledger import LINK, Ledger, turn_into_rows

#: What two vertices share, for eight such pairs: a, b, the inclination and q.
Link = tuple[Pack, Pack, Pack, Pack]
#: The start, the direction, the length and the normal's inclination.
Edge = tuple[Pack, Pack, Pack, Pack, Pack, Pack]

_INSIDE = 0.998  # Beyond this q, the flux up to the horizon is below rounding.


def _half_chord(depth: Floats) -> Floats:
    """The flux from the foot to the horizon, at h = 1 - depth."""
    h = 1 - depth
    sweep = np.arccos(h) * (1 / 3 + 4 * h**2 + 8 / 3 * h**4)
    return sweep - h * np.sqrt(depth * (1 + h)) * (113 + 194 * h**2 + 8 * h**4) / 45


_HALF_CHORD = fit_powers(_half_chord, 1.0, [5.5 + k for k in range(9)])


@inline
def _link(x: Pack, y: Pack) -> Link:
    q = x * x + rounded_product(y, y)
    log = logarithm(q)
    a = rounded_product(q * (1 / 15) + 13 / 9, q) + 1.0 - (q * (2 / 3) + 2.0) * log
    return a, (q * (4 / 45) + 38 / 9) - log * (4 / 3), inclination(x, y), q


@inline
def _edges(frames: Floats, first: int) -> Edge:
    x, y, ux, uy = load_strided(frames, LANES * first, LANES)
    ux, uy = ux - x, uy - y
    length = root(ux * ux + rounded_product(uy, uy))
    return x, y, ux / length, uy / length, length, inclination(uy, 0.0 - ux)


@inline
def _up_to(end: Link, area: Pack, square: Pack, normal: Pack) -> Pack:
    """The flux from the foot to an end within the horizon, given h t and h**2."""
    turn = end[2] - normal
    angle = with_sign(turn - nearest(turn), area)  # Rounding could give it either sign at h = 0.
    sweep = (square * (8 / 3 * math.pi) + 4 * math.pi) * square + math.pi / 3
    return angle * sweep - rounded_product(area, (square * (8 / 45) + end[1]) * square + end[0])


@inline
def _flux(x: Pack, y: Pack, edge: Edge, start: Link, end: Link) -> Pack:
    """The flux of the vertex (x, y) through the edge. Either may be the same in all lanes."""
    ex, ey, ux, uy, length, normal = edge
    x, y = ex - x, ey - y
    h, t = y * ux - rounded_product(x, uy), x * ux + rounded_product(y, uy)
    square, before, after = h * h, h * t, h * (t + length)
    low, high = _up_to(start, before, square, normal), _up_to(end, after, square, normal)
    if below(at_least(start[3], end[3]), _INSIDE) == 255:
        return high - low
    depth = at_least(1.0 - magnitude(h), 0.0)
    power = depth * depth
    whole = (power * power) * (depth * root(depth)) * polynomial(_HALF_CHORD, depth)
    low = if_below(start[3], _INSIDE, low, with_sign(whole, before))
    return if_below(end[3], _INSIDE, high, with_sign(whole, after)) - low


@inline
def _stored_link(links: Floats, slot: int) -> Link:
    at = slot * LINK
    a, b = load_wide(links, at), load_wide(links, at + WIDE)
    return a, b, load_wide(links, at + 2 * WIDE), load_wide(links, at + 3 * WIDE)


@apart
def through_group(frames: Floats, own: int, used: int, ledger: Ledger) -> None:
    """Link each of the ``used`` points with the ``own`` first, and fill ``ledger.fluxes``."""
    keep_apart()
    points, ends, edges, latest = ledger.points, ledger.ends, ledger.edges, ledger.latest
    stride = points.shape[1]
    for e in range(0, GROUP, WIDE):
        edge = _edges(frames, e)
        for k in range(len(edge)):
            store(edges, k * GROUP + e, edge[k])
    for first in range(0, used, WIDE):
        x, y = load_wide(points, first), load_wide(points, stride + first)
        for slot in range(own):
            link = _link(x - item(points, slot), y - item(points, stride + slot))
            store_interleaved(ledger.links, (first // WIDE * own + slot) * LINK, link)
            for k in range(LANES):
                store(latest, slot * LINK + k * WIDE, link[k])
        for e in range(GROUP):
            one = (
                item(edges, e),
                item(edges, e + GROUP),
                item(edges, e + 2 * GROUP),
                item(edges, e + 3 * GROUP),
                item(edges, e + 4 * GROUP),
                item(edges, e + 5 * GROUP),
            )
            start, end = _stored_link(latest, ends[2 * e]), _stored_link(latest, ends[2 * e + 1])
            store(ledger.packs, e * WIDE, _flux(x, y, one, start, end))
        turn_into_rows(ledger.packs, ledger.fluxes, first)


@apart
def through_listed(
    frames: Floats, points: Floats, ends: Ints, own: int, links: Floats, offsets: Ints, out: Floats
) -> None:
    """The fluxes of the ``own`` first points through the first eight facets of ``frames``."""
    keep_apart()
    edges, stride = _edges(frames, 0), points.shape[1]
    for k in range(2 * WIDE):
        pack, lane = divmod(int(np.int64(ends[2 * (k % WIDE) + k // WIDE])), WIDE)
        offsets[k] = pack * own * LINK + lane * LANES
    for slot in range(own):
        start = load_listed(links, slot * LINK, offsets, 0)
        end = load_listed(links, slot * LINK, offsets, WIDE)
        x, y = item(points, slot), item(points, stride + slot)
        store(out, slot * WIDE, _flux(x, y, edges, start, end))
