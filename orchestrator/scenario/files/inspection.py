"""What a file holds, and each way in which it might be run."""

import math
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.scenario.files.positions import has_positions, read_positions
from orchestrator.scenario.files.readings import (
    Reading,
    as_traces,
    book_counts,
    readings,
    workspace_counts,
)
from orchestrator.scenario.files.variable import Variable
from orchestrator.scenario.files.variables import candidates, variables

Options = dict[str, Any]
PATH_LOSS = 1e-2  # a median magnitude below this suggests physical units
PHYSICAL = {"tx_power_dbm": 30, "noise_dbm": -94}
MANY_STATIONS = 32  # from here on, a command makes clusters
_KINDS = {"db": "gains in dB", "loss-db": "path losses in dB", "linear": "linear gains"}


def inspect_file(path: Path, shown_as: str) -> dict[str, Any]:
    """`command` is null unless the file leaves one reading."""
    if path.is_file() and has_positions(path):
        places = read_positions(path).geometry
        return {
            "positions": {"stations": len(places.sites), "users": len(places.users)},
            "variables": [],
            "command": _command(shown_as, PHYSICAL),
        }
    found = variables(path)
    possible = {variable.name for variable in candidates(found)}
    rows = [_describe(variable, found, variable.name in possible, shown_as) for variable in found]
    usable = sorted((row for row in rows if row["layouts"]), key=_likeness, reverse=True)
    if not usable:
        return {"variables": rows, "command": None}
    best = usable[0]
    # The book's own names leave no doubt about which array is the channel.
    settled = len(possible) == 1 or (
        best["name"] == "H"
        and best["layouts"][0]["layout"] == "cell-free-book"
        and best["layouts"][0]["options"].get("stations")
    )
    plain = [own for own in best["layouts"] if not own["trace"]]
    command = plain[0]["command"] if settled and len(plain) == 1 else None
    return {"variables": rows, "likely": best["name"], "command": command}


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
    if not possible or not sizes.size or flags or array.ndim < 2 or row["largest"] > 1e30:
        return row
    known, book = workspace_counts(found), bool(book_counts(found))
    own_beta = any(v.name == "beta" and math.prod(v.shape) == 1 for v in found)
    for gains in _meanings(array, finite):
        plain = readings(variable, values, bool(gains), known, book)
        traces = [
            own for one in plain[: 0 if gains else 2] for own in as_traces(variable, values, one)
        ]
        for reading in (*plain[:2], *traces, *plain[2:]):
            options: Options = {"variable": variable.name} if len(found) > 1 else {}
            options |= _options(reading, gains, array, row["median"], own_beta)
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
    return row


def _meanings(array: Array, finite: Array) -> list[str | None]:
    """What the numbers may be, from their signs and sizes. None is a channel."""
    infinite = set(array[np.isinf(array)].tolist())
    if np.iscomplexobj(array):
        return [] if infinite else [None]
    typical, positive = float(np.median(abs(finite))), float((finite > 0).mean())
    meanings: list[str | None] = []
    if positive == 1 and typical > 30 and finite.max() < 300 and infinite <= {np.inf}:
        meanings.append("loss-db")
    if (
        typical > 3
        and finite.max() < 100
        and infinite <= {-np.inf}
        and not (positive == 1 and typical > 60)
    ):
        meanings.append("db")
    if positive == 1 and not infinite and "loss-db" not in meanings:
        meanings.append("linear")
    if not infinite and (not meanings or 0.2 < positive < 0.8):
        meanings.insert(0, None)
    return meanings


def _options(
    reading: Reading, gains: str | None, array: Array, median: float, own_beta: bool
) -> Options:
    options: Options = {"layout": reading.layout}
    if reading.split:
        options["stations"] = reading.counts["bs"]
    if gains:
        options["gains"] = gains
        if reading.counts["batch"] > 1:
            options["select"] = "batch=0"
    if np.isnan(array).any():
        options["nan"] = "missing"
    if reading.counts["bs"] > MANY_STATIONS:
        options["strongest"] = 8
    if gains == "loss-db" or (gains == "db" and np.nanmedian(array) < -40):
        return options | PHYSICAL
    if gains or not own_beta:
        options |= (
            PHYSICAL
            if gains != "db" and median < PATH_LOSS ** (2 if gains else 1)
            else {"beta": 0.01}
        )
    return options


def _command(file: str, options: Options) -> str:
    flags = [
        word
        for key, value in options.items()
        for word in (f"--{key.replace('_', '-')}", str(value))
    ]
    return shlex.join(["rzf", "run", file, *flags])
