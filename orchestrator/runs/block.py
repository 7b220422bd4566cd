"""One block in progress. It turns the daemons' reports into the block's record.

Each round's error against exact RZF is measured here as it arrives, since the status hangs on it,
and since not every round's x can be kept.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import user_and_antenna
from bsnode.wire.reports import Report
from orchestrator.evaluation.accuracy import Accuracy
from orchestrator.evaluation.block import BlockEvaluation
from orchestrator.evaluation.delivery import reach_of
from orchestrator.evaluation.run import BlockEnding, write_times
from orchestrator.planning.cabling import Cabling
from orchestrator.planning.plan import BlockSetup
from orchestrator.record.blocks import PartProgress, RoundRecord
from orchestrator.record.messages import SentHop
from orchestrator.results.schema import BlockSummary, HandOver, Round, Status
from orchestrator.runs import verdict

BYTES_IN_FLIGHT = 64 << 20  # of x, which stations may hold before we fetch it
NEAR = 0.01  # of exact RZF's throughput


def accuracy_of(setup: BlockSetup) -> Accuracy:
    """Return exact RZF for a block, or raise `InputError` where zero-forcing is not defined."""
    return setup.scenario.derived(Accuracy, setup.plan.precoder_mode, setup.plan.method.unit_norm)


class LiveBlock:
    """A block's x, its rounds so far, and how it ended."""

    def __init__(self, setup: BlockSetup, evaluation: BlockEvaluation, tol: float) -> None:
        self.setup = setup
        self.number = setup.number
        self.plan = plan = setup.plan
        self.scenario = setup.scenario
        self.evaluation = evaluation
        self.record = evaluation.record
        self.accuracy = accuracy_of(setup)
        self.tol = tol

        self.x = np.zeros_like(self.accuracy.exact)
        self.weights = (
            None if plan.dense_columns else np.zeros_like(self.scenario.h)
        )  # links' adjoints
        self.alpha: float | None = None
        self.rows: list[Round] = []
        self.hand_overs: list[HandOver] = []
        self.status: Status | None = None
        self.message = ""
        self.summary: BlockSummary | None = None
        # The most rounds that stations may run before we fetch their x.
        self.window = plan.method.rounds
        if plan.method.trace:
            self.window = max(1, BYTES_IN_FLIGHT // self.x.nbytes)

    @property
    def transmitted(self) -> Array:
        """Return x for the block's symbols, also where the stations hold a precoder."""
        return self.x @ self.scenario.s if self.plan.precoder_mode else self.x

    @property
    def errors(self) -> list[float | None]:
        """Return each round's error against exact RZF."""
        return [row["error"] for row in self.rows]

    def take(
        self, reports: list[Report], rows: list[Round], sent: list[list[SentHop]], cabling: Cabling
    ) -> None:
        """Record new rounds, and see whether the stations have ended the block."""
        record = self.record
        first_new = len(self.rows) + 1
        for row, hops in zip(rows, sent, strict=True):
            emulated_s = row["modelled_seconds"] if cabling.graph.mesh else None
            record.rounds.append(RoundRecord.metered(row, hops, cabling, emulated_s))
        self.rows += rows
        self._take_courses(reports)
        self._take_outputs(reports, len(rows))

        self.evaluation.catch_up()
        write_times(self.evaluation, rows, first_new)
        needed = self.evaluation.outputs_needed()
        record.outputs = {n: _owned(x) for n, x in record.outputs.items() if n in needed}
        self._take_outcomes(reports)

    def ending(self, status: Status) -> BlockEnding:
        """Return how the block ended, if it ends now with this status."""
        return BlockEnding(
            status,
            self.accuracy.throughput,
            self._near_round(),
            verdict.rounds_to_tol(self.errors, self.tol),
            self.hand_overs,
        )

    def _take_courses(self, reports: list[Report]) -> None:
        roots = self.plan.topology.trees.root
        for report in reports:
            if report.stations:  # a centre's daemon has none
                rounds = min(report.started, len(self.rows))
                course = PartProgress(rounds, report.hand_over, ended=bool(report.outcome))
                self.record.progress[int(roots[report.stations[0]])] = course
        hand_overs = sorted({report.hand_over for report in reports if report.hand_over})
        self.hand_overs = [{"round": number, "cause": cause} for number, cause in hand_overs]

    def _take_outputs(self, reports: list[Report], new_rounds: int) -> None:
        """Without a trace, stations report their output only when they are at rest."""
        record = self.record
        last = len(self.rows)
        if not self.plan.method.trace:
            at_rest = not any(report.busy for report in reports)
            new_rounds = 1 if at_rest and self.rows else 0
        if new_rounds:
            xs = self._assembled_x(reports, new_rounds)
            scales = self._assembled_scales(reports, new_rounds)
            for index, number in enumerate(range(last - new_rounds + 1, last + 1)):
                if scales is not None:
                    self.accuracy = self.accuracy.for_scale(scales[index])
                self._measure_error(self.rows[number - 1], xs[index])
                record.outputs[number] = xs[index]
            self.x = xs[-1].copy()
            record.symbol_scales = None if scales is None else scales[-1]
            record.reach = reach_of(self.plan.contract, self.x, self.scenario.network)
        if self.weights is not None:
            self._take_weights(reports, self.weights)
        if last:
            record.outputs[last] = self.x if self.weights is None else self.weights

    def _measure_error(self, row: Round, x: Array) -> None:
        contract = self.plan.contract
        if self.weights is None and (contract.target or contract.baseline):
            row["error"], row["throughput"] = self.accuracy.score(x)

    def _take_weights(self, reports: list[Report], weights: Array) -> None:
        for report in reports:
            if report.stations and len(report.links):
                links = self.scenario.network.links_of(*report.links.T)
                m, n = report.weights.shape[2:]
                weights[:, links, :m, :n] = report.weights

    def _assembled_x(self, reports: list[Report], count: int) -> Array:
        """Return the network's x in each of the last rounds, as [rounds, B, N, S]."""
        xs = np.repeat(self.x[None], count, 0)
        for report in reports:
            _fill(xs, self.scenario.network.antenna_rows(report.stations), report.x)
        return xs

    def _assembled_scales(self, reports: list[Report], count: int) -> Array | None:
        """Return the scales [rounds, B, streams] of the symbols, if the power rule sets any."""
        before = self.record.symbol_scales
        scaling = [report for report in reports if len(report.streams)]
        if before is None and not scaling:
            return None
        scales = np.zeros((count, *self.scenario.s.shape[:2]))
        if before is not None:
            scales += before
        beta = self.scenario.beta
        units = np.where(beta > 0, np.sqrt(beta), self.plan.units.channel)  # the stations' own
        for report in scaling:
            users, antennas = user_and_antenna(report.streams)
            streams = self.scenario.network.user_starts[users] + antennas
            _fill(scales, streams, report.scales * units[users])
        return scales

    def _take_outcomes(self, reports: list[Report]) -> None:
        ended = [r for r in reports if r.outcome and r.started <= len(self.rows)]
        if any(report.outcome == "diverged" for report in ended):
            self.status, self.message = verdict.divergence(self.plan)
        elif len(ended) == len(reports):
            # Separate parts share no link over which to agree, so the least of their alphas holds.
            self.alpha = min((r.alpha for r in reports if r.alpha), default=None)
            outcomes = {str(report.outcome) for report in reports}
            finite = bool(np.isfinite(self.x).all())
            self.status, self.message = verdict.verdict(
                self.plan, outcomes, self.errors, self.tol, finite
            )

    def _near_round(self) -> int | None:
        """Return the round from which throughput stays within 1% of exact RZF's."""
        target = self.accuracy.throughput
        if not target:
            return None
        first = None
        for number in range(len(self.rows), 0, -1):
            if abs((self.rows[number - 1]["throughput"] or 0) / target - 1) > NEAR:
                break
            first = number
        if first != 1 and not self.plan.method.trace:  # earlier rounds were not measured
            return None
        return first


def _owned(x: Array) -> Array:
    """Return an array that does not keep the other rounds of its report alive."""
    return x if x.base is None else x.copy()


def _fill(rounds: Array, places: Array, reported: Array) -> None:
    """Put a group's values in place. One whose part has stopped keeps its last values."""
    reported = reported[: len(rounds)]
    if len(reported):
        rounds[: len(reported), :, places] = reported
        rounds[len(reported) :, :, places] = reported[-1]
