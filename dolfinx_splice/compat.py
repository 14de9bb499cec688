"""Every difference between the supported versions of DOLFINx, behind 0.11's conventions."""

import importlib
import inspect
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.fem.assemble import pack_coefficients, pack_constants

_OLDEST = (0, 9)


def check_version(text: str) -> tuple[int, ...]:
    """The major and minor version, unless it is too old. Newer ones than we know are accepted."""
    version = tuple(int(part) for part in text.split(".")[:2] if part.isdigit())
    if version < _OLDEST:
        raise ImportError(f"dolfinx_splice needs DOLFINx 0.9 or newer, but found {text}.")
    return version


VERSION = check_version(dolfinx.__version__)
_OLD = VERSION < (0, 10)
_gmsh = importlib.import_module("dolfinx.io.gmshio" if _OLD else "dolfinx.io.gmsh")


def packed_data(form: dolfinx.fem.Form) -> list[np.ndarray]:
    """The values of a form's constants and coefficients."""
    form = form._cpp_object if _OLD else form
    return [pack_constants(form), *pack_coefficients(form).values()]


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> npt.NDArray[np.int32]:
    """For each cell, its rows of ``mesh.geometry.x``."""
    return mesh.geometry.dofmaps[0] if VERSION >= (0, 11) else mesh.geometry.dofmap


def cell_corners(mesh: dolfinx.mesh.Mesh) -> npt.NDArray[np.int32]:
    """The same for its vertices alone, which come first."""
    return cell_nodes(mesh)[:, : len(basix.geometry(mesh.basix_cell()))]


def geometry_shapes(mesh: dolfinx.mesh.Mesh) -> npt.NDArray[np.float64]:
    """The matrix from a straight cell's corners to all of its ``cell_nodes``."""
    points = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    return linear.tabulate(0, points)[0, :, :, 0]


def create_mesh(
    comm: MPI.Comm,
    cells: np.ndarray,
    domain: Any,
    x: np.ndarray,
    *,
    ghost_mode: dolfinx.mesh.GhostMode = dolfinx.mesh.GhostMode.none,
    ranks: npt.NDArray[np.integer] | None = None,
) -> dolfinx.mesh.Mesh:
    """A mesh with this ghost mode, or with each cell on the rank that ``ranks`` gives for it."""
    options: dict[str, Any] = {}
    if ranks is not None:
        destinations = dolfinx.graph.adjacencylist(ranks.astype(np.int32)[:, None])
        # The partitioner's arguments differ between versions, and this one needs none of them.
        options["partitioner"] = lambda *_: destinations if _OLD else destinations._cpp_object
    elif "ghost_mode" in inspect.signature(dolfinx.mesh.create_mesh).parameters:  # from 0.12 on
        options["ghost_mode"] = ghost_mode
    else:
        cells_at_a_facet = (2,) if VERSION >= (0, 11) else ()
        options["partitioner"] = dolfinx.mesh.create_cell_partitioner(ghost_mode, *cells_at_a_facet)
    return dolfinx.mesh.create_mesh(comm, cells, x=x, e=domain, **options)


def with_geometry(
    mesh: dolfinx.mesh.Mesh, element: Any, cells: np.ndarray, x: np.ndarray, numbers: np.ndarray
) -> dolfinx.mesh.Mesh:
    """The topology of ``mesh`` with other points, of which each rank owns its copies."""
    if VERSION < (0, 11):
        raise NotImplementedError("Creating a periodic mesh needs DOLFINx 0.11 or newer.")
    geometry = dolfinx.mesh.create_geometry(
        dolfinx.common.IndexMap(mesh.comm, len(x)),
        np.ascontiguousarray(cells, dtype=np.int32),
        dolfinx.fem.coordinate_element(element.basix_element),
        np.ascontiguousarray(x),
        numbers,
    )
    joined = dolfinx.cpp.mesh.Mesh_float64(
        mesh.comm, mesh.topology._cpp_object, geometry._cpp_object
    )
    return dolfinx.mesh.Mesh(joined, ufl.Mesh(element))


def interpolation_points(V: dolfinx.fem.FunctionSpace) -> np.ndarray:
    points: Any = V.element.interpolation_points
    return points() if _OLD else points


def entity_nodes(mesh: dolfinx.mesh.Mesh, dim: int, entities: np.ndarray) -> np.ndarray:
    """``entities_to_geometry``, which in 0.9 fails on an empty list."""
    if len(entities):
        return dolfinx.mesh.entities_to_geometry(mesh, dim, entities)
    vertices = basix.topology(mesh.basix_cell())[dim][0]
    return np.zeros((0, len(vertices)), dtype=np.int32)


#: Whether ``read_meshtags`` reaches more than the first array of a grid.
READS_ANY_ARRAY = not _OLD


def read_meshtags(file: Any, mesh: dolfinx.mesh.Mesh, grid: str, array: str) -> Any:
    return file.read_meshtags(mesh, grid, *([array] if READS_ANY_ARRAY else []))


def assemble_new_vector(L: Any, constants: Any, coeffs: Any, kind: str | None) -> Any:
    if _OLD and kind not in (None, "mpi"):
        raise NotImplementedError(f"kind={kind!r} needs DOLFINx 0.10 or newer.")
    return dolfinx.fem.petsc.assemble_vector(
        L, constants, coeffs, **({} if _OLD else {"kind": kind})
    )


def variable_bounds(snes: Any) -> tuple[Any, Any] | None:
    """A variational inequality's bounds, which the petsc4py of Debian 13 cannot return."""
    return snes.getVariableBounds() if hasattr(snes, "getVariableBounds") else None


class _PhysicalGroup(NamedTuple):
    dim: int
    tag: int


class _MeshData(NamedTuple):
    mesh: dolfinx.mesh.Mesh
    cell_tags: Any
    facet_tags: Any
    ridge_tags: Any
    peak_tags: Any
    physical_groups: dict[str, _PhysicalGroup]


MeshData: Any = _MeshData if _OLD else _gmsh.MeshData


def model_to_mesh(model: Any, comm: MPI.Comm, gdim: int = 3) -> Any:
    """The ``MeshData`` of a gmsh model on the first rank."""
    result = _gmsh.model_to_mesh(model, comm, 0, gdim=gdim)
    if not _OLD:
        return result
    result[0].topology.create_connectivity(*[result[0].topology.dim] * 2)
    groups = model.getPhysicalGroups() if comm.rank == 0 else []
    named = comm.bcast({model.getPhysicalName(*group): _PhysicalGroup(*group) for group in groups})
    return _MeshData(result[0], result[1], result[2], None, None, named)
