"""What the terminal shows of a run.

Each function reads a result's data, the dictionary that `--json` prints and docs/results.md
describes. A run's summary has three parts: the users' rates, a table of some rounds if the scheme
iterates, and then one labelled line for each further figure that the run has.
"""

from collections.abc import Iterator

from orchestrator.cli.terminal import print_table
from orchestrator.figures import radio_view, run_table
from orchestrator.figures.chart import human_bytes
from orchestrator.figures.run_charts import RunData
from orchestrator.figures.run_table import format_or_dash
from orchestrator.options.schemes import short_name
from orchestrator.results.totals import Row, format_mbps, has_cable_options, scheme_of

SHOWN_ROUNDS = (1, 2, 3, 5, 10, 20, 50, 100, 200, 500, 1000)  # and the last
MOST_SHOWN_BLOCKS = 12
MOST_SHOWN_EVENTS = 12

Lines = Iterator[tuple[str, str]]  # the label and the text of each


def print_run(run: RunData) -> None:
    """Print the summary of one run."""
    if "radios" in run:
        print(radio_view.as_text(run))
        return
    for line in (run_table.rate_line(run), run_table.carrier_line(run)):
        if line:
            print(line)
    print(run_table.scenario_line(run))
    print()

    scheme = scheme_of(run)
    if run["rounds"] and scheme["iterative"] and len(run["blocks"]) <= MOST_SHOWN_BLOCKS:
        _print_rounds(run["rounds"], scheme["aims_at_rzf"])

    parts = (
        _outcome_lines,
        _traffic_lines,
        _load_lines,
        _computing_lines,
        _time_lines,
        _closing_lines,
    )
    for lines in parts:
        for label, text in lines(run):
            if text:
                print(f"{label:<11} {text}")
    for remark in run_table.remarks([run]):
        print(remark)


def _print_rounds(rounds: list[Row], aims_at_rzf: bool) -> None:
    """Print some rounds, with the bytes and the measured time from the start up to each."""
    has_rates = "sum_rate" in rounds[0]
    headings = ["round"]
    if has_rates:
        headings.append("sum rate")
    if aims_at_rzf:
        headings += ["error", "paper's throughput"]
    headings += ["total bytes", "total ms"]

    shown_rounds = {*SHOWN_ROUNDS, rounds[-1]["round"]}
    total_bytes = 0
    total_s = 0.0
    table = []
    for row in rounds:
        total_bytes += row["message_bytes"]
        total_s += row["seconds"]
        if row["round"] not in shown_rounds:
            continue
        cells = [str(row["round"])]
        if has_rates:
            cells.append(format_or_dash(row.get("sum_rate"), ".1f"))
        if aims_at_rzf:
            cells.append(format_or_dash(row["error"], ".1e"))
            cells.append(format_or_dash(row["throughput"], ".3f"))
        table.append([*cells, human_bytes(total_bytes), f"{1e3 * total_s:.0f}"])
    print_table(headings, table)


def _outcome_lines(run: RunData) -> Lines:
    """Yield how the run ended, and how close it came to exact RZF."""
    name = short_name(run["spec"]["algorithm"])
    count = len(run["rounds"])
    noun = "round" if count == 1 else "rounds"
    yield "status", f"{name}: {run_table.outcome_of(run)} after {count} {noun}"

    scheme = scheme_of(run)
    if scheme["aims_at_rzf"]:
        yield "exact RZF", _against_exact_rzf(run)
    arrival = run["within_1_percent"]
    if arrival and scheme["iterative"]:
        sent = human_bytes(arrival["message_bytes"])
        yield "within 1%", f"from round {arrival['round']}, after {sent}"


def _against_exact_rzf(run: RunData) -> str:
    exact = run["reference"]
    clauses = []
    if exact["rate"]:
        clauses.append(f"sum rate {run_table.format_rates(exact['rate'])[0]}")
    if exact["throughput"]:
        clauses.append(f"the paper's throughput {exact['throughput']:.3f}")
    if run["error"] is not None:
        clauses.append(f"x is off by {run['error']:.1e}")
    return "; ".join(clauses)


def _traffic_lines(run: RunData) -> Lines:
    """Yield the bytes that were sent: in all, by class, and by the busiest station and pair."""
    backhaul = run["backhaul"]
    totals = []
    for kind in ("payload", "message", "wire"):
        size_bytes = backhaul[f"{kind}_bytes"]
        if size_bytes is not None:  # an in-process run has no wire
            totals.append(f"{human_bytes(size_bytes)} {kind}")
    messages = f"{backhaul['messages']:,} messages in {backhaul['hops']:,} hops"
    yield "backhaul", f"{messages}: {', '.join(totals)}"

    classes = [
        f"{human_bytes(counts['message_bytes'])} {name}"
        for name, counts in backhaul["by_class"].items()
    ]
    yield "by class", ", ".join(classes)

    station = human_bytes(backhaul["busiest_station"]["message_bytes"])
    pair = human_bytes(backhaul["busiest_link"]["message_bytes"])
    yield "busiest", f"station {station}, pair {pair}"


def _load_lines(run: RunData) -> Lines:
    """Yield the Mbit/s on the busiest cables, if the user gave any option of cables."""
    if not has_cable_options(run):
        return
    load = run["backhaul"].get("load", {})
    cable = load.get("busiest")
    if cable:
        messages = f"{format_mbps(cable['mbps'])} Mbit/s of messages"
        carrier = f"{run['spec']['bandwidth_mhz']:g} MHz"
        ends = f"{cable['from']} to {cable['to']}"
        yield "load", f"{messages} for {carrier} on the busiest cable, {ends}"
    cable = run_table.busiest_measured_cable(run)
    if cable:
        measured = f"{format_mbps(cable['measured_mbps'])} Mbit/s measured in this run"
        yield "carried", f"{measured} on the busiest cable, {cable['from']} to {cable['to']}"
    delivery = load.get("delivery")
    if delivery:
        mbps = format_mbps(delivery["busiest_mbps"])
        yield "users' data", f"{mbps} Mbit/s on the cable that carries most of it"


def _computing_lines(run: RunData) -> Lines:
    """Yield the operations, and the energy of a whole carrier, as far as they are known."""
    yield "computing", run_table.computing_text(run)
    yield "energy", run_table.energy_text(run)


def _time_lines(run: RunData) -> Lines:
    """Yield the best round to stop at, and the measured and modelled times."""
    best = run.get("best_round")
    if best:
        rate = f"{best['rate']['sum']:.1f} bit/s/Hz"
        yield "best round", f"{best['round']}: {rate} at {best['modelled_ms']:.4g} ms"

    backhaul = run["backhaul"]
    latency_ms = backhaul["latency_ms"]
    if latency_ms:
        yield "latency", "p50 {p50:.2f} ms, p95 {p95:.2f} ms, max {max:.2f} ms".format(**latency_ms)
    clocks = run.get("clocks", [])
    if any(clock["offset_seconds"] for clock in clocks):
        bound_ms = 1e3 * max(clock["bound_seconds"] for clock in clocks)
        yield "clocks", f"the saved messages' times are on one clock, to within {bound_ms:.2g} ms"
    if backhaul["modelled_seconds"]:
        yield "modelled", f"{1e3 * backhaul['modelled_seconds']:.4g} ms"
    if "testbed_seconds" in backhaul:
        yield "measured", _time_on_shaped_cables(backhaul)


def _time_on_shaped_cables(backhaul: Row) -> str:
    measured_s = backhaul["seconds"]
    modelled_s = backhaul["modelled_seconds"]
    text = f"{1e3 * measured_s:.4g} ms on shaped cables"
    if modelled_s:
        text += f", {measured_s / modelled_s:.2f} times the modelled time"
    testbed_ms = 1e3 * backhaul["testbed_seconds"]
    return f"{text}; the testbed's own computing and coding took {testbed_ms:.3g} ms"


def _closing_lines(run: RunData) -> Lines:
    """Yield what only some runs have: a scaling to the power limit, a deadline, blocks, events."""
    if run["alpha"] not in (None, 1):
        yield "alpha", f"{run['alpha']:.4g}"
    if run["deadline"]:
        yield "deadline", _rate_at_deadline(run["deadline"])
    if len(run["blocks"]) > 1:
        yield "blocks", _rounds_of_blocks(run["blocks"])
    events = run["events"][:MOST_SHOWN_EVENTS]
    last_of_each_round = {event["round"]: event for event in events}
    for number, event in last_of_each_round.items():
        yield f"round {number}", event.get("cause", event["event"])


def _rate_at_deadline(deadline: Row) -> str:
    if deadline["round"] is None:
        return f"nothing can be sent within {deadline['ms']:g} ms"
    sum_rate = deadline["rate"]["sum"] if deadline["rate"] else None
    rate = format_or_dash(sum_rate, ".2f")
    return f"{rate} bit/s/Hz within {deadline['ms']:g} ms (round {deadline['round']})"


def _rounds_of_blocks(blocks: list[Row]) -> str:
    counts = [str(block["rounds"]) for block in blocks[:MOST_SHOWN_BLOCKS]]
    if len(blocks) > MOST_SHOWN_BLOCKS:
        counts.append("…")
    return (
        f"{len(blocks):,}, with rounds {', '.join(counts)}; bytes and times above are of all, "
        "and the distance from RZF is the last one's"
    )
