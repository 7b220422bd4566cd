"""The runs at one daemon.

Each run is held on a lease, which every request of its orchestrator renews. If the orchestrator
dies, the lease ends and the run is dropped, so that it does not take up a slot for ever.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Iterable

from bsnode import plug_ins
from bsnode.backhaul import meter
from bsnode.credentials import Credentials
from bsnode.daemon.hosted_radio_run import HostedRadioRun
from bsnode.daemon.hosted_run import HostedRun
from bsnode.errors import BusyError, InputError, NotFoundError, StateError
from bsnode.machine import check_file_limit
from bsnode.wire.control import Deployment
from bsnode.wire.reports import COUNT_COLUMNS, TRAFFIC_CLASSES

log = logging.getLogger(__name__)

LEASE_CHECK_SECONDS = 1


class RunHost:
    """Holds a daemon's runs by name, up to `max_runs` at once.

    A local daemon (`is_local`) is one that a user's own process started, and takes orders from that
    process alone. So it may load the user's plug-ins. It ends with that process, and has no leases.

    A daemon that is bound to a `station` takes no deployment of any other.
    """

    def __init__(
        self,
        credentials: Credentials,
        max_runs: int,
        is_local: bool = False,
        station: int | None = None,
    ) -> None:
        self.credentials = credentials
        self.max_runs = max_runs
        self.is_local = is_local
        self.station = station
        self.runs: dict[str, HostedRun] = {}
        self.runs_started = 0
        self._lease_ends: dict[str, float] = {}  # by run, on `time.monotonic`
        self._being_built: set[str] = set()  # runs that take up a slot, and are not in `runs` yet
        self._dropped_early: deque[str] = deque(maxlen=64)  # runs dropped before their deployment
        self._tally_of_past_runs = [0] * meter.WIDTH

    async def deploy(self, name: str, deployment: Deployment) -> None:
        """Set up a new run's stations, and start its lease."""
        stations = deployment.stations.number.tolist()
        if self.station is not None and stations != [self.station]:
            other = next(station for station in stations if station != self.station)
            raise InputError(
                f"the daemon with --station {self.station} hosts no other station, and was sent "
                f"station {other}"
            )
        if name in self.runs or name in self._being_built:
            raise StateError(f"this daemon already has a run {name}")
        if len(self.runs) + len(self._being_built) >= self.max_runs:
            raise BusyError(
                f"this daemon has its limit of {self.max_runs} runs; wait for one to end"
            )
        if self.is_local:
            plug_ins.load(deployment.method.algorithm, for_a_run=True)

        kind = HostedRadioRun if deployment.radios else HostedRun
        self._being_built.add(name)
        try:
            # In a thread, so that other runs and the health check go on meanwhile.
            run = await asyncio.to_thread(kind, name, deployment, self.credentials)
        finally:
            self._being_built.remove(name)
        if name in self._dropped_early:
            raise StateError(f"run {name} was dropped before it was deployed")
        sockets = run.socket_count + sum(other.socket_count for other in self.runs.values())
        check_file_limit(sockets, "a daemon", "use more --daemons, or fewer links (--strongest)")

        if isinstance(run, HostedRadioRun):
            self._check_ports_are_free(run.radio_stations)

        self.runs[name] = run
        run.start()
        self.runs_started += 1
        self.renew(name)
        log.info("run deployed", extra={"run": name, "stations": stations})

    def find(self, name: str) -> HostedRun:
        """Return the run of this name, or raise `NotFoundError`."""
        if name not in self.runs:
            raise NotFoundError(f"this daemon has no run {name}; it may have been restarted")
        return self.runs[name]

    def radio_run_of(self, station: int) -> HostedRadioRun:
        """Return the run that has a port for this station's radio, or raise `NotFoundError`."""
        open_ports = []
        for run in self.runs.values():
            if isinstance(run, HostedRadioRun):
                if station in run.radio_stations:
                    return run
                open_ports += run.radio_stations
        if open_ports:
            raise NotFoundError(
                f"this daemon has the port of station {', '.join(map(str, open_ports))}, and not "
                f"of {station}; the orchestrator lists all at /runs/ID/radios"
            )
        raise NotFoundError(
            "this daemon has no run with radios; create one with --radios, or wait for a "
            "restarted daemon to rejoin its run"
        )

    def _check_ports_are_free(self, stations: list[int]) -> None:
        for other in self.runs.values():
            if isinstance(other, HostedRadioRun) and set(stations) & set(other.radio_stations):
                raise BusyError(f"its radio is in use by run {other.name}; cancel that first")

    def renew(self, name: str) -> HostedRun:
        """Start a run's lease afresh, and return the run."""
        run = self.find(name)
        self._lease_ends[name] = time.monotonic() + run.deployment.lease
        return run

    async def drop(self, name: str, log_message: str = "run dropped") -> None:
        """Stop a run and forget it. A name that is not known is no error."""
        run = self.runs.pop(name, None)
        if run is None:
            if self.is_local:
                # The order may have overtaken its deployment, and no lease would free that slot.
                self._dropped_early.append(name)
            return
        del self._lease_ends[name]
        self._tally_of_past_runs = _add_runs(self._tally_of_past_runs, [run])
        await run.close()
        log.info(log_message, extra={"run": name})

    async def drop_expired_runs(self) -> None:
        """Drop each run whose lease ends, until cancelled. A local daemon returns at once."""
        if self.is_local:
            return
        while True:
            await asyncio.sleep(LEASE_CHECK_SECONDS)
            for name, lease_end in list(self._lease_ends.items()):
                if lease_end < time.monotonic():
                    await self.drop(name, "run dropped: its orchestrator fell silent")

    def totals(self) -> dict[str, dict[str, int]]:
        """Return all that this daemon's stations have ever sent, as `totals[count][class]`.

        An example is `totals["wire_bytes"]["data"]`.
        """
        tally = _add_runs(self._tally_of_past_runs, self.runs.values())
        totals: dict[str, dict[str, int]] = {}
        for index, count in enumerate(COUNT_COLUMNS):
            totals[count] = {
                traffic: tally[meter.OFFSET[traffic] + index] for traffic in TRAFFIC_CLASSES
            }
        return totals


def _add_runs(tally: meter.Tally, runs: Iterable[HostedRun]) -> meter.Tally:
    """Return a new tally: this one, plus all that these runs have sent."""
    tallies = [tally]
    for run in runs:
        tallies += [runner.port.meter.totals() for runner in run.runners]
    return [sum(column) for column in zip(*tallies, strict=True)]
