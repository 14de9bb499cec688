"""The horizon halo: each rank gets what lies in reach of its work, from every other rank."""

from mpi4py import MPI

import numpy as np

from ..arrays import Floats, Ints
from ..quadrature.search import any_in_reach, boxes_in_reach, merge_boxes, sort_boxes
from .collective import send_to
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


def fetch_patch(
    space: Space, targets: Floats, reach: float, among: Ints | None = None
) -> tuple[Patch, int]:
    """The cells within ``reach`` of this rank's target boxes, and the bytes others sent.

    ``among`` lists the owned cells that count. The default is all.
    """
    comm, boxes = space.comm, space.boxes if among is None else space.boxes[among]
    cells, ranks = find_recipients(comm, boxes, targets, reach * (1 + 1e-9))
    patch = Patch(
        *send_to(comm, ranks, *space.patch.take(cells if among is None else among[cells]))
    )
    foreign = len(patch.nodes) - int(np.count_nonzero(ranks == comm.rank))
    return patch, foreign * sum(array[:1].nbytes for array in patch)
