"""Choose the reader for mesh files."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from xml.etree.ElementTree import Element

from mpi4py import MPI

import numpy as np
from dolfinx import io

from ..compat import READS_ANY_ARRAY, read_meshtags
from ..interrupts import interruptible
from ..la.collective import shared_errors
from .distribute import distribute, flatten, join
from .formats import xdmf
from .formats.abaqus import read_abaqus
from .formats.content import CELLS, Content, may_be_tags, require
from .formats.converted import read_ansys
from .formats.dolfin import read_dolfin
from .formats.exodus import read_exodus
from .formats.msh import is_from_ansys, read_msh
from .formats.vtk import read_vtk, read_vtu
from .groups import Group, TaggedMesh

_XDMF = (".xdmf", ".xmf")
_READERS = {
    ".vtu": read_vtu,
    ".vtk": read_vtk,
    ".inp": read_abaqus,
    **dict.fromkeys((".e", ".exo", ".ex2", ".g"), read_exodus),
}
_SUFFIXES = (".msh", *_XDMF, *_READERS, ".xml")
_Grids = list[tuple[Path, Element]]


def _read(path: Path, dolfin_tags: Sequence[Path], grids: _Grids) -> list[Content]:
    suffix = path.suffix.lower()
    try:
        if suffix in _XDMF:
            return xdmf.read_xdmf(path, [grid for own, grid in grids if own is path])
        if suffix == ".xml":
            return [read_dolfin(path, dolfin_tags)]
        if suffix == ".msh":
            data = path.read_bytes()
            return [(read_ansys if is_from_ansys(data) else read_msh)(path, data)]
        return [_READERS[suffix](path)]
    except (Exception, SystemExit) as error:
        if str(path.stem) in str(error) and isinstance(error, NotImplementedError | ImportError):
            raise
        if isinstance(error, MemoryError) or (
            type(error) is ValueError and str(path) in str(error)
        ):
            raise
        raise ValueError(
            f"{path} cannot be read as a {suffix} file. Is it cut short, or of another format? "
            f"The reader said: {error!r}"
        ) from error


def _grids_for_dolfinx(paths: list[Path], grids: _Grids) -> _Grids:
    """The files' grids, with the mesh first, if DOLFINx is to read them. Otherwise none.

    It reads in parallel what it wrote. It also serves curved cells, and HDF5 without h5py.
    """
    if any(path.suffix.lower() not in _XDMF for path in paths):
        return []
    kinds = [xdmf.topology_kind(grid) for _, grid in grids]
    in_hdf5 = any(grid.find(".//DataItem[@Format='HDF']") is not None for _, grid in grids)
    meshes = [grid for _, grid in grids if xdmf.has_points(grid)]
    own = all(xdmf.is_from_dolfinx(grid) for _, grid in grids) and len(meshes) == 1
    curved = any(kind.partition("_")[0] in CELLS and "_" in kind for kind in kinds)
    if not (own or curved or (in_hdf5 and find_spec("h5py") is None)):
        return []
    for (path, grid), kind in zip(grids, kinds, strict=True):
        is_beyond_dolfinx = len(xdmf.cell_arrays(grid)) > 1 and not READS_ANY_ARRAY
        if kind == "mixed" or xdmf.base_offset(grid) or is_beyond_dolfinx:
            require(path, "h5py")
            return []
    own_grids = [grid for path, grid in grids if path is paths[0]]
    if sum(grid in meshes and not xdmf.cell_arrays(grid) for grid in own_grids) > 1:
        raise xdmf.several_meshes(paths[0], own_grids)

    def rank(k: int) -> tuple[bool, int]:
        return grids[k][1] not in meshes, -CELLS.get(kinds[k].partition("_")[0], (1,))[0]

    return [grids[k] for k in sorted(range(len(grids)), key=rank)]


def _read_with_dolfinx(comm: MPI.Comm, grids: _Grids) -> TaggedMesh:
    mesh, points, groups = None, None, []
    for path, grid in grids:
        name, in_hdf5 = grid.get("Name", ""), grid.find(".//DataItem[@Format='HDF']") is not None
        encoding = io.XDMFFile.Encoding.HDF5 if in_hdf5 else io.XDMFFile.Encoding.ASCII
        try:
            with io.XDMFFile(comm, path, "r", encoding=encoding) as file:
                if xdmf.has_points(grid) and not xdmf.is_from_dolfinx(grid):
                    x = file.read_geometry_data(name)
                    points = x if points is None else points
                    if not all(comm.allgather(np.array_equal(x, points))):
                        raise RuntimeError("its points are not those of the mesh")
                mesh = file.read_mesh(name=name) if mesh is None else mesh
                for dim in range(mesh.topology.dim):
                    mesh.topology.create_connectivity(dim, mesh.topology.dim)
                for attribute in xdmf.cell_arrays(grid):
                    array = attribute.get("Name", "")
                    # DOLFINx would cut a density down to whole numbers.
                    floats = attribute.find("DataItem[@DataType='Float']") is not None
                    if may_be_tags(array) and not floats:
                        tags = read_meshtags(file, mesh, name, array)
                        values = np.unique(np.concatenate(comm.allgather(np.unique(tags.values))))
                        groups += [Group(tags.dim, int(v), "", tags.find(v), array) for v in values]
        except RuntimeError as error:
            raise ValueError(
                f"DOLFINx cannot read {path}: {error}. Is it cut short? Files from other "
                "writers may need h5py: pip install 'dolfinx-splice[meshes]'."
            ) from error
    assert mesh is not None
    return TaggedMesh(mesh, tuple(groups))


@interruptible
def read_mesh(
    comm: MPI.Comm, path: str | Path, *tag_files: str | Path, grid: str | int | None = None
) -> TaggedMesh:
    """Read a mesh and its groups.

    Args:
        comm: The mesh's communicator.
        path: A file from gmsh (``.msh``), or XDMF, VTU, VTK, Abaqus (``.inp``), Exodus (``.e``,
            ``.exo``), ANSYS (``.msh``) or legacy DOLFIN (``.xml``). All but the first two need
            the ``meshes`` extra.
        tag_files: More files, with tags. Their points are matched by their coordinates.
        grid: Of an XDMF file that holds several meshes, the name or the position of one.
    """
    paths = [Path(name) for name in (path, *tag_files)]
    with shared_errors(comm):
        for file in paths:
            if not file.is_file():
                raise FileNotFoundError(f"There is no mesh file {file}.")
            if file.suffix.lower() not in _SUFFIXES:
                raise ValueError(f"{file} is of no known format: {', '.join(_SUFFIXES)}.")
        listed = [file for file in paths if file.suffix.lower() in _XDMF and comm.rank == 0]
        if grid is not None and paths[0].suffix.lower() not in _XDMF:
            raise ValueError(f"Only an XDMF file has grids to choose from, and {path} is none.")
        grids = []
        for file in listed:
            found = xdmf.list_grids(file)
            if grid is not None and file is paths[0]:
                found = xdmf.choose_grid(file, found, grid)
            grids += [(file, own) for own in found]
        parallel = _grids_for_dolfinx(paths, grids) if grids else []
    if parallel := comm.bcast(parallel):
        return _read_with_dolfinx(comm, parallel)
    content = None
    with shared_errors(comm):
        if comm.rank == 0:
            dolfin_tags = [file for file in paths[1:] if file.suffix.lower() == ".xml"]
            files = [file for file in paths if file not in dolfin_tags or file == paths[0]]
            if dolfin_tags and paths[0].suffix.lower() != ".xml":
                raise ValueError(f"{dolfin_tags[0]} needs a mesh in DOLFIN's XML before it.")
            content = join([part for file in files for part in _read(file, dolfin_tags, grids)])
            if content.path.suffix.lower() not in _XDMF:  # XDMF states its dimension.
                flatten(content)
    return distribute(comm, content)
