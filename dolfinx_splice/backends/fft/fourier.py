"""Convolutions on a grid that is spread over the ranks in slabs."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy  # Its fft module loads on first use.

from ...arrays import Floats, Ints
from ...la.lifetime import lasting
from ..sharing import thread_count
from .spectra import Complexes, Spectra

_BLOCK = 1 << 16  # numbers that are transformed at once, so that they stay in the cache
_RUN = 8  # points that PETSc moves as one


def _blocks(count: int, width: int) -> Iterator[slice]:
    step = max(_BLOCK // width, 8 if width < _BLOCK // 2 else 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _fast(length: float) -> int:
    return int(scipy.fft.next_fast_len(math.ceil(length), real=True))


class Fourier:
    """A periodic grid around one of ``shape`` points, on which nothing within ``reach`` wraps.

    Each rank transforms some planes, and then the first axis for some of their frequencies. A line
    is folded into a plane, with point n in row n mod m, which adds a twiddle factor.

    Args:
        comm: The ranks.
        shape: The number of points along each axis.
        reach: The largest offset that a stencil has.
        margin: The points that are kept of a stencil beyond the largest offset that is used.

    Attributes:
        run: A number of points that divides each line along the last axis.
    """

    def __init__(self, comm: MPI.Comm, shape: Ints, reach: Ints, margin: int = 0) -> None:
        self._comm, self._is_line = lasting(comm), len(shape) == 1
        needed = shape + np.minimum(reach, shape + 2 * margin)
        self._period = [_fast(n) for n in needed]
        if self._is_line:
            rows = _fast(math.sqrt(needed[0]))
            self._period = [rows, _fast(needed[0] / rows)]
        self._lengths = [math.prod(self._period)] if self._is_line else self._period
        self._reach = np.minimum(reach, np.array(self._lengths) // 2)
        self._shape = np.maximum(shape, self._reach + 1).tolist()
        self.run = 1 if self._is_line or self._shape[-1] + _RUN > self._period[-1] else _RUN
        self._shape[-1] += -self._shape[-1] % self.run
        if self._is_line:
            self._shape = [rows, -(-self._shape[0] // rows)]
        self._plane = *self._period[1:-1], self._period[-1] // 2 + 1
        ends = np.arange(comm.size + 1)
        self._row_ends = self._shape[0] * ends // comm.size
        self._column_ends = math.prod(self._plane) * ends // comm.size
        self._rows = np.arange(*self._row_ends[comm.rank : comm.rank + 2])
        self._columns = np.arange(*self._column_ends[comm.rank : comm.rank + 2])
        width = math.prod(self._shape[1:])
        sizes = len(self._rows) * width, self._shape[0] * width
        self._slab = PETSc.Vec().createMPI(sizes, comm=self._comm)
        self._buffers: list[Spectra] = []

    @property
    def nbytes(self) -> int:
        """The memory that this rank holds for it."""
        return sum(buffer.nbytes for buffer in self._buffers) + 8 * int(self._slab.getLocalSize())

    def connect(self, runs: Ints, run: int = 1) -> tuple[PETSc.Scatter, PETSc.Vec]:
        """A vector for some runs of points, and its way to the slabs.

        A run has one point, or ``self.run``. They are numbered in C order in ``shape``.
        """
        if self._is_line:
            runs = runs % self._shape[0] * self._shape[1] + runs // self._shape[0]
        local = PETSc.Vec().createSeq(run * len(runs), comm=MPI.COMM_SELF)
        there, here = (
            PETSc.IS().createBlock(run, own.astype(PETSc.IntType), comm=MPI.COMM_SELF)
            for own in (runs, np.arange(len(runs)))
        )
        return PETSc.Scatter().create(self._slab, there, local, here), local

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid's shape, which may be a little larger than the one that was asked for."""
        return (math.prod(self._shape),) if self._is_line else tuple(self._shape)

    def _buffer(self, channel: int) -> Spectra:
        while len(self._buffers) <= channel:
            self._buffers.append(Spectra(self._comm, self._row_ends, self._column_ends))
        return self._buffers[channel]

    def _twiddle(self, rows: slice) -> Complexes:
        turns = np.outer(self._rows[rows], np.arange(self._plane[0])) / self._lengths[0]
        return np.exp(-2j * np.pi * turns)

    def _forward(self, read: Callable[[slice], Floats], channel: int) -> Complexes:
        """Transform the planes that ``read`` gives, and return this rank's frequencies of all."""
        spectra, workers = self._buffer(channel), thread_count()
        for rows in _blocks(len(self._rows), math.prod(self._plane)):
            block = scipy.fft.rfft(read(rows), self._period[-1], workers=workers)
            if len(self._period) == 3:
                block = scipy.fft.fft(block, self._period[1], axis=1, workers=workers)
            if self._is_line:
                block *= self._twiddle(rows)
            spectra.write(rows, block.reshape(len(block), -1))
        spectra.to_lines()
        return spectra.lines

    def _backward(self, channel: int, slab: Floats) -> None:
        spectra, workers = self._buffer(channel), thread_count()
        spectra.to_planes()
        for rows in _blocks(len(self._rows), math.prod(self._plane)):
            block = spectra.read(rows).reshape(-1, *self._plane)
            if self._is_line:
                block = block * self._twiddle(rows).conj()
            if len(self._period) == 3:
                block = scipy.fft.ifft(block, axis=1, workers=workers)[:, : self._shape[1]]
            slab[rows] = scipy.fft.irfft(block, self._period[-1], workers=workers)[
                ..., : self._shape[-1]
            ]

    def angles(self) -> list[Floats]:
        """By axis, the frequency of each entry of a symbol, in radians per point."""
        first = np.arange(self._period[0])[:, None]
        if self._is_line:
            return [2 * np.pi * (self._columns + self._period[1] * first) / self._lengths[0]]
        indices = first, *np.unravel_index(self._columns, self._plane)
        return [2 * np.pi * k / n for k, n in zip(indices, self._period, strict=True)]

    def symbol(self, stencil: Callable[[list[Ints]], Floats]) -> Floats:
        """This rank's part of the symbol of a stencil that is the same at opposite offsets.

        ``stencil`` gives its values on the tensor product of offsets along each axis.
        """
        wrapped = [(np.arange(n) + n // 2) % n - n // 2 for n in self._lengths[1:]]
        used = [np.abs(k) <= reach for k, reach in zip(wrapped, self._reach[1:], strict=True)]
        others = [offsets[kept] for offsets, kept in zip(wrapped, used, strict=True)]
        first = self._rows
        if self._is_line:
            first = (first[:, None] + self._shape[0] * np.arange(self._shape[1])).ravel()
        kept = first <= self._reach[0]
        values = np.zeros((0, *map(len, others)))
        if kept.any():  # Half of the stencil will do, and the real part of its transform.
            values = stencil([first[kept], *others])
            values[2 * first[kept] % self._lengths[0] != 0] *= 2

        def read(rows: slice) -> Floats:
            if self._is_line:
                rows = slice(rows.start * self._shape[1], rows.stop * self._shape[1])
            block = np.zeros((len(kept[rows]), *self._lengths[1:]))
            start = np.count_nonzero(kept[: rows.start])
            block[np.ix_(kept[rows], *used)] = values[start : start + kept[rows].sum()]
            return block.reshape(-1, self._shape[1]) if self._is_line else block

        lines = self._forward(read, 0)
        symbol = np.empty((self._period[0], lines.shape[1]))
        for part in _blocks(lines.shape[1], len(symbol)):
            symbol[:, part] = scipy.fft.fft(lines[:, part], len(symbol), axis=0).real
        return symbol

    def _slab_array(self) -> Floats:
        return self._slab.array.reshape(-1, *self._shape[1:])

    def put(self, channel: int, way: tuple[PETSc.Scatter, PETSc.Vec]) -> None:
        """Make a field of the sum of all ranks' local vectors."""
        self._slab.set(0.0)
        way[0].scatter(way[1], self._slab, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        self._forward(self._slab_array().__getitem__, channel)

    def get(self, channel: int, way: tuple[PETSc.Scatter, PETSc.Vec]) -> None:
        """Copy a field into the local vectors. That uses it up."""
        self._backward(channel, self._slab_array())
        way[0].scatter(self._slab, way[1])

    def convolve(self, symbols: Sequence[Floats], mixing: Floats) -> None:
        """Make field a the sum over t and b of ``mixing[t, a, b]`` times stencil t on field b."""
        lines = [self._buffer(channel).lines for channel in range(max(mixing.shape[1:]))]
        (count, width), period = lines[0].shape, self._period[0]
        options: dict[str, Any] = {"axis": 0, "workers": thread_count()}
        for part in _blocks(width, period):
            spectra = [
                scipy.fft.fft(f[:, part], period, **options) for f in lines[: mixing.shape[2]]
            ]
            for a in range(mixing.shape[1]):
                first, *rest = (
                    spectra[b] * (mixing[t, a, b] * symbols[t][:, part])
                    for t, b in np.argwhere(mixing[:, a])
                )
                total = scipy.fft.ifft(sum(rest, first), overwrite_x=True, **options)
                lines[a][:, part] = total[:count]
