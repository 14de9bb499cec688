"""The degree of the rule for one piece of a pair of cells, from a kernel's ``DegreeTable``."""

import math

from ....arrays import Floats
from ....simd.jit import inline
from ....simd.packs import float_bits
from .. import calibration
from .degree_table import LEAST_GAP, NEVER, SAMPLES, SHIFT, STRETCH, DegreeTable
from .tables import BITS


@inline
def size_class(degree_table: DegreeTable, radius: float) -> int:
    """The position of a radius in ``extra`` and ``through``."""
    size = (float_bits(STRETCH * radius) >> SHIFT) - degree_table.first_radius
    return min(max(size, 0), len(degree_table.extra) - 1)


@inline
def smooth_degree(
    degree_table: DegreeTable, radius: float, gap: float, far: float, level: int
) -> int:
    """The degree that the kernel adds on a piece, its jumps aside."""
    ratio = (float_bits(STRETCH * gap / radius) >> SHIFT) - (float_bits(LEAST_GAP) >> SHIFT)
    if degree_table.is_constant and (level == 0 or far < 1.0):
        return 0
    if ratio < 0:
        return SAMPLES
    ratio = min(ratio, len(degree_table.singular) - 1)
    extra = degree_table.extra[size_class(degree_table, radius), ratio]
    return max(extra, degree_table.singular[ratio]) if level > 0 else extra


@inline
def _jump_size(jumps: Floats, k: int, width: float) -> float:
    step, size = width / 8, 0.0  # The step is about what a rule resolves.
    for order in range(jumps.shape[1] - 2, -1, -1):
        size = abs(jumps[k, order + 1]) + size * step / max(order - 1, 1)
    return size


@inline
def _spill(degree_table: DegreeTable, near: float, far: float, degree: float) -> float:
    """What the filter for a degree spreads between two distances, of the jumps outside them."""
    total, jumps = 0.0, degree_table.jumps
    for k in range(len(jumps)):
        gap = max(near - jumps[k, 0], jumps[k, 0] - far)
        x = gap * (degree + 2) / (degree_table.factors[0] * (far - near))
        if 0 < x < 9:
            total += _jump_size(jumps, k, far - near) * math.exp(-x * x / 4) / (1 + 3 * x)
    return total


@inline
def rough_degree(
    degree_table: DegreeTable, near: float, far: float, level: int, dims: int, depth: int, dim: int
) -> float:
    """The degree that the jumps between two distances ask for, or zero if there are none."""
    worst, cost, width, jumps = 0.0, 0.0, far - near, degree_table.jumps
    for k in range(len(jumps)):
        place = jumps[k, 0]
        margin = place * 2.0**-BITS if k < len(jumps) - 1 else -1e-12
        if near < place + margin and far > place - margin:
            size = _jump_size(jumps, k, width)
            allowed = max(degree_table.allowed[k], degree_table.ring / (width * place ** (dim - 1)))
            if level > 0:
                own = allowed if degree_table.flatness else degree_table.allowed[k]
                share = min(size * degree_table.tol / (own + 1e-300), 1.0)
                share = max(
                    share, min(size / degree_table.bulk[k], calibration.MOST_PROMINENT_JUMP)
                )
                worst += (
                    share
                    * degree_table.factors[4]
                    * min(width / place, 2.0) ** level
                    / degree_table.tol
                )
            else:
                growth = max(min(width / place, 2.0) / degree_table.factors[3], 1.0)
                relief = min(max((width / place) ** 2, degree_table.factors[5]), 1.0)
                own = degree_table.factors[1] * growth * growth * relief / allowed
                if width > degree_table.widest * place and own * size > 1.0:
                    return NEVER
                worst, cost = worst + own * size + 1e-300, max(cost, own)
    if worst == 0.0:
        return 0.0
    cut = 2.0 ** (-depth * (1 + level) / dims) if depth > 0 else 1.0  # ever less of the pair
    power = (degree_table.factors[2] if level == 0 else level + dims / 2) + degree_table.flatness
    degree = (cut * worst) ** (1 / power)
    if level == 0 and len(jumps) > 1:  # One table smooths them all, and another may be far larger.
        while degree**power < 0.99 * cut * (worst + cost * _spill(degree_table, near, far, degree)):
            degree = 1.05 * degree + 0.25
    return degree


@inline
def unequal_degrees(degree_table: DegreeTable, rough: float, ratio: float) -> tuple[float, float]:
    """What ``rough_degree`` becomes on the larger and the smaller part, for this ratio of sizes."""
    (alike, unresolved, loss), power = (
        degree_table.pointlike,
        degree_table.factors[2] + degree_table.flatness,
    )
    if ratio <= alike or rough == 0.0:
        return rough, rough
    most = max(rough / unresolved, 1.0) ** (loss / (power - loss))
    rough *= min((ratio / alike) ** (loss / power), most)
    return rough, min(rough * alike / ratio + 2, rough)
