"""A trial of the first block, from which stations learn the delay that they should expect.

Some schemes predict the channel, or are designed for the age of their CSI. Their stations must
know the delay before the run begins. So the scheme is first run in this process, its messages are
timed on the cables, and its output is thrown away.
"""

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
    """Return what the stations should expect of their CSI's age.

    A trial is run only if that depends on the scheme's messages.
    """
    length = timing.trial_length(cabling.takes_time)
    if length is None:
        return timing.expect(CsiExchange(), scenario)

    trial_plan = replace(plan, expectation=timing.before_trial())
    trial_scenario = timing.measure(scenario, trial_plan.expectation, measured_s=0.0)
    setup = BlockSetup(0, trial_plan, trial_scenario)
    record = BlockRecord.begun(setup, ClusterLayout.of(trial_plan), cabling)
    times = BlockTimes(record, settings, CsiExchange(), always_replay=True)
    for hops in _trial_rounds(setup, length):
        times.play(RoundRecord.counted(hops, cabling))
    return timing.expect(times.stop().exchange, scenario)


def _trial_rounds(setup: BlockSetup, length: TrialLength) -> list[list[SentHop]]:
    """Run a whole block or only its first round, and return each round's messages."""
    try:
        rerun = Rerun(setup.plan, setup.scenario)
        if length == "block":
            return list(rerun.whole_block_messages())
        return [rerun.first_round_messages()]
    except RzfError:
        raise
    except Exception as error:  # a plug-in may raise anything
        name = short_name(setup.plan.method.algorithm)
        raise InputError(
            f"{name} failed in the trial that finds its delay ({type(error).__name__}: {error}); "
            "mend the scheme, or give the delay as --age-ms"
        ) from None
