"""Repartition a mesh so that the ranks share the nonlocal entries, and with them the solve."""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, graph, io
from dolfinx import mesh as meshes

from ..arrays import Floats, Ints
from ..compat import cell_nodes, create_mesh, entity_nodes
from ..interrupts import interruptible
from ..kernels.families import Kernel, horizon_of
from ..la.collective import send_to
from .balance import bisect_points, count_neighbours
from .checks import evaluate_marker
from .space import Space

_LOCAL_ROW = 100  # A local row, with its share of the multigrid cycle, costs this many entries.


@interruptible
def repartition(
    mesh: meshes.Mesh, marker: Callable[[Floats], npt.ArrayLike], horizon: Kernel | float
) -> meshes.Mesh:
    """A copy of the mesh, cut so that each rank has the same work in a solve.

    Assembly shares out its work by itself. This also balances the solver and the memory.

    Args:
        mesh: The mesh.
        marker: Marks the nonlocal region, as for ``NonlocalRegion``.
        horizon: A kernel, or its horizon.

    Returns:
        A mesh without ghost cells. ``transfer_tags`` carries tags over to it.
    """
    comm, geometry = mesh.comm, mesh.geometry
    space = Space(fem.functionspace(mesh, ("Lagrange", 1)))
    centres = space.patch.corners.mean(axis=1)
    marked = evaluate_marker(comm, marker, space.to_mesh_coordinates(centres))
    weights = _LOCAL_ROW + marked * count_neighbours(space, centres, horizon_of(horizon))
    parts = bisect_points(comm, centres, weights, comm.size).astype(np.int32)

    # The points keep their input numbers, which create_mesh wants in consecutive blocks.
    owned = geometry.index_map().size_local
    numbers = geometry.input_global_indices[:owned]
    block = max(comm.allgather(numbers.max(initial=0))) // comm.size + 1
    numbers, coordinates = send_to(comm, numbers // block, numbers, geometry.x[:owned])
    x = np.zeros((block, geometry.dim))
    x[numbers % block] = coordinates[:, : geometry.dim]
    cells = geometry.input_global_indices[cell_nodes(mesh)[: len(parts)]]
    domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
    return create_mesh(comm, cells, domain, x, ranks=parts)


def tag_entities(mesh: meshes.Mesh, dim: int, vertices: Ints, values: Ints) -> meshes.MeshTags:
    """Tags for the entities with these input vertex numbers, which any rank may give."""
    entities, values = io.distribute_entity_data(
        mesh, dim, vertices.astype(np.int64), values.astype(np.int32)
    )
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return meshes.meshtags_from_entities(mesh, dim, graph.adjacencylist(entities), values)


def transfer_tags(tags: meshes.MeshTags, old: meshes.Mesh, new: meshes.Mesh) -> meshes.MeshTags:
    """The ``tags`` of the mesh ``old``, on ``new = repartition(old, ...)``."""
    old.topology.create_connectivity(tags.dim, old.topology.dim)
    old.topology.create_connectivity(old.topology.dim, tags.dim)
    nodes = entity_nodes(old, tags.dim, tags.indices)
    result = tag_entities(new, tags.dim, old.geometry.input_global_indices[nodes], tags.values)
    result.name = tags.name
    return result
