"""Meshes with collars, and meshes from files. gmsh is imported when it is first needed."""

from .collar import Disc, Polygon, Rectangle, create_collar_mesh
from .files import read_mesh
from .groups import TaggedMesh

__all__ = ["Disc", "Polygon", "Rectangle", "TaggedMesh", "create_collar_mesh", "read_mesh"]
