"""Error and throughput against exact RZF. The stations never see any of this."""

import copy
import math

import numpy as np

from bsnode.algorithms.linalg import Array, divide_or_zero, energy
from orchestrator.planning.plan import symbols_to_precode
from orchestrator.world.scenario import Scenario, known_rzf


class Accuracy:
    """The error and the throughput of any x in one block. Neither hangs on the cables."""

    def __init__(self, scenario: Scenario, precoder: bool, unit_norm: bool) -> None:
        self.scenario = scenario
        self.precoder = precoder
        self.matrix, self.solve = scenario.derived(known_rzf)
        self.scale: Array | None = None  # [B, M] of the symbols
        self.exact = self.solve(symbols_to_precode(scenario, precoder))
        self.column_norms = np.linalg.norm(self.exact, axis=1, keepdims=True) if unit_norm else None
        self._norm = math.sqrt(energy(self.exact))
        self._signal = abs(scenario.s) ** 2
        self._noise = self._noise_variance()
        self.throughput = self.score(self.exact)[1]

    def for_scale(self, scale: Array) -> "Accuracy":
        """For the symbols times `scale`. A receiver knows its own, and divides by it."""
        if self.scale is not None and np.array_equal(scale, self.scale):
            return self
        new = copy.copy(self)
        new.scale = scale
        if not self.precoder:
            new.exact = self.solve(self.scenario.s * scale[..., None])
            new._norm = math.sqrt(energy(new.exact))
            new.throughput = new.score(new.exact)[1]
        return new

    def score(self, x: Array) -> tuple[float | None, float | None]:
        """Error and throughput of x [B, N, S]; None where not finite."""
        s, bits = self.scenario.s, math.nan
        with np.errstate(all="ignore"):
            if self.column_norms is not None:
                x = x * divide_or_zero(self.column_norms, np.linalg.norm(x, axis=1, keepdims=True))
            undo = None if self.scale is None else divide_or_zero(np.array(1.0), self.scale)
            if undo is not None and self.precoder:
                x = x * undo[:, None]  # a precoder is judged as it was before the power rule
            error = math.sqrt(energy(x - self.exact)) / (self._norm or 1)
            if self._noise is not None:
                y = self.matrix.times(x @ s if self.precoder else x)
                miss = (y if undo is None or self.precoder else y * undo[..., None]) - s
                disturbance = miss.real**2 + miss.imag**2 + self._noise[..., None]
                bits = float(np.log2(1 + divide_or_zero(self._signal, disturbance)).mean())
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
            np.where(beta > 0, beta / len(beta), noise / scenario.power_limits.sum()) * power
        )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
