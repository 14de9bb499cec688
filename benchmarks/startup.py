"""What importing the package and a first small solve add to DOLFINx's own start-up."""

import os
import subprocess
import sys
import tempfile

from common import report_hardware

SCRIPT = """
from mpi4py import MPI
import time, numpy as np, ufl
from dolfinx import fem, mesh
import dolfinx.fem.petsc

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a, L = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="local_").solve()

start = time.perf_counter()
from dolfinx_splice import ConstantKernel, LinearProblem, NonlocalRegion, splice
a = splice(a, ConstantKernel(0.2), NonlocalRegion.interior(V, 0.2))
LinearProblem(a, L, bcs=bcs, petsc_options_prefix="spliced_").solve()
print(time.perf_counter() - start)
"""


def main() -> None:
    report_hardware()
    with tempfile.TemporaryDirectory() as cache:
        # An installed package has its bytecode, so let a checkout have it too.
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-c", SCRIPT]
        cold, *warm = (float(subprocess.check_output(command, env=environment)) for _ in range(6))
    print(f"cold cache {cold:.1f} s, warm cache {min(warm):.2f} s")


if __name__ == "__main__":
    main()
