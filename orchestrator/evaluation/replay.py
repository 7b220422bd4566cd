"""Modelled time as a replay of recorded messages over cables.

A station sends a step's messages once those of the step before have reached it; computing takes no
time. A message travels in packets. On each cable, a packet waits its turn, takes bytes / rate to
leave, and arrives after the delay. A port takes its station's connections in turns.

A message of several packets is followed by its head and its tail alone. A cable takes messages in
the order in which their tails reach it. One has left when a packet's time has passed since its tail
came, and the cable has had enough spare time for it since its head came. A round's messages go
before the next one's, so no round's time depends on whether another follows.
"""

import copy
from collections import defaultdict
from functools import cached_property
from heapq import heappop, heappush
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import GATHERED, SCATTERED
from orchestrator.evaluation.replay_levels import CableLevel, arrivals, levels_of
from orchestrator.planning.cabling import Cabling
from orchestrator.record.messages import SentHop

PACKET = 1448  # bytes: what TCP puts into an Ethernet frame
REMEMBERED = 4  # schedules
FEW = 1000  # crossings, up to which arrays gain nothing
MANY = 20_000  # crossings. Lists are quicker to read than arrays, until they outgrow the cache


class ReplaySchedule:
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
        chained = ways > 0
        order = np.lexsort((table[:, 1], table[:, 0], 2 * rank + chained))
        order = order[table[order, 0] != table[order, 1]]
        table, waits, sends = table[order], 2 * rank[order], (2 * rank + chained)[order]
        used = np.union1d(waits, sends)
        self.stages, nodes = len(used), graph.nodes
        waits = np.searchsorted(used, waits) * nodes + table[:, 1]
        sends = np.searchsorted(used, sends) * nodes + table[:, 0]

        directions, lengths = graph.routes(table[:, 0], table[:, 1])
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
        sizes = table[:, 3:]
        self.carried = np.stack(
            [np.bincount(directions, c[message], len(cabling.delay_ms)) for c in sizes.T], 1
        )
        self._parts = (
            cabling,
            directions,
            (sizes @ replay.weights)[message],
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
        count, a_byte = len(cabling.delay_ms), 8e-6 / cabling.rate_mbps[directions]
        # On a cable that only its own station feeds, messages need not wait in the heap.
        shared = np.bincount(directions[later], minlength=count) > 0
        long, lag = (sizes > PACKET) & (a_byte > 0), np.zeros(len(sizes))
        if long.any():
            order, lags = _in_turns(sends[roots] * count + directions[roots], sizes[roots])
            lag[roots := roots[order]] = lags
        columns = (
            directions,
            a_byte * sizes,
            a_byte * PACKET * long,
            a_byte * lag,
            1e-3 * cabling.delay_ms[directions],
            shared[directions],
            (np.bincount(directions, long, count) > 0)[directions],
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

    @cached_property
    def _levels(self) -> list[CableLevel] | None:
        _, directions, sizes, parents, *_ = self._parts
        simple = self.stages == 1 and len(sizes) > FEW and sizes.max() <= PACKET
        return levels_of(directions, parents) if simple else None

    def _play_levels(
        self, levels: list[CableLevel], clocks: list[float], free: list[float]
    ) -> None:
        cabling, directions, sizes, parents, targets, sends, _ = self._parts
        busy, now, idle = (
            8e-6 * sizes / cabling.rate_mbps[directions],
            *map(np.array, (clocks, free)),
        )
        ends = arrivals(levels, now[sends], parents, busy, 1e-3 * cabling.delay_ms, idle)
        np.maximum.at(now, targets[targets >= 0], ends[targets >= 0])
        clocks[:], free[:] = now.tolist(), idle.tolist()

    def play(self, clocks: list[float], free: list[float]) -> None:
        """Move each node's clock, and the time from which each direction is free."""
        if self._levels:
            return self._play_levels(self._levels, clocks, free)
        way, busy, packet, lag, delay, shared, flowing = self.lists[:7]
        target, later, later_at, roots, roots_at, awaited = self.lists[7:]
        heads: dict[int, float] = {}  # when a long message began to reach a cable
        spare: defaultdict[int, list[list[float]]] = defaultdict(list)  # a direction's idle spans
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
                        if packet[crossing]:
                            heads[crossing] = now
                        if shared[crossing]:
                            heappush(heap, (now + lag[crossing], crossing))
                        else:
                            due.append((now + lag[crossing], crossing))
                    if missing[slot]:
                        break
                    now, slot, sending = max(now, latest[slot]), slot + nodes, True
                at[node], clocks[node] = slot, now
                continue
            batch, due = due or [heappop(heap)], []
            for now, crossing in batch:
                direction = way[crossing]
                start, onward = free[direction], later[later_at[crossing] : later_at[crossing + 1]]
                if flowing[crossing]:
                    head, last = heads.pop(crossing, now), packet[crossing]
                    free[direction] = _fill(spare[direction], start, head, busy[crossing])
                    now = max(free[direction], now + last)
                    if last:
                        heads |= dict.fromkeys(onward, head + last + delay[crossing])
                else:
                    now = free[direction] = (now if now > start else start) + busy[crossing]
                now += delay[crossing]
                for following in onward:
                    heappush(heap, (now, following))
                if (slot := target[crossing]) >= 0:
                    if now > latest[slot]:
                        latest[slot] = now
                    missing[slot] -= 1
                    if not missing[slot] and at[slot % nodes] == slot:
                        going.append((slot % nodes, False))


def _in_turns(ports: Array, sizes: Array) -> tuple[Array, Array]:
    """Messages that enter their ports together, which send a packet of each in turn. The answer has
    the order in which they end, and the bytes that leave before each long one's last packet."""
    earlier = np.maximum(np.ceil(sizes / PACKET) - 1, 0)  # packets before its last
    order = np.lexsort((earlier, ports))
    ports, earlier, sums = ports[order], earlier[order], np.cumsum(sizes[order])
    first, end = (np.searchsorted(ports, ports, side) for side in ("left", "right"))
    done = sums - np.append(0, sums)[first] + (end - 1 - np.arange(len(ports))) * earlier * PACKET
    return order, (done - PACKET) * (earlier > 0)


def _fill(spare: list[list[float]], free: float, head: float, work: float) -> float:
    """Give a cable `work` seconds to do from `head` on. The answer is when it is free again."""
    if head > free:
        spare.append([free, free := head])
    first = len(spare)
    while first and spare[first - 1][1] > head:
        first -= 1
    while work > 0 and first < len(spare):
        begin, end = spare[first]
        start = max(begin, head)
        used = min(work, end - start)
        left = [[begin, start]] * (start > begin) + [[start + used, end]] * (used < end - start)
        spare[first : first + 1], first, work = left, first + len(left), work - used
    return free + work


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
        self._schedules: dict[tuple[object, ...], ReplaySchedule] = {}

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
        schedule = self._schedules.pop(key, None) or ReplaySchedule(self, hops)
        self._schedules[key] = schedule
        if len(self._schedules) > REMEMBERED:
            del self._schedules[next(iter(self._schedules))]
        self.carried = self.carried + schedule.carried
        if self.cabling.takes_time:
            schedule.play(self.clocks, self.free)
