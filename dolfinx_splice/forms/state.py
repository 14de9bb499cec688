"""The nonlocal half of one ``splice`` call, shared by every form that is built from it."""

from typing import Any, NamedTuple

import numpy as np
import ufl

from ..arrays import Bools
from ..backends.source import Rows
from ..backends.weight import Weight
from ..kernels.families import Kernel
from ..la.cached_value import CachedValue
from ..la.collective import shared_errors, warn
from ..la.lifetime import collect_garbage
from ..la.matrices import Layout
from .local import LocalMatrix
from .local_limit import Comparison, describe_extra_term
from .model import NonlocalModel
from .region import NonlocalRegion


class Settings(NamedTuple):
    """The arguments of ``splice`` that its rows depend on."""

    kernel: Kernel
    weight: Weight
    tol: float
    progress: bool | None


class Splice:
    """A kernel on a region, with the rows that have been computed for it.

    Attributes:
        wrapped: The bilinear form that should be the kernel's local limit, if that is checked.
        has_more: Whether the user's form has other terms besides, and that is yet to be said.
        gives_way_to: The regions of enclosing conservative splices, whose cells are not its own.
        model: The result of the last ``refresh``.
    """

    def __init__(
        self,
        settings: Settings,
        region: NonlocalRegion,
        wrapped: ufl.Form | None = None,
        has_more: bool = False,
        gives_way_to: tuple[NonlocalRegion, ...] = (),
    ) -> None:
        self._settings, self.kernel, self.region = settings, settings.kernel, region
        self.wrapped, self.has_more, self.gives_way_to = wrapped, has_more, gives_way_to
        self._comm, self._warned_empty = region.space.mesh.comm, False
        self._model: CachedValue[NonlocalModel] = CachedValue(self._comm)
        self._wrapped_matrix: LocalMatrix | None = None
        self._comparison: CachedValue[Comparison] = CachedValue(None)
        collect_garbage(self._comm)
        self.refresh()

    def inside(self, outer: NonlocalRegion) -> "Splice":
        """A twin for use inside a conservative splice on ``outer``."""
        return Splice(self._settings, self.region, gives_way_to=(*self.gives_way_to, outer))

    def refresh(self) -> NonlocalModel:
        """Forget all rows if the mesh has moved, or the kernel's profile has changed."""
        V = self.region.space
        self.region.follow_mesh()
        with shared_errors(self._comm):
            inputs = [V.mesh.geometry.x, self.kernel.signature()]
        self.model = self._model.get(inputs, lambda: NonlocalModel(V, *self._settings))
        return self.model

    def rows(self, needed: Bools, matrix_free: bool) -> Rows:
        """Rows that are right at the owned nodes ``needed``."""
        model, region = self.model, self.region.mask
        source = model.products if matrix_free else model.cache
        model.read_weights(region, needed)
        return source.get(needed, region)

    def warn_of_mistakes(
        self, fixed: Bools | None, matrix: LocalMatrix | None, options: dict[str, Any]
    ) -> None:
        """Warn, once each, of an empty region and of a form that is not the kernel's limit.

        ``fixed`` marks the Dirichlet nodes. ``matrix`` is the wrapped form, if that is compiled.
        """
        region, model = self.region, self.model
        if region.size == 0:
            if not (self._warned_empty or region.empty_on_purpose):
                self._warned_empty = True
                warn(
                    self._comm,
                    "The nonlocal region is empty, so the spliced form is purely local. Check the "
                    "marker, and the units of the mesh.",
                )
            return
        message = describe_extra_term("a reaction or source term") if self.has_more else None
        if self.wrapped is not None and message is None:
            if self._wrapped_matrix is None:
                layout = Layout.of(region.space)
                self._wrapped_matrix = matrix or LocalMatrix(
                    self.wrapped, layout, layout, **options
                )
            model.forms.adopt(self.wrapped, self._wrapped_matrix)
            rows = self._wrapped_matrix.rows()
            inputs = [
                model,
                rows,
                model.forms.limit.rows() if model.weight.expression is not None else None,
            ]
            comparison = self._comparison.get(inputs, lambda: Comparison(model, rows))
            message = comparison.describe(
                region.mask, np.ones_like(region.mask) if fixed is None else ~fixed
            )
        if message:
            self.wrapped, self.has_more = None, False
            warn(self._comm, message)
