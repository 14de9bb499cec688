"""Free and opaque exteriors, weights and variable orders."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from general import by_cell, lattice, reference_error, shuffled, slit
from helpers import (
    COMM,
    ROOT,
    arguments,
    box,
    central,
    everywhere,
    fix,
    gather,
    gather_matrix,
    grid,
    inclusion,
    interpolate,
    l2_norm,
    linear_problem,
    load,
    nonlocal_rows,
    order,
    outside,
    row_error,
    space,
    stiffness,
)

import dolfinx_splice as ds

FILES = sorted((ROOT / "tests" / "reference" / "general").glob("*.npz"))


def bell(t):
    return np.exp(-t * t)


def matrix(V, kernel, **options):
    return gather_matrix(ds.assemble_nonlocal_matrix(V, kernel, **options), V)


def test_all_reference_files_are_there():
    assert len(FILES) == 33


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_reference_rows(path):
    assert reference_error(path) < 1e-4


@pytest.mark.parametrize(
    ("dim", "n", "options", "kernel"),
    [
        (1, 30, {}, ds.FractionalKernel(0.75, 0.3)),
        (1, 30, {"degree": 0}, ds.FractionalKernel(0.25, math.inf)),
        (2, 12, {}, ds.ConstantKernel(0.35)),
        (2, 10, {"degree": 0}, ds.InverseDistanceKernel(0.4)),
        (2, 8, {"vector": True}, ds.BondBasedKernel(0.4)),
        (3, 3, {}, ds.FractionalKernel(0.5, 0.9)),
        (3, 2, {"vector": True}, ds.BondBasedKernel(1.2)),
    ],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_a_free_matrix_is_symmetric_keeps_constants_and_ignores_the_ranks(
    dim, n, options, kernel, weighted
):
    x, cells = grid(n, dim, jitter=0.15)
    found = []
    for comm in {COMM.size: COMM, 1: MPI.COMM_SELF}.values():
        V = space(x, cells, comm=comm, **options)
        weight = by_cell(V, 1 + 9.0 * (x[cells].mean(axis=1)[:, 0] > 0.4)) if weighted else None
        found.append(matrix(V, kernel, exterior="free", weight=weight, tol=1e-2))
    A, size = found[0], dim if "vector" in options else 1
    norms = np.abs(A).sum(axis=1)
    assert row_error(A, found[-1]) < 1e-11
    assert (np.abs(A - A.T).sum(axis=1) < 1e-12 * norms).all()
    assert (1e-12 * norms > np.abs(A.reshape(len(A), -1, size).sum(axis=1)).T).all()
    values, zeros = np.linalg.eigvalsh(A), size * (size + 1) // 2
    assert np.abs(values[:zeros]).max() < 1e-12 * values[-1] < 1e-6 * values[zeros]


@pytest.mark.parametrize(
    ("dim", "n", "options", "kernel"),
    [
        (1, 12, {}, ds.FractionalKernel(0.9, 0.4)),
        (1, 12, {"degree": 0}, ds.FractionalKernel(0.3, math.inf)),
        (1, 12, {}, ds.RadialKernel(lambda r: np.exp(-20 * r), 0.4, alpha=2.96)),
        (2, 6, {}, ds.FractionalKernel(0.6, math.inf)),
        (2, 6, {}, ds.RadialKernel(lambda r: np.exp(-10 * r), 0.7, alpha=3.96)),
        (2, 6, {}, ds.ConstantKernel(0.01)),
        (2, 8, {}, ds.RadialKernel(lambda r: np.where(r < 0.37, 3, 1) + abs(r - 0.5), 0.7)),
        (2, 6, {}, ds.RadialKernel(lambda r: 1 + 30.0 * (r < 0.056), 0.7, alpha=0.75)),
        (2, 6, {}, ds.RadialKernel(lambda r: 1.0 * (r < 0.15), 0.4)),
        (2, 6, {"degree": 0}, ds.RadialKernel(lambda r: 1.0 * (abs(r - 0.14) < 0.02), 0.4)),
        (2, 6, {"degree": 0}, ds.RadialKernel(lambda r: abs(0.1681 - r**2) ** 0.99, 0.41)),
        (2, 4, {}, ds.RadialKernel(lambda r: 1.0 * (r > 1.6), 2.2)),
        (2, 8, {}, ds.GaussianKernel(0.05, 0.6)),
        (2, 6, {"degree": 0}, ds.FractionalKernel(0.4, 0.7)),
        (2, 6, {"vector": True}, ds.BondBasedKernel(0.8)),
        (2, 8, {"vector": True}, ds.BondBasedKernel(0.9, alpha=0)),
        (2, 10, {}, ds.RadialKernel(lambda r: 1 - r / 0.9, 0.9)),
        (2, 10, {"degree": 0}, ds.RadialKernel(lambda r: (0.81 - r**2) ** 2, 0.9)),
        (1, 60, {}, ds.RadialKernel(lambda r: 1 - np.tanh((r - 0.3) / 0.01), 0.5)),
        (1, 16, {}, ds.RadialKernel(lambda r: 0.1 + bell((r - 0.29) / 0.002), 0.5)),
        (2, 20, {"degree": 0}, ds.RadialKernel(lambda r: 1 + 5 * bell((r - 0.5) / 0.03), 0.9)),
        (2, 16, {}, ds.RadialKernel(lambda r: 1 + 5 * bell((r - 0.5) / 0.02), 0.9)),
        (3, 3, {}, ds.InverseDistanceKernel(1.3)),
        (3, 2, {"degree": 0}, ds.ConstantKernel(1.9)),
    ],
)
@pytest.mark.long
def test_the_two_loops_agree_also_beyond_the_mesh(dim, n, options, kernel):
    """A weight that varies in the last digits sends every row through the cell loop."""
    x, cells = grid(n, dim, jitter=0.15)
    V, points = space(x, cells, **options), x[cells].mean(axis=1) if "degree" in options else x
    rows, tol = central(points - 0.4, 2 if dim < 3 else 1), 1e-4 if dim < 3 else 1e-3
    exact = 3 * nonlocal_rows(V, kernel, rows, tol=tol / 10)
    exact[:, (np.abs(points).max(axis=1) > 1 - 1e-9).repeat(V.dofmap.bs)] = np.nan
    found = nonlocal_rows(V, kernel, rows, tol=tol, weight=lambda x, y: 3 + 1e-9 * (x + y)[0])
    assert row_error(found, exact) < tol


@pytest.mark.parametrize(
    ("dim", "degree", "stretch", "shear", "horizon", "tol"),
    [(2, 1, 14, 0, 0.78, 7e-4), (2, 0, 11, 0, 2.53, 3e-4), (3, 0, 3.6, 1.2, 1.07, 4e-3)],
)
@pytest.mark.long
def test_the_two_loops_agree_on_cells_far_longer_than_the_horizon(
    dim, degree, stretch, shear, horizon, tol
):
    x, cells = lattice("plain" if dim == 2 else "regular", 14 if dim == 2 else 10, dim)
    x[:, : dim - 1] *= stretch
    x[:, 0] += shear * x[:, 1]
    V, kernel = space(x, cells, degree), ds.ConstantKernel(horizon)
    rows = central((x if degree else x[cells].mean(axis=1)) - 0.1, 4 - dim)
    found = nonlocal_rows(V, kernel, rows, tol=tol, weight=lambda x, y: 1 + 1e-10 * (x + y)[0])
    assert row_error(found, nonlocal_rows(V, kernel, rows, tol=tol / 10)) < tol


@pytest.mark.parametrize("degree", [0, 1])
def test_the_two_loops_agree_on_tiny_cells_among_large_ones(degree):
    x, cells = grid(16, 2, jitter=0.08)
    x *= np.abs(x).max(axis=1, keepdims=True) ** 2
    V, kernel = space(x, cells, degree), ds.ConstantKernel(0.45)
    rows = central(x if degree else x[cells].mean(axis=1), 4)
    found = nonlocal_rows(V, kernel, rows, weight=lambda x, y: 1 + 1e-9 * (x + y)[0])
    assert row_error(found, nonlocal_rows(V, kernel, rows, tol=1e-6)) < 1e-4


@pytest.mark.parametrize("tol", [2.2e-4, 5.5e-5])
def test_a_row_that_one_heavy_pair_rules(tol):
    x, cells = shuffled(*lattice("plain", 10, 2))
    V, centres, kernel = space(x, cells, 0), x[cells].mean(axis=1), ds.ConstantKernel(1.48)
    rows = central(centres - 0.1, 24)

    def weight(x, y):
        return 1 + 100.0 * np.isclose(abs(x[0] - y[0]) + 4 * abs(x[1] - y[1]), 17 / 3)

    exact = nonlocal_rows(V, kernel, rows, tol=1e-6)
    exact *= weight(*np.broadcast_arrays(centres[rows].T[..., None], centres.T[:, None]))
    exact[np.arange(len(rows)), rows] -= exact.sum(axis=1)
    assert row_error(nonlocal_rows(V, kernel, rows, tol=tol, weight=weight), exact) < tol


def test_rows_that_see_one_weight_are_the_facet_loops():
    (x, cells), kernel = grid(16, jitter=0.2), ds.ConstantKernel(0.25)
    V, rows = space(x, cells), central(x + 0.25, 3)
    weight = by_cell(V, 2 + 5.0 * (x[cells].mean(axis=1)[:, 0] > 0.5))
    found = nonlocal_rows(V, kernel, rows, exterior="opaque", weight=weight)
    assert row_error(found, 2 * nonlocal_rows(V, kernel, rows)) < 1e-13


@pytest.mark.parametrize("horizon", [0.5, math.inf])
@pytest.mark.parametrize("exterior", ["zero", "free"])
@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (2, 1), (2, 0)])
@pytest.mark.slow
def test_a_variable_order_is_a_sum_of_fixed_ones(dim, degree, exterior, horizon):
    V = box(6, dim, jitter=0.15, degree=degree)
    inside = np.abs(gather(interpolate(V, lambda x: np.abs(x).max(axis=0)))) < 1 - 1e-9

    def right(x, y):
        """In 2D, the order may not vary outside the mesh."""
        return ((x + y)[0] > 0.1) & ((dim == 1) | ~(outside(x) | outside(y)))

    found = matrix(
        V, ds.FractionalKernel(lambda x, y: 0.1 + 0.3 * right(x, y), horizon), exterior=exterior
    )
    exact = sum(
        matrix(
            V,
            ds.FractionalKernel(s, horizon),
            exterior=exterior,
            weight=lambda x, y, on=on: right(x, y) == on,
        )
        for s, on in ((0.1, False), (0.4, True))
    )
    assert row_error(found[inside][:, inside], exact[inside][:, inside]) < 1e-4


def test_the_fractional_laplacians_constant_with_a_finite_horizon():
    V, s = box(12, 1, jitter=0.2), 0.4
    exact = matrix(V, ds.FractionalKernel(s, math.inf))[1:-1, 1:-1]
    horizons = (4, 16, 64)
    errors = [
        np.abs(
            matrix(V, ds.FractionalKernel(s, h, fractional_constant=True))[1:-1, 1:-1] - exact
        ).max()
        for h in horizons
    ]
    assert order(horizons, errors) == pytest.approx(-2 * s, abs=1e-3)


def test_a_bar_of_two_materials():
    V = box(200, 1, half=0.5, ghost_mode=mesh.GhostMode.shared_facet)
    (u, v), x = arguments(V), ufl.SpatialCoordinate(V.mesh)
    E, errors = ufl.conditional(abs(x[0]) < 0.1, 0.1, 1.0), []
    for horizon in (0.02, 1e-5):
        region = ds.NonlocalRegion(V, lambda x: abs(x[0]) < 0.3)
        a = ds.splice(E * u.dx(0) * v.dx(0) * ufl.dx, ds.ConstantKernel(horizon), region, weight=E)
        problem = linear_problem(a, v * ufl.ds, [fix(V, where=lambda x: x[0] < -0.499)], None)
        errors.append(abs(gather(problem.solve()).max() - 2.8))
    assert errors[1] < 1e-4 < errors[0] < 0.1


@pytest.mark.parametrize("degree", [0, 1])
def test_a_flux_problem_converges_to_its_manufactured_solution(degree):
    """u = x^2, with the integral over (-1, 1) of (u(x) - u(y)) gamma as the source."""
    horizon, sizes, errors = 0.25, (16, 32, 64), []
    for n in sizes:
        V = box(n, 1, degree=degree)
        x = ufl.SpatialCoordinate(V.mesh)[0]
        low, high = ufl.max_value(x - horizon, -1), ufl.min_value(x + horizon, 1)
        f = 3 / horizon**3 * (x**2 * (high - low) - (high**3 - low**3) / 3)
        a = ds.splice(
            stiffness(V),
            ds.ConstantKernel(horizon),
            ds.NonlocalRegion(V, everywhere),
            exterior="free",
            tol=1e-6,
        )
        problem = linear_problem(a, f * ufl.TestFunction(V) * ufl.dx(degree=4), [], None)
        problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
        error = problem.solve() - x**2
        errors.append(
            l2_norm(error - COMM.allreduce(fem.assemble_scalar(fem.form(error * ufl.dx))) / 2)
        )
    assert order(sizes, errors) == pytest.approx(-1 - degree, abs=0.15)


@pytest.mark.parametrize(
    ("dim", "n", "jitter"), [(1, 8, 0.2), (2, 8, 0.0), (2, 8, 0.2), (3, 2, 0.0)]
)
def test_a_jump_across_an_opaque_slit_feels_no_force(dim, n, jitter):
    x, cells, jump = slit(n, dim, jitter)
    V, kernel = space(x, cells), ds.FractionalKernel(0.75, 0.8)
    A = matrix(V, kernel, exterior="opaque", tol=1e-2)
    assert np.abs(A @ jump).max() < 1e-12 * np.abs(A).max()
    with pytest.raises(ValueError, match=r"infinite energy.*opaque"):
        matrix(V, kernel, exterior="free", tol=1e-2)


def test_bonds_cross_a_slit_that_is_not_opaque():
    x, cells, jump = slit(8, 2, 0.2)
    kernel, right = ds.FractionalKernel(0.25, 0.6), x[cells].mean(axis=1)[:, 0] > 0
    energy = jump @ matrix(space(x, cells), kernel, exterior="free") @ jump
    assert energy == pytest.approx(
        right @ matrix(space(x, cells, 0), kernel, exterior="free") @ right, rel=1e-4
    )


def test_a_hole_hides_the_cells_behind_it():
    x, cells = grid(10, jitter=0.0)
    cells = cells[np.abs(x[cells].mean(axis=1)).max(axis=1) > 0.2]
    V, kernel, t = (
        space(x, cells, 0),
        ds.ConstantKernel(0.9),
        np.linspace(0, 1, 1801)[:, None, None],
    )

    rows = central(x[cells].mean(axis=1) - [0.25, 0.03], 1)
    opaque, free = (
        nonlocal_rows(V, kernel, rows, exterior=e, tol=1e-3)[0] for e in ("opaque", "free")
    )
    centres = np.pad(x[cells].mean(axis=1), [(0, 0), (0, 1)]).T
    clear = np.abs(centres[:2, rows] + t * (centres - centres[:, rows])[:2]).max(axis=1).min(axis=0)
    assert not opaque[clear < 0.199].any()
    assert free[clear < 0.199].any()
    seen = np.setdiff1d(np.flatnonzero(clear > 0.201), rows)
    assert np.abs(opaque - free)[seen].sum() < 1e-3 * np.abs(free).sum()


@pytest.mark.parametrize("kind", ["function", "callable", "order"])
@pytest.mark.parametrize("vector", [False, True])
def test_a_changed_weight_is_never_stale(kind, vector):
    V, scale = box(10, jitter=0.2, vector=vector), [0.0]
    kappa = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    region = ds.NonlocalRegion(V, inclusion)

    def varying(x, y):
        return 0.3 + scale[0] * ((x + y)[0] > 0.7)

    kernel = (
        ds.BondBasedKernel(0.3)
        if vector
        else ds.FractionalKernel(varying if kind == "order" else 0.3, 0.3)
    )

    def create():
        weight = {"function": kappa, "callable": varying, "order": varying if vector else None}[
            kind
        ]
        return ds.splice(
            stiffness(V),
            kernel,
            region,
            weight=weight,
            exterior="free",
            check_local_limit=False,
            tol=1e-2,
        )

    a, before = create(), 0
    for scale[0], centre in ((0.0, 0.0), (0.4, 0.0), (0.4, 0.7), (0.2, -0.6), (0.2, 0.3)):
        kappa.interpolate(lambda x: varying(x, x))
        region.update(lambda x, c=centre: np.hypot(x[0] - c, x[1]) < 0.35)
        A = gather_matrix(ds.assemble_matrix(a), V)
        assert (
            row_error(A, gather_matrix(ds.assemble_matrix(create()), V))
            < 1e-12
            < np.abs(A - before).max()
        )
        before = A


def test_a_constant_weight_goes_with_the_conservative_coupling():
    V, kernel = box(8, jitter=0.2), ds.ConstantKernel(0.4)
    region, x = ds.NonlocalRegion(V, inclusion), ufl.SpatialCoordinate(V.mesh)
    A = ds.assemble_matrix(
        ds.splice(3 * stiffness(V), kernel, region, conservative=True, weight=3.0)
    )
    assert (
        A - ds.assemble_matrix(3 * ds.splice(stiffness(V), kernel, region, conservative=True))
    ).norm() < 1e-12
    for options in ({"weight": 2 + x[0]}, {"weight": lambda x, y: 1}, {"exterior": "free"}):
        with pytest.raises(ValueError, match="conservative"):
            ds.assemble_matrix(
                ds.splice(stiffness(V), kernel, region, conservative=True, **options)
            )


def test_bad_weights_and_orders():
    V, kernel = box(6), ds.ConstantKernel(0.4)
    x, region = ufl.SpatialCoordinate(V.mesh), ds.NonlocalRegion(V, inclusion)
    for options, error, words in [
        ({"weight": 0.8 - x[0]}, ValueError, "negative"),
        ({"weight": ufl.sqrt(0.8 - x[0])}, ValueError, "NaN"),
        ({"weight": x}, ValueError, "scalar"),
        ({"weight": lambda x, y: 1.5 - (x + y)[0]}, ValueError, "negative"),
        ({"weight": lambda x, y: np.where(x[0] > 0.8, np.nan, 1)}, ValueError, "NaN"),
        ({"weight": lambda x, y: 2 + x[0]}, ValueError, "symmetric"),
        ({"weight": lambda x, y: (x - y) ** 2}, ValueError, "shape"),
        ({"weight": lambda x: 1}, TypeError, "two points"),
        ({"weight": np.ones(3)}, TypeError, "Function"),
        ({"exterior": "open"}, ValueError, "opaque"),
        ({"kernel": ds.FractionalKernel(lambda x, y: (x + y)[0], 0.4)}, ValueError, r"\(0, 1\)"),
        (
            {"kernel": ds.FractionalKernel(lambda x, y: 0.5 + x[0] / 9, 0.4)},
            ValueError,
            "symmetric",
        ),
        ({"kernel": ds.TwoPointKernel(lambda x, y: 1)}, ValueError, "not integrable"),
        (
            {"kernel": ds.RadialKernel(lambda r: 0.2 - r, 0.4, normalize=False)},
            ValueError,
            "negative",
        ),
    ]:
        with pytest.raises(error, match=words):
            ds.assemble_nonlocal_matrix(V, **{"kernel": kernel, **options})
    a = ds.splice(stiffness(V), kernel, region, exterior="free")
    with pytest.raises(ValueError, match="zero exterior"):
        ds.solve_adaptively(linear_problem(a, load(V), [fix(V)]))
