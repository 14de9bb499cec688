"""The error model that picks a quadrature degree for a pair of simplices.

A rule of degree p on a simplex of radius R has two errors. The singularity at zero distance gives
``amplitude * rho**-(p + 1)``, where rho is the Bernstein ellipse that the gap allows. A jump J in
the m-th derivative of the potential gives ``J * R**m`` times a power of p.
The compiled functions take numbers, or packs with a pair in each lane.
"""

import math
from typing import NamedTuple

import numpy as np

from ....arrays import Floats
from ....kernels.potentials import Potential
from ....simd.jit import inline
from ....simd.packs import at_least, at_most, below, if_below, item, root
from .. import calibration
from .rules import MAX_DEGREE, NEARLY


class ErrorModel(NamedTuple):
    """Where a potential is rough, and what that costs.

    Attributes:
        roughness: Rows ``(from, to, jump, slope)``.
        order: The derivative that jumps.
        factors: By degree: the error of a unit jump on a simplex of unit radius; the factor of the
            singularity's error, on segments and on triangles; for each, infinity or zero, as it
            lacks that degree or has it; and what a triangle's rule leaves of the error before.
    """

    roughness: Floats
    order: int
    factors: Floats


def create_error_model(potential: Potential, dim: int) -> ErrorModel:
    """The error model of ``potential`` on facets of a ``dim``-dimensional mesh."""
    factor, exponent = calibration.JUMP_ERROR[max(dim, 2), potential.order]
    degrees = np.arange(max(MAX_DEGREE) + 1)
    onsets = calibration.TRIANGLE_WEAKENING.items()
    weakening = np.prod([np.minimum(k / (degrees + 1), 1.0) ** p for k, p in onsets], axis=0)
    weakening[list(calibration.TRIANGLE_RULE_ERROR)] *= list(
        calibration.TRIANGLE_RULE_ERROR.values()
    )
    triangles = calibration.TRIANGLE_ERROR / (degrees + 1) * weakening
    segments = calibration.SEGMENT_ERROR[max(dim, 2)] / (degrees + 1)
    if (dim, potential.order) == (2, 4):
        ring = np.maximum(calibration.COHERENT_DEGREE / (degrees + 1), 1.0)
        segments *= calibration.COHERENT_ERROR * ring**calibration.COHERENT_POWER
    factors = np.column_stack(
        [
            factor
            * (degrees + 2.0) ** -exponent
            * np.where((degrees == 5) & (dim == 3), calibration.JUMP_ERROR_AT_DEGREE_FIVE, 1.0),
            segments,
            triangles,
            np.where(degrees % 2, 0.0, np.inf),
            np.where(degrees <= MAX_DEGREE[2], 0.0, np.inf),
            np.where(degrees == 6, NEARLY * triangles[5], 0.0),
        ]
    )
    return ErrorModel(np.ascontiguousarray(potential.roughness), potential.order, factors)


@inline
def jumps_between(model: ErrorModel, near: float, far: float) -> float:
    """The sum of the jumps that a pair spanning these distances straddles."""
    total, span = 0.0 * far, at_most(far - near, 1.0)
    for k in range(len(model.roughness)):
        start, end = model.roughness[k, 0], model.roughness[k, 1]
        jump = model.roughness[k, 2] + model.roughness[k, 3] * span
        total = total + if_below(near, end, if_below(start, far, jump, 0.0), 0.0)
    return total


@inline
def effective_gap(gap: float, centre_distance: float, radius: float) -> float:
    """A singularity far from a simplex's centre does less harm than its gap suggests."""
    reach = at_least(centre_distance, radius)
    return at_least(root((reach - radius) * (reach + radius)), gap)


@inline
def partners(radii: float, dim: int) -> float:
    """Among how many pairs a row's budget is shared, at a distance of this many facet radii."""
    spread = max(radii, 2.0)
    if dim < 3:
        return spread * max(spread / calibration.PARTNER_RADII_2D, 1.0)
    return spread * spread * spread * min(spread, calibration.PARTNER_RADII_3D) / 8


@inline
def choose_degree(
    model: ErrorModel,
    amplitude: float,
    dim: float,
    radius: float,
    gap: float,
    jump: float,
    budget: float,
) -> tuple[float, float]:
    """The lowest degree that keeps to ``budget``, and a multiple of the budget.

    That exceeds one if the highest degree is not enough, and is then its error.
    """
    square = radius * radius
    decay = radius / (gap + root(square + gap * gap) + 1e-300)
    budget = at_least(budget, 2e-17 * amplitude)
    before, smooth = amplitude * decay, amplitude * decay * decay
    rough = jump * (square * square if model.order == 4 else square)
    step, factor = (1, decay) if below(1.0, dim) else (2, decay * decay)
    degree, error = 0.0 * radius + 1.0, 0.0 * radius + math.inf
    for trial in range(1, len(model.factors), step):
        factors = model.factors[np.uint64(trial)]
        own = rough * item(factors, 0) + if_below(dim, 2.0, item(factors, 3), item(factors, 4))
        on_triangles = at_least(smooth * item(factors, 2), before * item(factors, 5))
        own = own + if_below(dim, 2.0, smooth * item(factors, 1), on_triangles)
        degree, error = if_below(budget, error, float(trial), degree), at_most(own, error)
        if not below(budget, error):
            break
        before, smooth = smooth, smooth * factor
    return if_below(dim, 2.0, degree, at_most(degree, float(MAX_DEGREE[2]))), error / budget
