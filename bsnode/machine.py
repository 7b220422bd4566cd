"""What a process asks of its machine. This module loads no NumPy."""

import contextlib
import math
import os
import sys
from pathlib import Path

from bsnode.errors import InputError

SPARE_FILES = 48  # for the interpreter, logs and control connections
_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cpu_quota() -> float:
    """The cores that this process may use, or its container's quota if that is less."""
    there = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [float(there or 1)]
    for text in _group_files("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
        quota, _, period = text.partition(" ")
        if quota.isdecimal() and period.isdecimal():
            quotas.append(int(quota) / int(period))
    return min(quotas)


def cores() -> int:
    return math.ceil(cpu_quota())


def memory_limit_bytes() -> float:
    """Bytes: the least of the machine's memory, the container's, and `ulimit -v`."""
    if given := os.environ.get("RZF_MEMORY_GB"):
        with contextlib.suppress(ValueError):
            if float(given) > 0:
                return float(given) * 1e9
        raise InputError(f"RZF_MEMORY_GB is {given!r}; give a number above 0")
    if sys.platform == "win32":
        import psutil

        return float(psutil.virtual_memory().total)
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    names = "memory.max", "memory.limit_in_bytes"
    limits += [int(text) for text in _group_files("memory", *names) if text.isdecimal()]
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return float(min(limit for limit in limits if limit > 0))


def _group_files(controller: str, unified: str, *older: str) -> list[str]:
    """A limit of this process's control group and of those above it: a container's, or a Slurm
    job's. Version 2 has it in one file, and version 1 in one or two others."""
    texts, lines = [], []
    with contextlib.suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            names, own = older if controllers else (unified,), Path(group[1:])
            for folder in (own, *own.parents):
                with contextlib.suppress(OSError):
                    files = (_GROUPS / controllers / folder / name for name in names)
                    texts.append(" ".join(file.read_text().strip() for file in files))
    return texts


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
