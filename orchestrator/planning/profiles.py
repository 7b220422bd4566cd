"""The emulated backhaul: from a profile and overrides to the impairments of every pair."""

import random

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.wire.control import Impairments
from orchestrator.options.groups import BackhaulOptions

# The range of one-way delay in ms, and of rate in Mbit/s.
PROFILES = {
    "fronthaul": ((0.1, 0.1), (10_000, 10_000)),
    "fibre": ((5, 10), (100, 1000)),
    "dsl": ((15, 60), (10, 100)),
    "wireless": ((5, 35), (10, 100)),
}
IDEAL = {"delay_ms": 0.0, "jitter_ms": 0.0, "rate_mbps": np.inf, "loss": 0.0}


def draw(options: BackhaulOptions, ends: Array, seed: int) -> dict[str, Array]:
    """The columns of `IDEAL` for cables with these ends [C, 2]. Each draws once."""
    low, high = ends.min(1), ends.max(1)
    columns = {name: np.full(len(low), value) for name, value in IDEAL.items()}
    if ranges := PROFILES.get(options.backhaul):
        for i, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            rng = random.Random(f"{seed}/{a}/{b}")
            columns["delay_ms"][i], columns["rate_mbps"][i] = (rng.uniform(*r) for r in ranges)
    for name, value in options.model_dump(include=set(IDEAL), exclude_none=True).items():
        columns[name][:] = value
    for (a, b), own in {tuple(sorted(pair.between)): pair for pair in options.links}.items():
        found = (low == a) & (high == b)
        if not found.any():
            raise InputError(
                f"links: no cable joins stations {a} and {b}. On a mesh, only stations that "
                "share a user have one"
            )
        for name, value in own.model_dump(include=set(IDEAL), exclude_none=True).items():
            columns[name][found] = value
    return columns


def is_ideal(options: BackhaulOptions) -> bool:
    given = options.model_dump(include=set(IDEAL), exclude_none=True)
    return options.backhaul == "ideal" and not given and not options.links


def impairments(pairs: Array, drawn: dict[str, Array]) -> Impairments:
    """Return what the stations of a mesh emulate, from what `draw` gave for its cables."""
    return Impairments(
        sender=pairs.T.ravel(),
        receiver=pairs.T[::-1].ravel(),
        **{name: np.tile(column, 2) for name, column in drawn.items()},
    )
