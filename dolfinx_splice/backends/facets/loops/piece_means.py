"""Tensor Gauss rules on one measured piece. A pack holds eight points of its *inner* simplex."""

from typing import NamedTuple

from ....arrays import Floats
from ....simd.jit import inline
from ....simd.packs import (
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
from ...loops.tables import Table, create_queue, queue, queued_value
from .float32 import Float32Tables
from .measures import CONSTANT, DEGREES, MIXED, SIZE, side_terms
from .pieces import DIMS, LEVEL
from .rules import SimplexRules
from .squares import Terms, evaluate

#: Where its points start among those of all rules, and their number.
RuleRange = tuple[int, int]


class PieceWorkspace(NamedTuple):
    """Scratch space.

    Attributes:
        measures: Of eight pieces.
        points: Room for three coefficients at each point of a rule.
        queued: Room for the squared distances from them to two packs of points.
    """

    measures: Floats
    points: Floats
    queued: Floats


def create_piece_workspace(rules: SimplexRules) -> PieceWorkspace:
    """Scratch space for one thread."""
    width = rules.points.shape[-1]
    return PieceWorkspace(aligned(SIZE), aligned(3 * width), create_queue(2 * width))


@inline
def _assign_rules(
    rules: SimplexRules, piece: Floats, measures: Floats, k: int
) -> tuple[int, int, int]:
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
def _prepare_points(
    rule: Floats, side: int, outer: RuleRange, k: int, piece_work: PieceWorkspace
) -> None:
    """At each outer point of the k-th piece, find the squared distance's constant and slopes."""
    measures, points, width = (
        piece_work.measures,
        typed_like(rule, piece_work.points),
        rule.shape[-1],
    )
    terms, at = side_terms(measures, side, k), MIXED + k
    sa, sb = item(measures, at), item(measures, at + (1 + side) * WIDE)
    ta, tb = item(measures, at + (2 - side) * WIDE), item(measures, at + 3 * WIDE)
    for i in range(0, outer[1], WIDE):
        s, t = load_wide(rule, outer[0] + i), load_wide(rule, outer[0] + width + i)
        store(points, i, evaluate(terms, s, t) + item(measures, CONSTANT + k))
        store(points, width + i, s * sa + t * ta)
        store(points, 2 * width + i, s * sb + t * tb)


@inline
def _square(
    table: Table, piece_work: PieceWorkspace, i: int, lanes: tuple[Pack, Pack, Pack]
) -> Pack:
    """The squared distances from the i-th outer point to a pack of the others."""
    (s, t, own), points, at = (
        lanes,
        typed_like(table.cubics, piece_work.points),
        len(piece_work.points) // 3,
    )
    square = own + s * item(points, at + i) + t * item(points, 2 * at + i) + item(points, i)
    return at_least(square, table.floor)


@inline
def _looked_up(
    table: Table,
    level: int,
    rule: Floats,
    outer: RuleRange,
    inner: RuleRange,
    terms: Terms,
    piece_work: PieceWorkspace,
) -> float:
    """The mean by two rules. One pack's distances are found while the last one's are looked up."""
    zero, width, queued = 0.0 * load_wide(rule, 0), rule.shape[-1], piece_work.queued
    count, weights, packs = outer[1], outer[0] + 2 * width, (inner[1] + WIDE - 1) // WIDE
    means, new, old = zero, 0, count
    for j in range(packs + 1):
        at, sums = inner[0] + j * WIDE, zero
        s, t = load_wide(rule, at), load_wide(rule, at + width)
        lanes = s, t, evaluate(terms, s, t)
        for i in range(count if j == 0 else 0):
            queue(table, queued, new + i, _square(table, piece_work, i, lanes))
        for i in range(count if 0 < j < packs else 0):
            queue(table, queued, new + i, _square(table, piece_work, i, lanes))
            sums = sums + queued_value(table, level, queued, old + i) * item(rule, weights + i)
        for i in range(count if j == packs else 0):
            sums = sums + queued_value(table, level, queued, old + i) * item(rule, weights + i)
        means, new, old = means + sums * load_wide(rule, at + 2 * width - WIDE), old, new
    return total_wide(means)


@inline
def tensor_mean(
    table: Table,
    rules: SimplexRules,
    float32: Float32Tables | None,
    rounded: int,
    piece: Floats,
    k: int,
    piece_work: PieceWorkspace,
) -> tuple[float, int]:
    """Apply the rules of the k-th measured piece. Also returns the number of points."""
    (side, a, b), size = (
        _assign_rules(rules, piece, piece_work.measures, k),
        3 * rules.points.shape[-1],
    )
    outer, inner = (size * a, int(rules.counts.flat[a])), (size * b, int(rules.counts.flat[b]))
    terms, level = side_terms(piece_work.measures, 1 - side, k), int(piece[LEVEL])
    if float32 is not None and (rounded >> k) & 1:
        rule, count = float32.points, outer[1] * inner[1]
        _prepare_points(rule, side, outer, k, piece_work)
        mean = _looked_up(float32.table, level, rule, outer, inner, terms, piece_work)
        return float32.scale * mean, count
    _prepare_points(rules.points, side, outer, k, piece_work)
    return _looked_up(table, level, rules.points, outer, inner, terms, piece_work), outer[
        1
    ] * inner[1]
