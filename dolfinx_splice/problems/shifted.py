"""A preconditioner for a spliced operator that never reads its nonlocal rows.

On a wave, the kernel acts as a function of what the local model L does. So its inverse is close to
a short sum of ``w_j (L + a_j M)^-1``, and each of those is a multigrid cycle on a sparse matrix, or
a sweep. The sum is applied to the region's rows, and extended to the local ones as a harmonic
function. A cycle on L does that well enough for a mild contrast, and then no matrix depends on the
region. For vectors, and where the kernel is far softer than L, the local rows get a cycle of their
own. Where there are none, L matters on long waves only, and its cycle may use a coarse grid.

In a conservative splice a share omega of the local stiffness remains near the rim. Adding
omega / (1 - omega) times L to each term turns it off where omega is one, and keeps symmetry.
"""

from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy  # Its optimize module loads on first use.

from ..arrays import Bools, Floats
from ..coupling.model import NonlocalModel
from ..coupling.operator import Operator, Part
from ..parallel.collective import anywhere, reduce_array
from ..parallel.current import Derived
from ..parallel.lifetime import Context
from .coarse import CoarseGrid, grid_size
from .options import SolverOptions

_STEP = 25.0  # from one shift to the next
_MISFIT = 1.6  # by which the sum may be off, from its lowest to its highest ratio
_SPREAD = 4.0  # of the wrapped form's ratio to the local limit, beyond which it is another model
_CONTRAST = 1000.0  # of L to the kernel on the shortest wave, up to which it is mild
_MINOR = 0.1  # L's share of the sum, on the waves that a coarse grid may miss
_CYCLE = {
    "pc_gamg_threshold": 0.01,
    "pc_type": "gamg",
    "pc_gamg_aggressive_square_graph": False,
    "pc_gamg_esteig_ksp_max_it": 5,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_type": "svd",
}
# An aggregate of one node cannot hold the rotations, and SOR would divide by their zero diagonal.
_FOR_VECTORS = {
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 2,
    "mg_levels_pc_type": "jacobi",
}
# Where the set-up counts most, fewer and smaller levels, which a W-cycle makes up for.
_LARGE = 50_000
_LEAN = {"pc_gamg_aggressive_square_graph": True, "pc_mg_cycle_type": "w"}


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


def _fading(model: NonlocalModel, operator: Operator, local: Operator, factor: float) -> Part:
    """Read omega off the diagonal, which also holds the kernel's own stiffness."""
    space, limit, mass = model.space, model.limit.rows().diagonal, model.mass.rows().diagonal
    penalty = operator.parts[-1]
    remaining = 1 + penalty.factor * penalty.rows.diagonal / (factor * limit)
    own = penalty.factor * model.symbol(limit / mass) * mass / (factor * limit)
    omega = np.clip((remaining - own) / np.maximum(1 - own, 1e-3), 0.0, 0.95)
    by_node = space.nodes.with_ghosts(omega.reshape(-1, space.block_size).mean(axis=1))
    omega = by_node[space.cell_nodes].mean(axis=1)
    return Part(model.weighted_limit(omega / (1 - omega)), factor, np.ones_like(local.fixed), True)


def expand(model: NonlocalModel, operator: Operator, local: Operator) -> Expansion | None:
    """The shortest sum that serves, or None if the local model is no guide to the operator."""
    (part,) = (part for part in operator.parts if not part.is_local)
    comm, free, ones = model.space.comm, ~operator.fixed, np.ones(len(operator.fixed))
    limit, mass = model.limit.rows().diagonal, model.mass.rows()
    wrapped = sum(p.factor * p.rows.diagonal for p in local.parts[-1:])
    inner = free & ~model.unknowns(model.space.on_boundary)
    ratios, rates = (wrapped / limit)[inner], (limit / mass.diagonal)[free]
    ends = [-ratios.min(initial=np.inf), ratios.max(initial=-np.inf), rates.max(initial=0.0)]
    low, high, fastest = reduce_array(comm, ends, MPI.MAX) * [-1, 1, 1]
    if not (part.factor > 0 and 0 < low <= high < _SPREAD * low):
        return None
    sums = [local.apply(ones)[inner].sum(), mass.apply(ones)[inner].sum()]
    reaction = max(np.divide(*reduce_array(comm, sums, MPI.SUM)), 0.0)
    slowest = (np.pi / np.linalg.norm(model.space.extent)) ** 2 * model.space.dim**2
    rates = np.geomspace(min(slowest, fastest / 4), 2 * fastest, 60)
    stiffness, symbol = np.sqrt(low * high) * rates, part.factor * model.symbol(rates)

    dominant = np.sqrt(low * high) * fastest
    depth = np.log(dominant / (stiffness[0] + reaction))
    for count in range(max(int(depth / np.log(_STEP)), 0) + 2):
        # The inner shifts sit where the symbol has left the local model's.
        bend = stiffness[np.argmax(symbol / stiffness < 0.7 * symbol[0] / stiffness[0])]
        inner_shifts = np.geomspace(min(bend + reaction, dominant), 4 * dominant, 2 * count + 3)
        shifts = np.concatenate([[0.0], inner_shifts[1:-2:2][:count], [4 * dominant]])
        weights, misfit = _fit(stiffness, symbol, reaction, shifts)
        if misfit < _MISFIT:
            break
    fading = _fading(model, operator, local, np.sqrt(low * high)) if part.softens else None
    contrast = (reaction + stiffness[-1]) / (reaction + symbol[-1])
    shares = weights[0] * (reaction + symbol) / (reaction + stiffness)
    spacing = 1 / np.sqrt(rates[shares > _MINOR].max(initial=rates[0]))
    space = model.space
    pays = spacing > 2 * space.sizes[1] and grid_size(space, spacing) < space.nodes.total / 8
    serves = pays and space.block_size == 1 and fading is None
    return Expansion(shifts, weights, dominant, contrast, spacing * serves, fading)


def _sweep(matrix: PETSc.Mat) -> PETSc.PC:
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    pc.setType("sor")
    return pc


class _Interface(NamedTuple):
    """Where the region meets the local rows.

    Attributes:
        ties: For each of the region's rows, the sum of L's entries in local columns.
        outside: A cycle on the local rows alone, unless the contrast is mild.
    """

    region: Bools
    ties: Floats
    outside: PETSc.PC | None


class ShiftedSum(Context):
    """The context of a ``PETSc.PC`` of type ``python``.

    Attributes:
        L: The local model's matrix.
    """

    def __init__(
        self, L: PETSc.Mat, local: Operator, model: NonlocalModel, expansion: Expansion, prefix: str
    ) -> None:
        self.L, self.model, self._local = L, model, local
        self._is_mild = expansion.contrast < _CONTRAST and model.space.block_size == 1
        self._interfaces: Derived[_Interface | None] = Derived(local.layout.comm)
        self._weight, self._symmetric = expansion.weights[0], expansion.fading is not None
        self._prefix = prefix + "local_"
        self._in, self._out = L.createVecs()
        self._spacing = expansion.spacing
        self._terms = []
        for shift, weight in zip(expansion.shifts[1:], expansion.weights[1:], strict=True):
            if weight > 0:
                mass = Part(model.mass.rows(), shift, np.ones_like(local.fixed), True)
                parts, cycle = [*local.parts, mass], shift < expansion.dominant or self._symmetric
                if fading := expansion.fading:
                    parts.append(fading._replace(factor=weight * fading.factor))
                matrix = Operator(local.layout, parts, local.fixed).matrix()
                pc = self._create_cycle(matrix, not self._symmetric) if cycle else _sweep(matrix)
                self._terms.append((weight, pc))

    @cached_property
    def _base(self) -> PETSc.PC:
        return self._create_cycle(self.L)

    @cached_property
    def _coarse(self) -> tuple[CoarseGrid, PETSc.PC]:
        grid = CoarseGrid(self.model.space, self.L, ~self._local.fixed, self._spacing)
        return grid, self._create_cycle(grid.matrix)

    def _create_cycle(self, matrix: PETSc.Mat, aggressive: bool = False) -> PETSc.PC:
        alike = matrix is not self.L and matrix.getSize() == self.L.getSize()
        if alike and self.L.getNearNullSpace().handle:
            matrix.setNearNullSpace(self.L.getNearNullSpace())
        coarsening: dict[str, Any] = {"pc_gamg_aggressive_coarsening": int(aggressive)}
        space = self.model.space
        if space.dim == 3 or (space.degree == 1 and matrix.getSize()[0] > _LARGE):
            coarsening = _LEAN
        smoother = _FOR_VECTORS if self.model.space.block_size > 1 else {}
        options = SolverOptions(self._prefix, _CYCLE | coarsening | smoother)
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        options.configure(pc)
        with options.active():
            pc.setUp()
            pc.apply(*matrix.createVecs())  # The coarse solver reads its options as late as this.
        return pc

    def _solve(self, pc: PETSc.PC, values: Floats) -> Floats:
        self._in.array[:] = values
        pc.apply(self._in, self._out)
        return self._out.array_r.copy()

    def _solve_local(self, values: Floats) -> Floats:
        if not self._is_coarse:
            return self._solve(self._base, values)
        grid, pc = self._coarse
        return grid.solve(pc, values)

    def _soften(self, values: Floats) -> Floats:
        total = np.zeros_like(values)
        for weight, pc in self._terms:
            total += weight * self._solve(pc, values)
        return total

    def _times_local(self, values: Floats, transpose: bool = False) -> Floats:
        self._in.array[:] = values
        (self.L.multTranspose if transpose else self.L.mult)(self._in, self._out)
        return self._out.array_r

    def _create_interface(self, region: Bools) -> _Interface | None:
        local, size, outside = self._local, self._local.layout.block_size, None
        if self._symmetric or not anywhere(local.layout.comm, (~region & ~local.fixed).any()):
            return None
        components = np.arange(len(region)) % size == np.arange(size)[:, None]
        ties = region * sum(own * self._times_local(1.0 * (own & ~region)) for own in components)
        if not self._is_mild:
            matrix = Operator(local.layout, local.parts, local.fixed | region).matrix()
            outside = self._create_cycle(matrix)
        return _Interface(region, ties, outside)

    def move(self, region: Bools) -> None:
        """Say which owned unknowns have nonlocal rows."""
        self._interface = self._interfaces.get([region], lambda: self._create_interface(region))
        self._is_coarse = self._interface is None and self._spacing > 0
        _ = self._coarse if self._is_coarse else self._base  # Not in the middle of a solve.

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = an approximate solution for the residual x."""
        r = x.array_r
        if self._interface is None:
            y.array[:] = self._soften(r) + self._weight * self._solve_local(r)
            return
        region, ties, outside = self._interface
        soft = region * self._soften(r * region)
        rest, spill = np.where(region, self._weight * r, r), ~region * self._times_local(soft)
        if outside is None:  # The ties turn the jump at the interface into a double layer.
            rest += ties * soft - spill
        else:
            soft -= ~region * self._solve(outside, spill)
        y.array[:] = soft + self._solve(self._base, rest)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of ``apply``, where the local model is symmetric."""
        if self._interface is None:
            return self.apply(_, x, y)
        (region, ties, outside), r = self._interface, x.array_r
        beyond = z = self._solve(self._base, r)
        if outside is None:
            r = r + ties * z
        else:
            beyond = self._solve(outside, r * ~region)
        soft = self._soften(region * (r - self._times_local(beyond * ~region, transpose=True)))
        y.array[:] = np.where(region, soft + self._weight * z, z)
