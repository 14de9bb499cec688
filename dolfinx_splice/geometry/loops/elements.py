"""Quadrature rules and basis functions from Basix, as arrays for compiled code."""

import itertools
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np

from ...arrays import Floats, Ints
from ...simd.packs import LANES

#: The highest degree of a rule, by dimension. No rule has more than ``MAX_POINTS`` points.
MAX_DEGREE = (1, 99, 59, 19)
MAX_POINTS = 1000
SIMPLEX, BOX = 0, 1

_CELLS = {
    SIMPLEX: (None, basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron),
    BOX: (None, basix.CellType.interval, basix.CellType.quadrilateral, basix.CellType.hexahedron),
}


class Rules(NamedTuple):
    """Rules on reference simplices and boxes. The weights of each sum to one.

    Attributes:
        points: Three rows of coordinates and one of weights. Zero weights pad a rule to packs.
        starts: Where each begins, by shape, dimension and degree.
        counts: Its number of points, without the padding.
    """

    points: Floats
    starts: Ints
    counts: Ints


class Basis(NamedTuple):
    """Functions on the reference cell, as sums of monomials.

    Attributes:
        coefficients: By function and monomial.
        parents: Monomial m > 0 is monomial ``parents[m]`` times coordinate ``axes[m]``.
    """

    coefficients: Floats
    parents: Ints
    axes: Ints


def _rule(shape: int, dim: int, degree: int) -> Floats:
    if dim == 0:
        return np.array([[0.0], [0.0], [0.0], [1.0]])
    points, weights = map(np.asarray, basix.make_quadrature(_CELLS[shape][dim], max(degree, 1)))
    if weights.min() < 0:  # As on tetrahedra at low degrees. The energy must stay positive.
        kind = basix.QuadratureType.xiao_gimbutas
        points, weights = map(
            np.asarray, basix.make_quadrature(_CELLS[shape][dim], degree, rule=kind)
        )
    return np.vstack([points.T, np.zeros((3 - dim, len(weights))), weights / weights.sum()])


@cache
def create_rules(shape: int, dim: int) -> Rules:
    """All rules that cells of this shape and dimension need. Those on simplices always are."""
    starts = np.zeros((2, 4, max(MAX_DEGREE) + 1), dtype=np.int64)
    counts, parts, position = np.zeros_like(starts), [], 0
    for kind, size in itertools.product({SIMPLEX, shape}, range(dim + 1)):
        for degree in range(MAX_DEGREE[size] + 1):
            rule = _rule(kind, size, degree)
            starts[kind, size, degree:], counts[kind, size, degree:] = position, rule.shape[1]
            padding = rule[:, :1].repeat(-rule.shape[1] % LANES, axis=1) * [[1], [1], [1], [0]]
            parts += [rule, padding]
            position += rule.shape[1] + padding.shape[1]
    return Rules(np.ascontiguousarray(np.hstack(parts)), starts, counts)


def create_basis(element: Any, shape: int, dim: int) -> Basis:
    """The functions of a scalar Basix element."""
    degree = element.degree
    powers = [
        p
        for p in itertools.product(range(degree + 1), repeat=dim)
        if shape == BOX or sum(p) <= degree
    ]
    axes = [int(np.argmax(np.array(p) > 0)) for p in powers]
    parents = [
        powers.index(tuple(max(k - (a == axis), 0) for a, k in enumerate(p)))
        for p, axis in zip(powers, axes, strict=True)
    ]
    points = np.array(powers, dtype=float) / max(degree, 1)
    monomials = np.prod(points[:, None] ** np.array(powers), axis=2)
    coefficients = np.linalg.solve(monomials, element.tabulate(0, points)[0, :, :, 0]).T
    return Basis(np.ascontiguousarray(coefficients), np.array(parents), np.array(axes))
