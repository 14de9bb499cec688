"""MPI habits: errors and warnings that all ranks share, and all-to-all exchange."""

import io
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..arrays import Ints
from ..errors import SpliceWarning

_PACKAGE = str(Path(__file__).parents[1])


def _portable(error: Exception) -> bytes:
    """The pickled error, or the nearest built-in kind of it that survives pickling."""
    try:
        data = pickle.dumps(error)
        pickle.loads(data)
    except Exception:
        built_in = (kind for kind in type(error).__mro__ if kind.__module__ == "builtins")
        return pickle.dumps(next(built_in)(str(error)))
    return data


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank, raise the lowest such rank's error on all.

    The block itself must not communicate.
    """
    error = None
    try:
        yield
    except Exception as raised:
        error = raised
    culprit = int(reduce_number(comm, comm.size if error is None else comm.rank, MPI.MIN))
    if culprit == comm.size:
        return
    if error is not None and culprit == comm.rank:
        comm.bcast(_portable(error) if comm.size > 1 else b"", root=culprit)
        raise error
    raise pickle.loads(comm.bcast(None, root=culprit))


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether ``condition`` holds on any rank."""
    return bool(reduce_number(comm, bool(condition), MPI.MAX))


def reduce_number(comm: MPI.Comm, value: Any, op: MPI.Op) -> float:
    """Combine a number over the ranks. mpi4py's ``allreduce`` takes three rounds for that."""
    return float(value if comm.size == 1 else reduce_array(comm, value, op))


def reduce_array(comm: MPI.Comm, values: npt.ArrayLike, op: MPI.Op) -> npt.NDArray[np.float64]:
    """Combine an array of numbers over the ranks, entry by entry."""
    result = np.array(values, dtype=np.float64)
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result


def warn(comm: MPI.Comm, message: str, category: type[Warning] = SpliceWarning) -> None:
    """Warn on every rank, so that filters act alike, but print on the first only."""
    with redirect_stderr(sys.stderr if comm.rank == 0 else io.StringIO()):
        warnings.warn(message, category, skip_file_prefixes=(_PACKAGE,))


def sleep_until_all_arrive(comm: MPI.Comm) -> None:
    """A barrier that leaves the cores to the rank that still works."""
    request = comm.Ibarrier()
    while not request.Test():
        time.sleep(0.002)


class Exchange:
    """One all-to-all pattern: ``counts[r]`` consecutive items go to rank r.

    If all ranks know what they will have ``received`` from each, that saves a round.
    """

    def __init__(
        self, comm: MPI.Comm, counts: npt.ArrayLike, received: npt.ArrayLike | None = None
    ) -> None:
        self._comm, self._sent = comm, np.array(counts, dtype=np.int64)
        self.received = np.array(counts if received is None else received, dtype=np.int64)
        if received is None:
            comm.Alltoall(self._sent, self.received)

    def _move(self, items: npt.NDArray[Any], sent: Ints, received: Ints) -> npt.NDArray[Any]:
        if self._comm.size == 1:
            return items
        width = int(np.prod(items.shape[1:]))
        result = np.empty((received.sum(), *items.shape[1:]), dtype=items.dtype)
        self._comm.Alltoallv(
            [np.ascontiguousarray(items), sent * width], [result, received * width]
        )
        return result

    def send(self, items: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """The items that arrive here, in the order of their senders."""
        return self._move(items, self._sent, self.received)

    def reply(self, items: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Answer each item that arrived."""
        return self._move(items, self.received, self._sent)


def send_to(comm: MPI.Comm, ranks: Ints, *arrays: npt.NDArray[Any]) -> list[npt.NDArray[Any]]:
    """Send row k of each array to ``ranks[k]``, and return the rows that arrive."""
    if comm.size == 1:
        return list(arrays)
    order = np.argsort(ranks, kind="stable")
    exchange = Exchange(comm, np.bincount(ranks, minlength=comm.size))
    return [exchange.send(array.take(order, axis=0)) for array in arrays]


class Ownership:
    """Items numbered consecutively across the ranks, ``count`` of them on this one."""

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self.comm, self.count = comm, count
        self.offsets = np.zeros(comm.size + 1, dtype=np.int64)
        comm.Allgather(np.array(count, dtype=np.int64), self.offsets[1:])
        self.offsets = self.offsets.cumsum()
        self.start, self.total = int(self.offsets[comm.rank]), int(self.offsets[-1])

    def unrolled(self, size: int) -> "Ownership":
        """That of the items' components, if each has ``size``."""
        return self if size == 1 else Ownership(self.comm, size * self.count)

    def owners(self, items: Ints) -> Ints:
        """The rank of each item."""
        return np.searchsorted(self.offsets, items, side="right") - 1

    def read(self, values: npt.NDArray[Any], items: Ints) -> npt.NDArray[Any]:
        """The values of any ``items``, given the ``values`` of the owned ones."""
        return self.reader(items)(values)

    def reader(self, items: Ints) -> Callable[[npt.NDArray[Any]], npt.NDArray[Any]]:
        """The same as a function of the values, which takes one exchange at each call."""
        if self.comm.size == 1:
            return lambda values: values.take(items, axis=0)
        unique, inverse = np.unique(items, return_inverse=True)
        exchange = Exchange(self.comm, np.diff(np.searchsorted(unique, self.offsets)))
        asked = exchange.send(unique.astype(np.int64)) - self.start  # one type on all ranks
        return lambda values: exchange.reply(values[asked])[inverse]

    def mark(self, items: Ints) -> npt.NDArray[np.bool_]:
        """Which owned items are listed on any rank."""
        marked = np.zeros(self.count, dtype=bool)
        marked[send_to(self.comm, self.owners(items), items)[0] - self.start] = True
        return marked

    def sum(
        self, items: Ints, values: npt.NDArray[Any], add: np.ufunc = np.add
    ) -> npt.NDArray[Any]:
        """For each owned item, the sum of the values that all ranks give it."""
        items, values = send_to(self.comm, self.owners(items), items, values)
        total = np.zeros((self.count, *values.shape[1:]), dtype=values.dtype)
        add.at(total, items - self.start, values)
        return total
