"""`retime`: the figures that a finished run would have had with other cables or processors.

Theory of operation
-------------------
No daemon runs. The result holds a record of every message that the run sent, and that record goes
through the same evaluation as in the run itself, but with the new cables.

Times and loads need the record alone. Rates also need each block's channel, because slower cables
make the CSI older, and may make a round miss a deadline. The rates come about in one of three ways:

1. The changed options cannot affect them. The recorded rates are kept.
2. They can, so `reconstruction` draws or reads the channels again, and the rates are found anew.
3. The channels cannot be made again. A rate is then kept if it cannot have changed. Otherwise it is
   left out, and the result says why.

The messages are always the recorded ones. If a new run would send others, or if that cannot be
told, the result warns of it.
"""

import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any

from bsnode.errors import InputError
from orchestrator.evaluation import remarks
from orchestrator.evaluation.block import BlockEvaluation
from orchestrator.evaluation.loads import OVERLOAD_WARNING_START
from orchestrator.evaluation.processor_loads import BUSY_PROCESSOR_WARNING_START
from orchestrator.evaluation.run import (
    BlockEnding,
    RadioFigures,
    RunEvaluation,
    show_block,
    write_costs,
    write_times,
)
from orchestrator.options.groups import (
    BackhaulOptions,
    CableOptions,
    CarrierOptions,
    ComputingOptions,
    RadioOptions,
)
from orchestrator.options.schemes import no_effect_notes
from orchestrator.options.settings import Settings
from orchestrator.planning.plan import BlockSetup
from orchestrator.readers.sources import source_options
from orchestrator.results.measured_load import write_measured_mbps
from orchestrator.results.result import RunResult
from orchestrator.results.schema import FINISHED_STATUSES, BlockSummary, ResultData, Round
from orchestrator.results.totals import stored_contract, sum_totals
from orchestrator.results.uploads import Uploads
from orchestrator.runs.reconstruction import (
    OtherInputsError,
    SetupReconstructor,
    UnknownInputsError,
)
from orchestrator.runs.shaped_cables import OWN_TIME_WARNING_START
from orchestrator.runs.stored_run import StoredRun
from orchestrator.spec import Spec, parse_spec

OPTIONS = [  # that `retime` can change
    *BackhaulOptions.model_fields,
    *CableOptions.model_fields,
    *CarrierOptions.model_fields,
    *RadioOptions.model_fields,
    *ComputingOptions.model_fields,
    "block_ms",
]
OTHER_PLAN_WARNING = (
    "A new run would choose other anchors or another tree for these options, and so send other "
    "messages. These are the figures of the recorded ones; run it again for a new run's."
)
UNCHECKED_WARNING_START = "A new run may send other messages than the recorded ones."
# Warnings that begin like this say that the record may not stand for a new run.
_OTHER_MESSAGES_STARTS = (OTHER_PLAN_WARNING, OtherInputsError.START, UNCHECKED_WARNING_START)
# Warnings that begin like this were about the old cables. They are given again if they still hold.
_OUTDATED_WARNING_STARTS = (
    OVERLOAD_WARNING_START,
    BUSY_PROCESSOR_WARNING_START,
    remarks.CARRIER_WARNING_START,
    OWN_TIME_WARNING_START,
    *_OTHER_MESSAGES_STARTS,
)
# The fields of a round that say what it would have cost to end the block there.
_STOPPING_FIELDS = ("ready_seconds", "ready_bytes", "busiest_mbps")
_RATE_FIELDS = ("sum_rate", "p5_rate")


def retime(result: RunResult, options: dict[str, Any], uploads: Uploads | None = None) -> RunResult:
    """Return a copy of the result, with the figures that it would have under these `options`.

    They must be among `OPTIONS`. If any of them describes the backhaul, then all of the run's own
    backhaul options are dropped. `uploads` holds the input files of a stored run.
    """
    spec = _changed_spec(result.spec, options)
    run = StoredRun(result, spec, _names_backhaul(options), uploads)
    reconstructor = SetupReconstructor(run, uploads)
    try:
        if _needs_channels(run.old_settings, run.settings):
            data = _evaluate(run, reconstructor.setups(), keeps_rates=False)
        else:
            data = _evaluate(run, repeat(None), keeps_rates=True)
    except UnknownInputsError as error:
        data = _evaluate_without_channels(run, error)

    data["warnings"] += _warnings_on_messages(run, reconstructor)
    data["notes"] += _notes_on_dropped_options(run, options)
    if "trace_growth" not in result.arrays:
        data["notes"].append(
            "Release 0.2.0 did not tell headers from numbers, so loads are too high."
        )
    data["warnings"] = list(dict.fromkeys(data["warnings"]))  # each only once, in the same order
    return RunResult(data, result.arrays, result.sources)


def _warnings_on_messages(run: StoredRun, reconstructor: SetupReconstructor) -> list[str]:
    """Return a warning if a new run would send other messages, or if that cannot be told."""
    if any(warning.startswith(_OTHER_MESSAGES_STARTS) for warning in run.result.warnings):
        return [_unchecked_warning("this result was retimed already; retime the original run")]
    if run.cable_file_was_edited:
        return [_unchecked_warning("the run's file of cables has changed since")]

    warnings = []
    try:
        if reconstructor.new_run_has_another_plan():
            warnings.append(OTHER_PLAN_WARNING)
        reconstructor.check_inputs_are_the_same()
    except OtherInputsError as error:
        warnings.append(str(error))
    except UnknownInputsError as error:
        warnings.append(_unchecked_warning(str(error)))
    return warnings


def _unchecked_warning(cause: str) -> str:
    return f"{UNCHECKED_WARNING_START} That could not be checked, because {cause}."


def _notes_on_dropped_options(run: StoredRun, options: dict[str, Any]) -> list[str]:
    """Return a note that names the run's options of the backhaul which no longer hold."""
    dropped = []
    for name in BackhaulOptions.model_fields:
        old_value = getattr(run.old_spec, name)
        if name not in options and old_value != getattr(run.spec, name):
            dropped.append(name)
    if not dropped:
        return []
    return [
        "The new options describe the whole backhaul. Give these of the run's own again if you "
        f"want to keep them: {', '.join(dropped)}."
    ]


def _names_backhaul(options: dict[str, Any]) -> bool:
    """Return whether the options describe a backhaul anew. A factor only scales the run's own."""
    return any(name in BackhaulOptions.model_fields for name in options.keys() - {"rate_factor"})


def _changed_spec(old_options: dict[str, Any], options: dict[str, Any]) -> Spec:
    """Return the spec with the new options, and without the old ones that those replace."""
    for name in options:
        if name not in OPTIONS:
            raise InputError(f"a replay cannot change {name}; it takes {', '.join(OPTIONS)}")

    dropped_options: list[str] = []
    if _names_backhaul(options):
        dropped_options += BackhaulOptions.model_fields
    if "topology" in options and options["topology"] not in ("ring", "chain"):
        dropped_options.append("cable_order")  # no other topology has an order

    # They are set to their defaults and not just left out, or the preset would bring them back.
    defaults = {}
    for name in dropped_options:
        defaults[name] = Spec.model_fields[name].get_default(call_default_factory=True)
    return parse_spec(old_options | defaults | source_options(None, options))


def _needs_channels(old: Settings, new: Settings) -> bool:
    """Return whether rates must be found anew, which takes each block's channel."""
    if new.rates == "none":
        return False
    if new.rates == "rounds":
        return True
    rates_depend_on_delay = new.time.reports_age or new.time.deadline_ms
    return bool(rates_depend_on_delay) or not _have_same_receivers(old, new)


def _have_same_receivers(old: Settings, new: Settings) -> bool:
    """Return whether the same precoder, with CSI of the same age, gives the same rates."""
    if old.receiver != new.receiver or old.radio != new.radio:
        return False
    if new.radio.flight_times and old.carrier.precoder_khz != new.carrier.precoder_khz:
        return False
    # This product says how much the channel varies across the band that one precoder serves.
    old_selectivity = old.carrier.delay_spread_ns * old.carrier.precoder_khz
    new_selectivity = new.carrier.delay_spread_ns * new.carrier.precoder_khz
    return old_selectivity == new_selectivity


def _recorded_rates_hold(old: Settings, new: Settings) -> bool:
    """Return whether the rates at the blocks' ends are sure to be the same under both settings."""
    if not _have_same_receivers(old, new):
        return False
    if not new.time.moves or old == new:
        return True
    if new.time.fixed_age_s is None:  # the CSI's age follows the cables' delay
        return False
    # How long statistics hold matters only to the loads.
    return replace(new.time, statistics_blocks=old.time.statistics_blocks) == old.time


def _evaluate_without_channels(run: StoredRun, error: UnknownInputsError) -> ResultData:
    """Return the new figures of a run whose channels are not known, and say what is missing."""
    if isinstance(error, OtherInputsError):
        data = _evaluate(run, repeat(None), keeps_rates=False)
        data["warnings"].append(str(error))
        return data

    keeps_rates = _recorded_rates_hold(run.old_settings, run.settings)
    data = _evaluate(run, repeat(None), keeps_rates)
    if not keeps_rates:
        data["notes"].append(f"Its rates would change, and were left out, because {error}.")
    elif run.settings.time.deadline_ms and run.settings != run.old_settings:
        data["notes"].append(f"The figures at the deadline were left out, because {error}.")
    return data


def _evaluate(run: StoredRun, setups: Iterator[BlockSetup | None], keeps_rates: bool) -> ResultData:
    """Return a copy of the result's document, with all that depends on the cables found anew.

    `setups` yields each block's inputs, from which its rates are found. Where it yields None, the
    recorded rates stay if `keeps_rates`, and are otherwise left out.
    """
    data: ResultData = json.loads(json.dumps(run.result.data))  # a copy, faster than deepcopy
    if run.has_other_cables:
        _forget_losses(data)
    nothing_changed = run.settings == run.old_settings and not run.has_other_cables
    old_summaries = iter(data["blocks"])  # there is one for each block that was closed
    data["blocks"] = []

    evaluation = RunEvaluation(run.settings)
    shown_block = None
    shown_summary = None
    unfinished_block = None
    for index, (stored, setup) in enumerate(zip(run.blocks, setups, strict=False)):
        block = evaluation.begin(run.record(index, setup))
        block.catch_up()
        rows = data["rounds"][run.rows_of(index)]
        if setup:
            _retime_rows_with_inputs(block, rows)
        else:
            _retime_rows_without_inputs(block, rows, keeps_rates, nothing_changed)

        summary = None
        if stored.fate == "abandoned":
            evaluation.abandon(block)
        elif stored.fate == "open":
            unfinished_block = block
        else:
            old_summary = next(old_summaries)
            has_finished = old_summary["status"] in FINISHED_STATUSES
            if setup and has_finished and run.settings.rates != "none":
                radio = evaluation.radio_figures(block, rows)
            elif keeps_rates:
                radio = _recorded_radio_figures(old_summary, nothing_changed)
            else:
                radio = RadioFigures()
            summary = evaluation.close(block, rows, _ending_of(old_summary), radio)
            data["blocks"].append(summary)

        if shown_block is None or stored.number == run.shown_number:
            shown_block = block
            shown_summary = summary

    assert shown_block is not None
    data["spec"] = run.spec.model_dump(mode="json")
    data["backhaul"]["modelled_seconds"] = sum_totals(data["rounds"])["modelled_seconds"]
    data["backhaul"].pop("testbed_seconds", None)  # it was measured on the old cables
    _renew_remarks(data, run, shown_block, shown_summary)
    show_block(data, shown_summary)
    evaluation.write_into(data, shown_block, unfinished_block)
    if _measurements_hold(run):
        write_measured_mbps(data["backhaul"])
    return data


def _measurements_hold(run: StoredRun) -> bool:
    """Return whether the cables are still those on which the run's time was measured."""
    old = run.old_settings.cables
    new = run.settings.cables
    if run.has_other_cables or old.by_position != new.by_position or old.multicast != new.multicast:
        return False
    # The result may itself have been retimed onto other cables.
    cables = run.result.backhaul.get("cables", [])
    return any(cable.get("measured_mbps") is not None for cable in cables)


def _retime_rows_with_inputs(block: BlockEvaluation, rows: list[Round]) -> None:
    """Give the rounds of a block with known inputs their new times, and clear their old rates."""
    for row in rows:
        _remove_fields(row, (*_STOPPING_FIELDS, *_RATE_FIELDS))
    write_times(block, rows)


def _retime_rows_without_inputs(
    block: BlockEvaluation, rows: list[Round], keeps_rates: bool, nothing_changed: bool
) -> None:
    """Give the rounds of a block with unknown inputs their new times, and clear what is stale."""
    write_costs(block, rows)
    for row in rows:
        if not nothing_changed:
            # To find these anew, the stations' agreement on power would have to be run again.
            _remove_fields(row, _STOPPING_FIELDS)
        if "sum_rate" in row and not keeps_rates:
            row["sum_rate"] = None
            row["p5_rate"] = None


def _remove_fields(row: Round, names: tuple[str, ...]) -> None:
    for name in names:
        row.pop(name, None)  # type: ignore[misc]


def _ending_of(summary: BlockSummary) -> BlockEnding:
    """Return how a recorded block ended, which does not depend on the cables."""
    within_1_percent = summary["within_1_percent"]
    return BlockEnding(
        summary["status"],
        summary["reference_throughput"],
        within_1_percent["round"] if within_1_percent else None,
        summary["rounds_to_tol"],
        summary["hand_overs"],
    )


def _recorded_radio_figures(summary: BlockSummary, nothing_changed: bool) -> RadioFigures:
    """Return a block's recorded rates. Those that depend on times stay only if nothing changed."""
    radio = RadioFigures(summary["rate"], summary["reference_rate"], age_ms=summary.get("age_ms"))
    if nothing_changed:
        return radio._replace(deadline=summary["deadline"], best_round=summary.get("best_round"))
    return radio


def _forget_losses(data: ResultData) -> None:
    """Clear the counts of messages that were sent again, since the new cables lose none."""
    for counts in (data["backhaul"], *data["backhaul"]["links"], *data["rounds"]):
        counts["modelled_resent_bytes"] = 0


def _renew_remarks(
    data: ResultData, run: StoredRun, shown_block: BlockEvaluation, summary: BlockSummary | None
) -> None:
    """Replace the notes, and those of the warnings that were about the old cables."""
    data["notes"] = [
        f"Replayed from run {run.result.id}, with its anchors, trees and messages.",
        *shown_block.record.cabling.graph.notes,
        *no_effect_notes(run.spec, stored_contract(data), only=OPTIONS),
        *remarks.notes_on(shown_block, summary),
    ]
    data["warnings"] = [
        warning for warning in data["warnings"] if not warning.startswith(_OUTDATED_WARNING_STARTS)
    ]
    if run.spec.receiver != run.old_spec.receiver:
        data["warnings"] = [
            warning for warning in data["warnings"] if remarks.RECEIVER_WARNING_WORDS not in warning
        ]
    if summary:
        data["warnings"] += remarks.carrier_warning(shown_block, summary)
        data["warnings"] += remarks.receiver_warning(shown_block, summary)
