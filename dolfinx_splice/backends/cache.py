"""Nonlocal rows that are kept between assemblies."""

from mpi4py import MPI

import numpy as np

from ..arrays import Bools
from ..la.capacity import UNCHECKED_ENTRIES, check_capacity
from ..la.collective import reduce_array
from ..la.matrices import Layout
from ..la.sparse import add_rows, empty_rows, on_rows
from .source import Assembler, StoredRows

# The cache, the spliced matrix, the one that will replace it, and the preconditioner's work.
_COPIES = 3.5
_RENEWED = 2.0  # After a move, a new cache and a new matrix stand beside the old ones.


class RowCache:
    """Computes each row once, and holds it for as long as it stays in the region.

    With ``matrix_free``, no matrix will be made of the rows.

    Attributes:
        copies: How many times over the entries of new rows will be held.
        computed: How many rows of this rank were computed so far.
        valid: The owned nodes whose rows are held, and right.
    """

    def __init__(self, assembler: Assembler, *, matrix_free: bool = False) -> None:
        self.copies, self._renewed = (1.0, 1.0) if matrix_free else (_COPIES, _RENEWED)
        self._assembler, self.computed = assembler, 0
        self._layout = Layout.of(assembler.space.V)
        self.valid = self._held = np.zeros(assembler.space.nodes.count, dtype=bool)
        self._rows = StoredRows(empty_rows(assembler.shape), self._layout)

    def forget(self, nodes: Bools) -> None:
        """Compute the rows of these owned nodes again when they are next needed."""
        self.valid = self.valid & ~nodes

    def get(self, needed: Bools, kept: Bools) -> StoredRows:
        """Hold the rows of the owned nodes ``needed``, and none outside ``kept``."""
        space, held = self._assembler.space, self.valid & kept
        missing = needed & ~held
        old, staying = self._rows.matrix, held.repeat(space.block_size)
        local = missing.any() or (held != self._held).any(), old.nnz > UNCHECKED_ENTRIES
        has_changed, is_large = reduce_array(space.comm, local, MPI.MAX)
        if has_changed:
            rows = self._assembler.rows(missing, self.copies)
            if is_large:
                entries = rows.nnz + float(np.diff(old.indptr)[staying].sum())
                check_capacity(space.comm, 0.0, entries, self._renewed)
            if held.any():
                rows = add_rows((old, on_rows(staying)), (rows, 1.0))
            stored, now = StoredRows(rows, self._layout), held | missing
            self._rows, self.valid, self._held = stored, now, now
            self.computed += int(missing.sum())
        return self._rows
