"""Any kernel's fluxes, by a Gauss rule on the table."""

import numpy as np

from ....arrays import Floats
from ....simd.gathers import load_strided
from ....simd.jit import apart, inline, keep_apart
from ....simd.packs import LANES, Pack, at_least, item, rounded_product, splat_wide, store
from ...loops.tables import Table, queue_two, queued_value

POINTS = 4  # of the Gauss rule, which come in mirror pairs
_NODES, _WEIGHTS = (
    tuple(x[POINTS // 2 :].tolist()) for x in np.polynomial.legendre.leggauss(POINTS)
)


@inline
def _queue_vertex(
    table: Table, edges: tuple[Pack, ...], point: tuple[float, float], queued: Floats, at: int
) -> Pack:
    """Queue the squared distances to eight edges' points. Returns the lever of the flux."""
    ex, ey, ux, uy, squared = edges
    x, y = (point[0] - ex) - ux, (point[1] - ey) - uy
    # The limit keeps idle lanes within the table, and vertices that are too near for any pair.
    middle, slope = at_least(x * x + y * y, 2.0 * squared + table.floor), x * ux + y * uy
    for j in range(POINTS // 2):
        even, t = middle + _NODES[j] * _NODES[j] * squared, 2 * _NODES[j]
        queue_two(table, queued, at + 2 * j, (even + t * slope, even + -t * slope))
    return rounded_product(x, uy) - rounded_product(y, ux)


@apart
def integrate_fluxes(
    table: Table,
    frames: Floats,
    points: Floats,
    count: int,
    queued: Floats,
    out: Floats,
    stride: int,
) -> None:
    """The fluxes of the first ``count`` points through the first eight facets of ``frames``."""
    keep_apart()
    ex, ey, ux, uy = load_strided(frames, 0, LANES)
    ux, uy = 0.5 * (ux - ex), 0.5 * (uy - ey)
    edges, old, lever = (ex, ey, ux, uy, ux * ux + uy * uy), 0, splat_wide(0.0)
    for k in range(count + 1):  # One is queued while the last is looked up.
        point = item(points, k), item(points, points.shape[1] + k)
        following = _queue_vertex(table, edges, point, queued, old ^ POINTS)
        if k > 0:
            mean = splat_wide(0.0)
            for j in range(POINTS // 2):
                one = queued_value(table, 1, queued, old + 2 * j)
                other = queued_value(table, 1, queued, old + 2 * j + 1)
                mean = mean + (one + other) * (_WEIGHTS[j] / 8)
            store(out, (k - 1) * stride, lever * mean)
        lever, old = following, old ^ POINTS
