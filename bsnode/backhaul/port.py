"""A group's door to its neighbours: it counts a hop, sends what leaves, and waits for the rest."""

import asyncio
import contextlib
from collections import deque
from collections.abc import Iterable
from time import perf_counter
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul import meter
from bsnode.backhaul.emulation import Emulator, Transits
from bsnode.backhaul.frames import FramedMessage
from bsnode.backhaul.inbox import Inbox, StepMessages
from bsnode.backhaul.recording import RecordedHop
from bsnode.backhaul.transport import Transport
from bsnode.errors import PeerError
from bsnode.exchange.hop import Arrivals, Hop, Hops
from bsnode.exchange.roster import Roster
from bsnode.options import Method
from bsnode.wire import messages
from bsnode.wire.control import Emulation
from bsnode.wire.messages import Stamp
from bsnode.wire.reports import PairReport

TIMED_STEPS = 200  # latency is taken over this many of the last hops


class Port:
    def __init__(self, roster: Roster, method: Method) -> None:
        self.roster = roster
        self.method = method
        self.meter = meter.Meter(roster.neighbour_index < 0, method.precoder)
        self.inbox = Inbox(roster.neighbour_number, method)
        self.transports: dict[int, Transport] = {}  # of the pairs that leave the group
        self.clocks = np.zeros(len(roster.station_number))  # modelled
        self.clock = 0.0  # the latest of them
        self.wait_seconds = 0.0
        self.recorded: list[RecordedHop] | None = None  # a list here gets each hop
        self._emulator: Emulator | None = None
        self._limit: asyncio.Timeout | None = None
        self._sent_at: deque[tuple[int, list[int], float]] = deque(maxlen=TIMED_STEPS)
        self._arrived_at: deque[tuple[int, dict[int, float]]] = deque(maxlen=TIMED_STEPS)

    def emulate(self, emulation: Emulation) -> None:
        given = emulation.impairments
        self._emulator = Emulator(self.roster, given, emulation.seed) if given else None

    def restart_clock(self) -> None:
        """A block starts at one moment everywhere, with an idle backhaul."""
        self.clocks[:] = self.clock = 0.0
        if self._emulator:
            self._emulator.idle()

    def note_order(self) -> None:
        """An order has come, so every neighbour has had the one before."""
        self.inbox.start_deadline()
        if self._limit and self._limit.when() is None:
            self._limit.reschedule(asyncio.get_running_loop().time() + self.method.timeout)

    def obstacle(self) -> str | None:
        """Why a neighbour that is waited for cannot be reached, if that is known."""
        for pair in sorted(self.inbox.missing):
            if cause := self.transports[pair].obstacle:
                return f"cannot connect to station {self.roster.neighbour_number[pair]}: {cause}"
        return None

    async def open(self) -> None:
        """Bring all transports up, so that no round's time includes a handshake."""

        async def bring_up(pair: int) -> None:
            await self.transports[pair].open()
            self.inbox.missing.discard(pair)

        if self.transports:
            self.inbox.missing = set(self.transports)
            await self._within_deadline([bring_up(pair) for pair in self.transports])

    async def exchange(self, hop: Hop) -> Arrivals:
        inbox, fates, pending = self.inbox, None, None
        if len(hop.pairs):
            charge = self.meter.count(hop, inbox.step)
            sizes = charge.sizes
            if self.recorded is not None:
                self.recorded.append((inbox.step, hop.agreeing, charge))
            if self._emulator:
                now = self.clocks[self.roster.pair_station[hop.pairs]]
                fates = self._emulator.carry(hop.pairs, sizes, now)
                self.meter.add(meter.MODELLED_RESENT, hop.pairs, fates.resends * sizes)
            pending = self._send(hop, fates) if hop.leaving else None
        start = perf_counter()
        if pending:
            inbox.missing = set(hop.leaving)
            await self._within_deadline(pending)
        step = await inbox.collect(hop.expects)
        transports, number = self.transports, inbox.step
        for pair in hop.expects:
            transports[pair].reached = number
        if hop.ends_step:
            if step.arrived:
                self._arrived_at.append((inbox.step, step.arrived))
            inbox.end_step()
        late = await self._let_time_pass(hop, fates, step, start) if fates or step.stamps else None
        self.wait_seconds += perf_counter() - start
        return Arrivals(step.fields, late)

    @np.errstate(all="ignore")
    def run_without_waiting(self, hops: Hops[Any]) -> None:
        """Carry them all out. With no socket and no real time, that needs no event loop."""
        with contextlib.suppress(StopIteration):
            hop = next(hops)
            while True:
                try:
                    self.exchange(hop).send(None)
                except StopIteration as end:
                    hop = hops.send(end.value)
                else:
                    raise AssertionError("a port without sockets waited")

    def report(self) -> PairReport:
        roster = self.roster
        near, far = roster.station_number[roster.pair_station], roster.neighbour_number

        def timed(rows: Iterable[tuple[int, int, float]], senders: Array, to: Array) -> Array:
            table = np.array(list(rows), float).reshape(-1, 3)
            pairs = table[:, 0].astype(int)
            return np.column_stack([senders[pairs], to[pairs], table[:, 1:]])

        sent = ((pair, step, time) for step, pairs, time in self._sent_at for pair in pairs)
        arrived = ((p, step, t) for step, times in self._arrived_at for p, t in times.items())
        return PairReport(
            pairs=np.column_stack([near, far, roster.neighbour_index < 0]),
            counts=self.meter.by_pair(),
            sent=timed(sent, near, far),
            arrived=timed(arrived, far, near),
        )

    def _send(self, hop: Hop, fates: Transits | None) -> list[Any]:
        step, notes, transports = self.inbox.step, hop.notes, self.transports
        self._sent_at.append((step, list(hop.leaving), perf_counter()))
        wire = self.meter.offset[hop.classes[0]] + meter.WIRE
        stamps = {}
        if fates:
            own = np.searchsorted(hop.pairs, list(hop.leaving))
            each = map(Stamp, *(column[own].tolist() for column in fates))
            stamps = dict(zip(hop.leaving, each, strict=True))
        pending = []
        encoded: dict[tuple[int, bytes | None], FramedMessage] = {}
        plain = None  # the last parts, if they had no note: the next pair mostly gets the same
        for pair, parts in hop.leaving.items():
            if parts is not plain or pair in notes:
                key = id(parts), notes.get(pair)
                if key not in encoded:
                    encoded[key] = FramedMessage(messages.encode(step, key[1], parts))
                message, plain = encoded[key], None if key[1] or stamps else parts
                if stamps:
                    message = FramedMessage(messages.stamped(message.data, stamps[pair]))
            if (sending := transports[pair].send(step, message, wire)) is not None:
                pending.append(sending)
        return pending

    async def _within_deadline(self, work: list[Any]) -> None:
        tasks = [asyncio.ensure_future(item) for item in work]
        try:
            seconds = None if self.inbox.stepped else self.method.timeout
            async with asyncio.timeout(seconds) as self._limit:
                await asyncio.gather(*tasks)
        except TimeoutError:
            raise self.inbox.silence() from None
        finally:
            self._limit = None
            for task in tasks:
                task.cancel()

    async def _let_time_pass(
        self, hop: Hop, fates: Transits | None, step: StepMessages, start: float
    ) -> Array | None:
        """Move the clocks by the hop's transits. In lossy mode, the answer says who was late."""
        roster, method = self.roster, self.method
        stamped = [pair for pair in hop.expects if pair in step.stamps]
        rows = np.array([(pair, *step.stamps[pair]) for pair in stamped], float).reshape(-1, 4)
        if fates:
            inner = np.column_stack([roster.reverse_pair[hop.pairs], *fates])
            rows = np.concatenate([rows, inner[inner[:, 0] >= 0]])
        pairs, (arrival, transit, lost) = rows[:, 0].astype(int), rows[:, 1:].T
        late, cut_short = None, np.zeros(len(pairs))
        if hop.may_miss and method.lossy_ms:
            # The deadline runs from a message's sending. From this station's own clock, one that
            # has fallen behind would find every message late, for good.
            deadline = method.lossy_ms / 1e3
            late = np.zeros(len(roster.pair_station) + 1, bool)
            late[pairs] = missed = (lost > 0) | (transit > deadline + 1e-12)
            self.meter.add(meter.LATE, pairs, missed)
            cut_short = missed * (transit - deadline)
        times = arrival - cut_short
        np.maximum.at(self.clocks, roster.pair_station[pairs], times)
        # Within the group, stations move together: they wait as long as the latest clock moves.
        until = start + times[len(stamped) :].max(initial=0) - self.clock
        self.clock = float(self.clocks.max())
        if method.real_time:
            until = max([until, *(step.arrived[p] - cut_short[i] for i, p in enumerate(stamped))])
            # A stamp is a neighbour's word, so the wait that it asks for has a deadline too.
            if until - perf_counter() > method.timeout:
                raise PeerError(
                    f"the emulated backhaul needs over {method.timeout:g} s for one message; "
                    "raise its rate, or the timeout"
                )
            await asyncio.sleep(max(0.0, until - perf_counter()))
        return late
