"""The world during one coherence block: its true channel, what stations know, and the symbols.

What the stations know is their channel state information (CSI). A link is the radio channel between
a station and a user, and a stream is one antenna of a user.

Shapes: B is the number of draws, E of links, K of users, L of stations and S of symbols. M and N
are the most antennas of one user and of one station.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bsnode.algorithms.linalg import Array, whitener
from orchestrator.shapes import real_antennas
from orchestrator.world.channel_matrix import ChannelMatrix, RzfSolver
from orchestrator.world.network import Network
from orchestrator.world.true_channel import TrueChannel

T = TypeVar("T")


class LocalCsi(NamedTuple):
    """A second measurement of each station's own channels, just before it transmits.

    It is newer than the CSI that the stations have shared, and no station passes it on.
    """

    measured_s: float  # how long after the pilots of the shared CSI it is made
    ahead_s: float  # how far the stations predict from it
    correlation: float  # that they expect between the shared CSI and this one
    # [E, N, N] If stations predict: by how much the shared CSI's error covariance exceeds this one.
    extra_errors: Array | None = None


@dataclass(frozen=True)
class Scenario:
    """One coherence block. It never changes, so runs can share it and all that follows from it."""

    network: Network
    channel: TrueChannel
    known: Array  # [B, E, M, N] the CSI: the channel as the stations know it
    serving: Array  # [E] whether a link's station serves its user; other links only interfere
    s: Array  # [B, streams, S] the users' symbols
    beta: Array  # [K] the regularizer of RZF
    power_limits: Array  # [L] the most that each station may transmit
    noise: Array | None  # [K] in the unit of `power_limits`; None if a beta of 0 leaves it open
    dimensionless: bool  # the option `noise` was given, and the throughput takes it as it is
    gains: Array  # [E] the large-scale gain: the mean power of an entry of the channel
    errors: Array | None = None  # [E, N, N] E[e^H e] for the error e of `known`
    predicted_s: float = 0.0  # how far after the pilots the stations have predicted `known`
    local_errors: Array | None = None  # with prediction: `errors` for a second measurement
    strengths: Array | None = None  # [E] the expected squared norm of a row of `known`, from a file
    pilots: Array | None = None  # [streams] the pilot that each stream sends
    local_csi: LocalCsi | None = None  # for a scheme whose stations measure a second time
    regularized: bool = False  # RZF has the `errors` of the serving links in its regularizer
    # Each link's covariances at the user and at the station, for a scheme that needs them.
    r: Array | None = None  # [E, M, M]
    t: Array | None = None  # [E, N, N]

    # The results of `derived`. A copy that `dataclasses.replace` makes starts with none.
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def h(self) -> Array:
        """Return the true channel [B, E, M, N] that `known` is about.

        If users have more antennas than streams, only `channel` has the others.
        """
        return self.network.rows_of(self.channel.h)

    @cached_property
    def channel_at_newest_csi(self) -> TrueChannel:
        """Return the true channel, seen from the moment that the stations' newest CSI is about."""
        if self.local_csi is None:
            return self.channel
        return self.channel.seen_from(self.local_csi.measured_s + self.local_csi.ahead_s)

    def derived(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """Return `compute(self, *arguments)`, which is cached for all runs on this scenario."""
        key = (compute, *arguments)
        if key not in self._cache:
            self._cache[key] = compute(self, *arguments)
        result: T = self._cache[key]
        return result

    def replace_keeping_cache(self, **fields: Any) -> "Scenario":
        """Return a copy with other fields, on which no result of `derived` may depend."""
        copy = replace(self, **fields)
        object.__setattr__(copy, "_cache", self._cache)  # the class is frozen
        return copy

    def without_cache(self) -> "Scenario":
        """Return a copy without its own or its channel's cached results, to be kept for long."""
        return replace(self, channel=replace(self.channel))

    def select_draws(self, draws: Array) -> "Scenario":
        """Return the scenario of these draws of the batch."""
        channel = self.channel.select_draws(draws)
        return replace(self, channel=channel, known=self.known[draws], s=self.s[draws])

    def without_stations(self, stations: list[int]) -> "Scenario":
        """Return the scenario in which these stations serve nobody.

        They stay in the network, so the transmitted signal keeps their rows, as zeros.
        """
        of_lost_station = np.isin(self.network.bs, stations)
        return replace(self, serving=self.serving & ~of_lost_station)


class ExactRzf(NamedTuple):
    """The serving links as the stations know them, and regularized zero-forcing (RZF) on those."""

    matrix: ChannelMatrix
    solve: RzfSolver  # from symbols [B, streams, S] to x [B, antennas, S]


def known_rzf(scenario: Scenario) -> ExactRzf:
    """Return exact RZF for the stations' CSI. Call it as `scenario.derived(known_rzf)`."""
    matrix = ChannelMatrix(scenario.network, scenario.known, scenario.serving)
    if scenario.regularized:
        return ExactRzf(matrix, _rzf_with_errors(scenario))
    return ExactRzf(matrix, matrix.rzf(scenario.beta))


def _rzf_with_errors(scenario: Scenario) -> RzfSolver:
    """Return RZF that has the errors of the CSI in its regularizer.

    A station's C is the sum of its serving links' error covariances, each over its user's beta.
    With Q = (I + C)^(-1/2), the result is Q times plain RZF on the channel H Q.
    """
    assert scenario.errors is not None
    network = scenario.network
    serving = scenario.serving
    link_errors = scenario.errors[serving] / scenario.beta[network.ue[serving], None, None]
    c = np.zeros((network.stations, *link_errors.shape[1:]), complex)
    np.add.at(c, network.bs[serving], link_errors)
    q = whitener(c)  # [L, N, N]

    whitened = ChannelMatrix(network, scenario.known @ q[network.bs], serving)
    solve_whitened = whitened.rzf(scenario.beta)
    is_real_antenna = real_antennas(network.station_antennas)  # [L, N]

    def solve(s: Array) -> Array:
        batch, _, symbols = s.shape
        by_station = np.zeros((batch, *is_real_antenna.shape, symbols), complex)
        by_station[:, is_real_antenna] = solve_whitened(s)
        return np.asarray((q @ by_station)[:, is_real_antenna])

    return solve
