"""User-centric precoders (Demir, Björnson and Sanguinetti, Section 6.1).

With H_i and C_i the estimate of user i and its error covariance, on the antennas of k's cluster:

    v_k = (sum_{i in S} (H_i^H H_i + C_i) + I)^-1 H_k^H

CSI goes to the solvers, an anchor returns the blocks, and one more hop carries the stations' loads.
"""

from collections.abc import Generator, Sequence
from typing import Any, ClassVar

import numpy as np

from bsnode.algorithms import power
from bsnode.algorithms.base import Site, Traffic
from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.linalg import Array, adjoint, rzf
from bsnode.algorithms.neighbourhood import Members
from bsnode.algorithms.requests import Asking, Message, Send
from bsnode.algorithms.solvers import Ends, Solvers, among
from bsnode.options import Method

Arrays = dict[Ends, Sequence[Array]]


class Cluster(Beamformer):
    """MMSE (6.16): S has every user that a station of the cluster hears."""

    contract = Beamformer.contract.but(accepts={"floor"}, power="stream")
    partial: ClassVar[bool] = False
    heeds_errors: ClassVar[bool] = True

    def __init__(self, site: Site, method: Method) -> None:
        self.direct = method.routing == "direct"
        self.solvers = Solvers(site, self.direct, self.partial)
        # At a solver, for a member and a cluster: (I + sum C)^(-1/2), and the member's gains.
        self.whitening: dict[tuple[Ends, Members], Array] = {}
        self.gains: dict[tuple[Ends, Members], Array] = {}
        super().__init__(site, method)

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        super().begin(site, changed, warm)
        self.statistics_due = "statistics" in changed
        self.with_errors = self.heeds_errors and site.errors is not None
        self.rule = power.rule_of(self.method)
        self.fractional = self.rule.by_gains

    def design(self) -> Asking[Array]:
        site, solvers = self.site, self.solvers
        csi = yield from self.collect()
        found: dict[Ends, list[tuple[Array, Array]]] = {}
        for solver in solvers.own:
            for members, streams in solvers.jobs.get((solver, solver), {}).items():
                blocks, claims = self.normalized(
                    solver, members, self.solve(solver, members, streams, csi)
                )
                for member, block in zip(members, blocks, strict=True):
                    if member == solver or not self.direct:
                        found.setdefault((member, solver), []).append((block, claims))
        answers: Arrays = {
            pair: [
                np.concatenate(arrays, axis)
                for arrays, axis in zip(zip(*own, strict=True), (1, 0), strict=True)
            ]
            for pair, own in found.items()
        }
        if not self.direct:
            answers = yield from self.answer(answers)
        weights, claimed = np.zeros_like(site.h), np.zeros(site.real.shape)
        for pair, (block, claims) in answers.items():
            links, antennas = solvers.places(pair[0], solvers.streams(pair))
            weights[:, links, antennas] = block
            if self.fractional:
                claimed[links, antennas] = claims
        powers = np.maximum(np.vecdot(weights, weights).real.mean(0), claimed)
        weights *= (yield from self.rule.raised(site, powers))[..., None]
        return weights

    def solve(self, solver: int, members: Members, streams: Array, csi: Arrays) -> list[Array]:
        """Each member's block of the streams' columns, as [B, streams, N]."""
        rows = self.solvers.heeded(members)
        parts = [csi[member, solver][0] for member in members]
        ends = np.cumsum([part.shape[2] for part in parts]).tolist()
        columns = list(map(slice, [0, *ends], ends))
        roots = [self.whitening.get(((member, solver), members)) for member in members]
        h = np.zeros((len(parts[0]), len(rows), ends[-1]), complex)
        for member, part, own, root in zip(members, parts, columns, roots, strict=True):
            sent = self.solvers.rows[member, solver]
            if self.partial:
                wanted = among(sent, rows)
                sent, part = sent[wanted], part[:, wanted]
            h[:, np.searchsorted(rows, sent), own] = part if root is None else part @ adjoint(root)
        v = adjoint(rzf(h, (rows[:, None] == streams).astype(complex)))
        return [
            v[..., o] if r is None else v[..., o] @ r for o, r in zip(columns, roots, strict=True)
        ]

    def normalized(
        self, solver: int, members: Members, blocks: list[Array]
    ) -> tuple[list[Array], Array]:
        """The first half of the power rule. The answer has the streams' claims too, if any."""
        gains = [self.gains[(member, solver), members] for member in members]
        figures = np.array(
            list(map(self.rule.figures, (np.vecdot(b, b).real for b in blocks), gains))
        )
        scale, claims = self.rule.start(figures.sum(0), figures[:, 0].max(0))
        return [block * scale[..., None] for block in blocks], claims[
            : len(claims) * self.fractional
        ]

    def collect(self) -> Generator[Send, Any, Arrays]:
        """CSI to the solvers, and with it what has changed in the statistics."""
        site, solvers = self.site, self.solvers
        assert site.heard is not None
        heard = dict(zip(solvers.own, site.heard.reshape(-1, *site.heard.shape[-3:]), strict=True))
        alike: dict[tuple[int, bytes], Message] = {}
        kept: Arrays = {}
        for member, solver in solvers.outgoing:
            rows, reals = solvers.rows[member, solver], self._statistics((member, solver))
            key = member, rows.tobytes() + reals.tobytes()
            if key not in alike:
                csi = heard[member][:, np.searchsorted(solvers.around.heard[member], rows)]
                alike[key] = Message(member, [], [csi, reals])
            if member != solver:
                alike[key].receivers.append(solver)
            else:
                # Stations that each solve for a column must start from the same numbers.
                csi = alike[key].arrays[0]
                kept[member, solver] = [site.rounded(csi, "csi") if self.direct else csi, reals]
        awaited = {
            (m, s): [
                (len(site.h), len(solvers.rows[m, s]), solvers.around.antennas[m]),
                (self._count((m, s)),),
            ]
            for m, s in solvers.incoming
            if m != s
        }
        request = Send(
            (("csi", "channel"), ("reals", "statistics")), list(alike.values()), dict(awaited)
        )
        arrived: Arrays = kept | (yield request)
        if self.statistics_due:
            self.whitening.clear()
            for pair, (_, reals) in arrived.items():
                self._take_statistics(pair, reals)
        return arrived

    def answer(self, answers: Arrays) -> Generator[Send, Any, Arrays]:
        """From the anchors to the members."""
        batch, _, _, n = self.site.h.shape
        counts = {
            (m, s): len(self.solvers.streams((m, s))) for m, s in self.solvers.outgoing if m != s
        }
        arrived = yield Send(
            (("values", "channel"), ("reals", "channel")),
            [Message(s, [m], arrays) for (m, s), arrays in answers.items() if m != s],
            {(s, m): [(batch, c, n), (c * self.fractional,)] for (m, s), c in counts.items()},
        )
        kept = {(m, s): arrays for (m, s), arrays in answers.items() if m == s}
        return kept | {(m, s): arrays for (s, m), arrays in arrived.items()}

    def _error_sums(self, pair: Ends) -> list[Members]:
        """The clusters that get a sum of error covariances. Where S is everyone, one serves all."""
        clusters = list(self.solvers.jobs[pair]) if self.with_errors else []
        return clusters if self.partial else clusters[:1]

    def _count(self, pair: Ends) -> int:
        if not self.statistics_due:
            return 0
        gains = len(self.solvers.streams(pair)) if self.fractional else 0
        return gains + len(self._error_sums(pair)) * self.solvers.around.antennas[pair[0]] ** 2

    def _statistics(self, pair: Ends) -> Array:
        """The sums of error covariances, each as real plus imaginary part; then the gains."""
        site, solvers, reals = self.site, self.solvers, [np.zeros(0)]
        if self.statistics_due and site.errors is not None:
            heard = solvers.around.heard[pair[0]]
            errors = site.errors.reshape(-1, *site.errors.shape[-3:])[solvers.index[pair[0]]]
            for members in self._error_sums(pair):
                total = errors[: len(heard)][among(heard, solvers.heeded(members))].sum(0)
                reals.append((total.real + total.imag).ravel())
        if self.statistics_due and self.fractional and site.gains is not None:
            reals.append(site.gains[solvers.places(pair[0], solvers.streams(pair))[0]])
        return np.concatenate(reals)

    def _take_statistics(self, pair: Ends, reals: Array) -> None:
        n, start = self.solvers.around.antennas[pair[0]], len(self._error_sums(pair))
        both = reals[: start * n * n].reshape(-1, n, n)
        totals = (both * (1 + 1j) + both.swapaxes(1, 2) * (1 - 1j)) / 2
        roots = np.linalg.inv(np.linalg.cholesky(totals + np.eye(n))) if start else totals
        start *= n * n
        for i, (members, streams) in enumerate(self.solvers.jobs[pair].items()):
            if len(roots):
                self.whitening[pair, members] = roots[i * self.partial]
            self.gains[pair, members] = reals[start : (start := start + len(streams))]


class PartialMmse(Cluster):
    """P-MMSE (6.17): S has the users that share a serving station with k."""

    contract = Cluster.contract.but(power="fractional")
    partial = True


class PartialRzf(PartialMmse):
    """P-RZF (6.18): the same, without the error covariances."""

    heeds_errors = False
