"""The estimate that refuses a run, over the peak that the run really reaches."""

import contextlib
import os
import re
import subprocess
import sys
import time

import psutil

from benchmarks.measuring import say

# None of these is among the runs from which the estimate's weights were set.
IN_PROCESS = (
    "paper-small --batch 2000 --algorithm amp",
    "cellular --rings 6 --precoder --routing anchor",
    "cellular --rings 12 --algorithm lp-mmse --batch 10",
    "cell-free --batch 50 --symbols 4 --algorithm pcg",
    "line --users 1000 --symbols 2000 --algorithm central",
    "cell-free-book --algorithm cluster --batch 200",
)
ON_DAEMONS = (
    "paper-large --routing anchor --symbols 30",
    "cellular --rings 3 --batch 60 --symbols 14 --codec delta4",
    "cellular --rings 3 --batch 150 --algorithm cluster",
    "cellular --rings 8 --batch 10 --algorithm team",
)
TOO_LARGE = (
    "paper-small --batch 100000",
    "cellular-large --precoder",
    "paper-small --stations 1000 --users 1000",
)
CAP_KB = 4_000_000


def _command(run: str) -> list[str]:
    return [sys.executable, "-m", "orchestrator", "run", *run.split(), "--no-store", "--rounds=6"]


def _peak_gb(run: str) -> float:
    """Of all its processes, with shared pages counted once; at least the largest one's own."""
    peak = 0
    with psutil.Popen(_command(run), stdout=subprocess.DEVNULL) as process:
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(each.memory_full_info().pss for each in family))
            time.sleep(0.2)
    if ended[1]:
        raise SystemExit(f"rzf run {run} failed")
    return max(peak, ended[2].ru_maxrss * 1024) / 1e9


def _estimate_gb(run: str) -> float:
    """Where clusters depend on the draw, a second and larger estimate follows it."""
    estimate = 0.001
    for _ in range(2):
        cramped = os.environ | {"RZF_MEMORY_GB": str(1.01 * estimate)}
        done = subprocess.run(
            _command(run), env=cramped, capture_output=True, text=True, timeout=600
        )
        estimate = max([estimate, *map(float, re.findall(r"about (\S+) GB", done.stderr))])
    return estimate


def memory() -> None:
    for run in [f"{run} --on inprocess" for run in IN_PROCESS] + list(ON_DAEMONS):
        estimate, peak = _estimate_gb(run), _peak_gb(run)
        print(f"rzf run {run}: {estimate:.2f} GB estimated, {peak:.2f} GB at the peak")
        say("  the larger over the smaller", max(estimate / peak, peak / estimate), at_most=2)
    for run in TOO_LARGE:
        capped = ["bash", "-c", f'ulimit -v {CAP_KB}; exec "$@"', "-", *_command(run)]
        start = time.perf_counter()
        done = subprocess.run(capped, capture_output=True, text=True, timeout=600)
        print(f"rzf run {run}: exit status {done.returncode}; {done.stderr.strip()}")
        say("  refused under `ulimit -v` after, s", time.perf_counter() - start, at_most=3)
