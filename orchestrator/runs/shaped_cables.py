"""Runs on a server whose daemons are joined by real cables, so that two times can be compared."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from orchestrator.options.groups import BackhaulOptions
from orchestrator.readers.graph_file import read_graph
from orchestrator.results.uploads import Uploads
from orchestrator.runs.state import RunState
from orchestrator.spec import Spec, parse_spec

_OF_CABLES = (*BackhaulOptions.model_fields, "topology", "cable_order")
APART = "The daemons' cables are shaped, but measured and modelled time do not compare, because {}."


def shaped_cable_options(topology: str, mbps: float, uploads: Uploads) -> dict[str, Any]:
    """The options that describe them. Stations stand on a chain in the order of their numbers."""
    if topology not in ("star", "chain"):
        read_graph(path := Path(topology))
        with path.open("rb") as file:
            topology = uploads.add(path.name, file)
    order = "number" if topology == "chain" else "path"
    spec = parse_spec(
        {"model": "line", "topology": topology, "rate_mbps": mbps, "cable_order": order}
    )
    return spec.model_dump(include=set(_OF_CABLES))


def with_shaped_cables(spec: Spec, cables: Mapping[str, Any]) -> Spec:
    """A run that names no other cables is modelled on the real ones."""
    others = [n for n in cables if spec.changed(n) and getattr(spec, n) != cables[n]]
    return spec.but(**cables) if cables and not others else spec


def check_comparable(run: RunState) -> None:
    spec, fleet, cables = run.spec, run.fleet, run.supply.shaped_cables
    reasons = {
        "this run is modelled on other cables": spec.model_dump(include=set(cables)) != cables,
        "they have no multicast": spec.multicast,
        "the modelled time is a whole carrier's": spec.whole_carrier,
        "some stations share a daemon": len(fleet.stations_by_node) < len(run.stations),
        "the centre is not at the switch": fleet.plan.centre_switch is not None
        and not fleet.centre_node,
    }
    if reason := next((text for text, holds in reasons.items() if holds), None):
        run.warnings.append(APART.format(reason))
    run.on_shaped_cables = not reason
