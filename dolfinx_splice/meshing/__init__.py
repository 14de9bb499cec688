"""Meshes with collars, periodic ones, and those from files. gmsh is imported on first use."""

from .collar import Disc, Polygon, Rectangle, create_collar_mesh
from .files import read_mesh
from .groups import TaggedMesh
from .periodic import create_periodic_box

__all__ = [
    "Disc",
    "Polygon",
    "Rectangle",
    "TaggedMesh",
    "create_collar_mesh",
    "create_periodic_box",
    "read_mesh",
]
