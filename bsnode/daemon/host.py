"""The runs at one daemon, each on a lease that its orchestrator's orders renew."""

import asyncio
import logging
import time
from collections import deque

from bsnode import plug_ins
from bsnode.backhaul import meter
from bsnode.credentials import Credentials
from bsnode.daemon.hosted_run import HostedRun
from bsnode.errors import BusyError, NotFoundError, StateError
from bsnode.machine import check_file_limit
from bsnode.wire.control import Deployment
from bsnode.wire.reports import COUNT_COLUMNS, TRAFFIC_CLASSES

log = logging.getLogger(__name__)


class RunHost:
    def __init__(self, credentials: Credentials, max_runs: int, loads_code: bool = False) -> None:
        """`loads_code` is for local daemons, which take orders from their user's process alone."""
        self.loads_code = loads_code
        self.credentials = credentials
        self.max_runs = max_runs
        self.runs: dict[str, HostedRun] = {}
        self.runs_started = 0
        self._expires: dict[str, float] = {}
        self._building: set[str] = set()
        self._called_off: deque[str] = deque(maxlen=64)
        self._past = [0] * meter.WIDTH  # counts of the runs that are gone

    async def deploy(self, name: str, deployment: Deployment) -> None:
        if name in self.runs or name in self._building:
            raise StateError(f"this daemon already has a run {name}")
        if len(self.runs) + len(self._building) >= self.max_runs:
            raise BusyError(f"this daemon has its limit of {self.max_runs} runs; wait for one")
        if self.loads_code:
            plug_ins.load(deployment.method.algorithm)
        self._building.add(name)
        try:
            run = await asyncio.to_thread(HostedRun, name, deployment, self.credentials)
        finally:
            self._building.remove(name)
        if name in self._called_off:
            raise StateError(f"run {name} was dropped before it was deployed")
        sockets = sum(other.sockets for other in (run, *self.runs.values()))
        check_file_limit(sockets, "a daemon", "use more --daemons, or fewer links (--strongest)")
        self.runs[name] = run
        self.runs_started += 1
        self.renew(name)
        stations = deployment.stations.number.tolist()
        log.info("run deployed", extra={"run": name, "stations": stations})

    def find(self, name: str) -> HostedRun:
        if name not in self.runs:
            raise NotFoundError(f"this daemon has no run {name}; it may have been restarted")
        return self.runs[name]

    def renew(self, name: str) -> HostedRun:
        run = self.find(name)
        self._expires[name] = time.monotonic() + run.deployment.lease
        return run

    async def drop(self, name: str, why: str = "run dropped") -> None:
        if run := self.runs.pop(name, None):
            del self._expires[name]
            self._past = _add_up(self._past, [run])
            await run.close()
            log.info(why, extra={"run": name})
        elif self.loads_code:
            # The order may have overtaken its deployment, and no lease would free that slot.
            self._called_off.append(name)

    async def expire(self) -> None:
        """Drop, for as long as the daemon lives, each run whose orchestrator has gone."""
        while not self.loads_code:  # a local daemon ends with its orchestrator, and needs no lease
            await asyncio.sleep(1)
            for name, when in list(self._expires.items()):
                if when < time.monotonic():
                    await self.drop(name, "run dropped: its orchestrator fell silent")

    def totals(self) -> dict[str, dict[str, int]]:
        """All that this daemon's stations have sent, by count and class."""
        counts = _add_up(self._past, list(self.runs.values()))
        return {
            count: {traffic: counts[meter.OFFSET[traffic] + i] for traffic in TRAFFIC_CLASSES}
            for i, count in enumerate(COUNT_COLUMNS)
        }


def _add_up(start: list[int], runs: list[HostedRun]) -> list[int]:
    tallies = [runner.port.meter.totals() for run in runs for runner in run.runners]
    return [sum(column) for column in zip(start, *tallies, strict=True)]
