"""The means of the potential over a *tile*: all pairs of one group with a list of other facets.

A pair is coded as ``k * GROUP + e``, for the k-th listed facet and the e-th of the group. Pairs are
sorted into one list per rule, so that each list runs through a branch-free vector loop.
"""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....simd.jit import apart, inline, keep_apart
from ....simd.masks import append_items, append_positions, items_below
from ....simd.packs import WIDE, aligned, at_least, below, item, load_wide, splat_wide, store
from ...loops.tables import Table
from .classes import CLOSE, FLOAT32, UNDECIDED, Integrator, decide, find_keys, pair_budget
from .close_pairs import EVALUATIONS, CloseWorkspace, close_means, create_close_workspace
from .close_segments import LEFT, screen_segments
from .far_pairs import far_means
from .float32 import Float32Tables
from .flux_workspace import FluxWorkspace, create_flux_workspace, enter_vertices
from .fluxes import find_fluxes, flux_means
from .groups import GROUP, PAIRS, REACHED, Facets
from .pair_workspace import PairWorkspace, create_pair_workspace, gather_frames
from .vertices import Vertices


class Tile(NamedTuple):
    """One thread's scratch space, and its result.

    Attributes:
        means: The result, by pair.
        reached: The listed facets.
        waiting: The pairs that need a rule, each plus ``PAIRS`` times its choice.
        pairs: Those of one choice.
        counts: See ``close_pairs.EVALUATIONS``.
    """

    means: Floats
    reached: Ints
    keys: Ints
    waiting: Ints
    pairs: Ints
    flux_work: FluxWorkspace
    work: PairWorkspace
    close_work: CloseWorkspace
    counts: Floats


def create_tile(integrator: Integrator, facets: Facets) -> Tile:
    """Scratch space for one thread."""
    rules = integrator.rules
    return Tile(
        aligned(PAIRS),
        np.zeros(REACHED + WIDE, dtype=np.uint32),
        np.zeros(PAIRS, dtype=np.uint32),
        np.zeros(PAIRS + WIDE, dtype=np.uint32),
        np.zeros(PAIRS + WIDE, dtype=np.uint32),
        create_flux_workspace(integrator.vertices),
        create_pair_workspace(rules.points.shape[-1]),
        create_close_workspace(rules, facets.dim - 1),
        np.zeros(2),
    )


@inline
def list_reached(facets: Facets, group: int, other: int, tile: Tile, count: int) -> int:
    """Append the other group's facets that are in reach of the group's box, and count all."""
    boxes, box = facets.boxes, facets.group_boxes[group]
    for f in range(0, GROUP, WIDE):
        squared, at = splat_wide(0.0), 6 * GROUP * other + f
        for axis in range(3):
            before = item(box, axis) - load_wide(boxes, at + (3 + axis) * GROUP)
            beyond = load_wide(boxes, at + axis * GROUP) - item(box, 3 + axis)
            gap = at_least(at_least(beyond, before), 0.0)
            squared = squared + gap * gap
        count = append_positions(tile.reached, count, below(squared, 1.0), other * GROUP + f)
    return count


@inline
def _start_means(
    table: Table, vertices: Vertices | None, facets: Facets, first: int, reached: Ints, tile: Tile
) -> int:
    """Fill ``tile.means`` as far as that takes no rule. Counts the packs that are left."""
    flux_work, means = tile.flux_work, tile.means
    if vertices is not None and vertices.takes_part[first // GROUP]:
        own, used = enter_vertices(vertices, facets.frames, first, reached, flux_work)
        frames, counts = tile.work.frames, (own, used, len(reached))
        tile.counts[EVALUATIONS] += find_fluxes(table, frames, counts, flux_work, means)
        return flux_means(vertices, first, reached, flux_work, means, tile.pairs)
    for k in range(len(reached) * GROUP // WIDE):
        store(means, k * WIDE, splat_wide(0.0))
        tile.pairs[k] = k * WIDE << 8 | 255
    return len(reached) * GROUP // WIDE


@apart
def _list_pairs(integrator: Integrator, facets: Facets, first: int, count: int, tile: Tile) -> int:
    """Fill ``tile.waiting`` and count it, given the first facet and how many are listed."""
    keep_apart()
    reached, table, float32 = tile.reached[:count], integrator.table, integrator.float32
    gather_frames(facets.frames, first, reached, tile.work)
    packs = tile.pairs[: _start_means(table, integrator.vertices, facets, first, reached, tile)]
    length = find_keys(integrator, float32, facets, first, reached, packs, tile.keys, tile.waiting)
    for k in range(length):
        tile.waiting[k] += integrator.choices[tile.keys[tile.waiting[k]]] * PAIRS
    return length


@inline
def _take_list(tile: Tile, length: int) -> tuple[int, Ints]:
    """Move the waiting pairs of the lowest choice to ``tile.pairs``. Returns both."""
    waiting, lowest, taken, kept = tile.waiting, tile.waiting[0], 0, 0
    for k in range(length):
        lowest = min(lowest, waiting[k])
    choice = int(np.int64(lowest)) // PAIRS
    for k in range(WIDE):
        waiting[np.uint64(length + k)] = 1 << 30
    for k in range(0, length, WIDE):
        lanes = items_below(waiting, k, (choice + 1) * PAIRS)
        taken = append_items(tile.pairs, taken, lanes, waiting, k)
        kept = append_items(waiting, kept, 255 ^ lanes, waiting, k)
    for k in range(taken):
        tile.pairs[k] &= PAIRS - 1
    return choice, tile.pairs[:taken]


@inline
def _decide(integrator: Integrator, facets: Facets, pairs: Ints, tile: Tile, length: int) -> int:
    """Let pairs of classes that are new wait again, and count all that wait."""
    for k in range(len(pairs)):
        key = tile.keys[pairs[k]]
        if integrator.choices[key] == UNDECIDED:
            choice = decide(integrator, integrator.float32, facets, int(np.int64(key)))
            integrator.choices[key] = choice
        tile.waiting[length + k] = pairs[k] + integrator.choices[key] * PAIRS
    return length + len(pairs)


@apart
def _close_means(
    integrator: Integrator,
    float32: Float32Tables | None,
    facets: Facets,
    first: int,
    pairs: Ints,
    tile: Tile,
    length: int,
) -> int:
    """Likewise for close pairs that turn out to fit a rule. The others are done."""
    keep_apart()
    (table, model, rules), budgets = integrator[:3], tile.close_work.budgets
    for k in range(len(pairs)):
        pair = np.int64(pairs[k])
        e, f = np.uint64(first + pair % GROUP), tile.reached[np.uint64(pair // GROUP)]
        squared = 0.0
        for axis in range(3):
            squared += (facets.centres[axis, e] - facets.centres[axis, f]) ** 2
        size_class = max(facets.classes[0, e], facets.classes[0, f])
        budget_class = max(facets.classes[1, e], facets.classes[1, f])
        budgets[k] = pair_budget(facets, budget_class, size_class, math.sqrt(squared))
    if float32 is None and facets.dim == 2:
        tile.counts[EVALUATIONS] += screen_segments(
            table, model, rules, pairs, budgets, tile.work, tile.means
        )
        left = np.uint64(0)
        for k in range(len(pairs)):
            degree = tile.work.found[k]
            tile.waiting[np.uint64(length)] = pairs[k] + (CLOSE + int(degree)) * PAIRS
            pairs[left], budgets[left] = pairs[k], budgets[k]
            length, left = length + (degree > LEFT), left + np.uint64(degree == LEFT)
        pairs = pairs[:left]
    sides = first, tile.reached
    close_means(
        table, model, rules, float32, facets, sides, pairs, tile.close_work, tile.means, tile.counts
    )
    return length


@inline
def _weigh_by_normals(facets: Facets, first: int, reached: Ints, means: Floats) -> None:
    normals, stride = facets.normals, facets.normals.shape[1]
    for k in range(len(reached)):
        for e in range(0, GROUP, WIDE):
            mean = load_wide(means, k * GROUP + e)
            for start in range(0, len(normals), 3):
                cosine = splat_wide(0.0)
                for axis in range(3):
                    along = load_wide(normals, (start + axis) * stride + first + e)
                    cosine = cosine + along * normals[start + axis, reached[k]]
                mean = mean * cosine
            store(means, k * GROUP + e, mean)


@inline
def tile_means(integrator: Integrator, facets: Facets, group: int, count: int, tile: Tile) -> None:
    """Fill ``tile.means`` for the first ``count`` of ``tile.reached``.

    If these start with the group itself, only its pairs with e < k count, and e = k counts half.
    """
    first, reached, facet_dim = group * GROUP, tile.reached[:count], facets.dim - 1
    table, rules, float32 = integrator.table, integrator.rules, integrator.float32
    length = _list_pairs(integrator, facets, first, count, tile)
    while length:
        choice, pairs = _take_list(tile, length)
        length -= len(pairs)
        if choice == UNDECIDED:
            length = _decide(integrator, facets, pairs, tile, length)
        elif choice == CLOSE:
            length = _close_means(integrator, float32, facets, first, pairs, tile, length)
        elif choice > CLOSE:
            rule = facet_dim, choice % FLOAT32 - CLOSE, choice > FLOAT32
            found = far_means(table, rules, float32, rule, pairs, tile.work, tile.means)
            tile.counts[EVALUATIONS] += found
    for k in range(GROUP if count > 0 and reached[0] == first else 0):
        tile.means[k * GROUP + k] *= 0.5
        for e in range(k + 1, GROUP):
            tile.means[k * GROUP + e] = 0.0
    if facets.normals.shape[1] > 0:
        _weigh_by_normals(facets, first, reached, tile.means)
