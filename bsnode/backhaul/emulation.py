"""The emulated backhaul: when each message arrives on the modelled clock.

Each station has a modelled clock that only messages advance. A message arrives at its sender's time
plus its transit, and a station's hop ends when its last message has arrived. So the clock follows
the critical path of the real messages, with computing taken as free.

A pair is a station of this group and one of its neighbours. Each pair has a cable of its own, on
which messages queue. For a message that is sent at the time `now`:

    serialisation = bits / rate
    departure     = max(the previous departure, now) + serialisation
    resend        = max(2 delay, MIN_RESEND_SECONDS) + serialisation
    arrival       = departure + max(0, delay + jitter) + losses * resend

Jitter is uniform, and each attempt is lost with the cable's probability of loss. As with TCP, no
message arrives before the one that was sent before it.

The sender makes these draws, and the port writes the outcome in a stamp if the message leaves the
group. Whether a message is late is judged on the modelled clock, so a seed gives the same run on
any transport, in any grouping and under any CPU load.
"""

import random
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.exchange.roster import Roster
from bsnode.wire.control import Impairments

MIN_RESEND_SECONDS = 1e-3
MEGABITS_PER_BYTE = 8e-6


class Transits(NamedTuple):
    """How n messages cross the emulated backhaul. The fields are in the order of a `Stamp`'s."""

    arrival_s: Array  # [n] on the modelled clock
    transit_s: Array  # [n] from sending to arrival, rounded to a stamp's single precision
    resends: Array  # [n] attempts that were lost


class Emulator:
    """The outgoing cables of one group's P pairs, with their settings and their queues."""

    def __init__(self, roster: Roster, impairments: Impairments, seed: int) -> None:
        """`impairments` may have rows for other groups. A pair without a row has an ideal cable."""
        self.roster = roster
        self.seed = seed
        senders = roster.index_of(impairments.sender)
        in_group = senders >= 0
        pairs = roster.pair_of(senders[in_group], impairments.receiver[in_group])

        def by_pair(column: Array, ideal: float) -> Array:
            values = np.full(len(roster.pair_station), ideal, float)
            values[pairs] = column[in_group]
            return values

        # Each of these is [P].
        self.delay_ms = by_pair(impairments.delay_ms, ideal=0)
        self.jitter_ms = by_pair(impairments.jitter_ms, ideal=0)
        self.rate_mbps = by_pair(impairments.rate_mbps, ideal=np.inf)
        self.loss = by_pair(impairments.loss, ideal=0)
        self._is_random = (self.jitter_ms > 0) | (self.loss > 0)

        self._generators: dict[int, random.Random] = {}  # by pair, made on first use
        self.clear_queues()

    def clear_queues(self) -> None:
        """Make every cable idle, for a clock that starts again at 0."""
        pair_count = len(self.roster.pair_station)
        self._last_departure_s = np.zeros(pair_count)
        self._last_arrival_s = np.zeros(pair_count)

    def carry(self, pairs: Array, sizes_bytes: Array, now_s: Array) -> Transits:
        """Queue one message on each of `pairs`, and return when each arrives.

        All arguments are [n]. `now_s` has each sender's modelled clock.
        """
        serialisation_s = MEGABITS_PER_BYTE * sizes_bytes / self.rate_mbps[pairs]
        departure_s = np.maximum(self._last_departure_s[pairs], now_s) + serialisation_s
        self._last_departure_s[pairs] = departure_s

        delay_ms = self.delay_ms[pairs]
        round_trip_s = 2e-3 * delay_ms  # a loss is noticed after one round trip
        resend_s = np.maximum(round_trip_s, MIN_RESEND_SECONDS) + serialisation_s

        resends = np.zeros(len(pairs), int)
        random_rows = np.flatnonzero(self._is_random[pairs])
        if len(random_rows):
            jitter_ms, resends[random_rows] = self._draw(pairs[random_rows])
            delay_ms[random_rows] = np.maximum(0, delay_ms[random_rows] + jitter_ms)

        arrival_s = departure_s + 1e-3 * delay_ms + resends * resend_s
        arrival_s = np.maximum(arrival_s, self._last_arrival_s[pairs])  # no overtaking
        self._last_arrival_s[pairs] = arrival_s

        # Rounded for all messages, so that it makes no difference which of them get a stamp.
        transit_s = (arrival_s - now_s).astype(np.float32).astype(float)
        return Transits(arrival_s, transit_s, resends)

    def _draw(self, pairs: Array) -> tuple[list[float], list[int]]:
        """Draw the jitter in ms, and the number of lost attempts, for a message on each pair."""
        jitters_ms = []
        resends = []
        for pair, max_jitter_ms, loss in zip(
            pairs.tolist(), self.jitter_ms[pairs].tolist(), self.loss[pairs].tolist(), strict=True
        ):
            if pair not in self._generators:
                self._generators[pair] = self._new_generator(pair)
            generator = self._generators[pair]

            jitter_ms = 0.0
            if max_jitter_ms:
                jitter_ms = generator.uniform(-max_jitter_ms, max_jitter_ms)
            jitters_ms.append(jitter_ms)

            lost_attempts = 0
            while loss and generator.random() < loss:
                lost_attempts += 1
            resends.append(lost_attempts)
        return jitters_ms, resends

    def _new_generator(self, pair: int) -> random.Random:
        """Return a pair's own generator, whose draws do not depend on how stations are grouped."""
        sender = self.roster.station_number[self.roster.pair_station[pair]]
        receiver = self.roster.neighbour_number[pair]
        return random.Random(f"{self.seed}/{sender}/{receiver}")
