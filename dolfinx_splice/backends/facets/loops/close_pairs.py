"""The mean of a potential over two facets that touch, or nearly so.

A product of two simplices with a common vertex is two cones from that vertex. Along each ray the
integral is a tabulated radial mean, so what remains is a pair with one dimension and one common
vertex less. This ends with pairs that are apart, and these are halved until a rule is enough.

Eight pieces are measured at once. They wait in a queue, so that those of one pair keep their order
whatever other pairs there are.
"""

from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....simd.jit import apart, inline, keep_apart
from ....simd.masks import lowest_bit
from ....simd.packs import WIDE, item
from ...loops.tables import Table
from .float32 import Float32Tables
from .groups import GROUP, PAIRS, Facets
from .measures import COMMON, ERRORS, measure
from .orders import ErrorModel
from .piece_means import PieceWorkspace, create_piece_workspace, tensor_mean
from .pieces import (
    DEPTH,
    LEVEL,
    PAIR,
    WEIGHT,
    add_cones,
    add_halves,
    common_vertices,
    copy_piece,
    create_pieces,
    start_piece,
)
from .rules import SimplexRules

_MAX_DEPTH = (0, 40, 16)  # halvings of a piece, by the facets' dimension
_MAX_HALVINGS = (0, 4096, 256)  # of all pieces of a pair
_RECYCLED = 64  # pieces, after which the queue moves back to its start

#: Positions in an array of counts: values of the potential, and pairs that missed their budget.
EVALUATIONS, SHORTFALL = 0, 1


class CloseWorkspace(NamedTuple):
    """Scratch space for close pairs.

    Attributes:
        budgets: Of each pair in the list, to be filled in by the caller.
        halvings: Of each pair so far.
        excess: By how much each pair misses its budget.
    """

    budgets: Floats
    pieces: Floats
    halvings: Ints
    excess: Floats
    piece_work: PieceWorkspace


def create_close_workspace(rules: SimplexRules, facet_dim: int) -> CloseWorkspace:
    """Scratch space for one thread."""
    of_a_pair = 2 * _MAX_HALVINGS[facet_dim] + 32  # At most a pack of pairs is under way.
    return CloseWorkspace(
        np.zeros(PAIRS + WIDE),
        create_pieces(_RECYCLED + (WIDE + 1) * of_a_pair),
        np.zeros(PAIRS, dtype=np.int64),
        np.zeros(PAIRS),
        create_piece_workspace(rules),
    )


@inline
def _admit(
    facets: Facets, sides: tuple[int, Ints], pair: int, budget: float, piece: Floats
) -> None:
    """The facet with the lower centre goes first, whichever of the two lists the pair."""
    e, f = sides[0] + pair % GROUP, int(np.int64(sides[1][np.uint64(pair // GROUP)]))
    centres, n, order = facets.centres, facets.centres.shape[1], 0
    for axis in range(3):
        x, y = item(centres, axis * n + e), item(centres, axis * n + f)
        order = 2 * order + int(x > y) - int(x < y)
    a, b = np.uint64(f if order > 0 else e), np.uint64(e if order > 0 else f)
    start_piece(piece, facets.corners[a], facets.corners[b], facets.dim - 1, budget, pair)


@apart
def close_means(
    table: Table,
    model: ErrorModel,
    rules: SimplexRules,
    float32: Float32Tables | None,
    facets: Facets,
    sides: tuple[int, Ints],
    pairs: Ints,
    close_work: CloseWorkspace,
    means: Floats,
    counts: Floats,
) -> None:
    """Add to ``means`` for ``pairs`` of a tile, given its first facet and its listed ones."""
    keep_apart()
    pieces, measures, facet_dim = close_work.pieces, close_work.piece_work.measures, facets.dim - 1
    head = end = admitted = evaluations = 0
    spare = len(pieces) - 1
    while admitted < len(pairs) or head < end:
        if end - head < WIDE:
            if head > _RECYCLED:
                for k in range(end - head):
                    copy_piece(pieces[head + k], pieces[k])
                head, end = 0, end - head
            while admitted < len(pairs) and end - head < WIDE:
                pair = int(np.int64(pairs[np.uint64(admitted)]))
                _admit(facets, sides, pair, item(close_work.budgets, admitted), pieces[spare])
                close_work.halvings[pair], close_work.excess[pair], admitted = 0, 0.0, admitted + 1
                common = common_vertices(pieces[spare])
                if common < 9:  # That saves measuring it.
                    end = add_cones(pieces, spare, (common // 3, common % 3), end)
                else:
                    copy_piece(pieces[spare], pieces[np.uint64(end)])
                    end += 1

        count = min(end - head, WIDE)
        for k in range(count, WIDE):  # Idle lanes are measured too.
            copy_piece(pieces[head], pieces[head + k])
        touching, remote, rounded = measure(table, model, float32, pieces, head, count, measures)
        separate = ((1 << count) - 1) & ~touching
        while touching:
            k, touching = lowest_bit(touching), touching & (touching - 1)
            common = int(item(measures, COMMON + k))
            end = add_cones(pieces, head + k, (common // 3, common % 3), end)
        while separate:
            k, separate = lowest_bit(separate), separate & (separate - 1)
            piece = pieces[np.uint64(head + k)]
            if (remote >> k) & 1 and piece[LEVEL] == 0:
                continue
            pair = int(piece[PAIR])
            a_error, b_error = item(measures, ERRORS + k), item(measures, ERRORS + WIDE + k)
            if max(a_error, b_error) > 1.0:
                is_spent = close_work.halvings[pair] >= _MAX_HALVINGS[facet_dim]
                if piece[DEPTH] < _MAX_DEPTH[facet_dim] and not is_spent:
                    end = add_halves(pieces, head + k, int(a_error <= b_error * (1 + 1e-6)), end)
                    close_work.halvings[pair] += 1
                    continue
                close_work.excess[pair] += piece[WEIGHT] * max(a_error, b_error)
                counts[SHORTFALL] = max(counts[SHORTFALL], close_work.excess[pair])
            mean, points = tensor_mean(
                table, rules, float32, rounded, piece, k, close_work.piece_work
            )
            means[pair] += piece[WEIGHT] * mean
            evaluations += points
        head += count
    counts[EVALUATIONS] += evaluations
