"""Nonlocal rows that are kept between assemblies."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Bools, Floats
from ..parallel.collective import anywhere
from ..parallel.sparse import empty_rows, keep_rows, multiply, thin, to_petsc
from .facets.assembler import RowAssembler

# The cache, its PETSc view, the spliced matrix and the preconditioner's work on it.
_COPIES = 3.5


class RowCache:
    """Computes each row once, and holds it for as long as it stays in the region.

    Attributes:
        computed: How many rows of this rank were computed so far.
    """

    def __init__(self, assembler: RowAssembler) -> None:
        self._assembler, self.computed = assembler, 0
        self._held = np.zeros(assembler.space.nodes.count, dtype=bool)
        self._rows = empty_rows(assembler.shape)
        self._matrix: PETSc.Mat | None = None
        self._thinned: csr_array | None = None

    def prepare(self, needed: Bools, region: Bools) -> None:
        """Hold the rows of the owned nodes ``needed``, and none outside ``region``."""
        space = self._assembler.space
        missing = needed & ~self._held
        if not anywhere(space.comm, missing.any() or (self._held & ~region).any()):
            return
        new = self._assembler.rows(missing, _COPIES)
        kept = keep_rows(self._rows, region.repeat(space.block_size))
        self._rows = kept + new if kept.nnz and new.nnz else kept if kept.nnz else new
        self._held = (self._held & region) | missing
        self.computed += int(missing.sum())
        self._matrix = self._thinned = None

    def rows(self, mask: Bools) -> csr_array:
        """The held rows of these scalar unknowns. The result must not be changed."""
        return keep_rows(self._rows, mask)

    def thinned_rows(self, mask: Bools) -> csr_array:
        """A sparse stand-in for ``rows(mask)``."""
        if self._thinned is None:
            self._thinned = thin(self._rows)
        return keep_rows(self._thinned, mask)

    def apply(self, x: Floats) -> Floats:
        """The product of the held rows with a vector."""
        if self._matrix is None:
            self._matrix = to_petsc(self._rows, self._assembler.space.V, consume=False)
        return multiply(self._matrix, x)
