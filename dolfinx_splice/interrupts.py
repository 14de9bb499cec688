"""Ctrl-C, and other signals whose Python handlers raise.

On one rank the exception reaches the caller soon, and the objects involved stay usable. Under MPI
the other ranks may be waiting in a collective call, where Python cannot reach them, so Ctrl-C ends
the job. The user's handlers are wrapped only for the length of a call into the package.
"""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial, wraps
from types import FrameType
from typing import Any

from mpi4py import MPI

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGALRM
_WAKE = 0.1  # seconds after which a waiting main thread looks for signals


class _Call:
    """The state of the main thread's call into the package.

    Attributes:
        holds: How many ``held`` blocks are open.
        pending: What a handler has raised. It is kept until the call ends, because finalisers
            and callbacks from C swallow an exception, or turn it into another.
    """

    def __init__(self) -> None:
        self.is_running, self.holds = False, 0
        self.pending: list[BaseException] = []


_call = _Call()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _end_parallel_job(error: BaseException) -> None:
    if MPI.COMM_WORLD.size > 1 and isinstance(error, KeyboardInterrupt):
        print("KeyboardInterrupt: ending all ranks.", file=sys.stderr, flush=True)
        MPI.COMM_WORLD.Abort(128 + signal.SIGINT)


def _relay(handler: Callable[..., Any], number: int, frame: FrameType | None) -> None:
    try:
        handler(number, frame)
    except BaseException as error:
        _end_parallel_job(error)
        if MPI.COMM_WORLD.size > 1:  # One rank alone must not stop a solver early.
            raise
        _call.pending[:] = [error]
        if not _call.holds:
            raise


def is_interrupted() -> bool:
    """Whether an interrupt is waiting to reach the caller."""
    return bool(_call.pending)


def poll() -> None:
    """Raise a waiting interrupt. Long loops call this where it is safe to stop."""
    if _call.pending:
        raise _call.pending[0]


def interruptible[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function follow the rules of this module."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _call.is_running or not _on_main_thread():
            return function(*args, **kwargs)
        handlers = {n: handler for n in _SIGNALS if callable(handler := signal.getsignal(n))}
        try:
            _call.is_running, _call.holds = True, 1
            for number, handler in handlers.items():
                signal.signal(number, partial(_relay, handler))
            _call.holds = 0
            poll()
            return function(*args, **kwargs)
        except KeyboardInterrupt as error:
            _end_parallel_job(error)
            raise
        finally:
            _call.is_running, _call.holds = False, 1
            for number, handler in reversed(handlers.items()):
                signal.signal(number, handler)
            if _call.pending:
                raise _call.pending.pop() from None

    return call


@contextmanager
def held() -> Iterator[None]:
    """Keep an interrupt back until the block ends, or until it calls ``poll``.

    An exception that passes through PETSc leaves its vectors locked, and one that passes through
    the form compiler leaves a lock file in its cache.
    """
    step = int(_on_main_thread())
    _call.holds += step
    try:
        yield
    finally:
        _call.holds -= step
    if not _call.holds:
        poll()


def in_background[T](function: Callable[..., T], *args: Any) -> T:
    """The result of a call that Python cannot interrupt, such as compiled code.

    It runs in a thread of its own, so an interrupt ends the wait for it. The call then goes on to
    its end, and so must write only to objects that an error would discard.
    """
    if not _on_main_thread():
        return function(*args)
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not future.done():
        wait([future], _WAKE)
    return future.result()
