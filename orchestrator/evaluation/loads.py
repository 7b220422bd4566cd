"""A result's loads in Mbit/s, and what its network delivers."""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import CLASSES
from orchestrator.evaluation.delivery import Delivery
from orchestrator.evaluation.ledger import Ledger
from orchestrator.evaluation.sizes import AS_SENT, CLASS_OF, Scale
from orchestrator.options.schemes import short_name
from orchestrator.planning.cables import Graph
from orchestrator.results import schema
from orchestrator.results.over_time import shown_rate
from orchestrator.results.schema import BlockCables, BlockSummary, CableLoad, Load, ResultData
from orchestrator.results.totals import human_mbps
from orchestrator.spec import Spec

FEED = "feed"  # where users' data comes from on a mesh
OVERLOADED = "A cable is overloaded"


def add_block_loads(
    block: BlockSummary, spec: Spec, graph: Graph, delivery: Delivery, mbps: Array, carried: Array
) -> None:
    """`mbps` and `carried` are this block's own."""
    radio = spec.bandwidth_mhz * np.array(block["rate"]["per_user"]) if block["rate"] else None
    rates = None if radio is None else delivery.delivered(mbps, radio)
    shown = np.flatnonzero((mbps > 0) | (not graph.mesh))
    ends = [list(map(graph.name, own)) for own in graph.directions[shown].T.tolist()]
    block["cables"] = BlockCables(
        {
            "from": ends[0],
            "to": ends[1],
            "message_bytes": (carried[shown] @ AS_SENT).astype(int).tolist(),
            "mbps": mbps[shown].tolist(),
            "data_mbps": None if rates is None else delivery.loads(rates)[shown].tolist(),
        }
    )
    if spec.whole_carrier:
        block["delivered_mbps"] = None if rates is None else float(rates.sum())


def add_loads(
    data: ResultData,
    graph: Graph,
    delivery: Delivery,
    scale: Scale,
    ledger: Ledger,
    delay: float,
    listed: bool = True,
) -> None:
    """`delay` is the last block's."""
    spec, carried, by_column = (
        Spec.model_construct(**data["spec"]),
        ledger.carried,
        ledger.mean_mbps(scale),
    )
    mbps = np.maximum(by_column.sum(1), 0)
    # With a deadline too, these are the figures of the whole run, like `rate`.
    rate = shown_rate(data) if spec.whole_carrier or not data["rate"] else data["rate"]
    per_user = rate["per_user"] if rate else None
    radio = spec.bandwidth_mhz * np.array(per_user or [0] * data["scenario"]["users"])
    needed, flowing = delivery.loads(radio), delivery.loads(delivery.delivered(mbps, radio))
    sizes, all_mbps = delivery.padded(carried @ AS_SENT).astype(int), delivery.padded(mbps)

    def cable(i: int) -> CableLoad:
        ends = [*map(graph.name, graph.directions[i].tolist())] if i < len(mbps) else []
        a, b = ends or [FEED, i - len(mbps)]
        return {
            "from": a,
            "to": b,
            "message_bytes": int(sizes[i]),
            "mbps": float(all_mbps[i]),
            "data_mbps": float(flowing[i]),
            "rate_mbps": float(delivery.rates[i]) if delivery.rates[i] < np.inf else None,
        }

    at_stations = delivery.needs.stations.sign() @ np.bincount(delivery.needs.group, radio)
    unhindered = schema.Delivery(
        total_mbps=float(at_stations.sum()), busiest_mbps=float(needed.max(initial=0))
    )
    data["backhaul"]["load"] = Load(
        busiest=cable(int(mbps.argmax())) if mbps.any() else None,
        busiest_mbps=float(mbps.max(initial=0)),
        total_mbps=float(mbps.sum()),
        by_class=dict(zip(CLASSES, np.bincount(CLASS_OF, by_column.sum(0)).tolist(), strict=True)),
        overloaded=int((all_mbps > delivery.usable).sum()),
        delivery=unhindered if per_user else None,
    )
    shown = (sizes > 0) | (not graph.mesh)
    shown[len(mbps) :] = spec.whole_carrier
    data["backhaul"]["cables"] = list(map(cable, np.flatnonzero(shown).tolist())) if listed else []
    data["carrier"] = delivery.carrier(mbps, per_user, delay) if spec.whole_carrier else None
    fits = delivery.overload(mbps) <= 1
    loads = all_mbps + needed * fits
    if not spec.whole_carrier and (loads > delivery.usable).any():
        worst = cable(i := int((loads - delivery.usable).argmax()))
        data["warnings"].append(
            f"{OVERLOADED}: for {spec.bandwidth_mhz:g} MHz, the messages of "
            f"{short_name(spec.algorithm)} {'and the data of its users' if fits else 'alone'} take "
            f"{human_mbps(loads[i])} Mbit/s from {worst['from']} to {worst['to']}, where there are "
            f"{human_mbps(delivery.usable[i])}. --whole-carrier says what is delivered."
        )
