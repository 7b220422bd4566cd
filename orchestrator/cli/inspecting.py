"""`rzf inspect`."""

import argparse
from pathlib import Path

from orchestrator.cli import terminal
from orchestrator.figures.table import shown
from orchestrator.scenario.files.inspection import inspect_file


def inspect(flags: argparse.Namespace) -> int:
    found = inspect_file(Path(flags.file), flags.file)
    if flags.json:
        terminal.print_json(found)
        return 0
    if "positions" in found:
        print("Positions of {stations} stations and {users} users.".format(**found["positions"]))
    rows = [
        [
            row["name"],
            str(list(row["shape"])),
            "complex" if row.get("complex") and "complex" not in row["type"] else row["type"],
            *(shown(row.get(name), ".2g") for name in ("median", "largest")),
            shown(row.get("not_finite"), "d"),
        ]
        for row in found["variables"]
    ]
    if rows:
        terminal.print_table(
            ["variable", "shape", "type", "median size", "largest", "not finite"], rows
        )
    for row in found["variables"]:
        if "problem" in row:
            print(f"{row['name']}: {row['problem']}")
        if row["layouts"] and (row["complex"] or row["name"] == found.get("likely")):
            print(f"Layouts that fit {row['name']}:")
            for fit in row["layouts"]:
                print(f"  {fit['layout']:<28} {fit['reading']}")
    if not found["command"]:
        print("No array here fits a known layout. Name its axes yourself, with `rzf run --layout`.")
        return 0
    print(
        "\nA file does not say which array is the channel, nor its axes and powers: check them.\n"
        "Add --conjugate if your downlink is h' * w.\n"
        f"\n  {found['command']}"
    )
    return 0
