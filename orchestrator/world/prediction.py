"""Predict a station's channels for a later moment from its own last pilots, by a Wiener filter.

On each pilot, a station sees y(t) = s(t) + n(t) with unit noise. In the eigenbasis of the spatial
covariance of s, each component (a mode) is a scalar process of some power p. Its correlation over
time is J0, as in Jakes' model. For pilots at the times t_i, the filter's weights w are

    R_ij = J0(t_i - t_j)      r_i = J0(t_use - t_i)      w = (p R + I)^-1 r      g = w . r

The mode's prediction is p sum_i w_i y(t_i), and it holds the share p g of the power. With
uncorrelated antennas and a pilot for each stream, a mode is one entry of a link.

Stations may assume another speed than the users have. R and r are then those of the assumed speed,
and so is the error covariance in which the stations believe. Their real error is larger.

All times count in coherence blocks. A slot is one pilot at one station, and a row is one row of a
link's matrix. Shapes: B is the number of draws and E of links. M and N are the most antennas of one
user and of one station.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, adjoint, divide_or_zero
from orchestrator.world.fading import complex_gaussian
from orchestrator.world.pilots import PilotEstimator

CACHED_FILTERS = 4

Correlation = Callable[[float], float]  # of the channel with itself, at a lag in blocks


class _WienerFilter(NamedTuple):
    """The filters of all modes, in the letters of the equations above."""

    w: Array  # [taps, slots, N]
    g: Array  # [slots, N]


class WienerPredictor:
    """The predictor of all links, from the pilots of the last `taps` blocks."""

    def __init__(
        self,
        estimator: PilotEstimator,
        taps: int,
        correlation: Correlation,
        true_correlation: Correlation | None = None,
    ) -> None:
        """The filter is made for `correlation`. Give `true_correlation` if that is wrong."""
        self.estimator = estimator
        self.taps = taps
        self._correlation = correlation
        self._true_correlation = true_correlation
        eigenvalues, self._eigenvectors = np.linalg.eigh(estimator.signal_covariances)
        self._mode_powers = np.maximum(eigenvalues, 0)  # p, as [slots, N]
        # [rows, N, N] from the filtered modes of a slot to each row that was sent in it.
        from_modes = adjoint(self._eigenvectors)[estimator.slot_of_row]
        self._modes_to_rows = from_modes @ (estimator.amplitude * estimator.row_covariances())
        self._filter = lru_cache(CACHED_FILTERS)(self._design_filter)
        self.error_covariances = lru_cache(2)(self._find_error_covariances)

    def _find_error_covariances(self, ahead: float) -> Array:
        """Return E[e^H e] as [E, N, N], for the error e of each link's prediction so far ahead."""
        estimator = self.estimator
        g = self._filter(ahead, self.taps).g[estimator.slot_of_row, :, None]
        of_prediction = adjoint(self._modes_to_rows) @ (g * self._modes_to_rows)
        return estimator.sum_by_link(estimator.row_covariances() - of_prediction)

    def to_modes(self, y: Array) -> Array:
        """Return received pilots [slots, B, N] in the eigenbasis of each slot."""
        return np.asarray(y @ self._eigenvectors)

    def predict(self, history: Sequence[Array], ahead: float) -> Array:
        """Return the channel [B, E, M, N] that is predicted for `ahead` after the newest pilots.

        `history` has the pilots of successive blocks as `to_modes` gives them, the newest first.
        """
        weights = self._filter(ahead, len(history)).w
        filtered = sum(w[:, None] * y for w, y in zip(weights, history, strict=True))
        return self._to_channel(np.asarray(filtered))

    def draw_predictions(
        self, h: Array, far_ahead: float, near_ahead: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw two predictions of the channel `h` [B, E, M, N], for a run that has no history.

        The first is from pilots that end `far_ahead` before the moment of `h`. The second is from
        later pilots, which end `near_ahead` before it. They are distributed as `predict` would make
        them.
        """
        g_far = self._filter(far_ahead, self.taps).g[:, None]
        g_near = self._filter(near_ahead, self.taps).g[:, None]
        p = self._mode_powers[:, None]
        s = self.to_modes(self.estimator.noiseless_signal(h))

        # Given s, a filtered mode has the mean g s and the variance g (1 - p g).
        near_deviation = np.sqrt(g_near * np.maximum(1 - p * g_near, 0))
        near = g_near * s + near_deviation * complex_gaussian(s.shape, rng)

        # The earlier pilots add nothing to the later ones, so `far` is a noisy copy of `near`.
        share = np.minimum(divide_or_zero(g_far, g_near), 1)
        far_deviation = np.sqrt(g_far * (1 - share))
        far = share * near + far_deviation * complex_gaussian(s.shape, rng)

        if self._true_correlation:
            far = self._on_the_true_channel(far, s, far_ahead)
            near = self._on_the_true_channel(near, s, near_ahead)
        return self._to_channel(far), self._to_channel(near)

    def _on_the_true_channel(self, filtered: Array, s: Array, ahead: float) -> Array:
        """Return filtered modes [slots, B, N] as they are if the assumed speed is wrong.

        `filtered` was drawn as if it were right. With R' and r' of the true speed, a filtered mode
        has the mean a s, where a = w . r', and the variance p (w . R' w - a^2) + w . w. The draw is
        moved to that mean and scaled to that variance, so that both speeds share their luck.
        """
        assert self._true_correlation
        w, g = self._filter(ahead, self.taps)
        p = self._mode_powers
        correlation = np.vectorize(self._true_correlation)
        ages = np.arange(self.taps)
        a = np.tensordot(correlation(ahead + ages), w, 1)
        correlated_w = np.tensordot(correlation(ages[:, None] - ages), w, 1)
        true_variance = p * np.maximum((w * correlated_w).sum(0) - a**2, 0) + (w**2).sum(0)
        assumed_variance = g * np.maximum(1 - p * g, 0)

        widening = np.sqrt(divide_or_zero(true_variance, assumed_variance))
        deviation = filtered - g[:, None] * s
        return np.asarray(a[:, None] * s + widening[:, None] * deviation)

    def _design_filter(self, ahead: float, taps: int) -> _WienerFilter:
        """Solve for w in the eigenbasis of R, where one division serves the modes of any power."""
        correlation = np.vectorize(self._correlation)
        ages = np.arange(taps)
        eigenvalues, eigenvectors = np.linalg.eigh(correlation(ages[:, None] - ages))
        r = correlation(ahead + ages) @ eigenvectors
        w = r / (self._mode_powers[..., None] * np.maximum(eigenvalues, 0) + 1)  # [slots, N, taps]
        return _WienerFilter(w=np.moveaxis(w @ eigenvectors.T, 2, 0), g=w @ r)

    def _to_channel(self, filtered_modes: Array) -> Array:
        """Return the predicted channel [B, E, M, N] for the sums of w_i y(t_i), [slots, B, N]."""
        rows = filtered_modes[self.estimator.slot_of_row] @ self._modes_to_rows
        return self.estimator.rows_as_channel(rows)
