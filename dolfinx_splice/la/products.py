"""Products with a rank's rows where they lie. A parallel PETSc matrix would need a copy of them."""

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from .collective import Exchange, Ownership
from .loops.products import PAGE_BITS, add_transposed, mark_places, multiply_rows
from .matrices import Layout
from .sparse import as_csr


class Product:
    """Rows with global columns, and the way to the values that other ranks own of these."""

    def __init__(self, rows: csr_array, columns: Layout) -> None:
        self._rows, self._is_alone = as_csr(rows), columns.comm.size == 1
        low, high = self._range = columns.start, columns.start + columns.count
        self.shifts = np.zeros((columns.total >> PAGE_BITS) + 1, dtype=np.int64)
        pages = self._find(PAGE_BITS, len(self.shifts))
        pages = np.union1d(pages, np.arange(low >> PAGE_BITS, (high >> PAGE_BITS) + 1))
        self.shifts[pages] = (np.arange(len(pages)) - pages) << PAGE_BITS
        self._size, first = len(pages) << PAGE_BITS, low + self.shifts[low >> PAGE_BITS]
        self._owned = slice(first, first + columns.count)

        places = self._find(0, self._size)
        self._ghosts = places[(places < first) | (places >= self._owned.stop)]
        global_indices = self._ghosts - self.shifts[pages[self._ghosts >> PAGE_BITS]]
        offsets = Ownership(columns.comm, columns.count).offsets
        self._exchange = Exchange(columns.comm, np.diff(np.searchsorted(global_indices, offsets)))
        self._asked = self._exchange.send(global_indices) - low

    def _find(self, bits: int, count: int) -> Ints:
        marks = np.zeros(count, dtype=bool)
        if not self._is_alone:
            mark_places(self._rows[1], *self._range, self.shifts, bits, marks)
        return np.flatnonzero(marks)

    def gather(self, owned: np.ndarray, fill: float = 0) -> np.ndarray:
        """Values by owned column, as values by place. Places that no row reads hold ``fill``."""
        local = np.full((self._size, *owned.shape[1:]), fill, dtype=owned.dtype)
        local[self._owned] = owned
        local[self._ghosts] = self._exchange.reply(owned[self._asked])
        return local

    def apply(self, x: Floats) -> Floats:
        """The owned part of A x, from the owned part of x."""
        result = np.empty(len(self._rows[0]) - 1)
        multiply_rows(self._rows, self.shifts, self.gather(np.asarray(x, dtype=float)), result)
        return result

    def apply_transpose(self, x: Floats) -> Floats:
        """The same for A^T x."""
        local, source = np.zeros(self._size), np.empty(len(self._rows[0]) - 1)
        source[:] = x
        add_transposed(self._rows, self.shifts, source, local)
        result = local[self._owned]
        np.add.at(result, self._asked, self._exchange.send(local[self._ghosts]))
        return result
