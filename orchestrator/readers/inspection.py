"""What a file of arrays or positions holds, and each way in which it might be run.

The report is a dict, which `rzf inspect` prints, and which the REST API returns as JSON.
"""

import math
import string
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers import evidence
from orchestrator.readers.choosing import channel_candidates, choose_variable
from orchestrator.readers.layouts import BOOK_LAYOUT
from orchestrator.readers.loading import LARGEST_VALUE, list_variables
from orchestrator.readers.positions import has_positions, read_positions
from orchestrator.readers.suggested_runs import (
    EXAMPLE_POWERS,
    finite_nonzero,
    run_command,
    suggest_runs,
)
from orchestrator.readers.variable import Variable, has_imaginary_part
from orchestrator.readers.vocabulary import axis_named, mask_numbers

VariableReport = dict[str, Any]  # see `_describe`


def inspect_file(path: Path, shown_as: str) -> dict[str, Any]:
    """Return a report on a file. Its commands call the file `shown_as`.

    The report has these keys:
        variables: a description of each variable, with the ways to run it under `layouts`.
        command: the command that runs the file, or None unless there is just one.
        likely: the name of the variable that is most like a channel, if any can be run.
        seems: otherwise, what the file seems to hold (a key of `evidence.ADVICE`), or None.
        positions, notes: for a table of positions, its counts of stations and users, and notes.
    """
    if path.is_file() and has_positions(path):
        return _inspect_positions(path, shown_as)

    variables = list_variables(path)
    candidates = {variable.name for variable in channel_candidates(variables)}
    reports = []
    for variable in variables:
        reports.append(_describe(variable, variables, variable.name in candidates, shown_as))
    if _is_one_array_per_station(variables):
        # They are the channel only together, so none is offered alone.
        for report in reports:
            report["layouts"] = []
        stacked = replace(choose_variable(variables, "*"), layout="deepmimo")
        reports.append(_describe(stacked, [stacked], True, shown_as))
        candidates = {"*"}
    else:
        for stacked in _stacks_of_stations(variables):
            reports.append(_describe(stacked, variables, True, shown_as))

    runnable = [report for report in reports if report["layouts"]]
    if not runnable:
        return {"variables": reports, "seems": _content_of_largest(reports), "command": None}
    likeliest = max(runnable, key=_likeness_to_channel)
    candidates -= {report["name"] for report in reports if "seems" in report}
    command = None
    if len(candidates) == 1 or _is_the_books_channel(likeliest):
        command = _only_command(likeliest)
    return {"variables": reports, "likely": likeliest["name"], "command": command}


def _inspect_positions(path: Path, shown_as: str) -> dict[str, Any]:
    positions = read_positions(path)
    powers = dict(EXAMPLE_POWERS)
    if not np.isnan(positions.stations.power_dbm).any():
        del powers["tx_power_dbm"]  # each station has its own
    return {
        "positions": {
            "stations": len(positions.stations.points),
            "users": len(positions.users.points),
        },
        "seems": "positions",
        "notes": positions.notes + positions.warnings,
        "variables": [],
        "command": run_command(shown_as, powers),
    }


def _describe(
    variable: Variable, variables: list[Variable], is_candidate: bool, shown_as: str
) -> VariableReport:
    """Return the report on one of a file's `variables`.

    It always has `name`, `shape`, `type` and `layouts`. If the variable cannot be loaded, `problem`
    says why. Otherwise it has figures on the numbers, and `seems` if they seem to be something
    other than a channel or gains. Only a candidate for the channel gets any `layouts`.
    """
    report: VariableReport = {
        "name": variable.name,
        "shape": variable.shape,
        "type": variable.kind,
        "layouts": [],
    }
    try:
        values = variable.load()
    except InputError as error:
        return report | {"problem": str(error)}
    if np.iscomplexobj(values.array) and not has_imaginary_part(values.array):
        values = values._replace(array=values.array.real)

    array = values.array
    numbers = finite_nonzero(array)
    magnitudes = abs(numbers.astype(complex))
    median = float(np.median(magnitudes)) if magnitudes.size else 0.0
    largest = float(magnitudes.max(initial=0))
    report |= {
        "shape": array.shape,
        "complex": np.iscomplexobj(array),
        "negative": bool((array.real < 0).any()),
        "median": median,
        "largest": largest,
        "not_finite": int((~np.isfinite(array)).sum()),
        "notes": list(variable.notes),
    }

    if numbers.size > 1:
        content = evidence.other_content(variable, array, variables)
        if content == evidence.MARKED_GAINS:
            report["notes"].append(evidence.note_on_mark(float(numbers.max())))
        if content:
            return report | {"seems": content}
    if not is_candidate or array.ndim < 2 or largest > LARGEST_VALUE or _is_blank_or_flags(numbers):
        return report
    report["layouts"] = suggest_runs(variable, values, median, variables, shown_as)
    if report["layouts"] and evidence.is_received_power(variable):
        report["notes"].append(evidence.note_on_received_power(variable))
    if any(run["options"].get("gains") == "linear" for run in report["layouts"]):
        report["notes"] += evidence.notes_on_amplitudes(variable)
    return report


def _is_blank_or_flags(nonzero_numbers: Array) -> bool:
    """Return whether an array has no nonzero number, or only ones, as a serving matrix has."""
    if not nonzero_numbers.size:
        return True
    return not np.iscomplexobj(nonzero_numbers) and bool((nonzero_numbers == 1).all())


def _is_one_array_per_station(variables: list[Variable]) -> bool:
    """Return whether the variables are DeepMIMO's: [ue, ue_ant, bs_ant, subcarrier] each.

    Their names differ only in numbers, and their shapes at most in the stations' antennas.
    """
    if len(variables) < 2 or any(len(variable.shape) != 4 for variable in variables):
        return False
    name_patterns = {mask_numbers(variable.name) for variable in variables}
    shapes_without_bs_ant = {variable.shape[:2] + variable.shape[3:] for variable in variables}
    return len(name_patterns) == 1 and len(shapes_without_bs_ant) == 1


def _stacks_of_stations(variables: list[Variable]) -> list[Variable]:
    """Return one variable for each family of equal arrays that are numbered as `tx0`, `tx1`."""
    families = defaultdict[str, list[Variable]](list)
    for variable in variables:
        stem = variable.name.rstrip(string.digits)
        if stem != variable.name and axis_named(stem) == "bs":
            families[stem].append(variable)

    stacks = []
    for stem, family in families.items():
        matched = [variable for variable in variables if variable.name.startswith(stem)]
        shapes = {variable.shape for variable in family}
        if len(family) > 1 and len(shapes) == 1 and len(matched) == len(family):
            stack = choose_variable(variables, f"{stem}*")
            unnamed_axes = ("",) * len(family[0].shape)
            stacks.append(replace(stack, axis_names=("bs", *unnamed_axes)))
    return stacks


def _content_of_largest(reports: list[VariableReport]) -> str | None:
    """Return what the largest of the variables that were recognised seems to hold."""
    recognised = [report for report in reports if "seems" in report]
    if not recognised:
        return None
    largest = max(recognised, key=lambda report: math.prod(report["shape"]))
    return str(largest["seems"])


def _likeness_to_channel(report: VariableReport) -> tuple[int, ...]:
    """Return a sort key: a channel is complex, is named like one, is in no struct, and is large."""
    name = report["name"].rpartition(".")[2]
    return (
        report["complex"],
        name == "H",
        name[:1] in "hH" or name in ("channel", "coeff", "a"),
        "." not in report["name"],
        math.prod(report["shape"]),
    )


def _is_the_books_channel(report: VariableReport) -> bool:
    """Return whether it is the H of the cell-free book's code, whose names leave no doubt."""
    return bool(report["name"] == "H" and report["layouts"][0]["layout"] == BOOK_LAYOUT)


def _only_command(report: VariableReport) -> str | None:
    """Return the command for a variable that can be run in just one way, not counting traces."""
    runs = [run for run in report["layouts"] if not run["trace"]]
    if len(runs) != 1:
        return None
    return str(runs[0]["command"])
