"""The comparison of Demir, Björnson and Sanguinetti's six downlink schemes, with their bytes."""

from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from bsnode.errors import PeerError
from orchestrator.figures.chart import DASHES, human_bytes
from orchestrator.figures.report import write_page
from orchestrator.figures.run_charts import rate_cdf
from orchestrator.spec import parse_spec
from orchestrator.studies.workers import Workers

NAMES = {
    "cluster": "MMSE",
    "p-mmse": "P-MMSE",
    "p-rzf": "P-RZF",
    "l-mmse": "L-MMSE",
    "lp-mmse": "LP-MMSE",
    "mr": "MR",
}
OPTIONS = {
    "preset": "cell-free-book",
    "power": "fractional",
    "bound": "hardening",
    "codec": "complex64",
}
HEADINGS = [
    "the book's scheme",
    "ours",
    "mean rate",
    "5% user",
    "bytes a block",
    "bytes of statistics",
    "hops",
]
Runs = dict[str, list[dict[str, Any]]]  # for each scheme, a result for each seed


def measure(seeds: int, workers: Workers) -> Runs:
    specs = [
        parse_spec(OPTIONS | {"algorithm": n, "seed": seed}) for n in NAMES for seed in range(seeds)
    ]
    runs: Runs = {name: [] for name in NAMES}
    for number, data in workers.run(specs):
        if data["status"] in ("failed", "refused"):
            raise PeerError(data["message"])
        runs[specs[number].algorithm].append(data)
    return runs


def _rates(runs: list[dict[str, Any]]) -> list[float]:
    return [rate for run in runs for rate in run["rate"]["per_user"]]


def _bytes_a_block(runs: list[dict[str, Any]]) -> float:
    """Each draw of the batch stands for one coherence block."""
    return fmean(
        r["backhaul"]["by_class"]["channel"]["message_bytes"] / r["scenario"]["batch"] for r in runs
    )


def table(runs: Runs) -> list[list[str]]:
    return [
        [
            NAMES[name],
            name,
            f"{fmean(_rates(own)):.2f}",
            f"{np.percentile(_rates(own), 5):.2f}",
            human_bytes(_bytes_a_block(own)),
            human_bytes(
                fmean(r["backhaul"]["by_class"]["statistics"]["message_bytes"] for r in own)
            ),
            str(own[0]["backhaul"]["hops"]),
        ]
        for name, own in runs.items()
    ]


def write_comparison(runs: Runs, folder: Path) -> Path:
    rates = {
        f"{NAMES[n]} ({human_bytes(_bytes_a_block(own))})": _rates(own) for n, own in runs.items()
    }
    chart = rate_cdf(rates, list(runs))
    chart.name, chart.title = "book-rates", "Users' rates, and backhaul per coherence block"
    for i, series in enumerate(chart.series):
        series.dash = DASHES[i % 3]
    first = runs["cluster"][0]
    text = [
        "Demir, Björnson and Sanguinetti, Foundations of User-Centric Cell-Free Massive MIMO. "
        "Rates are in bit/s/Hz under the hardening bound and fractional power, over "
        f"{len(runs['cluster'])} drops of {first['scenario']['batch']} draws. Bytes are messages "
        "in complex64 with anchor routing, and leave out the users' data."
    ]
    return write_page(
        folder,
        "The cell-free book, reproduced",
        (HEADINGS, table(runs)),
        text,
        [chart],
        first["spec"],
    )
