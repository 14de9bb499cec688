"""Let a few ranks compile the numba code while the others wait, then load it from disk."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer

from .collective import anywhere, shared_errors, sleep_until_all_arrive
from .loops.csr import merge_rows, put_rows, row_norms, split_columns, thin_rows
from .loops.products import add_transposed, mark_places, multiply_rows

_done: set[Callable[[], None]] = set()


def compile_once(comm: MPI.Comm, *exercises: Callable[[], None]) -> None:
    """Make sure that the disk cache holds what these run before several ranks need it.

    The ranks take them in turn.
    """
    if comm.size > 1 and anywhere(comm, not _done.issuperset(exercises)):
        with Timer("dolfinx_splice: compile or load"), shared_errors(comm):
            try:
                for exercise in exercises[comm.rank :: comm.size]:
                    exercise()
            finally:
                sleep_until_all_arrive(comm)  # Safe here: every rank gets to it.
        _done.update(exercises)


def exercise_sparse() -> None:
    """Run the code that adds, thins, splits, moves and multiplies rows."""
    csr = np.arange(2, dtype=PETSc.IntType), np.zeros(1, dtype=PETSc.IntType), np.ones(1)
    split_columns(thin_rows(merge_rows(csr, row_norms(csr), csr, np.ones(1))), 0, 1)
    put_rows(csr, csr[1], csr)
    shifts = np.zeros(1, dtype=np.int64)
    mark_places(csr[1], 0, 1, shifts, 0, np.zeros(1, dtype=bool))
    for product in (multiply_rows, add_transposed):
        product(csr, shifts, np.ones(1), np.ones(1))
