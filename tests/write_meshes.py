"""Write test meshes into a folder. It runs as a script, since h5py fails beside DOLFINx's wheel."""

import sys
from pathlib import Path

import meshio
import numpy as np

X = np.array([[x, y, 0] for x in np.linspace(-1, 1, 5) for y in np.linspace(-1, 1, 5)])
CELLS = np.arange(25).reshape(5, 5)[:4, :4].reshape(-1, 1) + np.array([0, 5, 6, 0, 6, 1])
CELLS = CELLS.reshape(-1, 3)
TAGS = 1 + (X[CELLS, 0].mean(axis=1) > 0.5).astype(np.int32)
LEFT = np.flatnonzero(X[:, 0] == -1)
TEXTS = ["text.vtu", "text.vtk", "text.inp", "text.xml", "text.xdmf", "text.msh"]
OTHERS = ["binary.vtu", "binary.vtk", "binary.xdmf", "raw.xdmf", "binary.e", "binary.msh"]


def write(path):
    """The square with two blocks of cells, in the format that the name tells."""
    whole = meshio.Mesh(X, [("triangle", CELLS)], cell_data={"part": [TAGS]})
    text = {"binary": path.stem == "binary"}
    if path.suffix == ".inp":
        sets = {"strip": [np.flatnonzero(TAGS == 2)]}
        meshio.Mesh(X, whole.cells, point_sets={"left": LEFT}, cell_sets=sets).write(path)
    elif path.suffix == ".xml":
        meshio.Mesh(X[:, :2], whole.cells).write(path)
        rows = "".join(f'<entity index="{k}" value="{tag}"/>\n' for k, tag in enumerate(TAGS))
        path.with_stem(f"{path.stem}_physical_region").write_text(
            f'<dolfin><mesh_function type="uint" dim="2" size="32">{rows}</mesh_function></dolfin>'
        )
    elif path.suffix == ".e":
        blocks = [("triangle", CELLS[tag == TAGS]) for tag in (1, 2)]
        meshio.Mesh(X, blocks).write(path)
        with netCDF4.Dataset(path, "a") as file:
            file["eb_prop1"][:] = [1, 2]
    elif path.suffix == ".msh":
        meshio.ansys.write(path, meshio.Mesh(X, whole.cells), **text)
    elif path.name == "plain.xdmf":
        meshio.Mesh(X[:, :2], whole.cells, cell_data=whole.cell_data).write(path, compression=None)
    elif path.suffix == ".xdmf":
        whole.write(path, data_format={"text": "XML", "binary": "HDF", "raw": "Binary"}[path.stem])
    else:
        whole.write(path, **text)


def write_cube(folder):
    x = [[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [0, 0, 3], [2, 0, 3], [2, 1, 3], [0, 1, 3]]
    meshio.Mesh(np.array(x, float), [("hexahedron", [range(8)])]).write(folder / "cube.exo")
    with netCDF4.Dataset(folder / "cube.exo", "a") as file:
        file.createDimension("one", 1)
        for name, value in [("ss_prop1", 7), ("elem_ss1", 1), ("side_ss1", 2)]:
            file.createVariable(name, "i4", "one")[:] = value
        for name, text in [("eb_names", "steel"), ("ss_names", "right")]:
            letters = file.createVariable(name, "S1", ("one", "len_string"))
            letters[0, :5] = np.array(list(text), "S1")


def write_exodus(path, x, blocks, **sets):
    """Blocks are (position, type, cells), and the other variables lists of whole numbers."""
    with netCDF4.Dataset(path, "w") as file:

        def put(name, values, kind="i4"):
            shape = [
                file.createDimension(f"{name}{k}", n).name for k, n in enumerate(np.shape(values))
            ]
            file.createVariable(name, kind, shape)[:] = values

        put("coord", np.transpose(x), "f8")
        for position, kind, cells in blocks:
            put(f"connect{position}", np.add(cells, 1))
            file[f"connect{position}"].elem_type = kind
        for name, values in sets.items():
            put(name, values)


def write_sides(folder):
    """Two squares, or their four triangles. Side set 7 is the edge y = 1."""
    x = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 1, 0], [1, 1, 0], [2, 1, 0]])
    quads, triangles = [[0, 1, 4, 3], [1, 2, 5, 4]], [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]
    for name, dim, kind, cells, elements, side in [
        ("shell", 3, "SHELL4", quads, [1, 2], 5),
        ("quad", 2, "quad", quads, [1, 2], 3),
        ("tri", 2, "TRI3", triangles, [2, 4], 2),
        ("trishell", 3, "TRISHELL3", triangles, [2, 4], 4),
    ]:
        half = len(cells) // 2
        blocks = [(2, kind, cells[half:]), (1, kind, cells[:half])]  # not in their order
        sets = {"ss_prop1": [7], "elem_ss1": elements, "side_ss1": [side, side]}
        sets |= {"eb_prop1": [10, 20], "els_prop1": [30], "elem_els1": [len(cells)]}
        write_exodus(folder / f"{name}.e", x[:, :dim], blocks, **sets)


if __name__ == "__main__":
    import netCDF4

    for name in [*TEXTS, *OTHERS, "plain.xdmf"]:
        write(Path(sys.argv[1], name))
    write_cube(Path(sys.argv[1]))
    write_sides(Path(sys.argv[1]))
