"""Mesh a plane domain with its collar, resolving the outline of the nonlocal region."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ..compat import MeshData, model_to_mesh
from ..interrupts import interruptible
from ..kernels.families import real_number
from ..la.collective import shared_errors
from .session import gmsh_model

_Point = tuple[float, float] | np.ndarray
_Surfaces = list[tuple[int, int]]


def _check_points(name: str, points: Any, least: int) -> np.ndarray:
    array = np.asarray(points, dtype=np.float64)
    if array.ndim != 2 or array.shape[1] != 2 or len(array) < least or not np.isfinite(array).all():
        raise ValueError(f"A {name} needs {least} or more finite points (x, y), got {points!r}.")
    return array


@dataclass(frozen=True)
class Rectangle:
    """An axis-parallel rectangle, from its lower left to its upper right corner."""

    lower: _Point
    upper: _Point

    def __post_init__(self) -> None:
        lower, upper = _check_points("Rectangle", [self.lower, self.upper], 2)
        if not (lower < upper).all():
            raise ValueError(f"The corner {self.lower} must lie below and left of {self.upper}.")

    def _draw(self, occ: Any, width: float, size: float) -> _Surfaces:
        lower, upper = np.subtract(self.lower, width), np.add(self.upper, width)
        return [(2, occ.addRectangle(*lower, 0.0, *(upper - lower)))]


@dataclass(frozen=True)
class Disc:
    """A disc."""

    centre: _Point
    radius: float

    def __post_init__(self) -> None:
        _check_points("Disc", [self.centre], 1)
        if not 0 < real_number("radius", self.radius) < math.inf:
            raise ValueError(f"radius must be positive, got {self.radius}.")

    def _draw(self, occ: Any, width: float, size: float) -> _Surfaces:
        # The outer circle's chords, too, must keep the collar's width.
        radius = math.hypot(self.radius + width, size / 2 if width else 0.0)
        return [(2, occ.addDisk(*self.centre, 0.0, radius, radius))]


@dataclass(frozen=True)
class Polygon:
    """A simple polygon, convex or not, by its corners in order."""

    corners: Sequence[_Point]

    def __post_init__(self) -> None:
        start = _check_points("Polygon", self.corners, 3) @ [1, 1j]
        edge = np.roll(start, -1) - start
        if not edge.all():
            raise ValueError("A Polygon's corners must differ. Do not repeat the first at the end.")
        sides = [((start + k * edge - start[:, None]) / edge[:, None]).imag for k in (0, 1)]
        straddles = sides[0] * sides[1] < -1e-12
        if (straddles & straddles.T).any() or (start.conj() @ edge).imag == 0:
            raise ValueError("A Polygon must enclose an area, and its edges must not cross.")

    def _draw(self, occ: Any, width: float, size: float) -> _Surfaces:
        corners = np.asarray(self.corners, dtype=np.float64)
        points = [occ.addPoint(*corner, 0.0) for corner in corners]
        lines = [occ.addLine(points[k - 1], points[k]) for k in range(len(points))]
        surface = [(2, occ.addPlaneSurface([occ.addCurveLoop(lines)]))]
        if not width:
            return surface
        radius, pieces = math.hypot(width, size / 2), []
        for start, end in zip(np.roll(corners, 1, axis=0), corners, strict=True):
            normal = (end - start)[::-1] * [radius, -radius] / np.linalg.norm(end - start)
            strip = Polygon([start + normal, end + normal, end - normal, start - normal])
            pieces += strip._draw(occ, 0.0, size) + Disc(end, radius)._draw(occ, 0.0, size)
        return occ.fuse(surface, pieces)[0]


Shape = Rectangle | Disc | Polygon


def _build(
    model: Any, domain: Shape, horizon: float, size: float, regions: Sequence[Shape]
) -> None:
    occ = model.occ
    inner = domain._draw(occ, 0.0, size)
    patches = [
        piece
        for shape in regions
        for piece in occ.intersect(shape._draw(occ, 0.0, size), inner, removeTool=False)[0]
    ]
    if regions and not patches:
        raise ValueError("The region lies outside the domain.")
    tools = patches + (domain._draw(occ, horizon, size) if horizon else [])
    everything, pieces = occ.fragment(inner, tools) if tools else (inner, [inner])
    occ.synchronize()
    inside = set(pieces[0])
    marked = {piece for part in pieces[1 : 1 + len(patches)] for piece in part}
    groups = {"local": inside - marked, "nonlocal": marked, "collar": set(everything) - inside}
    for tag, (name, surfaces) in enumerate(groups.items(), start=1):
        if surfaces:
            model.addPhysicalGroup(2, sorted(surface for _, surface in surfaces), tag, name)
    outline = model.getBoundary(sorted(inside), oriented=False)
    model.addPhysicalGroup(1, [curve for _, curve in outline], 4, "boundary")
    model.mesh.generate(2)


@interruptible
def create_collar_mesh(
    comm: MPI.Comm,
    domain: Shape,
    horizon: float,
    size: float,
    *,
    region: Shape | Sequence[Shape] = (),
) -> MeshData:
    """Mesh a domain and a collar around it with triangles.

    Args:
        comm: The mesh's communicator.
        domain: A ``Rectangle``, ``Disc`` or ``Polygon``.
        horizon: The collar's least width. Zero gives no collar.
        size: The length of the edges.
        region: Shapes whose outlines the mesh follows, where they lie in the domain.

    Returns:
        The mesh, with the cell tags 1 (``"local"``), 2 (``"nonlocal"``) and 3 (``"collar"``), and
        the facet tag 4 (``"boundary"``) on the domain's own boundary.
    """
    regions = list(region) if isinstance(region, Sequence) else [region]
    if not all(isinstance(shape, Shape) for shape in (domain, *regions)):
        raise TypeError("The domain and the region must be Rectangles, Discs or Polygons.")
    if not (
        0 <= real_number("horizon", horizon) < math.inf and 0 < real_number("size", size) < math.inf
    ):
        raise ValueError(f"Need a finite horizon >= 0 and size > 0, got {horizon} and {size}.")
    with gmsh_model(comm, {"Mesh.MeshSizeMax": size, "Mesh.MeshSizeMin": size}) as gmsh:
        with shared_errors(comm):
            if gmsh is not None:
                _build(gmsh.model, domain, horizon, size, regions)
        return model_to_mesh(gmsh and gmsh.model, comm, gdim=2)
