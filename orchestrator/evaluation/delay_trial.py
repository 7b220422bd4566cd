"""A trial of the first block, from which stations learn the delay that they should expect."""

from dataclasses import replace

from bsnode.errors import InputError, RzfError
from orchestrator.evaluation.rerun import Rerun
from orchestrator.evaluation.times import BlockTimes
from orchestrator.options.schemes import short_name
from orchestrator.options.settings import Settings
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.csi_timing import CsiExchange, CsiExpectation, CsiTiming, TrialLength
from orchestrator.planning.plan import BlockSetup, Plan
from orchestrator.record.blocks import BlockRecord, ClusterLayout, RoundRecord
from orchestrator.record.messages import SentHop
from orchestrator.world.scenario import Scenario


def find_expectation(
    plan: Plan, scenario: Scenario, cabling: Cabling, timing: CsiTiming, settings: Settings
) -> CsiExpectation:
    """Return what the stations should expect. A trial is run only if that hangs on the delay."""
    length = timing.trial_length(cabling.takes_time)
    if length is None:
        return timing.expect(CsiExchange(), scenario)

    plan = replace(plan, expectation=timing.before_trial())
    setup = BlockSetup(0, plan, timing.measure(scenario, plan.expectation, measured_s=0.0))
    record = BlockRecord.begun(setup, ClusterLayout.of(plan), cabling)
    times = BlockTimes(record, settings, CsiExchange(), timed=True)
    for hops in _trial_rounds(setup, length):
        times.play(RoundRecord.counted(hops, cabling))
    return timing.expect(times.stop().exchange, scenario)


def _trial_rounds(setup: BlockSetup, length: TrialLength) -> list[list[SentHop]]:
    try:
        rerun = Rerun(setup.plan, setup.scenario)
        return list(rerun.whole_block()) if length == "block" else [rerun.first_round_messages()]
    except RzfError:
        raise
    except Exception as error:  # a plug-in may raise anything
        name = short_name(setup.plan.method.algorithm)
        raise InputError(
            f"{name} failed in the trial that finds its delay ({type(error).__name__}: {error}); "
            "mend the scheme, or give the delay as --age-ms"
        ) from None
