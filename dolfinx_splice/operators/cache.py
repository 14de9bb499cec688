"""Nonlocal rows that are kept between assemblies."""

import numpy as np

from ..arrays import Bools
from ..parallel.collective import anywhere
from ..parallel.matrices import Layout
from ..parallel.sparse import add_rows, empty_rows, on_rows
from .source import Assembler, StoredRows

# The cache, its PETSc view, the spliced matrix and the preconditioner's work on it.
_COPIES = 3.5


class RowCache:
    """Computes each row once, and holds it for as long as it stays in the region.

    Attributes:
        computed: How many rows of this rank were computed so far.
        valid: The owned nodes whose rows are held, and right.
    """

    def __init__(self, assembler: Assembler) -> None:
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
        if anywhere(space.comm, missing.any() or (held != self._held).any()):
            rows = self._assembler.rows(missing, _COPIES)
            if held.any():
                old = self._rows.matrix, on_rows(held.repeat(space.block_size))
                rows = add_rows(old, (rows, 1.0))
            self._rows = StoredRows(rows, self._layout)
            self.valid = self._held = held | missing
            self.computed += int(missing.sum())
        return self._rows
