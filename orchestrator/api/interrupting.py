"""Long computations that Ctrl-C both leaves at once and ends."""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")


def interruptibly(work: Callable[[], T]) -> T:
    """In the caller's thread, Ctrl-C would wait for a long NumPy call to return. In a plain
    thread, the work would go on to its end. Here it ends with the NumPy call that it is in."""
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
            wait([future], 0.2)  # on Windows, an endless wait does not hear Ctrl-C
    except KeyboardInterrupt:
        if thread.ident and not future.done():
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit)
            )
        raise
    return future.result()
