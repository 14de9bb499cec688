"""Mesh files read as their formats' specifications say, where meshio and gmsh would not."""

import base64
import struct
import zlib

import numpy as np
import pytest
from helpers import COMM
from test_files import EDITS, FILES, count, on_first_rank, points, volume

from dolfinx_splice.meshing import read_mesh
from dolfinx_splice.meshing.session import gmsh_model

LEFT, RIGHT = [(0, 0), (0, 1), (1, 0), (1, 1)], [(1, 0), (1, 1), (2, 0), (2, 1)]
ENDS = [(0, 0), (0, 1), (2, 0), (2, 1)]
PLATE = (FILES / "plane_strain.inp").read_text()
NODES = PLATE.partition("*ELEMENT")[0]


def read(folder, name, text, **options):
    data = text.encode() if isinstance(text, str) else text
    COMM.Barrier()
    on_first_rank(lambda: (folder / name).write_bytes(data))
    return read_mesh(COMM, folder / name, **options)


def vertices(data):
    return data.mesh.topology.index_map(0).size_global


@pytest.mark.parametrize(
    ("name", "cells", "corners", "size"),
    [
        ("comment_in_block.inp", 4, 6, 2),
        ("plane_strain.inp", 4, 6, 2),
        ("two_pieces.vtu", 4, 6, 2),
        ("spatial_collection.xdmf", 4, 6, 2),
        ("base_offset.xdmf", 2, 4, 1),
        ("metadata.vtk", 2, 4, 1),
        ("from_dolfinx.vtu", 8, 9, 1),
        ("partitioned22.msh", 162, 98, 1),
        ("tetra4.e", 1, 4, 1 / 6),
    ],
)
def test_all_cells_are_read_and_joined(name, cells, corners, size, folder):
    original = (FILES / name).read_bytes()
    for edit in [bytes, *EDITS * (not name.endswith(".e"))]:
        data = read(folder, name, edit(original))
        assert (count(data), vertices(data), volume(data)) == (cells, corners, pytest.approx(size))


def test_groups_are_those_of_the_files():
    data = read_mesh(COMM, FILES / "set_twice.inp")
    assert (points(data, "fixed"), count(data, "e")) == (ENDS, 2)
    data = read_mesh(COMM, FILES / "sets_of_sets.inp")
    assert (points(data, "both"), count(data, "ab")) == (ENDS, 2)
    assert points(read_mesh(COMM, FILES / "second_block_named.inp"), "right") == RIGHT
    assert count(read_mesh(COMM, FILES / "generate_without_step.inp"), "e") == 3
    assert points(read_mesh(COMM, FILES / "top_side_set.e"), 7) == [(0, 1), (1, 1), (2, 1)]
    assert count(read_mesh(COMM, FILES / "metadata.vtk"), 6, array="zone") == 1
    data = read_mesh(COMM, FILES / "partitioned22.msh")
    assert repr(data) == "TaggedMesh('left' (tag 1, 1D), 'all' (tag 1, 2D))"
    assert (count(data, "all"), points(data, "left")) == (162, [(0, k / 8) for k in range(9)])


def test_a_second_order_is_told_by_the_number_of_nodes(folder):
    with pytest.raises(NotImplementedError, match="8 nodes, of second order"):
        read_mesh(COMM, FILES / "quad_with_8_nodes.e")
    text = (FILES / "from_dolfinx.vtu").read_text().replace('Cells="8"', 'Cells="4"')
    text = text.replace("3 6 9 12 15 18 21 24", "6 12 18 24").replace("69 " * 8, "69 " * 4)
    text = text.partition("<CellData>")[0] + text.partition("</CellData>")[2]
    with pytest.raises(NotImplementedError, match="6 nodes, of second order"):
        read(folder, "curved.vtu", text)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
@pytest.mark.parametrize("ghosts", [0, 1])
def test_partitions_are_no_groups(version, binary, ghosts, folder):
    options = {"Mesh.MshFileVersion": version, "Mesh.Binary": binary, "Mesh.MeshSizeMax": 0.1}
    with gmsh_model(COMM, {**options, "Mesh.PartitionCreateGhostCells": ghosts}) as gmsh:
        if gmsh:
            gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
            gmsh.model.occ.synchronize()
            gmsh.model.addPhysicalGroup(1, [4], 1, "left")
            gmsh.model.addPhysicalGroup(2, [1], 1, "all")
            gmsh.model.mesh.generate(2)
            gmsh.model.mesh.partition(3)
            gmsh.write(str(folder / "a.msh"))
    COMM.Barrier()
    data = read_mesh(COMM, folder / "a.msh")
    assert repr(data) == "TaggedMesh('left' (tag 1, 1D), 'all' (tag 1, 2D))"
    assert (count(data, "all"), volume(data)) == (count(data), pytest.approx(1))
    assert points(data, "left") == [(0, k / 10) for k in range(11)]


@pytest.mark.parametrize(
    ("names", "cell", "size"),
    [
        ("CPS3 CPE3H CAX3 DC2D3 S3R STRI3 M3D3 DS3 cpeg3", "1, 2, 3", 1 / 2),
        ("CPS4R CPE4RH CAX4I DC2D4 DCAX4 S4 S4R5 M3D4R COH2D4", "1, 2, 4, 3", 1),
        ("C3D4 C3D4H DC3D4 AC3D4", "1, 2, 3, 5", 1 / 6),
        ("C3D8 C3D8R C3D8I C3D8RT DC3D8 SC8R", "1, 2, 4, 3,\n5, 6, 8, 7", 1),
        ("T2D2 T3D2 B21 B31H", "1, 2", 1),
    ],
)
def test_abaqus_names_of_first_order_elements(names, cell, size, folder):
    nodes = "".join(f"{k + 1}, {k & 1}, {k >> 1 & 1}, {k >> 2}\n" for k in range(8))
    for name in names.split():
        data = read(folder, "a.inp", f"*Node\n{nodes}*Element, type={name}\n1, {cell}\n")
        assert volume(data) == pytest.approx(size)


def test_abaqus_syntax(folder):
    on_first_rank(lambda: (folder / "more.txt").write_text("60, 2.0D0, 1\n"))
    text = """*Heading
        1, 2, 3
        * node , nset = Left
        10, ,
        40, 0., 1.
        *NODE
        20, 1.
        30, 2., 0., 0.,
        50, 1., 1.
        *INCLUDE, INPUT=more.txt
        *ELEM, TYPE=CPS4,
        ELSET="a b"
        9, 10, 20,
        ** between two lines of one element
        50, 40
        *ELEMENT, TYPE=CPS4R, ELSET=7
        5, 20, 30, 60, 50
        *NSET, NSET=LEFT, GEN
        30, 60, 30
        *NSET, NSET=of cells, ELSET="a b"
        *ELSET, ELSET=all
        "a b", 5,
        *STEP
        *NODE OUTPUT, NSET=left
        U
        *ELEMENT OUTPUT
        S
        *END STEP"""
    data = read(folder, "a.inp", text)
    assert (volume(data), count(data, "all"), points(data, "left")) == (pytest.approx(2), 2, ENDS)
    assert points(data, "a b") == points(data, "of cells") == LEFT
    assert points(data, 7) == points(data, "7") == RIGHT
    assert len(data.cells(7)) == len(data.cells("7"))


def test_abaqus_parts_and_instances(folder):
    other = PLATE.replace(", 0.\n", ", 2.\n").replace(", 1.\n", ", 3.\n")
    parts = "".join(
        f"*Part, name={name}\n{text}*Nset, nset=corner\n1\n*End Part\n"
        for name, text in (("P", PLATE), ("Q", other), ("unused", PLATE))
    )
    instances = "".join(
        f"*Instance, name={name}-1, part={name}\n0., 0., 0.\n*End Instance\n" for name in "PQ"
    )
    sets = "*Node\n1, 9., 9., 0.\n*Nset, nset=tip, instance=Q-1\n6\n"
    sets += "*Nset, nset=two\nP-1.corner, Q-1.3\n"
    data = read(folder, "a.inp", f"{parts}*Assembly, name=A\n{instances}{sets}*End Assembly\n")
    assert (count(data), points(data, "tip"), points(data, "two")) == (
        8,
        [(2, 3)],
        [(0, 0), (2, 2)],
    )
    assert (points(data, "corner"), points(data, "Q-1.corner")) == ([(0, 0), (0, 2)], [(0, 2)])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLATE + "*ELGEN\n1, 2, 1, 1\n", r"\*ELGEN"),
        (PLATE + "*NGen\n1, 3\n", r"\*NGEN"),
        (PLATE + "*NMAP, NSET=a, TYPE=SCALE\n0, 0, 0\n", r"\*NMAP"),
        ("*SYSTEM\n1., 0., 0.\n" + PLATE, r"\*SYSTEM"),
        (PLATE.replace("*NODE", "*NODE, SYSTEM=C"), "SYSTEM=C"),
        (f"*PART, NAME=p\n{PLATE}*END PART\n*INSTANCE, NAME=i, PART=p\n1., 0.\n", r"\*INSTANCE"),
        (f"*INSTANCE, NAME=i, PART=p\n0, 0, 0\n0, 0, 0, 0, 0, 1, 90\n{PLATE}", r"\*INSTANCE"),
        (NODES + "*ELEMENT, TYPE=CPS6\n1, 1, 3, 6, 2, 4, 5\n", "CPS6"),
        (NODES + "*ELEMENT, TYPE=C3D6\n1, 1, 3, 6, 2, 4, 5\n", "C3D6"),
    ],
)
def test_abaqus_keywords_that_are_not_followed_are_named(text, words, folder):
    with pytest.raises(NotImplementedError, match=words):
        read(folder, "a.inp", text)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("encoding", ["raw", "base64"])
def test_pieces_with_appended_data(compressed, encoding, folder):
    blob = bytearray()

    def array(name, kind, values, more=""):
        raw, offset = np.array(values, kind.lower()).tobytes(), len(blob)
        body = zlib.compress(raw) if compressed else raw
        sizes = (1, len(raw), len(raw), len(body)) if compressed else (len(raw),)
        header = struct.pack(f"<{len(sizes)}I", *sizes)
        for part in (header, body) if compressed else (header + body,):
            blob.extend(part if encoding == "raw" else base64.b64encode(part))
        return (
            f'<DataArray type="{kind}" Name="{name}" format="appended" offset="{offset}" {more}/>'
        )

    def piece(k):
        x = [[k, 0, 0], [k + 1, 0, 0], [k + 1, 1, 0], [k, 1, 0]]
        return (
            '<Piece NumberOfPoints="4" NumberOfCells="1"><Points>'
            + array("x", "Float64", x, 'NumberOfComponents="3"')
            + f"</Points><Cells>{array('connectivity', 'Int32', range(4))}"
            + f"{array('offsets', 'Int32', [4])}{array('types', 'UInt8', [9])}</Cells>"
            + f"<CellData>{array('part', 'Int32', [k])}</CellData></Piece>"
        )

    compressor = 'compressor="vtkZLibDataCompressor"' * compressed
    xml = f'<VTKFile type="UnstructuredGrid" byte_order="LittleEndian" {compressor}>'
    xml += f"<UnstructuredGrid>{piece(0)}{piece(1)}</UnstructuredGrid>"
    xml += f'<AppendedData encoding="{encoding}">'
    data = read(folder, "a.vtu", xml.encode() + b"\n_" + blob + b"\n</AppendedData></VTKFile>")
    assert (vertices(data), points(data, 0), points(data, 1)) == (6, LEFT, RIGHT)


def test_cells_that_meshio_would_skip_are_refused(folder):
    text = (FILES / "two_pieces.vtu").read_text().replace(">5 5<", ">5 6<", 1)
    with pytest.raises(ValueError, match=r"states 2 cells.*triangle strips"):
        read(folder, "a.vtu", text)


def test_metadata_between_the_arrays_of_a_field(folder):
    block = "METADATA\nCOMPONENT_NAMES\nfirst\nINFORMATION 1\nNAME A LOCATION b\nDATA 2 1 2\n\n"
    text = (FILES / "metadata.vtk").read_text().replace("zone 1", f"{block}zone 1")
    for edited in (text, text.replace("INFORMATION 1\nNAME A LOCATION b\nDATA 2 1 2\n", "")):
        data = read(folder, "a.vtk", edited + "METADATA\nINFORMATION 0\n\n")
        assert count(data, 5, array="zone") == count(data, 2, array="mat") == 1


def test_one_of_several_grids_must_be_chosen(folder):
    path = FILES / "two_grids.xdmf"
    with pytest.raises(ValueError, match=r"several meshes.*'a'.*'b'.*grid="):
        read_mesh(COMM, path)
    for choice, middle in (("a", 0.5), ("b", 1.5), (1, 1.5)):
        x = np.concatenate(COMM.allgather(read_mesh(COMM, path, grid=choice).mesh.geometry.x[:, 0]))
        assert (x.min(), x.max()) == (middle - 0.5, middle + 0.5)
    with pytest.raises(ValueError, match=r"'c'.*'a'.*'b'"):
        read_mesh(COMM, path, grid="c")
    with pytest.raises(ValueError, match="Only an XDMF"):
        read_mesh(COMM, FILES / "two_pieces.vtu", grid="a")


def test_two_meshes_that_dolfinx_wrote_into_one_file(folder):
    from dolfinx import io, mesh

    with io.XDMFFile(COMM, folder / "a.xdmf", "w") as file:
        for name, n in (("coarse", 2), ("fine", 4)):
            domain = mesh.create_unit_square(COMM, n, n)
            domain.name = name
            file.write_mesh(domain)
            cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
            domain.topology.create_connectivity(2, 2)
            tags = mesh.meshtags(domain, 2, cells, n)
            tags.name = f"{name}_tags"
            file.write_meshtags(
                tags, domain.geometry, f"/Xdmf/Domain/Grid[@Name='{name}']/Geometry"
            )
    with pytest.raises(ValueError, match=r"several meshes.*'coarse'.*'fine'"):
        read_mesh(COMM, folder / "a.xdmf")
    for name, n in (("coarse", 2), ("fine", 4)):
        data = read_mesh(COMM, folder / "a.xdmf", grid=name)
        assert count(data) == count(data, n) == 2 * n * n


def test_a_series_of_collections_gives_its_whole_first_step(folder):
    text = (FILES / "spatial_collection.xdmf").read_text()
    head, step = text.removesuffix("</Domain></Xdmf>").split("<Domain>")
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{step}{step}</Grid>'
    data = read(folder, "a.xdmf", f"{head}<Domain>{series}</Domain></Xdmf>")
    assert (count(data), vertices(data)) == (4, 6)
