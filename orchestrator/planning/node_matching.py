"""Find out which nodes of a file of cables are which stations. All other nodes are switches.

Such a file calls its nodes whatever its author liked. A graph tool's file also gives them
attributes, and a label among those may be the name that matters. So there are several namings: one
by the nodes' ids, and one for each attribute that looks like a name. Two methods are tried in turn.

1. By the positions. If the file of positions names the stations, a node with such a name is that
   station. If several stations have the name, they are the sectors of a site, and it is that site.
2. By a pattern. Nodes that are numbered from 0 are the stations with those numbers. Or else exactly
   as many names as there are stations differ only in their digits, as AP1, AP2, ... do.

Names are compared by `name_key`. Here a node is always given by the key of its id.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from bsnode.errors import InputError
from orchestrator.readers import vocabulary
from orchestrator.readers.graph_file import GraphFile

Naming = dict[str, str]  # from each node to the key of one of its names

MOST_LISTED_NAMES = 5  # in an error
_SWITCH_WORD = re.compile(
    "switch|router|hub|core|gateway|olt|cpu|du|cu|pop|junction", re.IGNORECASE
)
_NAME_ATTRIBUTE = re.compile(r"(site |station |node )?(label|name|id|site)")
_KIND_ATTRIBUTES = ("kind", "type", "role")
_NUMBER = "#"  # stands for a run of digits in a pattern. Alone, it is the pattern of a plain number


class FileNodes(NamedTuple):
    """The nodes of a file of cables, and all that it calls them."""

    file_name: str
    ids: list[str]  # in the order in which the cables first mention them
    namings: list[Naming]  # the first is by the ids
    kinds: dict[str, str]  # a node's attributes `kind`, `type` and `role` as one text, if any
    spellings: dict[str, str]  # how the file first wrote each id

    def as_written(self, name: str) -> str:
        """Return the key of a name as the file wrote it, if it is an id, or else unchanged."""
        return self.spellings.get(name, name)


class NodeMatch(NamedTuple):
    """The nodes that are stations, and the naming by which they were recognized."""

    stations_at: dict[str, list[int]]  # for each such node: its station, or all sectors of its site
    naming: Naming


def name_key(name: str) -> str:
    """Return a name in the form in which it is compared.

    Letter case and extra spaces do not matter, nor how a spreadsheet writes a whole number ("7.0").
    """
    whole_number = re.fullmatch(r"\+?(\d+)([.,]0*)?", name.strip())
    if whole_number:
        return str(int(whole_number[1]))
    return " ".join(name.casefold().split())


def list_nodes(file: GraphFile) -> FileNodes:
    """Return the nodes that the file's cables join."""
    spellings: dict[str, str] = {}
    for cable in file.cables:
        spellings.setdefault(name_key(cable.a), cable.a)
        spellings.setdefault(name_key(cable.b), cable.b)
    ids = list(spellings)

    attributes_of = {name_key(node): values for node, values in file.node_attributes.items()}
    namings = [{node: node for node in ids}]
    for attribute in _name_attributes(attributes_of):
        naming = {}
        for node in ids:
            name = attributes_of.get(node, {}).get(attribute, node)
            naming[node] = name_key(str(name))
        namings.append(naming)

    kinds = {}
    for node, attributes in attributes_of.items():
        kinds[node] = " ".join(str(attributes.get(name, "")) for name in _KIND_ATTRIBUTES)
    return FileNodes(file.name, ids, namings, kinds, spellings)


def _name_attributes(attributes_of: dict[str, dict[str, Any]]) -> list[str]:
    """Return the attributes that look like a node's name, in the order of their first use."""
    titles: dict[str, Any] = {}
    for attributes in attributes_of.values():
        titles.update(attributes)
    return [title for title in titles if _NAME_ATTRIBUTE.fullmatch(vocabulary.plain_words(title))]


def match_stations(
    nodes: FileNodes, stations: int, station_names: Sequence[list[str]], notes: list[str]
) -> NodeMatch:
    """Return which nodes are which of so many stations, or raise `InputError` if that is unclear.

    `station_names` has a list for each column of the positions that names the stations. How the
    nodes were matched is added to `notes`.
    """
    match = _match_by_positions(nodes, station_names)
    if match:
        notes.append(
            f"The nodes of {nodes.file_name} were matched to the positions by their names."
        )
        return match
    return _match_by_pattern(nodes, stations, notes)


def _match_by_positions(nodes: FileNodes, station_names: Sequence[list[str]]) -> NodeMatch | None:
    """Try each column of names with each naming, and return the match with the most stations."""
    best_match = None
    best_count = 0
    best_names: set[str] = set()
    by_id, *by_label = nodes.namings
    for column in station_names:
        stations_named = defaultdict[str, list[int]](list)
        for station, name in enumerate(column):
            stations_named[name_key(name)].append(station)
        for naming in [*by_label, by_id]:  # in a tie, a label says more than an id
            match = _match_names(naming, stations_named)
            if match is None:
                continue
            count = sum(len(stations) for stations in match.stations_at.values())
            if best_match is None or count > best_count:
                best_match = match
                best_count = count
                best_names = set(stations_named)

    if best_match:
        _check_one_node_each(best_match, best_names, nodes.file_name)
    return best_match


def _match_names(naming: Naming, stations_named: dict[str, list[int]]) -> NodeMatch | None:
    """Return the nodes that have a station's name, or None if that may be chance.

    Two lists of plain numbers overlap by chance, so numbers count only if all of them are there.
    """
    stations_at = {}
    for node, name in naming.items():
        if name in stations_named:
            stations_at[node] = stations_named[name]
    matched_names = {naming[node] for node in stations_at}
    is_complete = len(matched_names) == len(stations_named)
    if not is_complete and all(name.isdecimal() for name in matched_names):
        return None
    return NodeMatch(stations_at, naming)


def _check_one_node_each(match: NodeMatch, station_names: set[str], file_name: str) -> None:
    """Raise `InputError` unless exactly one node has each of the stations' names."""
    matched_names = {match.naming[node] for node in match.stations_at}
    if len(matched_names) < len(match.stations_at):
        raise InputError(f"two nodes of {file_name} have the name of one station; rename one")
    missing = sorted(station_names - matched_names)
    if missing:
        listed = ", ".join(map(repr, missing[:MOST_LISTED_NAMES]))
        raise InputError(
            f"{file_name} has no cable to {listed}; add one, or spell the name as the positions do"
        )


def _match_by_pattern(nodes: FileNodes, stations: int, notes: list[str]) -> NodeMatch:
    """Return the nodes that are numbered as stations, or whose names have the stations' pattern."""
    by_id = nodes.namings[0]
    for naming in reversed(nodes.namings):  # a label says more than an id
        nodes_of_pattern = _group_by_pattern(naming, nodes.kinds)

        numbered = nodes_of_pattern.get(_NUMBER, [])
        if naming is by_id and numbered and all(int(node) < stations for node in numbered):
            return NodeMatch({node: [int(node)] for node in numbered}, naming)

        patterns = _patterns_of_stations(nodes_of_pattern, naming, stations)
        if len(patterns) == 1:
            in_order = sorted(
                nodes_of_pattern[patterns[0]],
                key=lambda node: vocabulary.natural_sort_key(naming[node]),
            )
            first = nodes.as_written(naming[in_order[0]])
            last = nodes.as_written(naming[in_order[-1]])
            notes.append(
                f"The nodes {first} to {last} of {nodes.file_name} were taken as stations 0 to "
                f"{stations - 1}."
            )
            return NodeMatch({node: [station] for station, node in enumerate(in_order)}, naming)

    raise InputError(
        f"cannot tell which nodes of {nodes.file_name} are the {stations} stations. Stations are "
        f"numbered 0 to {stations - 1}, or have {stations} names of one pattern such as AP1, or "
        "the ids of the positions"
    )


def _group_by_pattern(naming: Naming, kinds: dict[str, str]) -> dict[str, list[str]]:
    """Group the nodes whose names have digits by their pattern: "ap12" has the pattern "ap#".

    A node whose kind says that it is a switch is left out.
    """
    nodes_of_pattern: dict[str, list[str]] = {}
    for node, name in naming.items():
        if re.search(r"\d", name) and not _SWITCH_WORD.search(kinds.get(node, "")):
            pattern = re.sub(r"\d+", _NUMBER, name)
            nodes_of_pattern.setdefault(pattern, []).append(node)
    return nodes_of_pattern


def _patterns_of_stations(
    nodes_of_pattern: dict[str, list[str]], naming: Naming, stations: int
) -> list[str]:
    """Return the patterns that could be the stations'. Unless there is just one, it is unclear."""
    if _NUMBER in nodes_of_pattern:  # beside plain numbers, every other name is a switch
        numbers = sorted(int(naming[node]) for node in nodes_of_pattern[_NUMBER])
        from_zero = list(range(stations))
        from_one = list(range(1, stations + 1))
        return [_NUMBER] if numbers in (from_zero, from_one) else []

    patterns = []
    for pattern, members in nodes_of_pattern.items():
        if len(members) == stations and not _SWITCH_WORD.match(pattern):
            patterns.append(pattern)
    with_a_word_for_station = [name for name in patterns if vocabulary.axis_named(name) == "bs"]
    if with_a_word_for_station:
        return with_a_word_for_station
    return patterns
