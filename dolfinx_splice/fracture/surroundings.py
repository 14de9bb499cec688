"""A rank's own cells and those within a horizon of them, through which it can trace bonds."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Bools, Ints
from ..geometry.halo import find_recipients
from ..la.collective import send_to
from .body import Body
from .loops.tracing import Stars, trace
from .loops.tree import create_tree, find_pairs, mark_balls

_SLACK = 0.62  # of a simplex's diameter: no point of it is farther from all of its corners
_SHORTER = 1 - 1e-6  # On a lattice, rounding must not decide on a bond as long as the horizon.


class TracedBonds(NamedTuple):
    """Pairs of vertices whose segments stay in the mesh, and each one's share in each cell."""

    ends: Ints
    shares: csr_array

    def take(self, chosen: Bools) -> "TracedBonds":
        """Some of them."""
        rows = np.flatnonzero(chosen)
        return self if len(rows) == len(chosen) else TracedBonds(self.ends[rows], self.shares[rows])

    def extreme(self, function: np.ufunc, values: np.ndarray) -> np.ndarray:
        """The least or the largest value of the cells that each one crosses."""
        starts = self.shares.indptr[:-1]
        return function.reduceat(values[self.shares.indices], starts) if len(starts) else values[:0]


class Surroundings:
    """The owned cells come first.

    Attributes:
        vertices: The global index of each vertex, in ascending order.
        cells: The global index of each cell.
        horizons: By vertex.
        cell_horizons: The largest of each cell's vertices. No longer bond crosses the cell.
    """

    def __init__(self, body: Body) -> None:
        space, comm, self._body = body.space, body.comm, body
        own = body.at_corners(body.horizons).max(axis=0)
        corners, self.cells = space.cell_nodes, body.cells.start + np.arange(body.cells.count)
        self.vertices = body.nodes.global_indices
        if comm.size > 1:
            targets = space.boxes + own[:, None, None] * [[-1], [1]]
            sent, ranks = find_recipients(comm, space.boxes, targets, 1e-9 * space.sizes[1])
            sent, ranks, corners = (
                sent[ranks != comm.rank],
                ranks[ranks != comm.rank],
                self.vertices[corners],
            )
            halo, others = send_to(comm, ranks, self.cells[sent], corners[sent])
            self.cells = np.append(self.cells, halo)
            self.vertices, corners = np.unique(np.vstack([corners, others]), return_inverse=True)
        self.read_halo = body.cells.reader(self.cells[body.cells.count :])
        self.read_vertices = body.nodes.reader(self.vertices)
        x, corners = self.read_vertices(body.x[: body.nodes.count]), corners.astype(np.int32)
        corners = corners.reshape(-1, body.dim + 1)
        arrays = (
            np.ones(corners.size, bool),
            corners.ravel(),
            np.arange(0, corners.size + 1, body.dim + 1),
        )
        self._incidence = csr_array(arrays, (len(corners), len(x))).T.tocsr()
        starts, members = self._incidence.indptr, self._incidence.indices
        self.mesh = Stars(x, corners, starts.astype(np.int64), members.astype(np.int32, copy=False))
        self.horizons = _SHORTER * self.read_vertices(body.horizons)
        self.keys, self.cell_horizons = (
            self.read_vertices(body.vertex_keys),
            _SHORTER * self.with_halo(own),
        )
        diameters = self.with_halo(space.diameters)[members]
        self._tree = create_tree(
            x, _SLACK * (np.maximum.reduceat(diameters, starts[:-1]) if len(x) else diameters)
        )

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Values by owned cell, as values by cell."""
        return (
            values
            if self._body.comm.size == 1
            else np.concatenate([values, self.read_halo(values)])
        )

    def to_owners(self, cells: Ints) -> Ints:
        """The owned cells that any rank lists."""
        return np.flatnonzero(self._body.cells.mark(self.cells[cells]))

    def around(self, cells: Ints) -> tuple[Bools, Ints]:
        """The vertices that a bond through these cells may end at, and the cells it may cross."""
        corners = self.mesh.x[self.mesh.cells[cells]]
        centres = corners.mean(axis=1)
        radii = np.sqrt(((corners - centres[:, None]) ** 2).sum(axis=2).max(axis=1))
        balls = np.column_stack([centres, radii + self.cell_horizons[cells]])
        inside, near = np.zeros((2, len(self.vertices)), dtype=bool)
        mark_balls(self._tree, balls, np.zeros(len(self._tree.boxes), dtype=bool), inside, near)
        crossed = np.zeros(len(self.cells), dtype=bool)
        crossed[self._incidence[np.flatnonzero(near)].indices] = True
        return inside, np.flatnonzero(crossed)

    def in_space_order(self, vertices: Bools) -> Ints:
        """The marked vertices, so that consecutive ones are near each other."""
        return self._tree.order[vertices[self._tree.order]]

    def count_pairs(self, sources: Ints, partners: Bools, pairs: Any = None) -> int:
        """The number of pairs of a source and a partner in reach. ``pairs`` gets those that fit."""
        pairs = np.empty((0, 2), dtype=np.int32) if pairs is None else pairs
        return find_pairs(
            self._tree, self.mesh.x, self.horizons, self.keys, partners, sources, pairs
        )

    def find_pairs(self, sources: Ints, partners: Bools, guess: int) -> Ints:
        """Those pairs, of which there are about ``guess``."""
        while (
            count := self.count_pairs(sources, partners, pairs := np.empty((guess, 2), np.int32))
        ) >= guess:
            guess = count + 1
        return pairs[:count]

    def trace(self, pairs: Ints) -> tuple[TracedBonds, Bools]:
        """The bonds among these pairs, and which pairs those are."""
        starts, room = (
            np.zeros(len(pairs) + 1, dtype=np.int32),
            2 * self._body.dim**2 * len(pairs) + 64,
        )
        work = np.zeros((2, 5), dtype=np.int64)
        while not trace(
            self.mesh,
            pairs,
            work,
            starts,
            cells := np.empty(room, np.int32),
            shares := np.empty(room),
        ):
            room *= 2
        found = np.diff(starts) > 0
        arrays = (
            shares[: starts[-1]],
            cells[: starts[-1]],
            np.append(starts[:-1][found], starts[-1]),
        )
        return TracedBonds(
            pairs[found], csr_array(arrays, (int(found.sum()), len(self.cells)))
        ), found
