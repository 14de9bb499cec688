"""The means of the potential over all pairs from two groups of facets.

Pairs are sorted into one list per rule, so that each list runs through a branch-free vector loop.
The rule depends on the pair alone: on its size, budget and distance, each rounded to a class. For
triangles it also counts how deep the pair dips into the horizon, since most that may do so do not.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...kernels.potentials import Potential
from ..distance import dot, minus
from ..jit import inline, inner
from ..lookup import store_keys
from ..masks import MASK_BITS, append_positions, lowest_bit, matches
from ..simd import (
    WIDE,
    Pack,
    aligned,
    at_least,
    at_most,
    below,
    floor,
    item,
    load_wide,
    root,
    splat_wide,
    store,
)
from ..tables import Table, amplitude_at
from .close_pairs import EVALUATIONS, Bench, close_means, create_bench
from .far_pairs import Room, create_room, far_means
from .groups import GROUP, Facets
from .orders import ErrorModel, choose_degree, create_error_model, jumps_between, partners
from .rules import Rules, create_rules

# A pair's list: one of these, or _CLOSE plus the degree of its rule.
_UNDECIDED, _OUT_OF_REACH, _CLOSE = 0, 1, 2
_BIN_BITS = 5  # 32 classes of squared distance to the octave
_STRETCH = 1.0123456789  # keeps round distances away from the edges of the classes
_DEPTHS = 8  # classes of depth within a facet's radius
_SHALLOW = 0.6  # of the horizon: up to this depth the potential is a power of it


class Integrator(NamedTuple):
    """What the pair loop reads. Threads share it.

    Attributes:
        choices: The list of each (shallowness, budget, size, distance) class, decided on first use.
        distances: The edges of the classes of distance.
        offsets: Shape (2, facet): what its classes of size and budget add to a pair's key.
    """

    table: Table
    model: ErrorModel
    rules: Rules
    choices: Ints
    distances: Floats
    offsets: Floats


class Tile(NamedTuple):
    """One thread's scratch space, and its result.

    Attributes:
        means: The result, at ``f * GROUP + e``.
        reached: The facets f of the second group whose part of ``means`` is set.
        choices: The list of each pair.
        pairs: The pairs of one list.
        counts: See ``close_pairs.EVALUATIONS``.
    """

    means: Floats
    reached: Ints
    keys: Ints
    choices: Ints
    pairs: Ints
    room: Room
    bench: Bench
    counts: Floats


def create_integrator(facets: Facets, potential: Potential, table: Table) -> Integrator:
    """Prepare the pair loop for these facets."""
    dim = facets.dim
    extent = np.linalg.norm(np.ptp(facets.group_boxes.reshape(-1, 3), axis=0))
    ends = np.array([table.floor, 2 * extent**2 + 2]).view(np.int64) >> (52 - _BIN_BITS)
    edges = (np.arange(ends[0], ends[1] + 2) << (52 - _BIN_BITS)).view(np.float64)
    distances = np.sqrt(edges / _STRETCH)
    distances[0] = 0.0
    depths = _DEPTHS + 1 if dim == 3 and len(potential.roughness) else 1
    choices = np.zeros((depths, len(facets.budgets), len(facets.radii), len(edges) - 1), np.uint8)
    model, rules = create_error_model(potential, dim), create_rules(dim - 1)
    offsets = aligned(*facets.classes.shape)
    offsets[:] = facets.classes * np.array(choices.strides[2:0:-1])[:, None] - [[ends[0]], [0]]
    return Integrator(table, model, rules, choices.reshape(-1), distances, offsets)


def create_tile(rules: Rules, dim: int) -> Tile:
    """Scratch space for one thread."""
    return Tile(
        aligned(GROUP * GROUP),
        np.zeros(GROUP + WIDE, dtype=np.uint16),
        np.zeros(GROUP * GROUP, dtype=np.uint32),
        np.zeros(GROUP * GROUP, dtype=np.uint8),
        np.zeros(GROUP * GROUP + WIDE, dtype=np.uint16),
        create_room(rules.points.shape[-1]),
        create_bench(rules, dim - 1),
        np.zeros(2),
    )


@inline
def _pair_budget(facets: Facets, budget_class: int, size_class: int, distance: float) -> float:
    """A row's budget is shared among the facets at one distance, and larger ones weigh more."""
    sharers = partners(distance / facets.radii[size_class], facets.dim)
    return facets.budgets[budget_class] * facets.size_factors[size_class] / sharers


@inner
def _decide(integrator: Integrator, facets: Facets, key: int) -> int:
    """The list for the worst pair of the classes that ``key`` stands for."""
    rest, distance_class = divmod(key, len(integrator.distances) - 1)
    rest, size_class = divmod(rest, len(facets.radii))
    shallowness, budget_class = divmod(rest, len(facets.budgets))
    near, far = integrator.distances[distance_class], integrator.distances[distance_class + 1]
    radius, facet_dim = facets.radii[size_class], facets.dim - 1
    if near - 2 * radius >= 1.0 or shallowness == _DEPTHS:
        return _OUT_OF_REACH
    if facet_dim == 0:
        return _CLOSE + 1
    if near < 2.05 * radius:
        return _CLOSE
    # Averaging over the other facet makes it act as if it were a little smaller.
    gap = math.sqrt((near - 0.7 * radius) ** 2 - radius**2)
    jump = jumps_between(integrator.model, near - 2 * radius, far + 2 * radius)
    budget = _pair_budget(facets, budget_class, size_class, near)
    depth = 1 - shallowness / _DEPTHS
    if depth * radius < _SHALLOW:  # The errors fall at least this fast.
        budget /= depth ** (2.0 if integrator.model.order == 4 else 0.5)
    amplitude = amplitude_at(integrator.table, 0, gap)
    found = choose_degree(integrator.model, amplitude, float(facet_dim), radius, gap, jump, budget)
    degree, error = int(found[0]), found[1]
    if error > 1.0:
        return _CLOSE
    # A Gauss rule has no point at a segment's ends, and may then see nothing within the horizon.
    extent = -4 * integrator.rules.points[1, degree, 0, 0] * radius if facet_dim == 1 else math.inf
    return _OUT_OF_REACH if near - extent >= 1.0 else _CLOSE + degree


@inline
def _shallowness(facets: Facets, e: int, f: int, axis: tuple[Pack, Pack, Pack]) -> Pack:
    """The class of how little triangles dip into the horizon, along their centres' line."""
    spokes, n, (dx, dy, dz) = facets.spokes, facets.spokes.shape[1], axis
    a = (
        load_wide(spokes, e) * dx
        + load_wide(spokes, n + e) * dy
        + load_wide(spokes, 2 * n + e) * dz
    )
    b = load_wide(spokes, 3 * n + e) * dx + load_wide(spokes, 4 * n + e) * dy
    b = b + load_wide(spokes, 5 * n + e) * dz
    c = dx * item(spokes, f) + dy * item(spokes, n + f) + dz * item(spokes, 2 * n + f)
    d = dx * item(spokes, 3 * n + f) + dy * item(spokes, 4 * n + f) + dz * item(spokes, 5 * n + f)
    closing = at_least(at_least(a, b), 0.0 - (a + b)) - at_most(at_most(c, d), 0.0 - (c + d))
    squared = dx * dx + dy * dy + dz * dz + 1e-300
    length, radius = root(squared), at_least(load_wide(spokes, 6 * n + e), item(spokes, 6 * n + f))
    depth = (length - (squared - closing)) / (length * radius)
    return floor(at_most(at_least(1.0 * _DEPTHS - _DEPTHS * _STRETCH * depth, 0.0), 1.0 * _DEPTHS))


@inline
def _class_keys(
    integrator: Integrator, facets: Facets, starts: tuple[int, int], reached: int, tile: Tile
) -> None:
    """Fill ``tile.keys`` with the position of each pair in ``choices``."""
    centres, offsets, n = facets.centres, integrator.offsets, facets.centres.shape[1]
    stride = len(facets.budgets) * len(facets.radii) * (len(integrator.distances) - 1)
    for first in range(0, GROUP, WIDE):
        e = starts[0] + first
        own = load_wide(centres, e), load_wide(centres, n + e), load_wide(centres, 2 * n + e)
        size, budget = load_wide(offsets, e), load_wide(offsets, n + e)
        for k in range(reached):
            row = np.int64(tile.reached[k])
            f = starts[1] + row
            axis = minus((item(centres, f), item(centres, n + f), item(centres, 2 * n + f)), own)
            offset = at_least(size, item(offsets, f)) + at_least(budget, item(offsets, n + f))
            if len(integrator.choices) > stride:
                offset = offset + _shallowness(facets, e, f, axis) * float(stride)
            squared = _STRETCH * dot(axis, axis) + integrator.table.floor
            store_keys(tile.keys, row * GROUP + first, squared, 52 - _BIN_BITS, offset)
            store(tile.means, row * GROUP + first, splat_wide(0.0))


@inline
def _list_reached(facets: Facets, group: int, other: int, reached: Ints) -> int:
    """List the facets of the other group that are in reach of the group's box, and count them."""
    boxes, box, n, count = facets.boxes, facets.group_boxes[group], facets.boxes.shape[1], 0
    for f in range(0, GROUP, WIDE):
        squared, at = splat_wide(0.0), other * GROUP + f
        for axis in range(3):
            before = item(box, axis) - load_wide(boxes, (3 + axis) * n + at)
            gap = at_least(
                at_least(load_wide(boxes, axis * n + at) - item(box, 3 + axis), before), 0.0
            )
            squared = squared + gap * gap
        count = append_positions(reached, count, below(squared, 1.0), f)
    return count


@inline
def _choose_lists(
    integrator: Integrator, facets: Facets, starts: tuple[int, int], reached: int, tile: Tile
) -> None:
    """Fill ``tile.choices``, and clear the means."""
    choices, keys = integrator.choices, tile.keys
    for pair in range(GROUP * GROUP):
        tile.choices[pair] = _OUT_OF_REACH
    _class_keys(integrator, facets, starts, reached, tile)
    for k in range(reached):
        row = np.int64(tile.reached[k]) * GROUP
        for e in range(GROUP):
            tile.choices[row + e] = choices[keys[row + e]]
    for k in range(_list_pairs(tile, _UNDECIDED)):
        pair = tile.pairs[k]
        if choices[keys[pair]] == _UNDECIDED:
            choices[keys[pair]] = _decide(integrator, facets, np.int64(keys[pair]))
        tile.choices[pair] = choices[keys[pair]]


@inline
def _list_pairs(tile: Tile, choice: int) -> int:
    """Fill ``tile.pairs`` with one list, and return its length."""
    length = 0
    for start in range(0, GROUP * GROUP, MASK_BITS):
        mask = matches(tile.choices, start, choice)
        if mask:
            for bit in range(0, MASK_BITS, 8):
                length = append_positions(tile.pairs, length, (mask >> bit) & 255, start + bit)
    return length


@inner
def _close_means(
    integrator: Integrator, facets: Facets, starts: tuple[int, int], length: int, tile: Tile
) -> None:
    for k in range(length):
        pair = np.int64(tile.pairs[k])
        e, f = starts[0] + pair % GROUP, starts[1] + pair // GROUP
        squared = 0.0
        for axis in range(3):
            squared += (facets.centres[axis, e] - facets.centres[axis, f]) ** 2
        size_class = max(facets.classes[0, e], facets.classes[0, f])
        budget_class = max(facets.classes[1, e], facets.classes[1, f])
        tile.bench.budgets[k] = _pair_budget(facets, budget_class, size_class, math.sqrt(squared))
    (table, model, rules), pairs = integrator[:3], tile.pairs[:length]
    close_means(table, model, rules, facets, starts, pairs, tile.bench, tile.means, tile.counts)


@inline
def _weigh_by_normals(facets: Facets, starts: tuple[int, int], reached: int, tile: Tile) -> None:
    normals, stride = facets.normals, facets.normals.shape[1]
    for k in range(reached):
        f = np.int64(tile.reached[k])
        for e in range(0, GROUP, WIDE):
            mean = load_wide(tile.means, f * GROUP + e)
            for first in range(0, len(normals), 3):
                cosine = splat_wide(0.0)
                for axis in range(3):
                    along = load_wide(normals, (first + axis) * stride + starts[0] + e)
                    cosine = cosine + along * normals[first + axis, starts[1] + f]
                mean = mean * cosine
            store(tile.means, f * GROUP + e, mean)


@inline
def tile_means(
    integrator: Integrator, facets: Facets, group: int, other: int, triangle: bool, tile: Tile
) -> int:
    """Fill ``tile.means``, and return the length of ``tile.reached``.

    With ``triangle``, only pairs with e < f count, and e = f counts half.
    """
    starts, facet_dim = (group * GROUP, other * GROUP), facets.dim - 1
    reached, used = _list_reached(facets, group, other, tile.reached), 0
    _choose_lists(integrator, facets, starts, reached, tile)
    for f in range(GROUP if triangle else 0):
        for e in range(f + 1, GROUP):
            tile.choices[f * GROUP + e] = _OUT_OF_REACH
    for pair in range(GROUP * GROUP):
        used |= 1 << (tile.choices[pair] & 63)
    used &= -1 << _CLOSE
    while used:
        choice = lowest_bit(used)
        used &= used - 1
        length = _list_pairs(tile, choice)
        if choice == _CLOSE:
            _close_means(integrator, facets, starts, length, tile)
            continue
        rule = integrator.rules.points[facet_dim, choice - _CLOSE]
        n = integrator.rules.counts[facet_dim, choice - _CLOSE]
        pairs = tile.pairs[:length]
        far_means(integrator.table, facets.frames, starts, pairs, rule, n, tile.room, tile.means)
        tile.counts[EVALUATIONS] += length * n * n
    if triangle:
        for f in range(GROUP):
            tile.means[f * GROUP + f] *= 0.5
    if facets.normals.shape[1] > 0:
        _weigh_by_normals(facets, starts, reached, tile)
    return reached
