"""What each link carried, and where the load gathers."""

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.fleet.nodes import Report
from orchestrator.scoring.latency import latencies, percentiles
from orchestrator.scoring.rounds import BY_CLASS, Row, counts

Pair = tuple[int, int]


class LinkBook:
    def __init__(self, stations: int) -> None:
        self.stations = stations
        self._earlier: dict[Pair, Array] = {}  # before a station was lost
        self._columns: dict[Pair, Array] = {}
        self._on_socket: set[Pair] = set()
        self.summary: Row = {}
        self.update([])

    def update(self, reports: list[Report]) -> None:
        """Take the daemons' running counts."""
        for report in reports:
            for other, on_socket, columns in zip(
                report["neighbours"], report["on_socket"], report["counts"], strict=True
            ):
                pair = report["station"], other
                self._columns[pair] = columns + self._earlier.get(pair, 0)
                if on_socket:
                    self._on_socket.add(pair)
        delays = latencies(reports)
        on_sockets = bool(self._on_socket)
        links = [
            {
                "from": pair[0],
                "to": pair[1],
                "on_socket": pair in self._on_socket,
                **counts(columns, on_sockets),
                "latency_ms": percentiles([delays[pair]] if pair in delays else []),
            }
            for pair, columns in sorted(self._columns.items())
            if columns[:BY_CLASS].any()
        ]
        load = np.zeros(self.stations, int)
        both_ways: dict[Pair, int] = {}
        for link in links:
            a, b = sorted((link["from"], link["to"]))
            both_ways[a, b] = both_ways.get((a, b), 0) + link["message_bytes"]
        for (a, b), size in both_ways.items():
            load[a] += size
            load[b] += size
        ends, size = max(both_ways.items(), key=lambda item: item[1], default=((), 0))
        self.load = load.tolist()
        self.summary = {
            "latency_ms": percentiles(list(delays.values())),
            "busiest_station": {"station": int(load.argmax()), "message_bytes": int(load.max())},
            "busiest_link": {"between": list(ends), "message_bytes": size},
            "links": links,
        }

    def start_over(self) -> None:
        """The daemons' counts are about to start from zero."""
        self._earlier = dict(self._columns)


def star_load(reports: list[Report]) -> Row | None:
    """`central` as a star: every station with a link of its own to the solving one."""
    sizes = [sum(report["star_bytes"]) for report in reports]
    return {"message_bytes": sum(sizes), "busiest_link_bytes": max(sizes)} if any(sizes) else None
