"""The commands that `rzf inspect` suggests for one variable.

The numbers may be a channel or some kind of gains, and for each of these `layout_guessing` lists
the possible layouts. Each combination gets the options with which it would run. The powers and
`beta` among them are only examples, chosen to suit the scale of the numbers.
"""

import math
import shlex
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.readers import evidence
from orchestrator.readers.layout_guessing import (
    LayoutGuess,
    SizeHints,
    find_size_hints,
    guess_layouts,
    guess_traces,
)
from orchestrator.readers.variable import Values, Variable

SuggestedOptions = dict[str, Any]

EXAMPLE_POWERS = {"tx_power_dbm": 30, "noise_dbm": -94}
_EXAMPLE_BETA = 0.01
# Below these medians, the numbers seem to include the path loss, and need powers in dBm.
_PHYSICAL_AMPLITUDE = 1e-2
_PHYSICAL_GAIN_DB = -40
# Above this many stations, a command serves each user by only its strongest few.
_MANY_STATIONS = 32
_CLUSTER_SIZE = 8
_LAYOUTS_BEFORE_TRACES = 2
# Each value of --gains, in words.
_GAINS_IN_WORDS = {"db": "gains in dB", "loss-db": "path losses in dB", "linear": "linear gains"}


def suggest_runs(
    variable: Variable, values: Values, median: float, variables: list[Variable], file: str
) -> list[dict[str, Any]]:
    """Return an entry for each way to run a variable, with the likeliest first.

    `median` is that of its nonzero magnitudes, `variables` are all those of its file, and `file` is
    the file's name in a command. An entry has the `layout`, its meaning in words (`reading`),
    whether it is a `trace`, the run's `options`, and the `command` that gives them.
    """
    hints = find_size_hints(variables)
    file_has_beta = any(other.name == "beta" and math.prod(other.shape) == 1 for other in variables)
    has_nan = bool(np.isnan(values.array).any())
    suggestions = []
    for gains in _possible_meanings(variable, values.array):
        if gains is None:
            guesses = _guesses_for_channel(variable, values, hints)
            scale_options = _scale_of_channel(median, file_has_beta)
        else:
            guesses = _guesses_for_gains(variable, values, hints)
            scale_options = _scale_of_gains(variable, values.array, gains, median)

        for guess in guesses:
            options: SuggestedOptions = {}
            if len(variables) > 1:
                options["variable"] = variable.name
            options |= _reading_options(guess, gains, has_nan)
            options |= scale_options
            reading = guess.in_words(as_gains=gains is not None)
            if gains is not None:
                reading += f", as {_GAINS_IN_WORDS[gains]}"
            suggestions.append(
                {
                    "layout": guess.layout,
                    "reading": reading,
                    "trace": guess.step_count > 0,
                    "options": options,
                    "command": run_command(file, options),
                }
            )
    return suggestions


def run_command(file: str, options: SuggestedOptions) -> str:
    """Return the shell command that runs a file with these options."""
    words = ["rzf", "run", file]
    for name, value in options.items():
        words += [f"--{name.replace('_', '-')}", str(value)]
    return shlex.join(words)


def finite_nonzero(array: Array) -> Array:
    """Return the entries that are finite and not zero, as a flat array."""
    entries: Array = array[np.isfinite(array) & (array != 0)]
    return entries


def _possible_meanings(variable: Variable, array: Array) -> list[str | None]:
    """Return the values of `--gains` that the name, signs and sizes allow. None is a channel."""
    infinities = set(array[np.isinf(array)].tolist())
    if np.iscomplexobj(array):
        return [] if infinities else [None]

    numbers = finite_nonzero(array)
    typical = float(np.median(abs(numbers)))
    largest = numbers.max()
    positive_share = float((numbers > 0).mean())
    all_positive = positive_share == 1
    too_large_for_gains_db = all_positive and typical > 60

    named_as_loss = evidence.mentions(variable, "loss|pathloss|pl")
    if evidence.mentions(variable, "db|dbm") and not named_as_loss:
        return ["loss-db"] if too_large_for_gains_db else ["db"]

    # An absent link is +inf as a loss, and -inf as a gain in dB.
    may_be_loss = all_positive and typical > 30 and largest < 300 and infinities <= {np.inf}
    may_be_db = typical > 3 and largest < 100 and infinities <= {-np.inf}
    meanings: list[str | None] = []
    if may_be_loss:
        meanings.append("loss-db")
    if may_be_db and not too_large_for_gains_db:
        meanings.append("db")
    if infinities:
        return meanings

    named_as_gains = evidence.is_named_as_gains(variable)
    if all_positive and not may_be_loss and (typical < 30 or named_as_gains):
        meanings.append("linear")
    if 0.2 < positive_share < 0.8 and not named_as_gains:  # fading has both signs
        return [None, *meanings]
    if not meanings and evidence.mentions(variable, "h|channel"):
        return [None]
    return meanings


def _guesses_for_channel(variable: Variable, values: Values, hints: SizeHints) -> list[LayoutGuess]:
    """Return the layouts of a channel. The likeliest few are followed by those of traces."""
    guesses = guess_layouts(variable, values, as_gains=False, hints=hints)
    traces = guess_traces(variable, values, guesses)
    return guesses[:_LAYOUTS_BEFORE_TRACES] + traces + guesses[_LAYOUTS_BEFORE_TRACES:]


def _guesses_for_gains(variable: Variable, values: Values, hints: SizeHints) -> list[LayoutGuess]:
    guesses = guess_layouts(variable, values, as_gains=True, hints=hints)
    if _is_gain_over_noise(variable):
        guesses.sort(key=lambda guess: not guess.layout.startswith("bs,ue"))
    return guesses


def _is_gain_over_noise(variable: Variable) -> bool:
    """Return whether it is named as the cell-free book's `gainOverNoisedB`, which is [bs, ue]."""
    return evidence.mentions(variable, "over noise")


def _reading_options(guess: LayoutGuess, gains: str | None, has_nan: bool) -> SuggestedOptions:
    """Return the options that read the variable with this layout, and cluster a large network."""
    options: SuggestedOptions = {"layout": guess.layout}
    if guess.needs_station_count:
        options["stations"] = guess.lengths["bs"]
    if gains is not None:
        options["gains"] = gains
        if guess.lengths["batch"] > 1:
            options["select"] = "batch=0"
    if has_nan:
        options["nan"] = "missing"
    if guess.lengths["bs"] > _MANY_STATIONS:
        options["strongest"] = _CLUSTER_SIZE
    return options


def _scale_of_channel(median: float, file_has_beta: bool) -> SuggestedOptions:
    """Return powers in dBm for a channel that includes the path loss, and else a `beta`."""
    if file_has_beta:
        return {}
    if median < _PHYSICAL_AMPLITUDE:
        return EXAMPLE_POWERS
    return {"beta": _EXAMPLE_BETA}


def _scale_of_gains(
    variable: Variable, array: Array, gains: str, median: float
) -> SuggestedOptions:
    """Return powers in dBm for gains that include the path loss, and else a `beta`."""
    is_received_power = evidence.is_received_power(variable)
    is_over_noise = _is_gain_over_noise(variable)
    if is_received_power or is_over_noise:
        powers = dict(EXAMPLE_POWERS)
        if is_over_noise:  # the gains have the noise in them, and are for powers in mW
            powers = {"tx_power_dbm": 20, "noise_dbm": 0}
        if is_received_power and gains == "db":  # they have the transmit power in them
            powers["tx_power_dbm"] = 0
        return powers

    if gains == "loss-db":
        has_path_loss = True
    elif gains == "db":
        has_path_loss = bool(np.nanmedian(array) < _PHYSICAL_GAIN_DB)
    else:
        has_path_loss = median < _PHYSICAL_AMPLITUDE**2
    if has_path_loss:
        return EXAMPLE_POWERS
    return {"beta": _EXAMPLE_BETA}
