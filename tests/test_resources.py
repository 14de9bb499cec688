"""Long runs neither grow nor use up MPI's communicators, of which MPICH has 2048."""

import gc

import numpy as np
import psutil
import pytest
from dolfinx import fem
from helpers import COMM, box, fix, inclusion, linear_problem, load, mass, stiffness

import dolfinx_splice as ds

pytestmark = pytest.mark.long


def growth(step):
    """Megabytes gained from step 200 to step 1000."""
    for k in range(1000):
        if k == 200:
            gc.collect()
            before = psutil.Process().memory_info().rss
        step(k)
    gc.collect()
    return max(COMM.allgather(psutil.Process().memory_info().rss - before)) / 1e6


def test_a_thousand_steps_with_a_moving_region():
    V = box(16)
    region = ds.NonlocalRegion(V, inclusion)
    a = mass(V) + ds.splice(stiffness(V), ds.ConstantKernel(0.3), region)
    problem = linear_problem(a, load(V), [fix(V)], None)

    def step(k):
        region.update(lambda x: np.hypot(x[0] - np.cos(k) / 2, x[1] - np.sin(k) / 2) < 0.3)
        problem.solve()

    assert growth(step) < 5


def test_a_thousand_problems():
    V = box(16)
    local, L, bcs = stiffness(V), load(V), [fix(V)]

    def step(_):
        a = ds.splice(local, ds.ConstantKernel(0.3), ds.NonlocalRegion(V, inclusion))
        linear_problem(a, L, bcs, None).solve()

    assert growth(step) < 5


def test_a_thousand_problems_of_all_kinds_on_meshes_of_their_own():
    def step(k):
        V = box(8)
        a = ds.splice(stiffness(V), ds.ConstantKernel(0.3), ds.NonlocalRegion(V, inclusion))
        L, u = load(V), fem.Function(V)
        common = {"bcs": [fix(V)], "petsc_options_prefix": "own_"}
        ds.assemble_vector(a.action(u))
        (
            lambda: ds.LinearProblem(a, L, **common),
            lambda: ds.LinearProblem(a, L, matrix_free=True, **common),
            lambda: ds.NonlinearProblem(a.action(u) - L, u, **common),
            lambda: ds.OptimizationProblem(a, L, **common),
        )[k % 4]().solve()

    assert growth(step) < 5
