"""What each pair of neighbours carried, and where the load gathers."""

from itertools import chain

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import (
    COUNT_COLUMNS,
    GATHERED,
    METERED_COLUMNS,
    SCATTERED,
    PairReport,
    Report,
)
from orchestrator.record.latency import latencies, percentiles
from orchestrator.record.messages import BYTES, RECEIVER, SENDER, SentHop
from orchestrator.record.rounds import BY_CLASS, named_counts
from orchestrator.results.schema import Loads, Pair, Star

_MESSAGE_BYTES = slice(COUNT_COLUMNS.index("message_bytes"), BY_CLASS, len(COUNT_COLUMNS))


class PairLog:
    """A table has a row for each direction: sender, receiver, 1 on a socket, and the counts."""

    def __init__(self, stations: int, listed: bool) -> None:
        """Unless `listed`, the loads leave out the pairs themselves, which no study reads."""
        self.stations = stations
        self.listed = listed
        self._latest = self._earlier = np.zeros((0, 3 + len(METERED_COLUMNS)), int)
        self._at_centres = np.zeros(stations, int)
        self.update([])

    def take_centre_messages(self, rounds: list[list[SentHop]]) -> None:
        """Note the bytes of a centre at a switch, which the pairs' counts give to a station."""
        centre_column = {GATHERED: RECEIVER, SCATTERED: SENDER}
        for hop in chain(*rounds):
            if hop.chained in centre_column:
                roots = hop.messages[:, centre_column[hop.chained]]
                np.add.at(self._at_centres, roots, hop.messages[:, BYTES].sum(1))

    def update(self, reports: list[PairReport]) -> None:
        """Take the daemons' running counts. A daemon that no longer answers keeps its last."""
        fresh = [np.hstack([report.pairs, report.counts]) for report in reports]
        self._latest = self._merged([*fresh, self._latest], add=False)
        table = self._merged([self._latest, self._earlier], add=True)
        on_sockets = bool(table[:, 2].any())
        table = table[table[:, 3 : 3 + BY_CLASS].any(1)]
        sizes = table[:, 3:][:, _MESSAGE_BYTES].sum(1)
        load = np.bincount(table[:, :2].ravel(), np.repeat(sizes, 2), self.stations).astype(int)
        load = np.maximum(load - self._at_centres, 0)
        keys, which = np.unique(self._keys(np.sort(table[:, :2])), return_inverse=True)
        both_ways = np.bincount(which, sizes, 1).astype(int)
        busiest = divmod(int(keys[both_ways.argmax()]), self.stations) if len(keys) else ()
        delays = latencies(reports)
        self.ends, self.by_class = table[:, :2], table[:, 3:][:, _MESSAGE_BYTES]
        self.station_bytes: list[int] = load.tolist()
        self.loads = Loads(
            latency_ms=percentiles(list(delays.values())),
            busiest_station={"station": int(load.argmax()), "message_bytes": int(load.max())},
            busiest_link={"between": list(busiest), "message_bytes": int(both_ways.max())},
            links=_pairs(table, on_sockets, delays) if self.listed else [],
        )

    def start_over(self) -> None:
        """The daemons' counts are about to start from zero."""
        self._earlier = self._merged([self._latest, self._earlier], add=True)
        self._latest = self._latest[:0]

    def _keys(self, table: Array) -> Array:
        keys: Array = table[:, 0] * self.stations + table[:, 1]
        return keys

    def _merged(self, tables: list[Array], add: bool) -> Array:
        """Sorted, with one row for each direction: the first, or the sum of all."""
        rows = np.concatenate(tables)
        _, first, which = np.unique(self._keys(rows), return_index=True, return_inverse=True)
        merged: Array = rows[first]
        if add and len(first) < len(rows):
            merged[:, 2:] = 0
            np.add.at(merged[:, 2:], which, rows[:, 2:])
        return merged


def _pairs(table: Array, on_sockets: bool, delays: dict[tuple[int, int], Array]) -> list[Pair]:
    counts = named_counts(table[:, 3:], on_sockets)
    return [
        {
            "from": a,
            "to": b,
            "on_socket": on_socket > 0,
            **sent,
            "latency_ms": percentiles([delays[a, b]]) if (a, b) in delays else None,
        }
        for (a, b, on_socket), sent in zip(table[:, :3].tolist(), counts, strict=True)
    ]


def star_load(reports: list[Report]) -> Star | None:
    total, most = zip(*(report.star_bytes for report in reports), strict=True)
    return Star(message_bytes=sum(total), busiest_link_bytes=max(most)) if any(total) else None
