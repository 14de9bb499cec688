"""Ctrl-C reaches the caller and harms nothing, and long work says that it is under way."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, box, fix, linear_problem, load, max_error, stiffness

import dolfinx_splice as ds
from dolfinx_splice import progress

alone = pytest.mark.skipif(COMM.size > 1, reason="under MPI, Ctrl-C ends the job")
PACKAGE = str(Path(ds.__file__).parent)
STRICT = {"ksp_error_if_not_converged": True, "snes_error_if_not_converged": True}


@pytest.fixture(autouse=True)
def pythons_own_handler():
    """A shell makes a job in the background ignore SIGINT, and gmsh can make it fatal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def with_signal_at(call, moment):
    """Send SIGINT as the package enters or leaves a function for that time. Counts those times."""
    count = 0

    def watch(frame, event, _):
        nonlocal count
        if event in ("call", "c_return") and frame.f_code.co_filename.startswith(PACKAGE):
            count += 1
            if count == moment:
                sys.setprofile(None)
                signal.raise_signal(signal.SIGINT)

    sys.setprofile(watch)
    try:
        call()
    finally:
        sys.setprofile(None)
    return count


def setting(kind):
    """A problem, and a function that changes its region and its material to the k-th."""
    V = box(24 if kind == "matrix-free" else 8, jitter=0.2)
    u, v, kappa = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    region, x = ds.NonlocalRegion(V), ufl.SpatialCoordinate(V.mesh)
    weight = 1 + kappa * ufl.conditional(x[1] > 0, 1.0, 0.0) if kind == "weight" else None
    options = {"weight": weight, "conservative": kind == "conservative", "check_local_limit": False}
    a = ds.splice(stiffness(V), ds.ConstantKernel(0.5), region, tol=1e-2, **options)
    if kind == "linear":
        problem = linear_problem(a, load(V), [fix(V)], None, u=u)
    else:
        problem = ds.NonlinearProblem(
            a.action(u) + (u**3 - 5) * v * ufl.dx,
            u,
            bcs=[fix(V)],
            petsc_options_prefix="stopped_",
            petsc_options=STRICT if kind == "strict" else None,
            matrix_free=kind == "matrix-free",
        )

    def change(k):
        region.update(lambda x: np.hypot(x[0] - 0.3 * (-1) ** k, x[1]) < 0.6)
        kappa.value, u.x.array[:] = 1.0 + k % 2, 0.0

    return problem, change


@alone
@pytest.mark.parametrize("kind", ["linear", "strict", "weight", "conservative", "matrix-free"])
def test_the_solve_after_an_interrupt_is_right(kind):
    (problem, change), exact = setting(kind), []
    for k in range(4):
        change(k)
        moments = with_signal_at(problem.solve, 0)
        exact.append(problem.u.copy())
    handler, interrupted = signal.getsignal(signal.SIGINT), 0
    for k, moment in enumerate(np.random.default_rng(0).integers(1, moments, 40)):
        change(k)
        try:
            assert with_signal_at(problem.solve, moment) < moment  # This solve was shorter.
        except KeyboardInterrupt:
            interrupted += 1
        assert signal.getsignal(signal.SIGINT) is handler
        assert max_error(problem.solve(), exact[k % 2]) < 1e-8
    assert interrupted > 20


@alone
def test_an_interrupt_stops_the_iterations_and_leaves_u_alone():
    V = box(40)
    problem = linear_problem(stiffness(V), load(V), [fix(V)], {"pc_type": "none"})
    moments = [3]
    problem.solver.setMonitor(lambda _, k, r: k in moments and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        problem.solve()
    assert problem.solver.getIterationNumber() < 6
    assert not problem.u.x.array.any()
    moments.clear()
    problem.solve()
    assert problem.solver.getIterationNumber() > 30


JOB = """
import os, signal, threading
from mpi4py import MPI
from dolfinx import fem, mesh
import dolfinx_splice as ds

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4, mesh.CellType.hexahedron)
V = fem.functionspace(cube, ("Q", 3))
if MPI.COMM_WORLD.rank == 0:
    threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)).start()
ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.5), exterior="free", tol=1e-6)
"""


@alone
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.slow
def test_an_assembly_of_hours_ends_when_one_rank_is_interrupted(ranks):
    launcher = Path(sys.executable).with_name("mpirun")
    if not launcher.exists():
        pytest.skip("the environment has no mpirun of its own")
    command = [launcher, "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-c", JOB]
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("PMI_", "OMPI_"))}
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, env=environment)
    assert result.returncode != 0
    assert "KeyboardInterrupt" in result.stderr or ranks > 1


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("is_terminal", "delay", "shown", "expected"),
    [
        (True, 0, None, True),
        (True, 99, None, False),
        (False, 0, None, False),
        (True, 0, False, False),
        (False, 99, True, True),
    ],
)
def test_long_work_shows_its_progress_on_a_terminal(
    is_terminal, delay, shown, expected, monkeypatch
):
    V, stream = box(6), Terminal() if is_terminal else io.StringIO()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_DELAY", delay)
    monkeypatch.setattr(progress, "_LAUNCHERS", ())
    ds.assemble_nonlocal_matrix(V, ds.ConstantKernel(0.5), tol=1e-2, progress=shown)
    assert ("nonlocal rows" in stream.getvalue()) == (expected and COMM.rank == 0)
    if shown is None:
        linear_problem(stiffness(V), load(V), [fix(V)], None).solve()
        assert ("linear solve" in stream.getvalue()) == (expected and COMM.rank == 0)


@alone
@pytest.mark.slow
def test_only_a_first_compilation_says_so(folder):
    code = "import numpy; from dolfinx_splice.geometry.loops import search as s\n"
    code += "s.sort_boxes(s.bounding_boxes(numpy.ones((2, 2, 3))))"
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder)}
    for lines in (1, 0):
        result = subprocess.run(
            [sys.executable, "-c", code],
            capture_output=True,
            text=True,
            env=environment,
            check=True,
        )
        assert result.stderr.count("compiling") == len(result.stderr.splitlines()) == lines
