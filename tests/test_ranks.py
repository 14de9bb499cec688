"""Terms drawn at random give the same on all ranks as on one, for uneven meshes and data."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from general import boxes, shuffled
from helpers import COMM, create_mesh, grid, interpolate, stiffness

import dolfinx_splice as ds

KINDS = (
    "convolution",
    "two points",
    "rectangular",
    "zero",
    "free",
    "opaque",
    "weight",
    "conservative",
)
ELEMENTS = [("DG", 0), ("Lagrange", 1), ("Lagrange", 2), ("DG", 1)]
TOL = 1e-2


def uneven(rng):
    """A function with waves of a few cells, and a jump."""
    waves, phases = rng.normal(0, 4, (4, 3)), rng.uniform(0, 6, (4, 1))
    return lambda x: np.sin(waves @ x + phases).sum(axis=0) + 3 * (x[0] + x[1] > 0.2137)


def moments(seed, comm):
    """The drawn term, applied to an uneven function and tested with several others."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    dim, horizon = rng.choice([1, 2, 2]), rng.uniform(0.2, 0.35)
    x, cells = shuffled(*rng.choice([grid, grid, boxes])(60 if dim == 1 else 9, dim, 0.2), seed)
    x += 0.1 * np.sin(np.pi * x)
    # Stripes give each rank columns on both sides of its own, and one rank far more work.
    stripes = np.digitize(x[cells].mean(axis=1)[:, 0], np.sort(rng.uniform(-1, 1, 4)))
    domain = create_mesh(x, cells, comm, rng.permutation(5)[stripes] % comm.size)
    first, second = rng.choice(4, 2, replace=False)
    if kind not in KINDS[:3]:
        first = second = rng.choice([1, 1, 2] if kind == "conservative" else [0, 1, 2])
    V, W = (fem.functionspace(domain, ELEMENTS[k]) for k in (first, second))
    w, v, field = interpolate(W, uneven(rng)), ufl.TestFunction(V), uneven(rng)
    kernel = ds.RadialKernel(lambda r: 1.2 - r / horizon, horizon, alpha=rng.choice([0.0, 0.5]))
    if kind == "two points":
        kernel = ds.TwoPointKernel(lambda x, y: np.exp(x[0] - 2 * y[0]), horizon)
    if kind == "rectangular":
        b = (
            ds.assemble_matrix(ds.convolution(kernel, ufl.TrialFunction(W), v, tol=TOL))
            * w.x.petsc_vec
        )
    elif kind == "zero":
        b = ds.assemble_nonlocal_matrix(V, kernel, tol=TOL) * w.x.petsc_vec
    else:
        if kind in KINDS[:2]:
            L = ds.convolution(kernel, w, v, tol=TOL)
        else:
            options = {"conservative": True} if kind == "conservative" else {"exterior": kind}
            if kind == "weight":
                options = {"exterior": "free", "weight": lambda x, y: 20 + field(x) * field(y) / 3}
            region = ds.NonlocalRegion(V, lambda x: x[0] + 0.3 * x[1] > -0.4321)
            form = stiffness(V) if first else None
            L = ds.splice(form, kernel, region, tol=TOL, check_local_limit=False, **options).action(
                w
            )
        b = ds.assemble_vector(L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    tests = [interpolate(V, uneven(rng)).x.array[: len(b.array)] for _ in range(6)]
    return comm.allreduce(np.array(tests) @ b.array)


@pytest.mark.skipif(COMM.size == 1, reason="it compares several ranks with one")
@pytest.mark.parametrize("seed", range(32))
def test_a_random_term_does_not_depend_on_the_ranks(seed):
    together = moments(seed, COMM)
    alone = COMM.bcast(moments(seed, MPI.COMM_SELF) if COMM.rank == 0 else None)
    assert np.abs(together - alone).max() < 1e-9 * np.abs(alone).max()
