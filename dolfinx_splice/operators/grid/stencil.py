"""The nonlocal operator on a uniform mesh, applied by FFT without a matrix."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy  # Its fft module loads on first use.
from dolfinx.common import Timer
from scipy.sparse import csr_array

from ...arrays import Bools, Floats, Ints
from ...parallel.lifetime import lasting
from ...parallel.sparse import thin
from ...quadrature.facets.rows import compute_rows
from ..facets.assembler import RowAssembler
from ..sharing import thread_count
from .lattice import Lattice

_SAMPLES = 32


def _compute_stencil(assembler: RowAssembler, lattice: Lattice) -> Floats:
    """One row of the matrix, as an array centred on its own node."""
    steps = np.ceil(np.minimum(assembler.kernel.horizon / lattice.spacing, lattice.shape))
    reach = np.minimum(steps.astype(np.int64) + 1, np.array(lattice.shape) - 1)
    # One more layer completes the supports of the outermost nodes.
    (term,) = assembler.terms_on(lattice.sample_patch(reach + 1))
    wanted = np.zeros(len(term.names), dtype=bool)
    wanted[len(wanted) // 2] = True
    row = compute_rows(term, wanted, threads=1)
    assembler.check_accuracy([row])
    stencil = np.zeros(len(wanted))
    stencil[row.columns] = row.values
    return stencil.reshape(2 * reach + 3)[(slice(1, -1),) * len(reach)]


class StencilOperator:
    """Each rank convolves one tile of the lattice, padded by the stencil's reach."""

    def __init__(self, assembler: RowAssembler) -> None:
        space = assembler.space
        self._shape, self._lattice = assembler.shape, Lattice(space, assembler.setting.tol)
        with Timer("dolfinx_splice: stencil"):
            self._stencil = _compute_stencil(assembler, self._lattice)
        shape, reach = np.array(self._lattice.shape), np.array(self._stencil.shape) // 2

        parts = np.empty_like(shape)
        parts[np.argsort(-shape, kind="stable")] = MPI.Compute_dims(space.comm.size, len(shape))
        place = np.array(np.unravel_index(space.comm.rank, tuple(parts)))
        low, high = shape * place // parts, shape * (place + 1) // parts
        padded_low, padded_high = np.maximum(low - reach, 0), np.minimum(high + reach, shape)
        self._padded = tuple(padded_high - padded_low)
        self._tile = tuple(map(slice, low - padded_low, high - padded_low))

        # The period must keep what wraps around out of the tile's reach.
        spans = np.maximum(np.maximum(padded_high - low, high - padded_low) + reach, 2 * reach + 1)
        self._period = tuple(scipy.fft.next_fast_len(int(span), real=True) for span in spans)
        wrapped = np.zeros(self._period)
        wrapped[tuple(map(slice, self._stencil.shape))] = np.flip(self._stencil)
        self._symbol = scipy.fft.rfftn(
            np.roll(wrapped, tuple(-reach), axis=tuple(range(len(reach))))
        )

        self._vector = PETSc.Vec().createMPI(self._shape, comm=lasting(space.comm))
        self._input = self._connect(padded_low, padded_high)
        self._output = self._connect(low, high)

    def _connect(self, low: Ints, high: Ints) -> tuple[PETSc.Scatter, PETSc.Vec]:
        """A local vector for a box of the lattice, and the scatter that fills it."""
        positions = np.indices(tuple(high - low)).reshape(len(low), -1) + low[:, None]
        nodes = self._lattice.nodes_at(positions).astype(PETSc.IntType)
        local = PETSc.Vec().createSeq(len(nodes), comm=MPI.COMM_SELF)
        indices = PETSc.IS().createGeneral(nodes, comm=MPI.COMM_SELF)
        return PETSc.Scatter().create(self._vector, indices, local, None), local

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
        (gather, padded), (scatter, tile) = self._input, self._output
        self._vector.array[:] = x
        gather.scatter(self._vector, padded)
        workers = thread_count()
        spectrum = scipy.fft.rfftn(
            padded.array.reshape(self._padded), self._period, workers=workers
        )
        spectrum *= self._symbol
        tile.array[:] = scipy.fft.irfftn(spectrum, self._period, workers=workers)[
            self._tile
        ].ravel()
        scatter.scatter(tile, self._vector, mode=PETSc.ScatterMode.REVERSE)
        return self._vector.array.copy()
