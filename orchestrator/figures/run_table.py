"""Runs side by side, as text: for the terminal, the report and the dashboard."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from orchestrator.evaluation.loads import OVERLOAD_WARNING_START
from orchestrator.evaluation.remarks import CARRIER_WARNING_START
from orchestrator.figures.chart import human_bytes
from orchestrator.figures.run_charts import RunData, power_rule_of, run_labels
from orchestrator.results.headline import headline_figures
from orchestrator.results.over_time import headline_rate
from orchestrator.results.totals import format_mbps, has_cable_options, outcome_text, scheme_of


def legend(runs: Sequence[RunData]) -> list[str]:
    lines = [
        "Rates are in bit/s/Hz, under the power limits, on the whole channel; ~ marks an estimate."
    ]
    if any(scheme_of(run)["aims_at_rzf"] for run in runs):
        lines.append(
            "Error is against exact RZF. 1%: the paper's throughput stays within 1% of RZF's from "
            "there."
        )
    lines.append("Bytes are encoded messages, for the run's own batch and symbols.")
    if any(map(has_cable_options, runs)):
        timed = "the carrier's" if any(run.get("carrier") for run in runs) else "of those bytes"
        lines.append(f"Mbit/s are for the whole carrier. Modelled times are {timed}.")
    return lines


def format_or_dash(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _near(run: RunData, key: str) -> Any:
    telling = scheme_of(run)["aims_at_rzf"] and not run["deadline"]
    return (run["within_1_percent"] or {}).get(key) if telling else None


def outcome_of(run: RunData) -> str:
    return outcome_text(run["status"], scheme_of(run))


def format_rates(rate: RunData | None) -> tuple[str, str]:
    """The sum, and the 5% user."""
    if not rate:
        return "-", "-"
    mark = "~" if rate.get("estimate") else ""
    return f"{mark}{rate['sum']:.1f}", f"{mark}{np.percentile(rate['per_user'], 5):.2f}"


def _ageing(rate: RunData | None) -> tuple[float | None, float | None]:
    """The age in ms, and the sum rate had the CSI been fresh."""
    figures = (rate or {}).get("ageing", rate or {})
    return figures.get("age_ms"), figures.get("fresh_sum")


def rate_line(run: RunData) -> str:
    if not (rate := headline_figures(run)[0]):
        return ""
    rated = (block["rate"] for block in reversed(run["blocks"]) if block["rate"])
    facts = next(rated, rate) if "blocks" in rate else rate
    words = [f"mean of {rate['blocks']:,} blocks"] if "blocks" in rate else []
    words += [f"power rule {power_rule_of(run)}"]
    words += ["hardening bound"] * (facts.get("bound") == "hardening")
    words += [f"prelog {facts.get('prelog', 1):.3g}"] * (facts.get("prelog", 1) < 1)
    words += [f"at most {facts['cap']:g} a stream"] if "cap" in facts else []
    age, fresh = _ageing(rate)
    if age is not None:
        words.append(f"CSI {age:.3g} ms old" + ("" if fresh is None else f"; {fresh:.1f} if fresh"))
    words += [f"predicted from {taps} estimates"] if (taps := run["spec"].get("predict")) else []
    words += [f"within {run['deadline']['ms']:g} ms"] if run["deadline"] else []
    return "Sum rate {} bit/s/Hz, 5% user {} ({}).".format(*format_rates(rate), ", ".join(words))


def carrier_line(run: RunData) -> str:
    if not (carrier := run.get("carrier")):
        return ""
    load, spec = run["backhaul"]["load"], run["spec"]
    start = f"On {spec['bandwidth_mhz']:g} MHz"
    if not carrier["fits"]:
        count = load["overloaded"]
        outcome = "it does not fit, and delivers nothing"
        if carrier["delivered_mbps"]:
            mean = format_mbps(carrier["delivered_mbps"])
            outcome = f"it delivers {mean} Mbit/s on average, and nothing in some blocks"
        return (
            f"{start} {outcome}: its messages alone exceed "
            f"{count} direction{'s' * (count > 1)} of the cables."
        )
    if carrier["delivered_mbps"] is None:
        return f"{start} its messages fit, with a delay of {carrier['delay_ms']:.3g} ms."
    radio = spec["bandwidth_mhz"] * (headline_rate(run) or {})["sum"]
    held = carrier["delivered_mbps"] < radio * (1 - 1e-9)
    return (
        f"{start} it delivers {format_mbps(carrier['delivered_mbps'])} Mbit/s, and "
        f"{format_mbps(carrier['p5_mbps'])} to the 5% user, with a delay of "
        f"{carrier['delay_ms']:.3g} ms. "
    ) + (
        f"Full cables hold it below the radio's {format_mbps(radio)}."
        if held
        else "No cable is full."
    )


def comparison_table(runs: Sequence[RunData]) -> tuple[list[str], list[list[str]]]:
    """The headings, and a row for each run. A column with nothing in it is left out."""
    rows, blocks = [], any(len(run["blocks"]) > 1 for run in runs)
    last, whole, mean = (", last block", ", all blocks", ", mean") if blocks else ("",) * 3
    sizes = [n for n in ("batch", "symbols") if len({run["scenario"][n] for run in runs}) > 1]
    bands = {f"{run['spec'].get('bandwidth_mhz', 20):g}" for run in runs}
    for label, run in zip(run_labels(runs), runs, strict=True):
        backhaul = run["backhaul"]
        latency, own = backhaul["latency_ms"], backhaul.get("testbed_seconds")
        rate, size, rounds = headline_figures(run)
        (age, fresh), best = _ageing(rate), run.get("best_round")
        carrier, aims = run.get("carrier") or {}, scheme_of(run)["aims_at_rzf"]
        loaded = has_cable_options(run) and not run["deadline"]
        rows.append(
            {
                "run": label,
                "power": power_rule_of(run),
                **{name: str(run["scenario"][name]) for name in sizes},
                "blocks": str(len(run["blocks"])) if blocks else "-",
                "MHz": f"{run['spec']['bandwidth_mhz']:g}" if loaded and len(bands) > 1 else "-",
                f"delivered{mean} (Mbit/s)": format_mbps(carrier.get("delivered_mbps")),
                **dict(zip((f"sum rate{mean}", "5% user"), format_rates(rate), strict=True)),
                "if fresh": format_or_dash(fresh, ".1f"),
                "age (ms)": format_or_dash(age, ".3g"),
                "best round": f"{best['round']}: {best['rate']['sum']:.1f}" if best else "-",
                "status": "too late"
                if run["deadline"] and not rounds
                else outcome_of(run)
                if carrier.get("fits", True)
                else "does not fit",
                f"rounds{last if runs[0]['deadline'] else whole}": str(rounds),
                f"error{last}": format_or_dash(
                    (run["deadline"] or run)["error"] if aims else None, ".0e"
                ),
                f"rounds to 1%{last}": format_or_dash(_near(run, "round"), "d"),
                f"bytes to 1%{last}": human_bytes(_near(run, "message_bytes")),
                f"bytes in time{last}" if runs[0]["deadline"] else "bytes in all": human_bytes(
                    size
                ),
                "busiest station"
                + ", whole run" * bool(blocks or runs[0]["deadline"]): human_bytes(
                    backhaul["busiest_station"]["message_bytes"]
                ),
                "busiest cable (Mbit/s)": format_mbps(
                    backhaul.get("load", {}).get("busiest_mbps") if loaded else None
                ),
                "with users' data (Mbit/s)": format_mbps(carrier.get("needed_mbps")),
                f"time{whole} (ms)": format_or_dash(1e3 * backhaul["seconds"], ".0f"),
                f"modelled{whole} (ms)": format_or_dash(
                    1e3 * backhaul["modelled_seconds"] or None, ".4g"
                ),
                f"testbed's own{whole} (ms)": format_or_dash(own and 1e3 * own, ".0f"),
                "latency p50 (ms)": format_or_dash(latency and latency["p50"], ".2f"),
            }
        )
    headings = [name for name in rows[0] if any(row[name] != "-" for row in rows)]
    return headings, [[row[name] for name in headings] for row in rows]


def remarks(runs: Sequence[RunData]) -> list[str]:
    """What a table of these runs must not be read without."""
    found = []
    if ms := runs[0]["spec"]["deadline_ms"]:
        found.append(
            "In tables and charts, rates, rounds and bytes are those within the deadline of "
            f"{ms:g} ms."
        )
    for label, run in zip(run_labels(runs), runs, strict=True):
        if run["message"] and (scheme_of(run)["aims_at_rzf"] or outcome_of(run) != "done"):
            found.append(f"{label}: {run['message']}")
        if star := run["backhaul"]["star"]:
            found.append(
                f"{label} is counted hop by hop between neighbours. As a star it needs "
                f"{human_bytes(star['message_bytes'])}, all at the centre, and "
                f"{human_bytes(star['busiest_link_bytes'])} on the busiest cable."
            )
        found += run["warnings"] + run["notes"]
    # In a table, one warning of a kind stands for the others.
    for start in (OVERLOAD_WARNING_START, CARRIER_WARNING_START):
        alike = list(dict.fromkeys(text for text in found if text.startswith(start)))
        found = [text for text in found if text not in alike[1:]]
        if len(alike) > 1:
            found[found.index(alike[0])] += (
                f" The like holds for {len(alike) - 1} more of these runs."
            )
    return list(dict.fromkeys(found))


def scenario_line(run: RunData) -> str:
    return (
        "{stations} stations ({antennas} antennas), {users} users ({streams} streams), "
        "{links} links; batch {batch}, symbols {symbols}."
    ).format(**run["scenario"])
