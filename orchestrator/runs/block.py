"""One coherence block in progress: its x, the scores of its rounds, and how it ended."""

import numpy as np

from bsnode.algorithms.linalg import Array, ratio
from bsnode.wire.reports import Report
from orchestrator.planning.plan import Plan
from orchestrator.results.schema import BlockSummary, Deadline, HandOver, Near, Rate, Round, Status
from orchestrator.results.totals import totals
from orchestrator.scenario.network import Scenario
from orchestrator.scoring.accuracy import Scorer
from orchestrator.scoring.rates import Rates, largest_alpha, uncooperative_aim

BYTES_IN_FLIGHT = 64 << 20  # of x, which stations may hold before we fetch it
NEAR = 0.01  # of exact RZF's throughput


class Block:
    def __init__(self, plan: Plan, scenario: Scenario, number: int) -> None:
        spec = plan.spec
        self.plan = plan
        self.scenario = scenario
        self.number = number
        self.scorer = scenario.derived(Scorer, spec.precoder, spec.unit_norm)
        self.x = np.zeros_like(self.scorer.exact)
        self.rows: list[Round] = []
        self.tol = spec.tol
        self.alpha: float | None = None
        self.status: Status | None = None
        self.message = ""
        self.summary: BlockSummary | None = None
        self.hand_overs: list[HandOver] = []
        self.window = max(1, BYTES_IN_FLIGHT // self.x.nbytes) if spec.trace else spec.rounds
        self._modelled = 0.0
        self._in_time: tuple[Round, Array] | None = None  # the last round before the deadline

    def take(self, reports: list[Report], rows: list[Round]) -> None:
        """Score new rounds, and see whether the stations have ended the block."""
        if self.plan.spec.trace:
            self._score(reports, rows)
        self.rows += rows
        if not self.plan.spec.trace and self.rows and not any(r.busy for r in reports):
            self._score(reports, self.rows[-1:])
        ended = [r for r in reports if r.outcome and r.started <= len(self.rows)]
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

    def close(self, status: Status, stations: list[int]) -> BlockSummary:
        spec, scenario, last = self.plan.spec, self.scenario, self.rows[-1:]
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
        if status in ("converged", "round_limit"):
            rates = exact = scenario.derived(Rates, self.scorer.solve, spec.precoder)
            if not self.plan.kind.cooperative and not spec.precoder:
                rates = Rates(scenario, uncooperative_aim(self.plan, scenario, stations), False)
            summary["rate"] = rates.of(self.x, self.alpha)
            summary["reference_rate"] = self._at_full_power(exact, self.scorer.exact)
            if spec.deadline_ms:
                summary["deadline"] = self._deadline(spec.deadline_ms, rates)
        self.summary = summary
        return summary

    def _deadline(self, ms: float, rates: Rates) -> Deadline:
        if not self._in_time:
            return Deadline(ms=ms, round=None, error=None, throughput=None, rate=None)
        row, x = self._in_time
        return Deadline(
            ms=ms,
            round=row["round"],
            error=row["error"],
            throughput=row["throughput"],
            rate=self._at_full_power(rates, x),
        )

    def _at_full_power(self, rates: Rates, x: Array) -> Rate | None:
        if self.plan.spec.unit_norm:
            x = x * ratio(np.array(1.0), np.linalg.norm(x, axis=1, keepdims=True))
        return rates.of(x, largest_alpha(self.scenario, x, self.plan.spec.precoder))

    def _score(self, reports: list[Report], rows: list[Round]) -> None:
        if not rows:
            return
        xs = np.zeros((len(rows), *self.x.shape), complex)
        for report in reports:
            own, new = self.scenario.network.rows_of(report.stations), report.x[: len(rows)]
            if len(new):
                xs[: len(new), :, own] = new
            if len(new) < len(rows):  # this group's component has stopped
                xs[len(new) :, :, own] = new[-1] if len(new) else self.x[:, own]
        for row, x in zip(rows, xs, strict=True):
            row["error"], row["throughput"] = self.scorer.score(x)
        self.x = xs[-1].copy()
        if deadline := self.plan.spec.deadline_ms:
            clock = self._modelled + np.cumsum([row["modelled_seconds"] for row in rows])
            self._modelled = clock[-1]
            for i in np.flatnonzero(clock <= deadline / 1e3 + 1e-12)[-1:]:
                self._in_time = rows[i], xs[i].copy()

    def _verdict(self, outcomes: set[str]) -> tuple[Status, str]:
        spec, error = self.plan.spec, self.rows[-1]["error"]
        close = error is not None and error <= 10 * self.tol
        if not self.plan.kind.cooperative:
            return "round_limit", f"{spec.algorithm} uses no backhaul, and does not aim at RZF."
        floor = (
            f"The codec {spec.codec} has an error floor, here {error or 0:.1e}. "
            "Use delta4, which has none, or more bits, or a larger --tol."
        )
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
