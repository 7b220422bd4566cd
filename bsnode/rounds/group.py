"""A group of stations as a pure state machine: a round yields hops, and takes what they brought.

Theory of operation
-------------------
A group is the stations that one process hosts of one connected part of the network. That may be a
single station on a daemon of its own, or all stations in one process. The code is the same.

A run is a series of blocks, each with its own channel and symbols, and a block is a series of
rounds. `Group.round` is a generator. It yields a `Hop`, which is a set of messages to send and to
wait for, and is resumed with the `Arrivals`. Whoever drives it does all I/O. In a round:

1. The algorithm runs. `Cohorts` presents its instances as one generator of requests, such as "add
   these terms up over each user's stations".
2. Each request is served by the router, the tree or `send`, which turn it into hops and an answer.
3. For a scheme that iterates towards RZF, the stopping rule's figures and its verdict ride as notes
   on the first share of values. See `stop_monitor`. A verdict ends the block, or has the algorithm
   *hand over* to a safer method.
4. If the block has ended, and has not diverged, the stations agree on their power. That is another
   generator of requests, and is served in the same way.

`outcome` then says how the block ended, and `output` has what the stations transmit. `renew` starts
the next block. A block may be *held*, which means that the last precoder stays in use with its
powers, and only the symbols are new.
"""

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
from bsnode.rounds.work_meter import WorkMeter
from bsnode.wire.control import Deployment, Inputs
from bsnode.wire.reports import Outcome

# Columns of the stopping rule's figures, which are |r|^2, |d|^2, |x|^2 and |s|^2.
_PRIMAL_COLUMN = 0
_SYMBOLS_COLUMN = 3


class Group:
    """The stations of one `Roster`, through all blocks of a run."""

    # Of the current block:
    rounds: int  # that have begun
    outcome: Outcome | None  # None while it runs
    hand_over: tuple[int, str] | None  # the round in which the method was changed, and the cause
    stopping_rule: StoppingRule
    output: GroupOutput
    _held_outcome: Outcome | None  # in a held block, that of the block whose precoder is in use

    def __init__(self, roster: Roster, run: Deployment) -> None:
        self.roster = roster
        self.run = run
        self.method = run.method
        self.cohorts = Cohorts(roster, run)
        self.contract = self.cohorts.contract
        # Such a centre may have a daemon of its own, and must send the same messages without one.
        reduces_at_switch = "switch" in self.contract.accepts
        self.tree = TreeExchange(roster, self.cohorts.array_coder, reduces_at_switch)
        self.work_meter = WorkMeter(self.method.precoder)
        self.compute_seconds = 0.0  # spent in the algorithm's own code; the driver resets it
        # The stopping rule bounds the distance from a target, so a scheme needs one to be judged.
        self._is_judged = self.contract.iterative and bool(self.contract.target)
        self._notes_due = False  # no hop of this round has carried the stopping rule's notes yet
        self._begin_block()

    @cached_property
    def router(self) -> Router:
        """The router for shares. Its index arrays are large, so it is made only if it is used."""
        return ROUTERS[self.method.routing](self.roster, self.method)

    @property
    def needs_neighbours(self) -> bool:
        """Whether the scheme or its power rule sends any message."""
        if self.contract.pattern != "nobody":
            return True
        return self.output.rule.sends_messages_for(self.contract)

    # Blocks.

    def renew(self, inputs: Inputs) -> None:
        """Start a new block with these inputs."""
        if inputs.held and self.outcome:
            self._begin_held_block(inputs)
            return
        symbols = self.cohorts.algorithms[0].site.s.shape[3]
        same_shape = inputs.s is None or inputs.s.shape[3] == symbols
        warm = self.method.warm_start and self.outcome != "diverged" and same_shape
        self.cohorts.renew(inputs, warm)
        if not warm:
            self.router.forget_values()
        self._begin_block()

    def change_method(self, warm: bool) -> None:
        """Have the algorithm hand over to its safer method, from its state if `warm`."""
        for algorithm in self.cohorts.algorithms:
            algorithm.hand_over(warm=warm)

    def _begin_block(self) -> None:
        """Reset all that belongs to one block, once the algorithm has that block's inputs."""
        cohorts = self.cohorts
        if self.run.zero_forcing:  # where a beta is 0, the safer method is used from the start
            self.change_method(warm=False)
        first_instance = cohorts.algorithms[0]
        cohorts.array_coder.batch = first_instance.site.s.shape[0]
        cohorts.array_coder.symbols = first_instance.site.s.shape[3]

        self.rounds = 0
        self.outcome = None
        self.hand_over = None
        self._held_outcome = None
        self.output = GroupOutput(cohorts)
        self.stopping_rule = StoppingRule(
            self.method.tol, first_instance.can_hand_over, self.run.zero_forcing
        )
        if self._is_judged:
            self._monitor = StopMonitor(self.roster, self.stopping_rule)
            self._symbol_energy = cohorts.per_station(_symbol_energy)
        # For lossy mode, [P] over the pairs of a station and a neighbour:
        self._late: Array | None = None  # whether the neighbour was late in this round
        self._worst_primal: Array | float = 0.0  # the largest |r|^2 since it was last on time

    def _begin_held_block(self, inputs: Inputs) -> None:
        """Start a block that keeps the last precoder. `output` stays, with the agreed powers."""
        if self.contract.output == "weights":  # x follows the symbols
            self.cohorts.renew(inputs, warm=True)
        self._held_outcome = self.outcome
        self.rounds = 0
        self.outcome = None
        self.hand_over = None

    # Rounds.

    def round(self) -> Hops[None]:
        """Run a round. If it ends the block, agree on power and set `outcome`."""
        outcome = yield from self.iterate()
        if outcome and outcome != "diverged":
            yield from self.agree_on_power()
        self.outcome = outcome

    def iterate(self) -> Hops[Outcome | None]:
        """Run one round of the algorithm. Return how the block has ended, or None if it goes on."""
        self.rounds += 1
        if self._held_outcome and self.contract.output == "rows":
            return self._held_outcome  # the precoder itself is the output, and it stays

        self._notes_due = self._is_judged
        yield from self._serve(self.cohorts.round())
        if self._notes_due and self.stopping_rule.tol:
            # No share has carried the notes, so they take a hop of their own.
            yield from self._with_notes(_empty_hop(), one_hop=True)

        if self._is_judged and not self._notes_due:
            outcome = self._apply_stopping_rule()
            if outcome:
                return outcome
        if not self.contract.iterative:
            return "solved"
        if self.rounds >= self.method.rounds:
            return "round_limit"
        return None

    def agree_on_power(self, rows: Array | None = None) -> Hops[None]:
        """Agree on power, for the stations' own output or for these `rows` of a precoder."""
        if self._held_outcome:
            return
        self.tree.agreeing = True
        self.work_meter.agreeing = True
        yield from self._serve(self.output.agree(rows))
        self.tree.agreeing = False
        self.work_meter.agreeing = False

    def _serve(self, steps: Steps) -> Hops[None]:
        """Run a generator of requests to its end, and answer each by the hops that it takes."""
        answer: Any = None
        while True:
            start = perf_counter()
            try:
                request = steps.send(answer)
            except StopIteration:
                return
            finally:
                self.compute_seconds += perf_counter() - start
                self._take_charges()

            if isinstance(request, Share):
                hops = self.router.share(request)
                if self._notes_due and request.values is not None:
                    hops = self._with_notes(hops, one_hop=self.method.routing == "direct")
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
                answer, step_seconds = yield from self.tree.sweep(request)
                self.compute_seconds += step_seconds
                self._take_charges(in_sweep=True)

    def _take_charges(self, in_sweep: bool = False) -> None:
        """Hand the meter all that the stations have counted since the last call."""
        for algorithm in self.cohorts.algorithms:
            charges = algorithm.site.charges
            if charges:
                self.work_meter.take(charges, in_sweep)

    # The stopping rule.

    def _with_notes(self, hops: Hops[T], one_hop: bool) -> Hops[T]:
        """Pass on the one or two hops of a share, with the stopping rule's notes on them.

        Figures ride up the tree on the first hop, and verdicts down on the last.
        """
        hop = next(hops)
        self._notes_due = False
        self._late = None
        up = True
        down = one_hop
        while True:
            self._monitor.attach(hop, self.rounds, up, down)
            arrivals = yield hop
            self._monitor.read(arrivals, self.rounds, up, down)
            if arrivals.late is not None:
                late = arrivals.late[:-1]  # its last entry is for no pair
                self._late = late if self._late is None else self._late | late
            try:
                hop = hops.send(arrivals)
            except StopIteration as end:
                answer: T = end.value
                return answer
            up = False
            down = True

    def _apply_stopping_rule(self) -> Outcome | None:
        """Hand in this round's figures, and follow any verdict. Return an outcome that it sets."""
        if not len(self.roster.link_station) and not self.roster.tree_height:
            return "converged"  # a station with no user and no neighbour has nothing to find

        verdict = self._monitor.finish_round(self.rounds, self._figures())
        if verdict is None:
            return None
        if verdict == StopVerdict.CONVERGED:
            return "converged"
        if verdict == StopVerdict.DIVERGED:
            return "diverged"
        if verdict == StopVerdict.STALLED:
            self.change_method(warm=True)
            self.hand_over = (self.rounds, "stalled")
        else:
            self.change_method(warm=False)
            self.hand_over = (self.rounds, "diverged")
        return None

    def _figures(self) -> Array:
        """Return each station's parts [L, 4] of |r|^2, |d|^2, |x|^2 and |s|^2."""
        figures = self.cohorts.per_station(_figures_without_symbols)
        if self.rounds <= SETTLING_ROUNDS + 1:  # the symbols' scales may still move
            self._symbol_energy = self.cohorts.per_station(_symbol_energy)
        figures[:, _SYMBOLS_COLUMN:] = self._symbol_energy

        primal = figures[:, _PRIMAL_COLUMN]  # a view, so what follows changes `figures`
        # The algorithm cannot see what a codec has taken from its terms.
        coding_error = self.router.coding_error
        if isinstance(coding_error, np.ndarray):
            primal += coding_error
        if self._late is not None:
            # Stale values look settled. Count the residuals since they were last fresh.
            stations = self.roster.pair_station
            still_stale = np.where(self._late, self._worst_primal, 0)
            self._worst_primal = np.maximum(still_stale, primal[stations])
            np.maximum.at(primal, stations, self._worst_primal)
        return figures


def _empty_hop() -> Hops[None]:
    """Yield a hop with no message of its own, for notes to ride on."""
    yield Hop(NO_INDICES, part_sizes=(NO_INDICES,), classes=("data",), leaving={})


def _figures_without_symbols(algorithm: Algorithm) -> list[PerStation]:
    """Return the stopping rule's figures, with 0 for |s|^2, which seldom needs working out."""
    return [algorithm.primal, algorithm.dual, algorithm.site.energy(algorithm.x), 0]


def _symbol_energy(algorithm: Algorithm) -> list[PerStation]:
    """Return the stations' parts of |s|^2, for the symbols as the algorithm has scaled them."""
    s = algorithm.site.s
    if algorithm.scale is not None:
        s = s * algorithm.scale
    return [algorithm.site.user_energy(s)]
