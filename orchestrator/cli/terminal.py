"""Tables and JSON on standard output."""

import json
from typing import Any

from orchestrator.figures.plain_text import table_text


def print_json(value: Any) -> None:
    """Print a value as strict JSON, on one line."""
    print(json.dumps(value, allow_nan=False))


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    """Print a table, and an empty line below it."""
    print(table_text(headings, rows))
