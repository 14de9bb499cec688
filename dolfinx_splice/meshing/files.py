"""Read gmsh and XDMF files through DOLFINx, with their groups by name and number."""

import codecs
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem, io
from dolfinx.io.gmsh import model_to_mesh
from dolfinx.mesh import Mesh

from ..operators.partition import tag_entities
from ..parallel.collective import shared_errors
from .session import gmsh_model

_Indices = npt.NDArray[np.int32]
_GMSH_SIMPLICES = {15: 0, 1: 1, 2: 2, 4: 3}  # element type: dimension


class _Group(NamedTuple):
    dim: int
    tag: int
    name: str
    entities: _Indices

    def __str__(self) -> str:
        return (f"{self.name!r} " if self.name else "") + f"(tag {self.tag}, {self.dim}D)"


@dataclass(frozen=True)
class TaggedMesh:
    """A mesh and its physical groups, which may overlap."""

    mesh: Mesh
    _groups: tuple[_Group, ...]

    def _find(self, key: str | int, dims: Sequence[int]) -> _Group:
        groups = [group for group in self._groups if group.dim in dims]
        found = [g for g in groups if g.name == key] or [
            g for g in groups if str(g.tag) == str(key)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(
                f"The group {key!r} is ambiguous: {', '.join(map(str, found))}. Give its dim."
            )
        kind = f"{dims[0]}D group" if len(dims) == 1 else "group"
        listed = ", ".join(map(str, self._groups)) or "none"
        raise ValueError(f"The mesh has no {kind} {key!r}. Its groups are: {listed}.")

    def cells(self, group: str | int) -> _Indices:
        """The local cells of a group, by name or number, for ``NonlocalRegion.from_cells``."""
        return self._find(group, [self.mesh.topology.dim]).entities

    def dofs(self, V: fem.FunctionSpace, group: str | int, dim: int | None = None) -> _Indices:
        """The dofs on a group of facets, cells or other entities, for ``fem.dirichletbc``."""
        found = self._find(group, range(4) if dim is None else [dim])
        self.mesh.topology.create_connectivity(found.dim, self.mesh.topology.dim)
        return fem.locate_dofs_topological(V, found.dim, found.entities)

    def __repr__(self) -> str:
        return f"TaggedMesh({', '.join(map(str, self._groups))})"


def _clean_msh(path: Path) -> bytes:
    """The file without what editors add. gmsh would run anything else as a script."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    header = data[:64].split()
    if len(header) < 3 or header[0] != b"$MeshFormat":
        raise ValueError(f"{path} is not a gmsh mesh: it does not start with $MeshFormat.")
    if b"$EndElements" not in data:
        raise ValueError(f"{path} has no complete $Elements section. Is it cut short?")
    if header[2] != b"0":
        return data
    return b"".join(line.strip() + b"\n" for line in data.splitlines() if line.strip())


def _load_msh(gmsh: Any, path: Path) -> tuple[int, list[tuple[int, int, str, np.ndarray]]]:
    """Load the file as a model with one group of all cells. Returns gdim and the file's groups."""
    model = gmsh.model
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(_clean_msh(path))
        try:
            gmsh.merge(str(copy))
        except Exception as error:
            raise ValueError(
                f"gmsh cannot read {path}: {str(error).replace(str(copy), path.name)}"
            ) from error
    kinds = model.mesh.getElementTypes()
    for kind in kinds[::-1]:
        if kind not in _GMSH_SIMPLICES:
            raise NotImplementedError(
                f"{path} has {model.mesh.getElementProperties(kind)[0]} elements. Only straight, "
                "first-order intervals, triangles and tetrahedra are supported."
            )
    tdim = max((_GMSH_SIMPLICES[kind] for kind in kinds), default=0)
    if tdim == 0:
        raise ValueError(f"{path} has no cells.")
    model.mesh.renumberNodes()
    groups = []
    for dim, tag in model.getPhysicalGroups():
        entities = model.getEntitiesForPhysicalGroup(dim, tag)
        nodes = [part for entity in entities for part in model.mesh.getElements(dim, entity)[2]]
        vertices = np.concatenate([np.zeros(0, np.uint64), *nodes]).reshape(-1, dim + 1) - 1
        groups.append((dim, tag, model.getPhysicalName(dim, tag), vertices))
    # DOLFINx wants each cell in exactly one group, and MSH 2.2 repeats cells that are in two.
    model.removePhysicalGroups()
    model.mesh.removeDuplicateElements()
    model.addPhysicalGroup(tdim, [tag for _, tag in model.getEntities(tdim)])
    spans = np.ptp(model.mesh.getNodes()[1].reshape(-1, 3), axis=0)
    return tdim if (spans[tdim:] <= 1e-12 * spans.max()).all() else 3, groups


def _read_msh(comm: MPI.Comm, path: Path) -> TaggedMesh:
    with gmsh_model(comm, {}) as gmsh:
        with shared_errors(comm):
            gdim, groups = _load_msh(gmsh, path) if gmsh else (0, [])
        gdim, labels = comm.bcast((gdim, [group[:3] for group in groups]))
        mesh = model_to_mesh(gmsh and gmsh.model, comm, 0, gdim=gdim).mesh
    result = []
    for k, (dim, tag, name) in enumerate(labels):
        vertices = groups[k][3] if groups else np.zeros((0, dim + 1))
        tags = tag_entities(mesh, dim, vertices, np.ones(len(vertices), dtype=np.int32))
        result.append(_Group(dim, tag, name, tags.indices.copy()))
    return TaggedMesh(mesh, tuple(result))


def _list_grids(path: Path) -> list[tuple[str, list[str], bool]]:
    """Each grid's name, its attributes on entities, and whether its data is in the XML itself."""
    try:
        grids = ElementTree.parse(path).getroot().findall("Domain/Grid[Topology]")
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not an XDMF file: {error}.") from error
    if not grids:
        raise ValueError(f"{path} holds no mesh.")
    for item in (item for grid in grids for item in grid.iterfind(".//DataItem[@Format='HDF']")):
        data = path.parent / (item.text or "").strip().rpartition(":")[0]
        if not data.is_file():
            raise FileNotFoundError(f"{path} keeps its data in {data}, which is missing.")
    return [
        (
            grid.get("Name", ""),
            [a.get("Name", "") for a in grid.findall("Attribute[@Center='Cell']")],
            grid.find("Topology/DataItem[@Format='HDF']") is None,
        )
        for grid in grids
    ]


def _read_xdmf(comm: MPI.Comm, paths: list[Path]) -> TaggedMesh:
    mesh, groups = None, []
    for path in paths:
        with shared_errors(comm):
            grids = _list_grids(path)
        encoding = io.XDMFFile.Encoding.ASCII if grids[0][2] else io.XDMFFile.Encoding.HDF5
        with io.XDMFFile(comm, path, "r", encoding=encoding) as file:
            mesh = file.read_mesh(name=grids[0][0]) if mesh is None else mesh
            for dim in range(mesh.topology.dim):
                mesh.topology.create_connectivity(dim, mesh.topology.dim)
            for name, attributes, _ in grids:
                for attribute in sorted(set(attributes) - {"gmsh:geometrical"}):
                    tags = file.read_meshtags(mesh, name, attribute)
                    values = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
                    groups += [_Group(tags.dim, int(v), "", tags.find(v)) for v in values]
    assert mesh is not None
    return TaggedMesh(mesh, tuple(groups))


def read_mesh(comm: MPI.Comm, path: str | Path, *tag_files: str | Path) -> TaggedMesh:
    """Read a mesh and its groups.

    Args:
        comm: The mesh's communicator.
        path: A gmsh ``.msh`` file (2.2 or 4.1, ASCII or binary) or an ``.xdmf`` file.
        tag_files: More XDMF files, with tags for the same vertices.
    """
    paths = [Path(name) for name in (path, *tag_files)]
    with shared_errors(comm):
        for file in paths:
            if not file.is_file():
                raise FileNotFoundError(f"There is no mesh file {file}.")
    suffixes = [file.suffix.lower() for file in paths]
    if suffixes == [".msh"]:
        return _read_msh(comm, paths[0])
    if set(suffixes) <= {".xdmf", ".xmf"}:
        return _read_xdmf(comm, paths)
    raise ValueError(f"Expected one .msh file, or .xdmf files, got {', '.join(map(str, paths))}.")
