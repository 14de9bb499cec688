"""Moments of basis functions against cubic B-splines on a grid, and products with them.

Lengths are in steps. The splines that do not vanish at x are those from floor(x) to floor(x) + 3.
A grid has three axes, of which the leading ones are of length one in 1D and 2D.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .jit import entry, inline
from .simd import LANES, Pack, lane, load, prefetch, splat, store, total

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
        powers: The splines' coefficients.
    """

    low: Ints
    sizes: Ints
    starts: Ints
    lines: Ints
    powers: Floats = _POWERS


@inline
def _splines(boxes: Boxes, x: float) -> tuple[int, Pack]:
    """The first spline at a coordinate, and the values of all four."""
    first = int(x)
    t, c = x - first, boxes.powers
    return first, ((load(c, 12) * t + load(c, 8)) * t + load(c, 4)) * t + load(c, 0)


@inline
def _add_plane(moments: Floats, at: int, stride: int, line: Pack, factors: Pack) -> None:
    for j in range(LANES):
        store(moments, at + j * stride, load(moments, at + j * stride) + line * lane(factors, j))


@entry
def cover_nodes(corners: Floats, nodes: Ints, step: float, low: Ints, high: Ints) -> None:
    """Widen each node's range of splines to some cells, given by axis, corner and cell."""
    dim = len(corners)
    for cell in range(len(nodes)):
        for axis in range(dim):
            least = most = corners[axis, 0, cell]
            for k in range(1, corners.shape[1]):
                least, most = min(least, corners[axis, k, cell]), max(most, corners[axis, k, cell])
            first = int(least / step + SHIFT - 1e-7)
            end, own = int(most / step + SHIFT + 1e-7) + 4, axis + 3 - dim
            for b in range(nodes.shape[1]):
                n = nodes[cell, b]
                low[n, own], high[n, own] = min(low[n, own], first), max(high[n, own], end)


@entry
def cover_lines(boxes: Boxes, first: Ints, end: Ints) -> None:
    """Widen the range of each line of the grid to all the boxes that it meets."""
    for n in range(len(boxes.low)):
        low, size = boxes.low[n], boxes.sizes[n]
        for i in range(low[0], low[0] + size[0]):
            for j in range(low[1], low[1] + size[1]):
                first[i, j], end[i, j] = min(first[i, j], low[2]), max(end[i, j], low[2] + size[2])


@entry
def add_moments(
    boxes: Boxes, nodes: Ints, points: Floats, weights: Floats, basis: Floats, moments: Floats
) -> None:
    """Add a rule on some cells.

    ``points`` are by cell, axis and point, and ``basis`` is by cell, point and node. If that has
    one cell, it stands for all.
    """
    dim = points.shape[1]
    for cell in range(len(nodes)):
        own = min(cell, len(basis) - 1)
        for q in range(points.shape[2]):
            i, along_i = _splines(boxes, points[cell, 0, q])
            j, along_j = _splines(boxes, points[cell, max(dim - 2, 0), q])
            k, along_k = _splines(boxes, points[cell, dim - 1, q])
            for b in range(nodes.shape[1]):
                n, line = np.uint32(nodes[cell, b]), along_k * (weights[cell, q] * basis[own, q, b])
                at, stride = boxes.starts[n] + k - boxes.low[n, 2], boxes.sizes[n, 2]
                if dim == 1:
                    store(moments, at, load(moments, at) + line)
                    continue
                at += (j - boxes.low[n, 1]) * stride
                if dim == 2:
                    _add_plane(moments, at, stride, line, along_j)
                    continue
                for m in range(LANES):
                    plane = (i + m - boxes.low[n, 0]) * boxes.sizes[n, 1] * stride
                    _add_plane(moments, at + plane, stride, line * lane(along_i, m), along_j)


@entry
def evaluate(boxes: Boxes, points: Floats, field: Floats, values: Floats) -> None:
    """By cell and point, the values of the spline with the coefficients ``field``."""
    dim = points.shape[1]
    for cell in range(len(points)):
        for q in range(points.shape[2]):
            i, along_i = _splines(boxes, points[cell, 0, q])
            j, along_j = _splines(boxes, points[cell, max(dim - 2, 0), q])
            k, along_k = _splines(boxes, points[cell, dim - 1, q])
            sums = splat(0.0)
            for m in range(LANES if dim == 3 else 1):
                for n in range(LANES if dim > 1 else 1):
                    weight = (lane(along_i, m) if dim == 3 else 1.0) * (
                        lane(along_j, n) if dim > 1 else 1.0
                    )
                    line = boxes.lines[(i + m) * (dim == 3), (j + n) * (dim > 1)]
                    sums = sums + load(field, line + k) * weight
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
        y[n] += total(sums)
        for k in range(LANES):
            y[n] += lane(tail, k) if last + k >= packs * LANES else 0.0
