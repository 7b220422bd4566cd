"""Joins the two ends of each message from the daemons' logs, and puts their times on one clock.

A sender's daemon knows when a message left, and the receiver's when it came in, each on its own
clock. The two are joined by block, step, sender and receiver. Every message that has both times
also tells of the offset between the two clocks, which `clock_offsets` estimates.

So does each request for a daemon's log, whose answer has a reading of that daemon's clock. That
joins all clocks by way of the orchestrator's, even those of daemons that exchange no message.

The reference is the clock of the first daemon. The orchestrator's would do less well, since its
requests take much longer than the stations' messages.
"""

from typing import NamedTuple, Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import IDENTITY_COLUMNS, SENT_COLUMNS, TimingReport
from orchestrator.record.clock_offsets import USUAL_DRIFT, ClockOffsets, Crossings
from orchestrator.results.message_file import MESSAGE
from orchestrator.results.schema import DaemonClock

# The numbers of two clocks. Other daemons' follow, as they first report.
_ORCHESTRATOR = 0
_REFERENCE = 1

_BLOCK = IDENTITY_COLUMNS.index("block")
_ROUND = IDENTITY_COLUMNS.index("round")
_KEY = [IDENTITY_COLUMNS.index(name) for name in ("block", "step", "sender", "receiver")]


class FetchedLog(NamedTuple):
    """A daemon's answer to a request for its log, and that request's times on our own clock."""

    url: str  # of the daemon; empty in-process
    reports: list[TimingReport]  # one for each group, and at least one
    asked_s: float
    answered_s: float


class _Events(NamedTuple):
    """Sendings or arrivals of n messages."""

    table: Array  # [n, columns], which begin with `IDENTITY_COLUMNS`
    clock: Array  # [n] the number of the clock that timed it
    time_s: Array  # [n] on that clock
    moment_s: Array  # [n] about the same, on the orchestrator's clock

    @classmethod
    def none(cls, columns: int) -> Self:
        return cls(np.zeros((0, columns), np.int64), np.zeros(0, int), np.zeros(0), np.zeros(0))

    @classmethod
    def joined(cls, parts: "list[_Events]") -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, rows: Array) -> "_Events":
        return _Events(*(field[rows] for field in self))

    def split_after(self, block: int, last_round: float) -> "tuple[_Events, _Events]":
        """Return the events up to the end of this round of this block, and the later ones."""
        blocks = self.table[:, _BLOCK]
        is_due = (blocks < block) | ((blocks == block) & (self.table[:, _ROUND] <= last_round))
        return self.at(is_due), self.at(~is_due)


class TimedMessages:
    """Holds what the daemons have logged, until the caller takes the rounds that are complete.

    Attributes:
        drift: The fastest drift between clocks that had to be allowed for, in seconds a second.
    """

    def __init__(self) -> None:
        self.drift = USUAL_DRIFT
        self._clock_numbers: dict[str, int] = {}  # by the name that a daemon gives its clock
        self._clocks: dict[int, DaemonClock] = {}  # by number
        self._offsets = ClockOffsets(_REFERENCE)
        # By a daemon's clock: the latest request and its answer, unless an estimate has had them.
        self._requests: dict[int, Crossings] = {}
        self._first_sent_s: float | None = None
        self._sent: list[_Events]
        self._arrived: list[_Events]
        self.forget_waiting()

    @property
    def clocks(self) -> list[DaemonClock]:
        """Return the field `clocks` of a result."""
        return [clock.copy() for clock in self._clocks.values() if clock["node"]]

    def add(self, log: FetchedLog) -> None:
        """Take a daemon's log. The first daemon's clock becomes the reference."""
        first_report = log.reports[0]
        clock = self._clock_numbers.setdefault(first_report.clock, _REFERENCE + len(self._clocks))
        if clock not in self._clocks:
            self._clocks[clock] = DaemonClock(node=log.url, offset_seconds=0.0, bound_seconds=0.0)

        now_s = first_report.now_s
        self._requests[clock] = Crossings(
            source=np.array([_ORCHESTRATOR, clock]),
            target=np.array([clock, _ORCHESTRATOR]),
            difference_s=np.array([now_s - log.asked_s, log.answered_s - now_s]),
            moment_s=np.array([log.asked_s, log.answered_s]),
        )
        rough_offset_s = now_s - (log.asked_s + log.answered_s) / 2

        def events(table: Array, time_s: Array) -> _Events:
            return _Events(table, np.full(len(table), clock), time_s, time_s - rough_offset_s)

        for report in log.reports:
            self._sent.append(events(report.sent, report.sent_s))
            self._arrived.append(events(report.arrived, report.arrived_s))

    def take(self, block: int, last_round: float) -> Array:
        """Remove the messages up to this round of this block, and return them as `MESSAGE`s.

        They are in the order of their sending. An arrival that has not been added yet is missing.
        """
        sent, later_sent = _Events.joined(self._sent).split_after(block, last_round)
        arrived, later_arrived = _Events.joined(self._arrived).split_after(block, last_round)
        self._sent = [later_sent]
        self._arrived = [later_arrived]
        messages = np.zeros(len(sent.table), MESSAGE)
        if not len(messages):
            return messages

        rows, arrival_rows = _matching_rows(sent.table, arrived.table)
        arrived = arrived.at(arrival_rows)
        offset_s = self._find_offsets(sent, rows, arrived)
        sent_s = sent.time_s - offset_s[sent.clock]
        if self._first_sent_s is None:
            self._first_sent_s = float(sent_s.min())

        for name, column in zip(SENT_COLUMNS, sent.table.T, strict=True):
            messages[name] = column
        messages["sent_s"] = sent_s - self._first_sent_s
        messages["arrived_s"] = np.nan
        messages["arrived_s"][rows] = arrived.time_s - offset_s[arrived.clock] - self._first_sent_s
        return messages[np.argsort(sent_s, kind="stable")]

    def forget_waiting(self) -> None:
        """Forget the messages that have not been taken."""
        self._sent = [_Events.none(len(SENT_COLUMNS))]
        self._arrived = [_Events.none(len(IDENTITY_COLUMNS))]

    def _find_offsets(self, sent: _Events, rows: Array, arrived: _Events) -> Array:
        """Return the offsets [clocks] while these were `sent`. Their `rows` have `arrived`."""
        differences_s = arrived.time_s - sent.time_s[rows]
        crossings = Crossings(sent.clock[rows], arrived.clock, differences_s, arrived.moment_s)
        moments_s = np.concatenate([sent.moment_s, arrived.moment_s])
        offset_s, bound_s, drift = self._offsets.estimate(
            [crossings, *self._requests.values()], moments_s.min(), moments_s.max()
        )
        self._requests = {}
        self.drift = max(self.drift, drift)

        # Each host's clock counts from its own start. So if no offset can be told from 0, the
        # daemons share one clock, and an estimate could only make their times worse.
        daemons = slice(_REFERENCE, None)
        if (abs(offset_s[daemons]) <= bound_s[daemons]).all():
            bound_s = bound_s + abs(offset_s)
            offset_s = np.zeros(len(offset_s))

        for number in np.union1d(sent.clock, arrived.clock).tolist():
            clock = self._clocks[number]
            clock["offset_seconds"] = float(offset_s[number])
            clock["bound_seconds"] = max(clock["bound_seconds"], float(bound_s[number]))
        return offset_s


def _matching_rows(sent: Array, arrived: Array) -> tuple[Array, Array]:
    """Return the rows [n] of each of these two tables that are about the same n messages."""
    keys = np.concatenate([sent[:, _KEY], arrived[:, _KEY]])
    order = np.lexsort(keys.T)  # it is stable, so an arrival comes right after its sending
    earlier = order[:-1]
    later = order[1:]
    is_same_message = (keys[earlier] == keys[later]).all(1)
    is_match = is_same_message & (earlier < len(sent)) & (later >= len(sent))
    # Stations with radios may start a block afresh, and send its steps twice. No arrival says which
    # of the two it was.
    is_match[1:] &= ~is_same_message[:-1]
    return earlier[is_match], later[is_match] - len(sent)
