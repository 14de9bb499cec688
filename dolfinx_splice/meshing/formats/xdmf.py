"""XDMF from any writer. meshio reads one grid only, and legacy DOLFIN writes several."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ...arrays import Ints
from .content import CELLS, Content, holds_tags, read_bytes, require, xml_text
from .hdf5 import read_apart

_NAMES = {"polyvertex": "point", "polyline": "interval"}
_MIXED = {
    1: "point",
    2: "interval",
    4: "triangle",
    5: "quadrilateral",
    6: "tetrahedron",
    9: "hexahedron",
}


def topology_kind(grid: Element) -> str:
    topology = grid.findall("Topology")[0]
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    return _NAMES.get(name, name)


def cell_arrays(grid: Element) -> list[Element]:
    return grid.findall("Attribute[@Center='Cell']")


def list_grids(path: Path) -> list[Element]:
    """The grids that have a topology. Of a time series, only the first counts."""
    try:
        root = ElementTree.fromstring(xml_text(read_bytes(path)))
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not an XDMF file, or is cut short: {error}.") from error
    grids = root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")[:1]
    if not grids:
        raise ValueError(f"{path} holds no mesh.")
    for item in (item for grid in grids for item in grid.iterfind(".//DataItem[@Format='HDF']")):
        data = path.parent / (item.text or "").strip().rpartition(":")[0]
        if not data.is_file():
            raise FileNotFoundError(f"{path} keeps its data in {data}, which is missing.")
    return grids


def is_from_dolfinx(grid: Element) -> bool:
    """Legacy DOLFIN has the same names in HDF5, but unsigned numbers."""
    item = grid.find("Topology/DataItem[@Format='HDF'][@NumberType='Int']")
    return item is not None and bool(re.search(r":/Mesh(Tags)?/[^/]+/topology", item.text or ""))


def _heavy_data(path: Path, grids: list[Element]) -> dict[str, np.ndarray]:
    """The grids' arrays in HDF5 files, by the text that refers to them."""
    parts = [part for grid in grids for part in grid if part.get("Center", "Cell") == "Cell"]
    items = [item for part in parts for item in part.iterfind("DataItem[@Format='HDF']")]
    places = [(item.text or "").strip().rpartition(":")[::2] for item in items]
    heavy: dict[str, np.ndarray] = {}
    for file in {file for file, _ in places}:
        require(path, "h5py")
        arrays = read_apart("datasets", path.parent / file, *(n for f, n in places if f == file))
        heavy |= {f"{file}:{name}": values for name, values in arrays.items()}
    return heavy


def _values(path: Path, parent: Element, heavy: dict[str, np.ndarray]) -> np.ndarray:
    item = parent.findall("DataItem")[0]
    text, shape = (item.text or "").strip(), [int(n) for n in item.attrib["Dimensions"].split()]
    storage = item.get("Format", "XML")
    if storage == "HDF":
        return heavy[text]
    if storage == "XML":
        return np.array(text.split(), dtype=float).reshape(shape)
    letter = item.get("DataType", item.get("NumberType", "Float"))[0].lower()
    order = {"Big": ">", "Little": "<"}.get(item.get("Endian", ""), "=")
    dtype = f"{order}{letter}{item.get('Precision', '4')}"
    return np.fromfile(path.parent / text, dtype, offset=int(item.get("Seek", 0))).reshape(shape)


def _split_mixed(data: Ints) -> Iterator[tuple[str, Ints]]:
    """The runs of entities of one type. Points and lines carry their vertex count."""
    while len(data):
        kind = _MIXED.get(int(data[0]), f"type {data[0]}")
        head = 2 if data[0] <= 2 else 1
        if kind not in CELLS or (head == 2 and data[1] != CELLS[kind][1]):
            yield f"XDMF type {data[0]}", data
            return
        width = head + CELLS[kind][1]
        others = np.flatnonzero(data[::width][:65536] != data[0])
        end = width * (others[0] if len(others) else 65536)
        yield kind, data[:end].reshape(-1, width)[:, head:]
        data = data[end:]


def read_xdmf(path: Path, grids: list[Element]) -> list[Content]:
    """One content for each grid. A grid without points of its own uses the last ones before it."""
    contents, points = [], None
    heavy = _heavy_data(path, grids)
    for grid in grids:
        geometry = grid.find("Geometry[DataItem]")
        if geometry is not None and "Reference" not in geometry.findall("DataItem")[0].attrib:
            layout = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
            if layout not in ("X", "XY", "XYZ"):
                raise NotImplementedError(f"{path} has a geometry of type {layout}.")
            points = _values(path, geometry, heavy).astype(float).reshape(-1, len(layout))
        content, kind = Content(path, points), topology_kind(grid)
        data = _values(path, grid.findall("Topology")[0], heavy).astype(np.int64)
        runs = _split_mixed(data.ravel()) if kind == "mixed" else [(kind, data)]
        blocks = [(name, content.add(name, vertices)) for name, vertices in runs]
        ends = np.cumsum([len(rows) for _, rows in blocks])
        for attribute in cell_arrays(grid):
            array, values = attribute.get("Name", ""), _values(path, attribute, heavy)
            if holds_tags(array, values):
                for (name, rows), part in zip(blocks, np.split(values, ends[:-1]), strict=True):
                    content.add_array(name, rows, part, array)
        contents.append(content)
    return contents
