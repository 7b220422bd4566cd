"""Exact RZF under each power rule: the reference, and the map of a run that has arrived there."""

from collections.abc import Iterable, Iterator

import numpy as np

from bsnode.algorithms.balancing import Part, Reach
from bsnode.algorithms.linalg import Array, inverse_root
from bsnode.algorithms.power import Rule, alone
from orchestrator.evaluation import response
from orchestrator.evaluation.response import Channels, Response, in_parts, probes, to_probes
from orchestrator.shapes import real_antennas
from orchestrator.world.matrix import ChannelMatrix, known_rzf
from orchestrator.world.network import Scenario


def exact_response(scenario: Scenario, scale: Array | None, channels: Channels) -> Response:
    """Of RZF for the symbols times `scale` [B, M]."""
    matrix, solve = scenario.derived(known_rzf)
    symbols, total = probes(matrix.shape[1]), None
    for part in _parts(symbols, matrix):
        x = solve(part if scale is None else scale[..., None] * part)
        total = to_probes(channels, x, part, symbols.shape[1]).plus(total)
    assert total
    return total


def exact_scale(scenario: Scenario, rule: Rule, bound: str) -> Array | None:
    """[B or 1, M] under a rule that scales columns. None where the network is too large to tell."""
    matrix, solve = scenario.derived(known_rzf)
    batch, streams, antennas = matrix.shape
    if streams <= response.EXACT_UP_TO:
        columns = map(solve, _parts(np.eye(streams, dtype=complex), matrix))
        return rule_scale(scenario, rule, bound, columns)
    if rule.by_gains or rule.by_sinr or scenario.regularized or not scenario.beta.all():
        return None
    # A column's squared norm is the mean of |G^H z|^2, and G^H z = (H z - H G H z) / beta.
    noise = 1j ** np.random.default_rng(1).integers(4, size=(antennas, response.PROBES // 2))
    squares = np.zeros((batch, streams))
    for part in _parts(noise, matrix):
        y = matrix.times(part)
        squares += (abs(y - matrix.times(solve(y))) ** 2).sum(2) / noise.shape[1]
    beta = np.repeat(scenario.beta, scenario.network.user_antennas)
    return np.asarray(beta * inverse_root(squares))


def _parts(columns: Array, matrix: ChannelMatrix) -> Iterator[Array]:
    """A few columns at a time, for each batch entry."""
    batch, streams, antennas = matrix.shape
    for part in in_parts(columns.shape[1], batch * max(streams, antennas)):
        yield np.broadcast_to(columns[:, part], (batch, *columns[:, part].shape))


def rule_scale(scenario: Scenario, rule: Rule, bound: str, columns: Iterable[Array]) -> Array:
    """What the stations would agree on for a precoder, which comes in parts [B, N, columns]."""
    network = scenario.network
    if rule.by_sinr:
        own = _stations_parts(scenario, np.concatenate(list(columns), 2))
        return alone(rule.balanced(own, bound == "hardening"))[0]
    parts = [np.add.reduceat(abs(g) ** 2, network.station_starts[:-1], 1) for g in columns]
    squares = np.concatenate(parts, 2).swapaxes(0, 1)
    gains = np.zeros((network.stations, network.streams))
    real = real_antennas(network.user_antennas)[network.ue]
    link, antenna = np.nonzero(real & scenario.serving[:, None])
    gains[network.bs[link], network.user_starts[network.ue[link]] + antenna] = scenario.gains[link]
    return alone(rule.of_columns(squares, gains, scenario.power))


def _stations_parts(scenario: Scenario, g: Array) -> dict[int, Part]:
    network, parts = scenario.network, {}
    link, antenna = np.nonzero(real_antennas(network.user_antennas)[network.ue])
    for station, w in enumerate(np.split(g, network.station_starts[1:-1], 1)):
        own, n = network.bs[link] == station, w.shape[1]
        users, errors = network.ue[link[own]], scenario.errors
        if errors is not None:
            errors = errors[link[own], :n, :n] / network.user_antennas[users, None, None]
        streams, h = network.user_starts[users] + antenna[own], scenario.known[..., :n]
        h, noise = h[:, link[own], antenna[own]], np.asarray(scenario.noise)[users]
        reach = Reach(streams, h, errors, noise, scenario.power[station])
        parts[station] = Part(reach, np.arange(g.shape[2]), w)
    return parts
