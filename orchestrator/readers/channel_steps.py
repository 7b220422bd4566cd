"""From a file's variables to checked arrays [batch, ue, bs, ue_ant, bs_ant], one for each step.

Only a trace, whose layout has an axis `time`, has more than one step. Channels, their estimates
and tables of gains all come this way.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.limits import MAX_ANTENNAS
from orchestrator.options.groups import MOST_STATIONS, MOST_USERS
from orchestrator.options.settings import ReadOptions
from orchestrator.readers import layouts
from orchestrator.readers.arranging import ArrangedChannel, arrange
from orchestrator.readers.choosing import choose_variable
from orchestrator.readers.complex_parts import complex_variable
from orchestrator.readers.loading import check_finite
from orchestrator.readers.traces import TraceSteps
from orchestrator.readers.variable import Values, Variable
from orchestrator.readers.vocabulary import axis_named

# For each kind of gains in dB, the value that means that there is no link.
_NO_LINK_DB = {"db": -np.inf, "loss-db": np.inf}
_NAN_ADVICE = "; --nan missing treats such a link as absent"


class ChannelSteps(NamedTuple):
    """A variable's steps in time. Those of a trace are read and checked only when asked for."""

    step_count: int
    at: Callable[[int], ArrangedChannel]


def read_steps(variables: list[Variable], options: ReadOptions, notes: list[str]) -> ChannelSteps:
    """Return the steps of the variable that the options name, and add to the user's `notes`."""
    variable = choose_variable(variables, options.variable)
    if variable.problem:
        raise InputError(variable.problem)
    notes += variable.notes
    if variable.empty_cell_error and options.nan != "missing":
        raise InputError(variable.empty_cell_error + _NAN_ADVICE)
    if variable.layout:  # a long table, which has a NaN for each link that has no row
        options = options.but(layout=_layout_of_table(variable, options.is_trace), nan="missing")
    sets_subcarriers = options.changed("subcarriers") or options.changed("subcarrier_khz")
    if sets_subcarriers and not variable.impulse_response:
        raise InputError(
            f"{variable.name} is no impulse response; to keep some subcarriers, use --select"
        )
    if options.imag_variable:
        variable = complex_variable(variable, choose_variable(variables, options.imag_variable))

    if options.layout and options.is_trace:
        return _steps_of_trace(
            variable, _parse_layout_for(variable, options.layout, notes), options
        )
    arranged = _read_single_step(variable, options, notes)
    return ChannelSteps(1, lambda _: arranged)


def _steps_of_trace(
    variable: Variable, axes: layouts.ParsedLayout, options: ReadOptions
) -> ChannelSteps:
    steps = TraceSteps(variable, axes, options.select)

    def at(step: int) -> ArrangedChannel:
        name_in_messages = f"step {steps.file_steps[step]} of {variable.name}"
        renamed = replace(variable, name=name_in_messages)
        return _check_and_arrange(renamed, steps[step], axes, options)

    return ChannelSteps(len(steps.file_steps), at)


def _read_single_step(
    variable: Variable, options: ReadOptions, notes: list[str]
) -> ArrangedChannel:
    """Return a variable that is no trace in our order of axes, and add to the user's `notes`."""
    values = variable.load()
    description = f"{variable.name} has shape {list(values.array.shape)}"
    if not values.array.size:
        raise InputError(f"{description}, so it is empty")
    if options.layout is None:
        raise InputError(
            f"{description}; say what its axes are with --layout, as "
            f"{_example_layouts(values.array.ndim)} (see `rzf inspect`)"
        )
    axes = _parse_layout_for(variable, options.layout, notes)
    arranged = _check_and_arrange(variable, values, axes, options)
    if not options.gains:
        has_signal = arranged.array.any((1, 2, 3, 4))  # [B]
        if not has_signal.all():
            array = values.array.reshape(layouts.fitted_shape(variable, values, axes))
            notes += _notes_on_empty_entries(array, axes)
    return arranged


def _example_layouts(axis_count: int) -> str:
    """Return, for a message, the named layouts with this many axes, and one that is spelled out."""
    named = [
        name for name in layouts.NAMED_LAYOUTS if len(layouts.parse_layout(name)) == axis_count
    ]
    return " or ".join([*named, "names such as ue,ue_ant,bs,bs_ant"])


def _layout_of_table(variable: Variable, is_trace: bool) -> str:
    """Return the layout that a long table's columns give. In a trace, its batch is the time."""
    layout = str(variable.layout)
    if not is_trace:
        return layout
    if layout.count("batch") != 1:
        raise InputError(
            f"a trace needs just one column such as time or slot, but the columns of "
            f"{variable.name} give the axes {layout}"
        )
    return layout.replace("batch", "time")


def _parse_layout_for(variable: Variable, layout: str, notes: list[str]) -> layouts.ParsedLayout:
    """Return the parsed layout, with a note if it swaps what the file calls users and stations."""
    axes = layouts.parse_layout(layout)
    for file_name, factors in zip(variable.axis_names, axes, strict=False):
        if (axis_named(file_name), factors) in (("ue", ["bs"]), ("bs", ["ue"])):
            notes.append(
                f"The file calls its axes {', '.join(variable.axis_names)}, but the layout says "
                f"{layouts.format_layout(axes)}."
            )
            break
    return axes


def _check_and_arrange(
    variable: Variable, values: Values, axes: layouts.ParsedLayout, options: ReadOptions
) -> ArrangedChannel:
    """Return the values in our order of axes, or raise `InputError` for bad numbers or sizes."""
    shape = layouts.fitted_shape(variable, values, axes)
    # The marks of absent links pass the check. They stay in the result, for the caller to handle.
    numbers = values.array.reshape(shape)
    if options.gains in _NO_LINK_DB:
        numbers = np.where(numbers == _NO_LINK_DB[options.gains], 0, numbers)
    if options.nan == "missing":
        numbers = np.where(np.isnan(numbers), 0, numbers)
    check_finite(numbers, variable.name, layouts.format_layout(axes), _NAN_ADVICE)

    arranged = arrange(values, shape, axes, options)
    _, K, L, M, N = arranged.array.shape
    if K > MOST_USERS or L > MOST_STATIONS or max(M, N) > MAX_ANTENNAS:
        raise InputError(
            f"this layout gives {L} stations of {N} antennas and {K} users of {M}, past "
            f"the limits: {MOST_STATIONS} stations, {MOST_USERS} users, {MAX_ANTENNAS} antennas"
        )
    return arranged


def _notes_on_empty_entries(array: Array, axes: layouts.ParsedLayout) -> list[str]:
    """Return a note for each axis of the batch that is zero in places, as in a guard band."""
    notes = []
    for axis, factors in enumerate(axes):
        name = factors[0]
        if len(factors) > 1 or name not in layouts.BATCH_AXES:
            continue
        used = np.moveaxis(array, axis, 0).any(tuple(range(1, array.ndim)))
        if used.all() or not used.any():
            continue
        # `used` changes at the start and at the stop of each run of entries that are in use.
        changes = np.flatnonzero(np.diff(used, prepend=False, append=False))
        ranges = ",".join(f"{start}:{stop}" for start, stop in changes.reshape(-1, 2))
        notes.append(
            f"{(~used).sum()} entries of the axis {name} are empty, and lower the mean rate. "
            f"--select {name}={ranges} leaves them out."
        )
    return notes
