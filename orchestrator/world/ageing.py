"""The channel some time after it was measured: rho H + sqrt(1 - rho^2) Z, with Jakes' rho."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import j0

from bsnode.algorithms.linalg import Array

LIGHT = 299_792_458.0


def doppler_hz(speed_kmh: float, carrier_ghz: float) -> float:
    return speed_kmh / 3.6 * carrier_ghz * 1e9 / LIGHT


def jakes(speed_kmh: float, carrier_ghz: float, seconds: float) -> float:
    return float(j0(2 * np.pi * doppler_hz(speed_kmh, carrier_ghz) * seconds))


@dataclass(frozen=True)
class Drift:
    """One Z serves every age, so that schemes and rounds are compared on the same draw."""

    correlation: Callable[[float], float]  # from seconds
    z: Array  # [B, E, M, N]
    known_z: Array  # as a station would estimate it
    mean: Array | None  # [E, M, N] a line of sight, which does not age
    covariances: Callable[[Array], Array]  # from links, E[Z^H Z] of each

    def predicted(self, h: Array, rho: float) -> Array:
        return rho * h if self.mean is None else self.mean + rho * (h - self.mean)

    def aged(self, h: Array, rho: float, known: bool = False) -> Array:
        aged: Array = self.predicted(h, rho) + np.sqrt(1 - rho**2) * (
            self.known_z if known else self.z
        )
        return aged
