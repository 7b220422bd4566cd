"""What a file holds, and the commands that would run it, as text.

The readers make the inspection, a dictionary that `rzf inspect --json` prints as it is. It has a
row for each of the file's `variables`, with the `layouts` that could fit it. A layout says which
axis holds the users, which the stations, and so on. `likely` names the variable that looks most
like a channel, and `command` is set if that variable has only one plausible layout.
"""

import math

from orchestrator.figures.plain_text import table_text
from orchestrator.figures.run_table import format_or_dash
from orchestrator.readers.evidence import ADVICE
from orchestrator.results.totals import Row

MOST_LAYOUTS_OF_LIKELIEST = 24
MOST_LAYOUTS_OF_OTHERS = 6
MOST_NAMES_LISTED = 4
CAUTION = "The powers are examples: give your own. Add --conjugate if your downlink is h' * w."


def as_text(inspection: Row, show_all: bool = False) -> str:
    """Return what the file holds, and then its command, or a numbered list of possible ones."""
    lines = []
    if "positions" in inspection:
        lines += _position_lines(inspection)
    if "cables" in inspection:
        lines.append(f"A list of {inspection['cables']} cables. Give it to a run with --topology.")
        return "\n".join(lines + inspection["notes"])

    lines += _variable_lines(inspection["variables"])
    lines += _other_kinds_of_data(inspection)
    if inspection["command"]:
        lines.append(f"\n{CAUTION}\n\n  {inspection['command']}")
        lines += _layouts_with_time(inspection)
    else:
        lines += _layout_lines(inspection, show_all)
    return "\n".join(lines)


def listed_layouts(inspection: Row, show_all: bool) -> list[tuple[Row, list[Row]]]:
    """Return each variable that could be run, the likeliest first, with its layouts to list."""
    candidates = [variable for variable in inspection["variables"] if variable["layouts"]]
    candidates.sort(key=lambda variable: variable["name"] != inspection["likely"])
    listed = []
    for variable in candidates:
        layouts = variable["layouts"]
        if show_all:
            shown = layouts
        elif variable is candidates[0]:
            shown = layouts[:MOST_LAYOUTS_OF_LIKELIEST]
        else:
            shown = layouts[:MOST_LAYOUTS_OF_OTHERS]
        listed.append((variable, shown))
    return listed


def _position_lines(inspection: Row) -> list[str]:
    stations, users = inspection["positions"].values()
    if users:
        line = f"Positions of {stations} stations and {users} users."
    else:
        line = f"Positions of {stations} stations. Add --users N or --user-positions FILE."
    return [line, *inspection["notes"]]


def _variable_lines(variables: list[Row]) -> list[str]:
    if not variables:
        return []
    headings = ["variable", "shape", "type", "median size", "largest", "not finite"]
    lines = [table_text(headings, [_cells_of(variable) for variable in variables])]
    for variable in variables:
        if variable.get("problem"):
            lines.append(variable["problem"])
        lines += variable.get("notes", ())
    return lines


def _cells_of(variable: Row) -> list[str]:
    type_name = variable["type"]
    if variable.get("complex") and "complex" not in type_name:
        type_name = "complex"  # the file keeps the real and imaginary parts apart
    # The sizes are magnitudes. A single real number keeps its sign, or -94 dBm would show as 94.
    is_one_real_number = math.prod(variable["shape"]) == 1 and not variable.get("complex")
    sign = ""
    if is_one_real_number and variable.get("negative"):
        sign = "-"
    return [
        variable["name"],
        str(list(variable["shape"])),
        type_name,
        sign + format_or_dash(variable.get("median"), ".2g"),
        sign + format_or_dash(variable.get("largest"), ".2g"),
        format_or_dash(variable.get("not_finite"), "d"),
    ]


def _other_kinds_of_data(inspection: Row) -> list[str]:
    """Name the variables that seem to be no channel, with advice if the whole file is like them."""
    lines = []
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
        lines.append(line)
    return lines


def _layouts_with_time(inspection: Row) -> list[str]:
    """Return the commands that would read the likeliest variable as a trace over time."""
    lines = []
    for variable in inspection["variables"]:
        if variable["name"] != inspection["likely"]:
            continue
        for layout in variable["layouts"]:
            if layout["trace"]:
                reading = layout["reading"]
                lines.append(f"\nIt may be a trace: {reading}. Give the step with --block-ms.")
                lines.append(f"\n  {layout['command']}")
    return lines


def _layout_lines(inspection: Row, show_all: bool) -> list[str]:
    """Return a numbered list of the possible layouts, each with its command."""
    listed = listed_layouts(inspection, show_all)
    if not listed and inspection["seems"]:
        return ["No array here can be run as it stands."]
    if not listed:
        return [
            "No array here looks like a channel, or like gains. A list of sites needs a header "
            "with the columns x and y, or lon and lat."
        ]
    lines = ["The file can be read in several ways. The likelier come first:"]
    number = 0
    for variable, shown in listed:
        for layout in shown:
            number += 1
            lines.append(f"{number:3}. {variable['name']}: {layout['reading']}")
            lines.append(f"       {layout['command']}")
        hidden = len(variable["layouts"]) - len(shown)
        if hidden:
            lines.append(f"     and {hidden} more of {variable['name']}, with --all")
    lines.append(
        "If one axis holds all stations' antennas, call it 'bs*bs_ant' and give --stations."
    )
    return [*lines, CAUTION]
