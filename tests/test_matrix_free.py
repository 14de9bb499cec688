"""The operator on a grid, against the matrix and against the laws that the matrix keeps."""

import math

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from basix.ufl import mixed_element
from dolfinx import fem, mesh
from general import boxes, dense, dof_points, lattice, rows_at, shuffled
from helpers import (
    COMM,
    LU,
    arguments,
    box,
    central,
    everywhere,
    fix,
    gather,
    grid,
    inclusion,
    interpolate,
    linear_problem,
    load,
    mass,
    max_error,
    row_error,
    space,
    stiffness,
)

import dolfinx_splice as ds
from dolfinx_splice.backends.fft import plan
from dolfinx_splice.problems.preconditioners.coarse import CoarseGrid

CONSTANT, BONDS = ds.ConstantKernel(0.7), ds.BondBasedKernel(0.7)
FRACTIONAL, LAPLACIAN = ds.FractionalKernel(0.25, 0.7), ds.FractionalKernel(0.75, math.inf)
HAT = ds.RadialKernel(lambda r: (1 - 9 * r**2) * np.exp(-9 * r**2), math.inf, normalize=False)


@pytest.fixture
def always_a_grid(monkeypatch):
    """On meshes as small as these, the matrix itself would often be cheaper."""
    cost = plan._Costs.matrix
    monkeypatch.setattr(plan._Costs, "matrix", lambda self, r: cost(self, r) if r < 1 else 1e12)


def graded(n, dim):
    """Cells that shrink by a factor of 50 towards the boundary."""
    (x, cells), rate = grid(n, dim, 0.15), np.log(50) * n / (n - 2)
    return np.sign(x) * np.expm1(-rate * np.abs(x)) / np.expm1(-rate), cells


def form(V, kernel, kind, marker=everywhere, tol=1e-4):
    if kind == "convolution":
        return ds.convolution(kernel, *arguments(V), tol=tol)
    options = {"conservative": True} if kind == "conservative" else {"exterior": kind}
    return ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, marker), tol=tol, **options)


def fix_rim(V):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    rim = fem.locate_dofs_topological(V, topology.dim - 1, mesh.exterior_facet_indices(topology))
    return fem.dirichletbc(fem.Function(V), rim)


def shell(a, bcs=()):
    V = a.function_space
    return linear_problem(a, load(V, np.ones(V.value_shape)), list(bcs), None, matrix_free=True).A


def product(A, x, transpose=False):
    """With whole vectors."""
    source, image = A.createVecs()
    source.array[:] = x[slice(*source.getOwnershipRange())]
    (A.multTranspose if transpose else A.mult)(source, image)
    return np.concatenate(A.comm.tompi4py().allgather(image.array))


def probes(V, among):
    """Unknowns at a corner, an edge, the centre and elsewhere."""
    x = dof_points(V).repeat(V.dofmap.index_map_bs, axis=0)
    places = np.array([[-1, -1, -1], [0.1, 1, 0], [0, 0, 0], [0.6, -0.8, 0.3]])[:, : x.shape[1]]
    return among[np.linalg.norm(x[among] - places[:, None], axis=2).argmin(axis=1)]


CASES = {
    "1D": (lambda: box(40, 1, 0.25), CONSTANT, "zero"),
    "1D graded": (lambda: space(*graded(40, 1)), LAPLACIAN, "free"),
    "1D P3": (lambda: box(16, 1, 0.25, degree=3), FRACTIONAL, "conservative"),
    "constant": (lambda: box(12, 2, 0.25), CONSTANT, "zero"),
    "infinite": (lambda: box(12, 2, 0.25), LAPLACIAN, "zero"),
    "graded": (lambda: space(*graded(12, 2)), CONSTANT, "zero"),
    "graded infinite": (lambda: space(*graded(12, 2)), LAPLACIAN, "zero"),
    "free": (lambda: box(8, 2, 0.25), FRACTIONAL, "free"),
    "conservative": (lambda: box(10, 2, 0.25), CONSTANT, "conservative"),
    "bonds": (lambda: box(8, 2, 0.25, vector=True), BONDS, "zero"),
    "free bonds": (lambda: box(6, 2, 0.25, vector=True), BONDS, "free"),
    "conservative bonds": (lambda: box(8, 2, 0.25, vector=True), BONDS, "conservative"),
    "hat": (lambda: box(8, 2, 0.25), HAT, "convolution"),
    "singular convolution": (lambda: box(6, 2, 0.25), ds.InverseDistanceKernel(0.7), "convolution"),
    "nearly divergent": (lambda: box(40, 1, 0.25), ds.IntegrableKernel(0.95, 0.5), "convolution"),
    "P0": (lambda: box(8, 2, 0.25, degree=0), FRACTIONAL, "zero"),
    "P2": (lambda: space(*shuffled(*grid(5, 2, 0.2)), 2), CONSTANT, "zero"),
    "Q1": (lambda: space(*shuffled(*boxes(6, 2, 0.2))), CONSTANT, "free"),
    "3D": (lambda: box(4, 3, 0.15), ds.ConstantKernel(1.1), "zero"),
}


@pytest.mark.usefixtures("always_a_grid")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name == "Q1")) for name in CASES]
)
@pytest.mark.slow
def test_columns_are_those_of_the_matrix(name):
    create, kernel, kind = CASES[name]
    V, tol = create(), 1e-3 if name == "3D" else 1e-4
    bcs = [fix(V)] if kind == "zero" and V.ufl_element().degree else []
    A, exact = shell(form(V, kernel, kind, tol=tol), bcs), form(V, kernel, kind, tol=tol / 8)
    exact = dense(ds.assemble_matrix(exact, bcs))
    chosen = probes(V, np.flatnonzero(np.count_nonzero(exact, axis=0) > 1))
    found = np.array([product(A, unit) for unit in np.eye(len(exact))[chosen]])
    assert 1e-12 < row_error(found, exact.T[chosen]) < tol
    assert A.isSymmetricKnown() == (True, True)
    if kind in ("free", "conservative"):
        x, size = dof_points(V), np.abs(exact).sum(axis=1).max()
        motion = x[:, ::-1] * [1, -1] + 1 if V.value_shape else np.ones(len(x))
        assert np.abs(product(A, motion.ravel())).max() < 1e-11 * size


@pytest.mark.usefixtures("always_a_grid")
@pytest.mark.parametrize(
    ("shape", "dim", "n", "degree", "kernel", "tol"),
    [
        ("plain", 1, 192, 0, ds.FractionalKernel(0.0695, math.inf), 3.2e-4),
        ("regular", 2, 24, 1, ds.ConstantKernel(4.178), 3e-3),
        ("regular", 2, 28, 1, ds.IntegrableKernel(1.912, 5.441), 2.6e-6),
        ("regular", 2, 34, 0, ds.ConstantKernel(8.301), 2.1e-4),
        ("regular", 2, 26, 2, ds.ConstantKernel(5.876), 1.7e-3),
        ("regular", 2, 18, 1, ds.RadialKernel(lambda r: (1 + 120 * r**2) ** -1.5, 3.0), 2e-4),
        ("regular", 2, 24, 1, ds.RadialKernel(lambda r: abs(r - 2.52) < 0.01, 6.0), 1e-3),
        ("alternating", 2, 16, 1, ds.RadialKernel(lambda r: 1 + 1e4 * (r < 0.01), 3.0), 3e-4),
        ("plain", 1, 1024, 0, ds.RadialKernel(lambda r: 1e-4 + (abs(r - 401.3) < 0.25), 441), 1e-3),
        ("plain", 2, 18, 1, ds.BondBasedKernel(4.903, alpha=3.194), 3.7e-4),
        ("thin alternating", 2, 16, 1, ds.ConstantKernel(3.0), 3.7e-4),
        ("regular", 3, 16, 1, ds.ConstantKernel(3.92), 1.5e-3),
    ],
)
def test_columns_on_lattices(shape, dim, n, degree, kernel, tol):
    """Each is among the worst known. The fixed dofs are beyond their reach."""
    x, cells = lattice(shape.removeprefix("thin "), n, dim)
    x[:, 0] *= 19.43 if shape.startswith("thin") else 1.0
    V = space(x, cells, degree, isinstance(kernel, ds.BondBasedKernel))
    A, x = shell(form(V, kernel, "zero", tol=tol), [fix_rim(V)] if degree else []), dof_points(V)
    rows, size = central(x - 0.1, 3 if shape.startswith("thin") else 6), V.dofmap.index_map_bs
    exact = rows_at(V, x, rows, ds.assemble_nonlocal_matrix, kernel, tol=tol / 10)
    units = np.arange(size * len(x)) == (size * rows[:, None] + np.arange(size)).reshape(-1, 1)
    assert row_error(np.array([product(A, unit) for unit in units]), exact) < tol


@pytest.mark.usefixtures("always_a_grid")
@pytest.mark.parametrize(("kernel", "kind"), [(FRACTIONAL, "zero"), (CONSTANT, "conservative")])
def test_a_region_that_moves_and_the_transpose(kernel, kind):
    V = box(12, 2, 0.25)
    region = ds.NonlocalRegion(V, inclusion)
    a = mass(V) + ds.splice(stiffness(V), kernel, region, conservative=kind == "conservative")
    free, assembled = (
        linear_problem(a, load(V), [fix(V)], None, matrix_free=flag) for flag in (True, False)
    )
    x = np.random.default_rng(0).normal(size=13**2)
    for marker in (inclusion, lambda x: x[0] > 0.1):
        region.update(marker)
        assert max_error(free.solve(), assembled.solve()) < 2e-5
        found, exact = (product(problem.A, x, transpose=True) for problem in (free, assembled))
        assert np.abs(found - exact).sum() < 1e-4 * np.abs(exact).sum()
        assert free.solver.getIterationNumber() <= 25


@pytest.mark.usefixtures("always_a_grid")
@pytest.mark.parametrize(
    ("dim", "n", "kernel"), [(1, 30, LAPLACIAN), (2, 8, FRACTIONAL), (3, 3, ds.ConstantKernel(1.5))]
)
def test_the_ranks_do_not_matter(dim, n, kernel):
    images = []
    for comm in (COMM, MPI.COMM_SELF):
        V = box(n, dim, 0.2, comm=comm)
        u, image = interpolate(V, lambda x: np.sin(9 * x[0] + 5 * x[1])), fem.Function(V)
        shell(form(V, kernel, "zero", tol=1e-3), [fix(V)]).mult(u.x.petsc_vec, image.x.petsc_vec)
        images.append(gather(image))
    assert images[0] == pytest.approx(images[1], abs=1e-11)


@pytest.mark.usefixtures("always_a_grid")
def test_the_conservative_patch_test_holds_to_rounding():
    V = box(8, 2, 0.25, vector=True)
    x = (dof_points(V) @ [[1, 2], [-3, 0.5]]).ravel()
    found = product(shell(form(V, BONDS, "conservative", lambda x: x[0] > -0.4)), x)
    assert found == pytest.approx(dense(ds.assemble_matrix(stiffness(V))) @ x, abs=1e-11)


@pytest.mark.usefixtures("always_a_grid")
def test_newton_on_a_mixed_space_with_a_convolution():
    V = box(8, 2, 0.25)
    W, solutions = fem.functionspace(V.mesh, mixed_element([V.ufl_element()] * 2)), []
    for flag in (True, False):
        w = fem.Function(W)
        (c, m), (p, q), x = ufl.split(w), ufl.TestFunctions(W), ufl.SpatialCoordinate(V.mesh)
        diffusion = ufl.inner(ufl.grad(c), ufl.grad(p)) * ufl.dx
        F = ((c + c**3 - m - x[0]) * p + m * q) * ufl.dx - ds.convolution(HAT, ufl.tanh(c), q)
        F += ds.splice(
            diffusion, CONSTANT, ds.NonlocalRegion(W.sub(0), everywhere), exterior="free"
        )
        problem = ds.NonlinearProblem(F, w, matrix_free=flag, petsc_options_prefix="n_")
        solutions.append(problem.solve())
        assert problem.solver.getIterationNumber() <= 5
    assert 1e-12 < max_error(*solutions) < 1e-4


@pytest.mark.parametrize("s", [0.1, 0.9])
def test_the_fractional_laplacian_far_beyond_a_matrix(s):
    """Long waves see a small difference of large terms, so any bias in those would show."""
    V = box(20_000, 1, 0.25)
    problem = linear_problem(
        form(V, ds.FractionalKernel(s, math.inf), "zero"), load(V), [fix(V)], None, matrix_free=True
    )
    peak = math.sqrt(np.pi) / (4**s * math.gamma(0.5 + s) * math.gamma(1 + s))
    assert gather(problem.solve()).max() == pytest.approx(peak, rel=2e-4)
    assert problem.solver.getIterationNumber() <= 30


@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}])
def test_an_inclusion_with_a_wide_horizon(options):
    V = box(3000, 1, 0.25)
    a = form(V, ds.ConstantKernel(0.2), "zero", inclusion)
    problem = linear_problem(
        a, load(V, -2.0), [fix(V, lambda x: x[0] ** 2)], options, matrix_free=True
    )
    assert max_error(problem.solve(), lambda x: x[0] ** 2) < 1e-4
    assert options or problem.solver.getIterationNumber() <= 25
    pc, (x, y) = problem.solver.getPC(), problem.A.createVecs()
    if options is None:
        x.setRandom()
        z = x.duplicate()
        pc.apply(x, y)
        pc.applyTranspose(y, z)
        assert z.dot(x) == pytest.approx(y.dot(y), rel=1e-9)


@pytest.mark.parametrize("kind", ["zero", "free"])
def test_long_waves_from_a_coarse_grid_until_there_are_local_rows(kind):
    """The mesh has a hole, so some of the grid's hats miss it."""
    x, cells = grid(80, jitter=0.2)
    cells = cells[np.linalg.norm(x[cells].mean(axis=1) - 0.3, axis=1) > 0.4]
    used, cells = np.unique(cells, return_inverse=True)
    V = space(x[used], cells.reshape(-1, 3))
    region = ds.NonlocalRegion(V, everywhere)
    a = ds.splice(stiffness(V), ds.ConstantKernel(2.0), region, exterior=kind, tol=1e-3)
    bcs, exact = [fix_rim(V)], interpolate(V, lambda x: np.sin(x[0] + 2 * x[1]))
    bcs[0].set(exact.x.array)
    exact.x.scatter_forward()
    problem = linear_problem(a, a.action(exact), bcs, None, matrix_free=True)
    for is_coarse in (True, False):
        assert max_error(problem.solve(), exact) < 1e-6
        assert problem.solver.getIterationNumber() <= 40
        assert (
            isinstance(problem.solver.getPC().getPythonContext().plan.grid, CoarseGrid) == is_coarse
        )
        region.update(lambda x: x[0] > -0.5)
        problem.u.x.array[:] = 0.0


@pytest.mark.parametrize("turn", [0.0, 0.3])
def test_few_iterations_however_the_coarse_grid_meets_the_boundary(turn):
    x, cells = grid(300, jitter=0.15)
    V = space(x @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]], cells)
    a, bcs = form(V, ds.ConstantKernel(0.25), "zero"), [fix_rim(V)]
    problem = linear_problem(a, load(V), bcs, None, matrix_free=True)
    problem.solve()
    assert isinstance(problem.solver.getPC().getPythonContext().plan.grid, CoarseGrid)
    assert problem.solver.getIterationNumber() <= 17


def test_a_floating_body_with_cg():
    V = box(16, 2, 0.25)
    L = ufl.SpatialCoordinate(V.mesh)[0] * ufl.TestFunction(V) * ufl.dx
    a, solutions = form(V, CONSTANT, "conservative"), []
    for flag in (True, False):
        problem = linear_problem(a, L, [], {"ksp_type": "cg"}, matrix_free=flag)
        problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
        solutions.append(problem.solve())
    assert max_error(*solutions) < 1e-4


def test_what_has_no_grid_is_refused():
    V = box(4, 2, 0.2)
    region, variable = (
        ds.NonlocalRegion(V, everywhere),
        ds.FractionalKernel(lambda x, y: 0.5 + 0 * x[0], 0.5),
    )
    for a in (
        ds.splice(None, CONSTANT, region, exterior="opaque"),
        ds.splice(None, CONSTANT, region, weight=lambda x, y: 1 + x[0] * y[0]),
        ds.splice(None, variable, region),
        ds.convolution(ds.TwoPointKernel(lambda x, y: x[0]), *arguments(V)),
    ):
        with pytest.raises(ValueError, match="matrix_free=False"):
            linear_problem(mass(V) + a, load(V), [fix(V)], None, matrix_free=True).solve()
    with pytest.raises(ValueError, match="cannot be factored"):
        linear_problem(form(V, CONSTANT, "zero"), load(V), [fix(V)], LU, matrix_free=True).solve()


@pytest.mark.parametrize("jitter", [0.0, 0.1])
def test_a_matrix_beyond_memory_goes_matrix_free_unless_the_solver_needs_it(monkeypatch, jitter):
    monkeypatch.setattr("dolfinx_splice.la.capacity.available_memory", lambda: 3e7)
    V = box(80, 2, jitter)
    a = mass(V) + 0.01 * form(V, ds.ConstantKernel(0.5), "zero")
    with pytest.raises(MemoryError, match=r"entries.*GB.*matrix-free"):
        linear_problem(a, load(V), [fix(V)], LU).solve()
    problem = linear_problem(a, load(V), [fix(V)], None)
    with pytest.warns(ds.SpliceWarning, match="solved matrix-free"):
        assert np.median(gather(problem.solve())) == pytest.approx(1.0, abs=0.05)
    assert problem.matrix_free


@pytest.mark.parametrize("conservative", [False, True])
def test_so_does_one_that_cannot_be_renewed_after_a_small_move(monkeypatch, conservative):
    V, kernel = box(40, 2, 0.1), ds.ConstantKernel(0.7)
    region = ds.NonlocalRegion(V, lambda x: x[0] < 0.78)
    a = mass(V) + ds.splice(stiffness(V), kernel, region, conservative=conservative, tol=1e-3)
    stored, default = (
        linear_problem(a, load(V), [fix(V)], None, matrix_free=f) for f in (False, None)
    )
    before = gather(default.solve())
    size = 12 * default.A.getInfo()["nz_used"]
    region.update(lambda x: x[0] < 0.85)
    with monkeypatch.context() as short:
        short.setattr("dolfinx_splice.backends.cache.UNCHECKED_ENTRIES", 0)
        short.setattr("dolfinx_splice.la.capacity.available_memory", lambda: 1.7 * size)
        with pytest.raises(MemoryError, match=r"entries.*GB.*matrix-free"):
            stored.solve()
        with pytest.warns(ds.SpliceWarning, match="solved matrix-free"):
            found = gather(default.solve())
    exact = gather(stored.solve())
    assert default.matrix_free
    assert np.abs(found - exact).max() < 0.1 * np.abs(before - exact).max()


def test_a_grid_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setattr("dolfinx_splice.la.capacity.available_memory", lambda: 1e5)
    V = box(24, 2, 0.1)
    with pytest.raises(MemoryError, match="grid follows the smallest cells"):
        linear_problem(form(V, CONSTANT, "zero"), load(V), [fix(V)], None, matrix_free=True).solve()
