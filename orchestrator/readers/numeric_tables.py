"""The numbers of a table, wide or long. A label is never data, and what is skipped is named."""

import re
from collections import Counter
from functools import partial
from itertools import pairwise

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.tables import TextTable, parse_number
from orchestrator.readers.variable import Values, Variable
from orchestrator.shapes import check_size

Rows = list[tuple[int, list[str]]]
_NUMERIC = re.compile(r"[(']?[+-]?\.?\d")
_WHOLE = re.compile(r"\+?\d+([.,]0*)?")
_VALUE = re.compile(r"gain|loss|beta|rsrp|power|db|^pl\b|^g\b|^h\b|value|lsf|^(re|im|real|imag)\b")
_NO_NUMBER = set(vocabulary.NO_NUMBER) - {"nan"}  # which is a number here, and has its own message


def table_variables(name: str, table: TextTable) -> list[Variable]:
    rows, header = list(table.rows), list[str]()
    while rows and _is_heading(rows[0][1], rows[1:]):
        cells = rows.pop(0)[1]
        if not header or (sum(map(bool, cells)) > 1 and _telling(cells) >= _telling(header)):
            header = cells
    rows = [row for row in rows if row[1] != header]  # a header that is repeated on each page
    notes = []
    while len(rows) > 1 and vocabulary.is_remark(rows[-1][1]):
        notes.append(f"the remark in line {rows.pop()[0]}")
    for line, cells in list(rows):
        if label := _summary_label(cells):
            notes.append(f"the row {label!r}")
            rows.remove((line, cells))
    if not rows:
        raise InputError(f"{table.name} holds no table of numbers")
    axes = [vocabulary.axis_named(cell) for cell in header]
    if axes.count("ue") == axes.count("bs") == 1:
        return _long(name, table, header, axes, rows, notes)
    return [_wide(name, table, header, rows, notes)]


def _wide(
    name: str, table: TextTable, header: list[str], rows: Rows, skipped: list[str]
) -> Variable:
    width = len(rows[0][1])
    if (
        width > 1
        and not any(_is_number(c) for _, cells in rows for c in cells[width - 1 :])
        and any(re.search(r"[^\W\d]{3}", cells[-1]) for _, cells in rows)
    ):
        width -= 1
        skipped.append("a last column of remarks")
        rows, header = [(line, cells[:width]) for line, cells in rows], header[:width]
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(f"{table.name}, line {line}: {len(cells)} cells, not {width} as above")
    header = [""] * (len(header) == width - 1 > 1) + header  # as R writes row names
    header = header if len(header) == width and sum(map(bool, header)) > 1 - (width == 2) else []
    columns = [[cells[i] for _, cells in rows] for i in range(width)]
    kept = _data_columns(table.name, header, columns)
    skipped += [
        f"the column {header[i]!r}" if header and header[i] else f"column {i + 1}"
        for i in range(width)
        if i not in kept
    ]
    numbers, gap = _numbers(table, [(line, cells[i]) for line, cells in rows for i in kept])
    matrix = numbers.reshape(len(rows), -1)
    for edge, what in ((matrix[0], "row"), (matrix[:, 0], "column")):
        if not header and len(edge) > 2 and edge[0] in (0, 1) and (np.diff(edge) == 1).all():
            raise InputError(
                f"the first {what} of {table.name} counts up like an index; remove it, or "
                "give it a header"
            )
    across = (
        {vocabulary.axis_named(re.sub(r"\d+", "", header[i])) for i in kept} if header else set()
    )
    dims = {"bs": ("ue", "bs"), "ue": ("bs", "ue")}.get(
        str(*across) if len(across) == 1 else "", ()
    )
    notes = _said(
        table,
        skipped + [f"the header {', '.join(header[:4])}"] * bool(header and _is_number(header[-1])),
    )
    if kept != sorted(kept):
        notes += (f"The columns of {table.name} are taken in the order of their numbers.",)
    if _ends_in_summary(matrix):
        notes += (
            f"The last row of {table.name} is the sum or mean of the others, and is read as "
            "data. If it is not, remove it or label it Total.",
        )
    return Variable(
        name,
        matrix.shape,
        matrix.dtype.name,
        lambda: Values(matrix),
        axis_names=dims,
        title=" ".join(header[i] for i in kept[:9]) if header else "",
        notes=notes,
        empty_cell_error=gap,
    )


def _data_columns(name: str, header: list[str], columns: list[list[str]]) -> list[int]:
    text = [
        all(not _is_number(c) for c in column) and any(c.lower() not in _NO_NUMBER for c in column)
        for column in columns
    ]
    kept = [i for i in range(len(columns)) if not text[i]] or list(range(len(columns)))
    if header:
        stems = [re.sub(r"\d+", "#", vocabulary.plain_words(cell)) for cell in header]
        stem, count = Counter(stems[i] for i in kept).most_common(1)[0]
        if "#" in stem and count > 1 and 2 * count >= len(kept) - 2:  # AP1, AP2, ... among others
            numbered = [
                i for i in kept if "#" in stems[i] and not vocabulary.is_label_column(header[i])
            ]
            if len({stems[i] for i in numbered}) == 1:
                numbered.sort(key=lambda i: vocabulary.natural_sort_key(header[i].lower()))
            return numbered or kept
        kept = [
            i
            for i in kept
            if not vocabulary.is_summary(header[i])
            and vocabulary.plain_words(header[i]) not in ("x", "y", "z")
        ] or kept
        while (
            len(kept) > 1
            and kept[0] < 2
            and vocabulary.is_label_column(header[kept[0]])
            and _all_whole(columns[kept[0]])
        ):
            kept.pop(0)
    rest = [cell for i in kept[1:] for cell in columns[i] if cell]
    if (
        len(kept) > 1
        and kept[0] == 0
        and _all_whole(columns[0])
        and not any(map(_WHOLE.fullmatch, rest))
    ):
        ids = [int(re.split("[.,]", cell)[0]) for cell in columns[0]]
        if len(ids) > 1 and all(a < b for a, b in pairwise(ids)):
            return kept[1:]
    if (
        len(kept) == 3
        and all(_all_whole(columns[i]) for i in kept[:2])
        and not _all_whole(columns[kept[2]])
    ):
        pairs = set(zip(*(columns[i] for i in kept[:2]), strict=True))
        if len(pairs) == len(columns[0]) > len(set(columns[kept[0]])):
            raise InputError(
                f"{name} seems to have a row for each link; give it a header such as ue,bs,gain"
            )
    return kept


def _long(
    name: str,
    table: TextTable,
    header: list[str],
    axes: list[str | None],
    rows: Rows,
    skipped: list[str],
) -> list[Variable]:
    """A row for each link. Numbers and names of users and stations are taken in rising order."""
    for line, cells in rows:
        if any(cells[len(header) :]):
            raise InputError(f"{table.name}, line {line}: more cells than the header has")
    rows = [(line, cells + [""] * len(header)) for line, cells in rows]
    keys = sorted(
        (i for i, axis in enumerate(axes) if axis),
        key=lambda i: {"ue": 0, "bs": 1}.get(str(axes[i]), 2),
    )
    places, shape = [], []
    for i in keys:
        for line in (line for line, cells in rows if not cells[i]):
            raise InputError(f"{table.name}, line {line}: its {header[i]} is empty")
        labels = [_label(cells[i]) for _, cells in rows]
        numbers = {
            label: n for n, label in enumerate(sorted(set(labels), key=vocabulary.natural_sort_key))
        }
        places.append([numbers[label] for label in labels])
        shape.append(len(numbers))
    check_size(table.name, *shape)
    seen: dict[tuple[int, ...], int] = {}
    for (line, _), place in zip(rows, zip(*places, strict=True), strict=True):
        if seen.setdefault(place, line) != line:
            raise InputError(
                f"{table.name}, lines {seen[place]} and {line} are of the same link; keep one"
            )
    others = [
        i
        for i, cell in enumerate(header)
        if cell
        and i not in keys
        and not vocabulary.is_label_column(cell)
        and any(_is_number(cells[i]) for _, cells in rows)
    ]
    chosen = [
        i
        for i in others
        if _VALUE.search(f"{vocabulary.plain_words(header[i])} {header[i].lower()}")
    ] or others
    if not chosen:
        raise InputError(f"{table.name} names users and stations, but has no column of numbers")
    skipped += [
        f"the column {cell!r}" for i, cell in enumerate(header) if cell and i not in keys + chosen
    ]
    notes = (
        *_said(table, skipped),
        f"{table.name} has a row for each link; links with none are absent.",
    )
    found, layout = [], ",".join(str(axes[i]) for i in keys)
    for i in chosen:
        values, gap = _numbers(table, [(line, cells[i]) for line, cells in rows])
        array = np.full(shape, np.nan, values.dtype)
        array[tuple(places)] = values
        own = header[i] if len(chosen) > 1 else name
        found.append(
            Variable(
                own,
                array.shape,
                array.dtype.name,
                partial(Values, array),
                layout=layout,
                title=header[i],
                notes=notes,
                empty_cell_error=gap,
            )
        )
    return found


def _numbers(table: TextTable, cells: list[tuple[int, str]]) -> tuple[Array, str | None]:
    """With NaN for an empty cell, and where the first is."""
    filled = np.array([text.lower() not in _NO_NUMBER for _, text in cells])
    numbers = np.full(len(cells), np.nan, complex)
    numbers[filled] = table.numbers([cell for cell, ok in zip(cells, filled, strict=True) if ok])
    gap = (
        None if filled.all() else f"{table.name}, line {cells[filled.argmin()][0]}: a cell is empty"
    )
    return numbers if np.nan_to_num(numbers.imag).any() else numbers.real, gap


def _said(table: TextTable, skipped: list[str]) -> tuple[str, ...]:
    return (f"Skipped in {table.name}: {'; '.join(skipped)}.",) if skipped else ()


def _label(text: str) -> str:
    return str(int(re.split("[.,]", text)[0])) if _WHOLE.fullmatch(text) else text.lower()


def _is_number(text: str) -> bool:
    return bool(_NUMERIC.match(text)) or parse_number(text) is not None


def _all_whole(cells: list[str]) -> bool:
    return all(map(_WHOLE.fullmatch, cells))


def _is_heading(cells: list[str], below: Rows) -> bool:
    """No cell starts like a number; or it counts its columns, as pandas does."""
    if not any(parse_number(cell) is not None for cell in cells):
        return sum(map(bool, cells)) == 1 or not any(_NUMERIC.match(cell) for cell in cells)
    corner = not _is_number(cells[0])
    numbers = cells[corner:]
    if not below or not all(re.fullmatch(r"\d+", cell) for cell in numbers):
        return False
    ids = list(map(int, numbers))
    if not cells[0] or (
        corner and (vocabulary.is_label_column(cells[0]) or re.search(r"[/\\]", cells[0]))
    ):
        return ids == [0] or (len(ids) > 1 and all(a < b for a, b in pairwise(ids)))
    counting = len(ids) > 1 and ids[0] in (0, 1) and all(b == a + 1 for a, b in pairwise(ids))
    return (
        counting
        and not corner
        and not any(_all_whole(row) for _, row in below[:20])
        and not _all_whole([row[0] for _, row in below])
    )


def _telling(header: list[str]) -> int:
    """How many cells name users or stations. A row of units under a header has none."""
    return sum(vocabulary.axis_named(re.sub(r"\d+", "", cell)) is not None for cell in header)


def _summary_label(cells: list[str]) -> str | None:
    """A word such as Total, first in its row or the only word there."""
    filled = [cell for cell in cells if cell]
    text = [cell for cell in filled if not _is_number(cell)]
    if vocabulary.is_summary(filled[0]):
        return filled[0]
    alone = len(text) == 1 and len(filled) < len(cells)
    return text[0] if alone and vocabulary.is_summary(text[0]) else None


def _ends_in_summary(matrix: Array) -> bool:
    above, last = matrix[:-1], matrix[-1]
    return (
        min(above.shape) > 1
        and not (above == last).all()
        and any(np.allclose(f(above, axis=0), last, 1e-4, 0) for f in (np.sum, np.mean))
    )
