"""Emulated links, and the modelled clock.

Each station has a modelled clock that only links advance: a message arrives at the sender's time
plus its transit, and a hop ends when its last message has arrived. So the clock follows the
critical path of the real messages, with computing taken as free.

The sender draws each message's fate and writes it in a stamp. The receiver holds the message back
for that long. Whether a message is late is judged on the modelled clock, so a seed gives the same
run on any transport and under any CPU load.
"""

import random

from bsnode.options import Impairments
from bsnode.wire.messages import Stamp

LEAST_RESEND_SECONDS = 1e-3


class EmulatedLink:
    def __init__(self, shape: Impairments, seed: str) -> None:
        self.shape = shape
        self.random = random.Random(seed)
        self.free_at = 0.0
        self.last_arrival = 0.0

    def carry(self, size: int, now: float) -> tuple[Stamp, int]:
        """The stamp for a message of `size` bytes, and how often it had to be sent again."""
        shape = self.shape
        on_the_line = 8e-6 * size / shape.rate_mbps if shape.rate_mbps else 0.0
        self.free_at = max(self.free_at, now) + on_the_line
        delay = shape.delay_ms
        if shape.jitter_ms:
            delay = max(0.0, delay + self.random.uniform(-shape.jitter_ms, shape.jitter_ms))
        resends = 0
        while shape.loss and self.random.random() < shape.loss:
            resends += 1
        # A loss is noticed after one round trip.
        penalty = max(2e-3 * shape.delay_ms, LEAST_RESEND_SECONDS) + on_the_line
        # Like TCP, a link delivers in order.
        arrival = max(self.free_at + 1e-3 * delay + resends * penalty, self.last_arrival)
        self.last_arrival = arrival
        return Stamp(arrival, arrival - now, resends > 0), resends
