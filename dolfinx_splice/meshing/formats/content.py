"""What a mesh file holds, whatever its format."""

import re
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Floats, Ints

#: The dimension and vertex count of each cell type, by Basix's name.
CELLS = {
    "point": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "hexahedron": (3, 8),
}
#: The cell type of a polygon, by its vertex count.
POLYGONS = {3: "triangle", 4: "quadrilateral"}
_NO_TAGS = re.compile(r"gmsh:(geometrical|dim_tags)|vtkOriginal\w+|vtkGhost\w+|Global\w+Ids?")


class Labels(NamedTuple):
    """A number for some of the entities of one type. Equal numbers make a group."""

    kind: str
    rows: Ints
    values: Ints
    #: The name of the data array that they came from.
    array: str = ""
    names: dict[int, str] | None = None
    #: False for a set that has a name alone.
    numbered: bool = True


@dataclass
class Content:
    """Points, entities by type with their vertices in VTK's order, and labels on the entities."""

    path: Path
    #: None where the file refers to the points of another.
    points: Floats | None
    entities: dict[str, Ints] = field(default_factory=dict)
    labels: list[Labels] = field(default_factory=list)

    @property
    def dim(self) -> int:
        return max((CELLS[kind][0] for kind, rows in self.entities.items() if len(rows)), default=0)

    def add(self, kind: str, vertices: np.ndarray) -> Ints:
        """Append entities, given as rows or as one flat list, and return their rows."""
        if kind not in CELLS or np.shape(vertices)[1:] not in ((), (CELLS[kind][1],)):
            nodes = (
                f" with {vertices.shape[1]} nodes, of second order or higher"
                if kind in CELLS
                else ""
            )
            raise NotImplementedError(
                f"{self.path} has {kind} elements{nodes}. Only straight, first-order intervals, "
                "triangles, quadrilaterals, tetrahedra and hexahedra are supported."
            )
        vertices = np.asarray(vertices, dtype=np.int64).reshape(-1, CELLS[kind][1])
        known = self.entities.get(kind, vertices[:0])
        self.entities[kind] = np.concatenate([known, vertices]) if len(known) else vertices
        return np.arange(len(known), len(known) + len(vertices))

    def extend(self, part: "Content", numbers: Ints) -> None:
        """Append the entities and labels of a part, whose points have these numbers here."""
        rows = {kind: self.add(kind, numbers[old]) for kind, old in part.entities.items()}
        self.labels += [old._replace(rows=rows[old.kind][old.rows]) for old in part.labels]

    def add_array(
        self, kind: str, rows: Ints, values: Any, array: str, names: dict[int, str] | None = None
    ) -> None:
        self.labels.append(Labels(kind, rows, np.ravel(values).astype(np.int64), array, names))

    def add_set(self, kind: str, rows: Ints, name: str, number: int | None = None) -> None:
        values = np.full(len(rows), number or 0)
        self.labels.append(Labels(kind, rows, values, "", {number or 0: name}, number is not None))


def may_be_tags(name: str) -> bool:
    """Whether an array is not one that a writer adds for its own use."""
    return not _NO_TAGS.fullmatch(name)


def holds_tags(name: str, values: np.ndarray) -> bool:
    """Whether an array is one whole number for each entity. A density, say, is not."""
    if not may_be_tags(name) or values.size != len(values):
        return False
    return bool((np.abs(values.astype(float)) < 2.0**63).all() and (values % 1 == 0).all())


def require(path: Path, *modules: str) -> None:
    for module in modules:
        if find_spec(module) is None:
            raise ImportError(f"{path} needs {module}: pip install 'dolfinx-splice[meshes]'.")


def in_space(x: Floats) -> Floats:
    """Points with three coordinates."""
    return np.pad(x, [(0, 0), (0, 3 - x.shape[1])])


def check_content(content: Content, points: Floats) -> None:
    """Refuse entities and labels that do not go with these points."""
    if not np.isfinite(points).all():
        raise ValueError(f"{content.path} has a point that is not finite.")
    for rows in content.entities.values():
        if len(rows) and not 0 <= rows.min() <= rows.max() < len(points):
            raise ValueError(f"{content.path} refers to points that it lacks. Is it cut short?")
    if any(len(labels.rows) != len(labels.values) for labels in content.labels):
        raise ValueError(f"{content.path} has not one tag for each element. Is it cut short?")
