"""A field halfway through the Fourier transform, which ranks hold by planes and then by lines."""

import itertools

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ...arrays import Ints

type Complexes = npt.NDArray[np.complex128]


class Spectra:
    """A table whose rows are the planes of a grid, and whose columns are their frequencies.

    A rank's planes are stored in pieces, one for each rank that gets some columns. So messages need
    no packing, and its own piece is a part of ``lines`` that never moves.

    Attributes:
        lines: All rows of this rank's columns.
    """

    def __init__(self, comm: MPI.Comm, row_ends: Ints, column_ends: Ints) -> None:
        self._comm, rank = comm, comm.rank
        heights, widths = np.diff(row_ends), np.diff(column_ends)
        others = np.arange(comm.size) != rank
        sent, received = others * heights[rank] * widths, others * heights * widths[rank]
        self.lines = np.zeros((row_ends[-1], widths[rank]), dtype=complex)
        self._leaving = np.zeros(sent.sum(), dtype=complex)
        self._messages = (
            [self._leaving, (sent, sent.cumsum() - sent)],
            [self.lines, (received, row_ends[:-1] * widths[rank])],
        )
        pieces = np.split(self._leaving, sent.cumsum()[:-1])
        pieces[rank] = self.lines[row_ends[rank] : row_ends[rank + 1]]
        self._pieces = [p.reshape(heights[rank], n) for p, n in zip(pieces, widths, strict=True)]
        self._columns = list(itertools.starmap(slice, itertools.pairwise(column_ends)))

    @property
    def nbytes(self) -> int:
        """The memory that this rank holds for it."""
        return self.lines.nbytes + self._leaving.nbytes

    def write(self, rows: slice, planes: Complexes) -> None:
        """Set some of this rank's planes."""
        for piece, columns in zip(self._pieces, self._columns, strict=True):
            piece[rows] = planes[:, columns]

    def read(self, rows: slice) -> Complexes:
        """Some of this rank's planes, which must not be changed."""
        pieces = [piece[rows] for piece in self._pieces]
        return np.hstack(pieces) if len(pieces) > 1 else pieces[0]

    def to_lines(self) -> None:
        """Complete ``lines`` from all ranks' planes."""
        self._comm.Alltoallv(*self._messages)

    def to_planes(self) -> None:
        """The reverse."""
        self._comm.Alltoallv(*self._messages[::-1])
