"""The cells in reach of a rank's rows, arranged for the pair loop, and the rows that they give."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...geometry.halo import fetch_images
from ...geometry.loops.cell_maps import Cells, create_cells
from ...geometry.loops.elements import BOX, SIMPLEX, create_basis
from ...geometry.loops.neighbours import pairs_in_reach
from ...geometry.loops.search import bounding_boxes, sort_boxes
from ...geometry.patch import Patch, support_balls
from ...geometry.space import Space
from ...la.sparse import fold_columns, from_csr
from ..loops.finishing import Sieve, add_blocks, add_transpose, compact
from ..loops.pattern import create_pattern
from .loops.pairs import Pairs, Sums


class Fetched(NamedTuple):
    """What a rank is sent of each cell.

    Attributes:
        columns: Its global nodes in the space of the columns.
        outer: Which of its facets lie on the boundary.
    """

    corners: Floats
    vertices: Ints
    rows: Ints
    columns: Ints
    midpoints: Floats
    coefficient: Floats
    outer: Ints


def fetch(
    rows: Space,
    columns: Space,
    targets: Floats,
    reach: float,
    coefficient: Floats | None,
    among: Ints | None = None,
) -> Fetched:
    """The cells within ``reach`` of this rank's target boxes, as in ``fetch_images``."""
    outer = np.zeros((len(rows.V.dofmap.list), len(rows.facet_corners)), dtype=np.uint8)
    outer[rows.outer_facets] = 1
    coefficient = np.ones(len(rows.boxes)) if coefficient is None else coefficient
    arrays = [rows.midpoints, coefficient, outer]
    return Fetched(*fetch_images(rows, columns, targets, reach, arrays, among)[0])


def channels_of(size: int) -> Ints:
    """The pairs of axes that a bond's symmetric block has, or one row of -1 for a scalar."""
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    return np.array(pairs if size > 1 else [(-1, -1)])


class CellPatch:
    """Fetched cells in units. Those that have a wanted row come first.

    The unknowns are the columns' nodes, followed by the rows' if those belong to another space.

    Attributes:
        leading: How many cells have a wanted row.
        wanted: Which unknowns are wanted rows.
    """

    def __init__(
        self, data: Fetched, global_indices: Ints, rows: Space, columns: Space, unit: float
    ) -> None:
        self._rows, self._columns = rows, columns
        order = sort_boxes(bounding_boxes(data.corners))
        leads = np.isin(data.rows, global_indices).any(axis=1)[order]
        order, self.leading = np.concatenate([order[leads], order[~leads]]), int(leads.sum())
        self.data = data = Fetched._make(array[order] for array in data)
        corners, shape = data.corners / unit, BOX if rows.is_box else SIMPLEX
        self.boxes, self.midpoints = bounding_boxes(corners), np.ascontiguousarray(data.midpoints.T)

        def number(space: Space, nodes: Ints, first: int) -> tuple[Ints, Floats, Cells]:
            found, local = np.unique(nodes, return_inverse=True)
            balls = support_balls(Patch(corners, nodes, nodes), local, len(found))
            basis = create_basis(space.element, shape, space.dim)
            return (
                found,
                balls,
                create_cells(corners, data.vertices, local + first, basis, shape, space.dim),
            )

        self.global_indices, self.balls, self.second = number(columns, data.columns, 0)
        self.first, self.wanted = self.second, np.isin(self.global_indices, global_indices)
        if rows is not columns:
            found, balls, self.first = number(rows, data.rows, len(self.global_indices))
            self.wanted = np.append(np.zeros_like(self.wanted), np.isin(found, global_indices))
            self.global_indices, self.balls = (
                np.append(self.global_indices, found),
                np.vstack([self.balls, balls]),
            )

    def boundary_facets(self) -> tuple[Cells, Floats]:
        """The facets on the boundary, and their corners."""
        space, first = self._rows, self.first
        cells, facets = np.nonzero(self.data.outer)
        if space.is_box:
            reference = (np.arange(2**space.dim)[:, None] >> np.arange(3) & 1).astype(float)
            own = reference[space.facet_corners]
            facing = (2 * own[:, 0] - 1) * (np.ptp(own, axis=1) == 0) * (np.arange(3) < space.dim)
        else:
            own = np.eye(4, 3, -1)[space.facet_corners]
            slopes = np.vstack([-np.ones(space.dim), np.eye(space.dim)])
            facing = np.zeros((space.dim + 1, 3))
            facing[:, : space.dim] = -space.dim * (slopes if space.dim > 1 else slopes[::-1])
        parts = own[:, np.minimum(np.arange(4), space.dim - 1)]
        fields = {
            name: getattr(first, name)[cells]
            for name in ("corners", "vertices", "maps", "bent", "nodes")
        }
        boundary_facets = first._replace(
            parts=np.ascontiguousarray(parts[facets]), facing=facing[facets], **fields
        )
        return boundary_facets, first.corners[cells[:, None], space.facet_corners[facets]]

    def pairs(self, mirrored: bool) -> Iterator[Pairs]:
        """Lists of the pairs that serve the wanted rows, with unit weights.

        With ``mirrored``, each is listed one way only.
        """
        for listed in pairs_in_reach(self.boxes[: self.leading], self.boxes, mirrored):
            yield Pairs(*listed, np.ones(len(listed[2])), np.zeros(0), self.leading)

    def pairs_with_boundary(self, corners: Floats) -> Iterator[Pairs]:
        """The same for pairs of a cell and one of the boundary facets that have these corners."""
        boxes = bounding_boxes(corners)
        order = sort_boxes(boxes)
        for cells, starts, found in pairs_in_reach(self.boxes[: self.leading], boxes[order]):
            yield Pairs(cells, starts, order[found], np.ones(len(found)), np.zeros(0), self.leading)

    def own_sizes(self, sums: Sums) -> Floats:
        """For each wanted node, the size of the diagonal terms that the other entries cancel."""
        diagonals = np.abs(np.einsum("cnii->cni", sums.blocks[:, : self.leading])).max(axis=0)
        nodes = self.first.nodes[: self.leading].ravel()
        return np.bincount(nodes, diagonals.ravel(), len(self.wanted))[self.wanted]

    def create_sums(self, mirrored: bool) -> Sums:
        """Zeros for the wanted rows."""
        helpers = np.zeros_like(self.wanted)
        helpers[self.first.nodes[: self.leading]] = mirrored
        pattern = create_pattern(self.balls, self.wanted, helpers & ~self.wanted)
        channels, size = len(channels_of(self._rows.block_size)), self.first.nodes.shape[1]
        values = (
            pattern.values[None] if channels == 1 else np.zeros((channels, len(pattern.values)))
        )
        blocks, line = (
            np.zeros((channels, len(self.boxes), size, size)),
            np.zeros((len(self.global_indices), channels, size)),
        )
        return Sums(pattern, values, blocks, line, mirrored)

    def finish(self, sums: Sums, factor: float) -> sparse.csr_array:
        """The wanted rows, with global columns."""
        pattern, size = sums.pattern, self._rows.block_size
        for values, lower in zip(sums.values, sums.blocks[:, : self.leading], strict=True):
            channel = pattern._replace(values=values)
            if sums.mirrored:
                add_transpose(channel)
            if lower.any():
                blocks = lower + np.tril(lower, -1).transpose(0, 2, 1)
                add_blocks(channel, self.first.nodes[: self.leading].astype(np.int32), blocks)
        starts, global_indices = (
            pattern.starts[: pattern.wanted + 1],
            self.global_indices.astype(PETSc.IntType),
        )
        if not np.isfinite(sums.values[:, : starts[-1]].sum()):
            raise ValueError(
                "A jump has infinite energy under this kernel, and u can jump here: P0 does "
                "between cells, and any element across a slit. Keep s below 1/2, or for a slit "
                'pass exterior="opaque".'
            )
        shape = size * pattern.wanted, size * self._columns.nodes.total
        if size == 1:
            compact(
                pattern,
                Sieve(global_indices, factor, np.ones(len(global_indices)), 0.0, np.zeros(0)),
            )
            rows = from_csr(
                (starts, pattern.columns[: starts[-1]], pattern.values[: starts[-1]]), shape
            )
            return fold_columns(rows) if self._rows.seams else rows
        used = np.flatnonzero(sums.values[:, : starts[-1]].any(axis=0))
        blocks, (k, m) = np.empty((len(used), size, size)), channels_of(size).T
        blocks[:, k, m] = blocks[:, m, k] = factor * sums.values[:, used].T
        arrays = (
            blocks,
            global_indices[pattern.columns[used]] % self._columns.nodes.total,
            np.searchsorted(used, starts).astype(global_indices.dtype),
        )
        rows = sparse.bsr_array(arrays, shape=shape).tocsr()
        return fold_columns(rows) if self._rows.seams else rows
