"""The rows that test an averaged flux with gradients: a product of three factors."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Bools, Floats, Ints
from ...la.collective import Ownership
from ...la.matrices import Layout
from ...la.sparse import add_rows
from ..cells.broken import BrokenSpace
from ..source import Rows, StoredRows
from .average import Average
from .product import multiply_out


class Fluxes(NamedTuple):
    """The flux of each trial function, in the broken space.

    Attributes:
        columns: By owned node, its cell's global trial unknowns, or -1 if it has no flux.
        values: By owned node, component of the test function, those unknowns and axis.
        layout: That of the trial unknowns.
    """

    columns: Ints
    values: Floats
    layout: Layout


class FluxRows:
    """``Rows`` for the owned test nodes ``wanted``. Products need only the factors.

    Args:
        terms: Each average, with the fluxes that it acts on.
    """

    is_symmetric = False

    def __init__(
        self, broken: BrokenSpace, terms: Sequence[tuple[Average, Fluxes]], wanted: Bools
    ) -> None:
        self._broken, self._terms, self._wanted = broken, terms, wanted
        self.columns = terms[0][1].layout
        self._unknowns = Ownership(self.columns.comm, self.columns.count)

    @cached_property
    def _read(self) -> list[Callable[[Floats], Floats]]:
        return [self._unknowns.reader(np.maximum(f.columns, 0).ravel()) for _, f in self._terms]

    def _multiply(self, average: Average, fluxes: Fluxes) -> csr_array:
        columns = np.where(average.sources[:, None], fluxes.columns, -1)
        return multiply_out(
            self._broken, average[:2], columns, fluxes.values, self._wanted, self.columns
        )

    @cached_property
    def _stored(self) -> StoredRows:
        """Only a matrix-free solve has a far part, and that never asks for entries."""
        first, *rest = (self._multiply(*term) for term in self._terms)
        total = add_rows((first, 1.0), *((rows, 1.0) for rows in rest)) if rest else first
        return StoredRows(total, self.columns)

    @property
    def matrix(self) -> csr_array:
        """The entries."""
        return self._stored.matrix

    @property
    def norms(self) -> Floats:
        """The 1-norm of each row."""
        return self._stored.norms

    @property
    def diagonal(self) -> Floats:
        """The diagonal."""
        return self._stored.diagonal

    def thinned(self, mask: Bools) -> csr_array:
        """A few dozen entries of each row."""
        return self._stored.thinned(mask)

    def apply(self, x: Floats, *, transpose: bool = False) -> Floats:
        """The product with a vector."""
        if "_stored" in vars(self):
            return self._stored.apply(x, transpose=transpose)
        broken, shown = self._broken, self._wanted.repeat(self._broken.test.block_size)
        if transpose:
            gradients, result = broken.gradients(np.where(shown, x, 0.0)), 0.0
            for average, (columns, values, _) in self._terms:
                loads = np.einsum("zak,zajk->zj", average.apply(gradients, transpose=True), values)
                result += self._unknowns.sum(np.maximum(columns, 0).ravel(), loads.ravel())
            return np.asarray(result)
        loads = sum(
            average.apply(np.einsum("zajk,zj->zak", values, read(x).reshape(columns.shape)))
            for (average, (columns, values, _)), read in zip(self._terms, self._read, strict=True)
        )
        return np.where(shown, broken.test_with_gradients(np.asarray(loads)), 0.0)


class GuidedRows:
    """``Rows`` of an averaged flux, whose local rows stand in for them in a preconditioner.

    The rows of a rough material have large entries of both signs, so they cannot be thinned.

    Args:
        local: The local form of the same flux.
        shares: By owned unknown, roughly the ratio of its diagonal entry to the local one.
        is_stored: Whether they have entries. Otherwise their sizes are estimated from ``shares``.
    """

    is_symmetric = False

    def __init__(self, rows: Rows, local: StoredRows, shares: Floats, is_stored: bool) -> None:
        self._rows, self._local, self._shares, self._is_stored = rows, local, shares, is_stored
        self.apply, self.columns = rows.apply, rows.columns

    @property
    def matrix(self) -> csr_array:
        """The entries."""
        if not self._is_stored:
            raise NotImplementedError("The matrix-free operator has no entries.")
        return self._rows.matrix

    @cached_property
    def norms(self) -> Floats:
        """The 1-norm of each row."""
        return self._rows.norms if self._is_stored else np.abs(self._shares) * self._local.norms

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal."""
        return self._rows.diagonal if self._is_stored else self._shares * self._local.diagonal

    def thinned(self, mask: Bools) -> csr_array:
        """The local rows, or nothing where these rows only soften those."""
        return add_rows((self._local.matrix, np.where(self._shares > 0, 1.0, np.nan)))
