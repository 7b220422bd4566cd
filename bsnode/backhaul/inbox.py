"""Messages from neighbours at other daemons, kept by step until the group asks for them.

Duplicates, old steps and nonsense are dealt with in one place, `deliver`.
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

STEP_BYTES = 1000  # about what it takes to keep a step, beside its messages


class SilenceError(PeerError):
    """A neighbour's message did not come. The neighbour may itself be waiting for another."""


class StepMessages:
    """The messages of one step, by pair."""

    __slots__ = ("arrived", "early", "fields", "stamps")

    def __init__(self) -> None:
        self.fields: dict[int, list[Any]] = {}
        self.arrived: dict[int, float] = {}
        self.stamps: dict[int, Stamp] = {}
        self.early = 0  # what it takes of the inbox's room


class Inbox:
    def __init__(self, neighbours: Array, method: Method) -> None:
        """`neighbours` has each pair's."""
        self.neighbours = neighbours
        self.method = method
        self.step = 1  # the step whose messages are awaited, or will be next
        self.missing: set[int] = set()
        self._steps: dict[int, StepMessages] = {1: StepMessages()}
        self._waiter: asyncio.Future[None] | None = None
        self._fault: PeerError | None = None
        # One timer serves many waits: when it rings early, it is set to the latest one's deadline.
        self._timer: asyncio.TimerHandle | None = None
        self._due = 0.0
        self.early_budget_bytes = (
            0  # bytes for messages that are more than `MAX_EARLY_MESSAGES` steps ahead
        )
        self.stepped = False  # a wait's deadline runs from the next order

    def empty_at_step(self, step: int) -> "Inbox":
        """An empty one, at another step."""
        inbox = Inbox(self.neighbours, self.method)
        inbox.step, inbox._steps = step, {step: StepMessages()}
        return inbox

    def deliver(self, pair: int, data: bytes) -> None:
        now = perf_counter()
        try:
            fields, stamp = messages.decode(data)
        except PeerError as error:
            return self._fail(PeerError(f"station {self.neighbours[pair]} sent {error}"))
        number = fields[0]
        if number < self.step:
            return None
        step = self._steps.get(number)
        if step and pair in step.fields:
            return None
        early = len(data) + STEP_BYTES if number > self.step + MAX_EARLY_MESSAGES else 0
        if early > self.early_budget_bytes:
            ahead = f"station {self.neighbours[pair]} sent a message far ahead of the run"
            return self._fail(PeerError(ahead))
        if step is None:
            step = self._steps[number] = StepMessages()
        step.early, self.early_budget_bytes = step.early + early, self.early_budget_bytes - early
        step.fields[pair] = fields
        if stamp:
            step.stamps[pair] = stamp
            now += stamp.transit_s * self.method.real_time
        step.arrived[pair] = now
        if number == self.step and self.missing:
            self.missing.discard(pair)
            if not self.missing:
                self._wake()
        return None

    async def collect(self, pairs: Sequence[int]) -> StepMessages:
        """The current step, once it has a message over each of these pairs."""
        step = self._steps[self.step]
        self.missing = set(pairs).difference(step.fields)
        if self.missing and not self._fault:
            self._waiter, self._due = asyncio.get_running_loop().create_future(), math.inf
            if not self.stepped:
                self.start_deadline()
            try:
                await self._waiter
            finally:
                self._waiter = None
        if self._fault:
            raise self._fault
        return step

    def start_deadline(self) -> None:
        if self._waiter and self._due == math.inf:
            loop = asyncio.get_running_loop()
            self._due = loop.time() + self.method.timeout
            self._timer = self._timer or loop.call_at(self._due, self._time_out)

    def end_step(self) -> None:
        self.early_budget_bytes += self._steps.pop(self.step).early
        self.step += 1
        if self.step not in self._steps:
            self._steps[self.step] = StepMessages()

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()

    def silence(self) -> PeerError:
        names = ", ".join(map(str, sorted(set(self.neighbours[list(self.missing)].tolist()))))
        return SilenceError(f"no word from station {names} for {self.method.timeout:g} s")

    def _time_out(self) -> None:
        loop, self._timer = asyncio.get_running_loop(), None
        if self._waiter and self.missing and self._due < math.inf:
            if loop.time() < self._due - 1e-3:
                self._timer = loop.call_at(self._due, self._time_out)
            else:
                self._fail(self.silence())

    def _fail(self, error: PeerError) -> None:
        self._fault = self._fault or error
        self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
