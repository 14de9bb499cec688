"""The horizon halo: each rank gets what lies in reach of its work, from every other rank."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Floats, Ints
from ..la.collective import send_to
from .loops.search import any_in_reach, boxes_in_reach, merge_boxes, sort_boxes
from .patch import Patch
from .space import Space

_OUTLINE = 64  # boxes with which a rank describes its work to all others


def find_recipients(
    comm: MPI.Comm, boxes: Floats, targets: Floats, reach: float
) -> tuple[Ints, Ints]:
    """Pairs (index into ``boxes``, rank) that cover all within ``reach`` of that rank's targets.

    Some pairs that are a little farther apart are listed too.
    """
    ordered = targets[sort_boxes(targets)]
    outline = merge_boxes(ordered, max(-(-len(ordered) // _OUTLINE), 1))
    outlines = comm.allgather(outline)
    rank_of = np.repeat(np.arange(comm.size), [len(part) for part in outlines])
    own = merge_boxes(boxes, max(len(boxes), 1))
    ranks = np.unique(rank_of[boxes_in_reach(own, np.concatenate(outlines), reach)[1]])
    found = [any_in_reach(boxes, outlines[rank], reach) for rank in ranks]
    return np.concatenate([ranks[:0], *found]), np.repeat(ranks, [len(part) for part in found])


def fetch_cells(
    space: Space, targets: Floats, reach: float, arrays: Sequence[Any], among: Ints | None = None
) -> tuple[list[Any], int]:
    """Of arrays by owned cell, the rows within ``reach`` of this rank's target boxes.

    ``among`` lists the owned cells that count. Also returns the bytes that others sent.
    """
    comm, boxes = space.comm, space.boxes if among is None else space.boxes[among]
    cells, ranks = find_recipients(comm, boxes, targets, reach * (1 + 1e-9))
    cells = cells if among is None else among[cells]
    received = send_to(comm, ranks, *(array.take(cells, axis=0) for array in arrays))
    foreign = len(received[0]) - int(np.count_nonzero(ranks == comm.rank))
    return received, foreign * sum(array[:1].nbytes for array in received)


def fetch_patch(
    space: Space, targets: Floats, reach: float, among: Ints | None = None
) -> tuple[Patch, int]:
    """The same for the cells themselves."""
    received, size = fetch_cells(space, targets, reach, space.patch, among)
    return Patch(*received), size
