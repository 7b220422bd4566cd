"""Notes when each message of a group was sent and when each came in, for a user who saves them.

A port has no log until `Port.start_log` is called. From then on:

1. Whoever drives the port calls `begin_round` before each round.
2. The port adds each hop's messages, and the arrivals of those from other daemons.
3. The orchestrator calls `drain` every so often. It joins the two ends of a message by its block,
   step, sender and receiver.

The log is bounded. A round that begins while it is full is left out whole, and its messages are
counted as dropped. A driver that must lose nothing begins no round while the log `is_full`.

Adding only appends tuples, so that it disturbs the times little. The tables are made in `drain`.
"""

import os
import secrets
from collections.abc import Sequence
from time import perf_counter
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Traffic
from bsnode.backhaul.inbox import StepMessages
from bsnode.backhaul.meter import MeteredHop
from bsnode.exchange.roster import Roster
from bsnode.wire.reports import IDENTITY_COLUMNS, SENT_COLUMNS, TRAFFIC_CLASSES, TimingReport

MAX_LOG_BYTES = 16 << 20  # of one group's log, which its last round may pass
# About the memory that a hop takes in the log, and a message that was sent or has arrived.
HOP_BYTES = 2000
MESSAGE_BYTES = 200

# With the process id, this names a clock. Local daemons fork after their imports, and so share it.
_CLOCK_TOKEN = secrets.token_hex(6)


class _Tables(NamedTuple):
    """The fields of a `TimingReport` that come from the log."""

    sent: Array
    sent_s: Array
    arrived: Array
    arrived_s: Array
    dropped: int


class TimingLog:
    """One group's messages since the last `drain`, with their times on `perf_counter`.

    Attributes:
        header_bytes: What the driver puts before each message on a socket. It is added to the
            message's bytes, in the class of its first part.
    """

    def __init__(self, roster: Roster, real_time: bool) -> None:
        """`real_time` says that the inbox adds an emulated transit to the times of arrival."""
        self.header_bytes = 0
        self._roster = roster
        self._real_time = real_time
        self._block = 0
        self._round = 0

        # Each entry is the block, the round, the step, the hop or the pair, and the time. A hop's
        # ends with the `header_bytes` that it was sent with.
        self._hops: list[tuple[int, int, int, MeteredHop, float, int]] = []
        self._notices: list[tuple[list[int], float]] = []  # a row of `SENT_COLUMNS`, and its time
        self._arrivals: list[tuple[int, int, int, int, float]] = []
        self._size_bytes = 0
        self._drops_round = False
        self._dropped_messages = 0

        self._last_request: int | None = None
        self._last_tables = self._tabulate()

    @property
    def is_full(self) -> bool:
        """Whether a round that begins now would be left out."""
        return self._size_bytes >= MAX_LOG_BYTES

    def begin_round(self, block: int, round_number: int) -> None:
        """Name the block and the round to which all messages belong from now on."""
        self._block = block
        self._round = round_number
        self._drops_round = self.is_full

    def add_hop(self, step: int, metered: MeteredHop) -> None:
        """Note that a hop's messages are being sent now."""
        count = len(metered.sizes_bytes)
        if self._drops_round:
            self._dropped_messages += count
            return
        self._hops.append(
            (self._block, self._round, step, metered, perf_counter(), self.header_bytes)
        )
        self._size_bytes += HOP_BYTES + count * MESSAGE_BYTES

    def add_notice(self, block: int, pair: int, traffic: Traffic, size_bytes: int) -> None:
        """Note a message that belongs to no round, as a run with radios has them."""
        if self.is_full:
            self._dropped_messages += 1
            return
        roster = self._roster
        ends = roster.station_number[roster.pair_station[pair]], roster.neighbour_number[pair]
        bytes_by_class = [size_bytes if name == traffic else 0 for name in TRAFFIC_CLASSES]
        row = [block, 0, 0, *ends, TRAFFIC_CLASSES.index(traffic), True, *bytes_by_class]
        self._notices.append((row, perf_counter()))
        self._size_bytes += HOP_BYTES

    def add_arrivals(self, step: int, pairs: Sequence[int], received: StepMessages) -> None:
        """Note when a step's messages came in over these pairs, as far as they have come."""
        if self._drops_round:
            return
        for pair in pairs:
            time_s = received.arrival_times.get(pair)
            if time_s is None:
                continue
            if self._real_time and pair in received.stamps:
                time_s -= received.stamps[pair].transit_s  # it is modelled, and not measured
            self._arrivals.append((self._block, self._round, step, pair, time_s))
            self._size_bytes += MESSAGE_BYTES

    def drain(self, request: int) -> TimingReport:
        """Return all that the log holds, and empty it.

        A `request` with the same number as the last gets the same messages again, so none is lost
        with an answer whose connection breaks.
        """
        if request != self._last_request:
            self._last_request = request
            self._last_tables = self._tabulate()
            self._hops = []
            self._notices = []
            self._arrivals = []
            self._size_bytes = 0
            self._dropped_messages = 0
        clock = f"{_CLOCK_TOKEN}-{os.getpid()}"
        return TimingReport(clock=clock, now_s=perf_counter(), **self._last_tables._asdict())

    def _tabulate(self) -> _Tables:
        sent, sent_s = self._sent_table()
        if self._notices:
            rows, times_s = zip(*self._notices, strict=True)
            sent = np.concatenate([sent, rows])
            sent_s = np.concatenate([sent_s, times_s])
        return _Tables(sent, sent_s, *self._arrived_table(), self._dropped_messages)

    def _sent_table(self) -> tuple[Array, Array]:
        """Return the messages that were sent [n, `SENT_COLUMNS`], and their times [n]."""
        if not self._hops:
            return np.zeros((0, len(SENT_COLUMNS)), np.int64), np.zeros(0)
        blocks, rounds, steps, hops, times_s, headers = zip(*self._hops, strict=True)
        keys = list(zip(map(id, hops), headers, strict=True))
        distinct_hops = dict(zip(keys, hops, strict=True))  # most rounds repeat the last's
        tables = {
            key: self._describe(hop, header_bytes=key[1]) for key, hop in distinct_hops.items()
        }

        counts = [len(metered.sizes_bytes) for metered in hops]
        moments = np.repeat(np.array([blocks, rounds, steps], np.int64).T, counts, axis=0)
        messages = np.concatenate([tables[key] for key in keys])
        return np.hstack([moments, messages]), np.repeat(times_s, counts)

    def _describe(self, metered: MeteredHop, header_bytes: int) -> Array:
        """Return a row for each message of a hop, with `SENT_COLUMNS` from the sender on."""
        roster = self._roster
        pairs = metered.hop.pairs
        on_socket = roster.neighbour_index[pairs] < 0
        first_class = TRAFFIC_CLASSES.index(metered.hop.classes[0])
        bytes_by_class = metered.bytes_by_class()
        bytes_by_class[on_socket, first_class] += header_bytes
        return np.column_stack(
            [
                roster.station_number[roster.pair_station[pairs]],
                roster.neighbour_number[pairs],
                np.full(len(pairs), first_class),
                on_socket,
                bytes_by_class,
            ]
        )

    def _arrived_table(self) -> tuple[Array, Array]:
        """Return the messages that came in [n, `IDENTITY_COLUMNS`], and their times [n]."""
        if not self._arrivals:
            return np.zeros((0, len(IDENTITY_COLUMNS)), np.int64), np.zeros(0)
        roster = self._roster
        blocks, rounds, steps, pairs, times_s = map(np.array, zip(*self._arrivals, strict=True))
        senders = roster.neighbour_number[pairs]
        receivers = roster.station_number[roster.pair_station[pairs]]
        return np.column_stack([blocks, rounds, steps, senders, receivers]), times_s
