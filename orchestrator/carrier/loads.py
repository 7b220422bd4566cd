"""Bytes on cables as Mbit/s for a carrier. Each class is paid as often as it falls due."""

import numpy as np
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import CLASSES
from orchestrator.planning.cables import Graph
from orchestrator.planning.cabling import Cabling
from orchestrator.results.schema import CableLoad, Delivery, Load, ResultData
from orchestrator.results.totals import scheme_of
from orchestrator.spec import Spec


def mbps_per_byte(spec: Spec, shape: tuple[int, ...]) -> Array:
    """By class, for one block with symbols [batch, streams, symbols]."""
    batch, _, symbols = shape
    prelog = 1 - (spec.pilots or 0) / (spec.coherence_samples or np.inf)
    changes = 1e3 / (spec.tau * spec.block_ms if spec.tau else spec.statistics_ms)
    precoders = 1e3 * spec.bandwidth_mhz / spec.precoder_khz * 1e3 / spec.block_ms
    samples = 1e6 * spec.bandwidth_mhz * prelog
    return np.array([8e-6 * n for n in (changes, precoders / batch, samples / (batch * symbols))])


def busiest_mbps(spec: Spec, shape: tuple[int, ...], carried: Array) -> float:
    return float((carried @ mbps_per_byte(spec, shape)).max(initial=0))


def add_loads(data: ResultData, cabling: Cabling, carried: Array, listed: bool) -> None:
    """`carried` is the whole run's, as [directions, classes]."""
    spec, graph, facts = Spec.model_construct(**data["spec"]), cabling.graph, data["scenario"]
    due = [
        len({row["block"] for row in data["rounds"] if row["by_class"][name]["message_bytes"]})
        for name in CLASSES
    ]
    by_class = (
        carried * mbps_per_byte(spec, (facts["batch"], 0, facts["symbols"])) / np.maximum(due, 1)
    )
    mbps, sizes = by_class.sum(1), carried.sum(1).astype(int)

    def cable(i: int) -> CableLoad:
        a, b = graph.directions[i].tolist()
        limit = float(cabling.rate_mbps[i])
        return {
            "from": graph.name(a),
            "to": graph.name(b),
            "message_bytes": int(sizes[i]),
            "mbps": float(mbps[i]),
            "rate_mbps": limit if limit < np.inf else None,
        }

    rate = data["rate"]
    data["backhaul"]["load"] = Load(
        busiest=cable(int(mbps.argmax())) if mbps.any() else None,
        busiest_mbps=float(mbps.max(initial=0)),
        total_mbps=float(mbps.sum()),
        by_class=dict(zip(CLASSES, by_class.sum(0).tolist(), strict=True)),
        overloaded=int((mbps > cabling.rate_mbps).sum()),
        delivery=_delivery(data, graph, rate["per_user"]) if rate else None,
    )
    shown = np.flatnonzero((sizes > 0) | (not graph.mesh)).tolist() if listed else []
    data["backhaul"]["cables"] = list(map(cable, shown))


def _delivery(data: ResultData, graph: Graph, rates: list[float]) -> Delivery:
    """Each user's data from the core to each station that needs it, at the rate that it gets."""
    scheme, needed = scheme_of(data), np.zeros(graph.stations)
    centred = (scheme["pattern"], scheme["output"]) == ("centre", "symbols")
    # Where the centre precodes symbols, they reach no station, and x is counted as backhaul.
    if not (centred and graph.core is not None):
        for stations, rate in zip(data["scenario"]["serving"], rates, strict=True):
            needed[stations[: 1 if centred else None]] += rate * data["spec"]["bandwidth_mhz"]
    busiest = needed.max()
    if not graph.mesh and len(graph.ends):
        source = graph.core
        if source is None:  # it enters at the middle of the cables
            far = csgraph.breadth_first_order(graph.matrix, int(needed.argmax()))[0][-1]
            order = csgraph.breadth_first_order(graph.matrix, far)[0]
            source = int(order[len(order) // 2])
        directions, counts = graph.ways(np.full(graph.stations, source), np.arange(graph.stations))
        busiest = np.bincount(directions, np.repeat(needed, counts), 1).max()
    return Delivery(total_mbps=float(needed.sum()), busiest_mbps=float(busiest))
