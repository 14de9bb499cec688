"""With more ranks than cores, make a rank that waits give way to one that works.

Open MPI does so by itself. MPICH polls for a whole time slice, at each of the thousand exchanges of
a solve, unless it is told through MPI's tool interface.
"""

import ctypes
import os

from mpi4py import MPI

_SWITCH = "MPIR_CVAR_CH4_PROGRESS_THROTTLE"
_SETTINGS = {_SWITCH: 1, f"{_SWITCH}_NO_PROGRESS_COUNT": 4}
_YIELDS_SINCE = 5  # Earlier releases of MPICH sleep instead, which slows pinned ranks.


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
    """Do so on this rank, unless the user has decided. It does not communicate."""
    vendor, version = MPI.get_vendor()
    if vendor != "MPICH" or version[0] < _YIELDS_SINCE or _SWITCH in os.environ:
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if int(os.environ.get("MPI_LOCALNRANKS", 1)) > (cores or 1):
        _write_controls({key: value for key, value in _SETTINGS.items() if key not in os.environ})
