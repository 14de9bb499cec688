"""Rows of P2 on triangles from pairs of edges: the potentials, and the sum over all pairs."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....arrays import Bools, Floats, Ints
from ....geometry.loops.distance import corner, dot, minus, precedes
from ....geometry.loops.neighbours import pairs_in_reach
from ....geometry.loops.search import bounding_boxes, sort_boxes
from ....kernels.potentials import Potential
from ....kernels.radial import RadialFunction
from ....progress import Progress
from ....simd.jit import entry, inline
from ....simd.packs import LANES, load, splat, store
from ...loops.finishing import Sieve, add_blocks, add_transpose, compact
from ...loops.pattern import Pattern, create_pattern
from ...loops.tables import MAX_BITS, Table, long_range_size, octaves_for, table_noise, tabulate
from .close_pairs import EVALUATIONS, SHORTFALL
from .groups import centres_and_radii
from .orders import create_error_model, partners
from .quadratic_pairs import CELLS, H, Integrand, Scratch, create_scratch, pair_matrix
from .rows import FacetRows, FacetSum
from .rules import create_rules


class Edges(NamedTuple):
    """What the pair loop reads of each edge.

    Attributes:
        sides: Rows of the normal and the steepness.
        balls: Rows of the centre and the radius.
        weights: By edge, slot and load.
    """

    corners: Floats
    sides: Floats
    balls: Floats
    budgets: Floats
    unknowns: Ints
    weights: Floats


def _cell_potentials(G: RadialFunction) -> tuple[RadialFunction, RadialFunction]:
    """F and H."""
    flux = G.times(power=1).integral_outwards()
    return flux.times(-1.0, -2), flux.times(power=-1).integral_outwards()


def _moment(f: RadialFunction, power: int) -> RadialFunction:
    """The function r -> integral of ``t**power f(t r)`` over 0 < t < 1."""
    return f.ball_mean(power + 1).times(1 / (power + 1))


def point_mass(potential: Potential) -> float:
    """The m for which G is the Laplacian of H, plus m times Dirac's measure."""
    return 2 * math.pi * potential.function.moment(1)


@lru_cache(maxsize=4)
def _tabulate(potential: Potential, bits: int, octaves: tuple[int, int]) -> Table:
    G, (F, H) = potential.function, _cell_potentials(potential.function)
    cones = [_moment(f, k + 1) for f, k in ((G, 0), (G, 1), (G, 2), (F, 1), (F, 2), (H, 0))]
    return tabulate([G, F, H, *cones], bits, octaves, len(potential.roughness) > 0)


def create_quadratic_table(potential: Potential, tol: float, sizes: tuple[float, float]) -> Table:
    """As ``create_table``. An entry is a sixth difference of H."""
    bits = math.ceil(-1.5 * math.log2(min(sizes[0], 1.0)) - math.log2(100 * tol) / 4)
    return _tabulate(potential, min(max(bits, 6), MAX_BITS), octaves_for(sizes, 2))


def _own_blocks(potential: Potential, edges: Edges) -> Floats:
    """The entries that each edge's pair with itself gives its unknowns."""
    G, lengths = potential.function, 2 * edges.balls[:, 3]
    H = _cell_potentials(G)[1]
    g0, g1, g3 = (_moment(G, k)(lengths) for k in (0, 1, 3))
    matrices = np.zeros((len(lengths), 3, 3))
    matrices[:, 0, 0] = matrices[:, 1, 1] = 2 * g0 / 3 - g1 + g3 / 3
    matrices[:, 0, 1] = matrices[:, 1, 0] = (g0 - g3) / 3
    matrices[:, CELLS, CELLS] = 2 * (_moment(H, 1)(lengths) - _moment(H, 0)(lengths))
    return edges.weights @ matrices @ edges.weights.transpose(0, 2, 1)


@inline
def _budget(edges: Edges, e: int, f: int) -> float:
    axis = minus(corner(edges.balls, e), corner(edges.balls, f))
    radius = max(edges.balls[e, 3], edges.balls[f, 3])
    least = min(edges.budgets[e], edges.budgets[f]) / math.sqrt(radius)
    return least / partners(math.sqrt(dot(axis, axis)) / radius, 2)


@inline
def _flush(edges: Edges, e: int, others: Ints, line: Floats, pattern: Pattern) -> None:
    """Move the line into the rows of the edge's unknowns."""
    for slot in range(edges.unknowns.shape[1]):
        row, (a, b, c) = pattern.row_of[edges.unknowns[e, slot]], corner(edges.weights[e], slot)
        columns = pattern.columns[pattern.starts[row] : pattern.starts[row + 1]]
        values = pattern.values[pattern.starts[row] : pattern.starts[row + 1]]
        for k in range(len(columns)):
            at = np.uint32(columns[k])
            values[k] += a * line[at, 0] + b * line[at, 1] + c * line[at, CELLS]
    for f in others:
        for slot in range(edges.unknowns.shape[1]):
            store(line, LANES * edges.unknowns[f, slot], splat(0.0))


@entry
def _add_pairs(
    integrand: Integrand,
    edges: Edges,
    listed: tuple[Ints, Ints, Ints],
    scratch: Scratch,
    line: Floats,
    pattern: Pattern,
) -> None:
    """Add the pairs of different edges. ``line`` holds one edge's entries, by unknown and load."""
    own, starts, others = listed
    matrix = scratch.matrix
    for index in range(len(own)):
        e = own[index]
        for f in others[starts[index] : starts[index + 1]]:
            if f == e:
                continue
            # The result must not depend on which of the two edges lists the pair.
            swapped = not precedes(edges.corners[e], edges.corners[f])
            pair, budget = (f, e) if swapped else (e, f), _budget(edges, e, f)
            pair_matrix(integrand, edges.corners, edges.sides, pair, swapped, budget, scratch)
            first, second, cells = load(matrix, 0), load(matrix, LANES), load(matrix, 2 * LANES)
            for slot in range(edges.unknowns.shape[1]):
                at, (a, b, c) = LANES * edges.unknowns[f, slot], corner(edges.weights[f], slot)
                store(line, at, load(line, at) + (first * a + second * b + cells * c))
        _flush(edges, e, others[starts[index] : starts[index + 1]], line, pattern)


def _arrange(term: FacetSum, leading: Bools) -> Edges:
    facets = term.facets
    order = sort_boxes(bounding_boxes(facets.corners))
    order = np.concatenate([order[leading[order]], order[~leading[order]]])
    corners, weights = facets.corners[order], facets.weights[order]
    (centres, radii), sizes = centres_and_radii(corners), np.abs(weights).sum(axis=1)
    steepness = 2 * sizes[:, CELLS] / (sizes[:, 0] + sizes[:, 1])
    return Edges(
        corners,
        np.column_stack([facets.normals[order], steepness]),
        np.column_stack([centres, radii]),
        facets.budgets[order] * np.sqrt(radii),
        facets.unknowns[order].astype(np.int32),
        weights,
    )


def compute_quadratic_rows(
    term: FacetSum, wanted: Bools, progress: Progress | None = None
) -> FacetRows:
    """As ``compute_rows``, for weights by edge, slot and load."""
    active = wanted[term.facets.unknowns].any(axis=1)
    edges, leading, table = _arrange(term, active), int(active.sum()), term.table
    helpers = np.zeros_like(wanted)
    helpers[edges.unknowns[:leading]] = True
    pattern = create_pattern(term.balls, wanted, helpers & ~wanted)

    integrand = Integrand(table, create_error_model(term.potential, 2), create_rules(1))
    boxes, scratch = bounding_boxes(edges.corners), create_scratch()
    line = np.zeros((len(wanted), LANES))
    for listed in pairs_in_reach(boxes[:leading], boxes, later=True):
        _add_pairs(integrand, edges, listed, scratch, line, pattern)
        if progress is not None:
            progress((listed[0][-1] + 1) / leading)
    add_transpose(pattern)
    own = Edges._make(array[:leading] for array in edges)
    for unknowns, blocks in (
        (term.cell_unknowns, term.cell_blocks),
        (own.unknowns, _own_blocks(term.potential, own)),
    ):
        add_blocks(pattern, unknowns, (blocks + blocks.transpose(0, 2, 1)) / 2)
    # Constants have no Laplacian, but rounding would grow in the rows' sums as in the entries.
    starts, rows = pattern.starts[: pattern.wanted + 1], pattern.unknown_of[: pattern.wanted]
    sums = np.add.reduceat(pattern.values[: starts[-1]], starts[:-1])
    add_blocks(pattern, rows[:, None].astype(np.int32), -sums[:, None, None])

    squares = edges.weights**2 @ [0.25, 0.25, long_range_size(table, H) / long_range_size(table)]
    loads = np.sqrt(np.bincount(edges.unknowns.ravel(), squares.ravel(), len(wanted)))
    growth = compact(pattern, Sieve(term.global_indices, term.factor, loads, 0.0, term.norms))
    return FacetRows(
        starts,
        pattern.columns[: starts[-1]],
        pattern.values[: starts[-1]],
        scratch.counts[EVALUATIONS],
        growth * min(0.5 / edges.balls[:, 3].min(), 1.0) * table_noise(table),
        scratch.counts[SHORTFALL],
    )
