"""Refuse, before allocating, a matrix that cannot fit."""

import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import psutil

from ..arrays import Floats, Ints

UNCHECKED_ENTRIES = 5e6  # A matrix this small is not worth an estimate.
MOST_INDICES = 2**31 - 1  # The loops hold columns and offsets in 32 bits.
GO_MATRIX_FREE = "Or go matrix-free: LinearProblem(..., matrix_free=True)."
_SAMPLES = 64
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, which version 2 leaves blank: the limit, the usage, and what of it is mere cache.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _free_in_cgroups() -> Iterator[int]:
    """The free bytes of this process's cgroup, and of each one around it, that has a limit."""
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ():
        _, controllers, name = line.split(":", 2)
        for controller in _CGROUP_FILES.keys() & controllers.split(","):
            limit, usage, cache = _CGROUP_FILES[controller]
            group = Path(name.lstrip("/"))
            for folder in (_CGROUPS / controllers / part for part in (group, *group.parents)):
                with suppress(OSError, ValueError):  # No such cgroup, or no limit.
                    free = int((folder / limit).read_text()) - int((folder / usage).read_text())
                    stats = folder / "memory.stat"
                    lines = stats.read_text().splitlines() if stats.exists() else []
                    yield free + int(dict(map(str.split, lines)).get(cache, 0))


def available_memory() -> float:
    """The bytes that this machine, container or batch job can still give."""
    return float(min([psutil.virtual_memory().available, *_free_in_cgroups()]))


def _address_space() -> float:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return np.inf if limit == resource.RLIM_INFINITY else limit - psutil.Process().memory_info().vms


def estimate_row_length(balls: Floats, rows: Ints) -> float:
    """The mean number of ``balls`` within the horizon of those in ``rows``, from a sample."""
    if len(rows) == 0:
        return 0.0
    generator = np.random.default_rng(0)
    sample = balls[generator.choice(rows, min(_SAMPLES, len(rows)), replace=False)]
    stride = max(len(balls) // 200_000, 1)
    x, y, z, radii = np.ascontiguousarray(balls[generator.permutation(len(balls))[::stride]].T)
    counts = [
        np.count_nonzero((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < (1 + radius + radii) ** 2)
        for a, b, c, radius in sample
    ]
    return stride * float(np.mean(counts))


def _gather_memory(comm: MPI.Comm, *own: float) -> tuple[Ints, Floats]:
    """By rank, its machine; and that one's free bytes, its own limit and its ``own`` numbers."""
    here = MPI.Get_processor_name(), available_memory(), _address_space(), *own
    hosts, *numbers = zip(*comm.allgather(here), strict=True)
    return np.unique(hosts, return_inverse=True)[1], np.array(numbers)


def share_of_memory(comm: MPI.Comm) -> float:
    """The bytes that every rank can take at the same time."""
    host, (free, limits) = _gather_memory(comm)
    return float(np.minimum(free / np.bincount(host)[host], limits).min())


def _shortage(comm: MPI.Comm, needed: float, reserved: float) -> str | None:
    """Who lacks room, if each rank is to use and to reserve these bytes."""
    host, (free, limits, needs, reserves) = _gather_memory(comm, needed, reserved)
    host_needs = np.bincount(host, needs)[host]
    if (host_needs > free).any():
        k = np.argmax(host_needs - free)
        return f"{host_needs[k] / 1e9:.3g} GB on one machine, which has {free[k] / 1e9:.3g} GB free"
    if (reserves > limits).any():
        k = np.argmax(reserves - limits)
        return f"{reserves[k] / 1e9:.3g} GB on one rank, which may take {limits[k] / 1e9:.3g} GB"
    return None


def require_memory(comm: MPI.Comm, needed: float, subject: str, advice: str) -> None:
    """Raise ``MemoryError`` on all ranks unless each has these bytes."""
    if cause := _shortage(comm, needed, needed):
        raise MemoryError(f"{subject} needs about {cause}. {advice}")


def require_grid_memory(comm: MPI.Comm, needed: float) -> None:
    """Raise ``MemoryError`` on all ranks unless each has these bytes for a grid."""
    advice = (
        "Its grid follows the smallest cells: coarsen those, or use a larger tol, or more ranks on "
        "more machines."
    )
    require_memory(comm, needed, "The matrix-free operator", advice)


def check_capacity(comm: MPI.Comm, computed: float, owned: float, copies: float) -> None:
    """Raise ``MemoryError`` on all ranks unless every rank has room for its entries.

    Args:
        comm: The ranks.
        computed: The entries that this rank computes.
        owned: The entries that it ends up with.
        copies: How many times the caller will hold them.
    """
    index = np.dtype(PETSc.IntType)
    needed = max(computed, copies * owned) * (8 + index.itemsize)
    entries, needs = np.array(comm.allgather((owned, needed))).T
    # PETSc reserves its arrays while ours still hold the entries.
    cause = _shortage(comm, needed, max(needed, 2 * owned * (8 + index.itemsize)))
    if entries.max() > MOST_INDICES:
        cause = (
            f"{entries.max():.2g} of them ({needs.max() / 1e9:.3g} GB) on one rank, more than "
            "32-bit indices can count"
        )
    if cause is None:
        return
    raise MemoryError(
        f"The nonlocal rows have about {entries.sum():.2g} entries, and need {cause}. Use a "
        "smaller ratio of horizon to mesh size, a smaller region, or more ranks on more "
        f"machines. {GO_MATRIX_FREE}"
    )
