"""Tiny jobs that make numba compile its code."""

from petsc4py import PETSc

import numpy as np

from ..kernels.families import ConstantKernel
from ..kernels.potentials import create_model
from ..parallel.patch import Patch
from ..quadrature.csr import merge_rows, row_norms, split_columns, thin_rows
from ..quadrature.facets.rows import FacetSum, apply_potential, compute_rows
from ..quadrature.facets.vertices import Fluxes
from .facets.weights import create_terms
from .setting import Setting


def _one_triangle() -> FacetSum:
    """All dimensions, elements and kernels share the compiled code that this needs."""
    cell = np.arange(3)[None]
    setting = Setting(create_model(ConstantKernel(1.0), 2, 1, 1.0), 1, 1.0, (0.7, 1.5), 1e-2)
    (term,) = create_terms(Patch(np.eye(3, k=-1)[None], cell, cell), setting, PETSc.IntType)
    return term._replace(fluxes=Fluxes.CLOSED)


def exercise_rows() -> None:
    """Run the code that assembles rows."""
    rows = compute_rows(_one_triangle(), np.ones(3, dtype=bool), threads=1)
    csr = rows.starts.astype(rows.columns.dtype), rows.columns, rows.values
    split_columns(thin_rows(merge_rows(csr, row_norms(csr), csr, np.ones(3))), 0, 1)


def exercise_estimator() -> None:
    """Run the code that applies a potential without a matrix."""
    apply_potential(_one_triangle(), np.ones(3), np.ones(3, dtype=bool), threads=1)
