"""Moments of basis functions against cubic B-splines on a grid, and products with them.

Lengths are in steps. The splines that do not vanish at x are those from floor(x) to floor(x) + 3.
A grid has three axes, of which the leading ones are of length one in 1D and 2D.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....simd.jit import entry, inline
from ....simd.packs import LANES, Pack, item, lane, load, prefetch, splat, store, total

type _Spans = tuple[tuple[int, int], tuple[int, int], tuple[int, int]]

SHIFT = 0.3183  # of a step, from the grid's corner to the mesh's
_AHEAD = 8  # nodes, by which requests to the cache lead
# By power of the position within a step, the coefficient of each of the four splines.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]).ravel() / 6


class Boxes(NamedTuple):
    """For each node a box of splines, and a rank's part of the grid, which holds all of them.

    Attributes:
        low: By node and axis, the first spline, counted from the part's corner.
        sizes: The number of splines.
        starts: Where each node's moments begin.
        lines: Spline (i, j, k) is number ``lines[i, j] + k`` of the part.
        corner: The part's corner in the whole grid.
        powers: The splines' coefficients.
    """

    low: Ints
    sizes: Ints
    starts: Ints
    lines: Ints
    corner: Ints
    powers: Floats = _POWERS


class Rule(NamedTuple):
    """A quadrature rule on some cells.

    Attributes:
        corners: By axis of the mesh, corner and cell, from the corner of the whole grid.
        shapes: By point, the share of each corner in it.
        weights: By cell and point.
    """

    corners: Floats
    shapes: Floats
    weights: Floats


@inline
def _span(corners: Floats, axis: int, cell: int) -> tuple[int, int]:
    """The first spline that meets a cell along one of a grid's axes, and how many do."""
    own = axis + len(corners) - 3
    if own < 0:
        return 0, 1
    least = most = corners[own, 0, cell]
    for k in range(1, corners.shape[1]):
        least, most = min(least, corners[own, k, cell]), max(most, corners[own, k, cell])
    first = int(least - 1e-7)
    return first, int(most + 1e-7) + LANES - first


@inline
def _splines(boxes: Boxes, rule: Rule, axis: int, cell: int, q: int) -> tuple[int, Pack]:
    """The first spline at a point along one of a grid's axes, and the values of all four."""
    own, x = axis + len(rule.corners) - 3, 0.0
    if own < 0:
        return 0, splat(1.0)
    for k in range(rule.corners.shape[1]):
        x += rule.shapes[q, k] * rule.corners[own, k, cell]
    first = int(x)
    t, c = x - first, boxes.powers
    return first, ((load(c, 12) * t + load(c, 8)) * t + load(c, 4)) * t + load(c, 0)


@entry
def cover_nodes(corners: Floats, nodes: Ints, low: Ints, high: Ints) -> int:
    """Widen each node's range of splines to some cells, and return the most that one meets."""
    most = 0
    for cell in range(len(nodes)):
        count = 1
        for axis in range(3):
            first, size = _span(corners, axis, cell)
            count *= size
            for b in range(nodes.shape[1]):
                n = nodes[cell, b]
                low[n, axis] = min(low[n, axis], first)
                high[n, axis] = max(high[n, axis], first + size)
        most = max(most, count)
    return most


@entry
def cover_lines(boxes: Boxes, first: Ints, end: Ints) -> None:
    """Widen the range of each line of the grid to all the boxes that it meets."""
    for n in range(len(boxes.low)):
        low, size = boxes.low[n], boxes.sizes[n]
        for i in range(low[0], low[0] + size[0]):
            for j in range(low[1], low[1] + size[1]):
                first[i, j], end[i, j] = min(first[i, j], low[2]), max(end[i, j], low[2] + size[2])


@inline
def _integrate(
    boxes: Boxes, rule: Rule, cell: int, spans: _Spans, basis: Floats, sums: Floats
) -> None:
    """Add up a cell's moments against its own box of splines, with four nodes in each pack."""
    dim, ((top, _), (left, rows), (front, width)) = len(rule.corners), spans
    for q in range(len(rule.shapes)):
        i, along_i = _splines(boxes, rule, 0, cell, q)
        j, along_j = _splines(boxes, rule, 1, cell, q)
        k, along_k = _splines(boxes, rule, 2, cell, q)
        values = load(basis, LANES * q) * rule.weights[cell, q]
        for m in range(LANES):
            for n in range(LANES):
                at = LANES * (((i - top + m) * rows + j - left + n) * width + k - front)
                line = values * (lane(along_i, m) * lane(along_j, n))
                for p in range(LANES):
                    to = at + LANES * p
                    store(sums, to, load(sums, to) + line * lane(along_k, p))
                if dim == 1:
                    break
            if dim < 3:
                break


@inline
def _add_into(boxes: Boxes, spans: _Spans, n: int, b: int, sums: Floats, moments: Floats) -> None:
    """Add lane b of a cell's sums to the moments of node n."""
    (top, planes), (left, rows), (front, width) = spans
    low, size = boxes.low[n], boxes.sizes[n]
    top, left = top - boxes.corner[0] - low[0], left - boxes.corner[1] - low[1]
    start = boxes.starts[n] + front - boxes.corner[2] - low[2]
    for i in range(top, top + planes):
        for j in range(left, left + rows):
            at = start + (i * size[1] + j) * size[2]
            for k in range(width):
                moments[np.uint64(at + k)] += item(sums, b)
                b += LANES


@entry
def add_moments(
    boxes: Boxes, rule: Rule, nodes: Ints, basis: Floats, sums: Floats, moments: Floats
) -> None:
    """Add a rule on some cells, given room for four ``sums`` on each spline of a cell.

    ``basis`` is by cell, group of four nodes, point and node. If it has one cell, that stands for
    all.
    """
    for cell in range(len(nodes)):
        corners = rule.corners
        spans = _span(corners, 0, cell), _span(corners, 1, cell), _span(corners, 2, cell)
        count = LANES * spans[0][1] * spans[1][1] * spans[2][1]
        for group in range(basis.shape[1]):
            for at in range(0, count, LANES):
                store(sums, at, splat(0.0))
            _integrate(boxes, rule, cell, spans, basis[min(cell, len(basis) - 1), group], sums)
            for b in range(min(LANES, nodes.shape[1] - LANES * group)):
                n = nodes[cell, LANES * group + b]
                _add_into(boxes, spans, n, b, sums, moments)


@entry
def evaluate(boxes: Boxes, rule: Rule, field: Floats, values: Floats) -> None:
    """By cell and point, the values of the spline with the coefficients ``field``."""
    dim, corner = len(rule.corners), boxes.corner
    for cell in range(len(values)):
        for q in range(len(rule.shapes)):
            i, along_i = _splines(boxes, rule, 0, cell, q)
            j, along_j = _splines(boxes, rule, 1, cell, q)
            k, along_k = _splines(boxes, rule, 2, cell, q)
            sums = splat(0.0)
            for m in range(LANES if dim == 3 else 1):
                for n in range(LANES if dim > 1 else 1):
                    at = boxes.lines[i + m - corner[0], j + n - corner[1]] + k - corner[2]
                    sums = sums + load(field, at) * (lane(along_i, m) * lane(along_j, n))
            values[cell, q] = total(sums * along_k)


@inline
def _lead(boxes: Boxes, n: int) -> int:
    """How far a later node's box lies from this one's on the grid."""
    if boxes.sizes[n, 2] == 0:
        return 0
    own, later = boxes.low[n], boxes.low[min(n + _AHEAD, len(boxes.low) - 1)]
    return boxes.lines[later[0], later[1]] + later[2] - boxes.lines[own[0], own[1]] - own[2]


@inline
def _fetch_ahead(moments: Floats, at: int, field: Floats, to: int) -> None:
    """Products wait for memory, most of all when several ranks share it."""
    prefetch(moments, at + 64 * _AHEAD)
    prefetch(field, to)
    prefetch(field, to + 7)


@entry
def spread(boxes: Boxes, moments: Floats, x: Floats, field: Floats) -> None:
    """Add to ``field`` the moments of the function with the dofs x."""
    for n in range(len(x)):
        low, size, at, factor = boxes.low[n], boxes.sizes[n], boxes.starts[n], x[n]
        last, packs, lead = size[2] - LANES, (size[2] - 1) // LANES, _lead(boxes, n)
        for i in range(low[0], low[0] + size[0]):
            for j in range(low[1], low[1] + size[1]):
                to = boxes.lines[np.uint32(i), np.uint32(j)] + low[2]
                _fetch_ahead(moments, at, field, to + lead)
                # The last pack may overlap the one before, so it is read first.
                tail = load(field, to + last) + load(moments, at + last) * factor
                for k in range(0, packs * LANES, LANES):
                    store(field, to + k, load(field, to + k) + load(moments, at + k) * factor)
                store(field, to + last, tail)
                at += size[2]


@entry
def gather(boxes: Boxes, moments: Floats, field: Floats, y: Floats) -> None:
    """Add to y the integral of each basis function times the spline ``field``."""
    for n in range(len(y)):
        low, size, at = boxes.low[n], boxes.sizes[n], boxes.starts[n]
        last, packs, lead = size[2] - LANES, (size[2] - 1) // LANES, _lead(boxes, n)
        sums = tail = splat(0.0)
        for i in range(low[0], low[0] + size[0]):
            for j in range(low[1], low[1] + size[1]):
                to = boxes.lines[np.uint32(i), np.uint32(j)] + low[2]
                _fetch_ahead(moments, at, field, to + lead)
                for k in range(0, packs * LANES, LANES):
                    sums = sums + load(field, to + k) * load(moments, at + k)
                tail = tail + load(field, to + last) * load(moments, at + last)
                at += size[2]
        result = total(sums)
        for k in range(LANES):
            result += lane(tail, k) if last + k >= packs * LANES else 0.0
        y[n] += result
