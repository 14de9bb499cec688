"""A local matrix on the long waves alone: its image on the hats of a coarse, uniform grid."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Bools, Floats, Ints, runs
from ...geometry.space import Space
from ...la.lifetime import lasting
from ...la.matrices import Layout, create_matrix, from_petsc, view
from ...la.sparse import add_rows, identity_rows, place_rows
from .inverses import Cycle

_CHUNK = 1 << 14  # nodes whose hats are found at once
_REPEATS = 3  # Hats that barely meet the mesh make one cycle up to four times too weak.


def grid_shape(space: Space, spacing: float) -> Ints:
    """How many hats cover the mesh along each axis."""
    return (space.extent[: space.dim] / spacing).astype(np.int64) + 2


def _hats(space: Space, nodes: Ints, shape: Ints) -> csr_array:
    """The values at these owned nodes of the hats that just span the mesh."""
    corners = np.indices([2] * space.dim).reshape(space.dim, -1)
    strides = np.array([shape[axis + 1 :].prod() for axis in range(space.dim)])
    offsets, scales = strides @ corners, (shape - 1) / space.extent[: space.dim]
    columns = np.empty((len(nodes), len(offsets)), dtype=PETSc.IntType)
    values = np.empty(columns.shape)
    for part in runs(len(nodes), _CHUNK):
        x = (space.points[nodes[part], : space.dim] * scales).T
        low = np.clip(x.astype(np.int64), 0, shape[:, None] - 2)
        first, shares = strides @ low, np.stack([1 - (x - low), x - low])
        for k, corner in enumerate(corners.T):
            columns[part, k] = first + offsets[k]
            values[part, k] = shares[corner, np.arange(space.dim)].prod(axis=0)
    starts = len(offsets) * np.arange(len(nodes) + 1)
    size = space.nodes.count, int(shape.prod())
    return place_rows(starts, columns.ravel(), values.ravel(), nodes, size)


def _image(matrix: PETSc.Mat, diagonal: Floats, hats: PETSc.Mat) -> csr_array:
    """That of the matrix plus a diagonal."""
    total, added = matrix.copy(), matrix.createVecLeft()
    added.array[:] = diagonal
    total.setDiagonal(added, PETSc.InsertMode.ADD_VALUES)
    product = total.ptap(hats)
    image = from_petsc(product)
    for held in (product, total, added):  # The product holds its work space.
        held.destroy()
    return image


class CoarseGrid:
    """An inverse of L plus a ``diagonal``, on hats that are cut off where no row is ``free``."""

    def __init__(
        self, space: Space, L: PETSc.Mat, diagonal: Floats, free: Bools, spacing: float, prefix: str
    ) -> None:
        shape = grid_shape(space, spacing)
        comm, total = lasting(space.comm), int(shape.prod())
        start, end = total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size
        layout = Layout(comm, start, end - start, total)
        self._hats = view(_hats(space, np.flatnonzero(free), shape), layout)
        image = _image(L, free * diagonal, self._hats)
        identity = identity_rows(np.ones(layout.count, dtype=bool), start, total)
        unused = 1.0 * (image.diagonal(start) <= 0)  # A hat may miss the mesh.
        matrix = create_matrix(add_rows((image, 1.0), (identity, unused)), layout)
        self._cycle = Cycle(matrix, space, prefix, repeats=_REPEATS)
        self._coarse, self._fine = self._hats.createVecs()

    def __call__(self, values: Floats) -> Floats:
        self._fine.array[:] = values
        self._hats.multTranspose(self._fine, self._coarse)
        self._coarse.array[:] = self._cycle(self._coarse.array_r)
        self._hats.mult(self._coarse, self._fine)
        return self._fine.array_r
