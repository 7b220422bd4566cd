"""A variable with the axis `time`, step by step. If its format allows, it is read in parts."""

import math
from functools import lru_cache

from bsnode.errors import InputError
from orchestrator.readers import layouts, selection
from orchestrator.readers.variable import Values, Variable

PART_NUMBERS = 1 << 20


class TraceSteps:
    def __init__(self, variable: Variable, terms: list[list[str]], select: list[str]) -> None:
        if [name for term in terms for name in term].count("time") > 1 or ["time"] not in terms:
            raise InputError("a layout may have one axis time, and it may not be part of a product")
        self._axis, shape = terms.index(["time"]), variable.shape
        if variable.load_slice and len(shape) == len(terms):
            self._window = variable.load_slice
            self._each = max(1, PART_NUMBERS * shape[self._axis] // max(math.prod(shape), 1))
        else:
            whole = variable.load()
            shape = layouts.fitted_shape(variable, whole, terms)
            present = None if whole.present is None else whole.present.reshape(shape)
            whole = Values(whole.array.reshape(shape), present)
            self._window, self._each = lambda index: _cut(whole, index), max(shape[self._axis], 1)
        if not math.prod(shape):
            raise InputError(f"{variable.name} has shape {list(shape)}, so it is empty")
        self.numbers = selection.selected("time", select, shape[self._axis]).tolist()
        self._part = lru_cache(3)(self._read)

    def __getitem__(self, step: int) -> Values:
        """With an axis time of length 1."""
        part, within = divmod(self.numbers[step], self._each)
        return _cut(self._part(part), self._index(within, within + 1))

    def _read(self, part: int) -> Values:
        return self._window(self._index(part * self._each, (part + 1) * self._each))

    def _index(self, start: int, stop: int) -> tuple[slice, ...]:
        return (slice(None),) * self._axis + (slice(start, stop),)


def _cut(values: Values, index: tuple[slice, ...]) -> Values:
    return Values(values.array[index], None if values.present is None else values.present[index])
