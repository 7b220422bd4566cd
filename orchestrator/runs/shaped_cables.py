"""Runs on a server whose daemons are joined by *shaped* cables: real ones, with a limited rate.

On such a server a run's measured time can be compared with its modelled time, but only if the run
is modelled on those very cables. docs/measurements.md describes the set-up.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from orchestrator.options.groups import BackhaulOptions
from orchestrator.readers.graph_file import read_graph
from orchestrator.results.schema import Backhaul
from orchestrator.results.uploads import Uploads
from orchestrator.runs.state import RunState
from orchestrator.spec import Spec, parse_spec

OWN_TIME_WARNING_START = "The testbed's own computing and coding took"
_CABLE_OPTIONS = {*BackhaulOptions.model_fields, "topology", "cable_order"}


def shaped_cable_options(topology: str, mbps: float, uploads: Uploads) -> dict[str, Any]:
    """Return the options under which a run is modelled on a server's shaped cables.

    `topology` is "star", "chain", or the path of a graph file, which is then added to the
    `uploads`. On a chain, the stations stand in the order of their numbers.
    """
    if topology not in ("star", "chain"):
        path = Path(topology)
        read_graph(path)  # so that a bad file is refused when the server starts
        with path.open("rb") as file:
            topology = uploads.add(path.name, file)
    cable_order = "number" if topology == "chain" else "path"
    # A spec checks the options and fills in the rest. It needs a source, and any will do.
    spec = parse_spec(
        {"model": "line", "topology": topology, "rate_mbps": mbps, "cable_order": cable_order}
    )
    return spec.model_dump(include=_CABLE_OPTIONS)


def with_shaped_cables(spec: Spec, cables: Mapping[str, Any]) -> Spec:
    """Return the spec with the options of the shaped `cables`, unless it asks for other cables."""
    if not cables:
        return spec
    for name, value in cables.items():
        if spec.changed(name) and getattr(spec, name) != value:
            return spec
    return spec.but(**cables)


def check_comparable(run: RunState) -> None:
    """Note in a deployed run whether its measured and modelled times compare, and warn if not."""
    reason = _why_times_differ(run)
    run.on_shaped_cables = reason is None
    if reason:
        run.warnings.append(
            "The daemons' cables are shaped, but measured and modelled time do not compare, "
            f"because {reason}."
        )


def own_time_warning(backhaul: Backhaul) -> list[str]:
    """Return a warning if a run on shaped cables spent longer in the testbed than on the cables."""
    own_s = backhaul.get("testbed_seconds", 0.0)
    modelled_s = backhaul["modelled_seconds"]
    if not modelled_s or own_s <= modelled_s:
        return []
    return [
        f"{OWN_TIME_WARNING_START} {1e3 * own_s:.3g} ms, which is more than the modelled "
        f"{1e3 * modelled_s:.3g} ms, so the measured time says little about the cables. Shape "
        "them to a lower rate, or send longer messages with a larger --batch."
    ]


def _why_times_differ(run: RunState) -> str | None:
    """Return how the run's model differs from the shaped cables, or None if it does not."""
    spec = run.spec
    fleet = run.fleet
    cables = run.provider.shaped_cables
    if spec.model_dump(include=set(cables)) != cables:
        return "this run is modelled on other cables"
    if spec.multicast:
        return "they have no multicast"
    if spec.whole_carrier:
        return "the modelled time is a whole carrier's"
    if len(fleet.stations_by_node) < len(run.stations):
        return "some stations share a daemon"
    if fleet.plan.centre_switch is not None and not fleet.centre_node:
        return "the centre is not at the switch"
    return None
