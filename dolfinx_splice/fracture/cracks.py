"""Cracks that the mesh does not have: segments in 2D, and flat polygons in 3D."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Bools, Floats

_FLAT = 1e-6  # of a polygon's size, by which its corners may leave its plane
# Of the least height of a cell. A vertex on a crack then lies on one side of it, and an edge
# through its rim is cut.
_SHIFT = 1e-5


class Crack:
    """One of them, in coordinates from which ``origin`` has been subtracted."""

    def __init__(self, corners: Any, origin: Floats, dim: int, height: float) -> None:
        try:
            points = np.array(corners, dtype=float)
        except (TypeError, ValueError):
            points = np.zeros(0)
        has_shape = points.ndim == 2 and points.shape[1] == dim and np.isfinite(points).all()
        if not has_shape or not (len(points) == 2 if dim == 2 else len(points) > 2):
            shape = "a segment of shape (2, 2)" if dim == 2 else "a polygon of shape (n, 3)"
            raise ValueError(f"cracks must be a list, in which each is {shape}. Got {corners!r}.")
        self.given, self._margin = points, _SHIFT * height
        self._centre = points.mean(axis=0) - origin[:dim]
        _, extents, axes = np.linalg.svd(points - points.mean(axis=0))
        if extents[dim - 2] <= _FLAT * max(extents[0], height) or extents[-1] > _FLAT * extents[0]:
            raise ValueError(f"The crack {points.tolist()} has no size, or is not flat.")
        self._normal, self._axes = axes[-1], axes[:-1]
        self._outline = (points - points.mean(axis=0)) @ self._axes.T

    def _covers(self, points: Floats) -> Bools:
        """Which of these points in its own plane or line it holds."""
        if points.shape[1] == 1:
            return np.abs(points[:, 0]) <= np.abs(self._outline).max() + self._margin
        inside, on_rim = np.zeros((2, len(points)), dtype=bool)
        for a, b in itertools.pairwise([*self._outline, self._outline[0]]):
            side, offsets = b - a, points - a
            spans = (points[:, 1] >= a[1]) != (points[:, 1] >= b[1])
            inside ^= spans & ((side[0] * offsets[:, 1] > side[1] * offsets[:, 0]) == (side[1] > 0))
            along = np.clip(offsets @ side / max(side @ side, 1e-300), 0.0, 1.0)
            on_rim |= np.linalg.norm(offsets - along[:, None] * side, axis=1) <= self._margin
        return inside | on_rim

    def heights(self, x: Floats) -> Floats:
        """How far points lie in front of it."""
        return (x - self._centre) @ self._normal - self._margin

    def cuts(self, first: Floats, second: Floats) -> Bools:
        """Which segments between these points it cuts."""
        a, b = self.heights(first), self.heights(second)
        result = (a > 0) != (b > 0)
        found = np.flatnonzero(result)
        hits = first[found] + (a[found] / (a - b)[found])[:, None] * (second[found] - first[found])
        result[found] = self._covers((hits - self._centre) @ self._axes.T)
        return result

    def cuts_cells(self, x: Floats, cells: np.ndarray) -> Bools:
        """Which cells have an edge that it cuts."""
        in_front = (self.heights(x) > 0)[cells]
        near, result = (
            np.flatnonzero(in_front.any(1) & ~in_front.all(1)),
            np.zeros(len(cells), bool),
        )
        for a, b in itertools.combinations(range(cells.shape[1]), 2):
            result[near] |= self.cuts(x[cells[near, a]], x[cells[near, b]])
        return result


def cut_by_any(cracks: Sequence[Crack], first: Floats, second: Floats) -> Bools:
    """Which segments any crack cuts."""
    return np.any([np.zeros(len(first), dtype=bool), *(c.cuts(first, second) for c in cracks)], 0)
