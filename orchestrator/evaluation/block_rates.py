"""The users' rates after any round of a coherence block.

A rate takes three things:

1. The round's precoder. It comes from the block's record if it is there, and else from a checked
   re-run of the stations (see `rerun`). In symbol mode the stations hold only x, and `probing`
   finds the precoder behind it. In each case it becomes a `Precoding`: all that a rate needs of it.
2. The window in which it is used, which says how old its CSI is. `CsiTiming` finds that from the
   block's exchange, which is the delay of its messages and whether they shared CSI.
3. What the users receive on the true channel in that window. `Downlink` finds that.

Some rates are of an alternative, a block that never ran: one with another power rule, or whose
stations expected another delay. Its precoder always comes from a re-run.

Rounds are numbered from 1. A rate is None where it cannot be found, as when the scenario has no
noise, the precoder is not finite, or a trace ends too soon.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.power import POWER_RULES, PowerRule
from orchestrator.evaluation import probing
from orchestrator.evaluation.downlink import Downlink, Precoding, UserRates
from orchestrator.evaluation.rerun import BlockRerun, Rerun, is_same_output, real_scenario
from orchestrator.evaluation.response import Basis, join_batches
from orchestrator.options.settings import Settings
from orchestrator.planning.csi_timing import AlternativeTiming, CsiExchange, CsiTiming
from orchestrator.planning.plan import BlockSetup
from orchestrator.record.blocks import BlockRecord
from orchestrator.results.schema import Rate
from orchestrator.world.true_channel import UsageWindow


class _CachedPrecoding(NamedTuple):
    """A precoding, with the basis of channels for which it holds."""

    basis: Basis
    precoding: Precoding


class BlockRates:
    """The rates of one block's rounds. Each is found once."""

    def __init__(
        self, record: BlockRecord, settings: Settings, timing: CsiTiming, rerun: BlockRerun
    ) -> None:
        """The record must have its `setup`, which is what the stations were given."""
        assert record.setup
        self._record = record
        self._setup = record.setup
        self._settings = settings
        self._timing = timing
        self._rerun = rerun
        self._downlink = self._downlink_of(self._setup)
        self._rates_by_round: dict[int, UserRates | None] = {}
        # The block's last round, once rates were asked for after its stations had agreed on power.
        self._final_round = 0
        self._final_precoding: _CachedPrecoding | None = None
        # Why a figure is missing. The keys serve as a set that keeps its order.
        self.problems: dict[str, None] = {}

    @cached_property
    def agreeing_stations(self) -> Rerun:
        """Return stations that can agree on power as the block's would have, after any round."""
        return Rerun(self._setup.plan, self._setup.scenario, self._setup.number)

    def window(self, exchange: CsiExchange) -> UsageWindow:
        """Return when the precoder of a block with this exchange is used."""
        return self._timing.window(exchange, self._setup.plan.expectation, self._record.csi)

    @np.errstate(all="ignore")
    def after_rounds(self, exchanges: dict[int, CsiExchange]) -> dict[int, UserRates | None]:
        """Return the rates had the block ended after each of these rounds, with its exchange."""
        if self._setup.scenario.noise is None:
            return dict.fromkeys(exchanges)
        known_rates = self._rates_by_round
        last = self._last_round
        if last in exchanges and self._record.ended and self._final_round != last:
            # The round may have been rated before a later report said that the block had ended.
            known_rates.pop(last, None)
            self._final_round = last

        if last in exchanges and last not in known_rates:
            rates = self._rates_of_stand_ins(exchanges[last])
            if rates:
                known_rates[last] = rates
        windows = {
            number: self.window(exchange)
            for number, exchange in exchanges.items()
            if number not in known_rates
        }
        known_rates.update(self._rates_in_windows(windows))
        return {number: known_rates[number] for number in exchanges}

    @np.errstate(all="ignore")
    def with_fresh_rates(self, rate: Rate) -> Rate:
        """Return the last round's rate, with the right figures for CSI that had not aged.

        A scheme that is designed for its CSI's age would have had another precoder with no delay.
        For any other scheme, `rate` has those figures already.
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
        # RZF has only the shared CSI, and no second measurement.
        scenario = self._setup.scenario.replace_keeping_cache(local_csi=None)
        window = self._timing.shared_window(exchange, self._record.csi)
        return Downlink(scenario, rule, self._settings, self._record.number).exact_rate(window)

    @np.errstate(all="ignore")
    def under_rule(self, power: str, exchange: CsiExchange) -> Rate | None:
        """Return the last round's rate under the power rule of this name.

        It is None unless the scheme then yields weights, whose columns keep to the users' clusters.
        """
        plan = self._setup.plan.with_options(self._setup.scenario, power=power)
        if plan.dense_columns:
            return None
        setup = replace(self._setup, plan=plan)
        window = self.window(exchange)
        precodings = self._alternative_precodings([setup], [window])
        if precodings is None:
            return None
        downlink = self._downlink_of(setup)
        samples = downlink.samples(window)
        assert samples
        rates = downlink.rates(precodings[0], samples, window)
        return rates.figures if rates else None

    @np.errstate(all="ignore")
    def on_a_carrier(self, exchange: CsiExchange) -> Rate | None:
        """Return the last round's rate, had its precoder been used as on a whole carrier."""
        expectation = self._setup.plan.expectation
        window = self._timing.window_on_a_carrier(exchange, expectation, self._record.csi)
        last = self._last_round
        rates = self._rates_in_windows({last: window})[last]
        return rates.figures if rates else None

    def rerun_outputs(self) -> Iterator[tuple[int, Array]]:
        """Yield each round's number and output from a re-run, unless that differs from the run."""
        last = self._last_round
        real = self._record.outputs[last]
        repeated = self._rerun.repeat({last: real}).get(last)
        if is_same_output(real, repeated):
            yield from self._rerun.outputs(real_scenario, last, key="outputs")
        else:
            self._note_problem(self._rerun, "the figures of its earlier rounds")

    # The precoders that the stations really had.

    def _rates_in_windows(self, windows: dict[int, UsageWindow]) -> dict[int, UserRates | None]:
        """Return the rates of the stations' precoder after each of these rounds, in its window."""
        rates: dict[int, UserRates | None] = dict.fromkeys(windows)
        not_in_record = {}
        for number, window in windows.items():
            samples = self._downlink.samples(window)
            if samples is None:
                continue
            precoding = self._precoding_from_record(number, samples.basis)
            if precoding:
                rates[number] = self._rate_round(number, precoding, window)
            else:
                not_in_record[number] = window
        if not_in_record:
            for number, precoding in self._precodings_from_rerun(not_in_record):
                rates[number] = self._rate_round(number, precoding, not_in_record[number])
        return rates

    def _rate_round(
        self, number: int, precoding: Precoding, window: UsageWindow
    ) -> UserRates | None:
        """Return a round's rates. The final precoding is kept, as advice rates it once more."""
        samples = self._downlink.samples(window)
        assert samples
        if number == self._last_round == self._final_round:
            self._final_precoding = _CachedPrecoding(samples.basis, precoding)
        return self._downlink.rates(precoding, samples, window)

    def _precoding_from_record(self, number: int, basis: Basis) -> Precoding | None:
        """Return a round's precoding, or None if finding it takes a re-run."""
        record = self._record
        contract = self._setup.plan.contract
        is_last = number == self._last_round
        cached = self._final_precoding
        if is_last and cached and cached.basis is basis:
            return cached.precoding
        if number not in record.outputs:
            return None
        output = record.outputs[number]
        if contract.output != "symbols":
            return self._precoding_of(output, basis, agreed=is_last and record.ended)
        if is_last and contract.target:
            return probing.rzf_if_arrived(self._downlink, output, record.symbol_scales, basis)
        return None

    def _precoding_of(self, output: Array, basis: Basis, agreed: bool) -> Precoding:
        """Return the precoding of a round's weights or precoder, under the power rule.

        `agreed` says that the stations have applied that rule already.
        """
        plan = self._setup.plan
        if plan.precoder_mode and plan.power_rule.agreement_varies() and not agreed:
            # Such an agreement is a search, whose end depends on how stations round its messages.
            output = self.agreeing_stations.with_agreed_powers(output)
            agreed = True
        return self._downlink.of_precoder(output, basis, agreed)

    def _precodings_from_rerun(
        self, windows: dict[int, UsageWindow]
    ) -> Iterator[tuple[int, Precoding]]:
        """Yield the number and the precoding of each of these rounds that a re-run can give."""
        if self._setup.plan.contract.output == "symbols":
            real_outputs = self._outputs_to_check_against(windows)
            precodings = probing.probe_rounds(self._rerun, self._downlink, windows, real_outputs)
            yield from precodings.items()
            return
        for number, precoder in self.rerun_outputs():
            if number not in windows:
                continue
            samples = self._downlink.samples(windows[number])
            if samples:
                yield number, self._precoding_of(precoder, samples.basis, agreed=False)

    def _outputs_to_check_against(self, rounds: Collection[int]) -> dict[int, Array]:
        """Return the recorded x of these rounds, and the first that is as late as all of them."""
        outputs = self._record.outputs
        latest_wanted = max(rounds)
        late_enough = min(number for number in outputs if number >= latest_wanted)
        return {
            number: x for number, x in outputs.items() if number in rounds or number == late_enough
        }

    # Alternatives: blocks that never ran.

    def _rates_of_stand_ins(self, exchange: CsiExchange) -> UserRates | None:
        """Return the mean rates of any alternatives that stand in for the block.

        They do so where the block's own precoder is not the one that a network would use, as when
        its stations expected another delay than they had.
        """
        setup = self._setup
        alternatives = self._timing.alternatives(
            exchange, setup.plan.expectation, self._record.csi, setup.scenario
        )
        if not alternatives:
            return None
        return self._mean_rates(alternatives, self.window(exchange))

    def _mean_rates(
        self, alternatives: list[AlternativeTiming], reported_window: UsageWindow
    ) -> UserRates | None:
        """Return the mean rates of alternatives whose stations all expect the same."""
        setups = self._setups_of(alternatives)
        windows = [alternative.window for alternative in alternatives]
        precodings = self._alternative_precodings(setups, windows)
        if precodings is None:
            return None

        # Each is the same time past its own measurement, so they can be rated as one larger batch.
        doubts = precodings[0].doubts
        if alternatives[0].doubt:
            doubts += (alternatives[0].doubt,)
        response = join_batches([precoding.response for precoding in precodings])
        joined = Precoding(response, doubts, precodings[0].alpha)
        downlink = self._downlink_of(setups[0])
        samples = downlink.samples(windows[0])
        assert samples
        rates = downlink.rates(joined, samples, reported_window)
        if rates is None or len(rates.by_draw) == 1:  # one row is a mean over all draws already
            return rates
        users = rates.by_draw.shape[1]
        by_alternative = rates.by_draw.reshape(len(alternatives), -1, users)
        return rates._replace(by_draw=by_alternative.mean(0))

    def _setups_of(self, alternatives: list[AlternativeTiming]) -> list[BlockSetup]:
        """Return what the stations would be given in each alternative, one after the other."""
        plan = replace(self._setup.plan, expectation=alternatives[0].expectation)
        setups: list[BlockSetup] = []
        for alternative in alternatives:
            scenario = self._timing.measure(
                self._setup.scenario, alternative.expectation, alternative.measured_s
            )
            setup = replace(self._setup, plan=plan, scenario=scenario)
            if setups:  # as in a later block, the stations only measure again
                setup = replace(setup, changed=frozenset({"data"}), csi_held=True)
            setups.append(setup)
        return setups

    def _alternative_precodings(
        self, setups: list[BlockSetup], windows: list[UsageWindow]
    ) -> list[Precoding] | None:
        """Return the last round's precoding for each setup, or None if any cannot be found."""
        last = self._last_round
        if self._rerun.has_earlier_blocks:  # learn whether a re-run must go through those too
            self._rerun.repeat({last: self._record.outputs[last]})

        precodings = []
        reruns = self._rerun.alternatives(setups)
        for setup, window, rerun in zip(setups, windows, reruns, strict=True):
            downlink = self._downlink_of(setup)
            samples = downlink.samples(window)
            if samples is None:
                return None
            precoding = None
            if setup.plan.contract.output == "symbols":
                probed = probing.probe_rounds(rerun, downlink, {last: window}, real_outputs={})
                precoding = probed.get(last)
            else:
                output = dict(rerun.outputs(real_scenario, last, key="real")).get(last)
                if output is not None:
                    precoding = downlink.of_precoder(output, samples.basis, self._record.ended)
            if precoding is None:
                self._note_problem(rerun, "its rates at other ages or under other rules")
                return None
            precodings.append(precoding)
        return precodings

    @property
    def _last_round(self) -> int:
        """Return the number of the latest round in the record, which may still grow."""
        return len(self._record.rounds)

    def _downlink_of(self, setup: BlockSetup) -> Downlink:
        return Downlink(setup.scenario, setup.plan.power_rule, self._settings, self._record.number)

    def _note_problem(self, rerun: BlockRerun, missing: str) -> None:
        cause = f"failed ({rerun.failure})" if rerun.failure else "gave another result"
        self.problems[f"The scheme {cause} when it was run again, so {missing} are unknown."] = None
