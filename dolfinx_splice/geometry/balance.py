"""Share rows among the ranks, in compact parts of equal work."""

import math

from mpi4py import MPI

import numpy as np

from ..arrays import Floats, Ints
from ..la.collective import reduce_array
from .space import Space

_BINS = (256, 96, 32)  # of the histogram along each axis, by dimension
_CUT_BITS = 24  # to which the place of a cut is found
_SHARED = 0.4  # of an entry's cost is saved if its mirror image is wanted too
_TOLERATED = 1.04  # Below this imbalance, moving rows costs more than it saves.


def _window_sums(counts: Floats, half: float) -> Floats:
    """Along the first axis, the sum within ``half`` of each bin's middle, but for the frame."""
    totals, bins = counts[:-1].cumsum(axis=0), len(counts) - 2  # up to the end of each bin
    ends = np.clip(np.arange(bins + 2) - 0.5 + [[-half], [half]], 0, bins)
    whole = np.minimum(ends.astype(np.int64), bins - 1)
    parts = (ends - whole).reshape(2, -1, *(1,) * (counts.ndim - 1))
    before, after = totals[whole] + parts * counts[whole + 1]
    sums: Floats = after - before
    return sums


def count_neighbours(space: Space, points: Floats, horizon: float, discount: float = 0.0) -> Floats:
    """Roughly how many nodes lie within the horizon of each point, from a coarse histogram.

    A node that is among any rank's ``points`` counts ``1 - discount``.
    """
    dim = space.spanned
    reach = min(horizon, float(np.linalg.norm(space.extent)))
    ends = [[(sign * x).max(initial=-np.inf) for x in points.T[:dim]] for sign in (-1, 1)]
    low, high = reduce_array(space.comm, ends, MPI.MAX) * [[-1], [1]]
    margin = reach + space.sizes[1]
    low, high = np.maximum(low - margin, 0.0), np.minimum(high + margin, space.extent[:dim])
    bins = _BINS[dim - 1]
    width = (high - low) / bins

    def find_bins(x: Floats, frame: int) -> Ints:
        """For coordinates by axis. What lies outside goes to a frame of bins, or next to it."""
        index = np.clip((x - low[:, None]) / width[:, None] + 1, 1 - frame, bins + frame)
        return np.dot((bins + 2) ** np.arange(dim)[::-1], index.astype(np.int64))

    # Cells outnumber nodes, so counting them gives a smoother density.
    shape, position = (bins + 2,) * dim, find_bins(points.T[:dim], 0)
    centres = np.add(*space.boxes.transpose(1, 2, 0)[:, :dim], order="C") / 2
    counts = np.bincount(find_bins(centres, 1), minlength=math.prod(shape))
    counts = counts * space.nodes.total / space.V.mesh.topology.index_map(space.dim).size_global
    counts -= discount * np.bincount(position, minlength=len(counts))
    density = reduce_array(space.comm, counts, MPI.SUM).reshape(shape)

    # A cube of the ball's volume stands in for it.
    half_side = (1.0, 0.886, 0.806)[dim - 1] * (reach + min(space.sizes[0], reach))
    for half in half_side / width:
        density = np.moveaxis(_window_sums(density, half), 0, -1)
    return np.maximum(density.ravel()[position], 0.0)


def _weighted_cuts(
    comm: MPI.Comm, part: Ints, keys: Floats, weights: Floats, shares: Floats
) -> Floats:
    """For each part, the key in [0, 1] below which its share of the weight lies."""
    parts = len(shares)
    bits = 12 if parts <= 16 else 6  # of each round, whose message grows with the parts
    low, width, count = np.zeros(parts), 1.0, 1 << bits
    for _ in range(_CUT_BITS // bits):
        width /= count
        bucket = np.clip(np.floor((keys - low[part]) / width), 0, count - 1).astype(np.int64)
        local = np.bincount(part * count + bucket, weights, parts * count)
        below = reduce_array(comm, local, MPI.SUM).reshape(parts, count).cumsum(axis=1)
        low += width * (below < (shares * below[:, -1])[:, None]).sum(axis=1)
    return low + width


def bisect_points(comm: MPI.Comm, points: Floats, weights: Floats, parts: int) -> Ints:
    """Each point's part, by recursive coordinate bisection. No rank sees another's points."""
    first = np.zeros(len(points), dtype=np.int64)  # A point belongs to parts first..first + size.
    sizes = np.zeros(parts, dtype=np.int64)
    sizes[0] = parts
    # A slight shear breaks the ties of uniform meshes.
    sheared = (points @ (np.eye(3) + 1e-3 * np.array([[0, 1, 1], [1, 0, 0.03], [0.03, 0.03, 0]]))).T
    while sizes.max() > 1:
        ends = np.full((2, 3, parts), -np.inf)
        for axis in range(3):
            np.maximum.at(ends[0, axis], first, -sheared[axis])
            np.maximum.at(ends[1, axis], first, sheared[axis])
        negated_low, high = reduce_array(comm, ends, MPI.MAX)
        spans = np.maximum(high + negated_low, 1e-300)
        axes = spans.argmax(axis=0)[first]
        keys = (sheared[axes, np.arange(len(first))] + negated_low[axes, first]) / spans[
            axes, first
        ]
        lower = (sizes + 1) // 2
        cuts = _weighted_cuts(comm, first, keys, weights, lower / np.maximum(sizes, 1))
        first = first + lower[first] * ((keys > cuts[first]) & (sizes[first] > 1))
        split = np.flatnonzero(sizes > 1)
        sizes[split + lower[split]] = sizes[split] - lower[split]
        sizes[split] = lower[split]
    return first


def weighted_quantile(comm: MPI.Comm, keys: Floats, weights: Floats, share: float) -> float:
    """The key in [0, 1] below which ``share`` of all ranks' weight lies, rounded up."""
    part = np.zeros(len(keys), dtype=np.int64)
    return float(_weighted_cuts(comm, part, keys, weights, np.array([share]))[0])


def assign_workers(space: Space, rows: Ints, horizon: float) -> Ints:
    """The rank that computes each of these owned rows."""
    comm = space.comm
    owner = np.full(len(rows), comm.rank)
    if comm.size == 1:
        return owner
    points = space.points[rows]
    # The close pairs of a row cost as much as this many entries.
    close = (3, 60, 100)[space.dim - 1]
    work = count_neighbours(space, points, horizon, _SHARED) + (1 - _SHARED) * close
    loads = np.empty(comm.size)
    comm.Allgather(np.array(work.sum()), loads)
    if loads.max() <= _TOLERATED * loads.mean():
        return owner
    return bisect_points(comm, points, work, comm.size)
