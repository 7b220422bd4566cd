"""One hop of a `Send`. A message is coded once, however many neighbours get it."""

from collections.abc import Sequence

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Delivered, Send
from bsnode.errors import RzfError
from bsnode.exchange.hop import Hop, Hops
from bsnode.exchange.roster import Roster
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.messages import Part


def send(roster: Roster, packing: ArrayCoder, request: Send) -> Hops[Delivered]:
    forms, classes = zip(*request.parts, strict=True)
    messages = [message for message in request.messages if message.receivers]
    bodies = [list(map(packing.encode, message.arrays, forms)) for message in messages]
    number = {(m.sender, to): i for i, m in enumerate(messages) for to in m.receivers}
    pairs = _pairs(roster, list(number))
    order = np.argsort(pairs)
    pairs, which = pairs[order], np.array(list(number.values()), int)[order]
    sizes = np.array([list(map(len, parts)) for parts in bodies], int).reshape(-1, len(forms))
    leaves = roster.neighbour_index[pairs] < 0
    leaving: dict[int, Sequence[Part]] = {
        pair: bodies[i]
        for pair, i in zip(pairs[leaves].tolist(), which[leaves].tolist(), strict=True)
    }
    hosted = set(roster.station_number.tolist())
    outside = [ends for ends in request.awaited if ends not in number]
    for sender, receiver in outside:
        if sender in hosted:
            raise RzfError(
                f"station {receiver} awaits a message that station {sender} does not send"
            )
    expects = _pairs(roster, [ends[::-1] for ends in outside]).tolist()
    hop = Hop(pairs, tuple(sizes[which].T), classes, leaving, expects, content_ids=(pairs, which))
    shapes = [[np.shape(array) for array in message.arrays] for message in messages]

    def growth() -> Array:
        each = [
            list(map(packing.growth, own, forms, classes, n))
            for own, n in zip(shapes, sizes.tolist(), strict=True)
        ]
        return np.asarray(np.reshape(each, (-1, len(forms), 2))[which]).transpose(1, 2, 0)

    hop.growth = pairs, growth
    arrivals = yield hop

    def opened(ends: tuple[int, int], parts: Sequence[Part]) -> list[Array]:
        each = zip(parts, request.awaited[ends], forms, strict=True)
        return [packing.decode(part, shape, form, ends[0]) for part, shape, form in each]

    delivered: Delivered = {
        ends: opened(ends, [arrivals.part(pair, i) for i in range(len(forms))])
        for ends, pair in zip(outside, expects, strict=True)
    }
    once: dict[int, list[Array]] = {}
    for ends in request.awaited:
        if (i := number.get(ends)) is not None:
            if i not in once:
                once[i] = opened(ends, bodies[i])
            delivered[ends] = once[i]
    return delivered


def _pairs(roster: Roster, ends: Sequence[tuple[int, ...]]) -> Array:
    """From the numbers of a station of the group and its neighbour."""
    stations, neighbours = np.array(ends, int).reshape(-1, 2).T
    return roster.pair_of(roster.index_of(stations), neighbours)
