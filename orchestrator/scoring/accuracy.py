"""Error and throughput against exact RZF. The stations never see any of this."""

import math

import numpy as np

from bsnode.algorithms.linalg import Array, energy, ratio
from orchestrator.planning.plan import transmitted
from orchestrator.scenario.matrix import ChannelMatrix
from orchestrator.scenario.network import Scenario


class Scorer:
    def __init__(self, scenario: Scenario, precoder: bool, unit_norm: bool) -> None:
        self.scenario = scenario
        self.precoder = precoder
        self.matrix = ChannelMatrix(scenario.network, scenario.known, scenario.serving)
        self.solve = self.matrix.rzf(scenario.beta)
        self.exact = self.solve(transmitted(scenario, precoder))
        self.column_norms = np.linalg.norm(self.exact, axis=1, keepdims=True) if unit_norm else None
        self._norm = math.sqrt(energy(self.exact))
        self._signal = abs(scenario.s) ** 2
        self._noise = self._noise_variance()
        self.throughput = self.score(self.exact)[1]

    def score(self, x: Array) -> tuple[float | None, float | None]:
        """Error and throughput of x [B, N, S]; None where not finite."""
        s, bits = self.scenario.s, math.nan
        with np.errstate(all="ignore"):
            if self.column_norms is not None:
                x = x * ratio(self.column_norms, np.linalg.norm(x, axis=1, keepdims=True))
            error = math.sqrt(energy(x - self.exact)) / (self._norm or 1)
            if self._noise is not None:
                miss = self.matrix.times(x @ s if self.precoder else x) - s
                disturbance = miss.real**2 + miss.imag**2 + self._noise[..., None]
                bits = float(np.log2(1 + ratio(self._signal, disturbance)).mean())
        return _finite(error), _finite(bits)

    def _noise_variance(self) -> Array | None:
        """[B or 1, M]."""
        scenario = self.scenario
        antennas = scenario.network.user_antennas
        if scenario.noise is None:
            return None
        noise = np.repeat(scenario.noise, antennas)[None]
        if scenario.dimensionless:
            return noise
        x = self.exact @ scenario.s if self.precoder else self.exact
        power = (abs(x) ** 2).sum(1).mean(1, keepdims=True)
        beta = np.repeat(scenario.beta, antennas)
        return np.asarray(
            np.where(beta > 0, beta / len(beta), noise / scenario.power.sum()) * power
        )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
