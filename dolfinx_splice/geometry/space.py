"""A DOLFINx function space, checked and read into plain arrays."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from ..arrays import Bools, Floats, Ints, runs
from ..compat import cell_corners, cell_nodes, geometry_shapes
from ..la.collective import Ownership, anywhere, reduce_array, reduce_number, shared_errors
from .checks import check_space
from .fields import node_points, node_shapes
from .loops.cell_maps import create_cells
from .loops.elements import BOX, create_basis
from .patch import Patch, hat_gradients
from .seams import find_seams, refuse_overlap

_CHUNK = 1 << 14  # cells that are measured at once. Fresh memory costs more than the arithmetic.
_STRAIGHT = 1e-7  # of a cell's size, by which its nodes may lie off those of a straight cell


class Nodes(Ownership):
    """The block dofs of a space."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        index_map = V.dofmap.index_map
        super().__init__(V.mesh.comm, index_map.size_local)
        self.global_indices = np.append(np.arange(self.count) + self.start, index_map.ghosts)
        self._read_ghosts = self.reader(self.global_indices[self.count :])

    def with_ghosts(self, values: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Extend the values of the owned nodes to all local ones."""
        return np.concatenate([values, self._read_ghosts(values)])

    def add_ghosts(self, values: Floats) -> Floats:
        """For each owned node, the sum of all ranks' values by local node."""
        return values[: self.count] + self.sum(
            self.global_indices[self.count :], values[self.count :]
        )


def _unify_copies(x: Floats, domain: mesh.Mesh) -> None:
    """Give ghost points their owners' coordinates.

    In a mesh that was turned or moved they may differ by rounding. Its cells would then not touch.
    """
    if domain.comm.size > 1:
        index_map = domain.geometry.index_map()
        owned = index_map.size_local
        x[owned:] = Ownership(domain.comm, owned).read(x, index_map.ghosts)


class Space:
    """The owned cells of a supported space, as they are when it is created.

    ``patch`` and ``boxes`` are large, and a solve on a grid needs neither. Only with ``surfaces``
    may the cells be those of a curve or a surface.

    Attributes:
        is_linear: Whether it is P1 or P0 on simplices.
        has_hats: Whether it is P1 on simplices.
        cell_nodes: The local nodes of each owned cell.
        extent: The size of the whole mesh along each axis.
        volumes: The volume of each owned cell, or an estimate if it is a box.
        slopes: By corner and cell, one over the height. For a box, one row holds their mean.
        diameters: The diagonal of each one's bounding box.
        is_curved: Which owned cells are. Everything else here takes them to be straight.
        seams: Those of a periodic mesh, or None.
        spanned: How many axes the mesh spans. For a curve or a surface that exceeds ``dim``.
        axes: Which of the user's axes each of ours is.
        sizes: The least height and the largest diameter of any cell of the mesh.
    """

    def __init__(
        self, V: fem.FunctionSpace, *, broken: bool = False, surfaces: bool = False
    ) -> None:
        self.V, self.degree = V, check_space(V, broken=broken)
        self.is_box = V.mesh.topology.cell_type.name in ("quadrilateral", "hexahedron")
        self.is_continuous = not V.ufl_element().discontinuous
        self.is_linear = not self.is_box and self.degree == self.is_continuous
        self.has_hats = self.is_linear and self.is_continuous
        self.comm, self.dim = V.mesh.comm, V.mesh.topology.dim
        self.block_size = V.dofmap.index_map_bs
        self.nodes = Nodes(V)
        self._x = self._flatten(V.mesh.geometry.x, surfaces)
        _unify_copies(self._x, V.mesh)
        count = V.mesh.topology.index_map(self.dim).size_local
        self._cells, self.cell_nodes = cell_corners(V.mesh)[:count], V.dofmap.list[:count].copy()
        self.volumes, self.diameters = np.empty((2, count))
        self.slopes = np.empty((1 if self.is_box else self.dim + 1, count), dtype=np.float32)
        self.sizes = self._measure_cells()
        self.is_curved = self._find_curved()
        volume, tolerance = (
            reduce_number(self.comm, self.volumes.sum(), MPI.SUM),
            1e-6 * self.sizes[0],
        )
        self.seams = find_seams(V.mesh, self._x, self._cells, volume, tolerance + self._noise)
        if self.spanned == self.dim:
            refuse_overlap(volume, self.extent[: self.dim])
        elif self.seams or self.is_box:
            raise NotImplementedError(
                "A curve or a surface must consist of intervals or triangles, and have no seam."
            )

    def _flatten(self, raw: Floats, surfaces: bool) -> Floats:
        """The coordinates from the lowest corner on, with the mesh's own axes first."""
        with shared_errors(self.comm):
            if not np.isfinite(raw).all():
                raise ValueError("The mesh has NaN or infinite coordinates.")
        ends = [[(sign * x).max(initial=-np.inf) for x in raw.T] for sign in (-1, 1)]
        low, high = reduce_array(self.comm, ends, MPI.MAX) * [[-1], [1]]
        self._origin, self._noise = low, 8 * np.spacing(np.abs([low, high]).max())
        spanned = high - low > max(1e-12 * (high - low).max(), self._noise)
        self.spanned = max(int(spanned.sum()), self.dim)
        is_turned = self.block_size > 1 and spanned[self.dim :].any()
        if is_turned or (self.spanned > self.dim and not surfaces):
            raise NotImplementedError(
                f"This is a {'surface' if self.dim == 2 else 'curve'} mesh: its {self.dim}D cells "
                "do not lie along the first coordinate axes. Surface meshes and other manifolds "
                "are supported in convolutions only. A flat mesh must have a constant z."
            )
        self.axes = np.argsort(~spanned, kind="stable")
        self.extent = ((high - low) * spanned)[self.axes]
        x = np.zeros((3, len(raw)))
        for row, axis in zip(x, self.axes[spanned[self.axes]], strict=False):
            np.subtract(raw[:, axis], low[axis], out=row)
        return x.T

    def _measure(self, corners: Floats) -> tuple[Floats, Floats, Floats]:
        """The cells' volumes, slopes and least heights."""
        dim = self.dim
        if self.spanned > dim:  # Turn each cell into its own plane.
            edges = (corners - corners[:, :1]).swapaxes(1, 2)
            corners = np.linalg.qr(np.roll(edges, -1, axis=2), "r")[:, :dim].swapaxes(1, 2)
            corners = np.roll(corners, 1, axis=1)
        if self.is_box:  # Each corner spans a simplex with its neighbours.
            own = np.arange(2**dim)[:, None]
            corners = corners[:, np.hstack([own, own ^ 2 ** np.arange(dim)])]
            corners = corners.reshape(-1, dim + 1, dim)
        volumes, gradients = hat_gradients(corners)
        slopes = np.sqrt(np.einsum("kan,kan->kn", gradients, gradients))
        heights = 1 / slopes.max(axis=0)
        if not self.is_box:
            return volumes, slopes, heights
        turns = np.linalg.det(corners[:, 1:] - corners[:, :1]).reshape(-1, 2**dim)
        turns *= (-1) ** (own >> np.arange(dim)).sum(axis=1)
        is_convex = (turns * turns[:, :1] > 0).all(axis=1)
        return (
            np.abs(turns).mean(axis=1),
            slopes[1:].reshape(dim, *turns.shape).mean(axis=(0, 2)),
            heights.reshape(turns.shape).min(axis=1) * is_convex,
        )

    def _measure_cells(self) -> tuple[float, float]:
        heights, diameters = np.empty_like(self.diameters), self.diameters
        for part in runs(len(heights), _CHUNK):
            corners = self.corners(part)
            self.volumes[part], self.slopes[:, part], heights[part] = self._measure(corners.T)
            diagonals = np.ptp(corners, axis=1)
            diameters[part] = np.sqrt(np.einsum("an,an->n", diagonals, diagonals))
        with shared_errors(self.comm):
            flat = np.flatnonzero(~(heights > 1e-9 * diameters + self._noise))
            if len(flat):
                raise ValueError(
                    "The mesh has a degenerate cell, flat or not convex, at "
                    f"{self.describe(self._x[self._cells[flat[0]]].mean(axis=0))}. Remesh, or "
                    "remove the cell."
                )
        ends = [-heights.min(initial=np.inf), diameters.max(initial=0.0)]
        least, largest = reduce_array(self.comm, ends, MPI.MAX)
        return -float(least), float(largest)

    def _find_curved(self) -> Bools:
        nodes = cell_nodes(self.V.mesh)[: len(self._cells)]
        if nodes.shape == self._cells.shape:
            return np.zeros(len(nodes), dtype=bool)
        offsets = self._x[nodes] - geometry_shapes(self.V.mesh) @ self._x[self._cells]
        return np.abs(offsets).max(axis=(1, 2)) > _STRAIGHT * self.diameters + self._noise

    def one_component(self) -> "Space":
        """The same nodes and cells, with one unknown for each node."""
        scalar = copy.copy(self)
        scalar.block_size = 1
        return scalar

    def corners(self, cells: Ints | slice) -> Floats:
        """Those of some owned cells as in ``patch``, but by axis of the mesh, corner and cell."""
        return self._x.T[: self.spanned].take(self._cells[cells].T, axis=1)

    def bounds(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Runs of owned cells, with the low and the high ends of their boxes by axis and cell."""
        for part in runs(len(self._cells), _CHUNK):
            corners = self.corners(part)
            yield part, corners.min(axis=1), corners.max(axis=1)

    @cached_property
    def boxes(self) -> Floats:
        """The bounding box of each owned cell."""
        boxes = np.zeros((len(self._cells), 2, 3))
        for part, low, high in self.bounds():
            for axis in range(self.spanned):
                boxes[part, 0, axis], boxes[part, 1, axis] = low[axis], high[axis]
        return boxes

    @cached_property
    def patch(self) -> Patch:
        """The owned cells, with the mesh's lowest corner moved to the origin."""
        vertices = nodes = self.nodes.global_indices.take(self.cell_nodes)
        if not (self.degree == 1 and self.is_continuous):
            vertices = self.V.mesh.geometry.input_global_indices.take(self._cells)
        return Patch(self._x.take(self._cells, axis=0), vertices, nodes)

    @cached_property
    def wraps(self) -> Ints:
        """On a periodic mesh, those of each owned cell's nodes."""
        assert self.seams is not None
        corners = self._x.take(self._cells, axis=0)
        return self.seams.node_wraps(self.nodes, self.patch.nodes, node_shapes(self.V) @ corners)

    def to_mesh_coordinates(self, points: Floats) -> Floats:
        """Undo the shift of ``patch``."""
        return points[..., np.argsort(self.axes)] + self._origin

    def describe(self, point: Floats) -> str:
        """A point of ``patch`` in the user's coordinates, for a message."""
        values = self.to_mesh_coordinates(point)[: self.V.mesh.geometry.dim]
        return "(" + ", ".join(f"{value:.9g}" for value in values) + ")"

    @cached_property
    def points(self) -> Floats:
        """Where the owned nodes lie."""
        return node_points(self.V, self._x)

    @cached_property
    def midpoints(self) -> Floats:
        """The mean of each owned cell's corners, in the user's coordinates."""
        return self.V.mesh.geometry.x[self._cells].mean(axis=1)

    @cached_property
    def is_bent(self) -> bool:
        """Whether any rank has a cell whose map is not affine."""
        if not self.is_box:
            return False
        cells = create_cells(*self.patch, create_basis(self.element, BOX, self.dim), BOX, self.dim)
        return anywhere(self.comm, cells.bent.any())

    @property
    def element(self) -> Any:
        """The scalar Basix element."""
        return self.V.ufl_element().basix_element

    @cached_property
    def facet_corners(self) -> Ints:
        """The corners of each facet of a cell."""
        return np.array(basix.topology(self.V.mesh.basix_cell())[self.dim - 1])

    def as_simplices(self, facets: Floats) -> Floats:
        """Facets by their corners, with a hexahedron's cut into two triangles each."""
        if facets.shape[-2] == 4:
            facets = facets[..., [[0, 1, 2], [1, 2, 3]], :]
        return facets.reshape(-1, self.dim, 3)

    def sum_at_nodes(self, values: Floats) -> Floats:
        """The sum over each owned node's cells, of values by owned cell, or by node and cell."""
        nodes, local = self.nodes, np.zeros(len(self.nodes.global_indices))
        columns = self.cell_nodes.T
        for column, own in zip(columns, np.broadcast_to(values, columns.shape), strict=True):
            np.add.at(local, column, own)
        return nodes.add_ghosts(local)

    def cells_of(self, marked: Bools) -> Ints:
        """The owned cells that have a marked node, given the marks of the owned nodes."""
        return np.flatnonzero(self.nodes.with_ghosts(marked).take(self.cell_nodes.T).any(axis=0))

    def connect_facets(self) -> None:
        """Make the mesh's topology link its facets and its cells."""
        self.V.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.V.mesh.topology.create_connectivity(self.dim, self.dim - 1)

    @cached_property
    def outer_facets(self) -> tuple[Ints, Ints]:
        """The cell of each owned facet on the mesh's boundary, and its position in that cell."""
        topology, dim = self.V.mesh.topology, self.dim
        self.connect_facets()
        facets = mesh.exterior_facet_indices(topology)
        if dim == 1:  # Without ghost cells, DOLFINx also lists the points where two ranks meet.
            vertices = topology.index_map(0)
            ends = topology.connectivity(1, 0).array[: 2 * len(self.cell_nodes)]
            valence = Ownership(self.comm, vertices.size_local).sum(
                vertices.local_to_global(ends), np.ones(len(ends))
            )
            facets = facets[valence[facets] == 1]
        to_cells = topology.connectivity(dim - 1, dim)
        cells = to_cells.array[to_cells.offsets[facets]]
        own = topology.connectivity(dim, dim - 1).array.reshape(-1, len(self.facet_corners))[cells]
        return cells, (own == facets[:, None]).argmax(axis=1)

    @cached_property
    def boundary(self) -> tuple[Floats, Ints]:
        """The corners and the local nodes of the simplices that make up ``outer_facets``.

        For P0, the node is the cell's.
        """
        (cells, position), layout = self.outer_facets, self.V.dofmap.dof_layout
        corners = self._x[self._cells[cells[:, None], self.facet_corners[position]]]
        facets = range(len(self.facet_corners))
        on_facet = np.array([layout.entity_closure_dofs(self.dim - 1, k) or [0] for k in facets])
        nodes = self.V.dofmap.list[cells[:, None], on_facet[position]]
        return self.as_simplices(corners), nodes.repeat(1 + (corners.shape[1] == 4), axis=0)

    @cached_property
    def on_boundary(self) -> Bools:
        """Which owned nodes have a basis function that does not vanish on the boundary."""
        return self.nodes.mark(self.nodes.global_indices[self.boundary[1].ravel()])

    @property
    def has_row(self) -> Bools:
        """Which owned nodes can have a nonlocal row: a hat on the boundary cannot."""
        return ~self.on_boundary if self.degree else np.ones(self.nodes.count, dtype=bool)
