"""Runs side by side, as text: for the terminal, the report and the dashboard."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orchestrator.figures.chart import human_bytes, human_mbps
from orchestrator.figures.run_charts import Data, labels, rule_of
from orchestrator.results.headline import delivered
from orchestrator.results.totals import outcome, scheme_of


def legend(runs: Sequence[Data]) -> list[str]:
    against_rzf = any(scheme_of(run)["aims_at_rzf"] for run in runs)
    return [
        "Rates are in bit/s/Hz, under the power limits, on the whole channel; ~ marks an estimate.",
        *[
            "Error is against exact RZF. 1%: the paper's throughput stays within 1% of RZF's from "
            "there."
        ]
        * against_rzf,
        "Bytes are encoded messages.",
    ]


def shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _near(run: Data, key: str) -> Any:
    telling = scheme_of(run)["aims_at_rzf"] and not run["deadline"]
    return (run["within_1_percent"] or {}).get(key) if telling else None


def ending(run: Data) -> str:
    return outcome(run["status"], scheme_of(run))


def rate_figures(rate: Data | None) -> tuple[str, str]:
    """The sum, and the 5% user."""
    if not rate:
        return "-", "-"
    mark = "~" if rate.get("estimate") else ""
    return f"{mark}{rate['sum']:.1f}", f"{mark}{np.percentile(rate['per_user'], 5):.2f}"


def rate_line(run: Data) -> str:
    if not (rate := delivered(run)[0]):
        return ""
    words = [f"power rule {rule_of(run)}"] + ["hardening bound"] * (
        rate.get("bound") == "hardening"
    )
    words += [f"prelog {rate.get('prelog', 1):.3g}"] * (rate.get("prelog", 1) < 1)
    if ageing := rate.get("ageing"):
        words.append(f"CSI {ageing['age_ms']:.3g} ms old; {ageing['fresh_sum']:.1f} if fresh")
    words += [f"within {run['deadline']['ms']:g} ms"] if run["deadline"] else []
    return "Sum rate {} bit/s/Hz, 5% user {} ({}).".format(*rate_figures(rate), ", ".join(words))


def comparison(runs: Sequence[Data]) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row for each run. A column with nothing in it is left out."""
    rows = []
    for label, run in zip(labels(runs), runs, strict=True):
        backhaul = run["backhaul"]
        latency = backhaul["latency_ms"]
        shown_rate, size, rounds = delivered(run)
        ageing, best = (shown_rate or {}).get("ageing"), run.get("best_round")
        rows.append(
            {
                "run": label,
                "power": rule_of(run),
                **dict(zip(("sum rate", "5% user"), rate_figures(shown_rate), strict=True)),
                "if fresh": shown(ageing and ageing["fresh_sum"], ".1f"),
                "age (ms)": shown(ageing and ageing["age_ms"], ".3g"),
                "best round": f"{best['round']}: {best['rate']['sum']:.1f}" if best else "-",
                "status": "too late" if run["deadline"] and not rounds else ending(run),
                "rounds": str(rounds),
                "error": shown(
                    (run["deadline"] or run)["error"] if scheme_of(run)["aims_at_rzf"] else None,
                    ".0e",
                ),
                "rounds to 1%": shown(_near(run, "round"), "d"),
                "bytes to 1%": human_bytes(_near(run, "message_bytes")),
                "bytes in time" if runs[0]["deadline"] else "bytes in all": human_bytes(size),
                "busiest station": human_bytes(backhaul["busiest_station"]["message_bytes"]),
                "busiest cable (Mbit/s)": "-"
                if run["deadline"]
                else human_mbps(backhaul.get("load", {}).get("busiest_mbps")),
                "time (ms)": shown(1e3 * backhaul["seconds"], ".0f"),
                "modelled (ms)": shown(1e3 * backhaul["modelled_seconds"] or None, ".4g"),
                "latency p50 (ms)": shown(latency and latency["p50"], ".2f"),
            }
        )
    headings = [name for name in rows[0] if any(row[name] != "-" for row in rows)]
    return headings, [[row[name] for name in headings] for row in rows]


def remarks(runs: Sequence[Data]) -> list[str]:
    """What a table of these runs must not be read without."""
    found = []
    if ms := runs[0]["spec"]["deadline_ms"]:
        found.append(
            "In tables and charts, rates, rounds and bytes are those within the deadline of "
            f"{ms:g} ms."
        )
    for label, run in zip(labels(runs), runs, strict=True):
        if run["message"] and (scheme_of(run)["aims_at_rzf"] or ending(run) != "done"):
            found.append(f"{label}: {run['message']}")
        if star := run["backhaul"]["star"]:
            found.append(
                f"{label} is counted hop by hop between neighbours. As a star it needs "
                f"{human_bytes(star['message_bytes'])}, all at the centre, and "
                f"{human_bytes(star['busiest_link_bytes'])} on the busiest cable."
            )
        found += run["warnings"] + run["notes"]
    return list(dict.fromkeys(found))


def scenario_line(run: Data) -> str:
    return (
        "{stations} stations ({antennas} antennas), {users} users ({streams} streams), "
        "{links} links; batch {batch}, symbols {symbols}."
    ).format(**run["scenario"])
