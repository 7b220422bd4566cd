"""A group's connection to its neighbours: it counts a hop, sends it, and waits for theirs.

A group is the stations of one connected part of the network that one process, a daemon, hosts. A
pair is one of its L stations and a neighbour of that station, and there are P pairs. The group does
no I/O. It yields a `Hop`, which is a message over each of some pairs and then a wait for others,
and is resumed with the `Arrivals`. `Port.exchange` does all that lies between:

1. It counts every message of the hop, and records the hop and logs its times if asked to.
2. On an emulated backhaul, it finds when each message arrives on the modelled clock.
3. It encodes the messages that go to other daemons, and hands each to its pair's transport. Those
   between stations of the group are never built: the group has their numbers already.
4. It waits until the inbox has the messages that are expected from other daemons.
5. On an emulated backhaul, it advances each station's modelled clock to its last arrival. In real
   time it also sleeps for that long, since the messages themselves were sent at once.

A message holds a step number, its parts (the payload), and perhaps a note for the stopping rule. On
an emulated backhaul, a stamp before it gives its modelled delay and whether it was lost.

Steps are numbered alike at all stations, and tell the inbox which wait a message belongs to. A step
is mostly one hop, but a pass up or down the spanning tree is one step of several hops. A round, one
iteration of the algorithm, takes one or more steps.

`exchange` runs for every hop and `_send` for every message, so they avoid calls and objects.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import Awaitable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul import meter
from bsnode.backhaul.emulation import Emulator, Transits
from bsnode.backhaul.frames import FramedMessage
from bsnode.backhaul.inbox import Inbox, StepMessages
from bsnode.backhaul.recording import RecordedHop
from bsnode.backhaul.timing_log import TimingLog
from bsnode.backhaul.transport import Transport
from bsnode.errors import PeerError
from bsnode.exchange.hop import Arrivals, Hop, Hops
from bsnode.exchange.roster import Roster
from bsnode.options import Method
from bsnode.wire import messages
from bsnode.wire.control import Emulation
from bsnode.wire.messages import Stamp
from bsnode.wire.reports import PairReport

TIMED_STEPS = 200  # latency is measured over this many of the last hops
ROUNDING_SECONDS = 1e-12  # a message that is past its deadline by no more than this is on time


class Port:
    """Carries out one group's hops. Whoever makes it adds a transport for each outside pair."""

    def __init__(self, roster: Roster, method: Method) -> None:
        self.roster = roster
        self.method = method
        self.meter = meter.Meter(on_socket=roster.neighbour_index < 0, precoder=method.precoder)
        self.inbox = Inbox(roster.neighbour_number, method)
        self.transports: dict[int, Transport] = {}  # by pair, for neighbours at other daemons

        self.clocks_s = np.zeros(len(roster.station_number))  # [L] each station's modelled clock
        self.latest_clock_s = 0.0  # the largest of those
        self.wait_seconds = 0.0  # real time spent waiting; whoever reads it sets it back to 0
        self.recorded: list[RecordedHop] | None = None  # set this to a list, and it gets each hop
        self.log: TimingLog | None = None  # see `start_log`

        self._emulator: Emulator | None = None
        self._transport_timeout: asyncio.Timeout | None = None  # while transports are awaited
        # For measuring latency: (step, pairs, time) of each sending, and (step, time by pair) of
        # each step's arrivals. Times are on `perf_counter`.
        self._send_log: deque[tuple[int, list[int], float]] = deque(maxlen=TIMED_STEPS)
        self._arrival_log: deque[tuple[int, dict[int, float]]] = deque(maxlen=TIMED_STEPS)

    def emulate(self, emulation: Emulation) -> None:
        """Replace the emulated backhaul. Without impairments, none is emulated."""
        if emulation.impairments:
            self._emulator = Emulator(self.roster, emulation.impairments, emulation.seed)
        else:
            self._emulator = None

    def start_log(self) -> TimingLog:
        """Log each message's times from now on, if that is not being done, and return the log."""
        if self.log is None:
            self.log = TimingLog(self.roster, self.method.real_time)
        return self.log

    def next_step(self) -> int:
        """Return the step number that the next message will have."""
        return self.inbox.step

    def restart_clock(self) -> None:
        """Zero the modelled clocks: a coherence block starts everywhere at once, on idle cables."""
        self.clocks_s[:] = 0.0
        self.latest_clock_s = 0.0
        if self._emulator:
            self._emulator.clear_queues()

    def note_order(self) -> None:
        """Start the deadline of any wait in progress, because the orchestrator has sent an order.

        The orchestrator is the program that directs the daemons, and an order names a round to
        reach. It sends one only after all daemons have answered the last. So every neighbour has
        been told to do the round that is waited for, and from now on its silence is a fault.
        """
        self.inbox.start_deadline()
        timeout = self._transport_timeout
        if timeout and timeout.when() is None:
            timeout.reschedule(asyncio.get_running_loop().time() + self.method.timeout)

    def obstacle(self) -> str | None:
        """Return why a neighbour cannot be reached, if that is known."""
        for pair in self.transports:
            cause = self.transports[pair].obstacle
            if cause:
                return f"cannot connect to station {self.roster.neighbour_number[pair]}: {cause}"
        return None

    async def open(self) -> None:
        """Connect all transports, so that no round's time includes a handshake."""

        async def connect(pair: int) -> None:
            await self.transports[pair].open()
            self.inbox.missing.discard(pair)

        if self.transports:
            self.inbox.missing = set(self.transports)  # a timeout error names these neighbours
            await self._await_transports([connect(pair) for pair in self.transports])

    async def exchange(self, hop: Hop) -> Arrivals:
        """Carry out one hop, and return the messages that it brought from other daemons.

        Raise `PeerError` if a neighbour stays silent past the timeout, or sends nonsense.
        """
        inbox = self.inbox
        step = inbox.step
        transits = None
        unfinished_sends = None
        if len(hop.pairs):
            metered = self.meter.count(hop, step)
            if self.recorded is not None:
                self.recorded.append((step, hop.agreeing, metered))
            if self._emulator:
                sizes_bytes = metered.sizes_bytes
                now_s = self.clocks_s[self.roster.pair_station[hop.pairs]]
                transits = self._emulator.carry(hop.pairs, sizes_bytes, now_s)
                resent_bytes = transits.resends * sizes_bytes
                self.meter.add(meter.MODELLED_RESENT_BYTES, hop.pairs, resent_bytes)
            if self.log is not None:
                self.log.add_hop(step, metered)
            if hop.leaving:
                unfinished_sends = self._send(hop, transits)

        wait_start = perf_counter()
        if unfinished_sends:
            inbox.missing = set(hop.leaving)  # a timeout error names these neighbours
            await self._await_transports(unfinished_sends)
        try:
            received = await inbox.collect(hop.expects)
        finally:  # a wait that is given up may have had some of its messages
            if self.log is not None:
                self.log.add_arrivals(step, hop.expects, inbox.received)

        # These neighbours have reached this step, so earlier messages need not be kept to resend.
        transports = self.transports
        for pair in hop.expects:
            transports[pair].neighbour_step = step
        if hop.ends_step:
            if received.arrival_times:
                self._arrival_log.append((step, received.arrival_times))
            inbox.end_step()

        late = None
        if transits is not None or received.stamps:
            late = await self._let_time_pass(hop, transits, received, wait_start)
        self.wait_seconds += perf_counter() - wait_start
        return Arrivals(received.fields, late)

    # A run that diverges overflows in `hops`. The stopping rule reports that, so NumPy need not.
    @np.errstate(all="ignore")
    def run_without_waiting(self, hops: Hops[Any]) -> None:
        """Carry out all hops of a generator, with no event loop.

        The port must have no transports and no real-time emulation. Then `exchange` never has to
        wait. So one `send(None)` runs its coroutine to the end, where Python raises a
        `StopIteration` that holds the result.
        """
        with contextlib.suppress(StopIteration):  # raised by `hops` after its last hop
            hop = next(hops)
            while True:
                try:
                    self.exchange(hop).send(None)
                except StopIteration as returned:
                    arrivals = returned.value
                else:
                    raise AssertionError("a port without sockets waited")
                hop = hops.send(arrivals)

    def report(self) -> PairReport:
        """Return each pair's counts, and when the last messages were sent and came in."""
        roster = self.roster
        stations = roster.station_number[roster.pair_station]
        neighbours = roster.neighbour_number

        sendings = []
        for step, pairs, time in self._send_log:
            sendings += [(pair, step, time) for pair in pairs]
        arrivals = []
        for step, times in self._arrival_log:
            arrivals += [(pair, step, time) for pair, time in times.items()]

        return PairReport(
            pairs=np.column_stack([stations, neighbours, self.meter.on_socket]),
            counts=self.meter.by_pair(),
            sent=_timing_table(sendings, senders=stations, receivers=neighbours),
            arrived=_timing_table(arrivals, senders=neighbours, receivers=stations),
        )

    def _send(self, hop: Hop, transits: Transits | None) -> list[Awaitable[None]]:
        """Encode and send a hop's messages to other daemons. Return the sends to be awaited."""
        step = self.inbox.step
        notes = hop.notes
        transports = self.transports
        self._send_log.append((step, list(hop.leaving), perf_counter()))
        # The transports add the bytes that they write to this column of the meter's counts.
        wire_column = self.meter.offset[hop.classes[0]] + meter.WIRE_BYTES
        stamps = _stamps_for(hop, transits) if transits is not None else None

        # Neighbours often get the very same list of parts, so `encoded` keeps one encoding for each
        # list and note. If a pair's list is that of the pair before, and neither has a note or a
        # stamp, the previous `message` is sent again without even a look-up.
        encoded: dict[tuple[int, bytes | None], FramedMessage] = {}
        reusable_parts = None  # the parts of `message`, if it has neither a note nor a stamp
        unfinished_sends = []
        for pair, parts in hop.leaving.items():
            if parts is not reusable_parts or pair in notes:
                note = notes.get(pair)
                key = (id(parts), note)
                if key not in encoded:
                    encoded[key] = FramedMessage(messages.encode(step, note, parts))
                message = encoded[key]
                if stamps:
                    message = FramedMessage(messages.stamped(message.data, stamps[pair]))
                reusable_parts = None if note or stamps else parts
            sending = transports[pair].send(step, message, wire_column)
            if sending is not None:
                unfinished_sends.append(sending)
        return unfinished_sends

    async def _await_transports(self, awaitables: Sequence[Awaitable[None]]) -> None:
        """Await all of these together, or raise `SilenceError` at the deadline."""
        tasks = [asyncio.ensure_future(awaitable) for awaitable in awaitables]
        timeout_s: float | None = self.method.timeout
        if self.inbox.deadline_awaits_order:
            timeout_s = None  # until `note_order` sets it
        try:
            async with asyncio.timeout(timeout_s) as self._transport_timeout:
                await asyncio.gather(*tasks)
        except TimeoutError:
            raise self.inbox.silence_error() from None
        finally:
            self._transport_timeout = None
            for task in tasks:
                task.cancel()

    async def _let_time_pass(
        self, hop: Hop, transits: Transits | None, received: StepMessages, wait_start: float
    ) -> Array | None:
        """Advance the modelled clocks to the hop's arrivals, and in real time sleep until then.

        `transits` are those of the messages that this group sent. In lossy mode a station gives up
        on a message at a deadline, and the result says which pairs' messages it gave up. Else it is
        None. It is [P + 1], and ends in a False for the pair -1, which is a station's own term.
        """
        method = self.method
        stamped_pairs = [pair for pair in hop.expects if pair in received.stamps]
        pairs, incoming = self._incoming_transits(hop, transits, received, stamped_pairs)

        late = None
        # The wait for a missed message ends at its deadline, which is this long before it arrives.
        not_waited_s = np.zeros(len(pairs))
        if hop.may_miss and method.lossy_ms:
            # The deadline runs from a message's sending. If it ran from the receiver's own clock,
            # a station that has fallen behind would find every message late, for good.
            deadline_s = method.lossy_ms / 1e3
            missed = (incoming.resends > 0) | (incoming.transit_s > deadline_s + ROUNDING_SECONDS)
            late = np.zeros(len(self.roster.pair_station) + 1, bool)
            late[pairs] = missed
            self.meter.add(meter.LATE_MESSAGES, pairs, missed)
            not_waited_s = np.where(missed, incoming.transit_s - deadline_s, 0.0)

        # On the modelled clock, each station moves on to the end of its last wait.
        wait_ends_s = incoming.arrival_s - not_waited_s
        clock_before_s = self.latest_clock_s
        np.maximum.at(self.clocks_s, self.roster.pair_station[pairs], wait_ends_s)
        self.latest_clock_s = float(self.clocks_s.max())

        if method.real_time:
            # `wake_time` is real time, on `perf_counter`, and the group's stations sleep together.
            # For messages among themselves, they sleep for as long as those move the latest clock.
            last_inside_s = wait_ends_s[len(stamped_pairs) :].max(initial=0)
            wake_time = wait_start + last_inside_s - clock_before_s
            # An outside message's arrival time may lie ahead: the inbox has added its transit.
            for row, pair in enumerate(stamped_pairs):
                wake_time = max(wake_time, received.arrival_times[pair] - not_waited_s[row])
            await self._sleep_until(wake_time)
        return late

    def _incoming_transits(
        self, hop: Hop, transits: Transits | None, received: StepMessages, stamped_pairs: list[int]
    ) -> tuple[Array, Transits]:
        """Return the pairs [n] over which a hop brings a message, and those messages' transits.

        Messages from other daemons come first, in the order of `stamped_pairs`. Their stamps say
        only whether there were resends. Messages between the group's own stations follow.
        """
        # The columns are the receiver's pair, and the three fields of `Transits`.
        stamp_rows = [(pair, *received.stamps[pair]) for pair in stamped_pairs]
        rows = np.array(stamp_rows, float).reshape(-1, 4)
        if transits is not None:
            receiving_pairs = self.roster.reverse_pair[hop.pairs]  # -1 at another daemon
            sent_rows = np.column_stack([receiving_pairs, *transits])
            rows = np.concatenate([rows, sent_rows[receiving_pairs >= 0]])
        pairs, arrival_s, transit_s, resends = rows.T
        return pairs.astype(int), Transits(arrival_s, transit_s, resends)

    async def _sleep_until(self, wake_time: float) -> None:
        """Sleep until this time of `perf_counter`, or raise if that is past the timeout."""
        # The time may come from a neighbour's stamp, so it is no more trusted than the neighbour.
        if wake_time - perf_counter() > self.method.timeout:
            raise PeerError(
                f"the emulated backhaul needs over {self.method.timeout:g} s for one message; "
                "raise its rate, or the timeout"
            )
        await asyncio.sleep(max(0.0, wake_time - perf_counter()))


def _stamps_for(hop: Hop, transits: Transits) -> dict[int, Stamp]:
    """Return, by pair, the stamps that tell other daemons how their messages' transits went."""
    rows = np.searchsorted(hop.pairs, list(hop.leaving))
    stamps = map(
        Stamp,
        transits.arrival_s[rows].tolist(),
        transits.transit_s[rows].tolist(),
        transits.resends[rows].tolist(),
    )
    return dict(zip(hop.leaving, stamps, strict=True))


def _timing_table(rows: list[tuple[int, int, float]], senders: Array, receivers: Array) -> Array:
    """Turn rows of (pair, step, time) into a table [n, 4] of sender, receiver, step and time.

    `senders` and `receivers` [P] have the station numbers at the two ends of each pair.
    """
    table = np.array(rows, float).reshape(-1, 3)
    pairs = table[:, 0].astype(int)
    return np.column_stack([senders[pairs], receivers[pairs], table[:, 1:]])
