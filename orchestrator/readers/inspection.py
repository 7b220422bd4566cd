"""What a file holds, and each way in which it might be run."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bsnode.errors import InputError
from orchestrator.readers import evidence
from orchestrator.readers.channels import RECEIVED_POWER_ADVICE
from orchestrator.readers.choosing import channel_candidates, choose_variable
from orchestrator.readers.layout_guessing import (
    as_traces,
    book_counts,
    readings,
    workspace_counts,
)
from orchestrator.readers.loading import list_variables
from orchestrator.readers.positions import has_positions, read_positions
from orchestrator.readers.suggested_runs import (
    PHYSICAL,
    Options,
    _command,
    _meanings,
    _options,
)
from orchestrator.readers.variable import Variable

_KINDS = {"db": "gains in dB", "loss-db": "path losses in dB", "linear": "linear gains"}


def inspect_file(path: Path, shown_as: str) -> dict[str, Any]:
    """`command` is null unless the file leaves one reading."""
    if path.is_file() and has_positions(path):
        stations, users, _, notes = read_positions(path)
        powered = not np.isnan(stations.power_dbm).any()
        return {
            "positions": {"stations": len(stations.points), "users": len(users.points)},
            "seems": "positions",
            "notes": notes,
            "variables": [],
            "command": _command(shown_as, {"noise_dbm": -94} if powered else PHYSICAL),
        }
    found = list_variables(path)
    possible = {variable.name for variable in channel_candidates(found)}
    rows = [_describe(variable, found, variable.name in possible, shown_as) for variable in found]
    if stacked := _one_for_each_station(found):
        rows, possible = [row | {"layouts": []} for row in rows], {"*"}
        rows.append(_describe(stacked, [stacked], True, shown_as))
    usable = sorted((row for row in rows if row["layouts"]), key=_likeness, reverse=True)
    if not usable:
        kinds = [
            row["seems"]
            for row in sorted(rows, key=lambda r: -math.prod(r["shape"]))
            if "seems" in row
        ]
        return {"variables": rows, "seems": next(iter(kinds), None), "command": None}
    best = usable[0]
    # The book's own names leave no doubt about which array is the channel.
    settled = len(possible - {row["name"] for row in rows if "seems" in row}) == 1 or (
        best["name"] == "H"
        and best["layouts"][0]["layout"] == "cell-free-book"
        and best["layouts"][0]["options"].get("stations")
    )
    plain = [own for own in best["layouts"] if not own["trace"]]
    command = plain[0]["command"] if settled and len(plain) == 1 else None
    return {"variables": rows, "likely": best["name"], "command": command}


def _one_for_each_station(found: list[Variable]) -> Variable | None:
    """DeepMIMO's arrays, which differ in the stations' antennas at most, as one variable."""
    stems = {re.sub(r"\d+", "#", v.name) for v in found}
    alike = {(len(v.shape), *v.shape[:2], *v.shape[3:]) for v in found}
    if len(found) > 1 and len(stems) == len(alike) == 1 and len(found[0].shape) == 4:
        return replace(choose_variable(found, "*"), layout="deepmimo")
    return None


def _likeness(row: dict[str, Any]) -> tuple[int, ...]:
    """To a channel: complex, named like one, and large."""
    name = row["name"].rpartition(".")[2]
    return (
        row["complex"],
        name == "H",
        name[:1] in "hH" or name in ("channel", "coeff", "a"),
        "." not in row["name"],
        math.prod(row["shape"]),
    )


def _describe(
    variable: Variable, found: list[Variable], possible: bool, file: str
) -> dict[str, Any]:
    row: dict[str, Any] = {
        "name": variable.name,
        "shape": variable.shape,
        "type": variable.kind,
        "layouts": [],
    }
    try:
        values = variable.load()
    except InputError as error:
        return row | {"problem": str(error)}
    array = values.array
    if np.iscomplexobj(array) and not np.nan_to_num(array.imag).any():
        values = values._replace(array=(array := array.real))
    finite = array[np.isfinite(array) & (array != 0)]
    sizes = abs(finite.astype(complex))
    row |= {
        "shape": array.shape,
        "complex": np.iscomplexobj(array),
        "negative": bool((array.real < 0).any()),
        "median": float(np.median(sizes)) if sizes.size else 0.0,
        "largest": float(sizes.max(initial=0)),
        "not_finite": int((~np.isfinite(array)).sum()),
        "notes": list(variable.notes),
    }
    flags = not row["complex"] and (finite == 1).all()  # such as a serving matrix
    if sizes.size > 1 and (kind := evidence.seems(variable, array, found)):
        return row | {"seems": kind}
    if not possible or not sizes.size or flags or array.ndim < 2 or row["largest"] > 1e30:
        return row
    known, book = workspace_counts(found), bool(book_counts(found))
    own_beta = any(v.name == "beta" and math.prod(v.shape) == 1 for v in found)
    received, over_noise = (
        evidence.is_received_power(variable),
        evidence.says(variable, "over noise"),
    )
    for gains in _meanings(variable, array, finite):
        plain = readings(variable, values, bool(gains), known, book)
        if gains and over_noise:  # the cell-free book's, whose stations come first
            plain.sort(key=lambda reading: not reading.layout.startswith("bs,ue"))
        traces = [
            own for one in plain[: 0 if gains else 2] for own in as_traces(variable, values, one)
        ]
        for reading in (*plain[:2], *traces, *plain[2:]):
            options: Options = {"variable": variable.name} if len(found) > 1 else {}
            options |= _options(reading, gains, array, row["median"], own_beta)
            if gains and (received or over_noise):
                options.pop("beta", None)
                options |= PHYSICAL | ({"tx_power_dbm": 20, "noise_dbm": 0} if over_noise else {})
                options |= {"tx_power_dbm": 0} if received and gains == "db" else {}
            words = reading.in_words(antennas=not gains) + (
                f", as {_KINDS[gains]}" if gains else ""
            )
            row["layouts"].append(
                {
                    "layout": reading.layout,
                    "reading": words,
                    "trace": bool(reading.steps),
                    "options": options,
                    "command": _command(file, options),
                }
            )
    if received and row["layouts"]:
        row["notes"].append(
            f"{variable.title or variable.name} seems to be {RECEIVED_POWER_ADVICE}"
        )
    return row
