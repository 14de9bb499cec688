"""The mean of a potential over two facets that touch, or nearly so.

A product of two simplices with a common vertex is two cones from that vertex. Along each ray the
integral is a tabulated radial mean, so what remains is a pair with one dimension and one common
vertex less. This ends with pairs that are apart, and these are halved until a rule is enough.

Eight pieces are measured at once. They wait in a queue, so that those of one pair keep their order
whatever other pairs there are.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ..jit import apart, inline, keep_apart
from ..masks import lowest_bit
from ..simd import (
    WIDE,
    Pack,
    aligned,
    at_least,
    item,
    load_wide,
    store,
    total_wide,
    typed_like,
)
from ..tables import Table, create_queue, queue, queued_value
from .groups import GROUP, PAIRS, Facets
from .measures import COMMON, CONSTANT, DEGREES, ERRORS, MIXED, SIZE, measure, side_terms
from .orders import ErrorModel
from .pieces import (
    DEPTH,
    DIMS,
    LEVEL,
    PAIR,
    WEIGHT,
    add_cones,
    add_halves,
    copy_piece,
    create_pieces,
    start_piece,
)
from .rules import Rules
from .singles import Singles
from .squares import evaluate

_MAX_DEPTH = (0, 40, 16)  # halvings of a piece, by the facets' dimension
_MAX_HALVINGS = (0, 4096, 256)  # of all pieces of a pair
_RECYCLED = 64  # pieces, after which the queue moves back to its start

#: Positions in an array of counts: values of the potential, and pairs that missed their budget.
EVALUATIONS, SHORTFALL = 0, 1


class Bench(NamedTuple):
    """Scratch space for close pairs.

    Attributes:
        budgets: Of each pair in the list, to be filled in by the caller.
        measures: Of the pieces at the head of the queue.
        halvings: Of each pair so far.
        excess: By how much each pair misses its budget.
        points: Room for three coefficients at each point of a rule.
        queued: Room for the squared distances from them to two packs of points.
    """

    budgets: Floats
    pieces: Floats
    measures: Floats
    halvings: Ints
    excess: Floats
    points: Floats
    queued: Floats


def create_bench(rules: Rules, facet_dim: int) -> Bench:
    """Scratch space for one thread."""
    width = rules.points.shape[-1]
    of_a_pair = 2 * _MAX_HALVINGS[facet_dim] + 32  # Fewer than two packs of pairs are under way.
    return Bench(
        np.zeros(PAIRS + WIDE),
        create_pieces(_RECYCLED + 2 * WIDE * of_a_pair),
        aligned(SIZE),
        np.zeros(PAIRS, dtype=np.int64),
        np.zeros(PAIRS),
        aligned(3 * width),
        create_queue(2 * width),
    )


@inline
def _assign_rules(rules: Rules, piece: Floats, measures: Floats, k: int) -> tuple[int, int, int]:
    """The side of the outer loop, its rule, and the best that fits the other side's lanes."""
    degrees = rules.counts.shape[1]
    rows = int(piece[DIMS]) * degrees, int(piece[DIMS + 1]) * degrees
    a = rows[0] + int(item(measures, DEGREES + k))
    b = rows[1] + int(item(measures, DEGREES + WIDE + k))
    m, n = rules.counts.flat[a], rules.counts.flat[b]
    if m * ((n + WIDE - 1) // WIDE) > n * ((m + WIDE - 1) // WIDE):
        return 1, b, rows[0] + rules.filled.flat[a]
    return 0, a, rows[1] + rules.filled.flat[b]


@inline
def _queue_point(
    table: Table, bench: Bench, i: int, start: int, lanes: tuple[Pack, Pack, Pack]
) -> None:
    """Queue the squared distances from the i-th outer point to a pack of the others."""
    (s, t, own), points, at = lanes, typed_like(table.cubics, bench.points), len(bench.points) // 3
    square = own + s * item(points, at + i) + t * item(points, 2 * at + i) + item(points, i)
    queue(table, bench.queued, start + i, at_least(square, table.floor))


@inline
def _tensor_mean(
    table: Table, rules: Rules, rule: Floats, piece: Floats, k: int, bench: Bench
) -> tuple[float, int]:
    """Apply the rules of the k-th measured piece. Also returns the number of points.

    ``rule`` has the points of all rules, in the table's precision.
    """
    measures, points = bench.measures, typed_like(rule, bench.points)
    zero = 0.0 * load_wide(rule, 0)
    (side, outer, inner), width = _assign_rules(rules, piece, measures, k), rule.shape[-1]
    outer_count, count = int(rules.counts.flat[outer]), int(rules.counts.flat[inner])
    outer, inner = 3 * width * outer, 3 * width * inner
    terms, at = side_terms(measures, side, k), MIXED + k
    sa, sb = item(measures, at), item(measures, at + (1 + side) * WIDE)
    ta, tb = item(measures, at + (2 - side) * WIDE), item(measures, at + 3 * WIDE)
    for i in range(0, outer_count, WIDE):
        s, t = load_wide(rule, outer + i), load_wide(rule, outer + width + i)
        store(points, i, evaluate(terms, s, t) + item(measures, CONSTANT + k))
        store(points, width + i, s * sa + t * ta)
        store(points, 2 * width + i, s * sb + t * tb)
    packs, level = (count + WIDE - 1) // WIDE, int(piece[LEVEL])
    terms = side_terms(measures, 1 - side, k)
    means, new, old, weights = zero, 0, outer_count, outer + 2 * width
    for j in range(packs + 1):  # One pack's distances are found while the last one's are looked up.
        at, sums = inner + j * WIDE, zero
        s, t = load_wide(rule, at), load_wide(rule, at + width)
        own = evaluate(terms, s, t)
        for i in range(outer_count if j == 0 else 0):
            _queue_point(table, bench, i, new, (s, t, own))
        for i in range(outer_count if 0 < j < packs else 0):
            _queue_point(table, bench, i, new, (s, t, own))
            sums = sums + queued_value(table, level, bench.queued, old + i) * item(
                rule, weights + i
            )
        for i in range(outer_count if j == packs else 0):
            sums = sums + queued_value(table, level, bench.queued, old + i) * item(
                rule, weights + i
            )
        means, new, old = means + sums * load_wide(rule, at + 2 * width - WIDE), old, new
    return total_wide(means), outer_count * count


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
    rules: Rules,
    singles: Singles | None,
    facets: Facets,
    sides: tuple[int, Ints],
    pairs: Ints,
    bench: Bench,
    means: Floats,
    counts: Floats,
) -> None:
    """Add to ``means`` for ``pairs`` of a tile, given its first facet and its listed ones."""
    keep_apart()
    pieces, measures, facet_dim = bench.pieces, bench.measures, facets.dim - 1
    head = end = admitted = evaluations = 0
    while admitted < len(pairs) or head < end:
        if end - head < WIDE:
            if head > _RECYCLED:
                for k in range(end - head):
                    copy_piece(pieces[head + k], pieces[k])
                head, end = 0, end - head
            for k in range(admitted, min(admitted + WIDE, len(pairs))):
                pair = int(np.int64(pairs[np.uint64(k)]))
                _admit(facets, sides, pair, item(bench.budgets, k), pieces[np.uint64(end)])
                bench.halvings[pair], bench.excess[pair] = 0, 0.0
                admitted, end = admitted + 1, end + 1

        count = min(end - head, WIDE)
        for k in range(count, WIDE):  # Idle lanes are measured too.
            copy_piece(pieces[head], pieces[head + k])
        touching, remote, rounded = measure(table, model, singles, pieces, head, count, measures)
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
                is_spent = bench.halvings[pair] >= _MAX_HALVINGS[facet_dim]
                if piece[DEPTH] < _MAX_DEPTH[facet_dim] and not is_spent:
                    end = add_halves(pieces, head + k, int(a_error <= b_error * (1 + 1e-6)), end)
                    bench.halvings[pair] += 1
                    continue
                bench.excess[pair] += piece[WEIGHT] * max(a_error, b_error)
                counts[SHORTFALL] = max(counts[SHORTFALL], bench.excess[pair])
            if singles is not None and (rounded >> k) & 1:
                mean, points = _tensor_mean(singles.table, rules, singles.points, piece, k, bench)
                mean *= singles.scale
            else:
                mean, points = _tensor_mean(table, rules, rules.points, piece, k, bench)
            means[pair] += piece[WEIGHT] * mean
            evaluations += points
        head += count
    counts[EVALUATIONS] += evaluations
