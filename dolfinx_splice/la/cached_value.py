"""The one place that decides whether something computed earlier is still current."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from .collective import anywhere

_LARGE = 1 << 20  # bytes
_copies: WeakValueDictionary[int, npt.NDArray[Any]] = WeakValueDictionary()


def _same(a: object, b: object) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return np.array_equal(a, b) or np.array_equal(a, b, equal_nan=True)
    return a is b or (isinstance(a, numbers.Number | str | bytes) and bool(a == b))


def _copy(array: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """A copy, which all snapshots of a large array share for as long as it stays the same."""
    if array.nbytes < _LARGE:
        return array.copy()
    last = _copies.get(array.ctypes.data)
    if last is None or not _same(last, array):
        last = _copies[array.ctypes.data] = array.copy()
    return last


class Snapshot:
    """Inputs as they are now. Arrays and numbers count by value, other objects by identity."""

    def __init__(self, inputs: Sequence[object]) -> None:
        self._inputs = [_copy(item) if isinstance(item, np.ndarray) else item for item in inputs]

    def matches(self, inputs: Sequence[object]) -> bool:
        """Whether they are still the same on this rank."""
        return len(inputs) == len(self._inputs) and all(map(_same, inputs, self._inputs))


class CachedValue[T]:
    """A value that is computed again when its inputs have changed on any rank.

    Only a computation that ended counts, so an error leaves nothing stale. Values are replaced and
    never changed, so that one can be an input of the next.

    Args:
        comm: The ranks that compute it, or None if all of them always see the same changes.
    """

    def __init__(self, comm: MPI.Comm | None) -> None:
        self._comm = comm
        self._last: tuple[Snapshot, T] | None = None

    def get(self, inputs: Sequence[object], compute: Callable[[], T]) -> T:
        """The value for these inputs."""
        changed = self._last is None or not self._last[0].matches(inputs)
        if self._comm is not None:
            changed = anywhere(self._comm, changed)
        if changed or self._last is None:
            self._last = None
            self._last = Snapshot(inputs), compute()
        return self._last[1]
