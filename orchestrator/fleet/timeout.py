"""A deadline that does not run while this process stands still."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

TICK_SECONDS = 0.25


@contextlib.asynccontextmanager
async def stall_proof_timeout(seconds: float) -> AsyncIterator[Callable[[], None]]:
    """As `asyncio.timeout`, but it counts ticks, and a stall of any length is one tick.

    Call what it yields to start the count again.
    """
    loop, tick, waited = asyncio.get_running_loop(), min(TICK_SECONDS, seconds / 4), 0.0
    timer: asyncio.TimerHandle

    def count() -> None:
        nonlocal timer, waited
        waited += tick
        if waited < seconds:
            timer = loop.call_later(tick, count)
        else:
            limit.reschedule(loop.time())

    def again() -> None:
        nonlocal waited
        waited = 0.0

    async with asyncio.timeout(None) as limit:
        timer = loop.call_later(tick, count)
        try:
            yield again
        finally:
            timer.cancel()
