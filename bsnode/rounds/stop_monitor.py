"""How the stopping rule's figures reach the root, and its verdict the stations.

Both ride as notes on the rounds' own messages, one level of the tree a round. A verdict names the
round in which it takes effect: the one by which it has reached the deepest station.
"""

import struct
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError
from bsnode.exchange.hop import NO_INDICES, Arrivals, Hop
from bsnode.exchange.roster import Roster
from bsnode.rounds.stopping import StoppingRule, StopVerdict

_FIGURES = struct.Struct("<4f")  # |r|^2, |d|^2, |x|^2, |s|^2
_VERDICT = struct.Struct("<BI")
_FLOAT32_MAX = 3e38


class _Riders(NamedTuple):
    """A hop's pairs, with the edges of the tree among them even where it has no message there."""

    pairs: Array
    own: Array | None  # where the hop's own are, unless they are all
    bare: list[int]  # pairs that leave the group with no part
    expects: list[int]


class _Climb(NamedTuple):
    """The edges on which figures go up."""

    pairs: Array
    children: Array  # of the edges inside the group
    parents: Array
    leaving: list[tuple[int, int]]  # pair, station
    arriving: list[int]  # pairs


class StopMonitor:
    """A group's part in the agreement, for one block."""

    def __init__(self, roster: Roster, judge: StoppingRule) -> None:
        self.roster = roster
        self.judge = judge
        self.verdict: tuple[StopVerdict, int] | None = None
        self._ignore_until = 0  # figures up to this round describe a method that was given up
        # A station's figures of round t are complete in round t + lag, and filed under that.
        self._lag = roster.tree_height - roster.depth
        self._sums = np.zeros((roster.tree_height + 2, len(roster.station_number), 4))
        ring, stations = np.arange(len(self._sums))[:, None], np.arange(len(roster.station_number))
        self._filed = (ring + self._lag) % len(ring) * len(stations) + stations  # for each round
        self._root = None if roster.depth.all() else int(roster.depth.argmin())
        self._from_parents = roster.external_pairs(roster.parent_pairs)
        self._climbs: dict[int, _Climb] = {}
        self._riders: dict[tuple[int, bool, bool], _Riders] = {}
        self._note_sizes: dict[tuple[int, int, int | None], Array] = {}

    def attach(self, hop: Hop, round_: int, up: bool, down: bool) -> None:
        """Put this round's notes on a hop, and pass on those that stay in the group."""
        roster, riders = self.roster, self._riders_of(hop, up, down)
        if riders.own is not None:
            sizes = np.zeros((len(hop.part_sizes), len(riders.pairs)), int)
            sizes[:, riders.own] = hop.part_sizes
            hop.part_sizes = tuple(sizes)
            hop.leaving.update(dict.fromkeys(riders.bare, ()))
        hop.pairs, hop.expects = riders.pairs, riders.expects
        climb, told, depth = self._climb(round_ if up else 0), NO_INDICES, None
        if len(climb.pairs):
            ready = self._sums[(round_ - 1) % len(self._sums)]
            figures = np.minimum(ready, _FLOAT32_MAX).astype("<f4")
            if len(climb.parents):
                sums = self._sums[round_ % len(self._sums)]
                np.add.at(sums, climb.parents, figures[climb.children].astype(float))
            hop.notes.update({pair: figures[own].tobytes() for pair, own in climb.leaving})
        if down and self.verdict:
            depth = round_ - 1 - (self.verdict[1] - roster.tree_height)
            told = roster.child_pairs[
                roster.depth[roster.pair_station[roster.child_pairs]] == depth
            ]
            hop.notes.update(
                dict.fromkeys(roster.external_pairs(told), _VERDICT.pack(*self.verdict))
            )
        key = id(riders), id(climb), depth
        if key not in self._note_sizes:
            self._note_sizes[key] = notes = np.zeros(len(riders.pairs), int)
            notes[np.searchsorted(riders.pairs, climb.pairs)] = _FIGURES.size
            notes[np.searchsorted(riders.pairs, told)] = _VERDICT.size
        hop.note_sizes = self._note_sizes[key]

    def read(self, arrivals: Arrivals, round_: int, up: bool, down: bool) -> None:
        """Take the notes that came from outside the group."""
        pair = 0
        try:
            for pair in self._climb(round_ if up else 0).arriving:
                figures = _FIGURES.unpack(arrivals.messages[pair][1])
                sane = [f if 0 <= f < _FLOAT32_MAX else _FLOAT32_MAX for f in figures]
                self._sums[round_ % len(self._sums), self.roster.pair_station[pair]] += sane
            for pair in self._from_parents if down else ():
                if note := arrivals.messages[pair][1]:
                    code, when = _VERDICT.unpack(note)
                    self.verdict = StopVerdict(code), when
        except (struct.error, TypeError, ValueError):
            sender = self.roster.neighbour_number[pair]
            raise PeerError(f"station {sender} sent stopping figures that cannot be read") from None

    def finish(self, round_: int, figures: Array) -> StopVerdict | None:
        """Take the stations' own figures, [L, 4]. The answer is the verdict that takes effect."""
        height, sums = self.roster.tree_height, self._sums
        sums.reshape(-1, 4)[self._filed[round_ % len(sums)]] = np.fmin(abs(figures), _FLOAT32_MAX)
        if self._root is not None and not self.verdict and round_ - height > self._ignore_until:
            verdict = self.judge.weigh(sums[round_ % len(sums), self._root].tolist())
            self.verdict = (verdict, round_ + height) if verdict else None
        if not self.verdict or self.verdict[1] != round_:
            return None
        verdict, self.verdict = self.verdict[0], None
        self._ignore_until = round_
        self.judge.can_hand_over = False
        self.judge.least.clear()
        return verdict

    def _climb(self, round_: int) -> _Climb:
        roster = self.roster
        round_ = min(
            round_, roster.tree_height + 1
        )  # from here on, every station has figures to send
        if round_ not in self._climbs:
            pairs = roster.parent_pairs[
                self._lag[roster.pair_station[roster.parent_pairs]] < round_ - 1
            ]
            inner = pairs[roster.neighbour_index[pairs] >= 0]
            self._climbs[round_] = _Climb(
                pairs,
                roster.pair_station[inner],
                roster.neighbour_index[inner],
                [(pair, roster.pair_station[pair]) for pair in roster.external_pairs(pairs)],
                roster.external_pairs(
                    roster.child_pairs[self._lag[roster.pair_station[roster.child_pairs]] < round_]
                ),
            )
        return self._climbs[round_]

    def _riders_of(self, hop: Hop, up: bool, down: bool) -> _Riders:
        roster, key = self.roster, (id(hop.pairs), up, down)  # a wiring keeps its pairs for good
        if key not in self._riders:
            sent = np.concatenate(
                [
                    roster.parent_pairs if up else NO_INDICES,
                    roster.child_pairs if down else NO_INDICES,
                ]
            )
            heard = np.concatenate(
                [
                    roster.child_pairs if up else NO_INDICES,
                    roster.parent_pairs if down else NO_INDICES,
                ]
            )
            bare = np.setdiff1d(sent, hop.pairs)
            pairs = np.union1d(hop.pairs, bare) if len(bare) else hop.pairs
            self._riders[key] = _Riders(
                pairs,
                np.searchsorted(pairs, hop.pairs) if len(bare) else None,
                roster.external_pairs(bare),
                sorted({*hop.expects, *roster.external_pairs(heard)}),
            )
        return self._riders[key]
