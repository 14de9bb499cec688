"""Means over pairs of segments, from integrals between a vertex and a segment.

The differences x - y of two segments' points fill a parallelogram. With the potential's mean F over
the disc of radius |z|, the potential is the divergence of z F / 2. So the pair's mean is the flux
through four sides, over the area. Each side belongs to one vertex and the other segment, and serves
all segments at that vertex.

The area vanishes for parallel segments, so ``vertices.py`` says which pairs qualify.
"""

import numpy as np

from ....arrays import Floats, Ints
from ....geometry.loops.distance import least_squared_distance
from ....simd.jit import apart, inline, keep_apart
from ....simd.packs import (
    LANES,
    WIDE,
    Pack,
    at_least,
    below,
    if_below,
    item,
    load_wide,
    magnitude,
    rounded_product,
    store,
)
from ...loops.tables import Table
from .flux_workspace import FluxWorkspace, turn_into_rows
from .gauss_fluxes import POINTS, integrate_fluxes
from .groups import GROUP
from .vertices import CENTRE, FLOOR, HALF_EDGE, INVERSE_BUDGET, RADIUS, SMOOTH, Vertices


@inline
def find_fluxes(
    table: Table,
    frames: Floats,
    counts: tuple[int, int, int],
    flux_work: FluxWorkspace,
    means: Floats,
) -> int:
    """Prepare ``flux_means`` for a tile with these frames. Returns the number of values it took.

    ``counts`` are those of the group's slots, of all slots, and of the listed facets. A flux
    is to be divided by the cross product of two half edges.
    """
    own, used, listed = counts
    points, ends, queued, out = (
        flux_work.points,
        flux_work.ends,
        flux_work.queued,
        flux_work.returned,
    )
    for e in range(0, GROUP, WIDE):
        integrate_fluxes(
            table, frames[LANES * e :], points, used, queued, flux_work.fluxes[e:], GROUP
        )
    for k in range(GROUP, GROUP + listed, WIDE):
        integrate_fluxes(table, frames[LANES * k :], points, own, queued, out, WIDE)
        for e in range(GROUP):
            start, end = ends[2 * e] * WIDE, ends[2 * e + 1] * WIDE
            store(flux_work.packs, e * WIDE, load_wide(out, end) - load_wide(out, start))
        turn_into_rows(flux_work.packs, means, k - GROUP)
    return POINTS * (used * GROUP + own * listed)


@inline
def _verdict(
    traits: Floats, e: int, other: tuple[float, ...], axis: tuple[Pack, Pack], area: Pack
) -> tuple[Pack, int]:
    """A pack that is negative where a pair qualifies, and a bit for the others in reach."""
    (x, y), (vx, vy, half, inverse_budget, smooth, floor) = axis, other
    u = load_wide(traits, e + HALF_EDGE), load_wide(traits, e + HALF_EDGE + GROUP)
    squared, radius = x * x + y * y, load_wide(traits, e + RADIUS)
    closest = least_squared_distance(axis, u, (vx, vy))
    power = (squared * squared) * (squared * squared)
    error = at_least(load_wide(traits, e + FLOOR), floor) * power
    error = error + at_least(load_wide(traits, e + SMOOTH), smooth)
    error = error * (
        at_least(load_wide(traits, e + INVERSE_BUDGET), inverse_budget) * (radius * half)
    )
    # The least squared distance lies between ``closest`` and this. A pair that may be out of reach
    # is left to a rule, which then gives an exact zero.
    reach = closest + (radius + half) * (radius + half)
    verdict = if_below(error, magnitude(area) * power, reach - 1.0, 0.0)
    return verdict, below(closest, 1.0) & ~below(verdict, 0.0)


@apart
def flux_means(
    vertices: Vertices,
    first: int,
    reached: Ints,
    flux_work: FluxWorkspace,
    means: Floats,
    left: Ints,
) -> int:
    """Finish ``means`` for the pairs that qualify, with zeros for the others.

    Packs that have others in reach go to ``left``, as for ``find_keys``. Returns their number.
    """
    keep_apart()
    traits, ends, fluxes, count = vertices.traits, flux_work.ends, flux_work.fluxes, 0
    for k in range(len(reached)):
        group, index = divmod(int(np.int64(reached[k])), GROUP)
        f = group * traits.shape[1] * GROUP + index
        start = ends[np.uint64(2 * (GROUP + k))] * GROUP
        end = ends[np.uint64(2 * (GROUP + k) + 1)] * GROUP
        fx, fy = item(traits, f + CENTRE), item(traits, f + CENTRE + GROUP)
        vx, vy = item(traits, f + HALF_EDGE), item(traits, f + HALF_EDGE + GROUP)
        half, inverse_budget = item(traits, f + RADIUS), item(traits, f + INVERSE_BUDGET)
        other = vx, vy, half, inverse_budget, item(traits, f + SMOOTH), item(traits, f + FLOOR)
        for lane in range(0, GROUP, WIDE):
            e, pair = first * traits.shape[1] + lane, k * GROUP + lane
            axis = load_wide(traits, e + CENTRE) - fx, load_wide(traits, e + CENTRE + GROUP) - fy
            ux, uy = load_wide(traits, e + HALF_EDGE), load_wide(traits, e + HALF_EDGE + GROUP)
            # Rounded products make the area the same whichever of the two facets is listed.
            area = rounded_product(ux, vy) - rounded_product(uy, vx)
            verdict, lanes = _verdict(traits, e, other, axis, area)
            sent = load_wide(fluxes, end + lane) - load_wide(fluxes, start + lane)
            mean = (load_wide(means, pair) - sent) / area
            store(means, pair, if_below(verdict, 0.0, mean, 0.0))
            left[np.uint64(count)], count = pair << 8 | lanes, count + (lanes > 0)
    return count
