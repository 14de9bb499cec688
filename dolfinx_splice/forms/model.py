"""A kernel on a mesh that stands still: its sources of rows, and where these rows are defined."""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Bools, Floats
from ..backends.cache import RowCache
from ..backends.cells.broken import BrokenSpace
from ..backends.checks import check_pairing
from ..backends.conservative import Penalty
from ..backends.facets.residual import ModellingError
from ..backends.fft.lattice import find_lattice
from ..backends.fft.products import NEEDS_RADIAL, GridOperator, GridPenalty, split
from ..backends.fft.stencil import StencilOperator
from ..backends.flux.average import Average, FluxAverages
from ..backends.hybrid import HybridAssembler
from ..backends.setting import find_unit, for_operator
from ..backends.source import Rows
from ..backends.weight import Weight
from ..errors import MismatchError
from ..geometry.boundary import cells_near, exposed_nodes, open_facets, require_enclosed
from ..geometry.curved import near_curved_cells, require_straight
from ..geometry.gaps import find_gaps
from ..geometry.space import Space
from ..kernels.families import Kernel
from ..la.cached_value import CachedValue
from ..la.collective import anywhere, reduce_number
from .dirichlet import Dirichlet
from .material import Probes
from .standard import StandardForms

_NEGLIGIBLE = 1e-6  # on the boundary, relative to the function's largest value


class NonlocalModel:
    """All that a splice keeps until the mesh moves or the kernel's profile changes."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        kernel: Kernel,
        weight: Weight,
        tol: float,
        progress: bool | None,
    ) -> None:
        check_pairing(V, kernel, any_shape=True)
        self.space, self.weight, self._progress = Space(V), weight, progress
        self.kernel = for_operator(kernel, self.space)
        is_heavy = kernel.has_heavy_tail(find_unit(self.space, math.inf))
        self.is_unbounded = is_heavy and self.space.seams is None
        self.assembler = HybridAssembler(self.space, self.kernel, tol, weight.exterior, progress)
        self.assembler.refuse_unsupported(weight.is_given)
        self.cache, self._version = RowCache(self.assembler), self.assembler.version
        self._exposed: CachedValue[Bools] = CachedValue(self.space.comm)
        self._is_near_gap: CachedValue[bool] = CachedValue(self.space.comm)
        self.forms = StandardForms(V, weight.expression, kernel._has_bonds)
        self._straight: CachedValue[None] = CachedValue(self.space.comm)

    @property
    def has_own_rows(self) -> bool:
        """False for a scalar kernel on a vector field, which can only average a flux."""
        return self.kernel._has_bonds or not self.space.V.value_shape or bool(self.assembler.jumps)

    @property
    def acts_on_flux(self) -> bool:
        """Whether its rows follow from the flux. Otherwise it is a model of pairs."""
        is_radial = self.assembler.interactions.order is None and self.weight.exterior == "zero"
        return self.space.degree > 0 and (is_radial or self.is_unbounded)

    @property
    def limit_factor(self) -> float:
        """The multiple of ``forms.limit`` that the kernel tends to. It is one if normalised."""
        has_limit = not self.is_unbounded and self.assembler.interactions.order is None
        return self.assembler.setting.model.local if has_limit and self.space.degree else 1.0

    def probes(self) -> Probes:
        """Gradients along the mesh, to read a material with."""
        return Probes(self.space.axes[: self.space.dim], self.space.V.mesh.geometry.dim)

    def require_straight(self, nodes: Bools) -> None:
        """Raise if the row of one of these owned nodes would reach a curved cell."""
        self._straight.get(
            [nodes], lambda: require_straight(self.space, self.kernel.horizon, nodes)
        )

    @cached_property
    def products(self) -> RowCache | GridOperator | StencilOperator:
        """The source of rows for a matrix-free solve. For a short horizon it is the cache."""
        assembler, space = self.assembler, self.space
        exterior, tol = self.weight.exterior, assembler.setting.tol
        if assembler.jumps is not None:
            raise MismatchError(NEEDS_RADIAL)
        if self.weight.is_given or exterior == "opaque" or assembler.interactions.order is not None:
            raise MismatchError(
                "The matrix-free operator needs the same kernel between all points, so it has no "
                "weight, variable order or opaque exterior. Pass matrix_free=False, or write a "
                "constant weight as a factor of the form."
            )
        has_stencil = assembler.is_uniform and space.is_linear and space.seams is None
        if has_stencil and (lattice := find_lattice(space, self.kernel.horizon, tol)):
            return StencilOperator(assembler.facets, lattice)
        parts = split(space, self.kernel, tol, confined=exterior == "free")
        return self.cache if parts is None else GridOperator(assembler, parts, self.forms)

    @cached_property
    def penalty(self) -> Penalty:
        """The source of the conservative coupling's rows."""
        tol = self.assembler.setting.tol
        return Penalty(self.space, self.kernel, tol, self._progress, self.forms)

    @cached_property
    def grid_penalty(self) -> Penalty | GridPenalty:
        """The same for a matrix-free solve."""
        if self.space.seams is not None:  # The grid takes the slope of x as its function 1.
            return self.penalty
        parts = split(self.space, self.kernel, self.assembler.setting.tol, neutral=True)
        return (
            self.penalty
            if parts is None
            else GridPenalty(self.space, parts, self.forms, self._progress)
        )

    @cached_property
    def _opaque_penalty(self) -> Penalty:
        tol = self.assembler.setting.tol
        return Penalty(self.space, self.kernel, tol, self._progress, self.forms, opaque=True)

    @cached_property
    def _gaps(self) -> Floats:
        return find_gaps(self.space, self.kernel.horizon)

    def _needs_sight(self, cells: Bools) -> bool:
        """Whether these owned cells are near a gap, which the conservative coupling never spans."""
        space = self.space

        def is_near_gap() -> bool:
            if not anywhere(space.comm, len(self._gaps)):
                return False
            near = cells_near(space, np.flatnonzero(cells), self._gaps, self.kernel.horizon, 0.0)
            return anywhere(space.comm, len(near))

        return self._is_near_gap.get([cells], is_near_gap)

    def penalty_on(self, cells: Bools, matrix_free: bool) -> Rows:
        """The conservative coupling's rows, for the kernel's own limit on these owned cells."""
        if self._needs_sight(cells):
            return self._opaque_penalty.rows(cells)
        return (self.grid_penalty if matrix_free else self.penalty).rows(cells)

    @cached_property
    def broken(self) -> BrokenSpace:
        """The space that a flux is averaged in."""
        return BrokenSpace(self.space)

    @cached_property
    def averages(self) -> FluxAverages:
        """The source of the stored averages of a flux."""
        return FluxAverages(self.broken, self.kernel, self.assembler.setting.tol, self._progress)

    @cached_property
    def _grid_averages(self) -> FluxAverages:
        tol = self.assembler.setting.tol
        parts = split(self.space, self.kernel, tol, neutral=True)
        if parts is None:
            return self.averages
        return FluxAverages(self.broken, self.kernel, tol, self._progress, parts)

    def averages_for(
        self, nodes: Bools, region: Bools, count: int, matrix_free: bool
    ) -> list[Average]:
        """Those of the first ``count`` potentials, for the rows of these nodes of a region."""
        self.require_straight(nodes)
        source, space = self._grid_averages if matrix_free else self.averages, self.space
        cells, kept = (space.nodes.with_ghosts(m)[space.cell_nodes].any(1) for m in (nodes, region))
        return [source.for_rows(index, cells, kept) for index in range(count)]

    def averages_within(self, cells: Bools, count: int, matrix_free: bool) -> list[Average]:
        """The same for the conservative coupling on these owned cells."""
        opaque = self._needs_sight(cells)
        source = self._grid_averages if matrix_free and not opaque else self.averages
        return [source.within(index, cells, opaque) for index in range(count)]

    def read_weights(self, region: Bools, needed: Bools) -> None:
        """Forget all rows if a weight or an order around the region has changed."""
        assembler, cache = self.assembler, self.cache
        if self.weight.is_given or assembler.interactions.order is not None:
            assembler.require_memory(needed & ~cache.valid, cache.copies)
        assembler.read(self.weight.read(), region, needed | (cache.valid & region))
        if self._version != assembler.version:
            cache.forget(np.ones_like(region))
            self._version = assembler.version

    def cells_within(self, nodes: Bools) -> Bools:
        """The owned cells whose nodes are all marked, given the marks of the owned nodes."""
        return self.space.nodes.with_ghosts(nodes)[self.space.cell_nodes].all(axis=1)

    @cached_property
    def modelling_error(self) -> ModellingError:
        """The operator that estimates what the local rows miss."""
        return ModellingError(self.space.V, self.kernel)

    def symbol(self, rates: Floats) -> Floats:
        """Roughly what the kernel multiplies a wave by, given what ``limit`` multiplies it by."""
        setting, dim = self.assembler.setting, self.space.dim
        size = dim if self.kernel._has_bonds else 1
        squares = rates * (dim / (dim + 2) if size > 1 else 1.0) * setting.unit**2
        return (
            setting.model.saturating_moment(np.sqrt(2 * dim / squares), 2) / size / setting.unit**2
        )

    def stiffness_shares(self) -> Floats:
        """Roughly each owned diagonal entry of the kernel's rows, over that of its limit."""
        rates = self.forms.limit.rows().diagonal / self.forms.mass.rows().diagonal
        return self.symbol(rates) / rates

    def unknowns(self, nodes: Bools) -> Bools:
        """A mask on nodes, as one on scalar unknowns."""
        return np.repeat(nodes, self.space.block_size)

    def fixed_nodes(self, dirichlet: Dirichlet) -> Bools:
        """The owned nodes whose components are all prescribed."""
        return dirichlet.fixed.reshape(-1, self.space.block_size).all(axis=1)

    def open_nodes(self, dirichlet: Dirichlet) -> Bools:
        """The owned nodes at which u may not be extended by its outer value across the boundary.

        A P0 function can always be, unless the user has prescribed something else.
        """
        matches = dirichlet.fixed_to(self.weight.outside())
        is_open = ~matches if self.space.degree else dirichlet.fixed & ~matches
        return is_open.reshape(-1, self.space.block_size).any(axis=1)

    def exposed(self, rows: Bools, is_open: Bools) -> Bools:
        """Those of ``rows`` whose horizon leaves the mesh at an open node."""
        if self.weight.exterior != "zero":
            return np.zeros_like(rows)
        space, is_open = self.space, is_open & self.space.on_boundary

        def search() -> Bools:
            return exposed_nodes(space, self.kernel.horizon, rows, open_facets(space, is_open))

        return self._exposed.get([rows, is_open], search)

    def free_nodes(self, nodes: Bools, dirichlet: Dirichlet, is_open: Bools) -> Bools:
        """Those of ``nodes`` that need a nonlocal row. Raises if one of these is not defined."""
        space, rows = self.space, nodes & ~self.fixed_nodes(dirichlet)
        if anywhere(space.comm, self.exposed(rows, is_open).any()):
            require_enclosed(space, self.kernel.horizon, rows, open_facets(space, is_open))
        return rows

    def rows_of_action(
        self, nodes: Bools, w: Floats, dirichlet: Dirichlet | None
    ) -> tuple[Bools, Bools]:
        """Those of ``nodes`` whose rows are to be applied to w, and those that are undefined."""
        space, is_open = self.space, np.zeros_like(nodes)
        if space.degree > 0:
            size = np.abs(w).reshape(-1, space.block_size).max(axis=1)
            largest = reduce_number(space.comm, np.nan_to_num(size).max(initial=0.0), MPI.MAX)
            is_open = size > _NEGLIGIBLE * largest
        if dirichlet is not None:
            is_open |= nodes & self.open_nodes(dirichlet)
            return self.free_nodes(nodes, dirichlet, is_open), np.zeros_like(nodes)
        undefined = self.exposed(nodes, is_open) | (nodes & ~self.assembler.has_row)
        return nodes & ~undefined, undefined

    def possible_nodes(self, dirichlet: Dirichlet) -> Bools:
        """The owned nodes that could have a nonlocal row."""
        free = ~self.fixed_nodes(dirichlet)
        free &= ~near_curved_cells(self.space, self.kernel.horizon, free)
        return free & ~self.exposed(free, self.open_nodes(dirichlet))
