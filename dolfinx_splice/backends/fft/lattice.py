"""Recognise a uniform mesh, on which every nonlocal row is the same stencil, shifted."""

import math

from mpi4py import MPI

import numpy as np

from ...arrays import Ints
from ...geometry.patch import Patch
from ...geometry.space import Space
from ...la.collective import Ownership, anywhere, reduce_array, send_to
from .. import tolerance

_SMALL = 100_000  # entries of a stencil that every rank may hold, however small the mesh is


class Lattice:
    """A box of equal squares or cubes, all cut into simplices in the same way.

    Attributes:
        spacing: The step along each axis.
        shape: The number of vertices along each axis.
        positions: The lattice position of each owned node.
        reach: The largest offset of the stencil along each axis.
    """

    def __init__(self, space: Space, steps: Ints, kinds: Ints, reach: Ints) -> None:
        comm, dim, self._kinds, self.reach = space.comm, space.dim, kinds, reach
        self.spacing, self.shape = space.extent[:dim] / steps, tuple(int(n) + 1 for n in steps)
        self.positions = np.rint(space.points[:, :dim] / self.spacing).astype(np.int64)

        # A directory, spread over the ranks, of the node at each position.
        self._directory = Ownership(comm, space.nodes.count)
        flat = np.ravel_multi_index(self.positions.T, self.shape)
        flat, global_indices = send_to(
            comm, self._directory.owners(flat), flat, space.nodes.global_indices[: len(flat)]
        )
        self._global_indices = global_indices[np.argsort(flat)]

    def nodes_at(self, positions: Ints) -> Ints:
        """The global node at each position, an array with the axes first. Collective."""
        return self._directory.read(
            self._global_indices, np.ravel_multi_index(tuple(positions), self.shape)
        )

    def sample_patch(self, reach: Ints) -> Patch:
        """The cells up to ``reach`` steps around a vertex. Nodes are numbered in C order."""
        dim, shape = len(reach), 2 * reach + 1
        used = np.array([np.flatnonzero(kind >> np.arange(1 << dim) & 1) for kind in self._kinds])
        offsets = used[..., None] >> np.arange(dim) & 1
        cubes = np.indices(tuple(shape - 1)).reshape(dim, -1).T
        positions = (cubes[:, None, None] + offsets).reshape(-1, dim + 1, dim)
        corners = np.zeros((*positions.shape[:2], 3))
        corners[..., :dim] = (positions - reach) * self.spacing
        nodes = np.ravel_multi_index(tuple(np.moveaxis(positions, 2, 0)), tuple(shape))
        return Patch(corners, nodes, nodes)


def find_lattice(space: Space, horizon: float, tol: float) -> Lattice | None:
    """The lattice of a P1 space, if it has one, and its stencil is not about as large as that."""
    comm, dim = space.comm, space.dim
    if space.degree != 1 or space.block_size != 1:
        return None
    if anywhere(comm, (space.diameters < (1 - tol) * space.sizes[1]).any()):
        return None
    sides = [(high - low).max(axis=1) for _, low, high in space.bounds()]
    widest = reduce_array(comm, np.max([np.zeros(dim), *sides], axis=0), MPI.MAX)
    steps = np.rint(space.extent[:dim] / widest).astype(np.int64)
    reach = np.minimum(np.ceil(horizon / widest - 1e-9) + 1, steps).astype(np.int64)
    total = space.nodes.total
    if total != np.prod(steps + 1.0) or np.prod(2.0 * reach + 1) > max(_SMALL, total / 16):
        return None
    scales = steps / space.extent[:dim]
    nodes = space.points[:, :dim] * scales
    if anywhere(comm, (np.abs(nodes - np.rint(nodes)) > tolerance.LATTICE_OFFSET * tol).any()):
        return None
    corners = np.rint(space.patch.corners[:, :, :dim] * scales).astype(np.int64)
    within = corners - corners.min(axis=1, keepdims=True)
    # A cell's kind is the set of the cube's corners that it uses.
    kinds = np.unique((1 << (np.minimum(within, 1) @ (1 << np.arange(dim)))).sum(axis=1))
    kinds = np.unique(np.concatenate(comm.allgather(kinds)))
    cells = space.V.mesh.topology.index_map(dim).size_global
    if cells != len(kinds) * math.prod(steps.tolist()):
        return None
    return Lattice(space, steps, kinds, reach)
