"""The ways of cooperating that a frontier tries. What is worth trying follows from a contract."""

from typing import Any, NamedTuple

import numpy as np

from bsnode import algorithms
from orchestrator.api.scheme_choice import SchemeChoice, parse_scheme
from orchestrator.evaluation.response import MAX_EXACT_STREAMS
from orchestrator.spec import Spec
from orchestrator.world.network import Network

Options = dict[str, Any]
Position = tuple[int, ...]  # a value on each axis

PAPERS = ("bp", "amp", "ccoi")
SILENT = ("l-mmse", "lp-mmse", "mr", "team covariances=statistics")  # they send nothing per block
THOROUGH_UP_TO = 8  # stations; up to here, every size and power rule is tried
SIZES = (1, 2, 3, 4, 5, 7, 10, 14, 20)
SHARE_EVERY = (1, 2, 3, 5, 10, 20, 50)
ROUNDS = (1, 2, 3, 4, 6, 8, 12, 24)
# From coarse to fine. Each scheme gets all that it can use: `floor` is for CSI, and differences
# need a round before.
FLOOR_STEPS = (16.0, 4.0, 1.0, 0.25, 1 / 16, 1 / 64, 1 / 256)
DIFFERENCES = ("delta2", "delta4")
CODECS = ("bfp6", "bfp9", "bfp12", "complex64")
LANDMARKS: dict[str, tuple[Any, ...]] = {
    "strongest": (1,),  # users' data then crosses the fewest cables
    "codec": (0.25, "delta4", "bfp6"),  # one of each kind
    "share_every": (10,),  # most schemes fit then
}
TAPS = 16
DELTA_SYMBOLS = 24  # with fewer, which differences are left out hangs on the draw


class SearchSpace(NamedTuple):
    """One scheme's options. Neighbouring values on an axis give similar runs."""

    scheme: SchemeChoice
    axes: dict[str, list[Options]]
    start: Position
    costly: bool  # to run, so that it is searched step by step

    def at(self, position: Position) -> SchemeChoice:
        options: Options = {}
        for values, i in zip(self.axes.values(), position, strict=True):
            options |= values[i]
        return self.scheme._replace(options=options | self.scheme.options)

    def landmarks(self, name: str) -> list[int]:
        """Return the values of an axis that are tried even if no walk along it leads there."""
        values = self.axes[name]
        if name == "power":  # rules have no order
            return list(range(len(values)))
        wanted = [_options(name, value) for value in LANDMARKS.get(name, ())]
        return [index for index, value in enumerate(values) if value in wanted]

    def shared_less_often(self, position: Position) -> Position:
        """Return the position with the next longer time between sharings, if there is one."""
        if "share_every" not in self.axes:
            return position
        axis = list(self.axes).index("share_every")
        longer = min(position[axis] + 1, len(self.axes["share_every"]) - 1)
        return (*position[:axis], longer, *position[axis + 1 :])

    def like(self, other: "SearchSpace", position: Position) -> Position | None:
        """Where this scheme has the options that the `other` has there, if it can have them."""
        theirs = [values[i] for values, i in zip(other.axes.values(), position, strict=True)]
        pairs = list(zip(self.axes.values(), theirs, strict=False))
        if list(self.axes) != list(other.axes) or any(value not in own for own, value in pairs):
            return None
        return tuple(own.index(value) for own, value in pairs)


def ours(spec: Spec, network: Network, fair: bool) -> list[SchemeChoice]:
    """Without a speed, `team` is `cluster`. Without pilots, `p-mmse` is a poorer one. A `fair`
    search is for the 5% user."""
    thorough = network.stations <= THOROUGH_UP_TO
    names = ["central", "cluster", *["p-mmse"] * bool(thorough or spec.pilots)]
    names += ["team"] * bool(spec.speed_kmh) + ["auto", *PAPERS]
    names += ["gram", "stripe"] * (network.streams <= MAX_EXACT_STREAMS)  # their messages are dense
    # With few antennas, `local` can beat `l-mmse`, which spends them on other stations' users.
    alone = ["l-mmse", *["local"] * thorough]
    rules = ["stream", *["max-min"] * fair]
    ruled = [
        parse_scheme(f"{name} power={rule}")._replace(label=name)
        for name in alone
        for rule in rules
    ]
    return [*map(parse_scheme, names), *ruled]


def silent_ones() -> list[SchemeChoice]:
    return [one._replace(label=one.algorithm) for one in map(parse_scheme, SILENT)]


def space_of(
    scheme: SchemeChoice, spec: Spec, network: Network, given: set[str], fair: bool
) -> SearchSpace:
    """Options that are `given`, or that the scheme has for itself, are not searched."""
    contract, thorough = (
        algorithms.declared_contract(scheme.algorithm),
        network.stations <= THOROUGH_UP_TO,
    )
    once = scheme.options.get("covariances") == "statistics" and contract.refreshes_csi
    talks, small = contract.pattern != "nobody" and not once, network.streams <= MAX_EXACT_STREAMS
    talks |= scheme.options.get("power") == "max-min"
    axes: dict[str, list[Options]] = {}
    start: list[int] = []

    def axis(name: str, values: list[Any], first: Any) -> None:
        if name in scheme.options or (name == "codec" and "floor_step" in scheme.options):
            return
        if name in given:
            wanted = getattr(spec, name)
            if wanted != "floor":
                values = [first := wanted]
            elif "floor" in contract.accepts:
                values = [spec.floor_step] if "floor_step" in given else list(FLOOR_STEPS)
        axes[name] = [_options(name, value) for value in values]
        start.append(values.index(first) if first in values else 0)

    sizes = _sizes(spec, network, contract, talks)
    centred, along = contract.pattern == "centre", contract.pattern in ("cables", "chain")
    axis(
        "strongest",
        sizes,
        sizes[-1 if centred or along else min(len(sizes) - 1, 1 if contract.iterative else 3)],
    )
    rules: list[str] = [contract.power if contract.power != "common" else "stream"]
    if talks and (thorough or not contract.iterative):
        rules += ["stream", "fractional", *["common"] * thorough]
    if talks and fair:
        in_time = not (contract.refreshes_csi and spec.moves and spec.bound == "genie")
        rules += ["common", *["max-min"] * (small and in_time)]
    if contract.pattern == "nobody" and contract.baseline:
        rules = ["fractional"]  # the one under which it neither sends nor gets alpha for free
    axis("power", list(dict.fromkeys(rules)), rules[0])
    if contract.pattern == "users":
        axis("routing", ["anchor", "direct"][: 1 + talks], "anchor")
    if once and not talks:
        axis("codec", ["complex64"], "complex64")
    if talks:
        steps = FLOOR_STEPS * ("floor" in contract.accepts)
        codecs = [*steps, *DIFFERENCES * contract.iterative, *CODECS]
        first = (FLOOR_STEPS[-1] if along else 1.0) if steps and not centred else "bfp9"
        axis("codec", codecs, "delta4" if contract.iterative else first)
        if contract.output == "symbols" and contract.pattern != "nobody":
            axis("precoder", [True, False][not small :], small and (contract.iterative or along))
        if spec.speed_kmh:  # a channel that stands still is shared once, and for nothing
            axis("share_every", list(SHARE_EVERY), 1)
        if spec.topology != "mesh" and contract.pattern == "users":
            axis("multicast", [False, True], True)
    if spec.pilots and spec.speed_kmh and not spec.estimate_variable:
        axis("predict", [None, TAPS][contract.iterative :], TAPS)
    if contract.iterative:
        # One run gives every round, unless chance decides how long the last messages take, or
        # stations predict for the end of the last.
        by_chance = any(own.loss or own.jitter_ms for own in (spec, *spec.links))
        predicts = scheme.options.get("predict") or any(axes.get("predict", ()))
        axis("rounds", list(ROUNDS if by_chance or predicts else ROUNDS[-1:]), 3)
        axes["tol"] = [{"tol": 0}]
        start.append(0)
    return SearchSpace(scheme, axes, tuple(start), contract.iterative and not thorough)


def _sizes(spec: Spec, network: Network, contract: algorithms.Contract, talks: bool) -> list[Any]:
    """Stations a user. None stands for the clusters that the pilots give."""
    heard, small = int(np.bincount(network.ue).max()), network.streams <= MAX_EXACT_STREAMS
    sizes = [n for n in SIZES if n < heard and (small or n <= 7)]
    if network.stations <= THOROUGH_UP_TO:
        sizes = list(range(1, heard + 1))
    elif small and (heard <= SIZES[-1] or contract.pattern != "users"):
        sizes.append(heard)
    if contract.iterative and network.stations > THOROUGH_UP_TO:
        sizes = sizes[1::2] or sizes
    elif talks and contract.pattern == "users":  # with one, it is a local scheme
        sizes = sizes[1:] or sizes
    return [None] * spec.pilot_clusters + (sizes or [heard])


def _options(name: str, value: Any) -> Options:
    if name == "codec" and isinstance(value, float):
        return {"codec": "floor", "floor_step": value}
    return {} if value is None else {name: value}
