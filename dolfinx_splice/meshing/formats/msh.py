"""gmsh's MSH 2.2 and 4.1, read by gmsh itself."""

import re
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from ..session import gmsh_model
from .content import Content
from .text import decode, plain_text

_KINDS = {
    15: "point",
    1: "interval",
    2: "triangle",
    3: "quadrilateral",
    4: "tetrahedron",
    5: "hexahedron",
}


def is_from_ansys(data: bytes) -> bool:
    """ANSYS uses the same suffix. Its files open with a bracket, before any letter."""
    return re.match(rb"\W*\(", data[:600]) is not None


def _clean(path: Path, data: bytes) -> tuple[bytes, bool]:
    """The file as gmsh wants it, and whether it is of version 2."""
    if re.match(rb"\s*\$MeshFormat\s+\S+\s+1\s", data):  # Only the names are text.
        names = rb"(?s)\$PhysicalNames.*?\$EndPhysicalNames"
        data = re.sub(names, lambda found: decode(found[0]).encode(), data.lstrip(), count=1)
    else:
        data = plain_text(decode(data)).encode()
    header = data[:64].split()
    # gmsh would run anything else as a script.
    if len(header) < 3 or header[0] != b"$MeshFormat":
        raise ValueError(f"{path} is not a gmsh mesh: it does not start with $MeshFormat.")
    if b"$EndElements" not in data:
        raise ValueError(f"{path} has no complete $Elements section. Is it cut short?")
    return data, header[1].startswith(b"2")


def _extract(model: Any, path: Path, by_entity: bool) -> Content:
    tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags, kind="stable")
    tags, content = tags[order], Content(path, x.reshape(-1, 3)[order])
    dense = len(tags) and tags[-1] - tags[0] == len(tags) - 1
    for dim, entity in model.getEntities():
        groups = [entity] if by_entity else model.getPhysicalGroupsForEntity(dim, entity)
        for kind, _, nodes in zip(*model.mesh.getElements(dim, entity), strict=True):
            name = _KINDS.get(kind) or model.mesh.getElementProperties(kind)[0]
            rows = content.add(name, nodes - tags[0] if dense else np.searchsorted(tags, nodes))
            for group in (abs(int(group)) for group in groups if group):
                content.add_set(name, rows, model.getPhysicalName(dim, group), group)
    return content


def read_msh(path: Path, data: bytes) -> Content:
    data, old = _clean(path, data)
    # Version 2 gives each element a group, but gmsh keeps groups by geometrical entity, which
    # other writers leave at 0. With the two numbers switched, the entities are the groups.
    options = {"Mesh.SwitchElementTags": float(old), "Mesh.PartitionConvertMsh2": 0.0}
    with (
        gmsh_model(MPI.COMM_SELF, options) as gmsh,
        tempfile.TemporaryDirectory() as folder,
    ):
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(data)
        try:
            gmsh.merge(str(copy))
        except Exception as error:
            raise ValueError(
                f"gmsh cannot read {path}: {str(error).replace(str(copy), path.name)}"
            ) from error
        if not old and gmsh.model.getNumberOfPartitions():
            gmsh.model.mesh.unpartition()
        return _extract(gmsh.model, path, old)
