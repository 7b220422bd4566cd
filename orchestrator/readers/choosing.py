"""Choosing a variable."""

from fnmatch import fnmatchcase

import numpy as np

from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.readers.matlab_cells import TEXT_CLASSES
from orchestrator.readers.variable import (
    Variable,
    stack_blocks,
)
from orchestrator.readers.vocabulary import natural_sort_key
from orchestrator.shapes import check_size


def channel_candidates(found: list[Variable]) -> list[Variable]:
    """Those that may be the channel, or hold it. R and T are its covariances."""
    whole = [
        v for v in found if not v.is_part and v.kind.removeprefix("MATLAB ") not in TEXT_CLASSES
    ]
    large = [v for v in whole if sum(length > 1 for length in v.shape) > 1] or [
        v for v in whole if not v.problem
    ]
    return ([v for v in large if v.name not in ("R", "T")] or large) + [
        v for v in whole if v.problem
    ]


def choose_variable(found: list[Variable], name: str | None) -> Variable:
    """By name; by a pattern, stacked in natural order; or else the only candidate there is."""
    by_name = {variable.name: variable for variable in found}
    if name is None:
        possible = channel_candidates(found)
        if len(possible) == 1:
            return possible[0]
        if not possible:
            raise InputError(
                ". ".join(
                    ["the file holds no numeric array", *filter(None, (v.problem for v in found))]
                )
            )
        listed = ", ".join(
            f"{v.name} {v.kind if v.problem else list(v.shape)}" for v in possible[:12]
        )
        raise InputError(f"the file holds several arrays; choose one with --variable: {listed}")
    if name.lstrip("/") in by_name:
        return by_name[name.lstrip("/")]
    matches = sorted(
        (v for v in found if fnmatchcase(v.name, name) and not v.is_part),
        key=lambda v: natural_sort_key(v.name),
    )
    if not matches:
        inside = [key for key in by_name if key.startswith((f"{name}.", f"{name}/"))]
        hint = (
            f"; name a field: {', '.join(inside[:12])}"
            if inside
            else suggestion(name, list(by_name)) * bool(found)
        )
        raise InputError(f"the file has no numeric array {name!r}{hint}")
    check_size(name, sum(int(np.prod(v.shape, dtype=float)) for v in matches))
    return Variable(
        name,
        (len(matches), *matches[0].shape),
        "cell",
        lambda: stack_blocks([v.load().array for v in matches], (len(matches),)),
        matches[0].from_matlab,
    )
