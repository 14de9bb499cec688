"""Read the weights around a region: where they are the same, and whether they have changed."""

from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...geometry.halo import fetch_cells, find_recipients
from ...geometry.loops.neighbours import pairs_in_reach
from ...geometry.loops.search import sort_boxes
from ...geometry.space import Space
from ...kernels.pairs import describe_pair
from ...la.collective import reduce_array, send_to, shared_errors
from ...progress import progress_bar
from .interactions import Interactions, Spread, digest, evaluate

_CUT = 0.02  # of two neighbours' own weights, below which the one between them is meant as a crack


class CoefficientScan(NamedTuple):
    """By owned cell.

    Attributes:
        weights: The weight that it has with all its partners, or NaN.
        digests: A number that changes with any of its weights and orders; zero if it was not read.
        spread: Of all ranks' pairs.
    """

    weights: Floats
    digests: Ints
    spread: Spread


def uniform(low: Floats, high: Floats) -> Floats:
    """The weights whose bounds agree up to rounding, and NaN for the others."""
    return np.where(high <= low * (1 + 1e-14), low, np.nan)


def _refuse_cuts(
    space: Space, x: Floats, y: Floats, nodes: tuple[Ints, Ints], is_needed: Bools
) -> None:
    """Raise if two cells whose weight nearly vanishes share a facet, with a needed node on it.

    The arguments are by pair of such cells: their midpoints, their nodes, and the first's marks.
    """
    shared = (nodes[0][:, :, None] == nodes[1][:, None]).any(axis=2)
    is_cut = (shared.sum(axis=1) >= space.dim) & (shared & is_needed).any(axis=1)
    if is_cut.any():
        raise ValueError(
            f"The weight all but vanishes between the neighbouring cells at "
            f"{describe_pair(x, y, int(is_cut.argmax()))}. That cannot cut the body, because the "
            "vertices that they share hold it shut. For a crack, mesh a slit whose two sides have "
            'vertices of their own, and pass exterior="opaque". If the weight is meant to fall '
            "that quickly with the distance, write it as the profile of a RadialKernel."
        )


def scan_coefficients(
    space: Space, interactions: Interactions, nodes: Bools, needed: Bools, unit: float
) -> CoefficientScan:
    """Read the cells of all nodes that the rows of the owned ``nodes`` can have an entry for.

    Raises if the weight tries to cut the support of one of the ``needed`` nodes.
    """
    count, targets = len(space.boxes), space.boxes[space.cells_of(nodes)]
    near = np.unique(
        find_recipients(space.comm, space.boxes, targets, unit + 2 * space.sizes[1])[0]
    )
    near = near[sort_boxes(space.boxes[near])]
    coefficient = np.ones(count) if interactions.coefficient is None else interactions.coefficient
    global_indices = np.arange(count) + space.V.mesh.topology.index_map(space.dim).local_range[0]
    arrays: list[Any] = [
        space.boxes,
        space.midpoints,
        coefficient,
        global_indices,
        space.patch.nodes,
    ]
    others = fetch_cells(space, space.boxes[near], unit, arrays)[0]
    order = sort_boxes(others[0])
    boxes, midpoints, coefficient, global_indices, cell_nodes = (
        np.concatenate([theirs[order], own[near]])
        for theirs, own in zip(others, arrays, strict=True)
    )
    is_needed = space.nodes.with_ghosts(needed)[space.cell_nodes[near]]
    result = CoefficientScan(np.full(count, np.nan), np.zeros(count, dtype=np.uint64), Spread())
    ends = np.array([1.0, -1.0, 0.0])  # the contrast of weights, and the range of orders
    midpoints, first = np.ascontiguousarray(midpoints.T), len(order)
    read = partial(evaluate, interactions, midpoints, coefficient, both_ways=False)
    with shared_errors(space.comm), progress_bar(space.comm, "weights") as progress:
        may_cut = interactions.weight is not None and space.is_continuous
        weakest = _CUT * read((np.arange(len(boxes)),) * 2)[0] if may_cut else None
        for cells, starts, partners in pairs_in_reach(boxes[first:] / unit, boxes[:first] / unit):
            pairs = (first + cells).repeat(np.diff(starts)), partners
            weights, orders = read(pairs)
            if weakest is not None:
                is_weak = weights < np.minimum(weakest[pairs[0]], weakest[partners])
                a, b = (side[is_weak] for side in pairs)
                sides, marks = (cell_nodes[a], cell_nodes[b]), is_needed[a - first]
                _refuse_cuts(space, midpoints[:, a], midpoints[:, b], sides, marks)
            low, high = (f.reduceat(weights, starts[:-1]) for f in (np.minimum, np.maximum))
            result.weights[near[cells]] = uniform(low, high)
            result.digests[near[cells]] = digest(weights, orders, global_indices[partners], starts)
            ends[0] = max(ends[0], (np.minimum(high, 5 * low + 1e-290) / (low + 1e-300)).max())
            if orders is not None:
                ends[1:] = np.maximum(ends[1:], [-orders.min(), orders.max()])
            progress((cells[-1] + 1) / len(near))
    contrast, lowest, highest = reduce_array(space.comm, ends, MPI.MAX)
    bounds = (np.floor(-8 * lowest) / 8, np.ceil(8 * highest) / 8) if highest else (0.0, 1.0)
    return result._replace(spread=Spread(bool(contrast <= 4), bounds))


def node_weights(space: Space, by_cell: Floats) -> Floats:
    """For each owned node, the weight that all its cells have, or NaN."""
    global_indices = space.patch.nodes.ravel()
    values = by_cell.repeat(space.cell_nodes.shape[1])
    global_indices, values = send_to(
        space.comm, space.nodes.owners(global_indices), global_indices, values
    )
    low, high = np.full(space.nodes.count, np.inf), np.full(space.nodes.count, -np.inf)
    with np.errstate(invalid="ignore"):
        np.minimum.at(low, global_indices - space.nodes.start, values)
        np.maximum.at(high, global_indices - space.nodes.start, values)
    return uniform(low, high)
