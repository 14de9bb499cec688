"""A preconditioner for a spliced operator that never reads its nonlocal rows.

On a wave, the kernel acts as a function of what the local model L does. So its inverse is close to
a short sum of ``w_j (L + a_j M)^-1``, and each of those is a multigrid cycle on a sparse matrix,
a sweep or a polynomial. The sum is applied to the region's rows, and extended to the local ones as
a harmonic function. A cycle on L does that well enough for a mild contrast, and then no matrix
depends on the region. For vectors, and where the kernel is far softer than L, the local rows get a
cycle of their own. Where there are none, L matters on long waves only, and its cycle may use a
coarse grid.

In a conservative splice a share omega of the local stiffness remains at the interface. Adding
omega / (1 - omega) times L to each term turns it off where omega is one, and keeps symmetry.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy  # Its optimize module loads on first use.

from ...arrays import Bools, Floats
from ...forms.model import NonlocalModel
from ...forms.operator import Operator, Part
from ...interrupts import poll
from ...la.cached_value import CachedValue
from ...la.collective import anywhere, reduce_array
from ...la.lifetime import Context
from .coarse import CoarseGrid, grid_shape
from .inverses import Cycle, Inverse, Sweep

_STEP = 25.0  # from one shift to the next
_LAST = 12.0  # times the dominant shift. The shortest waves are thrice as stiff as the diagonal.
_MISFIT = 1.6  # by which the sum may be off, from its lowest to its highest ratio
_SPREAD = 4.0  # of the wrapped form's ratio to the local limit, beyond which it is another model
_CONTRAST = 1000.0  # of L to the kernel on the shortest wave, up to which it is mild
_TIED = 0.8  # A double layer alone would halve the values at the interface. The rest lifts them.
_MINOR = 0.1  # L's share of the sum, on the waves that a coarse grid may miss


class Expansion(NamedTuple):
    """The sum, with L's own weight first.

    Attributes:
        dominant: The shift from which on the mass matrix outweighs L in every row.
        contrast: How much stiffer L is than the operator, on the shortest wave.
        spacing: That of a grid which holds the waves that L's own term matters on, or zero.
        fading: For a conservative splice, what to add to each term.
    """

    shifts: Floats
    weights: Floats
    dominant: float
    contrast: float
    spacing: float
    fading: Part | None


def _fit(
    stiffness: Floats, symbol: Floats, reaction: float, shifts: Floats
) -> tuple[Floats, float]:
    """Weights that make the sum the inverse of ``reaction + symbol``, and by how much it is off."""
    basis = (reaction + symbol)[:, None] / (reaction + stiffness[:, None] + shifts)
    scales = np.linalg.norm(basis, axis=0)
    weights = scipy.optimize.nnls(basis / scales, np.ones(len(basis)))[0] / scales
    ratios = basis @ weights
    return weights, ratios.max() / ratios.min()


def _fading(
    model: NonlocalModel, penalty: Floats, size: float, local: Operator, factor: float
) -> Part:
    """Read omega off the diagonal, which also holds the kernel's own stiffness."""
    space, forms = model.space, model.forms
    remaining = 1 + penalty / (factor * forms.limit.rows().diagonal)
    own = size * model.stiffness_shares() / factor
    omega = np.clip((remaining - own) / np.maximum(1 - own, 1e-3), 0.0, 0.95)
    by_node = space.nodes.with_ghosts(omega.reshape(-1, space.block_size).mean(axis=1))
    omega = by_node[space.cell_nodes].mean(axis=1)
    return Part(forms.weighted_limit(omega / (1 - omega)), factor, np.ones_like(local.fixed), True)


def expand(
    model: NonlocalModel, local: Operator, factor: float, penalty: Floats | None
) -> Expansion | None:
    """The shortest sum that serves, or None if the local model is no guide to the operator.

    That has ``factor`` times the kernel's rows. A conservative one has the diagonal ``penalty``.
    """
    comm, free, ones = model.space.comm, ~local.fixed, np.ones(len(local.fixed))
    limit, mass = model.forms.limit.rows().diagonal, model.forms.mass.rows()
    wrapped = sum(p.factor * p.rows.diagonal for p in local.parts[-1:])
    inner = free & ~model.unknowns(model.space.on_boundary)
    ratios, rates = (wrapped / limit)[inner], (limit / mass.diagonal)[free]
    ends = [-ratios.min(initial=np.inf), ratios.max(initial=-np.inf), rates.max(initial=0.0)]
    low, high, fastest = reduce_array(comm, ends, MPI.MAX) * [-1, 1, 1]
    if not (factor > 0 and 0 < low <= high < _SPREAD * low):
        return None
    sums = [local.apply(ones)[inner].sum(), mass.apply(ones)[inner].sum()]
    reaction = max(np.divide(*reduce_array(comm, sums, MPI.SUM)), 0.0)
    slowest = (np.pi / np.linalg.norm(model.space.extent)) ** 2 * model.space.dim**2
    rates = np.geomspace(min(slowest, fastest / 4), 2 * fastest, 60)
    stiffness, symbol = np.sqrt(low * high) * rates, factor * model.symbol(rates)

    dominant = np.sqrt(low * high) * fastest
    depth = np.log(dominant / (stiffness[0] + reaction))
    for count in range(max(int(depth / np.log(_STEP)), 0) + 2):
        # The inner shifts sit where the symbol has left the local model's.
        bend = stiffness[np.argmax(symbol / stiffness < 0.7 * symbol[0] / stiffness[0])]
        inner_shifts = np.geomspace(min(bend + reaction, dominant), 4 * dominant, 2 * count + 3)
        shifts = np.concatenate([[0.0], inner_shifts[1:-2:2][:count], [_LAST * dominant]])
        weights, misfit = _fit(stiffness, symbol, reaction, shifts)
        if misfit < _MISFIT:
            break
    fading = (
        None if penalty is None else _fading(model, penalty, factor, local, np.sqrt(low * high))
    )
    contrast = (reaction + stiffness[-1]) / (reaction + symbol[-1])
    shares = weights[0] * (reaction + symbol) / (reaction + stiffness)
    spacing = 1 / np.sqrt(rates[shares > _MINOR].max(initial=rates[0]))
    space = model.space
    pays = (
        spacing > 2 * space.sizes[1]
        and grid_shape(space, spacing).prod(dtype=float) < space.nodes.total / 8
    )
    serves = pays and space.block_size == 1 and fading is None
    return Expansion(shifts, weights, dominant, contrast, spacing * serves, fading)


class _Interface(NamedTuple):
    """Where the region meets the local rows.

    Attributes:
        inside: One on the region's rows, and zero on the others.
        beyond: The reverse.
        factors: Of the residual, in the load of L.
        ties: For each of the region's rows, a share of the sum of L's entries in local columns.
        outside: A cycle on the local rows alone, unless the contrast is mild.
    """

    inside: Floats
    beyond: Floats
    factors: Floats
    ties: Floats
    outside: Cycle | None


class _Plan(NamedTuple):
    """For one region: L's inverse if that is on a grid, the other terms, and its interface."""

    grid: Inverse | None
    terms: Sequence[tuple[float, Inverse]]
    interface: _Interface | None


class ShiftedSum(Context):
    """The context of a ``PETSc.PC`` of type ``python``.

    Attributes:
        L: The local model's matrix.
        plan: That of the last ``move``.
    """

    plan: _Plan

    def __init__(
        self, L: PETSc.Mat, local: Operator, model: NonlocalModel, expansion: Expansion, prefix: str
    ) -> None:
        self.L, self.model, self._local = L, model, local
        self._is_mild = expansion.contrast < _CONTRAST and model.space.block_size == 1
        self._plans: CachedValue[_Plan] = CachedValue(local.layout.comm)
        self._weight, self._fading = expansion.weights[0], expansion.fading
        self._prefix, self._spacing = prefix + "local_", expansion.spacing
        self._in, self._out = L.createVecs()
        self._grid: CoarseGrid | None = None
        self._cycles: list[tuple[float, Cycle]] = []
        self._swept: dict[float, float] = {}  # the weight of each shift
        self._shifted: dict[float, PETSc.Mat] = {}
        for shift, weight in zip(expansion.shifts[1:], expansion.weights[1:], strict=True):
            if weight > 0 and (shift < expansion.dominant or self._fading):
                matrix = self._shift(shift, weight)
                self._cycles.append((weight, self._create_cycle(matrix, shifted=True)))
            elif weight > 0:
                self._swept[shift] = weight

    def _shift(self, shift: float, weight: float) -> PETSc.Mat:
        local, mass = self._local, self.model.forms.mass.rows()
        parts = [*local.parts, Part(mass, shift, np.ones_like(local.fixed), True)]
        if self._fading:
            parts.append(self._fading._replace(factor=weight * self._fading.factor))
        return Operator(local.layout, parts, local.fixed).matrix()

    def _sweep(self, shift: float, rows: Bools | None) -> Inverse:
        if shift not in self._shifted:
            self._shifted[shift] = self._shift(shift, self._swept[shift])
        return Sweep(self._shifted[shift], rows)

    @cached_property
    def _on_mesh(self) -> Cycle:
        return Cycle(self.L, self.model.space, self._prefix)

    def _on_grid(self, operator: Operator) -> CoarseGrid:
        """L gets the operator's row sums, which spread its boundary condition over a horizon."""
        if self._grid is None:
            space, free = self.model.space, ~self._local.fixed
            ones = free.astype(np.float64)
            sums = operator.apply(ones) - self._local.apply(ones)
            self._grid = CoarseGrid(space, self.L, sums, free, self._spacing, self._prefix)
        return self._grid

    def _create_cycle(self, matrix: PETSc.Mat, *, shifted: bool = False) -> Cycle:
        poll()
        if self.L.getNearNullSpace().handle:
            matrix.setNearNullSpace(self.L.getNearNullSpace())
        if not shifted or self._fading:
            return Cycle(matrix, self.model.space, self._prefix)
        like = self._cycles[0][1] if self._cycles else None if self._spacing else self._on_mesh
        return Cycle(matrix, self.model.space, self._prefix, True, like)

    def _soften(self, values: Floats) -> Floats:
        total = np.zeros_like(values)
        for weight, inverse in self.plan.terms:
            total += weight * inverse(values)
        return total

    def _times_local(self, values: Floats) -> Floats:
        self._in.array[:] = values
        self.L.mult(self._in, self._out)
        return self._out.array_r

    def _create_interface(self, region: Bools) -> _Interface:
        local, size, outside = self._local, self._local.layout.block_size, None
        components = np.arange(len(region)) % size == np.arange(size)[:, None]
        ties = region * sum(own * self._times_local(1.0 * (own & ~region)) for own in components)
        if not self._is_mild:
            outside = self._create_cycle(
                Operator(local.layout, local.parts, local.fixed | region).matrix()
            )
        inside, factors = region.astype(float), np.where(region, self._weight, 1.0)
        return _Interface(inside, 1 - inside, factors, _TIED * ties, outside)

    def _create_plan(self, operator: Operator) -> _Plan:
        local, region = self._local, operator.parts[-1].mask
        has_interface = not self._fading and anywhere(
            local.layout.comm, (~region & ~local.fixed).any()
        )
        rows = region if has_interface else None
        terms: list[tuple[float, Inverse]] = [
            *self._cycles,
            *((w, self._sweep(shift, rows)) for shift, w in self._swept.items()),
        ]
        if has_interface:
            return _Plan(None, terms, self._create_interface(region))
        return _Plan(self._on_grid(operator) if self._spacing > 0 else None, terms, None)

    def move(self, operator: Operator) -> None:
        """Prepare a solve with an operator, whose region may have moved."""
        self.plan = self._plans.get([operator.parts[-1].mask], lambda: self._create_plan(operator))

    def split(self, r: Floats) -> tuple[Floats, Floats]:
        """An approximate solution for the residual r, as a rough part and a load for L."""
        if self.plan.interface is None:
            return self._soften(r), self._weight * r
        inside, beyond, factors, ties, outside = self.plan.interface
        soft = self._soften(r * inside)
        soft *= inside
        rest = factors * r
        if outside is None:  # The ties turn the jump at the interface into a double layer.
            rest += ties * soft
        else:  # What this leaves in the local rows counts by the contrast, so L's cycle gets it.
            soft -= beyond * outside(beyond * self._times_local(soft))
        rest -= beyond * self._times_local(soft)
        return soft, rest

    def join(self, r: Floats, z: Floats) -> Floats:
        """The transpose of what ``split`` would be for the transpose of L."""
        if self.plan.interface is None:
            return self._soften(r) + self._weight * z
        inside, beyond, factors, ties, outside = self.plan.interface
        r = r - self._times_local(beyond * z)
        if outside is None:
            r += ties * z
        else:
            r -= self._times_local(beyond * outside(beyond * r))
        return inside * self._soften(inside * r) + factors * z

    def _invert_local(self, load: Floats) -> Floats:
        return (self.plan.grid or self._on_mesh)(load)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = an approximate solution for the residual x."""
        soft, load = self.split(x.array_r)
        np.add(soft, self._invert_local(load), out=y.array)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of what ``apply`` would be for the transpose of L."""
        y.array[:] = self.join(x.array_r, self._invert_local(x.array_r))
