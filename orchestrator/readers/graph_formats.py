"""Cables in the formats of graph tools and in TOML, as a table with a row for each cable."""

import json
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bsnode.errors import InputError, TooLargeError
from orchestrator.readers.loading import explain_read_errors
from orchestrator.readers.tables import TextTable, normalized, read_text

MOST_BYTES, MOST_CELLS = 1 << 25, 1 << 22
_FORMS = {
    "graphml": r"\s*<(\?xml|graphml|!)",
    "json": r"\s*\{",
    "gml": r"(?s)(\s*(#|Creator|Version)[^\n]*\n)*\s*graph\s*\[",
    "edgelist": r"(\s*#[^\n]*\n)*\s*\S+\s+\S+\s+\{",  # NetworkX's own, with a dict in each line
}


class GraphTable(NamedTuple):
    table: TextTable
    nodes: dict[str, dict[str, Any]]  # each one's attributes
    core: str | None = None


def form_of(path: Path) -> str | None:
    """By its first bytes. None is a table."""
    if path.suffix.lower() == ".toml":
        return "toml"
    with explain_read_errors(path), path.open("rb") as file:
        head = file.read(2000).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    return next((form for form, start in _FORMS.items() if re.match(start, head)), None)


def read_drawn(path: Path, form: str) -> GraphTable:
    with explain_read_errors(path):
        if path.stat().st_size > MOST_BYTES:
            raise TooLargeError(f"{path.name} is over 32 MiB; save only its cables, as CSV")
        text = read_text(path, "cp1252")
        if form == "toml":
            return _toml(path.name, tomllib.loads(text))
        graph = _parsed(path.name, text, form)
        edges = ({**own, "from": a, "to": b} for a, b, own in graph.edges(data=True))
        defaults = graph.graph.get("edge_default", {})
        table = _table(path.name, (defaults | edge for edge in edges))
        return GraphTable(table, {_text(node): own for node, own in graph.nodes(data=True)})


def _parsed(name: str, text: str, form: str) -> Any:
    import networkx

    if form == "graphml":
        if re.search(r"<!(DOCTYPE|ENTITY)", text):
            raise InputError(f"{name} has a DOCTYPE, whose entities we do not expand; remove it")
        return networkx.parse_graphml(text.lstrip(), force_multigraph=True)
    if form == "gml":  # tools write parallel cables without saying so, and letters beyond ASCII
        text = re.sub(r"\bmultigraph\s+\d", "", text).encode("ascii", "xmlcharrefreplace").decode()
        return networkx.parse_gml(
            re.sub(r"graph\s*\[", "graph [ multigraph 1 ", text, count=1), "id"
        )
    if form == "edgelist":
        return networkx.parse_edgelist(text.splitlines(), create_using=networkx.MultiGraph)
    document = json.loads(text)
    if not (edges := next((key for key in ("links", "edges") if key in document), None)):
        raise InputError(
            f"{name} needs the lists `nodes` and `links`, as node_link_data writes them"
        )
    plain = {"nodes": document.get("nodes", []), edges: document[edges]}
    return networkx.node_link_graph(plain, multigraph=True, edges=edges)


def _toml(name: str, document: dict[str, Any]) -> GraphTable:
    cables, core = document.pop("cables", None), document.pop("core", None)
    if document or not isinstance(cables, list) or not all(isinstance(c, dict) for c in cables):
        raise InputError(f"{name} must hold a list `cables`, and maybe `core`, and nothing else")
    return GraphTable(_table(name, cables), {}, None if core is None else str(core))


def _table(name: str, cables: Iterable[Mapping[str, Any]]) -> TextTable:
    """Its lines count the cables."""
    listed = list(cables)
    header = list(dict.fromkeys(key for cable in listed for key in cable))
    if len(header) * len(listed) > MOST_CELLS:
        raise TooLargeError(f"{name} has over {MOST_CELLS:,} attributes; save only its cables' own")
    if not listed:
        raise InputError(f"{name} lists no cable")
    rows = [[_text(cable.get(key, "")) for key in header] for cable in listed]
    return TextTable(name, list(enumerate([list(map(str, header)), *rows])))


def _text(value: Any) -> str:
    return "" if value is None else normalized(str(value)).strip()
