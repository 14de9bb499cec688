"""Moments of basis functions against cubic B-splines on a grid, and products with them.

Lengths are in steps. The splines that do not vanish at x are those from floor(x) to floor(x) + 3.
A grid has three axes, of which the leading ones are of length one in 1D and 2D.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .jit import entry, inline
from .simd import LANES, Pack, lane, load, splat, store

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
def _splines(boxes: Boxes, point: Floats, axis: int) -> tuple[int, int, Pack]:
    """The first spline at a point along an axis of the grid, their number, and their values."""
    own = axis + len(point) - 3
    if own < 0:
        return 0, 1, splat(1.0)
    first = int(point[own])
    t, c = point[own] - first, boxes.powers
    return first, 4, ((load(c, 12) * t + load(c, 8)) * t + load(c, 4)) * t + load(c, 0)


@inline
def _total(pack: Pack) -> float:
    return (lane(pack, 0) + lane(pack, 1)) + (lane(pack, 2) + lane(pack, 3))


@entry
def cover_lines(boxes: Boxes, first: Ints, end: Ints) -> None:
    """Widen the range of each line of the grid to all the boxes that it meets."""
    for n in range(len(boxes.low)):
        low, size = boxes.low[n], boxes.sizes[n]
        for i in range(low[0], low[0] + size[0]):
            for j in range(low[1], low[1] + size[1]):
                first[i, j], end[i, j] = min(first[i, j], low[2]), max(end[i, j], low[2] + size[2])


@entry
def add_moments(boxes: Boxes, nodes: Ints, points: Floats, loads: Floats, moments: Floats) -> None:
    """Add ``loads``, by cell, point and node of the cell, times the splines at ``points``."""
    for cell in range(len(nodes)):
        for q in range(points.shape[1]):
            i0, rows, along_i = _splines(boxes, points[cell, q], 0)
            j0, columns, along_j = _splines(boxes, points[cell, q], 1)
            k0, _, along_k = _splines(boxes, points[cell, q], 2)
            for b in range(nodes.shape[1]):
                n = np.uint32(nodes[cell, b])
                low, size, line = boxes.low[n], boxes.sizes[n], along_k * loads[cell, q, b]
                for i in range(rows):
                    at = ((i0 + i - low[0]) * size[1] + j0 - low[1]) * size[2] + k0 - low[2]
                    at, plane = at + boxes.starts[n], line * lane(along_i, i)
                    for j in range(columns):
                        store(moments, at, load(moments, at) + plane * lane(along_j, j))
                        at += size[2]


@entry
def evaluate(boxes: Boxes, points: Floats, field: Floats, values: Floats) -> None:
    """The values at ``points`` of the spline with the coefficients ``field``."""
    for q in range(len(points)):
        i0, rows, along_i = _splines(boxes, points[q], 0)
        j0, columns, along_j = _splines(boxes, points[q], 1)
        k0, _, along_k = _splines(boxes, points[q], 2)
        total = splat(0.0)
        for i in range(rows):
            for j in range(columns):
                weight = lane(along_i, i) * lane(along_j, j)
                total = total + load(field, boxes.lines[i0 + i, j0 + j] + k0) * weight
        values[q] = _total(total * along_k)


@entry
def spread(boxes: Boxes, moments: Floats, x: Floats, field: Floats) -> None:
    """Add to ``field`` the moments of the function with the dofs x."""
    for n in range(len(x)):
        low, size, at, factor = boxes.low[n], boxes.sizes[n], boxes.starts[n], x[n]
        last, packs = size[2] - LANES, (size[2] - 1) // LANES
        for i in range(low[0], low[0] + size[0]):
            for j in range(low[1], low[1] + size[1]):
                to = boxes.lines[np.uint32(i), np.uint32(j)] + low[2]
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
        last, packs = size[2] - LANES, (size[2] - 1) // LANES
        total = tail = splat(0.0)
        for i in range(low[0], low[0] + size[0]):
            for j in range(low[1], low[1] + size[1]):
                to = boxes.lines[np.uint32(i), np.uint32(j)] + low[2]
                for k in range(0, packs * LANES, LANES):
                    total = total + load(field, to + k) * load(moments, at + k)
                tail = tail + load(field, to + last) * load(moments, at + last)
                at += size[2]
        y[n] += _total(total)
        for k in range(LANES):
            y[n] += lane(tail, k) if last + k >= packs * LANES else 0.0
