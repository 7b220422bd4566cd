"""The measured traffic between each pair of neighbouring stations, and where it is heaviest.

Daemons keep running counts for each direction of each pair. `PairLog` adds them up into the
fields `links`, `busiest_link`, `busiest_station` and `latency_ms` of a result's `backhaul`.
"""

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
from orchestrator.record.rounds import CLASS_COLUMN_COUNT, named_counts
from orchestrator.results.schema import BusiestPair, Loads, Pair, Star

# A table of pairs has a row for each direction, with these columns: the sender, the receiver, 1
# if they talk on a socket, and then `METERED_COLUMNS`.
_ENDS = slice(2)
_ON_SOCKET = 2
_METERED = slice(3, None)
_TABLE_WIDTH = 3 + len(METERED_COLUMNS)
# Among `METERED_COLUMNS`, the message bytes of each class of traffic.
_MESSAGE_BYTES = slice(COUNT_COLUMNS.index("message_bytes"), CLASS_COLUMN_COUNT, len(COUNT_COLUMNS))


class PairLog:
    """What each station has sent to each neighbour since the run began.

    `update` sets `loads`, which has the fields for a result, and `station_bytes`, which has the
    message bytes into and out of each station.
    """

    def __init__(self, stations: int, listed: bool) -> None:
        """Unless `listed`, `loads` leaves out the list of all pairs, which no study reads."""
        self._stations = stations
        self._lists_pairs = listed
        self._latest = np.zeros((0, _TABLE_WIDTH), int)  # the daemons' running counts
        self._earlier = np.zeros((0, _TABLE_WIDTH), int)  # from before those started at zero
        self._centre_bytes = np.zeros(stations, int)  # by the station that stands in for a centre
        self.update([])

    def take_centre_messages(self, rounds: list[list[SentHop]]) -> None:
        """Note the bytes of a centre at a switch, so that they count as no station's load.

        The daemons' counts give them to the root of the tree, which stands in for the centre.
        """
        column_of_centre = {GATHERED: RECEIVER, SCATTERED: SENDER}
        for hop in chain(*rounds):
            if hop.chained in column_of_centre:
                roots = hop.messages[:, column_of_centre[hop.chained]]
                np.add.at(self._centre_bytes, roots, hop.messages[:, BYTES].sum(1))

    def update(self, reports: list[PairReport]) -> None:
        """Take the daemons' running counts. A daemon that no longer answers keeps its last."""
        reported = [np.hstack([report.pairs, report.counts]) for report in reports]
        self._latest = self._first_of_each_direction([*reported, self._latest])
        table = self._sum_of_each_direction([self._latest, self._earlier])
        on_sockets = bool(table[:, _ON_SOCKET].any())

        has_sent = table[:, _METERED][:, :CLASS_COLUMN_COUNT].any(1)
        table = table[has_sent]
        ends = table[:, _ENDS]
        message_bytes = table[:, _METERED][:, _MESSAGE_BYTES].sum(1)
        station_bytes = self._bytes_at_stations(ends, message_bytes)
        latencies_s = latencies(reports)
        pairs = []
        if self._lists_pairs:
            pairs = _listed_pairs(table, on_sockets, latencies_s)

        self.station_bytes: list[int] = station_bytes.tolist()
        self.loads = Loads(
            latency_ms=percentiles(list(latencies_s.values())),
            busiest_station={
                "station": int(station_bytes.argmax()),
                "message_bytes": int(station_bytes.max()),
            },
            busiest_link=self._busiest_pair(ends, message_bytes),
            links=pairs,
        )

    def start_over(self) -> None:
        """Put the counts so far aside, because the daemons' counts are about to start at zero."""
        self._earlier = self._sum_of_each_direction([self._latest, self._earlier])
        self._latest = self._latest[:0]

    def _bytes_at_stations(self, ends: Array, message_bytes: Array) -> Array:
        """Return the bytes into and out of each station, from those of each direction."""
        at_both_ends = np.bincount(ends.ravel(), np.repeat(message_bytes, 2), self._stations)
        return np.asarray(np.maximum(at_both_ends.astype(int) - self._centre_bytes, 0))

    def _busiest_pair(self, ends: Array, message_bytes: Array) -> BusiestPair:
        """Return the pair with the most bytes in both directions together."""
        if not len(ends):
            return {"between": [], "message_bytes": 0}
        lower_first = np.sort(ends)
        pair_keys, pair_of_direction = np.unique(self._keys(lower_first), return_inverse=True)
        both_ways = np.bincount(pair_of_direction, message_bytes).astype(int)
        lower, higher = divmod(int(pair_keys[both_ways.argmax()]), self._stations)
        return {"between": [lower, higher], "message_bytes": int(both_ways.max())}

    def _keys(self, table: Array) -> Array:
        """Return one number for the two stations with which each row begins."""
        keys: Array = table[:, 0] * self._stations + table[:, 1]
        return keys

    def _first_of_each_direction(self, tables: list[Array]) -> Array:
        """Return a sorted table with the first row that these tables have for each direction."""
        rows = np.concatenate(tables)
        _, first_rows = np.unique(self._keys(rows), return_index=True)
        return np.asarray(rows[first_rows])

    def _sum_of_each_direction(self, tables: list[Array]) -> Array:
        """Return a sorted table with the sum of these tables' rows for each direction."""
        rows = np.concatenate(tables)
        _, first_rows, direction_of_row = np.unique(
            self._keys(rows), return_index=True, return_inverse=True
        )
        merged: Array = rows[first_rows]
        if len(merged) < len(rows):
            merged[:, _ON_SOCKET:] = 0
            np.add.at(merged[:, _ON_SOCKET:], direction_of_row, rows[:, _ON_SOCKET:])
        return merged


def _listed_pairs(
    table: Array, on_sockets: bool, latencies_s: dict[tuple[int, int], Array]
) -> list[Pair]:
    """Return a table of pairs as the field `backhaul.links` of a result."""
    ends = table[:, _ENDS].tolist()
    on_socket = (table[:, _ON_SOCKET] > 0).tolist()
    counts = named_counts(table[:, _METERED], on_sockets)
    pairs: list[Pair] = []
    for row, (sender, receiver) in enumerate(ends):
        latency_ms = None
        if (sender, receiver) in latencies_s:
            latency_ms = percentiles([latencies_s[sender, receiver]])
        pairs.append(
            {
                "from": sender,
                "to": receiver,
                "on_socket": on_socket[row],
                **counts[row],
                "measured_mbps": None,  # `results.measured_load` fills it in
                "latency_ms": latency_ms,
            }
        )
    return pairs


def star_load(reports: list[Report]) -> Star | None:
    """Return the bytes to and from a centre, had each station a cable of its own to it.

    It is None if nothing was sent to a centre.
    """
    group_bytes, busiest_station_bytes = zip(
        *(report.star_bytes for report in reports), strict=True
    )
    if not any(group_bytes):
        return None
    return Star(message_bytes=sum(group_bytes), busiest_link_bytes=max(busiest_station_bytes))
