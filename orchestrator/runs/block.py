"""The coherence block that a run is in. It turns the daemons' reports into the block's record.

Each daemon reports on its own stations only. Their pieces are put together here into the output of
the whole network, which has one of three forms:

- In symbol mode it is the transmitted signal x, as [batch, N_total, symbols].
- In precoder mode it is the precoder, as [batch, N_total, M_total]. It too is called `x` here.
- Where each user's column keeps to that user's cluster, it is the `weights` of each link.

Each round's error against exact RZF is measured here as it arrives, because the block's status
depends on it, and because not every round's x can be kept. With the option `trace`, daemons report
the x of every round. Without it, they report only their last x, once they are at rest.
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
from orchestrator.record.blocks import Activity, PartProgress, RoundRecord
from orchestrator.results.schema import BlockSummary, HandOver, Round, Status
from orchestrator.runs import verdict

MAX_UNFETCHED_X_BYTES = 64 << 20  # that the stations may hold before we fetch them
NEAR_THROUGHPUT = 0.01  # the relative distance from exact RZF's that counts as "within 1%"


def accuracy_of(setup: BlockSetup) -> Accuracy:
    """Return exact RZF for a block, or raise `InputError` where zero-forcing is not defined."""
    return setup.scenario.derived(Accuracy, setup.plan.precoder_mode, setup.plan.method.unit_norm)


class LiveBlock:
    """A block's output so far, its rounds, and how it ended.

    Attributes:
        setup: What the stations were given. `number`, `plan` and `scenario` are its parts.
        record: The facts from which `evaluation` finds the block's times, loads and rates.
        accuracy: Exact RZF for this block, against which each x is scored.
        tol: The tolerance at which the stations stop.
        x: The network's x, or its precoder, after the last round that was reported.
        weights: [batch, links, M, N], the adjoint of each link's part of the precoder. It is None
            unless the columns keep to clusters.
        alpha: The factor on x that keeps the stations within their power, once they have ended.
        rows: The figures of each round, as the result lists them.
        hand_overs: The rounds after which conjugate gradients took over from BP.
        status, message: How the block ended. `status` is None until it has.
        summary: The block's figures. It is None until the run has closed the block.
    """

    def __init__(self, setup: BlockSetup, evaluation: BlockEvaluation, tol: float) -> None:
        self.setup = setup
        self.number = setup.number
        self.plan = setup.plan
        self.scenario = setup.scenario
        self.evaluation = evaluation
        self.record = evaluation.record
        self.accuracy = accuracy_of(setup)
        self.tol = tol

        self.x = np.zeros_like(self.accuracy.exact)
        self.weights: Array | None = None
        if not self.plan.dense_columns:
            self.weights = np.zeros_like(self.scenario.h)
        self.alpha: float | None = None
        self.rows: list[Round] = []
        self.hand_overs: list[HandOver] = []
        self.status: Status | None = None
        self.message = ""
        self.summary: BlockSummary | None = None

    @property
    def transmitted(self) -> Array:
        """Return x [batch, N_total, symbols] for the block's symbols, in precoder mode too."""
        if self.plan.precoder_mode:
            return self.x @ self.scenario.s
        return self.x

    @property
    def errors(self) -> list[float | None]:
        """Return each round's error against exact RZF, or None where it was not measured."""
        return [row["error"] for row in self.rows]

    @property
    def max_rounds_ahead(self) -> int:
        """Return how many rounds the stations may run before we must fetch their reports."""
        if self.plan.method.trace:  # they hold each round's x until then
            return max(1, MAX_UNFETCHED_X_BYTES // self.x.nbytes)
        return self.plan.method.rounds

    def add_rounds(
        self,
        reports: list[Report],
        rows: list[Round],
        activities: list[Activity],
        cabling: Cabling,
    ) -> None:
        """Record new rounds, and set `status` if the stations have ended the block.

        `reports` has one report from each daemon. `rows` and `activities` have the counts, the
        messages and the work of each round that is new in them, and `cabling` has the cables. The
        rows' errors, modelled times and operations are filled in here.
        """
        record = self.record
        first_new_round = len(self.rows) + 1
        for row, activity in zip(rows, activities, strict=True):
            # Stations emulate the cables of a mesh themselves. Shared cables are replayed later.
            emulated_s = row["modelled_seconds"] if cabling.graph.mesh else None
            record.rounds.append(RoundRecord.metered(row, activity, cabling, emulated_s))
        self.rows += rows
        self._record_progress(reports)
        self._record_outputs(reports, len(rows))

        self.evaluation.catch_up()
        write_times(self.evaluation, rows, first_new_round)
        self._drop_unneeded_outputs()
        self._check_for_end(reports)

    def ending(self, status: Status) -> BlockEnding:
        """Return what the evaluation needs to know to close the block with this status."""
        return BlockEnding(
            status,
            self.accuracy.throughput,
            self._round_within_1_percent(),
            verdict.rounds_to_tol(self.errors, self.tol),
            self.hand_overs,
        )

    def _record_progress(self, reports: list[Report]) -> None:
        """Record how far each connected part of the network has come. Each stops by itself."""
        roots = self.plan.topology.trees.root
        for report in reports:
            if not report.stations:  # this is a centre's own daemon
                continue
            root = int(roots[report.stations[0]])
            rounds = min(report.started, len(self.rows))
            ended = bool(report.outcome)
            self.record.progress[root] = PartProgress(rounds, report.hand_over, ended=ended)
        hand_overs = sorted({report.hand_over for report in reports if report.hand_over})
        self.hand_overs = [{"round": number, "cause": cause} for number, cause in hand_overs]

    def _record_outputs(self, reports: list[Report], new_rounds: int) -> None:
        """Put together the x and the weights that the reports hold, and record them."""
        if self.plan.method.trace:
            rounds_with_x = new_rounds
        elif self.rows and not any(report.busy for report in reports):
            rounds_with_x = 1
        else:
            rounds_with_x = 0
        if rounds_with_x:
            self._record_x(reports, rounds_with_x)
        if self.weights is not None:
            self._fill_weights(reports, self.weights)

        if self.rows:
            last_output = self.x if self.weights is None else self.weights
            self.record.outputs[len(self.rows)] = last_output

    def _record_x(self, reports: list[Report], rounds: int) -> None:
        """Score and record the network's x in each of the last so many rounds."""
        record = self.record
        x_by_round = self._assemble_x(reports, rounds)
        scales_by_round = self._assemble_symbol_scales(reports, rounds)
        contract = self.plan.contract
        is_scored = self.weights is None and (contract.target or contract.baseline)

        first_round = len(self.rows) - rounds + 1
        for index, x in enumerate(x_by_round):
            number = first_round + index
            if scales_by_round is not None:  # x aims at RZF for the scaled symbols
                self.accuracy = self.accuracy.for_scale(scales_by_round[index])
            if is_scored:
                row = self.rows[number - 1]
                row["error"], row["throughput"] = self.accuracy.score(x)
            record.outputs[number] = x

        self.x = x_by_round[-1].copy()
        record.symbol_scales = None if scales_by_round is None else scales_by_round[-1]
        record.reach = reach_of(contract, self.x, self.scenario.network)

    def _assemble_x(self, reports: list[Report], rounds: int) -> Array:
        """Return the network's x in each of the last rounds, as [rounds, *self.x.shape]."""
        x_by_round = np.repeat(self.x[None], rounds, axis=0)
        for report in reports:
            antenna_rows = self.scenario.network.antenna_rows(report.stations)
            _fill_rows(x_by_round, antenna_rows, report.x)
        return x_by_round

    def _assemble_symbol_scales(self, reports: list[Report], rounds: int) -> Array | None:
        """Return the scales [rounds, batch, M_total] of the symbols, if the power rule sets any."""
        earlier_scales = self.record.symbol_scales
        reports_with_scales = [report for report in reports if len(report.streams)]
        if earlier_scales is None and not reports_with_scales:
            return None
        batch, streams, _ = self.scenario.s.shape
        scales = np.zeros((rounds, batch, streams))
        if earlier_scales is not None:
            scales += earlier_scales

        # Stations work on channels that were divided by these units, and report in their terms.
        beta = self.scenario.beta
        user_units = np.where(beta > 0, np.sqrt(beta), self.plan.units.channel)
        for report in reports_with_scales:
            users, antennas = user_and_antenna(report.streams)
            stream_rows = self.scenario.network.user_starts[users] + antennas
            _fill_rows(scales, stream_rows, report.scales * user_units[users])
        return scales

    def _fill_weights(self, reports: list[Report], weights: Array) -> None:
        """Copy each daemon's weights into the network's, which are padded to the most antennas."""
        for report in reports:
            if report.stations and len(report.links):
                users, stations = report.links.T
                links = self.scenario.network.links_of(users, stations)
                m, n = report.weights.shape[2:]
                weights[:, links, :m, :n] = report.weights

    def _drop_unneeded_outputs(self) -> None:
        """Keep the outputs of only those rounds that the evaluation may still rate."""
        needed_rounds = self.evaluation.outputs_needed()
        outputs = {}
        for number, output in self.record.outputs.items():
            if number in needed_rounds:
                # A view would keep all the rounds alive that came in the same reports.
                is_view = output.base is not None
                outputs[number] = output.copy() if is_view else output
        self.record.outputs = outputs

    def _check_for_end(self, reports: list[Report]) -> None:
        """Set `status` and `message` if any stations have diverged, or if all have stopped."""
        recorded_rounds = len(self.rows)
        # A daemon that has stopped counts only once all of its rounds are recorded.
        final_reports = [
            report for report in reports if report.outcome and report.started <= recorded_rounds
        ]
        if any(report.outcome == "diverged" for report in final_reports):
            self.status, self.message = verdict.divergence_verdict(self.plan)
        elif len(final_reports) == len(reports):
            # Separate parts share no cable over which to agree, so the least of their alphas holds.
            self.alpha = min((report.alpha for report in reports if report.alpha), default=None)
            outcomes = {str(report.outcome) for report in reports}
            x_is_finite = bool(np.isfinite(self.x).all())
            self.status, self.message = verdict.block_verdict(
                self.plan, outcomes, self.errors, self.tol, x_is_finite
            )

    def _round_within_1_percent(self) -> int | None:
        """Return the round from which throughput stays within 1% of exact RZF's, if it is known."""
        exact_throughput = self.accuracy.throughput
        if not exact_throughput:
            return None
        first_round = None
        for number in range(len(self.rows), 0, -1):
            throughput = self.rows[number - 1]["throughput"] or 0
            if abs(throughput / exact_throughput - 1) > NEAR_THROUGHPUT:
                break
            first_round = number
        if first_round != 1 and not self.plan.method.trace:  # earlier rounds were not measured
            return None
        return first_round


def _fill_rows(by_round: Array, rows: Array, reported: Array) -> None:
    """Copy one daemon's values into its `rows` of `by_round` [rounds, batch, all rows, ...].

    It may have reported more rounds, if it is ahead of the others. It may have reported fewer, if
    its part of the network has stopped, and then its last values hold for the remaining rounds.
    """
    reported = reported[: len(by_round)]
    reported_rounds = len(reported)
    if reported_rounds:
        by_round[:reported_rounds, :, rows] = reported
        by_round[reported_rounds:, :, rows] = reported[-1]
