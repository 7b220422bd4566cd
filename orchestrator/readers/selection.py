"""The option `--select`, which keeps a part of an axis: `subcarrier=0:12` or `ue=0,3,5`.

Numbers and ranges mean what they do in Python, but a range may not reach past the axis.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.readers.layouts import BATCH_AXES

_SELECTABLE_AXES = ["ue", "bs", *BATCH_AXES, "time"]


def parse_selections(select: list[str]) -> dict[str, str]:
    """Return the text after the `=` for each axis that `--select` names."""
    selections = {}
    for text in select:
        axis, _, entries = text.replace(" ", "").partition("=")
        if axis in selections:
            raise InputError(
                f"cannot select on {axis!r} twice; list all its entries at once, with commas"
            )
        if axis not in _SELECTABLE_AXES:
            raise InputError(f"cannot select on {axis!r}{suggestion(axis, _SELECTABLE_AXES)}")
        selections[axis] = entries
    return selections


def selected_indices(axis: str, entries: str, length: int) -> Array:
    """Return the indices that a text such as `0,3:6` picks from an axis of this length."""
    indices: list[int] = []
    try:
        for part in entries.split(","):
            indices += _indices_of_part(part, length)
    except (ValueError, IndexError, TypeError):
        indices = []
    if not indices:
        raise InputError(
            f"cannot select {axis}={entries} from {length} entries; write numbers from 0, "
            "or ranges as start:stop, with commas between"
        )
    return np.array(indices)


def _indices_of_part(part: str, length: int) -> list[int]:
    """Return the indices of one number, or of one range start:stop or start:stop:step."""
    if ":" not in part:
        return [range(length)[int(part)]]
    numbers = [int(number) if number else None for number in part.split(":")]
    for end in numbers[:2]:
        if end is not None and abs(end) > length:
            raise IndexError(end)
    return list(range(length)[slice(*numbers)])
