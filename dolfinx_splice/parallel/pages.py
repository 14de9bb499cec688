"""Huge pages for the arrays of a new PETSc matrix, as NumPy asks for them for its own.

With small pages, three quarters of the time to fill a matrix goes into page faults.
"""

import ctypes
import mmap

from petsc4py import PETSc

import numpy as np

_LEAST = 1 << 22  # bytes


def ask_for_huge_pages(A: PETSc.Mat, entries: int) -> None:
    """A hint for a sequential AIJ matrix that has just been preallocated for these entries."""
    advice = getattr(mmap, "MADV_HUGEPAGE", None)
    if advice is None or 8 * entries < _LEAST:
        return
    library = ctypes.CDLL(PETSc.__file__)
    find_arrays = getattr(library, "MatSeqAIJGetCSRAndMemType", None)
    columns, values = ctypes.c_void_p(), ctypes.c_void_p()
    places = None, ctypes.byref(columns), ctypes.byref(values), None
    if find_arrays is None or find_arrays(ctypes.c_void_p(A.handle), *places):
        return
    for array, kind in ((columns, PETSc.IntType), (values, PETSc.ScalarType)):
        start = array.value or 0
        skipped = -start % mmap.PAGESIZE
        size = entries * np.dtype(kind).itemsize - skipped
        library.madvise(ctypes.c_void_p(start + skipped), ctypes.c_size_t(size), advice)
