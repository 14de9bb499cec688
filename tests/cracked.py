"""Specimens for the tests of fracture."""

import sys

import numpy as np
import ufl
from dolfinx import fem
from helpers import COMM, ROOT, elasticity, grid, space

from dolfinx_splice.fracture import ExplicitProblem, FractureModel, QuasiStaticProblem

sys.path[:0] = [str(ROOT / "demos"), str(ROOT / "benchmarks")]

from specimens import grip  # noqa: E402

NOTCH = {
    2: [(-2, 0.01), (-0.4, 0.01)],
    3: [(-2, 0.01, -2), (-0.4, 0.01, -2), (-0.4, 0.01, 2), (-2, 0.01, 2)],
}


def notched(n=20, dim=2, comm=COMM, energy=1.0, **options):
    """The model of (-1, 1)^dim with an edge crack, its grips, and the pull of its top."""
    V = space(*grid(n, dim, 0.2), vector=True, comm=comm)
    model = FractureModel(elasticity(V, 1.0, 0.25), energy, **{"cracks": [NOTCH[dim]], **options})
    pull = fem.Constant(V.mesh, 0.0)
    bcs = [grip(V, 1, lambda x: x[1] > 0.999, pull)]
    bcs += [grip(V, 1, lambda x: x[1] < -0.999), grip(V, 0, lambda x: np.abs(x[1]) > 0.999)]
    return model, bcs + [grip(V, axis, lambda x: x[2] < -0.999) for axis in range(2, dim)], pull


def in_motion(**options):
    model, bcs, pull = notched(**options)
    return ExplicitProblem(model, density=1.0, bcs=bcs, damping=0.2), pull


def at_rest(**options):
    model, bcs, pull = notched(**options)
    return QuasiStaticProblem(model, bcs=bcs, petsc_options_prefix="rest_"), pull


def pull_for(problem, pull, steps, speed=0.2):
    pull.value = speed * (problem.t + steps * problem.dt)
    problem.step(steps)


def traction(V, size):
    """On the top."""
    y = ufl.SpatialCoordinate(V.mesh)[1]
    return ufl.conditional(y > 0.999, size, 0.0) * ufl.TestFunction(V)[1] * ufl.ds
