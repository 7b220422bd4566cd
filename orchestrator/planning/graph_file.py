"""A user's own cables, from a CSV or TOML file. A number is a station, and a name a switch."""

import re
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field, ValidationError
from scipy.sparse import csgraph

from bsnode.errors import InputError
from bsnode.options import Strict, describe
from orchestrator.planning.cables import Graph
from orchestrator.scenario.files.tables import read_table, read_text

_NAMES = {"from": "a", "source": "a", "to": "b", "target": "b"}
_FORM = "the columns from and to, and maybe delay_ms and rate_mbps"


class Cable(Strict):
    a: str = Field(min_length=1, max_length=100)
    b: str = Field(min_length=1, max_length=100)
    delay_ms: float | None = Field(None, ge=0, le=10_000)
    rate_mbps: float | None = Field(None, ge=1e-3, le=1e9)


class GraphFile(NamedTuple):
    name: str
    cables: list[Cable]
    core: str | None

    def graph(self, stations: int) -> Graph:
        names = list(dict.fromkeys(end for cable in self.cables for end in (cable.a, cable.b)))
        switches = [name for name in names if not re.fullmatch(r"[-+]?[0-9.,]+", name)]
        nodes = {name: stations + i for i, name in enumerate(switches)}
        for name in (name for name in names if name not in nodes):
            whole = re.fullmatch(r"([0-9]+)([.,]0*)?", name)
            if not whole or int(whole[1]) >= stations:
                raise InputError(
                    f"{self.name} names station {name}; stations are numbered 0 to {stations - 1}"
                )
            nodes[name] = int(whole[1])
        ends, seen = [(nodes[c.a], nodes[c.b]) for c in self.cables], set()
        for cable, pair in zip(self.cables, map(frozenset, ends), strict=True):
            if pair in seen or len(pair) == 1:
                raise InputError(
                    f"{self.name} joins {cable.a} and {cable.b} twice, or to itself; a cable "
                    "serves both ways, so list it once"
                )
            seen.add(pair)
        if self.core is not None and self.core not in switches:
            raise InputError(f"{self.name}: the core {self.core!r} is none of its switches")
        delays, rates = np.array([(c.delay_ms, c.rate_mbps) for c in self.cables], float).T
        core = nodes.get(self.core or "core")
        if core is None and switches:  # the switch that is nearest to the farthest station
            matrix = Graph(stations, switches, np.array(ends), delay_ms=delays).matrix
            reach = csgraph.dijkstra(matrix, indices=np.arange(len(switches)) + stations)[
                :, :stations
            ]
            core = stations + int(np.nan_to_num(reach, posinf=1e9).max(1).argmin())
        return Graph(stations, switches, np.array(ends), core, delay_ms=delays, rate_mbps=rates)


def read_graph(path: Path) -> GraphFile:
    rows, core = _toml(path) if path.suffix.lower() == ".toml" else (_csv(path), None)
    cables = []
    for place, row in rows:
        fields = {_NAMES.get(key, key): value for key, value in row.items()}
        if not {"a", "b"} <= set(fields):
            raise InputError(f"{path.name}, {place}: a cable needs from and to")
        try:
            cables.append(Cable.model_validate(fields | {k: str(fields[k]) for k in "ab"}))
        except ValidationError as error:
            raise InputError(f"{path.name}, {place}: {describe(error)}") from None
    if not cables:
        raise InputError(f"{path.name} lists no cable; give {_FORM}")
    return GraphFile(path.name, cables, core)


def _csv(path: Path) -> list[tuple[str, dict[str, Any]]]:
    table = read_table(path)
    names = [re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in table.rows[0][1]]
    if not {"a", "b"} <= {_NAMES.get(name) for name in names}:
        raise InputError(f"{path.name} needs a header with {_FORM}")
    rows = []
    for line, cells in table.rows[1:]:
        if any(cells[len(names) :]):
            raise InputError(f"{path.name}, line {line}: more cells than the header has")
        row: dict[str, Any] = {
            name: cell for name, cell in zip(names, cells, strict=False) if name and cell
        }
        for name in set(row) & {"delay_ms", "rate_mbps"}:
            row[name] = table.numbers([(line, row[name])])[0].real
        rows.append((f"line {line}", row))
    return rows


def _toml(path: Path) -> tuple[list[tuple[str, dict[str, Any]]], str | None]:
    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path.name} is not valid TOML: {error}") from None
    cables, core = document.pop("cables", None), document.pop("core", None)
    if document or not isinstance(cables, list) or not all(isinstance(c, dict) for c in cables):
        raise InputError(
            f"{path.name} must hold a list `cables`, and maybe `core`, and nothing else"
        )
    return [(f"cable {i}", cable) for i, cable in enumerate(cables, 1)], core and str(core)
