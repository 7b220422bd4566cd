"""When channel state information (CSI) is measured, and when it is used. No other module knows.

A coherence block's pilots are at time 0. The stations then exchange messages, which takes the
delay. Their precoder is used from then on. A plain run rates it at that one moment. With
`--whole-carrier`, a run models a network in service, on all its frequencies and at all times. So
the precoder stays in use until the next one arrives. That is after `share_every` blocks, when the
stations share their CSI again.

    pilots        the precoder is ready            the next one is ready
      |-- delay --|-- block --|-- block --|-- block --|        with share_every = 3
      |-- age_s --|----------- duration_s ------------|        the `UsageWindow`

A run of one block stands for a long run (`time.stands_for_longer`), and its block has that whole
window. In a run of many blocks, each block has its own part of it. Stations plan by `share_every`,
but are rated by `blocks_per_sharing`, the mean number of blocks that shared CSI really serves.
That is fewer if new statistics bring new CSI early, and more on a channel that never changes.

CSI ages on its way only if the channel moves (`time.moves`): users have a speed, or it is a trace.

`CsiTiming` is for schemes that use one measurement. `RefreshedCsiTiming` is for those whose
stations measure their own channels a second time just before they transmit, so that only the CSI
from their neighbours is old. A run uses either like this:

1. Stations that predict or measure again must know the delay beforehand. They get it from a trial:
   a run of the first block, or of its first round of messages, that is timed and then thrown away.
   `trial_length` says whether one is needed, and `expect` turns its delay into an expectation.
2. Before each block, `prepare` adds any second measurement to the block's scenario.
3. After each block, `window` says when its precoder was used, given the delay that it really had.
   Where rating that precoder would mislead, `alternatives` says what to rate in its place.
"""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from bsnode.algorithms import Contract
from orchestrator.options.settings import TimeSettings
from orchestrator.world.scenario import LocalCsi, Scenario
from orchestrator.world.timeline import LookAhead
from orchestrator.world.true_channel import UsageWindow

LEAST_USEFUL_CORRELATION = 0.01  # shared CSI that has aged below this is not worth sending
AGE_TOLERANCE = 0.05  # the share by which an age may differ from the one that stations expected

TrialLength = Literal["round", "block"]


class CsiExchange(NamedTuple):
    """The messages of one block, as far as they age its CSI. Those of statistics do not count."""

    delay_s: float = 0.0  # from the pilots until the precoder is ready
    shares_csi: bool = False  # some messages were about the channel
    sends_messages: bool = False  # some were about the channel, or about the users' symbols
    local_s: float = 0.0  # for which a station then computes on its own newest CSI, with no message

    @property
    def total_s(self) -> float:
        """Return the time from the pilots until the last precoder is ready."""
        return self.delay_s + self.local_s


class CsiUse(NamedTuple):
    """How old the measurements are that a block uses, and for how long its new ones will serve."""

    blocks_held: int = 0  # blocks since the pilots of the shared CSI that is in use
    # Blocks since the stations last measured anything, whether they shared it or not. It is 0
    # except in a block that has new symbols or statistics, but no new channel.
    local_blocks_held: int = 0
    # For how many blocks the CSI and the statistics that are sent in this block will serve. It is 0
    # if none are sent. It is None if they would serve on after the run's last block, for as long as
    # the options say. For CSI that needs `time.stands_for_longer`, and new CSI in this very block.
    blocks_for_csi: int | None = None
    blocks_for_statistics: int | None = None


class CsiExpectation(NamedTuple):
    """What stations are told beforehand of when their CSI will be used."""

    look_ahead: LookAhead = LookAhead()  # how far they predict
    # The rest is only for stations that measure a second time.
    delay_s: float = 0.0  # of their exchange of messages
    age_s: float = 0.0  # of the shared CSI at the second measurement, on average
    correlation: float = 1.0  # between the two measurements
    shares_csi: bool = True  # if false, the stations share their statistics alone


class AlternativeTiming(NamedTuple):
    """A block as it would have gone with another expectation, or a later second measurement."""

    expectation: CsiExpectation
    measured_s: float  # the time of the second measurement
    window: UsageWindow  # when its precoder is used
    doubt: str | None = None  # why its rate is only an estimate of the real block's


class CsiTiming:
    """The times of a scheme whose stations use one measurement."""

    def __init__(self, time: TimeSettings) -> None:
        self.time = time

    def trial_length(
        self, cables_take_time: bool, computing_takes_time: bool
    ) -> TrialLength | None:
        """Return how much of a block must be tried to learn the delay, or None for no trial."""
        if not self.time.predicts:
            return None
        if (cables_take_time or computing_takes_time) and self.time.fixed_age_s is None:
            return "block"
        return "round"  # it only has to show whether the stations send anything

    def before_trial(self) -> CsiExpectation:
        """Return what stations expect in a trial."""
        return CsiExpectation()

    def expect(self, trial: CsiExchange, scenario: Scenario) -> CsiExpectation:
        """Return what stations should expect, after a trial with this exchange.

        Stations that predict do so for the middle of their precoder's use.
        """
        time = self.time
        if not time.predicts:
            return CsiExpectation()
        if time.deadline_ms:  # an iterative scheme is cut off at its deadline
            trial = trial._replace(delay_s=min(trial.delay_s, time.deadline_ms / 1e3))
        middle_s = self._age_on_arrival_s(trial)
        if time.whole_carrier:
            blocks = time.share_every if trial.shares_csi else 1
            middle_s += blocks * time.block_s / 2
        return CsiExpectation(LookAhead(shared_s=middle_s, local_s=self._local_look_ahead_s()))

    def prepare(self, scenario: Scenario, expectation: CsiExpectation, csi: CsiUse) -> Scenario:
        """Return the scenario with any second measurement that stations make in this block."""
        return scenario

    def shared_window(self, exchange: CsiExchange, csi: CsiUse) -> UsageWindow:
        """Return when a precoder is used that has only the CSI of the pilots at time 0."""
        time = self.time
        age_s = self._age_on_arrival_s(exchange) + csi.blocks_held * time.block_s
        if not time.whole_carrier:
            return UsageWindow(age_s, duration_s=0.0)
        stands_for_later_blocks = csi.blocks_for_csi is None
        if stands_for_later_blocks and exchange.shares_csi:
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
        on_a_carrier = CsiTiming(replace(self.time, whole_carrier=True))
        return on_a_carrier.shared_window(exchange, csi)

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
        """Return how old the CSI is when the precoder is ready."""
        if not exchange.sends_messages:
            return exchange.local_s  # a station's own CSI ages only while it computes
        if self.time.fixed_age_s is not None:
            return self.time.fixed_age_s
        return exchange.delay_s

    def _local_look_ahead_s(self) -> float:
        """Return how far to predict a measurement that is used at once: to its use's middle."""
        if self.time.whole_carrier:
            return self.time.block_s / 2
        return 0.0


class RefreshedCsiTiming(CsiTiming):
    """The times of a scheme whose stations measure their own CSI again in every block.

    Such a scheme is designed for the age of the shared CSI. Where that serves several blocks, the
    design is for the middle one.
    """

    def __init__(self, time: TimeSettings, on_statistics: bool, may_fall_back: bool) -> None:
        """A scheme that works `on_statistics` shares those alone, and no CSI.

        One that `may_fall_back` does the same whenever shared CSI would be too old to help.
        """
        super().__init__(time)
        self._on_statistics = on_statistics
        self._may_fall_back = may_fall_back

    def trial_length(
        self, cables_take_time: bool, computing_takes_time: bool
    ) -> TrialLength | None:
        if computing_takes_time and self.time.moves:
            return "round"
        delay_matters = self.time.moves and not self._on_statistics
        if delay_matters and cables_take_time and self.time.fixed_age_s is None:
            # The built-in `team` has only one round. If a scheme takes more, its delay is longer
            # than foreseen, and `alternatives` rates a design for the real one.
            return "round"
        return None

    def before_trial(self) -> CsiExpectation:
        if self._on_statistics:
            return CsiExpectation(correlation=0.0, shares_csi=False)
        return CsiExpectation()

    def expect(self, trial: CsiExchange, scenario: Scenario) -> CsiExpectation:
        delay_s = trial.delay_s
        if self.time.fixed_age_s is not None:
            delay_s = self.time.fixed_age_s
        expectation = self._designed_for(delay_s, scenario)
        if not self.time.predicts:
            return expectation
        local_s = trial.local_s + self._local_look_ahead_s()
        look_ahead = LookAhead(shared_s=expectation.age_s + local_s, local_s=local_s)
        return expectation._replace(look_ahead=look_ahead)

    def prepare(self, scenario: Scenario, expectation: CsiExpectation, csi: CsiUse) -> Scenario:
        return self.measure(scenario, expectation, self._measured_s(expectation, csi))

    def measure(
        self, scenario: Scenario, expectation: CsiExpectation, measured_s: float
    ) -> Scenario:
        local_csi = LocalCsi(measured_s, expectation.look_ahead.local_s, expectation.correlation)
        if scenario.local_csi:  # an earlier call has split its errors as below, so keep that split
            local_csi = local_csi._replace(extra_errors=scenario.local_csi.extra_errors)
            return scenario.replace_keeping_cache(local_csi=local_csi)
        if scenario.errors is None or scenario.local_errors is None:  # nobody predicts
            return scenario.replace_keeping_cache(local_csi=local_csi)
        # A prediction from the second measurement has a smaller error covariance than the shared
        # one. The difference is the covariance of what a station knows and its neighbours do not.
        # That becomes `extra_errors`, and `errors` keeps what not even the station itself knows.
        if expectation.shares_csi:
            local_csi = local_csi._replace(extra_errors=scenario.errors - scenario.local_errors)
        return replace(scenario, local_csi=local_csi, errors=scenario.local_errors)

    def window(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse
    ) -> UsageWindow:
        """Return when the block's precoder is used, which is for one block at most."""
        time = self.time
        shared = self.shared_window(exchange, csi)
        if not self._shared_csi_ages(exchange, expectation):
            age_s = self._measured_s(expectation, csi) + csi.local_blocks_held * time.block_s
        elif time.stands_for_longer:
            age_s = shared.age_s + self._to_the_middle_s(time.blocks_per_sharing)
        else:
            age_s = shared.age_s
        return UsageWindow(age_s + exchange.local_s, min(shared.duration_s, time.block_s))

    def window_on_a_carrier(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse
    ) -> UsageWindow:
        age_s = expectation.age_s + csi.local_blocks_held * self.time.block_s
        return UsageWindow(age_s, self.time.block_s)

    def alternatives(
        self, exchange: CsiExchange, expectation: CsiExpectation, csi: CsiUse, scenario: Scenario
    ) -> list[AlternativeTiming]:
        """Return the blocks whose mean rate stands for this one's, or none if its own will do.

        Its own will not do if the delay was not the one that the stations designed for. Nor will it
        if the block stands for several, in each of which the shared CSI has another age.
        """
        if not self._shared_csi_ages(exchange, expectation):
            return []
        time = self.time
        window = self.window(exchange, expectation, csi)
        delay_s = self._age_on_arrival_s(exchange)
        extra_delay_s = delay_s - expectation.delay_s
        as_foreseen = abs(extra_delay_s) <= AGE_TOLERANCE * window.age_s
        stands_for_several = csi.blocks_for_csi is None and time.share_every > 1
        if as_foreseen and not stands_for_several:
            return []

        doubt = None
        if not as_foreseen:
            # Design for the real delay. Any prediction was made before that was known, so it keeps
            # its look-ahead.
            design = self._designed_for(delay_s, scenario)
            expectation = design._replace(look_ahead=expectation.look_ahead)
            if not time.predicts:  # or else the result shows `predicted_ms` beside the real age
                doubt = (
                    f"CSI was {1e3 * window.age_s:.3g} ms old, not "
                    f"{1e3 * (window.age_s - extra_delay_s):.3g} as foreseen, and this is a design "
                    "for that age"
                )

        ages_s = {window.age_s}
        if stands_for_several:
            # Two-point Gaussian quadrature: the mean age, plus and minus its standard deviation.
            spread_s = math.sqrt((time.blocks_per_sharing**2 - 1) / 12) * time.block_s
            ages_s = {window.age_s - spread_s, window.age_s + spread_s}

        since_measurement_s = csi.local_blocks_held * time.block_s + exchange.local_s
        alternatives = []
        for age_s in sorted(ages_s):
            measured_s = age_s - since_measurement_s
            window_at_age = window._replace(age_s=age_s)
            alternatives.append(AlternativeTiming(expectation, measured_s, window_at_age, doubt))
        return alternatives

    def without_delay(self, expectation: CsiExpectation) -> AlternativeTiming | None:
        if not expectation.age_s:
            return None
        return AlternativeTiming(CsiExpectation(), measured_s=0.0, window=UsageWindow())

    def _designed_for(self, delay_s: float, scenario: Scenario) -> CsiExpectation:
        """Return the expectation for an exchange with this delay, but with no look-ahead."""
        if self._on_statistics:
            return self.before_trial()
        age_s = delay_s + self._to_the_middle_s(self.time.share_every)
        correlation = scenario.channel.ageing.correlation(age_s)
        too_old = abs(correlation) < LEAST_USEFUL_CORRELATION and not self.time.predicts
        if too_old and self._may_fall_back:
            return CsiExpectation(delay_s=delay_s, age_s=age_s, correlation=0.0, shares_csi=False)
        return CsiExpectation(delay_s=delay_s, age_s=age_s, correlation=correlation)

    def _measured_s(self, expectation: CsiExpectation, csi: CsiUse) -> float:
        """Return the time of the second measurement, which is when stations expect to transmit."""
        # A block that stands for several is the middle one. An age of 0 leaves no held CSI to allow
        # for: the stations work on statistics, or share CSI in every block with no delay.
        if self.time.stands_for_longer or not expectation.age_s:
            return expectation.age_s
        blocks_since_pilots = csi.blocks_held - csi.local_blocks_held
        return expectation.delay_s + blocks_since_pilots * self.time.block_s

    def _shared_csi_ages(self, exchange: CsiExchange, expectation: CsiExpectation) -> bool:
        """Return whether the precoder rests on shared CSI that has aged on its way."""
        return self.time.moves and exchange.sends_messages and expectation.shares_csi

    def _to_the_middle_s(self, blocks: float) -> float:
        """Return the time from the first of so many blocks to the middle one."""
        return (blocks - 1) * self.time.block_s / 2


def csi_timing(time: TimeSettings, contract: Contract, covariances: str) -> CsiTiming:
    """Return the timing of a scheme with this contract and this value of `--covariances`."""
    if not contract.refreshes_csi:
        return CsiTiming(time)
    # A scheme that accepts the option can be switched to `--covariances statistics`.
    can_work_on_statistics = "covariances" in contract.accepts
    return RefreshedCsiTiming(
        time,
        on_statistics=covariances == "statistics",
        may_fall_back=can_work_on_statistics,
    )
