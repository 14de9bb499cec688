"""Cells as maps from the reference cell, and points on them."""

import math
from typing import NamedTuple

import basix
import numpy as np

from ...arrays import Floats, Ints
from ...simd.jit import inline
from ...simd.packs import LANES, Pack, lane, load, splat, spread, store
from .elements import BOX, MAX_POINTS, Basis, Rules

#: The length of a row of scratch space. Rows of 4096 bytes would share their place in the cache.
WIDTH = MAX_POINTS + 8
#: Rows of a side's scratch space: reference and physical coordinates, the weight, a boundary
#: facet's normal, and the basis functions, which the monomials follow.
XI, X, WEIGHT, NORMAL, PHI = (WIDTH * row for row in (0, 3, 6, 7, 10))

type Triple = tuple[Pack, Pack, Pack]


class Cells(NamedTuple):
    """Cells, or boundary facets, each of which is one facet of a cell.

    Attributes:
        corners: By cell and corner, in Basix's order.
        vertices: Their global numbers, which tell a shared vertex from the two sides of a slit.
        maps: The coefficient of each product of coordinates. Bit k of the index stands for axis k.
        bent: Whether the map is not affine.
        parts: The reference origin and its neighbours, of each facet or once for all cells.
        facing: For facets, the reference normal times the reference facet's share of the volume.
        nodes: The unknown of each basis function.
        rational: Empty, or a factor for each basis function. These are then divided by their sum.
    """

    corners: Floats
    vertices: Ints
    maps: Floats
    bent: Ints
    parts: Floats
    facing: Floats
    nodes: Ints
    basis: Basis
    shape: int
    dim: int
    rational: Floats = np.zeros((0, 0))


def create_cells(
    corners: Floats, vertices: Ints, nodes: Ints, basis: Basis, shape: int, dim: int
) -> Cells:
    """Whole cells."""
    maps = np.zeros((len(corners), 8, 3))
    if shape == BOX:
        maps[:, : 2**dim] = corners
        for axis in range(dim):
            upper = np.flatnonzero(np.arange(2**dim) >> axis & 1)
            maps[:, upper] -= maps[:, upper - 2**axis]
    else:
        maps[:, 0] = corners[:, 0]
        maps[:, 2 ** np.arange(dim)] = corners[:, 1:] - corners[:, :1]
    twist = np.abs(maps[:, [3, 5, 6, 7]]).max(axis=(1, 2))
    bent = twist > 1e-11 * np.abs(maps[:, 1]).max(axis=1)
    if corners[..., dim:].any():  # The other axes of a curve or a surface are its normals.
        frames = np.linalg.qr(maps[:, 2 ** np.arange(dim)].swapaxes(1, 2), "complete")[0]
        maps[:, 2 ** np.arange(dim, 3)] = frames.swapaxes(1, 2)[:, dim:]
    else:
        maps[:, 2 ** np.arange(dim, 3), np.arange(dim, 3)] = 1.0
    numbers = (np.ascontiguousarray(a, dtype=np.int64) for a in (vertices, bent, nodes))
    vertices, bent, nodes = numbers
    whole = np.eye(4, 3, -1)[None]
    corners = np.ascontiguousarray(corners)
    return Cells(corners, vertices, maps, bent, whole, np.zeros((0, 3)), nodes, basis, shape, dim)


def create_side(basis: Basis) -> Floats:
    """Scratch space for the points on one cell."""
    return np.zeros(PHI + WIDTH * (sum(basis.coefficients.shape) + LANES))


@inline
def load3(array: Floats, index: int) -> Triple:
    """A pack from each of three rows."""
    return load(array, index), load(array, index + WIDTH), load(array, index + 2 * WIDTH)


@inline
def spread3(array: Floats, index: int) -> Triple:
    """A value from each of three rows, in every lane."""
    return spread(array, index), spread(array, index + WIDTH), spread(array, index + 2 * WIDTH)


@inline
def store3(array: Floats, index: int, packs: Triple) -> None:
    """Write a pack to each of three rows."""
    store(array, index, packs[0])
    store(array, index + WIDTH, packs[1])
    store(array, index + 2 * WIDTH, packs[2])


@inline
def dot3(a: Triple, b: Triple) -> Pack:
    """The scalar product, lane by lane."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def minus3(a: Triple, b: Triple) -> Triple:
    """a - b."""
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def _cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _coordinate(c: Floats, axis: int, s: Pack, t: Pack, u: Pack) -> Pack:
    low = (s * c[1, axis] + c[0, axis]) + t * (s * c[3, axis] + c[2, axis])
    return low + u * ((s * c[5, axis] + c[4, axis]) + t * (s * c[7, axis] + c[6, axis]))


@inline
def position(c: Floats, xi: Triple, is_flat: bool) -> Triple:
    """Where a cell with the map c has these reference points. A flat one is affine, and not 3D."""
    s, t, u = xi
    if is_flat:
        x, y = s * c[1, 0] + c[0, 0] + t * c[2, 0], s * c[1, 1] + c[0, 1] + t * c[2, 1]
        return x, y, s * c[1, 2] + c[0, 2] + t * c[2, 2]
    return _coordinate(c, 0, s, t, u), _coordinate(c, 1, s, t, u), _coordinate(c, 2, s, t, u)


@inline
def _tangent(c: Floats, own: int, first: int, second: int, s: Pack, t: Pack) -> Triple:
    """The derivative along the axis with the bit ``own``, given the other two coordinates."""
    i, j = own | first, own | second
    return (
        (s * c[i, 0] + c[own, 0]) + t * (s * c[7, 0] + c[j, 0]),
        (s * c[i, 1] + c[own, 1]) + t * (s * c[7, 1] + c[j, 1]),
        (s * c[i, 2] + c[own, 2]) + t * (s * c[7, 2] + c[j, 2]),
    )


@inline
def _measure(cells: Cells, cell: int, side: Floats, count: int) -> None:
    """Multiply the weights by the Jacobian, or on a boundary facet write the normal times it."""
    c, is_boundary_facet = cells.maps[cell], len(cells.facing) > 0
    scale = 1.0 if cells.shape == BOX else (1.0, 1.0, 0.5, 1 / 6)[cells.dim]
    size = splat(0.0)
    for k in range(0, count, LANES):
        if k == 0 or cells.bent[cell] or is_boundary_facet:
            s, t, u = load3(side, XI + k)
            a, b = _tangent(c, 1, 2, 4, t, u), _tangent(c, 2, 1, 4, s, u)
            e = _tangent(c, 4, 1, 2, s, t)
            ab = _cross(a, b)
            size = dot3(ab, e)
            sign = math.copysign(scale, lane(size, 0))
            size = size * sign
            if is_boundary_facet:
                be, ea, n = _cross(b, e), _cross(e, a), cells.facing[cell]
                for axis in range(3):
                    normal = be[axis] * n[0] + ea[axis] * n[1] + ab[axis] * n[2]
                    store(side, NORMAL + axis * WIDTH + k, normal * sign)
                continue
        store(side, WEIGHT + k, load(side, WEIGHT + k) * size)


@inline
def evaluate(cells: Cells, cell: int, side: Floats, count: int) -> None:
    """Given reference points and their weights, fill in the other rows of ``side``."""
    c, (coefficients, parents, axes) = cells.maps[cell], cells.basis
    functions, terms = coefficients.shape
    monomials = PHI + WIDTH * (functions + LANES)
    is_flat = cells.dim < 3 and cells.bent[cell] == 0
    _measure(cells, cell, side, count)
    for k in range(0, count, LANES):
        store3(side, X + k, position(c, load3(side, XI + k), is_flat))
        if terms == 3 and cells.dim == 2:  # P1, whose monomials are 1, t and s
            s, t = load(side, XI + k), load(side, XI + WIDTH + k)
            for i in range(3):
                value = t * coefficients[i, 1] + coefficients[i, 0] + s * coefficients[i, 2]
                store(side, PHI + WIDTH * i + k, value)
            continue
        store(side, monomials, splat(1.0))
        for m in range(1, terms):
            value = load(side, monomials + LANES * parents[m]) * load(
                side, XI + WIDTH * axes[m] + k
            )
            store(side, monomials + LANES * m, value)
        for i in range(functions):
            value = spread(coefficients, i * terms)
            for m in range(1, terms):
                value = value + load(side, monomials + LANES * m) * spread(
                    coefficients, i * terms + m
                )
            store(side, PHI + WIDTH * i + k, value)
        if len(cells.rational) > 0:
            whole = splat(0.0)
            for i in range(functions):
                whole = whole + load(side, PHI + WIDTH * i + k) * cells.rational[cell, i]
            for i in range(functions):
                value = load(side, PHI + WIDTH * i + k) * cells.rational[cell, i] / whole
                store(side, PHI + WIDTH * i + k, value)


@inline
def place_rule(
    rules: Rules, shape: int, dim: int, degree: int, part: Floats, target: Floats
) -> int:
    """Write a rule's reference points on a part of a cell, and its weights. Returns how many."""
    start, count = rules.starts[shape, dim, degree], rules.counts[shape, dim, degree]
    points, stride = rules.points, rules.points.shape[1]
    for k in range(0, count, LANES):
        s, t = load(points, start + k), load(points, stride + start + k)
        u = load(points, 2 * stride + start + k)
        for axis in range(3):
            origin = part[0, axis]
            value = s * (part[1, axis] - origin) + origin + t * (part[2, axis] - origin)
            store(target, XI + axis * WIDTH + k, value + u * (part[3, axis] - origin))
        store(target, WEIGHT + k, load(points, 3 * stride + start + k))
    return count


def jacobians(corners: Floats, kind: basix.CellType, points: Floats) -> Floats:
    """By cell and reference point, the derivative of each coordinate along each reference axis."""
    slopes = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(1, points)[1:, ..., 0]
    return np.einsum("kqv,cva->cqka", slopes, corners[..., : len(slopes)], optimize=True)
