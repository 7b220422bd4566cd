"""The option --select."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.readers.layouts import (
    BATCH_AXES,
)


def selected(name: str, select: list[str], length: int) -> Array:
    return _indices(name, _selections(select).get(name, ":"), length)


def _selections(texts: list[str]) -> dict[str, str]:
    wanted = {}
    known = ["ue", "bs", *BATCH_AXES, "time"]
    for text in texts:
        name, _, part = text.replace(" ", "").partition("=")
        if name not in known or name in wanted:
            hint = " twice" if name in wanted else suggestion(name, known)
            raise InputError(f"cannot select on {name!r}{hint}")
        wanted[name] = part
    return wanted


def _indices(name: str, text: str, length: int) -> Array:
    chosen: list[int] = []
    try:
        for part in text.split(","):
            numbers = [int(number) if number else None for number in part.split(":")]
            if len(numbers) == 1:
                chosen.append(range(length)[int(part)])
            elif any(abs(end or 0) > length for end in numbers[:2]):
                raise IndexError
            else:
                chosen += range(length)[slice(*numbers)]
    except (ValueError, IndexError, TypeError):
        chosen = []
    if not chosen:
        raise InputError(
            f"cannot select {name}={text} from {length} entries; write numbers from 0, "
            "or ranges as start:stop, with commas between"
        )
    return np.array(chosen)
