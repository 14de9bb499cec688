"""Let one rank compile the loops of fracture while the others wait."""

from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np

from ..la.compiling import compile_once, exercise_sparse
from .loops import forces, stepping, struts, tracing, tree


def exercise_tracing() -> None:
    """Run the loops that find bonds, on one triangle."""
    x, cells, marks = np.eye(3, k=-1), np.arange(3, dtype=np.int32)[None], np.ones(3, dtype=bool)
    boxes, every, pairs = tree.create_tree(x, np.ones(3)), np.arange(3), cells[:, :2].copy()
    tree.mark_balls(boxes, np.ones((1, 4)), np.zeros(2, dtype=bool), marks, marks)
    tree.find_pairs(boxes, x, np.ones(3), every, marks, every, pairs[:0])
    starts, crossed, shares = np.zeros(2, dtype=np.int32), np.zeros(3, dtype=np.int32), np.zeros(3)
    mesh = tracing.Stars(x, cells, np.arange(4), 0 * cells[0])
    tracing.trace(mesh, pairs, np.zeros((2, 5), dtype=np.int64), starts, crossed, shares)
    tracing.add_to_cells(starts, crossed, shares, np.ones((1, 1)), np.zeros((1, 1)))


def exercise_forces(dim: int) -> None:
    """Run the loops of a step, on nothing."""
    axes, values, corners = (0,) * dim, np.zeros(0), np.zeros((0, dim + 1), dtype=np.int32)
    law, table, blocks = forces.Law(*[values] * 4), np.zeros((0, 3)), np.zeros((0, dim, dim))
    bonds, cells = (
        forces.BondArrays(corners, values, law),
        forces.CellArrays(corners, blocks, table, blocks, law),
    )
    forces.add_bond_forces(bonds, values, values, 0, axes, values, values, 0, 0)
    forces.add_cell_forces(cells, values, 0, axes, values, values, 0, 0)
    forces.longest_step(bonds, values, values, values, axes, 0.0, 0.0)
    forces.scan_strains(table, corners, values, values, values, 0.0, axes, values, 0, 0)
    stepping.multiply_blocks(
        np.zeros(1, np.int64), corners.ravel(), values, values, axes, values, 0, 0
    )
    struts.add_openings(cells, values, axes, table)
    struts.release_struts(bonds, values, values, axes, values)
    stepping.add_at(table, np.zeros(0, dtype=np.int64), table)
    stepping.predict((values,) * 5, values, 1.0, 0.0, 1.0, 0, 0)
    stepping.correct((values,) * 5, values, values, 1.0, 0.0, 0, 0)


@cache
def _for_dimension(dim: int) -> Any:
    return partial(exercise_forces, dim)


def compile_fracture(comm: MPI.Comm, dim: int) -> None:
    """Make sure that the disk cache holds all of them."""
    compile_once(comm, _for_dimension(dim), exercise_tracing, exercise_sparse)
