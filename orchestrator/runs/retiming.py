"""A finished run on another backhaul or carrier, from the record of its messages."""

import json
import math
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.wire.reports import GATHERED, SCATTERED
from orchestrator.evaluation.advice import ONE_MOMENT
from orchestrator.evaluation.clocks import CarrierClock, Clock
from orchestrator.evaluation.delivery import Delivery, needs_of
from orchestrator.evaluation.ledger import Ledger
from orchestrator.evaluation.loads import OVERLOADED, add_block_loads, add_loads
from orchestrator.evaluation.rating import FORESEEN
from orchestrator.evaluation.sizes import COLUMNS, Scale
from orchestrator.evaluation.using import use_of
from orchestrator.options.groups import FILE_OPTIONS, BackhaulOptions, CableOptions, CarrierOptions
from orchestrator.options.schemes import short_name
from orchestrator.planning.cables import Graph
from orchestrator.planning.cabling import Cabling, lay, shared_graph
from orchestrator.readers.graph_file import read_graph
from orchestrator.readers.sources import source_options
from orchestrator.record.messages import stored_rounds
from orchestrator.results.over_time import Means
from orchestrator.results.result import Result
from orchestrator.results.schema import ResultData
from orchestrator.results.totals import scheme_of, totals
from orchestrator.results.uploads import Uploads
from orchestrator.runs.inputs import find_inputs
from orchestrator.runs.rescoring import rate_again
from orchestrator.spec import Spec, parse_spec

OPTIONS = [
    name for group in (BackhaulOptions, CableOptions, CarrierOptions) for name in group.model_fields
]
OPTIONS.append("block_ms")
AGEING = {"rate", "reference_rate", "sum_rate", "p5_rate", "age_ms"}  # the fields that hang on it


def retime(result: Result, options: dict[str, Any], uploads: Uploads | None = None) -> Result:
    """Any option of the emulated backhaul replaces all of the run's."""
    spec, old = _changed_spec(result, options), parse_spec(result.spec)
    data: ResultData = json.loads(json.dumps(result.data))  # a copy, faster than deepcopy
    data["backhaul"].pop("testbed_seconds", None)  # its measured time is of other cables now
    facts, scheme, cabling = data["scenario"], scheme_of(data), _cabling(result, spec, uploads)
    flat = scheme["pattern"] == "centre" and old.topology != "mesh"
    scale = Scale.of(spec, facts["batch"], facts["symbols"], fed=flat and not cabling.graph.mesh)
    kind, clocks = CarrierClock if spec.whole_carrier else Clock, dict[int, Clock]()
    rounds = stored_rounds(result.arrays, len(data["rounds"]))
    for row, hops in zip(data["rounds"], rounds, strict=True):
        if flat and data["version"] == "0.2.0":  # it did not mark the gather and the scatter
            first = min((hop.step for hop in hops), default=0)
            hops = [h._replace(chained=SCATTERED if h.step > first else GATHERED) for h in hops]
        if flat and "trace_symbols" not in result.arrays and scheme["aims_at_rzf"]:
            for hop in hops:
                hop.messages[:, 9] = hop.messages[:, 8] * (hop.chained == GATHERED)
        if row["block"] not in clocks:
            centre = cabling.graph.core if flat else None
            clocks[row["block"]] = kind(cabling, spec.multicast, centre, scale)
        before = (clock := clocks[row["block"]]).seconds
        clock.play(hops, cabling)
        row["modelled_seconds"] = clock.seconds - before
        row.pop("ready_seconds", None)
        row.pop("busiest_mbps", None)
    delay = clock.seconds - clock.set_up if clocks else 0.0
    data["spec"] = spec.model_dump(mode="json")
    data["backhaul"]["modelled_seconds"] = totals(data["rounds"])["modelled_seconds"]
    data["notes"] = [f"Replayed from run {result.id}, with its anchors, trees and messages."]
    data["notes"] += cabling.graph.notes
    data["warnings"] = [w for w in data["warnings"] if not w.startswith((OVERLOADED, ONE_MOMENT))]
    _revise_times(data)
    _revise_rates(data, result, spec, old, delay, uploads)
    data["over_time"] = Means(data["blocks"]).over_time()
    designed = "fresh" in scheme["needs"] and spec.covariances != "statistics"
    if spec.moves and (designed or spec.predict):
        _warn_of_other_messages(data, result, spec, old)
    if "trace_growth" not in result.arrays:
        data["notes"].append(
            "Release 0.2.0 did not tell headers from numbers, so loads are too high."
        )
    roots, reach = _roots(result), result.arrays.get("trace_reach")
    delivery = Delivery(
        spec, cabling, needs_of(scheme, facts["serving"], roots, cabling.graph, reach)
    )
    ledger = Ledger().after(np.zeros((len(cabling.rate_mbps), len(COLUMNS))), False)
    summaries = {block["block"]: block for block in data["blocks"]}
    for number, clock in clocks.items():
        block = summaries.get(number)
        ledger = ledger.after(clock.carried, bool(block and block.get("csi_of", number) < number))
        if block:
            mbps = ledger.latest_mbps(scale, spec.share_every)
            add_block_loads(block, spec, cabling.graph, delivery, mbps, clock.carried)
    add_loads(data, cabling.graph, delivery, scale, ledger, delay)
    return Result(data, result.arrays)


def _changed_spec(result: Result, options: dict[str, Any]) -> Spec:
    for name in set(options) - set(OPTIONS):
        raise InputError(f"a replay cannot change {name}; it takes {', '.join(OPTIONS)}")
    if "trace_hops" not in result.arrays:
        raise InputError(
            "this run has no record of its messages: it is of release 0.1.0, saved as JSON, very "
            "large, lost a station, or changed its clusters. Run it again on that backhaul"
        )
    dropped = set(BackhaulOptions.model_fields)
    dropped = dropped if dropped & set(options) else set()
    if options.get("topology", "chain") not in ("ring", "chain"):
        dropped.add("cable_order")
    kept = {name: value for name, value in result.spec.items() if name not in dropped}
    spec = parse_spec(kept | source_options(None, options))
    if spec.loss or spec.jitter_ms or spec.lossy_ms:
        raise InputError("a replay has no loss or jitter; run it again with them")
    periods = {
        own["share_every"] if own.get("whole_carrier") else 1 for own in (result.spec, dict(spec))
    }
    if len(periods) > 1 and len(result.blocks) > 1:
        raise InputError("the blocks would share their CSI at other times; run them again")
    if spec.whole_carrier and "trace_growth" not in result.arrays:
        raise InputError(
            "release 0.2.0 did not record how its messages grow with the carrier; run it again "
            "with --whole-carrier"
        )
    return spec


def _cabling(result: Result, spec: Spec, uploads: Uploads | None) -> Cabling:
    count, xy = result.scenario["stations"], result.scenario["station_xy"]
    others = dict.fromkeys(set(FILE_OPTIONS) - {"topology"})
    path = find_inputs(spec.model_copy(update=others), uploads, {}).get("topology")
    pairs = np.unique(np.sort(result.arrays["trace_messages"][:, :2].astype(int)), axis=0)
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    graph = shared_graph(
        spec,
        count,
        None if xy is None else np.array(xy),
        path and read_graph(path),
        result.scenario.get("station_names", ()),
    )
    graph = graph or Graph(count, [], pairs, mesh=True)
    graph.check_joined(pairs)
    return lay(graph, spec, spec.seed)


def _roots(result: Result) -> Array:
    """Release 0.2.0 did not keep them, and any station of a connected part will do."""
    if "trace_roots" in result.arrays:
        return result.arrays["trace_roots"]
    ends, count = result.arrays["trace_messages"], result.scenario["stations"]
    talking = sparse.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), (count, count))
    labels = csgraph.connected_components(talking, directed=False)[1]
    return np.asarray(np.unique(labels, return_index=True)[1][labels])


def _revise_times(data: Any) -> None:
    for block in data["blocks"]:
        rows = [row for row in data["rounds"] if row["block"] == block["block"]]
        block["modelled_seconds"] = totals(rows)["modelled_seconds"]
        if near := block["within_1_percent"]:
            near["modelled_seconds"] = totals(rows[: near["round"]])["modelled_seconds"]
        data["within_1_percent"] = near
    for scores in (data, *data["blocks"]):
        scores["deadline"] = scores["best_round"] = None


def _revise_rates(
    data: Any, result: Result, spec: Spec, old: Spec, delay: float, uploads: Uploads | None
) -> None:
    """Those that hang on what has changed are left out, but for one that can be found again."""

    def shaping(own: Spec) -> tuple[Any, ...]:
        span = own.moves and own.whole_carrier and (own.share_every, own.block_ms)
        return own.rate_cap, own.delay_spread_ns * own.precoder_khz, span or None

    if spec.deadline_ms:
        data["notes"].append("The figures at the deadline need a new run, and were left out.")
    if shaping(spec) == shaping(old) and not (spec.moves and spec.age_ms is None):
        return
    for holder in (data, data["reference"], *data["blocks"], *data["rounds"]):
        holder |= dict.fromkeys(set(holder) & AGEING)
    channel, symbols = (
        data["backhaul"]["by_class"][c]["message_bytes"] > 0 for c in ("channel", "data")
    )
    use = use_of(spec, delay, (channel, channel or symbols), spec.whole_carrier)
    if rate := result.rate and rate_again(result, spec, use, uploads):
        data["rate"] = data["blocks"][-1]["rate"] = rate
    else:
        data["notes"].append("Its rates would change, and need a new run, so they were left out.")


def _warn_of_other_messages(data: ResultData, result: Result, spec: Spec, old: Spec) -> None:
    then, now = (1e3 * own["blocks"][0]["modelled_seconds"] for own in (result.data, data))
    timed = spec.age_ms is None and not math.isclose(then, now, rel_tol=FORESEEN)
    if timed or (spec.whole_carrier and spec.share_every != old.share_every):
        data["warnings"].append(
            f"{short_name(spec.algorithm)} shapes its messages by how old they will be, and that "
            "has changed. A new run sends other messages, so run it again for its loads and times."
        )
