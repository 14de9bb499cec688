"""Python's factor on a piece with a fine rule: sampled at a few nodes, and interpolated.

A rule that resolves the horizon has far more points than a smooth factor needs.
"""

from typing import NamedTuple

import basix
import numpy as np

from ....arrays import Floats
from ....geometry.loops.cell_maps import Triple
from ....geometry.loops.elements import Rules
from ....simd.jit import inline, inner
from ....simd.packs import LANES, Pack, load, splat, spread, store


class Interpolant(NamedTuple):
    """The same in both variables, on the reference cell. It is unused if it has no functions.

    Attributes:
        nodes: By axis, in whole packs.
        functions: Each at all points of the rules.
        values: The factor at each pair of nodes, and then a pack of scratch space for each node.
    """

    nodes: Floats = np.zeros((3, 0))
    functions: Floats = np.zeros((0, 0))
    values: Floats = np.zeros(0)


def create_interpolant(kind: basix.CellType, degree: int, rules: Rules) -> Interpolant:
    """Its nodes lie within the cell, so the factor may jump from one cell to the next."""
    variant = basix.LagrangeVariant.gl_centroid
    element = basix.create_element(basix.ElementFamily.P, kind, degree, variant, discontinuous=True)
    (count, dim), width = element.points.shape, element.dim + -element.dim % LANES
    nodes = np.zeros((3, width))
    nodes[:dim] = np.resize(element.points, (width, dim)).T
    functions = element.tabulate(0, np.ascontiguousarray(rules.points[:dim].T))[0, ..., 0].T
    return Interpolant(nodes, np.ascontiguousarray(functions), np.zeros(count * (width + LANES)))


@inline
def _coordinate(part: Floats, axis: int, s: Pack, t: Pack, u: Pack) -> Pack:
    origin = part[0, axis]
    along = s * (part[1, axis] - origin) + t * (part[2, axis] - origin)
    return along + u * (part[3, axis] - origin) + origin


@inline
def on_part(part: Floats, s: Pack, t: Pack, u: Pack) -> Triple:
    """The reference cell's coordinates of points on one of its parts."""
    return (
        _coordinate(part, 0, s, t, u),
        _coordinate(part, 1, s, t, u),
        _coordinate(part, 2, s, t, u),
    )


@inner
def multiply(own: Interpolant, first: int, count: int, second: int, result: Floats) -> None:
    """Multiply by its values, for ``count`` rule points from ``first`` on and one other pack."""
    (size, points), width = own.functions.shape, own.nodes.shape[1]
    for a in range(size):
        value = splat(0.0)
        for c in range(size):
            value = value + spread(own.values, a * width + c) * load(
                own.functions, c * points + second
            )
        store(own.values, size * width + LANES * a, value)
    for a in range(count):
        value = splat(0.0)
        for c in range(size):
            line = load(own.values, size * width + LANES * c)
            value = value + spread(own.functions, c * points + first + a) * line
        store(result, LANES * a, load(result, LANES * a) * value)
