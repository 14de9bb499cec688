"""The moments of a space's functions, or of their gradients, against the splines of a grid."""

from petsc4py import PETSc

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints
from ...geometry.space import Space
from ...la.compiling import compile_once
from ...la.lifetime import create_vector
from ...progress import progress_bar
from ...simd.packs import LANES, aligned
from .fourier import Fourier
from .loops import splines
from .rules import CellRules


def exercise_splines() -> None:
    """Run the code that takes functions to a grid and back."""
    low, lines = np.zeros((1, 3), dtype=np.int32), np.zeros((1, 1), dtype=np.int64)
    sizes, one, four = np.array([[1, 1, 4]], dtype=np.int32), np.ones(1), np.zeros(4)
    boxes = splines.Boxes(low, sizes, np.array([0, 4]), lines, np.zeros(3, dtype=np.int64))
    rule, nodes = splines.Rule(one[None, None] / 2, one[None], one[None]), low[:, :1].copy()
    moments = np.zeros(4)
    splines.cover_nodes(rule.corners, nodes, low.copy(), low.copy())
    splines.cover_lines(boxes, lines.copy(), lines.copy())
    splines.add_moments(boxes, rule, nodes, four[None, None, None], np.zeros(16), moments)
    splines.spread(boxes, moments, one, four)
    splines.gather(boxes, moments, four, one)
    splines.evaluate(boxes, rule, four, one[None])


def _in_packs(basis: Floats) -> Floats:
    """A basis by cell, point and node, as ``splines.add_moments`` takes it."""
    padded = np.zeros((*basis.shape[:2], basis.shape[2] + -basis.shape[2] % LANES))
    padded[..., : basis.shape[2]] = basis
    return np.ascontiguousarray(padded.reshape(*basis.shape[:2], -1, LANES).swapaxes(1, 2))


class Projection:
    """The way from the owned dofs to fields on a grid, through some of the owned cells, and back.

    A field is one derivative of one component, in that order.

    Attributes:
        fields: Their number.
        points: How many quadrature points this rank needed.
    """

    def __init__(self, space: Space, rules: CellRules, fourier: Fourier) -> None:
        self._space, self._rules, self._fourier, self.points = space, rules, fourier, 0
        compile_once(space.comm, exercise_splines)
        low, high, most = rules.cover()
        self._boxes, self._way = self._lay_out(low, high)
        self._vector, sums = create_vector(space.V), aligned(LANES * most)
        self._moments = np.zeros((space.dim if rules.gradients else 1, self._boxes.starts[-1]))
        self.fields = len(self._moments) * space.block_size
        done = 0
        with progress_bar(space.comm, "matrix-free set-up") as progress:
            for cells, nodes, rule, bases in rules:
                self.points, done = self.points + rule.weights.size, done + len(cells)
                for basis, moments in zip(bases, self._moments, strict=True):
                    splines.add_moments(self._boxes, rule, nodes, _in_packs(basis), sums, moments)
                progress(done / len(space.volumes))

    @property
    def nbytes(self) -> int:
        """The memory that this rank holds for it."""
        held = self._moments, self._rules, *self._boxes
        return sum(part.nbytes for part in held) + 9 * int(self._way[1].getSize())

    def _lay_out(
        self, low: Ints, high: Ints
    ) -> tuple[splines.Boxes, tuple[PETSc.Scatter, PETSc.Vec]]:
        unused = high[:, 2] == 0
        corner = np.array([0 if unused.all() else own.min() for own in low.T], dtype=np.int64)
        run = self._fourier.run
        corner[2] -= corner[2] % run
        sizes, low = high - low, low - corner.astype(np.int32)
        sizes[unused] = low[unused] = 0
        starts = np.append(0, (sizes[:, 0] * sizes[:, 1].astype(np.int64) * sizes[:, 2]).cumsum())
        shape = [(low[:, axis] + sizes[:, axis]).max(initial=0) for axis in range(2)]
        first, end = np.full(shape, np.iinfo(np.int32).max), np.zeros(shape, dtype=int)
        boxes = splines.Boxes(low, sizes, starts, first, corner)
        splines.cover_lines(boxes, first, end)
        first -= first % run
        lengths = np.maximum(end + -end % run - first, 0)
        lines = lengths.cumsum().reshape(shape) - lengths - first
        whole = (1,) * (3 - self._space.dim) + self._fourier.shape
        i, j = np.indices(shape) + corner[:2, None, None]
        offsets = (i * whole[1] + j) * whole[2] + corner[2] - lines
        runs = (offsets // run).repeat(lengths.ravel() // run)
        return boxes._replace(lines=lines), self._fourier.connect(runs + np.arange(len(runs)), run)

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

        for cells, own, rule, basis in self._rules:
            weights = np.empty((len(splined), *rule.weights.shape))
            for field, values in zip(splined, weights, strict=True):
                splines.evaluate(self._boxes, rule, field, values)
            if less_mean:
                means[cells] = np.average(weights[0], axis=1, weights=rule.weights)
                weights -= np.outer(np.arange(len(weights)) + 1, means[cells])[..., None]
            blocks.append(_cell_matrices(basis, weights * rule.weights, tensors))
            nodes.append(own)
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
