"""The two meshes of the P0-P1 splice, and how their dofs coincide."""

import numpy as np
import numpy.typing as npt
import ufl
from basix.ufl import element
from dolfinx import fem

from ..arrays import Bools, Floats, Ints
from ..compat import cell_nodes, create_mesh
from ..errors import MismatchError
from ..geometry.curved import require_straight_cells
from ..geometry.space import Nodes, Space
from ..interrupts import interruptible
from ..la.cached_value import CachedValue
from ..la.collective import Ownership, anywhere, send_to, shared_errors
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

    The other attributes are for the package's use.
    """

    @interruptible
    def __init__(self, region: NonlocalRegion, collar: Marker | npt.ArrayLike = ()) -> None:
        check_region(region)
        self.region, self.nonlocal_space = region, region.space
        V = self.nonlocal_space
        self.space = space = Space(V)
        if (
            space.degree != 0
            or space.is_box
            or space.block_size != 1
            or space.dim != V.mesh.geometry.dim
            or space.dim > 2
        ):
            raise MismatchError(
                'The P0-P1 splice needs a region on a scalar ("DG", 0) space, on a mesh of '
                "intervals in 1D or of triangles in 2D."
            )
        require_straight_cells(space, space.is_curved)
        outside = (
            NonlocalRegion(V, collar) if callable(collar) else NonlocalRegion.from_cells(V, collar)
        )
        self.collar, self.marked = outside.mask, region.mask
        self.local = ~self.collar & ~self.marked
        if not anywhere(space.comm, self.local.any()):
            raise ValueError(
                "The region leaves no local cell. For a fully nonlocal P0 problem, use "
                "LinearProblem with splice(None, kernel, region)."
            )
        self._cells, x, self._points = self._find_dual(space)
        domain = ufl.Mesh(element("Lagrange", V.mesh.basix_cell(), 1, shape=(space.dim,)))
        local_mesh = create_mesh(space.comm, self._cells, domain, x)
        nodes = space.nodes
        cell_of_point = np.append(
            np.full(len(x) - nodes.count, -1), nodes.global_indices[: nodes.count]
        )
        self._current: CachedValue[Space] = CachedValue(space.comm)
        self._current.get([V.mesh.geometry.x], lambda: space)
        self.local_space = fem.functionspace(local_mesh, ("Lagrange", 1))

        numbers = np.zeros(len(Nodes(self.local_space).global_indices), dtype=np.int64)
        geometry = local_mesh.geometry
        numbers[self.local_space.dofmap.list] = geometry.input_global_indices[
            cell_nodes(local_mesh)
        ]
        #: For each local P1 dof, ghosts too, the global P0 dof at its place; -1 on the boundary.
        self.cell_of: Ints = self._points.read(cell_of_point, numbers)

    def follow_mesh(self) -> None:
        """Move the local mesh with the P0 mesh. ``P0P1Problem`` does so at each solve."""
        self.region.follow_mesh()
        if anywhere(self.space.comm, not np.array_equal(self.region.mask, self.marked)):
            raise ValueError("The region has moved. Create a new P0P1Coupling and problem for it.")
        self.space = self._current.get([self.nonlocal_space.mesh.geometry.x], self._move)

    def _move(self) -> Space:
        space = Space(self.nonlocal_space)
        cells, x, points = self._find_dual(space)
        old, new = (np.unique(np.sort(c, axis=1), axis=0) for c in (self._cells, cells))
        if anywhere(space.comm, not np.array_equal(old, new)):
            raise ValueError(
                "The mesh has moved so that its centroids join into other triangles. Create a new "
                "P0P1Coupling and problem for it."
            )
        geometry = self.local_space.mesh.geometry
        geometry.x[:, : space.dim] = points.read(x, geometry.input_global_indices)
        return space

    def _find_dual(self, space: Space) -> tuple[Ints, Floats, Ownership]:
        """This rank's part of the local mesh's input cells and points, and all ranks' shares."""
        comm, dim = space.comm, space.dim
        inside = ~self.collar[space.cell_nodes[:, 0]]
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
        is_local: Bools = np.append(np.zeros(block, dtype=bool), self.local)
        cells = cells[points.read(is_local, cells.ravel()).reshape(cells.shape).any(axis=1)]
        return cells, np.ascontiguousarray(space.to_mesh_coordinates(x)[:, :dim]), points

    def __repr__(self) -> str:
        return (
            f"P0P1Coupling({self.region}, {self.local_space.dofmap.index_map.size_global} P1 dofs)"
        )
