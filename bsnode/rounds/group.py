"""A group of stations as a pure state machine: a round yields hops, and takes what they brought."""

from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np

from bsnode.algorithms.base import Algorithm, Steps
from bsnode.algorithms.column_norms import SETTLING_ROUNDS
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.requests import Gather, Reduce, Scatter, Send, Share, T
from bsnode.algorithms.site import PerStation
from bsnode.exchange.hop import NO_INDICES, Hop, Hops
from bsnode.exchange.roster import Roster
from bsnode.exchange.routing import ROUTERS, Router
from bsnode.exchange.sending import send
from bsnode.exchange.tree import TreeExchange
from bsnode.rounds.cohorts import Cohorts
from bsnode.rounds.output import GroupOutput
from bsnode.rounds.stop_monitor import StopMonitor
from bsnode.rounds.stopping import StoppingRule, StopVerdict
from bsnode.wire.control import Deployment, Inputs
from bsnode.wire.reports import Outcome


class Group:
    outcome: Outcome | None
    hand_over: tuple[int, str] | None
    _held: Outcome | None  # of the block whose precoder is still in use

    def __init__(self, roster: Roster, run: Deployment) -> None:
        self.roster, self.run, self.method = roster, run, run.method
        self.cohorts = Cohorts(roster, run)
        self.contract = self.cohorts.contract
        self.tree = TreeExchange(roster, self.cohorts.array_coder)
        self.compute_seconds, self._notes_due = 0.0, False
        self._judged = self.contract.iterative and bool(self.contract.target)  # by distance from it
        self._begin_block()

    @cached_property
    def router(self) -> Router:
        return ROUTERS[self.method.routing](self.roster, self.method)

    def renew(self, inputs: Inputs) -> None:
        """Take the inputs of a new block."""
        if inputs.held and self.outcome:
            if self.contract.output == "weights":  # x follows the symbols
                self.cohorts.renew(inputs, warm=True)
            self._held, self.rounds, self.outcome, self.hand_over = self.outcome, 0, None, None
            return
        symbols = self.cohorts.algorithms[0].site.s.shape[3]
        alike = inputs.s is None or inputs.s.shape[3] == symbols
        warm = self.method.warm_start and self.outcome != "diverged" and alike
        self.cohorts.renew(inputs, warm)
        if not warm:
            self.router.forget_values()
        self._begin_block()

    def _begin_block(self) -> None:
        cohorts, zero_forcing = self.cohorts, self.run.zero_forcing
        if zero_forcing:
            self.change_method(warm=False)
        self.stopping_rule = StoppingRule(
            self.method.tol, cohorts.algorithms[0].can_hand_over, zero_forcing
        )
        s = cohorts.algorithms[0].site.s
        self.rounds = 0
        cohorts.array_coder.batch = len(s)
        cohorts.array_coder.symbols = s.shape[3]
        self.outcome = self.hand_over = self._held = None
        self.output = GroupOutput(cohorts)
        if self._judged:
            self._monitor = StopMonitor(self.roster, self.stopping_rule)
            self._symbol_energy = cohorts.per_station(_symbol_energy)
        self._late: Array | None = None  # in lossy mode, the pairs that were late in this round
        self._worst: Array | float = 0.0  # for each pair, the largest residual since it was on time

    @property
    def needs_neighbours(self) -> bool:
        """Whether the stations need their neighbours at all."""
        return self.contract.pattern != "nobody" or self.output.rule.sends_messages_for(
            self.contract
        )

    def round(self) -> Hops[None]:
        outcome = yield from self.iterate()
        if outcome and outcome != "diverged":
            yield from self.agree_on_power()
        self.outcome = outcome

    def iterate(self) -> Hops[Outcome | None]:
        self.rounds += 1
        if self._held and self.contract.output == "rows":
            return self._held
        self._notes_due = self._judged
        yield from self._serve(self.cohorts.round())
        if (
            self._notes_due and self.stopping_rule.tol
        ):  # no share has carried the stopping rule's figures
            yield from self._with_notes(_bare_hop(), both_ways=True)
        if self._judged and not self._notes_due and (outcome := self._judge()):
            return outcome
        if self.contract.iterative:
            return "round_limit" if self.rounds >= self.method.rounds else None
        return "solved"

    def agree_on_power(self, rows: Array | None = None) -> Hops[None]:
        """Agree on power, for the stations' own output or for these `rows` of a precoder."""
        if self._held:
            return
        self.tree.agreeing = True
        yield from self._serve(self.output.agree(rows))
        self.tree.agreeing = False

    def _serve(self, steps: Steps) -> Hops[None]:
        answer: Any = None
        while True:
            start = perf_counter()
            try:
                request = steps.send(answer)
            except StopIteration:
                return
            finally:
                self.compute_seconds += perf_counter() - start
            if isinstance(request, Share):
                hops = self.router.share(request)
                if self._notes_due and request.values is not None:
                    hops = self._with_notes(hops, self.method.routing == "direct")
                answer = yield from hops
            elif isinstance(request, Reduce):
                answer = yield from self.tree.reduce(request)
            elif isinstance(request, Send):
                answer = yield from send(self.roster, self.cohorts.array_coder, request)
            elif isinstance(request, Gather):
                answer = yield from self.tree.gather(request.parcels, request.symbols)
            elif isinstance(request, Scatter):
                answer = yield from self.tree.scatter(request.parcels)
            else:
                answer, seconds = yield from self.tree.sweep(request)
                self.compute_seconds += seconds

    def _with_notes(self, hops: Hops[T], both_ways: bool) -> Hops[T]:
        """Figures ride up the tree on a share's first hop, and verdicts down on its last."""
        hop, up, down = next(hops), True, both_ways
        self._late, self._notes_due = None, False
        while True:
            self._monitor.attach(hop, self.rounds, up, down)
            arrivals = yield hop
            self._monitor.read(arrivals, self.rounds, up, down)
            if (late := arrivals.late) is not None:
                self._late = late[:-1] if self._late is None else self._late | late[:-1]
            try:
                hop = hops.send(arrivals)
            except StopIteration as end:
                answer: T = end.value
                return answer
            up, down = False, True

    def _judge(self) -> Outcome | None:
        if not (len(self.roster.link_station) or self.roster.tree_height):
            return "converged"  # a station with no user and no neighbour has nothing to find
        figures = self.cohorts.per_station(lambda a: [a.primal, a.dual, a.site.energy(a.x), 0])
        if self.rounds <= SETTLING_ROUNDS + 1:  # the symbols' scales may still move
            self._symbol_energy = self.cohorts.per_station(_symbol_energy)
        figures[:, 3:] = self._symbol_energy
        primal = figures[:, 0]
        if isinstance(self.router.coding_error, np.ndarray):
            primal += self.router.coding_error
        if self._late is not None:
            # Stale values look settled. Count the residuals since they were last fresh.
            self._worst = np.maximum(
                np.where(self._late, self._worst, 0), primal[self.roster.pair_station]
            )
            np.maximum.at(primal, self.roster.pair_station, self._worst)
        verdict = self._monitor.finish(self.rounds, figures)
        if verdict in (StopVerdict.STALLED, StopVerdict.UNSTABLE):
            stalled = verdict == StopVerdict.STALLED
            self.change_method(warm=stalled)
            self.hand_over = self.rounds, "stalled" if stalled else "diverged"
        elif verdict:
            return "converged" if verdict == StopVerdict.CONVERGED else "diverged"
        return None

    def change_method(self, warm: bool) -> None:
        for algorithm in self.cohorts.algorithms:
            algorithm.hand_over(warm=warm)


def _bare_hop() -> Hops[None]:
    yield Hop(NO_INDICES, (NO_INDICES,), ("data",), {})


def _symbol_energy(algorithm: Algorithm) -> list[PerStation]:
    site, scale = algorithm.site, algorithm.scale
    return [site.user_energy(site.s if scale is None else site.s * scale)]
