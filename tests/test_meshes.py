"""The collar helper, and users' mesh files in all their forms."""

import sys

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from helpers import (
    COMM,
    ROOT,
    create_mesh,
    grid,
    interpolate,
    linear_problem,
    load,
    max_error,
    stiffness,
)

import dolfinx_splice as ds
from dolfinx_splice.meshing import Disc, Polygon, Rectangle, create_collar_mesh, read_mesh

sys.path.insert(0, str(ROOT / "demos"))
import demo_own_mesh

L_SHAPE = Polygon([(-1, -1), (1, -1), (1, 0.2), (0.2, 0.2), (0.2, 1), (-1, 1)])


@pytest.mark.parametrize(
    ("domain", "area"),
    [(Rectangle((-1, -1), (1, 0.5)), 3.0), (Disc((0, 0), 1), np.pi), (L_SHAPE, 3.36)],
)
def test_collar_mesh(domain, area):
    data = create_collar_mesh(COMM, domain, 0.2, 0.12, region=Rectangle((-0.5, -0.5), (0, 0)))
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    areas = [COMM.allreduce(fem.assemble_scalar(fem.form(1 * dx(tag)))) for tag in (1, 2)]
    assert areas == pytest.approx([area - 0.25, 0.25], rel=5e-3)
    assert set(data.physical_groups) == {"local", "nonlocal", "collar", "boundary"}

    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    cells = data.cell_tags.indices[data.cell_tags.values < 3]
    data.mesh.topology.create_connectivity(2, 2)
    collar = fem.locate_dofs_topological(V, 2, data.cell_tags.find(3))
    a = ds.splice(stiffness(V), ds.ConstantKernel(0.2), ds.NonlocalRegion.from_cells(V, cells))
    bcs = [fem.dirichletbc(interpolate(V, lambda x: 1 + x[0]), collar)]
    assert max_error(linear_problem(a, load(V, 0), bcs).solve(), lambda x: 1 + x[0]) < 1e-9


def test_bad_shapes():
    with pytest.raises(ValueError, match="cross"):
        Polygon([(0, 0), (1, 1), (1, 0), (0, 2)])
    with pytest.raises(ValueError, match="outside"):
        create_collar_mesh(COMM, Disc((0, 0), 1), 0.1, 0.5, region=Disc((5, 5), 1))


X, CELLS = grid(12, jitter=0.2)
IN_PATCH = np.abs(X[CELLS].mean(axis=1)).max(axis=1) < 0.33


def write_msh(path, x=X, cells=CELLS, version=4.1, binary=False, overlap=False, stride=1):
    if COMM.rank == 0:
        gmsh.initialize(interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
        model = gmsh.model
        edges = np.column_stack([np.arange(12), np.arange(1, 13)])
        parts = [
            (2, "rest", cells[~IN_PATCH]),
            (2, "patch", cells[IN_PATCH]),
            (1, "left", edges),
            (1, "right", edges + 156),
        ]
        for tag, (dim, name, elements) in enumerate(parts, start=1):
            model.addDiscreteEntity(dim, tag)
            if tag == 1:
                points = np.column_stack([x, np.zeros((len(x), 3 - x.shape[1]))])
                model.mesh.addNodes(2, 1, 1 + stride * np.arange(len(x)), points.ravel())
            model.mesh.addElementsByType(tag, dim, [], 1 + stride * elements.ravel())
            model.addPhysicalGroup(dim, [tag], tag, name)
        if overlap:
            model.addPhysicalGroup(2, [1, 2], 9, "all")
            model.addPhysicalGroup(1, [3, 4], 8, "ends")
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))
        gmsh.finalize()
    COMM.Barrier()
    return path


def rewrite(path, change):
    if COMM.rank == 0:
        path.write_bytes(change(path.read_bytes()))
    COMM.Barrier()
    return path


def write_xdmf(path, flat_3d=False, encoding=io.XDMFFile.Encoding.HDF5):
    if COMM.rank == 0:
        domain = create_mesh(np.pad(X, [(0, 0), (0, int(flat_3d))]), CELLS, MPI.COMM_SELF)
        marks = 1 + IN_PATCH[domain.topology.original_cell_index].astype(np.int32)
        cells = mesh.meshtags(domain, 2, np.arange(len(marks), dtype=np.int32), marks)
        ends = mesh.locate_entities_boundary(domain, 1, lambda x: np.abs(x[0]) > 0.99)
        sides = 3 + (mesh.compute_midpoints(domain, 1, ends)[:, 0] > 0).astype(np.int32)
        facets = mesh.meshtags(domain, 1, ends, sides)
        cells.name, facets.name = "cells", "facets"
        with io.XDMFFile(MPI.COMM_SELF, path, "w", encoding=encoding) as file:
            file.write_mesh(domain)
            for tags in (cells, facets):
                file.write_meshtags(tags, domain.geometry)
    COMM.Barrier()
    return path


def run(path, unit=1.0, groups=("patch", "left", "right")):
    flags = f"--region {groups[0]} --dirichlet {groups[1]} {groups[2]}=1 --horizon {0.3 * unit}"
    return demo_own_mesh.main(
        [str(path), *flags.split(), f"--source={unit**-2}", f"--output={path.parent}"]
    )


@pytest.fixture(scope="module")
def expected():
    """The answer from the same arrays, without a file."""
    V = fem.functionspace(create_mesh(X, CELLS), ("Lagrange", 1))
    region = ds.NonlocalRegion.from_cells(
        V, np.flatnonzero(IN_PATCH[V.mesh.topology.original_cell_index])
    )
    ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0]) > 0.99)
    bcs = [fem.dirichletbc(interpolate(V, lambda x: x[0] > 0), ends)]
    u = linear_problem(
        ds.splice(stiffness(V), ds.ConstantKernel(0.3), region), load(V), bcs
    ).solve()
    return region.size, COMM.allreduce(fem.assemble_scalar(fem.form(u * ufl.dx))) / 4


FORMS = {
    "4.1 ascii": lambda p: run(write_msh(p)),
    "4.1 binary": lambda p: run(write_msh(p, binary=True)),
    "2.2 ascii": lambda p: run(write_msh(p, version=2.2)),
    "2.2 binary": lambda p: run(write_msh(p, version=2.2, binary=True)),
    "windows": lambda p: run(rewrite(write_msh(p), lambda data: data.replace(b"\n", b"\r\n"))),
    "byte-order mark": lambda p: run(rewrite(write_msh(p), lambda data: b"\xef\xbb\xbf" + data)),
    "clockwise": lambda p: run(write_msh(p, cells=CELLS[:, ::-1])),
    "millimetres": lambda p: run(write_msh(p, X * 1e3), 1e3),
    "kilometres": lambda p: run(write_msh(p, X * 1e-3), 1e-3),
    "offset": lambda p: run(write_msh(p, X + 1e6)),
    "overlapping groups": lambda p: run(write_msh(p, overlap=True)),
    "overlapping groups in 2.2": lambda p: run(write_msh(p, overlap=True, version=2.2)),
    "gaps in the numbering": lambda p: run(write_msh(p, stride=3), groups=(2, 3, 4)),
    "xdmf": lambda p: run(write_xdmf(p.with_suffix(".xdmf")), groups=(2, 3, 4)),
    "xdmf with z = 0": lambda p: run(write_xdmf(p.with_suffix(".xdmf"), True), groups=(2, 3, 4)),
    "xdmf ascii": lambda p: run(
        write_xdmf(p.with_suffix(".xdmf"), encoding=io.XDMFFile.Encoding.ASCII), groups=(2, 3, 4)
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same_answer(form, folder, expected):
    results = FORMS[form](folder / "plate.msh")
    assert (results["nonlocal dofs"], results["mean"]) == pytest.approx(expected, rel=1e-7)


def test_bad_files_are_named(folder):
    path, collapsed = folder / "plate.msh", X.copy()
    collapsed[84] = collapsed[85]
    for call, error, words in [
        (lambda: run(path), FileNotFoundError, "no mesh file"),
        (
            lambda: run(write_msh(path), groups=("pach", 3, 4)),
            ValueError,
            "'pach'.*'left'.*'patch'",
        ),
        (lambda: run(write_msh(path, collapsed)), ValueError, "degenerate"),
        (
            lambda: run(write_msh(path, np.column_stack([X, X[:, 0] ** 2]))),
            NotImplementedError,
            "surface",
        ),
        (
            lambda: read_mesh(COMM, rewrite(write_msh(path), lambda data: data[:-300])),
            ValueError,
            "cut short",
        ),
        (
            lambda: read_mesh(COMM, rewrite(path, lambda _: b"Point(1) = {0, 0, 0};")),
            ValueError,
            "not a gmsh mesh",
        ),
    ]:
        with pytest.raises(error, match=words):
            call()
