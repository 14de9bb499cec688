"""The periods of a mesh whose topology joins points that its geometry keeps apart.

Each vertex or node has one *home* among its positions. In a cell it lies some whole periods from
there, and these numbers are its *wraps*.
"""

import itertools
import math
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..arrays import Floats, Ints
from ..la.collective import Ownership, anywhere, reduce_array

_OVERFULL = 1.25  # times its bounding box's volume. The volumes of hexahedra are estimates.
_ASKEW = np.array([1.0, 0.7390851, 0.5671433])  # No seam is normal to this.
_MOST_OFFSETS = 100  # Translations give at most 26 different ones.
_NO_TRANSLATES = (
    "The two sides of this mesh's seam are not translates of each other. A seam that turns, "
    "mirrors or stretches is not supported, and each period must span at least three cells."
)


def _largest(owners: Ownership, items: Ints, values: Floats) -> Floats:
    """For each occurrence of an item, the largest value of all its occurrences on all ranks."""
    low = reduce_array(owners.comm, values.min(axis=0, initial=np.inf), MPI.MIN)
    return owners.read(owners.sum(items, values - low, np.maximum), items) + low


def _offsets(owners: Ownership, items: Ints, points: Floats, tolerance: float) -> Floats:
    """From the home of each occurrence of an item to its position."""
    heights = points @ _ASKEW
    is_home = heights > _largest(owners, items, heights) - tolerance
    lowest = reduce_array(owners.comm, points.min(axis=0, initial=np.inf), MPI.MIN)
    return points - _largest(owners, items, np.where(is_home[:, None], points, lowest))


def _find_periods(comm: MPI.Comm, offsets: Floats, tolerance: float) -> Floats:
    """The shortest independent ones among the offsets of all ranks."""
    offsets = offsets[np.abs(offsets).max(axis=1) > tolerance]
    first = np.unique(np.rint(offsets / (100 * tolerance)), axis=0, return_index=True)[1]
    listed = np.concatenate(comm.allgather(offsets[first[:_MOST_OFFSETS]]))
    periods = np.zeros((0, 3))
    for offset in listed[np.argsort(np.linalg.norm(listed, axis=1), kind="stable")]:
        if np.linalg.matrix_rank(more := np.vstack([periods, offset]), 100 * tolerance) == len(
            more
        ):
            periods = more
    return np.where(np.abs(periods) > tolerance, periods, 0.0)


class Seams(NamedTuple):
    """Those of the owned cells.

    Attributes:
        periods: One translation in each row.
        vertices: By cell and corner, the global vertex,
        homes: its home,
        wraps: and its wraps.
        total: The number of vertices.
        spans: How many periods the mesh spans along each of them. A jagged seam has more than one.
    """

    periods: Floats
    vertices: Ints
    homes: Floats
    wraps: Ints
    total: int
    spans: Floats

    @property
    def dual(self) -> Floats:
        """The matrix that takes a point, as a row, to its coordinates in periods."""
        return np.linalg.pinv(self.periods)

    def node_wraps(self, owners: Ownership, nodes: Ints, points: Floats) -> Ints:
        """The wraps of global nodes at these points, both by cell."""
        tolerance = 1e-6 * np.linalg.norm(self.periods, axis=1).min()
        offsets = _offsets(owners, nodes.ravel(), points.reshape(-1, 3), tolerance)
        return (
            np.rint(offsets @ self.dual).astype(np.int64).reshape(*nodes.shape, len(self.periods))
        )

    def farthest(self, reach: float) -> Ints:
        """By period, the last image that comes within ``reach`` of the mesh."""
        return (self.spans + reach * np.linalg.norm(self.dual, axis=0)).astype(np.int64)

    def shifts(self, reach: float) -> Ints:
        """The wraps of all those images."""
        ranges = (range(-k, k + 1) for k in self.farthest(reach))
        return np.array(list(itertools.product(*ranges)))


def find_seams(mesh: Mesh, x: Floats, cells: Ints, volume: float, tolerance: float) -> Seams | None:
    """None unless a vertex has two positions. ``cells`` lists each owned cell's rows of ``x``."""
    comm, dim, index_map = mesh.comm, mesh.topology.dim, mesh.topology.index_map(0)
    if index_map.size_global == mesh.geometry.index_map().size_global:
        return None
    corners = mesh.topology.connectivity(dim, 0).array[: cells.size]
    vertices, points = index_map.local_to_global(corners), x[cells.ravel()]
    owners = Ownership(comm, index_map.size_local)
    offsets = _offsets(owners, vertices, points, tolerance)
    periods = _find_periods(comm, offsets, tolerance)
    if not len(periods):
        return None
    dual = np.linalg.pinv(periods)
    wraps = np.rint(offsets @ dual).astype(np.int64)
    across = np.linalg.svd(periods[:, :dim])[2][len(periods) :]
    coordinates = np.hstack([points @ dual, points[:, :dim] @ across.T])
    ends = [(sign * coordinates).max(axis=0, initial=-np.inf) for sign in (-1, 1)]
    spans, widths = np.split(reduce_array(comm, ends, MPI.MAX).sum(axis=0), [len(periods)])
    room = math.sqrt(np.linalg.det(periods @ periods.T)) * widths.prod()
    misfit = np.abs(offsets - wraps @ periods).max(initial=0.0)
    if anywhere(comm, misfit > tolerance or len(periods) > dim or volume > _OVERFULL * room):
        raise ValueError(_NO_TRANSLATES)
    # All copies of a vertex must agree to the last bit, or their cells would not touch.
    homes = _largest(owners, vertices, points - wraps @ periods)
    by_cell = (a.reshape(*cells.shape, *a.shape[1:]) for a in (vertices, homes, wraps))
    return Seams(periods, *by_cell, owners.total, spans)  # type: ignore[arg-type,call-arg]


def refuse_overlap(volume: float, extent: Floats) -> None:
    """Raise if the cells cannot fit into the box around them, as when some wrap around."""
    if volume > _OVERFULL * extent.prod():
        raise ValueError(
            "The mesh is folded: its cells overlap. Remove any duplicate cells, and those that "
            "wrap around from one side to the other. Periodic meshes keep their geometry cut open, "
            "as those of meshing.create_periodic_box do."
        )
