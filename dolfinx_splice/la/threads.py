"""Keep BLAS from taking every core on every rank while a problem is solved."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from mpi4py import MPI

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Under MPI, give BLAS one thread within the block, and restore its setting afterwards.

    Otherwise a dot product starts a thread on every core, and these spin long after it.
    """
    if MPI.COMM_WORLD.size == 1:
        yield
        return
    with _controller().limit(limits=1, user_api="blas"):
        yield
