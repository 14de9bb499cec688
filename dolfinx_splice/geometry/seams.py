"""Refuse a mesh whose topology joins points that its geometry keeps apart."""

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..arrays import Floats, Ints
from ..la.collective import Ownership, anywhere, reduce_number

_WAY_OUT = (
    "Periodic meshes are not supported, because the nonlocal rows would not reach across the seam. "
    "Use the mesh without merged vertices, with boundary conditions or a collar."
)
_OVERFULL = 1.25  # times its bounding box's volume. The volumes of hexahedra are estimates.


def refuse_seams(mesh: Mesh, x: Floats, cells: Ints, tolerance: float) -> None:
    """Raise if a vertex has two positions. ``cells`` lists each owned cell's rows of ``x``."""
    vertices = mesh.topology.index_map(0)
    if vertices.size_global == mesh.geometry.index_map().size_global:
        return
    corners = mesh.topology.connectivity(mesh.topology.dim, 0).array[: cells.size]
    global_indices, points = vertices.local_to_global(corners), x[cells.ravel()]
    owners = Ownership(mesh.comm, vertices.size_local)
    highest = np.column_stack([owners.sum(global_indices, axis, np.maximum) for axis in points.T])
    if anywhere(mesh.comm, (owners.read(highest, global_indices) - points > tolerance).any()):
        raise NotImplementedError(
            f"A vertex of this mesh lies at two places, as on a periodic seam. {_WAY_OUT}"
        )


def refuse_overlap(comm: MPI.Comm, volumes: Floats, extent: Floats) -> None:
    """Raise if the cells cannot fit into the box around them, as when some wrap around."""
    if reduce_number(comm, volumes.sum(), MPI.SUM) > _OVERFULL * extent.prod():
        raise ValueError(
            "The mesh is folded: its cells overlap. Remove any duplicate cells, and those that "
            f"wrap around from one side to the other. {_WAY_OUT}"
        )
