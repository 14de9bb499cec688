"""Products with stored rows, against SciPy's with the whole matrix. Also run on 8 ranks."""

import tracemalloc

import numpy as np
import pytest
from helpers import COMM
from scipy import sparse

from dolfinx_splice.backends.source import StoredRows
from dolfinx_splice.la.matrices import Layout


def deal(matrix, rng):
    """This rank's rows, and its spans of rows and columns. Ranks may have none of either."""
    spans = []
    for total in matrix.shape:
        cuts = np.sort(rng.choice([0, 255, 256, 512, *rng.integers(total, size=4)], COMM.size - 1))
        spans.append(slice(*np.minimum([0, *cuts, total], total)[COMM.rank : COMM.rank + 2]))
    rows, columns = spans
    layout = Layout(COMM, int(columns.start), int(columns.stop - columns.start), matrix.shape[1])
    return StoredRows(matrix[rows], layout), rows, columns


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("shape", "density"),
    [((1, 1), 1), ((40, 512), 0), ((300, 768), 0.3), ((700, 5), 0.5), ((30, 100_000), 1e-4)],
)
def test_products_are_those_of_the_whole_matrix(shape, density, seed):
    rng = np.random.default_rng(seed)
    count = int(density * shape[0] * shape[1])
    entries = rng.normal(size=count), tuple(rng.integers(n, size=count) for n in shape)
    matrix = sparse.csr_array(entries, shape)
    stored, rows, columns = deal(matrix, rng)
    x, y = rng.normal(size=2 * shape[1])[::2], rng.normal(size=shape[0])
    x.flags.writeable = y.flags.writeable = False
    found = [
        (stored.apply(k * x[columns]), stored.apply(k * y[rows], transpose=True)) for k in (2, 3)
    ]
    found.append((stored.apply(x[columns]), stored.apply(y[rows], transpose=True)))
    for k, (image, mirrored) in zip((2, 3, 1), found, strict=True):
        assert np.abs(image - k * (matrix @ x)[rows]).max(initial=0) < 1e-12
        assert np.abs(mirrored - k * (y @ matrix)[columns]).max(initial=0) < 1e-12


def test_a_product_takes_no_copy_of_the_rows():
    total, count = 600 * COMM.size, 600
    rows = sparse.csr_array(np.ones((count, total)))
    StoredRows(rows, Layout(COMM, count * COMM.rank, count, total)).apply(np.ones(count))
    tracemalloc.start()
    image = StoredRows(rows, Layout(COMM, count * COMM.rank, count, total)).apply(np.ones(count))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (image == total).all()
    assert peak < rows.data.nbytes / 10
