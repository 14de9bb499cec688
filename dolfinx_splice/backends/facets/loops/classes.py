"""Which rule a pair of facets gets.

That depends on the pair alone: on its size, budget and distance, each rounded to a class. For
triangles it also counts their *stance* along the line of their centres: how far apart they are if
they are near, and else how deep they dip into the horizon, since most that may do so do not.
"""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....geometry.loops.distance import Vector, dot, least_squared_distance, minus
from ....kernels.potentials import Potential
from ....simd.jit import inline, inner
from ....simd.lookup import store_keys
from ....simd.masks import append_positions
from ....simd.packs import Pack, at_least, at_most, below, floor, if_below, item, load_wide, root
from ...loops.tables import Table, amplitude_at
from .. import calibration
from .float32 import Float32Tables, allows_float32, create_float32_tables
from .groups import GROUP, Facets, by_group
from .orders import (
    ErrorModel,
    choose_degree,
    create_error_model,
    effective_gap,
    jumps_between,
    partners,
)
from .rules import SimplexRules, create_rules
from .vertices import Vertices, find_vertices

#: A pair's list: one of these, or ``CLOSE`` plus the degree of its rule, plus ``FLOAT32`` if single
#: precision will do.
UNDECIDED, OUT_OF_REACH, CLOSE, FLOAT32 = 0, 1, 2, 64

_BIN_BITS = 5  # 32 classes of squared distance to the octave
_STRETCH = 1.0123456789  # keeps round distances away from the edges of the classes
_STEPS = 8  # classes of depth, or of gap, within a facet's radius
# The first stance of each kind: by how little a pair dips into the horizon; the same if only its
# tips do; and by its gap. Then their number.
_DIPPING, _GRAZING, _NEAR, _STANCES = (_STEPS * k for k in range(4))
HULL = 0.83  # A triangle that is shrunk by this holds the points of its rules up to degree 5.
_LEAST_GAP = 6  # steps, below which a near pair is measured exactly
# The rows of the traits: the centre, what the classes of size and budget add to a key, the radius,
# and the ways from the centre to one corner, or to two of a triangle.
_CENTRE, _SIZE, _BUDGET, _RADIUS, _SPOKES = (GROUP * k for k in (0, 3, 4, 5, 6))


class Integrator(NamedTuple):
    """What the pair loop reads. Threads share it.

    Attributes:
        choices: The list of each (stance, budget, size, distance) class, decided on first use.
        distances: The edges of the classes of distance.
        nearest: The squared distance below which there is one class.
        traits: Shape (group, row, facet): what a key is made from.
        vertices: For the pairs that need no rule. None for triangles.
        float32: None but for triangles. By these two, numba leaves out the other dimensions' code.
    """

    table: Table
    model: ErrorModel
    rules: SimplexRules
    choices: Ints
    distances: Floats
    nearest: float
    traits: Floats
    vertices: Vertices | None
    float32: Float32Tables | None


def create_integrator(
    facets: Facets, potential: Potential, table: Table, use_fluxes: bool
) -> Integrator:
    """Prepare the pair loop for these facets. With ``use_fluxes``, some pairs need no rule."""
    extent = np.linalg.norm(np.ptp(facets.group_boxes.reshape(-1, 3), axis=0))
    nearest = max(float(facets.radii[0] / _STEPS) ** 2, table.floor)
    ends = np.array([nearest, 2 * extent**2 + 2]).view(np.int64) >> (52 - _BIN_BITS)
    edges = (np.arange(ends[0], ends[1] + 2) << (52 - _BIN_BITS)).view(np.float64)
    distances = np.sqrt(edges / _STRETCH)
    distances[0] = 0.0
    shape = (
        _STANCES if facets.dim == 3 else 1,
        len(facets.budgets),
        len(facets.radii),
        len(edges) - 1,
    )
    choices = np.zeros(shape, np.uint8)
    offsets = facets.classes * np.array([[shape[3]], [shape[2] * shape[3]]]) - [[ends[0]], [0]]
    traits = by_group(facets.centres, offsets, facets.spokes)
    model, rules = create_error_model(potential, facets.dim), create_rules(facets.dim - 1)
    vertices = find_vertices(facets, model, table, use_fluxes) if facets.dim < 3 else None
    float32 = create_float32_tables(table, rules) if facets.dim == 3 else None
    return Integrator(
        table, model, rules, choices.ravel(), distances, nearest, traits, vertices, float32
    )


@inline
def pair_budget(facets: Facets, budget_class: int, size_class: int, distance: float) -> float:
    """A row's budget is shared among the facets at one distance, and larger ones weigh more."""
    sharers = partners(distance / facets.radii[size_class], facets.dim)
    return facets.budgets[budget_class] * facets.size_factors[size_class] / sharers


@inner
def decide(integrator: Integrator, float32: Float32Tables | None, facets: Facets, key: int) -> int:
    """The list for the worst pair of the classes that ``key`` stands for."""
    rest, distance_class = divmod(key, len(integrator.distances) - 1)
    rest, size_class = divmod(rest, len(facets.radii))
    stance, budget_class = divmod(rest, len(facets.budgets))
    near, far = integrator.distances[distance_class], integrator.distances[distance_class + 1]
    radius, facet_dim = facets.radii[size_class], facets.dim - 1
    table, model, rules = integrator[:3]
    if near - 2 * radius >= 1.0:
        return OUT_OF_REACH
    if facet_dim == 0:
        return CLOSE + 1
    share, budget = stance % _STEPS / _STEPS, pair_budget(facets, budget_class, size_class, near)
    if near >= calibration.SEPARATED_RADII * radius:
        gap = math.sqrt((near - calibration.AVERAGED_RADIUS * radius) ** 2 - radius**2)
    elif stance >= _NEAR + _LEAST_GAP:
        gap = effective_gap(share * radius, near - radius, radius)
    else:
        return CLOSE
    precision = 0
    if float32 is not None:
        rounding = amplitude_at(float32.table, 0, gap)
        precision = FLOAT32 * allows_float32(rounding, gap, far, radius, budget)
    if stance < _NEAR and len(model.roughness) and (1 - share) * radius < calibration.SHALLOW_DEPTH:
        power = 2.0 if model.order == 4 else 0.5  # The errors fall at least so fast.
        budget /= (1 - share) ** power
    jump = jumps_between(model, near - 2 * radius, far + 2 * radius)
    amplitude = amplitude_at(table, 0, gap)
    found, error = choose_degree(model, amplitude, float(facet_dim), radius, gap, jump, budget)
    degree = int(found)
    if error > 1.0:
        return CLOSE
    # A rule has no point at the corners, and may then see nothing within the horizon.
    if facet_dim == 1:
        return (
            OUT_OF_REACH
            if near + 4 * rules.points[1, degree, 0, 0] * radius >= 1.0
            else CLOSE + degree
        )
    if _GRAZING <= stance < _NEAR and degree <= 5:
        return OUT_OF_REACH
    degree += rules.counts[2, degree] == rules.counts[2, degree + 1]
    return CLOSE + degree + precision


@inline
def _wide_vector(traits: Floats, at: int) -> Vector:
    return load_wide(traits, at), load_wide(traits, at + GROUP), load_wide(traits, at + 2 * GROUP)


@inline
def _vector(traits: Floats, at: int) -> Vector:
    return item(traits, at), item(traits, at + GROUP), item(traits, at + 2 * GROUP)


@inline
def _steps(share: Pack) -> Pack:
    return floor(at_most(at_least(share * float(_STEPS), 0.0), _STEPS - 1.0))


@inline
def _closing(traits: Floats, e: int, f: int, axis: Vector) -> Pack:
    """How much nearer than their centres the triangles are along ``axis``, times its length."""
    first, second = _SPOKES, _SPOKES + 3 * GROUP
    a, b = dot(_wide_vector(traits, e + first), axis), dot(_wide_vector(traits, e + second), axis)
    c, d = dot(_vector(traits, f + first), axis), dot(_vector(traits, f + second), axis)
    return at_least(at_least(a, b), 0.0 - (a + b)) - at_most(at_most(c, d), 0.0 - (c + d))


@inline
def _stance(squared: Pack, closing: Pack, radius: Pack) -> Pack:
    length = root(squared + 1e-300)
    gap = squared - closing  # It is ``length`` times too wide.
    scale = 1.0 / (length * radius)
    dipping = _steps(1.0 - _STRETCH * (length - gap) * scale)
    dipping = dipping + if_below(squared - HULL * closing, length, 1.0 * _DIPPING, 1.0 * _GRAZING)
    near = _steps(gap * scale * (1 / _STRETCH)) + float(_NEAR)
    return if_below(length, calibration.NEAR_RADII * _STRETCH * radius, near, dipping)


@inline
def find_keys(
    integrator: Integrator,
    float32: Float32Tables | None,
    facets: Facets,
    first: int,
    reached: Ints,
    packs: Ints,
    keys: Ints,
    pairs: Ints,
) -> int:
    """Of some pairs of a tile, list those that may be in reach, and count them.

    Each of ``packs`` is its first pair times 256, plus a bit for each pair that is meant. Two
    facets of the group are listed in one order. ``keys`` gets each pair's place in ``choices``.
    """
    traits, nearest, count = integrator.traits, integrator.nearest, 0
    stride = float(len(facets.budgets) * len(facets.radii) * (len(integrator.distances) - 1))
    for pack in packs:
        pair, lanes = divmod(int(np.int64(pack)), 256)
        k, lane = divmod(pair, GROUP)
        group, index = divmod(int(np.int64(reached[np.uint64(k)])), GROUP)
        e, f = first * traits.shape[1] + lane, group * traits.shape[1] * GROUP + index
        if group * GROUP == first:
            lanes &= ((2 << index) - 1) >> lane
        axis = minus(_vector(traits, f + _CENTRE), _wide_vector(traits, e + _CENTRE))
        offset = at_least(load_wide(traits, e + _SIZE), item(traits, f + _SIZE))
        offset = offset + at_least(load_wide(traits, e + _BUDGET), item(traits, f + _BUDGET))
        if float32 is not None:
            squared = dot(axis, axis)
            span = load_wide(traits, e + _RADIUS) + (item(traits, f + _RADIUS) + 1.0)
            if not below(squared, span * span):
                continue
            closing = _closing(traits, e, f, axis)
            gap = at_least(squared - closing, 0.0)
            lanes &= below(gap * gap, squared + 1e-300)
            if not lanes:
                continue
            radius = at_least(load_wide(traits, e + _RADIUS), item(traits, f + _RADIUS))
            offset = offset + _stance(squared, closing, radius) * stride
        else:
            u, v = _wide_vector(traits, e + _SPOKES), _vector(traits, f + _SPOKES)
            squared = axis[0] * axis[0] + axis[1] * axis[1]
            lanes &= below(least_squared_distance(axis, u, v), 1.0)
        store_keys(keys, pair, at_least(_STRETCH * squared, nearest), 52 - _BIN_BITS, offset)
        count = append_positions(pairs, count, lanes, pair)
    return count
