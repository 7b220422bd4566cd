"""What a process asks of its machine. This module loads no NumPy."""

import contextlib
import os
import sys

from bsnode.errors import InputError

SPARE_FILES = 48  # for the interpreter, logs and control connections


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def one_blas_thread() -> None:
    """Call before NumPy is imported. Daemons outnumber cores, and their matrices are small."""
    for name in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{name}_NUM_THREADS", "1")
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # Apple's Accelerate


def can_fork() -> bool:
    """On macOS, the system's libraries do not survive it."""
    return hasattr(os, "fork") and sys.platform != "darwin"


def raise_file_limit() -> int | None:
    """A pair of neighbours takes a socket, and the usual soft limit is 1,024 or less.

    The answer is the limit as it is now, if there is one.
    """
    try:
        import resource
    except ImportError:
        return None
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    for wanted in (1 << 16, 10_240):  # macOS may refuse more than the second
        wanted = max(soft, wanted if hard == resource.RLIM_INFINITY else min(hard, wanted))
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
    return soft


def check_file_limit(sockets: int, who: str, remedy: str) -> None:
    limit = raise_file_limit()
    if limit and sockets + SPARE_FILES > limit:
        raise InputError(
            f"{who} needs {sockets + SPARE_FILES} file descriptors and may have {limit}; "
            f"raise `ulimit -n`, or {remedy}"
        )
