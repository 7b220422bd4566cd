"""Which nodes of a user's cables are which stations. All others are switches."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from bsnode.errors import InputError
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.readers import vocabulary
from orchestrator.readers.graph_file import Cable, GraphFile

Stations = dict[str, list[int]]  # for a node: its station, or all sectors of its site
_SWITCH = re.compile("switch|router|hub|core|gateway|olt|cpu|du|cu|pop|junction", re.IGNORECASE)


def graph_from_file(file: GraphFile, count: int, names: Sequence[list[str]]) -> CableGraph:
    """`names` has each column of the positions that names the stations."""
    spelled = {_key(end): end for cable in file.cables[::-1] for end in (cable.b, cable.a)}
    nodes = list(dict.fromkeys(_key(end) for cable in file.cables for end in (cable.a, cable.b)))
    attributes = {_key(node): own for node, own in file.node_attributes.items()}
    namings = [{node: node for node in nodes}]  # by the nodes' ids, and by each attribute
    for title in dict.fromkeys(key for own in attributes.values() for key in own):
        if re.fullmatch(
            r"(site |station |node )?(label|name|id|site)", vocabulary.plain_words(title)
        ):
            namings.append({n: _key(str(attributes.get(n, {}).get(title, n))) for n in nodes})
    kinds = {
        node: " ".join(str(own.get(key, "")) for key in ("kind", "type", "role"))
        for node, own in attributes.items()
    }
    switches = {node for node in nodes if _SWITCH.search(kinds.get(node, ""))}
    notes = list(file.notes)
    stations, naming = _matched(file.name, namings, names, notes) or _counted(
        file.name, namings, switches, count, spelled, notes
    )
    others = [node for node in nodes if len(stations.get(node, ())) != 1]
    number = {node: own[0] for node, own in stations.items()}
    number |= {node: count + i for i, node in enumerate(others)}
    cables = _once(file, number, notes)
    sites = [(number[node], own) for node in others for own in stations.get(node, ())]
    cables |= dict.fromkeys(sites, (0.0, 1e9))
    notes += ["The sectors of a site are joined at it, with no delay and no limit."] * bool(sites)
    shown = [spelled.get(naming[node], naming[node]) for node in others]
    shown = (
        [
            own if shown.count(own) == 1 and not own.isdecimal() else f"switch {node}"
            for own, node in zip(shown, others, strict=True)
        ]
        if attributes
        else shown
    )
    wanted = _key(file.core or "core")
    cores = [
        n
        for n in others
        if wanted in (n, *(own[n] for own in namings), kinds.get(n, "").strip().lower())
    ]
    if file.core is not None and not cores:
        raise InputError(f"{file.name}: the core {file.core!r} is none of its switches")
    delays, rates = np.array(list(cables.values())).T
    graph = CableGraph(count, shown, np.array(list(cables)), delay_ms=delays, rate_mbps=rates)
    real = [number[node] for node in others if node not in stations]
    core = number[cores[0]] if cores else graph.nearest_to_all(real) if real else None
    return CableGraph(
        count, shown, graph.ends, core, False, delays, rates, (*notes, _routing(graph, core))
    )


def _key(name: str) -> str:
    """Letter case does not matter, nor how a spreadsheet writes a whole number."""
    whole = re.fullmatch(r"\+?(\d+)([.,]0*)?", name.strip())
    return str(int(whole[1])) if whole else " ".join(name.casefold().split())


def _matched(
    file: str, namings: list[dict[str, str]], names: Sequence[list[str]], notes: list[str]
) -> tuple[Stations, dict[str, str]] | None:
    """By the ids of the positions. Ids that are numbers must all be there, or they are chance."""
    found = []
    for column in names:
        sites = defaultdict[str, list[int]](list)
        for station, name in enumerate(column):
            sites[_key(name)].append(station)
        for naming in namings:
            stations = {node: sites[name] for node, name in naming.items() if name in sites}
            whole = len({naming[node] for node in stations}) == len(sites)
            if whole or not all(naming[node].isdecimal() for node in stations):
                found.append((sum(map(len, stations.values())), stations, naming, sites))
    if not found:
        return None
    _, stations, naming, sites = max(found, key=lambda own: own[0])
    if len({naming[node] for node in stations}) < len(stations):
        raise InputError(f"two nodes of {file} have the name of one station; rename one")
    if missing := sorted(set(sites) - set(naming.values())):
        raise InputError(
            f"{file} has no cable to {', '.join(map(repr, missing[:5]))}; add one, or spell the "
            "name as the positions do"
        )
    notes.append(f"The nodes of {file} were matched to the positions by their names.")
    return stations, naming


def _counted(
    file: str,
    namings: list[dict[str, str]],
    switches: set[str],
    count: int,
    spelled: dict[str, str],
    notes: list[str],
) -> tuple[Stations, dict[str, str]]:
    """Numbers from 0; or as many names of one pattern as there are stations, in their order."""
    for naming in namings[::-1]:  # a label says more than an id
        patterns = defaultdict[str, list[str]](list)
        for node, name in naming.items():
            if re.search(r"\d", name) and node not in switches:
                patterns[re.sub(r"\d+", "#", name)].append(node)
        if naming is namings[0] and all(int(n) < count for n in patterns.get("#", [count])):
            return {node: [int(node)] for node in patterns["#"]}, naming
        fitting = [
            own for own in patterns if len(patterns[own]) == count and not _SWITCH.match(own)
        ]
        if "#" in patterns:  # beside numbers, every name is a switch
            numbers = sorted(int(naming[node]) for node in patterns["#"])
            fitting = ["#"] * (numbers in (list(range(count)), list(range(1, count + 1))))
        fitting = [own for own in fitting if vocabulary.axis_named(own) == "bs"] or fitting
        if len(fitting) == 1:
            order = sorted(
                patterns[fitting[0]], key=lambda node: vocabulary.natural_sort_key(naming[node])
            )
            first, last = (spelled.get(naming[order[i]], naming[order[i]]) for i in (0, -1))
            notes.append(
                f"The nodes {first} to {last} of {file} were taken as stations 0 to {count - 1}."
            )
            return {node: [i] for i, node in enumerate(order)}, naming
    raise InputError(
        f"cannot tell which nodes of {file} are the {count} stations. Stations are numbered 0 to "
        f"{count - 1}, or have {count} names of one pattern such as AP1, or the ids of the "
        "positions"
    )


def _once(
    file: GraphFile, number: dict[str, int], notes: list[str]
) -> dict[tuple[int, int], tuple[float, float]]:
    """A cable may be listed for each way. Of parallel cables, the quickest is kept."""
    kept: dict[frozenset[int], Cable] = {}
    dropped = 0
    for cable in file.cables:
        pair = frozenset(number[_key(end)] for end in (cable.a, cable.b))
        other = kept.get(pair, cable)
        if len(pair) == 1 or not np.array_equal(cable[2:], other[2:], equal_nan=True):
            if not file.node_attributes:
                raise InputError(
                    f"{file.name} joins {cable.a} and {cable.b} twice with other figures, or to "
                    "itself; a cable serves both ways, so list it once"
                )
            dropped += 1
        if len(pair) > 1:
            kept[pair] = min(
                other, cable, key=lambda c: np.nan_to_num([c.delay_ms, -c.rate_mbps]).tolist()
            )
    if dropped:
        notes.append(f"{dropped} loops or slower parallel cables of {file.name} are unused.")
    elif len(kept) < len(file.cables):
        notes.append(f"A cable that {file.name} lists twice counts once, for both ways.")
    if not kept:
        raise InputError(f"{file.name} lists no cable between two nodes")
    return {
        (number[_key(c.a)], number[_key(c.b)]): (c.delay_ms, c.rate_mbps) for c in kept.values()
    }


def _routing(graph: CableGraph, core: int | None) -> str:
    gaps = [math.isnan(delay) for delay in np.asarray(graph.delay_ms)]
    at = (
        f"station {graph.middle_node()}, in the middle"
        if core is None
        else f"the switch {graph.node_name(core)!r}"
    )
    ways = "the fewest cables" if all(gaps) else "the least delay"
    unknown = ", where a cable with none counts as the median" * (any(gaps) and not all(gaps))
    return f"The core is {at}. Messages take the way with {ways}{unknown}."
