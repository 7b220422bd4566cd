"""What a process may use of its machine: cores, memory, open files and `fork`.

This module loads no NumPy, so that `one_blas_thread` can be called before NumPy is imported.
"""

import contextlib
import math
import os
import socket
import sys
from pathlib import Path

from bsnode.errors import InputError

SPARE_FILES = 48  # descriptors for the interpreter, logs and control connections
# The limits on open files to ask for, in this order. macOS may refuse more than the second.
_WANTED_FILE_LIMITS = (65_536, 10_240)

# Linux limits a container or a Slurm job through its control group (cgroup).
_MEMBERSHIP = Path("/proc/self/cgroup")  # lists the groups that this process is in
_GROUPS = Path("/sys/fs/cgroup")  # has a folder of limits for each group
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")  # the same in all containers of a machine


def cpu_quota() -> float:
    """Return the cores that this process may use, or its container's quota if that is less."""
    if hasattr(os, "sched_getaffinity"):
        core_count: int | None = len(os.sched_getaffinity(0))
    else:
        core_count = os.cpu_count()
    quotas = [float(core_count or 1)]

    # A group may use `quota_us` of CPU time in every `period_us`, so "150000 100000" is 1.5 cores.
    limits = _cgroup_limits("cpu", "cpu.max", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    for limit in limits.values():
        quota_us, _, period_us = limit.partition(" ")
        if quota_us.isdecimal() and period_us.isdecimal():  # "max" or "-1" means no limit
            quotas.append(int(quota_us) / int(period_us))
    return min(quotas)


def cores() -> int:
    """Return the CPU quota, rounded up to whole cores."""
    return math.ceil(cpu_quota())


def memory_limit_bytes() -> float:
    """Return the memory that this process may use.

    That is RZF_MEMORY_GB if it is set. Otherwise it is the least of the machine's memory, the
    container's limit, and `ulimit -v`.
    """
    chosen_bytes = _chosen_limit_bytes()
    if chosen_bytes:
        return chosen_bytes

    limits = list(memory_pools().values())
    with contextlib.suppress(ImportError):
        import resource

        soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
        limits.append(soft_limit)
    return float(min(limit for limit in limits if limit > 0))  # "unlimited" is -1


def machine_id() -> str:
    """Return a name that all processes on this machine share, also in different containers."""
    try:
        return _BOOT_ID.read_text().strip()
    except OSError:
        return socket.gethostname()


def memory_pools() -> dict[str, int]:
    """Return the bytes of each pool of memory that this process may share with others.

    The pools are the machine, and each control group with a limit. Processes that share one give it
    the same name, also in different containers. RZF_MEMORY_GB overrides the pools below it.
    """
    machine = machine_id()
    pools = {machine: _physical_memory_bytes()}
    for folder, limit in _cgroup_limits("memory", "memory.max", ["memory.limit_in_bytes"]).items():
        if limit.isdecimal():
            # Each container sees its own group under the same path, but with another inode.
            pools[f"{machine}/{folder.stat().st_ino}"] = int(limit)
    least_bytes = _chosen_limit_bytes() or 1
    return {name: size for name, size in pools.items() if size >= least_bytes}


def _chosen_limit_bytes() -> float | None:
    """Return RZF_MEMORY_GB in bytes, or None if it is not set."""
    gigabytes = os.environ.get("RZF_MEMORY_GB")
    if not gigabytes:
        return None
    with contextlib.suppress(ValueError):
        if float(gigabytes) > 0:
            return float(gigabytes) * 1e9
    raise InputError(f"RZF_MEMORY_GB is {gigabytes!r}; give a number above 0")


def _physical_memory_bytes() -> int:
    if sys.platform == "win32":
        import psutil

        return int(psutil.virtual_memory().total)
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _cgroup_limits(controller: str, v2_file: str, v1_files: list[str]) -> dict[Path, str]:
    """Return the text of one limit, by the folder of this process's control group and those above.

    Groups nest like folders, and a group's limit also binds those inside it. `controller` is
    Linux's word for the resource that is limited, such as "cpu".

    Version 2 of cgroups has the limit in `v2_file`. Version 1 has it in `v1_files`, whose texts
    are joined with a space to match version 2's format. Groups without these files are left out.
    """
    try:
        memberships = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return {}

    limits = {}
    for membership in memberships:
        # A line is like "4:cpu,cpuacct:/slurm/job7" in version 1, and "0::/slurm/job7" in 2.
        _, controllers, group_path = membership.split(":", 2)
        if not controllers:  # version 2 has one tree of groups for all controllers
            file_names = [v2_file]
        elif controller in controllers.split(","):
            file_names = v1_files
        else:
            continue
        group = Path(group_path[1:])  # without its leading slash
        for ancestor in (group, *group.parents):
            folder = _GROUPS / controllers / ancestor
            with contextlib.suppress(OSError):
                texts = [(folder / name).read_text().strip() for name in file_names]
                limits[folder] = " ".join(texts)
    return limits


def one_blas_thread() -> None:
    """Give the BLAS libraries one thread, unless the user chose a number.

    Call this before NumPy is imported. More threads would not help: the daemons (the processes
    that host base stations) often outnumber the cores, and their matrices are small.
    """
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # Apple's Accelerate


def take_stdin() -> int:
    """Return a private descriptor for standard input, and leave an empty input in its place.

    Call this before a thread waits for input. On Windows, loading NumPy's or SciPy's libraries
    hangs while a thread reads the real standard input. A plug-in cannot read from it then either.
    """
    private = os.dup(0)
    with Path(os.devnull).open("rb") as empty:
        os.dup2(empty.fileno(), 0)
    return private


def can_fork() -> bool:
    """Return whether `os.fork` exists and is safe. macOS's system libraries do not survive it."""
    return hasattr(os, "fork") and sys.platform != "darwin"


def raise_file_limit() -> int | None:
    """Raise the limit on open files towards 65,536, and return it, or None if there is no limit.

    The soft limit is the one in force, and a process may raise it up to the hard limit. It is
    usually 1,024 or less, which can be too few: a socket counts as an open file, and a daemon needs
    one or two for each link between one of its stations and a station at another daemon.
    """
    try:
        import resource
    except ImportError:  # Windows
        return None
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None

    for wanted in _WANTED_FILE_LIMITS:
        if hard != resource.RLIM_INFINITY:
            wanted = min(hard, wanted)
        wanted = max(soft, wanted)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
    return soft


def check_file_limit(sockets: int, who: str, remedy: str) -> None:
    """Lift the limit on open files, and raise `InputError` if this many sockets still do not fit.

    For the message, `who` names the process, and `remedy` says how to do with fewer sockets.
    """
    limit = raise_file_limit()
    needed = sockets + SPARE_FILES
    if limit and needed > limit:
        raise InputError(
            f"{who} needs {needed} file descriptors and may have {limit}; "
            f"raise `ulimit -n`, or {remedy}"
        )
