"""Reading a large mesh, against meshio's own time plus that of ``create_mesh``. One rank."""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
from common import best_time, report, report_hardware
from dolfinx import mesh

from dolfinx_splice.compat import cell_nodes, create_mesh
from dolfinx_splice.meshing import read_mesh

FORMATS = {"a.vtu": "vtu", "a.vtk": "vtk", "a.inp": "abaqus", "a.msh": "gmsh22"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=708, help="squares along a side")
    n, comm = parser.parse_args().n, MPI.COMM_WORLD
    square = mesh.create_unit_square(comm, n, n)
    x, cells = square.geometry.x, cell_nodes(square).astype(np.int64)
    tags = [1 + (x[cells[:, 0], 0] > 0.5).astype(np.int32)]
    data = meshio.Mesh(
        x, [("triangle", cells)], cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags}
    )
    domain = square.ufl_domain().ufl_coordinate_element()
    creation = best_time(lambda: create_mesh(comm, cells, domain, x[:, :2].copy()), 2)[0]
    report_hardware()
    report(f"{len(cells):,} cells; create_mesh takes {creation:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        for name, kind in FORMATS.items():
            data.write(path := Path(folder, name), file_format=kind)
            theirs = best_time(partial(meshio.read, path, kind.removesuffix("22")), 1)[0]
            ours = best_time(partial(read_mesh, comm, path), 1)[0]
            ratio = ours / (theirs + creation)
            report(f"{kind:8} meshio {theirs:.2f} s, read_mesh {ours:.2f} s: {ratio:.2f} times")


if __name__ == "__main__":
    main()
