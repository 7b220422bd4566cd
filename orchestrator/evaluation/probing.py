"""The map from symbols to x, which in symbol mode no station holds.

If x has arrived at exact RZF, that is the map. Otherwise probe symbols go through a re-run of the
stations, and two checks say how far to trust it:

1. On the real symbols, the re-run must give the stations' x. If not, their own x is rated.
2. The probes' map must turn the real symbols into that x. If not, x is not linear in them, and
   the map is a fit.

Shapes: B is the batch, M the streams, N the antennas and S the symbols.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from orchestrator.evaluation import response
from orchestrator.evaluation.downlink import Downlink, Precoding
from orchestrator.evaluation.rerun import BlockRerun, RerunScript, is_same
from orchestrator.evaluation.response import PROBES, Response, in_parts, probes, to_probes
from orchestrator.world.scenario import Scenario, known_rzf
from orchestrator.world.true_channel import Basis, UsageWindow

# x has arrived at exact RZF if what it still misses costs less than this share of the rate.
ARRIVED = 2e-4
LINEAR = 1e-3  # what a map may miss of x, as a share of interference and noise
ENOUGH_SYMBOLS = 32  # to fit each receiver's gain to
MOST_PROBED = 1 << 26  # numbers in a round; beyond, a part of the batch stands for all
KEPT_BYTES = 32 << 20  # of a block's outputs
FINE_CODECS = ("complex128", "complex64", "floor")
FITTED = (
    "x is not linear in this block's symbols (a codec rounds, the steps depend on the symbols, or "
    "earlier symbols linger), so each receiver's gain was fitted"
)
UNREPEATABLE = "the scheme gave another x when it was run again, so the stations' own x was scored"
FAILED = "the scheme failed when it was run again ({}), so the stations' own x was scored"


def worth_keeping(number: int, output: Array) -> bool:
    """Return whether a round's output is kept to check a re-run: all at first, then 2, 4, 8..."""
    return number * output.nbytes < KEPT_BYTES or number.bit_count() == 1


def if_arrived(
    downlink: Downlink, x: Array, symbol_scales: Array | None, basis: Basis
) -> Precoding | None:
    """Return exact RZF's precoding, if this x [B, N, S] is as good as RZF's."""
    scenario = downlink.scenario
    s = scenario.s if symbol_scales is None else scenario.s * symbol_scales[..., None]
    stray = _stray_power(scenario, x - scenario.derived(known_rzf).solve(s), basis)
    rzf = downlink.of_rzf(symbol_scales, basis)
    # A small miss along the wanted signal changes the rate in proportion, not as its square.
    if not stray.sum() <= ARRIVED**2 * rzf.response.received[0, 0].sum():
        return None
    with_stray = downlink.plain_sum_rate(Precoding(rzf.response.noisier(stray)))
    return rzf if with_stray >= (1 - ARRIVED) * downlink.plain_sum_rate(rzf) else None


def probed(
    rerun: BlockRerun, downlink: Downlink, windows: dict[int, UsageWindow], real: dict[int, Array]
) -> dict[int, Precoding]:
    """Return the precoding of each round in `windows`, on the basis of its window's samples.

    `real` has the stations' x in some rounds, one of them at least as late as any in `windows`.
    It is empty for a block that never ran, and then nothing is checked.
    """
    checked: set[int] = set()
    if real:
        one_x = real[max(real)]
        checked = {*real, *(number for number in windows if worth_keeping(number, one_x))}
    if real and rerun.has_earlier_blocks:
        rerun.check(real, checked)  # to learn whether the probes must go through those too

    probing = _Probing(rerun, downlink)
    bases = {number: probing.basis(windows.get(number)) for number in {*windows, *real}}
    answers = probing.run(bases, checked)
    again = rerun.check(real, checked) if real else {}
    failure = rerun.failure

    precodings = {}
    verdict: tuple[str, ...] = ()  # a round that cannot be checked goes by a later one
    for number in sorted(bases, reverse=True):
        found = answers.responses.get(number)
        if number in real and not (found and is_same(real[number], again.get(number))):
            verdict = (FAILED.format(failure) if failure else UNREPEATABLE,)
            found = probing.as_sent(real[number], again.get(number), found, bases[number])
        elif found and number in again and verdict in ((), (FITTED,)):
            mapped = answers.mapped[number]
            linear = probing.is_linear(found, again[number], mapped, bases[number])
            verdict = () if linear else (FITTED,)
        if found and number in windows:
            precodings[number] = Precoding(found, probing.doubts + verdict)
    return precodings


class _Answers(NamedTuple):
    """What the probes gave, by round."""

    responses: dict[int, Response]
    mapped: dict[int, Array]  # what the probes' map makes of the real symbols


class _Probing:
    """The probes of one block, on as much of its batch as is affordable."""

    def __init__(self, rerun: BlockRerun, downlink: Downlink) -> None:
        self._rerun = rerun
        self._plan = plan = rerun.script.setup.plan
        scenario = downlink.scenario
        batch, streams, symbols = scenario.s.shape

        # A delta codec shares an exponent among a block's symbols, so probes come in such groups.
        self._multiple = 1
        if plan.method.codec.startswith("delta") and symbols < PROBES:
            self._multiple = symbols
        at_least = 1 if self._surely_linear() else PROBES
        self._probes = partial(probes, streams, at_least, self._multiple)
        self._count = self._probes().shape[1]

        self._numbers_a_probe = int(scenario.serving.sum()) * scenario.h.shape[2]
        entries = min(batch, max(16, MOST_PROBED // (self._numbers_a_probe * self._count)))
        self._entries = np.linspace(0, batch - 1, entries).round().astype(int)
        self.doubts = downlink.probing_doubts
        self._downlink = downlink
        if entries < batch:
            self.doubts += (f"{entries} of the {batch} batch entries were scored",)
            self._downlink = replace(downlink, scenario=scenario.select_draws(self._entries))

    def basis(self, window: UsageWindow | None) -> Basis:
        """Return the basis of a window. A round that only checks the others needs none."""
        samples = self._downlink.samples(window or UsageWindow())
        assert samples
        return samples.basis

    def run(self, bases: dict[int, Basis], checked: set[int]) -> _Answers:
        """Send the probes through the stations, a part at a time.

        In the rounds that are `checked`, their map is also applied to the real symbols.
        """
        symbols = self._downlink.scenario.s
        responses: dict[int, Response] = {}
        mapped: dict[int, Array] = {}
        parts = in_parts(self._count, len(self._entries) * self._numbers_a_probe, self._multiple)
        key = self._count if checked and len(parts) == 1 else None
        for part in parts:
            sent = self._probes(self._rerun.script.symbol_draw)[:, part]
            for number, x in self._rerun.outputs(partial(self._scenario, part), max(bases), key):
                x /= self._plan.units.symbol
                if number in bases:
                    more = to_probes(bases[number], x, sent, self._count)
                    responses[number] = more.plus(responses.get(number))
                if number in checked:
                    share = x @ (sent.conj().T @ symbols) / self._count
                    mapped[number] = mapped.get(number, 0) + share
            if self._rerun.failure and len(parts) > 1:  # a part of the probes is no map
                return _Answers({}, {})
        return _Answers(responses, mapped)

    def is_linear(self, found: Response, x: Array, mapped: Array, basis: Basis) -> bool:
        """Return whether the probes' map gives the real x. Random probes cannot tell."""
        if self._downlink.probing_doubts:
            return True
        stray = _stray_power(self._downlink.scenario, x[self._entries] - mapped, basis)
        return not (stray / self._disturbance(found)).mean() > LINEAR

    def as_sent(
        self, x: Array, again: Array | None, guess: Response | None, basis: Basis
    ) -> Response:
        """Return the response that the stations' own x shows.

        With too few symbols to fit each receiver, a known response is moved to that x: by one
        factor in the gains, and one in the interference. It is RZF's, or else the `guess` of a
        re-run whose x is `again`.
        """
        scenario = self._downlink.scenario
        s = scenario.s
        x = x[self._entries]
        if s.shape[2] >= ENOUGH_SYMBOLS:
            return response.fitted(basis, x, s)

        known_x = scenario.derived(known_rzf).solve(s)
        if (
            again is not None
            and guess
            and _likeness(again[self._entries], x) >= _likeness(known_x, x)
        ):
            known_x = again[self._entries]
        else:
            guess = self._downlink.of_rzf(None, basis).response
        x = x * energy(known_x) / (np.vdot(known_x, x) or 1)
        guess = guess._replace(sent=guess.sent * energy(x) / (energy(known_x) or 1))

        noise = self._downlink.noise(Precoding(guess)) * (abs(s) ** 2).mean()
        wanted = guess.gain[0, ..., None] * s
        real_error = (abs(basis[0].times(x) - wanted) ** 2).mean(2)
        known_error = (abs(basis[0].times(known_x) - wanted) ** 2).mean(2)
        factor = np.exp(np.log((real_error + noise) / (known_error + noise)).mean())
        return guess.noisier((factor - 1) * self._disturbance(guess))

    def _surely_linear(self) -> bool:
        """Return whether one probe for each stream will do. A fit needs more."""
        plan = self._plan
        handed_over = any(course.hand_over for course in self._rerun.script.courses.values())
        if plan.zero_forcing or handed_over or self._rerun.builds_on_earlier_blocks:
            return False
        return plan.contract.linear and plan.method.codec in FINE_CODECS

    def _scenario(self, part: slice, script: RerunScript) -> Scenario:
        """Return a block's scenario with probes. They change when its real symbols did."""
        sent = self._plan.units.symbol * self._probes(script.symbol_draw)[:, part]
        scenario = script.setup.scenario
        if len(self._entries) < len(scenario.s):
            scenario = scenario.select_draws(self._entries)
        return replace(scenario, s=np.broadcast_to(sent, (len(self._entries), *sent.shape)))

    def _disturbance(self, found: Response) -> Array:
        return np.asarray(found.interference + self._downlink.noise(Precoding(found)))


def _stray_power(scenario: Scenario, miss: Array, basis: Basis) -> Array:
    """Return the power [B, M] that a miss in x brings to each stream, for unit symbols."""
    received = basis[0].times(miss)
    return np.asarray((abs(received) ** 2).mean(2) / ((abs(scenario.s) ** 2).mean() or 1))


def _likeness(one: Array, other: Array) -> float:
    return float(abs(np.vdot(one, other)) ** 2 / (energy(one) or 1))
