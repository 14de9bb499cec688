"""Quadrature rules for a grid's splines on the cells of a mesh, batch by batch."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from ...arrays import Floats, Ints, runs
from ...geometry.loops.cell_maps import jacobians
from ...geometry.space import Space
from .loops import splines
from .plan import Plan

_CHUNK = 1 << 15  # cells, or quadrature points, that are handled at once


class Batch(NamedTuple):
    """Cells with one rule.

    Attributes:
        basis: By derivative, cell, point and node. Values have one cell, which stands for all.
    """

    cells: Ints
    nodes: Ints
    rule: splines.Rule
    basis: Floats


@cache
def _rule(cell: basix.CellType, degree: int) -> tuple[Floats, Floats]:
    kind = basix.QuadratureType.default
    if degree <= {basix.CellType.triangle: 30, basix.CellType.tetrahedron: 15}.get(cell, 0):
        kind = basix.QuadratureType.xiao_gimbutas  # Its weights are positive.
    points, weights = basix.make_quadrature(cell, degree, rule=kind)
    return np.asarray(points), np.asarray(weights)


class CellRules:
    """The rules on some owned cells, for the basis functions or for their gradients.

    With ``rational``, each function is divided by the Jacobian, and stays one at its node.
    """

    def __init__(
        self, space: Space, cells: Ints, plan: Plan, unit: float, gradients: bool, rational: bool
    ) -> None:
        self._space, self._cells, self.gradients, self._rational = space, cells, gradients, rational
        self._step, self._degrees = plan.step * unit, np.empty(len(cells), dtype=np.int32)
        for part in runs(len(cells), _CHUNK):
            self._degrees[part] = self._choose_degrees(plan, space.diameters[cells[part]] / unit)

    @property
    def nbytes(self) -> int:
        """The memory that this rank holds for them."""
        return self._degrees.nbytes

    def _choose_degrees(self, plan: Plan, diameters: Floats) -> Ints:
        space, own = self._space, self._space.degree - self.gradients
        least = max(2 * own + 2 * space.is_box * space.dim, 1)
        degrees = np.maximum(plan.degrees(diameters) + own, least)
        if space.dim == 1:  # A few points meet the splines' knots, and no other axis averages that.
            degrees += np.minimum(3 * degrees, 40)
        coarseness = 2 ** np.maximum(np.log2(degrees).astype(np.int64) - 3, 0)
        return -(-degrees // coarseness) * coarseness

    def _in_steps(self, corners: Floats) -> Floats:
        return corners / self._step + splines.SHIFT

    def cover(self) -> tuple[Ints, Ints, int]:
        """The ends of each local node's splines, and the most splines that a cell meets."""
        space, most = self._space, 0
        high = np.zeros((len(space.nodes.global_indices), 3), np.int32)
        low = np.full_like(high, np.iinfo(np.int32).max)
        for part in runs(len(self._cells), _CHUNK):
            cells = self._cells[part]
            corners, nodes = self._in_steps(space.corners(cells)), space.cell_nodes.take(cells, 0)
            most = max(most, splines.cover_nodes(corners, nodes, low, high))
        return low, high, most

    def __iter__(self) -> Iterator[Batch]:
        space, kind = self._space, self._space.V.mesh.basix_cell()
        linear = basix.create_element(basix.ElementFamily.P, kind, 1)
        for degree in np.flatnonzero(np.bincount(self._degrees)):
            points, weights = _rule(kind, int(degree))
            shapes, table = linear.tabulate(0, points)[0, ..., 0], space.element.tabulate(1, points)
            cells = self._cells[self._degrees == degree]
            for part in runs(len(cells), _CHUNK // len(weights) + 1):
                chunk = cells[part]
                corners = space.corners(chunk)
                if space.is_box or self.gradients:
                    maps = jacobians(corners.T, kind, points if space.is_box else points[:1])
                    scales = np.abs(np.linalg.det(maps))
                else:
                    scales = space.volumes[chunk, None] / weights.sum()
                basis = table[:1, None, :, :, 0]
                if self.gradients:
                    basis = np.linalg.inv(maps) @ table[1:, ..., 0].transpose(1, 0, 2)
                    basis = basis.transpose(2, 0, 1, 3)
                if self._rational:
                    at_nodes = np.abs(
                        np.linalg.det(jacobians(corners.T, kind, space.element.points))
                    )
                    basis = basis * at_nodes[:, None] / scales[..., None]
                rule = splines.Rule(self._in_steps(corners), shapes, scales * weights)
                yield Batch(chunk, space.cell_nodes.take(chunk, axis=0), rule, basis)
