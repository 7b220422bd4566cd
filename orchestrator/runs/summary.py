"""A run's state as the result that docs/results.md describes."""

import math
from typing import cast

import numpy as np

from bsnode import __version__
from bsnode.algorithms import declared, find
from bsnode.algorithms.linalg import Array, adjoint
from orchestrator.evaluation.loads import add_loads
from orchestrator.evaluation.timing import scale_of
from orchestrator.options.schemes import short_name, unused_declaration_notes, unused_option_notes
from orchestrator.results.result import FORMAT_VERSION, Result
from orchestrator.results.schema import BlockSummary, Brief, ResultData, Round
from orchestrator.results.totals import outcome, scheme_as_stored, source_name
from orchestrator.runs.state import NEW_CLUSTERS, RunState
from orchestrator.world.matrix import ChannelMatrix
from orchestrator.world.network import Scenario

HELD_STILL_MS = 1.0  # a modelled time from which ageing deserves a word
ENOUGH_SAMPLES = 24
SMALL_PRECODER = 1 << 22  # numbers up to which a result has G beside W, unasked
TWO_CLOCKS = (
    "Each block's precoder is scored on a channel that was drawn for its delay, and not on the "
    "later blocks' channels, which age more slowly. The mean rate is right all the same. With "
    "--fading jakes, one channel moves through both."
)


def brief_of(run: RunState) -> Brief:
    """It costs the same however long the run."""
    spec, block = run.spec, run.shown
    last = block.rows[-1:]
    rate = run.means.over_time()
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
        outcome=outcome(run.status, scheme_as_stored(run.block.plan.contract)),
        sum_rate=rate["sum"] if rate else None,
        seed=spec.seed,
        block=run.block.number,
    )


def summarize(run: RunState) -> Result:
    block, spec, brief = run.shown, run.spec, brief_of(run)
    scenario, summary = block.scenario, block.summary
    network, dead = scenario.network, set(run.dead)
    node_of = {s: node.url for node, group in run.fleet.hosted.items() for s in group}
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
        "reference": {
            "throughput": block.scorer.throughput,
            "rate": summary["reference_rate"] if summary else None,
        },
        "within_1_percent": summary["within_1_percent"] if summary else None,
        "rounds_to_tol": summary["rounds_to_tol"] if summary else None,
        "rate": summary["rate"] if summary else None,
        "over_time": run.means.over_time(),
        "deadline": summary["deadline"] if summary else None,
        "best_round": summary["best_round"] if summary else None,
        "hand_overs": block.hand_overs,
        "events": run.events,
        "warnings": run.timeline.warnings + block.warnings,
        "notes": run.timeline.notes + _method_notes(run) + block.advice,
        "spec": spec.model_dump(mode="json"),
        "inputs": run.checksums,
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
            "serving": block.plan.topology.members,
            "pilots": None if scenario.pilots is None else scenario.pilots.tolist(),
        },
        "rounds": cast(list[Round], run.rounds.as_it_is()),
        "blocks": cast(list[BlockSummary], run.blocks.as_it_is()),
        "backhaul": {**run.round_log.totals, **run.pair_log.loads, "star": run.star},  # type: ignore[typeddict-item]
        "control": {
            "daemons": sum(bool(node.url) for node in run.fleet.hosted),
            "bytes": run.control_bytes + run.fleet.control_bytes,
            "centre": run.fleet.centre.url if run.fleet.centre else None,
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
            for station, (compute, encode, wait) in enumerate(run.round_log.times.tolist())
        ],
    }
    if network.names:
        data["scenario"]["station_names"] = list(network.names)
    if run.on_shaped_cables and not any(e["event"] == "backhaul changed" for e in run.events):
        data["backhaul"]["testbed_seconds"] = run.round_log.own_seconds
    ready = block.timing.ready
    scale, graph = scale_of(block.plan, scenario), block.plan.cabling.graph
    add_loads(
        data, graph, block.delivery(), scale, run.ledger, ready[-1].delay if ready else 0, run.full
    )
    beta = scenario.beta
    arrays = {
        "x": block.x,
        "s": scenario.s.copy(),
        "beta": np.array(beta[0]) if (beta == beta[0]).all() else beta,
        "alpha": np.array(block.alpha or np.nan),
    }
    if run.full and not run.dead and not any(e["event"] == NEW_CLUSTERS for e in run.events):
        arrays |= run.trace.arrays() | {"trace_roots": block.plan.topology.trees.root}
    if block is not run.block:
        data["notes"].append(
            f"x, its error and its rate are those of block {block.number}, the last that finished."
        )
        if run.block.rows:
            arrays |= {"unfinished_x": run.block.x, "unfinished_s": run.block.scenario.s}
    if (reach := block.reach) is not None:
        arrays["trace_reach"] = reach
    if block.scale is not None:
        arrays["stream_scale"] = block.scale
    if block.plan.rows:
        arrays |= {"G": block.x, "x": block.transmitted}
    if block.weights is not None:
        arrays |= _weights(scenario, block.weights, spec.precoder)
    return Result(data, arrays)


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


def _method_notes(run: RunState) -> list[str]:
    spec, plan, summary = run.spec, run.block.plan, run.block.summary
    hand_overs = [(event["round"], event["cause"]) for event in run.block.hand_overs]
    notes = find(spec.algorithm).remarks(plan.method, hand_overs, plan.zero_forcing)
    name = short_name(spec.algorithm)
    if run.full:
        as_it_ran = spec.model_copy(update={"blocks": max(spec.blocks, run.block.number + 1)})
        notes += unused_option_notes([as_it_ran]) + unused_declaration_notes(spec.algorithm)
    if "floor" in plan.contract.accepts and spec.codec.startswith("delta"):
        notes.append(f"{name} sends each number once, so it sent complex64, not differences.")
    if summary and summary["rate"] and (why := summary["rate"]["estimate"]):
        notes.append(f"The rate of {name} is an estimate: {why}.")
    rate = summary and summary["rate"]
    if rate and (over := max(np.divide(rate["station_power"], rate["power_limit"]))) > 1.001:
        notes.append(
            f"{name} meets the power limits in expectation under the file's T. On its "
            f"draws, the fullest station sends {over:.3g} times its limit."
        )
    if plan.rows and not run.asked_for_precoder and declared(spec.algorithm).output != "rows":
        notes.append(
            f"{name} needs whole columns for {plan.rule.name} power, so this is precoder mode."
        )
    few = math.prod(run.block.scenario.s.shape[::2]) < ENOUGH_SAMPLES and not plan.rows
    if few and spec.whole_carrier and spec.codec.startswith("delta") and plan.contract.iterative:
        notes.append(
            f"{spec.codec} leaves small differences out, and with so few symbols that hangs on the "
            f"draw. A cable's load may be 30% off; give --symbols {ENOUGH_SAMPLES} or more."
        )
    still = spec.speed_kmh is None and not spec.is_trace
    if still and summary and 1e3 * summary["modelled_seconds"] >= HELD_STILL_MS:
        notes.append(
            "The channel was held still while messages travelled. A real one ages within "
            "milliseconds: give --speed-kmh."
        )
    delayed = summary and summary["rate"] and summary["rate"].get("ageing", {}).get("age_ms")
    if delayed and spec.blocks > 1 and not run.block.scenario.later:
        notes.append(TWO_CLOCKS)
    if (
        plan.shared
        and spec.real_time
        and plan.takes_time
        and run.round_log.on_sockets
        and not run.supply.shaped
    ):
        notes.append(
            "Shared cables are modelled only: measured times are those of an ideal backhaul."
        )
    if plan.rows:
        streams = run.block.scenario.network.streams
        notes.append(f"This precoder costs about as much backhaul as {streams} precoded symbols.")
    return notes


def _listed(points: Array | None) -> list[list[float]] | None:
    return None if points is None else np.round(points, 2).tolist()
