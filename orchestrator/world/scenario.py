"""The world during one coherence block: its true channel, what stations know, and the symbols.

`network` names the axes.
"""

import dataclasses
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bsnode.algorithms.linalg import Array, whitener
from orchestrator.shapes import real_antennas
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.network import Network
from orchestrator.world.true_channel import TrueChannel

T = TypeVar("T")


class LocalCsi(NamedTuple):
    """A second measurement of each station's own channels, just before it transmits."""

    measured_s: float  # after the pilots of the shared CSI
    ahead_s: float  # how far the stations predict from it
    correlation: float  # that they expect between the shared CSI and this one
    # Where stations predict the shared CSI for this moment: by how much more that errs, [E, N, N].
    extra_errors: Array | None = None


@dataclass(frozen=True)
class Scenario:
    """One coherence block."""

    network: Network
    channel: TrueChannel
    known: Array  # [B, E, M, N] the channel as the stations know it
    serving: Array  # [E] whether a link cooperates; the others only interfere
    s: Array  # [B, streams, S]
    beta: Array  # [K]
    power_limits: Array  # [L] limits
    noise: Array | None  # [K], in the unit of `power`
    dimensionless: bool  # the throughput takes `noise` as it is
    gains: Array  # [E] large-scale: the mean power of an entry of h
    errors: Array | None = None  # [E, N, N] E[e^H e] for the error e of `known`
    predicted_s: float = 0.0  # how far after the pilots the stations have predicted `known`
    local_errors: Array | None = None  # with prediction: the same for a second measurement
    strengths: Array | None = None  # [E] the expected squared norm of a row of `known`, from a file
    pilots: Array | None = None  # [streams]
    local_csi: LocalCsi | None = None
    regularized: bool = False  # RZF has the errors of the serving links in its regularizer
    prelog: float = 1.0  # the share of a block that carries data
    r: Array | None = None  # [E, M, M]
    t: Array | None = None  # [E, N, N]

    # What has been derived from it. A changed copy starts with nothing.
    _derived: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def h(self) -> Array:
        """Return the true channel [B, E, M, N] that `known` is about."""
        return self.channel.h

    @cached_property
    def channel_at_newest_csi(self) -> TrueChannel:
        """Return the true channel, seen from the moment that the stations' newest CSI is about."""
        if self.local_csi is None:
            return self.channel
        return self.channel.seen_from(self.local_csi.measured_s + self.local_csi.ahead_s)

    def derived(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return `make(self, *arguments)`, computed once for all runs on this scenario."""
        key = make, *arguments
        if key not in self._derived:
            self._derived[key] = make(self, *arguments)
        found: T = self._derived[key]
        return found

    def replace_keeping_cache(self, **fields: Any) -> "Scenario":
        """Return a copy that shares what has been derived, which must not hang on these fields."""
        new = dataclasses.replace(self, **fields)
        object.__setattr__(new, "_derived", self._derived)
        return new

    def without_cache(self) -> "Scenario":
        """Return a copy without all that has been derived, to be kept for long."""
        return dataclasses.replace(self, channel=dataclasses.replace(self.channel))

    def select_draws(self, chosen: Array) -> "Scenario":
        """Return the scenario of a part of the batch."""
        channel = self.channel.entries(chosen)
        return dataclasses.replace(
            self, channel=channel, known=self.known[chosen], s=self.s[chosen]
        )

    def without_stations(self, stations: list[int]) -> "Scenario":
        """Return the network that remains. Lost stations keep their rows of x, as zeros."""
        kept = ~np.isin(self.network.bs, stations)
        return dataclasses.replace(self, serving=self.serving & kept)


class ExactRzf(NamedTuple):
    """The links that cooperate, as the stations know them, and their RZF."""

    matrix: ChannelMatrix
    solve: Callable[[Array], Array]  # from symbols [B, streams, S] to x [B, antennas, S]


def known_rzf(scenario: Scenario) -> ExactRzf:
    """Return exact RZF for the stations' CSI. Call it through `scenario.derived`."""
    network = scenario.network
    serving = scenario.serving
    matrix = ChannelMatrix(network, scenario.known, serving)
    if not scenario.regularized:
        return ExactRzf(matrix, matrix.rzf(scenario.beta))

    # With the errors C in the regularizer, this is plain RZF on H Q, for Q = (I + C)^(-1/2).
    errors = np.asarray(scenario.errors)[serving] / scenario.beta[network.ue[serving], None, None]
    by_station = np.zeros((network.stations, *errors.shape[1:]), complex)
    np.add.at(by_station, network.bs[serving], errors)
    q = whitener(by_station)
    solve = ChannelMatrix(network, scenario.known @ q[network.bs], serving).rzf(scenario.beta)
    real = real_antennas(network.station_antennas)

    def solve_regularized(s: Array) -> Array:
        x = np.zeros((len(s), *real.shape, s.shape[2]), complex)
        x[:, real] = solve(s)
        return np.asarray((q @ x)[:, real])

    return ExactRzf(matrix, solve_regularized)
