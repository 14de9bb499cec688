"""What the assemblers share: who computes which row, whether the rows fit, and their way home."""

from typing import NamedTuple

from mpi4py import MPI

import numba
import numpy as np
from scipy.sparse import csr_array

from ..arrays import Bools, Floats, Ints
from ..geometry.balance import assign_workers
from ..geometry.space import Space
from ..la.capacity import UNCHECKED_ENTRIES, check_capacity, estimate_row_length
from ..la.collective import anywhere, reduce_array, send_to
from ..la.delivery import send_to_owners
from ..la.sparse import as_csr, place_rows


class Work(NamedTuple):
    """What one rank did in one assembly."""

    rows: int = 0
    evaluations: float = 0.0
    halo_bytes: int = 0


def thread_count() -> int:
    """Numba's number of threads in a serial run. Under MPI the ranks have the cores."""
    return 1 if MPI.COMM_WORLD.size > 1 else numba.get_num_threads()


class Share:
    """This rank's share in computing the rows of the owned nodes ``wanted``.

    Attributes:
        global_indices: The ascending global nodes whose rows it computes.
        targets: Boxes around their supports.
    """

    def __init__(self, space: Space, wanted: Bools, horizon: float) -> None:
        self.space, comm, owned = space, space.comm, np.flatnonzero(wanted)
        workers = assign_workers(space, owned, horizon)
        worker_of = np.full(space.nodes.count, -1, dtype=np.int32)
        worker_of[owned] = workers
        local = space.nodes.with_ghosts(worker_of)
        served = np.flatnonzero((local >= 0).take(space.cell_nodes.T).any(axis=0))
        by_node = local.take(space.cell_nodes.take(served, axis=0).T)
        # List each cell once for each distinct worker of its nodes.
        for k in range(1, len(by_node)) if space.seams is None else ():
            by_node[k, (by_node[:k] == by_node[k]).any(axis=0)] = -1
        node, cells = np.nonzero(by_node >= 0)
        boxes = space.boxes.take(served[cells], axis=0)
        if space.seams is not None:  # A row is computed around its node's home.
            boxes -= (space.wraps[served[cells], node] @ space.seams.periods)[:, None]
        (self.targets,) = send_to(comm, by_node[node, cells], boxes)
        self.global_indices = np.sort(send_to(comm, workers, owned + space.nodes.start)[0])
        self._owned, self._moved = len(owned), anywhere(comm, (workers != comm.rank).any())

    def check_size(
        self, balls: Floats, rows: Ints, size: int, copies: float, batches: int = 1
    ) -> None:
        """Raise ``MemoryError`` unless these rows of the nodes with these supports fit.

        An entry is a block of ``size`` squared, and the caller will hold it ``copies`` times.
        As many rows again will come in each further one of the ``batches``.
        """
        comm = self.space.comm
        if not anywhere(comm, len(rows) * len(balls) * size**2 > UNCHECKED_ENTRIES):
            return
        length = estimate_row_length(balls, rows) * size**2
        entries = length * len(rows)
        all_entries, all_rows = reduce_array(comm, [entries, len(rows)], MPI.SUM)
        working = 3.0 if size > 1 else 1.0  # Blocks are summed from parts.
        copies = max(copies, 1 + (max(working, 2.0 if self._moved else 1.0) - 1) / batches)
        owned = batches * self._owned * all_entries / all_rows
        check_capacity(comm, entries * working, owned, copies)

    def return_rows(self, matrix: csr_array, size: int) -> csr_array:
        """Send the computed rows to their owners, and return the owned ones.

        ``matrix`` has ``size`` rows for each of ``global_indices``, and must not be used again.
        """
        unknowns = (size * self.global_indices[:, None] + np.arange(size)).ravel()
        owners = self.space.nodes.unrolled(size)
        if self._moved:
            return send_to_owners(matrix, unknowns, owners)
        return place_rows(*as_csr(matrix), unknowns - owners.start, (owners.count, matrix.shape[1]))
