"""`rzf inspect`: print what a file holds, and a command that runs it."""

import argparse
import contextlib
import sys
from pathlib import Path

from orchestrator.cli.terminal import print_json
from orchestrator.figures import file_view
from orchestrator.readers.any_file import inspect_input


def inspect(flags: argparse.Namespace) -> int:
    """Print the inspection of `flags.file`, and return the exit status."""
    inspection = inspect_input(Path(flags.file), flags.file)
    if flags.json:
        print_json(inspection)
        return 0
    print(file_view.as_text(inspection, flags.all))

    at_a_terminal = sys.stdin.isatty() and sys.stdout.isatty()
    if inspection["command"] or not at_a_terminal:
        return 0
    listed = file_view.listed_layouts(inspection, flags.all)
    commands = [layout["command"] for _, layouts in listed for layout in layouts]
    if commands:
        command = _ask_for_one(commands)
        if command:
            print(f"\n  {command}")
    return 0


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
