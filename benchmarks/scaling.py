"""Hexagonal grids of growing size, each in a fresh process."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import psutil

from benchmarks.measuring import round_ms, say
from orchestrator import Result, Testbed
from orchestrator.figures.chart import Chart
from orchestrator.figures.drawing import save_figure
from orchestrator.figures.styles import style_of

LEAN = {"routing": "anchor", "codec": "delta4", "tol": 1e-3}


def _one_size(rings: int) -> dict[str, float]:
    me, sizes = psutil.Process(), [0]
    with Testbed("inprocess", progress=lambda *_: sizes.append(me.memory_info().rss)) as testbed:
        testbed.run("cellular", rings=1, rounds=2)
        before, start = me.memory_info().rss, time.perf_counter()
        result = testbed.run(
            "cellular",
            rings=rings,
            algorithm="bp",
            routing="anchor",
            rounds=20,
            tol=0,
            rates="none",
        )
        seconds = time.perf_counter() - start
    memory = (max(sizes) - before) / 1e3
    count = result.scenario["stations"]
    return {
        "time per round per station, ms": round_ms(result) / count,
        "memory per station, kB": memory / count,
        "busiest station's bytes per round": result.backhaul["busiest_station"]["message_bytes"]
        / 20,
        "set-up and scoring per station, ms": 1e3 * (seconds - result.backhaul["seconds"]) / count,
    }


def scaling() -> None:
    def measured(rings: int) -> dict[str, float]:
        command = [sys.executable, "-m", __name__, str(rings)]
        return dict(json.loads(subprocess.check_output(command, timeout=900)))

    samples = [(measured(6), measured(20)) for _ in range(3)]
    for name in samples[0][0]:
        small, big = (median(pair[i][name] for pair in samples) for i in (0, 1))
        say(f"{name}: {small:.4g} at 127 cells; 1,261 over that", big / small, at_most=1.3)

    chart = Chart(
        "busiest-station",
        "Load on the busiest station, to a tolerance of 1e-3",
        "Stations",
        "Message bytes in and out",
    )
    chart.log_x = chart.log_y = True
    lines = {
        "auto, anchor, delta4": LEAN,
        "central, complex64": {"algorithm": "central", "codec": "complex64"},
    }
    with Testbed("inprocess") as testbed:
        for label, options in lines.items():
            runs = [testbed.run("cellular", rings=r, **options) for r in (1, 2, 3, 6, 12, 20)]
            sizes = [run.scenario["stations"] for run in runs]
            loads = [run.backhaul["busiest_station"]["message_bytes"] for run in runs]
            print(f"  {label}: {dict(zip(sizes, loads, strict=True))}")
            chart.series.append(
                style_of(label.split(",")[0]).series(label, sizes, loads, markers=True)
            )
    save_figure(chart, Path("out/bench"))
    print("Plot: out/bench/busiest-station.png")


def huge() -> None:
    def measured(rings: int) -> tuple[float, float]:
        """Microseconds of a station's round, and of the whole command per station and round."""
        options = f"--rings {rings} --on inprocess --routing anchor --algorithm bp --tol 1e-3"
        command = [sys.executable, "-m", "orchestrator", "run", "cellular", *options.split()]
        start = time.perf_counter()
        output = subprocess.check_output([*command, "--json", "--no-store"], timeout=1800)
        seconds, result = time.perf_counter() - start, Result(json.loads(output), {})
        count, rounds = result.scenario["stations"], len(result.rounds)
        print(f"  {count} cells: {result.status} after {rounds} rounds, in {seconds:.1f} s")
        return 1e3 * round_ms(result) / count, 1e6 * seconds / (count * rounds)

    samples = [(measured(18), measured(58)) for _ in range(3)]
    for i, name in enumerate(("a station's round", "the whole command, per station and round")):
        small, big = (median(pair[size][i] for pair in samples) for size in (0, 1))
        say(f"{name}: {small:.3g} us at 1,027 cells; 10,267 over that", big / small, at_most=1.3)
    say("peak memory, GB", resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1.024e-6, 6)


if __name__ == "__main__":
    print(json.dumps(_one_size(int(sys.argv[1]))))
