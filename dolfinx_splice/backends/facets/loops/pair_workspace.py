"""The frames of a tile's facets, and how a list of pairs finds its own among them."""

from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....simd.gathers import load_listed
from ....simd.jit import inline
from ....simd.packs import LANES, WIDE, Pack, aligned, load, store
from ...loops.tables import create_queue
from .groups import FRAME, GROUP, PAIRS, REACHED
from .rules import MAX_DEGREE

_MOST = MAX_DEGREE[1] // 2 + 1  # points on a segment
#: Where the offsets of the pairs' second frames start.
SECOND = PAIRS + 4 * WIDE
#: The terms of a squared distance.
TERMS = 15


class PairWorkspace(NamedTuple):
    """Scratch space.

    Attributes:
        frames: Those of the tile's group, and then of its listed facets.
        squares: The terms of the squared distance, and its values from the first triangle's centre
            to each point of the second. Close segments keep other packs here.
        offsets: Of each pair's two frames.
        rules: The offsets of eight rules.
        found: The mean of each pair in a list.
    """

    frames: Floats
    queued: Floats
    squares: Floats
    offsets: Ints
    rules: Ints
    found: Floats


def create_pair_workspace(width: int) -> PairWorkspace:
    """Scratch space for rules of up to ``width`` points."""
    return PairWorkspace(
        aligned((GROUP + REACHED) * FRAME + LANES),
        create_queue(2 * max(width, _MOST**2)),
        aligned(WIDE * (TERMS + width)),
        np.zeros(2 * SECOND, dtype=np.uint16),
        np.zeros(WIDE, dtype=np.uint16),
        aligned(SECOND),
    )


@inline
def gather_frames(frames: Floats, first: int, reached: Ints, work: PairWorkspace) -> None:
    """Prepare the workspace for a tile."""
    width = frames.shape[1]
    for part in range(0, width, LANES):
        for e in range(GROUP):
            store(work.frames, e * width + part, load(frames, (first + e) * width + part))
        for k in range(len(reached)):
            store(work.frames, (GROUP + k) * width + part, load(frames, reached[k] * width + part))


@inline
def locate_pairs(pairs: Ints, width: int, work: PairWorkspace) -> None:
    """Prepare the workspace for one of its lists. A frame has ``width`` doubles."""
    offsets = work.offsets
    for k in range(len(pairs)):
        offsets[k] = np.uint16(pairs[k] & (GROUP - 1)) * np.uint16(width)
        offsets[SECOND + k] = np.uint16(GROUP + pairs[k] // GROUP) * np.uint16(width)
    for k in range(len(pairs), len(pairs) + 2 * WIDE):  # Other pairs could lie beyond the table.
        offsets[k], offsets[SECOND + k] = offsets[0], offsets[SECOND]


@inline
def listed_frames(work: PairWorkspace, at: int, k: int) -> tuple[Pack, Pack]:
    """Four numbers from ``at`` on in either side's frames, for eight pairs from the k-th on."""
    return (
        load_listed(work.frames, at, work.offsets, k),
        load_listed(work.frames, at, work.offsets, SECOND + k),
    )
