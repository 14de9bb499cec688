"""A kernel on a mesh that stands still: its sources of rows, and where these rows are defined."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..arrays import Bools, Floats
from ..kernels.families import Kernel
from ..operators.cache import RowCache
from ..operators.facets.assembler import RowAssembler
from ..operators.facets.residual import ModellingError
from ..operators.grid.stencil import StencilOperator
from ..parallel.boundary import exposed_nodes, open_walls, require_enclosed
from ..parallel.collective import anywhere
from ..parallel.current import Derived
from .dirichlet import Dirichlet

_NEGLIGIBLE = 1e-6  # on the boundary, relative to the function's largest value


class NonlocalModel:
    """All that a splice keeps until the mesh moves or the kernel's profile changes."""

    def __init__(self, V: fem.FunctionSpace, kernel: Kernel, tol: float, progress: bool) -> None:
        self.kernel = kernel
        self.assembler = RowAssembler(V, kernel, tol, progress=progress)
        self.space, self.cache = self.assembler.space, RowCache(self.assembler)
        self._exposed: Derived[Bools] = Derived(self.space.comm)

    @cached_property
    def stencil(self) -> StencilOperator:
        """The matrix-free operator."""
        return StencilOperator(self.assembler)

    @cached_property
    def modelling_error(self) -> ModellingError:
        """The operator that estimates what the local rows miss."""
        return ModellingError(self.space.V, self.kernel)

    def unknowns(self, nodes: Bools) -> Bools:
        """A mask on nodes, as one on scalar unknowns."""
        return np.repeat(nodes, self.space.block_size)

    def fixed_nodes(self, dirichlet: Dirichlet) -> Bools:
        """The owned nodes whose components are all prescribed."""
        return dirichlet.fixed.reshape(-1, self.space.block_size).all(axis=1)

    def open_nodes(self, dirichlet: Dirichlet) -> Bools:
        """The owned nodes at which u may not be extended by zero across the boundary.

        A P0 function can always be, unless the user has prescribed something else.
        """
        is_open = ~dirichlet.zero if self.space.degree else dirichlet.fixed & ~dirichlet.zero
        return is_open.reshape(-1, self.space.block_size).any(axis=1)

    def exposed(self, rows: Bools, is_open: Bools) -> Bools:
        """Those of ``rows`` whose horizon leaves the mesh at an open node."""
        space, is_open = self.space, is_open & self.space.on_boundary

        def search() -> Bools:
            return exposed_nodes(space, self.kernel.horizon, rows, open_walls(space, is_open))

        return self._exposed.get([rows, is_open], search)

    def free_nodes(self, nodes: Bools, dirichlet: Dirichlet, is_open: Bools) -> Bools:
        """Those of ``nodes`` that need a nonlocal row. Raises if one of these is not defined."""
        space, rows = self.space, nodes & ~self.fixed_nodes(dirichlet)
        if anywhere(space.comm, self.exposed(rows, is_open).any()):
            require_enclosed(space, self.kernel.horizon, rows, open_walls(space, is_open))
        return rows

    def rows_of_action(
        self, nodes: Bools, w: Floats, dirichlet: Dirichlet | None
    ) -> tuple[Bools, Bools]:
        """Those of ``nodes`` whose rows are to be applied to w, and those that are undefined."""
        space, is_open = self.space, np.zeros_like(nodes)
        if space.degree > 0:
            size = np.abs(w).reshape(-1, space.block_size).max(axis=1)
            largest = space.comm.allreduce(np.nan_to_num(size).max(initial=0.0), op=MPI.MAX)
            is_open = size > _NEGLIGIBLE * largest
        if dirichlet is not None:
            is_open |= nodes & self.open_nodes(dirichlet)
            return self.free_nodes(nodes, dirichlet, is_open), np.zeros_like(nodes)
        undefined = self.exposed(nodes, is_open) | (nodes & ~space.has_row)
        return nodes & ~undefined, undefined

    def possible_nodes(self, dirichlet: Dirichlet) -> Bools:
        """The owned nodes that could have a nonlocal row."""
        free = ~self.fixed_nodes(dirichlet)
        return free & ~self.exposed(free, self.open_nodes(dirichlet))
