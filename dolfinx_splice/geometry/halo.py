"""The horizon halo: each rank gets what lies in reach of its work, from every other rank."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..arrays import Floats, Ints
from ..la.capacity import MOST_INDICES, require_memory
from ..la.collective import reduce_array, send_to
from .loops.search import any_in_reach, bounding_boxes, boxes_in_reach, merge_boxes, sort_boxes
from .patch import Patch
from .space import Space

_OUTLINE = 64  # boxes with which a rank describes its work to all others
_IMAGE_BYTES = 1000  # that an assembler holds for the image of a cell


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
    return _send(comm, ranks, [array.take(cells, axis=0) for array in arrays])


def _send(comm: MPI.Comm, ranks: Ints, arrays: list[Any]) -> tuple[list[Any], int]:
    received = send_to(comm, ranks, *arrays)
    foreign = len(received[0]) - int(np.count_nonzero(ranks == comm.rank))
    return received, foreign * sum(array[:1].nbytes for array in received)


def _images_near(space: Space, boxes: Floats, targets: Floats, reach: float) -> tuple[Ints, Ints]:
    """Pairs (index into ``boxes``, wraps) that cover all images within ``reach`` of any target."""
    seams, comm = space.seams, space.comm
    assert seams is not None
    copies = np.prod(seams.spans + 2 * reach * np.linalg.norm(seams.dual, axis=0))
    needed = _IMAGE_BYTES * copies * max(len(boxes), 1)
    require_memory(comm, needed, "A horizon over so many periods", "Shorten it.")
    ends = [-targets[:, 0].min(axis=0, initial=np.inf), targets[:, 1].max(axis=0, initial=-np.inf)]
    low, high = (reduce_array(comm, ends, MPI.MAX) + reach) * [[-1], [1]]
    shifts = seams.shifts(reach + space.sizes[1])
    found = [
        np.flatnonzero(((boxes[:, 1] >= low - move) & (boxes[:, 0] <= high - move)).all(axis=1))
        for move in shifts @ seams.periods
    ]
    return np.concatenate(found), shifts.repeat([len(part) for part in found], axis=0)


def with_images(space: Space, corners: Floats, targets: Floats, reach: float) -> Floats:
    """Simplices by their corners. On a periodic mesh, their images near any rank's targets."""
    if space.seams is None:
        return corners
    listed, shifts = _images_near(space, bounding_boxes(corners), targets, reach)
    return corners[listed] + (shifts @ space.seams.periods)[:, None]


def fetch_images(
    space: Space,
    columns: Space,
    targets: Floats,
    reach: float,
    arrays: Sequence[Any],
    among: Ints | None = None,
) -> tuple[list[Any], int]:
    """As ``fetch_cells``, for the patch, the nodes of ``columns``, and then ``arrays``.

    On a periodic mesh a cell may come several times. The image of a vertex or a node then has its
    own number, which exceeds that of its home by a multiple of their total.
    """
    seams, comm = space.seams, space.comm
    if seams is None:
        return fetch_cells(
            space, targets, reach, [*space.patch, columns.patch.nodes, *arrays], among
        )
    reach, among = reach * (1 + 1e-9), np.arange(len(space.boxes)) if among is None else among
    cells, shifts = _images_near(space, space.boxes[among], targets, reach)
    boxes = space.boxes[among[cells]] + (shifts @ seams.periods)[:, None]
    listed, ranks = find_recipients(comm, boxes, targets, reach)
    cells, shifts = among[cells[listed]], shifts[listed, None]
    bases = 2 * (seams.farthest(reach + space.sizes[1]) + np.ceil(seams.spans).astype(int)) + 1
    if (
        bases.prod(dtype=float) * space.block_size * max(space.nodes.total, columns.nodes.total)
        > MOST_INDICES
    ):
        raise MemoryError("The horizon spans too many periods of this mesh. Shorten it.")

    def number(items: Ints, wraps: Ints, total: int) -> Ints:
        images = np.ravel_multi_index((wraps[cells] + shifts).T, bases, mode="wrap").T
        return items[cells] + total * images

    wraps = seams.wraps[cells] + shifts
    moves = sum(wraps[..., k, None] * period for k, period in enumerate(seams.periods))
    patch = [seams.homes[cells] + moves, number(seams.vertices, seams.wraps, seams.total)]
    patch += [number(own.patch.nodes, own.wraps, own.nodes.total) for own in (space, columns)]
    sent = [*patch, *(array.take(cells, axis=0) for array in arrays)]
    return _send(comm, ranks, [np.ascontiguousarray(array) for array in sent])


def fetch_patch(
    space: Space, targets: Floats, reach: float, among: Ints | None = None
) -> tuple[Patch, int]:
    """The same for the cells themselves."""
    if space.seams is None:
        received, size = fetch_cells(space, targets, reach, space.patch, among)
    else:
        received, size = fetch_images(space, space, targets, reach, (), among)
    return Patch(*received[:3]), size
