"""A frontier's answer for people: in sentences, as tables, and as a page with charts.

A point is a scheme with certain options. It is feasible if it fits the cables and the processors,
and meets the deadline. Of the feasible points that tie with the highest, the best is the one that
needs least of its cables.
"""

import json
import shlex
from pathlib import Path
from typing import Any

from orchestrator.figures.chart import human_bytes
from orchestrator.figures.plain_text import table_text, wrapped
from orchestrator.figures.report import Section, write_page
from orchestrator.figures.run_table import TextTable
from orchestrator.options.groups import FILE_OPTIONS
from orchestrator.results.result import atomic_write, make_folder
from orchestrator.results.totals import format_mbps
from orchestrator.spec import Spec
from orchestrator.studies import frontier_computing, frontier_rests_on
from orchestrator.studies.confidence import format_with_band
from orchestrator.studies.frontier_charts import METRICS, bars, chart, format_rate_range
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    Point,
    feasible_points,
    is_on_statistics,
    meets_deadline,
    merit_by,
    processor_share,
)
from orchestrator.studies.frontier_rests_on import format_gain
from orchestrator.studies.frontier_search import FrontierData
from orchestrator.studies.frontier_standings import (
    PAPER_NAMES,
    best_of_each_scheme,
    is_held_back,
    limit_of,
    nearly_fills_a_processor,
    radio_mbps,
    ranked_value,
    scheme_name,
)

HEADINGS = (
    "each scheme's best",
    "delivered (Mbit/s)",
    "5% user (Mbit/s)",
    "messages (Mbit/s)",
    "needed (Mbit/s)",
    "delay (ms)",
    "limit",
    "place",
)
LONGEST_SCHEME_NAME = 22  # a longer one is wrapped, so that the table stays in one piece
OPTIONS_TITLE = "The options of each scheme's best"
CURVES_LEGEND = (
    "A curve is one scheme's own front, over all its options that were searched. Radio rates are "
    "in bit/s/Hz, under stream power unless another rule is named."
)
NOTABLE_P5_SHARE = 0.5  # of the runner-up's 5% user, below which the winner's is remarked on
# No preset changes these defaults, so a command need not repeat them.
_SAFE_DEFAULTS = {"precoder": False, "multicast": False, "share_every": 1}


def write_frontier(data: FrontierData, source: str, folder: Path) -> Path:
    """Write frontier.json, the charts and the report into a folder. Return the report's path."""
    write_frontier_json(data, folder)
    return write_page(
        folder,
        "Frontier",
        table(data),
        [legend(data)],
        [chart(data, metric) for metric in METRICS],
        data["spec"],
        opening=verdict(data, source),
        main_chart=bars(data),
        sections=[*sections(data), Section("The curves", paragraphs=[CURVES_LEGEND])],
    )


def write_frontier_json(data: object, folder: Path) -> None:
    make_folder(folder)
    with atomic_write(folder / "frontier.json") as file:
        file.write(json.dumps(data).encode())


def as_text(data: FrontierData, source: str) -> str:
    """Return a frontier's opening lines, its schemes with their options, and what it rests on."""
    lines = [*verdict(data, source), ""]  # not wrapped, since one of them is a command to copy
    lines.append(table_text(*table(data), longest_label=LONGEST_SCHEME_NAME))
    lines.append(wrapped(legend(data)))
    for section in sections(data):
        lines.append(f"\n{section.title}:")
        if section.table:
            lines.append(table_text(*section.table))
        lines += [wrapped(item, indent="  ") for item in section.items]
        lines += [wrapped(paragraph) for paragraph in section.paragraphs]
    return "\n".join(lines)


def table(data: FrontierData) -> TextTable:
    """Return the headings, and a row for each scheme's best point."""
    rows = []
    for point in best_of_each_scheme(data):
        row = [
            scheme_name(point),
            format_with_band(point["delivered_mbps"], round(point["delivered_band"]), ",.0f"),
            format_mbps(point["p5_mbps"]),
            format_mbps(point["busiest_mbps"]),
            format_mbps(point["needed_mbps"]),
            f"{point['delay_ms']:.3g}",
            limit_of(data, point),
            _place(data, point),
        ]
        rows.append(row)
    return list(HEADINGS), rows


def legend(data: FrontierData) -> str:
    """Return the sentences that explain the table of schemes."""
    counts = [point["draws"] for point in best_of_each_scheme(data)]
    draws = f"{min(counts)} to {max(counts)} draws"
    if min(counts) == max(counts):
        draws = "1 draw" if counts[0] == 1 else f"{counts[0]} draws"
    if data["seeds"] > 1:
        draws += f" under each of {data['seeds']} seeds"
    return (
        f"Each scheme's best is scored on {draws}, and ± is half of the 95% interval. The column "
        "of messages has their highest load on a cable. Needed is the busiest cable's load, "
        "messages and users' data together, if no user were held back."
    )


def sections(data: FrontierData) -> list[Section]:
    """Return what follows the table of schemes: their options, and what the answer rests on."""
    labels = [point["label"] for point in best_of_each_scheme(data)]
    parts = [Section(OPTIONS_TITLE, items=labels), *frontier_computing.sections(data)]
    changes = frontier_rests_on.table(data)
    if changes:
        parts.append(
            Section(frontier_rests_on.TITLE, changes, paragraphs=[frontier_rests_on.LEGEND])
        )
    return parts


def _place(data: FrontierData, point: Point) -> str:
    if point == data["best"]:
        return "best"
    if point in data["ties"]:
        return "tie"
    return "-"


def verdict(data: FrontierData, source: str) -> list[str]:
    """Return the answer as lines of text: who wins, what overturns or limits it, and its command.

    `source` is the preset or the file, as the command that repeats the winner should name it.
    """
    best = data["best"]
    if not best:
        no_winner = "No point fits the cables within the deadline."
        if any(processor_share(point) > 1 for point in data["points"]):
            no_winner = "No point fits the processors and the cables within the deadline."
        return [no_winner, *_paper_scheme_lines(data), *data["notes"]]

    lines = [
        f"Best{_for_whom(data)}: {best['label']}. It delivers "
        f"{format_mbps(best['delivered_mbps'])} Mbit/s on {data['spec']['bandwidth_mhz']:g} MHz, "
        f"and {format_mbps(best['p5_mbps'])} to the 5% user."
    ]
    if data["rank"] == "energy":
        lines[0] += f" That is {ranked_value(data, best)} Mbit per joule."
    lines += frontier_rests_on.verdict_lines(data)
    lines += _weak_user_lines(data, best)
    lines += _tie_lines(data, best)
    lines.append(_limit_line(data, best))
    lines += frontier_computing.verdict_lines(data, best)
    lines += _cooperation_lines(data, best)
    lines += _paper_scheme_lines(data)

    repeat = "Repeat it (first seed)" if data["seeds"] > 1 else "Repeat it"
    lines.append(f"{repeat}: {run_command(source, best['options'])}")
    lines += [_verification_line(point) for point in data["points"] if "measured_bytes" in point]
    if data["spec"]["speed_kmh"] is None and best["delay_ms"]:
        lines.append("The channel was held still while messages travelled; give --speed-kmh.")
    return lines + data["notes"]


def _for_whom(data: FrontierData) -> str:
    return {"sum": "", "p5": " for the 5% user", "energy": " per joule"}[data["rank"]]


def _weak_user_lines(data: FrontierData, best: Point) -> list[str]:
    """Return a line if the winner owes its sum to weak users that the runner-up serves better."""
    rivals = feasible_points(best_of_each_scheme(data)[1:], data["deadline_ms"])
    if not rivals or best["p5_mbps"] >= NOTABLE_P5_SHARE * rivals[0]["p5_mbps"]:
        return []
    return [
        f"Its weak users pay for that: {scheme_name(rivals[0])} gives the 5% user "
        f"{format_mbps(rivals[0]['p5_mbps'])} Mbit/s, and all users "
        f"{format_mbps(rivals[0]['delivered_mbps'])}."
    ]


def _csi_ages(data: FrontierData, point: Point) -> bool:
    return bool(data["spec"]["speed_kmh"] and point["delay_ms"])


def _tie_lines(data: FrontierData, best: Point) -> list[str]:
    """Return a line on what ties with the winner and on what decided, unless its lead is clear."""
    sentences = []
    if data["seeds"] == 1 and best["draws"] == 1:
        sentences.append(
            "That is one draw, so a close lead may be luck; give --seeds, or more draws."
        )
    elif data["ties"]:
        rivals = [f"{scheme_name(point)} ({ranked_value(data, point)})" for point in data["ties"]]
        samples = f"{best['draws']} draws of one seed"
        if data["seeds"] > 1:
            samples = f"{data['seeds']} seeds"
        sentences.append(f"It ties with {' and '.join(rivals)}: over {samples}, no lead is clear.")

    rival = _rival_that_lost_by_its_cables(data, best)
    if rival:
        name = scheme_name(rival)
        if name == scheme_name(best):
            name += " with other options"
        to_whom = {"sum": "", "p5": " to the 5% user", "energy": " Mbit per joule"}[data["rank"]]
        sentences.append(
            "Of the points that tie with the highest, it needs least of its cables: "
            f"{format_mbps(best['needed_mbps'])} Mbit/s on the busiest, where {name} needs "
            f"{format_mbps(rival['needed_mbps'])} to deliver {ranked_value(data, rival)}"
            f"{to_whom}."
        )
    if not sentences:
        return []
    return [" ".join(sentences)]


def _rival_that_lost_by_its_cables(data: FrontierData, best: Point) -> Point | None:
    """Return the highest point that delivers no less than the winner, but needs more of a cable."""
    merit = merit_by(data["rank"])
    best_mbps = merit(best)[0]  # the ranked figure, without its rounding errors
    feasible = feasible_points(data["points"], data["deadline_ms"])
    rivals = [point for point in feasible if merit(point)[0] > best_mbps]
    rivals += [point for point in data["ties"] if merit(point)[0] == best_mbps]
    heavier = [point for point in rivals if point["needed_mbps"] > best["needed_mbps"]]
    return max(heavier, key=merit, default=None)


def _limit_line(data: FrontierData, best: Point) -> str:
    """Return whether cables, a processor or the radio limit the best point, with the figures."""
    needed = format_mbps(best["needed_mbps"])
    cable_rates = format_rate_range(data["cable_mbps"])
    if is_held_back(data, best):
        radio = format_mbps(radio_mbps(data, best))
        return (
            f"It is limited by the cables: its radio rate of {radio} Mbit/s would need {needed} "
            f"on the busiest, and cables have {cable_rates}."
        )
    limit = limit_of(data, best)
    if nearly_fills_a_processor(best):
        limit += f": it takes {frontier_computing.fullest_processor_in_words(best)}"
    if _csi_ages(data, best):
        limit += f", with CSI that is {best['delay_ms']:.3g} ms old on arrival"
    capacity = "on cables that have no limit"
    if data["cable_mbps"]:
        capacity = f"of the {cable_rates} that cables have"
    return f"It is limited by {limit}. Its busiest cable takes {needed} Mbit/s, {capacity}."


def _cooperation_lines(data: FrontierData, best: Point) -> list[str]:
    """Return a line on the winner's gain over each of the two baselines that the frontier has."""
    figure = RANKED_FIGURE[data["rank"]]
    lines = []
    baseline = data["no_cooperation"]
    if not best["sends_per_block"]:
        lines.append(
            "Cooperation gains nothing from messages in each block: the winner sends none."
        )
    elif baseline and baseline[figure]:
        gain = format_gain(best[figure] / baseline[figure] - 1)
        lines.append(
            f"Cooperation gains {gain}{_for_whom(data)} over the best scheme that sends nothing "
            f"per block{_if_joint(baseline)}: {_with_its_rates(baseline)}."
        )

    one_station = data.get("one_station")
    if not one_station or not one_station[figure]:
        return lines
    if one_station["options"] == best["options"]:
        lines.append("It has one station for each user, so cooperation gains nothing at all.")
    else:
        gain = format_gain(best[figure] / one_station[figure] - 1)
        lines.append(
            f"It gains {gain}{_for_whom(data)} over one station for each user, with no message: "
            f"{_with_its_rates(one_station)}."
        )
    return lines


def _if_joint(baseline: Point) -> str:
    """Return a clause which warns that several stations serve a user, or nothing if one does."""
    cluster_size = baseline["options"].get("strongest")
    if cluster_size is None or cluster_size == 1:
        return ""
    if is_on_statistics(baseline):
        return ", which is joint transmission on statistics"
    return ", which is still joint transmission"


def _with_its_rates(point: Point) -> str:
    return (
        f"{point['label']}, with {format_mbps(point['delivered_mbps'])} Mbit/s, and "
        f"{format_mbps(point['p5_mbps'])} to the 5% user"
    )


def _paper_scheme_lines(data: FrontierData) -> list[str]:
    """Return a line on each of the paper's three algorithms that was searched and did not win."""
    scheme_bests = best_of_each_scheme(data)
    lines = []
    for algorithm in PAPER_NAMES:
        for point in scheme_bests:
            if point["algorithm"] == algorithm and point != data["best"]:
                lines.append(_why_it_lost(data, point))
    return lines


def _why_it_lost(data: FrontierData, point: Point) -> str:
    """Return a sentence on what an iterative scheme's best point delivers, or why it cannot."""
    name = scheme_name(point)
    count = point["options"].get("rounds", 1)
    rounds = f"{count} rounds"
    verb_ending = ""
    if count == 1:
        rounds = "1 round"
        verb_ending = "s"
    if point["options"].get("warm_start"):
        rounds += " a block from a warm start"
    busiest = format_mbps(point["busiest_mbps"])
    if processor_share(point) > 1:
        work = frontier_computing.fullest_processor_in_words(point)
        return f"{name} does not fit: in its lightest form, {rounds} take{verb_ending} {work}."
    if not point["fits"]:
        return (
            f"{name} does not fit: in its lightest form, {rounds} put{verb_ending} {busiest} "
            f"Mbit/s on a cable, and cables have {format_rate_range(data['cable_mbps'])}."
        )
    if not meets_deadline(point, data["deadline_ms"]):
        return f"{name} fits, but takes {point['modelled_ms']:.3g} ms for {rounds}."

    reason = f"{rounds} take{verb_ending} {busiest} Mbit/s"
    if _csi_ages(data, point):
        reason += f" and {point['delay_ms']:.3g} ms, in which the channel ages"
    if is_held_back(data, point):
        reason += "; full cables hold its users back"
    elif nearly_fills_a_processor(point):
        reason += f"; it needs {frontier_computing.fullest_processor_in_words(point)}"
    delivered = format_mbps(point["delivered_mbps"])
    return f"{name} fits, and delivers {delivered} Mbit/s at best: {reason}."


def _verification_line(point: Point) -> str:
    """Return what daemons measured of a point, beside what the search predicted."""
    line = (
        f"Verified on daemons: {point['label']}: {point['measured_bytes']:,} message bytes, and "
        f"{point['predicted_bytes']:,} predicted ({human_bytes(point['measured_wire_bytes'])} on "
        "the wire)."
    )
    if "verified_mhz" not in point:
        return f"{line} No carrier of it fits in memory."
    return (
        f"{line} Run in full for {point['verified_mhz']:g} MHz, its busiest cable took "
        f"{format_mbps(point['measured_mbps'])} Mbit/s for {format_mbps(point['predicted_mbps'])} "
        f"predicted, and no cable was off by more than {100 * point['worst_cable_error']:.1f}%."
    )


def run_command(source: str, options: dict[str, Any]) -> str:
    """Return the `rzf run` command for a source with these options, quoted for a shell."""
    is_scenario_file = source.lower().endswith(".toml")  # which may change any default
    words = ["rzf", "run", source]
    for name, value in options.items():
        is_the_source = name in ("preset", "model", "channel")
        if is_the_source or name not in Spec.model_fields:
            continue
        is_default = name in _SAFE_DEFAULTS and value == _SAFE_DEFAULTS[name]
        if is_default and not is_scenario_file:
            continue
        words += _flag_words(name, value)
    return shlex.join(words)


def _flag_words(name: str, value: Any) -> list[str]:
    """Return the words of a command line that give an option this value."""
    dashed_name = name.replace("_", "-")
    flag = f"--{dashed_name}"
    if name == "params":
        settings = [f"{key}={setting}" for key, setting in value.items()]
        return _repeated_flag(flag, settings or [""])  # an empty one clears those of the source
    if name == "select":
        return _repeated_flag(flag, value)
    if isinstance(value, bool):
        return [flag] if value else [f"--no-{dashed_name}"]
    if name in ("links", "energy"):
        return [flag, json.dumps(value)]
    if isinstance(value, list) and name in FILE_OPTIONS:
        return [flag, "FILE"]  # an array in memory has no place on a command line
    if isinstance(value, list):
        return [flag, ",".join(map(str, value))]
    if value is None:
        return [flag, "none"]
    return [flag, str(value)]


def _repeated_flag(flag: str, values: list[str]) -> list[str]:
    words = []
    for value in values:
        words += [flag, value]
    return words
