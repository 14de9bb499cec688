"""Let one rank compile the numba code while the others wait, then load it from disk."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx.common import Timer

from ..kernels.families import ConstantKernel
from ..kernels.potentials import create_model
from ..quadrature.csr import split_columns, thin_rows
from ..quadrature.distance import mark_within
from ..quadrature.rows import Term, apply_potential, compute_rows
from ..quadrature.search import bounding_boxes, boxes_in_reach, sort_boxes
from .collective import anywhere, shared_errors, sleep_until_all_arrive
from .patch import Patch
from .weights import Setting, create_terms

_done: set[Callable[[], None]] = set()


def _one_triangle() -> Term:
    """All dimensions, elements and kernels share the compiled code that this needs."""
    cell = np.arange(3)[None]
    setting = Setting(create_model(ConstantKernel(1.0), 2, 1, 1.0), 1, 1.0, (0.7, 1.5), 1e-2)
    return create_terms(Patch(np.eye(3, k=-1)[None], cell, cell), setting, PETSc.IntType)[0]


def exercise_rows() -> None:
    """Run the code that assembles rows."""
    rows = compute_rows(_one_triangle(), np.ones(3, dtype=bool), threads=1)
    csr = rows.starts.astype(rows.columns.dtype), rows.columns, rows.values
    split_columns(thin_rows(csr), 0, 1, in_place=True)


def exercise_search() -> None:
    """Run the code that finds the cells near a boundary."""
    faces = np.eye(3)[None, :2]
    boxes = bounding_boxes(faces)
    sort_boxes(boxes)
    near = boxes_in_reach(boxes, boxes, 1.0)
    mark_within(faces[None], np.ones(1), *near, faces, np.zeros(1, dtype=bool))


def exercise_estimator() -> None:
    """Run the code that applies a potential without a matrix."""
    apply_potential(_one_triangle(), np.ones(3), np.ones(3, dtype=bool), threads=1)


def compile_once(comm: MPI.Comm, exercise: Callable[[], None]) -> None:
    """Make sure that the disk cache holds what ``exercise`` runs before several ranks need it."""
    if comm.size > 1 and anywhere(comm, exercise not in _done):
        with Timer("dolfinx_splice: compile or load"), shared_errors(comm):
            try:
                if comm.rank == 0:
                    exercise()
            finally:
                sleep_until_all_arrive(comm)  # Safe here: every rank gets to it.
        _done.add(exercise)


def exercise_all() -> None:
    """Fill the disk cache, as the Docker image does when it is built."""
    exercise_rows()
    exercise_search()
    exercise_estimator()
