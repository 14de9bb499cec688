"""Multiply the pair means by the facet weights, one group of facets at a time."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..jit import entry, inline, inner
from ..pattern import Pattern
from ..simd import WIDE, aligned, load_strided, load_through, load_wide, prefetch, splat_wide, store
from .classes import Integrator
from .groups import GROUP, REACHED, Facets
from .tiles import Tile, list_reached, tile_means


class Neighbours(NamedTuple):
    """For each leading group, the groups in reach, as CSR offsets and indices."""

    starts: Ints
    groups: Ints


class Block(NamedTuple):
    """One thread's dense product ``<potential> W`` for the facets of one group.

    Attributes:
        slot_of: The slot of each unknown. Slot 0 stands for all absent unknowns, and stays zero.
        unknown_of: The unknown in each slot.
        by_slot: The product, at ``slot * GROUP + facet``.
        by_facet: Its transpose.
        line: One row of the matrix, by slot.
    """

    slot_of: Ints
    unknown_of: Ints
    by_slot: Floats
    by_facet: Floats
    line: Floats


def create_block(unknowns: int, slots: int) -> Block:
    """Scratch space for one thread, for groups that reach at most ``slots`` unknowns."""
    slots += 2 * WIDE
    return Block(
        np.zeros(unknowns, dtype=np.uint32),
        np.zeros(slots, dtype=np.uint32),
        aligned(slots * GROUP),
        aligned(slots * GROUP),
        aligned(slots),
    )


@inner
def _accumulate(facets: Facets, reached: int, tile: Tile, block: Block, used: int) -> int:
    """Add a tile to the block, and return the number of slots in use."""
    for k in range(reached):
        f = tile.reached[k]
        for i in range(facets.unknowns.shape[1]):
            unknown = np.uint32(facets.unknowns[f, i])
            if block.slot_of[unknown] == 0:
                block.slot_of[unknown], block.unknown_of[used] = used, unknown
                used += 1
            start, weight = block.slot_of[unknown] * GROUP, facets.weights[f, i]
            for e in range(0, GROUP, WIDE):
                value = (
                    load_wide(block.by_slot, start + e)
                    + load_wide(tile.means, k * GROUP + e) * weight
                )
                store(block.by_slot, start + e, value)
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
    unknowns = facets.unknowns[group * GROUP : (group + 1) * GROUP]
    weights = facets.weights[group * GROUP : (group + 1) * GROUP]
    # The group is its own first neighbour, so its unknowns hold the first slots.
    own = 0
    for e in range(GROUP):
        for i in range(unknowns.shape[1]):
            own = max(own, int(np.int64(block.slot_of[unknowns[e, i]])))
    for slot in range(1, own + 1):
        unknown = block.unknown_of[slot]
        ahead = pattern.starts[pattern.row_of[block.unknown_of[min(slot + 1, own)]]]
        for j in range(0, width, WIDE):
            store(block.line, j, splat_wide(0.0))
        for e in range(GROUP):
            for i in range(unknowns.shape[1]):
                if unknowns[e, i] == unknown:
                    weight = weights[e, i]
                    for j in range(0, width, WIDE):
                        term = load_wide(block.by_facet, e * width + j) * weight
                        store(block.line, j, load_wide(block.line, j) + term)
        row = pattern.row_of[unknown]
        columns = pattern.columns[pattern.starts[row] : pattern.starts[row + 1]]
        values = pattern.values[pattern.starts[row] : pattern.starts[row + 1]]
        whole = len(columns) // WIDE * WIDE
        for k in range(0, whole, WIDE):
            prefetch(pattern.values, ahead + k)
            prefetch(pattern.columns, ahead + k)
            store(
                values,
                k,
                load_wide(values, k) + load_through(block.line, block.slot_of, columns, k),
            )
        for k in range(whole, len(columns)):
            values[k] += block.line[block.slot_of[columns[k]]]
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
    """Add to ``pattern`` the pairs (e, f) with e in one of ``groups`` and f not before e."""
    for group in groups:
        others, used = neighbours.groups[neighbours.starts[group] : neighbours.starts[group + 1]], 1
        while others[0] < group:
            others = others[1:]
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
