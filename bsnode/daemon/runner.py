"""Runs one station's rounds on the event loop, and keeps a record of each."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul.port import Port, SilenceError
from bsnode.errors import RzfError
from bsnode.exchange.hop import Hop, Hops, Mail
from bsnode.rounds.group import Station

log = logging.getLogger(__name__)

# Numbers in a station's channel and symbols, from which its work moves off the event loop.
HEAVY = 200_000
# A station that never has to wait lets the others, and the health check, run this often.
TURN_SECONDS = 0.02


class Record(NamedTuple):
    round: int
    figures: list[float]  # the columns of `wire.control`
    x: Array | None


class Runner:
    def __init__(self, station: Station, changed: Callable[[], None]) -> None:
        self.station = station
        assignment = station.assignment
        self.port = Port(assignment.station, assignment.neighbours, station.method)
        self.changed = changed
        self.target = 0
        self.records: deque[Record] = deque()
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

    def report(self, after: int) -> dict[str, Any]:
        """The records after a round. Older ones are dropped: the orchestrator has them."""
        while self.records and self.records[0].round <= after:
            self.records.popleft()
        station, records = self.station, self.records
        xs = [record.x for record in records if record.x is not None]
        if not station.method.trace and not self.busy:
            xs = [station.x]
        # The record of the last round must be there before its outcome is.
        outcome = None if self.busy else station.outcome
        return {
            "station": self.port.station,
            "started": station.rounds,
            "busy": self.busy,
            "first": records[0].round if records else after + 1,
            "figures": np.array([record.figures for record in records], float),
            "x": np.array(xs, complex),
            "outcome": outcome,
            "alpha": station.alpha,
            "hand_over": station.hand_over,
            "star_bytes": station.tree.star_bytes,
            "error": self.error and str(self.error),
            "silence": isinstance(self.error, SilenceError),
            "step": self.port.step,
            "missing": sorted(self.port.missing),
        }

    def _has_work(self) -> bool:
        return not (self.error or self.station.outcome) and self.station.rounds < self.target

    async def _work(self) -> None:
        try:
            if not self._opened and self.station.algorithm.cooperative:
                await self.port.open()
                self._opened = True
            turn = perf_counter()
            while self._has_work():
                await self._round()
                if perf_counter() - turn > TURN_SECONDS:
                    await asyncio.sleep(0)
                    turn = perf_counter()
        except RzfError as error:
            self.error = error
        except np.linalg.LinAlgError:
            self.error = RzfError("a matrix is singular in double precision; use a larger beta")
        except Exception as error:
            log.exception("station %d failed", self.port.station)
            self.error = RzfError(f"{type(error).__name__}: {error}")
        finally:
            self._task = None
            self.changed()

    async def _round(self) -> None:
        station, port = self.station, self.port
        site = station.algorithm.site
        heavy = site.h.size + site.s.size > HEAVY or not station.algorithm.iterative
        station.compute_seconds = port.wait_seconds = 0.0
        start, clock = perf_counter(), port.clock
        hops = station.round()
        mail: Any = None
        length = 0
        while True:
            if heavy:
                queued = perf_counter()
                hop, seconds = await asyncio.to_thread(_timed_resume, hops, mail)
                port.wait_seconds += perf_counter() - queued - seconds
            else:
                hop = _resume(hops, mail)
            if hop is None:
                break
            length += hop.length if port.links else 0
            mail = await port.exchange(hop)
        compute, wait = station.compute_seconds, port.wait_seconds
        times = [compute, perf_counter() - start - compute - wait, wait, port.clock - clock]
        x = station.x if station.method.trace else None
        self.records.append(Record(station.rounds, [*port.meter.close_round(), length, *times], x))


def _resume(hops: Hops[None], mail: Mail) -> Hop | None:
    # A run that blows up overflows. The stopping rule reports that; NumPy need not.
    with np.errstate(all="ignore"):
        try:
            return hops.send(mail)
        except StopIteration:
            return None


def _timed_resume(hops: Hops[None], mail: Mail) -> tuple[Hop | None, float]:
    start = perf_counter()
    return _resume(hops, mail), perf_counter() - start
