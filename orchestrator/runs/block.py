"""One coherence block in progress: its x, the scores of its rounds, and how it ended."""

from typing import Any

import numpy as np

from bsnode.algorithms.base import Traffic
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import user_and_antenna
from bsnode.options import Method
from bsnode.wire.reports import Report
from orchestrator.evaluation.accuracy import Scorer
from orchestrator.evaluation.advice import advice, carrier_warning
from orchestrator.evaluation.delivery import Delivery, needs_of, reach_of
from orchestrator.evaluation.rating import Rating
from orchestrator.evaluation.rerun import Course, Lap
from orchestrator.evaluation.timing import Timing
from orchestrator.options.schemes import offering, short_name
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import EVERYTHING, Plan
from orchestrator.record.messages import SentHop
from orchestrator.results.schema import BlockSummary, HandOver, Near, Round, Status
from orchestrator.results.totals import scheme_as_stored, totals
from orchestrator.world.network import Scenario

BYTES_IN_FLIGHT = 64 << 20  # of x, which stations may hold before we fetch it
DEFAULT = Method().algorithm
NEAR = 0.01  # of exact RZF's throughput


class Block:
    def __init__(
        self,
        plan: Plan,
        scenario: Scenario,
        number: int,
        before: "Block | None" = None,
        changed: frozenset[Traffic] = EVERYTHING,
    ) -> None:
        """`changed` has the kinds of input that differ from the block `before`."""
        spec = plan.spec
        self.plan = plan
        self.scenario = scenario
        self.number, self._name = number, short_name(spec.algorithm)
        self.scorer = scenario.derived(Scorer, plan.rows, spec.unit_norm)
        self.x = np.zeros_like(self.scorer.exact)
        self.scale: Array | None = None  # [B, M]: x is for the symbols times this
        self.weights = np.zeros_like(scenario.h) if not plan.dense else None  # the blocks' adjoints
        self._compared = self.weights is None and (plan.contract.target or plan.contract.baseline)
        self.timing: Timing = Timing(plan, scenario, before.timing if before else None)
        self.changed, self.rating = changed, None
        self._delivery: tuple[Cabling, Delivery] | None = before._delivery if before else None
        if spec.rates != "none":
            # Only these rates may need the blocks before.
            again = plan.contract.output == "symbols" or "fresh" in plan.contract.needs
            lap = Lap(
                scenario, before.rating.lap if again and before and before.rating else None, changed
            )
            self.rating = Rating(plan, scenario, self.timing, lap)
        self.rated_at_close = True  # a study may rate the rounds that it wants by itself
        self.advice: list[str] = []
        self.warnings: list[str] = []
        self.rows: list[Round] = []
        self.tol = spec.tol
        self.alpha: float | None = None
        self.status: Status | None = None
        self.message = ""
        self.summary: BlockSummary | None = None
        self.hand_overs: list[HandOver] = []
        self.window = max(1, BYTES_IN_FLIGHT // self.x.nbytes) if spec.trace else spec.rounds

    def followed_by(self, scenario: Scenario, changed: frozenset[Traffic]) -> "Block":
        return Block(self.plan, scenario, self.number + 1, self, changed)

    @property
    def transmitted(self) -> Array:
        """x for the block's symbols, also where the stations hold a precoder."""
        return self.x @ self.scenario.s if self.plan.rows else self.x

    @property
    def reach(self) -> Array | None:
        network, scheme = self.scenario.network, scheme_as_stored(self.plan.contract)
        return reach_of(scheme, self.x, network.station_starts, network.user_starts)

    def delivery(self) -> Delivery:
        plan = self.plan
        scheme, roots = scheme_as_stored(plan.contract), plan.topology.trees.root
        if (reach := self.reach) is None and self._delivery and self._delivery[0] is plan.cabling:
            return self._delivery[1]
        needs = needs_of(scheme, plan.topology.members, roots, plan.cabling.graph, reach)
        self._delivery = plan.cabling, Delivery(plan.spec, plan.cabling, needs)
        return self._delivery[1]

    def take(self, reports: list[Report], rows: list[Round], sent: list[list[SentHop]]) -> None:
        """Score new rounds, and see whether the stations have ended the block."""
        self.timing.add(rows, sent)
        if self.rating and self.plan.spec.lossy_ms:
            self.rating.lap.emulations[len(self.rows) + 1] = self.plan.whole_emulation
        if self.rating and self.rating.every_round:
            for row, ready in zip(rows, self.timing.ready[len(self.rows) :], strict=True):
                row["sum_rate"] = row["p5_rate"] = None
                row["ready_seconds"], row["busiest_mbps"] = ready.seconds, ready.busiest_mbps
                row["ready_bytes"] = ready.message_bytes
        if self.plan.spec.trace:
            self._score(reports, rows)
        self.rows += rows
        if not self.plan.spec.trace and self.rows and not any(r.busy for r in reports):
            self._score(reports, self.rows[-1:])
        ended = [r for r in reports if r.outcome and r.started <= len(self.rows)]
        for report in (own for own in reports if own.stations):  # a centre's daemon has none
            root = self.plan.topology.trees.root[report.stations[0]]
            if self.rating:
                course = min(report.started, len(self.rows)), report.hand_over, bool(report.outcome)
                self.rating.lap.courses[root] = Course(*course)
            if self.weights is not None and len(report.links):
                links, (m, n) = (
                    self.scenario.network.links_of(*report.links.T),
                    report.weights.shape[2:],
                )
                self.weights[:, links, :m, :n] = report.weights
        found = {r.hand_over for r in reports if r.hand_over}
        self.hand_overs = [{"round": when, "cause": cause} for when, cause in sorted(found)]
        if any(report.outcome == "diverged" for report in ended):
            self.status = "diverged"
            self.message = f"{self._name} diverged on this channel. {self._remedy()}"
        elif len(ended) == len(reports):
            # Components share no link over which to agree, so the least of their alphas holds.
            self.alpha = min((r.alpha for r in reports if r.alpha), default=None)
            self.status, self.message = self._verdict({str(r.outcome) for r in reports})

    def close(self, status: Status) -> BlockSummary:
        last = self.rows[-1:]
        self.status = status
        summary: BlockSummary = {
            "block": self.number,
            "status": status,
            "rounds": len(self.rows),
            "error": last[0]["error"] if last else None,
            "throughput": last[0]["throughput"] if last else None,
            "reference_throughput": self.scorer.throughput,
            "within_1_percent": self._near_from(),
            "rounds_to_tol": self._rounds_to_tol(),
            "hand_overs": self.hand_overs,
            **totals(self.rows),  # type: ignore[typeddict-item]  # the cables come later
            "rate": None,
            "reference_rate": None,
            "deadline": None,
            "best_round": None,
            "age_ms": None,
            "csi_of": self.number - (self.scenario.held or 0),
        }
        if self.rating and self.rated_at_close and status in ("converged", "round_limit"):
            output = self.x if self.weights is None else self.weights
            self.rating.finish(summary, self.rows, output, self.scale)
        self.summary = summary
        return summary

    def advise(self) -> None:
        """It may take a re-run, so only the block that a result shows is asked."""
        if self.rating and self.summary and self.summary["rate"]:
            self.advice = advice(self.rating, self.summary)
            self.warnings = carrier_warning(self.rating, self.summary)

    def _score(self, reports: list[Report], rows: list[Round]) -> None:
        if not rows:
            return
        xs, scales = self._assembled(reports, len(rows))
        for row, x, scale in zip(rows, xs, scales, strict=True):
            self.scorer = self.scorer if scale is None else self.scorer.for_scale(scale)
            if self._compared:
                row["error"], row["throughput"] = self.scorer.score(x)
        if self.rating and self.plan.spec.trace:
            self.rating.see(len(self.rows) + 1, xs)
        self.x, self.scale = xs[-1].copy(), scales[-1]

    def _assembled(self, reports: list[Report], count: int) -> tuple[Array, Any]:
        """The network's x in each new round, and the scale of its symbols or None."""
        network, beta = self.scenario.network, self.scenario.beta
        xs = np.repeat(self.x[None], count, 0)
        for report in reports:
            _fill(xs, network.rows_of(report.stations), report.x)
        if self.scale is None and not any(len(report.streams) for report in reports):
            return xs, [None] * count
        scales = np.zeros((count, *self.scenario.s.shape[:2])) + (
            0 if self.scale is None else self.scale
        )
        units = np.where(beta > 0, np.sqrt(beta), self.plan.channel_unit)  # the stations' own
        for report in reports:
            if len(report.streams):
                users, antennas = user_and_antenna(report.streams)
                _fill(scales, network.user_starts[users] + antennas, report.scales * units[users])
        return xs, scales

    def _verdict(self, outcomes: set[str]) -> tuple[Status, str]:
        spec, error = self.plan.spec, self.rows[-1]["error"]
        close = error is not None and error <= 10 * self.tol
        if not (self.plan.contract.target or np.isfinite(self.x).all()):
            return "diverged", f"{self._name} gave an x that is not finite."
        if not self.plan.contract.target:
            return "round_limit", f"{self._name} does not aim at RZF."
        rounding = (
            f"The codec {spec.codec} has an error floor, here {error or 0:.1e}. "
            "Use delta4, which has none, or more bits, or a larger --tol."
        )
        if spec.codec == "floor":
            rounding = f"x is RZF for the rounded CSI, which differs by {error or 0:.1e}."
        coarse = spec.codec != "complex128" and not spec.codec.startswith("delta")
        if outcomes == {"solved"}:
            if close or not self.tol:
                return "converged" if close else "round_limit", ""
            return (
                "round_limit",
                rounding if spec.codec != "complex128" else "Rounding limits the error.",
            )
        if outcomes == {"converged"}:
            if close:
                return "converged", ""
            return "failed", (
                f"The stations' residual should mean an error of {self.tol:g}, but "
                f"the error is {error or np.inf:.1e}. The channel is too ill-conditioned for their "
                "rule; use a larger beta, or a smaller --tol."
            )
        errors = [row["error"] for row in self.rows if row["error"] is not None]
        if is_growing([row["error"] for row in self.rows]):
            return "diverged", f"The error is growing. {self._remedy()}"
        if self.tol and errors[-1] <= self.tol and (first := self._rounds_to_tol()):
            return "round_limit", (
                f"x was within the tolerance by round {first}. The stations went on, because "
                "their own bound on the error is more cautious."
            )
        if not self.tol or close:
            return "round_limit", ""
        if coarse and len(errors) > 20 and min(errors) > 0.5 * min(errors[: len(errors) * 2 // 3]):
            return "round_limit", rounding
        return "round_limit", f"The error is still {error:.1e}; allow more --rounds."

    def _rounds_to_tol(self) -> int | None:
        errors = enumerate((row["error"] for row in self.rows), 1)
        return next((n for n, error in errors if error is not None and error <= self.tol), None)

    def _remedy(self) -> str:
        if "zero_beta" in self.plan.contract.accepts:  # it is as safe as any iteration
            centred = offering(lambda contract: contract.pattern == "centre")[0]
            return f"Use a larger beta, a finer codec, or --algorithm {centred}."
        return f"Use --algorithm {DEFAULT}, which falls back on conjugate gradients" + (
            ", or try --damping 0.7." if "damping" in self.plan.contract.accepts else "."
        )

    def _near_from(self) -> Near | None:
        """The round from which throughput stays within 1% of RZF's, and the cost up to it."""
        target, count = self.scorer.throughput, len(self.rows)
        while (
            target and count and abs((self.rows[count - 1]["throughput"] or 0) / target - 1) <= NEAR
        ):
            count -= 1
        if count == len(self.rows) or (count and not self.plan.spec.trace):
            return None
        return {"round": count + 1, **totals(self.rows[: count + 1])}


def is_growing(errors: list[float | None]) -> bool:
    """Whether a run that has reached its limit with these errors has diverged."""
    return errors[-1] is None or errors[-1] > max(10, 3 * min(e for e in errors if e is not None))


def _fill(rounds: Array, places: Array, new: Array) -> None:
    """A group whose part of the network has stopped keeps its last values."""
    if len(new := new[: len(rounds)]):
        rounds[: len(new), :, places] = new
        rounds[len(new) :, :, places] = new[-1]
