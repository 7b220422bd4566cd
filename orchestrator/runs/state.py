"""All that is known of a run, whatever drives it."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.errors import StateError
from orchestrator.evaluation.ledger import Ledger
from orchestrator.evaluation.loads import add_block_loads
from orchestrator.evaluation.timing import foresee_age, foresee_use, scale_of
from orchestrator.fleet.fleet import Fleet
from orchestrator.fleet.supply import Supply
from orchestrator.options.schemes import settled
from orchestrator.planning.plan import Plan
from orchestrator.record.messages import Trace
from orchestrator.record.rounds import RoundLog
from orchestrator.record.traffic import PairLog
from orchestrator.results.over_time import Means
from orchestrator.results.result import no_x_of
from orchestrator.results.schema import BlockSummary, Event, Round, Star, Status
from orchestrator.results.shelf import Shelf
from orchestrator.runs import status
from orchestrator.runs.block import Block
from orchestrator.runs.clusters import Clusters
from orchestrator.runs.inputs import Drop, check_scheme
from orchestrator.runs.memory import check_memory
from orchestrator.runs.vetting import vet
from orchestrator.spec import Spec
from orchestrator.world.network import Scenario, link_strengths

RECORDED_ROUNDS = 20_000  # of a run over time; a longer one keeps no record for `retime`
NEW_CLUSTERS = "new clusters"
KEPT_BLOCKS, KEPT_BYTES = 1000, 32 << 20  # of earlier blocks' x


class RunState:
    fleet: Fleet

    def __init__(self, spec: Spec, drop: Drop, supply: Supply, full: bool = True) -> None:
        """Finds the exact solution, so call it off the event loop.

        Unless `full`, the result lacks what no study reads: each pair's counts, and advice.
        """
        self.id = secrets.token_hex(5)
        self.created = datetime.now(UTC).isoformat(timespec="milliseconds")
        spec = spec.model_copy(update={"blocks": drop.timeline.spec.blocks})
        self.spec, self.supply, self.full = settled(spec), supply, full
        self.asked_for_precoder = spec.precoder
        self.timeline = drop.timeline.for_run(spec)
        self.checksums = drop.checksums
        scenario = self.timeline.first
        check_scheme(spec, scenario)
        network, (batch, _, symbols) = scenario.network, scenario.s.shape
        degree = np.bincount(network.ue[scenario.serving], minlength=network.users)
        sizes = supply, spec, network, degree, batch, symbols
        check_memory(*sizes)
        self.stations = list(range(scenario.network.stations))  # those not lost
        plan = Plan(spec, scenario, file=drop.graph)
        self.memory = check_memory(*sizes, plan.crossings)
        self.timeline.notes += plan.shared.notes if plan.shared else ()
        self.timeline.warnings += vet(plan, network)
        plan = foresee_age(plan, scenario)
        if spec.predict:
            scenario = self.timeline.look_ahead(*foresee_use(plan, scenario))
        self.block = Block(plan, scenario, 0)
        self.clusters = Clusters(self.timeline)
        self.finished: Block | None = None  # the latest earlier block that ran to its end
        self._before: Block | None = None
        self._xs: dict[int, tuple[Array, float | None]] = {}  # of the latest blocks
        self.trace = Trace(RECORDED_ROUNDS if scenario.later else np.inf)
        self._ledger = Ledger()  # of the blocks before this one
        self._step = scenario  # this block's own channel, whether or not it was shared
        self.status: Status = "paused"
        self.message = ""
        self.blocks = Shelf[BlockSummary](at_once=200)
        self.at_limit = 0  # blocks that reached the limit on rounds
        self.means = Means()
        self.events: list[Event] = []
        self.dead: list[int] = []
        self.round_log = RoundLog(len(self.stations))
        self.pair_log = PairLog(len(self.stations), full)
        self.star: Star | None = None
        self.on_shaped_cables = False  # which are those of its model
        self.control_bytes = 0  # of earlier deployments

    def move(self, event: status.Event, message: str = "") -> None:
        """The one place in which a run's status changes."""
        self.status, self.message = status.after(self.status, event), message

    def next_step(self) -> tuple[Scenario, frozenset[Traffic]]:
        """The next block's inputs. Shared CSI that is not due for renewal stays as it is."""
        spec, old = self.spec, self.block.scenario
        step, changed = self.timeline.after(self._step if old.held else old, self.block.number + 1)
        self._step = step
        if "statistics" in changed:
            self.clusters.strengths = step.gains * step.network.link_entries
        due = old.held is None or old.held + 1 >= spec.share_every or not self.block.timing.sent[0]
        if due or changed != {"data", "channel"}:
            return step, changed
        held = replace(old, h=old.h if spec.moves else step.h, s=step.s, held=(old.held or 0) + 1)
        return held, frozenset({"data"})

    def planned_anew(self, scenario: Scenario, number: int) -> Block:
        """A block for other clusters or stations, which starts with nothing."""
        old = self.block.plan
        scenario = replace(scenario, held=scenario.held and 0)
        plan = Plan(self.spec, scenario, old, None, self.stations)
        return Block(
            plan.at(old.shared_age)
            if self.spec.predict and old.shared_age
            else foresee_age(plan, scenario),
            scenario,
            number,
        )

    def following(self, scenario: Scenario, changed: frozenset[Traffic]) -> Block:
        number = self.block.number + 1
        if not (
            moved := self.clusters.due(self._step if scenario.held else scenario, number, self.dead)
        ):
            return self.block.followed_by(scenario, changed)
        self.events.append({"round": len(self.rounds), "event": NEW_CLUSTERS})
        self._step = replace(moved, s=scenario.s)
        return self.planned_anew(self._step, number)

    def replaced(
        self, change: Callable[[Scenario], Scenario], kinds: frozenset[Traffic], join: bool
    ) -> tuple[Block, frozenset[Traffic]]:
        """The block that takes a user's inputs, and the kinds that they change."""
        block = self.block
        old, changed = block.scenario, frozenset[Traffic]()
        if "channel" in kinds and (old.later or self.spec.predict):
            raise StateError(
                "this run's stations follow a channel over time, so it takes no other CSI; put "
                "that in a trace, or create a run without a trace, --fading jakes and --predict"
            )
        scenario = change(old)  # refused before the channel has moved on
        if old.later and block.rows and block.number + 1 < self.spec.blocks:
            old, changed = self.next_step()
            scenario = change(old)
        if scenario.errors is not old.errors and "heard" in block.plan.contract.needs:
            kinds |= {"statistics"}
        if "channel" in kinds:
            self.clusters.strengths = link_strengths(scenario.h)
            scenario = replace(scenario, held=scenario.held and 0)
        if not block.rows:  # the stations have not acted on its inputs yet
            changed = block.changed
            if join or old.later:
                moved = self.clusters.due(scenario, block.number, self.dead)
                if moved and "channel" in kinds:
                    self.events.append({"round": len(self.rounds), "event": NEW_CLUSTERS})
                    return self.planned_anew(moved, block.number), kinds
                before = self._before if self._before and self._before.plan is block.plan else None
                return Block(block.plan, scenario, block.number, before, changed | kinds), kinds
        return self.following(scenario, changed | kinds), kinds

    def x_of(self, number: int) -> tuple[Array, float | None]:
        """A block's x and alpha."""
        if number == self.block.number and self.block.rows:
            return self.block.transmitted, self.block.alpha
        if number not in self._xs:
            kept = [*self._xs, *[self.block.number] * bool(self.block.rows)]
            raise no_x_of(number, kept)
        return self._xs[number]

    def advise(self) -> None:
        block = self.block if self.block.rows else self.shown
        block.advise()
        if block.summary and block.status in ("converged", "round_limit") and block.rating:
            block.warnings += self.clusters.warnings(block, self.dead)

    def close_block(self, status: Status) -> None:
        block, spec = self.block, self.spec
        summary = block.close(status)
        if self.full:
            mbps = self.ledger.latest_mbps(scale_of(block.plan, block.scenario), spec.share_every)
            graph, carried = block.plan.cabling.graph, block.timing.carried
            add_block_loads(summary, spec, graph, block.delivery(), mbps, carried)
        self.blocks.put_away()
        self.blocks.extend([summary])
        self.at_limit += status == "round_limit"
        self.means.add(summary)

    @property
    def ledger(self) -> Ledger:
        return self._ledger.after(self.block.timing.carried, bool(self.block.scenario.held))

    def go_to(self, block: Block) -> None:
        self._ledger = self.ledger
        self.rounds.put_away()
        if self.block.summary and self.block.status in ("converged", "round_limit"):
            self.finished = self.block
        if block.number > self.block.number:
            self._before = self.block
            if self.block.rows and self.full:
                self._xs[self.block.number] = x, _ = self.block.transmitted, self.block.alpha
                while len(self._xs) > min(KEPT_BLOCKS, 1 + KEPT_BYTES // x.nbytes):
                    del self._xs[next(iter(self._xs))]
        block.tol, self.block = self.block.tol, block

    @property
    def shown(self) -> Block:
        """The block whose x the result holds. A finished one outlives a mishap after it."""
        replaced = self.block.number >= self.spec.blocks
        broken = self.status in ("cancelled", "failed") or (self.status == "diverged" and replaced)
        return self.finished if self.finished and (broken or not self.block.rows) else self.block

    @property
    def rounds(self) -> Shelf[Round]:
        return self.round_log.rounds
