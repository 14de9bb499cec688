"""The moments of a space's functions, or of their gradients, against the splines of a grid."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from petsc4py import PETSc

import basix
import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...parallel.lifetime import create_vector
from ...parallel.space import Space
from ...quadrature import splines
from ...quadrature.cells.geometry import jacobians
from .fourier import Fourier
from .plan import Plan

_CHUNK = 1 << 15  # quadrature points that are handled at once


class _Batch(NamedTuple):
    """Cells with one rule.

    Attributes:
        points: By cell, axis and point, in steps from the corner of the rank's part of the grid.
        weights: By cell and point.
        basis: By derivative, cell, point and node. Values have one cell, which stands for all.
    """

    nodes: Ints
    points: Floats
    weights: Floats
    basis: Floats
    cells: Ints


@cache
def _rule(cell: basix.CellType, degree: int) -> tuple[Floats, Floats]:
    kind = basix.QuadratureType.default
    if degree <= {basix.CellType.triangle: 30, basix.CellType.tetrahedron: 15}.get(cell, 0):
        kind = basix.QuadratureType.xiao_gimbutas  # Its weights are positive.
    points, weights = basix.make_quadrature(cell, degree, rule=kind)
    return np.asarray(points), np.asarray(weights)


class Projection:
    """The way from the owned dofs to fields on a grid, through some of the owned cells, and back.

    A field is one derivative of one component, in that order.

    Attributes:
        fields: Their number.
        points: How many quadrature points this rank needed.
    """

    def __init__(
        self, space: Space, cells: Ints, plan: Plan, unit: float, fourier: Fourier, gradients: bool
    ) -> None:
        self._space, self._cells, self._fourier, self._gradients = space, cells, fourier, gradients
        self._step, self.points = plan.step * unit, 0
        degrees = plan.degrees(space.diameters[cells] / unit) + space.degree - gradients
        least = 2 * (space.degree - gradients) + 2 * space.is_box * space.dim
        degrees = np.maximum(degrees, max(least, 1))
        coarseness = 2 ** np.maximum(np.log2(degrees).astype(np.int64) - 3, 0)
        self._degrees = -(-degrees // coarseness) * coarseness
        self._boxes, self._corner, self._way = self._lay_out()
        self._vector = create_vector(space.V)
        self._moments = np.zeros((space.dim if gradients else 1, self._boxes.starts[-1]))
        self.fields = len(self._moments) * space.block_size
        for batch in self._batches():
            self.points += batch.weights.size
            for basis, moments in zip(batch.basis, self._moments, strict=True):
                splines.add_moments(self._boxes, *batch[:3], np.ascontiguousarray(basis), moments)

    @property
    def nbytes(self) -> int:
        """The memory that this rank holds for it."""
        arrays = self._moments, self._degrees, *self._boxes
        return sum(array.nbytes for array in arrays) + 12 * int(self._way[1].getSize())

    def _lay_out(self) -> tuple[splines.Boxes, Ints, tuple[PETSc.Scatter, PETSc.Vec]]:
        space, dim, count = self._space, self._space.dim, len(self._space.nodes.names)
        low, high = (
            np.full((count, 3), np.iinfo(np.int32).max, np.int32),
            np.zeros((count, 3), np.int32),
        )
        low[:, : 3 - dim], high[:, : 3 - dim] = 0, 1
        for start in range(0, len(self._cells), _CHUNK):
            chunk = self._cells[start : start + _CHUNK]
            nodes = space.cell_nodes.take(chunk, axis=0)
            splines.cover_nodes(space.corners(chunk), nodes, self._step, low, high)
        unused = high[:, 2] == 0
        corner = np.array([0 if unused.all() else own[~unused].min() for own in low.T])
        sizes, low = high - low, low - corner.astype(np.int32)
        sizes[unused] = low[unused] = 0
        starts = np.append(0, (sizes[:, 0] * sizes[:, 1].astype(np.int64) * sizes[:, 2]).cumsum())
        shape = [(low[:, axis] + sizes[:, axis]).max(initial=0) for axis in range(2)]
        first, end = np.full(shape, np.iinfo(np.int32).max), np.zeros(shape, dtype=int)
        boxes = splines.Boxes(low, sizes, starts, first)
        splines.cover_lines(boxes, first, end)
        lengths = np.maximum(end - first, 0)
        lines = lengths.cumsum().reshape(shape) - lengths - first
        whole = (1,) * (3 - dim) + self._fourier.shape
        i, j = np.indices(shape) + corner[:2, None, None]
        offsets = (i * whole[1] + j) * whole[2] + corner[2] - lines
        points = offsets.astype(PETSc.IntType).repeat(lengths.ravel())
        points += np.arange(len(points), dtype=points.dtype)
        return boxes._replace(lines=lines), corner[3 - dim :], self._fourier.connect(points)

    def _batches(self) -> Iterator[_Batch]:
        space, kind = self._space, self._space.V.mesh.basix_cell()
        linear = basix.create_element(basix.ElementFamily.P, kind, 1)
        for degree in np.unique(self._degrees):
            points, weights = _rule(kind, int(degree))
            shapes, table = linear.tabulate(0, points)[..., 0], space.element.tabulate(1, points)
            cells, count = self._cells[self._degrees == degree], _CHUNK // len(weights) + 1
            for start in range(0, len(cells), count):
                chunk = cells[start : start + count]
                corners = space.corners(chunk).T
                if space.is_box or self._gradients:
                    maps = jacobians(corners, kind, points if space.is_box else points[:1])
                    scales = np.abs(np.linalg.det(maps))
                else:
                    scales = space.volumes[chunk, None] / weights.sum()
                basis = table[:1, None, :, :, 0]
                if self._gradients:
                    basis = np.linalg.inv(maps) @ table[1:, ..., 0].transpose(1, 0, 2)
                    basis = basis.transpose(2, 0, 1, 3)
                steps = corners.swapaxes(1, 2) / self._step + (
                    splines.SHIFT - self._corner[:, None]
                )
                x = np.tensordot(steps, shapes[0].T, 1)
                yield _Batch(
                    space.cell_nodes.take(chunk, axis=0), x, scales * weights, basis, chunk
                )

    def local(self, owned: Floats) -> Floats:
        """The values of the owned and the ghost dofs."""
        self._vector.array[:] = owned
        self._vector.ghostUpdate()
        with self._vector.localForm() as local:
            return local.array_r.copy()

    def owned(self, local: Floats) -> Floats:
        """The sum of all ranks' values, on the owned dofs."""
        with self._vector.localForm() as vector:
            vector.array[:] = local
        self._vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._vector.array_r.copy()

    def put(self, local: Floats, fields: int | None = None) -> None:
        """Give the grid the fields of a function, or the first few."""
        size, vector = self._space.block_size, self._way[1]
        components = np.ascontiguousarray(local.reshape(-1, size).T)
        for field in range(fields or self.fields):
            vector.set(0.0)
            moments, x = self._moments[field // size], components[field % size]
            splines.spread(self._boxes, moments, x, vector.array)
            self._fourier.put(field, self._way)

    def get(self) -> Floats:
        """The integrals of the grid's fields against the local basis functions."""
        size, vector = self._space.block_size, self._way[1]
        components = np.zeros((size, len(self._boxes.low)))
        for field in range(self.fields):
            self._fourier.get(field, self._way)
            moments, y = self._moments[field // size], components[field % size]
            splines.gather(self._boxes, moments, vector.array, y)
        return components.T.ravel()

    def mass(self, mixing: Floats, less_mean: bool) -> tuple[sparse.csr_array, Floats]:
        """On local dofs, the sum of ``mixing[t, a, b]`` times the integral of these fields.

        Field t is the one on the grid, and a and b are those of two basis functions. With
        ``less_mean``, field t loses t + 1 times the first one's mean on each owned cell, which is
        returned too.
        """
        size, splined = self._space.block_size, []
        for field in range(len(mixing)):
            self._fourier.get(field, self._way)
            splined.append(self._way[1].array_r.copy())
        count, tensors = len(self._boxes.low), mixing.reshape(-1, *(len(self._moments), size) * 2)
        shape = size * count, size * count
        total = sparse.csr_array(shape)
        blocks: list[Floats] = []
        nodes: list[Ints] = []
        means = np.zeros(len(self._space.volumes))

        def flush() -> sparse.csr_array:
            unknowns = size * np.concatenate(nodes)[..., None] + np.arange(size, dtype=np.int32)
            unknowns = unknowns.reshape(len(unknowns), -1)
            where = (x.ravel() for x in np.broadcast_arrays(unknowns[..., None], unknowns[:, None]))
            values = np.concatenate(blocks).ravel()
            blocks.clear()
            nodes.clear()
            return total + sparse.csr_array((values, tuple(where)), shape)

        for batch in self._batches():
            weights = np.empty((len(splined), *batch.weights.shape))
            for field, values in zip(splined, weights, strict=True):
                splines.evaluate(self._boxes, batch.points, field, values)
            if less_mean:
                means[batch.cells] = np.average(weights[0], axis=1, weights=batch.weights)
                weights -= np.outer(np.arange(len(weights)) + 1, means[batch.cells])[..., None]
            blocks.append(_cell_matrices(batch.basis, weights * batch.weights, tensors))
            nodes.append(batch.nodes)
            if len(blocks) * blocks[0].size > max(total.nnz, 1e7):
                total = flush()
        return flush() if blocks else total, means


def _cell_matrices(basis: Floats, weights: Floats, tensors: Floats) -> Floats:
    """By cell, node, component, node and component."""
    if basis.shape[:2] == (1, 1):
        products = np.einsum("qi,qj->qij", basis[0, 0], basis[0, 0])
        moments = np.tensordot(weights, products, 1)[:, :, None, :, None]
    else:
        flat = basis.transpose(1, 2, 0, 3).reshape(*basis.shape[1:3], -1)
        moments = (flat * weights[..., None]).swapaxes(2, 3) @ flat
        moments = moments.reshape(*moments.shape[:2], *basis.shape[::3] * 2)
    return np.einsum("tckilj,tkalb->ciajb", moments, tensors, optimize=True)
