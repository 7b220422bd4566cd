"""Which schemes a frontier tries, and which values of their options.

Each scheme has a search space with one axis for each option that is searched. A position is an
index on each axis. Which axes a scheme has follows from its contract, in which it declares whom
its stations talk to and what they put out. So a user's own scheme is searched just as ours are.
The section "What is searched" of docs/frontier.md has the same as a table.
"""

import math
from collections.abc import Hashable
from typing import Any, Literal, NamedTuple

import numpy as np

from bsnode import algorithms
from orchestrator.api.scheme_choice import SchemeChoice, parse_scheme
from orchestrator.evaluation.response import MAX_EXACT_STREAMS
from orchestrator.spec import Spec
from orchestrator.studies.radio_choices import radio_axes
from orchestrator.world.network import Network
from orchestrator.world.scenario import Scenario

OptionValues = dict[str, Any]  # one step on an axis. It may set two options, or none
Position = tuple[int, ...]  # an index on each axis

# An iteration finds the precoded symbols, or a precoder, or follows its last precoder from block to
# block. Each is best at other options, and no small step leads from one to another. With "any", the
# choice of the output is an axis like the others.
Mode = Literal["any", "symbols", "precoder", "warm"]

PAPER_SCHEMES = ("bp", "amp", "ccoi")
# These send nothing per block. The gain of cooperation is stated against the best of them.
BASELINE_SCHEMES = ("l-mmse", "lp-mmse", "mr", "team covariances=statistics")
MAX_THOROUGH_STATIONS = 8  # up to here, every cluster size and power rule is tried

CLUSTER_SIZES = (1, 2, 3, 4, 5, 7, 10, 14, 20)  # stations that serve a user
MAX_CLUSTER_WITH_MANY_STREAMS = 7
SHARE_EVERY = (1, 2, 3, 5, 10, 20, 50)  # blocks from one sharing of CSI to the next
ROUNDS = (1, 2, 3, 4, 6, 8, 12, 24)
WARM_ROUNDS = (1, 2, 3, 4)  # in each block
WARM_UP_ROUNDS = 16  # in all, after which AMP has settled. BP needs half as many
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
}
# The axes that change the load on the cables and processors, in the order in which a climb walks
# them. The cluster size comes late, so that what does not fit is first lightened in ways that cost
# less. The number is the direction in which the load falls, or 0 if that depends on the case.
LOAD_AXES = {
    "share_every": +1,
    "codec": -1,
    "precoder": 0,
    "multicast": +1,
    "routing": -1,
    "rounds": -1,
    "precoder_khz": +1,
    "strongest": -1,
}
# The most positions of one scheme that are run. Most climbs end after half as many.
MOST_RUNS = 150
MOST_THOROUGH_RUNS = 600


class SearchSpace(NamedTuple):
    """The options of one scheme that are searched. Neighbours on an axis give similar runs."""

    scheme: SchemeChoice
    axes: dict[str, list[OptionValues]]  # by the option's name
    start: Position
    family: Hashable = None  # the same for schemes that send the same kind of messages
    thorough: bool = False  # the network is so small that far more positions are tried
    sends_per_block: bool = True
    run_limit: int = MOST_RUNS
    changed: OptionValues | None = None  # the assumptions that differ from the user's

    def candidate_at(self, position: Position) -> SchemeChoice:
        """Return the scheme with the options of a position."""
        options: OptionValues = {}
        for values, index in zip(self.axes.values(), position, strict=True):
            options |= values[index]
        return self.scheme._replace(options=options | self.scheme.options | (self.changed or {}))

    def most_runs(self) -> int:
        positions = math.prod(len(values) for values in self.axes.values())
        return min(positions, self.run_limit)

    def walking_order(self) -> list[int]:
        """Return the axes that have a choice, with those that change the load first."""
        names = list(self.axes)
        ordered = dict.fromkeys([*LOAD_AXES, *names])
        return [names.index(name) for name in ordered if len(self.axes.get(name, ())) > 1]

    def changes_load(self, axis: int) -> bool:
        return self._name(axis) in LOAD_AXES

    def line(self, position: Position, axis: int) -> list[Position]:
        """Return all positions that differ from this one on that axis alone."""
        indices = range(len(self.axes[self._name(axis)]))
        return [moved(position, axis, index) for index in indices if index != position[axis]]

    def neighbours(self, position: Position, axis: int) -> list[Position]:
        """Return the positions one step away on an axis, or two on that of the pilots.

        Which users share a pilot changes with their number, so that axis has bumps to step over.
        """
        reach = 2 if self._name(axis) == "pilots" else 1
        return [
            near for near in self.line(position, axis) if abs(near[axis] - position[axis]) <= reach
        ]

    def lighter(self, position: Position, axis: int) -> Position | None:
        """Return the neighbour on an axis that sends less, or that may, if there is one."""
        direction = LOAD_AXES[self._name(axis)]
        for near in self.neighbours(position, axis):
            if direction in (0, near[axis] - position[axis]):
                return near
        return None

    def landmarks(self, axis: int) -> list[int]:
        """Return the indices on an axis that are tried even if no walk along it leads there."""
        name = self._name(axis)
        values = self.axes[name]
        if name == "power":  # rules have no order to walk along
            return list(range(len(values)))
        wanted = [_option_values(name, value) for value in LANDMARKS.get(name, ())]
        return [index for index, value in enumerate(values) if value in wanted]

    def starts_of_other_peaks(self, peak: Position) -> list[tuple[Position, int]]:
        """Return where to look for other peaks than this, each with the axis that sets it apart.

        They are the other routing, the smallest clusters, and if `thorough` the largest. If the
        peak has the smallest, they are the first size, which may have been left only because it
        did not fit yet. An iteration that sends directly sends far more, so its routing makes no
        other peak.
        """
        names = list(self.axes)
        starts = []
        if "routing" in names and "rounds" not in names:
            axis = names.index("routing")
            starts += [(position, axis) for position in self.line(peak, axis)]
        if "codec" in names and names[0] == "strongest":
            sizes = {0, len(self.axes["strongest"]) - 1} if self.thorough else {0}
            if peak[0] == 0:
                sizes.add(self.start[0])
            starts += [(moved(self.start, 0, size), 0) for size in sorted(sizes - {peak[0]})]
        return starts

    def position_like(self, other: "SearchSpace", other_position: Position) -> Position:
        """Return the position with another scheme's options, as far as this one has them."""
        other_values = {
            name: other.axes[name][index]
            for name, index in zip(other.axes, other_position, strict=True)
        }
        position = list(self.start)
        for axis, (name, values) in enumerate(self.axes.items()):
            if other_values.get(name) in values:
                position[axis] = values.index(other_values[name])
        return tuple(position)

    def around(
        self, position: Position, directions: dict[str, int], options: OptionValues, run_limit: int
    ) -> "SearchSpace":
        """Return a small space that starts at this position, with these changed `options`.

        It reaches two steps along each of the axes in `directions`, and only in that direction.
        """
        axes = {}
        start = []
        for (name, values), index in zip(self.axes.items(), position, strict=True):
            other_end = index + 2 * directions.get(name, 0)
            first = max(min(index, other_end), 0)
            axes[name] = values[first : max(index, other_end) + 1]
            start.append(index - first)
        return self._replace(
            axes=axes, start=tuple(start), thorough=False, run_limit=run_limit, changed=options
        )

    def _name(self, axis: int) -> str:
        return list(self.axes)[axis]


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
        # It gains by starving weak users, and needs a receiver that joins a user's antennas.
        decodes_jointly = spec.receiver != "antenna" or network.user_antennas.max() == 1
        if decodes_jointly and not for_p5:
            names.append("wmmse")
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


def one_station_scheme() -> SchemeChoice:
    """Return the scheme that serves each user from one station, and sends no message at all."""
    return parse_scheme(("l-mmse", {"strongest": 1}))._replace(label="l-mmse")


def baseline_schemes() -> list[SchemeChoice]:
    """Return the schemes that send nothing per block, each labelled by its algorithm alone."""
    schemes = [parse_scheme(text) for text in BASELINE_SCHEMES]
    return [scheme._replace(label=scheme.algorithm) for scheme in schemes]


def spaces_of(
    scheme: SchemeChoice, spec: Spec, scenario: Scenario, named_options: set[str], for_p5: bool
) -> list[SearchSpace]:
    """Return a scheme's search spaces. An iterative scheme has one for each of its `Mode`s.

    An option that the scheme has for itself gets no axis. One of the `named_options`, which the
    user gave for all schemes, gets an axis with only their value.
    """
    return [
        _SpaceBuilder(scheme, spec, scenario, named_options, mode).build(for_p5)
        for mode in _modes_of(scheme, spec, scenario.network, named_options)
    ]


def _modes_of(
    scheme: SchemeChoice, spec: Spec, network: Network, named_options: set[str]
) -> list[Mode]:
    """Return the ways of running a scheme that are searched apart."""
    contract = algorithms.declared_contract(scheme.algorithm)
    if not contract.iterative or contract.pattern == "nobody":
        return ["any"]
    has_choice_of_output = contract.output == "symbols" and _allows_dense_matrices(network)
    fixed = {name: getattr(spec, name) for name in named_options & Spec.model_fields.keys()}
    fixed |= scheme.options

    modes: list[Mode] = ["any"]
    if has_choice_of_output and "precoder" not in fixed:
        modes = ["symbols", "precoder"]

    # In symbol mode, a warm start would only keep the last block's symbols.
    may_keep_a_precoder = contract.output != "symbols" or (
        has_choice_of_output and fixed.get("precoder", True) in (True, "true")
    )
    channel_goes_on = spec.speed_kmh and not (spec.estimate_variable or spec.error_variable)
    has_other_plans = spec.tau or spec.recluster or fixed.keys() & {"warm_start", "fading"}
    shares_in_every_block = str(fixed.get("share_every", 1)) == "1"
    rounds = str(fixed.get("rounds", 1))
    has_valid_rounds = rounds.isdecimal() and int(rounds) > 0  # or else the spec will refuse them
    can_be_warm = may_keep_a_precoder and channel_goes_on and shares_in_every_block
    if can_be_warm and has_valid_rounds and not has_other_plans:
        modes.append("warm")
    return modes


class _SpaceBuilder:
    """Puts a scheme's search space together, axis by axis."""

    def __init__(
        self,
        scheme: SchemeChoice,
        spec: Spec,
        scenario: Scenario,
        named_options: set[str],
        mode: Mode,
    ) -> None:
        self._mode = mode
        network = scenario.network
        self._scenario = scenario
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
            # A channel that stands still is shared once, and for nothing.
            if spec.speed_kmh and self._mode != "warm":
                is_heavy = self._mode == "precoder" and spec.topology != "mesh"
                self._add("share_every", list(SHARE_EVERY), start=5 if is_heavy else 1)
            if spec.topology != "mesh" and contract.pattern == "users":
                self._add("multicast", [False, True], start=True)
        elif self._on_statistics:
            self._add("codec", ["complex64"], start="complex64")

        if spec.pilots and spec.speed_kmh and not spec.estimate_variable:
            taps: list[Any] = [PREDICTOR_TAPS] if contract.iterative else [None, PREDICTOR_TAPS]
            self._add("predict", taps, start=PREDICTOR_TAPS)
        if contract.iterative:
            self._add_rounds()
        self._add_radio_choices()
        self._add_own_options()

        talks_to = contract.pattern if self._sends_per_block else "nobody"
        family = (talks_to, contract.iterative, self._on_statistics, self._mode)
        return SearchSpace(
            self._scheme,
            self._axes,
            tuple(self._start),
            family,
            self._thorough,
            self._sends_per_block,
            run_limit=MOST_THOROUGH_RUNS if self._thorough else MOST_RUNS,
        )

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
        has_own_cables = self._spec.topology == "mesh" and self._sends_per_block and self._dense
        if self._contract.pattern == "centre" or self._follows_cables or has_own_cables:
            start_index = last
        elif self._mode == "precoder":
            start_index = min(4, last)
        elif self._contract.iterative:
            start_index = min(2, last)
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
            keeps_one_station = contract.iterative and self._thorough
            if self._sends_per_block and contract.pattern == "users" and not keeps_one_station:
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
        if contract.power == "own":  # its powers are a part of the scheme
            self._add("power", ["own"], start="own")
            return

        rules: list[str] = ["stream" if contract.power == "common" else contract.power]
        serves_alone = self._scheme.options.get("strongest") == 1  # so `stream` sends nothing
        if self._sends_per_block or serves_alone:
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
        if self._mode in ("precoder", "warm"):
            start = "bfp6"
        elif contract.iterative:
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
        if self._mode != "any":
            finds_a_precoder = self._mode != "symbols"
            self._add("precoder", [finds_a_precoder], start=finds_a_precoder)
        elif self._dense:
            # A centre with a limit does better to leave the symbols to the stations.
            spares_centre = self._contract.pattern == "centre" and bool(self._spec.centre_gops)
            start = self._contract.iterative or self._follows_cables or spares_centre
            self._add("precoder", [True, False], start)
        else:
            self._add("precoder", [False], start=False)

    def _add_radio_choices(self) -> None:
        """Add the choices that all schemes have, unless this one has an option of the same name."""
        fixed_options = {*self._named_options, *self._scheme.options, *self._contract.options}
        for name, axis in radio_axes(self._spec, self._scenario, fixed_options).items():
            self._axes[name] = axis
            self._start.append(axis.index({}))

    def _add_own_options(self) -> None:
        """Add an axis for each of the scheme's own options that its contract has values for."""
        fixed = {*self._spec.params, *self._scheme.options, *self._axes}
        for name, values in self._contract.search.items():
            if values and name in self._contract.options and name not in fixed:
                self._axes[name] = [{name: value} for value in values]
                self._start.append(0)

    def _add_rounds(self) -> None:
        """Add the number of rounds, and a tolerance of 0, so that no run stops before it.

        One long run gives the figures of every round. That fails where chance decides how long
        the last messages take, or where stations predict the channel for the end of the last
        round. Each number of rounds then needs a run of its own.
        """
        by_chance = any(part.loss or part.jitter_ms for part in (self._spec, *self._spec.links))
        predicts = self._scheme.options.get("predict") or any(self._axes.get("predict", ()))
        if self._mode == "warm":
            self._add_warm_rounds()
        elif by_chance or predicts:
            self._add("rounds", list(ROUNDS), start=8 if self._spec.topology == "mesh" else 3)
        else:
            self._add("rounds", [ROUNDS[-1]], start=ROUNDS[-1])
        self._axes["tol"] = [{"tol": 0}]
        self._start.append(0)

    def _add_warm_rounds(self) -> None:
        """Add the rounds of a block. With each go the blocks after which a warm start is rated."""
        fixed_rounds = self._scheme.options.get("rounds")
        if fixed_rounds is None and "rounds" in self._named_options:
            fixed_rounds = self._spec.rounds
        axis = []
        for rounds in WARM_ROUNDS if fixed_rounds is None else [int(fixed_rounds)]:
            warm_up_blocks = max(2, math.ceil(WARM_UP_ROUNDS / rounds))
            blocks = {"blocks": warm_up_blocks + 1, "warm_up_blocks": warm_up_blocks}
            axis.append({"rounds": rounds, "warm_start": True, "fading": "jakes", **blocks})
        self._axes["rounds"] = axis
        self._start.append(0)


def _option_values(name: str, value: Any) -> OptionValues:
    """Return the options that a value on an axis stands for. None leaves the option as it is."""
    if value is None:
        return {}
    if name == "codec" and isinstance(value, float):
        return {"codec": "floor", "floor_step": value}
    return {name: value}
