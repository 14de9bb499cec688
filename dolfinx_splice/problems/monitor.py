"""Watch PETSc's Krylov iterations, to show their progress and to stop them for Ctrl-C."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..interrupts import held, is_interrupted
from ..progress import Progress, progress_bar

_WATCH = "dolfinx_splice: watch"


class _Watch:
    def __init__(self, report: Progress) -> None:
        self._report, self._first = report, 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, residual: float) -> None:
        self._first = residual if iteration == 0 else self._first
        rtol = ksp.getTolerances()[0]
        try:
            has_fallen = 0 < residual < self._first < math.inf and 0 < rtol < 1
            self._report(min(math.log(residual / self._first, rtol), 1.0) if has_fallen else 0.0)
        except BaseException:
            if not is_interrupted():
                raise
            ksp.setTolerances(max_it=1)  # An exception would leave PETSc's vectors locked.


def _monitor(ksp: PETSc.KSP, iteration: int, residual: float) -> None:
    if watch := ksp.getAttr(_WATCH):
        watch(ksp, iteration, residual)


@contextmanager
def watched(ksp: PETSc.KSP) -> Iterator[None]:
    """Within the block, an interrupt ends the iterations. It is raised when the block ends."""
    with held(), progress_bar(ksp.comm.tompi4py(), "linear solve") as report:
        if not any(entry[0] is _monitor for entry in ksp.getMonitor() or ()):
            ksp.setMonitor(_monitor)
        max_it = ksp.getTolerances()[3]
        ksp.setAttr(_WATCH, _Watch(report))
        try:
            yield
        finally:
            ksp.setAttr(_WATCH, None)
            if is_interrupted():
                ksp.setTolerances(max_it=max_it)
