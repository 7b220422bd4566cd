"""The same commands with this checkout and with a release, taken from git."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

from benchmarks import links
from benchmarks.measuring import in_turns, say

RELEASES = {"0.1.0": "ebd5c8a", "0.2.0": "8828bd3", "0.3.0": "6cbbc61"}
ROOT = Path(__file__).parents[1]
SWEEP = "sweep cell-free --strongest 10 --vary algorithm=auto,central,local --tol 1e-2 --seeds 100"
WALKING = "cellular --speed-kmh 3 --topology tree"
ROUND = "run paper-small --algorithm amp --tol 0 --rounds 200 --json"
WIDE = (
    "run cellular --rings 1 --sectors 3 --strongest 21 --batch 273 --symbols 14 --algorithm bp "
    "--rounds 9 --no-trace --on inprocess --no-store --json --routing"
)
ONE_RUN = """
import json, sys, time
from bsnode.machine import one_blas_thread
one_blas_thread()
from orchestrator import Testbed
options = json.loads(sys.argv[2])
with Testbed(sys.argv[1]) as testbed:
    testbed.run("line")
    start = time.perf_counter()
    testbed.run(options.pop("preset"), **options)
    print(time.perf_counter() - start)
"""


def _rzf(command: str, tree: Path) -> tuple[float, bytes]:
    """Seconds and output, in a new folder with a new store."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(tree), "RZF_DATA_DIR": folder}
        arguments = [sys.executable, "-m", "orchestrator", *command.split()]
        start = time.perf_counter()
        output = subprocess.check_output(arguments, cwd=folder, env=environment, timeout=7200)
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
    """The search on fronthaul against release 0.3.0's: its time, and each scheme's best."""
    with released("0.3.0") as old:
        _frontier_against(old, "cellular-nr --topology star", turns=3, target=1)
        _frontier_against(old, f"{WALKING} --rings 4", turns=1, target=1 / 2)


def large_frontier() -> None:
    """The time and the memory of a search on 127 cells."""
    seconds, output = _rzf(f"frontier {WALKING} --rings 6 --backhaul fronthaul --json", ROOT)
    say("127 cells, seconds", seconds)
    say("  its largest process, GB", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6)
    print(f"  {json.loads(output)['best']['label']}")


def _frontier_against(old: Path, options: str, turns: int, target: float) -> None:
    command = f"frontier {options} --backhaul fronthaul --json"
    answers = {}

    def seconds(tree: Path) -> float:
        taken, output = _rzf(command, tree)
        answers[tree] = json.loads(output)
        return taken

    before_s, now_s = in_turns(turns, partial(seconds, old), partial(seconds, ROOT))
    print(f"rzf {command}: {now_s:.3g} s, and {before_s:.3g} in release 0.3.0")
    say("  time over the release's", now_s / before_s, at_most=target)
    _compare_answers(answers[ROOT], answers[old])


def _compare_answers(now: dict[str, Any], before: dict[str, Any]) -> None:
    for name in ("best", "no_cooperation"):
        ratio = now[name]["delivered_mbps"] / before[name]["delivered_mbps"]
        say(f"  {name}, over the release's", ratio, at_least=0.99)
    bests = _best_by_scheme(now)
    for scheme, before_mbps in _best_by_scheme(before).items():
        print(f"    {scheme}: {bests.get(scheme, 0):,.0f} Mbit/s, and {before_mbps:,.0f} before")


def _best_by_scheme(found: dict[str, Any]) -> dict[str, float]:
    points = sorted(found["points"], key=lambda point: point["delivered_mbps"])
    return {point["algorithm"]: point["delivered_mbps"] for point in points}


def previous() -> None:
    """The work of `links`, `batch`, `blocks` and `release`, against release 0.3.0."""
    measures: dict[str, Callable[[Path], float]] = {}
    for name, options in links.CASES.items():
        rounds = options | {"algorithm": "bp", "tol": 0, "rounds": 100, "rates": "none"}
        measures[f"links, {name}"] = partial(_run_seconds, "inprocess", rounds)
    for routing in ("anchor", "direct"):
        measures[f"batch, {routing}"] = partial(_round_ms, f"{WIDE} {routing} --rates none")
    moving = {"preset": "line", "speed_kmh": 3, "fading": "jakes", "blocks": 100}
    for on, algorithm in (("inprocess", "auto"), ("inprocess", "cluster"), ("local", "cluster")):
        options = moving | {"algorithm": algorithm}
        measures[f"blocks, {algorithm}, {on}"] = partial(_run_seconds, on, options)
    measures["release, a round on daemons"] = partial(_round_ms, ROUND)
    measures["release, a sweep"] = partial(_seconds, SWEEP)
    measures["release, cellular-large"] = partial(_seconds, "run cellular-large")

    with released("0.3.0") as old:
        for name, measure in measures.items():
            before, now = in_turns(3, partial(measure, old), partial(measure, ROOT))
            say(f"{name} ({now:.3g}, and {before:.3g} before): the ratio", now / before, at_most=1)


def _run_seconds(on: str, options: dict[str, Any], tree: Path) -> float:
    """The time of one run in a process that has warmed up."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", ONE_RUN, on, json.dumps(options)]
        environment = os.environ | {"PYTHONPATH": str(tree)}
        return float(subprocess.check_output(command, cwd=folder, env=environment, timeout=1200))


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
