"""The record of a run with radios: the daemons' reports, joined block by block and added up.

Each group of stations reports on a block by itself, and some never do: a daemon may be dead, or may
not have heard of the block. So a block stays *open* here until all have reported or gone past it,
or until it has waited for long enough. Blocks are closed in the order of their numbers.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bsnode.wire.radio_reports import BlockReport
from bsnode.wire.reports import METERED_COLUMNS
from orchestrator.record.rounds import named_counts
from orchestrator.results.schema import (
    AnswerTimes,
    BlockSummary,
    RadioAnswer,
    RadioCounts,
    Status,
    Totals,
)

BINS_PER_E_FOLD = 100  # of the times to answer, so that a percentile is right within 1%
LEAST_MS = 1e-3
MAX_FAILURES = 5  # different ones that are kept


class AnswerCounter:
    """Counts answers and their times, in memory that does not grow with their number."""

    def __init__(self) -> None:
        self._missed = 0
        self._longest_ms = 0.0
        self._by_bin: Counter[int] = Counter()

    def add(self, answer: RadioAnswer) -> None:
        ms = max(answer["ms"], LEAST_MS)
        self._by_bin[round(BINS_PER_E_FOLD * math.log(ms))] += 1
        self._longest_ms = max(self._longest_ms, ms)
        if answer["status"] != "done":
            self._missed += 1

    def figures(self) -> RadioCounts:
        answers = self._by_bin.total()
        times = None
        if answers:
            times = AnswerTimes(
                p50=self._quantile_ms(0.5), p99=self._quantile_ms(0.99), max=self._longest_ms
            )
        return RadioCounts(answers=answers, missed_deadlines=self._missed, answer_ms=times)

    def _quantile_ms(self, share: float) -> float:
        bins = sorted(self._by_bin)
        counts_so_far = np.cumsum([self._by_bin[number] for number in bins])
        index = np.searchsorted(counts_so_far, share * counts_so_far[-1])
        return min(math.exp(bins[index] / BINS_PER_E_FOLD), self._longest_ms)


@dataclass
class _OpenBlock:
    reports: list[BlockReport] = field(default_factory=list)
    turns_waited: int = 0


class RadioRecord:
    """The open blocks of a run with radios, and the sums over all its reports."""

    def __init__(self, stations: int, most_turns_to_wait: int) -> None:
        """A block waits for missing reports through so many calls of `close_ripe_blocks`."""
        self.all_answers = AnswerCounter()
        self.answers_by_station = [AnswerCounter() for _ in range(stations)]
        self.stale_blocks = [0] * stations
        self.failures: dict[str, int] = {}  # the first block in which each occurred
        self.last_closed_block = -1
        self._stations = stations
        self._most_turns = most_turns_to_wait
        self._open: dict[int, _OpenBlock] = {}
        self._counts = np.zeros(len(METERED_COLUMNS), int)
        self._hops = 0

    def add(self, report: BlockReport) -> None:
        """Take a group's report. If its block is closed already, it counts only in the sums."""
        self._counts += report.counts
        for answer in _answers_in([report]):
            self.all_answers.add(answer)
            self.answers_by_station[answer["station"]].add(answer)
        if report.failure and len(self.failures) < MAX_FAILURES:
            self.failures.setdefault(report.failure, report.block)
        if report.block > self.last_closed_block:
            self._open.setdefault(report.block, _OpenBlock()).reports.append(report)

    def close_ripe_blocks(self, is_complete: Callable[[int], bool]) -> list[BlockSummary]:
        """Close the oldest blocks that are complete or have waited enough, and return them.

        The waiting counts in calls and not in seconds, so it pauses while this process does.
        """
        for block in self._open.values():
            block.turns_waited += 1
        summaries = []
        for number in sorted(self._open):
            if not is_complete(number) and self._open[number].turns_waited <= self._most_turns:
                break
            summaries.append(self._close(number))
        return summaries

    def totals(self, seconds: float) -> Totals:
        """Return all traffic so far, for a run whose blocks have spanned so many seconds."""
        [counts] = named_counts(self._counts[None], on_sockets=True)
        return {**counts, "hops": self._hops, "seconds": seconds, "modelled_seconds": 0.0}

    def _close(self, number: int) -> BlockSummary:
        summary = _summary(number, self._open.pop(number).reports, self._stations)
        self.last_closed_block = number
        self._hops += summary["hops"]
        for station in summary["stale"]:
            self.stale_blocks[station] += 1
        return summary


def _summary(number: int, reports: list[BlockReport], stations: int) -> BlockSummary:
    """Return a block's entry in the result, with no rate yet."""
    csi_blocks: list[int | None] = [None] * stations
    stale: set[int] = set()
    for report in reports:
        stale.update(station for station in report.stale if 0 <= station < stations)
        for station, csi_block in report.csi_blocks.items():
            csi_blocks[station] = csi_block

    status: Status = "cancelled"  # some group gave it up
    if any(report.failure for report in reports):
        status = "failed"
    elif all(report.finished for report in reports):
        status = "converged"

    counts = np.sum([report.counts for report in reports], axis=0)
    [sent] = named_counts(counts[None], on_sockets=True)
    seconds = max(report.seconds for report in reports)
    answers = _answers_in(reports)
    return {
        "block": number,
        "status": status,
        "stale": sorted(stale),
        "csi_blocks": csi_blocks,
        "answers": answers,
        "missed_deadlines": sum(answer["status"] != "done" for answer in answers),
        "rounds": max(report.rounds for report in reports),
        **sent,  # type: ignore[typeddict-item]  # mypy asks for the optional keys here
        "hops": max(report.hops for report in reports),
        "seconds": seconds,
        "measured_mbps": 8e-6 * sent["message_bytes"] / seconds if seconds else None,
        "rate": None,
        # Nothing is modelled, and nothing is held against exact RZF.
        "modelled_seconds": 0.0,
        "error": None,
        "throughput": None,
        "within_1_percent": None,
        "rounds_to_tol": None,
        "deadline": None,
        "hand_overs": [],
        "reference_throughput": None,
        "reference_rate": None,
    }


def _answers_in(reports: list[BlockReport]) -> list[RadioAnswer]:
    answers = [
        RadioAnswer(
            station=answer.station,
            status=answer.status,
            ms=1e3 * answer.seconds,
            of_block=answer.of_block,
        )
        for report in reports
        for answer in report.answers
    ]
    return sorted(answers, key=lambda answer: answer["station"])
