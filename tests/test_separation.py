"""What a mesh keeps apart stays apart, and what it joins cannot be cut or wrapped around."""

import numpy as np
import pytest
import ufl
from general import boxes, slit
from helpers import (
    box,
    everywhere,
    fix,
    gather,
    gather_matrix,
    grid,
    linear_problem,
    space,
    stiffness,
)

import dolfinx_splice as ds


def conservative(V, kernel, marker=everywhere):
    return ds.splice(
        stiffness(V), kernel, ds.NonlocalRegion(V, marker), conservative=True, tol=1e-3
    )


@pytest.mark.parametrize(
    ("cells", "dim", "shift", "vector"),
    [
        (grid, 1, [2.0], False),
        (grid, 2, [2.0, 0.3], False),
        (grid, 2, [2.3, 0.0], True),
        (grid, 2, [2.1, 2.1], False),
        (boxes, 2, [0.0, 2.2], False),
    ],
)
def test_separate_bodies_have_the_matrices_that_each_has_alone(cells, dim, shift, vector):
    x, connectivity = cells(4, dim, 0.15 * (cells is grid))
    V = space(
        np.vstack([x, x + shift]), np.vstack([connectivity, connectivity + len(x)]), 1, vector
    )
    alone, kernel = (
        space(x, connectivity, 1, vector),
        (ds.BondBasedKernel if vector else ds.ConstantKernel)(0.8),
    )
    A, B = (gather_matrix(ds.assemble_matrix(conservative(W, kernel)), W) for W in (V, alone))
    assert not A[: len(B), len(B) :].any()
    assert np.abs(A - np.kron(np.eye(2), B)).max() < 2e-3 * np.abs(B).max()


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_load_on_one_body_leaves_the_other_at_rest(matrix_free):
    """The region keeps away from the boundary, so the walls between lie on local cells."""
    x, cells, side = slit(100, 1, 0.2)
    V = space(x, cells)
    a = conservative(V, ds.ConstantKernel(0.5), lambda x: np.abs(x[0]) > 0.05)
    left = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < 0, 1.0, 0.0)
    L = left * ufl.TestFunction(V) * ufl.dx
    u = gather(linear_problem(a, L, [fix(V)], None, matrix_free=matrix_free).solve())
    assert np.abs(u[side > 0]).max() < 1e-9 < 0.4 < u.max()


def test_nothing_acts_across_a_slit_that_ends_in_the_body():
    x, cells = grid(8, 2)
    on_slit = np.flatnonzero((x[:, 0] == 0) & (x[:, 1] < 0.5))
    twin, is_right = np.arange(len(x)), x[cells].mean(axis=1)[:, 0] > 0
    twin[on_slit] = len(x) + np.arange(len(on_slit))
    cells[is_right] = twin[cells[is_right]]
    right, x = np.append(x[:, 0] > 0, np.full(len(on_slit), True)), np.vstack([x, x[on_slit]])
    V = space(x, cells)
    A = gather_matrix(ds.assemble_matrix(conservative(V, ds.ConstantKernel(0.5))), V)
    local, low = gather_matrix(ds.assemble_matrix(stiffness(V)), V), x[:, 1] < 0.1
    assert not A[np.ix_(right & low, ~right & low)].any()
    assert np.abs((A - local) @ (x @ [1.0, 2.0])).max() < 1e-12 < 0.1 < np.abs(A - local).max()
    assert np.abs(A - A.T).max() < 1e-12


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 2), (2, 1)])
@pytest.mark.parametrize("rest", [0.0, 1e-6])
def test_a_weight_cannot_cut_continuous_elements(dim, degree, rest):
    def cut(x, y):
        return np.where(x[0] * y[0] > 0, 1.0, rest)

    kernel = ds.ConstantKernel(0.4)
    with pytest.raises(ValueError, match=r'hold it shut.*slit.*exterior="opaque"'):
        ds.assemble_nonlocal_matrix(box(6, dim, degree=degree), kernel, exterior="free", weight=cut)
    x, cells, side = slit(6, dim, 0.1)
    P0 = box(6, dim, degree=0), grid(6, dim)[0][grid(6, dim)[1]].mean(axis=1)[:, 0] > 0
    for V, jump in ((space(x, cells), side), P0):
        A = ds.assemble_nonlocal_matrix(V, kernel, exterior="free", weight=cut, tol=1e-2)
        assert np.abs(gather_matrix(A, V) @ jump).max() < 100 * rest + 1e-10


def test_a_cell_that_wraps_around_is_refused():
    V = space(np.arange(12.0)[:, None], np.c_[0:12, 1:13] % 12)
    with pytest.raises(ValueError, match=r"folded.*Periodic"):
        ds.assemble_convolution_matrix(V, ds.ConstantKernel(2.0))


@pytest.mark.parametrize(("n", "dim", "horizon"), [(400, 1, 0.41), (96, 2, 0.43), (20, 3, 0.73)])
def test_the_interior_of_a_fine_box_is_a_horizon_and_a_cell_from_its_sides(n, dim, horizon):
    V = box(n, dim)
    inside = np.abs(V.tabulate_dof_coordinates()).max(axis=1) + 2 / n < 1 - horizon
    expected = np.flatnonzero(inside[: V.dofmap.index_map.size_local])
    region = ds.NonlocalRegion.interior(V, horizon)
    assert region.size > 0
    assert np.array_equal(region.dofs, expected)
