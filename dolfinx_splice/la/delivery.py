"""Send rows from the ranks that computed them to their owners."""

from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer
from scipy.sparse import csr_array

from ..arrays import Ints
from .collective import Exchange, Ownership, send_to
from .loops.csr import put_rows
from .sparse import add_rows, as_csr, from_csr


def _starts(lengths: Ints) -> Ints:
    starts = np.zeros(len(lengths) + 1, dtype=PETSc.IntType)
    np.cumsum(lengths, out=starts[1:])
    return starts


def send_to_owners(rows: csr_array, global_rows: Ints, owners: Ownership) -> csr_array:
    """All owned rows, of which those that no rank has computed are empty.

    Args:
        rows: The rows that this rank has computed. Their entries are freed once they are sent.
        global_rows: The global index of each, in ascending order.
        owners: Who owns which index.
    """
    with Timer("dolfinx_splice: return rows"):
        starts, columns, values = as_csr(rows)
        bounds = np.searchsorted(global_rows, owners.offsets)
        by_row = Exchange(owners.comm, np.diff(bounds))
        local = by_row.send(global_rows.astype(PETSc.IntType)) - owners.start
        lengths = by_row.send(np.diff(starts))
        by_entry = Exchange(owners.comm, np.diff(starts[bounds]))
        received = _starts(lengths), by_entry.send(columns), by_entry.send(values)
        del columns, values, rows.indices, rows.data

        owned_lengths = np.zeros(owners.count, dtype=PETSc.IntType)
        owned_lengths[local] = lengths
        result = _starts(owned_lengths), np.empty_like(received[1]), np.empty_like(received[2])
        put_rows(received, local, result)
    return from_csr(result, (owners.count, rows.shape[1]))


def add_to_owners(rows: csr_array, ghosts: Ints, owners: Ownership) -> csr_array:
    """The owned rows, plus what other ranks hold of them.

    ``rows`` has the owned ones first, and then those with the global indices ``ghosts``.
    """
    if owners.comm.size == 1:
        return rows
    (starts, columns, values), count = as_csr(rows), owners.count
    end, global_rows = starts[count], ghosts.repeat(np.diff(starts[count:]))
    found = send_to(
        owners.comm, owners.owners(global_rows), global_rows, columns[end:], values[end:]
    )
    shape = count, rows.shape[1]
    received = csr_array((found[2], (found[0] - owners.start, found[1])), shape)
    own = from_csr((starts[: count + 1], columns[:end], values[:end]), shape)
    return add_rows((own, 1.0), (received, 1.0))
