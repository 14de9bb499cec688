"""What a mesh file holds, whatever its format, and the reading of text."""

import codecs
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
        """Append entities, and return their rows."""
        if kind not in CELLS:
            raise NotImplementedError(
                f"{self.path} has {kind} elements. Only straight, first-order intervals, "
                "triangles, quadrilaterals, tetrahedra and hexahedra are supported."
            )
        vertices = np.asarray(vertices, dtype=np.int64).reshape(-1, CELLS[kind][1])
        known = self.entities.get(kind, vertices[:0])
        self.entities[kind] = np.concatenate([known, vertices]) if len(known) else vertices
        return np.arange(len(known), len(known) + len(vertices))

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


def read_bytes(path: Path) -> bytes:
    """The file without a byte-order mark or leading blanks, and as UTF-8 if it was wider."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        data = data.decode("utf-32").encode()
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    elif len(data) > 7 and b"\0\0\0\0" in (data[0:8:2], data[1:8:2]):
        data = data.decode("utf-16-le" if data[0] else "utf-16-be").encode()
    return data.removeprefix(codecs.BOM_UTF8).lstrip()


def as_utf8(data: bytes) -> bytes:
    """Text that is not UTF-8 is taken to be in Windows' western encoding."""
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace").encode()
    return data


def plain_text(data: bytes) -> bytes:
    """UTF-8 with Unix line ends, and without indents or blank lines."""
    data = as_utf8(data).replace(b"\r", b"\n") + (b"" if data.endswith(b"\n") else b"\n")
    if any(gap in data for gap in (b"\n\n", b"\n ", b"\n\t")):
        data = re.sub(rb"\n\s+", b"\n", data)
    return data


def xml_text(data: bytes) -> bytes:
    """UTF-8 without the declaration, which may name an encoding that the file no longer has."""
    declaration = re.match(rb"<\?xml[^>]*>\s*", data)
    if declaration is None:
        return as_utf8(data)
    data, encoding = data[declaration.end() :], re.search(rb"encoding=.([\w-]+)", declaration[0])
    if encoding and not encoding[1].lower().startswith(b"utf") and as_utf8(data) is not data:
        return data.decode(encoding[1].decode()).encode()
    return as_utf8(data)
