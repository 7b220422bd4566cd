"""The map of a run: its stations, users and cables in the plane, as plain data.

Cables join nodes. The stations are the first nodes, and the switches are numbered after them. A
result names a station by its number and a switch by a text, and lists each direction of a cable
by itself. The map draws one line for both directions.

A cable carries the messages that stations send each other, and the users' own data. The `loads`
of the map count only messages, in bytes. Its `mbps` count both, in Mbit/s.

A channel that comes without positions gets a schematic, in which stations that share users lie
near each other. The dashboard gets `NetworkMap` as JSON, so its JavaScript relies on the names of
the fields.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bsnode.algorithms.linalg import Array
from orchestrator.figures.chart import human_bytes
from orchestrator.figures.run_charts import RunData
from orchestrator.results.totals import has_cable_options

WIDTH_CLASSES = 4  # how many widths of line there are
MAX_CABLES = 12_000
MAX_RING_STATIONS = 40  # a schematic of up to so many stations is always a ring
PIVOTS = 40  # the stations from which a larger schematic measures distances
SWITCH_PLACING_STEPS = 20
RECENT_BLOCKS = 100  # how far back a block with the users' data is looked for

NodePair = tuple[int, int]  # a cable's two nodes, the lower first
UNSERVED_USERS_IN_A_ROW = 24  # of a schematic


class Fullness(NamedTuple):
    """How the cables are drawn whose load is up to a share of their rate."""

    up_to_share: float
    label: str
    colour: str


# "Full" has a margin of 0.1% each way, so that rounding cannot move a full cable to another class.
FULLNESS = (
    Fullness(0.25, "under 25% full", "#88CCEE"),
    Fullness(0.75, "25 to 75% full", "#5B84A8"),
    Fullness(0.999, "over 75% full", "#E69F00"),
    Fullness(1.001, "full", "#CC3311"),
    Fullness(np.inf, "overloaded", "#661100"),
)


class LoadAndRate(NamedTuple):
    """What one direction of a cable carries, with the users' data, and what it can carry."""

    load_mbps: float
    rate_mbps: float


@dataclass
class CableClass:
    """Cables with a similar load, which are drawn alike and share one entry of the legend."""

    label: str
    width: float  # in points
    pairs: list[list[int]]  # each cable's two nodes
    loads: list[int]  # each cable's message bytes, in both directions together
    colour: str = "#5B84A8"
    mbps: list[LoadAndRate] | None = None  # of each cable's busier direction, if all have a rate


@dataclass
class NetworkMap:
    """All that a map shows. A place is [x, y], in metres unless the map is a schematic."""

    title: str
    schematic: bool
    stations: list[list[float]]  # each station's place
    users: list[list[float]]  # each user's place
    loads: list[int]  # each station's message bytes
    dead: list[int]  # the stations that were lost during the run
    cables: list[CableClass]
    switches: dict[str, list[float]]  # each switch's place, by its name
    name: str = "map"  # the stem of its files' names

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each station, user, switch and cable, for the map's CSV file."""
        rows: list[dict[str, Any]] = []
        for number, (x, y) in enumerate(self.stations):
            rows.append({"kind": "station", "number": number, "x": x, "y": y})
        for station, message_bytes in zip(rows, self.loads, strict=False):
            station |= {"message_bytes": message_bytes, "alive": station["number"] not in self.dead}
        for number, (x, y) in enumerate(self.users):
            rows.append({"kind": "user", "number": number, "x": x, "y": y})
        for number, (x, y) in enumerate(self.switches.values(), start=len(self.stations)):
            rows.append({"kind": "switch", "number": number, "x": x, "y": y})
        for cables in self.cables:
            for (a, b), message_bytes in zip(cables.pairs, cables.loads, strict=True):
                rows.append({"kind": "link", "number": a, "to": b, "message_bytes": message_bytes})
        return rows


def network_map(run: RunData) -> NetworkMap:
    """Return a run's map.

    If the run was given any option of the cables or the carrier, and every cable has a limited
    rate, the cables' colours say how full they are. Otherwise their widths say how many bytes of
    messages they carried.
    """
    scenario = run["scenario"]
    title = "Network"
    schematic = scenario["station_xy"] is None
    if schematic:
        title += " (schematic: no positions)"
        stations = _schematic_stations(scenario["serving"], scenario["stations"])
        users = _schematic_users(scenario["serving"], stations)
    else:
        stations = np.array(scenario["station_xy"])
        users = np.reshape(scenario["user_xy"] or [], (-1, 2))

    # An old result has no "cables". Its "links", the pairs of neighbouring stations, stand in.
    directions = run["backhaul"].get("cables", run["backhaul"]["links"])
    if run["spec"].get("topology") == "mesh":
        # In a mesh, each pair of stations that talk has its own cable. Each station also has a
        # feed, a cable that brings it only users' data. This leaves the feeds off the map.
        directions = [direction for direction in directions if direction["message_bytes"]]
    switch_nodes = _number_switches(directions, first_node=len(stations))
    cable_bytes = _bytes_by_cable(directions, switch_nodes)
    switches = _place_switches(stations, len(switch_nodes), list(cable_bytes))
    if len(cable_bytes) > MAX_CABLES:
        title += f", the {MAX_CABLES:,} busiest cables"
        busiest = sorted(cable_bytes, key=lambda pair: -cable_bytes[pair])[:MAX_CABLES]
        cable_bytes = {pair: cable_bytes[pair] for pair in busiest}

    cable_mbps = {}
    if has_cable_options(run):
        cable_mbps = _busier_directions(run, switch_nodes)
    if cable_bytes and all(pair in cable_mbps for pair in cable_bytes):
        title += ": messages and users' data against each cable's rate"
        cables = _classes_by_fullness(cable_bytes, cable_mbps)
    else:
        cables = _classes_by_bytes(cable_bytes)

    return NetworkMap(
        title=title,
        schematic=schematic,
        stations=stations.round(3).tolist(),
        users=users.round(3).tolist(),
        loads=[station["message_bytes"] for station in run["stations"]],
        dead=[station["station"] for station in run["stations"] if not station["alive"]],
        cables=cables,
        switches=dict(zip(switch_nodes, switches.round(3).tolist(), strict=True)),
    )


def _number_switches(directions: list[dict[str, Any]], first_node: int) -> dict[str, int]:
    """Return the node number of each switch that these directions of cables name."""
    switch_nodes: dict[str, int] = {}
    for direction in directions:
        for end in (direction["from"], direction["to"]):
            if isinstance(end, str) and end not in switch_nodes:
                switch_nodes[end] = first_node + len(switch_nodes)
    return switch_nodes


def _node_pair(direction: dict[str, Any], switch_nodes: dict[str, int]) -> NodePair:
    ends = (direction["from"], direction["to"])
    low, high = sorted(switch_nodes.get(end, end) for end in ends)
    return low, high


def _bytes_by_cable(
    directions: list[dict[str, Any]], switch_nodes: dict[str, int]
) -> dict[NodePair, int]:
    """Return the message bytes of each cable, in both directions together."""
    cable_bytes: dict[NodePair, int] = {}
    for direction in directions:
        # A cable is drawn even if idle. An old result's link has no "mbps", and is drawn if used.
        is_cable = "mbps" in direction
        if is_cable or direction["message_bytes"]:
            pair = _node_pair(direction, switch_nodes)
            cable_bytes[pair] = cable_bytes.get(pair, 0) + direction["message_bytes"]
    return cable_bytes


def _busier_directions(run: RunData, switch_nodes: dict[str, int]) -> dict[NodePair, LoadAndRate]:
    """Return the load and the rate of the busier direction, for each cable that has a rate."""
    loads_mbps = _latest_loads_mbps(run)
    busier: dict[NodePair, LoadAndRate] = {}
    for direction in run["backhaul"].get("cables", ()):
        ends = (direction["from"], direction["to"])
        off_the_map = any(isinstance(end, str) and end not in switch_nodes for end in ends)
        if off_the_map or not direction["rate_mbps"]:
            continue
        pair = _node_pair(direction, switch_nodes)
        other_direction = busier.get(pair, LoadAndRate(0, 0))
        busier[pair] = max(other_direction, LoadAndRate(loads_mbps[ends], direction["rate_mbps"]))
    return busier


def _latest_loads_mbps(run: RunData) -> dict[tuple[Any, Any], float]:
    """Return each direction's load of messages and users' data, by its two ends.

    A coherence block has a load of users' data only if their radio rates were computed in it.
    The latest such block that lists a direction gives its load. If no recent one does, the mean
    over the run is used.
    """
    loads_mbps = {}
    for direction in run["backhaul"].get("cables", ()):
        ends = (direction["from"], direction["to"])
        loads_mbps[ends] = direction["mbps"] + direction.get("data_mbps", 0)
    for block in run["blocks"][-RECENT_BLOCKS:]:  # later blocks overwrite earlier ones
        columns = block.get("cables")
        if columns and columns["data_mbps"]:
            all_ends = zip(columns["from"], columns["to"], strict=True)
            totals_mbps = np.add(columns["mbps"], columns["data_mbps"]).tolist()
            loads_mbps.update(zip(all_ends, totals_mbps, strict=True))
    return loads_mbps


def _classes_by_fullness(
    cable_bytes: dict[NodePair, int], cable_mbps: dict[NodePair, LoadAndRate]
) -> list[CableClass]:
    """Sort the cables into the classes of `FULLNESS`, and leave out the classes that are empty."""
    widest = _widest_line(len(cable_bytes))
    shares = [cable_mbps[pair].load_mbps / cable_mbps[pair].rate_mbps for pair in cable_bytes]
    class_numbers = np.searchsorted([fullness.up_to_share for fullness in FULLNESS], shares)
    class_of = dict(zip(cable_bytes, class_numbers, strict=True))
    classes = []
    for number, fullness in enumerate(FULLNESS):
        pairs = [pair for pair in cable_bytes if class_of[pair] == number]
        if not pairs:
            continue
        width_step = min(number + 2, WIDTH_CLASSES)  # the emptiest get half the widest line
        cables = CableClass(
            label=fullness.label,
            width=widest * width_step / WIDTH_CLASSES,
            pairs=[list(pair) for pair in pairs],
            loads=[cable_bytes[pair] for pair in pairs],
            colour=fullness.colour,
            mbps=[cable_mbps[pair] for pair in pairs],
        )
        classes.append(cables)
    return classes


def _classes_by_bytes(cable_bytes: dict[NodePair, int]) -> list[CableClass]:
    """Sort the cables into classes of equal steps of bytes, up to those of the busiest."""
    widest = _widest_line(len(cable_bytes))
    pairs = np.array(list(cable_bytes))
    sizes = np.array(list(cable_bytes.values()))
    steps = np.ceil(WIDTH_CLASSES * sizes / sizes.max(initial=1)).clip(1)
    classes = []
    for step in np.unique(steps):
        members = steps == step
        label = "idle"
        if sizes[members].any():
            label = f"≤ {human_bytes(sizes[members].max())}"
        width = widest * step / WIDTH_CLASSES
        classes.append(CableClass(label, width, pairs[members].tolist(), sizes[members].tolist()))
    return classes


def _widest_line(cable_count: int) -> float:
    """Return the widest line's width in points. Many wide lines would merge into a blot."""
    return float(np.clip(30 / np.sqrt(cable_count + 1), 0.9, 4))


def _place_switches(stations: Array, switch_count: int, cables: list[NodePair]) -> Array:
    """Return the switches' places [switches, 2], given the stations' [L, 2].

    All switches start at the middle of the network. Each step moves every switch to the mean of
    the nodes that it has cables to.
    """
    if not switch_count:
        return np.zeros((0, 2))
    first_switch = len(stations)
    places = np.concatenate([stations, np.tile(stations.mean(0), (switch_count, 1))])
    pairs = np.array(cables, int).reshape(-1, 2)
    nodes, neighbours = np.concatenate([pairs, pairs[:, ::-1]]).T  # each cable, from both ends
    neighbour_counts = np.bincount(nodes).clip(1)
    for _ in range(SWITCH_PLACING_STEPS):
        x_sums = np.bincount(nodes, places[neighbours, 0], len(places))
        y_sums = np.bincount(nodes, places[neighbours, 1], len(places))
        means = np.column_stack([x_sums, y_sums]) / neighbour_counts[:, None]
        places[first_switch:] = means[first_switch:]

    # A station may stand at that very place, so each switch is put a little aside.
    extent = np.ptp(stations, axis=0).max()
    switches: Array = places[first_switch:] + extent * np.array([0.03, 0.045])
    return switches


def _schematic_stations(serving: list[list[int]], count: int) -> Array:
    """Return places [L, 2] for stations that have none, within about 1 of the origin.

    `serving` has each user's stations, the strongest first. Most networks become a ring with
    neighbours side by side. A large, sparse and connected one is spread over the plane.
    """
    neighbours = [(stations[0], other) for stations in serving for other in stations]
    strongest, others = np.array(neighbours).reshape(-1, 2).T
    graph = sparse.csr_array((np.ones(len(neighbours)), (strongest, others)), (count, count))
    graph = sparse.csr_array(graph + graph.T)

    station_pairs = count**2  # `graph.nnz` of these are neighbours
    if count > MAX_RING_STATIONS and graph.nnz < station_pairs / 4:
        pivots = np.linspace(0, count - 1, PIVOTS).astype(int)
        hops = csgraph.dijkstra(graph, unweighted=True, indices=pivots)
        if np.isfinite(hops).all():
            return _places_from_distances(hops.T)

    order = np.arange(count)
    if graph.nnz < station_pairs / 2:  # in a denser graph, no order puts neighbours side by side
        order = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    angles = 2 * np.pi * order / count
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _places_from_distances(distances: Array) -> Array:
    """Return places [L, 2] that roughly keep the stations' distances [L, pivots] to a few of them.

    This is classical multidimensional scaling: centre the squared distances both ways, and take
    the two leading singular vectors.
    """
    squares = distances**2 - (distances**2).mean(0)
    centred = squares - squares.mean(1, keepdims=True)
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    places: Array = vectors[:, :2] * np.sqrt(values[:2])
    places /= abs(places).max()
    # Stations with the same distances would hide each other.
    jitter = np.random.default_rng(0).normal(0, 0.2 / np.sqrt(len(places)), places.shape)
    return places + jitter


def _schematic_users(serving: list[list[int]], stations: Array) -> Array:
    """Return places [K, 2] for the users of a schematic.

    Users queue up outside their strongest station. Those with no station stand in rows below.
    """
    spacing = min(0.09, 0.7 / np.sqrt(len(stations)))
    users_at: Counter[int] = Counter()
    unserved = 0
    places = []
    for user_stations in serving:
        if user_stations:
            home = user_stations[0]
            users_at[home] += 1
            outward = stations[home] / (np.linalg.norm(stations[home]) or 1)
            steps_out = 0.5 + users_at[home] ** 0.7  # a power below 1 keeps a long queue compact
            places.append(stations[home] + outward * spacing * steps_out)
        else:
            row, column = divmod(unserved, UNSERVED_USERS_IN_A_ROW)
            unserved += 1
            places.append(np.array([-1.2 + spacing * column, -1.35 - spacing * row]))
    return np.array(places)
