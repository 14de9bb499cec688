"""Share groups of facets among threads, without locks and in a reproducible order."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue

import numpy as np

from ....arrays import Ints
from ....interrupts import in_background, poll
from ....progress import Progress
from ....simd.jit import entry
from .groups import GROUP

_RUN = 8  # consecutive groups that stay together, for the cache's sake
_TASKS = 16  # per round
_BRIEF = 0.1  # seconds below which a call gets more groups. Work can stop between calls.
_ALONE = 4  # runs in a task at least, if there is one thread. A call costs as much as a group.


@entry
def _colour(unknowns: Ints, taken: Ints, colours: Ints) -> None:
    """Colour runs of groups so that no two of a colour share an unknown."""
    colour, left = 0, len(colours)
    while left > 0:
        colour += 1
        for run in range(len(colours)):
            if colours[run] != 0:
                continue
            own = unknowns[run * _RUN * GROUP : (run + 1) * _RUN * GROUP]
            clash = False
            for f in range(len(own)):
                for i in range(own.shape[1]):
                    clash |= taken[own[f, i]] == colour
            if not clash:
                for f in range(len(own)):
                    for i in range(own.shape[1]):
                        taken[own[f, i]] = colour
                colours[run] = colour
                left -= 1


def independent_rounds(unknowns: Ints, threads: int) -> Iterator[list[Ints]]:
    """Rounds of tasks, each an array of groups. The tasks of a round share no unknown."""
    groups, least = len(unknowns) // GROUP, _ALONE if threads == 1 else 1
    colours = np.zeros(-(-groups // _RUN), dtype=np.int64)
    _colour(unknowns, np.zeros(unknowns.max(initial=0) + 1, dtype=np.int64), colours)
    for colour in range(1, colours.max(initial=0) + 1):
        runs = np.flatnonzero(colours == colour)
        parts = np.array_split(runs, min(-(-len(runs) // least), _TASKS))
        tasks = [(_RUN * part[:, None] + np.arange(_RUN)).ravel() for part in parts]
        yield [task[task < groups] for task in tasks]


def run_rounds[Scratch](
    work: Callable[[Ints, Scratch], None],
    rounds: Sequence[list[Ints]],
    scratch: Sequence[Scratch],
    progress: Progress | None = None,
) -> None:
    """Run ``work`` on every task, with one thread for each item of ``scratch``."""
    free: SimpleQueue[Scratch] = SimpleQueue()
    for item in scratch:
        free.put(item)

    total, size, is_abandoned = sum(len(task) for tasks in rounds for task in tasks), 1, False
    finished: list[int] = []

    def run(task: Ints) -> None:
        nonlocal size
        item = free.get()
        try:
            while len(task) and not is_abandoned:
                poll()
                start, (batch, task) = time.perf_counter(), np.split(task, [size])
                work(batch, item)
                is_brief = time.perf_counter() - start < _BRIEF
                size = max(size, 4 * len(batch)) if is_brief else max(len(batch) // 2, 1)
                finished.append(len(batch))
                if progress is not None and item is scratch[0] and not is_abandoned:
                    progress(sum(finished) / total)
        finally:
            free.put(item)

    def run_all() -> None:
        with ThreadPoolExecutor(len(scratch)) as pool:
            for tasks in rounds:
                list(pool.map(run, tasks) if len(scratch) > 1 else map(run, tasks))

    try:
        in_background(run_all)
    finally:
        is_abandoned = True
    if progress is not None:
        progress(1.0)
