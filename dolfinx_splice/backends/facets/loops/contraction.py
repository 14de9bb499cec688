"""Multiply the pair means by the facet weights, one group of facets at a time."""

from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....geometry.loops.search import boxes_in_reach
from ....simd.gathers import load_strided, load_through
from ....simd.jit import entry, inline, inner
from ....simd.packs import WIDE, aligned, item, load_wide, prefetch, splat_wide, store
from ...loops.pattern import Pattern
from .classes import Integrator
from .groups import GROUP, REACHED, Facets
from .tiles import Tile, list_reached, tile_means


class Neighbours(NamedTuple):
    """For each leading group, the groups in reach, as CSR offsets and indices."""

    starts: Ints
    groups: Ints


def share_pairs(facets: Facets, leading: int) -> Neighbours:
    """Give each two groups in reach to one of them. A group is its own first neighbour.

    That with the lower unknowns takes them, so it adds to the end of its rows only.
    """
    starts, others = boxes_in_reach(facets.group_boxes[:leading], facets.group_boxes, 1.0)
    groups = np.repeat(np.arange(leading), np.diff(starts))
    rank = np.arange(len(facets.group_boxes))
    lowest = facets.unknowns.reshape(len(rank), -1)[:leading].min(axis=1)
    rank[np.argsort(lowest, kind="stable")] = np.arange(leading)
    later = np.flatnonzero(rank[others] > rank[groups])
    starts = np.searchsorted(later, starts)
    return Neighbours(
        starts + np.arange(leading + 1), np.insert(others[later], starts[:-1], np.arange(leading))
    )


class Block(NamedTuple):
    """One thread's dense product ``<potential> W`` for the facets of one group.

    Attributes:
        slot_of: The slot of each unknown. Slot 0 stands for all absent unknowns, and stays zero.
        unknown_of: The unknown in each slot.
        by_slot: The product, at ``slot * GROUP + facet``.
        by_facet: Its transpose.
        line: One row of the matrix, by slot.
        links: Room to chain the weights of a group by their slot.
    """

    slot_of: Ints
    unknown_of: Ints
    by_slot: Floats
    by_facet: Floats
    line: Floats
    links: Ints


def create_block(facets: Facets, unknowns: int, slots: int) -> Block:
    """Scratch space for one thread, for groups that reach at most ``slots`` unknowns."""
    slots += 2 * WIDE
    return Block(
        np.zeros(unknowns, dtype=np.uint32),
        np.zeros(slots, dtype=np.uint32),
        aligned(slots * GROUP),
        aligned(slots * GROUP),
        aligned(slots),
        np.zeros(2 * GROUP * facets.unknowns.shape[1] + 1, dtype=np.int64),
    )


@inner
def _accumulate(facets: Facets, reached: int, tile: Tile, block: Block, used: int) -> int:
    """Add a tile to the block, and return the number of slots in use."""
    for k in range(reached):
        f, at = tile.reached[k], k * GROUP
        means = (  # the whole group
            load_wide(tile.means, at),
            load_wide(tile.means, at + WIDE),
            load_wide(tile.means, at + 2 * WIDE),
            load_wide(tile.means, at + 3 * WIDE),
        )
        for i in range(facets.unknowns.shape[1]):
            unknown, weight = np.uint32(facets.unknowns[f, i]), facets.weights[f, i]
            slot = int(np.int64(block.slot_of[unknown]))
            is_new = int(slot == 0)  # No processor could predict it.
            block.unknown_of[np.uint64(used)] = unknown
            slot, used = slot + is_new * used, used + is_new
            block.slot_of[unknown] = slot
            for j in range(len(means)):
                at = slot * GROUP + j * WIDE
                store(block.by_slot, at, load_wide(block.by_slot, at) + means[j] * weight)
    return used


@inline
def _transpose_and_clear(block: Block, width: int) -> None:
    for slot in range(0, width, WIDE):
        for e in range(0, GROUP, 4):
            packs = load_strided(block.by_slot, slot * GROUP + e, GROUP)
            for k in range(4):
                store(block.by_facet, (e + k) * width + slot, packs[k])
        for k in range(0, WIDE * GROUP, WIDE):
            store(block.by_slot, slot * GROUP + k, splat_wide(0.0))


@inner
def _flush(facets: Facets, group: int, block: Block, used: int, pattern: Pattern) -> None:
    """Add ``W^T`` times the block to the rows of the group's unknowns, and empty the block."""
    width = (used + WIDE - 1) // WIDE * WIDE
    _transpose_and_clear(block, width)
    size, lowest = facets.unknowns.shape[1], block.unknown_of[1]
    for slot in range(1, used):
        lowest = min(lowest, block.unknown_of[slot])
    # The group is its own first neighbour, so its unknowns hold the first slots.
    own, heads, links = 0, block.links[: GROUP * size + 1], block.links[GROUP * size + 1 :]
    for k in range(len(heads)):
        heads[k] = -1
    for k in range(GROUP * size):
        slot = int(np.int64(block.slot_of[facets.unknowns.flat[group * GROUP * size + k]]))
        links[k], heads[slot], own = heads[slot], k, max(own, slot)
    for slot in range(1, own + 1):
        row = pattern.row_of[block.unknown_of[slot]]
        ahead = pattern.starts[pattern.row_of[block.unknown_of[min(slot + 1, own)]] + 1]
        for j in range(0, width, WIDE):
            store(block.line, j, splat_wide(0.0))
        k = heads[slot]
        while k >= 0:
            weight, at = item(facets.weights, group * GROUP * size + k), k // size * width
            for j in range(0, width, WIDE):
                term = load_wide(block.by_facet, at + j) * weight
                store(block.line, j, load_wide(block.line, j) + term)
            k = links[k]
        columns = pattern.columns[pattern.starts[row] : pattern.starts[row + 1]]
        values, end = pattern.values[pattern.starts[row] : pattern.starts[row + 1]], len(columns)
        while end >= WIDE and columns[np.uint64(end - 1)] >= lowest:
            end, ahead = end - WIDE, ahead - WIDE
            prefetch(pattern.values, ahead)
            prefetch(pattern.columns, ahead)
            term = load_through(block.line, (columns, block.slot_of), end)
            store(values, end, load_wide(values, end) + term)
        for j in range(end if end < WIDE else 0):
            values[j] += block.line[block.slot_of[columns[j]]]
    for slot in range(1, used):
        block.slot_of[block.unknown_of[slot]] = 0


@inline
def _next_tile(facets: Facets, group: int, others: Ints, tile: Tile) -> tuple[Ints, int]:
    """List facets of the first of the other groups. Returns the rest of these, and the count."""
    taken = count = 0
    while taken < len(others) and count <= REACHED - GROUP:
        count = list_reached(facets, group, int(np.int64(others[taken])), tile, count)
        taken += 1
    return others[taken:], count


@entry
def add_groups(
    integrator: Integrator,
    facets: Facets,
    neighbours: Neighbours,
    groups: Ints,
    tile: Tile,
    block: Block,
    pattern: Pattern,
) -> None:
    """Add to ``pattern`` the pairs of these groups with their neighbours."""
    for group in groups:
        others, used = neighbours.groups[neighbours.starts[group] : neighbours.starts[group + 1]], 1
        while len(others):
            others, reached = _next_tile(facets, group, others, tile)
            tile_means(integrator, facets, group, reached, tile)
            used = _accumulate(facets, reached, tile, block, used)
        _flush(facets, group, block, used, pattern)


@entry
def sum_groups(
    integrator: Integrator,
    facets: Facets,
    neighbours: Neighbours,
    groups: Ints,
    tile: Tile,
    sources: Floats,
    sums: Floats,
) -> None:
    """Add ``sum_f <potential>_ef * sources[f]`` to ``sums[e]``, for e in one of ``groups``."""
    for group in groups:
        others = neighbours.groups[neighbours.starts[group] : neighbours.starts[group + 1]]
        while len(others):
            others, reached = _next_tile(facets, group, others, tile)
            tile_means(integrator, facets, group, reached, tile)
            for k in range(reached):
                for e in range(0, GROUP, WIDE):
                    term = load_wide(tile.means, k * GROUP + e) * sources[tile.reached[k]]
                    store(sums, group * GROUP + e, load_wide(sums, group * GROUP + e) + term)
