"""`rzf inspect`: print what a file holds, and a command that runs it.

The readers make the inspection, a dictionary that `--json` prints as it is. It has a row for each
of the file's `variables`, with the `layouts` that could fit it. A layout says which axis holds the
users, which the stations, and so on. `likely` names the variable that looks most like a channel,
and `command` is set if that variable has only one plausible layout.
"""

import argparse
import contextlib
import sys
from pathlib import Path

from orchestrator.cli.terminal import print_json, print_table
from orchestrator.figures.run_table import format_or_dash
from orchestrator.readers.any_file import inspect_input
from orchestrator.readers.evidence import ADVICE
from orchestrator.results.totals import Row

MOST_LAYOUTS_OF_LIKELIEST = 24
MOST_LAYOUTS_OF_OTHERS = 6
MOST_NAMES_LISTED = 4
_CAUTION = "The powers are examples: give your own. Add --conjugate if your downlink is h' * w."


def inspect(flags: argparse.Namespace) -> int:
    """Print the inspection of `flags.file`, and return the exit status."""
    inspection = inspect_input(Path(flags.file), flags.file)
    if flags.json:
        print_json(inspection)
        return 0
    if "positions" in inspection:
        _print_positions(inspection)
    if "cables" in inspection:
        print(f"A list of {inspection['cables']} cables. Give it to a run with --topology.")
        for note in inspection["notes"]:
            print(note)
        return 0

    _print_variables(inspection["variables"])
    _print_other_kinds_of_data(inspection)
    command = inspection["command"] or _choose_layout(inspection, flags.all)
    if command:
        print(f"\n{_CAUTION}\n\n  {command}")
    if inspection["command"]:
        _print_layouts_with_time(inspection)
    return 0


def _print_positions(inspection: Row) -> None:
    stations, users = inspection["positions"].values()
    if users:
        print(f"Positions of {stations} stations and {users} users.")
    else:
        print(f"Positions of {stations} stations. Add --users N or --user-positions FILE.")
    for note in inspection["notes"]:
        print(note)


def _print_variables(variables: list[Row]) -> None:
    if not variables:
        return
    headings = ["variable", "shape", "type", "median size", "largest", "not finite"]
    print_table(headings, [_cells_of(variable) for variable in variables])
    for variable in variables:
        for line in (variable.get("problem"), *variable.get("notes", ())):
            if line:
                print(line)


def _cells_of(variable: Row) -> list[str]:
    type_name = variable["type"]
    if variable.get("complex") and "complex" not in type_name:
        type_name = "complex"  # the file keeps the real and imaginary parts apart
    return [
        variable["name"],
        str(list(variable["shape"])),
        type_name,
        format_or_dash(variable.get("median"), ".2g"),
        format_or_dash(variable.get("largest"), ".2g"),
        format_or_dash(variable.get("not_finite"), "d"),
    ]


def _print_other_kinds_of_data(inspection: Row) -> None:
    """Name the variables that seem to be no channel, with advice if the whole file is like them."""
    for kind, advice in ADVICE.items():
        names = [row["name"] for row in inspection["variables"] if row.get("seems") == kind]
        if not names:
            continue
        listed = ", ".join(names[:MOST_NAMES_LISTED])
        if len(names) > MOST_NAMES_LISTED:
            listed += f" and {len(names) - MOST_NAMES_LISTED} more"
        line = f"This seems to be {kind}: {listed}."
        if inspection.get("seems") == kind:
            line += f" {advice}"
        print(line)


def _print_layouts_with_time(inspection: Row) -> None:
    """Print the commands that would read the likeliest variable as a trace over time."""
    for variable in inspection["variables"]:
        if variable["name"] != inspection["likely"]:
            continue
        for layout in variable["layouts"]:
            if layout["trace"]:
                print(f"\nIt may be a trace: {layout['reading']}. Give the step with --block-ms.")
                print(f"\n  {layout['command']}")


def _choose_layout(inspection: Row, show_all: bool) -> str | None:
    """List the possible layouts. At a terminal, ask which is meant, and return its command."""
    candidates = [variable for variable in inspection["variables"] if variable["layouts"]]
    if not candidates:
        print("No array here looks like a channel, or like gains.")
        return None
    candidates.sort(key=lambda variable: variable["name"] != inspection["likely"])

    print("The file can be read in several ways. The likelier come first:")
    commands = _list_layouts(candidates, show_all)
    print("If one axis holds all stations' antennas, call it 'bs*bs_ant' and give --stations.")
    if sys.stdin.isatty() and sys.stdout.isatty():
        return _ask_for_one(commands)
    print(_CAUTION)
    return None


def _list_layouts(variables: list[Row], show_all: bool) -> list[str]:
    """Print a numbered list of the variables' layouts, and return their commands in that order."""
    commands = []
    for variable in variables:
        layouts = variable["layouts"]
        if show_all:
            shown = layouts
        elif variable is variables[0]:
            shown = layouts[:MOST_LAYOUTS_OF_LIKELIEST]
        else:
            shown = layouts[:MOST_LAYOUTS_OF_OTHERS]
        for layout in shown:
            commands.append(layout["command"])
            print(f"{len(commands):3}. {variable['name']}: {layout['reading']}")
            print(f"       {layout['command']}")
        if len(shown) < len(layouts):
            print(f"     and {len(layouts) - len(shown)} more of {variable['name']}, with --all")
    return commands


def _ask_for_one(commands: list[str]) -> str | None:
    """Ask until the user gives a number from the list, or gives none."""
    with contextlib.suppress(EOFError):
        while True:
            answer = input(f"Which is it? 1 to {len(commands)}, or Enter for none: ").strip()
            if not answer:
                break
            if answer.isdecimal() and 1 <= int(answer) <= len(commands):
                return commands[int(answer) - 1]
    return None
