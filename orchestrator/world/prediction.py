"""A station's channels at a later moment, from its own last pilots: a Wiener filter for Jakes.

On each pilot, a station sees y(t) = s(t) + n(t) with unit noise. In the eigenbasis of the spatial
covariance of s, each mode is a scalar process of some power p. For pilots at the times t_i,

    R_ij = J0(t_i - t_j)      r_i = J0(t_use - t_i)      w = (p R + I)^-1 r      g = w . r

The mode's prediction is p sum_i w_i y(t_i), and it holds the share p g of the power. With
uncorrelated antennas and a pilot for each stream, a mode is one entry of a link.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from orchestrator.world.fading import complex_gaussian
from orchestrator.world.pilots import PilotEstimator


class WienerPredictor:
    def __init__(
        self, estimator: PilotEstimator, taps: int, correlation: Callable[[float], float]
    ) -> None:
        """`correlation` takes a lag in blocks, as all times are here."""
        self.estimator, self.taps, self._correlation = estimator, taps, correlation
        powers, self._basis = np.linalg.eigh(estimator.signals)
        self._powers = np.maximum(powers, 0)  # [slots, N]
        # From the filtered modes of a pilot to each row that was sent on it.
        self._rows = adjoint(self._basis)[estimator.slot] @ (estimator.amplitude * estimator.r())
        self._filter = lru_cache(4)(self._design)

    def errors(self, ahead: float) -> Array:
        """[E, N, N] E[e^H e] for the error e of each link's prediction."""
        estimator, shares = self.estimator, self._filter(ahead, self.taps)[1]
        found = adjoint(self._rows) @ (shares[estimator.slot, :, None] * self._rows)
        return estimator.by_link(estimator.r() - found)

    def modes(self, y: Array) -> Array:
        return np.asarray(y @ self._basis)

    def predict(self, history: Sequence[Array], ahead: float) -> Array:
        """[B, E, M, N], from the `modes` of pilots that are a block apart, the newest first."""
        weights = self._filter(ahead, len(history))[0]
        return self._channel(sum(w[:, None] * y for w, y in zip(weights, history, strict=True)))

    def draw(
        self, h: Array, ahead: float, lead: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """With no history: what a station would have predicted of `h` from pilots `ahead` of it,
        and from later ones, only `lead` before. They are distributed as `predict` makes them."""
        then, now = (self._filter(own, self.taps)[1][:, None] for own in (ahead, lead))
        s, powers = self.modes(self.estimator.received(h)), self._powers[:, None]
        fresh = now * s + np.sqrt(now * np.maximum(1 - powers * now, 0)) * complex_gaussian(
            s.shape, rng
        )
        kept = np.minimum(divide_or_zero(then, now), 1)
        old = kept * fresh + np.sqrt(then * (1 - kept)) * complex_gaussian(s.shape, rng)
        return self._channel(old), self._channel(fresh)

    def _design(self, ahead: float, taps: int) -> tuple[Array, Array]:
        """w as [taps, slots, N], and g."""
        lags, times = np.vectorize(self._correlation), np.arange(taps)
        values, vectors = np.linalg.eigh(lags(times[:, None] - times))
        r = lags(ahead + times) @ vectors
        w = r / (self._powers[..., None] * np.maximum(values, 0) + 1)
        return np.moveaxis(w @ vectors.T, 2, 0), w @ r

    def _channel(self, modes: Array | int) -> Array:
        return self.estimator.as_channel(np.asarray(modes)[self.estimator.slot] @ self._rows)
