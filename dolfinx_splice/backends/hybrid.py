"""The rows of a kernel from both loops: from facets where that is possible, else from cells.

A node is *plain* if its row sees one weight and no free boundary. An entry comes from the facet
loop if its row or its column is plain, which keeps the matrix symmetric. The diagonal of the other
rows makes up the difference, which keeps their sums.
"""

import math
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Bools, Floats
from ..errors import MismatchError
from ..geometry.balance import count_neighbours
from ..geometry.boundary import exposed_nodes
from ..geometry.space import Space
from ..kernels.families import FractionalKernel, Kernel, RadialKernel, TwoPointKernel
from ..la.cached_value import CachedValue
from ..la.capacity import UNCHECKED_ENTRIES, check_capacity
from ..la.collective import anywhere
from ..la.matrices import Layout, create_matrix
from ..la.sparse import add_rows, identity_rows, keep_rows
from .cells.assembler import CellAssembler
from .cells.boundary_columns import add_boundary_jumps
from .cells.coefficient_scan import CoefficientScan, node_weights, scan_coefficients, uniform
from .cells.exterior import ExteriorScan, scan_exterior
from .cells.interactions import Interactions, Spread
from .cells.jumps import JumpAssembler
from .choice import Backend, choose_backend
from .facets.assembler import RowAssembler
from .facets.quadratic import QuadraticAssembler, is_quadratic
from .free_boundary import FreeBoundaryRows
from .setting import create_setting

_SURE = 0.5  # of the histogram's count of entries, which the rows are sure to have


class _Scan(NamedTuple):
    """The weights and orders of the pairs within the mesh, and of those that leave it."""

    inside: CoefficientScan
    outside: ExteriorScan

    @property
    def weights(self) -> Floats:
        """By owned cell, the weight that it has in all its pairs, or NaN."""
        own, outside = self.inside.weights, self.outside
        return uniform(np.minimum(own, outside.lowest), np.maximum(own, outside.highest))

    def differs_from(self, last: "_Scan") -> bool:
        """Whether a pair that both have read has changed on this rank."""
        digests = (
            (last.inside.digests, self.inside.digests),
            (last.outside.digests, self.outside.digests),
        )
        changed = any(((old != new) & (old > 0) & (new > 0)).any() for old, new in digests)
        return changed or self.inside.spread != last.inside.spread


class HybridAssembler:
    """The nonlocal matrix of a kernel on a space, row by row.

    Attributes:
        version: It grows whenever ``read`` finds that rows of before are out of date.
    """

    def __init__(
        self, space: Space, kernel: Kernel, tol: float, exterior: str, progress: bool | None
    ) -> None:
        self.space, self.kernel, self.progress = space, kernel, progress
        self.setting = create_setting(space, kernel, tol)
        self.shape = space.block_size * space.nodes.count, space.block_size * space.nodes.total
        order = kernel.s if isinstance(kernel, FractionalKernel) and callable(kernel.s) else None
        self.interactions = Interactions(exterior, order=order)
        self._plain = np.ones(space.nodes.count)  # the weight of each plain node, and NaN elsewhere
        self._by_cells = not (space.is_linear or is_quadratic(space)) or order is not None
        # Facets lose (horizon / h)**4 to rounding, and in 1D a heavy tail spans very many cells.
        is_wide = isinstance(kernel, RadialKernel) and kernel.horizon > 2 * space.extent[0]
        self._by_cells |= space.dim == 1 and is_wide
        self.jumps: JumpAssembler | None = None
        if isinstance(kernel, TwoPointKernel):
            self.jumps = JumpAssembler(space, kernel, self.setting.unit, tol, exterior, progress)
            self._by_cells = True
        self.refuse_unsupported(False)
        self._last: _Scan | None = None
        self._scans: CachedValue[_Scan] = CachedValue(space.comm)
        self.version = 0

    def refuse_unsupported(self, has_weight: bool) -> None:
        """Raise if pairs are told apart by their midpoints, where that has no meaning."""
        exterior, order = self.interactions.exterior, self.interactions.order
        if not (has_weight or order is not None or exterior == "opaque"):
            return
        if self.jumps is not None:
            raise MismatchError(
                "A TwoPointKernel takes neither a weight nor the opaque exterior. Write the weight "
                "into its function."
            )
        if self.space.seams is not None:
            raise MismatchError(
                "A periodic mesh takes no weight, variable order or opaque exterior. Write the "
                "material in the wrapped form, and leave out exterior."
            )

    @cached_property
    def facets(self) -> RowAssembler:
        """The loop over pairs of facets."""
        space, tol = self.space, self.setting.tol
        if is_quadratic(space):
            return QuadraticAssembler(space, self.kernel, tol, self.progress)
        return RowAssembler(space.V, self.kernel, tol, progress=self.progress, space=space)

    @cached_property
    def cells(self) -> CellAssembler:
        """The loop over pairs of cells."""
        return CellAssembler(self.space, self.kernel, self.setting, self.progress)

    @cached_property
    def _free_boundary(self) -> FreeBoundaryRows:
        return FreeBoundaryRows(self.cells, self.setting, self._near_boundary)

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
    def _near_boundary(self) -> Bools:
        space, exterior = self.space, self.interactions.exterior
        if exterior == "zero":
            return ~space.has_row
        reach = self.kernel.horizon + space.sizes[1] * (exterior == "opaque")
        everything = np.ones(space.nodes.count, dtype=bool)
        if math.isinf(reach):
            return everything
        return exposed_nodes(space, reach, everything, space.boundary[0], slack=-1e-6)

    def require_memory(self, wanted: Bools, copies: float = 1.0) -> None:
        """Refuse rows that clearly cannot fit, before the weights of all their pairs are read."""
        space, size = self.space, self.space.block_size**2
        if anywhere(space.comm, float(wanted.sum()) * space.nodes.total * size > UNCHECKED_ENTRIES):
            neighbours = count_neighbours(space, space.points[wanted], self.kernel.horizon)
            check_capacity(space.comm, 0.0, _SURE * size * neighbours.sum(), copies)

    def _scan(self, interactions: Interactions, region: Bools, needed: Bools) -> _Scan:
        space, setting, horizon = self.space, self.setting, self.kernel.horizon
        return _Scan(
            scan_coefficients(space, interactions, region, needed, setting.unit),
            scan_exterior(space, interactions, needed, horizon, setting.unit, setting.tol),
        )

    def read(self, interactions: Interactions, region: Bools, needed: Bools) -> None:
        """Take the weights as they are now, for the rows of the ``needed`` nodes of a region."""
        self.refuse_unsupported(interactions.is_weighted)
        space, last, by_cells = self.space, self._last, self._by_cells
        interactions = interactions._replace(order=self.interactions.order)
        found, changed, weights = None, False, np.ones(space.nodes.count)
        if interactions.is_weighted or interactions.order is not None:
            # What a function depends on is unknown, so it is read every time.
            values = object() if interactions.has_functions else interactions.coefficient
            found = self._scans.get(
                [values, region], lambda: self._scan(interactions, region, needed)
            )
            if found is last:
                return
            changed = last is not None and found.differs_from(last)
            weights = node_weights(space, found.weights)
            interactions = interactions._replace(reads_outside=found.outside.is_reached)
        self.interactions = interactions
        if self.is_uniform:
            return
        plain = np.where(self._near_boundary, np.nan, weights)
        if space.block_size > 1 and space.is_linear:
            # Mixed rows of bonds could be symmetric or free of rigid rotations, but not both.
            by_cells = anywhere(space.comm, np.isnan(plain[region & self.has_row]).any())
        version = self.version + anywhere(space.comm, changed or by_cells != self._by_cells)
        # One statement, so that an interrupt leaves all of them old or all of them new.
        self._last, self._plain, self._by_cells, self.version = found, plain, by_cells, version

    def _in_columns(self, rows: csr_array) -> Floats:
        """For each entry, its column's plain weight."""
        return self.space.nodes.read(self._plain, rows.indices)

    def matrix(self, wanted: Bools, boundary_columns: bool) -> PETSc.Mat:
        """A new matrix with the rows of these owned nodes. See ``assemble_nonlocal_matrix``."""
        space, exposed = self.space, np.zeros_like(wanted)
        jumps = self.interactions.exterior == "zero" and space.degree > 0
        if jumps and boundary_columns and not self._by_cells:
            exposed = exposed_nodes(space, self.kernel.horizon, wanted, space.boundary[0], slack=0)
        is_exposed, layout = anywhere(space.comm, exposed.any()), Layout.of(space.V)
        rows = self.rows(wanted, 1.0 + is_exposed)
        if is_exposed and not self._by_cells:
            weights = np.where(exposed, self._plain, np.nan)
            rows = add_boundary_jumps(rows, weights, space, self.setting, self.progress)
        A = create_matrix(rows, layout)
        if jumps and not boundary_columns:
            kept = A.createVecRight()
            kept.array[:] = space.has_row.repeat(space.block_size)
            A.diagonalScale(R=kept)
        return A

    def rows(self, wanted: Bools, copies: float = 1.0) -> csr_array:
        """This rank's part of the matrix, with the rows of the owned nodes not wanted empty."""
        if self.jumps is not None:
            return self.jumps.rows(wanted, copies)
        space, is_plain = self.space, ~np.isnan(self._plain)
        backend = choose_backend(space, self.interactions, wanted, is_plain, self._by_cells)
        if backend is not Backend.FACETS:
            self.cells.interactions = self.interactions
            self.cells.spread = self._last.inside.spread if self._last else Spread()
        if backend is Backend.CELLS:
            return self.cells.rows(wanted, copies)
        copies = copies if self.is_uniform else max(copies, 3.0)
        from_facets = self.facets.rows(wanted, copies)
        if self.facets.has_failed:  # Only P2's rows tell whether rounding has spoilt them.
            del from_facets
            self._by_cells = True
            return self.rows(wanted, copies)
        if self.is_uniform:
            return from_facets
        plain = from_facets, self._plain.repeat(space.block_size)
        if backend is Backend.FACETS:
            return add_rows(plain)
        if backend is Backend.FACETS_AND_FLUX:
            own = self._free_boundary.rows(wanted & ~is_plain, from_facets)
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
