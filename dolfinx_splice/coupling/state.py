"""The nonlocal half of one ``splice`` call, shared by every form that is built from it."""

import numpy as np

from ..arrays import Bools, Floats
from ..kernels.families import Kernel
from ..operators.cache import RowCache
from ..operators.facets.assembler import RowAssembler
from ..operators.facets.residual import ModellingError
from ..operators.grid.stencil import StencilOperator
from ..operators.source import RowSource
from ..parallel.boundary import exposed_nodes, open_walls, require_enclosed
from ..parallel.collective import anywhere, warn
from .dirichlet import Dirichlet
from .local_limit import warn_of_mismatch
from .region import NonlocalRegion


class Splice:
    """A kernel on a region, with the rows that have been computed for it."""

    def __init__(
        self, kernel: Kernel, region: NonlocalRegion, tol: float, check: bool, progress: bool
    ) -> None:
        self.kernel, self.region, self.tol = kernel, region, tol
        self._check_limit, self._progress, self._warned_empty = check, progress, False
        self._start()

    def _start(self) -> None:
        V = self.region.function_space
        self.assembler = RowAssembler(V, self.kernel, self.tol, progress=self._progress)
        self.cache = RowCache(self.assembler)
        self._stencil: StencilOperator | None = None
        self._estimator: ModellingError | None = None
        self._last_exposure: tuple[Bools, Bools, Bools] | None = None

    def refresh(self) -> None:
        """Forget all rows if the mesh has moved."""
        space = self.assembler.space
        if anywhere(space.comm, space.has_moved()):
            self._start()
        if self.region.size == 0 and not (self._warned_empty or self.region._empty_on_purpose):
            self._warned_empty = True
            warn(
                space.comm,
                "The nonlocal region is empty, so the spliced form is purely local. Check the "
                "marker, and the units of the mesh.",
            )

    def source(self, needed: Bools, matrix_free: bool) -> RowSource:
        """Where the rows of the owned nodes ``needed`` come from."""
        if matrix_free and self._stencil is None:
            self._stencil = StencilOperator(self.assembler)
        source: RowSource = self._stencil if matrix_free and self._stencil else self.cache
        source.prepare(needed, self.region._mask)
        return source

    def open_nodes(self, dirichlet: Dirichlet) -> Bools:
        """The owned nodes at which u may not be extended by zero across the boundary.

        A P0 function can always be, unless the user has prescribed something else.
        """
        space = self.assembler.space
        is_open = ~dirichlet.zero if space.degree else dirichlet.fixed & ~dirichlet.zero
        return is_open.reshape(-1, space.block_size).any(axis=1)

    def exposed(self, rows: Bools, is_open: Bools) -> Bools:
        """Those of ``rows`` whose horizon leaves the mesh at an open node."""
        space, last = self.assembler.space, self._last_exposure
        is_open = is_open & space.on_boundary
        if last is None or anywhere(
            space.comm, (rows != last[0]).any() or (is_open != last[1]).any()
        ):
            walls = open_walls(space, is_open)
            last = rows, is_open, exposed_nodes(space, self.kernel.horizon, rows, walls)
            self._last_exposure = last
        return last[2]

    def free_nodes(self, nodes: Bools, dirichlet: Dirichlet, is_open: Bools) -> Bools:
        """Those of ``nodes`` that need a nonlocal row. Raises if one of these is not defined."""
        space = self.assembler.space
        rows = nodes & ~dirichlet.fixed.reshape(-1, space.block_size).all(axis=1)
        if anywhere(space.comm, self.exposed(rows, is_open).any()):
            require_enclosed(space, self.kernel.horizon, rows, open_walls(space, is_open))
        return rows

    def possible_nodes(self, dirichlet: Dirichlet) -> Bools:
        """The owned nodes that could have a nonlocal row."""
        space, allowed = self.assembler.space, self.region._allowed
        free = ~dirichlet.fixed.reshape(-1, space.block_size).all(axis=1)
        free &= ~self.exposed(free, self.open_nodes(dirichlet))
        return free if allowed is None else free & allowed

    def modelling_error(self) -> ModellingError:
        """The operator that estimates what the local rows miss."""
        if self._estimator is None:
            self._estimator = ModellingError(self.region.function_space, self.kernel)
        return self._estimator

    def unknowns(self, nodes: Bools) -> Bools:
        """A mask on nodes, as one on scalar unknowns."""
        return np.repeat(nodes, self.assembler.space.block_size)

    def check_local_limit(self, diagonal: Floats) -> None:
        """Warn, once, if the local form with this diagonal is not the kernel's local limit."""
        if self._check_limit and warn_of_mismatch(self.assembler, self.region._mask, diagonal):
            self._check_limit = False
