"""A table that is a matrix."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.table_cells import (
    _NO_NUMBER,
    _WHOLE,
    Rows,
    _all_whole,
    _is_number,
    _numbers,
    _said,
)
from orchestrator.readers.tables import TextTable
from orchestrator.readers.variable import Values, Variable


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


def _ends_in_summary(matrix: Array) -> bool:
    above, last = matrix[:-1], matrix[-1]
    return (
        min(above.shape) > 1
        and not (above == last).all()
        and any(np.allclose(f(above, axis=0), last, 1e-4, 0) for f in (np.sum, np.mean))
    )
