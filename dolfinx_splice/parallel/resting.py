"""With more ranks than cores, let those that are early rest until the last one arrives.

Linux gives a rank that polls, even if it passes its turn, as much time as one that works. So all
would take as long as the busiest. MPI has no barrier that blocks, and this one uses semaphores.
"""

import ctypes
import time

from mpi4py import MPI

from .waiting import gives_way

_ROOM = 64  # bytes for a semaphore
_NAP = 5_000_000  # nanoseconds, after which MPI gets a turn: it may carry the user's own messages


class _Barrier:
    """Each rank has a semaphore in shared memory. The first counts arrivals, and wakes the others.

    Attributes:
        works: Whether the system has such semaphores.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._library = ctypes.CDLL(None)
        size = _ROOM * comm.size * (comm.rank == 0)
        self._window = MPI.Win.Allocate_shared(size, comm=MPI.Intracomm(comm))
        start = self._window.Shared_query(0)[0].address
        self._semaphores = [ctypes.c_void_p(start + _ROOM * rank) for rank in range(comm.size)]
        failed = self._library.sem_init(self._semaphores[comm.rank], 1, 0)
        self.works = not any(comm.allgather(failed))

    def _take(self, comm: MPI.Comm) -> None:
        while True:
            deadline = (ctypes.c_long * 2)(*divmod(time.time_ns() + _NAP, 10**9))
            if self._library.sem_timedwait(self._semaphores[comm.rank], deadline) == 0:
                return
            comm.Iprobe()

    def wait(self, comm: MPI.Comm) -> None:
        if comm.rank > 0:
            self._library.sem_post(self._semaphores[0])
            self._take(comm)
            return
        for _ in self._semaphores[1:]:
            self._take(comm)
        for semaphore in self._semaphores[1:]:
            self._library.sem_post(semaphore)


_chosen: list[_Barrier | None] = []


def _create(comm: MPI.Comm) -> _Barrier | None:
    if not comm.allreduce(gives_way(), MPI.LAND):
        return None
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    is_one = machine.size == comm.size
    machine.Free()
    barrier = _Barrier(comm) if is_one else None
    return barrier if barrier and barrier.works else None


def rest(comm: MPI.Comm) -> None:
    """All ranks call this before they communicate, where they may arrive at different times.

    It does nothing unless they are all the ranks that there are, on one crowded machine.
    """
    world = MPI.COMM_WORLD
    if comm.size == 1 or _chosen == [None] or world.Compare(comm) not in (MPI.IDENT, MPI.CONGRUENT):
        return
    if not _chosen:
        _chosen.append(_create(comm))
    if barrier := _chosen[0]:
        barrier.wait(comm)
