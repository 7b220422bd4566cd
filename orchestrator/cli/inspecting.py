"""`rzf inspect`."""

import argparse
import contextlib
import sys
from pathlib import Path

from orchestrator.cli import terminal
from orchestrator.figures.run_table import format_or_dash
from orchestrator.readers.any_file import inspect_input
from orchestrator.readers.evidence import ADVICE
from orchestrator.results.totals import Row

SHOWN = 24  # readings of the likeliest variable
_CHECK = "The powers are examples: give your own. Add --conjugate if your downlink is h' * w."


def inspect(flags: argparse.Namespace) -> int:
    found = inspect_input(Path(flags.file), flags.file)
    if flags.json:
        terminal.print_json(found)
        return 0
    if "positions" in found:
        stations, users = found["positions"].values()
        more = f" and {users} users." if users else ". Add --users N or --user-positions FILE."
        print(f"Positions of {stations} stations{more}", *found["notes"], sep="\n")
    if "cables" in found:
        print(f"A list of {found['cables']} cables. Give it to a run with --topology.")
        print(*found["notes"], sep="\n", end="\n" * bool(found["notes"]))
        return 0
    rows = [
        [
            row["name"],
            str(list(row["shape"])),
            "complex" if row.get("complex") and "complex" not in row["type"] else row["type"],
            *(format_or_dash(row.get(name), ".2g") for name in ("median", "largest")),
            format_or_dash(row.get("not_finite"), "d"),
        ]
        for row in found["variables"]
    ]
    if rows:
        terminal.print_table(
            ["variable", "shape", "type", "median size", "largest", "not finite"], rows
        )
    for row in found["variables"]:
        for line in filter(None, [row.get("problem"), *row.get("notes", ())]):
            print(line)
    for kind, advice in ADVICE.items():
        if names := [row["name"] for row in found["variables"] if row.get("seems") == kind]:
            listed = ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)
            print(f"This seems to be {kind}: {listed}.", advice * (found.get("seems") == kind))
    command = found["command"] or _choose(found, flags.all)
    if command:
        print(f"\n{_CHECK}\n\n  {command}")
    likely = [
        row for row in found["variables"] if found["command"] and row["name"] == found["likely"]
    ]
    for trace in (fit for row in likely for fit in row["layouts"] if fit["trace"]):
        print(f"\nIt may be a trace: {trace['reading']}. Give the step with --block-ms.")
        print(f"\n  {trace['command']}")
    return 0


def _choose(found: Row, show_all: bool) -> str | None:
    """List the readings. At a terminal, ask which is meant."""
    usable = sorted(
        (r for r in found["variables"] if r["layouts"]), key=lambda r: r["name"] != found["likely"]
    )
    if not usable:
        print("No array here looks like a channel, or like gains.")
        return None
    print("The file can be read in several ways. The likelier come first:")
    listed: list[Row] = []
    for row in usable:
        most = None if show_all else SHOWN if row is usable[0] else SHOWN // 4
        for fit in row["layouts"][:most]:
            listed.append(fit)
            print(f"{len(listed):3}. {row['name']}: {fit['reading']}\n       {fit['command']}")
        if more := len(row["layouts"][most or len(row["layouts"]) :]):
            print(f"     and {more} more of {row['name']}, with --all")
    print("If one axis holds all stations' antennas, call it 'bs*bs_ant' and give --stations.")
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        print(_CHECK)
        return None
    with contextlib.suppress(EOFError):
        while answer := input(f"Which is it? 1 to {len(listed)}, or Enter for none: ").strip():
            if answer.isdecimal() and 0 < int(answer) <= len(listed):
                return str(listed[int(answer) - 1]["command"])
    return None
