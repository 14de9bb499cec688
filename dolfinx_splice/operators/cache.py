"""Nonlocal rows that are kept between assemblies."""

import numpy as np

from ..arrays import Bools
from ..parallel.collective import anywhere
from ..parallel.matrices import Layout
from ..parallel.sparse import add_rows, empty_rows, on_rows
from .facets.assembler import RowAssembler
from .source import StoredRows

# The cache, its PETSc view, the spliced matrix and the preconditioner's work on it.
_COPIES = 3.5


class RowCache:
    """Computes each row once, and holds it for as long as it stays in the region.

    Attributes:
        computed: How many rows of this rank were computed so far.
    """

    def __init__(self, assembler: RowAssembler) -> None:
        self._assembler, self.computed = assembler, 0
        self._layout = Layout.of(assembler.space.V)
        self._held = np.zeros(assembler.space.nodes.count, dtype=bool)
        self._rows = StoredRows(empty_rows(assembler.shape), self._layout)

    def get(self, needed: Bools, kept: Bools) -> StoredRows:
        """Hold the rows of the owned nodes ``needed``, and none outside ``kept``."""
        space, held = self._assembler.space, self._held & kept
        missing = needed & ~held
        if anywhere(space.comm, missing.any() or (held != self._held).any()):
            rows = self._assembler.rows(missing, _COPIES)
            if held.any():
                rows = add_rows(
                    (self._rows.matrix, on_rows(held.repeat(space.block_size))), (rows, 1)
                )
            self._rows, self._held = StoredRows(rows, self._layout), held | missing
            self.computed += int(missing.sum())
        return self._rows
