"""The two meshes of the P0-P1 splice, and how their dofs coincide."""

import numpy as np
import numpy.typing as npt
import ufl
from basix.ufl import element
from dolfinx import fem, mesh

from ..arrays import Bools, Floats, Ints
from ..errors import MismatchError
from ..parallel.collective import Ownership, anywhere, send_to, shared_errors
from ..parallel.space import Nodes, Space
from .dual_mesh import Rings, dual_intervals, dual_triangles
from .region import Marker, NonlocalRegion, check_region


class P0P1Coupling:
    """A P1 space for the local model, whose dofs are the P0 centroids and the boundary vertices.

    Its mesh covers the domain outside the region, and reaches into the region up to the first
    centroids there.

    Args:
        region: The nonlocal cells, on a P0 space in 1D or 2D. It must not move afterwards.
        collar: The cells outside the domain, as a marker or as local indices. They carry the
            volume condition, and the local mesh ends where they begin.

    Attributes:
        nonlocal_space: The region's P0 space.
        local_space: The P1 space.
    """

    def __init__(self, region: NonlocalRegion, collar: Marker | npt.ArrayLike = ()) -> None:
        check_region(region)
        self.region, self.nonlocal_space = region, region.function_space
        V = self.nonlocal_space
        self._space = space = Space(V)
        if (
            space.degree != 0
            or space.block_size != 1
            or space.dim != V.mesh.geometry.dim
            or space.dim > 2
        ):
            raise MismatchError(
                'The P0-P1 splice needs a region on a scalar ("DG", 0) space, on a mesh of '
                "intervals in 1D or of triangles in 2D."
            )
        outside = (
            NonlocalRegion(V, collar) if callable(collar) else NonlocalRegion.from_cells(V, collar)
        )
        self._collar, self._marked = outside._mask, region._mask
        self._local = ~self._collar & ~self._marked
        if not anywhere(space.comm, self._local.any()):
            raise ValueError(
                "The region leaves no local cell. For a fully nonlocal P0 problem, use "
                "LinearProblem with splice(None, kernel, region)."
            )
        local_mesh, points, cell_of_point = self._create_mesh()
        self.local_space = fem.functionspace(local_mesh, ("Lagrange", 1))

        numbers = np.zeros(len(Nodes(self.local_space).names), dtype=np.int64)
        geometry = local_mesh.geometry
        numbers[self.local_space.dofmap.list] = geometry.input_global_indices[geometry.dofmaps[0]]
        #: For each local P1 dof, ghosts too, the global P0 dof at its place; -1 on the boundary.
        self._cell_of: Ints = points.read(cell_of_point, numbers)

    def _create_mesh(self) -> tuple[mesh.Mesh, Ownership, Ints]:
        """The local mesh, the ranks' shares of its input points, and each point's P0 dof."""
        space, comm, dim = self._space, self._space.comm, self._space.dim
        inside = ~self._collar[space.cell_nodes[:, 0]]
        corners, vertices = space.patch.corners[inside], space.patch.vertices[inside]
        if dim == 2:
            edges = corners[:, 1:] - corners[:, :1]
            clockwise = np.cross(edges[:, 0], edges[:, 1])[:, 2] < 0
            corners[clockwise], vertices[clockwise] = (
                corners[clockwise, ::-1],
                vertices[clockwise, ::-1],
            )

        # Each rank supplies a block of the vertices, followed by its own centroids.
        block = max(comm.allgather(vertices.max(initial=0))) // comm.size + 1
        points = Ownership(comm, block + space.nodes.count)
        ranks = vertices // block
        vertices = points.offsets[ranks] + vertices % block
        nodes = space.cell_nodes[inside, 0]
        others = np.stack([np.roll(vertices, -k, axis=1) for k in range(1, dim + 1)], axis=2)
        *fields, positions = send_to(
            comm,
            ranks.ravel(),
            vertices.ravel(),
            others.reshape(-1, dim),
            (points.start + block + nodes.astype(np.int64)).repeat(dim + 1),
            (space.points[nodes, None] - corners).reshape(-1, 3)[:, :dim],
            corners.reshape(-1, 3),
        )
        rings = Rings(*fields)
        with shared_errors(comm):
            cells = dual_triangles(rings) if dim == 2 else dual_intervals(rings)

        x: Floats = np.concatenate([np.zeros((block, 3)), space.points])
        x[rings.vertex - points.start] = positions
        is_local: Bools = np.append(np.zeros(block, dtype=bool), self._local)
        cells = cells[points.read(is_local, cells.ravel()).reshape(cells.shape).any(axis=1)]
        domain = ufl.Mesh(element("Lagrange", space.V.mesh.basix_cell(), 1, shape=(dim,)))
        result = mesh.create_mesh(comm, cells, domain, space.to_mesh_coordinates(x)[:, :dim])
        return result, points, np.append(np.full(block, -1), space.nodes.names[: space.nodes.count])

    def __repr__(self) -> str:
        return (
            f"P0P1Coupling({self.region}, {self.local_space.dofmap.index_map.size_global} P1 dofs)"
        )
