"""The ranks of one machine share its cores."""

import os
from contextlib import suppress

_RANKS = "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"  # as MPICH's and Open MPI's mpirun tell
_CHOICES = [f"{library}_NUM_THREADS" for library in ("OMP", "OPENBLAS", "GOTO", "MKL", "BLIS")]


def cores_per_rank() -> float | None:
    """None for a rank that is alone on its machine, or may be. This does not communicate.

    The launcher's cores count too, since it may have pinned each rank to one of them.
    """
    with suppress(AttributeError, OSError, ValueError):
        ranks = max(int(os.environ.get(name, 1)) for name in _RANKS)
        if ranks > 1:
            return len(os.sched_getaffinity(0) | os.sched_getaffinity(os.getppid())) / ranks
    return None


def limit_blas_threads() -> None:
    """Keep each loaded BLAS to this rank's share of the cores, unless the user has decided.

    It would start a thread on every core for a dot product, and these spin long after it.
    """
    share = cores_per_rank()
    if share is None or any(os.environ.get(name) for name in _CHOICES):
        return
    from threadpoolctl import ThreadpoolController

    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        if (library.num_threads or 1) > max(share, 1):
            library.set_num_threads(max(int(share), 1))
