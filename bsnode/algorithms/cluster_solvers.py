"""The traffic of a user-centric scheme: CSI goes to solvers, and their answers come back.

With `direct` routing every station solves for its own users, and else only each user's anchor.
A pair here is a member of a cluster, and a station that solves for it.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import Members, stream_keys, user_and_antenna
from bsnode.algorithms.requests import Asking, Delivered, Form, Message, Pair, Send, Traffic
from bsnode.algorithms.site import Site


class ClusterProblem(NamedTuple):
    """The streams of one cluster, at a solver. Lists have an entry for each member."""

    pairs: list[Pair]
    members: Members
    h: Array  # [B, heeded streams, the cluster's antennas]
    e: Array  # [heeded streams, the cluster's streams], columns of the identity
    rows: list[Array]  # of h, in the order in which the member sent them
    columns: list[slice]  # of h


class SideInformation(NamedTuple):
    """What a member sends beside its CSI, and the shape in which its solver awaits that."""

    form: Form
    traffic: Traffic
    array: Callable[[Pair], Array]
    shape: Callable[[Pair], tuple[int, ...]]


# From a job to each member's [B, streams, width], and a real number for each stream, or none.
Solve = Callable[[ClusterProblem], tuple[list[Array], Array]]


class ClusterSolvers:
    def __init__(self, site: Site, direct: bool, partial: bool, traffic: Traffic) -> None:
        """With `partial`, a column heeds only users that share a station with its own."""
        assert site.around
        self.site, self.around, self.direct, self.traffic = site, site.around, direct, traffic
        self.own, self.partial = dict(site.each), partial
        self.index = {station: i for i, station in enumerate(self.own)}
        listed: dict[Pair, dict[Members, list[int]]] = {}
        keys, users = stream_keys(site.users, site.antennas).tolist(), site.users.tolist()
        ends = [0, *np.cumsum(site.antennas).tolist()]
        for station, own in site.each:
            for link, user in enumerate(users[own], own.start):
                members, anchor = site.around.clusters[user], site.around.anchors[user]
                pairs = {(station, solver) for solver in (members if direct else [anchor])}
                if direct or anchor == station:
                    pairs |= {(member, station) for member in members if member not in self.own}
                for pair in pairs:
                    streams = listed.setdefault(pair, {}).setdefault(members, [])
                    streams += keys[ends[link] : ends[link + 1]]
        # Each cluster's streams. Both ends go through their common clusters in the same order.
        self.jobs = {pair: dict(sorted(jobs.items())) for pair, jobs in sorted(listed.items())}
        self.streams = {pair: np.concatenate([*jobs.values()]) for pair, jobs in self.jobs.items()}
        self.outgoing = [pair for pair in self.jobs if pair[0] in self.own]
        lists = self.around.served if partial else self.around.heard
        self.heeded = {
            members: np.unique(np.concatenate([lists[member] for member in members]))
            for members in set().union(*listed.values())
        }
        self.sent = {pair: self.around.heard[pair[0]] for pair in self.jobs}  # whose CSI travels
        for pair, heard in self.sent.items() if partial else ():
            wanted = [among(heard, self.heeded[members]) for members in self.jobs[pair]]
            self.sent[pair] = heard[np.any(wanted, 0)]

    def places(self, pair: Pair) -> tuple[Array, Array]:
        """Of the pair's streams on the axes U and M, where its member is one of these stations."""
        own, (users, antennas) = self.own[pair[0]], user_and_antenna(self.streams[pair])
        return own.start + np.searchsorted(self.site.users[own], users), antennas

    def collect(self, csi: Array, extra: SideInformation, rounds_own: bool) -> Asking[Delivered]:
        """`csi` [stations, B, V, N] goes to the solvers, with an `extra` array."""
        alike, kept, rounded = dict[tuple[int, bytes], Message](), Delivered(), self.site.rounded
        for pair in self.outgoing:
            (member, solver), more = pair, extra.array(pair)
            if (key := (member, self.sent[pair].tobytes() + more.tobytes())) not in alike:
                rows = np.searchsorted(self.around.heard[member], self.sent[pair])
                alike[key] = Message(member, [], [csi[self.index[member]][:, rows], more])
            if member != solver:
                alike[key].receivers.append(solver)
            else:
                arrays = alike[key].arrays
                kept[pair] = [*map(rounded, arrays, ("csi", extra.form))] if rounds_own else arrays
        batch, antennas = csi.shape[1], self.around.antennas
        awaited = {
            (m, s): [(batch, len(self.sent[m, s]), antennas[m]), extra.shape((m, s))]
            for m, s in self.jobs
            if s in self.own and m != s
        }
        messages, part = list(alike.values()), (extra.form, extra.traffic)
        return kept | (yield from Send((("csi", self.traffic), part), messages, dict(awaited)))

    def answer(
        self, solve: Solve, arrived: Delivered, widths: Mapping[int, int], like: Array, reals: bool
    ) -> Asking[tuple[Array, Array]]:
        """Solve each job. The answer is [B, U, M, width], for `like` [stations, B, ..., width],
        and the reals [U, M]."""
        found, batch = dict[Pair, list[tuple[Array, Array]]](), like.shape[1]
        # Under direct routing a cluster's members hold the same numbers, so those here solve once.
        solved: dict[Members, tuple[list[Array], Array]] = {}
        for solver in self.own:
            for members, streams in self.jobs.get((solver, solver), {}).items():
                if not (self.direct and members in solved):
                    solved[members] = solve(self._job(solver, members, streams, arrived))
                parts, numbers = solved[members]
                for pair, part in zip(((m, solver) for m in members), parts, strict=True):
                    if pair[0] == solver or not self.direct:
                        found.setdefault(pair, []).append((part, numbers[: len(streams) * reals]))
        answers: Delivered = {
            pair: [*map(np.concatenate, zip(*own, strict=True), (1, 0))]
            for pair, own in found.items()
        }
        if not self.direct:
            counts = {(m, s): len(self.streams[m, s]) for m, s in self.outgoing if m != s}
            returned = yield from Send(
                (("values", self.traffic), ("reals", self.traffic)),
                [Message(s, [m], answers.pop((m, s))) for m, s in list(answers) if m != s],
                {(s, m): [(batch, c, widths[m]), (c * reals,)] for (m, s), c in counts.items()},
            )
            answers |= {(m, s): arrays for (s, m), arrays in returned.items()}
        numbers = np.zeros(self.site.real.shape)
        values = np.zeros((batch, *numbers.shape, like.shape[-1]), complex)
        for pair, (part, own) in answers.items():
            at = self.places(pair)
            values[:, *at, : part.shape[2]], numbers[at] = part, own if reals else 0
        return values, numbers

    def _job(
        self, solver: int, members: Members, streams: list[int], arrived: Delivered
    ) -> ClusterProblem:
        pairs, heeded, rows = [(member, solver) for member in members], self.heeded[members], []
        ends = np.cumsum([0, *(self.around.antennas[member] for member in members)]).tolist()
        h = np.zeros((len(arrived[pairs[0]][0]), len(heeded), ends[-1]), complex)
        for pair, (a, b) in zip(pairs, pairwise(ends), strict=True):
            wanted = among(self.sent[pair], heeded) if self.partial else slice(None)
            rows.append(np.searchsorted(heeded, self.sent[pair][wanted]))
            h[:, rows[-1], a:b] = arrived[pair][0][:, wanted]
        e = (heeded[:, None] == streams).astype(complex)
        return ClusterProblem(pairs, members, h, e, rows, [*map(slice, ends, ends[1:])])


def among(keys: Array, others: Array) -> Array:
    """As `np.isin` for sorted `others`, and several times faster on short arrays."""
    return np.asarray(others.take(np.searchsorted(others, keys), mode="clip") == keys)
