"""The means of the potential over all pairs from two groups of facets.

Pairs are sorted into one list per rule, so that each list runs through a branch-free vector loop.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..jit import inline, inner
from ..masks import MASK_BITS, append_positions, lowest_bit, matches
from ..simd import (
    WIDE,
    aligned,
    at_least,
    below,
    item,
    load_wide,
    splat_wide,
    store,
)
from .classes import CLOSE, OUT_OF_REACH, UNDECIDED, Integrator, decide, find_keys, pair_budget
from .close_pairs import EVALUATIONS, Bench, close_means, create_bench
from .far_pairs import Room, create_room, far_means
from .groups import GROUP, Facets
from .rules import Rules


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
        tile.choices[pair] = OUT_OF_REACH
    find_keys(integrator, facets, starts, tile.reached[:reached], keys)
    for k in range(reached):
        row = np.int64(tile.reached[k]) * GROUP
        for e in range(GROUP):
            tile.choices[row + e] = choices[keys[row + e]]
        for e in range(0, GROUP, WIDE):
            store(tile.means, row + e, splat_wide(0.0))
    for k in range(_list_pairs(tile, UNDECIDED)):
        pair = tile.pairs[k]
        if choices[keys[pair]] == UNDECIDED:
            choices[keys[pair]] = decide(integrator, facets, int(np.int64(keys[pair])))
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
        tile.bench.budgets[k] = pair_budget(facets, budget_class, size_class, math.sqrt(squared))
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
            tile.choices[f * GROUP + e] = OUT_OF_REACH
    for pair in range(GROUP * GROUP):
        used |= 1 << (tile.choices[pair] & 63)
    used &= -1 << CLOSE
    while used:
        choice = lowest_bit(used)
        used &= used - 1
        length = _list_pairs(tile, choice)
        if choice == CLOSE:
            _close_means(integrator, facets, starts, length, tile)
            continue
        rule = integrator.rules.points[facet_dim, choice - CLOSE]
        n = integrator.rules.counts[facet_dim, choice - CLOSE]
        pairs = tile.pairs[:length]
        far_means(integrator.table, facets.frames, starts, pairs, rule, n, tile.room, tile.means)
        tile.counts[EVALUATIONS] += length * n * n
    if triangle:
        for f in range(GROUP):
            tile.means[f * GROUP + f] *= 0.5
    if facets.normals.shape[1] > 0:
        _weigh_by_normals(facets, starts, reached, tile)
    return reached
