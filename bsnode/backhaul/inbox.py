"""Messages from neighbours at other daemons, held until the group of stations asks for them.

Every message carries a step: the number of its exchange, the same at all stations. It comes
over a pair, the index of a station of this group and one of its neighbours. The inbox is at one
step at a time:

1. Transports call `deliver` whenever a message comes. It drops duplicates and messages of past
   steps, which a transport may resend, and files all others under their step and pair.
2. The port awaits `collect`, which returns once the current step has all expected messages.
3. The port calls `end_step`, and the inbox moves on.

A message that cannot be read or is too far ahead, and a wait past its deadline, fail the inbox for
good: `collect` then raises that error.
"""

import asyncio
import math
from collections.abc import Sequence
from time import perf_counter
from typing import Any

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError
from bsnode.limits import MAX_EARLY_MESSAGES
from bsnode.options import Method
from bsnode.wire import messages
from bsnode.wire.messages import Stamp

STEP_OVERHEAD_BYTES = 1000  # about the memory that a held step takes, beside its messages
TIMER_TOLERANCE_SECONDS = 1e-3  # an event loop's timer may ring this much too early


class SilenceError(PeerError):
    """A neighbour's message did not come. The neighbour may itself be waiting for another."""


class StepMessages:
    """The messages that have come for one step. Each dict is by pair."""

    __slots__ = ("arrival_times", "early_bytes", "fields", "stamps")

    def __init__(self) -> None:
        self.fields: dict[int, list[Any]] = {}  # the decoded message: [step, note, part, ...]
        # On `perf_counter`. In a real-time emulation, the emulated transit is added.
        self.arrival_times: dict[int, float] = {}
        self.stamps: dict[int, Stamp] = {}  # only on an emulated backhaul
        self.early_bytes = 0  # what these messages took of the inbox's `early_budget_bytes`


class Inbox:
    """One group's incoming messages, by step, and its wait for those of the current step."""

    def __init__(self, neighbours: Array, method: Method) -> None:
        """`neighbours` [P] has the number of each pair's neighbour, to name it in errors."""
        self.neighbours = neighbours
        self.method = method
        self.step = 1  # the step whose messages are awaited, or will be next
        self.missing: set[int] = set()  # the pairs that are being waited for
        # The bytes still free for messages that are more than `MAX_EARLY_MESSAGES` steps ahead.
        self.early_budget_bytes = 0
        # If set, a wait has no deadline until the orchestrator's next order calls `start_deadline`.
        # Until then the neighbour may have had no order itself, and its silence means nothing.
        self.deadline_awaits_order = False

        self._steps: dict[int, StepMessages] = {1: StepMessages()}
        self._waiter: asyncio.Future[None] | None = None  # what `collect` is waiting on
        self._error: PeerError | None = None
        self._deadline = 0.0  # of the latest wait, on the loop's clock; infinite until it starts
        # One timer serves many waits, which saves setting and cancelling one for each. When it
        # rings before the latest wait's deadline, it is set again.
        self._timer: asyncio.TimerHandle | None = None

    @property
    def received(self) -> StepMessages:
        """The messages that have come so far for the current step."""
        return self._steps[self.step]

    def empty_at_step(self, step: int) -> "Inbox":
        """Return a new, empty inbox for the same pairs, whose current step is `step`."""
        inbox = Inbox(self.neighbours, self.method)
        inbox.step = step
        inbox._steps = {step: StepMessages()}
        return inbox

    def deliver(self, pair: int, data: bytes) -> None:
        """Take a message that came over `pair`. If it is bad, `collect` raises, and not this."""
        arrival_time = perf_counter()
        try:
            fields, stamp = messages.decode(data)
        except PeerError as error:
            self._fail(PeerError(f"station {self.neighbours[pair]} sent {error}"))
            return

        step = fields[0]
        if step < self.step:
            return
        received = self._steps.get(step)
        if received is None:
            received = StepMessages()
        elif pair in received.fields:
            return  # a duplicate

        if step > self.step + MAX_EARLY_MESSAGES:
            early_bytes = len(data) + STEP_OVERHEAD_BYTES
            if early_bytes > self.early_budget_bytes:
                sender = self.neighbours[pair]
                self._fail(PeerError(f"station {sender} sent a message far ahead of the run"))
                return
            self.early_budget_bytes -= early_bytes
            received.early_bytes += early_bytes

        self._steps[step] = received
        received.fields[pair] = fields
        if stamp:
            received.stamps[pair] = stamp
            if self.method.real_time:
                arrival_time += stamp.transit_s
        received.arrival_times[pair] = arrival_time

        if step == self.step and self.missing:
            self.missing.discard(pair)
            if not self.missing:
                self._wake()

    async def collect(self, pairs: Sequence[int]) -> StepMessages:
        """Return the current step's messages, once one has come over each of `pairs`.

        Raise `SilenceError` if the deadline passes, or `PeerError` if a neighbour sent nonsense.
        """
        received = self._steps[self.step]
        self.missing = set(pairs).difference(received.fields)
        if self.missing and not self._error:
            self._waiter = asyncio.get_running_loop().create_future()
            self._deadline = math.inf
            if not self.deadline_awaits_order:
                self.start_deadline()
            try:
                await self._waiter
            finally:
                self._waiter = None
        if self._error:
            raise self._error
        return received

    def start_deadline(self) -> None:
        """Give the wait in progress `method.timeout` seconds from now, unless it has a deadline."""
        if self._waiter and self._deadline == math.inf:
            loop = asyncio.get_running_loop()
            self._deadline = loop.time() + self.method.timeout
            if self._timer is None:
                self._timer = loop.call_at(self._deadline, self._on_timer)

    def end_step(self) -> None:
        """Forget the current step's messages, and go on to the next step."""
        finished = self._steps.pop(self.step)
        self.early_budget_bytes += finished.early_bytes
        self.step += 1
        if self.step not in self._steps:
            self._steps[self.step] = StepMessages()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def silence_error(self) -> SilenceError:
        """Return the error that names the neighbours who are still being waited for."""
        silent_stations = set(self.neighbours[list(self.missing)].tolist())
        names = ", ".join(map(str, sorted(silent_stations)))
        return SilenceError(f"no message came from station {names} for {self.method.timeout:g} s")

    def _on_timer(self) -> None:
        """Fail the wait in progress if its deadline has passed, or else set the timer to that."""
        self._timer = None
        if not self._waiter or not self.missing or self._deadline == math.inf:
            return
        loop = asyncio.get_running_loop()
        if loop.time() < self._deadline - TIMER_TOLERANCE_SECONDS:
            self._timer = loop.call_at(self._deadline, self._on_timer)
        else:
            self._fail(self.silence_error())

    def _fail(self, error: PeerError) -> None:
        if self._error is None:  # later errors may be mere consequences of the first
            self._error = error
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
