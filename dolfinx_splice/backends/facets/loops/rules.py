"""Quadrature rules on points, segments and triangles."""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from ....arrays import Floats, Ints
from ....simd.packs import WIDE

#: The highest degree used on a simplex, by its dimension. Beyond it, the simplex is halved.
MAX_DEGREE = (1, 39, 22)

# Rules that keep a triangle's rotations but not its reflections, as rows of two barycentric
# coordinates and a weight, found by solving for the moments. Twelve points reach degree 7. Nine and
# the centre reach degree 5, and all but reach 6: their error there is least, a part ``NEARLY`` of
# that of the seven-point rule.
NEARLY = 0.03
_ORBITS = {
    6: [
        [0.6343186208641374, 0.29543562251939015, 0.11214386596377071],
        [0.29543562251939015, 0.6343186208641374, 0.11214386596377071],
        [0.0554578761, 0.0554578761, 0.041854313844473925],
    ],
    7: [
        [0.6232720494910916, 0.3215024938519818, 0.0877628174288921],
        [0.20644149867001643, 0.27771616697639173, 0.13498637401960553],
        [0.8700998678316818, 0.06751786707391608, 0.05303405631487249],
        [0.03432430294509714, 0.3047265008681672, 0.05755008556996319],
    ],
}


class SimplexRules(NamedTuple):
    """Rules by the simplex's dimension and their degree. The weights sum to one.

    Attributes:
        points: Rows ``s``, ``t`` and ``weight``, for the point
            ``centre + s (p1 - p0) + t (p2 - p0)``. Zero weights pad them to whole packs.
        counts: The number of points.
        filled: The highest degree that takes no more wide packs.
        by_point: The rules on segments again, by degree and point: ``s``, the weight, and zeros.
    """

    points: Floats
    counts: Ints
    filled: Ints
    by_point: Floats


def _rule(dim: int, degree: int) -> Floats:
    if dim == 0:
        return np.array([[0.0], [0.0], [1.0]])
    if dim == 1:
        s, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
        return np.array([s / 2, 0 * s, weights / 2])
    if degree in _ORBITS:
        a, b, weights = np.transpose(_ORBITS[degree]) - [[1 / 3], [1 / 3], [0.0]]
        rule = np.block([[a, b, -a - b], [b, -a - b, a], [weights] * 3])
        return np.column_stack([rule, [0.0, 0.0, 1 - rule[2].sum()]]) if degree == 6 else rule
    points, weights = basix.make_quadrature(
        basix.CellType.triangle, degree, rule=basix.QuadratureType.xiao_gimbutas
    )
    return np.vstack([np.transpose(points) - 1 / 3, 2 * np.asarray(weights)])


@cache
def create_rules(facet_dim: int) -> SimplexRules:
    """All rules on simplices of dimension up to ``facet_dim``."""
    rules = {
        (dim, degree): _rule(dim, degree)
        for dim in range(facet_dim + 1)
        for degree in range(1, MAX_DEGREE[dim] + 1)
    }
    width = -(-max(rule.shape[1] for rule in rules.values()) // WIDE) * WIDE
    points = np.zeros((3, max(MAX_DEGREE) + 1, 3, width))
    counts = np.zeros(points.shape[:2], dtype=np.int64)
    for key, rule in rules.items():
        counts[key] = rule.shape[1]
        points[key][:, : rule.shape[1]] = rule
    packs = -(-counts // WIDE)
    filled = np.where(packs[..., None] == packs[:, None], np.arange(packs.shape[1]), 0).max(axis=2)
    by_point = np.zeros((points.shape[1], counts[1].max(), 4))
    by_point[..., :2] = points[1, :, ::2, : by_point.shape[1]].transpose(0, 2, 1)
    return SimplexRules(points, counts, filled, by_point)
