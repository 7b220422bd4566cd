"""The messages of a user-centric scheme: CSI goes to solvers, and their answers come back.

A user's cluster is the set of stations that serve it, which are the cluster's members. The user's
column of the precoder is found from the CSI of all members, by a solver. With `direct` routing,
every member solves for itself. Otherwise only the user's anchor does, and sends each member its
part. Users with the same cluster are solved together, as one `ClusterProblem`.

Theory of operation. All bookkeeping is by pair (member, solver), and a station that solves for
itself is a pair too. Both ends of a pair work out the same tables from the network's layout, so
no message needs to say what it holds. A scheme then calls:

1. `collect`, in which each member sends its solvers its CSI, in one hop.
2. `solve_and_return`, in which each solver puts its problems together, and calls the scheme's own
   function on each. Without direct routing, the results go back in one more hop.

Streams are named by their keys (see `neighbourhood.py`). A problem heeds some streams: those whose
channels enter it, so that its columns avoid disturbing them. "Hosted" stations are those of the
site, for which this object acts.

Axes: B is the batch, M a user's antennas, N a station's antennas, and V the streams that a station
hears. U is the site's links, each a hosted station and a user that it serves. So a user of two
hosted stations is there twice.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import Members, stream_keys, user_and_antenna
from bsnode.algorithms.processor import Charge, Processor
from bsnode.algorithms.requests import Asking, Delivered, Form, Message, Pair, Send, Traffic
from bsnode.algorithms.site import Site


class ClusterProblem(NamedTuple):
    """What a solver has for the users of one cluster. Each list has an entry for each member."""

    pairs: list[Pair]  # (member, solver)
    members: Members
    h: Array  # [B, heeded streams, the cluster's antennas], 0 where a member hears nothing
    e: Array  # [heeded streams, the cluster's streams]: the identity's columns for its streams
    rows: list[Array]  # the rows of h that the member sent, in the order in which it sent them
    columns: list[slice]  # the member's antennas, as columns of h
    processor: Processor  # the solver's


class ClusterSolution(NamedTuple):
    """What a scheme finds for a `ClusterProblem`.

    A member's width is how many numbers it gets for each stream: its N for weights, or its V for
    the vectors u of `team.py`. A stream's claim is the power that each member must set aside for
    it under the power rule, even one that spends less on it.
    """

    parts: list[Array]  # for each member, [B, the cluster's streams, that member's width]
    claims: Array  # [the cluster's streams], or empty if the scheme has none


class SideInformation(NamedTuple):
    """An array that a member sends to a solver beside its CSI."""

    form: Form
    traffic: Traffic
    array: Callable[[Pair], Array]  # what the pair's member sends
    shape: Callable[[Pair], tuple[int, ...]]  # the shape that the pair's solver awaits


class ClusterSolvers:
    """The messages to and from solvers, for the stations of one site. It serves a whole run.

    With `partial`, a problem heeds only the streams that its members serve. Otherwise it heeds all
    that they hear. `traffic` is the class of the CSI and of the answers.
    """

    def __init__(self, site: Site, direct: bool, partial: bool, traffic: Traffic) -> None:
        assert site.around
        self.site = site
        self.around = site.around
        self.direct = direct
        self.partial = partial
        self.traffic = traffic
        self.hosted = dict(site.each)  # each station's links, as a slice of the axis U
        self.station_index = {station: index for index, station in enumerate(self.hosted)}

        # For each pair: the clusters that the solver solves for the member, with their streams.
        self.clusters = self._clusters_by_pair()
        # For each pair: all those streams, cluster after cluster.
        self.streams = {
            pair: np.concatenate(list(clusters.values()))
            for pair, clusters in self.clusters.items()
        }
        self.outgoing = [pair for pair in self.clusters if pair[0] in self.hosted]
        # For each cluster: the streams that its problem heeds.
        self.heeded = self._heeded_by_cluster()
        # For each pair: the streams whose CSI travels.
        self.sent = {pair: self._streams_sent(pair) for pair in self.clusters}

    def _clusters_by_pair(self) -> dict[Pair, dict[Members, list[int]]]:
        site = self.site
        users = site.users.tolist()
        user_antennas = site.antennas  # [U]; the stations' are in `around.antennas`
        keys = stream_keys(site.users, user_antennas).tolist()
        bounds = [0, *np.cumsum(user_antennas).tolist()]  # of each link's keys
        by_pair: dict[Pair, dict[Members, list[int]]] = {}
        for station, links in site.each:
            for link in range(links.start, links.stop):
                members = self.around.clusters[users[link]]
                link_keys = keys[bounds[link] : bounds[link + 1]]
                for pair in self._pairs_for(station, users[link]):
                    by_pair.setdefault(pair, {}).setdefault(members, []).extend(link_keys)
        # Sorted, so that both ends of a pair go through their clusters in the same order.
        return {pair: dict(sorted(by_pair[pair].items())) for pair in sorted(by_pair)}

    def _pairs_for(self, station: int, user: int) -> list[Pair]:
        """Return the pairs that a hosted station enters in the tables for one of its users."""
        members = self.around.clusters[user]
        solvers = members if self.direct else (self.around.anchors[user],)
        pairs = [(station, solver) for solver in solvers]
        if station in solvers:
            # A hosted member enters its pair with this solver by itself.
            pairs += [(member, station) for member in members if member not in self.hosted]
        return pairs

    def _heeded_by_cluster(self) -> dict[Members, Array]:
        keys_by_station = self.around.served if self.partial else self.around.heard
        all_clusters = set().union(*self.clusters.values())
        heeded = {}
        for members in all_clusters:
            keys = np.concatenate([keys_by_station[member] for member in members])
            heeded[members] = np.unique(keys)
        return heeded

    def _streams_sent(self, pair: Pair) -> Array:
        """Return the streams that the member hears, and that one of the pair's problems heeds."""
        member, _ = pair
        heard = self.around.heard[member]
        if not self.partial:
            return heard
        is_heeded = [is_in_sorted(heard, self.heeded[members]) for members in self.clusters[pair]]
        return np.asarray(heard[np.any(is_heeded, 0)])

    def places(self, pair: Pair) -> tuple[Array, Array]:
        """Return where the pair's streams are on the axes U and M. Its member must be hosted."""
        member, _ = pair
        links = self.hosted[member]
        users, antennas = user_and_antenna(self.streams[pair])
        return links.start + np.searchsorted(self.site.users[links], users), antennas

    def collect(self, csi: Array, side: SideInformation, round_own: bool) -> Asking[Delivered]:
        """Send the hosted stations' `csi` [stations, B, V, N] to their solvers, with `side`.

        Return, for each pair with a hosted solver, the CSI [B, streams sent, N] and the side
        information. With `round_own`, the run's codec quantises a solver's own arrays as if they
        had travelled. Direct routing needs that. Without it each member would hold other numbers,
        and the solution that hosted members share would depend on which of them solves first.
        """
        # A member that has the same arrays for several solvers makes one message for them all.
        messages: dict[tuple[int, bytes], Message] = {}
        to_itself: Delivered = {}
        for pair in self.outgoing:
            member, solver = pair
            side_array = side.array(pair)
            content = member, self.sent[pair].tobytes() + side_array.tobytes()
            if content not in messages:
                rows = np.searchsorted(self.around.heard[member], self.sent[pair])
                member_csi = csi[self.station_index[member]][:, rows]
                messages[content] = Message(member, [], [member_csi, side_array])
            message = messages[content]
            if member != solver:
                message.receivers.append(solver)
            elif round_own:
                member_csi, side_array = message.arrays
                rounded = self.site.rounded
                to_itself[pair] = [rounded(member_csi, "csi"), rounded(side_array, side.form)]
            else:
                to_itself[pair] = message.arrays

        batch = csi.shape[1]
        awaited = {}
        for pair in self.clusters:
            member, solver = pair
            if solver in self.hosted and member != solver:
                csi_shape = batch, len(self.sent[pair]), self.around.antennas[member]
                awaited[pair] = [csi_shape, side.shape(pair)]

        arrived = yield from Send(
            parts=(("csi", self.traffic), (side.form, side.traffic)),
            messages=list(messages.values()),
            awaited=dict(awaited),
        )
        return to_itself | arrived

    def solve_and_return(
        self,
        solve: Callable[[ClusterProblem], ClusterSolution],
        collected: Delivered,
        *,
        batch: int,
        widths: Mapping[int, int],
        padded_width: int,
        with_claims: bool,
    ) -> Asking[tuple[Array, Array]]:
        """Solve the hosted solvers' problems, and bring each member its part of the solutions.

        `collected` is what `collect` returned. `widths` says, by member, how many numbers its part
        has for each stream. Return the hosted stations' parts as [B, U, M, padded_width], and the
        claims as [U, M]. Those travel only `with_claims`, and are otherwise 0.
        """
        answers = self._solve_all(solve, collected, with_claims)
        if not self.direct:
            answers = yield from self._return_to_members(answers, batch, widths, with_claims)

        is_real_antenna = self.site.real  # [U, M], false for padding
        all_claims = np.zeros(is_real_antenna.shape)
        all_parts = np.zeros((batch, *all_claims.shape, padded_width), complex)
        for pair, (part, claims) in answers.items():
            links, antennas = self.places(pair)
            all_parts[:, links, antennas, : part.shape[2]] = part
            if with_claims:
                all_claims[links, antennas] = claims
        return all_parts, all_claims

    def _solve_all(
        self,
        solve: Callable[[ClusterProblem], ClusterSolution],
        collected: Delivered,
        with_claims: bool,
    ) -> Delivered:
        """Return, by pair, the member's part [B, the pair's streams, width] and the claims."""
        parts: dict[Pair, list[Array]] = {}
        claims: dict[Pair, list[Array]] = {}
        solutions: dict[Members, ClusterSolution] = {}
        costs: dict[Members, list[Charge]] = {}
        for solver in self.hosted:
            processor = self.site.processor_of(solver)
            for members, streams in self.clusters.get((solver, solver), {}).items():
                # Under direct routing all members hold the same numbers, so those here solve once.
                # Each is charged for that all the same.
                if not (self.direct and members in solutions):
                    costs[members] = []
                    problem = self._problem(solver, members, streams, collected, costs[members])
                    solutions[members] = solve(problem)
                for _, work_class, multiply_adds in costs[members]:
                    processor.count(multiply_adds, work_class)
                solution = solutions[members]
                claim_count = len(streams) if with_claims else 0
                cluster_claims = solution.claims[:claim_count]
                for member, part in zip(members, solution.parts, strict=True):
                    if member == solver or not self.direct:
                        parts.setdefault((member, solver), []).append(part)
                        claims.setdefault((member, solver), []).append(cluster_claims)
        return {
            pair: [np.concatenate(parts[pair], 1), np.concatenate(claims[pair])] for pair in parts
        }

    def _return_to_members(
        self, answers: Delivered, batch: int, widths: Mapping[int, int], with_claims: bool
    ) -> Asking[Delivered]:
        """Send the solvers' answers to their members, and return those for hosted members."""
        for_hosted: Delivered = {}
        messages = []
        for (member, solver), arrays in answers.items():
            if member == solver:
                for_hosted[member, solver] = arrays
            else:
                messages.append(Message(solver, [member], arrays))

        awaited = {}
        for member, solver in self.outgoing:
            if member != solver:
                streams = len(self.streams[member, solver])
                claim_count = streams if with_claims else 0
                awaited[solver, member] = [(batch, streams, widths[member]), (claim_count,)]

        arrived = yield from Send(
            parts=(("values", self.traffic), ("reals", self.traffic)),
            messages=messages,
            awaited=dict(awaited),
        )
        for (solver, member), arrays in arrived.items():
            for_hosted[member, solver] = arrays
        return for_hosted

    def _problem(
        self,
        solver: int,
        members: Members,
        streams: list[int],
        collected: Delivered,
        costs: list[Charge],
    ) -> ClusterProblem:
        """Put the members' CSI side by side, with a row for each stream that the cluster heeds.

        The steps of its solution will be appended to `costs`.
        """
        pairs = [(member, solver) for member in members]
        heeded = self.heeded[members]
        columns = []
        antennas = 0
        for member in members:
            columns.append(slice(antennas, antennas + self.around.antennas[member]))
            antennas += self.around.antennas[member]

        batch = len(collected[pairs[0]][0])
        h = np.zeros((batch, len(heeded), antennas), complex)
        rows = []
        for pair, member_columns in zip(pairs, columns, strict=True):
            csi = collected[pair][0]
            keys = self.sent[pair]
            if self.partial:  # the member may have sent more, for the pair's other clusters
                is_heeded = is_in_sorted(keys, heeded)
                csi = csi[:, is_heeded]
                keys = keys[is_heeded]
            member_rows = np.searchsorted(heeded, keys)
            h[:, member_rows, member_columns] = csi
            rows.append(member_rows)
        e = (heeded[:, None] == streams).astype(complex)
        return ClusterProblem(pairs, members, h, e, rows, columns, Processor.of(solver, costs))


def is_in_sorted(keys: Array, sorted_keys: Array) -> Array:
    """Return what `np.isin` would, several times faster on short arrays."""
    nearest = sorted_keys.take(np.searchsorted(sorted_keys, keys), mode="clip")
    return np.asarray(nearest == keys)
