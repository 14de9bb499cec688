"""Matrices that take a form's unknowns to the dofs of one field, and products with them."""

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from ..operators.source import Rows, StoredRows
from ..parallel.fields import positions
from ..parallel.matrices import Layout, from_petsc, view
from ..parallel.sparse import as_csr, from_csr


def selection(own: fem.FunctionSpace, field: fem.FunctionSpace, V: fem.FunctionSpace) -> StoredRows:
    """The matrix that copies ``field``, a sub-space of V, into ``own``."""
    layout, columns = Layout.of(V), positions(own, field)
    arrays = np.ones(len(columns)), columns + layout.start, np.arange(len(columns) + 1)
    matrix = csr_array(arrays, shape=(len(columns), layout.total))
    return StoredRows(from_csr(as_csr(matrix), matrix.shape), layout)


def sandwich(
    left: StoredRows | None, rows: Rows, right: StoredRows | None, columns: Layout
) -> Rows:
    """``left^T rows right``, where None is the identity, and ``rows`` has these ``columns``."""
    if left is None and right is None:
        return rows
    product = view(rows.matrix, columns)
    if right is not None:
        product, columns = product.matMult(right.view), right.columns
    if left is not None:
        product = left.view.transposeMatMult(product)
    return StoredRows(from_petsc(product), columns)
