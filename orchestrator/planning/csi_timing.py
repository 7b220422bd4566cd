"""When CSI is measured, and when it is used. No other module knows.

A block's pilots are at time 0. The stations then exchange messages, which takes the delay. Their
precoder is used from then on. A plain run rates it at that one moment. With `--whole-carrier`, a
run stands for a network in service, so the precoder stays in use until the next one arrives.

    pilots        the precoder is ready            the next one is ready
      |-- delay --|-- block --|-- block --|-- block --|        with share_every = 3
      |-- age_s --|----------- duration_s ------------|        one block that stands for a long run

In a run of many blocks, each block has its own part of that window. `CsiTiming` is for schemes that
use one measurement. `RefreshedCsiTiming` is for those whose stations measure their own channels
again just before they transmit, so that only the CSI from their neighbours is old.

Stations that predict or measure again must know the delay beforehand. They get it from a trial:
a run of the first block, or of its first round of messages, that is timed and then thrown away.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from bsnode.algorithms import Contract
from orchestrator.options.settings import TimeSettings
from orchestrator.world.scenario import LocalCsi, Scenario
from orchestrator.world.timeline import LookAhead
from orchestrator.world.true_channel import UsageWindow

FORGOTTEN = 0.01  # a correlation below which shared CSI is not worth sending
FORESEEN = 0.05  # the share by which an age may differ from the one that stations expected

TrialLength = Literal["round", "block"]


class CsiExchange(NamedTuple):
    """What a block's messages did to its CSI. An exchange of statistics does not count."""

    delay_s: float = 0.0
    shares_csi: bool = False  # it had messages of the class channel
    sends_messages: bool = False  # it had those, or messages of the class data


class CsiUse(NamedTuple):
    """Which measurements a block uses, and for how many blocks its own will serve.

    A count of 0 means that nothing of that kind is new in this block. None means that it outlasts
    the run, and so serves as long as the options say.
    """

    blocks_held: int = 0  # since the pilots of the CSI that the block uses
    local_blocks_held: int = 0  # since stations last measured anything
    blocks_for_csi: int | None = None
    blocks_for_statistics: int | None = None


class CsiExpectation(NamedTuple):
    """What stations are told beforehand of when their CSI will be used."""

    look_ahead: LookAhead = LookAhead()
    # Only for stations that measure again:
    delay_s: float = 0.0
    age_s: float = 0.0  # of the shared CSI at the second measurement, on average
    correlation: float = 1.0  # between the two
    shares_csi: bool = True  # if false, the stations share their statistics alone


class AlternativeTiming(NamedTuple):
    """A block as it would have gone with another expectation, or a later second measurement."""

    expectation: CsiExpectation
    measured_s: float
    window: UsageWindow
    doubt: str | None = None  # why its rate is only an estimate of the block's


class CsiTiming:
    """The times of a scheme whose stations use one measurement."""

    def __init__(self, time: TimeSettings) -> None:
        self.time = time

    def trial_length(self, cables_take_time: bool) -> TrialLength | None:
        """Return how much of a block must be tried before stations know what to expect."""
        if not self.time.predicts:
            return None
        if cables_take_time and self.time.fixed_age_s is None:
            return "block"
        return "round"  # it only has to show whether they send anything

    def before_trial(self) -> CsiExpectation:
        """Return what stations expect in a trial."""
        return CsiExpectation()

    def expect(self, trial: CsiExchange, scenario: Scenario) -> CsiExpectation:
        """Return what stations should expect. They predict for the middle of a precoder's use."""
        time = self.time
        if not time.predicts:
            return CsiExpectation()
        if time.deadline_ms:  # an iteration stops in time for it
            trial = trial._replace(delay_s=min(trial.delay_s, time.deadline_ms / 1e3))
        middle_s = self._age_on_arrival_s(trial)
        if time.whole_carrier:
            blocks = time.share_every if trial.shares_csi else 1
            middle_s += blocks * time.block_s / 2
        return CsiExpectation(LookAhead(middle_s, self._half_a_block_s()))

    def prepare(self, scenario: Scenario, expectation: CsiExpectation, csi: CsiUse) -> Scenario:
        """Return the scenario with any second measurement that stations make in this block."""
        return scenario

    def shared_window(self, exchange: CsiExchange, csi: CsiUse) -> UsageWindow:
        """Return when a precoder is used that has only the CSI of the pilots at time 0."""
        time = self.time
        age_s = self._age_on_arrival_s(exchange) + csi.blocks_held * time.block_s
        if not time.whole_carrier:
            return UsageWindow(age_s, duration_s=0.0)
        if csi.blocks_for_csi is None and exchange.shares_csi:
            return UsageWindow(age_s, duration_s=time.blocks_per_sharing * time.block_s)
        return UsageWindow(age_s, duration_s=time.block_s)

    def window(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse
    ) -> UsageWindow:
        """Return when the block's precoder is used."""
        return self.shared_window(exchange, csi)

    def window_on_a_carrier(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse
    ) -> UsageWindow:
        """Return when the same precoder would be used on a whole carrier, for a run without one."""
        return CsiTiming(replace(self.time, whole_carrier=True)).shared_window(exchange, csi)

    def alternatives(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse, scenario: Scenario
    ) -> list[AlternativeTiming]:
        """Return the blocks whose mean rate stands for this one's, or none if its own will do."""
        return []

    def without_delay(self, expectation: CsiExpectation) -> AlternativeTiming | None:
        """Return the block as it would go with no delay, if its precoder would then be another."""
        return None

    def measure(
        self, scenario: Scenario, expectation: CsiExpectation, measured_s: float
    ) -> Scenario:
        """Return the scenario in which any second measurement is made at this time."""
        return scenario

    def _age_on_arrival_s(self, exchange: CsiExchange) -> float:
        if not exchange.sends_messages:
            return 0.0  # a station's own CSI is fresh
        if self.time.fixed_age_s is not None:
            return self.time.fixed_age_s
        return exchange.delay_s

    def _half_a_block_s(self) -> float:
        return self.time.block_s / 2 if self.time.whole_carrier else 0.0


class RefreshedCsiTiming(CsiTiming):
    """The times of a scheme whose stations measure their own CSI again in every block.

    Such a scheme is designed for the age of the shared CSI. Where that serves several blocks, the
    design is for the middle one.
    """

    def __init__(self, time: TimeSettings, on_statistics: bool, may_fall_back: bool) -> None:
        """A scheme `on_statistics` shares no CSI. One that `may_fall_back` can be told to."""
        super().__init__(time)
        self._on_statistics = on_statistics
        self._may_fall_back = may_fall_back

    def trial_length(self, cables_take_time: bool) -> TrialLength | None:
        delay_matters = self.time.moves and not self._on_statistics
        if delay_matters and cables_take_time and self.time.fixed_age_s is None:
            return "round"
        return None

    def before_trial(self) -> CsiExpectation:
        if self._on_statistics:
            return CsiExpectation(correlation=0.0, shares_csi=False)
        return CsiExpectation()

    def expect(self, trial: CsiExchange, scenario: Scenario) -> CsiExpectation:
        delay_s = trial.delay_s if self.time.fixed_age_s is None else self.time.fixed_age_s
        expectation = self._designed_for(delay_s, scenario)
        if not self.time.predicts:
            return expectation
        local_s = self._half_a_block_s()
        return expectation._replace(look_ahead=LookAhead(expectation.age_s + local_s, local_s))

    def prepare(self, scenario: Scenario, expectation: CsiExpectation, csi: CsiUse) -> Scenario:
        return self.measure(scenario, expectation, self._measured_s(expectation, csi))

    def measure(
        self, scenario: Scenario, expectation: CsiExpectation, measured_s: float
    ) -> Scenario:
        local = LocalCsi(measured_s, expectation.look_ahead.local_s, expectation.correlation)
        if scenario.local_csi:  # only the moment changes
            return scenario.replace_keeping_cache(
                local_csi=local._replace(extra_errors=scenario.local_csi.extra_errors)
            )
        if scenario.errors is None or scenario.local_errors is None:  # nobody predicts
            return scenario.replace_keeping_cache(local_csi=local)
        # A prediction from the second measurement has a smaller error covariance than the shared
        # one. The difference is the covariance of what a station knows and its neighbours do not.
        if expectation.shares_csi:
            local = local._replace(extra_errors=scenario.errors - scenario.local_errors)
        return replace(scenario, local_csi=local, errors=scenario.local_errors)

    def window(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse
    ) -> UsageWindow:
        time = self.time
        shared = self.shared_window(exchange, csi)
        if not self._shared_csi_ages(exchange, expectation):
            age_s = self._measured_s(expectation, csi) + csi.local_blocks_held * time.block_s
        elif time.stands_for_longer:
            age_s = shared.age_s + self._to_the_middle_s(time.blocks_per_sharing)
        else:
            age_s = shared.age_s
        return UsageWindow(age_s, min(shared.duration_s, time.block_s))

    def window_on_a_carrier(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse
    ) -> UsageWindow:
        age_s = expectation.age_s + csi.local_blocks_held * self.time.block_s
        return UsageWindow(age_s, self.time.block_s)

    def alternatives(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse, scenario: Scenario
    ) -> list[AlternativeTiming]:
        if not self._shared_csi_ages(exchange, expectation):
            return []
        time = self.time
        window = self.window(exchange, expectation, csi)
        delay_s = self._age_on_arrival_s(exchange)
        surprise_s = delay_s - expectation.delay_s
        as_foreseen = abs(surprise_s) <= FORESEEN * window.age_s
        stands_for_several = csi.blocks_for_csi is None and time.share_every > 1
        if as_foreseen and not stands_for_several:
            return []

        doubt = None
        if not as_foreseen:  # a prediction stays what was sent, and only the design changes
            design = self._designed_for(delay_s, scenario)
            expectation = design._replace(look_ahead=expectation.look_ahead)
        if not (as_foreseen or time.predicts):  # a prediction reports the age it was made for
            doubt = (
                f"CSI was {1e3 * window.age_s:.3g} ms old, not "
                f"{1e3 * (window.age_s - surprise_s):.3g} as foreseen, and this is a design for "
                "that age"
            )

        ages_s = {window.age_s}
        if stands_for_several:
            # Two-point Gaussian quadrature: the mean age, plus and minus its standard deviation.
            spread_s = math.sqrt((time.blocks_per_sharing**2 - 1) / 12) * time.block_s
            ages_s = {window.age_s - spread_s, window.age_s + spread_s}
        unmeasured_s = csi.local_blocks_held * time.block_s
        return [
            AlternativeTiming(
                expectation, age_s - unmeasured_s, window._replace(age_s=age_s), doubt
            )
            for age_s in sorted(ages_s)
        ]

    def without_delay(self, expectation: CsiExpectation) -> AlternativeTiming | None:
        if not expectation.age_s:
            return None
        return AlternativeTiming(CsiExpectation(), measured_s=0.0, window=UsageWindow())

    def _designed_for(self, delay_s: float, scenario: Scenario) -> CsiExpectation:
        if self._on_statistics:
            return self.before_trial()
        age_s = delay_s + self._to_the_middle_s(self.time.share_every)
        correlation = scenario.channel.ageing.correlation(age_s)
        too_old = abs(correlation) < FORGOTTEN and not self.time.predicts
        if too_old and self._may_fall_back:
            return CsiExpectation(delay_s=delay_s, age_s=age_s, correlation=0.0, shares_csi=False)
        return CsiExpectation(delay_s=delay_s, age_s=age_s, correlation=correlation)

    def _measured_s(self, expectation: CsiExpectation, csi: CsiUse) -> float:
        """Return the time of the second measurement, which is when stations expect to transmit."""
        if self.time.stands_for_longer or not expectation.age_s:
            return expectation.age_s
        blocks = csi.blocks_held - csi.local_blocks_held
        return expectation.delay_s + blocks * self.time.block_s

    def _shared_csi_ages(self, exchange: CsiExchange, expectation: CsiExpectation) -> bool:
        return self.time.moves and exchange.sends_messages and expectation.shares_csi

    def _to_the_middle_s(self, blocks: float) -> float:
        """Return the time from the first of so many blocks to the middle one."""
        return (blocks - 1) * self.time.block_s / 2


def csi_timing(time: TimeSettings, contract: Contract, covariances: str) -> CsiTiming:
    """Return the timing of a scheme with this contract and this value of `--covariances`."""
    if not contract.refreshes_csi:
        return CsiTiming(time)
    return RefreshedCsiTiming(
        time,
        on_statistics=covariances == "statistics",
        may_fall_back="covariances" in contract.accepts,
    )
