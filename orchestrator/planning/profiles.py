"""The emulated backhaul: from a profile and overrides to a shape for every link."""

import random
from typing import Any

from scipy import sparse

from bsnode.errors import InputError
from bsnode.options import Impairments
from orchestrator.spec import BackhaulOptions

# The range of one-way delay in ms, and of rate in Mbit/s.
PROFILES = {
    "fibre": ((5, 10), (100, 1000)),
    "dsl": ((15, 60), (10, 100)),
    "wireless": ((5, 35), (10, 100)),
}
Shapes = dict[int, dict[int, Impairments]]


def link_shapes(options: BackhaulOptions, neighbours: sparse.csr_array, seed: int) -> Shapes:
    """Each pair of neighbours draws from its profile once. Empty for an ideal backhaul."""
    for_all = options.model_dump(include=set(Impairments.model_fields), exclude_none=True)
    if options.backhaul == "ideal" and not for_all and not options.links:
        return {}
    single = {
        tuple(sorted(link.between)): link.model_dump(exclude={"between"}, exclude_none=True)
        for link in options.links
    }
    shapes: Shapes = {}
    pairs = neighbours.tocoo()
    for a, b in zip(pairs.row.tolist(), pairs.col.tolist(), strict=True):
        if a < b:
            fields: dict[str, Any] = {}
            if options.backhaul in PROFILES:
                rng = random.Random(f"{seed}/{a}/{b}")
                delay, rate = (rng.uniform(*ends) for ends in PROFILES[options.backhaul])
                fields = {"delay_ms": delay, "rate_mbps": rate}
            shape = Impairments(**(fields | for_all | single.pop((a, b), {})))
            shapes.setdefault(a, {})[b] = shapes.setdefault(b, {})[a] = shape
    for a, b in single:
        raise InputError(f"links: stations {a} and {b} share no user, so they have no link")
    return shapes
