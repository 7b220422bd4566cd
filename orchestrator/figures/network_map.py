"""Stations, users and cables in the plane. A channel without positions gets a schematic."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from orchestrator.figures.chart import human_bytes
from orchestrator.figures.run_charts import RunData
from orchestrator.results.totals import has_cable_options

WIDTHS = 4  # classes of load
MOST_CABLES = 12_000
RING_UP_TO = 40
# Up to which share of its rate a cable has each label and colour.
FULLNESS = (
    (0.25, "under 25% full", "#88CCEE"),
    (0.75, "25 to 75% full", "#5B84A8"),
    (0.999, "over 75% full", "#E69F00"),
    (1.001, "full", "#CC3311"),
    (np.inf, "overloaded", "#661100"),
)


@dataclass
class CableClass:
    label: str
    width: float  # in points
    pairs: list[list[int]]
    loads: list[int]
    colour: str = "#5B84A8"
    mbps: list[tuple[float, float]] | None = None  # its fuller direction's load, and its rate


@dataclass
class NetworkMap:
    title: str
    schematic: bool
    stations: list[list[float]]
    users: list[list[float]]
    loads: list[int]  # of each station
    dead: list[int]
    cables: list[CableClass]
    switches: dict[str, list[float]]  # cables number them after the stations
    name: str = "map"

    def rows(self) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = [
            {"kind": kind, "number": i, "x": x, "y": y}
            for kind, points in (("station", self.stations), ("user", self.users))
            for i, (x, y) in enumerate(points)
        ]
        for row, load in zip(rows, self.loads, strict=False):
            row |= {"message_bytes": load, "alive": row["number"] not in self.dead}
        rows += [
            {"kind": "switch", "number": len(self.stations) + i, "x": x, "y": y}
            for i, (x, y) in enumerate(self.switches.values())
        ]
        return rows + [
            {"kind": "link", "number": a, "to": b, "message_bytes": load}
            for cables in self.cables
            for (a, b), load in zip(cables.pairs, cables.loads, strict=True)
        ]


def network_map(run: RunData) -> NetworkMap:
    scenario = run["scenario"]
    schematic = scenario["station_xy"] is None
    if schematic:
        stations = _schematic(scenario["serving"], scenario["stations"])
        users = _beside_their_stations(scenario["serving"], stations)
    else:
        stations, users = (
            np.array(scenario["station_xy"]),
            np.reshape(scenario["user_xy"] or [], (-1, 2)),
        )
    cables = run["backhaul"].get("cables", run["backhaul"]["links"])
    if run["spec"].get("topology") == "mesh":  # its feeds carry no message
        cables = [cable for cable in cables if cable["message_bytes"]]
    names = list(
        dict.fromkeys(end for c in cables for end in (c["from"], c["to"]) if isinstance(end, str))
    )
    nodes = {name: len(stations) + i for i, name in enumerate(names)}
    loads: dict[tuple[int, int], int] = {}
    for cable in cables:
        a, b = sorted(nodes.get(end, end) for end in (cable["from"], cable["to"]))
        if cable["message_bytes"] or "mbps" in cable:
            loads[a, b] = loads.get((a, b), 0) + cable["message_bytes"]
    switches = _switch_places(stations, len(names), np.array(list(loads), int).reshape(-1, 2))
    title = "Network" + (" (schematic: no positions)" if schematic else "")
    if len(loads) > MOST_CABLES:
        title += f", the {MOST_CABLES:,} busiest cables"
        loads = dict(sorted(loads.items(), key=lambda item: -item[1])[:MOST_CABLES])
    mbps = _fuller_directions(run, nodes) if has_cable_options(run) else {}
    if rated := bool(loads) and all(pair in mbps for pair in loads):
        title += ": messages and users' data against each cable's rate"
    return NetworkMap(
        title,
        schematic,
        stations.round(3).tolist(),
        users.round(3).tolist(),
        [station["message_bytes"] for station in run["stations"]],
        [station["station"] for station in run["stations"] if not station["alive"]],
        _by_fullness(loads, mbps) if rated else _classes(loads),
        dict(zip(names, switches.round(3).tolist(), strict=True)),
    )


def _fuller_directions(
    run: RunData, nodes: dict[str, int]
) -> dict[tuple[int, int], tuple[float, float]]:
    """Mbit/s and rate, of the latest block that has a rate."""
    cables = {(own["from"], own["to"]): own for own in run["backhaul"].get("cables", ())}
    loads = {ends: own["mbps"] + own.get("data_mbps", 0) for ends, own in cables.items()}
    for block in run["blocks"][-100:]:
        if (own := block.get("cables")) and own["data_mbps"]:
            ends = zip(own["from"], own["to"], strict=True)
            loads |= zip(ends, np.add(own["mbps"], own["data_mbps"]).tolist(), strict=True)
    found: dict[tuple[int, int], tuple[float, float]] = {}
    for (a, b), cable in cables.items():
        if cable["rate_mbps"] and all(end in nodes or not isinstance(end, str) for end in (a, b)):
            low, high = sorted(nodes.get(end, end) for end in (a, b))
            found[low, high] = max(
                found.get((low, high), (0, 0)), (loads[a, b], cable["rate_mbps"])
            )
    return found


def _by_fullness(
    sizes: dict[tuple[int, int], int], mbps: dict[tuple[int, int], tuple[float, float]]
) -> list[CableClass]:
    widest, classes = _widest(len(sizes)), []
    steps = np.searchsorted([own[0] for own in FULLNESS], [np.divide(*mbps[p]) for p in sizes])
    for step, (_, label, colour) in enumerate(FULLNESS):
        if pairs := [pair for pair, own in zip(sizes, steps, strict=True) if own == step]:
            width, own = widest * min(step + 2, 4) / 4, [sizes[pair] for pair in pairs]
            classes.append(
                CableClass(label, width, [*map(list, pairs)], own, colour, [mbps[p] for p in pairs])
            )
    return classes


def _widest(count: int) -> float:
    """Thinner lines where there are many, so that they do not merge into a blot."""
    return float(np.clip(30 / np.sqrt(count + 1), 0.9, 4))


def _switch_places(stations: Array, count: int, pairs: Array) -> Array:
    """Each in the middle of what it is joined to, and a little aside, where a station may stand."""
    points = np.concatenate([stations, np.tile(stations.mean(0), (count, 1))])
    ends = np.concatenate([pairs, pairs[:, ::-1]])
    for _ in range(20 if count else 0):
        sums = np.column_stack(
            [np.bincount(ends[:, 0], axis, len(points)) for axis in points[ends[:, 1]].T]
        )
        points[len(stations) :] = (sums / np.bincount(ends[:, 0]).clip(1)[:, None])[len(stations) :]
    places: Array = points[len(stations) :] + np.ptp(stations, axis=0).max() * np.array(
        [0.03, 0.045]
    )
    return places


def _classes(loads: dict[tuple[int, int], int]) -> list[CableClass]:
    pairs, sizes = np.array(list(loads)), np.array(list(loads.values()))
    steps = np.ceil(WIDTHS * sizes / sizes.max(initial=1)).clip(1)
    widest, classes = _widest(len(loads)), []
    for step in np.unique(steps):
        own = sizes[steps == step]
        label = f"≤ {human_bytes(own.max())}" if own.any() else "idle"
        width = widest * step / WIDTHS
        classes.append(CableClass(label, width, pairs[steps == step].tolist(), own.tolist()))
    return classes


def _schematic(serving: list[list[int]], count: int) -> Array:
    """A ring with neighbours side by side; or, for a large sparse network, distances in hops."""
    pairs = np.array([(own[0], other) for own in serving for other in own]).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (count, count))
    graph = sparse.csr_array(graph + graph.T)
    if count > RING_UP_TO and graph.nnz < count**2 / 4:
        pivots = np.linspace(0, count - 1, RING_UP_TO).astype(int)
        hops = csgraph.dijkstra(graph, unweighted=True, indices=pivots)
        if np.isfinite(hops).all():
            # Classical scaling, from the distances to a few pivots.
            squares = hops.T**2 - (hops.T**2).mean(0)
            left, values, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), False)
            points: Array = left[:, :2] * np.sqrt(values[:2])
            points /= abs(points).max()
            return points + np.random.default_rng(0).normal(0, 0.2 / np.sqrt(count), points.shape)
    order = np.arange(count)
    if graph.nnz < count**2 / 2:
        order = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    angles = 2 * np.pi * order / count
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _beside_their_stations(serving: list[list[int]], stations: Array) -> Array:
    """Each user stands outside its strongest station. One with no link stands apart, below."""
    step = min(0.09, 0.7 / np.sqrt(len(stations)))
    placed: dict[int, int] = {}
    points = []
    for own in serving:
        home = own[0] if own else -1
        placed[home] = rank = placed.get(home, 0) + 1
        if own:
            outward = stations[home] / (np.linalg.norm(stations[home]) or 1)
            points.append(stations[home] + outward * step * (0.5 + rank**0.7))
        else:
            points.append(np.array([-1.2 + step * ((rank - 1) % 24), -1.35 - step * (rank // 25)]))
    return np.array(points)
