"""Timing a large run on shared cables, beside the run itself."""

import time

from benchmarks.measuring import in_turns, say
from orchestrator import Result, Testbed, retime


def cables() -> None:
    with Testbed("inprocess") as testbed:
        for options in ({}, {"routing": "anchor", "codec": "delta4"}):
            runs: list[Result] = []

            def solve(options: dict[str, str] = options, runs: list[Result] = runs) -> float:
                start = time.perf_counter()
                runs[:] = [testbed.run("cellular-large", **options)]
                return time.perf_counter() - start

            def replay(runs: list[Result] = runs) -> float:
                start = time.perf_counter()
                retime(runs[0], topology="tree", backhaul="fronthaul")
                return time.perf_counter() - start

            run, timing = in_turns(3, solve, replay)
            say(
                f"cellular-large {options}: timing on a tree over the run ({run:.1f} s)",
                timing / run,
                1,
            )
