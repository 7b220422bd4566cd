"""Tables and paragraphs as plain text, as wide as standard output.

The commands print these texts, and so does `print` of what a Python call returns.
"""

import sys
import textwrap

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

PIPE_WIDTH = 100  # characters in a line, where the output is no terminal
LONGEST_LABEL = 56  # characters in a table's first column; a longer label takes two lines
COLUMN_GAP = 2


def table_text(
    headings: list[str],
    rows: list[list[str]],
    prose: bool = False,
    longest_label: int = LONGEST_LABEL,
) -> str:
    """Return a table, in which no figure is ever cut short. Its last line ends with a newline.

    A table that is too wide goes on below, where its first column is repeated. A table of `prose`
    holds sentences, and wraps them inside their cells instead. In any other table, a text of the
    first column is wrapped if it has more than `longest_label` characters.
    """
    console = _console()
    if prose:
        tables = [_prose_table(headings, rows)]
    else:
        parts = _split_columns(headings, rows, console.width, longest_label)
        tables = [_table_of_figures(headings, rows, columns, longest_label) for columns in parts]
    with console.capture() as captured:
        for table in tables:
            console.print(table)
            console.print()
    return captured.get().removesuffix("\n")


def wrapped(text: str, indent: str = "") -> str:
    """Return a text within the width of the tables. With an indent, later lines have it twice."""
    width = _console().width
    return textwrap.fill(
        text, width, initial_indent=indent, subsequent_indent=2 * indent, break_on_hyphens=False
    )


def _console() -> Console:
    width = None if sys.stdout.isatty() else PIPE_WIDTH
    return Console(width=width, color_system=None, force_jupyter=False, highlight=False)


def _split_columns(
    headings: list[str], rows: list[list[str]], line_width: int, longest_label: int
) -> list[list[int]]:
    """Return the columns of each part of the table. Every part begins with column 0."""
    widths = []
    for column, heading in enumerate(headings):
        texts = heading.split() + [row[column] for row in rows]  # a heading has a word a line
        widths.append(COLUMN_GAP + max(map(len, texts)))
    label_width = min(widths[0], COLUMN_GAP + longest_label)

    parts = [[0]]
    used_width = label_width
    for column in range(1, len(headings)):
        has_figures = len(parts[-1]) > 1
        if has_figures and used_width + widths[column] > line_width:
            parts.append([0])
            used_width = label_width
        parts[-1].append(column)
        used_width += widths[column]
    return parts


def _table_of_figures(
    headings: list[str], rows: list[list[str]], columns: list[int], longest_label: int
) -> Table:
    table = _empty_table(show_lines=False)
    for column in columns:
        heading = headings[column].replace(" ", "\n").replace("to\n", "to ")
        is_numeric = all(row[column][:1] in "~-0123456789" for row in rows)
        table.add_column(
            heading,
            justify="right" if is_numeric else "left",
            overflow="fold",
            max_width=longest_label if column == 0 else None,
        )
    for row in rows:
        _add_row(table, [row[column] for column in columns])
    return table


def _prose_table(headings: list[str], rows: list[list[str]]) -> Table:
    table = _empty_table(show_lines=True)
    for heading in headings:
        table.add_column(heading, overflow="fold")
    for row in rows:
        _add_row(table, row)
    return table


def _empty_table(show_lines: bool) -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, 1, 0, 0), show_lines=show_lines)


def _add_row(table: Table, cells: list[str]) -> None:
    # As `Text`, brackets in a user's name are printed, and not read as Rich's markup.
    table.add_row(*map(Text, cells))
