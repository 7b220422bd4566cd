"""Measured against modelled time, on cables that the kernel shapes. It needs root."""

import contextlib
import sys
from collections.abc import Iterator
from statistics import median
from typing import Any

from benchmarks.measuring import say
from benchmarks.release import ROOT
from bsnode.credentials import Credentials
from orchestrator import Result, Testbed

MBPS, HEADERS, TURNS = 5, 66, 3  # of Ethernet, IP, and TCP with time stamps
# Messages of many packets, since a token bucket lets the first one through at once.
RUNS = {
    "bp": {"batch": 8, "symbols": 14, "rounds": 3, "tol": 0},
    "pcg": {"batch": 16, "symbols": 14, "rounds": 3, "tol": 0},
    "cluster": {"batch": 64},
    "central": {"batch": 64, "symbols": 14},
    "gram": {"batch": 64, "symbols": 14},
}


@contextlib.contextmanager
def shaped_testbed(topology: str, stations: int) -> Iterator[tuple[Any, Testbed]]:
    """Yield a network of namespaces whose cables carry `MBPS`, and a testbed that runs on it."""
    sys.path.append(str(ROOT / "deploy"))
    import namespaces

    with (
        namespaces.shaped(topology, stations, MBPS) as network,
        Testbed(network.url, credentials=Credentials(network.token)) as testbed,
    ):
        yield network, testbed


def shaped() -> None:
    for topology, stations in (("star", 4), ("star", 8), ("chain", 4), ("chain", 8)):
        with shaped_testbed(topology, stations) as (network, testbed):
            size = {"stations": stations, "users": stations}
            testbed.run("paper-small", **size, algorithm="cluster")  # addresses are resolved
            for name, options in RUNS.items():
                before = network.counters()
                runs = [
                    testbed.run("paper-small", **size, algorithm=name, **options)
                    for _ in range(TURNS)
                ]
                after = network.counters()
                measured, modelled, own = (
                    1e3 * median(run.backhaul[f"{kind}seconds"] for run in runs)
                    for kind in ("", "modelled_", "testbed_")
                )
                print(
                    f"{topology} of {stations}, {name}: {modelled:.0f} ms modelled, {own:.0f} own"
                )
                say("  measured over modelled", measured / modelled, at_most=1.15, at_least=0.85)
                sent = {
                    ends: (after[ends][0] - size - HEADERS * (after[ends][1] - packets)) / TURNS
                    for ends, (size, packets) in before.items()
                }
                say("  the worst cable's bytes are off by", _worst(runs[0], sent), at_most=0.05)


def _worst(run: Result, sent: dict[tuple[int | str, int | str], float]) -> float:
    """As a share. The counters also have the connections' handshakes, and the WebSocket frames."""
    cables = run.backhaul["cables"]
    return max(abs(sent[own["from"], own["to"]] / own["message_bytes"] - 1) for own in cables)
