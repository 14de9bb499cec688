"""Tensor rules on lists of separated triangles, one pair to a lane."""

from ....arrays import Floats
from ....geometry.loops.distance import Vector, dot, minus, plus_scaled
from ....simd.gathers import load_listed_float32, load_through
from ....simd.jit import apart, inline, keep_apart
from ....simd.masks import swap_items
from ....simd.packs import (
    WIDE,
    Pack,
    as_float32,
    below,
    full_lanes,
    item,
    load_full,
    store,
    typed_like,
)
from ...loops.tables import Table, queue, queued_full
from .groups import CENTRE, CORNER, EDGES, FLOAT32_EDGES, RANK
from .pair_workspace import SECOND, TERMS, PairWorkspace, listed_frames
from .squares import Terms, evaluate, mixed_terms, own_terms


@inline
def order_pairs(length: int, work: PairWorkspace) -> None:
    """Put the triangle of lower rank first, so that a pair is rounded alike from either side."""
    offsets, ranks = work.offsets, work.frames[RANK:]
    for k in range(0, length + WIDE, WIDE):  # Pair by pair, LLVM would branch on the ranks.
        first = load_through(ranks, (offsets,), k)
        second = load_through(ranks, (offsets,), SECOND + k)
        swap_items(offsets, k, SECOND + k, below(second, first))


@inline
def _float32_edges(work: PairWorkspace, k: int) -> tuple[Vector, Vector]:
    ux, uy, uz, vx = load_listed_float32(work.frames, FLOAT32_EDGES, work.offsets, k)
    vy, vz, _, _ = load_listed_float32(work.frames, FLOAT32_EDGES + 2, work.offsets, k)
    return (ux, uy, uz), (vx, vy, vz)


@inline
def _store_others(terms: Floats, k: int, axis: Vector, edges: tuple[Vector, ...]) -> None:
    (u, v, p, q), lanes = edges, full_lanes(terms)
    own = own_terms(axis, u, v, 1.0) + own_terms(axis, p, q, -1.0)
    for j, pack in enumerate(mixed_terms(u, v, p, q) + own):
        store(terms, (j + 1) * lanes + k % lanes, pack)


@inline
def _store_terms(work: PairWorkspace, k: int, terms: Floats) -> None:
    """Those of the squared distance, for eight pairs from the k-th on: as in ``measures.py``."""
    if full_lanes(terms) > WIDE:  # Only the constant needs doubles. Others vanish in the mean.
        a, b = listed_frames(work, CENTRE, k)
        x, y, z = axis = minus(a, b)
        rounded = _float32_edges(work, k) + _float32_edges(work, SECOND + k)
        _store_others(terms, k, (as_float32(x), as_float32(y), as_float32(z)), rounded)
    else:
        (u, p), (v, q) = listed_frames(work, EDGES[0], k), listed_frames(work, EDGES[1], k)
        a, b = listed_frames(work, CORNER, k)
        axis = plus_scaled(plus_scaled(minus(a, b), 1 / 3, minus(u, p)), 1 / 3, minus(v, q))
        _store_others(terms, k, axis, (u, v, p, q))
    store(terms, k % full_lanes(terms), dot(axis, axis))


@inline
def _side_terms(terms: Floats, at: int, stride: int) -> Terms:
    s, t, ss = (
        load_full(terms, at),
        load_full(terms, at + stride),
        load_full(terms, at + 2 * stride),
    )
    return s, t, ss, load_full(terms, at + 3 * stride), load_full(terms, at + 4 * stride)


@inline
def _prepare_pack(work: PairWorkspace, k: int, rule: Floats, n: int, terms: Floats) -> None:
    """Fill ``work.squares`` for a cache line of pairs, from the k-th on."""
    lanes, width = full_lanes(rule), rule.shape[1]
    for part in range(k, k + lanes, WIDE):
        _store_terms(work, part, terms)
    second = _side_terms(terms, 10 * lanes, lanes)
    for j in range(n):
        square = load_full(terms, 0) + evaluate(second, item(rule, j), item(rule, width + j))
        store(terms, (TERMS + j) * lanes, square)


@inline
def _from_point(terms: Floats, rule: Floats, i: int) -> tuple[Pack, Pack, Pack]:
    """What the first triangle's i-th point adds to them: a constant, and two slopes."""
    s, t, lanes = item(rule, i), item(rule, rule.shape[1] + i), full_lanes(rule)
    return (
        evaluate(_side_terms(terms, 5 * lanes, lanes), s, t),
        s * load_full(terms, lanes) + t * load_full(terms, 3 * lanes),
        s * load_full(terms, 2 * lanes) + t * load_full(terms, 4 * lanes),
    )


@apart
def far_triangles(table: Table, length: int, rule: Floats, n: int, work: PairWorkspace) -> None:
    """The distances from one point are found while those from the last are looked up.

    The table and the rule may hold float32 values.
    """
    keep_apart()
    terms, lanes = typed_like(rule, work.squares), full_lanes(rule)
    squares, zero = terms[TERMS * lanes :], 0.0 * load_full(rule, 0)
    width, new, old, mean = rule.shape[1], 0, n, zero
    for k in range(0, length, lanes):
        _prepare_pack(work, k, rule, n, terms)
        for i in range(n):
            (own, along_p, along_q), line = _from_point(terms, rule, i), zero
            for j in range(n):
                square = own + along_p * item(rule, j) + along_q * item(rule, width + j)
                queue(table, work.queued, new + j, square + load_full(squares, j * lanes))
                if i + k > 0:
                    value = queued_full(table, work.queued, old + j)
                    line = line + value * item(rule, 2 * width + j)
            mean, new, old = mean + line * item(rule, 2 * width + (i or n) - 1), old, new
            if i == 0:  # That was the last point of the pack before.
                store(work.found, k, mean)
                mean = zero
    line = zero
    for j in range(n):
        line = line + queued_full(table, work.queued, old + j) * item(rule, 2 * width + j)
    store(work.found, -(-length // lanes) * lanes, mean + line * item(rule, 2 * width + n - 1))
