"""A cache for what is computed from a kernel."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any

from .families import Kernel

_SIZE = 32


def cached_by_signature[T](function: Callable[..., T]) -> Callable[..., T]:
    """Like ``lru_cache``, but the first argument is a kernel, which counts by its values."""
    results: OrderedDict[Hashable, T] = OrderedDict()

    @wraps(function)
    def cached(kernel: Kernel, *arguments: Any) -> T:
        key = kernel.signature(), *arguments
        if key not in results:
            results[key] = function(kernel, *arguments)
        results.move_to_end(key)
        if len(results) > _SIZE:
            results.popitem(last=False)
        return results[key]

    return cached
