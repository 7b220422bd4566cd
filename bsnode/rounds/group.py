"""One base station as a pure state machine: a round yields hops and is resumed with their mail."""

import math
from time import perf_counter
from typing import Any, Literal

import numpy as np

from bsnode import algorithms
from bsnode.algorithms.base import Reduce, Share, Site, Sums, Traffic
from bsnode.algorithms.linalg import Array, energy, ratio
from bsnode.algorithms.requests import Gather
from bsnode.errors import InputError
from bsnode.exchange.hop import Hops
from bsnode.exchange.routing import ROUTERS
from bsnode.exchange.tree import Tree
from bsnode.rounds.sites import build_site
from bsnode.rounds.stopping import Judge, Monitor, Verdict
from bsnode.wire.control import Assignment, Deployment

Outcome = Literal["converged", "diverged", "round_limit", "solved"]


class Station:
    def __init__(self, assignment: Assignment, run: Deployment) -> None:
        self.assignment = assignment
        self.run = run
        self.method = method = run.method
        kind = algorithms.find(method.algorithm)
        site = build_site(assignment, run, assignment.inputs)
        if kind.needs_statistics(method) and (site.r is None or site.t is None):
            raise InputError(f"station {assignment.station} needs the statistics r and t")
        self.algorithm = kind(site, method)
        self.router = ROUTERS[method.routing](assignment.station, assignment.users, method.codec)
        self.tree = Tree(assignment.station, assignment.tree, method.codec)
        self.compute_seconds = 0.0
        self._begin_block()

    def renew(self, site: Site, changed: frozenset[Traffic]) -> None:
        """Take the inputs of a new block."""
        warm = (
            self.method.warm_start
            and self.outcome != "diverged"
            and site.s.shape == self.algorithm.site.s.shape
        )
        self.algorithm.renew(site, changed, warm)
        if not warm:
            self.router.forget_values()
        self._begin_block()

    def _begin_block(self) -> None:
        algorithm, zero_forcing = self.algorithm, self.run.zero_forcing
        if zero_forcing:
            algorithm.hand_over(warm=False)
        judge = Judge(self.method.tol, algorithm.can_hand_over, zero_forcing)
        self.monitor = Monitor(self.assignment.tree, judge)
        self.rounds = 0
        self.outcome: Outcome | None = None
        self.hand_over: tuple[int, str] | None = None
        self.alpha: float | None = None
        self._scale: Array | float = self.run.symbol_unit / self.run.channel_unit
        self._symbol_energy = algorithm.site.user_energy(algorithm.site.s)
        self._primals = [math.inf]
        self._heard: dict[int, int] = {}  # late neighbour: the last round that it was on time in

    @property
    def x(self) -> Array:
        """[B, N, S] in the user's units, before alpha."""
        return self.algorithm.x * self._scale

    def round(self) -> Hops[None]:
        self.rounds += 1
        algorithm = self.algorithm
        steps = algorithm.round()
        answer: Any = None
        notes_due = algorithm.iterative
        while True:
            start = perf_counter()
            try:
                request = steps.send(answer)
            except StopIteration:
                break
            finally:
                self.compute_seconds += perf_counter() - start
            if isinstance(request, Share):
                if notes_due and request.values is not None:
                    notes_due = False
                    answer = yield from self._share_with_notes(request)
                else:
                    answer = yield from self.router.share(request)
            elif isinstance(request, Reduce):
                answer = yield from self.tree.reduce(request)
            elif isinstance(request, Gather):
                answer = yield from self.tree.gather(request.parcels[0])
            else:
                answer = [(yield from self.tree.scatter(request.parcels))]
        outcome = self._judge() if algorithm.iterative else "solved"
        if outcome and outcome != "diverged":
            yield from self._agree_on_power()
        self.outcome = outcome

    def _share_with_notes(self, share: Share) -> Hops[Sums]:
        """Figures ride up the tree on a share's first hop, and verdicts down on its last."""
        hops = self.router.share(share)
        hop = next(hops)
        up, down = True, self.method.routing == "direct"
        late: frozenset[int] = frozenset()
        while True:
            self.monitor.attach(hop, self.rounds, up, down)
            mail = yield hop
            self.monitor.read(mail, self.rounds, up, down)
            late |= mail.late
            try:
                hop = hops.send(mail)
            except StopIteration as end:
                self._heard = {other: self._heard.get(other, self.rounds - 1) for other in late}
                sums: Sums = end.value
                return sums
            up, down = False, True

    def _judge(self) -> Outcome | None:
        algorithm = self.algorithm
        primal = algorithm.primal + self.router.lost
        if self.method.lossy_ms:
            # Stale values look settled. Count the residuals since they were last fresh.
            self._primals.append(primal)
            since = min(self._heard.values(), default=self.rounds)
            primal = max(self._primals[max(since, 1) :])
        figures = [primal, algorithm.dual, energy(algorithm.x), self._symbol_energy]
        verdict = self.monitor.finish(self.rounds, figures)
        if verdict in (Verdict.STALLED, Verdict.UNSTABLE):
            stalled = verdict == Verdict.STALLED
            algorithm.hand_over(warm=stalled)
            self.hand_over = self.rounds, "stalled" if stalled else "diverged"
        elif verdict:
            return "converged" if verdict == Verdict.CONVERGED else "diverged"
        return "round_limit" if self.rounds >= self.method.rounds else None

    def _agree_on_power(self) -> Hops[None]:
        """The largest alpha at which no station exceeds its limit, averaged over the block."""
        x = np.nan_to_num(self.x)
        if self.method.unit_norm:
            squares = yield from self.tree.reduce(Reduce((abs(x) ** 2).sum(1, keepdims=True)))
            self._scale = ratio(np.array(self._scale), np.sqrt(squares))
            x = self.x
        # A precoder's columns all transmit at once; symbols take turns.
        uses = x.shape[0] * (1 if self.method.precoder else x.shape[2])
        load = np.array([min(energy(x) / uses / self.assignment.power, 1e300)])
        if self.algorithm.cooperative:
            load = yield from self.tree.reduce(Reduce(load, np.maximum))
        self.alpha = float(load[0] ** -0.5) if load[0] else None
