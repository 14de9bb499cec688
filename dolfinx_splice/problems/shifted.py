"""A preconditioner for a spliced operator that never reads its nonlocal rows.

On a wave, the kernel acts as a function of what the local model L does. So its inverse is close to
a short sum of ``w_j (L + a_j M)^-1``, and each of those is a multigrid cycle on a sparse matrix, or
a sweep. The sum is applied to the region's rows, and a cycle on L then mends the local rows. No
matrix depends on the region, so it may move.

In a conservative splice a share omega of the local stiffness remains near the rim. Adding
omega / (1 - omega) times L to each term turns it off where omega is one, and keeps symmetry.
"""

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy  # Its optimize module loads on first use.

from ..arrays import Floats
from ..coupling.model import NonlocalModel
from ..coupling.operator import Operator, Part
from ..parallel.collective import reduce_array
from ..parallel.lifetime import Context
from .options import SolverOptions

_STEP = 25.0  # from one shift to the next
_MISFIT = 1.6  # by which the sum may be off, from its lowest to its highest ratio
_SPREAD = 4.0  # of the wrapped form's ratio to the local limit, beyond which it is another model
_CYCLE = {
    "pc_gamg_threshold": 0.01,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_pc_type": "redundant",
    "mg_coarse_redundant_pc_type": "svd",
}


class Expansion(NamedTuple):
    """The sum, with L's own weight first.

    Attributes:
        dominant: The shift from which on the mass matrix outweighs L in every row.
        fading: For a conservative splice, what to add to each term.
    """

    shifts: Floats
    weights: Floats
    dominant: float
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
    return Expansion(shifts, weights, dominant, fading)


class ShiftedSum(Context):
    """The context of a ``PETSc.PC`` of type ``python``.

    Attributes:
        L: The local model's matrix.
        region: The owned unknowns whose rows are nonlocal.
    """

    def __init__(
        self, L: PETSc.Mat, local: Operator, model: NonlocalModel, expansion: Expansion, prefix: str
    ) -> None:
        self.L, self.model, self.region = L, model, np.zeros_like(local.fixed)
        self._weight, self._symmetric = expansion.weights[0], expansion.fading is not None
        self._options = SolverOptions(prefix + "local_", {"pc_type": "gamg", **_CYCLE})
        self._in, self._out = L.createVecs()
        self._base = self._create_inverse(L, cycle=True)
        self._terms = []
        for shift, weight in zip(expansion.shifts[1:], expansion.weights[1:], strict=True):
            if weight > 0:
                mass = Part(model.mass.rows(), shift, np.ones_like(local.fixed), True)
                parts, cycle = [*local.parts, mass], shift < expansion.dominant or self._symmetric
                if fading := expansion.fading:
                    parts.append(fading._replace(factor=weight * fading.factor))
                matrix = Operator(local.layout, parts, local.fixed).matrix()
                if L.getNearNullSpace().handle:
                    matrix.setNearNullSpace(L.getNearNullSpace())
                self._terms.append((weight, self._create_inverse(matrix, cycle)))

    def _create_inverse(self, matrix: PETSc.Mat, cycle: bool) -> PETSc.PC:
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(matrix)
        if cycle:
            self._options.configure(pc)
        else:
            pc.setType("sor")
        with self._options.active():
            pc.setUp()
            pc.apply(self._in, self._out)  # The coarse solver reads its options as late as this.
        return pc

    def _solve(self, pc: PETSc.PC, values: Floats) -> Floats:
        self._in.array[:] = values
        pc.apply(self._in, self._out)
        return self._out.array_r.copy()

    def _soften(self, values: Floats) -> Floats:
        total = np.zeros_like(values)
        for weight, pc in self._terms:
            total += weight * self._solve(pc, values)
        return total

    def _times_local(self, values: Floats, transpose: bool = False) -> Floats:
        self._in.array[:] = values
        (self.L.multTranspose if transpose else self.L.mult)(self._in, self._out)
        return self._out.array_r

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = an approximate solution for the residual x."""
        r, region = x.array_r, self.region
        if self._symmetric:
            y.array[:] = self._soften(r) + self._weight * self._solve(self._base, r)
            return
        soft = self._soften(r * region)
        rest = np.where(region, self._weight * r, r - self._times_local(soft))
        y.array[:] = soft + self._solve(self._base, rest)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of ``apply``, where the local model is symmetric."""
        if self._symmetric:
            return self.apply(_, x, y)
        z, region = self._solve(self._base, x.array_r), self.region
        soft = self._soften(x.array_r - self._times_local(z * ~region, transpose=True))
        y.array[:] = np.where(region, soft + self._weight * z, z)
