"""The rows of a kernel from both loops: from facets where that is possible, else from cells.

A node is *plain* if its row sees one weight and no free boundary. An entry comes from the facet
loop if its row or its column is plain, which keeps the matrix symmetric. The diagonal of the other
rows makes up the difference, which keeps their sums.
"""

import math
from functools import cached_property

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Bools, Floats
from ..kernels.families import FractionalKernel, Kernel
from ..parallel.boundary import exposed_nodes
from ..parallel.collective import anywhere
from ..parallel.current import Derived
from ..parallel.matrices import Layout, create_matrix, deliver_matrix
from ..parallel.space import Space
from ..parallel.sparse import add_rows, identity_rows, keep_rows
from .cells.assembler import CellAssembler
from .cells.interactions import Interactions, Spread
from .cells.survey import Survey, node_weights, survey
from .facets.assembler import RowAssembler
from .facets.quadratic import QuadraticAssembler, is_quadratic
from .setting import create_setting
from .walls import WallRows


class Mixture:
    """The nonlocal matrix of a kernel on a space, row by row."""

    def __init__(
        self, space: Space, kernel: Kernel, tol: float, exterior: str, progress: bool
    ) -> None:
        self.space, self.kernel, self._progress = space, kernel, progress
        self.setting = create_setting(space, kernel, tol)
        self.shape = space.block_size * space.nodes.count, space.block_size * space.nodes.total
        order = kernel.s if isinstance(kernel, FractionalKernel) and callable(kernel.s) else None
        self.interactions = Interactions(exterior, order=order)
        self._plain = np.ones(space.nodes.count)  # the weight of each plain node, and NaN elsewhere
        self._by_cells = not (space.is_linear or is_quadratic(space)) or order is not None
        self._last: Survey | None = None
        self._survey: Derived[Survey] = Derived(space.comm)

    @cached_property
    def facets(self) -> RowAssembler:
        """The loop over pairs of facets."""
        space, tol = self.space, self.setting.tol
        if is_quadratic(space):
            return QuadraticAssembler(space, self.kernel, tol, self._progress)
        return RowAssembler(space.V, self.kernel, tol, progress=self._progress, space=space)

    @cached_property
    def cells(self) -> CellAssembler:
        """The loop over pairs of cells."""
        return CellAssembler(self.space, self.kernel, self.setting, self._progress)

    @cached_property
    def _walls(self) -> WallRows | None:
        """A faster way to the rows that are not plain, if a free boundary is the only cause."""
        space, interactions = self.space, self.interactions
        if interactions.exterior != "free" or interactions.is_weighted or self._by_cells:
            return None
        if space.block_size > 1 or space.dim == 1 or not space.is_linear:
            return None
        return WallRows(self.cells, self.setting, self._near_walls)

    @property
    def has_row(self) -> Bools:
        """The owned nodes that can have a row."""
        return self.space.has_row | (self.interactions.exterior != "zero")

    @property
    def is_uniform(self) -> bool:
        """Whether every row is the kernel's own, from the facet loop."""
        interactions = self.interactions
        return interactions.exterior == "zero" and not (self._by_cells or interactions.is_weighted)

    @cached_property
    def _near_walls(self) -> Bools:
        space, exterior = self.space, self.interactions.exterior
        if exterior == "zero":
            return ~space.has_row
        reach = self.kernel.horizon + space.sizes[1] * (exterior == "opaque")
        everything = np.ones(space.nodes.count, dtype=bool)
        if math.isinf(reach):
            return everything
        return exposed_nodes(space, reach, everything, space.boundary[0], slack=-1e-6)

    def read(self, interactions: Interactions, region: Bools) -> bool:
        """Take the weights as they are now. Returns whether rows of before may be out of date."""
        space = self.space
        self.interactions = interactions = interactions._replace(order=self.interactions.order)
        if self.is_uniform:
            return False
        changed, weights = False, np.ones(space.nodes.count)
        if interactions.is_weighted or interactions.order is not None:
            # What a function depends on is unknown, so it is read every time.
            known = interactions.weight is None and interactions.order is None
            found = self._survey.get(
                [interactions.coefficient if known else object(), region],
                lambda: survey(space, interactions, region, self.setting.unit),
            )
            if found is self._last:
                return False
            if self._last is not None:
                old, new = self._last.digests, found.digests
                changed = bool(((old != new) & (old > 0) & (new > 0)).any())
                changed |= found.spread != self._last.spread
            self._last, weights = found, node_weights(space, found.weights)
        self._plain = np.where(self._near_walls, np.nan, weights)
        if space.block_size > 1 and space.is_linear:
            # Mixed rows of bonds could be symmetric or free of rigid rotations, but not both.
            by_cells = anywhere(space.comm, np.isnan(self._plain[region & self.has_row]).any())
            changed, self._by_cells = changed or by_cells != self._by_cells, by_cells
        return anywhere(space.comm, changed)

    def _in_columns(self, rows: csr_array) -> Floats:
        """For each entry, its column's plain weight."""
        return self.space.nodes.read(self._plain, rows.indices)

    def matrix(self, wanted: Bools) -> PETSc.Mat:
        """A new matrix with the rows of these owned nodes."""
        layout = Layout.of(self.space.V)
        if self.is_uniform and self.space.is_linear:
            return deliver_matrix(self.facets.scattered_rows(wanted), layout)
        return create_matrix(self.rows(wanted), layout)

    def rows(self, wanted: Bools, copies: float = 1.0) -> csr_array:
        """This rank's part of the matrix, with the rows of the owned nodes not wanted empty."""
        space, is_plain = self.space, ~np.isnan(self._plain)
        if not self.is_uniform:
            self.cells.interactions = self.interactions
            self.cells.spread = self._last.spread if self._last else Spread()
            if self._by_cells or not (self._walls or anywhere(space.comm, is_plain.any())):
                return self.cells.rows(wanted, copies)
            copies = max(copies, 3.0)
        from_facets = self.facets.rows(wanted, copies)
        if self.facets.has_failed:
            del from_facets
            self._by_cells = True
            return self.rows(wanted, copies)
        if self.is_uniform:
            return from_facets
        plain = from_facets, self._plain.repeat(space.block_size)
        if not anywhere(space.comm, (wanted & ~is_plain).any()):
            return add_rows(plain)
        if self._walls:
            own = self._walls.rows(wanted & ~is_plain, from_facets)
        else:
            own = self.cells.rows(wanted & ~is_plain, copies)
        sums = own.sum(axis=1)
        own.data[~np.isnan(self._in_columns(own))] = 0.0
        mirrored = add_rows((keep_rows(from_facets, ~is_plain), 1.0))
        mirrored.data *= np.nan_to_num(self._in_columns(mirrored))
        special = add_rows((own, 1.0), (mirrored, 1.0))
        special.eliminate_zeros()
        diagonal = identity_rows(wanted & ~is_plain, space.nodes.start, self.shape[1])
        return add_rows((diagonal, sums - special.sum(axis=1)), (special, 1.0), plain)
