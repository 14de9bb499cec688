"""The shifted sum for a splice that averages the flux of any material.

Averaging commutes with the divergence, so such a splice is close to ``A_1 L_1^-1 L``. Here L is its
local model, and A_1 and L_1 are the same splice and its local model for the kernel's own material.
A ``ShiftedSum`` gives ``A_1^-1 r`` as a rough part s, plus ``L_1^-1`` of a load. So the inverse
that we need is ``L^-1 (L_1 s + load)``. Its cycle starts from s over the material's size at each
dof, which leaves it nothing to add where the material is uniform.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...arrays import Floats
from ...forms.model import NonlocalModel
from ...forms.operator import Operator, Part
from ...la.collective import anywhere, reduce_array
from ...la.lifetime import Context
from .inverses import Cycle
from .shifted import Expansion, ShiftedSum, expand


def material_sizes(model: NonlocalModel, local: Operator) -> Floats | None:
    """By owned unknown, the flux's diagonal over that of the kernel's limit, if it is positive."""
    flux = local.parts[-1]
    sizes = flux.factor * flux.rows.diagonal / model.forms.limit.rows().diagonal
    sizes[local.fixed] = 1.0
    return None if anywhere(local.layout.comm, not (sizes > 0).all()) else sizes


def unit_model(
    model: NonlocalModel, operator: Operator, local: Operator, sizes: Floats
) -> tuple[Operator, Expansion | None]:
    """L_1, with the typical share of the reaction, and the sum that goes with it."""
    mass, ones = model.forms.mass.rows(), np.ones(len(sizes))
    inner = ~local.fixed & ~model.unknowns(model.space.on_boundary)
    others = sum(part.factor * part.rows.apply(ones) for part in local.parts[:-1]) + 0 * ones
    sums = [others[inner].sum(), (sizes * mass.apply(ones))[inner].sum() + 1e-300]
    reaction = max(np.divide(*reduce_array(local.layout.comm, sums, MPI.SUM)), 0.0)
    parts = [
        Part(rows, factor, ones > 0, True)
        for rows, factor in ((mass, reaction), (model.forms.limit.rows(), 1.0))
    ]
    unit = Operator(local.layout, parts, local.fixed)
    penalty = None
    if operator.is_conservative:
        penalty = sum(p.factor * p.rows.diagonal for p in operator.parts if p.softens) / sizes
    expansion = expand(model, unit, 1.0, penalty)
    return unit, expansion and expansion._replace(spacing=0.0)


class MaterialSum(Context):
    """The context of a ``PETSc.PC`` of type ``python``.

    Args:
        L: The matrix of the local model ``local``.
        unit: The sum for the kernel's own material.
    """

    def __init__(
        self, L: PETSc.Mat, local: Operator, sizes: Floats, unit: ShiftedSum, prefix: str
    ) -> None:
        self.model, self._unit, self._sizes, self._free = unit.model, unit, sizes, ~local.fixed
        self._flux, self._limit = local.parts[-1], unit.model.forms.limit.rows()
        self._cycle = Cycle(L, unit.model.space, prefix + "local_")

    def move(self, operator: Operator) -> None:
        """Prepare a solve with an operator, whose region may have moved."""
        self._unit.move(operator)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = an approximate solution for the residual x."""
        rough, load = self._unit.split(x.array_r)
        rough = rough * self._free
        guess = rough / self._sizes
        left = self._limit.apply(rough) - self._flux.factor * self._flux.rows.apply(guess)
        np.add(guess, self._cycle(load + self._free * left), out=y.array)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of what ``apply`` would be for the transpose of L."""
        smooth = self._cycle(x.array_r).copy()
        z = self._free * smooth
        left = x.array_r - self._flux.factor * self._flux.rows.apply(z)
        y.array[:] = self._unit.join(
            self._free * (left / self._sizes + self._limit.apply(z)), smooth
        )
