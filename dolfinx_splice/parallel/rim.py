"""The vertices on the boundary of a mesh of simplices, without the cost of numbering its facets."""

import itertools
import math

import numpy as np

from ..arrays import Bools, Ints, runs
from .collective import Ownership

_CHUNK = 1 << 14  # cells


def _scramble(names: Ints) -> Ints:
    keys = names.astype(np.uint64) + np.uint64(1)
    for _ in range(3):
        keys *= np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys | np.uint64(1)


def find_rim(vertices: Ownership, names: Ints, cells: Ints) -> Bools:
    """Which owned vertices lie on a facet that has only one cell.

    Each cell flips a vertex's bits by a 64-bit hash of each facet there, so a shared facet cancels.

    Args:
        vertices: Who owns them.
        names: The global number of each local vertex, the owned ones first.
        cells: The local vertices of each owned cell.
    """
    keys, flips = _scramble(names), np.zeros(len(names), dtype=np.uint64)
    for part in runs(len(cells), _CHUNK):
        corners = np.ascontiguousarray(cells[part].T)
        own = keys.take(corners)
        facets = [math.prod(rest) for rest in itertools.combinations(own, len(own) - 1)][::-1]
        every = np.bitwise_xor.reduce(facets)
        for corner, opposite in zip(corners, facets, strict=True):
            np.bitwise_xor.at(flips, corner, every ^ opposite)
    count = vertices.count
    return flips[:count] != vertices.sum(names[count:], flips[count:], np.bitwise_xor)
