"""The error model that picks a quadrature degree for a pair of simplices.

A rule of degree p on a simplex of radius R has two errors. The singularity at zero distance gives
``amplitude * rho**-(p + 1)``, where rho is the Bernstein ellipse that the gap allows. A jump J in
the m-th derivative of the potential gives ``J * R**m`` times a power of p.
``benchmarks/accuracy.py`` measures how well the constants here hold ``tol``.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...kernels.potentials import Potential
from ..jit import inline
from .rules import MAX_DEGREE

_SMOOTH = (0.0, 1.5, 0.05)  # by the simplex's dimension

# (factor, exponent) of p + 2 in the error at a jump, by the mesh's dimension and m.
_ROUGH = {
    (2, 4): (0.3, 5.0),
    (2, 2): (0.1, 3.0),
    (3, 4): (0.04, 5.0),
    (3, 2): (0.04, 3.0),
}


class ErrorModel(NamedTuple):
    """Where a potential is rough, and what that costs.

    Attributes:
        roughness: Rows ``(from, to, jump)``.
        order: The derivative that jumps.
        decay: The error of a unit jump on a simplex of unit radius, by degree.
    """

    roughness: Floats
    order: int
    decay: Floats


def create_error_model(potential: Potential, dim: int) -> ErrorModel:
    """The error model of ``potential`` on facets of a ``dim``-dimensional mesh."""
    factor, exponent = _ROUGH[max(dim, 2), potential.order]
    decay = factor * (np.arange(max(MAX_DEGREE) + 3) + 2.0) ** -exponent
    return ErrorModel(np.ascontiguousarray(potential.roughness), potential.order, decay)


@inline
def jumps_between(model: ErrorModel, near: float, far: float) -> float:
    """The sum of the jumps that a pair spanning these distances straddles."""
    total = 0.0
    for k in range(len(model.roughness)):
        if near < model.roughness[k, 1] and far > model.roughness[k, 0]:
            total += model.roughness[k, 2]
    return total


@inline
def partners(radii: float, dim: int) -> float:
    """Among how many pairs a row's budget is shared, at a distance of this many facet radii."""
    spread = max(radii, 2.0)
    if dim < 3:
        return spread * max(spread / 16, 1.0)
    return spread * spread * spread * min(spread, 6.0) / 8


@inline
def choose_degree(
    model: ErrorModel,
    amplitude: float,
    dim: int,
    radius: float,
    gap: float,
    jump: float,
    budget: float,
) -> tuple[int, float]:
    """The lowest degree that keeps to ``budget``, and its error as a multiple of the budget.

    The multiple exceeds one when the highest degree is not enough.
    """
    if dim == 0:
        return 1, 0.0
    decay = radius / (gap + math.sqrt(radius * radius + gap * gap))
    budget = max(budget, 2e-17 * amplitude)
    smooth = _SMOOTH[dim] * amplitude * decay * decay
    rough = jump * radius * radius * (radius * radius if model.order == 4 else 1.0)
    step, factor = (2, decay * decay) if dim == 1 else (1, decay)
    degree = 1
    while True:
        # The mean over a triangle weakens the singularity, which shows at high degrees.
        error = smooth * 7 / (degree + 1) if dim == 2 and degree > 6 else smooth
        error += rough * model.decay[degree] * (degree + 1)
        if error <= budget * (degree + 1) or degree >= MAX_DEGREE[dim]:
            return degree, error / (budget * (degree + 1))
        degree += step
        smooth *= factor
