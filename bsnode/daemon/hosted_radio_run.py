"""The stations of a run with radios at one daemon. Their radios drive them, and no order does."""

from bsnode.credentials import Credentials
from bsnode.daemon.hosted_run import HostedRun
from bsnode.errors import InputError, NotFoundError, StateError
from bsnode.radios.block import Reply
from bsnode.radios.bodies import RadioRequest
from bsnode.radios.log import RadioLog
from bsnode.radios.scheduler import BlockScheduler
from bsnode.wire.control import Deployment, Inputs, Order
from bsnode.wire.radio_reports import MAX_REPORTS_AT_ONCE, BlockReport, ReportsOrder
from bsnode.wire.reports import Report


class HostedRadioRun(HostedRun):
    """A hosted run whose groups each have a scheduler. Of their runners, only the ports serve."""

    def __init__(self, name: str, deployment: Deployment, credentials: Credentials) -> None:
        if deployment.method.transport != "websocket":
            raise InputError("a run with radios needs --transport websocket")
        super().__init__(name, deployment, credentials)
        self.log = RadioLog()
        self._schedulers = [
            BlockScheduler(deployment, runner.port, not runner.group.needs_neighbours, self.log)
            for runner in self.runners
        ]
        self._scheduler_by_station = {
            station: scheduler
            for scheduler in self._schedulers
            for station in scheduler.radios.stations
        }

    @property
    def radio_stations(self) -> list[int]:
        """The stations whose ports are open."""
        return sorted(self._scheduler_by_station)

    def start(self) -> None:
        for scheduler in self._schedulers:
            scheduler.start()

    def describe(self, number: int) -> dict[str, object]:
        """Return what a station's radio must know."""
        assert self.deployment.radios
        scheduler = self._scheduler_of(number)
        station = scheduler.radios.stations[number]
        newest_block = scheduler.newest_block
        return {
            "run": self.name,
            "station": number,
            "antennas": station.antennas,
            "batch": station.batch,
            "heard": station.heard.tolist(),
            "symbols": station.symbols,
            "power_limit": station.power_limit,
            "deadline_ms": 1e3 * self.deployment.radios.deadline_s,
            "last_block": newest_block if newest_block >= 0 else None,
        }

    def ask(self, number: int, request: RadioRequest, reply: Reply) -> None:
        """Take a request of a station's radio. Raise `RzfError`, or call `reply` once."""
        scheduler = self._scheduler_of(number)
        scheduler.ask(scheduler.radios.stations[number], request, reply)

    def block_reports(self, order: ReportsOrder) -> list[BlockReport]:
        """Return the oldest of the reports that the orchestrator does not have yet."""
        if order.final:
            self._close_ports()
        return self.log.reports_after(order.after, MAX_REPORTS_AT_ONCE)

    async def advance(self, order: Order) -> list[Report]:
        raise StateError("this run's radios drive it, so it takes no order")

    async def load(self, inputs: Inputs) -> None:
        raise StateError("this run's radios give it its blocks")

    async def close(self) -> None:
        self._close_ports()
        await super().close()

    def _close_ports(self) -> None:
        self._scheduler_by_station = {}
        for scheduler in self._schedulers:
            scheduler.stop()

    def _scheduler_of(self, station: int) -> BlockScheduler:
        if station not in self._scheduler_by_station:
            raise NotFoundError(f"this daemon has no port for station {station}")
        return self._scheduler_by_station[station]
