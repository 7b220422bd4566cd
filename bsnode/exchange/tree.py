"""Reductions, gathers, scatters and sweeps over the spanning tree.

A sweep up or down the tree is one step. The group takes it a level at a time: that level's stations
wait for those before them, and then send under the same step number.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Parcel, Reduce, Traffic, TreeSweep
from bsnode.errors import PeerError, RzfError
from bsnode.exchange.hop import Arrivals, Hop, Hops, wait_for
from bsnode.exchange.parcels import CLASSES, PackedParcel, ParcelPacker, header_class
from bsnode.exchange.roster import Roster
from bsnode.wire import messages
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.reports import CHAINED, GATHERED, SCATTERED


class LevelEdges(NamedTuple):
    """From the stations of one level to their parents, or to their children."""

    pairs: Array
    outside: list[int]  # those of the pairs that leave the group


class TreeExchange:
    def __init__(self, roster: Roster, packing: ArrayCoder) -> None:
        self.roster = roster
        self._inward, self._outward = ParcelPacker(packing, True), ParcelPacker(packing, False)
        # Bytes of each station's own parcels, had they gone straight to the root and back.
        self.star_bytes = np.zeros(len(roster.station_number), int)
        self.agreeing = False
        self._below: dict[int, list[int]] = {}  # the pair to a child: the stations that way

    def reduce(self, request: Reduce) -> Hops[Array]:
        """The values are [L, ...]. A station adds its children's to its own, in their order."""
        roster, classes = self.roster, (request.traffic,)
        totals = np.array(request.values, "<f8")
        growth = self._inward.packing.growth(totals.shape[1:], "reals", *classes, totals[0].nbytes)

        def send(edges: LevelEdges, last: bool) -> Hop:
            leaving: dict[int, Sequence[messages.Part]]
            leaving = {
                pair: [totals[roster.pair_station[pair]].tobytes()] for pair in edges.outside
            }
            sizes = np.full(len(edges.pairs), totals[0].nbytes)
            hop = Hop(edges.pairs, (sizes,), classes, leaving, content_ids=(edges.pairs, sizes))
            hop.growth = edges.pairs, lambda: np.reshape(growth, (1, 2, 1))
            return self._ending(hop, last)

        for children, parents, last in self._sweep(upward=True):
            if len(children.pairs):
                theirs = totals[roster.neighbour_index[children.pairs]]
                if children.outside:
                    arrivals = yield wait_for(children.outside)
                    theirs[roster.neighbour_index[children.pairs] < 0] = [
                        self._reals(arrivals, pair, totals[0]) for pair in children.outside
                    ]
                self._check(theirs, children.pairs)
                request.combine.at(totals, roster.pair_station[children.pairs], theirs)
            yield send(parents, last)
        totals[:] = totals[roster.depth.argmin()]
        for parents, children, last in self._sweep(upward=False):
            if parents.outside:
                arrivals = yield wait_for(parents.outside)
                totals[:] = self._reals(arrivals, parents.outside[0], totals[0])
                self._check(totals[:1], np.array(parents.outside))
            yield send(children, last)
        total: Array = totals[0]
        return total

    def gather(self, parcels: dict[int, Parcel], symbols: bool) -> Hops[dict[int, Parcel]]:
        """From a parcel for each station. With the root, the answer is all of the network's."""
        roster, packer, numbers = self.roster, self._inward, self.roster.station_number.tolist()
        if sorted(parcels) != sorted(numbers):
            raise RzfError("in a gather, each station must give one parcel, under its own number")
        own = zip(numbers, roster.depth.tolist(), strict=True)
        held = [[packer.wrap(n, parcels[n])] if depth else [] for n, depth in own]
        self._count_star(held)
        root = int(roster.depth.argmin())
        found = {numbers[root]: parcels[numbers[root]]}
        for children, parents, last in self._sweep(upward=True):
            arrivals = (yield wait_for(children.outside)) if children.outside else Arrivals({})
            for pair in children.pairs.tolist():
                child = roster.neighbour_index[pair]
                packets = held[child] if child >= 0 else self._packets(arrivals, pair)
                self._below[pair] = [packet.station for packet in packets]
                held[roster.pair_station[pair]] += packets
            onward = {pair: held[roster.pair_station[pair]] for pair in parents.pairs.tolist()}
            if last and len(roster.root_loop):
                packet = packer.wrap(numbers[root], found[numbers[root]])
                onward, found = (
                    {int(roster.root_loop[0]): [packet]},
                    {packet.station: packer.open(packet)},
                )
            yield from self._forward(onward, last, packer, GATHERED, symbols)
        return {} if roster.depth[root] else found | {p.station: packer.open(p) for p in held[root]}

    def scatter(self, parcels: dict[int, Parcel]) -> Hops[dict[int, Parcel]]:
        """From the root's parcels, after a gather. The answer has one for each station."""
        roster, packer = self.roster, self._outward
        if len(roster.child_pairs) and not self._below:
            raise RzfError("a scatter answers a gather, and there has been none")
        packets = {station: packer.wrap(station, parcel) for station, parcel in parcels.items()}
        for parents, children, last in self._sweep(upward=False):
            if parents.outside:
                arrivals = yield wait_for(parents.outside)
                for pair in parents.outside:
                    packets |= {packet.station: packet for packet in self._packets(arrivals, pair)}
            pairs = children.pairs
            if len(roster.root_loop) and not len(parents.pairs):
                self._below[int(roster.root_loop[0])] = [
                    int(roster.neighbour_number[roster.root_loop[0]])
                ]
                pairs = np.union1d(pairs, roster.root_loop)
            onward = {
                pair: [packets[station] for station in self._below[pair] if station in packets]
                for pair in pairs.tolist()
            }
            yield from self._forward(onward, last, packer, SCATTERED)
        own = list(zip(roster.station_number.tolist(), roster.depth.tolist(), strict=True))
        for station in {station for station, _ in own} - set(packets):
            raise PeerError(f"the centre gave no parcel for station {station}")
        self._count_star([[packets[station]] if depth else [] for station, depth in own])
        apart = len(roster.root_loop)
        return {n: packer.open(packets[n]) if depth or apart else parcels[n] for n, depth in own}

    def sweep(self, request: TreeSweep) -> Hops[tuple[dict[int, Any], float]]:
        """The answer has what each station's step gave, and the seconds that the steps took."""
        roster, packer = self.roster, self._inward if request.inward else self._outward
        if sorted(request.steps) != sorted(roster.station_number.tolist()):
            raise RzfError("inward and outward are for one station; leave `vectorized` out")
        depths, gave, seconds = np.unique(roster.depth), dict[int, Any](), 0.0
        posted: dict[int, list[PackedParcel]] = {}  # by the receiver's pair
        last_read: tuple[PackedParcel, Parcel] | None = (
            None  # what is passed on as it came is read once
        )
        for depth, (before, after, last) in zip(
            depths[:: -1 if request.inward else 1], self._sweep(request.inward), strict=True
        ):
            arrivals = (yield wait_for(before.outside)) if before.outside else Arrivals({})
            posted |= {pair: self._packets(arrivals, pair) for pair in before.outside}
            came = {
                n: dict[int, Parcel]()
                for n in roster.station_number[roster.depth == depth].tolist()
            }
            for pair, own, other in self._ends(before.pairs):
                packet = posted.pop(pair)[0]
                if not (last_read and last_read[0].bodies is packet.bodies):
                    last_read = packet, packer.open(packet)
                came[own][other] = last_read[1]
            start = perf_counter()
            given = {own: request.steps[own](parcels) for own, parcels in came.items()}
            seconds += perf_counter() - start
            gave |= dict.fromkeys(given) if request.inward and depth else given
            onward = {}
            for pair, own, other in self._ends(after.pairs):
                parcel = given[own][other] if isinstance(given[own], dict) else given[own]
                same = last_read and parcel is last_read[1] and last_read[0]
                onward[pair] = [packer.relabel(own, same) if same else packer.wrap(own, parcel)]
            posted |= {int(roster.reverse_pair[pair]): packets for pair, packets in onward.items()}
            yield from self._forward(onward, last, packer, CHAINED)
        return gave, seconds

    def _ends(self, pairs: Array) -> Iterator[tuple[int, int, int]]:
        """Each pair, with the numbers of its station and of the neighbour."""
        own, others = (
            self.roster.station_number[self.roster.pair_station[pairs]],
            self.roster.neighbour_number[pairs],
        )
        return zip(pairs.tolist(), own.tolist(), others.tolist(), strict=True)

    @cached_property
    def _levels(self) -> list[tuple[LevelEdges, LevelEdges]]:
        """The edges up and down from each depth at which the group has a station."""
        roster = self.roster

        def edges(pairs: Array, depth: int) -> LevelEdges:
            own = pairs[roster.depth[roster.pair_station[pairs]] == depth]
            return LevelEdges(own, roster.external_pairs(own))

        return [
            (edges(roster.parent_pairs, d), edges(roster.child_pairs, d))
            for d in np.unique(roster.depth)
        ]

    def _sweep(self, upward: bool) -> Iterator[tuple[LevelEdges, LevelEdges, bool]]:
        """For each level: whom it waits for, whom it sends to, and whether it is the last."""
        levels = self._levels[::-1] if upward else self._levels
        for count, (up, down) in enumerate(levels, 1):
            yield (down, up, count == len(levels)) if upward else (up, down, count == len(levels))

    def _ending(self, hop: Hop, last: bool, way: int = CHAINED) -> Hop:
        hop.crossings, hop.ends_step = self.roster.tree_height * last, last
        hop.chained, hop.agreeing = way, self.agreeing
        return hop

    def _forward(
        self,
        packets: dict[int, list[PackedParcel]],
        last: bool,
        packer: ParcelPacker,
        way: int,
        symbols: bool = False,
    ) -> Hops[None]:
        """A message over each of these pairs. Those whose headers are of one class share a hop."""
        by_class: dict[Traffic, list[int]] = {}
        for pair in sorted(packets):
            by_class.setdefault(header_class(packets[pair]), []).append(pair)
        for count, (traffic, listed) in enumerate(by_class.items() or [(CLASSES[0], [])], 1):
            pairs = np.array(listed, int)
            sizes = np.array([self._inward.sizes(packets[pair]) for pair in listed], int)
            leaving = {
                pair: self._inward.join(packets[pair]) for pair in self.roster.external_pairs(pairs)
            }
            hop = Hop(pairs, tuple(sizes.T), (traffic, *CLASSES), leaving, header_parts=1)
            heads = [[packet.head for packet in packets[pair]] for pair in listed]
            hop.growth = pairs, partial(_growth, packer, heads)
            hop.carries_symbols = symbols
            yield self._ending(hop, last and count >= len(by_class), way)

    def _count_star(self, own: list[list[PackedParcel]]) -> None:
        sizes = np.array([self._inward.sizes(packets) for packets in own])
        self.star_bytes += messages.encoded_sizes(0, 0, list(sizes.T)) * (self.roster.depth > 0)

    def _packets(self, arrivals: Arrivals, pair: int) -> list[PackedParcel]:
        parts = [arrivals.part(pair, index) for index in range(1 + len(CLASSES))]
        return self._inward.split(parts, self.roster.neighbour_number[pair])

    def _reals(self, arrivals: Arrivals, pair: int, like: Array) -> Array:
        part = arrivals.part(pair, 0)
        if len(part) != like.nbytes:
            raise PeerError(
                f"station {self.roster.neighbour_number[pair]} sent a sum of the wrong size"
            )
        return np.frombuffer(part, "<f8").reshape(like.shape)

    def _check(self, sums: Array, pairs: Array) -> None:
        if not np.isfinite(sums).all():
            sender = self.roster.neighbour_number[pairs[np.nonzero(~np.isfinite(sums))[0][0]]]
            raise PeerError(f"station {sender} sent a sum that is not finite")


def _growth(packer: ParcelPacker, messages: list[list[list[Any]]]) -> Array:
    return np.stack(list(map(packer.growth, messages)), 2)
