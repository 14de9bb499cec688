"""Tiny jobs that make numba compile its code."""

from functools import partial

from petsc4py import PETSc

import numpy as np

from ..kernels.families import ConstantKernel
from ..kernels.potentials import create_model
from ..parallel.patch import Patch
from ..quadrature import splines
from ..quadrature.csr import merge_rows, put_rows, row_norms, split_columns, thin_rows
from ..quadrature.facets.rows import FacetSum, apply_potential, compute_rows
from ..quadrature.products import add_transposed, mark_places, multiply_rows
from .facets.weights import create_terms
from .setting import Setting


def _one_cell(dim: int) -> FacetSum:
    """All elements and kernels share the compiled code that this needs, and so do 1D and 2D."""
    dim = max(dim, 2)
    cell, corners = np.arange(dim + 1)[None], np.eye(dim + 1, 3, k=-1)[None]
    setting = Setting(create_model(ConstantKernel(1.0), dim, 1, 1.0), 1, 1.0, (0.5, 1.5), 1e-2)
    (term,) = create_terms(Patch(corners, cell, cell), setting, PETSc.IntType)
    return term._replace(use_fluxes=True)


def _exercise_loop(dim: int) -> None:
    term = _one_cell(dim)
    compute_rows(term, np.ones(len(term.names), dtype=bool), threads=1)


def _exercise_estimator(dim: int) -> None:
    term = _one_cell(dim)
    facets = np.ones(len(term.facets.corners))
    apply_potential(term, facets, facets > 0, threads=1)


def exercise_sparse() -> None:
    """Run the code that adds, thins, splits, moves, multiplies and finishes rows."""
    csr = np.arange(2, dtype=PETSc.IntType), np.zeros(1, dtype=PETSc.IntType), np.ones(1)
    split_columns(thin_rows(merge_rows(csr, row_norms(csr), csr, np.ones(1))), 0, 1)
    put_rows(csr, csr[1], csr)
    shifts = np.zeros(1, dtype=np.int64)
    mark_places(csr[1], 0, 1, shifts, 0, np.zeros(1, dtype=bool))
    for product in (multiply_rows, add_transposed):
        product(csr, shifts, np.ones(1), np.ones(1))


#: By dimension: run the code that assembles rows.
EXERCISE_ROWS = {dim: partial(_exercise_loop, dim) for dim in (1, 2, 3)}
#: By dimension: run the code that applies them without a matrix.
EXERCISE_ESTIMATOR = {dim: partial(_exercise_estimator, dim) for dim in (1, 2, 3)}


def exercise_splines() -> None:
    """Run the code that takes functions to a grid and back."""
    low, lines = np.zeros((1, 3), dtype=np.int32), np.zeros((1, 1), dtype=np.int64)
    sizes, one, four = np.array([[1, 1, 4]], dtype=np.int32), np.ones(1), np.zeros(4)
    boxes = splines.Boxes(low, sizes, np.array([0, 4]), lines, np.zeros(3, dtype=np.int64))
    rule, nodes = splines.Rule(one[None, None] / 2, one[None], one[None]), low[:, :1].copy()
    moments = np.zeros(4)
    splines.cover_nodes(rule.corners, nodes, low.copy(), low.copy())
    splines.cover_lines(boxes, lines.copy(), lines.copy())
    splines.add_moments(boxes, rule, nodes, four[None, None, None], np.zeros(16), moments)
    splines.spread(boxes, moments, one, four)
    splines.gather(boxes, moments, four, one)
    splines.evaluate(boxes, rule, four, one[None])
