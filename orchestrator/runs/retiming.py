"""A finished run on another backhaul, from the record of its messages."""

import json
import math
from typing import Any

import numpy as np

from bsnode.errors import InputError
from bsnode.wire.reports import GATHERED, SCATTERED
from orchestrator.carrier.loads import add_loads
from orchestrator.carrier.replay import Replay
from orchestrator.carrier.trace import stored_rounds
from orchestrator.planning.cables import Graph
from orchestrator.planning.cabling import lay, shared_graph
from orchestrator.planning.graph_file import read_graph
from orchestrator.results.result import Result
from orchestrator.results.schema import ResultData
from orchestrator.results.totals import scheme_of, short_name, totals
from orchestrator.results.uploads import Uploads
from orchestrator.runs.inputs import find_inputs
from orchestrator.scenario.sources import source_options
from orchestrator.scoring.rating import FORESEEN
from orchestrator.scoring.timing import play_round
from orchestrator.spec import FILE_OPTIONS, BackhaulOptions, CableOptions, parse_spec

OPTIONS = (*BackhaulOptions.model_fields, *CableOptions.model_fields, "block_ms")


def retime(result: Result, options: dict[str, Any], uploads: Uploads | None = None) -> Result:
    """Any option of the emulated backhaul replaces all of the run's."""
    for name in set(options) - set(OPTIONS):
        raise InputError(f"a replay cannot change {name}; it takes {', '.join(OPTIONS)}")
    if "trace_hops" not in result.arrays:
        raise InputError(
            "this run has no record of its messages: it is of release 0.1.0, saved as JSON, very "
            "large, or lost a station. Run it again on that backhaul"
        )
    dropped = (
        set(BackhaulOptions.model_fields)
        if set(options) & set(BackhaulOptions.model_fields)
        else set()
    )
    spec = parse_spec(
        {k: v for k, v in result.spec.items() if k not in dropped} | source_options(None, options)
    )
    if spec.loss or spec.jitter_ms or spec.lossy_ms:
        raise InputError("a replay has no loss or jitter; run it again with them")
    data: ResultData = json.loads(json.dumps(result.data))  # a copy, faster than deepcopy
    count, xy = data["scenario"]["stations"], data["scenario"]["station_xy"]
    others = dict.fromkeys(set(FILE_OPTIONS) - {"topology"})
    path = find_inputs(spec.model_copy(update=others), uploads, {}).get("topology")
    pairs = np.unique(np.sort(result.arrays["trace_messages"][:, :2].astype(int)), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    graph = shared_graph(
        spec, count, None if xy is None else np.array(xy), path and read_graph(path)
    )
    graph = graph or Graph(count, [], pairs, mesh=True)
    graph.check_joined(pairs)
    flat = scheme_of(data)["pattern"] == "centre" and result.spec["topology"] != "mesh"
    cabling, replays = lay(graph, spec, spec.seed), dict[int, Replay]()
    for row, hops in zip(
        data["rounds"], stored_rounds(result.arrays, len(data["rounds"])), strict=True
    ):
        if flat and data["version"] == "0.2.0":  # it did not mark the gather and the scatter
            first = min((hop.step for hop in hops), default=0)
            hops = [h._replace(chained=SCATTERED if h.step > first else GATHERED) for h in hops]
        if row["block"] not in replays:
            replays[row["block"]] = Replay(cabling, spec.multicast, graph.core if flat else None)
        before = (replay := replays[row["block"]]).seconds
        play_round(replay, hops)
        row["modelled_seconds"] = replay.seconds - before
        row.pop("ready_seconds", None)
        row.pop("busiest_mbps", None)
    data["spec"] = spec.model_dump(mode="json")
    data["backhaul"]["modelled_seconds"] = totals(data["rounds"])["modelled_seconds"]
    _revise_scores(data, aged=bool(spec.speed_kmh) and spec.age_ms is None)
    data["notes"] = [f"Replayed from run {result.id}, with its anchors, trees and messages."]
    if spec.speed_kmh or spec.deadline_ms:
        data["notes"].append("Rates that depend on time need a new run, and were left out.")
    if "fresh" in scheme_of(data)["needs"] and spec.speed_kmh and spec.age_ms is None:
        then, now = (1e3 * r["blocks"][0]["modelled_seconds"] for r in (result.data, data))
        if spec.covariances != "statistics" and not math.isclose(then, now, rel_tol=FORESEEN):
            data["warnings"].append(
                f"{short_name(spec.algorithm)} shapes its messages by how old they will be, and "
                f"these took {then:.3g} ms where they now take {now:.3g}. A new run on this "
                "backhaul sends other messages, so run it again for its loads and times."
            )
    carried = sum(
        (replay.carried for replay in replays.values()), np.zeros((len(graph.directions), 3))
    )
    add_loads(data, cabling, carried, listed=True)
    return Result(data, result.arrays)


def _revise_scores(data: Any, aged: bool) -> None:
    for block in data["blocks"]:
        rows = [row for row in data["rounds"] if row["block"] == block["block"]]
        block["modelled_seconds"] = totals(rows)["modelled_seconds"]
        if near := block["within_1_percent"]:
            near["modelled_seconds"] = totals(rows[: near["round"]])["modelled_seconds"]
        data["within_1_percent"] = near
    for scores in (data, *data["blocks"]):
        scores["deadline"] = scores["best_round"] = None
    if aged:
        for holder in (data, data["reference"], *data["blocks"], *data["rounds"]):
            holder |= dict.fromkeys(set(holder) & {"rate", "reference_rate", "sum_rate", "p5_rate"})
