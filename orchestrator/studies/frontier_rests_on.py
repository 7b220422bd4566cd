"""What a frontier's answer rests on, in a sentence and as a table.

A search ends by changing one assumption at a time, and `rests_on` says who wins then. Frontiers of
release 0.3.0 and earlier have no such field, and nothing is said of them.
"""

from orchestrator.figures.run_table import TextTable
from orchestrator.results.totals import format_mbps
from orchestrator.studies.frontier_points import ChangedAnswer
from orchestrator.studies.frontier_search import FrontierData
from orchestrator.studies.frontier_standings import scheme_name

TITLE = "What the answer rests on"
HEADINGS = ("change", "who wins", "delivered (Mbit/s)", "gain", "answer")
LEGEND = (
    "Each row changes one assumption. The gain is the lead over the best scheme that sends nothing "
    "per block, after the same change."
)


def table(data: FrontierData) -> TextTable | None:
    """Return a row for each change of an assumption, or None if none was tried."""
    rows = []
    for answer in data.get("rests_on", []):
        if answer["best"]:
            winner = scheme_name(answer)
            delivered = format_mbps(answer["delivered_mbps"])
        else:
            winner = "nothing fits"
            delivered = "-"
        gain = format_gain(answer["gain"])
        rows.append([answer["change"], winner, delivered, gain, _outcome(answer)])
    if not rows:
        return None
    return list(HEADINGS), rows


def verdict_lines(data: FrontierData) -> list[str]:
    """Return a sentence on the changes that overturn the winner or halve its gain, if any ran."""
    answers = data.get("rests_on", [])
    if not answers:
        return []
    clauses = []
    overturning = overturning_changes(data)
    if overturning:
        clauses.append(f"it is overturned {overturning}")
    halving = []
    for answer in answers:
        if answer["halves_gain"] and not _overturns(answer):
            halving.append(f"with {answer['change']} (to {format_gain(answer['gain'])})")
    if halving:
        clauses.append(f"its gain falls by more than half {_listed(halving)}")

    if clauses:
        return [f"But {'; and '.join(clauses)}."]
    if len(answers) == 1:
        return [f"With {answers[0]['change']}, it still wins, and keeps half of its gain or more."]
    return [
        f"None of the {len(answers)} changes of an assumption overturns it, or halves its gain."
    ]


def overturning_changes(data: FrontierData) -> str:
    """Return words such as `with twice the speed (gram wins)`, or none if the winner holds."""
    phrases = []
    for answer in data.get("rests_on", []):
        if not answer["best"]:
            phrases.append(f"with {answer['change']} (nothing fits)")
        elif answer["overturns"]:
            phrases.append(f"with {answer['change']} ({scheme_name(answer)} wins)")
    return _listed(phrases)


def format_gain(gain: float | None) -> str:
    """Return a share as whole percent, or `-` for None."""
    if gain is None:
        return "-"
    return f"{round(100 * gain):,}%"  # rounding to an integer leaves no "-0%"


def _overturns(answer: ChangedAnswer) -> bool:
    return answer["overturns"] or not answer["best"]


def _outcome(answer: ChangedAnswer) -> str:
    if _overturns(answer):
        return "overturned"
    if answer["halves_gain"]:
        return "gain halved"
    return "holds"


def _listed(phrases: list[str]) -> str:
    """Return phrases as `a`, `a and b`, or `a, b and c`."""
    if len(phrases) < 2:
        return "".join(phrases)
    return f"{', '.join(phrases[:-1])} and {phrases[-1]}"
