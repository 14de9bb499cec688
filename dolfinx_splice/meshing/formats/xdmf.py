"""XDMF from any writer. meshio reads one grid only, and legacy DOLFIN writes several."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import scipy  # Its spatial module loads on first use.

from ...arrays import Floats, Ints
from .content import CELLS, POLYGONS, Content, check_content, holds_tags, in_space, require
from .hdf5 import read_apart
from .pieces import join_pieces
from .text import xml_text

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
    """The type of a grid's cells. A collection counts as mixed."""
    if (topology := grid.find("Topology")) is None:
        return "mixed"
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    return _NAMES.get(name, name)


def cell_arrays(grid: Element) -> list[Element]:
    return grid.findall("Attribute[@Center='Cell']")


def _is_series(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _pieces(grid: Element) -> list[Element]:
    """The grids with cells that make up one. Of a time series, only the first step counts."""
    if grid.find("Topology") is not None:
        return [grid]
    children = grid.findall("Grid")[: 1 if _is_series(grid) else None]
    return [piece for child in children for piece in _pieces(child)]


def _resolve_references(path: Path, root: Element) -> None:
    """Give each data item that refers to another the attributes and the text of that one."""
    for item in root.findall(".//DataItem[@Reference]"):
        xpath = item.text or "" if item.get("Reference") == "XML" else item.attrib["Reference"]
        target = root.find(xpath.strip().removeprefix("/Xdmf/"))
        if target is None or "Reference" in target.attrib:
            raise ValueError(f"{path} refers to {xpath.strip()}, where it has no data.")
        item.attrib, item.text = target.attrib, target.text


def list_grids(path: Path) -> list[Element]:
    """The grids and collections that have cells. Time series count only if there is no other."""
    try:
        root = ElementTree.fromstring(xml_text(path.read_bytes()))
    except (ElementTree.ParseError, UnicodeError) as error:
        raise ValueError(f"{path} is not an XDMF file, or is cut short: {error}.") from error
    _resolve_references(path, root)
    grids = [grid for grid in root.findall("Domain/Grid") if _pieces(grid)]
    grids = [grid for grid in grids if not _is_series(grid)] or grids
    if not grids:
        raise ValueError(f"{path} holds no mesh.")
    for grid in grids:
        spatial = (own for own in grid.iter("Grid") if not _is_series(own) and own.findall("Grid"))
        if any(own.find("{*}include") is not None for own in spatial):
            raise NotImplementedError(
                f"{path} includes pieces from elsewhere. Save it as one file."
            )
    grids = [_pieces(grid)[0] if len(_pieces(grid)) == 1 else grid for grid in grids]
    pieces = (piece for grid in grids for piece in _pieces(grid))
    for item in (item for piece in pieces for item in piece.iterfind(".//DataItem[@Format='HDF']")):
        data = path.parent / (item.text or "").strip().rpartition(":")[0]
        if not data.is_file():
            raise FileNotFoundError(f"{path} keeps its data in {data}, which is missing.")
    return grids


def has_points(grid: Element) -> bool:
    """Whether it has its own, and does not include those of another grid."""
    return grid.find(".//Geometry/DataItem") is not None


def _listed(grids: list[Element]) -> str:
    return ", ".join(f"{k}: {grid.get('Name', '')!r}" for k, grid in enumerate(grids))


def several_meshes(path: Path, grids: list[Element]) -> ValueError:
    """The error for a file whose grids are not one mesh and its tags."""
    return ValueError(
        f"{path} holds several meshes. Its grids are {_listed(grids)}. Choose one by name or "
        f"number, as in read_mesh(comm, path, grid={grids[0].get('Name', 0)!r})."
    )


def choose_grid(path: Path, grids: list[Element], choice: str | int) -> list[Element]:
    """The chosen grid, and those that put tags on its points."""
    found = [k for k, grid in enumerate(grids) if choice in (k, grid.get("Name"))]
    if len(found) != 1:
        raise ValueError(
            f"{path} has {len(found)} grids {choice!r}. Its grids are {_listed(grids)}."
        )
    chosen, last = grids[found[0]], None
    kept = [chosen]
    for grid in grids:
        last = grid if has_points(grid) else last
        pointers = " ".join(own.get("xpointer", "") for own in grid.findall("{*}include"))
        name = re.search(r"""Grid\[@Name=["'](.*?)["']""", pointers)
        if grid is chosen and not has_points(grid) and last is not None:
            chosen.extend(last.findall("Geometry"))
        elif not has_points(grid) and (name[1] == chosen.get("Name") if name else last is chosen):
            kept += [grid] * bool(cell_arrays(grid))
    return kept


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
    if (kind := item.get("ItemType", "Uniform")).lower() != "uniform":
        raise NotImplementedError(f"{path} has data of the type {kind}. Save plain arrays.")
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


def base_offset(grid: Element) -> int:
    """The number of the first point."""
    return max((int(own.get("BaseOffset", 0)) for own in grid.findall("Topology")), default=0)


def _read_piece(
    path: Path, grid: Element, heavy: dict[str, np.ndarray], points: Floats | None
) -> Content:
    """A grid without points of its own gets these."""
    geometry, topology = grid.find("Geometry[DataItem]"), grid.findall("Topology")[0]
    if geometry is not None:
        layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if layout not in ("X", "XY", "XYZ"):
            raise NotImplementedError(f"{path} has a geometry of type {layout}.")
        points = _values(path, geometry, heavy).astype(float).reshape(-1, len(layout))
    if "Order" in topology.attrib:
        raise NotImplementedError(f"{path} lists the vertices of its cells in an Order of its own.")
    content, kind = Content(path, points), topology_kind(grid)
    data: Ints = _values(path, topology, heavy).astype(np.int64).ravel()
    if kind in ("interval", "polygon") and (nodes := int(topology.get("NodesPerElement", 0))):
        kind, data = (
            POLYGONS.get(nodes, kind) if kind == "polygon" else kind,
            data.reshape(-1, nodes),
        )
    runs = _split_mixed(data) if kind == "mixed" else [(kind, data)]
    blocks = [(name, content.add(name, rows - base_offset(grid))) for name, rows in runs]
    ends = np.cumsum([len(rows) for _, rows in blocks])
    for attribute in cell_arrays(grid):
        array, values = attribute.get("Name", ""), _values(path, attribute, heavy)
        if holds_tags(array, values):
            for (name, rows), part in zip(blocks, np.split(values, ends[:-1]), strict=True):
                content.add_array(name, rows, part, array)
    return content


def _midpoints(content: Content) -> Floats:
    assert content.points is not None
    check_content(content, content.points)
    cells = (rows for kind, rows in content.entities.items() if CELLS[kind][0] == content.dim)
    return np.concatenate([in_space(content.points)[rows].mean(axis=1) for rows in cells])


def _is_part_of(part: Content, mesh: Content, has_arrays: bool) -> bool:
    """Whether a grid is the same mesh again, or holds data on some of its entities."""
    if part.points is None or mesh.points is None or part.dim < mesh.dim or mesh.dim == 0:
        return has_arrays
    own, others = _midpoints(part), _midpoints(mesh)
    distances = scipy.spatial.KDTree(others).query(own)[0]
    is_within = bool((distances <= 1e-6 * np.abs(mesh.points).max()).all())
    return is_within and (has_arrays or len(own) == len(others))


def read_xdmf(path: Path, grids: list[Element]) -> list[Content]:
    """One content for each grid. A grid without points of its own uses the last ones before it."""
    contents, points = [], None
    heavy = _heavy_data(path, [piece for grid in grids for piece in _pieces(grid)])
    for grid in grids:
        pieces = []
        for piece in _pieces(grid):
            pieces.append(_read_piece(path, piece, heavy, points))
            points = pieces[-1].points
        contents.append(join_pieces(pieces))
    mesh = max(contents, key=lambda content: (content.points is not None, content.dim))
    for grid, content in zip(grids, contents, strict=True):
        has_arrays = any(map(cell_arrays, _pieces(grid)))
        if content is not mesh and not _is_part_of(content, mesh, has_arrays):
            raise several_meshes(path, grids)
    return contents
