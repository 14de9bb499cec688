"""A queue of pairs of simplices, and the two ways to cut one: into cones, and into halves.

A piece is a row of eight packs of four: the three corners of either simplex, and two of numbers.
"""

import mmap

import numpy as np

from ....arrays import Floats
from ....simd.jit import inline, inner
from ....simd.masks import lowest_bit
from ....simd.packs import LANES, WIDE, below, item, load, load_wide, magnitude, store, total
from .. import calibration

WIDTH = 8 * LANES
SIDE = 3 * LANES  # from one simplex's corners to the other's

#: Positions in a row: the dimension of either simplex, the budget, the number of halvings; the
#: table's level, the share of the whole pair, and that pair.
DIMS, BUDGET, DEPTH, LEVEL, WEIGHT, PAIR = 24, 26, 27, 28, 29, 30


def create_pieces(count: int) -> Floats:
    """Room for this many, straight from the system, so that only what is used takes memory."""
    memory = mmap.mmap(-1, 8 * count * WIDTH, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory).reshape(count, WIDTH)


@inline
def start_piece(piece: Floats, a: Floats, b: Floats, dim: int, budget: float, pair: int) -> None:
    """Make a row the whole pair of two facets, with the origin at a corner to keep the digits."""
    origin = load(a, 0)
    for k in range(3):
        at = k * LANES if k <= dim else 0
        store(piece, k * LANES, load(a, at) - origin)
        store(piece, SIDE + k * LANES, load(b, at) - origin)
    piece[DIMS], piece[DIMS + 1], piece[BUDGET], piece[DEPTH] = dim, dim, budget, 0.0
    piece[LEVEL], piece[WEIGHT], piece[PAIR] = 0.0, 1.0, pair


@inline
def copy_piece(source: Floats, target: Floats) -> None:
    """Make one row the same as another."""
    for k in range(0, WIDTH, WIDE):
        store(target, k, load_wide(source, k))


@inline
def common_vertices(piece: Floats) -> int:
    """``3 i + j`` for the first corners i and j that are the same, or else 9."""
    found = 1 << 9
    for k in range(9):
        gap = load(piece, k // 3 * LANES) - load(piece, SIDE + k % 3 * LANES)
        found |= int(below(magnitude(gap), 1e-200) == 15) << k
    return lowest_bit(found)


@inline
def add_cones(pieces: Floats, source: int, vertices: tuple[int, int], end: int) -> int:
    """Append the bases of the cones from a common vertex, and return the queue's new end."""
    piece = pieces[np.uint64(source)]
    for side in range(2):
        dim, at, base = item(piece, DIMS + side), side * SIDE, pieces[np.uint64(end)]
        if dim == 0.0:
            continue
        copy_piece(piece, base)
        store(base, at + vertices[side] * LANES, load(piece, at + int(dim) * LANES))
        for k in range(int(dim), 3):
            store(base, at + k * LANES, load(base, at))
        base[WEIGHT] = piece[WEIGHT] * dim / (piece[DIMS] + piece[DIMS + 1])
        base[DIMS + side], base[LEVEL] = dim - 1, piece[LEVEL] + 1
        base[BUDGET] *= calibration.TOUCHING_SHARE if piece[LEVEL] == 0 else 1.0
        end += 1
    return end


@inner
def add_halves(pieces: Floats, source: int, side: int, end: int) -> int:
    """The same for the two pieces that a cut at one simplex's longest edge leaves."""
    piece, at = pieces[source], side * SIDE
    dim, ends, longest = int(piece[DIMS + side]), (at, at + LANES), 0.0
    for i in range(at, at + dim * LANES, LANES):
        for j in range(i + LANES, at + (dim + 1) * LANES, LANES):
            edge = load(piece, i) - load(piece, j)
            if total(edge * edge) > longest * (1 + 1e-6):
                ends, longest = (i, j), total(edge * edge)
    middle = load(piece, ends[0]) + (load(piece, ends[1]) - load(piece, ends[0])) * 0.5
    for k in range(2):
        half = pieces[end + k]
        copy_piece(piece, half)
        store(half, ends[k], middle)
        if dim < 2:
            store(half, at + 2 * LANES, load(half, at))
        half[WEIGHT], half[DEPTH] = piece[WEIGHT] / 2, piece[DEPTH] + 1
    return end + 2
