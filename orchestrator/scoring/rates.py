"""The rate that users would get: after alpha, on the whole true channel, each antenna a stream.

A precoder gives SINRs directly. Precoded symbols are taken as G s + e, where G is the precoder that
the algorithm aims at. A receiver with the MMSE weight for G then has a mean squared error, e
included, and -log2 of it is its rate. With e = 0 that is log2(1 + SINR).
"""

from collections.abc import Callable

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.exchange.roster import rosters
from bsnode.rounds.cohorts import Cohorts
from bsnode.wire.control import Inputs
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import Rate
from orchestrator.scenario.matrix import true_matrix
from orchestrator.scenario.network import Scenario

EXACT_UP_TO = 512  # streams; above, random probes stand in for the columns of G
PROBES = 128
PROBED_AT_ONCE = 1 << 22  # numbers


def station_powers(scenario: Scenario, x: Array, precoder: bool) -> Array:
    """[L] before alpha, averaged over the block."""
    per_antenna = (abs(x) ** 2).sum((0, 2)) / (len(x) * (1 if precoder else x.shape[2]))
    return np.add.reduceat(per_antenna, scenario.network.station_starts[:-1])


def largest_alpha(scenario: Scenario, x: Array, precoder: bool) -> float | None:
    load = (station_powers(scenario, x, precoder) / scenario.power).max()
    return float(load**-0.5) if 0 < load < np.inf else None


class Rates:
    def __init__(self, scenario: Scenario, aim: Callable[[Array], Array], precoder: bool) -> None:
        """`aim` maps symbols to the x that the algorithm aims at."""
        self.scenario = scenario
        self.precoder = precoder
        self.channel = scenario.derived(true_matrix)
        if not precoder:
            self.aimed = aim(scenario.s)
            self.gains = self._probe(aim)

    def of(self, x: Array, alpha: float | None) -> Rate | None:
        scenario, network = self.scenario, self.scenario.network
        if alpha is None or scenario.noise is None:
            return None
        noise = np.repeat(scenario.noise, network.user_antennas) / alpha**2
        if self.precoder:
            through = abs(self.channel.times(x)) ** 2
            signal = np.einsum("bii->bi", through)
            sinr = signal / (np.maximum(through.sum(2) - signal, 0) + noise)
        else:
            signal, interference = self.gains
            total = signal + interference + noise
            stray = (abs(self.channel.times(x - self.aimed)) ** 2).mean(2)
            squared_error = (interference + noise + stray * signal / total) / total
            sinr = np.maximum(1 / squared_error - 1, 0)
        per_user = np.add.reduceat(np.log2(1 + sinr).mean(0), network.user_starts[:-1])
        mean_sinr = np.add.reduceat(sinr.mean(0), network.user_starts[:-1]) / network.user_antennas
        return {
            "sum": float(per_user.sum()),
            "per_user": per_user.tolist(),
            "sinr_db": [float(10 * np.log10(value)) if value else None for value in mean_sinr],
            "station_power": (alpha**2 * station_powers(scenario, x, self.precoder)).tolist(),
            "power_limit": scenario.power.tolist(),
        }

    def _probe(self, aim: Callable[[Array], Array]) -> tuple[Array, Array]:
        """[B, M] each: the power of a stream's own symbol at its antenna, and the others'."""
        batch, streams, _ = self.scenario.s.shape
        exact = streams <= EXACT_UP_TO
        if exact:
            probes = np.eye(streams, dtype=complex) * np.sqrt(streams)
        else:
            probes = 1j ** np.random.default_rng(0).integers(4, size=(streams, PROBES))
        count = probes.shape[1]
        gain, power = np.zeros((batch, streams), complex), np.zeros((batch, streams))
        step = max(1, PROBED_AT_ONCE // (batch * max(self.channel.shape[1:])))
        for start in range(0, count, step):
            part = probes[:, start : start + step]
            y = self.channel.times(aim(np.broadcast_to(part, (batch, *part.shape))))
            gain += (y * part.conj()).sum(2) / count
            power += (abs(y) ** 2).sum(2) / count
        signal = abs(gain) ** 2
        others = np.maximum(power - signal, 0) * (1 if exact else count / (count - 1))
        symbol_energy = (abs(self.scenario.s) ** 2).mean()
        return signal * symbol_energy, others * symbol_energy


def uncooperative_aim(
    plan: Plan, scenario: Scenario, stations: list[int]
) -> Callable[[Array], Array]:
    """The linear map of an algorithm that sends nothing, from running it on each station's part."""
    network = scenario.network
    run = plan.deployment(scenario, stations, {})
    groups = [(network.rows_of(r.number), Cohorts(r, run)) for r in rosters(run) if len(r.owner)]

    def aim(s: Array) -> Array:
        x = np.zeros((len(s), network.station_starts[-1], s.shape[2]), complex)
        inputs = Inputs(s=network.by_user(s, run.users.number))
        for rows, cohorts in groups:
            cohorts.renew(inputs, warm=False)
            list(cohorts.round())
            x[:, rows] = cohorts.x()
        return x * (run.symbol_unit / run.channel_unit)

    return aim
