"""The choices of a radio's designer that a frontier searches, for every scheme alike.

They are the width of a precoder, the number of pilots, the number of layers, and the regularizer
beta. A choice is searched only where the model charges for it, or the search would invent gains: a
wider precoder would be free on a flat channel. A preset's value is searched, and a user's never.

Each choice is an axis, which is a list of the options to set. The entry that sets nothing stands
for the scenario's own value, and the search starts there.
"""

import math
from typing import Any

from orchestrator.options.compatibility import is_users_choice
from orchestrator.spec import Spec
from orchestrator.world.scenario import Scenario

Axis = list[dict[str, Any]]

SEARCHED_OPTIONS = ("precoder_khz", "coherence_samples", "layers", "pilots", "beta")
WIDTH_FACTORS = (0.25, 0.5, 1, 2, 4, 8)
PILOT_FACTORS = tuple(2 ** (step / 4) for step in range(-12, 9))
BETA_FACTORS = (0.01, 0.1, 1, 10, 100, 1000, 10_000)


def radio_axes(spec: Spec, scenario: Scenario, named_options: set[str]) -> dict[str, Axis]:
    """Return the axis of each choice that is open, by the name of its option."""
    users_options = named_options | {
        name for name in SEARCHED_OPTIONS if is_users_choice(spec, name)
    }
    pilots = [] if "pilots" in users_options else _pilot_counts(spec, scenario)
    axes = {
        "precoder_khz": _widths(spec, users_options),
        # A number of layers comes with its own number of pilots, which the next axis may replace.
        "layers": _layers(spec, scenario, sets_pilots=bool(pilots)),
        "pilots": [{} if count == spec.pilots else {"pilots": count} for count in pilots],
        "beta": _betas(spec, scenario),
    }
    return {
        name: axis for name, axis in axes.items() if len(axis) > 1 and name not in users_options
    }


def _widths(spec: Spec, users_options: set[str]) -> Axis:
    """Return the widths of a precoder. Each has pilots of its own, so its block grows with it."""
    if not (spec.delay_spread_ns or spec.flight_times) or "coherence_samples" in users_options:
        return []
    axis: Axis = []
    for factor in WIDTH_FACTORS:
        options: dict[str, Any] = {"precoder_khz": factor * spec.precoder_khz}
        if spec.coherence_samples:
            options["coherence_samples"] = round(factor * spec.coherence_samples)
        if factor == 1:
            axis.append({})
        elif options["precoder_khz"] <= 1e3 * spec.bandwidth_mhz:
            axis.append(options)
    return axis


def _pilot_counts(spec: Spec, scenario: Scenario) -> list[int]:
    """Return the numbers of pilots, up to one for each stream. Without a block they are free."""
    if not (spec.pilots and spec.coherence_samples) or spec.estimate_variable:
        return []
    network = scenario.network
    per_user = int(network.user_antennas.max())
    counts = {spec.pilots}
    for factor in PILOT_FACTORS:
        users = math.ceil(round(factor * spec.pilots / per_user, 6))
        counts.add(min(per_user * users, network.streams))
    return sorted(counts)


def _layers(spec: Spec, scenario: Scenario, sets_pilots: bool) -> Axis:
    """Return the numbers of layers. Fewer layers need fewer pilots, if those may be set."""
    if isinstance(spec.symbols, str):  # a file's symbols are for so many streams
        return []
    most_layers = int(scenario.network.user_antennas.max())
    axis: Axis = []
    for layers in range(1, most_layers):
        options = {"layers": layers}
        if sets_pilots and spec.pilots:
            options["pilots"] = math.ceil(spec.pilots * layers / most_layers)
        axis.append(options)
    return [*axis, {}]


def _betas(spec: Spec, scenario: Scenario) -> Axis:
    """Return multiples of beta, unless the noise or the pilots' SNR would move with it."""
    has_snr = spec.snr_db is not None
    in_dbm = spec.noise_dbm is not None or (has_snr and spec.tx_power_dbm is not None)
    noise_is_fixed = in_dbm or ((spec.noise is not None or has_snr) and not spec.pilots)
    if not noise_is_fixed:
        return []
    beta = float(scenario.beta[0])
    return [
        {} if factor == 1 else {"beta": [float(f"{factor * beta:.3g}")]} for factor in BETA_FACTORS
    ]
