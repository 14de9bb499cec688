"""The integrals of one pair of cells, and the scratch space that they are summed in."""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Floats, Ints
from ....geometry.loops.cell_maps import PHI, WIDTH, Cells, Triple, create_side
from ....geometry.loops.elements import MAX_POINTS, Rules
from ....simd.jit import inline
from ....simd.packs import LANES, Pack, load, splat, store, total
from ...loops.tables import create_queue
from .degree_table import DegreeTable
from .interpolant import Interpolant
from .pieces import Pieces, create_pieces
from .tables import Tables

#: The integrand, for basis functions f of the first cell and g of the second.
PRODUCT = 0  # f(x) g(y)
DIFFERENCE = 1  # that, f(x) f(x) and g(y) g(y)
JUMP = 2  # f(x) g(y) and f(x) f(x)
FLUX = 3  # f(x) f(x) (y - x) . n, where the second is a boundary facet
LAYER = 4  # f(x) g(y) (y - x) . n, likewise

#: Positions in ``CellWorkspace.counts``.
EVALUATIONS, SHORTFALL, SAMPLED, BENDING = 0, 1, 2, 3
#: What happens to ``CellWorkspace.samples``: nothing, points are written, or factors are read.
UNUSED, RECORD, REPLAY = 0, 1, 2


class Job(NamedTuple):
    """What the pair loop reads.

    Attributes:
        channels: For bonds, the pairs of axes (k, l) of the factor ``z_k z_l / |z|**2``. Otherwise
            one row of -1.
        continuous: Whether the integrand vanishes to second order where two cells share a point.
        chain_degree: By the chain's dimension, the degree of the integrand along it.
    """

    first: Cells
    second: Cells
    rules: Rules
    tables: Tables
    degree_table: DegreeTable
    integrand: int
    channels: Ints
    continuous: bool
    chain_degree: Ints


class CellWorkspace(NamedTuple):
    """Scratch space, and the results of the last pair.

    Attributes:
        cross: By channel, the integrals of f g.
        own: By cell and channel, the lower triangle of the integrals of f f and of g g.
        sides: The points on each cell.
        bases: For cones, the rules on their bases and on the chain.
        samples: Rows of both points and the factor, for a kernel that Python evaluates.
        sampling: One number, that says what happens to them.
    """

    cross: Floats
    own: Floats
    sides: tuple[Floats, Floats]
    bases: tuple[Floats, Floats, Floats]
    queued: Floats
    scratch: Floats
    values: Floats
    sums: Floats
    pieces: Pieces
    counts: Floats
    samples: Floats
    sampling: Ints
    interpolant: Interpolant


def _padded(*shape: int) -> Floats:
    """Zeros, with room for a whole pack at the end."""
    return np.zeros(math.prod(shape) + LANES)[:-LANES].reshape(shape)


def create_work(job: Job) -> CellWorkspace:
    """Scratch space for one thread."""
    rows, columns = (len(cells.basis.coefficients) for cells in (job.first, job.second))
    channels, size = len(job.channels), max(rows, columns)
    return CellWorkspace(
        _padded(channels, rows, columns),
        _padded(2, channels, size, size),
        (create_side(job.first.basis), create_side(job.second.basis)),
        (np.zeros(PHI), np.zeros(PHI), np.zeros(PHI)),
        create_queue(MAX_POINTS),
        create_queue(1),
        np.zeros((rows + 3 * LANES + 4) * WIDTH),
        np.zeros((channels, (rows + 2 * LANES) * WIDTH)),
        create_pieces(),
        np.zeros(4),
        np.zeros((7, 0)),
        np.zeros(1, dtype=np.int64),
        Interpolant(),
    )


@inline
def on_facet(job: Job) -> bool:
    """Whether the second part of each pair is a boundary facet."""
    return job.integrand >= FLUX


@inline
def own_terms(job: Job) -> int:
    """How many of a pair's two cells get the products of their own functions."""
    return 2 if job.integrand == DIFFERENCE else int(JUMP <= job.integrand <= FLUX)


@inline
def along(job: Job, channel: int, z: Triple, squared: Pack) -> Pack:
    """A bond's factor in one channel."""
    return z[job.channels[channel, 0]] * z[job.channels[channel, 1]] / squared


@inline
def sample(work: CellWorkspace, x: Triple, y: Triple) -> Pack:
    """The factor that Python gives these points. It is zero if ``samples`` has no room for them."""
    samples, start = work.samples, int(work.counts[SAMPLED])
    work.counts[SAMPLED] += LANES
    if start < 0 or start + LANES > samples.shape[1]:
        return splat(0.0)
    if work.sampling[0] == REPLAY:
        return load(samples, 6 * samples.shape[1] + start)
    for axis in range(3):
        store(samples, axis * samples.shape[1] + start, x[axis])
        store(samples, (3 + axis) * samples.shape[1] + start, y[axis])
    return splat(0.0)


@inline
def add_products(
    left: Floats, weights: Floats, right: Floats, count: int, lower: bool, result: Floats, size: int
) -> None:
    """Add the weighted sums of the products of ``size`` rows of ``left`` and those of ``right``."""
    for i in range(size):
        columns = i + 1 if lower else result.shape[1]
        for j in range(0, columns, 3):  # Rows beyond the last are there, and are not used.
            a = b = c = splat(0.0)
            for k in range(0, count, LANES):
                factor = load(left, i * WIDTH + k) * load(weights, k)
                a = a + factor * load(right, j * WIDTH + k)
                b = b + factor * load(right, (j + 1) * WIDTH + k)
                c = c + factor * load(right, (j + 2) * WIDTH + k)
            result[i, j] += total(a)
            if j + 1 < columns:
                result[i, j + 1] += total(b)
            if j + 2 < columns:
                result[i, j + 2] += total(c)
