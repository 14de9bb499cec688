"""Each cell of the table in docs/limits.md works, against an independent value, or is refused."""

import math
import re

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from general import boxes, dense, dof_points, merged_mesh, shuffled
from helpers import (
    COMM,
    ROOT,
    arguments,
    create_mesh,
    everywhere,
    fix,
    grid,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    stiffness,
)
from scipy import special

import dolfinx_splice as ds
from dolfinx_splice import compat
from dolfinx_splice.plotting import plot_solution

HORIZON, TOL = 0.4, 1e-3
KERNEL = ds.ConstantKernel(HORIZON)
ELEMENTS = {"P0": (grid, 0), "P1": (grid, 1), "P2, P3": (grid, 2), "Q1 to Q3": (boxes, 1)}
LINES = (ROOT / "docs" / "limits.md").read_text().split("\n\n")[2].splitlines()
HEAD, _, *ROWS = (re.split(r" *\| *", line)[1:-1] for line in LINES)
TABLE = [(row[0], *cell) for row in ROWS for cell in zip(HEAD[1:], row[1:], strict=True)]


def square(element, vector=False, jitter=0.15, degree=None):
    cells, usual = ELEMENTS[element]
    domain, degree = create_mesh(*shuffled(*cells(8, 2, jitter))), degree or usual
    return fem.functionspace(domain, ("Lagrange" if degree else "DG", degree, (2,) * vector))


def centre(x):
    return np.abs(x).max(axis=0) < 0.2


def local(V):
    return stiffness(V) if V.ufl_element().degree else None


def energy(V, form):
    """Of u = x, tested with itself. On the whole plane it would be the area, 4."""
    x = dof_points(V)[:, 0]
    return x @ dense(ds.assemble_matrix(form)) @ x


def free_energy(V):
    """The mean of z₁² (2 − |z₁|) (2 − |z₂|) over the disc, over that of z₁². P0 is rougher."""
    exact = 4 - 32 * HORIZON / (5 * np.pi) + 2 * HORIZON**2 / (3 * np.pi)
    return pytest.approx(exact, rel=3 * TOL if V.ufl_element().degree else 0.3)


def row_splice(element, vector=False, kernel=KERNEL):
    V = square(element, vector)

    def plane(x):
        return x[:2] + 2 * x[0] if vector else 1 + x[0] - x[1]

    u, v = arguments(V)
    strain = ufl.sym(ufl.grad(u)) if vector else None
    form = (
        ufl.inner(2 * strain + ufl.tr(strain) * ufl.Identity(2), ufl.grad(v)) * ufl.dx
        if vector
        else stiffness(V)
    )
    a = ds.splice(form, kernel, ds.NonlocalRegion(V, centre), tol=TOL)
    L = ufl.inner(fem.Function(V), v) * ufl.dx
    assert max_error(linear_problem(a, L, [fix(V, plane)], None).solve(), plane) < 10 * TOL


def conservative(element):
    V = square(element)
    a = ds.splice(local(V), KERNEL, ds.NonlocalRegion(V, centre), conservative=True, tol=TOL)
    assert energy(V, a) == pytest.approx(4)


def exterior(element, name, weight=None):
    V = square(element)
    a = ds.splice(
        None, KERNEL, ds.NonlocalRegion(V, everywhere), exterior=name, weight=weight, tol=TOL
    )
    assert energy(V, a) / (3 if weight else 1) == free_energy(V)


def infinite(element, order=0.25):
    """The kernel's tail beyond a horizon that spans the mesh is a multiple of the mass matrix."""
    V = square(element)
    w = interpolate(V, lambda x: np.prod(1 - x[:2] ** 2, axis=0))

    def value(kernel):
        a = ds.splice(
            None, kernel, ds.NonlocalRegion(V, lambda x: np.abs(x).max(axis=0) < 0.999), tol=TOL
        )
        return ds.assemble_vector(a.action(w)).dot(w.x.petsc_vec)

    constant = 4**0.25 * math.gamma(1.25) / (np.pi * abs(math.gamma(-0.25)))
    tail = (
        constant * 4 * np.pi / 3**0.5 * COMM.allreduce(fem.assemble_scalar(fem.form(w**2 * ufl.dx)))
    )
    cut = value(ds.FractionalKernel(order, 3.0, fractional_constant=True))
    assert value(ds.FractionalKernel(0.25, np.inf)) == pytest.approx(cut + tail, rel=5 * TOL)


def any_material(element):
    """A tensor leaves a linear function's flux constant, so that has the local energy."""
    V = square(element)
    u, v = arguments(V)
    form = (3 * u.dx(0) * v.dx(0) + u.dx(1) * v.dx(1)) * ufl.dx
    assert energy(
        V, ds.splice(form, KERNEL, ds.NonlocalRegion(V, centre), tol=TOL)
    ) == pytest.approx(12)


def convolution(element):
    V = square(element)
    form = ds.convolution(ds.TwoPointKernel(lambda x, y: 1 + x[0] ** 2 * y[1] ** 2), *arguments(V))
    assert dense(ds.assemble_matrix(form)).sum() == pytest.approx(16 + 16 / 9, rel=1e-4)


def matrix_free(element):
    V = square(element)
    a = mass(V) + ds.splice(None, KERNEL, ds.NonlocalRegion(V, centre), conservative=False)
    solutions = [
        ds.LinearProblem(a, load(V), matrix_free=free, petsc_options_prefix="m_").solve()
        for free in (True, False)
    ]
    assert max_error(*solutions) < 1e-4


def convolve(element):
    V = square(element)
    w = ds.convolve(ds.ConstantKernel(4.0), interpolate(V, lambda x: 2 + 0 * x[0]), average=True)
    assert ds.assemble_scalar(w**3 * ufl.dx) == pytest.approx(32)


def two_point_operator(element):
    """Of u = 1, only the kernel's integral beyond the mesh remains."""
    V = square(element)
    kernel = ds.TwoPointKernel(lambda x, y: 2 + y[0] - x[0], 3.0)
    A = ds.assemble_nonlocal_matrix(V, kernel, tol=TOL)
    free = ds.assemble_nonlocal_matrix(V, kernel, exterior="free", tol=TOL)
    assert np.abs(dense(free).sum(axis=1)).max() < 1e-10
    masses, sums = dense(ds.assemble_matrix(mass(V))), dense(A).sum(axis=1)
    expected = masses @ (18 * np.pi - 8 + 4 * dof_points(V)[:, 0]) * dense(A).any(axis=1)
    assert sums == pytest.approx(expected, abs=5 * TOL * expected.max())


def heavy_tail(element):
    """The integral of 1 / (1 + r²)² beyond r = 3 is π / 10."""
    V = square(element)
    kernels = (
        ds.RadialKernel(lambda r: (1 + r * r) ** -2, R, normalize=False) for R in (np.inf, 3)
    )
    whole, cut = (dense(ds.assemble_nonlocal_matrix(V, k, tol=TOL)) for k in kernels)
    tail = np.pi / 10 * dense(ds.assemble_matrix(mass(V))) * cut.any(axis=1)[:, None]
    assert np.abs(whole - cut - tail).sum(axis=1).max() < 2 * TOL * np.abs(cut).sum(axis=1).max()


def outer_value(element):
    V = square(element)
    a = ds.splice(None, KERNEL, ds.NonlocalRegion(V, everywhere), exterior=2.0, tol=TOL)
    bcs = [fix(V, lambda x: 2 + 0 * x[0])] if V.ufl_element().degree else []
    assert max_error(linear_problem(a, load(V, 1e-30), bcs).solve(), lambda x: 2 + 0 * x[0]) < 1e-9


def periodic(element):
    """Each wave is an eigenfunction."""
    cells, degree = ELEMENTS[element]
    V = fem.functionspace(torus(cells), ("Lagrange" if degree else "DG", degree))
    a = ds.splice(None, KERNEL, ds.NonlocalRegion(V, everywhere), tol=TOL)
    w, z = interpolate(V, lambda x: np.sin(np.pi * x[0])), np.pi * HORIZON
    ratio = ds.assemble_scalar(ufl.action(a.action(w), w)) / ds.assemble_scalar(w * w * ufl.dx)
    exact = 8 / HORIZON**2 * (1 - 2 * special.j1(z) / z)
    assert ratio == pytest.approx(exact, rel=0.01 if degree else 0.15)


def torus(cells):
    x, corners = cells(12, 2, 0.0)
    return merged_mesh(x, corners, lambda x: np.where(x > 0.999, -1.0, x))


def surface(element):
    """A turned square has the convolution of a flat one."""
    cells, degree = ELEMENTS[element]
    x, corners = cells(4, 2, 0.1)
    turned = x @ np.array([[0.6, 0.0, 0.8], [0.0, 1.0, 0.0]])
    kind = "triangle" if corners.shape[1] == 3 else "quadrilateral"
    totals = []
    for points in (x, turned):
        shapes = ufl.Mesh(basix.ufl.element("Lagrange", kind, 1, shape=points.shape[1:]))
        domain = compat.create_mesh(
            COMM,
            corners[: None if COMM.rank == 0 else 0],
            shapes,
            points[: None if COMM.rank == 0 else 0],
        )
        V = fem.functionspace(domain, ("Lagrange" if degree else "DG", degree))
        totals.append(dense(ds.assemble_convolution_matrix(V, KERNEL, tol=TOL)).sum())
    assert totals[1] == pytest.approx(totals[0], rel=TOL)


CHECKS = {
    "`convolve`": convolve,
    "operator of a `TwoPointKernel`": two_point_operator,
    "heavy tail": heavy_tail,
    "value outside the mesh": outer_value,
    "periodic mesh": periodic,
    "convolution on a surface": surface,
    "row splice": row_splice,
    "conservative coupling": conservative,
    "bonds": lambda element: row_splice(element, True, ds.BondBasedKernel(HORIZON)),
    "free exterior": lambda element: exterior(element, "free"),
    "opaque exterior": lambda element: exterior(element, "opaque"),
    "weight": lambda element: exterior(element, "free", lambda x, y: 3 + 0 * x[0]),
    "infinite horizon": infinite,
    "variable order": lambda element: infinite(element, lambda x, y: 0.25 + 0 * x[0]),
    "any material": any_material,
    "convolution": convolution,
    "matrix-free": matrix_free,
}


@pytest.mark.parametrize(("feature", "element", "answer"), TABLE)
def test_the_table(feature, element, answer):
    if answer.startswith("yes"):
        CHECKS[feature](element)
    else:
        with pytest.raises((ValueError, NotImplementedError), match=r"P0|P1|element|triangles"):
            CHECKS[feature](element)


@pytest.mark.parametrize(
    ("element", "degree"), [("P2, P3", 2), ("P2, P3", 3), ("Q1 to Q3", 2), ("Q1 to Q3", 3)]
)
def test_the_quadratic_patch_test_and_its_picture(element, degree):
    V = square(element, degree=degree, jitter=0.1)

    def bowl(x):
        return x[0] ** 2 + x[0] * x[1]

    region = ds.NonlocalRegion(V, lambda x: np.abs(x - 0.01).max(axis=0) < 0.1)
    a = ds.splice(stiffness(V), KERNEL, region, tol=TOL)
    u = linear_problem(a, load(V, -2.0), [fix(V, bowl)], None).solve()
    assert max_error(u, bowl) < TOL
    axes = plot_solution(interpolate(V, bowl), region)
    assert axes is None or axes.collections[0].get_clim() == pytest.approx((-0.25, 2), abs=2e-3)
