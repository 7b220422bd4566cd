"""A run's state as the result that docs/results.md describes."""

from typing import cast

import numpy as np

from bsnode import __version__
from bsnode.algorithms import declared_contract, find
from bsnode.algorithms.linalg import Array, adjoint
from orchestrator.evaluation import remarks
from orchestrator.evaluation.run import show_block
from orchestrator.options.schemes import short_name, unused_declaration_notes, unused_option_notes
from orchestrator.results.result import FORMAT_VERSION, RunResult
from orchestrator.results.schema import BlockSummary, Brief, ResultData, Round
from orchestrator.results.totals import outcome_text, scheme_as_stored, source_name
from orchestrator.runs.state import RunState
from orchestrator.world.channel_matrix import ChannelMatrix
from orchestrator.world.scenario import Scenario

SMALL_PRECODER = 1 << 22  # numbers up to which a result has G beside W, unasked


def brief_of_run(run: RunState) -> Brief:
    """It costs the same however long the run."""
    spec, block = run.spec, run.shown_block
    last = block.rows[-1:]
    rate = run.evaluation.means.over_time()
    return Brief(
        id=run.id,
        name=spec.name,
        created=run.created,
        status=run.status,
        message=run.message,
        error=last[0]["error"] if last else None,
        throughput=last[0]["throughput"] if last else None,
        source=source_name(vars(spec)),
        algorithm=spec.algorithm,
        routing=spec.routing,
        codec=spec.codec,
        rounds=len(run.rounds),
        message_bytes=run.round_log.totals["message_bytes"],
        outcome=outcome_text(run.status, scheme_as_stored(run.block.plan.contract)),
        sum_rate=rate["sum"] if rate else None,
        seed=spec.seed,
        block=run.block.number,
    )


def summarize(run: RunState) -> RunResult:
    block, spec, brief = run.shown_block, run.spec, brief_of_run(run)
    scenario = block.scenario
    network, dead = scenario.network, set(run.lost_stations)
    node_of = {s: node.url for node, group in run.fleet.stations_by_node.items() for s in group}
    data: ResultData = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "id": run.id,
        "name": spec.name,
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
        "warnings": run.warnings + (run.cautions if run.shown_block.summary else []),
        "notes": _notes(run),
        "spec": spec.model_dump(mode="json"),
        "inputs": run.loaded.checksums,
        "scenario": {
            "stations": network.stations,
            "users": network.users,
            "antennas": int(network.station_starts[-1]),
            "streams": network.streams,
            "links": int(scenario.serving.sum()),
            "batch": scenario.s.shape[0],
            "symbols": scenario.s.shape[2],
            "rho": block.plan.method.rho,
            "station_xy": _listed(network.station_xy),
            "user_xy": _listed(network.user_xy),
            "serving": block.plan.topology.serving_stations,
            "pilots": None if scenario.pilots is None else scenario.pilots.tolist(),
        },
        "rounds": cast(list[Round], run.rounds.snapshot()),
        "blocks": cast(list[BlockSummary], run.blocks.snapshot()),
        "backhaul": {**run.round_log.totals, **run.pair_log.loads, "star": run.star},  # type: ignore[typeddict-item]
        "control": {
            "daemons": sum(bool(node.url) for node in run.fleet.stations_by_node),
            "bytes": run.control_bytes + run.fleet.control_bytes,
            "centre": run.fleet.centre_node.url if run.fleet.centre_node else None,
        },
        "stations": [
            {
                "station": station,
                "node": node_of.get(station) or None,
                "alive": station not in dead,
                "message_bytes": run.pair_log.station_bytes[station],
                "compute_seconds": compute,
                "encode_seconds": encode,
                "wait_seconds": wait,
            }
            for station, (compute, encode, wait) in enumerate(
                run.round_log.station_times_s.tolist()
            )
        ],
    }
    if network.station_names:
        data["scenario"]["station_names"] = list(network.station_names)
    if run.on_shaped_cables and not any(e["event"] == "backhaul changed" for e in run.events):
        data["backhaul"]["testbed_seconds"] = run.round_log.busy_s
    if block is not run.block:
        data["notes"].append(
            f"x, its error and its rate are those of block {block.number}, the last that finished."
        )
    show_block(data, block.summary)
    unfinished = None if run.block.summary else run.block.evaluation
    run.evaluation.write_into(data, block.evaluation, unfinished)
    return RunResult(data, _arrays(run) | _record_arrays(run), run.loaded.inputs)


def _arrays(run: RunState) -> dict[str, Array]:
    """Return the shown block's inputs and outputs."""
    block = run.shown_block
    scenario = block.scenario
    beta = scenario.beta
    arrays = {
        "x": block.transmitted,
        "s": scenario.s.copy(),
        "beta": np.array(beta[0]) if (beta == beta[0]).all() else beta,
        "alpha": np.array(block.alpha or np.nan),
    }
    if block is not run.block and run.block.rows:
        arrays |= {"unfinished_x": run.block.x, "unfinished_s": run.block.scenario.s}
    if block.record.symbol_scales is not None:
        arrays["stream_scale"] = block.record.symbol_scales
    if block.plan.precoder_mode:
        arrays["G"] = block.x
    if block.weights is not None:
        arrays |= _weights(scenario, block.weights, run.spec.precoder)
    return arrays


def _record_arrays(run: RunState) -> dict[str, Array]:
    """Return the record that `retime` reads, if the run has kept one."""
    if not (run.full and run.messages.is_complete):
        return {}
    blocks = run.block_log.arrays(run.block.record, run.fate, run.steps)
    if not blocks:
        return {}
    shown = run.shown_block
    graph = run.sequence.cabling.graph
    arrays = run.messages.arrays() | blocks
    arrays["trace_pairs"] = graph.ends if graph.mesh else shown.plan.topology.pairs
    arrays["trace_roots"] = shown.record.layout.roots
    if shown.record.reach is not None:
        arrays["trace_reach"] = shown.record.reach
    return arrays


def _weights(scenario: Scenario, weights: Array, dense: bool) -> dict[str, Array]:
    network, serving = scenario.network, scenario.serving
    arrays = {
        "W": adjoint(weights[:, serving]),
        "W_user": network.ue[serving],
        "W_station": network.bs[serving],
    }
    if dense or len(weights) * network.station_starts[-1] * network.streams <= SMALL_PRECODER:
        arrays["G"] = adjoint(ChannelMatrix(network, weights, serving).to_dense())
    return arrays


def _notes(run: RunState) -> list[str]:
    """Return what a result says of its inputs, its options and its scheme."""
    spec = run.spec
    block = run.block
    plan = block.plan
    name = short_name(spec.algorithm)
    hand_overs = [(event["round"], event["cause"]) for event in block.hand_overs]
    notes = list(run.sequence.timeline.notes)
    notes += find(spec.algorithm).remarks(plan.station_method, hand_overs, plan.zero_forcing)
    if run.full:
        as_it_ran = spec.model_copy(update={"blocks": max(spec.blocks, block.number + 1)})
        notes += unused_option_notes([as_it_ran]) + unused_declaration_notes(spec.algorithm)
    if "floor" in plan.contract.accepts and spec.codec.startswith("delta"):
        notes.append(f"{name} sends each number once, so it sent complex64, not differences.")
    if (
        plan.precoder_mode
        and not run.asked_for_precoder
        and declared_contract(spec.algorithm).output != "rows"
    ):
        notes.append(
            f"{name} needs whole columns for {plan.power_rule.name} power, "
            "so this is precoder mode."
        )
    notes += remarks.notes_on(block.evaluation, block.summary)
    waits_in_vain = spec.real_time and run.round_log.on_sockets and not run.supply.shaped_cables
    if waits_in_vain and plan.conditions.shared_cables and run.sequence.cabling.takes_time:
        notes.append(
            "Shared cables are modelled only: measured times are those of an ideal backhaul."
        )
    if plan.precoder_mode:
        streams = block.scenario.network.streams
        notes.append(f"This precoder costs about as much backhaul as {streams} precoded symbols.")
    if run.shown_block.summary:  # else the advice is on an earlier block
        notes += run.advice
    return notes


def _listed(points: Array | None) -> list[list[float]] | None:
    return None if points is None else np.round(points, 2).tolist()
