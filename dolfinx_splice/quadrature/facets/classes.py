"""Which rule a pair of facets gets.

That depends on the pair alone: on its size, budget and distance, each rounded to a class. For
triangles it also counts their *stance* along the line of their centres: how far apart they are if
they are near, and else how deep they dip into the horizon, since most that may do so do not.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...kernels.potentials import Potential
from ..distance import Vector, dot, minus
from ..jit import inline, inner
from ..lookup import store_keys
from ..masks import append_positions
from ..simd import (
    WIDE,
    Pack,
    aligned,
    at_least,
    at_most,
    below,
    floor,
    if_below,
    item,
    load_wide,
    magnitude,
    root,
)
from ..tables import Table, amplitude_at
from .groups import GROUP, Facets
from .orders import (
    ErrorModel,
    choose_degree,
    create_error_model,
    effective_gap,
    jumps_between,
    partners,
)
from .rules import Rules, create_rules

#: A pair's list: one of these, or ``CLOSE`` plus the degree of its rule.
UNDECIDED, OUT_OF_REACH, CLOSE = 0, 1, 2

_BIN_BITS = 5  # 32 classes of squared distance to the octave
_STRETCH = 1.0123456789  # keeps round distances away from the edges of the classes
_STEPS = 8  # classes of depth, or of gap, within a facet's radius
# The first stance of each kind: by how little a pair dips into the horizon; the same if only its
# tips do; by its gap; and beyond the horizon.
_DIPPING, _GRAZING, _NEAR, _BEYOND = (_STEPS * k for k in range(4))
_SHALLOW = 0.6  # of the horizon: up to this depth the potential is a power of it
HULL = 0.83  # A triangle that is shrunk by this holds the points of its rules up to degree 5.
_LEAST_GAP = 6  # steps, below which a near pair is measured exactly


class Integrator(NamedTuple):
    """What the pair loop reads. Threads share it.

    Attributes:
        choices: The list of each (stance, budget, size, distance) class, decided on first use.
        distances: The edges of the classes of distance.
        nearest: The squared distance below which there is one class.
        offsets: Shape (2, facet): what its classes of size and budget add to a pair's key.
    """

    table: Table
    model: ErrorModel
    rules: Rules
    choices: Ints
    distances: Floats
    nearest: float
    offsets: Floats


def create_integrator(facets: Facets, potential: Potential, table: Table) -> Integrator:
    """Prepare the pair loop for these facets."""
    extent = np.linalg.norm(np.ptp(facets.group_boxes.reshape(-1, 3), axis=0))
    nearest = max(float(facets.radii[0] / _STEPS) ** 2, table.floor)
    ends = np.array([nearest, 2 * extent**2 + 2]).view(np.int64) >> (52 - _BIN_BITS)
    edges = (np.arange(ends[0], ends[1] + 2) << (52 - _BIN_BITS)).view(np.float64)
    distances = np.sqrt(edges / _STRETCH)
    distances[0] = 0.0
    shape = (
        _BEYOND if facets.dim == 3 else 1,
        len(facets.budgets),
        len(facets.radii),
        len(edges) - 1,
    )
    choices, offsets = np.zeros(shape, np.uint8), aligned(*facets.classes.shape)
    offsets[:] = facets.classes * np.array([[shape[3]], [shape[2] * shape[3]]]) - [[ends[0]], [0]]
    model, rules = create_error_model(potential, facets.dim), create_rules(facets.dim - 1)
    return Integrator(table, model, rules, choices.ravel(), distances, nearest, offsets)


@inline
def pair_budget(facets: Facets, budget_class: int, size_class: int, distance: float) -> float:
    """A row's budget is shared among the facets at one distance, and larger ones weigh more."""
    sharers = partners(distance / facets.radii[size_class], facets.dim)
    return facets.budgets[budget_class] * facets.size_factors[size_class] / sharers


@inner
def decide(integrator: Integrator, facets: Facets, key: int) -> int:
    """The list for the worst pair of the classes that ``key`` stands for."""
    rest, distance_class = divmod(key, len(integrator.distances) - 1)
    rest, size_class = divmod(rest, len(facets.radii))
    stance, budget_class = divmod(rest, len(facets.budgets))
    near, far = integrator.distances[distance_class], integrator.distances[distance_class + 1]
    radius, facet_dim, (table, model, rules) = (
        facets.radii[size_class],
        facets.dim - 1,
        integrator[:3],
    )
    if near - 2 * radius >= 1.0:
        return OUT_OF_REACH
    if facet_dim == 0:
        return CLOSE + 1
    share, budget = stance % _STEPS / _STEPS, pair_budget(facets, budget_class, size_class, near)
    if near >= 2.05 * radius:  # Averaging over the other facet makes it act as a smaller one.
        gap = math.sqrt((near - 0.7 * radius) ** 2 - radius**2)
    elif stance >= _NEAR + _LEAST_GAP:
        gap = effective_gap(share * radius, near - radius, radius)
    else:
        return CLOSE
    if stance < _NEAR and len(model.roughness) and (1 - share) * radius < _SHALLOW:
        budget /= (1 - share) ** (
            2.0 if model.order == 4 else 0.5
        )  # The errors fall at least so fast.
    jump, amplitude = (
        jumps_between(model, near - 2 * radius, far + 2 * radius),
        amplitude_at(table, 0, gap),
    )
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
    return CLOSE + degree + (rules.counts[2, degree] == rules.counts[2, degree + 1])


@inline
def _wide_vector(array: Floats, row: int, e: int) -> Vector:
    at, n = row * array.shape[1] + e, array.shape[1]
    return load_wide(array, at), load_wide(array, at + n), load_wide(array, at + 2 * n)


@inline
def _vector(array: Floats, row: int, f: int) -> Vector:
    at, n = row * array.shape[1] + f, array.shape[1]
    return item(array, at), item(array, at + n), item(array, at + 2 * n)


@inline
def _steps(share: Pack) -> Pack:
    return floor(at_most(at_least(share * float(_STEPS), 0.0), _STEPS - 1.0))


@inline
def _stance(spokes: Floats, e: int, f: int, axis: Vector) -> Pack:
    a, b = dot(_wide_vector(spokes, 0, e), axis), dot(_wide_vector(spokes, 3, e), axis)
    c, d = dot(_vector(spokes, 0, f), axis), dot(_vector(spokes, 3, f), axis)
    closing = at_least(at_least(a, b), 0.0 - (a + b)) - at_most(at_most(c, d), 0.0 - (c + d))
    squared, radii = dot(axis, axis) + 1e-300, 6 * spokes.shape[1]
    length, radius = root(squared), at_least(load_wide(spokes, radii + e), item(spokes, radii + f))
    gap, scale = (
        squared - closing,
        1.0 / (length * radius),
    )  # This gap is ``length`` times too wide.
    dipping = _steps(1.0 - _STRETCH * (length - gap) * scale)
    dipping = dipping + if_below(squared - HULL * closing, length, 1.0 * _DIPPING, 1.0 * _GRAZING)
    near = _steps(gap * scale * (1 / _STRETCH)) + float(_NEAR)
    stance = if_below(length, 2.22 * _STRETCH * radius, near, dipping)
    return if_below(gap, length, stance, 1.0 * _BEYOND)


@inline
def _find_keys(
    integrator: Integrator,
    facets: Facets,
    first: int,
    reached: Ints,
    keys: Ints,
    pairs: Ints,
    triangles: bool,
) -> int:
    offsets, n, count, spokes = integrator.offsets, facets.centres.shape[1], 0, facets.spokes
    stride = float(len(facets.budgets) * len(facets.radii) * (len(integrator.distances) - 1))
    for e in range(first, first + GROUP, WIDE):
        own, half = _wide_vector(facets.centres, 0, e), _wide_vector(spokes, 0, e)
        size, budget = load_wide(offsets, e), load_wide(offsets, n + e)
        for k in range(len(reached)):
            f, pair = int(np.int64(reached[k])), k * GROUP + e - first
            axis = minus(_vector(facets.centres, 0, f), own)
            offset = at_least(size, item(offsets, f)) + at_least(budget, item(offsets, n + f))
            if triangles:
                stance, squared = _stance(spokes, e, f, axis), dot(axis, axis)
                offset, lanes = offset + stance * stride, below(stance, 1.0 * _BEYOND)
            else:
                (x, y, _), other = axis, _vector(spokes, 0, f)
                along = magnitude(x * half[0] + y * half[1]) + magnitude(
                    x * other[0] + y * other[1]
                )
                squared = x * x + y * y
                lanes = below(squared - 2.0 * along, 1.0)
            squared = at_least(_STRETCH * squared, integrator.nearest)
            store_keys(keys, pair, squared, 52 - _BIN_BITS, offset)
            count = append_positions(pairs, count, lanes, pair)
    return count


@inline
def find_keys(
    integrator: Integrator, facets: Facets, first: int, reached: Ints, keys: Ints, pairs: Ints
) -> int:
    """List the pairs of a tile that may be in reach, and count them.

    ``keys`` gets each pair's position in ``choices``.
    """
    if facets.dim == 3:
        return _find_keys(integrator, facets, first, reached, keys, pairs, True)
    return _find_keys(integrator, facets, first, reached, keys, pairs, False)
