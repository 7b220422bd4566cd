"""Cables in the formats of graph tools and in TOML, turned into a table with a row for each.

The formats are GraphML, GML, and NetworkX's node-link JSON and edge list. Each attribute of the
edges becomes a column, so that `graph_file` reads all formats as it reads a CSV file.
"""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from bsnode.errors import InputError, TooLargeError
from orchestrator.readers.loading import explain_read_errors
from orchestrator.readers.tables import WINDOWS_CODE_PAGE, TableRow, TextTable, cell_text, read_text

MOST_GRAPH_BYTES = 1 << 25
MOST_GRAPH_CELLS = 1 << 22  # cables times their attributes
_SNIFFED_BYTES = 2000
# How a file of each format starts.
_FORMAT_STARTS = {
    "graphml": r"\s*<(\?xml|graphml|!)",
    "json": r"\s*\{",
    "gml": r"(?s)(\s*(#|Creator|Version)[^\n]*\n)*\s*graph\s*\[",
    "edgelist": r"(\s*#[^\n]*\n)*\s*\S+\s+\S+\s+\{",  # NetworkX's own, with a dict in each line
}


class GraphTable(NamedTuple):
    """A graph's cables as a table, and what else its file says."""

    table: TextTable  # a header, and then a row for each cable
    node_attributes: dict[str, dict[str, Any]]  # by the node's name
    core: str | None = None  # the node that a TOML file names as the core


def graph_format_of(path: Path) -> str | None:
    """Return "toml", "graphml", "json", "gml" or "edgelist", or None for any other file.

    TOML is told by the file's name, and the others by its first bytes.
    """
    if path.suffix.lower() == ".toml":
        return "toml"
    with explain_read_errors(path), path.open("rb") as file:
        head = file.read(_SNIFFED_BYTES)
    # Without zero bytes and a byte order mark, ASCII letters look alike in all encodings.
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    for graph_format, start in _FORMAT_STARTS.items():
        if re.match(start, text):
            return graph_format
    return None


def read_graph_table(path: Path, graph_format: str) -> GraphTable:
    """Return the cables of a file whose format `graph_format_of` has found."""
    with explain_read_errors(path):
        if path.stat().st_size > MOST_GRAPH_BYTES:
            raise TooLargeError(f"{path.name} is over 32 MiB; save only its cables, as CSV")
        text = read_text(path, WINDOWS_CODE_PAGE)
        if graph_format == "toml":
            return _from_toml(path.name, tomllib.loads(text))
        return _from_networkx(path.name, _parse_graph(path.name, text, graph_format))


def _parse_graph(file_name: str, text: str, graph_format: str) -> Any:
    """Return a NetworkX graph, which may have parallel edges."""
    import networkx

    if graph_format == "graphml":
        if re.search(r"<!(DOCTYPE|ENTITY)", text):
            raise InputError(
                f"{file_name} has a DOCTYPE, whose entities we do not expand; remove it"
            )
        graph = networkx.parse_graphml(text.lstrip(), force_multigraph=True)
        for_all = _defaults_for_all(text)
        for kind in ("node_default", "edge_default"):
            graph.graph[kind] = for_all | graph.graph.get(kind, {})
        return graph
    if graph_format == "gml":
        return networkx.parse_gml(_as_ascii_multigraph(text), "id")
    if graph_format == "edgelist":
        return networkx.parse_edgelist(text.splitlines(), create_using=networkx.MultiGraph)

    document = json.loads(text)
    if "links" in document:
        edges_key = "links"
    elif "edges" in document:
        edges_key = "edges"
    else:
        raise InputError(
            f"{file_name} needs the lists `nodes` and `links`, as node_link_data writes them"
        )
    lists = {"nodes": document.get("nodes", []), edges_key: document[edges_key]}
    return networkx.node_link_graph(lists, multigraph=True, edges=edges_key)


def _defaults_for_all(graphml: str) -> dict[str, str]:
    """Return the defaults of the keys that are for nodes and edges alike, which NetworkX drops."""
    defaults = {}
    for key in ElementTree.fromstring(graphml.lstrip()).findall("{*}key"):
        name = key.get("attr.name")
        default = key.findtext("{*}default")
        if name and default and key.get("for", "all") == "all":
            defaults[name] = default
    return defaults


def _as_ascii_multigraph(gml: str) -> str:
    """Return GML that NetworkX accepts.

    Tools write letters beyond ASCII, and parallel cables without declaring a multigraph.
    """
    gml = re.sub(r"\bmultigraph\s+\d", "", gml)
    gml = gml.encode("ascii", "xmlcharrefreplace").decode()
    return re.sub(r"graph\s*\[", "graph [ multigraph 1 ", gml, count=1)


def _from_networkx(file_name: str, graph: Any) -> GraphTable:
    defaults = graph.graph.get("edge_default", {})
    cables = []
    for a, b, attributes in graph.edges(data=True):
        cables.append(defaults | {**attributes, "from": a, "to": b})
    table = _as_table(file_name, cables)
    node_attributes = {}
    for node, attributes in graph.nodes(data=True):
        node_attributes[cell_text(node)] = graph.graph.get("node_default", {}) | attributes
    return GraphTable(table, node_attributes)


def _from_toml(file_name: str, document: dict[str, Any]) -> GraphTable:
    cables: Any = document.get("cables")
    lists_cables = isinstance(cables, list) and all(isinstance(cable, dict) for cable in cables)
    unknown_keys = set(document) - {"cables", "core"}
    if unknown_keys or not lists_cables:
        raise InputError(
            f"{file_name} must hold a list `cables`, and maybe `core`, and nothing else"
        )
    core = str(document["core"]) if "core" in document else None
    return GraphTable(_as_table(file_name, cables), {}, core)


def _as_table(file_name: str, cables: Sequence[Mapping[str, Any]]) -> TextTable:
    """Return a table with a column for each attribute. Its line numbers count the cables from 1."""
    if not cables:
        raise InputError(f"{file_name} lists no cable")
    keys: dict[str, None] = {}  # in the order of their first use
    for cable in cables:
        keys.update(dict.fromkeys(cable))
    if len(keys) * len(cables) > MOST_GRAPH_CELLS:
        raise TooLargeError(
            f"the cables of {file_name} have over {MOST_GRAPH_CELLS:,} attributes in all; save "
            "only their ends, delays and rates"
        )
    rows = [TableRow(0, [str(key) for key in keys])]
    for number, cable in enumerate(cables, 1):
        rows.append(TableRow(number, [cell_text(cable.get(key)) for key in keys]))
    return TextTable(file_name, rows)
