"""Tell the user of work that takes long."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from mpi4py import MPI

import psutil

from .interrupts import poll

#: A function that is told the fraction of the work that is done.
type Progress = Callable[[float], None]

_DELAY = 3.0  # seconds of work after which a bar appears by itself
_LAUNCHERS = "mpirun", "mpiexec", "orterun", "prterun"


def _on_terminal() -> bool:
    """Under mpirun a rank writes into a pipe, so what counts is where the launcher writes."""
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    launchers = (p for p in psutil.Process().parents() if p.name().startswith(_LAUNCHERS))
    outputs = (os.path.realpath(f"/proc/{launcher.pid}/fd/2") for launcher in launchers)
    return any(output.startswith(("/dev/pts/", "/dev/tty")) for output in outputs)


def _open_bar(label: str, done: float, *, leave: bool) -> Any:
    from tqdm import tqdm

    layout = "{l_bar}{bar}| {remaining} left"
    return tqdm(desc=label, total=100, initial=round(100 * done), leave=leave, bar_format=layout)


@contextmanager
def progress_bar(comm: MPI.Comm, label: str, shown: bool | None = None) -> Iterator[Progress]:
    """A bar on the first rank. Each report is also a point at which Ctrl-C stops the work.

    With ``shown=None`` it appears only on a terminal, and only once the work has taken a while.
    """
    start, bar, may_show = time.monotonic(), None, comm.rank == 0 and shown is not False

    def report(done: float) -> None:
        nonlocal bar, may_show
        poll()
        if may_show and (shown or time.monotonic() - start > _DELAY):
            may_show = False
            if shown or _on_terminal():
                bar = stack.enter_context(_open_bar(label, done, leave=bool(shown)))
        if bar is not None:
            bar.update(round(100 * done) - bar.n)

    with ExitStack() as stack:
        yield report


@cache
def announce_compilation() -> None:
    """Say, once, why the first run is slow."""
    if MPI.COMM_WORLD.rank == 0:
        message = "dolfinx_splice: compiling its loops, which takes a minute or two the first time."
        print(message, file=sys.stderr, flush=True)
