import os
import shutil
import tempfile
from pathlib import Path

# MPI and BLAS read these as they start. The tests run on more ranks than there are cores.
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > 2:
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT", "4")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from mpi4py import MPI

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_runtest_setup(item):
    if item.get_closest_marker("long") and MPI.COMM_WORLD.size > 2:
        pytest.skip("too slow with more ranks than cores")


def pytest_runtest_logreport(report):
    """The other ranks may wait for one that failed, so end them all."""
    if report.failed and MPI.COMM_WORLD.size > 1:
        os.write(2, f"\nFAILED {report.nodeid}\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def folder():
    """A temporary folder that all ranks share."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
