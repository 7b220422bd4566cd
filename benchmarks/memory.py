"""The estimate that refuses a run, over the peak that the run really reaches."""

import os
import re
import subprocess
import sys

from benchmarks.measuring import say

RUNS = (
    "paper-small --batch 1000",
    "cellular --rings 5 --precoder",
    "cellular-large",
    "cell-free --batch 20 --symbols 14",
    "paper-large --routing anchor --symbols 100",
    "cellular --rings 6 --batch 30 --algorithm cluster --routing anchor",
    "line --users 1500 --symbols 500 --algorithm central",
)


def memory() -> None:
    for run in RUNS:
        options = "--on inprocess --no-store --rounds 6"
        command = [sys.executable, "-m", "orchestrator", "run", *f"{run} {options}".split()]
        cramped = os.environ | {"RZF_MEMORY_GB": "0.001"}
        refusal = subprocess.run(command, env=cramped, capture_output=True, text=True, timeout=60)
        estimate = float(re.findall(r"about (\S+) GB", refusal.stderr)[0])
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            peak = os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e9
        print(f"rzf run {run}: {estimate:.2f} GB estimated, {peak:.2f} GB at the peak")
        say("  the larger over the smaller", max(estimate / peak, peak / estimate), at_most=2)
