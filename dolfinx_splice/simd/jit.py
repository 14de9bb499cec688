"""How this package's functions are compiled."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import intrinsic, register_jitable

from ..interrupts import in_background
from ..progress import announce_compilation

# Compiled code never allocates, so it runs without reference counting (_nrt).
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_INNER = {**_OPTIONS, "no_cfunc_wrapper": True}

# Numba notices changes to a cached function's own file only. Naming the cache after all compiled
# sources also catches changes to the functions that it calls, and to the constants that it reads.
_PACKAGE = Path(__file__).parents[1]
_SOURCES = sorted(
    path
    for files in ("simd/*.py", "loops/*.py", "calibration.py")
    for path in _PACKAGE.rglob(files)
)


@cache
def _digest(with_fracture: bool) -> str:
    """No other loop calls those of ``fracture``, so they need not be compiled again with it."""
    sources = (p for p in _SOURCES if with_fracture or not p.is_relative_to(_PACKAGE / "fracture"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        announce_compilation()

    def on_end(self, _: event.Event) -> None:
        pass


def _compile_or_load(method: Callable[[Any], Any], signature: Any) -> Any:
    """Numba sends the event only if it finds nothing in its cache."""
    with event.install_listener("numba:compile", _Announcer()):
        return method(signature)


def _cached(function: Any, **options: Any) -> Any:
    function.__qualname__ += "_" + _digest(".fracture." in function.__module__)
    try:
        compiled = numba.njit(cache=True, **_INNER, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        compiled = numba.njit(**_INNER, **options)(function)
    # LLVM would not answer Ctrl-C for many seconds, and numba does not recover from one.
    compiled.compile = partial(in_background, _compile_or_load, compiled.compile)
    return compiled


def entry[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    return _cached(function, nogil=True)


def inner[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only compiled code calls."""
    return register_jitable(**_INNER)(function)


def inline[F: Callable[..., Any]](function: F) -> F:
    """Like ``inner``, and always inlined."""
    return register_jitable(forceinline=True, **_INNER)(function)


def apart[F: Callable[..., Any]](function: F) -> F:
    """Like ``inner``, for a function that calls ``keep_apart``, whatever its caller is.

    ``inner`` inherits its caller's inlining, without which P2 takes 15% longer.
    """
    return register_jitable(forceinline=False, **_INNER)(function)


@intrinsic
def keep_apart(_: Any) -> Any:
    """Never inline the calling function. A small function gets all registers for its loop."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.types.none(), generate
