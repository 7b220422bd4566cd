"""The users' rates after any round of a block.

A round's precoder comes from the record if it is there, and else from a checked re-run. When it is
used comes from `CsiTiming`, and what users make of it from `Downlink`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import POWER_RULES, PowerRule
from orchestrator.evaluation import probing
from orchestrator.evaluation.downlink import Downlink, Precoding, UserRates
from orchestrator.evaluation.rerun import BlockRerun, Rerun, is_same, own_scenario
from orchestrator.evaluation.response import side_by_side
from orchestrator.options.settings import Settings
from orchestrator.planning.csi_timing import AlternativeTiming, CsiExchange, CsiTiming
from orchestrator.planning.plan import BlockSetup
from orchestrator.record.blocks import BlockRecord
from orchestrator.results.schema import Rate
from orchestrator.world.true_channel import Basis, UsageWindow


class _Found(NamedTuple):
    """A precoding, with the basis on which it was found."""

    basis: Basis
    precoding: Precoding


class BlockRates:
    """The rates of one block's rounds. Each is found once."""

    def __init__(
        self, record: BlockRecord, settings: Settings, timing: CsiTiming, rerun: BlockRerun
    ) -> None:
        assert record.setup
        self._record = record
        self._setup = record.setup
        self._settings = settings
        self._timing = timing
        self._rerun = rerun
        self._downlink = self._downlink_of(self._setup)
        self._rates: dict[int, UserRates | None] = {}
        self._rated_as_agreed = 0  # the last round, once it was rated with its powers agreed
        self._last: _Found | None = None
        self.problems: dict[str, None] = {}  # why a figure is missing, each reason once

    @cached_property
    def agreeing_stations(self) -> Rerun:
        """Return stations that agree on power as the block's would have, after any round."""
        return Rerun(self._setup.plan, self._setup.scenario)

    def window(self, exchange: CsiExchange) -> UsageWindow:
        """Return when the precoder of a block with this exchange is used."""
        return self._timing.window(exchange, self._setup.plan.expectation, self._record.csi)

    @np.errstate(all="ignore")
    def after_rounds(self, exchanges: dict[int, CsiExchange]) -> dict[int, UserRates | None]:
        """Return the rates had the block ended after each of these rounds, with that exchange."""
        last = len(self._record.rounds)
        if last in exchanges and self._record.ended and self._rated_as_agreed != last:
            self._rates.pop(last, None)  # its outcome may have come in a later report
            self._rated_as_agreed = last
        missing = {n: exchange for n, exchange in exchanges.items() if n not in self._rates}
        if self._setup.scenario.noise is None:
            return dict.fromkeys(exchanges)

        if last in missing:
            rates = self._mean_of_alternatives(missing[last])
            if rates:
                self._rates[last] = rates
                del missing[last]
        self._rates |= self._own_rates({n: self.window(e) for n, e in missing.items()})
        return {number: self._rates[number] for number in exchanges}

    @np.errstate(all="ignore")
    def with_fresh_rates(self, rate: Rate) -> Rate:
        """Return the last round's rate with the right figures for fresh CSI.

        A scheme that is designed for its CSI's age would have had another precoder with no delay.
        """
        alternative = self._timing.without_delay(self._setup.plan.expectation)
        if alternative is None or "ageing" not in rate:
            return rate
        fresh = None
        if not (self._settings.time.predicts or self._record.csi.blocks_held):
            fresh = self._mean_rates([alternative], alternative.window)
        ageing = rate["ageing"].copy()
        ageing["fresh_sum"] = fresh.figures["sum"] if fresh else None
        ageing["fresh_p5"] = fresh.figures["p5"] if fresh else None
        return rate | {"ageing": ageing}

    @np.errstate(all="ignore")
    def of_exact_rzf(self, exchange: CsiExchange, rule: PowerRule | None = None) -> Rate | None:
        """Return the rate of exact RZF after the same exchange, under this rule or the run's."""
        plan = self._setup.plan
        if rule is None:
            rule = POWER_RULES["stream"] if plan.method.unit_norm else plan.power_rule
        scenario = self._setup.scenario.replace_keeping_cache(
            local_csi=None
        )  # RZF has no second measurement
        window = self._timing.shared_window(exchange, self._record.csi)
        return Downlink(scenario, rule, self._settings).exact_rate(window)

    @np.errstate(all="ignore")
    def under_rule(self, power: str, exchange: CsiExchange) -> Rate | None:
        """Return the last round's rate under another power rule, if that gives weights."""
        plan = self._setup.plan.with_options(self._setup.scenario, power=power)
        if plan.dense_columns:
            return None
        setup = replace(self._setup, plan=plan)
        window = self.window(exchange)
        for _, precoding in self._alternative_precodings([setup], [window]):
            rates = self._rates_of(self._downlink_of(setup), precoding, window)
            return rates.figures if rates else None
        return None

    @np.errstate(all="ignore")
    def on_a_carrier(self, exchange: CsiExchange) -> Rate | None:
        """Return the last round's rate, had its precoder been used as on a whole carrier."""
        expectation = self._setup.plan.expectation
        window = self._timing.window_on_a_carrier(exchange, expectation, self._record.csi)
        last = len(self._record.rounds)
        rates = self._own_rates({last: window})[last]
        return rates.figures if rates else None

    def outputs(self) -> Iterator[tuple[int, Array]]:
        """Yield each round's output from a re-run, or nothing if that does not repeat the run."""
        last = len(self._record.rounds)
        real = self._record.outputs[last]
        if is_same(real, self._rerun.check({last: real}).get(last)):
            yield from self._rerun.outputs(own_scenario, last, key="outputs")
        else:
            self._note_problem(self._rerun, "the figures of its earlier rounds")

    def _own_rates(self, windows: dict[int, UsageWindow]) -> dict[int, UserRates | None]:
        """Return the rates of the stations' own precoders in these rounds and windows."""
        rates: dict[int, UserRates | None] = dict.fromkeys(windows)
        to_rerun = {}
        for number, window in windows.items():
            samples = self._downlink.samples(window)
            if samples is None:
                continue
            precoding = self._from_the_record(number, samples.basis)
            if precoding:
                rates[number] = self._rate_round(number, precoding, window)
            else:
                to_rerun[number] = window
        if to_rerun:
            for number, precoding in self._from_a_rerun(to_rerun):
                rates[number] = self._rate_round(number, precoding, to_rerun[number])
        return rates

    def _rate_round(
        self, number: int, precoding: Precoding, window: UsageWindow
    ) -> UserRates | None:
        samples = self._downlink.samples(window)
        assert samples
        if number == len(self._record.rounds) == self._rated_as_agreed:
            self._last = _Found(samples.basis, precoding)
        return self._downlink.rates(precoding, samples, window)

    def _from_the_record(self, number: int, basis: Basis) -> Precoding | None:
        record = self._record
        contract = self._setup.plan.contract
        is_last = number == len(record.rounds)
        if is_last and self._last and self._last.basis is basis:
            return self._last.precoding
        if number not in record.outputs:
            return None
        output = record.outputs[number]
        if contract.output != "symbols":
            return self._of_output(output, basis, agreed=is_last and record.ended)
        if is_last and contract.target:
            return probing.if_arrived(self._downlink, output, record.symbol_scales, basis)
        return None

    def _of_output(self, output: Array, basis: Basis, agreed: bool) -> Precoding:
        """Return the precoding of a round's weights or rows, once their powers are agreed."""
        plan = self._setup.plan
        if plan.precoder_mode and plan.power_rule.agreement_varies() and not agreed:
            # Such an agreement is a search, whose end hangs on how the stations round its messages.
            output = self.agreeing_stations.with_agreed_powers(output)
            agreed = True
        return self._downlink.of_precoder(output, basis, agreed)

    def _from_a_rerun(self, windows: dict[int, UsageWindow]) -> Iterator[tuple[int, Precoding]]:
        outputs = self._record.outputs
        if self._setup.plan.contract.output == "symbols":
            latest = min(number for number in outputs if number >= max(windows))
            real = {n: x for n, x in outputs.items() if n in windows or n == latest}
            yield from probing.probed(self._rerun, self._downlink, windows, real).items()
            return
        for number, rows in self.outputs():
            samples = self._downlink.samples(windows[number]) if number in windows else None
            if samples:
                yield number, self._of_output(rows, samples.basis, agreed=False)

    def _mean_of_alternatives(self, exchange: CsiExchange) -> UserRates | None:
        """Return the rates of a block whose own precoder is not the one that would be used."""
        setup = self._setup
        alternatives = self._timing.alternatives(
            exchange, setup.plan.expectation, self._record.csi, setup.scenario
        )
        if not alternatives:
            return None
        return self._mean_rates(alternatives, self.window(exchange))

    def _mean_rates(
        self, alternatives: list[AlternativeTiming], window: UsageWindow
    ) -> UserRates | None:
        """Return the mean rates of alternatives that share a design, and report this window."""
        plan = replace(self._setup.plan, expectation=alternatives[0].expectation)
        setups: list[BlockSetup] = []
        for expectation, measured_s, _, _ in alternatives:
            scenario = self._timing.measure(self._setup.scenario, expectation, measured_s)
            setup = replace(self._setup, plan=plan, scenario=scenario)
            if setups:  # as in a later block, the stations only measure again
                setup = replace(setup, changed=frozenset({"data"}), csi_held=True)
            setups.append(setup)
        windows = [alternative.window for alternative in alternatives]
        found = [precoding for _, precoding in self._alternative_precodings(setups, windows)]
        if len(found) < len(alternatives):
            return None

        # Each is the same time past its own measurement, so they can be rated as one larger batch.
        doubts = found[0].doubts + tuple(filter(None, [alternatives[0].doubt]))
        together = side_by_side([precoding.response for precoding in found])
        downlink = self._downlink_of(setups[0])
        samples = downlink.samples(windows[0])
        assert samples
        rates = downlink.rates(Precoding(together, doubts, found[0].alpha), samples, window)
        if rates is None or len(rates.by_draw) == 1:
            return rates
        by_alternative = rates.by_draw.reshape(len(found), -1, rates.by_draw.shape[1])
        return rates._replace(by_draw=by_alternative.mean(0))

    def _alternative_precodings(
        self, setups: list[BlockSetup], windows: list[UsageWindow]
    ) -> Iterator[_Found]:
        """Yield the last round's precoding of blocks that never ran, until one cannot be found."""
        record = self._record
        last = len(record.rounds)
        if self._rerun.has_earlier_blocks:
            self._rerun.check({last: record.outputs[last]})  # to learn whether it needs those
        reruns = self._rerun.alternatives(setups)
        for setup, window, rerun in zip(setups, windows, reruns, strict=True):
            downlink = self._downlink_of(setup)
            samples = downlink.samples(window)
            if samples is None:
                return
            precoding = None
            if setup.plan.contract.output == "symbols":
                precoding = probing.probed(rerun, downlink, {last: window}, real={}).get(last)
            else:
                output = dict(rerun.outputs(own_scenario, last, key="real")).get(last)
                if output is not None:
                    precoding = downlink.of_precoder(output, samples.basis, agreed=record.ended)
            if precoding is None:
                self._note_problem(rerun, "its rates at other ages or under other rules")
                return
            yield _Found(samples.basis, precoding)

    def _rates_of(
        self, downlink: Downlink, precoding: Precoding, window: UsageWindow
    ) -> UserRates | None:
        samples = downlink.samples(window)
        return downlink.rates(precoding, samples, window) if samples else None

    def _downlink_of(self, setup: BlockSetup) -> Downlink:
        return Downlink(setup.scenario, setup.plan.power_rule, self._settings)

    def _note_problem(self, rerun: BlockRerun, missing: str) -> None:
        cause = f"failed ({rerun.failure})" if rerun.failure else "gave another result"
        self.problems[f"The scheme {cause} when it was run again, so {missing} are unknown."] = None
