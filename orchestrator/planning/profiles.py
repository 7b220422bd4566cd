"""The delay, jitter, rate and loss that the options give each cable of the backhaul.

There are three layers, and each overrules the one before: a profile (the option `backhaul`), the
options for all cables such as `delay_ms`, and the option `links`, for single cables.
"""

import random
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.wire.control import Impairments
from orchestrator.options.groups import BackhaulOptions, PairOverrides


class BackhaulProfile(NamedTuple):
    """The ranges from which a kind of backhaul draws each cable's figures, uniformly."""

    delay_ms: tuple[float, float]  # one way
    rate_mbps: tuple[float, float]


PROFILES = {
    "fronthaul": BackhaulProfile(delay_ms=(0.1, 0.1), rate_mbps=(10_000, 10_000)),
    "fibre": BackhaulProfile(delay_ms=(5, 10), rate_mbps=(100, 1000)),
    "dsl": BackhaulProfile(delay_ms=(15, 60), rate_mbps=(10, 100)),
    "wireless": BackhaulProfile(delay_ms=(5, 35), rate_mbps=(10, 100)),
}
# The figures of a cable, with the values that they have on an ideal backhaul.
IDEAL_CABLE = {"delay_ms": 0.0, "jitter_ms": 0.0, "rate_mbps": np.inf, "loss": 0.0}


def draw_cable_figures(options: BackhaulOptions, ends: Array, seed: int) -> dict[str, Array]:
    """Return a vector [C] for each key of `IDEAL_CABLE`, for C cables with these ends [C, 2].

    A cable's draw depends on the seed and its two ends alone. So it keeps its figures when other
    cables come or go.
    """
    lower_ends = ends.min(1)
    higher_ends = ends.max(1)
    figures = {name: np.full(len(ends), value) for name, value in IDEAL_CABLE.items()}

    profile = PROFILES.get(options.backhaul)
    if profile:
        for cable, (a, b) in enumerate(zip(lower_ends.tolist(), higher_ends.tolist(), strict=True)):
            rng = random.Random(f"{seed}/{a}/{b}")
            figures["delay_ms"][cable] = rng.uniform(*profile.delay_ms)
            figures["rate_mbps"][cable] = rng.uniform(*profile.rate_mbps)

    for name, value in _given_figures(options).items():
        figures[name][:] = value

    # Of two entries for one pair, only the later counts.
    overrides_by_pair = {tuple(sorted(entry.between)): entry for entry in options.links}
    for (a, b), overrides in overrides_by_pair.items():
        is_this_cable = (lower_ends == a) & (higher_ends == b)
        if not is_this_cable.any():
            raise InputError(
                f"links: no cable joins stations {a} and {b}. On a mesh, only stations that "
                "share a user have one"
            )
        for name, value in _given_figures(overrides).items():
            figures[name][is_this_cable] = value
    figures["rate_mbps"] *= options.rate_factor
    return figures


def is_ideal(options: BackhaulOptions) -> bool:
    """Return whether the options give no profile, and no figure for any cable."""
    return options.backhaul == "ideal" and not _given_figures(options) and not options.links


def mesh_impairments(ends: Array, figures: dict[str, Array]) -> Impairments:
    """Return the table that stations emulate, with a row for each direction of each cable.

    `figures` are those of `draw_cable_figures` for the same `ends` [C, 2].
    """
    a, b = ends.T
    both_ways = {name: np.tile(values, 2) for name, values in figures.items()}
    return Impairments(sender=np.concatenate([a, b]), receiver=np.concatenate([b, a]), **both_ways)


def _given_figures(options: BackhaulOptions | PairOverrides) -> dict[str, Any]:
    """Return those figures of a cable that these options set."""
    return options.model_dump(include=set(IDEAL_CABLE), exclude_none=True)
