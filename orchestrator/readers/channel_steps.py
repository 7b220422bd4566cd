"""A variable as a channel, step by step."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.limits import MAX_ANTENNAS
from orchestrator.options.groups import MOST_STATIONS, MOST_USERS
from orchestrator.options.settings import ReadOptions
from orchestrator.readers import arranging, layouts
from orchestrator.readers.choosing import choose_variable
from orchestrator.readers.complex_parts import complex_variable
from orchestrator.readers.loading import check_finite
from orchestrator.readers.traces import TraceSteps
from orchestrator.readers.variable import Values, Variable
from orchestrator.readers.vocabulary import axis_named

_NO_LINK = {"db": -np.inf, "loss-db": np.inf}


def _steps(
    found: list[Variable], options: ReadOptions, notes: list[str]
) -> tuple[int, Callable[[int], arranging.ArrangedChannel]]:
    """How many steps in time there are, and each one's array. Only a trace has more than one."""
    variable = choose_variable(found, options.variable)
    if variable.problem:
        raise InputError(variable.problem)
    notes += variable.notes
    if variable.empty_cell_error and options.nan != "missing":
        raise InputError(f"{variable.empty_cell_error}; --nan missing treats such a link as absent")
    if variable.layout:
        options = options.but(layout=_own_layout(variable, options.is_trace), nan="missing")
    if not variable.impulse_response and (
        options.changed("subcarriers") or options.changed("subcarrier_khz")
    ):
        raise InputError(
            f"{variable.name} is no impulse response; to keep some subcarriers, use --select"
        )
    if options.imag_variable:
        variable = complex_variable(variable, choose_variable(found, options.imag_variable))
    if options.layout and options.is_trace:
        terms = _terms(variable, options.layout, notes)
        steps = TraceSteps(variable, terms, options.select)

        def at(step: int) -> arranging.ArrangedChannel:
            named = replace(variable, name=f"step {steps.numbers[step]} of {variable.name}")
            return _checked(named, steps[step], terms, options)

        return len(steps.numbers), at
    values = variable.load()
    described = f"{variable.name} has shape {list(values.array.shape)}"
    if not values.array.size:
        raise InputError(f"{described}, so it is empty")
    if options.layout is None:
        fitting = [
            n
            for n, axes in layouts.NAMED_LAYOUTS.items()
            if axes.count(",") + 1 == values.array.ndim
        ]
        raise InputError(
            f"{described}; say what its axes are with --layout, as "
            f"{' or '.join([*fitting, 'names such as ue,ue_ant,bs,bs_ant'])} (see `rzf inspect`)"
        )
    arranged = _checked(variable, values, terms := _terms(variable, options.layout, notes), options)
    if not (options.gains or arranged.array.any((1, 2, 3, 4)).all()):
        notes += _empty_entries(
            values.array.reshape(layouts.fitted_shape(variable, values, terms)), terms
        )
    return 1, lambda _: arranged


def _empty_entries(array: Array, terms: list[list[str]]) -> Iterator[str]:
    """Such as guard bands."""
    for axis, (name, *merged) in enumerate(terms):
        used = np.moveaxis(array, axis, 0).any(tuple(range(1, array.ndim)))
        if name in layouts.BATCH_AXES and not merged and used.any() and not used.all():
            edges = np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2)
            yield (
                f"{(~used).sum()} entries of the axis {name} are empty, and lower the mean rate. "
                f"--select {name}={','.join(f'{a}:{b}' for a, b in edges)} leaves them out."
            )


def _own_layout(variable: Variable, traced: bool) -> str:
    """Of a table, whose columns name its axes."""
    layout = str(variable.layout)
    if traced and layout.count("batch") != 1:
        raise InputError(f"a trace needs one column such as time; {variable.name} has {layout}")
    return layout.replace("batch", "time") if traced else layout


def _terms(variable: Variable, layout: str, notes: list[str]) -> list[list[str]]:
    terms = layouts.parse_layout(layout)
    axes = ",".join(map("*".join, terms))
    named = [axis_named(dim) for dim in variable.axis_names]
    if any(
        own in ("ue", "bs") and term in (["ue"], ["bs"]) and term != [own]
        for own, term in zip(named, terms, strict=False)
    ):
        notes.append(
            f"The file calls its axes {', '.join(variable.axis_names)}, but the layout says {axes}."
        )
    return terms


def _checked(
    variable: Variable, values: Values, terms: list[list[str]], options: ReadOptions
) -> arranging.ArrangedChannel:
    shape, axes = layouts.fitted_shape(variable, values, terms), ",".join(map("*".join, terms))
    checked = values.array.reshape(shape)
    if options.gains in _NO_LINK:
        checked = np.where(checked == _NO_LINK[options.gains], 0, checked)
    if options.nan == "missing":
        checked = np.where(np.isnan(checked), 0, checked)
    check_finite(checked, variable.name, axes, "; --nan missing treats such a link as absent")
    arranged = arranging.arrange(values, shape, terms, options)
    _, users, stations, m, n = arranged.array.shape
    if users > MOST_USERS or stations > MOST_STATIONS or max(m, n) > MAX_ANTENNAS:
        raise InputError(
            f"this layout gives {stations} stations of {n} antennas and {users} users of {m}, past "
            f"the limits: {MOST_STATIONS} stations, {MOST_USERS} users, {MAX_ANTENNAS} antennas"
        )
    return arranged
