"""A timeout that does not run while this process stands still.

If the orchestrator is suspended (by Ctrl-Z, or a laptop's sleep), an ordinary timeout has expired
when it wakes, and a healthy daemon would be blamed for not answering.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

TICK_SECONDS = 0.25
MIN_TICKS = 4  # a short timeout gets shorter ticks, so that one stall cannot use it up


@contextlib.asynccontextmanager
async def stall_proof_timeout(seconds: float) -> AsyncIterator[Callable[[], None]]:
    """Work like `asyncio.timeout`, but count a timer's ticks instead of reading the clock.

    A stall of any length then counts as one tick. Calling the function that this yields starts the
    count again.
    """
    loop = asyncio.get_running_loop()
    tick_s = min(TICK_SECONDS, seconds / MIN_TICKS)
    waited_s = 0.0
    timer: asyncio.TimerHandle

    def on_tick() -> None:
        nonlocal timer, waited_s
        waited_s += tick_s
        if waited_s < seconds:
            timer = loop.call_later(tick_s, on_tick)
        else:
            timeout.reschedule(loop.time())  # expires at once

    def restart() -> None:
        nonlocal waited_s
        waited_s = 0.0

    async with asyncio.timeout(None) as timeout:
        timer = loop.call_later(tick_s, on_tick)
        try:
            yield restart
        finally:
            timer.cancel()
