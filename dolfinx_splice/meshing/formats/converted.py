"""Files that meshio reads, from a cleaned copy."""

import re
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np

from .content import POLYGONS, Content, holds_tags, require
from .text import decode, plain_text

_KINDS = {
    "vertex": "point",
    "line": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "pixel": "quadrilateral",
    "VTK_LAGRANGE_CURVE": "interval",
    "VTK_LAGRANGE_TRIANGLE": "triangle",
    "VTK_LAGRANGE_QUADRILATERAL": "quadrilateral",
    "VTK_LAGRANGE_TETRAHEDRON": "tetrahedron",
    "VTK_LAGRANGE_HEXAHEDRON": "hexahedron",
}


def read_with_meshio(path: Path, module: str, data: bytes, count: int | None = None) -> Content:
    """The content of ``data``, which states that it has ``count`` cells.

    ``meshio.read`` would end the process on an error, so this calls the format's own module.
    """
    require(path, "meshio")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(data)
        mesh = import_module(f"meshio.{module}").read(str(copy))
    if count is not None and (found := sum(map(len, mesh.cells))) != count:
        raise ValueError(
            f"{path} states {count} cells, but only {found} can be read. It is cut short, or has "
            "cells such as voxels or triangle strips: convert those to hexahedra or triangles."
        )
    content, blocks = Content(path, np.asarray(mesh.points, dtype=float)), []
    for block in mesh.cells:
        kind, vertices = _KINDS.get(block.type, block.type), block.data
        kind = POLYGONS.get(vertices.shape[1], kind) if kind == "polygon" else kind
        vertices = vertices[:, [0, 1, 3, 2]] if block.type == "pixel" else vertices
        blocks.append((kind, content.add(kind, vertices)))
    for array, parts in mesh.cell_data.items():
        if all(holds_tags(array, np.asarray(part)) for part in parts):
            for (kind, rows), part in zip(blocks, parts, strict=True):
                content.add_array(kind, rows, part, array)
    return content


def read_ansys(path: Path, data: bytes) -> Content:
    binary = re.search(rb"\([23]01\d\s*\(", data)
    data = data if binary else plain_text(decode(data)).encode()
    # meshio waits for ever for a bracket that never closes.
    closed = re.search(rb"\)\s*$" if not binary else rb"Binary Section\s*\d+\)\s*$", data[-200:])
    if not closed or (not binary and data.count(b"(") != data.count(b")")):
        raise ValueError(f"{path} ends inside a section. Is it cut short?")
    return read_with_meshio(path, "ansys", data)
