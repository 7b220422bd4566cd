"""Stand-in radios, which play a scenario's blocks against the daemons' ports at a steady pace.

Each is a WebSocket client, as a real radio would be. None waits for an answer before it gives its
next block, since a radio's clock does not wait either.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import httpx
import numpy as np
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException

from bsnode.algorithms.linalg import Array
from bsnode.backhaul.transport import explain_connection_failure
from bsnode.credentials import Credentials
from bsnode.errors import InputError, PeerError
from bsnode.wire import arrays
from orchestrator.fleet.nodes import error_detail
from orchestrator.options.schemes import contract_of
from orchestrator.results.schema import RadioPort
from orchestrator.runs.inputs import LoadedDrop, find_inputs
from orchestrator.spec import Spec
from orchestrator.world.scenario import Scenario
from orchestrator.world.timeline import Timeline

CONNECT_SECONDS = 10.0
RECONNECT_SECONDS = 0.2
LAST_ANSWER_GRACE_S = 1.0  # after the last deadline


def blocks_of(spec: Spec) -> tuple[int, Iterator[Scenario]]:
    """Return how many blocks a scenario has, and an iterator that makes one after the other."""
    drop = LoadedDrop(spec, find_inputs(spec, None, {}), provider=None).drop
    timeline = Timeline(drop, contract_of(spec))

    def scenarios() -> Iterator[Scenario]:
        scenario = timeline.first
        yield scenario
        for number in range(1, drop.blocks):
            scenario, _ = timeline.next_block(scenario, number)
            yield scenario

    return drop.blocks, scenarios()


class StandInRadio:
    """One station's radio. If its daemon goes away, it skips blocks until that is back.

    Attributes:
        wants: The port's answer to `GET /radios/STATION`.
        unanswered: The blocks that it has given, and has had no answer to.
        skipped: How many blocks it could not give, or had refused.
        refusal: The text of the first refusal.
    """

    def __init__(self, port: RadioPort, credentials: Credentials) -> None:
        self.station = port["station"]
        self.wants: dict[str, Any] = {}
        self.unanswered: set[int] = set()
        self.skipped = 0
        self.refusal = ""
        self._url = port["url"]
        self._path = f"/radios/{self.station}"
        self._credentials = credentials
        self._socket: ClientConnection | None = None
        self._connected = asyncio.Event()

    async def ask_what_it_wants(self) -> None:
        """Set `wants`, or raise an error that names the station."""
        where = f"station {self.station} (at {self._url})"
        try:
            async with self._credentials.client(self._url, CONNECT_SECONDS) as client:
                response = await client.get(self._path)
        except httpx.HTTPError as error:
            cause = explain_connection_failure(error) or str(error) or type(error).__name__
            raise PeerError(
                f"cannot reach {where}: {cause}. Run this where the daemons can be reached"
            ) from None
        if response.is_error:
            raise PeerError(f"{where} refused: {error_detail(response)}")
        self.wants = response.json()

    async def stay_connected(self) -> None:
        """Keep a WebSocket open and read its answers, until cancelled."""
        secure = self._url.startswith("https")
        while True:
            with contextlib.suppress(OSError, WebSocketException):
                async with connect(
                    "ws" + self._url.removeprefix("http") + self._path,
                    additional_headers=self._credentials.headers,
                    ssl=self._credentials.client_context() if secure else None,
                    proxy=None,
                    compression=None,
                    max_size=None,
                    ping_interval=None,
                    close_timeout=RECONNECT_SECONDS,
                    write_limit=1 << 40,  # `give` must never wait, and keeps its own limit
                ) as self._socket:
                    self._connected.set()
                    async for message in self._socket:
                        self._take_answer(arrays.unpack(bytes(message)))  # type: ignore[arg-type]
            self._socket = None
            await asyncio.sleep(RECONNECT_SECONDS)

    async def wait_until_connected(self) -> None:
        try:
            await asyncio.wait_for(self._connected.wait(), CONNECT_SECONDS)
        except TimeoutError:
            raise PeerError(
                f"station {self.station} (at {self._url}) opened no WebSocket; a proxy on the way "
                "must pass the Upgrade and Connection headers"
            ) from None

    def request_for(self, scenario: Scenario, block: int) -> bytes:
        """Return the message with this station's part of a block."""
        heard = np.array(self.wants["heard"], int)
        request = {"block": block, "h": self._csi(scenario, heard)}
        if self.wants["symbols"]:
            request["s"] = scenario.s[:, heard]
        return arrays.pack(request)

    async def give(self, block: int, request: bytes) -> None:
        """Send a request, unless the daemon is gone or has not read the last ones."""
        socket = self._socket
        if socket and socket.transport.get_write_buffer_size() <= len(request):
            self.unanswered.add(block)
            with contextlib.suppress(OSError, WebSocketException):
                await socket.send(request)
        else:
            self.skipped += 1

    def _take_answer(self, answer: dict[str, Any]) -> None:
        self.unanswered.discard(answer["block"])
        if answer["status"] == "refused":
            self.skipped += 1
            self.refusal = self.refusal or answer["detail"]

    def _csi(self, scenario: Scenario, heard: Array) -> Array:
        """Return the CSI [batch, heard streams, antennas], with NaN for a link that it lacks."""
        network = scenario.network
        antennas = network.station_antennas[self.station]
        links = np.flatnonzero(network.bs == self.station)
        link_of_user = np.full(network.users, -1)
        link_of_user[network.ue[links]] = links

        users = np.searchsorted(network.user_starts, heard, "right") - 1
        user_antennas = heard - network.user_starts[users]
        h: Array = scenario.known[:, link_of_user[users], user_antennas, :antennas]
        h[:, link_of_user[users] < 0] = np.nan
        return h


def check_fits(scenario: Scenario, facts: dict[str, Any], radios: list[StandInRadio]) -> None:
    """Raise `InputError` unless a scenario has the shape of the run with these `scenario` facts."""
    network = scenario.network
    batch, _, symbols = scenario.s.shape
    ours = {
        "stations": network.stations,
        "antennas": network.antennas,
        "users": network.users,
        "streams": network.streams,
        "batch": batch,
    }
    if radios[0].wants["symbols"]:
        ours["symbols"] = symbols
    for name, count in ours.items():
        if count != facts[name]:
            raise InputError(
                f"the source has {name} = {count}, and the run {facts[name]}; play one of the "
                "run's own shape"
            )


async def play(
    radios: list[StandInRadio],
    scenarios: Iterator[Scenario],
    first_block: int,
    period_s: float,
    progress: Callable[[int], None],
) -> float:
    """Give each block to all ports, one in each period. Return the mean period that was reached."""
    connections = [asyncio.create_task(radio.stay_connected()) for radio in radios]
    try:
        await asyncio.gather(*(radio.wait_until_connected() for radio in radios))
        start_s = time.monotonic()
        due_s = start_s
        count = 0
        for count, scenario in enumerate(scenarios, 1):
            block = first_block + count - 1
            requests = [radio.request_for(scenario, block) for radio in radios]
            await asyncio.sleep(max(due_s - time.monotonic(), 0))
            # A block that is late delays the next, since a burst would only be dropped.
            due_s = max(due_s, time.monotonic() - period_s / 2) + period_s
            for radio, request in zip(radios, requests, strict=True):
                await radio.give(block, request)
            progress(count)
        reached_period_s = (due_s - start_s) / count

        give_up_s = time.monotonic() + radios[0].wants["deadline_ms"] / 1e3 + LAST_ANSWER_GRACE_S
        while any(radio.unanswered for radio in radios) and time.monotonic() < give_up_s:
            await asyncio.sleep(0.01)
        return reached_period_s
    finally:
        for connection in connections:
            connection.cancel()
        await asyncio.gather(*connections, return_exceptions=True)
