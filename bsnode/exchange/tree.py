"""Serves the requests that follow the spanning tree: `Reduce`, `Gather`, `Scatter` and `TreeSweep`.

Theory of operation
-------------------
Each connected part of the network has a spanning tree, whose root is the centre. This module works
for a group: those stations of the part that one process hosts, which may lie anywhere in the tree.
An edge of the tree is named by a *pair*, the index that the group's `Roster` gives to a station and
one of its neighbours.

All requests are made of *passes*, up to the root or down from it. A reduction is a pass up and then
one down, a gather goes up, a scatter down, and a sweep either way.

A pass is one step of the protocol, so all of its messages have the same step number. The group
takes it one level of depth at a time. The stations of a level first wait for the messages that come
from other daemons, with a hop that sends nothing. Then they send, with a hop that waits for
nothing. Only the group's last level ends the step. What goes from one station of the group to
another is handed over in memory, but is in the hop all the same, to be counted.

A reduction carries exact reals. The others carry *parcels*, which are sets of arrays in the run's
codec. The module `parcels` has their format.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Parcel, Reduce, Traffic, TreeSweep
from bsnode.errors import PeerError, RzfError
from bsnode.exchange.hop import Arrivals, ContentIds, Hop, HopGrowth, Hops, wait_for
from bsnode.exchange.parcels import (
    PARCEL_CLASSES,
    PART_COUNT,
    Head,
    PackedParcel,
    ParcelPacker,
    header_class,
)
from bsnode.exchange.roster import Roster
from bsnode.wire.array_coder import ArrayCoder
from bsnode.wire.growth import Growth
from bsnode.wire.messages import Part, encoded_sizes
from bsnode.wire.reports import CHAINED, GATHERED, SCATTERED

ParcelsByPair = dict[int, list[PackedParcel]]  # the content of the message over each pair


class LevelEdges(NamedTuple):
    """The edges from the group's stations of one depth to their parents, or to their children."""

    pairs: Array
    external: list[int]  # those of the pairs whose neighbour is at another daemon


class _Level(NamedTuple):
    """The group's stations of one depth, in a pass of one direction."""

    depth: int
    incoming: LevelEdges  # to the stations that they wait for
    outgoing: LevelEdges  # to the stations that they send to
    is_last: bool  # of the group's levels in this pass


class TreeExchange:
    """A group's traffic along the spanning tree."""

    def __init__(self, roster: Roster, coder: ArrayCoder, reduces_at_switch: bool) -> None:
        """With `reduces_at_switch`, a centre at a switch does the reductions too."""
        self.roster = roster
        self._reduces_at_switch = reduces_at_switch
        # [L] the bytes of each station's own parcels, had they gone straight to the root and back.
        self.star_bytes = np.zeros(len(roster.station_number), int)
        self.agreeing = False  # set while the stations agree on power, to mark those hops
        self._coder = coder
        self._inward = ParcelPacker(coder, inward=True)
        self._outward = ParcelPacker(coder, inward=False)
        # For the pair to each child, the stations whose parcels came that way in the last gather.
        self._stations_below: dict[int, list[int]] = {}

    # Reductions.

    def reduce(self, request: Reduce) -> Hops[Array]:
        """Return the combination [...] of all stations' values, from the group's [L, ...].

        A station combines its children's results with its own values, in the order of their
        numbers. So the result does not depend on which daemon hosts which station.
        """
        roster = self.roster
        totals = np.array(request.values, "<f8")
        growth = self._coder.growth(totals.shape[1:], "reals", request.traffic, totals[0].nbytes)

        for level in self._levels_upward:
            children = level.incoming
            if len(children.pairs):
                child_stations = roster.neighbour_index[children.pairs]
                child_totals = totals[child_stations]
                if children.external:
                    arrivals = yield wait_for(children.external)
                    child_totals[child_stations < 0] = [
                        self._read_total(arrivals, pair, totals[0]) for pair in children.external
                    ]
                self._check_finite(child_totals, children.pairs)
                request.combine.at(totals, roster.pair_station[children.pairs], child_totals)
            yield self._hop_with_totals(level, totals, request.traffic, growth)

        # The result is at the root. If that is elsewhere, the first level gets it from a parent.
        totals[:] = totals[roster.depth.argmin()]
        for level in self._levels_downward:
            parents = level.incoming
            if parents.external:
                arrivals = yield wait_for(parents.external)
                totals[:] = self._read_total(arrivals, parents.external[0], totals[0])
                self._check_finite(totals[:1], np.array(parents.external))
            yield self._hop_with_totals(level, totals, request.traffic, growth)
        total: Array = totals[0]
        return total

    def _hop_with_totals(
        self, level: _Level, totals: Array, traffic: Traffic, growth: Growth
    ) -> Hop:
        """Return the hop in which each station of a level sends its row of `totals` [L, ...]."""
        pairs = level.outgoing.pairs
        if level.depth == 0 and self._reduces_at_switch:
            # If the root stands in for a centre at a switch, its own figures travel too.
            pairs = np.union1d(pairs, self.roster.root_loop)
        leaving: dict[int, Sequence[Part]] = {}
        for pair in level.outgoing.external:
            leaving[pair] = [totals[self.roster.pair_station[pair]].tobytes()]
        sizes = np.full(len(pairs), totals[0].nbytes)
        hop = Hop(pairs, (sizes,), (traffic,), leaving)
        hop.content_ids = ContentIds(pairs, ids=sizes)  # all of a station's messages are the same
        hop.growth = HopGrowth(pairs, partial(np.reshape, growth, (1, 2, 1)))
        self._mark(hop, level.is_last, CHAINED)
        return hop

    def _read_total(self, arrivals: Arrivals, pair: int, like: Array) -> Array:
        """Return the reals that came over a pair, in the shape of `like`."""
        part = arrivals.part(pair, 0)
        if len(part) != like.nbytes:
            sender = self.roster.neighbour_number[pair]
            raise PeerError(
                f"station {sender} sent a sum of the wrong size: {len(part) // 8} numbers, where "
                f"the shape {list(like.shape)} is wanted; "
                "all stations must reduce arrays of one shape"
            )
        return np.frombuffer(part, "<f8").reshape(like.shape)

    def _check_finite(self, totals: Array, pairs: Array) -> None:
        """Raise `PeerError` unless the totals [n, ...] that came over these pairs are finite."""
        if not np.isfinite(totals).all():
            first_bad = np.nonzero(~np.isfinite(totals))[0][0]
            sender = self.roster.neighbour_number[pairs[first_bad]]
            raise PeerError(f"station {sender} sent a sum that is not finite")

    # Gathers and scatters.

    def gather(self, parcels: dict[int, Parcel], symbols: bool) -> Hops[dict[int, Parcel]]:
        """Carry a parcel from each station, by number, to the root.

        Return the parcels of all stations of the tree if the root is in the group, and else none.
        `symbols` says that the parcels' data are users' symbols.
        """
        roster = self.roster
        packer = self._inward
        numbers = roster.station_number.tolist()
        if sorted(parcels) != sorted(numbers):
            raise RzfError("in a gather, each station must give one parcel, under its own number")

        # What each station has to pass on. The root's own parcel does not travel.
        collected: list[list[PackedParcel]] = []
        for number, depth in zip(numbers, roster.depth.tolist(), strict=True):
            if depth == 0:
                collected.append([])
            else:
                collected.append([packer.pack(number, parcels[number])])
        self._count_star_bytes(collected)
        top = int(roster.depth.argmin())  # the root, if it is in the group
        gathered = {numbers[top]: parcels[numbers[top]]}

        for level in self._levels_upward:
            from_outside = yield from self._receive_parcels(level)
            for pair in level.incoming.pairs.tolist():
                child = roster.neighbour_index[pair]
                arrived = collected[child] if child >= 0 else from_outside[pair]
                self._stations_below[pair] = [packed.station for packed in arrived]
                collected[roster.pair_station[pair]] += arrived

            outgoing: ParcelsByPair = {}
            for pair in level.outgoing.pairs.tolist():
                outgoing[pair] = collected[roster.pair_station[pair]]
            if level.is_last and len(roster.root_loop):
                # The root stands in for a centre at a switch, so its parcel travels after all.
                root_parcel = packer.pack(numbers[top], parcels[numbers[top]])
                outgoing = {int(roster.root_loop[0]): [root_parcel]}
                gathered = {numbers[top]: packer.unpack(root_parcel)}
            yield from self._send_parcels(outgoing, level.is_last, packer, GATHERED, symbols)

        if roster.depth[top] > 0:
            return {}
        for packed in collected[top]:
            gathered[packed.station] = packer.unpack(packed)
        return gathered

    def scatter(self, parcels: dict[int, Parcel]) -> Hops[dict[int, Parcel]]:
        """Carry the root's parcels to their stations, and return those of the group's, by number.

        `parcels` is empty unless the root is in the group. Each takes the way by which its
        station's parcel came in the last gather.
        """
        roster = self.roster
        packer = self._outward
        if len(roster.child_pairs) and not self._stations_below:
            raise RzfError("a scatter answers a gather, and there has been none; gather first")
        packed_for = {station: packer.pack(station, parcel) for station, parcel in parcels.items()}
        root_is_looped = len(roster.root_loop) > 0

        for level in self._levels_downward:
            from_outside = yield from self._receive_parcels(level)
            for arrived in from_outside.values():
                for packed in arrived:
                    packed_for[packed.station] = packed

            pairs = level.outgoing.pairs
            if root_is_looped and level.depth == 0:
                loop = int(roster.root_loop[0])
                self._stations_below[loop] = [int(roster.neighbour_number[loop])]
                pairs = np.union1d(pairs, roster.root_loop)
            outgoing: ParcelsByPair = {}
            for pair in pairs.tolist():
                below = self._stations_below[pair]
                outgoing[pair] = [packed_for[station] for station in below if station in packed_for]
            yield from self._send_parcels(outgoing, level.is_last, packer, SCATTERED)

        depth_of = dict(zip(roster.station_number.tolist(), roster.depth.tolist(), strict=True))
        unanswered = depth_of.keys() - packed_for.keys()
        if unanswered:
            raise PeerError(
                f"the centre gave no parcel for station {min(unanswered)}; "
                "a scatter needs one for every station"
            )
        self._count_star_bytes(
            [[packed_for[station]] if depth else [] for station, depth in depth_of.items()]
        )
        delivered = {}
        for station, depth in depth_of.items():
            if depth > 0 or root_is_looped:
                delivered[station] = packer.unpack(packed_for[station])
            else:
                delivered[station] = parcels[station]  # it has not travelled, so it is not rounded
        return delivered

    def _count_star_bytes(self, parcels_by_station: list[list[PackedParcel]]) -> None:
        """Add to `star_bytes` a message with each station's parcels, but for the root's."""
        sizes = np.array([self._inward.part_sizes(parcels) for parcels in parcels_by_station])
        message_bytes = encoded_sizes(step=0, notes=0, parts=list(sizes.T))
        self.star_bytes += np.where(self.roster.depth > 0, message_bytes, 0)

    # Sweeps.

    def sweep(self, request: TreeSweep) -> Hops[tuple[dict[int, Any], float]]:
        """Pass along the tree, calling each station's step on the parcels of those before it.

        Return what each station's step gave, by number, and the seconds that the steps took. In an
        inward sweep only the root's result is kept, and the others are None.
        """
        roster = self.roster
        if sorted(request.steps) != sorted(roster.station_number.tolist()):
            raise RzfError(
                "inward and outward are for one station; leave `vectorized` out of the contract"
            )
        packer = self._inward if request.inward else self._outward
        levels = self._levels_upward if request.inward else self._levels_downward
        relay = _Relay(packer)
        mailbox: ParcelsByPair = {}  # by the receiver's pair
        results: dict[int, Any] = {}
        compute_seconds = 0.0

        for level in levels:
            mailbox |= yield from self._receive_parcels(level)
            stations = roster.station_number[roster.depth == level.depth].tolist()
            arrived: dict[int, dict[int, Parcel]] = {station: {} for station in stations}
            for pair, station, neighbour in self._with_numbers(level.incoming.pairs):
                arrived[station][neighbour] = relay.unpack(mailbox.pop(pair)[0])

            start = perf_counter()
            outputs = {station: request.steps[station](arrived[station]) for station in stations}
            compute_seconds += perf_counter() - start
            if request.inward and level.depth > 0:
                results |= dict.fromkeys(outputs)
            else:
                results |= outputs

            outgoing: ParcelsByPair = {}
            for pair, station, neighbour in self._with_numbers(level.outgoing.pairs):
                parcel = outputs[station]
                if isinstance(parcel, dict):  # the step gave one for each neighbour
                    if neighbour not in parcel:
                        raise RzfError(
                            f"the step of station {station} gave parcels for {list(parcel)}, "
                            f"but must give one for station {neighbour}"
                        )
                    parcel = parcel[neighbour]
                outgoing[pair] = [relay.pack(station, parcel)]
                receiver_pair = int(roster.reverse_pair[pair])
                if receiver_pair >= 0:
                    mailbox[receiver_pair] = outgoing[pair]
            yield from self._send_parcels(outgoing, level.is_last, packer, CHAINED)
        return results, compute_seconds

    def _with_numbers(self, pairs: Array) -> Iterator[tuple[int, int, int]]:
        """Yield each pair with the numbers of its station and of the neighbour."""
        stations = self.roster.station_number[self.roster.pair_station[pairs]]
        neighbours = self.roster.neighbour_number[pairs]
        return zip(pairs.tolist(), stations.tolist(), neighbours.tolist(), strict=True)

    # The two halves of a level's work with parcels.

    def _receive_parcels(self, level: _Level) -> Hops[ParcelsByPair]:
        """Wait for a level's messages from other daemons, and return their parcels."""
        pairs = level.incoming.external
        if not pairs:
            return {}
        arrivals = yield wait_for(pairs)
        parcels = {}
        for pair in pairs:
            parts = [arrivals.part(pair, index) for index in range(PART_COUNT)]
            parcels[pair] = self._inward.split(parts, self.roster.neighbour_number[pair])
        return parcels

    def _send_parcels(
        self,
        outgoing: ParcelsByPair,
        ends_pass: bool,
        packer: ParcelPacker,
        chained: int,
        symbols: bool = False,
    ) -> Hops[None]:
        """Send a message over each of these pairs.

        A hop counts all of its headers to one class of traffic, so there is a hop for each class
        that occurs. With no message there is still one hop, which may have to end the step.
        """
        pairs_by_class: dict[Traffic, list[int]] = {}
        for pair in sorted(outgoing):
            pairs_by_class.setdefault(header_class(outgoing[pair]), []).append(pair)
        if not pairs_by_class:
            pairs_by_class["channel"] = []

        for count, (traffic, pair_list) in enumerate(pairs_by_class.items(), 1):
            pairs = np.array(pair_list, int)
            sizes = np.array([packer.part_sizes(outgoing[pair]) for pair in pair_list], int)
            leaving = {}
            for pair in self.roster.external_pairs(pairs):
                leaving[pair] = packer.join(outgoing[pair])
            heads = []  # kept in place of the parcels, whose bytes may be large
            for pair in pair_list:
                heads.append([packed.head for packed in outgoing[pair]])

            hop = Hop(pairs, tuple(sizes.T), (traffic, *PARCEL_CLASSES), leaving, header_parts=1)
            hop.growth = HopGrowth(pairs, partial(_parcel_growth, packer, heads))
            hop.carries_symbols = symbols
            self._mark(hop, ends_pass and count == len(pairs_by_class), chained)
            yield hop

    # Passes.

    def _mark(self, hop: Hop, ends_pass: bool, chained: int) -> None:
        """Mark a hop as part of a pass. The last one accounts for the whole height of the tree."""
        hop.ends_step = ends_pass
        hop.crossings = self.roster.tree_height if ends_pass else 0
        hop.chained = chained
        hop.agreeing = self.agreeing

    @cached_property
    def _levels_downward(self) -> list[_Level]:
        """The depths at which the group has a station, from the root down."""
        roster = self.roster
        depths = np.unique(roster.depth).tolist()

        def edges(pairs: Array, depth: int) -> LevelEdges:
            level_pairs = pairs[roster.depth[roster.pair_station[pairs]] == depth]
            return LevelEdges(level_pairs, roster.external_pairs(level_pairs))

        return [
            _Level(
                depth,
                incoming=edges(roster.parent_pairs, depth),
                outgoing=edges(roster.child_pairs, depth),
                is_last=depth == depths[-1],
            )
            for depth in depths
        ]

    @cached_property
    def _levels_upward(self) -> list[_Level]:
        """The same levels, from the deepest up."""
        top = self._levels_downward[0]
        return [
            _Level(level.depth, level.outgoing, level.incoming, is_last=level is top)
            for level in reversed(self._levels_downward)
        ]


class _Relay:
    """Packs and unpacks for a sweep, and remembers the last parcel that it has unpacked.

    A station often passes on the very parcel that it got. That is then not encoded again, and the
    next station of the group need not decode it again.
    """

    def __init__(self, packer: ParcelPacker) -> None:
        self._packer = packer
        self._packed: PackedParcel | None = None
        self._parcel = Parcel()

    def unpack(self, packed: PackedParcel) -> Parcel:
        if self._packed is None or packed.bodies is not self._packed.bodies:
            self._parcel = self._packer.unpack(packed)
            self._packed = packed
        return self._parcel

    def pack(self, station: int, parcel: Parcel) -> PackedParcel:
        if self._packed is not None and parcel is self._parcel:
            return self._packer.relabel(station, self._packed)
        return self._packer.pack(station, parcel)


def _parcel_growth(packer: ParcelPacker, heads_by_message: list[list[Head]]) -> Array:
    """Return the growth [parts, 2, messages] of the messages with these parcels' heads."""
    return np.stack([packer.growth(heads) for heads in heads_by_message], 2)
