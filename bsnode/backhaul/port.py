"""A station's door to its neighbours: it sends a hop's messages, and waits for the hop's mail.

Duplicates, old steps and strangers are dealt with in one place, `deliver`.
"""

import asyncio
from collections import deque
from time import perf_counter
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul import meter
from bsnode.backhaul.emulation import EmulatedLink
from bsnode.backhaul.transport import Transport
from bsnode.errors import PeerError
from bsnode.exchange.hop import Hop, Mail
from bsnode.limits import MAX_EARLY_MESSAGES
from bsnode.options import Impairments, Method
from bsnode.wire import messages
from bsnode.wire.messages import Stamp

TIMED_STEPS = 200  # latency is taken over this many of the last hops


class _Step:
    """The messages of one step."""

    __slots__ = ("arrived", "fields", "stamps")

    def __init__(self) -> None:
        self.fields: dict[int, list[Any]] = {}
        self.arrived: dict[int, float] = {}
        self.stamps: dict[int, Stamp] = {}


class Port:
    def __init__(self, station: int, neighbours: set[int], method: Method) -> None:
        self.station = station
        self.method = method
        self.meter = meter.Meter(neighbours)
        self.links: dict[int, Transport] = {}
        self.step = 1  # the step whose mail is awaited, or will be next
        self.missing: set[int] = set()
        self.clock = 0.0  # modelled
        self.wait_seconds = 0.0
        # A precoder is paid for once per channel, whatever carries it.
        self._offset = meter.OFFSET | ({"data": meter.OFFSET["channel"]} if method.precoder else {})
        self._emulated: dict[int, EmulatedLink] = {}
        self._inbox: dict[int, _Step] = {}
        self._waiter: asyncio.Future[None] | None = None
        self._fault: PeerError | None = None
        self._timed = False  # latency is measured on sockets alone
        self._sent_at: deque[tuple[int, float]] = deque(maxlen=TIMED_STEPS)
        self._arrived_at: deque[tuple[int, dict[int, float]]] = deque(maxlen=TIMED_STEPS)

    def emulate(self, shapes: dict[int, Impairments] | None, seed: int) -> None:
        """Shape the outgoing links. One that is not named is ideal, but still carries the clock."""
        self._emulated = {
            other: EmulatedLink(shapes.get(other, Impairments()), f"{seed}/{self.station}/{other}")
            for other in self.meter.links
            if shapes is not None
        }

    def restart_clock(self) -> None:
        """A block starts at one moment everywhere, with idle links."""
        self.clock = 0.0
        for link in self._emulated.values():
            link.free_at = link.last_arrival = 0.0

    def deliver(self, sender: int, data: bytes) -> None:
        now = perf_counter()
        try:
            fields, stamp = messages.decode(data)
        except PeerError as error:
            return self.fail(PeerError(f"station {sender} sent {error}"))
        step = fields[0]
        if step < self.step:
            return None
        mail = self._inbox.get(step)
        if mail is None:
            if step > self.step + MAX_EARLY_MESSAGES:
                return self.fail(PeerError(f"station {sender} sent a message far ahead of the run"))
            mail = self._inbox[step] = _Step()
        if sender in mail.fields:
            return None
        mail.fields[sender] = fields
        if stamp:
            mail.stamps[sender] = stamp
            now += stamp.transit * self.method.real_time
        mail.arrived[sender] = now
        if step == self.step and self.missing:
            self.missing.discard(sender)
            if not self.missing and self._waiter and not self._waiter.done():
                self._waiter.set_result(None)
        return None

    def fail(self, error: PeerError) -> None:
        self._fault = self._fault or error
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    async def open(self) -> None:
        """Bring all links up, so that no round's time includes a handshake."""

        async def bring_up(other: int) -> None:
            await self.links[other].open()
            self.missing.discard(other)

        self.missing = {other for other, link in self.links.items() if link.on_socket}
        self._timed = bool(self.missing)
        await self._within_deadline([bring_up(other) for other in self.missing])

    async def exchange(self, hop: Hop) -> Mail:
        pending = self._send(hop) if hop.sends else None
        start = perf_counter()
        if pending:
            self.missing = set(hop.sends)
            await self._within_deadline(pending)
            self.missing = set()
        if hop.answers_last:
            return Mail({})
        mail = self._inbox.setdefault(self.step, _Step())
        self.missing = set(hop.expects).difference(mail.fields)
        if self.missing and not self._fault:
            await self._wait()
        if self._fault:
            raise self._fault
        del self._inbox[self.step]
        if self._timed:
            self._arrived_at.append((self.step, mail.arrived))
        for sender in hop.expects:
            self.links[sender].confirm(self.step)
        self.step += 1
        late = await self._hold_back(mail, hop) if mail.stamps else frozenset()
        self.wait_seconds += perf_counter() - start
        return Mail(mail.fields, late)

    def timings(self) -> dict[str, Array]:
        """Rows (step, time) of sends and (step, sender, time) of arrivals, on this host's clock."""
        arrivals = [
            (step, sender, time)
            for step, times in self._arrived_at
            for sender, time in times.items()
            if self.links[sender].on_socket
        ]
        return {
            "sent": np.array(self._sent_at, float).reshape(-1, 2),
            "arrived": np.array(arrivals, float).reshape(-1, 3),
        }

    def _send(self, hop: Hop) -> list[Any]:
        step = self.step - hop.answers_last
        if self._timed:
            self._sent_at.append((step, perf_counter()))
        wire = self._offset[hop.classes[0]] + meter.WIRE
        notes, tallies, links = hop.notes, self.meter.links, self.links
        pending = []
        encoded: dict[tuple[int, bytes | None], tuple[bytes, meter.Charges]] = {}
        for other, parts in hop.sends.items():
            key = id(parts), notes.get(other)
            if key not in encoded:
                data = messages.encode(step, key[1], parts)
                encoded[key] = data, meter.charges(hop, parts, len(data), self._offset)
            data, charges = encoded[key]
            tally, link = tallies[other], links[other]
            for column, amount in charges[link.on_socket]:
                tally[column] += amount
            if self._emulated:
                stamp, resends = self._emulated[other].carry(len(data), self.clock)
                tally[meter.MODELLED_RESENT] += resends * len(data)
                data = messages.stamped(data, stamp)
            if (sending := link.send(step, data, wire)) is not None:
                pending.append(sending)
        return pending

    async def _wait(self) -> None:
        loop = asyncio.get_running_loop()
        self._waiter = loop.create_future()
        timer = loop.call_later(self.method.timeout, self._time_out)
        try:
            await self._waiter
        finally:
            timer.cancel()
            self._waiter = None

    def _time_out(self) -> None:
        if self.missing:
            self.fail(self._silence())

    async def _within_deadline(self, work: list[Any]) -> None:
        tasks = [asyncio.ensure_future(item) for item in work]
        try:
            async with asyncio.timeout(self.method.timeout):
                await asyncio.gather(*tasks)
        except TimeoutError:
            raise self._silence() from None
        finally:
            for task in tasks:
                task.cancel()

    def _silence(self) -> PeerError:
        names = ", ".join(map(str, sorted(self.missing)))
        return SilenceError(f"no word from station {names} for {self.method.timeout:g} s")

    async def _hold_back(self, mail: _Step, hop: Hop) -> frozenset[int]:
        """Let the emulated transit pass, and name the senders that missed the deadline."""
        # The deadline runs from a message's sending. From this station's own clock, one that has
        # fallen behind would find every message late, for good.
        deadline = self.method.lossy_ms / 1e3 if hop.may_miss and self.method.lossy_ms else None
        late: frozenset[int] = frozenset()
        until = 0.0
        for sender, stamp in mail.stamps.items():
            cut_short = 0.0
            if deadline and (stamp.lost or stamp.transit > deadline + 1e-12):
                late |= {sender}
                self.meter.links[sender][meter.LATE] += 1
                cut_short = stamp.transit - deadline
            self.clock = max(self.clock, stamp.arrival - cut_short)
            until = max(until, mail.arrived[sender] - cut_short)
        if not self.method.real_time:
            return late
        # A stamp is a neighbour's word, so the wait that it asks for has a deadline too.
        if until - perf_counter() > self.method.timeout:
            raise PeerError(
                f"an emulated link needs over {self.method.timeout:g} s for one message; "
                "raise the link's rate, or the timeout"
            )
        await asyncio.sleep(max(0.0, until - perf_counter()))
        return late


class SilenceError(PeerError):
    """A neighbour's message did not come. The neighbour may itself be waiting for another."""
