"""Rows on their way from the ranks that computed them to their owners.

They travel in chunks that a cache holds, so an owner writes each entry to memory only once.
"""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer
from scipy.sparse import csr_array

from ..arrays import Ints
from ..quadrature.csr import Csr, count_between, put_rows, split_columns
from .collective import Exchange, Ownership
from .pages import give_back
from .sparse import as_csr, from_csr, place_rows

_CHUNK = 1 << 17  # entries
_TAG = 7341


class Chunk(NamedTuple):
    """Some owned rows, by their local numbers, whole or as the two parts of ``split_columns``."""

    rows: Ints
    parts: tuple[Csr, ...]


def _starts(lengths: Ints) -> Ints:
    starts = np.zeros(len(lengths) + 1, dtype=PETSc.IntType)
    np.cumsum(lengths, out=starts[1:])
    return starts


def _room_for(lengths: Ints) -> Csr:
    starts = _starts(lengths)
    return starts, np.empty(starts[-1], dtype=starts.dtype), np.empty(starts[-1])


def spans(starts: Ints, first: int, end: int) -> list[slice]:
    """These rows of an array with these ``starts``, in chunks."""
    marks = np.arange(int(starts[first]) + _CHUNK, starts[end], _CHUNK)
    cuts = first + np.searchsorted(starts[first:end], marks)
    return list(itertools.starmap(slice, itertools.pairwise(sorted({first, *cuts.tolist(), end}))))


def rows_in(source: Csr, span: slice) -> Csr:
    """Some rows, whose entries are views."""
    starts = source[0][span.start : span.stop + 1]
    entries = slice(starts[0], starts[-1])
    return starts - starts[0], source[1][entries], source[2][entries]


def split_chunk(source: Csr, low: int, high: int, count: int, consume: bool) -> tuple[Csr, ...]:
    """As ``split_columns``, but with no entry outside only the first part, perhaps a view."""
    starts, columns, values = source
    if count < len(values):
        return split_columns(source, low, high, count, in_place=consume)
    if low > 0:
        columns = np.subtract(columns, low, out=columns if consume else None)
    return ((starts, columns, values),)


class Scattered(NamedTuple):
    """Rows with ascending columns, on the ranks that computed them.

    Attributes:
        numbers: The global number of each, ascending.
        has_moved: Whether any rank has rows of another.
    """

    rows: csr_array
    numbers: Ints
    owners: Ownership
    has_moved: bool

    def at_home(self) -> csr_array:
        """All owned rows. Those that were not computed are empty."""
        rows, owners = self.rows, self.owners
        shape = owners.count, rows.shape[1]
        if not self.has_moved:
            return place_rows(*as_csr(rows), self.numbers - owners.start, shape)
        with Timer("dolfinx_splice: return rows"):
            delivery = Delivery(self, split=False)
            result = _room_for(delivery.lengths[0])
            for local, (whole,) in delivery:
                put_rows(whole, local, result)
        return from_csr(result, shape)


class Delivery:
    """All ranks must iterate over it, once, and each gets its owned rows. That uses the rows up.

    With ``split``, the senders part the columns that the owner has from the others.

    Attributes:
        lengths: By part and owned row.
    """

    def __init__(self, scattered: Scattered, *, split: bool) -> None:
        rows, numbers, owners, _ = scattered
        self._comm, self._csr, self._split = owners.comm, as_csr(rows), split
        self._offsets, bounds = owners.offsets.tolist(), np.searchsorted(numbers, owners.offsets)
        self._bounds, self._targets = bounds.tolist(), np.flatnonzero(np.diff(bounds)).tolist()
        lengths = np.diff(self._csr[0])
        table = [numbers - owners.offsets[owners.owners(numbers)], lengths]
        if split:
            self._inside = np.concatenate([lengths[:0], *map(self._count_inside, self._targets)])
            table[1:] = self._inside, lengths - self._inside
        exchange = Exchange(self._comm, np.diff(bounds))
        self._received = exchange.send(np.column_stack(table).astype(PETSc.IntType)).T.copy()
        self._ends = np.append(0, exchange.received.cumsum())
        self.lengths = np.zeros((1 + split, owners.count), dtype=PETSc.IntType)
        self.lengths[:, self._received[0]] = self._received[1:]

    def _count_inside(self, rank: int) -> Ints:
        rows = rows_in(self._csr, slice(*self._bounds[rank : rank + 2]))
        inside, ascend = count_between(rows, *self._offsets[rank : rank + 2])
        assert ascend
        return inside

    def _prepare(self, rank: int, span: slice) -> tuple[Csr, ...]:
        rows = rows_in(self._csr, span)
        if not self._split:
            return (rows,)
        low, high = self._offsets[rank : rank + 2]
        return split_chunk(rows, low, high, int(self._inside[span].sum()), consume=True)

    def _release(self, rank: int, span: slice) -> None:
        """Let the owners' arrays have the pages, since fresh ones cost more, and count twice."""
        for array in self._csr[1:]:
            give_back(array, *self._csr[0][[self._bounds[rank], span.start, span.stop]])

    def _post(self) -> Iterator[tuple[list[MPI.Request], int, slice]]:
        for rank in self._targets:
            if rank != self._comm.rank:
                for span in spans(self._csr[0], *self._bounds[rank : rank + 2]):
                    arrays = [a for part in self._prepare(rank, span) for a in part[1:] if len(a)]
                    yield [self._comm.Isend(array, rank, _TAG) for array in arrays], rank, span

    def _receive(self, rank: int, lengths: Ints) -> Csr:
        part = _room_for(lengths)
        for array in part[1:] if len(part[2]) else ():
            self._comm.Recv(array, rank, _TAG)
        return part

    def __iter__(self) -> Iterator[Chunk]:
        posted, local, lengths = deque(self._post()), self._received[0], self._received[1:]
        starts, ends = _starts(lengths.sum(axis=0)), self._ends.tolist()
        arrivals = [
            (rank, span)
            for rank in np.flatnonzero(np.diff(self._ends)).tolist()
            for span in spans(starts, *ends[rank : rank + 2])
        ]
        # The ranks' rows are interleaved, and the owner's memory is best written in one sweep.
        for rank, span in sorted(arrivals, key=lambda arrival: local[arrival[1].start]):
            if rank == self._comm.rank:
                shift = self._bounds[rank] - ends[rank]
                own = slice(span.start + shift, span.stop + shift)
                yield Chunk(local[span], self._prepare(rank, own))
                self._release(rank, own)
            else:
                yield Chunk(local[span], tuple(self._receive(rank, n) for n in lengths[:, span]))
            while posted and MPI.Request.Testall(posted[0][0]):
                self._release(*posted.popleft()[1:])
        for requests, rank, span in posted:
            MPI.Request.Waitall(requests)
            self._release(rank, span)
