"""With more ranks than cores, make a rank that waits give way to one that works.

Open MPI does so by itself. MPICH polls for a whole time slice, at each of the thousand exchanges of
a solve, unless it is told through MPI's tool interface.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from .cores import cores_per_rank

_SWITCH, _SLEEP = "MPIR_CVAR_CH4_PROGRESS_THROTTLE", "MPIR_CVAR_ENABLE_HEAVY_YIELD"
_SETTINGS = {_SWITCH: 1, f"{_SWITCH}_NO_PROGRESS_COUNT": 4}
_written: dict[str, int] = {}


def _write_controls(values: dict[str, int]) -> None:
    """Set those of MPI's control variables that it has. mpi4py does not wrap these functions."""
    library, provided = ctypes.CDLL(MPI.__file__), ctypes.c_int()
    if library.MPI_T_init_thread(MPI.THREAD_SINGLE, ctypes.byref(provided)) != MPI.SUCCESS:
        return
    for name, value in values.items():
        index, handle, count = ctypes.c_int(), ctypes.c_void_p(), ctypes.c_int()
        if not (
            library.MPI_T_cvar_get_index(name.encode(), ctypes.byref(index))
            or library.MPI_T_cvar_handle_alloc(
                index, None, ctypes.byref(handle), ctypes.byref(count)
            )
        ):
            library.MPI_T_cvar_write(handle, ctypes.byref(ctypes.c_int(value)))
            library.MPI_T_cvar_handle_free(ctypes.byref(handle))
    library.MPI_T_finalize()


def give_way_if_crowded() -> None:
    """Pass the turn when waiting, unless the user has decided. This does not communicate."""
    is_crowded = (cores_per_rank() or 1) < 1
    if MPI.get_vendor()[0] == "MPICH" and _SWITCH not in os.environ and is_crowded:
        _written.update({key: value for key, value in _SETTINGS.items() if key not in os.environ})
        _write_controls(_written)


def gives_way() -> bool:
    """Whether this rank passes the turn, as it does on a crowded machine."""
    return bool(_written)


@contextmanager
def long_wait() -> Iterator[None]:
    """Within the block, where a few ranks work for long, crowded ranks sleep when they wait.

    That frees more of the cores than passing the turn does, but waking up is slow.
    """
    if not gives_way() or _SLEEP in os.environ:
        yield
        return
    _write_controls({_SLEEP: 1})
    try:
        yield
    finally:
        _write_controls({_SLEEP: 0})
