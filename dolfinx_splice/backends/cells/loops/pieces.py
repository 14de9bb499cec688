"""Pairs of parts of two cells: how far apart they are, and how they are cut into smaller ones.

A part is a simplex or a box in its cell's reference coordinates, given by an origin and its
neighbours. A pair with a common vertex is a union of cones from that vertex, over pairs of faces.
The common vertices that were passed on the way form the piece's chain.
"""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....geometry.loops.cell_maps import Cells, position
from ....geometry.loops.distance import Vector, corner, dot, minus, plus_scaled
from ....geometry.loops.elements import BOX
from ....simd.jit import inline, inner
from ....simd.packs import lane, splat

#: Positions in a piece's state, after the dimensions of its two parts.
LEVEL, DEPTH, SLIT = 2, 3, 4
MAX_DEPTH = 60


class Pieces(NamedTuple):
    """A stack of the pieces that remain to be integrated.

    Attributes:
        points: By piece: the two parts, then the chain in each of the two cells.
        state: The parts' dimensions, the chain's length, the number of halvings, and whether the
            chain has a vertex at which the cells meet without sharing it.
        weights: The share of the whole pair.
        hulls: The physical vertices of the top piece's two parts.
    """

    points: Floats
    state: Ints
    weights: Floats
    hulls: Floats


def create_pieces() -> Pieces:
    """An empty stack."""
    size = MAX_DEPTH + 32
    state = np.zeros((size, 5), dtype=np.int64)
    return Pieces(np.zeros((size, 4, 4, 3)), state, np.zeros(size), np.zeros((2, 8, 3)))


@inline
def put(points: Floats, k: int, point: Vector) -> None:
    """Set row k."""
    points[k, 0], points[k, 1], points[k, 2] = point


@inner
def _copy(pieces: Pieces, source: int, target: int) -> None:
    for i in range(4):
        for k in range(4):
            put(pieces.points[target, i], k, corner(pieces.points[source, i], k))
    for k in range(5):
        pieces.state[target, k] = pieces.state[source, k]
    pieces.weights[target] = pieces.weights[source]


@inline
def _vertex(part: Floats, shape: int, k: int) -> Vector:
    if shape != BOX:
        return corner(part, k)
    point = corner(part, 0)
    for axis in range(3):
        point = plus_scaled(
            point, float(k >> axis & 1), minus(corner(part, axis + 1), corner(part, 0))
        )
    return point


@inline
def _corner_number(shape: int, xi: Vector) -> int:
    return int(xi[0] + 2 * xi[1] + (4 if shape == BOX else 3) * xi[2])


@inline
def _locate(cells: Cells, cell: int, xi: Vector) -> Vector:
    x = position(cells.maps[cell], (splat(xi[0]), splat(xi[1]), splat(xi[2])), False)
    return lane(x[0], 0), lane(x[1], 0), lane(x[2], 0)


@inline
def find_hull(cells: Cells, cell: int, pieces: Pieces, top: int, side: int) -> int:
    """Write a part's physical vertices, and return their number. A cell's corners are exact."""
    dim, part = pieces.state[top, side], pieces.points[top, side]
    count = 1 << dim if cells.shape == BOX else dim + 1
    if dim == cells.dim and pieces.state[top, DEPTH] == 0:
        for k in range(count):
            put(pieces.hulls[side], k, corner(cells.corners[cell], k))
        return count
    for k in range(count):
        xi = _vertex(part, cells.shape, k)
        if pieces.state[top, DEPTH] == 0:
            put(pieces.hulls[side], k, corner(cells.corners[cell], _corner_number(cells.shape, xi)))
        else:
            put(pieces.hulls[side], k, _locate(cells, cell, xi))
    return count


@inline
def ball(hull: Floats, count: int) -> tuple[Vector, float]:
    """The mean of the vertices, and its distance from the farthest."""
    centre, radius = (0.0, 0.0, 0.0), 0.0
    for k in range(count):
        centre = plus_scaled(centre, 1.0 / count, corner(hull, k))
    for k in range(count):
        offset = minus(corner(hull, k), centre)
        radius = max(radius, dot(offset, offset))
    return centre, math.sqrt(radius)


@inline
def _extreme(hull: Floats, count: int, axis: Vector, sign: float) -> Vector:
    best, value = 0, -math.inf
    for k in range(count):
        along = sign * dot(corner(hull, k), axis)
        if along > value:
            best, value = k, along
    return corner(hull, best)


@inline
def distance_range(
    hulls: Floats, counts: tuple[int, int], axis: Vector, steps: int
) -> tuple[float, float]:
    """A lower bound on the distance of two hulls, by Gilbert's method, and their largest one."""
    a, b, near, far = hulls[0], hulls[1], 0.0, 0.0
    for _ in range(steps):
        closest = minus(_extreme(a, counts[0], axis, -1.0), _extreme(b, counts[1], axis, 1.0))
        near = max(near, dot(closest, axis) / math.sqrt(dot(axis, axis) + 1e-300))
        step = minus(closest, axis)
        axis = plus_scaled(
            axis, min(max(-dot(axis, step) / (dot(step, step) + 1e-300), 0.0), 1.0), step
        )
    for i in range(counts[0]):
        for j in range(counts[1]):
            offset = minus(corner(a, i), corner(b, j))
            far = max(far, dot(offset, offset))
    return near, math.sqrt(far)


@inline
def common_vertex(hulls: Floats, counts: tuple[int, int], radius: float) -> tuple[int, int]:
    """The position in each hull of a vertex that both have, or -1."""
    for i in range(counts[0]):
        for j in range(counts[1]):
            offset = minus(corner(hulls[0], i), corner(hulls[1], j))
            if dot(offset, offset) <= 1e-18 * radius * radius:
                return i, j
    return -1, -1


@inline
def _to_face(part: Floats, shape: int, dim: int, vertex: int, face: int) -> None:
    """Replace a part by one of its faces that do not have this vertex."""
    if shape == BOX:
        shift = minus(corner(part, face + 1), corner(part, 0))
        for k in range(4):
            put(part, k, plus_scaled(corner(part, k), float(1 - (vertex >> face & 1)), shift))
        vertex = face + 1
    put(part, vertex, corner(part, dim))


@inner
def split_into_cones(
    a: Cells, b: Cells, cells: tuple[int, int], pieces: Pieces, top: int, common: tuple[int, int]
) -> int:
    """Replace the top piece by the bases of its cones, and return the new top."""
    state, spare, shape = pieces.state, len(pieces.weights) - 1, a.shape
    xi, eta = (
        _vertex(pieces.points[top, 0], shape, common[0]),
        _vertex(pieces.points[top, 1], shape, common[1]),
    )
    put(pieces.points[top, 2], state[top, LEVEL], xi)
    put(pieces.points[top, 3], state[top, LEVEL], eta)
    state[top, LEVEL] += 1
    numbers = (
        a.vertices[cells[0], _corner_number(shape, xi)],
        b.vertices[cells[1], _corner_number(shape, eta)],
    )
    state[top, SLIT] |= numbers[0] != numbers[1]
    _copy(pieces, top, spare)
    for side in range(2):
        dim = state[spare, side]
        faces = dim if shape == BOX else min(dim, 1)
        for face in range(faces):
            _copy(pieces, spare, top)
            _to_face(pieces.points[top, side], shape, dim, common[side], face)
            state[top, side] -= 1
            pieces.weights[top] *= dim / faces / (state[spare, 0] + state[spare, 1])
            top += 1
    return top - 1


@inner
def halve(pieces: Pieces, top: int, side: int, shape: int) -> None:
    """Replace the top piece by two, cutting one part across its longest edge."""
    part, hull, dim = pieces.points[top, side], pieces.hulls[side], pieces.state[top, side]
    start, end, longest = 0, 1, 0.0
    for i in range(1 if shape == BOX else dim):
        for j in range(i + 1, dim + 1):
            edge = minus(corner(hull, 1 << (j - 1) if shape == BOX else j), corner(hull, i))
            if dot(edge, edge) > longest * (1 + 1e-6):
                start, end, longest = i, j, dot(edge, edge)
    edge = minus(corner(part, end), corner(part, start))
    pieces.weights[top] *= 0.5
    pieces.state[top, DEPTH] += 1
    _copy(pieces, top, top + 1)
    put(pieces.points[top + 1, side], end, plus_scaled(corner(part, start), 0.5, edge))
    for k in range(4):
        if k == start or (shape == BOX and k != end):
            put(part, k, plus_scaled(corner(part, k), 0.5, edge))
