"""Ranks integrate each pair of triangles once, and send each other what it adds to their rows."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer

from ...arrays import Bools, Floats, Ints
from ...parallel.collective import Exchange, shared_errors
from ...progress import Progress
from ...quadrature.facets.claims import Roles
from ...quadrature.facets.rows import FacetSum, Rows, add_pairs, finish_rows
from ...quadrature.spills import Spills, add_spills, collect_spills
from ..sharing import Share, thread_count

# An axis that no lattice follows, around which directions turn.
_AXIS = np.array([0.53, 0.61, 0.59])


def _directions(comm: MPI.Comm, points: Floats) -> Floats:
    """By rank, one across the line from the middle of its ``points`` to that of this rank's."""
    middles = np.empty((comm.size, 3))
    comm.Allgather(points.sum(axis=0) / max(len(points), 1), middles)
    lines = (middles - middles[comm.rank]) * np.sign(np.arange(comm.size) - comm.rank)[:, None]
    return np.cross(lines, _AXIS)


def count_borrowed(term: FacetSum, wanted: Bools) -> int:
    """At most how many other nodes need a whole row here, given the wanted ones."""
    nodes = term.facets.unknowns // (len(term.names) // len(wanted))
    near = np.zeros_like(wanted)
    near[nodes[wanted.take(nodes.T).any(axis=0)]] = True
    return int(np.count_nonzero(near & ~wanted))


class Division:
    """One assembly, in which this rank's patch has these global ``nodes`` at these ``points``."""

    def __init__(self, share: Share, nodes: Ints, points: Floats) -> None:
        self._comm = comm = share.space.comm
        self._workers = share.space.nodes.read(share.workers, nodes)
        self._directions = _directions(comm, points[self._workers == comm.rank])

    def _exchange(self, spills: Spills, ranks: Ints) -> Spills:
        size = self._comm.size
        lines = Exchange(self._comm, np.bincount(ranks, minlength=size))
        rows, lengths = lines.send(np.column_stack(spills[:2])).T.copy()
        senders = np.arange(size).repeat(lines.received)
        counts = np.bincount(ranks, spills.lengths, size), np.bincount(senders, lengths, size)
        entries = Exchange(self._comm, *counts)
        return Spills(rows, lengths, entries.send(spills.columns), entries.send(spills.values))

    def compute(self, term: FacetSum | None, progress: Progress | None) -> Rows | None:
        """This rank's rows of a term. One that has no rows passes None."""
        comm, rows = self._comm, None
        ranks: Ints = np.zeros(0, dtype=PETSc.IntType)
        spills = Spills(ranks, ranks, ranks, np.zeros(0))
        with shared_errors(comm):
            if term:
                workers = self._workers.repeat(len(term.names) // len(self._workers))
                roles = Roles(comm.rank, workers, self._directions)
                halves = add_pairs(term, workers == comm.rank, thread_count(), progress, roles)
                others = np.where(roles.foreign, workers, -1)
                spills, ranks = collect_spills(halves.pattern, others, term.names)
        with Timer("dolfinx_splice: shared entries"):
            spills = self._exchange(spills, ranks)
        with shared_errors(comm):
            if term:
                add_spills(halves.pattern, term.names, spills)
                del spills
                rows = finish_rows(term, halves)
        return rows
