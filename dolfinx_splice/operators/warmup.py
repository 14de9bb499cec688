"""Let one rank compile the numba code while the others wait, then load it from disk."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer

from ..kernels.families import ConstantKernel
from ..kernels.potentials import create_model
from ..quadrature.csr import split_columns, thin_rows
from ..quadrature.rows import compute_rows
from .collective import anywhere, shared_errors, sleep_until_all_arrive
from .patch import Patch
from .weights import Setting, create_terms

_ready = False


def _assemble_one_triangle() -> None:
    """All dimensions, elements and kernels share the compiled code that this needs."""
    cell = np.arange(3)[None]
    setting = Setting(create_model(ConstantKernel(1.0), 2, 1, 1.0), 1, 1.0, (0.7, 1.5), 1e-2)
    (term,) = create_terms(Patch(np.eye(3, k=-1)[None], cell, cell), setting, PETSc.IntType)
    rows = compute_rows(term, np.ones(3, dtype=bool), threads=1)
    csr = rows.starts.astype(rows.columns.dtype), rows.columns, rows.values
    split_columns(thin_rows(csr), 0, 1, in_place=True)


def compile_once(comm: MPI.Comm) -> None:
    """Make sure that the disk cache is filled before several ranks need the code."""
    global _ready
    if comm.size > 1 and anywhere(comm, not _ready):
        with Timer("dolfinx_splice: compile or load"), shared_errors(comm):
            try:
                if comm.rank == 0:
                    _assemble_one_triangle()
            finally:
                sleep_until_all_arrive(comm)  # Safe here: every rank gets to it.
        _ready = True
