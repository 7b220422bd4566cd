"""How the stopping rule's figures go up the spanning tree, and how its verdict comes down.

Theory of operation
-------------------
After each round, every station has four *figures*: its parts of the squared norms that the
`StoppingRule` needs. They are those of the primal and the dual residual r and d, the transmitted
signal x and the users' symbols s. Their sums must reach the root.

A `Hop` is one exchange, in which stations send to their neighbours and wait for those to do the
same. To send the figures up and the verdict down at once would cost twice the tree's height in
hops, in every round. So both ride as *notes* on the round's own messages, and move one level of the
tree in each round.

With h the tree's height, a station's *lag* is h minus its depth. Its *files* are running sums of
figures in memory, one for each round. The figures of round t go so:

1. In round t, each station files its own figures under the round t + lag.
2. In each round, a station sends its parent what is filed under the round before. The parent adds
   that to what it has filed under this round. Its lag is one more, so both belong to the same t.
3. In round t + h, the root has the sums of round t, and judges them.
4. A verdict goes down one level in each round, and names the round in which it takes effect. That
   is t + 2 h, by when it has reached the deepest station. So all stations stop together.
   Or they all hand over to a safer method and go on, and the rule starts afresh on its figures.

A monitor does this for a group, which is the L stations that one process hosts. Figures between two
of them are rounded and counted as if they had travelled. An edge of the tree is named by a *pair*,
the index that the group's `Roster` gives to a station and one of its neighbours.

This runs in every round, so all index arrays are made once and then looked up.
"""

import struct
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import PeerError
from bsnode.exchange.hop import NO_INDICES, Arrivals, Hop
from bsnode.exchange.roster import Roster
from bsnode.rounds.stopping import StoppingRule, StopVerdict
from bsnode.wire.messages import NOTE_FIELD

FIGURE_COUNT = 4  # |r|^2, |d|^2, |x|^2, |s|^2
_FIGURES_NOTE = struct.Struct(f"<{FIGURE_COUNT}f")
_VERDICT_NOTE = struct.Struct("<BI")  # the fields of `_Decision`
_FLOAT32_MAX = 3e38  # a little less than the largest; it stands for any figure that has blown up


class _Decision(NamedTuple):
    """A verdict that is on its way down the tree."""

    verdict: StopVerdict
    effective_round: int


class _WidenedHop(NamedTuple):
    """A hop's pairs, with the edges of the tree added where it has no message of its own."""

    pairs: Array
    original_places: Array | None  # where the hop's own are among `pairs`; None if none was added
    added_external: list[int]  # the added pairs that lead to other daemons
    expects: list[int]


class _UpwardEdges(NamedTuple):
    """The edges over which figures go up in a round. At first, only deep stations have any."""

    pairs: Array  # of the group's stations that send, with their parents
    # The two ends of those edges that lie within the group, as stations' indices:
    children: Array
    parents: Array
    leaving: list[tuple[int, int]]  # the pair and the station of each of the others
    arriving: list[int]  # the pairs over which figures come from children at other daemons


class StopMonitor:
    """A group's part in the agreement on when to stop, for one block.

    In each round, `attach` and `read` are called around each hop that carries notes, and then
    `finish_round`. `up` says that a hop carries figures, and `down` that it carries verdicts.
    Exactly one hop of the round must be `up`, and one `down`. They may be the same.
    """

    def __init__(self, roster: Roster, rule: StoppingRule) -> None:
        self.roster = roster
        self.rule = rule
        self._decision: _Decision | None = None
        self._ignore_until = 0  # figures up to this round are from before a hand-over
        self._root: int | None = None  # its index, if it is in the group
        if roster.depth.min() == 0:
            self._root = int(roster.depth.argmin())
        self._external_parents = roster.external_pairs(roster.parent_pairs)
        self._lag = roster.tree_height - roster.depth

        # The files are a ring. What is filed under round t is at [t % ring size, station].
        # Round t uses h + 2 places: from t - 1, which is sent, to t + h, under which the root
        # files. A station's own figures overwrite the old sum, before its children's are added.
        station_count = len(roster.station_number)
        self._ring_size = roster.tree_height + 2
        self._files = np.zeros((self._ring_size, station_count, FIGURE_COUNT))
        # For each place in the ring, where the stations file that round's own figures. These are
        # indices into the first two axes as one, which NumPy follows faster than two arrays.
        filing_round = (np.arange(self._ring_size)[:, None] + self._lag) % self._ring_size
        self._filing_rows = filing_round * station_count + np.arange(station_count)

        self._upward_edges: dict[int, _UpwardEdges] = {}
        self._widened_hops: dict[tuple[int, bool, bool], _WidenedHop] = {}
        self._note_sizes: dict[tuple[int, int, int | None], Array] = {}

    def attach(self, hop: Hop, round_: int, up: bool, down: bool) -> None:
        """Put this round's notes on a hop, and deliver those that stay within the group.

        The hop is changed, so it must be a new one. Its array of `pairs` must outlive the monitor.
        """
        widened = self._widened(hop, up, down)
        if widened.original_places is not None:
            part_sizes = np.zeros((len(hop.part_sizes), len(widened.pairs)), int)
            part_sizes[:, widened.original_places] = hop.part_sizes
            hop.part_sizes = tuple(part_sizes)
            hop.leaving.update(dict.fromkeys(widened.added_external, ()))
        hop.pairs = widened.pairs
        hop.expects = widened.expects

        upward = self._edges_up(round_ if up else 0)  # none has figures in round 0
        if len(upward.pairs):
            self._send_figures(hop, round_, upward)
        verdict_depth = None
        verdict_pairs = NO_INDICES
        if down and self._decision:
            verdict_depth, verdict_pairs = self._send_verdict(hop, round_, self._decision)

        # The meter, which counts a hop's bytes, knows a repeat by the identity of its arrays. So
        # like hops get the same `note_sizes`. The caches keep both objects, so their ids last.
        key = (id(widened), id(upward), verdict_depth)
        if key not in self._note_sizes:
            note_sizes = np.zeros(len(widened.pairs), int)
            note_sizes[np.searchsorted(widened.pairs, upward.pairs)] = _FIGURES_NOTE.size
            note_sizes[np.searchsorted(widened.pairs, verdict_pairs)] = _VERDICT_NOTE.size
            self._note_sizes[key] = note_sizes
        hop.note_sizes = self._note_sizes[key]

    def read(self, arrivals: Arrivals, round_: int, up: bool, down: bool) -> None:
        """Take in the notes that a hop has brought from other daemons."""
        pair = 0
        try:
            if up:
                for pair in self._edges_up(round_).arriving:
                    figures = _FIGURES_NOTE.unpack(arrivals.messages[pair][NOTE_FIELD])
                    # A figure that is negative or NaN counts as blown up.
                    usable = [f if 0 <= f < _FLOAT32_MAX else _FLOAT32_MAX for f in figures]
                    self._files[round_ % self._ring_size, self.roster.pair_station[pair]] += usable
            if down:
                for pair in self._external_parents:
                    note = arrivals.messages[pair][NOTE_FIELD]
                    if note:
                        code, effective_round = _VERDICT_NOTE.unpack(note)
                        self._decision = _Decision(StopVerdict(code), effective_round)
        except (struct.error, TypeError, ValueError):
            sender = self.roster.neighbour_number[pair]
            raise PeerError(
                f"station {sender} sent stopping figures that cannot be read; "
                "do all daemons run the same version?"
            ) from None

    def finish_round(self, round_: int, figures: Array) -> StopVerdict | None:
        """File the stations' own figures [L, 4], and return any verdict that takes effect now."""
        height = self.roster.tree_height
        place = round_ % self._ring_size
        usable = np.fmin(abs(figures), _FLOAT32_MAX)  # fmin replaces a NaN too
        self._files.reshape(-1, FIGURE_COUNT)[self._filing_rows[place]] = usable

        judged_round = round_ - height
        if self._root is not None and not self._decision and judged_round > self._ignore_until:
            verdict = self.rule.judge(self._files[place, self._root].tolist())
            if verdict:
                self._decision = _Decision(verdict, effective_round=round_ + height)

        decision = self._decision
        if not decision or decision.effective_round != round_:
            return None
        self._decision = None
        self._ignore_until = round_
        self.rule.restart()
        return decision.verdict

    def _send_figures(self, hop: Hop, round_: int, upward: _UpwardEdges) -> None:
        """Pass what is filed under the last round to the parents, in single precision."""
        complete = self._files[(round_ - 1) % self._ring_size]
        figures = np.minimum(complete, _FLOAT32_MAX).astype("<f4")
        if len(upward.parents):
            current = self._files[round_ % self._ring_size]
            np.add.at(current, upward.parents, figures[upward.children].astype(float))
        for pair, station in upward.leaving:
            hop.notes[pair] = figures[station].tobytes()

    def _send_verdict(self, hop: Hop, round_: int, decision: _Decision) -> tuple[int, Array]:
        """Pass a verdict one level down. Return the depth that sends it, and its pairs."""
        roster = self.roster
        decision_round = decision.effective_round - roster.tree_height
        depth = round_ - decision_round - 1
        child_pairs = roster.child_pairs
        pairs = child_pairs[roster.depth[roster.pair_station[child_pairs]] == depth]
        for pair in roster.external_pairs(pairs):
            hop.notes[pair] = _VERDICT_NOTE.pack(*decision)
        return depth, pairs

    def _edges_up(self, round_: int) -> _UpwardEdges:
        """Return the edges over which figures go up in this round."""
        roster = self.roster
        round_ = min(round_, roster.tree_height + 1)  # from here on, every station has figures
        if round_ not in self._upward_edges:
            # A station's first figures are filed under 1 + lag, and sent in the round after.
            # Its children's lag is one less.
            sends = round_ >= self._lag + 2
            receives = round_ >= self._lag + 1
            pairs = roster.parent_pairs[sends[roster.pair_station[roster.parent_pairs]]]
            child_pairs = roster.child_pairs[receives[roster.pair_station[roster.child_pairs]]]
            internal = pairs[roster.neighbour_index[pairs] >= 0]
            external = roster.external_pairs(pairs)
            self._upward_edges[round_] = _UpwardEdges(
                pairs,
                children=roster.pair_station[internal],
                parents=roster.neighbour_index[internal],
                leaving=[(pair, roster.pair_station[pair]) for pair in external],
                arriving=roster.external_pairs(child_pairs),
            )
        return self._upward_edges[round_]

    def _widened(self, hop: Hop, up: bool, down: bool) -> _WidenedHop:
        """Return a hop's pairs with the edges that notes need, in one direction or in both."""
        # A router makes this array once, in the `Wiring` that lists who sends to whom in the hop.
        # It keeps it for the whole run, so no other array can get its id.
        key = (id(hop.pairs), up, down)
        if key in self._widened_hops:
            return self._widened_hops[key]

        roster = self.roster
        sending = [NO_INDICES]
        receiving = [NO_INDICES]
        if up:
            sending.append(roster.parent_pairs)
            receiving.append(roster.child_pairs)
        if down:
            sending.append(roster.child_pairs)
            receiving.append(roster.parent_pairs)

        added = np.setdiff1d(np.concatenate(sending), hop.pairs)
        pairs = hop.pairs
        original_places = None
        if len(added):
            pairs = np.union1d(hop.pairs, added)
            original_places = np.searchsorted(pairs, hop.pairs)
        expects = sorted({*hop.expects, *roster.external_pairs(np.concatenate(receiving))})
        widened = _WidenedHop(pairs, original_places, roster.external_pairs(added), expects)
        self._widened_hops[key] = widened
        return widened
