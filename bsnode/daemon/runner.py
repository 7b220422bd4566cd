"""Runs one group's rounds on the event loop, and keeps a record of each."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.base import Transmission
from bsnode.backhaul.inbox import SilenceError
from bsnode.backhaul.port import Port
from bsnode.backhaul.recording import RecordedHop, tabulate
from bsnode.errors import RzfError
from bsnode.exchange.hop import NO_INDICES, Arrivals, Hop, Hops
from bsnode.limits import MAX_EARLY_BYTES
from bsnode.machine import cores
from bsnode.rounds.group import Group
from bsnode.wire.reports import ROUND_COLUMNS, Report

log = logging.getLogger(__name__)

# Numbers in a group's channel and symbols, from which its work moves off the event loop.
HEAVY = 200_000
# A group that never has to wait lets the others, and the health check, run this often.
TURN_SECONDS = 0.02


_THREADS = ThreadPoolExecutor(cores())  # none starts until it is given work


class FinishedRound(NamedTuple):
    round: int
    figures: list[float]  # the columns of `ROUND_COLUMNS`
    ready: Transmission | None  # with a trace
    sent: list[RecordedHop]


class GroupRunner:
    def __init__(self, group: Group, changed: Callable[[], None]) -> None:
        self.group = group
        self.port = Port(group.roster, group.method)
        self.port.inbox.early_budget_bytes = MAX_EARLY_BYTES * (
            group.contract.pattern in ("cables", "chain")
        )
        if group.contract.iterative:
            group.router.forget_values()  # its indices are made now, and not in a timed round
        self.changed = changed
        self.target = 0
        self.records: deque[FinishedRound] = deque()
        self.error: RzfError | None = None
        self._opened = False
        self._task: asyncio.Task[None] | None = None

    @property
    def busy(self) -> bool:
        return self._task is not None

    def aim(self, target: int) -> None:
        self.target = target
        if not self.busy and self._has_work():
            self._task = asyncio.create_task(self._work())

    async def stop(self) -> None:
        if task := self._task:
            task.cancel()
            await asyncio.wait([task])

    def report(self, after: int) -> Report:
        """The records after a round. Older ones are dropped: the orchestrator has them."""
        while self.records and self.records[0].round <= after:
            self.records.popleft()
        group, roster, records = self.group, self.group.roster, self.records
        ready = [record.ready for record in records if record.ready]
        if not group.method.trace and not self.busy:
            ready = [group.output.transmission()]
        scaled = [own.scaled for own in ready if own.scaled]
        weights = ready[-1].weights if ready else None
        links = np.column_stack([roster.user_number, roster.station_number[roster.link_station]])
        missing = sorted(self.port.inbox.missing)
        waiters, senders = (
            roster.station_number[roster.pair_station[missing]],
            roster.neighbour_number[missing],
        )
        hops, patterns = tabulate(roster, ((record.round, record.sent) for record in records))
        return Report(
            stations=roster.station_number.tolist(),
            started=group.rounds,
            busy=self.busy,
            first=records[0].round if records else after + 1,
            figures=np.array([r.figures for r in records], float).reshape(-1, len(ROUND_COLUMNS)),
            x=np.array([own.x for own in ready], complex),
            streams=scaled[0][0] if scaled else NO_INDICES,
            scales=np.array([scales for _, scales in scaled], float),
            links=links[:0] if weights is None else links,
            weights=np.zeros(0) if weights is None else weights,
            hops=hops,
            patterns=patterns,
            # The record of the last round must be there before its outcome is.
            outcome=None if self.busy else group.outcome,
            alpha=group.output.alpha,
            hand_over=group.hand_over,
            star_bytes=(int(group.tree.star_bytes.sum()), int(group.tree.star_bytes.max())),
            error=str(self.error) if self.error else None,
            silence=isinstance(self.error, SilenceError),
            obstacle=self.port.obstacle() if self.error else None,
            step=self.port.inbox.step,
            missing=list(zip(waiters.tolist(), senders.tolist(), strict=True)),
        )

    def _has_work(self) -> bool:
        return not (self.error or self.group.outcome) and self.group.rounds < self.target

    async def _work(self) -> None:
        group, cohorts = self.group, self.group.cohorts
        try:
            if not self._opened and group.needs_neighbours:
                await self.port.open()
                self._opened = True
            heavy = cohorts.input_size > HEAVY
            cohorts.map = _on_all_cores if heavy and group.contract.vectorized else map
            # Whoever solves in one round may have the whole network's work, and little of its own.
            in_thread = heavy or (not group.contract.iterative and bool(self.port.transports))
            turn = perf_counter()
            while self._has_work():
                await self._round(in_thread)
                if perf_counter() - turn > TURN_SECONDS:
                    await asyncio.sleep(0)
                    turn = perf_counter()
        except RzfError as error:
            self.error = error
        except np.linalg.LinAlgError:
            self.error = RzfError("a matrix is singular in double precision; use a larger beta")
        except Exception as error:
            log.exception("station %d failed", group.roster.station_number[0])
            self.error = RzfError(f"{type(error).__name__}: {error}")
        finally:
            self._task = None
            self.changed()

    async def _round(self, in_thread: bool) -> None:
        group, port = self.group, self.port
        group.compute_seconds = port.wait_seconds = 0.0
        start, clock = perf_counter(), port.clock
        hops, sent = group.round(), list[RecordedHop]()
        port.recorded = sent
        arrivals: Any = None
        length = 0
        while True:
            if in_thread:
                queued = perf_counter()
                hop, seconds = await asyncio.to_thread(_timed_resume, hops, arrivals)
                port.wait_seconds += perf_counter() - queued - seconds
            else:
                hop = _resume(hops, arrivals)
            if hop is None:
                break
            length += hop.crossings if len(group.roster.pair_station) else 0
            arrivals = await port.exchange(hop)
        counts = port.meter.close_round()
        ready = group.output.transmission() if group.method.trace else None
        compute, wait = group.compute_seconds, port.wait_seconds
        times = [compute, perf_counter() - start - compute - wait, wait, port.clock - clock]
        self.records.append(FinishedRound(group.rounds, [*counts, length, *times], ready, sent))


# A run that blows up overflows. The stopping rule reports that; NumPy need not.
@np.errstate(all="ignore")
def _resume(hops: Hops[None], arrivals: Arrivals) -> Hop | None:
    try:
        return hops.send(arrivals)
    except StopIteration:
        return None


def _timed_resume(hops: Hops[None], arrivals: Arrivals) -> tuple[Hop | None, float]:
    start = perf_counter()
    return _resume(hops, arrivals), perf_counter() - start


@np.errstate(all="ignore")
def _quietly(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _on_all_cores(function: Callable[..., Any], *columns: Any) -> Iterator[Any]:
    return _THREADS.map(partial(_quietly, function), *columns)
