"""Which station solves for which users in a user-centric scheme, and what each must be sent."""

from functools import reduce

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import Members, stream_keys, user_and_antenna
from bsnode.algorithms.site import Site

Ends = tuple[int, int]  # a member of a cluster, and a station that solves for it
Jobs = dict[Members, Array]  # for each cluster, the streams to solve for; they share one matrix


class Solvers:
    """With `direct` routing every station solves for its own users, and else only the anchor."""

    def __init__(self, site: Site, direct: bool, partial: bool) -> None:
        """With `partial`, a column heeds only users that share a station with its own."""
        assert site.around
        self.site, self.around, self.partial = site, site.around, partial
        self.own = dict(site.each)
        self.index = {station: i for i, station in enumerate(self.own)}
        self._heeded: dict[Members, Array] = {}
        listed: dict[Ends, dict[Members, list[int]]] = {}
        keys = stream_keys(site.users, site.antennas).tolist()
        ends = np.cumsum(site.antennas).tolist()
        users = site.users.tolist()
        for station, own in site.each:
            for link in range(own.start, own.stop):
                members, anchor = (
                    site.around.clusters[users[link]],
                    site.around.anchors[users[link]],
                )
                pairs = {(station, solver) for solver in (members if direct else [anchor])}
                if direct or anchor == station:
                    pairs |= {(member, station) for member in members if member not in self.own}
                streams = keys[ends[link - 1] if link else 0 : ends[link]]
                for pair in pairs:
                    listed.setdefault(pair, {}).setdefault(members, []).extend(streams)
        # Both ends go through their common clusters in the same order.
        self.jobs: dict[Ends, Jobs] = {
            pair: {members: np.array(streams) for members, streams in sorted(jobs.items())}
            for pair, jobs in sorted(listed.items())
        }
        self.rows = {pair: self._rows(pair[0], jobs) for pair, jobs in self.jobs.items()}
        self.outgoing = [(m, s) for m, s in self.jobs if m in self.own]
        self.incoming = [(m, s) for m, s in self.jobs if s in self.own]

    def heeded(self, members: Members) -> Array:
        """The streams that a column of this cluster takes into account."""
        if members not in self._heeded:
            lists = self.around.served if self.partial else self.around.heard
            self._heeded[members] = np.unique(np.concatenate([lists[m] for m in members]))
        return self._heeded[members]

    def streams(self, pair: Ends) -> Array:
        return np.concatenate(list(self.jobs[pair].values()))

    def places(self, station: int, streams: Array) -> tuple[Array, Array]:
        """Of an own station's streams, on the axes U and M."""
        own, (users, antennas) = self.own[station], user_and_antenna(streams)
        return own.start + np.searchsorted(self.site.users[own], users), antennas

    def _rows(self, member: int, jobs: Jobs) -> Array:
        """The streams whose CSI the member sends."""
        heard = self.around.heard[member]
        if not self.partial:
            return heard
        rows: Array = heard[reduce(np.logical_or, (among(heard, self.heeded(m)) for m in jobs))]
        return rows


def among(keys: Array, others: Array) -> Array:
    """As `np.isin` for sorted `others`, and several times faster on short arrays."""
    found: Array = others.take(np.searchsorted(others, keys), mode="clip") == keys
    return found
