"""The map from symbols to x, which in symbol mode no station holds.

In symbol mode, stations find the transmit vector x for the block's own symbols, and never form a
precoder. But a rate is that of a linear map, so the map must be found afterwards.

If x has arrived at exact RZF, then RZF is the map (`rzf_if_arrived`). Otherwise the stations are
run again with probe symbols, and their x for those gives the map (`probe_rounds`). Two checks say
how far to trust that:

1. On the real symbols, a re-run must give the stations' x. If not, their own x is rated.
2. The probes' map must turn the real symbols into that x. If not, x is not linear in them, and
   the map is only a fit.

A check that fails becomes a doubt: a sentence that tells the user why the rate is an estimate.

A map is returned as a `Precoding`, which holds its effect on a basis of channels (see `response`).
Shapes: B is the batch, S the symbols, M_total all streams and N_total all stations' antennas.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array, energy
from orchestrator.evaluation import response
from orchestrator.evaluation.downlink import Downlink, Precoding
from orchestrator.evaluation.rerun import BlockRerun, RerunScript, is_same_output
from orchestrator.evaluation.response import (
    RANDOM_PROBES,
    Basis,
    Response,
    column_chunks,
    probe_symbols,
    share_of_probes,
)
from orchestrator.world.scenario import Scenario, known_rzf
from orchestrator.world.true_channel import UsageWindow

# x has arrived at exact RZF if what it still misses costs less than this share of the rate.
ARRIVAL_TOLERANCE = 2e-4
# A map is linear if what it misses of x is less than this share of interference and noise.
LINEARITY_TOLERANCE = 1e-3
MIN_SYMBOLS_TO_FIT = 32  # each receiver's gain
# With more numbers than this in a round, some draws stand for the whole batch.
MAX_PROBED_NUMBERS = 1 << 26
MIN_PROBED_DRAWS = 16
MAX_KEPT_OUTPUT_BYTES = 32 << 20  # of a block's first rounds
FINE_CODECS = ("complex128", "complex64", "floor")  # whose rounding leaves a scheme linear

NOT_LINEAR = (
    "x is not linear in this block's symbols (a codec rounds, the steps depend on the symbols, or "
    "earlier symbols linger), so each receiver's gain was fitted"
)
NOT_REPEATED = "the scheme gave another x when it was run again, so the stations' own x was scored"
RERUN_FAILED = "the scheme failed when it was run again ({}), so the stations' own x was scored"


def worth_keeping(number: int, output: Array) -> bool:
    """Return whether a round's output should be kept, to check a re-run against.

    All are kept while they are small together, and after that only rounds 2, 4, 8 and so on.
    """
    is_power_of_two = number.bit_count() == 1
    return number * output.nbytes < MAX_KEPT_OUTPUT_BYTES or is_power_of_two


def rzf_if_arrived(
    downlink: Downlink, x: Array, symbol_scales: Array | None, basis: Basis
) -> Precoding | None:
    """Return exact RZF's precoding if x [B, N_total, S] is as good as RZF's, and else None.

    With `symbol_scales` [B, M_total], x is for the symbols times those.
    """
    scenario = downlink.scenario
    s = scenario.s
    if symbol_scales is not None:
        s = s * symbol_scales[..., None]
    miss = x - scenario.derived(known_rzf).solve(s)
    stray_power = _stray_power(scenario, miss, basis)
    rzf = downlink.of_rzf(symbol_scales, basis)

    # A small miss along the wanted signal changes the rate in proportion, and not as its square.
    # The comparison is written so that a miss that is not finite fails it.
    received_power = rzf.response.stream_powers.sum()
    if not stray_power.sum() <= ARRIVAL_TOLERANCE**2 * received_power:
        return None
    disturbed = Precoding(rzf.response.with_more_interference(stray_power))
    if downlink.plain_sum_rate(disturbed) >= (1 - ARRIVAL_TOLERANCE) * downlink.plain_sum_rate(rzf):
        return rzf
    return None


def probe_rounds(
    rerun: BlockRerun,
    downlink: Downlink,
    windows: dict[int, UsageWindow],
    real_outputs: dict[int, Array],
) -> dict[int, Precoding]:
    """Return the precoding of each round in `windows`, for the channels of that round's window.

    `real_outputs` has the stations' x in some rounds, one of them at least as late as any in
    `windows`. It is empty for a block that never ran, and then nothing is checked. A round is left
    out if the re-run failed before it and the stations' x is not there to take its place.
    """
    checked_rounds = _rounds_to_check(windows, real_outputs)
    if real_outputs and rerun.has_earlier_blocks:
        rerun.repeat(real_outputs, checked_rounds)  # to learn if the probes must go through those

    prober = _Prober(rerun, downlink)
    bases = {number: prober.basis(windows.get(number)) for number in {*windows, *real_outputs}}
    answers = prober.send_probes(bases, checked_rounds)
    repeated_outputs = {}
    if real_outputs:
        repeated_outputs = rerun.repeat(real_outputs, checked_rounds)
    repeat_doubt = RERUN_FAILED.format(rerun.failure) if rerun.failure else NOT_REPEATED

    # Go backwards, because a round that cannot be checked takes the doubt of a later one.
    precodings = {}
    doubt = None
    for number in sorted(bases, reverse=True):
        basis = bases[number]
        round_response = answers.responses.get(number)
        real_x = real_outputs.get(number)
        repeated_x = repeated_outputs.get(number)
        if real_x is not None and not (round_response and is_same_output(real_x, repeated_x)):
            doubt = repeat_doubt
            round_response = prober.response_of_real_x(real_x, repeated_x, round_response, basis)
        elif round_response and repeated_x is not None and doubt != repeat_doubt:
            is_linear = prober.is_linear(round_response, repeated_x, answers.mapped[number], basis)
            doubt = None if is_linear else NOT_LINEAR

        if round_response and number in windows:
            doubts = prober.doubts
            if doubt:
                doubts += (doubt,)
            precodings[number] = Precoding(round_response, doubts)
    return precodings


def _rounds_to_check(windows: dict[int, UsageWindow], real_outputs: dict[int, Array]) -> set[int]:
    """Return the rounds for which a re-run on the real symbols should keep its x."""
    if not real_outputs:
        return set()
    typical_x = real_outputs[max(real_outputs)]
    affordable = [number for number in windows if worth_keeping(number, typical_x)]
    return {*real_outputs, *affordable}


class _ProbeAnswers(NamedTuple):
    """What the probes gave, by round."""

    responses: dict[int, Response]
    mapped: dict[int, Array]  # the x that the probes' map makes of the real symbols


class _Prober:
    """The probes of one block, on as many draws of its batch as are affordable."""

    def __init__(self, rerun: BlockRerun, downlink: Downlink) -> None:
        """Choose how many probes to send, and on which draws."""
        self._rerun = rerun
        self._plan = rerun.script.setup.plan
        scenario = downlink.scenario
        batch, _, symbols = scenario.s.shape

        # A delta codec shares an exponent among a block's symbols, so probes come in such groups.
        self._group_size = 1
        if self._plan.method.codec.startswith("delta") and symbols < RANDOM_PROBES:
            self._group_size = symbols
        # One probe for each stream gives a linear map. A fit needs more.
        at_least = 1 if self._is_surely_linear() else RANDOM_PROBES
        self._probes_of_draw = partial(
            probe_symbols, downlink.receivers, at_least, self._group_size
        )
        self._probe_count = self._probes_of_draw().shape[1]

        user_antennas = scenario.h.shape[2]
        self._numbers_per_probe = int(scenario.serving.sum()) * user_antennas  # in one draw
        affordable_draws = MAX_PROBED_NUMBERS // (self._numbers_per_probe * self._probe_count)
        draw_count = min(batch, max(MIN_PROBED_DRAWS, affordable_draws))
        self._draws = np.linspace(0, batch - 1, draw_count).round().astype(int)

        self.doubts = downlink.probing_doubts  # those that hold for every round
        self._downlink = downlink
        if draw_count < batch:
            self.doubts += (f"{draw_count} of the {batch} batch entries were scored",)
            self._downlink = replace(downlink, scenario=scenario.select_draws(self._draws))

    def basis(self, window: UsageWindow | None) -> Basis:
        """Return the basis channels of a window. A round that only checks others has no window."""
        if window is None:
            window = UsageWindow()
        samples = self._downlink.samples(window)
        assert samples
        return samples.basis

    def send_probes(self, bases: dict[int, Basis], checked_rounds: set[int]) -> _ProbeAnswers:
        """Send the probes through the stations, and return the response of each round in `bases`.

        In the `checked_rounds`, the probes' map is also applied to the real symbols. Probes go a
        chunk at a time, and each chunk is one re-run.
        """
        real_symbols = self._downlink.scenario.s
        numbers_per_probe = len(self._draws) * self._numbers_per_probe
        chunks = column_chunks(self._probe_count, numbers_per_probe, self._group_size)
        # Stations that have had all probes of a real block are kept for the next block's.
        key = None
        if checked_rounds and len(chunks) == 1:
            key = self._probe_count

        responses: dict[int, Response] = {}
        mapped: dict[int, Array] = {}
        for chunk in chunks:
            probes = self._probes_of_draw(self._rerun.script.symbol_draw)[:, chunk]
            with_probes = partial(self._scenario_with_probes, chunk)
            for number, x in self._rerun.outputs(with_probes, max(bases), key):
                x /= self._plan.units.symbol
                if number in bases:
                    share = share_of_probes(bases[number], x, probes, self._probe_count)
                    responses[number] = share.plus(responses.get(number))
                if number in checked_rounds:
                    # The map is x probes^H / count, since the probes' rows are orthogonal.
                    share_of_x = x @ (probes.conj().T @ real_symbols) / self._probe_count
                    mapped[number] = mapped.get(number, 0) + share_of_x
            if self._rerun.failure and len(chunks) > 1:  # a part of the probes gives no map
                return _ProbeAnswers({}, {})
        return _ProbeAnswers(responses, mapped)

    def is_linear(self, probed: Response, x: Array, mapped: Array, basis: Basis) -> bool:
        """Return whether what the probes' map made of the real symbols, `mapped`, is the real x.

        Random probes cannot tell, and their rate has a doubt already.
        """
        if self._downlink.probing_doubts:
            return True
        stray_power = _stray_power(self._downlink.scenario, x[self._draws] - mapped, basis)
        stray_share = (stray_power / self._interference_and_noise(probed)).mean()
        return not stray_share > LINEARITY_TOLERANCE

    def response_of_real_x(
        self, x: Array, repeated_x: Array | None, probed: Response | None, basis: Basis
    ) -> Response:
        """Return the response that the stations' own x shows, where no re-run repeats that x.

        With enough symbols, each receiver's gain is fitted. With fewer, a known response is moved
        towards x. That is RZF's, or the `probed` one if the re-run's `repeated_x` is more like x.
        """
        scenario = self._downlink.scenario
        x = x[self._draws]
        if scenario.s.shape[2] >= MIN_SYMBOLS_TO_FIT:
            return response.fitted(basis, x, scenario.s)

        rzf_x = scenario.derived(known_rzf).solve(scenario.s)
        if repeated_x is not None and probed is not None:
            repeated_x = repeated_x[self._draws]
            if _likeness(repeated_x, x) >= _likeness(rzf_x, x):
                return self._moved_towards(x, probed, repeated_x, basis)
        rzf_response = self._downlink.of_rzf(None, basis).response
        return self._moved_towards(x, rzf_response, rzf_x, basis)

    def _moved_towards(self, x: Array, known: Response, known_x: Array, basis: Basis) -> Response:
        """Return a `known` response, whose x is `known_x`, adjusted by two factors to fit x."""
        # The first factor scales x so that it has the known gains. It then takes another power.
        x = x * energy(known_x) / (np.vdot(known_x, x) or 1)
        known = known._replace(sent=known.sent * energy(x) / (energy(known_x) or 1))

        # The second is the geometric mean of how much more the receivers are disturbed by x.
        s = self._downlink.scenario.s
        noise = self._downlink.noise(Precoding(known)) * (abs(s) ** 2).mean()
        wanted = known.stream_gains[..., None] * s
        real_error = (abs(basis.at_each_stream(x) - wanted) ** 2).mean(2)
        known_error = (abs(basis.at_each_stream(known_x) - wanted) ** 2).mean(2)
        factor = np.exp(np.log((real_error + noise) / (known_error + noise)).mean())
        return known.with_more_interference((factor - 1) * self._interference_and_noise(known))

    def _is_surely_linear(self) -> bool:
        """Return whether x is known beforehand to be a linear map of this block's symbols."""
        plan = self._plan
        handed_over = any(part.hand_over for part in self._rerun.script.progress.values())
        if plan.zero_forcing or handed_over or self._rerun.builds_on_earlier_blocks:
            return False
        return plan.contract.linear and plan.method.codec in FINE_CODECS

    def _scenario_with_probes(self, chunk: slice, script: RerunScript) -> Scenario:
        """Return a block's scenario with a chunk of probes in place of its symbols.

        The probes change from block to block when the real symbols did. What a warm start keeps of
        old symbols is interference, and the same probes would count it as signal.
        """
        probes = self._plan.units.symbol * self._probes_of_draw(script.symbol_draw)[:, chunk]
        scenario = script.setup.scenario
        if len(self._draws) < len(scenario.s):
            scenario = scenario.select_draws(self._draws)
        return replace(scenario, s=np.broadcast_to(probes, (len(self._draws), *probes.shape)))

    def _interference_and_noise(self, known: Response) -> Array:
        return np.asarray(known.interference + self._downlink.noise(Precoding(known)))


def _stray_power(scenario: Scenario, miss: Array, basis: Basis) -> Array:
    """Return the power [B, M_total] that a miss in x brings to each stream, for unit symbols."""
    received_power = (abs(basis.at_each_stream(miss)) ** 2).mean(2)
    symbol_power = (abs(scenario.s) ** 2).mean() or 1
    return np.asarray(received_power / symbol_power)


def _likeness(candidate: Array, x: Array) -> float:
    """Return the energy of the part of x that lies along the candidate."""
    return float(abs(np.vdot(candidate, x)) ** 2 / (energy(candidate) or 1))
