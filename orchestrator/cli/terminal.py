"""Tables and JSON on standard output. All text is printed as it is."""

import json
import sys
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

LONGEST_LABEL = 56  # in a table; a longer one takes two lines


def print_json(value: Any) -> None:
    print(json.dumps(value, allow_nan=False))


def print_table(headings: list[str], rows: list[list[str]], prose: bool = False) -> None:
    """No figure is cut short: a table that is too wide goes on below, after its first column."""
    console = Console(width=None if sys.stdout.isatty() else 140, highlight=False)
    parts, used = [[0]], 0
    for i, heading in enumerate(headings):
        words = heading.split()
        width = 2 + max(map(len, [*words, *(row[i] for row in rows)]))
        if not i:
            first = used = min(width, 2 + LONGEST_LABEL)
            continue
        if used + width > console.width and len(parts[-1]) > 1 and not prose:
            parts.append([0])
            used = first
        parts[-1].append(i)
        used += width
    for part in parts:
        grid = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), show_lines=prose)
        for i in part:
            heading = headings[i] if prose else headings[i].replace(" ", "\n")
            numeric = not prose and all(row[i][:1] in "~-0123456789" for row in rows)
            grid.add_column(
                heading.replace("to\n", "to "),
                justify="right" if numeric else "left",
                overflow="fold",
                max_width=None if i or prose else LONGEST_LABEL,
            )
        for row in rows:
            grid.add_row(*(Text(row[i]) for i in part))
        console.print(grid)
        print()
