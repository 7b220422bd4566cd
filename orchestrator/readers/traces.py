"""A trace, which is a variable with an axis `time`, read step by step.

A trace may be larger than the memory. So if its file format allows, it is loaded in parts of
several steps each, and only the last few parts are kept.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial

from bsnode.errors import InputError
from orchestrator.readers import layouts, selection
from orchestrator.readers.variable import Slices, Values, Variable

PART_NUMBERS = 1 << 20  # about how many numbers are loaded at a time
_CACHED_PARTS = 3


class TraceSteps:
    """The steps of a trace that `--select time=...` keeps, or all. `steps[i]` gives the i-th.

    Attributes:
        file_steps: for each of them, its index along the file's axis of time.
    """

    def __init__(self, variable: Variable, axes: layouts.ParsedLayout, select: list[str]) -> None:
        if layouts.factor_names(axes).count("time") > 1 or ["time"] not in axes:
            raise InputError("a layout may have one axis time, and it may not be part of a product")
        self._time_axis = axes.index(["time"])

        self._load_slice: Callable[[Slices], Values]
        if variable.load_slice and len(variable.shape) == len(axes):
            shape = variable.shape
            self._load_slice = variable.load_slice
            numbers_per_part = PART_NUMBERS
        else:
            whole = _load_whole(variable, axes)
            shape = whole.array.shape
            self._load_slice = partial(_slice_of, whole)
            numbers_per_part = whole.array.size
        if not math.prod(shape):
            raise InputError(f"{variable.name} has shape {list(shape)}, so it is empty")

        length = shape[self._time_axis]
        numbers_per_step = math.prod(shape) // length
        self._steps_per_part = max(1, numbers_per_part // numbers_per_step)
        self._cached_part = lru_cache(_CACHED_PARTS)(self._load_part)
        entries = selection.parse_selections(select).get("time", ":")
        self.file_steps: list[int] = selection.selected_indices("time", entries, length).tolist()

    def __getitem__(self, step: int) -> Values:
        """Return one step. It keeps the axis of time, with length 1."""
        part, offset = divmod(self.file_steps[step], self._steps_per_part)
        return _slice_of(self._cached_part(part), self._time_slice(offset, offset + 1))

    def _load_part(self, part: int) -> Values:
        start = part * self._steps_per_part
        return self._load_slice(self._time_slice(start, start + self._steps_per_part))

    def _time_slice(self, start: int, stop: int) -> Slices:
        earlier_axes = (slice(None),) * self._time_axis
        return (*earlier_axes, slice(start, stop))


def _load_whole(variable: Variable, axes: layouts.ParsedLayout) -> Values:
    """Return all of a variable, with as many axes as the layout has."""
    values = variable.load()
    shape = layouts.fitted_shape(variable, values, axes)
    if values.present is None:
        return Values(values.array.reshape(shape))
    return Values(values.array.reshape(shape), values.present.reshape(shape))


def _slice_of(values: Values, slices: Slices) -> Values:
    if values.present is None:
        return Values(values.array[slices])
    return Values(values.array[slices], values.present[slices])
