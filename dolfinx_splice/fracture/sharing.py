"""Share the region's work among the ranks, and move displacements and forces to and fro."""

import numpy as np

from ..arrays import Floats, Ints
from ..la.collective import Exchange, Ownership
from .loops.stepping import add_at

_BLOCK = 3.0  # horizons, to the next power of two


class Workers:
    """Gives blocks of space to ranks. A block stays with its rank, so nothing ever migrates.

    New blocks go to the ranks that have the least work so far.
    """

    def __init__(self, owners: Ownership) -> None:
        self._comm = owners.comm
        self._blocks = self._ranks = np.zeros(0, dtype=np.int64)

    def choose(self, points: Floats, horizons: Floats, counts: Ints, work: float) -> Ints:
        """The rank for the items at each point, given the ``work`` that this rank has already."""
        comm = self._comm
        levels = np.round(np.log2(_BLOCK * horizons)).astype(np.int64)
        blocks = levels & 63
        for steps in np.floor(points.T / 2.0**levels).astype(np.int64):
            blocks = blocks << 19 | steps & (1 << 19) - 1
        own, block_of = np.unique(blocks, return_inverse=True)
        counts = np.asarray(np.bincount(block_of, counts, len(own)), dtype=float)
        *listed, loads = zip(*comm.allgather((own, counts, work)), strict=True)
        every, where = np.unique(np.concatenate(listed[0]), return_inverse=True)
        weights, is_known = (
            np.bincount(where, np.concatenate(listed[1])),
            np.isin(every, self._blocks),
        )
        known = self._ranks[np.searchsorted(self._blocks, every[is_known])]
        totals = np.add(loads, np.bincount(known, weights[is_known], comm.size))
        weights = weights[~is_known]
        if len(weights):
            wanted = np.maximum((totals.sum() + weights.sum()) / comm.size - totals, 0.0).cumsum()
            middles = (weights.cumsum() - weights / 2) / weights.sum()
            blocks = np.append(self._blocks, every[~is_known])
            ranks = np.append(self._ranks, np.searchsorted(wanted / wanted[-1], middles))
            self._blocks, self._ranks = np.sort(blocks), ranks[np.argsort(blocks)]
        return self._ranks[np.searchsorted(self._blocks, own)][block_of]


class VertexExchange:
    """The way between the owners of some global ``vertices`` and a rank that works on them."""

    def __init__(self, owners: Ownership, vertices: Ints) -> None:
        self.vertices, self._order = vertices, np.argsort(vertices, kind="stable")
        self._sorted, self._is_alone = vertices[self._order], owners.comm.size == 1
        counts = np.diff(np.searchsorted(self._sorted, owners.offsets))
        self._exchange, self._places = Exchange(owners.comm, counts), np.argsort(self._order)
        self._asked = self._exchange.send(self._sorted) - owners.start

    def find(self, vertices: Ints) -> Ints:
        """The positions of some of them."""
        return self._order[np.searchsorted(self._sorted, vertices)].astype(np.int32)

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """Their values, given those by owned vertex."""
        if self._is_alone:
            return owned.take(self.vertices, axis=0)
        return self._exchange.reply(owned.take(self._asked, axis=0)).take(self._places, axis=0)

    def add_back(self, values: Floats, owned: Floats) -> None:
        """Add their rows of values to those by owned vertex."""
        if self._is_alone:
            add_at(owned, self.vertices, values)
        else:
            add_at(owned, self._asked, self._exchange.send(values.take(self._order, axis=0)))
