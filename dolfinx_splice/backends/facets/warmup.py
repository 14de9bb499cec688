"""Tiny jobs that make numba compile the loops over pairs of facets."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from ...geometry.patch import Patch
from ...kernels.families import ConstantKernel
from ...kernels.potentials import create_model
from ..setting import Setting
from .loops.rows import FacetSum, apply_potential, compute_rows
from .weights import create_terms


def _one_cell(dim: int) -> FacetSum:
    """All elements and kernels share the compiled code that this needs, and so do 1D and 2D."""
    dim = max(dim, 2)
    cell, corners = np.arange(dim + 1)[None], np.eye(dim + 1, 3, k=-1)[None]
    setting = Setting(create_model(ConstantKernel(1.0), dim, 1, 1.0), 1, 1.0, (0.5, 1.5), 1e-2)
    (term,) = create_terms(Patch(corners, cell, cell), setting, PETSc.IntType)
    return term._replace(use_fluxes=True)


def _exercise_loop(dim: int) -> None:
    term = _one_cell(dim)
    compute_rows(term, np.ones(len(term.global_indices), dtype=bool), threads=1)


def _exercise_estimator(dim: int) -> None:
    term = _one_cell(dim)
    facets = np.ones(len(term.facets.corners))
    apply_potential(term, facets, facets > 0, threads=1)


#: By dimension: run the code that assembles rows.
EXERCISE_ROWS = {dim: partial(_exercise_loop, dim) for dim in (1, 2, 3)}
#: By dimension: run the code that applies them without a matrix.
EXERCISE_ESTIMATOR = {dim: partial(_exercise_estimator, dim) for dim in (1, 2, 3)}
