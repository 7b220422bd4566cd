"""Turn a file of cables into a `CableGraph`, whose nodes are numbered.

`node_matching` finds the file's nodes that are stations, and they get the stations' numbers. Every
other node becomes a switch. So does a site with several sectors, and each of its stations then
hangs from it by an ideal cable. One switch is the core, at which users' data enters. What was
assumed on the way is said in the graph's notes.

A node is given here by the `name_key` of its id in the file.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bsnode.errors import InputError
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.node_matching import (
    FileNodes,
    Naming,
    list_nodes,
    match_stations,
    name_key,
)
from orchestrator.readers.graph_file import Cable, GraphFile

SECTOR_CABLE_MBPS = 1e9  # from a site to each of its sectors: as good as no limit


def graph_from_file(file: GraphFile, stations: int, names: Sequence[list[str]]) -> CableGraph:
    """Return the graph of a file's cables for so many stations, or raise `InputError`.

    `names` has a list for each column of the positions that names the stations.
    """
    notes = list(file.notes)
    nodes = list_nodes(file)
    stations_at, naming = match_stations(nodes, stations, names, notes)

    number_of: dict[str, int] = {}
    switches: list[str] = []
    for node in nodes.ids:
        if len(stations_at.get(node, [])) == 1:
            number_of[node] = stations_at[node][0]
        else:
            number_of[node] = stations + len(switches)
            switches.append(node)

    cables = _distinct_cables(file, number_of, notes)
    ends = [_numbered_ends(cable, number_of) for cable in cables]
    delays_ms = [cable.delay_ms for cable in cables]
    rates_mbps = [cable.rate_mbps for cable in cables]

    sites = [node for node in switches if node in stations_at]
    for site in sites:
        for sector in stations_at[site]:
            ends.append((number_of[site], sector))
            delays_ms.append(0.0)
            rates_mbps.append(SECTOR_CABLE_MBPS)
    if sites:
        notes.append("The sectors of a site are joined at it, with no delay and no limit.")

    graph = CableGraph(
        stations,
        _switch_names(switches, nodes, naming, has_attributes=bool(file.node_attributes)),
        np.array(ends),
        delay_ms=np.array(delays_ms, float),
        rate_mbps=np.array(rates_mbps, float),
    )

    named_core = _find_named_core(file, switches, nodes)
    plain_switches = [number_of[node] for node in switches if node not in stations_at]
    core = None
    if named_core is not None:
        core = number_of[named_core]
    elif plain_switches:
        core = graph.most_central(plain_switches)
    notes.append(_routing_note(graph, core))
    return replace(graph, core=core, notes=tuple(notes))


def _numbered_ends(cable: Cable, number_of: dict[str, int]) -> tuple[int, int]:
    return number_of[name_key(cable.a)], number_of[name_key(cable.b)]


def _distinct_cables(file: GraphFile, number_of: dict[str, int], notes: list[str]) -> list[Cable]:
    """Return one cable for each pair of nodes that the file joins.

    A cable may be listed once for each way, with the same figures. In a graph tool's file, loops
    are dropped, and of parallel cables that differ the quickest is kept. In a table that was
    written by hand, those are more likely to be mistakes, and are refused.
    """
    cable_of_pair: dict[frozenset[int], Cable] = {}
    unused = 0
    for cable in file.cables:
        pair = frozenset(_numbered_ends(cable, number_of))
        is_loop = len(pair) == 1
        earlier = cable_of_pair.get(pair, cable)
        if is_loop or not _have_equal_figures(cable, earlier):
            if not file.node_attributes:
                raise _needless_cable_error(file.name, cable, is_loop)
            unused += 1
        if not is_loop:
            cable_of_pair[pair] = min(earlier, cable, key=_slowness)

    if unused:
        notes.append(f"{unused} loops or slower parallel cables of {file.name} are unused.")
    elif len(cable_of_pair) < len(file.cables):
        notes.append(f"A cable that {file.name} lists twice counts once, for both ways.")
    if not cable_of_pair:
        raise InputError(f"{file.name} lists no cable between two nodes")
    return list(cable_of_pair.values())


def _needless_cable_error(file_name: str, cable: Cable, is_loop: bool) -> InputError:
    if is_loop:
        return InputError(f"{file_name} has a cable from {cable.a} to itself; remove it")
    return InputError(
        f"{file_name} joins {cable.a} and {cable.b} twice, with different delays or rates; a cable "
        "serves both ways, so list it once"
    )


def _have_equal_figures(one: Cable, other: Cable) -> bool:
    return np.array_equal(
        [one.delay_ms, one.rate_mbps], [other.delay_ms, other.rate_mbps], equal_nan=True
    )


def _slowness(cable: Cable) -> list[float]:
    """Return a key that sorts by delay, and then by falling rate. A missing figure counts as 0."""
    key: list[float] = np.nan_to_num([cable.delay_ms, -cable.rate_mbps]).tolist()
    return key


def _switch_names(
    switches: list[str], nodes: FileNodes, naming: Naming, has_attributes: bool
) -> list[str]:
    """Return the name under which results show each switch."""
    names = [nodes.as_written(naming[node]) for node in switches]
    if not has_attributes:
        return names
    # A graph tool's labels need not differ, and a plain number would look like a station.
    uses = Counter(names)
    distinct_names = []
    for node, name in zip(switches, names, strict=True):
        if uses[name] > 1 or name.isdecimal():
            distinct_names.append(f"switch {node}")
        else:
            distinct_names.append(name)
    return distinct_names


def _find_named_core(file: GraphFile, switches: list[str], nodes: FileNodes) -> str | None:
    """Return the switch that the file declares as its core, or else one that it calls "core"."""
    core_name = name_key(file.core or "core")
    for node in switches:
        names = [naming[node] for naming in nodes.namings]
        kind = nodes.kinds.get(node, "").strip().lower()
        if core_name in names or core_name == kind:
            return node
    if file.core is not None:
        raise InputError(f"{file.name}: the core {file.core!r} is none of its switches")
    return None


def _routing_note(graph: CableGraph, core: int | None) -> str:
    """Return the note that says where the core is, and how routes are chosen."""
    if core is None:
        place = f"station {graph.middle_node()}, in the middle"
    else:
        place = f"the switch {graph.node_name(core)!r}"

    assert graph.delay_ms is not None
    has_no_delay = np.isnan(graph.delay_ms)
    if has_no_delay.all():
        rule = "the fewest cables"
    elif has_no_delay.any():
        rule = "the least delay, where a cable with none counts as the median in that choice"
    else:
        rule = "the least delay"
    return f"The core is {place}. Messages take the way with {rule}."
