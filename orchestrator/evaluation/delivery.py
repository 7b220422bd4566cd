"""Users' data: the cables that it crosses, and what is left of it when they fill up."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bsnode.algorithms.linalg import Array
from orchestrator.planning import profiles
from orchestrator.planning.cables import Graph
from orchestrator.planning.cabling import Cabling
from orchestrator.results.schema import Carrier
from orchestrator.spec import Spec


class Needs(NamedTuple):
    """Who needs whose data. Users that need the same stations may share a group."""

    stations: sparse.csr_array  # [stations, groups], not 0 where the station needs the data
    group: Array  # [users]
    core: int | None  # where the data enters; on a mesh, at each station


def reach_of(scheme: Mapping[str, Any], g: Array, stations: Array, users: Array) -> Array | None:
    """[L, users] where a precoder [B, N, M] is not zero, from the first rows of stations and users.
    It is None where the scheme says: RZF's columns are dense, as an iteration's become."""
    if scheme["output"] != "rows" or scheme["iterative"] or scheme["aims_at_rzf"]:
        return None
    used = np.logical_or.reduceat((g != 0).any(0), stations[:-1], 0)
    return np.asarray(np.logical_or.reduceat(used, users[:-1], 1))


def needs_of(
    scheme: Mapping[str, Any],
    serving: list[list[int]],
    roots: Array,
    graph: Graph,
    reach: Array | None,
) -> Needs:
    """`roots` [L] tell the connected parts. `reach` [L, users] is where a precoder is not zero, if
    that need not be everywhere."""
    users, core = np.repeat(np.arange(len(serving)), list(map(len, serving))), _core(graph)
    stations = np.array([station for own in serving for station in own], int)
    group = np.arange(len(serving))
    if scheme["pattern"] == "centre" and graph.core is None and not graph.mesh:
        core = int(roots[stations[0]]) if np.ptp(roots[stations]) == 0 else core
    if reach is not None:
        stations, users = np.nonzero(reach)
    elif scheme["output"] == "rows" and scheme["pattern"] != "nobody":
        group = np.array([roots[own[0]] if own else graph.stations for own in serving])
        stations = np.unique(stations)
        users = roots[stations]
    elif "feed" in scheme["needs"]:
        stations = roots[stations]
    elif (scheme["pattern"], scheme["output"]) == ("centre", "symbols"):
        if graph.mesh:  # each user's symbols come up from one of its stations
            stations = stations[np.diff(users, prepend=-1) > 0]
            users = np.unique(users)
        else:  # they reach the centre alone, and x is a message
            stations, users = (roots[stations], users) if graph.core is None else (users[:0],) * 2
    shape = graph.stations, int(group.max()) + 1
    return Needs(sparse.csr_array((np.ones(len(users)), (stations, users)), shape), group, core)


def _core(graph: Graph) -> int | None:
    """The core switch, or else the station in the middle of the largest stretch of cables."""
    return graph.core if graph.mesh or graph.core is not None else graph.middle()


class Delivery:
    """Over the directions of the cables. A mesh has a feed for each station after those."""

    def __init__(self, spec: Spec, cabling: Cabling, needs: Needs) -> None:
        graph, self.needs, self.rates = cabling.graph, needs, cabling.rate_mbps
        self.bandwidth, stations = spec.bandwidth_mhz, np.arange(graph.stations)
        if needs.core is None:
            feeds = np.column_stack([stations, np.full(graph.stations, graph.stations)])
            drawn = profiles.draw(spec.model_copy(update={"links": []}), feeds, spec.seed)
            self.rates = np.append(self.rates, drawn["rate_mbps"])
            crossed, counts = len(cabling.rate_mbps) + stations, np.ones(graph.stations, int)
        else:
            crossed, counts = graph.ways(np.full(graph.stations, needs.core), stations)
        shape = len(self.rates), graph.stations
        ways = sparse.csr_array(
            (np.ones(len(crossed)), (crossed, np.repeat(stations, counts))), shape
        )
        # A user's data crosses a cable once, however many stations lie behind it.
        self.routes = sparse.csr_array((ways @ needs.stations) > 0, dtype=float)
        self.usable = np.minimum(
            self.rates, np.inf if spec.budget_mbps is None else spec.budget_mbps
        )

    def padded(self, mbps: Array) -> Array:
        """A scheme's messages, which no feed carries."""
        return np.append(mbps, np.zeros(len(self.rates) - len(mbps)))

    def overload(self, mbps: Array) -> float:
        """The most that messages take of a cable, as a share of it. Up to 1, the scheme fits."""
        used = np.flatnonzero(mbps > 0)
        return float((mbps[used] / np.maximum(self.usable[used], 1e-9)).max(initial=0))

    def loads(self, user_mbps: Array) -> Array:
        return np.asarray(
            self.routes @ np.bincount(self.needs.group, user_mbps, self.routes.shape[1])
        )

    def delivered(self, mbps: Array, radio: Array) -> Array:
        """[users] in Mbit/s. Messages go first. Then all rates rise together, and a user stops at
        its `radio` rate, or when one of its cables is full."""
        rates = np.zeros(len(radio))
        rising, room = (radio > 0) & (self.overload(mbps) <= 1), self.usable - self.padded(mbps)
        while rising.any():
            sharers = self.loads(rising)
            levels = np.maximum(room - self.loads(rates), 0) / np.maximum(sharers, 1)
            level = levels[sharers > 0].min(initial=np.inf)
            if not (stopping := rising & (radio <= level)).any():
                full = (sharers > 0) & (levels <= level)
                stopping = rising & ((self.routes.T @ full)[self.needs.group] > 0)
            rates[stopping], rising = np.minimum(radio[stopping], level), rising & ~stopping
        return rates

    def carrier(self, mbps: Array, per_user: list[float] | None, delay: float) -> Carrier:
        """From the users' rates in bit/s/Hz. With none, only the messages are judged."""
        found = Carrier(
            delay_ms=1e3 * delay,
            fits=self.overload(mbps) <= 1,
            delivered_mbps=None,
            per_user_mbps=None,
            p5_mbps=None,
            needed_mbps=None,
        )
        if per_user is not None:
            radio = self.bandwidth * np.array(per_user)
            rates = self.delivered(mbps, radio)
            found["delivered_mbps"], found["per_user_mbps"] = float(rates.sum()), rates.tolist()
            found["p5_mbps"] = float(np.percentile(rates, 5))
            found["needed_mbps"] = float((self.padded(mbps) + self.loads(radio)).max(initial=0))
        return found
