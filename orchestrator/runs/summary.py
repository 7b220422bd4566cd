"""Turns a run's state into its result: the document and the arrays that docs/results.md describes.

A result can be made at any time, also while the run goes on. Its x, error and rate are those of
one block, the run's `shown_block`. Its traffic and times are those of all blocks together.
"""

from typing import cast

import numpy as np

from bsnode import __version__
from bsnode.algorithms import declared_contract, find
from bsnode.algorithms.linalg import Array, adjoint
from orchestrator.evaluation import remarks
from orchestrator.evaluation.run import show_block
from orchestrator.fleet.fleet import Fleet
from orchestrator.options.schemes import short_name, unused_declaration_notes, unused_option_notes
from orchestrator.planning.plan import Plan
from orchestrator.results.measured_load import write_measured_mbps
from orchestrator.results.result import FORMAT_VERSION, RunResult
from orchestrator.results.schema import (
    Backhaul,
    BlockSummary,
    Brief,
    Control,
    ResultData,
    Round,
    ScenarioFacts,
    Station,
)
from orchestrator.results.totals import outcome_text, scheme_as_stored, source_name
from orchestrator.runs.shaped_cables import own_time_warning
from orchestrator.runs.state import RunState
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.scenario import Scenario

# Up to so many numbers, a result has a sparse precoder as a dense matrix too, without being asked.
MAX_DENSE_PRECODER_NUMBERS = 1 << 22


def brief_of_run(run: RunState) -> Brief:
    """Return the run's line in a list of runs. That costs the same however long the run is."""
    spec = run.spec
    rows = run.shown_block.rows
    mean_rate = run.evaluation.means.over_time()
    return Brief(
        id=run.id,
        name=spec.name,
        created=run.created,
        status=run.status,
        message=run.message,
        error=rows[-1]["error"] if rows else None,
        throughput=rows[-1]["throughput"] if rows else None,
        source=source_name(vars(spec)),
        algorithm=spec.algorithm,
        routing=spec.routing,
        codec=spec.codec,
        rounds=len(run.rounds),
        message_bytes=run.round_log.totals["message_bytes"],
        outcome=outcome_text(run.status, scheme_as_stored(run.block.plan.contract)),
        sum_rate=mean_rate["sum"] if mean_rate else None,
        seed=spec.seed,
        block=run.block_number,
    )


def summarize(run: RunState) -> RunResult:
    """Return the run's result as it stands."""
    block = run.shown_block
    brief = brief_of_run(run)
    warnings = list(run.warnings)
    if block.summary:  # else the advice is on an earlier block
        warnings += run.advice_warnings
    warnings += remarks.power_cut_warning(block.plan, min(run.least_alpha, block.alpha or 1.0))

    # The fields that are None here are filled in from the evaluation below.
    data: ResultData = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "id": run.id,
        "name": run.spec.name,
        "created": run.created,
        "status": run.status,
        "message": run.message,
        "error": brief["error"],
        "throughput": brief["throughput"],
        "alpha": block.alpha,
        "block": block.number,
        "scheme": scheme_as_stored(block.plan.contract),
        "reference": {"throughput": block.accuracy.throughput, "rate": None},
        "within_1_percent": None,
        "rounds_to_tol": None,
        "rate": None,
        "over_time": None,
        "deadline": None,
        "best_round": None,
        "hand_overs": block.hand_overs,
        "events": run.events,
        "warnings": warnings,
        "notes": _notes(run),
        "spec": run.spec.model_dump(mode="json"),
        "inputs": run.checksums,
        "scenario": _scenario_facts(block.scenario, block.plan),
        "rounds": cast(list[Round], run.rounds.snapshot()),
        "blocks": cast(list[BlockSummary], run.blocks.snapshot()),
        "backhaul": _backhaul(run),
        "control": _control(run.fleet, run.earlier_control_bytes),
        "stations": _stations(run),
    }
    if run.plug_in:
        data["plug_in"] = run.plug_in.report()
        warnings += run.plug_in.warnings()
    if run.message_collector:
        data["clocks"] = run.message_collector.clocks
        warnings += run.message_collector.warnings
    show_block(data, block.summary)
    unfinished = None if run.block.summary else run.block.evaluation
    run.evaluation.write_into(data, block.evaluation, unfinished)
    write_measured_mbps(data["backhaul"])
    data["warnings"] += own_time_warning(data["backhaul"])
    return RunResult(data, _signal_arrays(run) | _record_arrays(run), run.loaded.inputs)


def _scenario_facts(scenario: Scenario, plan: Plan) -> ScenarioFacts:
    network = scenario.network
    batch, _, symbols = scenario.s.shape
    facts: ScenarioFacts = {
        "stations": network.stations,
        "users": network.users,
        "antennas": int(network.station_starts[-1]),
        "streams": network.streams,
        "links": int(scenario.serving.sum()),
        "batch": batch,
        "symbols": symbols,
        "rho": plan.method.rho,
        "station_xy": _rounded_positions(network.station_xy),
        "user_xy": _rounded_positions(network.user_xy),
        "serving": plan.topology.serving_stations,
        "pilots": None if scenario.pilots is None else scenario.pilots.tolist(),
    }
    if network.station_names:
        facts["station_names"] = list(network.station_names)
    return facts


def _rounded_positions(xy: Array | None) -> list[list[float]] | None:
    if xy is None:
        return None
    positions: list[list[float]] = np.round(xy, 2).tolist()
    return positions


def _backhaul(run: RunState) -> Backhaul:
    """Return the traffic that the daemons counted. The evaluation adds the cables' loads to it."""
    counts = {**run.round_log.totals, **run.pair_log.loads, "star": run.star_traffic}
    backhaul = cast(Backhaul, counts)
    backhaul_changed = any(event["event"] == "backhaul changed" for event in run.events)
    if run.on_shaped_cables and not backhaul_changed:
        backhaul["testbed_seconds"] = run.round_log.busy_s
    return backhaul


def _control(fleet: Fleet, earlier_bytes: int) -> Control:
    daemons = [node for node in fleet.stations_by_node if node.url]  # in-process, there is no URL
    return {
        "daemons": len(daemons),
        "bytes": earlier_bytes + fleet.control_bytes,
        "centre": fleet.centre_node.url if fleet.centre_node else None,
    }


def _stations(run: RunState) -> list[Station]:
    url_by_station: dict[int, str] = {}
    for node, hosted_stations in run.fleet.stations_by_node.items():
        if node.url:
            url_by_station |= dict.fromkeys(hosted_stations, node.url)
    lost_stations = set(run.lost_stations)

    stations: list[Station] = []
    for station, times_s in enumerate(run.round_log.station_times_s.tolist()):
        compute_s, encode_s, wait_s = times_s
        stations.append(
            {
                "station": station,
                "node": url_by_station.get(station),
                "alive": station not in lost_stations,
                "message_bytes": run.pair_log.station_bytes[station],
                "compute_seconds": compute_s,
                "encode_seconds": encode_s,
                "wait_seconds": wait_s,
            }
        )
    return stations


def _signal_arrays(run: RunState) -> dict[str, Array]:
    """Return the shown block's symbols, x and precoder, and those of a later, unfinished block."""
    block = run.shown_block
    scenario = block.scenario
    beta = scenario.beta  # [K]
    if (beta == beta[0]).all():
        beta = np.array(beta[0])
    arrays = {
        "x": block.transmitted,
        "s": scenario.s.copy(),
        "beta": beta,
        "alpha": np.array(block.alpha or np.nan),
    }
    if block is not run.block and run.block.rows:
        arrays["unfinished_x"] = run.block.x
        arrays["unfinished_s"] = run.block.scenario.s
    if block.record.symbol_scales is not None:
        arrays["stream_scale"] = block.record.symbol_scales
    if block.plan.precoder_mode:
        arrays["G"] = block.x
    if block.weights is not None:
        arrays |= _sparse_precoder_arrays(scenario, block.weights, wants_dense=run.spec.precoder)
    return arrays


def _sparse_precoder_arrays(
    scenario: Scenario, weights: Array, wants_dense: bool
) -> dict[str, Array]:
    """Return the arrays of a precoder that is given by its links' `weights` [batch, links, M, N].

    `W` [batch, serving links, N, M] has the precoder's blocks, and `W_user` and `W_station` say
    whose each is. `G` [batch, N_total, M_total] is the whole matrix, if that is small or wanted.
    """
    network = scenario.network
    serving = scenario.serving
    arrays = {
        "W": adjoint(weights[:, serving]),
        "W_user": network.ue[serving],
        "W_station": network.bs[serving],
    }
    dense_numbers = len(weights) * network.station_starts[-1] * network.streams
    if wants_dense or dense_numbers <= MAX_DENSE_PRECODER_NUMBERS:
        arrays["G"] = adjoint(ChannelMatrix(network, weights, serving).to_dense())
    return arrays


def _record_arrays(run: RunState) -> dict[str, Array]:
    """Return the arrays `trace_*`, the record that `retime` reads, if the run has kept it whole."""
    if not run.keeps_record:
        return {}
    block_arrays = run.block_log.arrays(run.block.record, run.block_fate, run.steps_to_block)
    if not block_arrays:  # the blocks' records grew too large
        return {}
    block = run.shown_block
    graph = run.sequence.cabling.graph
    arrays = run.message_log.arrays() | run.work_log.arrays() | block_arrays
    # A mesh has a cable for every two stations that were neighbours in any block.
    arrays["trace_pairs"] = graph.ends if graph.mesh else block.plan.topology.pairs
    arrays["trace_roots"] = block.record.layout.roots
    if block.record.reach is not None:
        arrays["trace_reach"] = block.record.reach
    return arrays


def _notes(run: RunState) -> list[str]:
    """Return what a result says of its inputs, its options and its scheme."""
    block = run.block
    shown_block = run.shown_block
    notes = run.sequence.timeline.notes + _scheme_notes(run)
    notes += remarks.notes_on(block.evaluation, block.summary)
    if _real_time_is_not_emulated(run):
        notes.append(
            "Shared cables are modelled only: measured times are those of an ideal backhaul."
        )
    if block.plan.precoder_mode:
        streams = block.scenario.network.streams
        notes.append(f"This precoder costs about as much backhaul as {streams} precoded symbols.")
    if shown_block.summary:  # else the advice is on an earlier block
        notes += run.advice_notes
    if shown_block is not block:
        notes.append(
            f"x, its error and its rate are those of block {shown_block.number}, the last that "
            "finished."
        )
    return notes


def _scheme_notes(run: RunState) -> list[str]:
    """Return the scheme's own remarks, and notes on options that it ignored or overrode."""
    spec = run.spec
    block = run.block
    plan = block.plan
    name = short_name(spec.algorithm)
    hand_overs = [(hand_over["round"], hand_over["cause"]) for hand_over in block.hand_overs]
    scheme_class = find(spec.algorithm)
    notes = list(scheme_class.remarks(plan.station_method, hand_overs, plan.zero_forcing))

    if run.wants_full_result:
        blocks = max(spec.blocks, block.number + 1)  # the user may have added some
        spec_as_run = spec.model_copy(update={"blocks": blocks})
        notes += unused_option_notes([spec_as_run])
        notes += unused_declaration_notes(spec.algorithm)
    sends_parcels = plan.contract.pattern in ("centre", "cables", "chain")
    sends_whole_arrays = sends_parcels or "floor" in plan.contract.accepts
    if sends_whole_arrays and spec.codec.startswith("delta"):
        notes.append(f"{name} sends each number once, so it sent complex64, not differences.")

    unasked_precoder = plan.precoder_mode and not run.asked_for_precoder
    if unasked_precoder and declared_contract(spec.algorithm).output != "rows":
        notes.append(
            f"{name} needs whole columns for {plan.power_rule.name} power, "
            "so this is precoder mode."
        )
    return notes


def _real_time_is_not_emulated(run: RunState) -> bool:
    """Return whether daemons were to wait out their cables' delays, but could not.

    Stations can emulate only the cables of a mesh. A queue on a shared cable depends on messages
    that no one station sees.
    """
    if not run.spec.real_time or not run.round_log.on_sockets:
        return False
    if run.provider.shaped_cables:  # real cables need no emulation
        return False
    return bool(run.block.plan.conditions.shared_cables) and run.sequence.cabling.takes_time
