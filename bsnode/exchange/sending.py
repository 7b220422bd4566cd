"""Serves a `Send`: arrays for the neighbours that an algorithm has chosen, in one hop.

The request covers a group, which is the stations that this process hosts. A message is encoded
once, however many neighbours get it. Receivers within the group decode those same bytes, so they
get the arrays rounded just as a neighbour at another daemon does.

The request names a sender and a receiver by their numbers, and here these are a message's *ends*.
A hop names them by their *pair*, which is an index of the group's `Roster`.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Delivered, Form, Send, Traffic
from bsnode.errors import RzfError
from bsnode.exchange.hop import ContentIds, Hop, HopGrowth, Hops
from bsnode.exchange.roster import Roster
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.messages import Part

Ends = tuple[int, int]


def send(roster: Roster, coder: ArrayCoder, request: Send) -> Hops[Delivered]:
    """Send the request's messages, and return the arrays for each of its awaited ends."""
    forms, classes = zip(*request.parts, strict=True)
    messages = [message for message in request.messages if message.receivers]
    encoded = [list(map(coder.encode, message.arrays, forms)) for message in messages]
    message_by_ends: dict[Ends, int] = {}
    for index, message in enumerate(messages):
        for receiver in message.receivers:
            message_by_ends[message.sender, receiver] = index

    # A hop lists its pairs in rising order. `pair_messages` has the index of each one's message.
    pairs = _pairs_of(roster, list(message_by_ends))
    order = np.argsort(pairs)
    pairs = pairs[order]
    pair_messages = np.array(list(message_by_ends.values()), int)[order]
    leaves = roster.neighbour_index[pairs] < 0
    leaving: dict[int, Sequence[Part]] = {}
    for pair, index in zip(pairs[leaves].tolist(), pair_messages[leaves].tolist(), strict=True):
        leaving[pair] = encoded[index]

    external_ends = [ends for ends in request.awaited if ends not in message_by_ends]
    _check_senders_are_external(roster, external_ends)
    expects = _pairs_of(roster, [(receiver, sender) for sender, receiver in external_ends]).tolist()

    sizes = np.array([list(map(len, parts)) for parts in encoded], int).reshape(-1, len(forms))
    shapes = [list(map(np.shape, message.arrays)) for message in messages]
    growth = partial(_growth, coder, request.parts, shapes, sizes, pair_messages)
    arrivals = yield Hop(
        pairs,
        tuple(sizes[pair_messages].T),
        classes,
        leaving,
        expects,
        content_ids=ContentIds(pairs, pair_messages),
        growth=HopGrowth(pairs, growth),
    )

    def decode(ends: Ends, parts: Sequence[Part]) -> list[Array]:
        sender, _ = ends
        return [
            coder.decode(part, shape, form, sender)
            for part, shape, form in zip(parts, request.awaited[ends], forms, strict=True)
        ]

    delivered: Delivered = {}
    for ends, pair in zip(external_ends, expects, strict=True):
        delivered[ends] = decode(ends, [arrivals.part(pair, i) for i in range(len(forms))])
    decoded: dict[int, list[Array]] = {}  # the group's own messages, each decoded once
    for ends in request.awaited:
        if ends in message_by_ends:
            index = message_by_ends[ends]
            if index not in decoded:
                decoded[index] = decode(ends, encoded[index])
            delivered[ends] = decoded[index]
    return delivered


def _pairs_of(roster: Roster, numbers: Sequence[tuple[int, int]]) -> Array:
    """Return the pairs, from the numbers of a station of the group and its neighbour for each."""
    stations, neighbours = np.array(numbers, int).reshape(-1, 2).T
    return roster.pair_of(roster.index_of(stations), neighbours)


def _check_senders_are_external(roster: Roster, unmatched_ends: list[Ends]) -> None:
    """Refuse to wait for a message that a station of the group should have sent, and has not."""
    group_stations = set(roster.station_number.tolist())
    for sender, receiver in unmatched_ends:
        if sender in group_stations:
            raise RzfError(
                f"station {receiver} awaits a message that station {sender} does not send"
            )


def _growth(
    coder: ArrayCoder,
    parts: tuple[tuple[Form, Traffic], ...],
    shapes: list[list[tuple[int, ...]]],
    sizes: Array,
    pair_messages: Array,
) -> Array:
    """Return the growth [parts, 2, pairs], from the shapes and the bytes [messages, parts]."""
    forms, classes = zip(*parts, strict=True)
    growths = [
        list(map(coder.growth, message_shapes, forms, classes, message_sizes))
        for message_shapes, message_sizes in zip(shapes, sizes.tolist(), strict=True)
    ]
    by_message = np.reshape(growths, (-1, len(parts), 2))
    return np.asarray(by_message[pair_messages]).transpose(1, 2, 0)
