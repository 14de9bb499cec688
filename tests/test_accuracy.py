"""`tol` across horizons and meshes, and seeded properties of the matrix."""

import warnings

import numpy as np
import pytest
from helpers import box, central, gather_matrix, grid, mass, nonlocal_rows, row_error, space
from scipy.spatial import Delaunay
from scipy.stats import special_ortho_group

import dolfinx_splice as ds
from dolfinx_splice.backends.facets import calibration
from dolfinx_splice.backends.facets.loops import float32 as float32
from dolfinx_splice.la.matrices import from_petsc


def shaped(name):
    x, cells = grid(32, jitter=0.0 if name == "uniform" else 0.2)
    if name == "graded":
        x *= np.abs(x).max(axis=1, keepdims=True)
    elif name == "thin":  # angles of about 10 degrees
        x[:, 1] *= 0.2
    return x, cells


@pytest.mark.parametrize("name", ["uniform", "graded", "thin"])
@pytest.mark.parametrize("horizon", [0.003, 0.06, 0.18, 0.8])
@pytest.mark.parametrize("s", [None, 0.9])
def test_tol_bounds_the_row_error(name, horizon, s):
    x, cells = shaped(name)
    V, rows = space(x, cells), central(x - 0.15 * (name == "graded"), 3)
    kernel = ds.FractionalKernel(s, horizon) if s else ds.ConstantKernel(horizon)
    exact = nonlocal_rows(V, kernel, rows, tol=1e-8)
    for tol in (1e-2, 1e-4, 1e-7):
        assert row_error(nonlocal_rows(V, kernel, rows, tol=tol), exact) < tol


@pytest.mark.parametrize(("dim", "degree"), [(2, 0), (2, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.long
def test_tol_holds_for_a_kernel_that_ends_without_a_jump(dim, degree, power):
    """It is the difference of two kernels that do jump at the horizon."""
    x, cells = grid({2: 16, 3: 6}[dim], dim, jitter=0.05)
    x *= np.abs(x).max(axis=1, keepdims=True) ** (2 if degree == 1 and dim == 2 else 1)
    V = space(x, cells, degree)
    rows = central(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local], 3)
    rows = rows[np.linalg.norm(V.tabulate_dof_coordinates()[rows], axis=1) < 0.15]

    def entries(profile, tol):
        kernel = ds.RadialKernel(profile, 0.4, normalize=False)
        A = ds.assemble_nonlocal_matrix(V, kernel, rows, tol=tol)
        return from_petsc(A)[rows].toarray()

    small = {2: 1e-7, 3: 2e-6}[dim]
    exact = entries(lambda r: 1.1 * (1 - r / 0.4) ** power + 0.1, small)
    exact = (exact - entries(lambda r: 0.1 + 0 * r, small)) / 1.1
    for tol in (1e-3, 1e-4, 1e-5)[: 5 - dim]:
        found = entries(lambda r: (1 - r / 0.4) ** power, tol)
        errors = np.abs(found - exact).sum(axis=1) / np.abs(exact).sum(axis=1)
        assert 0 < max(V.mesh.comm.allgather(errors.max(initial=0.0))) < tol


@pytest.mark.parametrize("degree", [0, 1])
def test_tol_holds_for_waves_that_the_cells_barely_resolve(degree):
    x, cells = grid(32)
    V, kernel = space(x, cells, degree), ds.RadialKernel(lambda r: 1.1 + np.cos(44.4 * r), 0.5625)
    rows = central(x if degree else x[cells].mean(axis=1), 2)
    exact = nonlocal_rows(V, kernel, rows, tol=1e-7)
    for tol in (1e-3, 1e-4, 1e-5):
        assert row_error(nonlocal_rows(V, kernel, rows, tol=tol), exact) < tol


@pytest.mark.parametrize(("degree", "graded"), [(0, False), (1, False), (1, True)])
def test_tol_bounds_the_row_error_on_tetrahedra(degree, graded):
    """Uniform cells repeat one error, and on graded ones the horizon cuts larger cells."""
    x, cells = grid(8, 3, jitter=0.15 * graded)
    x *= np.abs(x).max(axis=1, keepdims=True) ** graded
    V, kernel = space(x, cells, degree), ds.ConstantKernel(0.3 if graded else 0.5)
    rows = central(x if degree else x[cells].mean(axis=1), 1)
    exact = nonlocal_rows(V, kernel, rows, tol=1e-5 if degree else 1e-4)
    for tol in (1e-2, 1e-3, 1e-4)[: 2 + degree]:
        assert row_error(nonlocal_rows(V, kernel, rows, tol=tol), exact) < tol


@pytest.mark.parametrize("ratio", [2.5, 4.5])
def test_tol_holds_where_uniform_tetrahedra_come_closest(ratio):
    x, cells = grid(12, 3)
    V, kernel, rows = space(x, cells), ds.ConstantKernel(ratio / 6), central(x, 1)
    exact = nonlocal_rows(V, kernel, rows, tol=3e-6)
    for tol in (1e-3, 1e-4):
        assert row_error(nonlocal_rows(V, kernel, rows, tol=tol), exact) < tol


@pytest.mark.parametrize("tol", [1e-4, 5.7e-5])
def test_single_precision_takes_a_small_part_of_tol(monkeypatch, tol):
    x, cells = grid(12, 3)
    V, kernel, rows = space(x, cells), ds.ConstantKernel(0.75), central(x, 1)
    found = nonlocal_rows(V, kernel, rows, tol=tol)
    monkeypatch.setattr(calibration, "FLOAT32_ROUNDING", 1e9)
    assert 1e-9 < row_error(found, nonlocal_rows(V, kernel, rows, tol=tol)) < 0.075 * tol


@pytest.mark.parametrize("height", [1.0, 0.3])
def test_single_precision_on_tetrahedra_far_smaller_than_the_horizon(height):
    """Within the horizon the constant kernel's entries are known."""
    x, cells = grid(4, 3, jitter=0.15)
    V, rows = space(x * [1, 1, height], cells), central(x, 1)
    M = gather_matrix(ds.assemble_matrix(mass(V)), V)
    inner, integrals = np.abs(x).max(axis=1) < 0.99, M.sum(axis=1)
    for horizon, tol in ((4.0, 1e-3), (8.0, 1e-2), (16.0, 0.1)):
        ball = 4 / 3 * np.pi * horizon**3
        exact = 10 / (ball * horizon**2) * (ball * M[rows] - np.outer(integrals[rows], integrals))
        found = nonlocal_rows(V, ds.ConstantKernel(horizon), rows, tol=tol)
        assert row_error(found[:, inner], exact[:, inner]) < tol


@pytest.mark.parametrize("jitter", [0.0, 0.15])
def test_triangles_are_rounded_alike_from_either_side(jitter):
    """Each of two rows lists the pairs that they share."""
    x, cells = grid(6, 3, jitter=jitter)
    V, kernel, rows = space(x, cells), ds.ConstantKernel(0.9), central(x, 20)[::6]
    block = np.vstack([nonlocal_rows(V, kernel, [row])[:, rows] for row in rows])
    assert block.all()
    assert np.abs(block - block.T).max() < 1e-12 * block.max()


@pytest.mark.filterwarnings("ignore::dolfinx_splice.AccuracyWarning")
def test_pairs_that_run_out_of_halvings_do_not_depend_on_the_others():
    """Rows alone and all together share the queue of pieces with other pairs."""
    x, cells = grid(2, 3, jitter=0.15)
    V, kernel = space(x * [1, 1, 0.02], cells, 0), ds.FractionalKernel(0.4, 0.3)
    with pytest.warns(ds.AccuracyWarning, match="quadrature"):
        (alone,) = nonlocal_rows(V, kernel, [20])
    together = nonlocal_rows(V, kernel, np.arange(len(cells)))[20]
    assert np.abs(alone - together).sum() < 1e-10 * np.abs(alone).sum()


@pytest.mark.parametrize("offset", [0.0, 30.0])
def test_tiny_cells_far_from_the_origin_keep_their_digits(offset):
    """Within the horizon the constant kernel's entries are known. Here horizon / h is 6000."""
    x, cells = grid(46, jitter=0.05)
    x *= np.abs(x).max(axis=1, keepdims=True) ** 2
    rows, near = central(x, 5), np.linalg.norm(x, axis=1) < 0.3
    x[x[:, 0] == -1, 0] -= offset
    V = space(x, cells)
    M = gather_matrix(ds.assemble_matrix(mass(V)), V)
    exact = 32 * M[rows] - 128 / np.pi * np.outer(M[rows].sum(axis=1), M.sum(axis=1))
    A = nonlocal_rows(V, ds.ConstantKernel(0.5), rows)
    assert (np.abs(A - exact)[:, near].sum(axis=1) < 2e-5 * np.abs(A).sum(axis=1)).all()


def test_a_tol_below_rounding_warns():
    with pytest.warns(ds.AccuracyWarning, match="rounding"):
        ds.assemble_nonlocal_matrix(box(400, 1), ds.ConstantKernel(1.0), tol=1e-10)


@pytest.mark.parametrize("horizon", [1e-2, 1e-5])
def test_it_warns_alike_on_edges_that_are_far_wider_than_the_horizon(horizon):
    """The part of a pair that is in reach shrinks just as the rows do."""
    with pytest.warns(ds.AccuracyWarning, match="rounding"):
        nonlocal_rows(box(4, jitter=0.2, degree=0), ds.ConstantKernel(horizon), [12], tol=1e-10)


@pytest.mark.parametrize("ratio", [100, 300, 1000, 2000])
def test_rounding_never_breaks_tol_in_silence(ratio):
    """Hats wholly within the horizon of each other have the entry -3 h^2 / horizon^3."""
    x = np.linspace(-2, 2, 4 * ratio + 1)
    V = space(x[:, None], np.arange(4 * ratio)[:, None] + [0, 1])
    apart = np.abs(np.abs(x) - 0.5) < 0.5 - 2.5 / ratio
    for tol in (1e-4, 1e-7):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (row,) = nonlocal_rows(V, ds.ConstantKernel(1.0), [2 * ratio], tol=tol)
        error = np.abs(row[apart] + 3 / ratio**2).sum() / np.abs(row).sum()
        assert error > tol / 100 if caught else error < tol


def test_the_matrix_is_exactly_sized():
    V = box(12, jitter=0.2)
    A = ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.3))
    assert A.getInfo()["nz_used"] == np.count_nonzero(gather_matrix(A, V))


@pytest.mark.parametrize(
    ("n", "jitter", "horizon"), [(24, 0.2, 0.3), (32, 0.25, 0.7)], ids=["tensor rules", "fluxes"]
)
def test_threads_do_not_change_a_bit(monkeypatch, n, jitter, horizon):
    V, kernel, results = box(n, jitter=jitter), ds.ConstantKernel(horizon), []
    for threads in (1, 3):
        monkeypatch.setattr(
            "dolfinx_splice.backends.facets.assembler.thread_count", lambda n=threads: n
        )
        results.append(gather_matrix(ds.assemble_nonlocal_matrix(V, kernel), V))
    assert np.array_equal(*results)


@pytest.mark.parametrize("seed", range(12))
def test_properties_on_random_problems(seed):
    rng = np.random.default_rng(seed)
    dim = (2, 2, 1, 3)[seed % 4]
    x, cells = grid({1: 30, 2: 12, 3: 5}[dim], dim, jitter=0.15 if dim == 3 else 0.35, seed=seed)
    cells = Delaunay(x).simplices if dim == 2 else cells
    horizon, parameter = rng.uniform(0.02, 0.19 if dim == 3 else 0.4), rng.uniform(0.05, 0.95)
    create = [
        lambda h: ds.FractionalKernel(parameter, h),
        lambda h: ds.IntegrableKernel(2 * parameter, h),
        lambda h: ds.GaussianKernel(parameter * h, h),
    ][seed % 3]
    inner = np.flatnonzero(np.abs(x).max(axis=1) < 0.35)
    rows = rng.choice(inner, min(len(inner), 4 if dim == 3 else 10), replace=False)
    A = nonlocal_rows(space(x, cells), create(horizon), rows)
    scale, block = np.abs(A).sum(axis=1).max(), A[:, rows]

    assert np.abs(block - block.T).max() < 1e-13 * scale
    assert np.linalg.eigvalsh(block).min() > 0
    assert np.abs(A @ (1 + x @ rng.normal(size=dim))).max() < 1e-10 * scale

    renumber = rng.permutation(len(x))
    shuffled = rng.permuted(rng.permutation(renumber[cells]), axis=1)
    B = nonlocal_rows(space(x[np.argsort(renumber)], shuffled), create(horizon), renumber[rows])
    assert row_error(B[:, renumber], A) < 1e-10

    rotation = special_ortho_group.rvs(dim, random_state=seed) if dim > 1 else -np.eye(1)
    moved = space(x @ rotation + rng.uniform(-100, 100, dim), cells)
    assert row_error(nonlocal_rows(moved, create(horizon), rows), A) < 1e-5

    factor = 10 ** rng.uniform(-6, 6)
    B = nonlocal_rows(space(factor * x, cells), create(factor * horizon), rows)
    assert row_error(B, factor ** (dim - 2) * A) < 1e-9
