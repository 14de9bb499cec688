"""The nonlocal half of one ``splice`` call, shared by every form that is built from it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools
from ..backends.source import Rows
from ..backends.weight import MidpointValues, Weight
from ..errors import MismatchError
from ..geometry.curved import require_straight_cells
from ..kernels.families import Kernel, TwoPointKernel
from ..la.cached_value import CachedValue
from ..la.collective import shared_errors, warn
from ..la.lifetime import collect_garbage
from .expressions import Expr
from .model import NonlocalModel
from .pairs import CONTRADICTION
from .region import NonlocalRegion

_MATCH = 0.01  # by which a wrapped form may differ from its weight


class Settings(NamedTuple):
    """The arguments of ``splice`` that its rows depend on."""

    kernel: Kernel
    weight: Weight
    tol: float
    progress: bool | None


class Splice:
    """A kernel on a region, with the rows that have been computed for it.

    Attributes:
        conservative: The user's choice of the coupling, or None for the default.
        gives_way_to: The regions of enclosing conservative splices, whose cells are not its own.
        model: The result of the last ``refresh``.
    """

    def __init__(
        self,
        settings: Settings,
        region: NonlocalRegion,
        conservative: bool | None,
        gives_way_to: tuple[NonlocalRegion, ...] = (),
    ) -> None:
        self._settings, self.kernel, self.weight = settings, settings.kernel, settings.weight
        self.region, self.conservative, self.gives_way_to = region, conservative, gives_way_to
        self._comm, self._warned_empty = region.space.mesh.comm, False
        self._model: CachedValue[NonlocalModel] = CachedValue(self._comm)
        self._material: MidpointValues | None = None
        collect_garbage(self._comm)
        self.refresh()

    def inside(self, outer: NonlocalRegion) -> "Splice":
        """A twin for use inside a conservative splice on ``outer``."""
        return Splice(self._settings, self.region, True, (*self.gives_way_to, outer))

    def weighted(self, weight: Weight) -> "Splice":
        """A twin with this weight."""
        return Splice(self._settings._replace(weight=weight), self.region, self.conservative)

    def refresh(self) -> NonlocalModel:
        """Forget all rows if the mesh has moved, or the kernel's profile has changed."""
        V = self.region.space
        self.region.follow_mesh()
        with shared_errors(self._comm):
            inputs = [V.mesh.geometry.x, self.kernel.signature()]
            if isinstance(self.kernel, TwoPointKernel):
                inputs += self.kernel.samples(V.mesh.geometry.x)
        self.model = self._model.get(inputs, lambda: NonlocalModel(V, *self._settings))
        return self.model

    def rows(self, needed: Bools, matrix_free: bool) -> Rows:
        """The kernel's own rows, which are right at the owned nodes ``needed``."""
        model, region = self.model, self.region.mask
        model.require_straight(needed)
        source = model.products if matrix_free else model.cache
        model.read_weights(region, needed)
        return source.get(needed, region)

    def softened_cells(self) -> Bools:
        """The owned cells that the conservative coupling acts on."""
        model = self.model
        cells = model.cells_within(self.region.mask)
        for outer in self.gives_way_to:
            outer.follow_mesh()
            cells &= ~model.cells_within(outer.mask)
        require_straight_cells(model.space, cells)
        return cells

    def expect_weight(self, ratios: Expr) -> None:
        """From now on, let ``check_weight`` compare these ratios of the form to the limit."""
        self._material = MidpointValues(self.region.space.mesh, ratios)

    def check_weight(self) -> None:
        """Raise if the wrapped form differs from the weight in a cell of the region.

        A function of two points counts where both coincide, and may also go with the bare limit.
        """
        if self._material is None:
            return
        space, limit = self.model.space, self.model.limit_factor
        cells = space.cells_of(self.region.mask)
        with shared_errors(self._comm):
            found, weights = self._material.read()[cells], self.weight.within_cells(space, cells)
            allowed = [weights, limit * weights]
            if self.weight.function is not None:
                allowed += [np.ones_like(weights), np.full_like(weights, limit)]
            fits = [np.isclose(found.T, w, rtol=_MATCH, atol=0.0).all(axis=0) for w in allowed]
            if len(wrong := np.flatnonzero(~np.any(fits, axis=0) & (weights >= 0))):
                k = wrong[0]
                place = space.describe(space.patch.corners[cells[k]].mean(axis=0))
                ratio = found[k, np.abs(found[k] - weights[k]).argmax()]
                raise ValueError(
                    CONTRADICTION.format(f": at {place} it has {ratio:.6g}, not {weights[k]:.6g}")
                )

    def require_basic(self, user: str) -> None:
        """Refuse what only the ordinary problems and assemblers take."""
        model = self.model
        if self.weight.has_value or model.space.seams or model.assembler.jumps:
            raise MismatchError(
                f"{user} takes no periodic mesh, TwoPointKernel or value outside the mesh."
            )

    def warn_if_empty(self) -> None:
        """Say once that the region is empty, unless that is on purpose."""
        if self.region.size == 0 and not (self._warned_empty or self.region.empty_on_purpose):
            self._warned_empty = True
            warn(
                self._comm,
                "The nonlocal region is empty, so the spliced form is purely local. Check the "
                "marker, and the units of the mesh.",
            )

    def __repr__(self) -> str:
        return f"splice({self.kernel}, {self.region})"
