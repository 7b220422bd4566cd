"""A run's state as the result that docs/results.md describes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bsnode import __version__
from orchestrator.results.result import FORMAT_VERSION, Result
from orchestrator.scoring.rounds import TIMES, totals

if TYPE_CHECKING:
    from orchestrator.runs.run import Run


def summarize(run: "Run") -> Result:
    block, spec = run.block, run.spec
    scenario, summary = block.scenario, block.summary
    network = scenario.network
    last = (run.rounds or [{}])[-1]
    node_of = {s: node.url for node, group in run.fleet.hosted.items() for s in group}
    data = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "id": run.id,
        "name": spec.name,
        "created": run.created,
        "status": run.status,
        "message": run.message,
        "error": last.get("error"),
        "throughput": last.get("throughput"),
        "alpha": block.alpha,
        "reference": {"throughput": block.scorer.throughput, "rate": summary.get("reference_rate")},
        **{
            name: summary.get(name)
            for name in ("within_1_percent", "rounds_to_tol", "rate", "deadline")
        },
        "hand_overs": block.hand_overs,
        "events": run.events,
        "warnings": run.timeline.warnings,
        "notes": run.timeline.notes + _method_notes(run),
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
        },
        "rounds": list(run.rounds),
        "blocks": list(run.blocks),
        "backhaul": totals(run.rounds) | run.book.summary | {"star": run.star},
        "control": {
            "daemons": sum(bool(node.url) for node in run.fleet.hosted),
            "bytes": sum(node.control_bytes for node in run.fleet.hosted),
        },
        "stations": [
            {
                "station": station,
                "node": node_of.get(station) or None,
                "alive": station not in run.dead,
                "message_bytes": run.book.load[station],
                **dict(zip(TIMES, times, strict=True)),
            }
            for station, times in enumerate(run.ledger.times.tolist())
        ],
    }
    beta = scenario.beta
    arrays = {
        "x": block.x,
        "s": scenario.s,
        "beta": np.array(beta[0]) if (beta == beta[0]).all() else beta,
        "alpha": np.array(block.alpha or np.nan),
    }
    if spec.precoder:
        arrays |= {"G": block.x, "x": block.x @ scenario.s}
    return Result(data, arrays)


def _method_notes(run: "Run") -> list[str]:
    spec, notes = run.spec, []
    for event in run.block.hand_overs:
        notes.append(f"BP {event['cause']}, and pcg took over after round {event['round']}.")
    if spec.algorithm == "auto" and run.block.plan.zero_forcing:
        notes.append("BP needs a beta above 0, so pcg ran from the start.")
    if spec.codec != "complex128" and (
        notes or (spec.algorithm == "pcg" and spec.codec != "complex64")
    ):
        notes.append(f"pcg does not bear the rounding of {spec.codec}: it sent complex128.")
    if spec.algorithm == "central" and spec.codec.startswith("delta"):
        notes.append("central sends each number once, so it sent complex64, not differences.")
    if spec.precoder:
        streams = run.block.scenario.network.streams
        notes.append(f"This precoder costs about as much backhaul as {streams} precoded symbols.")
    return notes


def _listed(points: Any) -> list[list[float]] | None:
    return None if points is None else np.round(points, 2).tolist()
