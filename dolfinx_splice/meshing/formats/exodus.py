"""Exodus II, as the variables of its netCDF file."""

from pathlib import Path

import numpy as np

from ...arrays import Ints
from .content import Content, holds_tags, require
from .hdf5 import read_apart
from .text import decode

#: As in the Exodus library, three letters tell the shape, and the number of nodes the order.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "point"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "interval"),
    "TRI": "triangle",
    "QUA": "quadrilateral",
    "SHE": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
}
#: The kind of each shape's sides, and their vertices.
_SIDES = {
    "interval": ("point", [(0,), (1,)]),
    "triangle": ("interval", [(0, 1), (1, 2), (2, 0)]),
    "quadrilateral": ("interval", [(0, 1), (1, 2), (2, 3), (3, 0)]),
    "tetrahedron": ("triangle", [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]),
    "hexahedron": (
        "quadrilateral",
        [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)],
    ),
}

type _Variables = dict[str, np.ndarray]
#: A block's kind, its rows in the content, and how many of its first sides are the cell itself.
type _Block = tuple[str, Ints, int]


def _name(letters: np.ndarray) -> str:
    return decode(letters.tobytes().split(b"\0")[0]).strip()


def _sets(data: _Variables, prefix: str, member: str) -> dict[int, tuple[str, int | None]]:
    """By position, the names and numbers of the blocks or sets that have members."""
    numbers, names = data.get(f"{prefix}_prop1", ()), data.get(f"{prefix}_names", ())
    suffixes = (name.removeprefix(member) for name in data if name.startswith(member))
    return {
        k: (
            _name(names[k - 1]) if k <= len(names) else "",
            int(numbers[k - 1]) if k <= len(numbers) else None,
        )
        for k in sorted(int(suffix) for suffix in suffixes if suffix.isdigit())
    }


def _add_block(content: Content, nodes: Ints, element: str, dim: int) -> _Block:
    """The two faces of a shell come before its edges. A triangle in space is one, a QUAD is not."""
    shape = element[:3].upper()
    kind = _SHAPES.get(shape, element)
    if shape == "SHE":
        kind = {2: "interval", 3: "triangle"}.get(nodes.shape[1], kind)
    is_shell = shape in ("SHE", "BEA") or (shape == "TRI" and dim == 3)
    is_shell |= kind == "interval" and dim > 1
    return kind, content.add(kind, nodes - 1), 2 * is_shell


def _add_sides(
    content: Content, block: _Block, cells: Ints, sides: Ints, labels: tuple[str, int | None]
) -> None:
    """``cells`` are positions in the block, and ``sides`` count from one."""
    kind, rows, faces = block
    if (is_face := sides <= faces).any():
        content.add_set(kind, rows[cells[is_face]], *labels)
    if kind in _SIDES and not is_face.all():
        facet, corners = _SIDES[kind]
        chosen = np.array(corners)[sides[~is_face] - faces - 1]
        vertices = content.entities[kind][rows[cells[~is_face], None], chosen]
        content.add_set(facet, content.add(facet, vertices), *labels)


def read_exodus(path: Path) -> Content:
    require(path, "netCDF4")
    data, elements = read_apart("exodus", path)
    axes = (
        data["coord"]
        if "coord" in data
        else [data[f"coord{a}"] for a in "xyz" if f"coord{a}" in data]
    )
    content, blocks = Content(path, np.column_stack(axes).astype(float)), {}
    for k, labels in _sets(data, "eb", "connect").items():
        blocks[k] = _add_block(content, data[f"connect{k}"], elements[f"connect{k}"], len(axes))
        content.add_set(*blocks[k][:2], *labels)
    for number, letters in enumerate(data.get("name_elem_var", ()), start=1):
        parts = {k: data.get(f"vals_elem_var{number}eb{k}") for k in blocks}
        found = {k: values for k, values in parts.items() if values is not None}
        if all(holds_tags(_name(letters), values) for values in found.values()):
            for k, values in found.items():
                content.add_array(*blocks[k][:2], values, _name(letters))
    for k, labels in _sets(data, "ns", "node_ns").items():
        content.add_set("point", content.add("point", data[f"node_ns{k}"] - 1), *labels)
    start = 1  # Sets number the elements through all blocks, whatever numbers a map gives them.
    for block in blocks.values():
        kind, rows, _ = block
        for k, labels in _sets(data, "els", "elem_els").items():
            cells = data[f"elem_els{k}"] - start
            content.add_set(kind, rows[cells[(cells >= 0) & (cells < len(rows))]], *labels)
        for k, labels in _sets(data, "ss", "elem_ss").items():
            cells = data[f"elem_ss{k}"] - start
            here = (cells >= 0) & (cells < len(rows))
            _add_sides(content, block, cells[here], data[f"side_ss{k}"][here], labels)
        start += len(rows)
    return content
