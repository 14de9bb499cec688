"""Which rank integrates a pair of facets that serves rows on two.

A facet belongs to the rank of one of its rows. Of a pair between two ranks, the facet that comes
first along a *direction* decides, so each takes half if that runs along their border. Both must
come to the same verdict, so it rests on numbers that are the same on both to the last bit.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Bools, Floats, Ints
from ..jit import apart, inline, keep_apart
from ..simd import WIDE, Pack, below, if_below, item, load_wide, rounded_product, store
from .groups import GROUP, Facets

_TIE = 1e-300  # by which the lower rank comes first


class Roles(NamedTuple):
    """How the ranks divide the rows of a patch.

    Attributes:
        workers: By unknown, the rank that computes its row, or -1 if none does.
        directions: By rank, that for its pairs with this one.
    """

    rank: int
    workers: Ints
    directions: Floats

    @property
    def foreign(self) -> Bools:
        """The unknowns whose rows other ranks compute."""
        return (self.workers >= 0) & (self.workers != self.rank)


def facet_workers(roles: Roles, unknowns: Ints, names: Ints) -> Ints:
    """The rank of each facet, or -1. Its row with the highest hash decides, which favours none."""
    hashes = names.astype(np.int64) * 0x1E3779B1 & 0x7FFFFFFF
    keys = np.where(roles.workers < 0, -1, hashes << 32 | roles.workers)
    return keys.take(unknowns.T).max(axis=0).astype(np.int32)


def create_claims(roles: Roles, workers: Ints) -> Floats:
    """``Facets.claims``, given the facets' ranks."""
    ranks = np.arange(len(roles.directions) + 1)
    claims = np.zeros((len(ranks), 4))
    claims[:-1, :3], claims[:, 3] = roles.directions, np.where(roles.rank < ranks, _TIE, 0.0)
    claims[[roles.rank, -1]] = 0.0, 0.0, 0.0, 1.0
    return claims.take(workers, axis=0)


@inline
def _is_disputed(facets: Facets, f: int) -> bool:
    return item(facets.claims, 4 * f + 3) < 1.0


@inline
def _lag(facets: Facets, e: int, f: int) -> Pack:
    """It is below zero where this rank takes the pair of facet f with one of eight from e on."""
    centres, claims, stride = facets.centres, facets.claims, facets.centres.shape[1]
    lag = rounded_product(load_wide(centres, e) - item(centres, f), item(claims, 4 * f))
    for axis in range(1, 3):
        offset = load_wide(centres, axis * stride + e) - item(centres, axis * stride + f)
        lag = lag + rounded_product(offset, item(claims, 4 * f + axis))
    return lag - item(claims, 4 * f + 3)


@apart
def keep_claimed(facets: Facets, first: int, reached: Ints) -> int:
    """Keep the listed facets of which the group at ``first`` takes any pair, and count them."""
    keep_apart()
    count = 0
    for k in range(len(reached)):
        f, lanes = int(np.int64(reached[k])), 255
        if _is_disputed(facets, f):
            lanes = 0
            for e in range(first, first + GROUP, WIDE):
                lanes |= below(_lag(facets, e, f), 0.0)
        reached[np.uint64(count)], count = f, count + (lanes > 0)
    return count


@apart
def yield_pairs(facets: Facets, first: int, reached: Ints, packs: Ints, means: Floats) -> None:
    """Take the other ranks' pairs out of a tile's means, and out of the packs for ``find_keys``."""
    keep_apart()
    for k in range(len(reached)):
        f = int(np.int64(reached[k]))
        for lane in range(0, GROUP if _is_disputed(facets, f) else 0, WIDE):
            mean = load_wide(means, k * GROUP + lane)
            store(means, k * GROUP + lane, if_below(_lag(facets, first + lane, f), 0.0, mean, 0.0))
    for k in range(len(packs)):
        pair = int(np.int64(packs[k])) >> 8
        f = int(np.int64(reached[np.uint64(pair // GROUP)]))
        if _is_disputed(facets, f):
            packs[k] &= pair << 8 | below(_lag(facets, first + pair % GROUP, f), 0.0)
