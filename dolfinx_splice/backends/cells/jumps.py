"""Rows of the operator that integrates ``(u(x) - u(y)) k(x, y)``, for any kernel of two points."""

import math
from functools import partial

import numpy as np
from scipy import sparse, special

from ...arrays import Bools, Floats
from ...geometry.space import Space
from ...kernels.families import TwoPointKernel
from ...kernels.pairs import evaluate_pairs
from ...la.sparse import add_rows
from ...progress import Progress
from .jobs import Case, flux_function, singularity
from .loops.integrals import FLUX, JUMP
from .loops.pairs import Sums
from .patch import CellPatch
from .two_point import TwoPointAssembler

_TAIL = (-3.0, 4.5)  # the range of t, where the distance beyond one is exp(pi / 2 sinh t)


class _ScalarJumps(TwoPointAssembler):
    integrand = JUMP

    def __init__(
        self,
        space: Space,
        kernel: TwoPointKernel,
        unit: float,
        tol: float,
        exterior: str,
        progress: bool | None,
    ) -> None:
        super().__init__(space, space, kernel, unit, tol, progress)
        self._exterior = exterior

    def _tail(self, along: partial[Floats], power: float, count: int) -> Floats:
        """The integral along rays from one to infinity, by the exp-sinh rule."""
        t, step = np.linspace(*_TAIL, 4 * count, retstep=True)
        gaps = np.exp(np.pi / 2 * np.sinh(t))
        weights = step * np.pi / 2 * np.cosh(t) * gaps * (1 + gaps) ** (power - 1)
        total = size = last = np.zeros(1)
        with np.errstate(over="ignore"):
            for gap, weight in zip(gaps, weights, strict=True):
                last = weight * along(1 + gap)
                total, size = total + last, size + np.abs(last)
        if (np.abs(last) > self._case.tol * size).any():
            raise ValueError(
                "The TwoPointKernel is not integrable: it decays too slowly for an infinite "
                'horizon. Give it a finite one, or pass exterior="free".'
            )
        return total

    def _along(self, x: Floats, direction: Floats, distance: Floats | float) -> Floats:
        y = x + self.unit * distance * direction
        return evaluate_pairs("kernel k", self._kernel.k, x, y)

    def _mean_beyond(self, count: int, x: Floats, y: Floats) -> Floats:
        """The mean of k on the ray from x that goes on beyond y, as ``flux_function`` weighs it."""
        r = np.linalg.norm(y - x, axis=0)
        along, r = partial(self._along, x, (y - x) / r), r / self.unit
        power = self.space.dim - self._kernel.alpha
        root = min(power, 1.0)  # A power of the distance that takes the singularity away.
        start, total, whole = r**root, np.zeros_like(r), np.zeros_like(r)
        for node, weight in zip(*special.roots_sh_legendre(count), strict=True):
            distance = (start + node * (1 - start)) ** (1 / root)
            weights = weight * distance ** (power - root)
            total, whole = total + weights * along(distance), whole + weights
        if math.isfinite(self._kernel.horizon):
            return total / whole
        inside = (1 - r**power) / power
        return (inside * total / whole + self._tail(along, power, count)) / (inside + 1)

    def _add_more(self, patch: CellPatch, case: Case, sums: Sums, progress: Progress) -> None:
        """Add u v times the kernel's integral beyond the mesh, as a flux through its boundary."""
        if self._exterior != "zero" or not patch.data.outer.any():
            return
        (facets, corners), gamma = patch.boundary_facets(), singularity(self._kernel.alpha)
        f = flux_function(gamma, float(math.isinf(self._kernel.horizon)), case.dim)
        mean = partial(self._mean_beyond, 4 + 2 * (case.degree - self._case.degree))
        pairs = patch.pairs_with_boundary(corners)
        self._add_sampled(f, case, FLUX, (patch.first, facets), pairs, sums, mean, progress)


class JumpAssembler:
    """A matrix kernel on a vector field has one scalar operator for each entry."""

    def __init__(
        self,
        space: Space,
        kernel: TwoPointKernel,
        unit: float,
        tol: float,
        exterior: str,
        progress: bool | None,
    ) -> None:
        self._shape, scalar = kernel.shape, space.one_component()
        self._entries = [
            _ScalarJumps(scalar, kernel.component(index), unit, tol, exterior, progress)
            for index in np.ndindex(kernel.shape)
        ]

    def rows(self, wanted: Bools, copies: float = 1.0) -> sparse.csr_array:
        """This rank's part of the matrix, with the rows of the owned nodes not wanted empty."""
        if not self._shape:
            return self._entries[0].rows(wanted, copies)
        places = np.eye(len(self._entries)).reshape(-1, *self._shape)
        blocks = [
            (
                sparse.kron(
                    entry.rows(wanted, copies * len(places)), sparse.coo_array(place), format="csr"
                ),
                1.0,
            )
            for entry, place in zip(self._entries, places, strict=True)
        ]
        return add_rows(*blocks)
