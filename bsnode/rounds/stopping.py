"""When to stop, decided by the stations among themselves.

With beta = 1, any x and g satisfy (I + H^H H)(x - x_rzf) = d - H^H r, where r = s - H x - g and
d = x - H^H g. So |x - x_rzf| <= |d| + |r| / 2, however slowly an algorithm moves. The stations need
only network-wide sums of four squared norms, which `monitor` brings to the root of the tree.
"""

import math
from enum import IntEnum

# Where beta is tiny or 0, |r| / 2 is out of reach. The relative residual times this stands in.
ASSUMED_CONDITION = 1e3
# A bound that has stopped falling is accepted up to this multiple of the tolerance.
SLACK = 8
# BP's figures only estimate the bound, and run a little low when a window gains less than this.
SLOW = 100
BLOWN_UP = 1e6  # relative residual
WINDOW = 30  # rounds over which progress is judged
STALLED = 3  # hand over when a window shrinks the residual by less than this
GROWN = 10  # or when the residual and the step in x are both this much above their least


class StopVerdict(IntEnum):
    CONVERGED = 1
    DIVERGED = 2
    STALLED = 3  # hand over, from where BP has got to
    UNSTABLE = 4  # hand over, from zero


class StoppingRule:
    """The root's rule."""

    def __init__(self, tol: float, can_hand_over: bool, zero_forcing: bool) -> None:
        self.tol = tol
        self.can_hand_over = can_hand_over
        self.zero_forcing = zero_forcing
        self.least: list[float] = []  # the least relative residual up to each round
        self.least_step = math.inf

    def weigh(self, figures: list[float]) -> StopVerdict | None:
        r, d, x, s = map(math.sqrt, figures)
        residual = _ratio(r, s)
        primal = ASSUMED_CONDITION * residual
        if not self.zero_forcing:
            primal = min(primal, _ratio(r, 2 * x))
        bound = _ratio(d, x) + primal  # on the relative error
        # The first residual is just s. At a high SNR the second is far larger, and all is well.
        self.least.append(min(residual, self.least[-1]) if len(self.least) > 1 else residual)
        self.least_step = min(self.least_step, d)
        sound = residual < BLOWN_UP
        if self.tol and sound:
            flat = self._gain(WINDOW // 2) < 1.2
            slow = self._gain(WINDOW) < SLOW
            if bound <= self.tol * (SLACK if flat else 0.5 if slow else 1):
                return StopVerdict.CONVERGED
        if not self.can_hand_over:
            return None if sound else StopVerdict.DIVERGED
        if sound and self.least[-1] < 1e-13:
            return None  # nothing but rounding is left
        grown = residual > max(GROWN * self.least[-1], 1e-9) and d > GROWN * self.least_step
        if grown or not sound:
            return StopVerdict.UNSTABLE
        if self._gain(WINDOW) < STALLED:
            return StopVerdict.STALLED if residual < 1 else StopVerdict.UNSTABLE
        return None

    def _gain(self, window: int) -> float:
        if len(self.least) <= window or not self.least[-1]:
            return math.inf
        return _ratio(self.least[-1 - window], self.least[-1])


def _ratio(a: float, b: float) -> float:
    return a / b if b else (math.inf if a else 0.0)
