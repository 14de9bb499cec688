"""The nonlocal half of one ``splice`` call, shared by every form that is built from it."""

from typing import Any

import numpy as np
import ufl

from ..arrays import Bools
from ..kernels.families import Kernel
from ..operators.source import Rows, RowSource
from ..parallel.collective import shared_errors, warn
from ..parallel.current import Derived
from ..parallel.matrices import Layout
from .dirichlet import Dirichlet
from .local import LocalMatrix
from .local_limit import Comparison
from .model import NonlocalModel
from .region import NonlocalRegion


class Splice:
    """A kernel on a region, with the rows that have been computed for it.

    Attributes:
        wrapped: The bilinear form that should be the kernel's local limit, if that is checked.
        model: The result of the last ``refresh``.
        gives_way_to: The regions of enclosing conservative splices, whose cells are not its own.
    """

    def __init__(
        self,
        kernel: Kernel,
        region: NonlocalRegion,
        wrapped: ufl.Form | None,
        tol: float,
        progress: bool,
        gives_way_to: tuple[NonlocalRegion, ...] = (),
    ) -> None:
        self.gives_way_to = gives_way_to
        self.kernel, self.region, self.wrapped = kernel, region, wrapped
        self._tol, self._progress, self._warned_empty = tol, progress, False
        self._comm = comm = region.function_space.mesh.comm
        self._model: Derived[NonlocalModel] = Derived(comm)
        self._wrapped_matrix: LocalMatrix | None = None
        self._comparison: Derived[Comparison] = Derived(None)
        self.refresh()

    def inside(self, outer: NonlocalRegion) -> "Splice":
        """A twin for use inside a conservative splice on ``outer``."""
        regions = *self.gives_way_to, outer
        return Splice(self.kernel, self.region, None, self._tol, self._progress, regions)

    def refresh(self) -> NonlocalModel:
        """Forget all rows if the mesh has moved, or the kernel's profile has changed."""
        V = self.region.function_space
        self.region.follow_mesh()
        with shared_errors(self._comm):
            inputs = [V.mesh.geometry.x, self.kernel.signature()]
        self.model = self._model.get(
            inputs, lambda: NonlocalModel(V, self.kernel, self._tol, self._progress)
        )
        return self.model

    def rows(self, needed: Bools, matrix_free: bool) -> Rows:
        """Rows that are right at the owned nodes ``needed``."""
        source: RowSource = self.model.stencil if matrix_free else self.model.cache
        return source.get(needed, self.region.mask)

    def warn_of_mistakes(
        self, dirichlet: Dirichlet | None, matrix: LocalMatrix | None, options: dict[str, Any]
    ) -> None:
        """Warn, once each, of an empty region and of a form that is not the kernel's limit.

        ``matrix`` is the wrapped form, if the caller has compiled it.
        """
        region, model = self.region, self.model
        if region.size == 0 and not (self._warned_empty or region.empty_on_purpose):
            self._warned_empty = True
            warn(
                self._comm,
                "The nonlocal region is empty, so the spliced form is purely local. Check the "
                "marker, and the units of the mesh.",
            )
        if self.wrapped is None or region.size == 0:
            return
        if self._wrapped_matrix is None:
            layout = Layout.of(region.function_space)
            self._wrapped_matrix = matrix or LocalMatrix(self.wrapped, layout, layout, **options)
        rows = self._wrapped_matrix.rows()
        comparison = self._comparison.get([model, rows], lambda: Comparison(model, rows))
        fixed = np.zeros_like(region.mask) if dirichlet is None else model.fixed_nodes(dirichlet)
        if message := comparison.describe(region.mask, ~fixed):
            self.wrapped = None
            warn(self._comm, message)
