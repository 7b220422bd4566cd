"""The emulated backhaul: from a profile and overrides to the impairments of every pair."""

import random

import numpy as np
from scipy import sparse

from bsnode.errors import InputError
from bsnode.wire.control import Impairments
from orchestrator.spec import BackhaulOptions

# The range of one-way delay in ms, and of rate in Mbit/s.
PROFILES = {
    "fibre": ((5, 10), (100, 1000)),
    "dsl": ((15, 60), (10, 100)),
    "wireless": ((5, 35), (10, 100)),
}
IDEAL = {"delay_ms": 0.0, "jitter_ms": 0.0, "rate_mbps": np.inf, "loss": 0.0}


def impairments(
    options: BackhaulOptions, neighbours: sparse.csr_array, seed: int
) -> Impairments | None:
    """Each pair of neighbours draws from its profile once. None for an ideal backhaul."""
    for_all = options.model_dump(include=set(IDEAL), exclude_none=True)
    if options.backhaul == "ideal" and not for_all and not options.links:
        return None
    pairs = sparse.triu(neighbours, 1, "coo")
    low, high = pairs.row.astype(int), pairs.col.astype(int)
    columns = {name: np.full(len(low), value) for name, value in IDEAL.items()}
    if ranges := PROFILES.get(options.backhaul):
        for i, (a, b) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
            rng = random.Random(f"{seed}/{a}/{b}")
            columns["delay_ms"][i], columns["rate_mbps"][i] = (rng.uniform(*r) for r in ranges)
    for name, value in for_all.items():
        columns[name][:] = value
    for (a, b), own in {tuple(sorted(pair.between)): pair for pair in options.links}.items():
        found = (low == a) & (high == b)
        if not found.any():
            raise InputError(
                f"links: stations {a} and {b} share no user, so they are no neighbours"
            )
        for name, value in own.model_dump(include=set(IDEAL), exclude_none=True).items():
            columns[name][found] = value
    return Impairments(
        sender=np.concatenate([low, high]),
        receiver=np.concatenate([high, low]),
        **{name: np.tile(column, 2) for name, column in columns.items()},
    )
