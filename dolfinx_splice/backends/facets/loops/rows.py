"""Rows of ``W^T <potential> W``, and its product with a vector."""

from typing import NamedTuple

import numpy as np

from ....arrays import Bools, Floats, Ints
from ....geometry.loops.search import boxes_in_reach
from ....kernels.potentials import Potential
from ....progress import Progress
from ...loops.finishing import Sieve, finish
from ...loops.pattern import create_pattern
from ...loops.tables import Table, long_range_size, table_noise
from .classes import create_integrator
from .close_pairs import EVALUATIONS, SHORTFALL
from .contraction import Block, Neighbours, add_groups, create_block, share_pairs, sum_groups
from .groups import GROUP, WeightedFacets, arrange_facets
from .schedule import independent_rounds, run_rounds
from .tiles import Tile, create_tile


class FacetSum(NamedTuple):
    """The matrix ``factor * (W^T <potential> W + cell blocks)``.

    Attributes:
        balls: Rows (x, y, z, radius) that enclose each unknown's support.
        global_indices: The column of each unknown in the result, ascending.
        cell_unknowns: The unknowns of each block.
        norms: If the rows are only part of a sum, the sum's norms, without ``factor``.
        use_fluxes: Whether pairs of segments may take their means without a rule. For P1 only.
    """

    facets: WeightedFacets
    potential: Potential
    table: Table
    balls: Floats
    global_indices: Ints
    cell_unknowns: Ints
    cell_blocks: Floats
    factor: float
    norms: Floats = np.zeros(0)
    use_fluxes: bool = False


class FacetRows(NamedTuple):
    """Rows in CSR form, and what it took to make them.

    Attributes:
        evaluations: How many values of the potential were needed.
        noise: The estimated relative error of the worst row from rounding.
        shortfall: By what factor the worst pair missed its share of the tolerance, or zero.
    """

    starts: Ints
    columns: Ints
    values: Floats
    evaluations: float
    noise: float
    shortfall: float


def compute_rows(
    term: FacetSum, wanted: Bools, threads: int, progress: Progress | None = None
) -> FacetRows:
    """The ``wanted`` rows of ``term``.

    Each pair of facets is integrated one way, into a matrix H. The rows are those of H + H^T.
    """
    active = wanted.take(term.facets.unknowns.T).any(axis=0)
    facets, leading = arrange_facets(term.facets, active)
    helpers = np.zeros_like(wanted)
    helpers.put(facets.unknowns[: leading * GROUP], True)
    pattern = create_pattern(term.balls, wanted, helpers & ~wanted)

    integrator = create_integrator(facets, term.potential, term.table, term.use_fluxes)
    neighbours = share_pairs(facets, leading)
    most = np.diff(neighbours.starts).max(initial=0) * GROUP * facets.unknowns.shape[1]
    slots = min(most, len(wanted))
    scratch = [
        (create_tile(integrator, facets), create_block(facets, len(wanted), slots))
        for _ in range(threads)
    ]

    def work(groups: Ints, space: tuple[Tile, Block]) -> None:
        add_groups(integrator, facets, neighbours, groups, *space, pattern)

    rounds = list(independent_rounds(facets.unknowns[: leading * GROUP], threads))
    run_rounds(work, rounds, scratch, progress)
    counts = np.array([tile.counts for tile, _ in scratch])
    # On facets wider than the horizon, only a small part of a pair is in reach.
    in_reach = min(1 / facets.radii[0], 1.0) ** (facets.dim - 1)
    loads = np.sqrt(np.bincount(facets.unknowns.ravel(), facets.weights.ravel() ** 2, len(wanted)))
    scratch.clear()
    sieve = Sieve(
        term.global_indices, term.factor, loads, 1e-21 * long_range_size(term.table), term.norms
    )
    growth = finish(pattern, term.cell_unknowns, term.cell_blocks, sieve)
    starts, columns, values = pattern.starts[: pattern.wanted + 1], pattern.columns, pattern.values
    columns.resize(starts[-1], refcheck=False)
    values.resize(starts[-1], refcheck=False)
    noise = growth * in_reach * table_noise(term.table)
    evaluations, shortfall = counts[:, EVALUATIONS].sum(), counts[:, SHORTFALL].max()
    return FacetRows(starts, columns, values, evaluations, noise, shortfall)


def apply_potential(
    term: FacetSum, sources: Floats, targets: Bools, threads: int
) -> tuple[Floats, float]:
    """``factor * W^T <potential> sources`` through the ``targets`` facets, and its evaluations.

    Only pairs with a nonzero source cost anything.
    """
    if not (sources.any() and targets.any()):
        return np.zeros(len(term.global_indices)), 0.0
    listed = np.concatenate([np.flatnonzero(sources), np.flatnonzero(targets)])
    is_source = np.arange(len(listed)) < np.count_nonzero(sources)
    both = WeightedFacets._make(
        [field[listed] if len(field) else field for field in term.facets[:-1]]
        + [term.facets.scaling]
    )
    facets, leading = arrange_facets(both, is_source)
    integrator = create_integrator(facets, term.potential, term.table, term.use_fluxes)
    neighbours = Neighbours(*boxes_in_reach(facets.group_boxes, facets.group_boxes[:leading], 1.0))
    arranged = sources[listed[facets.source]] * facets.weights.any(axis=1)
    sums = np.zeros(len(arranged))
    tiles = [create_tile(integrator, facets) for _ in range(threads)]

    def work(groups: Ints, tile: Tile) -> None:
        sum_groups(integrator, facets, neighbours, groups, tile, arranged, sums)

    run_rounds(work, [np.array_split(np.arange(leading, len(facets.group_boxes)), 16)], tiles)
    loads = (facets.weights * sums[:, None]).ravel()
    result = term.factor * np.bincount(facets.unknowns.ravel(), loads, len(term.global_indices))
    return result, sum(tile.counts[EVALUATIONS] for tile in tiles)
