"""Team MMSE: fresh local CSI with old shared CSI (Miretti, Björnson and Gesbert, arXiv 2104.15027;
with delay, Miretti and Stańczak, arXiv 2404.12786). `team_local` has F_l and Psi_l.

    g_k = (I + sum_{l in B_k} Psi_l)^-1 e_k      u_kl = (I + Psi_l) g_k      w_kl = F_l u_kl

The u come from messages, and are old when they arrive. F_l is from the CSI of the last moment.
"""

from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from bsnode.algorithms import power
from bsnode.algorithms.base import Site, Traffic
from bsnode.algorithms.beamformer import Beamformer
from bsnode.algorithms.linalg import Array, adjoint, rzf
from bsnode.algorithms.neighbourhood import Members
from bsnode.algorithms.requests import Asking, Message, Send
from bsnode.algorithms.solvers import Ends, Solvers
from bsnode.algorithms.team_local import Forecast
from bsnode.options import Method

Arrays = dict[Ends, Sequence[Array]]
Sending = Generator[Send, Any, Arrays]


class Team(Beamformer):
    contract = Beamformer.contract.but(
        needs={"heard", "fresh"}, accepts={"floor", "covariances"}, power="stream"
    )

    def __init__(self, site: Site, method: Method) -> None:
        self.direct = method.routing == "direct"
        self.solvers = Solvers(site, self.direct, partial=False)
        self.rule = power.rule_of(method)
        self.traffic: Traffic = "statistics" if method.covariances == "statistics" else "channel"
        super().__init__(site, method)

    @classmethod
    def needs_statistics(cls, method: Method) -> bool:
        return False

    def begin(self, site: Site, changed: frozenset[Traffic], warm: bool) -> None:
        super().begin(site, changed, warm)
        if changed & {"statistics", self.traffic}:
            self.u: Array | None = None  # [B or 1, U, M, V], under the power rule

    def design(self) -> Asking[Array]:
        site, n = self.site, self.site.h.shape[3]
        assert site.heard is not None and site.fresh is not None and site.limit is not None
        fresh = site.fresh.reshape(-1, *site.fresh.shape[-3:])
        regularizer = np.tile(site.eye_n + 0j, (len(fresh), 1, 1, 1))
        if site.errors is not None:
            regularizer += site.errors.sum(-3).reshape(regularizer.shape)
        if self.u is None:
            assert site.innovations is not None
            m = site.heard.reshape(fresh.shape)[:, : 1 if self.traffic == "statistics" else None]
            innovations = site.innovations.reshape(len(fresh), -1, n, n)
            self.u = yield from self._agree(Forecast(m, innovations, regularizer))
        local = fresh @ np.linalg.inv(adjoint(fresh) @ fresh + regularizer)  # F^H
        weights = np.zeros_like(site.h)
        for own, stage in zip(self.solvers.own.values(), local, strict=True):
            weights[:, own] = self.u[:, own].conj() @ stage[:, None]
        if self.rule.per_stream:
            # The rule keeps to the limits on average. A station that would pass its own cuts back.
            loads = site.load(np.vecdot(weights, weights).real.mean(0))
            weights /= np.sqrt(np.maximum(loads, 1))[..., None]
        return weights

    def _agree(self, forecast: Forecast) -> Asking[Array]:
        site, solvers = self.site, self.solvers
        psi = yield from self._share(forecast)
        found: dict[Ends, list[Array]] = {}
        for solver in solvers.own:
            for members, streams in solvers.jobs.get((solver, solver), {}).items():
                for member, u in self._solve(solver, members, streams, psi).items():
                    found.setdefault((member, solver), []).append(u)
        answers: Arrays = {pair: [np.concatenate(own, 1)] for pair, own in found.items()}
        batch, heard = forecast.m.shape[1], solvers.around.heard
        if not self.direct:
            arrived = yield Send(
                (("values", self.traffic),),
                [Message(s, [m], arrays) for (m, s), arrays in answers.items() if m != s],
                {
                    (s, m): [(batch, len(solvers.streams((m, s))), len(heard[m]))]
                    for m, s in solvers.outgoing
                    if m != s
                },
            )
            answers = {(m, s): a for (m, s), a in answers.items() if m == s}
            answers |= {(m, s): arrays for (s, m), arrays in arrived.items()}
        u = np.zeros((batch, *site.real.shape, forecast.m.shape[2]), complex)
        for pair, (block,) in answers.items():
            links, antennas = solvers.places(pair[0], solvers.streams(pair))
            u[:, links, antennas, : block.shape[2]] = block
        if not self.rule.per_stream:
            return u
        squares = np.zeros(u.shape[:3])
        for i, own in enumerate(solvers.own.values()):
            columns = u[:, own].reshape(batch, -1, u.shape[3]).swapaxes(1, 2)
            squares[:, own] = forecast.mean_squares(i, columns).reshape(squares[:, own].shape)
        return u * (yield from self.rule.agreed(site, squares, self.traffic))[..., None]

    def _share(self, forecast: Forecast) -> Sending:
        """Each Psi, as whitened CSI and the roots of d, two to a complex number."""
        solvers, around, batch = self.solvers, self.solvers.around, forecast.m.shape[1]
        messages, psi = {}, Arrays()
        for member, i in solvers.index.items():
            count = len(around.heard[member])
            roots = np.zeros((batch, count + count % 2))
            roots[:, :count] = np.sqrt(np.maximum(forecast.d[i, :, :count], 0))
            csi, packed = forecast.whitened[i, :, :count], roots.view(complex)
            messages[member] = Message(member, [], [csi, packed])
            psi[member, member] = [
                self.site.rounded(csi, "csi"),
                self.site.rounded(packed, "values"),
            ]
        for member, solver in solvers.outgoing:
            messages[member].receivers.extend([solver] * (member != solver))
        counts = {(m, s): len(around.heard[m]) for m, s in solvers.incoming if m != s}
        arrived: Arrays = yield Send(
            (("csi", self.traffic), ("values", self.traffic)),
            list(messages.values()),
            {
                p: [(batch, c, around.antennas[p[0]]), (batch, (c + 1) // 2)]
                for p, c in counts.items()
            },
        )
        return psi | arrived

    def _solve(
        self, solver: int, members: Members, streams: Array, psi: Arrays
    ) -> dict[int, Array]:
        """u as [B, streams, V], for each member that this solver answers."""
        rows, parts = self.solvers.heeded(members), [psi[member, solver] for member in members]
        places = [np.searchsorted(rows, self.solvers.around.heard[member]) for member in members]
        ds = [
            np.ascontiguousarray(p[1]).view(float)[:, : len(at), None] ** 2
            for p, at in zip(parts, places, strict=True)
        ]
        ends = np.cumsum([0] + [csi.shape[2] for csi, _ in parts])
        m = np.zeros((len(ds[0]), len(rows), ends[-1]), complex)
        diagonal = np.ones((*m.shape[:2], 1))
        for i, at in enumerate(places):
            m[:, at, ends[i] : ends[i + 1]] = parts[i][0]
            diagonal[:, at] += ds[i]
        e, root = (rows[:, None] == streams).astype(complex), np.sqrt(diagonal)
        v = rzf(m / root, e / root)  # m^H g
        g = (e - m @ v) / diagonal
        return {
            member: (
                (1 + ds[i]) * g[:, places[i]] + parts[i][0] @ v[:, ends[i] : ends[i + 1]]
            ).swapaxes(1, 2)
            for i, member in enumerate(members)
            if member == solver or not self.direct
        }
