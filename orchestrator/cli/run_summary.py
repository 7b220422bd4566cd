"""A run or a comparison, as the terminal shows it."""

from orchestrator.cli.terminal import print_table
from orchestrator.figures import run_table
from orchestrator.figures.chart import human_bytes
from orchestrator.figures.run_charts import RunData
from orchestrator.figures.run_table import comparison_table, format_or_dash, remarks, scenario_line
from orchestrator.options.schemes import short_name
from orchestrator.results.schema import ResultData
from orchestrator.results.totals import Row, format_mbps, has_cable_options, scheme_of

SHOWN_BLOCKS = 12
SHOWN_ROUNDS = (1, 2, 3, 5, 10, 20, 50, 100, 200, 500, 1000)


def print_comparison(runs: list[ResultData]) -> None:
    print(scenario_line(runs[0]) + "\n")
    print_table(*comparison_table(runs))
    print(*run_table.legend(runs), sep="\n")
    for remark in remarks(runs):
        print(remark)


def print_run(run: RunData) -> None:
    backhaul, rounds = run["backhaul"], run["rounds"]
    print(
        *filter(None, [run_table.rate_line(run), run_table.carrier_line(run), scenario_line(run)]),
        "",
        sep="\n",
    )
    scheme = scheme_of(run)
    if rounds and scheme["iterative"] and len(run["blocks"]) <= SHOWN_BLOCKS:
        _print_rounds(rounds, scheme["aims_at_rzf"])
    by_class = {name: counts["message_bytes"] for name, counts in backhaul["by_class"].items()}
    near, latency, deadline = run["within_1_percent"], backhaul["latency_ms"], run["deadline"]
    count = f"{len(rounds)} round{'s' * (len(rounds) != 1)}"
    algorithm = short_name(run["spec"]["algorithm"])
    lines = {
        "status": f"{algorithm}: {run_table.outcome_of(run)} after {count}",
        "exact RZF": scheme["aims_at_rzf"] and _against_rzf(run),
        "within 1%": near
        and scheme["iterative"]
        and f"from round {near['round']}, after {human_bytes(near['message_bytes'])}",
        "backhaul": f"{backhaul['messages']:,} messages in {backhaul['hops']:,} hops: "
        + ", ".join(
            f"{human_bytes(backhaul[f'{kind}_bytes'])} {kind}"
            for kind in ("payload", "message", "wire")
            if backhaul[f"{kind}_bytes"] is not None
        ),
        "by class": ", ".join(f"{human_bytes(size)} {name}" for name, size in by_class.items()),
        "busiest": f"station {human_bytes(backhaul['busiest_station']['message_bytes'])}, "
        f"pair {human_bytes(backhaul['busiest_link']['message_bytes'])}",
        **_load_lines(run),
        "best round": (best := run.get("best_round"))
        and f"{best['round']}: {best['rate']['sum']:.1f} bit/s/Hz at {best['modelled_ms']:.4g} ms",
        "latency": latency
        and "p50 {p50:.2f} ms, p95 {p95:.2f} ms, max {max:.2f} ms".format(**latency),
        "modelled": backhaul["modelled_seconds"] and f"{1e3 * backhaul['modelled_seconds']:.4g} ms",
        "measured": "testbed_seconds" in backhaul and _on_shaped_cables(backhaul),
        "alpha": run["alpha"] not in (None, 1) and f"{run['alpha']:.4g}",
        "deadline": deadline and _deadline(deadline),
        "blocks": len(run["blocks"]) > 1
        and f"{len(run['blocks']):,}, with rounds "
        + ", ".join(str(b["rounds"]) for b in run["blocks"][:SHOWN_BLOCKS])
        + ", …" * (len(run["blocks"]) > SHOWN_BLOCKS)
        + "; bytes and times above are of all, and the distance from RZF is the last one's",
        **{
            f"round {event['round']}": event.get("cause", event["event"])
            for event in run["events"][:SHOWN_BLOCKS]
        },
    }
    for name, text in lines.items():
        if text:
            print(f"{name:<11} {text}")
    for remark in remarks([run]):
        print(remark)


def _on_shaped_cables(backhaul: RunData) -> str:
    measured, modelled = backhaul["seconds"], backhaul["modelled_seconds"]
    ratio = f", {measured / modelled:.2f} times the modelled time" if modelled else ""
    return (
        f"{1e3 * measured:.4g} ms on shaped cables{ratio}; the testbed's own computing and coding "
        f"took {1e3 * backhaul['testbed_seconds']:.3g} ms"
    )


def _print_rounds(rounds: list[Row], against_rzf: bool) -> None:
    sent = seconds = 0
    rows, rated, last = [], "sum_rate" in rounds[0], rounds[-1]["round"]
    for row in rounds:
        sent, seconds = sent + row["message_bytes"], seconds + row["seconds"]
        if row["round"] in SHOWN_ROUNDS or row["round"] == last:
            scores = [format_or_dash(row.get("sum_rate"), ".1f")] * rated
            scores += [
                format_or_dash(row["error"], ".1e"),
                format_or_dash(row["throughput"], ".3f"),
            ] * against_rzf
            rows.append([str(row["round"]), *scores, human_bytes(sent), f"{1e3 * seconds:.0f}"])
    headings = ["sum rate"] * rated + ["error", "paper's throughput"] * against_rzf
    print_table(["round", *headings, "total bytes", "total ms"], rows)


def _load_lines(run: RunData) -> dict[str, str]:
    load, lines = run["backhaul"].get("load", {}) if has_cable_options(run) else {}, {}
    if cable := load.get("busiest"):
        lines["load"] = (
            f"{format_mbps(cable['mbps'])} Mbit/s of messages for {run['spec']['bandwidth_mhz']:g} "
            f"MHz on the busiest cable, {cable['from']} to {cable['to']}"
        )
    if data := load.get("delivery"):
        lines["users' data"] = (
            f"{format_mbps(data['busiest_mbps'])} Mbit/s on the cable that carries most of it"
        )
    return lines


def _against_rzf(run: RunData) -> str:
    exact = run["reference"]
    words = [
        exact["rate"] and f"sum rate {run_table.format_rates(exact['rate'])[0]}",
        exact["throughput"] and f"the paper's throughput {exact['throughput']:.3f}",
        run["error"] is not None and f"x is off by {run['error']:.1e}",
    ]
    return "; ".join(word for word in words if word)


def _deadline(deadline: Row) -> str:
    if deadline["round"] is None:
        return f"nothing can be sent within {deadline['ms']:g} ms"
    rate = format_or_dash(deadline["rate"] and deadline["rate"]["sum"], ".2f")
    return f"{rate} bit/s/Hz within {deadline['ms']:g} ms (round {deadline['round']})"
