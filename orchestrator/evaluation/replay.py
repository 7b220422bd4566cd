"""Modelled time: a discrete-event replay of recorded messages over cables.

A `Replay` is given the messages of one round after another. It keeps a clock for each node (a
station or a switch), and the highest clock is the time that the rounds so far have taken.

A precoder is found once for each coherence block, in rounds, which are a scheme's iterations. A
round has one or more steps of messages. A hop is what one group of stations sent in one step.

The model
---------
A station sends a step's messages once those of the step before have reached it, and it has done
any computing that takes time (see `processor_times`). A message travels in packets. On each cable,
a packet waits its turn, takes bytes / rate to leave, and arrives after the cable's delay. Where a
station sends several messages into one cable at once, they take turns, packet by packet. A round's
messages go before the next round's, so no round's time depends on whether another follows.

Theory of operation
-------------------
`replay_crossings` turns the messages into crossings, each of which is one message on one direction
of a cable. It also turns the steps into stages, in each of which a node sends and then waits. A
step is one stage, or two if stations pass on what they receive in it. A slot is one node in one
stage, and has the number `stage * nodes + node`. `ReplaySchedule` alternates between two moves:

1. A node that is not waiting goes through its slots. It puts each slot's messages on their first
   cables, and stops at the first slot for which a message is missing.
2. The earliest crossing that has reached its cable is served. Its message then reaches the next
   cable, or its receiver. If it was the last that the receiver waited for, that node goes on.

An event for each packet would be too slow. So a long message, one of several packets, is followed
by its head and its tail alone. A cable takes messages in the order in which their tails reach it.
A long message has left when a packet's time has passed since its tail came, and the cable has had
enough spare time for all of it since its head came. For this, a cable remembers when it was idle:
the earlier packets would have left in those gaps, though they are booked only when the tail comes.

A single stage of many short messages is timed faster by `replay_levels`, where the routes allow it.
That sorts the cables' directions into levels, each fed only by lower ones, and serves a whole level
at once.

Most rounds repeat the last round's messages, so the latest few schedules are kept and played again.
"""

import copy
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul.emulation import MEGABITS_PER_BYTE
from orchestrator.evaluation.replay_crossings import NONE, Crossings, Tasks, crossings_of
from orchestrator.evaluation.replay_levels import CableLevel, arrival_times, levels_of
from orchestrator.planning.cabling import Cabling
from orchestrator.record.messages import SentHop

PACKET = 1448  # bytes: what TCP puts into an Ethernet frame
MAX_KEPT_SCHEDULES = 4
FEW_CROSSINGS = 1000  # up to so many, `replay_levels` gains nothing
MANY_CROSSINGS = 20_000  # lists are quicker to read than arrays, until they outgrow the cache

IdleSpans = list[tuple[float, float]]  # when a cable had nothing to do: (from, to), earliest first


class Replay:
    """The replay of one block, which starts at one moment everywhere, with idle cables."""

    def __init__(
        self, cabling: Cabling, multicast: bool, centre: int | None, weights: Array
    ) -> None:
        """Start with all clocks at 0.

        With `multicast`, equal messages of one sender cross a cable once. `centre` is the switch
        that hosts a centralised scheme's solver, or None if no switch does.

        A message has several byte counts (`carrier_scale.COLUMNS`), because its parts grow
        differently from a small run to a real carrier. It is timed as `counts @ weights` bytes.
        """
        self.cabling = cabling
        self._multicast = multicast
        self._centre = centre
        self._weights = weights
        directions = len(cabling.delay_ms)
        self.clocks_s = [0.0] * cabling.graph.nodes
        self._free_s = [0.0] * directions  # from when each direction is idle
        self.carried = np.zeros((directions, len(weights)))  # the byte counts of all messages
        self._schedules: dict[tuple[object, ...], ReplaySchedule] = {}  # least recently used first

    @property
    def seconds(self) -> float:
        """Return when the last message so far has arrived."""
        return max(self.clocks_s)

    def use_cabling(self, cabling: Cabling) -> None:
        """Play from now on with these delays and rates, on the same graph of cables."""
        if cabling is not self.cabling:
            self.cabling = cabling
            self._schedules = {}

    def fork(self) -> "Replay":
        """Return a copy on which more can be played, while this replay stays as it is."""
        other = copy.copy(self)
        other.clocks_s = list(self.clocks_s)
        other._free_s = list(self._free_s)
        return other

    def play(self, hops: list[SentHop], tasks: Tasks | None = None) -> None:
        """Send these messages after all earlier ones: count their bytes, and move the clocks.

        The nodes do any `tasks` in between.
        """
        nodes = len(self.clocks_s)
        if not hops:
            if tasks:
                self._spend(np.bincount(tasks.node, tasks.seconds, nodes))
            return
        schedule = self._schedule_for(hops)
        self.carried = self.carried + schedule.crossings.carried  # not +=, as forks share it
        if tasks:
            first_step = min(hop.step for hop in hops)
            computing_s = schedule.crossings.busy_seconds(tasks, first_step, nodes)
            schedule.play(self.clocks_s, self._free_s, computing_s[:-1])
            self._spend(computing_s[-1])
        elif self.cabling.takes_time or self.seconds:  # else no node can be kept waiting
            schedule.play(self.clocks_s, self._free_s)

    def _spend(self, seconds: Array) -> None:
        """Move each node's clock on by its own number of seconds."""
        self.clocks_s = (self.clocks_s + seconds).tolist()

    def _schedule_for(self, hops: list[SentHop]) -> "ReplaySchedule":
        """Return the schedule of these hops. Hops with equal messages share one array of them."""
        first_step = min(hop.step for hop in hops)
        key = tuple((hop.step - first_step, hop.chained, id(hop.messages)) for hop in hops)
        schedule = self._schedules.pop(key, None)
        if schedule is None:
            graph = self.cabling.graph
            crossings = crossings_of(hops, graph, self._multicast, self._centre, self._weights)
            schedule = ReplaySchedule(hops, crossings, self.cabling)
        self._schedules[key] = schedule
        if len(self._schedules) > MAX_KEPT_SCHEDULES:
            del self._schedules[next(iter(self._schedules))]
        return schedule


class _EventTables(NamedTuple):
    """What the loop over events looks up, in a form whose single items Python reads quickly."""

    # For each crossing:
    direction: Sequence[int]
    busy_s: Sequence[float]  # for how long its message occupies the cable
    packet_s: Sequence[float]  # the same for one packet of a long message, and else 0
    tail_lag_s: Sequence[float]  # from the sending until a long message's last packet has its turn
    delay_s: Sequence[float]
    cable_relays: Sequence[bool]  # its cable also carries messages that came over other cables
    cable_has_long: Sequence[bool]  # its cable carries some long message
    arrival_slot: Sequence[int]
    # The crossings that follow crossing c are onward[onward_starts[c] : onward_starts[c + 1]].
    onward: Sequence[int]
    onward_starts: Sequence[int]
    # Those with which slot s sends are initial[initial_starts[s] : initial_starts[s + 1]].
    initial: Sequence[int]
    initial_starts: Sequence[int]
    awaited: Sequence[int]  # for each slot, the number of messages that it waits for


class ReplaySchedule:
    """The crossings of some hops on given cables. They can be played from any state of clocks."""

    def __init__(self, hops: list[SentHop], crossings: Crossings, cabling: Cabling) -> None:
        self._hops = hops  # keeps alive the arrays by whose `id` this schedule is found
        self.crossings = crossings
        self._cabling = cabling

    def play(
        self, clocks_s: list[float], free_s: list[float], computing_s: Array | None = None
    ) -> None:
        """Move on, in place, each node's clock and the time from which each direction is idle.

        `computing_s` [stages, nodes] is how long each node computes before it sends in each stage.
        """
        if self._levels:
            if computing_s is not None:
                clocks_s[:] = (clocks_s + computing_s[0]).tolist()
            self._play_levels(self._levels, clocks_s, free_s)
        elif computing_s is None:
            _play_events(self._tables, clocks_s, free_s, computing_s=[])
        else:
            _play_events(self._tables, clocks_s, free_s, computing_s.ravel().tolist())

    @cached_property
    def _tables(self) -> _EventTables:
        return _event_tables(self.crossings, self._cabling)

    @cached_property
    def _levels(self) -> list[CableLevel] | None:
        """Return the levels for `replay_levels`, if this is one stage of many short messages."""
        crossings = self.crossings
        if crossings.stages != 1 or len(crossings.direction) <= FEW_CROSSINGS:
            return None
        if crossings.size_bytes.max() > PACKET:
            return None
        return levels_of(crossings.direction, crossings.previous)

    def _play_levels(
        self, levels: list[CableLevel], clocks_s: list[float], free_s: list[float]
    ) -> None:
        """Play a single stage, in which a slot's number is that of its node."""
        crossings = self.crossings
        rate_mbps = self._cabling.rate_mbps[crossings.direction]
        new_clocks_s = np.array(clocks_s)
        new_free_s = np.array(free_s)
        arrival_s = arrival_times(
            levels,
            sent_s=new_clocks_s[crossings.sending_slot],
            previous=crossings.previous,
            busy_s=MEGABITS_PER_BYTE * crossings.size_bytes / rate_mbps,
            delay_s=1e-3 * self._cabling.delay_ms,
            free_s=new_free_s,
        )
        delivers = crossings.arrival_slot != NONE
        np.maximum.at(new_clocks_s, crossings.arrival_slot[delivers], arrival_s[delivers])
        clocks_s[:] = new_clocks_s.tolist()
        free_s[:] = new_free_s.tolist()


def _event_tables(crossings: Crossings, cabling: Cabling) -> _EventTables:
    """Return all that can be worked out about these crossings before any clock is known."""
    direction = crossings.direction
    size_bytes = crossings.size_bytes
    previous = crossings.previous
    direction_count = len(cabling.delay_ms)
    slot_count = crossings.stages * cabling.graph.nodes

    initial = np.flatnonzero(previous == NONE)
    onward = np.flatnonzero(previous != NONE)
    onward = onward[previous[onward].argsort(kind="stable")]

    byte_s = MEGABITS_PER_BYTE / cabling.rate_mbps[direction]
    is_long = (size_bytes > PACKET) & (byte_s > 0)
    tail_lag_bytes = np.zeros(len(size_bytes))
    if is_long.any():
        ports = crossings.sending_slot[initial] * direction_count + direction[initial]
        order, lag_bytes = _take_turns(ports, size_bytes[initial])
        initial = initial[order]
        tail_lag_bytes[initial] = lag_bytes

    relays = np.bincount(direction[onward], minlength=direction_count) > 0
    has_long = np.bincount(direction, is_long, direction_count) > 0

    def readable(array: Array) -> Any:
        if len(direction) > MANY_CROSSINGS:
            return np.ascontiguousarray(array).data
        return array.tolist()

    onward_starts = np.searchsorted(previous[onward], np.arange(len(previous) + 1))
    initial_starts = np.searchsorted(crossings.sending_slot[initial], np.arange(slot_count + 1))
    return _EventTables(
        direction=readable(direction),
        busy_s=readable(byte_s * size_bytes),
        packet_s=readable(np.where(is_long, byte_s * PACKET, 0.0)),
        tail_lag_s=readable(byte_s * tail_lag_bytes),
        delay_s=readable(1e-3 * cabling.delay_ms[direction]),
        cable_relays=readable(relays[direction]),
        cable_has_long=readable(has_long[direction]),
        arrival_slot=readable(crossings.arrival_slot),
        onward=readable(onward),
        onward_starts=readable(onward_starts),
        initial=readable(initial),
        initial_starts=readable(initial_starts),
        awaited=readable(np.bincount(crossings.awaiting_slots, minlength=slot_count)),
    )


def _take_turns(ports: Array, size_bytes: Array) -> tuple[Array, Array]:
    """Let messages that enter a port together send one packet each in turn.

    A port is one direction of a cable in one sending slot, and `ports` has each message's. Return
    the order of the messages, by port and then by when they end. Also return, in that order, the
    bytes that leave the port before each long message's last packet, and 0 for a short message.

    For example, A of two full packets and B of three leave as A B A B B. So two packets go before
    A's last, and four before B's.
    """
    packets_before_last = np.maximum(np.ceil(size_bytes / PACKET) - 1, 0)
    order = np.lexsort((packets_before_last, ports))
    ports = ports[order]
    packets_before_last = packets_before_last[order]
    port_start = np.searchsorted(ports, ports, "left")
    port_end = np.searchsorted(ports, ports, "right")

    # When a message ends, it and those before it in its port have left in full. Each of those
    # after it has had as many turns as this one had before its last.
    running_bytes = np.cumsum(size_bytes[order])
    finished_bytes = running_bytes - np.append(0, running_bytes)[port_start]
    unfinished_messages = port_end - 1 - np.arange(len(ports))
    sent_bytes = finished_bytes + unfinished_messages * packets_before_last * PACKET
    return order, np.where(packets_before_last > 0, sent_bytes - PACKET, 0.0)


def _play_events(
    tables: _EventTables, clocks_s: list[float], free_s: list[float], computing_s: list[float]
) -> None:
    """Play crossings event by event, with the two moves that the module's docstring describes.

    `computing_s` has the time that each slot takes before it sends, or is empty if none takes any.

    A large network has millions of events. So this is one long function with its tables in local
    names, which saves a call and several look-ups of attributes for each event.
    """
    direction_of = tables.direction
    busy_s = tables.busy_s
    packet_s = tables.packet_s
    tail_lag_s = tables.tail_lag_s
    delay_s = tables.delay_s
    cable_relays = tables.cable_relays
    cable_has_long = tables.cable_has_long
    arrival_slot = tables.arrival_slot
    onward = tables.onward
    onward_starts = tables.onward_starts
    initial = tables.initial
    initial_starts = tables.initial_starts

    nodes = len(clocks_s)
    slot_count = len(tables.awaited)
    missing = list(tables.awaited)  # for each slot, the messages that have yet to arrive
    last_arrival_s = [0.0] * slot_count
    slot_of_node = list(range(nodes))
    # Nodes that can go on, each with whether it has yet to send in its present slot.
    ready_nodes = [(node, True) for node in range(nodes)]
    # Crossings whose tails have reached their cables, as (time, crossing). A cable that only its
    # own node feeds gets them in order anyway, so those need not go through the heap.
    heap: list[tuple[float, int]] = []
    in_order: list[tuple[float, int]] = []
    heads_s: dict[int, float] = {}  # by crossing: when a long message began to reach the cable
    idle_spans: defaultdict[int, IdleSpans] = defaultdict(list)  # by direction

    while ready_nodes or in_order or heap:
        # Move 1: a node sends, slot after slot, until it must wait.
        if ready_nodes:
            node, must_send = ready_nodes.pop()
            slot = slot_of_node[node]
            now_s = clocks_s[node]
            while slot < slot_count:
                if must_send:
                    if computing_s:
                        now_s += computing_s[slot]
                    for crossing in initial[initial_starts[slot] : initial_starts[slot + 1]]:
                        if packet_s[crossing]:
                            heads_s[crossing] = now_s
                        if cable_relays[crossing]:
                            heappush(heap, (now_s + tail_lag_s[crossing], crossing))
                        else:
                            in_order.append((now_s + tail_lag_s[crossing], crossing))
                if missing[slot]:
                    break
                now_s = max(now_s, last_arrival_s[slot])
                slot += nodes
                must_send = True
            slot_of_node[node] = slot
            clocks_s[node] = now_s
            continue

        # Move 2: cables serve the crossings that are due.
        if in_order:
            due = in_order
            in_order = []
        else:
            due = [heappop(heap)]
        for reached_s, crossing in due:
            direction = direction_of[crossing]
            next_crossings = onward[onward_starts[crossing] : onward_starts[crossing + 1]]
            if cable_has_long[crossing]:
                head_s = heads_s.pop(crossing, reached_s)
                one_packet_s = packet_s[crossing]
                free_s[direction] = _fit_into_cable(
                    idle_spans[direction], free_s[direction], head_s, busy_s[crossing]
                )
                departure_s = max(free_s[direction], reached_s + one_packet_s)
                if one_packet_s:  # it is long, and its head has gone ahead
                    next_head_s = head_s + one_packet_s + delay_s[crossing]
                    heads_s |= dict.fromkeys(next_crossings, next_head_s)
            else:
                start_s = free_s[direction]
                if reached_s > start_s:
                    start_s = reached_s
                departure_s = start_s + busy_s[crossing]
                free_s[direction] = departure_s

            arrival_s = departure_s + delay_s[crossing]
            for next_crossing in next_crossings:
                heappush(heap, (arrival_s, next_crossing))
            slot = arrival_slot[crossing]
            if slot != NONE:
                if arrival_s > last_arrival_s[slot]:
                    last_arrival_s[slot] = arrival_s
                missing[slot] -= 1
                if not missing[slot] and slot_of_node[slot % nodes] == slot:
                    ready_nodes.append((slot % nodes, False))


def _fit_into_cable(idle_spans: IdleSpans, free_s: float, head_s: float, work_s: float) -> float:
    """Give a cable `work_s` seconds of sending, from `head_s` on, and return when it is free again.

    The cable has nothing to do after `free_s`. The work first fills its earlier `idle_spans`, which
    are changed in place, and the rest is done at the end.
    """
    if head_s > free_s:
        idle_spans.append((free_s, head_s))
        free_s = head_s

    index = len(idle_spans)  # go back to the first span that ends after the head came
    while index and idle_spans[index - 1][1] > head_s:
        index -= 1

    while work_s > 0 and index < len(idle_spans):
        begin_s, end_s = idle_spans[index]
        start_s = max(begin_s, head_s)
        used_s = min(work_s, end_s - start_s)
        still_idle = []
        if start_s > begin_s:
            still_idle.append((begin_s, start_s))
        if used_s < end_s - start_s:
            still_idle.append((start_s + used_s, end_s))
        idle_spans[index : index + 1] = still_idle
        index += len(still_idle)
        work_s -= used_s
    return free_s + work_s
