"""The same commands with this checkout and with release 0.1.0, taken from git."""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import fmean

from benchmarks.measuring import in_turns, say

RELEASE = "ebd5c8a"
ROOT = Path(__file__).parents[1]
SWEEP = "sweep cell-free --strongest 10 --vary algorithm=auto,central,local --tol 1e-2 --seeds 100"
ROUND = "run paper-small --algorithm amp --tol 0 --rounds 200 --json"
WIDE = (
    "run cellular --rings 1 --sectors 3 --strongest 21 --batch 273 --symbols 14 --algorithm bp "
    "--rounds 9 --no-trace --on inprocess --no-store --json --routing"
)


def _rzf(command: str, tree: Path) -> tuple[float, bytes]:
    """Seconds and output, in a new folder with a new store."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(tree), "RZF_DATA_DIR": folder}
        arguments = [sys.executable, "-m", "orchestrator", *command.split()]
        start = time.perf_counter()
        output = subprocess.check_output(arguments, cwd=folder, env=environment, timeout=1200)
        return time.perf_counter() - start, output


def _seconds(command: str, tree: Path) -> float:
    return _rzf(command, tree)[0]


def _round_ms(command: str, tree: Path) -> float:
    rounds = json.loads(_rzf(command, tree)[1])["rounds"]
    return 1e3 * fmean(row["seconds"] for row in rounds[2:-1])


def release() -> None:
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT, timeout=60)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True, timeout=60)
        subprocess.run([sys.executable, "-m", "compileall", "-q", old], check=True, timeout=300)
        for measure, command, unit, turns, target in (
            (_round_ms, ROUND, "ms a round", 7, 1),
            (_round_ms, f"{WIDE} anchor", "ms a round", 3, 1),
            (_round_ms, f"{WIDE} direct", "ms a round", 3, 1),
            (_seconds, SWEEP, "s", 3, 10),
            (_seconds, "run cellular-large", "s", 3, 4),
        ):
            before, now = in_turns(
                turns, *(partial(measure, command, t) for t in (Path(old), ROOT))
            )
            print(f"rzf {command}: {now:.3g} {unit}, and {before:.3g} in release 0.1.0")
            say("  times faster", before / now, at_least=target)
