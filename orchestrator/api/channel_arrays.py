"""A scenario's channel and its statistics as dense arrays, for one drop or for a training set.

This starts no daemon and sends no message. `streams` are all users' antennas in the network, and
`antennas` all stations' antennas. M and N are the most antennas of one user and of one station.
"""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple, Unpack

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.api.options import Options
from orchestrator.api.resolving import resolve
from orchestrator.options.schemes import contract_of
from orchestrator.readers.loading import Input
from orchestrator.runs.inputs import LoadedDrop, find_inputs
from orchestrator.shapes import check_size
from orchestrator.spec import Spec
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.scenario import Scenario
from orchestrator.world.timeline import LookAhead, Timeline

_SAME_IN_ALL_DROPS = ("user_antennas", "station_antennas")


class _Matrices(NamedTuple):
    """The part of a `Channel` that it can be unpacked into."""

    h: Array  # [batch, streams, antennas], on all links
    known: Array  # the same, as the stations estimate it
    serving: Array  # [users, stations], true where a link cooperates
    user_antennas: Array  # [users]
    station_antennas: Array  # [stations]
    beta: Array  # [streams], the regularizer
    power: Array  # [stations], each one's limit
    noise: Array | None  # [streams], the noise power, if the scenario has one


class _Statistics(NamedTuple):
    """One drop's statistics on its E links, and its positions."""

    users: Array  # [E]
    stations: Array  # [E]
    gains: Array  # [E]
    r: Array  # [E, M, M]
    t: Array  # [E, N, N]
    errors: Array | None  # [E, N, N]
    station_xy: Array | None
    user_xy: Array | None


class Channel(_Matrices):
    """One block's channel as dense matrices. Users receive H x, plus noise.

    The rows have each user's antennas in turn, and the columns each station's. With several drops,
    every array but the two counts of antennas has one more axis in front.

    The statistics are zero where there is no link. They are large, so each is made when first read.
    """

    _statistics: Sequence[_Statistics]  # of each drop

    @cached_property
    def gains(self) -> Array:
        """[users, stations] The mean power of one entry of each link's channel."""
        return self._by_user_and_station([drop.gains for drop in self._statistics])

    @cached_property
    def r(self) -> Array:
        """[users, stations, M, M] Each link's covariance at its user, E[H H^H]."""
        return self._by_user_and_station([drop.r for drop in self._statistics])

    @cached_property
    def t(self) -> Array:
        """[users, stations, N, N] Each link's correlation at its station, with the trace N."""
        return self._by_user_and_station([drop.t for drop in self._statistics])

    @cached_property
    def errors(self) -> Array:
        """[users, stations, N, N] E[e^H e] for the error e = h - known of each link."""
        return self._by_user_and_station(
            [0 * drop.t if drop.errors is None else drop.errors for drop in self._statistics]
        )

    @cached_property
    def station_xy(self) -> Array | None:
        """[stations, 2] The positions in metres, if the scenario has any."""
        return _joined([drop.station_xy for drop in self._statistics], self._has_drops)

    @cached_property
    def user_xy(self) -> Array | None:
        """[users, 2] The positions in metres, if the scenario has any."""
        return _joined([drop.user_xy for drop in self._statistics], self._has_drops)

    @property
    def _has_drops(self) -> bool:
        return self.serving.ndim == 3

    def _by_user_and_station(self, by_drop: list[Array]) -> Array:
        """Return each drop's values [E, ...] as [users, stations, ...], with any axis of drops."""
        shape = (len(by_drop), *self.serving.shape[-2:], *by_drop[0].shape[1:])
        check_size("these statistics", *shape)
        dense = np.zeros(shape, by_drop[0].dtype)
        for index, drop in enumerate(self._statistics):
            dense[index, drop.users, drop.stations] = by_drop[index]
        return dense if self._has_drops else dense[0]


def channel(
    source: Any, *, block: int = 0, drops: int | None = None, **options: Unpack[Options]
) -> Channel:
    """Return the channel that `run` would have in this block, with the same source and options.

    With `drops`, it has those of so many seeds, from `seed` on, along a first axis.
    """
    spec, arrays = resolve(source, dict(options))
    if drops is not None:
        if not isinstance(drops, Integral) or drops < 1:
            raise InputError(f"drops must be a whole number above 0, not {drops!r}")
        if spec.channel and not spec.gains:
            raise InputError("a channel file is one drop; its draws are the batch. Leave drops out")

    matrices = []
    statistics = []
    for seed in range(spec.seed, spec.seed + (drops or 1)):
        scenario = scenario_of_block(spec.model_copy(update={"seed": seed}), arrays, block)
        network = scenario.network
        sizes = len(scenario.h), network.streams, network.antennas
        check_size("the channel as one matrix", drops or 1, *sizes)
        matrices.append(_matrices_of(scenario))
        statistics.append(_statistics_of(scenario))

    fields = {}
    for name, by_drop in zip(_Matrices._fields, zip(*matrices, strict=True), strict=True):
        fields[name] = _joined(by_drop, drops is not None and name not in _SAME_IN_ALL_DROPS)
    found = Channel(**fields)  # type: ignore[arg-type]  # only `noise` can be None
    found._statistics = statistics
    return found


def scenario_of_block(spec: Spec, arrays: dict[str, Input], block: int) -> Scenario:
    """Return the world as a run with this spec and these arrays would find it in a block."""
    drop = LoadedDrop(spec, find_inputs(spec, None, arrays), provider=None).drop
    if np.ndim(block) or block not in range(drop.blocks):
        raise InputError(
            f"there is no block {block!r} among {drop.blocks}, from 0; give more blocks"
        )
    timeline = Timeline(drop, contract_of(spec))
    scenario = timeline.first
    if spec.predict:
        age_s = (spec.age_ms or 0) / 1e3
        scenario = timeline.look_ahead(LookAhead(shared_s=age_s))
    for number in range(1, int(block) + 1):
        scenario, _ = timeline.next_block(scenario, number)
    return scenario


def _matrices_of(scenario: Scenario) -> _Matrices:
    network = scenario.network
    serving = np.zeros((network.users, network.stations), bool)
    serving[network.ue, network.bs] = scenario.serving
    noise = None
    if scenario.noise is not None:
        noise = np.repeat(scenario.noise, network.user_antennas)
    return _Matrices(
        h=ChannelMatrix(network, scenario.h).to_dense(),
        known=ChannelMatrix(network, scenario.known).to_dense(),
        serving=serving,
        user_antennas=network.user_antennas,
        station_antennas=network.station_antennas,
        beta=np.repeat(scenario.beta, network.user_antennas),
        power=scenario.power_limits,
        noise=noise,
    )


def _statistics_of(scenario: Scenario) -> _Statistics:
    network = scenario.network
    r, t = scenario.channel.ageing.statistics().of_streams(network).ccoi()
    return _Statistics(
        users=network.ue,
        stations=network.bs,
        gains=scenario.gains,
        r=r,
        t=t,
        errors=scenario.errors,
        station_xy=network.station_xy,
        user_xy=network.user_xy,
    )


def _joined(by_drop: Sequence[Any], has_drops: bool) -> Array | None:
    """Return the drops' arrays along a new axis, or without `has_drops` the first drop's."""
    first: Array | None = by_drop[0]
    if first is None or not has_drops:
        return first
    return np.stack(by_drop)
