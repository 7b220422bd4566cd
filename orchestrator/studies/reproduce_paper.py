"""The paper's figures from fresh runs, and its claims beside what was measured.

The paper is Wen, Chen, Wong and Ting, arXiv 1303.6387. Each verdict follows from the runs.
"""

import math
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from bsnode.errors import PeerError
from orchestrator.figures.chart import Chart, Series, colour_of, human_bytes
from orchestrator.figures.report import write_page
from orchestrator.figures.run_charts import AXES, THROUGHPUT_LABEL
from orchestrator.spec import parse_spec
from orchestrator.studies.workers import Workers

NAMES = {"bp": "BP", "amp": "AMP", "ccoi": "CCoI-aided AMP", "admm": "ADMM"}
PLOTTED_ROUNDS = 40
LONGER_ROUNDS = 100  # where rounds are cheap, so that slow and diverging runs show
HEADINGS = ["the paper says", "measured", "verdict"]
Runs = dict[tuple[str, str], list[dict[str, Any]]]  # (preset, algorithm): a result for each seed


def measure(seeds: int, large_seeds: int, workers: Workers) -> Runs:
    plan = [
        ("paper-large", list(NAMES), large_seeds, PLOTTED_ROUNDS),
        ("paper-small", list(NAMES), seeds, LONGER_ROUNDS),
        ("cellular", ["bp", "amp", "ccoi"], seeds, LONGER_ROUNDS),
    ]
    specs = [
        parse_spec({"preset": preset, "algorithm": name, "seed": seed, "rounds": rounds, "tol": 0})
        for preset, names, count, rounds in plan
        for name in names
        for seed in range(count)
    ]
    results = {}
    for number, data in workers.run(specs):
        if data["status"] in ("failed", "refused"):
            raise PeerError(data["message"])
        results[number] = data
    runs: Runs = {}
    for number, spec in enumerate(specs):
        runs.setdefault((str(spec.preset), spec.algorithm), []).append(results[number])
    return runs


def figure(runs: Runs, preset: str, axis: str) -> Chart:
    """Medians over seeds. A run that has diverged goes on as a throughput of zero."""
    first = runs[preset, "bp"]
    stations = first[0]["scenario"]["stations"]
    title = f"{stations} stations, {stations} users (median of {len(first)} channels)"
    chart = Chart(f"{preset}-{axis}", title, AXES[axis][2], THROUGHPUT_LABEL, log_x=axis == "bytes")
    chart.level = "exact RZF", median(run["reference"]["throughput"] for run in first)
    for (name, label), dash in zip(NAMES.items(), ("solid", "dash", "dot", "dashdot"), strict=True):
        table = np.zeros((2, len(first), PLOTTED_ROUNDS))
        for i, run in enumerate(runs[preset, name]):
            for j, row in enumerate(run["rounds"][:PLOTTED_ROUNDS]):
                table[:, i, j] = row["throughput"] or 0, row["message_bytes"]
        throughput, sizes = np.median(table, 1)
        x = np.cumsum(sizes) if axis == "bytes" else np.arange(1, PLOTTED_ROUNDS + 1)
        chart.series.append(Series(label, x.tolist(), throughput.tolist(), colour_of(name), dash))
    return chart


def claims(runs: Runs) -> list[list[str]]:
    def rounds(preset: str, name: str) -> float:
        near = [run["within_1_percent"] for run in runs[preset, name]]
        return float(median(found["round"] if found else math.inf for found in near))

    def listed(preset: str, names: list[str]) -> str:
        limit = runs[preset, "bp"][0]["spec"]["rounds"]
        counts = [(NAMES[name], rounds(preset, name)) for name in names]
        words = [f"{name} {n:g}" if n < math.inf else f"{name} over {limit}" for name, n in counts]
        return f"{preset}, rounds to within 1% of RZF: {', '.join(words)}"

    def per_round(name: str) -> float:
        return float(median(run["rounds"][1]["message_bytes"] for run in runs["paper-small", name]))

    found = []
    three = ["bp", "amp", "ccoi"]
    for preset in [p for p in ("paper-large", "paper-small") if (p, "bp") in runs]:
        counts = [rounds(preset, name) for name in three]
        fast = 2 * max(counts) < rounds(preset, "admm")
        found += [
            ("Message passing converges much faster than ADMM.", listed(preset, list(NAMES)), fast),
            (
                "The three converge at a similar rate.",
                listed(preset, three),
                max(counts) <= 1.5 * min(counts),
            ),
        ]
    alike = rounds("cellular", "amp") <= 1.5 * rounds("cellular", "bp")
    found.append(("AMP is only slightly slower than BP.", listed("cellular", three), alike))
    bp, amp, ccoi = map(per_round, three)
    sizes = (
        f"paper-small, a round: BP (projected messages) {human_bytes(bp)}, AMP {human_bytes(amp)}"
    )
    found.append(("AMP exchanges much less than BP.", sizes, amp < 0.75 * bp))
    once = median(
        r["backhaul"]["by_class"]["statistics"]["message_bytes"]
        for r in runs["paper-small", "ccoi"]
    )
    sizes = (
        f"paper-small, a round: AMP {human_bytes(amp)}, CCoI-aided {human_bytes(ccoi)}, "
        f"after {human_bytes(once)} per change of statistics"
    )
    found.append(("CCoI-aided AMP exchanges much less than AMP.", sizes, ccoi < 0.75 * amp))
    lost = {
        p: [r["status"] == "diverged" for r in own] for (p, n), own in runs.items() if n == "ccoi"
    }
    tally = ", ".join(f"{sum(flags)} of {len(flags)} on {preset}" for preset, flags in lost.items())
    sound = not any(map(any, lost.values()))
    found.append(("CCoI-aided AMP converges to exact RZF.", f"diverged: {tally}", sound))
    return [[claim, seen, "holds" if holds else "does not hold"] for claim, seen, holds in found]


def write_reproduction(runs: Runs, folder: Path) -> Path:
    presets = [preset for preset in ("paper-large", "paper-small") if (preset, "bp") in runs]
    charts = [figure(runs, preset, axis) for axis in ("rounds", "bytes") for preset in presets]
    text = [
        "Wen, Chen, Wong and Ting, arXiv 1303.6387. The paper plots one channel; these are medians "
        "over seeds, with direct routing in complex128. The paper's cellular claim is tested on 19 "
        "hexagonal cells, which it does not simulate itself.",
        "'Much faster' is taken as twice, 'similar' as within 1.5 times, 'much less' as under 75%.",
    ]
    about = {f"{preset} {name}": own[0]["spec"] for (preset, name), own in runs.items()}
    return write_page(
        folder, "The paper, reproduced", (HEADINGS, claims(runs)), text, charts, about
    )
