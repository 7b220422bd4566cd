"""A finished run on another backhaul or carrier: its record, through the same evaluation again.

Times and loads need the record alone. Rates also need each block's channel, which `remaking` draws
or reads again. Where that cannot be done, a rate is kept if it cannot have changed, and else it is
left out, with the reason.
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
from orchestrator.evaluation.run import (
    FINISHED_STATUSES,
    BlockEnding,
    RadioFigures,
    RunEvaluation,
    show_block,
    write_times,
)
from orchestrator.options.groups import BackhaulOptions, CableOptions, CarrierOptions
from orchestrator.options.schemes import no_effect_notes
from orchestrator.options.settings import Settings
from orchestrator.planning.plan import BlockSetup
from orchestrator.readers.sources import source_options
from orchestrator.results.result import RunResult
from orchestrator.results.schema import BlockSummary, ResultData, Round
from orchestrator.results.totals import stored_contract, sum_totals
from orchestrator.results.uploads import Uploads
from orchestrator.runs.reconstruction import (
    OtherInputsError,
    SetupReconstructor,
    UnknownInputsError,
)
from orchestrator.runs.stored_run import StoredRun
from orchestrator.spec import Spec, parse_spec

OPTIONS = [
    *BackhaulOptions.model_fields,
    *CableOptions.model_fields,
    *CarrierOptions.model_fields,
    "block_ms",
]
OTHER_PLAN_WARNING = (
    "A new run would choose other anchors or another tree for these options, and so send other "
    "messages. These are the figures of the recorded ones; run it again for a new run's."
)
_OF_A_STOP = ("ready_seconds", "ready_bytes", "busiest_mbps")


def retime(result: RunResult, options: dict[str, Any], uploads: Uploads | None = None) -> RunResult:
    """Return the result with these options. One option of the backhaul replaces them all."""
    spec = _changed_spec(result, options)
    backhaul_given = not set(options).isdisjoint(BackhaulOptions.model_fields)
    run = StoredRun(result, spec, backhaul_given, uploads)
    old, new = run.old_settings, run.settings

    needs_channels = not _radio_is_timeless(old, new) and new.rates != "none"
    needs_channels |= new.rates == "rounds"
    remaker = SetupReconstructor(run, uploads)
    try:
        if needs_channels:
            data = _evaluated(run, remaker.setups(), keeps_rates=False)
        else:
            data = _evaluated(run, repeat(None), keeps_rates=True)
    except UnknownInputsError as error:
        keeps_rates = _has_the_same_ages(run) and not isinstance(error, OtherInputsError)
        data = _evaluated(run, repeat(None), keeps_rates)
        if isinstance(error, OtherInputsError):
            data["warnings"].append(str(error))
        elif not keeps_rates:
            data["notes"].append(f"Its rates would change, and were left out, because {error}.")
        elif new.time.deadline_ms and new != old:
            data["notes"].append(f"The figures at the deadline were left out, because {error}.")

    if remaker.new_run_has_another_plan():
        data["warnings"].append(OTHER_PLAN_WARNING)
    if "trace_growth" not in result.arrays:
        data["notes"].append(
            "Release 0.2.0 did not tell headers from numbers, so loads are too high."
        )
    data["warnings"] = list(dict.fromkeys(data["warnings"]))
    return RunResult(data, result.arrays, result.sources)


def _changed_spec(result: RunResult, options: dict[str, Any]) -> Spec:
    for name in set(options) - set(OPTIONS):
        raise InputError(f"a replay cannot change {name}; it takes {', '.join(OPTIONS)}")
    dropped: set[str] = set()
    if not set(options).isdisjoint(BackhaulOptions.model_fields):
        dropped.update(BackhaulOptions.model_fields)
    if options.get("topology", "chain") not in ("ring", "chain"):
        dropped.add("cable_order")
    # The preset has been filled in already, and must not bring back what was dropped.
    defaults = {
        name: Spec.model_fields[name].get_default(call_default_factory=True) for name in dropped
    }
    return parse_spec(result.spec | defaults | source_options(None, options))


def _has_the_same_receivers(old: Settings, new: Settings) -> bool:
    def band(settings: Settings) -> float:
        return settings.carrier.delay_spread_ns * settings.carrier.precoder_khz

    return old.receiver == new.receiver and band(old) == band(new)


def _radio_is_timeless(old: Settings, new: Settings) -> bool:
    """Return whether no figure of the radio can have changed, whatever the messages' times."""
    hangs_on_time = new.time.reports_age or new.time.deadline_ms
    return _has_the_same_receivers(old, new) and not hangs_on_time


def _has_the_same_ages(run: StoredRun) -> bool:
    """Return whether the recorded rates still hold, although the channels are not known."""
    old, new = run.old_settings, run.settings
    if not _has_the_same_receivers(old, new):
        return False
    if not new.time.moves or old == new:
        return True
    statistics_aside = replace(new.time, statistics_blocks=old.time.statistics_blocks)
    return new.time.fixed_age_s is not None and statistics_aside == old.time


def _evaluated(
    run: StoredRun, setups: Iterator[BlockSetup | None], keeps_rates: bool
) -> ResultData:
    """Return a copy of the result's figures, with all that hangs on the cables found anew."""
    result = run.result
    data: ResultData = json.loads(json.dumps(result.data))  # a copy, faster than deepcopy
    if run.has_other_cables:
        _forget_losses(data)
    evaluation = RunEvaluation(run.settings)
    unchanged = run.settings == run.old_settings and not run.has_other_cables
    old_summaries = iter(data["blocks"])
    data["blocks"] = []
    shown: tuple[BlockEvaluation, BlockSummary | None] | None = None
    unfinished = None

    for index, (stored, setup) in enumerate(zip(run.blocks, setups, strict=False)):
        block = evaluation.begin(run.record(index, setup))
        rows = data["rounds"][run.rows_of(index)]
        block.catch_up()
        _revise_rows(block, rows, keeps_rates, unchanged)
        summary = None
        if stored.fate == "abandoned":
            evaluation.abandon(block)
        elif stored.fate == "open":
            unfinished = block
        else:
            old = next(old_summaries)
            radio = RadioFigures()
            if setup and old["status"] in FINISHED_STATUSES and run.settings.rates != "none":
                radio = evaluation.radio_figures(block, rows)
            elif keeps_rates:
                radio = _kept_radio_figures(old, unchanged)
            summary = evaluation.close(block, rows, _ending_of(old), radio)
            data["blocks"].append(summary)
        if stored.number == run.shown_number or shown is None:
            shown = block, summary

    assert shown
    _finish(data, run, evaluation, shown, unfinished)
    return data


def _revise_rows(
    block: BlockEvaluation, rows: list[Round], keeps_rates: bool, unchanged: bool
) -> None:
    if block.record.setup:
        for row in rows:
            for name in (*_OF_A_STOP, "sum_rate", "p5_rate"):
                row.pop(name, None)  # type: ignore[misc]
        write_times(block, rows)
        return
    for row, seconds in zip(rows, block.times.round_seconds, strict=True):
        row["modelled_seconds"] = seconds
        if not unchanged:  # a stop's figures need the messages of an agreement on power
            for name in _OF_A_STOP:
                row.pop(name, None)  # type: ignore[misc]
        if "sum_rate" in row and not keeps_rates:
            row["sum_rate"] = row["p5_rate"] = None


def _ending_of(old: BlockSummary) -> BlockEnding:
    near = old["within_1_percent"]
    return BlockEnding(
        old["status"],
        old["reference_throughput"],
        near["round"] if near else None,
        old["rounds_to_tol"],
        old["hand_overs"],
    )


def _kept_radio_figures(old: BlockSummary, unchanged: bool) -> RadioFigures:
    radio = RadioFigures(old["rate"], old["reference_rate"], age_ms=old.get("age_ms"))
    if unchanged:
        return radio._replace(deadline=old["deadline"], best_round=old.get("best_round"))
    return radio


def _forget_losses(data: ResultData) -> None:
    """The new cables lose nothing, so no message is sent again on them."""
    for counts in (data["backhaul"], *data["backhaul"]["links"], *data["rounds"]):
        counts["modelled_resent_bytes"] = 0


def _finish(
    data: ResultData,
    run: StoredRun,
    evaluation: RunEvaluation,
    shown: tuple[BlockEvaluation, BlockSummary | None],
    unfinished: BlockEvaluation | None,
) -> None:
    """Write the figures of the whole run, and the notes and warnings that go with them."""
    block, summary = shown
    data["spec"] = run.spec.model_dump(mode="json")
    data["backhaul"]["modelled_seconds"] = sum_totals(data["rounds"])["modelled_seconds"]
    data["backhaul"].pop("testbed_seconds", None)  # its measured time is of other cables now
    outdated = (
        OVERLOAD_WARNING_START,
        remarks.CARRIER_WARNING_START,
        OTHER_PLAN_WARNING,
        OtherInputsError.START,
    )
    data["warnings"] = [text for text in data["warnings"] if not text.startswith(outdated)]
    data["notes"] = [
        f"Replayed from run {run.result.id}, with its anchors, trees and messages.",
        *block.record.cabling.graph.notes,
        *no_effect_notes(run.spec, stored_contract(data), only=OPTIONS),
        *remarks.notes_on(block, summary),
    ]
    if summary:
        data["warnings"] += remarks.carrier_warning(block, summary)
    show_block(data, summary)
    evaluation.write_into(data, block, unfinished)
