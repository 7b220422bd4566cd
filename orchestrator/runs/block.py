"""One coherence block in progress: its x, the scores of its rounds, and how it ended."""

from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import user_and_antenna
from bsnode.wire.reports import Report
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BlockSummary, Deadline, HandOver, Near, Rate, Round, Status
from orchestrator.results.totals import totals
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.accuracy import Scorer
from orchestrator.scoring.advice import advice
from orchestrator.scoring.rates import Rates
from orchestrator.scoring.shadow import Course

BYTES_IN_FLIGHT = 64 << 20  # of x, which stations may hold before we fetch it
NEAR = 0.01  # of exact RZF's throughput


class Block:
    def __init__(self, plan: Plan, scenario: Scenario, number: int) -> None:
        spec = plan.spec
        self.plan = plan
        self.scenario = scenario
        self.number = number
        self.scorer = scenario.derived(Scorer, plan.precoder, spec.unit_norm)
        self.x = np.zeros_like(self.scorer.exact)
        self.scale: Array | None = None  # [B, M]: x is for the symbols times this
        self.weights = np.zeros_like(scenario.h) if plan.sparse else None  # the blocks' adjoints
        self.rates = None if spec.rates == "none" else Rates(plan, scenario)
        self.advice: list[str] = []
        self.rows: list[Round] = []
        self.tol = spec.tol
        self.alpha: float | None = None
        self.status: Status | None = None
        self.message = ""
        self.summary: BlockSummary | None = None
        self.hand_overs: list[HandOver] = []
        self.window = max(1, BYTES_IN_FLIGHT // self.x.nbytes) if spec.trace else spec.rounds
        self._modelled = 0.0
        self._in_time = 0  # how many rounds end before the deadline
        self._rated: dict[int, Rate | None] = {}  # by the count of rounds
        self._courses: dict[int, Course] = {}
        # A shadow starts from nothing, so it cannot follow a block that builds on an earlier one.
        carried = spec.warm_start or spec.lossy_ms or spec.covariances == "previous"
        willing = plan.kind.linear is not None or not plan.aims_at_rzf
        self._followed = willing and not (carried and number and plan.kind.iterative)

    def take(self, reports: list[Report], rows: list[Round]) -> None:
        """Score new rounds, and see whether the stations have ended the block."""
        if self.plan.spec.rates == "rounds":
            for row in rows:
                row["sum_rate"] = row["p5_rate"] = None
        if self.plan.spec.trace:
            self._score(reports, rows)
        self.rows += rows
        if not self.plan.spec.trace and self.rows and not any(r.busy for r in reports):
            self._score(reports, self.rows[-1:])
        ended = [r for r in reports if r.outcome and r.started <= len(self.rows)]
        for report in reports:
            root = self.plan.topology.trees.root[report.stations[0]]
            self._courses[root] = Course(min(report.started, len(self.rows)), report.hand_over)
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
            self.message = (
                f"{self.plan.spec.algorithm} diverged on this channel. Use --algorithm auto, which "
                "falls back on conjugate gradients"
                + (", or try --damping 0.7." if "damping" in self.plan.kind.accepts else ".")
            )
        elif len(ended) == len(reports):
            # Components share no link over which to agree, so the least of their alphas holds.
            self.alpha = min((r.alpha for r in reports if r.alpha), default=None)
            self.status, self.message = self._verdict({str(r.outcome) for r in reports})

    def close(self, status: Status, stations: list[int], advise: bool) -> BlockSummary:
        spec, last = self.plan.spec, self.rows[-1:]
        self.status = status
        summary: BlockSummary = {
            "block": self.number,
            "status": status,
            "rounds": len(self.rows),
            "error": last[0]["error"] if last else None,
            "throughput": last[0]["throughput"] if last else None,
            "reference_throughput": self.scorer.throughput,
            "within_1_percent": self._near_from(),
            "rounds_to_tol": next(
                (n for n, row in enumerate(self.rows, 1) if (row["error"] or np.inf) <= self.tol),
                None,
            ),
            "hand_overs": self.hand_overs,
            **totals(self.rows),
            "rate": None,
            "reference_rate": None,
            "deadline": None,
        }
        if self.rates and status in ("converged", "round_limit"):
            self._rate_rounds(self.rates, stations)
            summary["rate"] = self._rated[len(self.rows)]
            rule = "stream" if spec.unit_norm else self.plan.rule
            summary["reference_rate"] = self.rates.of_exact_rzf(rule)
            if spec.deadline_ms:
                summary["deadline"] = self._deadline(spec.deadline_ms)
            if advise:
                self.advice = advice(self.rates, summary, stations)
        self.summary = summary
        return summary

    def _rate_rounds(self, rates: Rates, stations: list[int]) -> None:
        plan, spec, last, rated = self.plan, self.plan.spec, len(self.rows), self._rated
        if self.weights is not None:
            rated[last] = rates.of_weights(self.weights, plan.rule)
        elif plan.precoder:
            rated[last] = rates.of_precoder(self.x, agreed=True)
        elif plan.aims_at_rzf and (
            rate := rates.of_symbols(self.x, self.scale, not self._followed)
        ):
            rated[last] = rate
        every = range(1, last + 1) if spec.rates == "rounds" else ()
        if wanted := {last, self._in_time or last, *every} - set(rated):
            rated |= rates.of_rounds(wanted, stations, self._courses)
        for count, row in zip(every, self.rows, strict=False):
            if rate := rated[count]:
                row["sum_rate"], row["p5_rate"] = rate["sum"], rate["p5"]

    def _deadline(self, ms: float) -> Deadline:
        if not self._in_time:
            return Deadline(ms=ms, round=None, error=None, throughput=None, rate=None)
        row = self.rows[self._in_time - 1]
        return Deadline(
            ms=ms,
            round=row["round"],
            error=row["error"],
            throughput=row["throughput"],
            rate=self._rated[self._in_time],
        )

    def _score(self, reports: list[Report], rows: list[Round]) -> None:
        if not rows:
            return
        xs, scales = self._assembled(reports, len(rows))
        spec, before = self.plan.spec, len(self.rows) if self.plan.spec.trace else 0
        if deadline := spec.deadline_ms:
            clock = self._modelled + np.cumsum([row["modelled_seconds"] for row in rows])
            self._modelled = clock[-1]
            self._in_time += int((clock <= deadline / 1e3 + 1e-12).sum())
        for count, (row, x, scale) in enumerate(zip(rows, xs, scales, strict=True), before + 1):
            self.scorer = self.scorer if scale is None else self.scorer.for_scale(scale)
            if not self.plan.sparse:
                row["error"], row["throughput"] = self.scorer.score(x)
            if self.rates and (spec.rates == "rounds" or count == self._in_time):
                self._rate_now(self.rates, count, x, scale)
        self.x, self.scale = xs[-1].copy(), scales[-1]

    @np.errstate(all="ignore")
    def _rate_now(self, rates: Rates, count: int, x: Array, scale: Array | None) -> None:
        """Where a round's own x is what its rate is found from."""
        if self.plan.precoder:
            self._rated[count] = rates.of_precoder(x, agreed=False)
        elif not self._followed:
            self._rated[count] = rates.of_symbols(x, scale, anyway=True)

    def _assembled(self, reports: list[Report], count: int) -> tuple[Array, Any]:
        """The network's x in each new round, and the scale of its symbols or None."""
        network, beta = self.scenario.network, self.scenario.beta
        xs = np.repeat(self.x[None], count, 0)
        for report in reports:
            _fill(xs, network.rows_of(report.stations), report.x)
        if self.plan.rule == "common" or self.plan.sparse:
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
        if not self.plan.aims_at_rzf:
            return "round_limit", f"{spec.algorithm} does not aim at RZF."
        floor = (
            f"The codec {spec.codec} has an error floor, here {error or 0:.1e}. "
            "Use delta4, which has none, or more bits, or a larger --tol."
        )
        if spec.codec == "floor":
            floor = f"x is RZF for the rounded CSI, which differs by {error or 0:.1e}."
        coarse = spec.codec != "complex128" and not spec.codec.startswith("delta")
        if outcomes == {"solved"}:
            if close or not self.tol:
                return "converged" if close else "round_limit", ""
            return (
                "round_limit",
                floor if spec.codec != "complex128" else "Rounding limits the error.",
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
        if error is None or (error > 10 and error > 3 * min(errors)):
            return "diverged", "The error is growing. Use --algorithm auto."
        if not self.tol or close:
            return "round_limit", ""
        if coarse and len(errors) > 20 and min(errors) > 0.5 * min(errors[: len(errors) * 2 // 3]):
            return "round_limit", floor
        return "round_limit", f"The error is still {error:.1e}; allow more --rounds."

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


def _fill(rounds: Array, places: Array, new: Array) -> None:
    """A group whose part of the network has stopped keeps its last values."""
    if len(new := new[: len(rounds)]):
        rounds[: len(new), :, places] = new
        rounds[len(new) :, :, places] = new[-1]
