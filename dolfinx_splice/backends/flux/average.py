"""The average of a flux with the potential K, between the functions of a broken space.

Its matrix is ``B - D``, plus a far part if there is a grid. D is the form of differences of K, so
it vanishes on a constant flux whatever the quadrature. B couples the nodes of one cell only.
Neither depends on the material.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from ...arrays import Bools, Floats
from ...geometry.boundary import cells_near
from ...kernels.families import Kernel
from ...kernels.potentials import create_model
from ...la.cached_value import CachedValue
from ...la.matrices import Layout
from ...la.sparse import add_rows, identity_rows, on_rows, place_rows
from ..cache import RowCache
from ..cells.broken import BrokenSpace, from_blocks
from ..cells.penalty import GradientDifferences
from ..facets.differences import DifferenceAssembler
from ..fft.flux import FarAverage
from ..fft.products import Split
from ..source import StoredRows


class Average(NamedTuple):
    """``B - D + far`` as it is for one region.

    Attributes:
        blocks: B, with global columns. The rows that do not count are empty.
        differences: D.
        sources: The owned nodes whose flux counts.
        far: The product with the far part of K.
    """

    blocks: csr_array
    differences: StoredRows
    sources: Bools
    far: Callable[[Floats], Floats] | None

    def apply(self, fields: Floats, *, transpose: bool = False) -> Floats:
        """The product with each component of values by owned node."""
        targets, start = np.diff(self.blocks.indptr) > 0, self.differences.columns.start
        first, last = (targets, self.sources) if transpose else (self.sources, targets)
        arrays = self.blocks.indptr, self.blocks.indices - start, self.blocks.data
        blocks = place_rows(*arrays, np.arange(len(first)), (len(first),) * 2)
        flat = fields.reshape(len(fields), int(np.prod(fields.shape[1:]))).T
        result = np.empty(flat.shape)
        for component, image in zip(flat, result, strict=True):
            values = np.where(first, component, 0.0)
            image[:] = blocks @ values - self.differences.apply(values, transpose=transpose)
            if self.far is not None:
                image += self.far(values)
        return np.where(last, result, 0.0).T.reshape(fields.shape)


class FluxAverages:
    """Computes the averages of one kernel, and keeps what the next region can use.

    Args:
        parts: The kernel's split, if its far part is to be applied on a grid.
    """

    def __init__(
        self,
        broken: BrokenSpace,
        kernel: Kernel,
        tol: float,
        progress: bool | None,
        parts: Split | None = None,
    ) -> None:
        self.broken, self._horizon, self._progress = broken, kernel.horizon, progress
        self._stored, self._tol = kernel, tol
        self._size = self._stored_size = self._integral(kernel)
        self._far = None
        if parts is not None:
            assert parts.near is not None
            self._stored, self._tol = parts.near, parts.tol
            self._stored_size = self._integral(parts.near)
            self._far = FarAverage(parts.grid, broken.space)
        self._caches: dict[int, RowCache] = {}
        self._confined: dict[tuple[int, bool], GradientDifferences] = {}
        self._known: dict[object, CachedValue[Average]] = {}

    def _integral(self, kernel: Kernel) -> float:
        """That of its first potential. The second one of bonds has twice as much."""
        return create_model(kernel, self.broken.test.dim, 1, kernel.horizon).local

    @property
    def computed(self) -> int:
        """How many rows of D this rank has computed so far, for a row splice or on P1."""
        return sum(cache.computed for cache in self._caches.values())

    def _by_cells(self, index: int, exterior: str) -> GradientDifferences:
        broken, kernel = self.broken, self._stored
        return GradientDifferences(broken, kernel, index, self._tol, self._progress, exterior)

    def _whole_rows(self, index: int, needed: Bools, kept: Bools) -> StoredRows:
        """Rows of D, with zero outside the mesh."""
        if index not in self._caches:
            space, kernel = self.broken.space, self._stored
            self._caches[index] = RowCache(
                DifferenceAssembler(space, kernel, index, self._tol, self._progress)
                if self.broken.test.has_hats
                else self._by_cells(index, "zero"),
                matrix_free=True,  # No PETSc matrix is made of these rows.
            )
        return self._caches[index].get(needed, kept)

    def _mass(self, factors: Floats | float) -> csr_array:
        space = self.broken.space
        return from_blocks(self.broken.mass * np.reshape(factors, (-1, 1, 1)), space, space)

    def _globally(self, blocks: csr_array) -> csr_array:
        layout: Layout = self.broken.layout
        blocks = blocks.sorted_indices()
        arrays = blocks.indptr, blocks.indices + layout.start, blocks.data
        return place_rows(*arrays, np.arange(layout.count), (layout.count, layout.total))

    def _finish(
        self, index: int, terms: list[tuple[csr_array, Floats | float]], rows: Bools
    ) -> tuple[csr_array, Callable[[Floats], Floats] | None]:
        """B from its terms, with an entry in each of ``rows``, and the far part."""
        layout = self.broken.layout
        blocks = add_rows((identity_rows(rows, layout.start, layout.total), 0.0), *terms)
        far = partial(self._far.apply, index=index) if self._far else None
        return add_rows((blocks, on_rows(rows))), far

    @cached_property
    def _near_boundary(self) -> Bools:
        test = self.broken.test
        near = np.zeros(len(test.volumes), dtype=bool)
        near[cells_near(test, np.arange(len(near)), test.boundary[0], self._horizon, 0.0)] = True
        return near

    def _for_rows(self, index: int, cells: Bools, differences: StoredRows) -> Average:
        everywhere, size = np.ones(self.broken.layout.count, dtype=bool), np.array(self._size)
        terms: list[tuple[csr_array, Floats | float]] = []
        if self._far is not None:
            # Away from the boundary, the grid's image of one stands for the far part's integral.
            image = self._globally(self._far.weighted_mass(everywhere, index))
            terms.append((image, np.where(self.broken.nodes_of(self._near_boundary), 0.0, -1.0)))
            size = np.where(self._near_boundary, self._stored_size, self._size)
        terms.append((self._mass((index + 1) * size), 1.0))
        blocks, far = self._finish(index, terms, self.broken.nodes_of(cells))
        return Average(blocks, differences, everywhere, far)

    def for_rows(self, index: int, cells: Bools, kept: Bools) -> Average:
        """Potential ``index`` of ``gradient_kernels``, from all cells to the owned ``cells``.

        What is known of the cells ``kept`` stays for the next call.
        """
        nodes_of = self.broken.nodes_of
        differences = self._whole_rows(index, nodes_of(cells), nodes_of(kept))
        known = self._known.setdefault(index, CachedValue(self.broken.test.comm))
        return known.get([cells, differences], lambda: self._for_rows(index, cells, differences))

    def _within(self, index: int, cells: Bools, opaque: bool) -> Average:
        broken, nodes = self.broken, self.broken.nodes_of(cells)
        terms: list[tuple[csr_array, Floats | float]] = []
        if (
            broken.test.has_hats and not opaque
        ):  # The diagonal loses the pairs that leave the cells.
            differences = self._whole_rows(index, nodes, nodes)
            lost = diags_array(differences.apply(nodes.astype(float)), format="csr")
            terms.append((self._globally(lost), 1.0))
        else:
            if (index, opaque) not in self._confined:
                assembler = self._by_cells(index, "opaque" if opaque else "free")
                self._confined[index, opaque] = assembler
            differences = StoredRows(
                self._confined[index, opaque].rows_within(cells), broken.layout
            )
        if self._far is not None:
            terms.append((self._globally(self._far.weighted_mass(nodes, index)), -1.0))
        if broken.test.is_bent:
            terms.append((self._mass(index + 1.0), 1.0))
        blocks, far = self._finish(index, terms, nodes)
        return Average(blocks, differences, nodes, far)

    def within(self, index: int, cells: Bools, opaque: bool) -> Average:
        """Minus the form of differences with both points in these owned cells.

        On bent cells it also holds the local form, which the caller must subtract again. No rule
        integrates that exactly, and D would cancel all of it but the rule's error.
        """
        known = self._known.setdefault((index, opaque), CachedValue(self.broken.test.comm))
        return known.get([cells], lambda: self._within(index, cells, opaque))
