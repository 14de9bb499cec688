"""Read the weights around a region: where they are the same, and whether they have changed."""

from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...parallel.collective import reduce_array, send_to, shared_errors
from ...parallel.halo import fetch_cells, find_recipients
from ...parallel.space import Space
from ...quadrature.cells.neighbours import pairs_in_reach
from ...quadrature.search import sort_boxes
from .interactions import Interactions, Spread, evaluate


class Survey(NamedTuple):
    """By owned cell.

    Attributes:
        weights: The weight that it has with all its partners, or NaN.
        digests: A number that changes with any of its weights and orders; zero if it was not read.
        spread: Of all ranks' pairs.
    """

    weights: Floats
    digests: Ints
    spread: Spread


def _digest(values: Floats, names: Any, starts: Ints) -> Ints:
    bits = values.view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(29))) * (
        names.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C16) + np.uint64(1)
    )
    return np.add.reduceat(mixed, starts[:-1])


def survey(space: Space, interactions: Interactions, nodes: Bools, unit: float) -> Survey:
    """Read the cells of all nodes that the rows of the owned ``nodes`` can have an entry for."""
    count, targets = len(space.boxes), space.boxes[space.cells_of(nodes)]
    near = np.unique(
        find_recipients(space.comm, space.boxes, targets, unit + 2 * space.sizes[1])[0]
    )
    near = near[sort_boxes(space.boxes[near])]
    coefficient = np.ones(count) if interactions.coefficient is None else interactions.coefficient
    names = np.arange(count) + space.V.mesh.topology.index_map(space.dim).local_range[0]
    arrays = space.boxes, space.midpoints, coefficient, names
    others = fetch_cells(space, space.boxes[near], unit, arrays)[0]
    order = sort_boxes(others[0])
    boxes, midpoints, coefficient, names = (
        np.concatenate([theirs[order], own[near]])
        for theirs, own in zip(others, arrays, strict=True)
    )
    result = Survey(np.full(count, np.nan), np.zeros(count, dtype=np.uint64), Spread())
    ends = np.array([1.0, -1.0, 0.0])  # the contrast of weights, and the range of orders
    midpoints, first = np.ascontiguousarray(midpoints.T), len(order)
    with shared_errors(space.comm):
        for cells, starts, partners in pairs_in_reach(boxes[first:] / unit, boxes[:first] / unit):
            pairs = (first + cells).repeat(np.diff(starts)), partners
            weights, orders = evaluate(interactions, midpoints, coefficient, pairs, both_ways=False)
            low, high = (f.reduceat(weights, starts[:-1]) for f in (np.minimum, np.maximum))
            result.weights[near[cells]] = np.where(high <= low * (1 + 1e-14), low, np.nan)
            digests = _digest(
                weights if orders is None else weights + np.pi * orders, names[partners], starts
            )
            result.digests[near[cells]] = digests | np.uint64(1)
            ends[0] = max(ends[0], (np.minimum(high, 5 * low + 1e-290) / (low + 1e-300)).max())
            if orders is not None:
                ends[1:] = np.maximum(ends[1:], [-orders.min(), orders.max()])
    contrast, lowest, highest = reduce_array(space.comm, ends, MPI.MAX)
    bounds = (np.floor(-8 * lowest) / 8, np.ceil(8 * highest) / 8) if highest else (0.0, 1.0)
    return result._replace(spread=Spread(bool(contrast <= 4), bounds))


def node_weights(space: Space, by_cell: Floats) -> Floats:
    """For each owned node, the weight that all its cells have, or NaN."""
    names = space.patch.nodes.ravel()
    values = by_cell.repeat(space.cell_nodes.shape[1])
    names, values = send_to(space.comm, space.nodes.owners(names), names, values)
    low, high = np.full(space.nodes.count, np.inf), np.full(space.nodes.count, -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, names - space.nodes.start, values)
        np.maximum.at(high, names - space.nodes.start, values)
    return np.where(high <= low * (1 + 1e-14), low, np.nan)
