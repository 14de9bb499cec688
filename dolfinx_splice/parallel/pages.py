"""Hints about pages of memory. With small or fresh ones, page faults take most of a copy."""

import ctypes
import mmap
import sys
from functools import cache
from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

_LEAST, _HUGE = 1 << 22, 1 << 21  # bytes
_KEPT = 1 << 25  # Below this many bytes, malloc keeps an array's pages for the next one.


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)


def _advise(start: int, end: int, advice: int) -> None:
    _library().madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), advice)


def give_back(array: npt.NDArray[Any], first: int, low: int, high: int) -> None:
    """The items from ``first`` to ``low`` were used up, and now those up to ``high`` are too.

    Unlike shrinking the array, this works in its middle, and while MPI reads other parts of it.
    """
    if sys.platform == "linux" and array.nbytes >= _KEPT:
        first, low, high = (array.ctypes.data + int(k) * array.itemsize for k in (first, low, high))
        start, end = max(first + -first % _HUGE, low - low % _HUGE), high - high % _HUGE
        if start < end:
            _advise(start, end, mmap.MADV_DONTNEED)


def ask_for_huge_pages(A: PETSc.Mat, entries: int) -> None:
    """As NumPy does, for a sequential AIJ matrix that was just preallocated for these entries."""
    advice = getattr(mmap, "MADV_HUGEPAGE", None)
    if advice is None or 8 * entries < _LEAST:
        return
    find_arrays = getattr(_library(), "MatSeqAIJGetCSRAndMemType", None)
    columns, values = ctypes.c_void_p(), ctypes.c_void_p()
    places = None, ctypes.byref(columns), ctypes.byref(values), None
    if find_arrays is None or find_arrays(ctypes.c_void_p(A.handle), *places):
        return
    for array, kind in ((columns, PETSc.IntType), (values, PETSc.ScalarType)):
        start = array.value or 0
        _advise(start + -start % mmap.PAGESIZE, start + entries * np.dtype(kind).itemsize, advice)
