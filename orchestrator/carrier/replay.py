"""Modelled time as a replay of recorded messages over cables.

A station sends a step's messages once those of the step before have reached it; computing takes no
time. A message is stored and forwarded: on each cable it waits its turn, takes bytes / rate to
leave, and arrives after the delay. A cable serves each direction first come, first served, and a
round's messages before the next one's. So no round's time depends on whether another follows.
"""

import copy
from functools import cached_property
from heapq import heappop, heappush
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import GATHERED, SCATTERED
from orchestrator.carrier.trace import SentHop
from orchestrator.planning.cabling import Cabling

REMEMBERED = 4  # schedules
MANY = 20_000  # crossings. Lists are quicker to read than arrays, until they outgrow the cache


class Schedule:
    """Some hops as crossings: one message on one cable. A stage is a step's sending or waiting."""

    def __init__(self, replay: "Replay", hops: list[SentHop]) -> None:
        cabling, centre = replay.cabling, replay.centre
        graph = cabling.graph
        self.hops = hops  # keeps alive the arrays by whose identity it is found
        counts = [len(hop.messages) for hop in hops]
        table = np.concatenate([hop.messages for hop in hops])
        rank = np.repeat(np.unique([hop.step for hop in hops], return_inverse=True)[1], counts)
        ways = np.repeat([hop.chained for hop in hops], counts)
        if centre is not None:
            table[ways == GATHERED, 1] = table[ways == SCATTERED, 0] = centre
        chained, table = ways > 0, np.column_stack([table, table[:, -1] * (ways == GATHERED)])
        order = np.lexsort((table[:, 1], table[:, 0], 2 * rank + chained))
        order = order[table[order, 0] != table[order, 1]]
        table, waits, sends = table[order], 2 * rank[order], (2 * rank + chained)[order]
        used = np.union1d(waits, sends)
        self.stages, nodes = len(used), graph.nodes
        waits = np.searchsorted(used, waits) * nodes + table[:, 1]
        sends = np.searchsorted(used, sends) * nodes + table[:, 0]

        directions, lengths = graph.ways(table[:, 0], table[:, 1])
        message, last = np.repeat(np.arange(len(table)), lengths), np.cumsum(lengths) - 1
        parents, targets = np.arange(len(message)) - 1, np.full(len(message), -1)
        parents[last - lengths + 1], targets[last] = -1, waits
        if replay.multicast and len(message):
            keys = np.column_stack([sends[message], table[message, 2], directions])
            _, first, same = np.unique(keys, return_index=True, return_inverse=True, axis=0)
            same, first = np.argsort(np.argsort(first))[same.ravel()], np.sort(first)
            parents, targets = (
                np.where(parents < 0, -1, same[parents])[first],
                np.full(len(first), -1),
            )
            targets[same[last]] = waits
            directions, message = directions[first], message[first]
        sizes = table[message, 3:]
        self.carried = np.stack(
            [np.bincount(directions, c, len(cabling.delay_ms)) for c in sizes.T], 1
        )
        self._parts = (
            cabling,
            directions,
            sizes @ replay.weights,
            parents,
            targets,
            sends[message],
            waits,
        )

    @cached_property
    def lists(self) -> tuple[Any, ...]:
        cabling, directions, sizes, parents, targets, sends, waits = self._parts
        slots, roots = self.stages * cabling.graph.nodes, np.flatnonzero(parents < 0)
        later = np.flatnonzero(parents >= 0)
        later = later[parents[later].argsort(kind="stable")]
        # On a cable that only its own station feeds, messages need not wait in the heap.
        shared = np.bincount(directions[later], minlength=len(cabling.delay_ms)) > 0
        columns = (
            directions,
            8e-6 * sizes / cabling.rate_mbps[directions],
            1e-3 * cabling.delay_ms[directions],
            shared[directions],
            targets,
            later,
            np.searchsorted(parents[later], np.arange(len(parents) + 1)),
            roots,
            np.searchsorted(sends[roots], np.arange(slots + 1)),
            np.bincount(waits, minlength=slots),
        )
        if len(directions) > MANY:
            return tuple(np.ascontiguousarray(column).data for column in columns)
        return tuple(column.tolist() for column in columns)

    def play(self, clocks: list[float], free: list[float]) -> None:
        """Move each node's clock, and the time from which each direction is free."""
        way, busy, delay, shared, target, later, later_at, roots, roots_at, awaited = self.lists
        nodes, missing, latest = len(clocks), list(awaited), [0.0] * len(awaited)
        at = list(range(nodes))  # each node's stage, as a slot
        going = [(node, True) for node in range(nodes)]  # and whether it has yet to send
        due: list[tuple[float, int]] = []
        heap: list[tuple[float, int]] = []
        while going or due or heap:
            if going:
                node, sending = going.pop()
                slot, now = at[node], clocks[node]
                while slot < len(missing):
                    for crossing in roots[roots_at[slot] : roots_at[slot + 1]] if sending else ():
                        if shared[crossing]:
                            heappush(heap, (now, crossing))
                        else:
                            due.append((now, crossing))
                    if missing[slot]:
                        break
                    now, slot, sending = max(now, latest[slot]), slot + nodes, True
                at[node], clocks[node] = slot, now
                continue
            batch, due = due or [heappop(heap)], []
            for now, crossing in batch:
                direction = way[crossing]
                start = free[direction]
                now = free[direction] = (now if now > start else start) + busy[crossing]
                now += delay[crossing]
                for following in later[later_at[crossing] : later_at[crossing + 1]]:
                    heappush(heap, (now, following))
                if (slot := target[crossing]) >= 0:
                    if now > latest[slot]:
                        latest[slot] = now
                    missing[slot] -= 1
                    if not missing[slot] and at[slot % nodes] == slot:
                        going.append((slot % nodes, False))


class Replay:
    """Of one block, which starts at one moment everywhere, with idle cables."""

    def __init__(
        self, cabling: Cabling, multicast: bool, centre: int | None, weights: Array
    ) -> None:
        """`weights` give the size with which a message is timed, from its `sizes.COLUMNS`."""
        self.cabling, self.multicast, self.centre, self.weights = (
            cabling,
            multicast,
            centre,
            weights,
        )
        self.clocks = [0.0] * cabling.graph.nodes
        self.free = [0.0] * len(cabling.delay_ms)
        self.carried = np.zeros((len(self.free), len(weights)))  # in each direction
        self._schedules: dict[tuple[object, ...], Schedule] = {}

    @property
    def seconds(self) -> float:
        return max(self.clocks)

    def change(self, cabling: Cabling) -> None:
        if cabling is not self.cabling:
            self.cabling, self._schedules = cabling, {}

    def fork(self) -> "Replay":
        other = copy.copy(self)
        other.clocks, other.free = list(self.clocks), list(self.free)
        return other

    def play(self, hops: list[SentHop]) -> None:
        if not hops:
            return
        first = min(hop.step for hop in hops)
        key = tuple((hop.step - first, hop.chained, id(hop.messages)) for hop in hops)
        schedule = self._schedules.pop(key, None) or Schedule(self, hops)
        self._schedules[key] = schedule
        if len(self._schedules) > REMEMBERED:
            del self._schedules[next(iter(self._schedules))]
        self.carried = self.carried + schedule.carried
        if self.cabling.takes_time:
            schedule.play(self.clocks, self.free)
