"""The nonlocal operator on a uniform mesh, applied by FFT without a matrix."""

import numpy as np
from dolfinx.common import Timer
from scipy.sparse import csr_array

from ...arrays import Bools, Floats
from ...la.matrices import Layout
from ...la.sparse import thin
from ..facets.assembler import RowAssembler
from ..facets.loops.rows import compute_rows
from .fourier import Fourier
from .lattice import Lattice

_SAMPLES = 32


def _compute_stencil(assembler: RowAssembler, lattice: Lattice) -> Floats:
    """One row of the matrix, as an array centred on its own node."""
    reach = lattice.reach
    # One more layer completes the supports of the outermost nodes.
    (term,) = assembler.terms_on(lattice.sample_patch(reach + 1))
    wanted = np.zeros(len(term.global_indices), dtype=bool)
    wanted[len(wanted) // 2] = True
    row = compute_rows(term, wanted, threads=1)
    assembler.check_accuracy([row])
    stencil = np.zeros(len(wanted))
    stencil[row.columns] = row.values
    return stencil.reshape(2 * reach + 3)[(slice(1, -1),) * len(reach)]


class StencilOperator:
    """The rows are exact, and cost one stencil."""

    is_symmetric = True

    def __init__(self, assembler: RowAssembler, lattice: Lattice) -> None:
        self._shape, self._lattice = assembler.shape, lattice
        self.columns = Layout.of(assembler.space.V)
        with Timer("dolfinx_splice: stencil"):
            self._stencil = _compute_stencil(assembler, lattice)
        self._fourier = Fourier(assembler.space.comm, np.array(lattice.shape), lattice.reach)
        self._symbol = self._fourier.symbol(
            lambda offsets: self._stencil[np.ix_(*map(np.add, offsets, lattice.reach))]
        )
        points = np.ravel_multi_index(tuple(lattice.positions.T), self._fourier.shape)
        self._way = self._fourier.connect(points)

    def get(self, needed: Bools, kept: Bools) -> "StencilOperator":
        """The stencil serves every row, so there is nothing to compute."""
        return self

    @property
    def matrix(self) -> csr_array:
        """There is none."""
        raise NotImplementedError("The matrix-free operator has no entries.")

    @property
    def norms(self) -> Floats:
        """The 1-norm of each row."""
        return np.full(self._shape[0], np.abs(self._stencil).sum())

    @property
    def diagonal(self) -> Floats:
        """The diagonal."""
        return np.full(self._shape[0], self._stencil.flat[self._stencil.size // 2])

    def thinned(self, mask: Bools) -> csr_array:
        """A sparse stand-in for these rows. Each takes one of a few samples of the stencil."""
        lattice, shape = self._lattice, self._stencil.shape
        samples = thin(csr_array(np.tile(self._stencil.ravel(), (_SAMPLES, 1))))
        rows = np.flatnonzero(mask)
        chosen = samples[np.random.default_rng(0).integers(_SAMPLES, size=len(rows))].tocoo()
        rows = rows[chosen.row]
        offsets = np.transpose(np.unravel_index(chosen.col, shape)) - np.array(shape) // 2
        positions = lattice.positions[rows] + offsets
        inside = ((positions >= 0) & (positions < lattice.shape)).all(axis=1)
        entries = chosen.data[inside], (rows[inside], lattice.nodes_at(positions[inside].T))
        return csr_array(entries, shape=self._shape)

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        """The product of all rows with a vector. The stencil is symmetric."""
        vector = self._way[1]
        vector.array[:] = x
        self._fourier.put(0, self._way)
        self._fourier.convolve([self._symbol], np.ones((1, 1, 1)))
        self._fourier.get(0, self._way)
        return vector.array_r.copy()
