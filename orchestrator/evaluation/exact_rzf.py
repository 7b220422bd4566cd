"""Exact RZF under each power rule: the reference, and the map of a run that has arrived there."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bsnode.algorithms.balancing import HeardChannels, StationColumns
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import PowerRule, PrecoderColumns, answer_locally
from orchestrator.evaluation import response
from orchestrator.evaluation.response import Response, in_parts, probes, to_probes
from orchestrator.shapes import real_antennas
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.scenario import Scenario, known_rzf
from orchestrator.world.true_channel import Basis


def exact_response(scenario: Scenario, scale: Array | None, channels: Basis) -> Response:
    """Of RZF for the symbols times `scale` [B, M]."""
    matrix, solve = scenario.derived(known_rzf)
    symbols, total = probes(matrix.shape[1]), None
    for part in _parts(symbols, matrix):
        x = solve(part if scale is None else scale[..., None] * part)
        total = to_probes(channels, x, part, symbols.shape[1]).plus(total)
    assert total
    return total


class TooManyColumnsError(Exception):
    """The network is too large to find what a power rule asks of exact RZF's columns."""


def exact_scale(scenario: Scenario, rule: PowerRule, bound: str) -> Array | None:
    """Return the rule's scales [B or 1, M] for exact RZF's columns, or None if it sets none."""
    matrix, solve = scenario.derived(known_rzf)
    streams = matrix.shape[1]
    columns: PrecoderColumns
    if streams <= response.MAX_EXACT_STREAMS:
        identity = np.eye(streams, dtype=complex)
        columns = _KnownColumns(scenario, lambda: map(solve, _parts(identity, matrix)))
    else:
        columns = _EstimatedColumns(scenario)
    return answer_locally(rule.column_scales(columns, hardening=bound == "hardening"))


def under_rule(scenario: Scenario, rule: PowerRule, bound: str, precoder: Array) -> Array:
    """Return a precoder [B, N, M] with the column scales on which its stations would agree."""
    columns = _KnownColumns(scenario, lambda: [precoder])
    scales = answer_locally(rule.column_scales(columns, hardening=bound == "hardening"))
    if scales is None:
        return precoder
    return np.asarray(precoder * scales[:, None])


def _parts(columns: Array, matrix: ChannelMatrix) -> Iterator[Array]:
    """Yield a few columns at a time, repeated for each batch entry."""
    batch, streams, antennas = matrix.shape
    for part in in_parts(columns.shape[1], batch * max(streams, antennas)):
        yield np.broadcast_to(columns[:, part], (batch, *columns[:, part].shape))


class _KnownColumns:
    """A whole precoder as `PrecoderColumns`. It comes in parts [B, N, some columns]."""

    def __init__(self, scenario: Scenario, find_parts: Callable[[], Iterable[Array]]) -> None:
        self._scenario = scenario
        self._network = scenario.network
        self._find_parts = find_parts

    def squares(self) -> Array:
        starts = self._network.station_starts[:-1]
        parts = [np.add.reduceat(abs(part) ** 2, starts, 1) for part in self._find_parts()]
        return np.concatenate(parts, 2).swapaxes(0, 1)

    def gains(self) -> Array:
        network = self._network
        real = real_antennas(network.user_antennas)[network.ue]
        link, antenna = np.nonzero(real & self._scenario.serving[:, None])
        streams = network.user_starts[network.ue[link]] + antenna
        gains = np.zeros((network.stations, network.streams))
        gains[network.bs[link], streams] = self._scenario.gains[link]
        return gains

    def limits(self) -> Array:
        return self._scenario.power_limits

    def parts(self) -> dict[int, StationColumns]:
        network = self._network
        precoder = np.concatenate(list(self._find_parts()), 2)
        link, antenna = np.nonzero(real_antennas(network.user_antennas)[network.ue])
        parts = {}
        for station, rows in enumerate(np.split(precoder, network.station_starts[1:-1], 1)):
            heard = network.bs[link] == station
            reach = self._reach(station, link[heard], antenna[heard])
            parts[station] = StationColumns(reach, np.arange(network.streams), rows)
        return parts

    def _reach(self, station: int, links: Array, antennas: Array) -> HeardChannels:
        """Return what a station knows of these antennas of these links."""
        scenario = self._scenario
        network = self._network
        n = network.station_antennas[station]
        users = network.ue[links]
        errors = None
        if scenario.errors is not None:
            errors = scenario.errors[links, :n, :n] / network.user_antennas[users, None, None]
        return HeardChannels(
            streams=network.user_starts[users] + antennas,
            h=scenario.known[..., :n][:, links, antennas],
            errors=errors,
            noise=np.asarray(scenario.noise)[users],
            limit=scenario.power_limits[station],
        )


class _EstimatedColumns:
    """Exact RZF's columns in a large network, of which only the whole norms can be estimated."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def squares(self) -> Array:
        """A column's squared norm is the mean of |G^H z|^2, and G^H z = (H z - H G H z) / beta."""
        scenario = self._scenario
        if scenario.regularized or not scenario.beta.all():
            raise TooManyColumnsError
        matrix, solve = scenario.derived(known_rzf)
        batch, streams, antennas = matrix.shape
        count = response.PROBES // 2
        z = 1j ** np.random.default_rng(1).integers(4, size=(antennas, count))
        squares = np.zeros((batch, streams))
        for part in _parts(z, matrix):
            y = matrix.times(part)
            squares += (abs(y - matrix.times(solve(y))) ** 2).sum(2) / count
        beta = np.repeat(scenario.beta, scenario.network.user_antennas)
        return np.asarray(squares / beta**2)[None]  # as if one station had all antennas

    def gains(self) -> Array:
        raise TooManyColumnsError

    def limits(self) -> Array:
        return self._scenario.power_limits

    def parts(self) -> dict[int, StationColumns]:
        raise TooManyColumnsError
