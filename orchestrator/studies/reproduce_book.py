"""The cell-free book's comparison of six downlink schemes, with the bytes that each one sends.

The book is Demir, Björnson and Sanguinetti, Foundations of User-Centric Cell-Free Massive MIMO.
"""

from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np

from orchestrator.figures.chart import Chart, human_bytes
from orchestrator.figures.report import write_page
from orchestrator.figures.run_charts import rate_cdf
from orchestrator.figures.styles import style_of
from orchestrator.spec import parse_spec
from orchestrator.studies.workers import Workers

BOOK_NAMES = {  # by our names for the schemes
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
BookRuns = dict[str, list[dict[str, Any]]]  # for each scheme, the result of each seed


def measure(seeds: int, workers: Workers) -> BookRuns:
    """Run each of the book's schemes under each seed."""
    specs = []
    for scheme in BOOK_NAMES:
        for seed in range(seeds):
            specs.append(parse_spec(OPTIONS | {"algorithm": scheme, "seed": seed}))
    runs: BookRuns = {scheme: [] for scheme in BOOK_NAMES}
    for spec, result in zip(specs, workers.run_all(specs), strict=True):
        runs[spec.algorithm].append(result)
    return runs


def table(runs: BookRuns) -> list[list[str]]:
    """Return a row for each scheme, with the columns of `HEADINGS`."""
    rows = []
    for scheme, results in runs.items():
        rates = _user_rates(results)
        statistics_bytes = fmean(_message_bytes(result, "statistics") for result in results)
        row = [
            BOOK_NAMES[scheme],
            scheme,
            f"{fmean(rates):.2f}",
            f"{np.percentile(rates, 5):.2f}",
            human_bytes(_bytes_per_block(results)),
            human_bytes(statistics_bytes),
            str(results[0]["backhaul"]["hops"]),
        ]
        rows.append(row)
    return rows


def rates_chart(runs: BookRuns) -> Chart:
    """Return the distribution of the users' rates under each scheme."""
    rates = {}
    for scheme, results in runs.items():
        label = f"{BOOK_NAMES[scheme]} ({human_bytes(_bytes_per_block(results))})"
        rates[label] = _user_rates(results)
    chart = rate_cdf(rates, [style_of(scheme) for scheme in runs])
    chart.name = "book-rates"
    chart.title = "Users' rates, and backhaul per coherence block"
    return chart


def write_comparison(runs: BookRuns, folder: Path) -> Path:
    """Write a report with the table and the users' rates into a folder, and return its path."""
    first = runs["cluster"][0]
    paragraphs = [
        "Demir, Björnson and Sanguinetti, Foundations of User-Centric Cell-Free Massive MIMO. "
        "Rates are in bit/s/Hz under the hardening bound and fractional power, over "
        f"{len(runs['cluster'])} drops of {first['scenario']['batch']} draws. Bytes are messages "
        "in complex64 with anchor routing, and leave out the users' data."
    ]
    title = "The cell-free book, reproduced"
    return write_page(
        folder, title, (HEADINGS, table(runs)), paragraphs, [rates_chart(runs)], first["spec"]
    )


def _user_rates(results: list[dict[str, Any]]) -> list[float]:
    return [rate for result in results for rate in result["rate"]["per_user"]]


def _message_bytes(result: dict[str, Any], traffic_class: str) -> int:
    return int(result["backhaul"]["by_class"][traffic_class]["message_bytes"])


def _bytes_per_block(results: list[dict[str, Any]]) -> float:
    """Return the mean bytes of CSI in a coherence block. Each draw of a run stands for one."""
    return fmean(
        _message_bytes(result, "channel") / result["scenario"]["batch"] for result in results
    )
