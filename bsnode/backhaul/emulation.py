"""The emulated backhaul, and the modelled clock.

Each station has a modelled clock that only messages advance: one arrives at the sender's time plus
its transit, and a hop ends when its last message has arrived. So the clock follows the critical
path of the real messages, with computing taken as free.

The sender draws each message's fate, and writes it in a stamp if the message leaves the group.
Whether a message is late is judged on the modelled clock, so a seed gives the same run on any
transport, in any grouping and under any CPU load.
"""

import random
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.exchange.roster import Roster
from bsnode.wire.control import Impairments

LEAST_RESEND_SECONDS = 1e-3


class Transits(NamedTuple):
    """Of some messages."""

    arrival: Array  # on the modelled clock
    transit: Array  # from sending to arrival, in the single precision of a stamp
    resends: Array


class Emulator:
    """The way out of each pair of a group."""

    def __init__(self, roster: Roster, impairments: Impairments, seed: int) -> None:
        self.roster = roster
        self.seed = seed
        senders = roster.index_of(impairments.sender)
        own = senders >= 0
        pairs = roster.pair_of(senders[own], impairments.receiver[own])

        def each(given: Array, ideal: float) -> Array:
            values = np.full(len(roster.pair_station), ideal, float)
            values[pairs] = given[own]
            return values

        self.delay_ms, self.jitter_ms = (
            each(impairments.delay_ms, 0),
            each(impairments.jitter_ms, 0),
        )
        self.rate_mbps, self.loss = each(impairments.rate_mbps, np.inf), each(impairments.loss, 0)
        self._by_chance = (self.jitter_ms > 0) | (self.loss > 0)
        self._randoms: dict[int, random.Random] = {}
        self.idle()

    def idle(self) -> None:
        self._free_at, self._last_arrival = np.zeros((2, len(self.roster.pair_station)))

    def carry(self, pairs: Array, sizes: Array, now: Array) -> Transits:
        on_the_line = 8e-6 * sizes / self.rate_mbps[pairs]
        self._free_at[pairs] = free_at = np.maximum(self._free_at[pairs], now) + on_the_line
        delay, resends = self.delay_ms[pairs], np.zeros(len(pairs), int)
        # A loss is noticed after one round trip.
        penalty = np.maximum(2e-3 * delay, LEAST_RESEND_SECONDS) + on_the_line
        if len(drawn := np.flatnonzero(self._by_chance[pairs])):
            own = pairs[drawn]
            odds = own.tolist(), self.jitter_ms[own].tolist(), self.loss[own].tolist()
            jitter, resends[drawn] = zip(*map(self._draw, *odds), strict=True)
            delay[drawn] = np.maximum(0, delay[drawn] + jitter)
        # Like TCP, a pair delivers in order.
        arrival = np.maximum(free_at + 1e-3 * delay + resends * penalty, self._last_arrival[pairs])
        self._last_arrival[pairs] = arrival
        return Transits(arrival, (arrival - now).astype(np.float32).astype(float), resends)

    def _draw(self, pair: int, jitter_ms: float, loss: float) -> tuple[float, int]:
        if pair not in self._randoms:
            sender, receiver = (
                self.roster.station_number[self.roster.pair_station[pair]],
                self.roster.neighbour_number[pair],
            )
            self._randoms[pair] = random.Random(f"{self.seed}/{sender}/{receiver}")
        rng = self._randoms[pair]
        jitter, resends = rng.uniform(-jitter_ms, jitter_ms) if jitter_ms else 0.0, 0
        while loss and rng.random() < loss:
            resends += 1
        return jitter, resends
