"""Let dropped PETSc objects be freed, even after their mesh is gone.

In parallel, petsc4py only queues a dropped object on its communicator, until a collective clean-up.
A mesh's communicator dies with the mesh, and its queue would never be emptied. So our objects live
on a congruent communicator that lasts.
"""

import ctypes
from collections.abc import Callable
from typing import Any, ClassVar

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx import fem

from ..interrupts import held
from .collective import anywhere

_LASTING: list[MPI.Comm] = []


class Context:
    """The base of Python objects that a PETSc object calls back, and so keeps alive.

    PETSc loses what is queued in the middle of a clean-up, which a script may start too. So in
    parallel, a context that dies leaves its attributes in ``held``, for ``collect_garbage``.
    """

    # Never replace this list. While Python 3.12 frees a class's old attribute, it can still hand
    # that out, here to the contexts that die with it.
    held: ClassVar[list[dict[str, Any]]] = []
    _is_parallel = MPI.COMM_WORLD.size > 1

    def __del__(self) -> None:
        if self._is_parallel:
            self.held.append(vars(self).copy())


class Callback(Context):
    """A function as a ``Context``."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


def _pin(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of a communicator, and its queue, even while Python shuts down.

    PETSc frees both with a rank's last object, which ranks may lose at different times. They would
    then wait for each other for ever: those without a copy to make the next one, or those with a
    queue to empty it as PETSc ends.
    """
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(PETSc.Comm(comm).duplicate()))
    collect_garbage(comm)  # It gives every rank a queue.


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The communicator with the same ranks in the same order that is never freed."""

    def matches(other: MPI.Comm) -> bool:
        return other.Compare(comm) in (MPI.IDENT, MPI.CONGRUENT)

    for known in _LASTING:
        if matches(known):
            return known
    with held():
        new = next(filter(matches, (MPI.COMM_SELF, MPI.COMM_WORLD)), None) or comm.Dup()
        _LASTING.append(new)
        _pin(new)
    return new


def _release_contexts() -> bool:
    """Says whether there were any."""
    found = bool(Context.held)
    while Context.held:  # One may hold another.
        Context.held.pop()
    return found


def collect_garbage(comm: MPI.Comm) -> None:
    """Free our objects that all these ranks have dropped."""
    _release_contexts()
    PETSc.garbage_cleanup(lasting(comm))
    while anywhere(comm, _release_contexts()):  # They have queued the objects that they held.
        PETSc.garbage_cleanup(lasting(comm))


def create_vector(V: fem.FunctionSpace) -> PETSc.Vec:
    """A ghosted vector of zeros in V's layout."""
    index_map, size = V.dofmap.index_map, V.dofmap.index_map_bs
    sizes = size * index_map.size_local, size * index_map.size_global
    ghosts = index_map.ghosts.astype(PETSc.IntType)
    vector = PETSc.Vec().createGhost(ghosts, sizes, bsize=size, comm=lasting(V.mesh.comm))
    with vector.localForm() as local:
        local.set(0.0)
    return vector
