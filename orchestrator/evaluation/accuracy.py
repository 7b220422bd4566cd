"""How near the stations' x is to exact RZF's. The stations never see any of this.

    error      = norm(x - x_rzf) / norm(x_rzf), over the whole batch
    throughput = the mean over streams and symbols of log2(1 + |s|^2 / (|H x - s|^2 + noise))

The throughput is the measure of the paper that this project reproduces. Both figures take H as the
stations know it, on the links that serve, and ignore the power limits. So they judge the solver.
What the users really get is in `downlink`.

Shapes: B is the batch, S the symbols, M_total all streams and N_total all stations' antennas.
"""

import copy
import math

import numpy as np

from bsnode.algorithms.linalg import Array, divide_or_zero, energy
from orchestrator.planning.plan import symbols_to_precode
from orchestrator.world.scenario import Scenario, known_rzf


class Accuracy:
    """Exact RZF for one block, against which any x can be scored.

    `exact` is RZF's own x, and `throughput` is its throughput.
    """

    def __init__(self, scenario: Scenario, precoder: bool, unit_norm: bool) -> None:
        """Solve RZF for the block.

        With `precoder`, an x is a whole precoder [B, N_total, M_total], and else it is the precoded
        symbols [B, N_total, S]. With `unit_norm`, the stations scale each column to norm 1, so only
        the columns' directions are judged.
        """
        self._scenario = scenario
        self._is_precoder = precoder
        self._channel, self._solve = scenario.derived(known_rzf)
        self._scale: Array | None = None  # [B, M_total] see `for_scale`

        self.exact = self._solve(symbols_to_precode(scenario, precoder))
        self._exact_norm = math.sqrt(energy(self.exact))
        self._exact_column_norms = None
        if unit_norm:
            self._exact_column_norms = np.linalg.norm(self.exact, axis=1, keepdims=True)
        self._symbol_powers = abs(scenario.s) ** 2
        self._noise = self._noise_variance()
        _, self.throughput = self.score(self.exact)

    def for_scale(self, scale: Array) -> "Accuracy":
        """Return the accuracy for stations that multiply each stream by `scale` [B, M_total].

        A power rule sets such scales. A receiver knows its own, and divides by it.
        """
        if self._scale is not None and np.array_equal(scale, self._scale):
            return self
        scaled = copy.copy(self)
        scaled._scale = scale
        if not self._is_precoder:
            scaled.exact = self._solve(self._scenario.s * scale[..., None])
            scaled._exact_norm = math.sqrt(energy(scaled.exact))
            _, scaled.throughput = scaled.score(scaled.exact)
        return scaled

    @np.errstate(all="ignore")
    def score(self, x: Array) -> tuple[float | None, float | None]:
        """Return the error and the throughput of x. Either is None where it is not finite.

        The throughput is also None if the scenario has no noise.
        """
        if self._exact_column_norms is not None:
            column_norms = np.linalg.norm(x, axis=1, keepdims=True)
            x = x * divide_or_zero(self._exact_column_norms, column_norms)
        if self._is_precoder and self._scale is not None:
            x = x * _reciprocal(self._scale)[:, None]  # judge it as it was before the power rule
        error = math.sqrt(energy(x - self.exact)) / (self._exact_norm or 1)
        return _if_finite(error), self._throughput_of(x)

    def _throughput_of(self, x: Array) -> float | None:
        if self._noise is None:
            return None
        s = self._scenario.s
        if self._is_precoder:
            y = self._channel.times(x @ s)
        else:
            y = self._channel.times(x)
            if self._scale is not None:
                y = y * _reciprocal(self._scale)[..., None]
        miss = y - s
        disturbance = miss.real**2 + miss.imag**2 + self._noise[..., None]
        bits = np.log2(1 + divide_or_zero(self._symbol_powers, disturbance))
        return _if_finite(float(bits.mean()))

    def _noise_variance(self) -> Array | None:
        """Return the noise [B or 1, M_total] in the throughput, or None if there is none."""
        scenario = self._scenario
        if scenario.noise is None:
            return None
        user_antennas = scenario.network.user_antennas
        noise = np.repeat(scenario.noise, user_antennas)[None]
        if scenario.dimensionless:
            return noise

        # A noise with a unit cannot be compared with symbols. So it is taken relative to the power
        # of RZF's x, and then the scale of H does not matter.
        x = self.exact @ scenario.s if self._is_precoder else self.exact
        x_power = (abs(x) ** 2).sum(1).mean(1, keepdims=True)
        beta = np.repeat(scenario.beta, user_antennas)
        streams = len(beta)
        noise_per_power = np.where(beta > 0, beta / streams, noise / scenario.power_limits.sum())
        return np.asarray(noise_per_power * x_power)


def _reciprocal(scale: Array) -> Array:
    return divide_or_zero(np.array(1.0), scale)


def _if_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
