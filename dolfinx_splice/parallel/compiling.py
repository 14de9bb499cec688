"""Let a few ranks compile the numba code while the others wait, then load it from disk."""

from collections.abc import Callable

from mpi4py import MPI

from dolfinx.common import Timer

from .collective import anywhere, shared_errors, sleep_until_all_arrive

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
