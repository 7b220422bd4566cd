"""Runs side by side, as text: for the terminal, the report and the dashboard."""

from collections.abc import Sequence
from typing import Any

from orchestrator.figures.chart import human_bytes
from orchestrator.figures.run_charts import Data, labels


def shown(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _near(run: Data, key: str) -> Any:
    return (run["within_1_percent"] or {}).get(key)


def comparison(runs: Sequence[Data]) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row for each run. A column with nothing in it is left out."""
    rows = []
    for label, run in zip(labels(runs), runs, strict=True):
        backhaul = run["backhaul"]
        latency = backhaul["latency_ms"]
        rows.append(
            {
                "run": label,
                "status": run["status"],
                "rounds": str(len(run["rounds"])),
                "error": shown(run["error"], ".0e"),
                "throughput": shown(run["throughput"], ".2f"),
                "sum rate": shown(run["rate"] and run["rate"]["sum"], ".1f"),
                "rounds to 1%": shown(_near(run, "round"), "d"),
                "bytes to 1%": human_bytes(_near(run, "message_bytes")),
                "bytes in all": human_bytes(backhaul["message_bytes"]),
                "busiest station": human_bytes(backhaul["busiest_station"]["message_bytes"]),
                "busiest link": human_bytes(backhaul["busiest_link"]["message_bytes"]),
                "time (ms)": shown(1e3 * backhaul["seconds"], ".0f"),
                "modelled (ms)": shown(1e3 * backhaul["modelled_seconds"] or None, ".0f"),
                "latency p50 (ms)": shown(latency and latency["p50"], ".2f"),
            }
        )
    headings = [name for name in rows[0] if any(row[name] != "-" for row in rows)]
    return headings, [[row[name] for name in headings] for row in rows]


def remarks(runs: Sequence[Data]) -> list[str]:
    """What a table of these runs must not be read without."""
    found = []
    for label, run in zip(labels(runs), runs, strict=True):
        if run["message"] and run["spec"]["algorithm"] not in ("local", "mr"):
            found.append(f"{label}: {run['message']}")
        if star := run["backhaul"]["star"]:
            found.append(
                f"{label} is counted hop by hop over neighbour links. As a star it needs "
                f"{human_bytes(star['message_bytes'])}, all at the centre, and "
                f"{human_bytes(star['busiest_link_bytes'])} on the busiest link."
            )
        found += run["warnings"] + run["notes"]
    return list(dict.fromkeys(found))


def scenario_line(run: Data) -> str:
    scenario, exact = run["scenario"], run["reference"]["throughput"]
    return (
        "{stations} stations ({antennas} antennas), {users} users ({streams} streams), "
        "{links} links; batch {batch}, symbols {symbols}."
    ).format(**scenario) + (f" Exact RZF: {exact:.2f} bit/s/Hz per stream." if exact else "")
