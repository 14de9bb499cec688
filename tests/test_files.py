"""Mesh files from other programs: whole, damaged, and as editors leave them."""

import codecs
import shutil
import subprocess
import sys

import meshio
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, ROOT
from test_meshes import rewrite, write_msh, write_xdmf
from write_meshes import LEFT, OTHERS, TEXTS, X

from dolfinx_splice import compat
from dolfinx_splice.meshing import read_mesh

FILES = ROOT / "tests" / "meshes"


def count(data, group=None, **options):
    owned = data.mesh.topology.index_map(data.mesh.topology.dim).size_local
    return COMM.allreduce(owned if group is None else (data.cells(group, **options) < owned).sum())


def points(data, group, **options):
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    x = V.tabulate_dof_coordinates()[data.dofs(V, group, **options), :2].round(9)
    return sorted({tuple(point) for part in COMM.allgather(x.tolist()) for point in part})


def volume(data):
    return COMM.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(data.mesh))))


def on_first_rank(write):
    if COMM.rank == 0:
        write()
    COMM.Barrier()


@pytest.mark.parametrize(
    "names",
    [
        "meshio22_nogeo.msh",
        "xy.xdmf",
        "unused_point.xdmf",
        "float_tags.xdmf",
        "meshio_default.xdmf",
        "mixed_lines.xdmf",
        "facets.xdmf xy.xdmf",
    ],
)
def test_two_groups_of_two_cells(names):
    data = read_mesh(COMM, *(FILES / name for name in names.split()))
    assert (count(data), count(data, 1), count(data, 2)) == (4, 2, 2)
    assert data.mesh.geometry.dim == 2
    assert data.mesh.geometry.index_map().size_global == 5


def test_facet_groups_lie_where_the_files_say():
    data = read_mesh(COMM, FILES / "xy.xdmf", FILES / "facets_pruned2.xdmf")
    assert points(data, 4) == [(1, 0), (1, 1)]
    for name, width in [
        ("legacy_two_grids.xdmf", 1.5),
        ("mixed_lines.xdmf", 1),
        ("meshio22_nogeo.msh", 1),
    ]:
        data = read_mesh(COMM, FILES / name)
        assert (points(data, 3), points(data, 4)) == ([(0, 0), (0, 1)], [(width, 0), (width, 1)])
    with pytest.raises(ValueError, match="belong together"):
        read_mesh(COMM, FILES / "legacy_two_grids.xdmf", FILES / "facets_pruned2.xdmf")


def test_names_arrays_and_densities():
    assert count(read_mesh(COMM, FILES / "cp1252.msh"), "Fläche 1") == 1
    assert count(read_mesh(COMM, FILES / "meshio_default.msh")) == 4
    assert repr(read_mesh(COMM, FILES / "float_field_h5.xdmf")) == "TaggedMesh()"
    data = read_mesh(COMM, FILES / "two_attrs.xdmf")
    with pytest.raises(ValueError, match=r"'domain'.*'material'.*Give its array"):
        data.cells(1)
    assert count(data, 1, array="domain") == 4
    assert count(data, 1, array="material") == 2


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = COMM.bcast(tmp_path_factory.mktemp("meshes") if COMM.rank == 0 else None)
    command = [sys.executable, ROOT / "tests" / "write_meshes.py", folder]
    on_first_rank(lambda: subprocess.run(command, check=True, cwd=folder))
    return folder


@pytest.fixture
def copies(written, folder):
    on_first_rank(lambda: shutil.copytree(written, folder, dirs_exist_ok=True))
    return folder


EDITS = [
    lambda data: data.replace(b"\n", b"\r\n"),
    lambda data: codecs.BOM_UTF8 + data,
    lambda data: data.decode().encode("utf-16"),
    lambda data: data.decode().encode("utf-16-be"),
    lambda data: b"\n" + data.replace(b"\n", b"\n \n") + b"\n",
    lambda data: data.rstrip(),
]


def check_square(path):
    data = read_mesh(COMM, path)
    assert (count(data), volume(data)) == (32, pytest.approx(4))
    if path.suffix != ".msh":
        strip = points(data, "strip" if path.suffix == ".inp" else 2)
        assert strip == sorted(map(tuple, X[X[:, 0] >= 0.5, :2]))
    if path.suffix == ".inp":
        assert points(data, "left") == sorted(map(tuple, X[LEFT, :2]))


@pytest.mark.parametrize("name", TEXTS + OTHERS)
def test_formats_as_editors_leave_them(name, copies):
    folder = copies
    check_square(folder / name)
    original = (folder / name).read_bytes()
    for edit in EDITS if name in TEXTS else []:
        COMM.Barrier()
        check_square(rewrite(folder / name, lambda _, edit=edit: edit(original)))


def test_gmsh_as_editors_leave_it(folder):
    text = (FILES / "cp1252.msh").read_bytes().decode("cp1252").encode()
    for edit in EDITS:
        on_first_rank(lambda edit=edit: (folder / "a.msh").write_bytes(edit(text)))
        assert count(read_mesh(COMM, folder / "a.msh"), "Fläche 1") == 1


@pytest.mark.parametrize("name", TEXTS + OTHERS)
def test_a_file_that_is_cut_short_is_named(name, copies):
    folder = copies
    original = (folder / name).read_bytes()
    for share in (0, 0.03, 0.2, 0.45, 0.6, 0.8):
        COMM.Barrier()
        rewrite(folder / name, lambda _, share=share: original[: int(share * len(original))])
        with pytest.raises(ValueError, match=name):
            read_mesh(COMM, folder / name)


def test_unknown_files(folder):
    for name in ["a.stl", *TEXTS, "a.e"]:
        on_first_rank(lambda name=name: (folder / name).write_bytes(bytes(range(256)) * 4))
        with pytest.raises(ValueError, match=name):
            read_mesh(COMM, folder / name)


def test_exodus_names_and_side_sets(written):
    data = read_mesh(COMM, written / "cube.exo")
    assert (count(data, "steel"), volume(data)) == (1, pytest.approx(6))
    assert points(data, "right") == points(data, 7) == [(2, 0), (2, 1)]


@pytest.mark.parametrize("name", ["shell", "quad", "tri", "trishell"])
def test_exodus_numbers_sides_by_the_element_and_blocks_by_their_position(name, written):
    data = read_mesh(COMM, written / f"{name}.e")
    assert points(data, 7) == [(0, 1), (1, 1), (2, 1)]
    assert points(data, 20) == [(1, 0), (1, 1), (2, 0), (2, 1)]
    assert count(data, 30) == 1
    assert (2, 1) in points(data, 30)


def test_quadrilaterals_from_gmsh(folder):
    x = np.array([[0, 0, 0], [1, 0, 0], [3, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]], dtype=float)
    tags = {"gmsh:physical": [[5, 6]], "gmsh:geometrical": [[1, 1]]}
    quads = meshio.Mesh(x, [("quad", [[0, 1, 4, 3], [1, 2, 5, 4]])], cell_data=tags)
    on_first_rank(lambda: quads.write(folder / "q.msh", file_format="gmsh22"))
    data = read_mesh(COMM, folder / "q.msh")
    assert volume(data) == pytest.approx(2.5)
    assert points(data, 6) == [(1, 0), (1, 1), (2, 1), (3, 0)]


def test_dolfin_facets(folder):
    def write_files():
        x = np.array([[0.0, 0], [1, 0], [0, 1]])
        meshio.Mesh(x, [("triangle", [[2, 0, 1]])]).write(folder / "m.xml")
        (folder / "by_cell.xml").write_text(
            '<dolfin><mesh_value_collection dim="1"><value cell_index="0" local_entity="0" '
            'value="9"/></mesh_value_collection></dolfin>'
        )
        (folder / "by_facet.xml").write_text(
            '<dolfin><mesh_function dim="1"><entity index="0" value="9"/></mesh_function></dolfin>'
        )

    on_first_rank(write_files)
    assert points(read_mesh(COMM, folder / "m.xml", folder / "by_cell.xml"), 9) == [(0, 1), (1, 0)]
    with pytest.raises(NotImplementedError, match="own numbering"):
        read_mesh(COMM, folder / "m.xml", folder / "by_facet.xml")


def test_without_the_extra(copies, monkeypatch):
    folder = copies
    for module in ("meshio", "h5py"):
        monkeypatch.setitem(sys.modules, module, None)
    assert count(read_mesh(COMM, write_msh(folder / "a.msh")), "patch") > 0
    assert count(read_mesh(COMM, write_xdmf(folder / "a.xdmf")), 2) > 0
    assert count(read_mesh(COMM, folder / "plain.xdmf"), 2) == 8
    assert count(read_mesh(COMM, FILES / "meshio22_nogeo.msh"), 1) == 2
    assert repr(read_mesh(COMM, FILES / "float_field_h5.xdmf")) == "TaggedMesh()"
    with pytest.raises(ImportError, match=r"\[meshes\]"):
        read_mesh(COMM, folder / "text.vtu")


def test_heavy_data_that_is_missing_or_cut_short(folder):
    on_first_rank(lambda: shutil.copy(FILES / "meshio_default.xdmf", folder))
    with pytest.raises(FileNotFoundError, match=r"meshio_default\.h5"):
        read_mesh(COMM, folder / "meshio_default.xdmf")
    path = write_xdmf(folder / "a.xdmf")
    rewrite(path.with_suffix(".h5"), lambda data: data[:3000])
    with pytest.raises(ValueError, match="cut short"):
        read_mesh(COMM, path)


def test_an_unsupported_dolfinx_is_named():
    assert compat.check_version("0.10.0.post5") == (0, 10)
    assert compat.check_version("0.12.0.dev0") == (0, 12)
    assert compat.check_version("1.0.0") == (1, 0)
    for version in ("0.8.0", "0.4.1"):
        with pytest.raises(ImportError, match=f"0.9 or newer, but found {version}"):
            compat.check_version(version)
