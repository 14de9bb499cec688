"""The XML files of legacy DOLFIN."""

import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .content import Content, holds_tags
from .converted import read_with_meshio
from .text import xml_text


def _add_dolfin_tags(content: Content, text: str, array: str) -> bool:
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
    data = xml_text(path.read_bytes())
    domains = re.search(r"(?s)<domains>.*</domains>", data)
    mesh = re.sub(r"(?s)<(domains|data)(>.*</\1>| */>)", "", data)
    content = read_with_meshio(path, "dolfin", mesh.encode())
    if domains:
        _add_dolfin_tags(content, domains[0], "domains")
    beside = [path.with_stem(f"{path.stem}_{kind}_region") for kind in ("physical", "facet")]
    for file in tag_files or filter(Path.is_file, beside):
        if not _add_dolfin_tags(content, xml_text(file.read_bytes()), file.stem) and tag_files:
            raise NotImplementedError(
                f"{file} tags facets or edges by DOLFIN's own numbering, which the files do not "
                "hold. Save the tags as XDMF, or as a MeshValueCollection."
            )
    return content
