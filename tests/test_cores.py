"""Ranks keep to their share of the machine."""

import os

from mpi4py import MPI

import pytest
import scipy.linalg  # noqa: F401  (It has a BLAS of its own.)
from threadpoolctl import threadpool_info, threadpool_limits

from dolfinx_splice.parallel.cores import limit_blas_threads

CHOICES = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "GOTO", "MKL", "BLIS")]
LAUNCHERS = ["MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE"]


def blas_threads():
    """The reference BLAS has no pool of threads."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return max((pool["num_threads"] for pool in pools), default=1)


@pytest.fixture
def eight_cores(monkeypatch):
    """With no launcher, and four threads of BLAS."""
    for name in CHOICES + LAUNCHERS:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)))
    with threadpool_limits(4, "blas"):
        if blas_threads() < 4:
            pytest.skip("no BLAS has threads")
        yield


@pytest.mark.parametrize("launcher", LAUNCHERS)
@pytest.mark.parametrize(("ranks", "threads"), [(1, 4), (2, 4), (3, 2), (8, 1), (20, 1), ("?", 4)])
def test_blas_gets_a_share_of_the_cores(eight_cores, monkeypatch, launcher, ranks, threads):
    monkeypatch.setenv(launcher, str(ranks))
    limit_blas_threads()
    assert blas_threads() == threads


def test_blas_never_gets_more_threads_than_it_had(eight_cores, monkeypatch):
    monkeypatch.setenv(LAUNCHERS[0], "2")
    with threadpool_limits(1, "blas"):
        limit_blas_threads()
        assert blas_threads() == 1


@pytest.mark.parametrize("choice", CHOICES)
def test_the_users_choice_of_threads_stands(eight_cores, monkeypatch, choice):
    monkeypatch.setenv(LAUNCHERS[0], "8")
    monkeypatch.setenv(choice, "4")
    limit_blas_threads()
    assert blas_threads() == 4


@pytest.mark.skipif(any(name in os.environ for name in CHOICES), reason="the user has decided")
@pytest.mark.skipif(not any(name in os.environ for name in LAUNCHERS), reason="needs mpirun")
def test_after_the_import_all_threads_of_blas_have_a_core():
    machine = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    ranks, threads = machine.size, machine.allreduce(blas_threads())
    machine.Free()
    assert threads <= max(os.cpu_count(), ranks)
