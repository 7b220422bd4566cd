"""Runs a long computation so that Ctrl-C both returns at once and ends the work.

In the caller's thread, Ctrl-C would wait for a long NumPy call to return. In a plain thread, the
work would go on to its end. So the work gets a thread, and Ctrl-C raises an exception in that
thread too, which ends it as soon as its present NumPy call returns.
"""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")
POLL_SECONDS = 0.2  # on Windows, an endless wait does not hear Ctrl-C


def interruptibly(work: Callable[[], T]) -> T:
    """Call `work` in a thread of its own, and return its result or raise its error."""
    future: Future[T] = Future()

    def attempt() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            if not future.done():
                future.set_exception(error)

    thread = threading.Thread(target=attempt, daemon=True)
    try:
        thread.start()
        while not future.done():
            wait([future], POLL_SECONDS)
    except KeyboardInterrupt:
        if thread.ident and not future.done():
            _raise_exit_in(thread.ident)
        raise
    return future.result()


def _raise_exit_in(thread_id: int) -> None:
    """Raise `SystemExit` in another thread, for which Python has only a C function."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(
        ctypes.c_ulong(thread_id), ctypes.py_object(SystemExit)
    )
