"""VTU, VTK, Abaqus, Exodus, ANSYS and legacy DOLFIN XML, through meshio."""

import re
import tempfile
from collections.abc import Sequence
from importlib import import_module
from itertools import combinations
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...arrays import Ints
from .content import Content, as_utf8, holds_tags, plain_text, read_bytes, require, xml_text
from .hdf5 import read_apart

_KINDS = {"vertex": "point", "line": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
#: The vertices of Exodus's sides.
_SIDES = {
    "triangle": ("interval", [(0, 1), (1, 2), (2, 0)]),
    "quadrilateral": ("interval", [(0, 1), (1, 2), (2, 3), (3, 0)]),
    "tetrahedron": ("triangle", [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]),
    "hexahedron": (
        "quadrilateral",
        [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)],
    ),
}
_Blocks = list[tuple[str, Ints]]


def _read(path: Path, module: str, data: bytes) -> Content:
    """Read a cleaned copy of the file. ``meshio.read`` would end the process on an error."""
    require(path, "meshio")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_bytes(data)
        mesh = import_module(f"meshio.{module}").read(str(copy))
    content = _convert(path, mesh)[0]
    for name, points in mesh.point_sets.items():
        content.add_set("point", content.add("point", points), name)
    return content


def _convert(path: Path, mesh: Any) -> tuple[Content, _Blocks]:
    content = Content(path, np.asarray(mesh.points, dtype=float))
    kinds = [_KINDS.get(block.type, block.type) for block in mesh.cells]
    blocks = [(k, content.add(k, block.data)) for k, block in zip(kinds, mesh.cells, strict=True)]
    for array, parts in mesh.cell_data.items():
        if all(holds_tags(array, np.asarray(part)) for part in parts):
            for (kind, rows), part in zip(blocks, parts, strict=True):
                content.add_array(kind, rows, part, array)
    for name, parts in mesh.cell_sets.items():
        for (kind, rows), part in zip(blocks, parts, strict=False):
            if part is not None and len(part):
                content.add_set(kind, rows[np.asarray(part, dtype=np.int64)], name)
    return content, blocks


def read_vtu(path: Path) -> Content:
    data = read_bytes(path)
    return _read(path, "vtu", data if b'encoding="raw"' in data else xml_text(data))


def read_vtk(path: Path) -> Content:
    data = read_bytes(path)
    if re.search(rb"(?im)^\s*BINARY\s*$", data[:600]):
        return _read(path, "vtk", data)
    # The second line is a title, which may be blank.
    header = re.match(rb"(?is)(#[^\r\n]*).*?[\r\n]\s*ASCII\s*[\r\n]", data[:600])
    if header is None:
        raise ValueError(f"{path} is not a VTK file: it has no header.")
    return _read(path, "vtk", header[1] + b"\nmesh\nASCII\n" + plain_text(data[header.end() :]))


def read_ansys(path: Path, data: bytes) -> Content:
    binary = re.search(rb"\([23]01\d\s*\(", data)
    # meshio waits for ever for a bracket that never closes.
    closed = re.search(rb"\)\s*$" if not binary else rb"Binary Section\s*\d+\)\s*$", data[-200:])
    if not closed or (not binary and data.count(b"(") != data.count(b")")):
        raise ValueError(f"{path} ends inside a section. Is it cut short?")
    return _read(path, "ansys", data if binary else plain_text(data))


def _with_includes(path: Path) -> bytes:
    def included(found: re.Match[bytes]) -> bytes:
        return _with_includes(path.parent / found[1].decode().strip(' "'))

    return re.sub(rb"(?im)^\*INCLUDE.*INPUT *=(.*)\n", included, plain_text(read_bytes(path)))


def read_abaqus(path: Path) -> Content:
    data = _with_includes(path)
    # meshio would keep the last block of nodes, and leave instances where their part is.
    if len(re.findall(rb"(?im)^\*NODE *(?:,|$)", data)) > 1 or re.search(
        rb"(?im)^\*INSTANCE.*\n[^*]", data
    ):
        raise NotImplementedError(
            f"{path} has several blocks of nodes, or a moved instance. Write it without parts "
            "and assemblies."
        )
    return _read(path, "abaqus", data)


def _exodus_sets(
    data: dict[str, np.ndarray], prefix: str, member: str
) -> dict[int, tuple[str, int]]:
    """The names and numbers of the blocks (eb), node sets (ns) or side sets (ss) with members."""
    numbers = data.get(f"{prefix}_prop1", np.zeros(0)).tolist()
    names = data.get(f"{prefix}_names", np.zeros(len(numbers)))
    return {
        k: (as_utf8(name.tobytes().split(b"\0")[0]).decode().strip(), number)
        for k, (name, number) in enumerate(zip(names, numbers, strict=True), start=1)
        if f"{member}{k}" in data
    }


def read_exodus(path: Path) -> Content:
    """meshio leaves out the names of the blocks, and the side sets."""
    require(path, "meshio", "netCDF4")
    mesh, data = read_apart("exodus", path)
    content, blocks = _convert(path, mesh)
    for block, labels in zip(blocks, _exodus_sets(data, "eb", "connect").values(), strict=False):
        content.add_set(*block, *labels)
    for k, labels in _exodus_sets(data, "ns", "node_ns").items():
        content.add_set("point", content.add("point", data[f"node_ns{k}"] - 1), *labels)
    starts = np.cumsum([1] + [len(rows) for _, rows in blocks])
    for k, labels in _exodus_sets(data, "ss", "elem_ss").items():
        cells, sides = data[f"elem_ss{k}"], data[f"side_ss{k}"]
        for (kind, rows), start in zip(blocks, starts, strict=False):
            if kind in _SIDES:
                facet, corners = _SIDES[kind]
                # In space a flat cell is a shell, whose two faces come before its edges.
                first = 3 if facet == "interval" and data["num_dim"] == 3 else 1
                here = (cells >= start) & (cells < start + len(rows)) & (sides >= first)
                chosen = np.array(corners)[sides[here] - first]
                vertices = content.entities[kind][rows[cells[here] - start, None], chosen]
                content.add_set(facet, content.add(facet, vertices), *labels)
    return content


def _add_dolfin_tags(content: Content, text: bytes, array: str) -> bool:
    """Add the tags in a piece of XML. False if some are by facet numbers, which no file fixes."""
    root, tdim = ElementTree.fromstring(text), content.dim
    simplices = ["point", "interval", "triangle", "tetrahedron"]
    cells, complete = content.entities[simplices[tdim]], True
    for node in [*root.iter("mesh_value_collection"), *root.iterfind(".//mesh_function[entity]")]:
        dim, by_cell = int(node.attrib["dim"]), node.tag == "mesh_value_collection"
        if not by_cell and 0 < dim < tdim:
            complete = False
            continue
        keys = ("cell_index", "local_entity", "value") if by_cell else ("index", "index", "value")
        table = np.array([[entry.attrib[key] for key in keys] for entry in node]).reshape(-1, 3)
        table = np.where(table == "true", "1", np.where(table == "false", "0", table)).astype(float)
        rows, local = table[:, :2].astype(np.int64).T
        if dim < tdim and by_cell:
            # DOLFIN sorts a cell's vertices, and lists its entities in falling order.
            corners = np.array(list(combinations(range(tdim + 1), dim + 1)))[:: -1 if dim else 1]
            rows = content.add(simplices[dim], np.sort(cells)[rows[:, None], corners[local]])
        elif dim == 0:
            rows = content.add("point", rows)
        known = table[:, 2] < 2.0**63  # The largest size_t stands for no tag.
        if holds_tags(array, table[known, 2]):
            content.add_array(simplices[dim], rows[known], table[known, 2], array)
    return complete


def read_dolfin(path: Path, tag_files: Sequence[Path]) -> Content:
    """Without tag files, those that ``dolfin-convert`` writes beside the mesh are read."""
    data = xml_text(read_bytes(path))
    domains = re.search(rb"(?s)<domains>.*</domains>", data)
    mesh = re.sub(rb"(?s)<(domains|data)(>.*</\1>| */>)", b"", data)
    content = _read(path, "dolfin", mesh)
    if domains:
        _add_dolfin_tags(content, domains[0], "domains")
    beside = [path.with_stem(f"{path.stem}_{kind}_region") for kind in ("physical", "facet")]
    for file in tag_files or filter(Path.is_file, beside):
        if not _add_dolfin_tags(content, xml_text(read_bytes(file)), file.stem) and tag_files:
            raise NotImplementedError(
                f"{file} tags facets or edges by DOLFIN's own numbering, which the files do not "
                "hold. Save the tags as XDMF, or as a MeshValueCollection."
            )
    return content
