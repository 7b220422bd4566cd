"""Recorded messages as crossings, the form in which `replay` times them.

A crossing is one message on one direction of one cable. A message from station 0 through a switch
to station 1 makes two crossings, and the second can begin only when the first has ended.

The nodes, which are the stations and the switches, go through numbered stages. In each stage, a
node first sends that stage's messages, and then waits until all that are meant for it have come.
A step of the scheme is one stage. In a chained step, such as a sum along a tree, a station sends
only after that same step's messages have reached it, so the sending is a second stage.

A slot is one node in one stage. Its number is `stage * nodes + node`.
"""

from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import GATHERED, SCATTERED
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.record.messages import CONTENT, RECEIVER, SENDER, STATISTICS, SentHop

NONE = -1  # in place of the number of a crossing or a slot


class Tasks(NamedTuple):
    """Computing that takes time between messages. Each array has an entry for each task."""

    step: Array  # whose messages the node sends after it
    in_sweep: Array  # the node first waits for that same step's messages to it
    agreeing: Array  # it is part of the agreement on power
    node: Array
    seconds: Array

    def where(self, mask: Array) -> "Tasks":
        """Return the tasks for which the mask is true."""
        return Tasks(*(column[mask] for column in self))


class Crossings(NamedTuple):
    """Some messages, cable by cable. Unless a comment says otherwise, an array is [crossings]."""

    direction: Array  # of the cable that is crossed
    size_bytes: Array  # with which the message is timed
    previous: Array  # the same message's crossing before this one, or NONE at the sender
    sending_slot: Array  # in which the message is sent
    arrival_slot: Array  # that waits for this crossing, or NONE if it ends at no receiver
    awaiting_slots: Array  # [messages] the slot that waits for each
    stage_keys: Array  # [stages] twice the step, counted from the first, and 1 more if chained
    carried: Array  # [directions, columns] the byte counts of all crossings; see `carrier_scale`

    @property
    def stages(self) -> int:
        """Return the number of stages."""
        return len(self.stage_keys)

    def busy_seconds(self, tasks: Tasks, first_step: int, nodes: int) -> Array:
        """Return how long each node computes before it sends in each stage, as [stages + 1, nodes].

        The last row is for what follows all messages.
        """
        keys = 2 * (tasks.step - first_step) + tasks.in_sweep
        slots = np.searchsorted(self.stage_keys, keys) * nodes + tasks.node
        return np.bincount(slots, tasks.seconds, (self.stages + 1) * nodes).reshape(-1, nodes)


class _StagedMessages(NamedTuple):
    """Messages in the order in which they are sent: by stage, then by sender and receiver."""

    table: Array  # [messages, columns] as in `SentHop.messages`
    sending_slot: Array  # [messages]
    awaiting_slot: Array  # [messages]
    stage_keys: Array


class _Routes(NamedTuple):
    """Where messages go. Unless a comment says otherwise, an array is [crossings]."""

    message: Array  # the row of the message that makes the crossing
    direction: Array
    previous: Array
    last_crossing: Array  # [messages] the one with which each reaches its receiver


def crossings_of(
    hops: list[SentHop], graph: CableGraph, multicast: bool, centre: int | None, weights: Array
) -> Crossings:
    """Return the crossings that the messages of these hops make.

    With `multicast`, equal messages of one sender cross a cable once. `centre` is the switch at
    which a centre sits, if it does. `weights` turn a message's byte counts into its size.
    """
    messages = _in_stages(hops, graph.nodes, centre)
    routes = _routes_of(messages.table, graph)
    if multicast and len(routes.message):
        routes = _merge_equal_messages(routes, messages)

    arrival_slot = np.full(len(routes.message), NONE)
    arrival_slot[routes.last_crossing] = messages.awaiting_slot
    counts = messages.table[:, STATISTICS:]
    carried_by_column = [
        np.bincount(routes.direction, column[routes.message], len(graph.directions))
        for column in counts.T
    ]
    return Crossings(
        direction=routes.direction,
        size_bytes=(counts @ weights)[routes.message],
        previous=routes.previous,
        sending_slot=messages.sending_slot[routes.message],
        arrival_slot=arrival_slot,
        awaiting_slots=messages.awaiting_slot,
        stage_keys=messages.stage_keys,
        carried=np.stack(carried_by_column, 1),
    )


def _in_stages(hops: list[SentHop], nodes: int, centre: int | None) -> _StagedMessages:
    """Return the hops' messages, with the slots that send them and that wait for them."""
    message_counts = [len(hop.messages) for hop in hops]
    table = np.concatenate([hop.messages for hop in hops])
    steps = np.array([hop.step for hop in hops])
    chained = np.repeat([hop.chained for hop in hops], message_counts)
    if centre is not None:  # the record names the station that stands in for the centre
        table[chained == GATHERED, RECEIVER] = centre
        table[chained == SCATTERED, SENDER] = centre

    # Every step gets two stages at first. Those that nobody uses are dropped below.
    awaiting_stage = 2 * np.repeat(steps - steps.min(), message_counts)
    sending_stage = np.where(chained > 0, awaiting_stage + 1, awaiting_stage)

    order = np.lexsort((table[:, RECEIVER], table[:, SENDER], sending_stage))
    leaves_its_node = table[order, SENDER] != table[order, RECEIVER]
    order = order[leaves_its_node]
    table = table[order]
    awaiting_stage = awaiting_stage[order]
    sending_stage = sending_stage[order]

    used_stages = np.union1d(awaiting_stage, sending_stage)
    return _StagedMessages(
        table,
        sending_slot=np.searchsorted(used_stages, sending_stage) * nodes + table[:, SENDER],
        awaiting_slot=np.searchsorted(used_stages, awaiting_stage) * nodes + table[:, RECEIVER],
        stage_keys=used_stages,
    )


def _routes_of(table: Array, graph: CableGraph) -> _Routes:
    """Return the crossings of each message on its shortest route, one message after the other."""
    direction, route_lengths = graph.routes(table[:, SENDER], table[:, RECEIVER])
    message = np.repeat(np.arange(len(table)), route_lengths)
    last_crossing = np.cumsum(route_lengths) - 1
    first_crossing = last_crossing - route_lengths + 1
    previous = np.arange(len(message)) - 1
    previous[first_crossing] = NONE
    return _Routes(message, direction, previous, last_crossing)


def _merge_equal_messages(routes: _Routes, messages: _StagedMessages) -> _Routes:
    """Return the routes with one crossing where one slot's equal messages take the same cable.

    One sender's routes form a tree, so a merged crossing has a single one before it.
    """
    keys = np.column_stack(
        [
            messages.sending_slot[routes.message],
            messages.table[routes.message, CONTENT],
            routes.direction,
        ]
    )
    _, first_with_key, key_of_crossing = np.unique(
        keys, return_index=True, return_inverse=True, axis=0
    )
    # The first crossing with each key remains, and those that remain keep their order.
    remaining = np.sort(first_with_key)
    new_number_of_key = np.argsort(np.argsort(first_with_key))
    new_number = new_number_of_key[key_of_crossing.ravel()]

    previous = np.where(routes.previous == NONE, NONE, new_number[routes.previous])
    return _Routes(
        message=routes.message[remaining],
        direction=routes.direction[remaining],
        previous=previous[remaining],
        last_crossing=new_number[routes.last_crossing],
    )
