"""A trial of the first block, from which stations learn the delay that they should expect.

Some schemes predict the channel, or are designed for the age of their CSI. Their stations must
know the delay before the run begins. So the scheme is first run in this process, its messages and
its work are timed, and its output is thrown away.
"""

from collections.abc import Hashable
from dataclasses import replace

from bsnode import algorithms
from bsnode.errors import InputError, RzfError
from bsnode.rounds.failures import describe_failure
from orchestrator.evaluation.rerun import Rerun
from orchestrator.evaluation.times import BlockTimes
from orchestrator.options.schemes import short_name
from orchestrator.options.settings import Settings
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.csi_timing import CsiExchange, CsiExpectation, CsiTiming, TrialLength
from orchestrator.planning.plan import BlockSetup, Plan
from orchestrator.record.blocks import Activity, BlockRecord, ClusterLayout, RoundRecord
from orchestrator.world.drop import Drop
from orchestrator.world.scenario import Scenario
from orchestrator.world.timeline import LookAhead

CACHED_TRIALS = 16  # of one drop

Trials = dict[Hashable, list[Activity]]  # each round's messages and work, by what decides them


def find_expectation(
    plan: Plan,
    scenario: Scenario,
    cabling: Cabling,
    timing: CsiTiming,
    settings: Settings,
    drop: Drop | None = None,
) -> CsiExpectation:
    """Return what the stations should expect of their CSI's age.

    A trial is run only if that depends on the scheme's messages. If the scenario is the first block
    of a `drop`, other runs on that drop share the trial's messages, and only time them anew.
    """
    computing_takes_time = settings.computing.is_limited and plan.contract.counts_operations
    length = timing.trial_length(cabling.takes_time, computing_takes_time)
    if length is None:
        return timing.expect(CsiExchange(), scenario)

    def expectation_after_trial(before: CsiExpectation, trials: Trials | None) -> CsiExpectation:
        trial_plan = replace(plan, expectation=before)
        setup = BlockSetup(0, trial_plan, timing.measure(scenario, before, measured_s=0.0))
        record = BlockRecord.begun(setup, ClusterLayout.of(trial_plan, scenario.network), cabling)
        times = BlockTimes(record, settings, CsiExchange(), always_replay=True)
        if trials is None:
            rounds = _trial_rounds(setup, length)
        else:
            rounds = _shared_trial_rounds(setup, length, trials)
        for activity in rounds:
            times.play(RoundRecord.counted(activity, cabling))
        return timing.expect(times.stop().exchange, scenario)

    shared_trials = None
    if drop and algorithms.is_built_in(plan.method.algorithm):  # a plug-in may not repeat itself
        shared_trials = drop.first.derived(_latest_trials)
    expectation = expectation_after_trial(timing.before_trial(), shared_trials)
    if computing_takes_time and plan.contract.refreshes_csi and expectation.age_s:
        # Designing for old CSI can take more work than the first trial's fresh CSI did.
        return expectation_after_trial(expectation._replace(look_ahead=LookAhead()), None)
    return expectation


def _latest_trials(scenario: Scenario) -> Trials:
    """Return an empty cache, which `Scenario.derived` then keeps for all runs on the scenario."""
    return {}


def _shared_trial_rounds(setup: BlockSetup, length: TrialLength, trials: Trials) -> list[Activity]:
    """Return a trial's rounds, from an earlier trial if its stations had the same plan."""
    plan = setup.plan
    conditions = plan.conditions
    key = (
        plan.method.model_dump_json(),
        conditions.shared_cables,
        conditions.whole_carrier,
        conditions.hardening,
        length,
    )
    rounds = trials.pop(key, None) or _trial_rounds(setup, length)
    trials[key] = rounds
    for oldest in list(trials)[:-CACHED_TRIALS]:
        del trials[oldest]
    return rounds


def _trial_rounds(setup: BlockSetup, length: TrialLength) -> list[Activity]:
    """Run a whole block or only its first round, and return each round's messages and work."""
    try:
        rerun = Rerun(setup.plan, setup.scenario)
        if length == "block":
            return list(rerun.whole_block())
        return [rerun.first_round()]
    except RzfError:
        raise
    except Exception as error:  # a plug-in may raise anything
        name = short_name(setup.plan.method.algorithm)
        raise InputError(
            f"{name} failed in the trial that finds its delay ({describe_failure(error)}); "
            "mend the scheme, or give the delay as --age-ms"
        ) from None
