"""A box whose opposite sides are joined."""

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import mesh

from .. import compat
from ..arrays import Bools, Ints
from ..interrupts import interruptible
from ..la.capacity import MOST_INDICES, require_memory

_CELLS = ("interval", "triangle", "tetrahedron")
_CELL_BYTES = 600  # that DOLFINx and this module need at their peak


def _share(comm: MPI.Comm, shape: Ints) -> Ints:
    """This rank's run of the indices of an array."""
    start, end = (int(shape.prod()) * rank // comm.size for rank in (comm.rank, comm.rank + 1))
    return np.transpose(np.unravel_index(np.arange(start, end), shape))


def _simplices(origins: Ints) -> Ints:
    """By simplex, corner and axis: each path along the edges from a cube's origin to its end."""
    dim = origins.shape[1]
    steps = np.eye(dim, dtype=np.int64)[list(itertools.permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    return (origins[:, None, None] + paths).reshape(-1, dim + 1, dim)


def _check(low: npt.NDArray, high: npt.NDArray, counts: Ints, joined: Bools) -> None:
    if not (
        low.shape == high.shape == counts.shape == joined.shape and low.shape in [(1,), (2,), (3,)]
    ):
        raise ValueError("lower, upper, cells and periodic each need one entry for 1 to 3 axes.")
    if not (np.isfinite([low, high]).all() and (low < high).all()):
        raise ValueError(f"lower must lie below upper, but they are {low} and {high}.")
    if counts.dtype.kind not in "iu" or joined.dtype.kind != "b":
        raise TypeError("cells must hold integers, and periodic True or False.")
    if (counts < np.where(joined, 3, 1)).any():
        raise ValueError(f"An axis needs a cell, and a periodic one at least three. Got {counts}.")
    if counts.prod(dtype=float) > MOST_INDICES:
        raise MemoryError(f"A mesh of {counts} cells is too large.")


@interruptible
def create_periodic_box(
    comm: MPI.Comm,
    lower: npt.ArrayLike,
    upper: npt.ArrayLike,
    cells: npt.ArrayLike,
    periodic: Sequence[bool] | None = None,
) -> mesh.Mesh:
    """A mesh of intervals, triangles or tetrahedra, on which all continuous functions are periodic.

    Its topology joins opposite sides, and its geometry stays cut open.

    Args:
        comm: The ranks.
        lower: The lowest corner, with one to three coordinates.
        upper: The highest corner.
        cells: The number of intervals along each axis.
        periodic: Which axes are. By default all are.

    Example:
        >>> torus = create_periodic_box(MPI.COMM_SELF, (0, 0), (1, 1), (4, 4))
        >>> torus.topology.index_map(0).size_global
        16
    """
    low, high = (np.atleast_1d(np.asarray(corner, dtype=float)) for corner in (lower, upper))
    counts = np.atleast_1d(cells)
    joined = np.ones(counts.shape, dtype=bool) if periodic is None else np.atleast_1d(periodic)
    _check(low, high, counts, joined)
    dim, shape, steps = len(counts), counts + ~joined, (high - low) / counts
    needed = _CELL_BYTES * (1, 2, 6)[dim - 1] * counts.prod(dtype=float) / comm.size
    require_memory(comm, needed, "This mesh", "Use fewer cells, or more machines.")
    element = basix.ufl.element("Lagrange", _CELLS[dim - 1], 1, shape=(dim,))
    vertices = np.ravel_multi_index(_simplices(_share(comm, counts)).T, shape, mode="wrap").T
    merged = compat.create_mesh(
        comm,
        np.ascontiguousarray(vertices),
        ufl.Mesh(element),
        np.ascontiguousarray(low + _share(comm, shape) * steps),
        ghost_mode=mesh.GhostMode.shared_facet,
    )
    numbers = merged.geometry.input_global_indices[compat.cell_nodes(merged)]
    indices = np.array(np.unravel_index(numbers, shape))
    is_across = np.ptp(indices, axis=2, keepdims=True) > 1
    indices = np.where(is_across & (indices == 0), counts[:, None, None], indices)
    used, nodes = np.unique(np.ravel_multi_index(indices, counts + 1), return_inverse=True)
    points = low + np.transpose(np.unravel_index(used, counts + 1)) * steps
    return compat.with_geometry(merged, element, nodes.reshape(numbers.shape), points, used)
