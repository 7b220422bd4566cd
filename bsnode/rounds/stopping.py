"""When to stop, decided by the stations among themselves.

With beta = 1, any x and g satisfy (I + H^H H)(x - x_rzf) = d - H^H r, where r = s - H x - g and
d = x - H^H g. So |x - x_rzf| <= |d| + |r| / 2, however slowly an algorithm moves. The stations need
only network-wide sums of four squared norms. These ride up the spanning tree on the rounds' own
messages, one level a round, and the root's verdict rides down. A verdict names the round in which
it takes effect: the one by which it has reached the deepest station.
"""

import math
import struct
from enum import IntEnum

from bsnode.errors import PeerError
from bsnode.exchange.hop import Hop, Mail
from bsnode.wire.control import TreePlace

_FIGURES = struct.Struct("<4f")  # |r|^2, |d|^2, |x|^2, |s|^2
_VERDICT = struct.Struct("<BI")
_FLOAT32_MAX = 3e38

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


class Verdict(IntEnum):
    CONVERGED = 1
    DIVERGED = 2
    STALLED = 3  # hand over, from where BP has got to
    UNSTABLE = 4  # hand over, from zero


class Judge:
    """The root's rule."""

    def __init__(self, tol: float, can_hand_over: bool, zero_forcing: bool) -> None:
        self.tol = tol
        self.can_hand_over = can_hand_over
        self.zero_forcing = zero_forcing
        self.least: list[float] = []  # the least relative residual up to each round
        self.least_step = math.inf

    def weigh(self, figures: list[float]) -> Verdict | None:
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
                return Verdict.CONVERGED
        if not self.can_hand_over:
            return None if sound else Verdict.DIVERGED
        if sound and self.least[-1] < 1e-13:
            return None  # nothing but rounding is left
        grown = residual > max(GROWN * self.least[-1], 1e-9) and d > GROWN * self.least_step
        if grown or not sound:
            return Verdict.UNSTABLE
        if self._gain(WINDOW) < STALLED:
            return Verdict.STALLED if residual < 1 else Verdict.UNSTABLE
        return None

    def _gain(self, window: int) -> float:
        if len(self.least) <= window:
            return math.inf
        return _ratio(self.least[-1 - window], self.least[-1])


class Monitor:
    """One station's part in the agreement, for one block."""

    def __init__(self, place: TreePlace, judge: Judge) -> None:
        self.place = place
        self.judge = judge
        self.lag = place.height - place.depth
        self.sums: dict[int, list[float]] = {}  # round: figures of this subtree so far
        self.verdict: tuple[Verdict, int] | None = None
        self.passed_on = False
        self.ignore_until = 0  # figures up to this round describe a method that was given up

    def attach(self, hop: Hop, round_: int, up: bool, down: bool) -> None:
        """Put this round's notes on a hop, adding a message where a tree link has none."""
        above = [] if self.place.parent is None else [self.place.parent]
        below = self.place.children
        receivers = (above if up else []) + (below if down else [])
        senders = (below if up else []) + (above if down else [])
        for receiver in receivers:
            hop.sends.setdefault(receiver, [])
        hop.expects = [*hop.expects, *[s for s in senders if s not in hop.expects]]
        if up and above and (figures := self.sums.pop(round_ - 1 - self.lag, None)):
            hop.notes[above[0]] = _FIGURES.pack(*(min(f, _FLOAT32_MAX) for f in figures))
        if down and self.verdict and not self.passed_on:
            hop.notes.update(dict.fromkeys(below, _VERDICT.pack(*self.verdict)))
            self.passed_on = True

    def read(self, mail: Mail, round_: int, up: bool, down: bool) -> None:
        parent = self.place.parent
        sender = parent
        try:
            if up and (figures := self.sums.get(round_ - self.lag)):
                for sender in self.place.children:
                    for i, value in enumerate(_FIGURES.unpack(mail.messages[sender][1])):
                        figures[i] += _sane(value)
            sender = parent
            if down and parent is not None and (note := mail.messages[parent][1]):
                code, when = _VERDICT.unpack(note)
                self.verdict, self.passed_on = (Verdict(code), when), False
        except (struct.error, TypeError, ValueError):
            raise PeerError(f"station {sender} sent stopping figures that cannot be read") from None

    def finish(self, round_: int, figures: list[float]) -> Verdict | None:
        """Take this round's own figures. The answer is the verdict that takes effect now."""
        self.sums[round_] = [_sane(value) for value in figures]
        if self.place.parent is None:
            total = self.sums.pop(round_ - self.lag, None)
            due = total and not self.verdict and round_ - self.lag > self.ignore_until
            if total and due and (verdict := self.judge.weigh(total)):
                self.verdict, self.passed_on = (verdict, round_ + self.lag), False
        if not self.verdict or self.verdict[1] != round_:
            return None
        verdict, self.verdict = self.verdict[0], None
        self.ignore_until = round_
        self.judge.can_hand_over = False
        self.judge.least.clear()
        return verdict


def _sane(value: float) -> float:
    return value if 0 <= value < _FLOAT32_MAX else _FLOAT32_MAX


def _ratio(a: float, b: float) -> float:
    return a / b if b else (math.inf if a else 0.0)
