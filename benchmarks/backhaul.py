"""Bytes and rounds. These are counts, so they do not depend on the machine."""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.measuring import say
from orchestrator import Testbed

STEPS = [
    ("amp", "direct", "complex64"),
    ("auto", "direct", "complex64"),
    ("auto", "anchor", "complex64"),
    ("auto", "anchor", "delta4"),
]


def _channels() -> Iterator[tuple[Any, dict[str, Any]]]:
    """The Sionna files in RZF_CHANNELS, each with a .json of its powers; or else drawn sectors."""
    if folder := os.environ.get("RZF_CHANNELS"):
        for about in sorted(Path(folder).glob("*.json")):
            facts = json.loads(about.read_text())
            yield (
                about.with_suffix(".npy"),
                {
                    "layout": "sionna" if len(facts["shape"]) == 7 else "sionna-rt",
                    "tx_power_dbm": facts["tx_power_dbm_per_bs"],
                    "noise_dbm": facts["noise_power_dbm"],
                },
            )
    else:
        print("RZF_CHANNELS is not set, so these are drawn channels of 21 sectors")
        for seed in range(5):
            yield "cellular", {"rings": 1, "sectors": 3, "batch": 8, "seed": seed}


def savings() -> None:
    costs = []
    with Testbed("inprocess") as testbed:
        for source, options in _channels():
            options |= {"strongest": 8, "symbols": 14, "tol": 1e-3}
            runs = [
                testbed.run(source, **options, algorithm=a, routing=r, codec=c) for a, r, c in STEPS
            ]
            costs.append([run.within_1_percent for run in runs])
            cells = [f"{near['message_bytes']:,} B in {near['hops']} hops" for near in costs[-1]]
            print(f"  {Path(source).stem}: {'; '.join(cells)}", flush=True)

    def ratio(before: int, after: int, key: str = "message_bytes") -> float:
        return float(median(row[before][key] / row[after][key] for row in costs))

    for i, step in enumerate(("algorithm", "routing", "codec")):
        say(f"fewer bytes from the {step}", ratio(i, i + 1))
        say("  times the hops", ratio(i + 1, i, "hops"))
    say("fewer bytes in all", ratio(0, 3), at_least=100)
    say("  times the hops", ratio(3, 0, "hops"))


def precoder() -> None:
    with Testbed("inprocess") as testbed:
        for preset in ("paper-small", "cellular"):
            options = {"routing": "anchor", "tol": 1e-3}
            matrix = testbed.run(preset, **options, precoder=True)
            low, high = 1, 4 * matrix.scenario["streams"]
            while low < high:
                middle = (low + high) // 2
                cost = testbed.run(preset, **options, symbols=middle).backhaul["message_bytes"]
                dearer = cost > matrix.backhaul["message_bytes"]
                low, high = (low, middle) if dearer else (middle + 1, high)
            streams = matrix.scenario["streams"]
            say(f"{preset} ({streams} streams): symbols from which a precoder is cheaper", low)


def lossy() -> None:
    with Testbed("inprocess") as testbed:
        for preset in ("paper-small", "cellular"):
            for routing in ("direct", "anchor"):
                options = {"algorithm": "bp", "routing": routing, "delay_ms": 1, "real_time": False}
                for loss in (0, 0.1):
                    runs = [
                        testbed.run(preset, **options, loss=loss, lossy_ms=2, seed=s)
                        for s in range(5)
                    ]
                    rounds = median(run.rounds_to_tol or 601 for run in runs)
                    say(f"{preset}, {routing}, loss {loss}: rounds to an error of 1e-6", rounds)
