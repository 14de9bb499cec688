"""What a script drops is freed without Python's collector, which counts objects, not bytes."""

import gc
from weakref import WeakSet

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, box, everywhere, fix, inclusion, load, mass, stiffness

import dolfinx_splice as ds
from dolfinx_splice.backends.fft import far
from dolfinx_splice.geometry.space import Space


@pytest.fixture
def watch(monkeypatch):
    """Gives, for a class, the set of its new objects that are alive."""

    def start(kind):
        alive, initialise = WeakSet(), kind.__init__

        def record(self, *arguments, **options):
            initialise(self, *arguments, **options)
            alive.add(self)

        monkeypatch.setattr(kind, "__init__", record)
        return alive

    gc.disable()
    yield start
    gc.enable()


def problem_on(V, kernel, nonlinear=False, marker=everywhere, options=None, **more):
    matrix_free, L = more.pop("matrix_free", False), load(V, np.ones(V.value_shape))
    a = mass(V) + ds.splice(stiffness(V), kernel, ds.NonlocalRegion(V, marker), **more)
    common = {"bcs": [fix(V)], "petsc_options_prefix": "release_", "petsc_options": options}
    if not nonlinear:
        return ds.LinearProblem(a, L, matrix_free=matrix_free, **common)
    u = fem.Function(V)
    F = a.action(u) + u**3 * ufl.TestFunction(V) * ufl.dx - L
    return ds.NonlinearProblem(F, u, matrix_free=matrix_free, **common)


def count_left(spaces):
    """After the next assembly. Every source of rows holds a space."""
    ds.assemble_nonlocal_matrix(box(4), ds.ConstantKernel(0.3))
    return COMM.allreduce(len(spaces))


@pytest.mark.parametrize("matrix_free", [False, True])
@pytest.mark.parametrize(
    ("space", "options"),
    [
        ({}, {}),
        ({}, {"exterior": "free"}),
        ({}, {"nonlinear": True}),
        ({}, {"conservative": True}),
        ({"degree": 2}, {"conservative": True}),
    ],
    ids=["zero", "free", "nonlinear", "conservative", "conservative P2"],
)
def test_a_dropped_problem_is_freed(watch, space, options, matrix_free):
    V, spaces, grids = box(200, 1, 0.2, **space), watch(Space), watch(far.Grid)
    problem = problem_on(V, ds.ConstantKernel(0.5), matrix_free=matrix_free, **options)
    problem.solve()
    assert count_left(spaces) > 0
    assert len(grids) == matrix_free
    del problem
    assert count_left(spaces) == len(grids) == 0


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_problem_that_failed_is_freed(watch, nonlinear):
    V, spaces = box(8), watch(Space)
    solver = "snes" if nonlinear else "ksp"
    options = {"ksp_max_it": 1, "pc_type": "jacobi", f"{solver}_error_if_not_converged": True}
    problem = problem_on(V, ds.ConstantKernel(0.3), nonlinear, inclusion, options)
    with pytest.raises(RuntimeError, match="did not converge"):
        problem.solve()
    del problem
    assert count_left(spaces) == 0


def test_a_moved_mesh_keeps_one_grid(watch):
    V, grids = box(200, 1, 0.2), watch(far.Grid)
    problem = problem_on(V, ds.ConstantKernel(0.5), matrix_free=True)
    for _ in range(5):
        V.mesh.geometry.x[:] *= 0.99
        problem.solve()
    problem.solve()
    assert len(grids) == 1


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_sweep_needs_room_for_one_problem_only(monkeypatch, watch, nonlinear):
    """Each problem is created while the name still holds the last one."""
    V, grids, peaks = box(200, 1, 0.2), watch(far.Grid), []

    def require_memory(comm, _):
        if comm.allreduce(len(grids)):
            raise MemoryError("Another grid has the memory.")

    monkeypatch.setattr(far, "require_grid_memory", require_memory)
    for horizon in (0.4, 0.5, 0.6):
        problem = problem_on(V, ds.ConstantKernel(horizon), nonlinear, matrix_free=True)
        peaks.append(max(COMM.allgather(problem.solve().x.array.max(initial=0.0))))
        assert len(grids) == 1
    assert peaks == sorted(set(peaks))  # A longer horizon is softer.
