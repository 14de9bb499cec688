"""What the choice of a grid needs to know of the cells' sizes. It is the same on all ranks."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy  # Its fft module loads on first use.

from ...arrays import Floats, runs
from ...geometry.space import Space
from ...la.collective import anywhere, reduce_array, reduce_number
from . import calibration

_CLASSES = 4  # of size, to the octave
_MAX_BINS = 40_000
_CHUNK = 1 << 14  # cells


class MeshStatistics(NamedTuple):
    """Lengths are in units. A size is the length on which a basis function smooths a kernel.

    Attributes:
        finest: The least size at a node.
        opposite: The least size that any point meets on the mean, at the distance of the horizon.
        counts: By class of size, the number of nodes,
        spacings: the mean distance between them,
        widths: and the mean side of the box around a cell there.
        entries: A bound on the number of pairs of nodes within the horizon.
    """

    finest: float
    opposite: float
    counts: Floats
    spacings: Floats
    widths: Floats
    entries: float


def _convolve(values: Floats, stencil: Floats) -> Floats:
    shape, margin = np.add(values.shape, stencil.shape), len(stencil) // 2
    spectrum = scipy.fft.rfftn(values, shape) * scipy.fft.rfftn(stencil, shape)
    return scipy.fft.irfftn(spectrum, shape)[tuple(slice(margin, margin + n) for n in values.shape)]


def _look_around(space: Space, horizon: float, fineness: Floats) -> tuple[float, float]:
    """``opposite`` and ``entries``, from bins of a fifth of the horizon."""
    dim, width, total = space.dim, horizon / 5.0123, float(space.nodes.total)
    shape = (space.extent[:dim] / width).astype(np.int64) + 1
    if dim == 1 or np.prod(shape, dtype=float) > _MAX_BINS or np.linalg.norm(shape) < 6:
        return 0.0, total**2
    bins = np.empty(len(fineness), dtype=np.int64)
    for part, low, high in space.bounds():
        bins[part] = np.ravel_multi_index(((low + high) / (2 * width)).astype(np.int64), shape)
    sums = [np.bincount(bins, w, shape.prod()) for w in (None, space.volumes, fineness)]
    cells, volumes, fineness = reduce_array(space.comm, sums, MPI.SUM).reshape(3, *shape)
    r = np.linalg.norm(np.indices([15] * dim) - 7, axis=0)
    shell = np.maximum(1 - np.abs(r - 5), 0.0)
    around = _convolve(volumes, shell)
    means = (_convolve(fineness, shell) / np.maximum(around, 1e-6 * around.max()))[cells > 0]
    pairs = (cells * _convolve(cells, np.clip(5.5 - r, 0, 1))).sum() * (total / cells.sum()) ** 2
    return max(means.max(), 1e-300) ** -1.0, pairs


def _fineness(space: Space, horizon: float) -> tuple[Floats, Floats]:
    """The integral of a basis function's slope, on each owned cell and for each owned node."""
    weights, by_cell = np.empty((2, len(space.volumes)))
    for part in runs(len(by_cell), _CHUNK):
        slopes, diameters = space.slopes[:, part].mean(axis=0), space.diameters[part]
        # Along most directions, a very thin cell is wider than its height, if the kernel spans it.
        widening = np.cbrt(
            np.maximum(np.minimum(diameters, horizon) * slopes / calibration.THIN_CELL, 1.0)
        )
        # If it does not, the errors along the horizon add up on the cell's long sides.
        thinness = np.clip(diameters * slopes / 4 - 1, 0, 1)
        widening /= 1 + calibration.LONG_THIN_CELL * thinness * (diameters > horizon / 2)
        weights[part] = space.volumes[part] / widening * max(space.degree, 1)
        by_cell[part] = weights[part] * slopes
    return by_cell, space.sum_at_nodes(weights * space.slopes if space.has_hats else by_cell)


def gather_statistics(space: Space, unit: float, confined: bool) -> MeshStatistics:
    """The sizes of a space's cells, with the horizon as the unit.

    A hat's size is the volume of its support over the integral of its slope, which a sliver among
    its cells hardly changes. Unless the rows are ``confined``, hats on the boundary have none.
    """
    comm, dim = space.comm, space.dim
    volumes = space.sum_at_nodes(space.volumes)
    fineness, own = _fineness(space, unit)
    own = volumes / own / unit
    widths = space.sum_at_nodes(space.volumes * space.diameters) / volumes / dim**0.5 / unit
    volumes /= space.cell_nodes.shape[1] * unit**dim
    counted = own if confined or not anywhere(comm, space.has_row.any()) else own[space.has_row]
    finest = reduce_number(comm, counted.min(initial=np.inf), MPI.MIN)
    classes = np.clip(_CLASSES * np.log2(own / finest) + 0.3183, 0, 255).astype(np.int64)
    sums = reduce_array(
        comm, [np.bincount(classes, w, 256) for w in (None, volumes, widths)], MPI.SUM
    )
    counts, volumes, widths = sums[:, sums[0] > 0]
    opposite, entries = _look_around(space, unit, fineness)
    spacings = (volumes / counts) ** (1 / dim)
    return MeshStatistics(
        finest, max(opposite / unit, finest), counts, spacings, widths / counts, entries
    )
