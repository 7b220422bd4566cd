"""Which schemes a frontier tries, and which values of their options.

Each scheme has a search space with one axis for each option that is searched. A position is an
index on each axis. Which axes a scheme has follows from its contract, in which it declares whom
its stations talk to and what they put out. So a user's own scheme is searched just as ours are.
The section "What is searched" of docs/frontier.md has the same as a table.
"""

from typing import Any, NamedTuple

import numpy as np

from bsnode import algorithms
from orchestrator.api.scheme_choice import SchemeChoice, parse_scheme
from orchestrator.evaluation.response import MAX_EXACT_STREAMS
from orchestrator.spec import Spec
from orchestrator.world.network import Network

OptionValues = dict[str, Any]  # one step on an axis. It may set two options, or none
Position = tuple[int, ...]  # an index on each axis

PAPER_SCHEMES = ("bp", "amp", "ccoi")
# These send nothing per block. The gain of cooperation is stated against the best of them.
BASELINE_SCHEMES = ("l-mmse", "lp-mmse", "mr", "team covariances=statistics")
MAX_THOROUGH_STATIONS = 8  # up to here, every cluster size and power rule is tried

CLUSTER_SIZES = (1, 2, 3, 4, 5, 7, 10, 14, 20)  # stations that serve a user
MAX_CLUSTER_WITH_MANY_STREAMS = 7
SHARE_EVERY = (1, 2, 3, 5, 10, 20, 50)  # blocks from one sharing of CSI to the next
ROUNDS = (1, 2, 3, 4, 6, 8, 12, 24)
PREDICTOR_TAPS = 16
# Codecs, each kind from coarse to fine. On the codec axis, a number stands for `floor` with that
# step. `floor` is only for CSI, and a delta codec needs a round before.
FLOOR_STEPS = (16.0, 4.0, 1.0, 0.25, 1 / 16, 1 / 64, 1 / 256)
DELTA_CODECS = ("delta2", "delta4")
GENERAL_CODECS = ("bfp6", "bfp9", "bfp12", "complex64")
# The values of an axis that are tried even if no walk along it leads there.
LANDMARKS: dict[str, tuple[Any, ...]] = {
    "strongest": (1,),  # users' data then crosses the fewest cables
    "codec": (0.25, "delta4", "bfp6"),  # one of each kind
    "share_every": (10,),  # most schemes fit then
}


class SearchSpace(NamedTuple):
    """The options of one scheme that are searched. Neighbours on an axis give similar runs."""

    scheme: SchemeChoice
    axes: dict[str, list[OptionValues]]  # by the option's name
    start: Position
    costly: bool  # whether its runs take so long that it gets a shorter search

    def candidate_at(self, position: Position) -> SchemeChoice:
        """Return the scheme with the options of a position."""
        options: OptionValues = {}
        for values, index in zip(self.axes.values(), position, strict=True):
            options |= values[index]
        return self.scheme._replace(options=options | self.scheme.options)

    def landmarks(self, name: str) -> list[int]:
        """Return the indices on an axis that are tried even if no walk along it leads there."""
        values = self.axes[name]
        if name == "power":  # rules have no order to walk along
            return list(range(len(values)))
        wanted = [_option_values(name, value) for value in LANDMARKS.get(name, ())]
        return [index for index, value in enumerate(values) if value in wanted]

    def shared_less_often(self, position: Position) -> Position:
        """Return the position with the next longer time between sharings, if there is one."""
        if "share_every" not in self.axes:
            return position
        axis = list(self.axes).index("share_every")
        longer = min(position[axis] + 1, len(self.axes["share_every"]) - 1)
        return moved(position, axis, longer)

    def position_like(self, other: "SearchSpace", other_position: Position) -> Position | None:
        """Return where this scheme has the options of another's position, or None if nowhere."""
        if list(self.axes) != list(other.axes):
            return None
        position = []
        for name, other_index in zip(self.axes, other_position, strict=True):
            value = other.axes[name][other_index]
            if value not in self.axes[name]:
                return None
            position.append(self.axes[name].index(value))
        return tuple(position)


def moved(position: Position, axis: int, index: int) -> Position:
    """Return a position with another index on one axis."""
    return (*position[:axis], index, *position[axis + 1 :])


def is_searched_thoroughly(network: Network) -> bool:
    return network.stations <= MAX_THOROUGH_STATIONS


def _allows_dense_matrices(network: Network) -> bool:
    """Return whether there are few enough streams for a matrix with a column for each."""
    return network.streams <= MAX_EXACT_STREAMS


def default_schemes(spec: Spec, network: Network, for_p5: bool) -> list[SchemeChoice]:
    """Return the schemes to search if the user names none. `for_p5` ranks by the 5% user."""
    thorough = is_searched_thoroughly(network)
    names = ["central", "cluster"]
    if thorough or spec.pilots:  # without pilots, it is a poorer `cluster`
        names.append("p-mmse")
    if spec.speed_kmh:  # without a speed, it is the same as `cluster`
        names.append("team")
    names += ["auto", *PAPER_SCHEMES]
    if _allows_dense_matrices(network):  # their messages are dense
        names += ["gram", "stripe"]
    schemes = [parse_scheme(name) for name in names]

    # Local schemes are also tried under power rules that take an exchange.
    local_names = ["l-mmse"]
    if thorough:
        # With few antennas, `local` can beat `l-mmse`, which spends them on other stations' users.
        local_names.append("local")
    rules = ["stream", "max-min"] if for_p5 else ["stream"]
    for name in local_names:
        for rule in rules:
            schemes.append(parse_scheme(f"{name} power={rule}")._replace(label=name))
    return schemes


def baseline_schemes() -> list[SchemeChoice]:
    """Return the schemes that send nothing per block, each labelled by its algorithm alone."""
    schemes = [parse_scheme(text) for text in BASELINE_SCHEMES]
    return [scheme._replace(label=scheme.algorithm) for scheme in schemes]


def space_of(
    scheme: SchemeChoice, spec: Spec, network: Network, named_options: set[str], for_p5: bool
) -> SearchSpace:
    """Return a scheme's search space.

    An option that the scheme has for itself gets no axis. One of the `named_options`, which the
    user gave for all schemes, gets an axis with only their value.
    """
    return _SpaceBuilder(scheme, spec, network, named_options).build(for_p5)


class _SpaceBuilder:
    """Puts a scheme's search space together, axis by axis."""

    def __init__(
        self, scheme: SchemeChoice, spec: Spec, network: Network, named_options: set[str]
    ) -> None:
        self._scheme = scheme
        self._spec = spec
        self._network = network
        self._named_options = named_options
        self._axes: dict[str, list[OptionValues]] = {}
        self._start: list[int] = []

        contract = algorithms.declared_contract(scheme.algorithm)
        self._contract = contract
        self._thorough = is_searched_thoroughly(network)
        self._dense = _allows_dense_matrices(network)
        self._follows_cables = contract.pattern in ("cables", "chain")
        self._on_statistics = (
            scheme.options.get("covariances") == "statistics" and contract.refreshes_csi
        )
        shares_csi = contract.pattern != "nobody" and not self._on_statistics
        self._sends_per_block = shares_csi or scheme.options.get("power") == "max-min"

    def build(self, for_p5: bool) -> SearchSpace:
        """Return the space. The cluster size is its first axis, which `hill_climbing` relies on."""
        spec = self._spec
        contract = self._contract
        self._add_cluster_size()
        self._add_power_rule(for_p5)
        if contract.pattern == "users":
            routings = ["anchor", "direct"] if self._sends_per_block else ["anchor"]
            self._add("routing", routings, start="anchor")

        if self._sends_per_block:
            self._add_codec()
            if contract.output == "symbols" and contract.pattern != "nobody":
                self._add_precoder_mode()
            if spec.speed_kmh:  # a channel that stands still is shared once, and for nothing
                self._add("share_every", list(SHARE_EVERY), start=1)
            if spec.topology != "mesh" and contract.pattern == "users":
                self._add("multicast", [False, True], start=True)
        elif self._on_statistics:
            self._add("codec", ["complex64"], start="complex64")

        if spec.pilots and spec.speed_kmh and not spec.estimate_variable:
            taps: list[Any] = [PREDICTOR_TAPS] if contract.iterative else [None, PREDICTOR_TAPS]
            self._add("predict", taps, start=PREDICTOR_TAPS)
        if contract.iterative:
            self._add_rounds()

        costly = contract.iterative and not self._thorough
        return SearchSpace(self._scheme, self._axes, tuple(self._start), costly)

    def _add(self, name: str, values: list[Any], start: Any) -> None:
        """Add an axis. The search begins at `start`, or at the first value if that is not there."""
        scheme_options = self._scheme.options
        if name in scheme_options or (name == "codec" and "floor_step" in scheme_options):
            return
        if name in self._named_options:
            values = self._values_allowed_by_user(name, values)
        self._axes[name] = [_option_values(name, value) for value in values]
        self._start.append(values.index(start) if start in values else 0)

    def _values_allowed_by_user(self, name: str, values: list[Any]) -> list[Any]:
        """Return what is left of an axis whose option the user gave."""
        chosen = getattr(self._spec, name)
        if chosen != "floor":
            return [chosen]
        if "floor" not in self._contract.accepts:  # so this scheme's codec is still free
            return values
        if "floor_step" in self._named_options:
            return [self._spec.floor_step]
        return list(FLOOR_STEPS)

    def _add_cluster_size(self) -> None:
        sizes = self._cluster_sizes()
        last = len(sizes) - 1
        if self._contract.pattern == "centre" or self._follows_cables:
            start_index = last
        elif self._contract.iterative:
            start_index = min(1, last)
        else:
            start_index = min(3, last)
        self._add("strongest", sizes, start=sizes[start_index])

    def _cluster_sizes(self) -> list[int | None]:
        """Return the numbers of stations for a user. None stands for the pilots' own clusters."""
        contract = self._contract
        largest = int(np.bincount(self._network.ue).max())  # the most links that any user has
        if self._thorough:
            sizes = list(range(1, largest + 1))
        else:
            sizes = [size for size in CLUSTER_SIZES if size < largest]
            if not self._dense:
                sizes = [size for size in sizes if size <= MAX_CLUSTER_WITH_MANY_STREAMS]
            elif largest <= CLUSTER_SIZES[-1] or contract.pattern != "users":
                sizes.append(largest)

        if len(sizes) > 1:
            if contract.iterative and not self._thorough:
                sizes = sizes[1::2]
            elif self._sends_per_block and contract.pattern == "users":
                sizes = sizes[1:]  # with one station, it would be a local scheme
        if not sizes:
            sizes = [largest]
        if self._spec.pilot_clusters:
            return [None, *sizes]
        return list(sizes)

    def _add_power_rule(self, for_p5: bool) -> None:
        """Add the axis of power rules, which starts with the scheme's default or with `stream`."""
        contract = self._contract
        if contract.pattern == "nobody" and contract.baseline:
            # Only under this rule does it neither send, nor get its scaling alpha for free.
            self._add("power", ["fractional"], start="fractional")
            return

        rules: list[str] = ["stream" if contract.power == "common" else contract.power]
        if self._sends_per_block and (self._thorough or not contract.iterative):
            rules += ["stream", "fractional"]
        if self._sends_per_block and (self._thorough or for_p5):
            rules.append("common")
        if self._sends_per_block and for_p5 and self._dense:
            # Stations that measure their CSI again just before they transmit have no time left
            # to agree on the powers for it.
            too_late = contract.refreshes_csi and self._spec.moves and self._spec.bound == "genie"
            if not too_late:
                rules.append("max-min")
        self._add("power", list(dict.fromkeys(rules)), start=rules[0])

    def _add_codec(self) -> None:
        """Add the axis of all codecs that the scheme can use."""
        contract = self._contract
        takes_floor = "floor" in contract.accepts
        codecs: list[float | str] = []
        if takes_floor:
            codecs += FLOOR_STEPS
        if contract.iterative:
            codecs += DELTA_CODECS
        codecs += GENERAL_CODECS

        start: float | str
        if contract.iterative:
            start = "delta4"
        elif not takes_floor or contract.pattern == "centre":
            start = "bfp9"
        elif self._follows_cables:
            start = FLOOR_STEPS[-1]
        else:
            start = 1.0
        self._add("codec", codecs, start)

    def _add_precoder_mode(self) -> None:
        """Add the choice between finding a whole precoder, and precoding the symbols themselves."""
        if self._dense:
            start = self._contract.iterative or self._follows_cables
            self._add("precoder", [True, False], start)
        else:
            self._add("precoder", [False], start=False)

    def _add_rounds(self) -> None:
        """Add the number of rounds, and a tolerance of 0, so that no run stops before it.

        One long run gives the figures of every round. That fails where chance decides how long
        the last messages take, or where stations predict the channel for the end of the last
        round. Each number of rounds then needs a run of its own.
        """
        by_chance = any(part.loss or part.jitter_ms for part in (self._spec, *self._spec.links))
        predicts = self._scheme.options.get("predict") or any(self._axes.get("predict", ()))
        if by_chance or predicts:
            self._add("rounds", list(ROUNDS), start=3)
        else:
            self._add("rounds", [ROUNDS[-1]], start=ROUNDS[-1])
        self._axes["tol"] = [{"tol": 0}]
        self._start.append(0)


def _option_values(name: str, value: Any) -> OptionValues:
    """Return the options that a value on an axis stands for. None leaves the option as it is."""
    if value is None:
        return {}
    if name == "codec" and isinstance(value, float):
        return {"codec": "floor", "floor_step": value}
    return {name: value}
