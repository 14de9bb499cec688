"""Under MPI, this script must end although only the last rank leaves PETSc a matrix to clean up.

No test function can check that, since it happens after Python has shut down.
"""

import signal

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx import fem, mesh

import dolfinx_splice as ds

COMM = MPI.COMM_WORLD

V = fem.functionspace(mesh.create_unit_interval(COMM, 32), ("Lagrange", 1))
A = ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.3))
solver = PETSc.KSP().create(A.comm)
solver.setOperators(A)
if COMM.rank < COMM.size - 1:
    del A
solver.destroy()
signal.alarm(60)  # A hang then fails.
