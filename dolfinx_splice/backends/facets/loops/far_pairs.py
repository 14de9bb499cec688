"""Tensor Gauss rules on lists of separated facet pairs, one pair to a lane."""

from ....arrays import Floats, Ints
from ....simd.jit import apart, inline, keep_apart
from ....simd.packs import LANES, WIDE, Pack, at_least, item, splat_wide, store
from ...loops.tables import Table, queue, queue_two, queued_value
from .far_triangles import far_triangles, order_pairs
from .float32 import Float32Tables
from .groups import FRAME
from .pair_workspace import PairWorkspace, listed_frames, locate_pairs
from .rules import SimplexRules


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
def _far_segments(table: Table, length: int, rule: Floats, n: int, work: PairWorkspace) -> None:
    """One pack's distances are found while the last one's are looked up."""
    keep_apart()
    slots, queued = (0, n * n), work.queued
    for k in range(0, length + WIDE, WIDE):
        pack = listed_frames(work, 0, k)
        if n == 3 and 0 < k < length:  # Constants let the compiler unroll the commonest cases.
            mean = _segment_pack(table, pack, rule, 3, queued, slots, (True, True))
        elif n == 4 and 0 < k < length:
            mean = _segment_pack(table, pack, rule, 4, queued, slots, (True, True))
        elif 0 < k < length:
            mean = _segment_pack(table, pack, rule, n, queued, slots, (True, True))
        else:
            mean = _segment_pack(table, pack, rule, n, queued, slots, (k < length, k > 0))
        store(work.found, k, mean)
        slots = slots[1], slots[0]


@inline
def far_means(
    table: Table,
    rules: SimplexRules,
    float32: Float32Tables | None,
    rule: tuple[int, int, bool],
    pairs: Ints,
    work: PairWorkspace,
    means: Floats,
) -> int:
    """Fill ``means`` for these pairs of a tile, and count the look-ups.

    ``rule`` is the facets' dimension, the degree, and whether float32 values will do.
    """
    dim, degree, is_float32 = rule
    n, scale, first = rules.counts[dim, degree], 1.0, WIDE * (1 + is_float32)
    if float32 is None:
        locate_pairs(pairs, LANES, work)
        _far_segments(table, len(pairs), rules.points[dim, degree], n, work)
    else:
        locate_pairs(pairs, FRAME, work)
        order_pairs(len(pairs), work)
        if is_float32:
            scale = float32.scale
            far_triangles(float32.table, len(pairs), float32.points[dim, degree], n, work)
        else:
            far_triangles(table, len(pairs), rules.points[dim, degree], n, work)
    for k in range(len(pairs)):
        means[pairs[k]] = scale * work.found[first + k]
    return len(pairs) * n * n
