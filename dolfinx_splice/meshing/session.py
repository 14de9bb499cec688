"""A gmsh model of our own, which leaves the user's gmsh state as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from ..la.collective import shared_errors


def _import_gmsh() -> Any:
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f"gmsh could not be loaded ({error}). Install it with pip. On Debian and Ubuntu it "
            "also needs: apt-get install libglu1-mesa libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from error
    return gmsh


@contextmanager
def gmsh_model(comm: MPI.Comm, options: dict[str, float]) -> Iterator[Any]:
    """The gmsh module with a new current model on the first rank, and None on the others."""
    with shared_errors(comm):
        gmsh = _import_gmsh() if comm.rank == 0 else None
    if gmsh is None:
        yield None
        return
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = {"General.Terminal": 0, **options}
    before = {name: gmsh.option.getNumber(name) for name in options}
    current = gmsh.model.getCurrent()
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("dolfinx_splice")
    try:
        yield gmsh
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
