"""Compute many rows in batches, where the facets of all their cells would not fit in memory."""

import math
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Bools
from ...geometry.balance import bisect_points
from ...geometry.space import Space
from ...la.capacity import check_capacity, share_of_memory
from ...la.collective import reduce_number
from ...la.sparse import join_rows

_CELL_BYTES = (850, 1400, 2700)  # by dimension: what the loop over facets holds for scalar P1
_QUADRATIC = 5  # times that
_UNCHECKED = 1e8  # bytes
_SHARE = 1 / 3  # of the free memory, which a batch's facets may take
_MOST = 16  # Further batches would save little, as each has a halo.


def count_batches(space: Space, wanted: Bools, most: float) -> int:
    """How many the rows of these owned nodes need, of which no rank has more than ``most``."""
    comm, cells = space.comm, space.V.mesh.topology.index_map(space.dim).size_global
    size = _CELL_BYTES[space.dim - 1] * (space.block_size if space.is_linear else _QUADRATIC)
    size = size * cells // space.nodes.total
    if most * size < _UNCHECKED:
        return 1
    needed = size * reduce_number(comm, wanted.sum(), MPI.SUM) / comm.size
    return min(math.ceil(needed / max(_SHARE * share_of_memory(comm), 1.0)), _MOST)


def compute_in_batches(
    space: Space, wanted: Bools, batches: int, compute: Callable[[Bools, int], csr_array]
) -> csr_array:
    """Join the rows of compact parts of ``wanted``. ``compute`` is told the batches left."""
    nodes, batch_of = np.flatnonzero(wanted), np.full(len(wanted), -1)
    batch_of[nodes] = bisect_points(
        MPI.COMM_SELF, space.points[nodes], np.ones(len(nodes)), batches
    )
    parts = [compute(batch_of == k, batches - k) for k in range(batches)]
    check_capacity(space.comm, 0.0, sum(part.nnz for part in parts), 1.0)
    return join_rows(parts)
