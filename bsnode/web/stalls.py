"""Tells the time that a request spent on the network from the time that processes took over it.

A late answer may mean a cut cable. It may also mean that the client or the server stood still,
because it was paused, was computing, or had to wait for a core. Each side measures that with a
`StallClock`. The server's responses carry its figures, and the client takes them off its wait.
"""

import asyncio
import time

from starlette.types import ASGIApp, Message, Receive, Scope, Send

TICK_SECONDS = 0.05
HELD_HEADER = "x-held-seconds"  # from a request's arrival to its response
STALLED_HEADER = "x-stalled-seconds"  # what the server's `StallClock` reads at the response


class StallClock:
    """Adds up the time for which the running event loop stands still, by how late a timer rings."""

    def __init__(self) -> None:
        self._earlier_stalls_s = 0.0
        self._set_timer()

    def read_s(self) -> float:
        """Return the time of all stalls so far, also of one that the timer has not noticed yet."""
        return self._earlier_stalls_s + max(0.0, time.monotonic() - self._due)

    def stop(self) -> None:
        self._timer.cancel()

    def _set_timer(self) -> None:
        self._due = time.monotonic() + TICK_SECONDS
        self._timer = asyncio.get_running_loop().call_later(TICK_SECONDS, self._on_timer)

    def _on_timer(self) -> None:
        self._earlier_stalls_s = self.read_s()
        self._set_timer()


class TimingHeaders:
    """ASGI middleware that adds the two headers to a daemon's responses to its orchestrator.

    Responses to neighbours get none, since they would count as backhaul traffic.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app
        self._clock: StallClock | None = None  # it needs the event loop, which is not running yet

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "")
        if not path.startswith("/runs/") or "/links/" in path:
            await self.app(scope, receive, send)
            return
        if self._clock is None:
            self._clock = StallClock()
        clock = self._clock
        arrival = time.monotonic()

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [
                    *message.get("headers", []),
                    (HELD_HEADER.encode(), b"%.3f" % (time.monotonic() - arrival)),
                    (STALLED_HEADER.encode(), b"%.3f" % clock.read_s()),
                ]
            await send(message)

        await self.app(scope, receive, send_with_headers)
