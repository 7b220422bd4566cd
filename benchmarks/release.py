"""The same commands with this checkout and with a release, taken from git."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import fmean

from benchmarks.measuring import in_turns, say

RELEASES = {"0.1.0": "ebd5c8a", "0.2.0": "8828bd3", "0.3.0": "6cbbc61"}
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


@contextlib.contextmanager
def released(version: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as old:
        command = ["git", "archive", RELEASES[version]]
        archive = subprocess.check_output(command, cwd=ROOT, timeout=60)
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True, timeout=60)
        subprocess.run([sys.executable, "-m", "compileall", "-q", old], check=True, timeout=300)
        yield Path(old)


def frontier() -> None:
    command = "frontier cellular --json"
    with released("0.2.0") as old:
        before, now = in_turns(2, *(partial(_seconds, command, tree) for tree in (old, ROOT)))
    print(f"rzf {command}: {now:.3g} s, and {before:.3g} in release 0.2.0")
    say("  over the release", now / before, at_most=1)
    for rings, target in ((4, 4), (6, None)):
        seconds = _seconds(f"{command} --rings {rings}", ROOT)
        say(f"  --rings {rings} ({seconds:.3g} s) over the same", seconds / before, at_most=target)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        say("    MB of the largest child process so far", peak)


def release() -> None:
    with released("0.1.0") as old:
        for measure, command, unit, turns, target in (
            (_round_ms, ROUND, "ms a round", 7, 1),
            (_round_ms, f"{WIDE} anchor", "ms a round", 3, 1),
            (_round_ms, f"{WIDE} direct", "ms a round", 3, 1),
            (_seconds, SWEEP, "s", 3, 10),
            (_seconds, "run cellular-large", "s", 3, 4),
        ):
            before, now = in_turns(turns, *(partial(measure, command, t) for t in (old, ROOT)))
            print(f"rzf {command}: {now:.3g} {unit}, and {before:.3g} in release 0.1.0")
            say("  times faster", before / now, at_least=target)
