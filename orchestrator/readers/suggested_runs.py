"""The options of a suggested run."""

import shlex
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.readers import evidence
from orchestrator.readers.layout_guessing import (
    LayoutGuess,
)
from orchestrator.readers.variable import Variable

Options = dict[str, Any]


PATH_LOSS = 1e-2  # a median magnitude below this suggests physical units


PHYSICAL = {"tx_power_dbm": 30, "noise_dbm": -94}


MANY_STATIONS = 32  # from here on, a command makes clusters


def _meanings(variable: Variable, array: Array, finite: Array) -> list[str | None]:
    """What the numbers may be, from their name, signs and sizes. None is a channel."""
    infinite = set(array[np.isinf(array)].tolist())
    if np.iscomplexobj(array):
        return [] if infinite else [None]
    typical, positive = float(np.median(abs(finite))), float((finite > 0).mean())
    meanings, named = list[str | None](), evidence.names_gains(variable)
    if evidence.says(variable, "db|dbm") and not evidence.says(variable, "loss|pathloss|pl"):
        return ["loss-db" if positive == 1 and typical > 60 else "db"]
    if positive == 1 and typical > 30 and finite.max() < 300 and infinite <= {np.inf}:
        meanings.append("loss-db")
    if (
        typical > 3
        and finite.max() < 100
        and infinite <= {-np.inf}
        and not (positive == 1 and typical > 60)
    ):
        meanings.append("db")
    if positive == 1 and not infinite and "loss-db" not in meanings and (typical < 30 or named):
        meanings.append("linear")
    either_sign = 0.2 < positive < 0.8 and not named
    if not infinite and (either_sign or (not meanings and evidence.says(variable, "h|channel"))):
        meanings.insert(0, None)
    return meanings


def _options(
    reading: LayoutGuess, gains: str | None, array: Array, median: float, own_beta: bool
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
