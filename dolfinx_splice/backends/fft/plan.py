"""The cheapest grid and near part that hold the tolerance, or none if the matrix is cheaper."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...geometry.space import Space
from ...kernels.families import sphere_area
from ...kernels.splitting import Splitting
from .. import tolerance
from . import calibration
from .estimate import Estimate, RowKind
from .mesh_statistics import MeshStatistics, gather_statistics
from .sampling import SPILL

_RADII = (0.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.2, 6.0, 7.0, 8.5, 10.0, 12.0, 15.0, 19.0)  # in steps


class Plan(NamedTuple):
    """Lengths are in the splitting's unit.

    Attributes:
        step: The spacing of the splines.
        radius: The horizon of the near part, or zero if there is none.
        nbytes: Roughly the memory of all ranks, without the near part.
    """

    step: float
    radius: float
    tol: float
    nbytes: float = 0.0

    def degrees(self, diameters: Floats) -> Ints:
        """What the splines add to the degree of the rule, on cells of these sizes."""
        digits, steps = max(-math.log10(self.tol), calibration.LEAST_DIGITS), diameters / self.step
        least = max(slope * digits + offset for slope, offset in calibration.DEGREE_BY_DIGITS)
        least += calibration.DEGREE_BESIDE_NEAR_PART * (self.radius > 0)
        lines = [slope * steps + offset for slope, offset in calibration.DEGREE_BY_STEPS]
        return np.ceil(np.maximum(*lines) + least).astype(np.int64)


class _Costs:
    def __init__(
        self, space: Space, statistics: MeshStatistics, unit: float, neutral: bool
    ) -> None:
        self._space, self._statistics, self._extent = (
            space,
            statistics,
            space.extent[: space.dim] / unit,
        )
        self._entry = (
            calibration.ENTRY_COST[space.dim]
            * (1 if space.is_linear else calibration.HIGHER_DEGREE_COST)
            * space.block_size
        )
        self._derivatives = space.dim if neutral else 1

    def matrix(self, radius: float) -> float:
        statistics, dim = self._statistics, self._space.dim
        rows = (
            sphere_area(dim) / dim * ((radius + 2 * statistics.widths) / statistics.spacings) ** dim
        )
        entries = statistics.counts @ np.minimum(rows, statistics.counts.sum()) if radius else 0.0
        least = statistics.counts.sum() * min(rows.min(), statistics.counts.sum())
        return self._entry * min(entries, max(statistics.entries, least))

    def sizes(self, plan: Plan) -> tuple[float, float]:
        """The number of moments, and of the grid's points with their padding."""
        statistics, space, extent = self._statistics, self._space, self._extent
        sides = (1 + space.is_continuous) * statistics.widths / plan.step + 4
        points = np.prod((extent + np.minimum(extent, 1.0)) / plan.step + SPILL + 4)
        moments = statistics.counts @ sides**space.dim
        return self._derivatives * moments, self._derivatives * space.block_size * float(points)

    def grid(self, plan: Plan) -> float:
        statistics, dim = self._statistics, self._space.dim
        moments, points = self.sizes(plan)
        rules = (
            math.factorial(dim) * (plan.degrees(statistics.widths * dim**0.5) / 2 + 1) ** dim / 2
        )
        return (
            moments
            + calibration.GRID_POINT_COST * points
            + calibration.RULE_POINT_COST * dim * statistics.counts @ rules
        )


def choose_plan(space: Space, splitting: Splitting, row_kind: RowKind, tol: float) -> Plan | None:
    """The plan for a space's rows. It does not depend on the ranks."""
    statistics = gather_statistics(space, splitting.unit, row_kind.confined)
    costs = _Costs(space, statistics, splitting.unit, splitting.neutral)
    estimate = Estimate(splitting, row_kind, statistics)
    largest = min(
        4 * statistics.spacings.max(), calibration.LARGEST_STEP, row_kind.extent.max() / 4
    )

    def holds(step: float, radius: float) -> bool:
        share = tolerance.GRID_BESIDE_NEAR_ROWS if radius > 0 else tolerance.GRID_ALONE
        return estimate(step, radius) <= share * tol

    def improve(step: float, best: Plan | None, lowest: float) -> tuple[Plan | None, float]:
        """This step's plan and its cost, if that is lower."""
        plan = Plan(step, 0.0, tol)
        radii, cost = [step * n for n in _RADII[splitting.needs_near_part :]], costs.grid(plan)
        radii = [
            r for r in radii if r < calibration.LARGEST_RADIUS and cost + costs.matrix(r) < lowest
        ]
        if not any(holds(step, r) for r in radii[-1:] + [r for r in radii[:1] if r == 0]):
            return best, lowest
        radius, (moments, points) = next(r for r in radii if holds(step, r)), costs.sizes(plan)
        return Plan(step, radius, tol, 8 * moments + 64 * points), cost + costs.matrix(radius)

    best, lowest = None, costs.matrix(1.0)
    for k in range(math.floor(6 * math.log2(largest)), -1000, -1):
        step = 1.0123 * 2 ** (k / 6)
        if costs.grid(Plan(step, 0.0, tol)) > lowest:
            break
        best, lowest = improve(step, best, lowest)
    for octaves in (1 / 12, 1 / 24):  # The error changes by 70% from one step to the next.
        if best is not None and best.step * 2**octaves < largest:
            best, lowest = improve(best.step * 2**octaves, best, lowest)
    return best
