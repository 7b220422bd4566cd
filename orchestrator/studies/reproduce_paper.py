"""The paper's figures from fresh runs, and its claims beside what was measured.

The paper is Wen, Chen, Wong and Ting, arXiv 1303.6387. It finds the RZF precoder by three kinds of
message passing, and compares them with ADMM. No verdict is fixed here: each follows from the runs.
The claims on computing are in `reproduce_cost`.
"""

import math
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from orchestrator.figures.chart import Chart, human_bytes
from orchestrator.figures.report import write_page
from orchestrator.figures.run_charts import AXES, LOG_AXES, THROUGHPUT_LABEL
from orchestrator.figures.styles import style_of
from orchestrator.spec import parse_spec
from orchestrator.studies import reproduce_cost
from orchestrator.studies.paper_claims import (
    MUCH_FASTER,
    MUCH_LESS,
    NAMES,
    SIMILAR,
    PaperClaim,
    PaperRuns,
    paper_presets,
)
from orchestrator.studies.workers import Workers

MESSAGE_PASSING = ["bp", "amp", "ccoi"]
PLOTTED_ROUNDS = 40
LONGER_ROUNDS = 100  # where rounds are cheap, so that slow and diverging runs show
HEADINGS = ["the paper says", "measured", "verdict"]


class Measurements(NamedTuple):
    """All runs from which the claims are judged."""

    runs: PaperRuns  # of one block each
    tau_runs: reproduce_cost.TauRuns


def measure(seeds: int, large_seeds: int, workers: Workers) -> Measurements:
    """Run the algorithms on the paper's two networks, and on a cellular one.

    The large network has a number of seeds of its own, which may be 0.
    """
    experiments = [
        ("paper-large", list(NAMES), large_seeds, PLOTTED_ROUNDS),
        ("paper-small", list(NAMES), seeds, LONGER_ROUNDS),
        ("cellular", MESSAGE_PASSING, seeds, LONGER_ROUNDS),
    ]
    specs = []
    for preset, algorithms, seed_count, rounds in experiments:
        for algorithm in algorithms:
            options = {"preset": preset, "algorithm": algorithm, "rounds": rounds, "tol": 0}
            specs += [parse_spec(options | {"seed": seed}) for seed in range(seed_count)]
    specs += reproduce_cost.tau_specs(seeds)

    runs: PaperRuns = {}
    tau_runs: reproduce_cost.TauRuns = {}
    for spec, result in zip(specs, workers.run_all(specs), strict=True):
        if spec.tau:
            tau_runs.setdefault((spec.algorithm, spec.tau), []).append(result)
        else:
            runs.setdefault((str(spec.preset), spec.algorithm), []).append(result)
    return Measurements(runs, tau_runs)


def write_reproduction(measurements: Measurements, folder: Path) -> Path:
    """Write a report with the claims and the figures into a folder, and return its path."""
    runs = measurements.runs
    paragraphs = [
        "Wen, Chen, Wong and Ting, arXiv 1303.6387. The paper plots one channel; these are medians "
        "over seeds, with direct routing in complex128. The paper's cellular claim is tested on 19 "
        "hexagonal cells, which it does not simulate itself.",
        "'Much faster' is taken as twice, 'similar' and 'about as much' as within 1.5 times, and "
        "'much less' as under 75%.",
        *reproduce_cost.cost_paragraphs(runs),
    ]
    specs = {}
    for (preset, algorithm), results in runs.items():
        specs[f"{preset} {algorithm}"] = results[0]["spec"]
    for (algorithm, tau), results in measurements.tau_runs.items():
        specs[f"{algorithm} at tau {tau}"] = results[0]["spec"]
    table = (HEADINGS, claims(measurements))
    return write_page(folder, "The paper, reproduced", table, paragraphs, charts(runs), specs)


def charts(runs: PaperRuns) -> list[Chart]:
    """Return each network's throughput against the rounds, the bytes and the operations."""
    all_charts = []
    for axis in ("rounds", "bytes", "operations"):
        all_charts += [_throughput_chart(runs, preset, axis) for preset in paper_presets(runs)]
    return all_charts


def _throughput_chart(runs: PaperRuns, preset: str, axis: str) -> Chart:
    """Return each algorithm's median throughput over the seeds, against one of `AXES`."""
    bp_results = runs[preset, "bp"]
    stations = bp_results[0]["scenario"]["stations"]
    title = f"{stations} stations, {stations} users (median of {len(bp_results)} channels)"
    chart = Chart(f"{preset}-{axis}", title, AXES[axis].label, THROUGHPUT_LABEL)
    chart.log_x = axis in LOG_AXES
    chart.level = ("exact RZF", median(result["reference"]["throughput"] for result in bp_results))
    for algorithm, label in NAMES.items():
        results = runs[preset, algorithm]
        x = list(range(1, PLOTTED_ROUNDS + 1))
        field = AXES[axis].field
        if field:
            x = np.cumsum(_median_by_round(results, field)).tolist()
        y: list[Any] = _median_by_round(results, "throughput")
        chart.series.append(style_of(algorithm).series(label, x, y))
    return chart


def _median_by_round(results: list[dict[str, Any]], field: str) -> list[float]:
    """Return a field's median over the seeds in each round. A run that diverged goes on as 0."""
    values = np.zeros((len(results), PLOTTED_ROUNDS))
    for seed_index, result in enumerate(results):
        for round_index, row in enumerate(result["rounds"][:PLOTTED_ROUNDS]):
            values[seed_index, round_index] = row[field] or 0
    medians: list[float] = np.median(values, axis=0).tolist()
    return medians


def claims(measurements: Measurements) -> list[list[str]]:
    """Return a row for each of the paper's claims, with the columns of `HEADINGS`."""
    runs = measurements.runs
    all_claims = [
        *_speed_claims(runs),
        *_traffic_claims(runs),
        _convergence_claim(runs),
        *reproduce_cost.cost_claims(runs, measurements.tau_runs),
    ]
    return [[claim.statement, claim.measured, claim.verdict] for claim in all_claims]


def _speed_claims(runs: PaperRuns) -> list[PaperClaim]:
    """Return the claims on how many rounds the algorithms take."""
    speed_claims = []
    for preset in paper_presets(runs):
        rounds = [_rounds_to_1_percent(runs[preset, algorithm]) for algorithm in MESSAGE_PASSING]
        admm_rounds = _rounds_to_1_percent(runs[preset, "admm"])
        faster = PaperClaim(
            "Message passing converges much faster than ADMM.",
            _rounds_in_words(runs, preset, list(NAMES)),
            holds=MUCH_FASTER * max(rounds) < admm_rounds,
        )
        similar = PaperClaim(
            "The three converge at a similar rate.",
            _rounds_in_words(runs, preset, MESSAGE_PASSING),
            holds=max(rounds) <= SIMILAR * min(rounds),
        )
        speed_claims += [faster, similar]

    amp_rounds = _rounds_to_1_percent(runs["cellular", "amp"])
    bp_rounds = _rounds_to_1_percent(runs["cellular", "bp"])
    slightly_slower = PaperClaim(
        "AMP is only slightly slower than BP.",
        _rounds_in_words(runs, "cellular", MESSAGE_PASSING),
        holds=amp_rounds <= SIMILAR * bp_rounds,
    )
    return [*speed_claims, slightly_slower]


def _rounds_to_1_percent(results: list[dict[str, Any]]) -> float:
    """Return the median round from which throughput stays within 1% of RZF's. It may be inf."""
    rounds = []
    for result in results:
        arrival = result["within_1_percent"]
        rounds.append(arrival["round"] if arrival else math.inf)
    return float(median(rounds))


def _rounds_in_words(runs: PaperRuns, preset: str, algorithms: list[str]) -> str:
    round_limit = runs[preset, "bp"][0]["spec"]["rounds"]
    words = []
    for algorithm in algorithms:
        rounds = _rounds_to_1_percent(runs[preset, algorithm])
        if rounds < math.inf:
            words.append(f"{NAMES[algorithm]} {rounds:g}")
        else:
            words.append(f"{NAMES[algorithm]} over {round_limit}")
    return f"{preset}, rounds to within 1% of RZF: {', '.join(words)}"


def _traffic_claims(runs: PaperRuns) -> list[PaperClaim]:
    """Return the claims on how many bytes the algorithms exchange, from the small network."""

    def bytes_per_round(algorithm: str) -> float:
        # The second round is a typical one. The first may also carry statistics.
        results = runs["paper-small", algorithm]
        return float(median(result["rounds"][1]["message_bytes"] for result in results))

    bp_bytes = bytes_per_round("bp")
    amp_bytes = bytes_per_round("amp")
    ccoi_bytes = bytes_per_round("ccoi")
    statistics_bytes = median(
        result["backhaul"]["by_class"]["statistics"]["message_bytes"]
        for result in runs["paper-small", "ccoi"]
    )
    amp_claim = PaperClaim(
        "AMP exchanges much less than BP.",
        f"paper-small, a round: BP (projected messages) {human_bytes(bp_bytes)}, "
        f"AMP {human_bytes(amp_bytes)}",
        holds=amp_bytes < MUCH_LESS * bp_bytes,
    )
    ccoi_claim = PaperClaim(
        "CCoI-aided AMP exchanges much less than AMP.",
        f"paper-small, a round: AMP {human_bytes(amp_bytes)}, "
        f"CCoI-aided {human_bytes(ccoi_bytes)}, "
        f"after {human_bytes(statistics_bytes)} per change of statistics",
        holds=ccoi_bytes < MUCH_LESS * amp_bytes,
    )
    return [amp_claim, ccoi_claim]


def _convergence_claim(runs: PaperRuns) -> PaperClaim:
    """Return the claim that CCoI-aided AMP converges. It holds if none of its runs diverged."""
    tallies = []
    all_diverged = 0
    for (preset, algorithm), results in runs.items():
        if algorithm == "ccoi":
            diverged = [result["status"] for result in results].count("diverged")
            tallies.append(f"{diverged} of {len(results)} on {preset}")
            all_diverged += diverged
    return PaperClaim(
        "CCoI-aided AMP converges to exact RZF.",
        f"diverged: {', '.join(tallies)}",
        holds=all_diverged == 0,
    )
