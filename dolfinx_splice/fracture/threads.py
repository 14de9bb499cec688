"""Share a compiled loop among the threads of a serial run."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import batched

from ..backends.sharing import thread_count

_WORTH = 3e5  # nanoseconds of work, from which on a thread gains more than its start costs


@cache
def _pool(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "dolfinx_splice")


def count_parts(nanoseconds: float) -> int:
    """The number of threads for about this much work."""
    return 1 if nanoseconds < 2 * _WORTH else min(thread_count(), int(nanoseconds / _WORTH))


def run_parts[T](function: Callable[[int], T], parts: int) -> list[T]:
    """The results for 0 up to ``parts``, of which the caller computes the first."""
    others = [_pool(thread_count()).submit(function, k) for k in range(1, parts)]
    return [function(0), *(future.result() for future in others)]


def part_of(count: int, k: int, parts: int) -> tuple[int, int]:
    """The ends of one of these equal parts."""
    return count * k // parts, count * (k + 1) // parts


def run_ranges[T](function: Callable[[int, int], T], count: int, nanoseconds: float) -> list[T]:
    """The results of a loop over ranges that cover ``count`` items, each of about this cost."""
    parts = count_parts(count * nanoseconds)
    return run_parts(lambda k: function(*part_of(count, k, parts)), parts)


def map_in_threads[S, T](function: Callable[[S], T], items: Iterable[S]) -> Iterator[T]:
    """``map``, which holds only a few results at a time."""
    count = thread_count()
    for group in batched(items, 4 * count):
        yield from (_pool(count).map if count > 1 and len(group) > 1 else map)(function, group)
