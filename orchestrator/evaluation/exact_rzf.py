"""Exact RZF under each power rule, as the evaluation needs it.

Exact RZF is G = H^H (H H^H + beta I)^-1, on the CSI that the stations have of the links that serve.
It is the reference for every run's rate, and also the precoder of a run that has converged to it.
G can be very large, so it is applied to a chunk of columns at a time.

A power rule scales the columns of a precoder. It asks for the figures that it needs through the
protocol `PrecoderColumns`, and the two classes here answer in place of the stations.

Shapes: B is the batch, L the stations, M_total all streams and N_total all stations' antennas.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bsnode.algorithms.balancing import HeardChannels, StationColumns
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import PowerRule, PrecoderColumns, answer_locally
from orchestrator.evaluation import response
from orchestrator.evaluation.response import (
    Basis,
    Response,
    column_chunks,
    probe_symbols,
    share_of_probes,
)
from orchestrator.shapes import real_antennas
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.scenario import Scenario, known_rzf


class TooManyColumnsError(Exception):
    """The network is too large to find what a power rule asks of exact RZF's columns."""


def exact_response(scenario: Scenario, symbol_scales: Array | None, basis: Basis) -> Response:
    """Return the response of exact RZF, for the symbols times any `symbol_scales` [B, M_total]."""
    matrix, solve = scenario.derived(known_rzf)
    probes = probe_symbols(basis.receivers)
    total = None
    for chunk in _chunks_for_each_draw(probes, matrix):
        s = chunk if symbol_scales is None else symbol_scales[..., None] * chunk
        total = share_of_probes(basis, solve(s), chunk, probes.shape[1]).plus(total)
    assert total
    return total


def exact_column_scales(scenario: Scenario, rule: PowerRule, bound: str) -> Array | None:
    """Return the rule's scales [B or 1, M_total] for exact RZF's columns, or None if it sets none.

    Raise `TooManyColumnsError` if the rule needs more than can be estimated in a large network.
    """
    matrix, solve = scenario.derived(known_rzf)
    _, streams, _ = matrix.shape
    if streams > response.MAX_EXACT_STREAMS:
        return _column_scales(_EstimatedColumns(scenario), rule, bound)

    identity = np.eye(streams, dtype=complex)

    def rzf_chunks() -> Iterator[Array]:
        return map(solve, _chunks_for_each_draw(identity, matrix))

    return _column_scales(_KnownColumns(scenario, rzf_chunks), rule, bound)


def apply_power_rule(scenario: Scenario, rule: PowerRule, bound: str, precoder: Array) -> Array:
    """Return any precoder [B, N_total, M_total] with its columns scaled as the rule says."""
    scales = _column_scales(_KnownColumns(scenario, lambda: [precoder]), rule, bound)
    if scales is None:
        return precoder
    return np.asarray(precoder * scales[:, None])


def _column_scales(columns: PrecoderColumns, rule: PowerRule, bound: str) -> Array | None:
    return answer_locally(rule.column_scales(columns, hardening=bound == "hardening"))


def _chunks_for_each_draw(columns: Array, matrix: ChannelMatrix) -> Iterator[Array]:
    """Yield a few columns at a time, repeated for each draw of the batch: [B, rows, a few]."""
    batch, streams, antennas = matrix.shape
    for chunk in column_chunks(columns.shape[1], batch * max(streams, antennas)):
        some_columns = columns[:, chunk]
        yield np.broadcast_to(some_columns, (batch, *some_columns.shape))


class _KnownColumns:
    """A whole precoder as `PrecoderColumns`. It is found only if the rule asks about it."""

    def __init__(self, scenario: Scenario, find_chunks: Callable[[], Iterable[Array]]) -> None:
        """`find_chunks` gives the precoder from left to right, as [B, N_total, a few columns]."""
        self._scenario = scenario
        self._network = scenario.network
        self._find_chunks = find_chunks

    def squares(self) -> Array:
        """Return the squared norm of each station's part of each column, as [L, B, M_total]."""
        starts = self._network.station_starts[:-1]
        squares = [np.add.reduceat(abs(chunk) ** 2, starts, 1) for chunk in self._find_chunks()]
        return np.concatenate(squares, 2).swapaxes(0, 1)

    def gains(self) -> Array:
        """Return each stream's large-scale gain [L, M_total], which is 0 outside its cluster."""
        network = self._network
        is_served = self._has_antenna() & self._scenario.serving[:, None]
        links, antennas = np.nonzero(is_served)
        streams = network.user_starts[network.ue[links]] + antennas
        gains = np.zeros((network.stations, network.streams))
        gains[network.bs[links], streams] = self._scenario.gains[links]
        return gains

    def limits(self) -> Array:
        """Return the stations' power limits [L]."""
        return self._scenario.power_limits

    def parts(self) -> dict[int, StationColumns]:
        """Return each station's rows of the precoder, with the channels that it hears."""
        network = self._network
        precoder = np.concatenate(list(self._find_chunks()), 2)
        rows_by_station = np.split(precoder, network.station_starts[1:-1], 1)
        links, antennas = np.nonzero(self._has_antenna())
        parts = {}
        for station, rows in enumerate(rows_by_station):
            is_heard = network.bs[links] == station
            heard = self._heard_channels(station, links[is_heard], antennas[is_heard])
            parts[station] = StationColumns(heard, np.arange(network.streams), rows)
        return parts

    def _has_antenna(self) -> Array:
        """Return [links, M], which is false where a link's user has fewer antennas than M."""
        return np.asarray(real_antennas(self._network.user_antennas)[self._network.ue])

    def _heard_channels(self, station: int, links: Array, antennas: Array) -> HeardChannels:
        """Return what a station knows of some streams, each given by a link and a user antenna."""
        scenario = self._scenario
        network = self._network
        n = network.station_antennas[station]
        users = network.ue[links]
        errors = None
        if scenario.errors is not None:  # a link's covariance is the sum over its user's antennas
            errors = scenario.errors[links, :n, :n] / network.user_antennas[users, None, None]
        return HeardChannels(
            streams=network.user_starts[users] + antennas,
            h=scenario.known[..., :n][:, links, antennas],
            errors=errors,
            noise=np.asarray(scenario.noise)[users],
            limit=scenario.power_limits[station],
        )


class _EstimatedColumns:
    """Exact RZF in a large network as `PrecoderColumns`. Only whole norms can be estimated."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario

    def squares(self) -> Array:
        """Return each column's squared norm [1, B, M_total], as if one station had all antennas.

        For random z with entries of modulus 1, the squared norms are the mean of |G^H z|^2. For
        plain RZF with beta > 0, G^H z = (H z - H G H z) / beta, which needs no adjoint of G.
        """
        scenario = self._scenario
        if scenario.regularized or not scenario.beta.all():
            raise TooManyColumnsError
        matrix, solve = scenario.derived(known_rzf)
        batch, streams, antennas = matrix.shape
        count = response.RANDOM_PROBES // 2
        z = 1j ** np.random.default_rng(1).integers(4, size=(antennas, count))
        squares = np.zeros((batch, streams))
        for chunk in _chunks_for_each_draw(z, matrix):
            hz = matrix.times(chunk)
            squares += (abs(hz - matrix.times(solve(hz))) ** 2).sum(2) / count
        beta = np.repeat(scenario.beta, scenario.network.user_antennas)
        return np.asarray(squares / beta**2)[None]

    def gains(self) -> Array:
        """Refuse, because a rule that needs the gains also needs each station's own squares."""
        raise TooManyColumnsError

    def limits(self) -> Array:
        """Return the stations' power limits [L]."""
        return self._scenario.power_limits

    def parts(self) -> dict[int, StationColumns]:
        """Refuse, because the whole precoder is too large to form."""
        raise TooManyColumnsError
