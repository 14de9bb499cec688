"""Rows of a convolution from the interpolant of a kernel of two points, in both variables.

Neighbouring cells share their nodes, so a pair of cells needs far fewer values than with a rule.
That serves a kernel without a horizon, if it is continuous and varies little within a cell.
"""

from petsc4py import PETSc

import basix
import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, runs
from ...geometry.space import Space
from ...kernels.pairs import PairFunction, evaluate_pairs
from ...la.sparse import from_csr
from ...progress import Progress
from .patch import CellPatch

_PAIRS = 1 << 20  # of nodes, that are held at once


def _moments(
    space: Space, corners: Floats, nodes: Ints, count: int, degree: int
) -> tuple[Floats, sparse.csr_array]:
    """The interpolant's nodes on these simplices, and its integrals against a space's basis."""
    kind, edges = space.V.mesh.basix_cell(), corners[:, 1:] - corners[:, :1]
    element = basix.create_element(
        basix.ElementFamily.P, kind, degree, basix.LagrangeVariant.equispaced
    )
    points, weights = basix.make_quadrature(kind, degree + space.degree)
    own, theirs = (e.tabulate(0, points)[0, ..., 0] for e in (element, space.element))
    blocks = np.multiply.outer(
        np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))), (own.T * weights) @ theirs
    )
    x = (corners[:, :1] + element.points @ edges).reshape(-1, 3)
    keys = np.rint(x / (1.2345e-7 * space.sizes[0]))
    _, first, numbers = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    where = np.broadcast_arrays(numbers.reshape(len(corners), -1, 1), nodes[:, None])
    entries = blocks.ravel(), (where[0].ravel(), where[1].ravel())
    return space.to_mesh_coordinates(x[first]).T, sparse.csr_array(entries, (len(first), count))


def interpolated_rows(
    rows: Space, columns: Space, k: PairFunction, degree: int, patch: CellPatch, progress: Progress
) -> sparse.csr_array:
    """The wanted rows, with global columns. They are NaN if k is not defined at the nodes."""
    corners, leading, count = patch.data.corners, patch.leading, len(patch.wanted)
    x, left = _moments(rows, corners[:leading], patch.first.nodes[:leading], count, degree)
    width = patch.second.nodes.max() + 1
    y, right = _moments(columns, corners, patch.second.nodes, width, degree)
    left, right = left[:, np.flatnonzero(patch.wanted)], right.T.tocsr()
    result = np.zeros((left.shape[1], width))
    for part in runs(x.shape[1], _PAIRS // y.shape[1] + 1):
        own, touched = x[:, part], np.unique(left[part].indices)
        try:
            with np.errstate(all="ignore"):
                values = evaluate_pairs(
                    "kernel k", k, np.tile(own, y.shape[1]), y.repeat(own.shape[1], 1)
                )
        except ValueError:  # Rules stay within the cells, and report it if that does not help.
            result[:] = np.nan
            break
        result[touched] += left[part][:, touched].T @ (right @ values.reshape(y.shape[1], -1)).T
        progress(min(part.stop / x.shape[1], 1.0))
    indices = np.tile(patch.global_indices[:width].astype(PETSc.IntType), len(result))
    arrays = width * np.arange(len(result) + 1), indices, result.ravel()
    return from_csr(arrays, (len(result), columns.nodes.total))
