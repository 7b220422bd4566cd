"""The rule by which the root of the spanning tree decides when an iterative scheme stops.

With beta = 1, any x and g satisfy (I + H^H H)(x - x_rzf) = d - H^H r, where r = s - H x - g is the
primal residual and d = x - H^H g the dual one. So

    |x - x_rzf| <= |d| + |r| / 2,

however slowly an algorithm moves. The rule needs only the network-wide sums |r|^2, |d|^2, |x|^2 and
|s|^2, which `stop_monitor` brings to the root.

The rule also watches progress. A scheme that can *hand over* has a second, safer method, and is
told to change to it when the first stalls or grows. Any other is declared diverged when it has
blown up.
"""

import math
from enum import IntEnum

# Where beta is tiny or 0, |r| / 2 is out of reach. The relative residual times this stands in.
ASSUMED_CONDITION = 1e3
BLOWN_UP_RESIDUAL = 1e6  # |r| / |s|
ROUNDING_RESIDUAL = 1e-13  # below this, nothing but rounding is left

# Progress is the gain of a window: the factor by which the least residual has shrunk over it.
WINDOW_ROUNDS = 30
# Below this gain in half a window the bound has stopped falling, and is accepted up to
# `FLAT_SLACK` times the tolerance.
FLAT_GAIN = 1.2
FLAT_SLACK = 8
# BP's figures only estimate the bound, and run a little low when a window gains less than this.
# The bound must then meet `SLOW_MARGIN` times the tolerance.
SLOW_GAIN = 100
SLOW_MARGIN = 0.5
STALLED_GAIN = 3  # hand over when a window gains less than this
# Also hand over when |r| and |d| are both this many times their least, unless |r| / |s| is tiny.
GROWTH_FACTOR = 10
HARMLESS_RESIDUAL = 1e-9


class StopVerdict(IntEnum):
    """What the root tells all stations. The values travel in messages."""

    CONVERGED = 1
    DIVERGED = 2
    STALLED = 3  # hand over, from where the first method has got to
    UNSTABLE = 4  # hand over, from zero


class StoppingRule:
    """The rule's state in one block."""

    def __init__(self, tol: float, can_hand_over: bool, zero_forcing: bool) -> None:
        """`tol` is the relative error to reach, or 0 to run on. `zero_forcing`: a beta is 0."""
        self.tol = tol
        self.can_hand_over = can_hand_over
        self.zero_forcing = zero_forcing
        self._least_residuals: list[float] = []  # the least |r| / |s| up to each round
        self._least_d = math.inf

    def judge(self, squared_norms: list[float]) -> StopVerdict | None:
        """Take the next round's |r|^2, |d|^2, |x|^2 and |s|^2. Return any verdict."""
        r, d, x, s = map(math.sqrt, squared_norms)
        residual = _ratio(r, s)
        self._note_progress(residual, d)

        if not residual < BLOWN_UP_RESIDUAL:  # written so that a NaN counts too
            return StopVerdict.UNSTABLE if self.can_hand_over else StopVerdict.DIVERGED

        primal_bound = ASSUMED_CONDITION * residual
        if not self.zero_forcing:
            primal_bound = min(primal_bound, _ratio(r, 2 * x))
        error_bound = _ratio(d, x) + primal_bound  # on |x - x_rzf| / |x|
        if self.tol and error_bound <= self._accepted_bound():
            return StopVerdict.CONVERGED

        if self.can_hand_over:
            return self._reason_to_hand_over(residual, d)
        return None

    def restart(self) -> None:
        """Forget the progress, once a verdict has taken effect. There is one hand-over at most."""
        self.can_hand_over = False
        self._least_residuals.clear()

    def _note_progress(self, residual: float, d: float) -> None:
        # The first residual is just s. At a high SNR the second is far larger, and all is well.
        # So the least is taken from the second on.
        if len(self._least_residuals) > 1:
            residual = min(residual, self._least_residuals[-1])
        self._least_residuals.append(residual)
        self._least_d = min(self._least_d, d)

    def _accepted_bound(self) -> float:
        """Return the bound on the error that counts as converged, at the present pace."""
        if self._gain(WINDOW_ROUNDS // 2) < FLAT_GAIN:
            return self.tol * FLAT_SLACK
        if self._gain(WINDOW_ROUNDS) < SLOW_GAIN:
            return self.tol * SLOW_MARGIN
        return self.tol

    def _reason_to_hand_over(self, residual: float, d: float) -> StopVerdict | None:
        least_residual = self._least_residuals[-1]
        if least_residual < ROUNDING_RESIDUAL:
            return None
        residual_has_grown = residual > max(GROWTH_FACTOR * least_residual, HARMLESS_RESIDUAL)
        if residual_has_grown and d > GROWTH_FACTOR * self._least_d:
            return StopVerdict.UNSTABLE
        if self._gain(WINDOW_ROUNDS) < STALLED_GAIN:
            # x = 0 has the residual 1, so only a state below that is worth going on from.
            return StopVerdict.STALLED if residual < 1 else StopVerdict.UNSTABLE
        return None

    def _gain(self, rounds: int) -> float:
        """Return the factor by which the least residual has shrunk in the last so many rounds.

        It is infinite while there have been too few rounds to tell, and once the residual is 0.
        """
        least = self._least_residuals
        if len(least) <= rounds or not least[-1]:
            return math.inf
        return least[-1 - rounds] / least[-1]


def _ratio(a: float, b: float) -> float:
    """Return a / b, where 0 / 0 is 0 and any other a / 0 is infinite."""
    if b:
        return a / b
    return math.inf if a else 0.0
