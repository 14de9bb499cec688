"""The integrals of two edges for P2 on triangles.

The Laplacian of a P2 function is a linear density on each edge, and a constant in each cell. With
H = T G, a cell's integral of G is the flux of F(r) z = grad H through its edges. So an edge has
three *loads*, the density at its two ends and the jump of the constant, and a pair is a 3 x 3
matrix of means of G, F z . n and -H n . n.
"""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Floats
from ....geometry.loops.distance import Vector, between_segments, corner, dot, minus, plus_scaled
from ....simd.jit import inline, inner
from ....simd.lookup import piecewise_cubic, store_argument
from ....simd.packs import LANES, Pack, at_least, load, splat, store, total
from ...loops.tables import Table, amplitude_at, create_queue
from .close_pairs import EVALUATIONS, SHORTFALL
from .orders import ErrorModel, choose_degree, effective_gap, jumps_between
from .rules import MAX_DEGREE, SimplexRules

#: The table's levels. After the three functions come the integrals of t**(k + 1) f(t r) over the
#: unit interval, which a cone needs: of G for k = 0, 1, 2, of F for k = 1, 2, and of H for k = 0.
G, F, H, CONE_G, CONE_F, CONE_H = 0, 1, 2, 3, 6, 8
#: The load of the cells, after those of the two ends.
CELLS = 2

_MAX_HALVINGS, _MAX_DEPTH = 4096, 40
# Rows of ``Scratch.sums``, where s and t run along the two edges.
_G, _GS, _GT, _GST, _F, _FS, _FSS, _FT, _FTT, _H = range(10)


class Integrand(NamedTuple):
    """The potentials, and the rules for them."""

    table: Table
    model: ErrorModel
    rules: SimplexRules


class Edge(NamedTuple):
    """An edge from one of its ends.

    Attributes:
        normal: The side towards which its load of the cells is counted.
        steepness: The ratio of that load to the others.
    """

    start: Vector
    step: Vector
    normal: Vector
    steepness: float


class Scratch(NamedTuple):
    """Room for one pair, and its result.

    Attributes:
        matrix: By the second edge's load and the first's, padded to a pack.
        pieces: A stack of rows (least s, least t, range of s, range of t). A cone's base has no
            range along one of the edges.
        counts: See ``close_pairs.EVALUATIONS``.
    """

    matrix: Floats
    pieces: Floats
    sums: Floats
    queued: Floats
    counts: Floats


def create_scratch() -> Scratch:
    """Scratch space for one thread."""
    return Scratch(
        np.zeros((3, LANES)),
        np.zeros((_MAX_DEPTH + 3, 4)),
        np.zeros(10 * LANES),
        create_queue(MAX_DEGREE[1]),
        np.zeros(2),
    )


@inline
def _value(table: Table, level: int, queued: Floats, k: int) -> Pack:
    offset = level * table.cubics.shape[1] - table.first
    return piecewise_cubic(table.cubics, offset, queued, 2 * LANES * k)


@inline
def _add(sums: Floats, row: int, values: Pack) -> None:
    store(sums, row * LANES, load(sums, row * LANES) + values)


@inline
def _add_piece(
    integrand: Integrand, a: Edge, b: Edge, top: int, degrees: tuple[int, int], scratch: Scratch
) -> None:
    """Apply a rule on each edge. The second's fills the lanes."""
    table, rules, queued, sums = integrand.table, integrand.rules, scratch.queued, scratch.sums
    s_low, t_low, s_range = corner(scratch.pieces, top)
    t_range = scratch.pieces[top, 3]
    s_dim, t_dim = int(s_range > 0), int(t_range > 0)
    outer, count = rules.points[s_dim, degrees[0]], rules.counts[s_dim, degrees[0]]
    degree = degrees[1] | (2 * LANES - 1) if t_dim else 1  # Whole packs cost no more.
    lanes, others = rules.points[t_dim, degree], rules.counts[t_dim, degree]
    is_cone, offset = s_dim + t_dim < 2, minus(b.start, a.start)
    area = (s_range if s_dim else 1.0) * (t_range if t_dim else 1.0)
    for j in range(0, others, LANES):
        t = load(lanes, j) * t_range + (t_low + t_range / 2)
        x, y = t * b.step[0] + offset[0], t * b.step[1] + offset[1]
        for i in range(count):
            s = outer[0, i] * s_range + (s_low + s_range / 2)
            dx, dy = x - s * a.step[0], y - s * a.step[1]
            squared = at_least(dx * dx + dy * dy, table.floor)
            store_argument(queued, 2 * LANES * i, squared, table.shift)
        g = gs = gt = gst = f = fs = fss = ftt = h = splat(0.0)
        for i in range(count):
            s, weight = outer[0, i] * s_range + (s_low + s_range / 2), outer[2, i]
            g0 = g1 = g2 = _value(table, CONE_G if is_cone else G, queued, i) * weight
            f1 = f2 = _value(table, CONE_F if is_cone else F, queued, i) * weight
            h = h + _value(table, CONE_H if is_cone else H, queued, i) * weight
            if is_cone:
                g1 = _value(table, CONE_G + 1, queued, i) * weight
                g2 = _value(table, CONE_G + 2, queued, i) * weight
                f2 = _value(table, CONE_F + 1, queued, i) * weight
            g, gs, gt, gst = g + g0, gs + g1 * s, gt + g1, gst + g2 * s
            f, fs, fss, ftt = f + f1, fs + f1 * s, fss + f2 * (s * s), ftt + f2
        weights = load(lanes, 2 * lanes.shape[1] + j) * area
        moments = weights * t
        _add(sums, _G, g * weights)
        _add(sums, _GS, gs * weights)
        _add(sums, _GT, gt * moments)
        _add(sums, _GST, gst * moments)
        _add(sums, _F, f * weights)
        _add(sums, _FS, fs * weights)
        _add(sums, _FSS, fss * weights)
        _add(sums, _FT, f * moments)
        _add(sums, _FTT, ftt * moments * t)
        _add(sums, _H, h * weights)
    scratch.counts[EVALUATIONS] += count * others


@inline
def _degree(
    integrand: Integrand,
    is_cone: bool,
    steepness: float,
    radius: float,
    gap: float,
    jump: float,
    budget: float,
) -> tuple[int, float]:
    """As ``choose_degree``. A linear weight costs G one power of the rule's convergence."""
    if radius == 0.0:
        return 1, 0.0
    on_edges = amplitude_at(integrand.table, CONE_G if is_cone else G, gap) * (1 + gap / radius)
    in_cells = amplitude_at(integrand.table, CONE_H if is_cone else H, gap) * steepness
    size = on_edges + in_cells
    degree, error = choose_degree(integrand.model, size, 1.0, radius, gap, jump, budget)
    return int(degree), error


@inline
def _common_vertex(a: Floats, b: Floats) -> tuple[int, int]:
    for i in range(2):
        for j in range(2):
            if a[i, 0] == b[j, 0] and a[i, 1] == b[j, 1]:
                return i, j
    return -1, -1


@inline
def _put(pieces: Floats, top: int, s: float, t: float, s_range: float, t_range: float) -> None:
    pieces[top, 0], pieces[top, 1], pieces[top, 2], pieces[top, 3] = s, t, s_range, t_range


@inner
def _integrate(
    integrand: Integrand, a: Edge, b: Edge, touching: bool, budget: float, scratch: Scratch
) -> None:
    """Fill ``scratch.sums``. Edges that are ``touching`` have the same start."""
    pieces, steepness = scratch.pieces, a.steepness * b.steepness
    a_half, b_half = math.sqrt(dot(a.step, a.step)) / 2, math.sqrt(dot(b.step, b.step)) / 2
    for k in range(0, len(scratch.sums), LANES):
        store(scratch.sums, k, splat(0.0))
    top, halvings = int(touching), 0
    _put(pieces, 0, float(top), 0.0, 1.0 - top, 1.0)
    _put(pieces, 1, 0.0, 1.0, 1.0, 0.0)
    while top >= 0:
        (s, t, s_range), t_range = corner(pieces, top), pieces[top, 3]
        p, q = plus_scaled(a.start, s, a.step), plus_scaled(b.start, t, b.step)
        axis = plus_scaled(plus_scaled(minus(p, q), s_range / 2, a.step), -t_range / 2, b.step)
        distance = math.sqrt(dot(axis, axis))
        a_radius, b_radius = a_half * s_range, b_half * t_range
        gap = distance - a_radius - b_radius
        if gap < a_radius + b_radius or distance > 1.0:
            p_end, q_end = plus_scaled(p, s_range, a.step), plus_scaled(q, t_range, b.step)
            gap = math.sqrt(between_segments(p, p_end, q, q_end))
        if gap >= 1.0 and not touching:
            top -= 1
            continue
        jump = jumps_between(integrand.model, gap, distance + a_radius + b_radius)
        a_gap = effective_gap(gap, distance - b_radius, a_radius)
        b_gap = effective_gap(gap, distance - a_radius, b_radius)
        a_degree, a_error = _degree(integrand, touching, steepness, a_radius, a_gap, jump, budget)
        b_degree, b_error = _degree(integrand, touching, steepness, b_radius, b_gap, jump, budget)
        if gap == 0.0 or halvings == _MAX_HALVINGS or top == _MAX_DEPTH:
            scratch.counts[SHORTFALL] = math.inf
            return
        if max(a_error, b_error) > 1.0:
            ds, dt = (s_range / 2, 0.0) if a_error > b_error * (1 + 1e-6) else (0.0, t_range / 2)
            _put(pieces, top, s, t, s_range - ds, t_range - dt)
            _put(pieces, top + 1, s + ds, t + dt, s_range - ds, t_range - dt)
            top, halvings = top + 1, halvings + 1
            continue
        _add_piece(integrand, a, b, top, (a_degree, b_degree), scratch)
        top -= 1


@inline
def _sum(scratch: Scratch, row: int) -> float:
    return total(load(scratch.sums, row * LANES))


@inline
def _set(matrix: Floats, swapped: bool, i: int, j: int, value: float) -> None:
    matrix[i if swapped else j, j if swapped else i] = value


@inline
def pair_matrix(
    integrand: Integrand,
    corners: Floats,
    sides: Floats,
    pair: tuple[int, int],
    swapped: bool,
    budget: float,
    scratch: Scratch,
) -> None:
    """Fill ``scratch.matrix`` for two different edges, as for the reverse order if ``swapped``.

    ``sides`` holds each edge's normal and steepness.
    """
    (e, f), matrix = pair, scratch.matrix
    i, j = _common_vertex(corners[e], corners[f])
    touching, i, j = i >= 0, max(i, 0), max(j, 0)
    x, y = corner(corners[e], i), corner(corners[f], j)
    a = Edge(x, minus(corner(corners[e], 1 - i), x), corner(sides, e), sides[e, 3])
    b = Edge(y, minus(corner(corners[f], 1 - j), y), corner(sides, f), sides[f, 3])
    _integrate(integrand, a, b, touching, budget, scratch)

    g, gs, gt, gst = _sum(scratch, _G), _sum(scratch, _GS), _sum(scratch, _GT), _sum(scratch, _GST)
    _set(matrix, swapped, i, j, g - gs - gt + gst)
    _set(matrix, swapped, 1 - i, j, gs - gst)
    _set(matrix, swapped, i, 1 - j, gt - gst)
    _set(matrix, swapped, 1 - i, 1 - j, gst)
    # Along one edge, its distance from the other's line is linear.
    flux, fs, ft = _sum(scratch, _F), _sum(scratch, _FS), _sum(scratch, _FT)
    height, slope = dot(minus(y, x), b.normal), dot(a.step, b.normal)
    at_end = height * fs - slope * _sum(scratch, _FSS)
    _set(matrix, swapped, i, CELLS, height * flux - slope * fs - at_end)
    _set(matrix, swapped, 1 - i, CELLS, at_end)
    height, slope = dot(minus(x, y), a.normal), dot(b.step, a.normal)
    at_end = height * ft - slope * _sum(scratch, _FTT)
    _set(matrix, swapped, CELLS, j, height * flux - slope * ft - at_end)
    _set(matrix, swapped, CELLS, 1 - j, at_end)
    matrix[CELLS, CELLS] = -dot(a.normal, b.normal) * _sum(scratch, _H)
