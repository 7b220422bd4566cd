"""The measured bytes and seconds of each round, added up over the whole network.

A daemon reports once for each group, which is a set of connected stations that it hosts. A report
has a row of figures for each round, and `RoundLog` turns those into the `rounds` of a result.

A round is one iteration within a coherence block, for which a precoder is found once. Modelled
figures are not measured, but come from the emulated backhaul: the time that messages take on its
cables, and the bytes that its losses cause to be sent again.
"""

from itertools import chain

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.reports import (
    COUNT_COLUMNS,
    METERED_COLUMNS,
    ROUND_COLUMNS,
    TIME_COLUMNS,
    TRAFFIC_CLASSES,
    Report,
)
from orchestrator.results.schema import Counts, Round, Sent, Totals
from orchestrator.results.spilling_list import SpillingList
from orchestrator.results.totals import sum_totals

# `METERED_COLUMNS` begin with so many counts, class by class. The counts of faults follow.
CLASS_COLUMN_COUNT = len(TRAFFIC_CLASSES) * len(COUNT_COLUMNS)

# Among `ROUND_COLUMNS`:
_METERED = slice(0, len(METERED_COLUMNS))  # these come first
_HOPS = ROUND_COLUMNS.index("hops")
_MODELLED = ROUND_COLUMNS.index("modelled_seconds")
_TIMES = [ROUND_COLUMNS.index(name) for name in TIME_COLUMNS]
# Among `TIME_COLUMNS`:
_WAIT = TIME_COLUMNS.index("wait_seconds")
_WORK = slice(0, _WAIT)  # computing and encoding, which are the columns before waiting


def named_counts(metered: Array, on_sockets: bool) -> list[Sent]:
    """Return each row of `metered` [rows, `METERED_COLUMNS`] with the names that a result uses.

    Unless the messages went `on_sockets`, their bytes on the wire are None.
    """

    def named(counts: list[int]) -> Counts:
        messages, payload_bytes, message_bytes, wire_bytes = counts
        return Counts(
            messages=messages,
            payload_bytes=payload_bytes,
            message_bytes=message_bytes,
            wire_bytes=wire_bytes if on_sockets else None,
        )

    metered = metered.astype(int)
    shape = len(metered), len(TRAFFIC_CLASSES), len(COUNT_COLUMNS)
    class_counts = metered[:, :CLASS_COLUMN_COUNT].reshape(shape)
    total_counts = class_counts.sum(1)
    fault_counts = metered[:, CLASS_COLUMN_COUNT:]

    rows: list[Sent] = []
    for total, by_class, faults in zip(
        total_counts.tolist(), class_counts.tolist(), fault_counts.tolist(), strict=True
    ):
        resent_bytes, modelled_resent_bytes, late_messages = faults
        rows.append(
            {
                **named(total),
                "by_class": dict(zip(TRAFFIC_CLASSES, map(named, by_class), strict=True)),
                "resent_bytes": resent_bytes,
                "modelled_resent_bytes": modelled_resent_bytes,
                "late_messages": late_messages,
            }
        )
    return rows


def last_complete_round(reports: list[Report]) -> int:
    """Return the last round of the block that can be recorded for the whole network.

    That is the last one that all groups still iterating have finished. A group that diverges ends
    the block for all, so no later round counts. One that ends in any other way sets no limit.
    """
    limits = []
    for report in reports:
        if not report.outcome:  # it is still iterating
            last_finished_round = report.first + len(report.figures) - 1
            limits.append(last_finished_round)
        elif report.outcome == "diverged":
            limits.append(report.started)  # the last round that it began
    if not limits:  # all groups have ended, so the one that ran longest decides
        return max(report.started for report in reports)
    return min(limits)


class RoundLog:
    """The rounds of all of a run's blocks, with their totals.

    Groups are not in step, so a round has no time of its own. The network's clock is that of the
    group that has spent the most so far, and a round's time is how far it moves that clock.
    """

    def __init__(self, stations: int) -> None:
        self.on_sockets = False  # the run sets this once it knows its daemons
        self.rounds = SpillingList[Round](at_once=2000)
        self.totals: Totals = sum_totals([])
        # [stations, `TIME_COLUMNS`] over the whole run.
        self.station_times_s = np.zeros((stations, len(TIME_COLUMNS)))
        self.busy_s = 0.0  # computing and encoding, at the busiest group of each round
        self._clocks_s: Array | float = 0.0  # [groups, 2] measured and modelled

    def new_rounds(self, reports: list[Report], count: int, block: int) -> list[Round]:
        """Return the first `count` rounds in the reports, and move the clocks on by them.

        The rounds have no error and no throughput yet. Pass them to `add` when they are complete.
        """
        # Row 0 stays zero. It stands for the moment before the first of these rounds.
        figures = np.zeros((count + 1, len(reports), len(ROUND_COLUMNS)))
        for group, report in enumerate(reports):
            reported = report.figures[:count]
            figures[1 : 1 + len(reported), group] = reported

        group_times_s = figures[..., _TIMES]
        measured_s = group_times_s.sum(2)
        clock_times_s = self._advance_clocks(measured_s, figures[..., _MODELLED]).tolist()
        mean_times_s = self._share_among_stations(reports, group_times_s, measured_s).tolist()
        hops = figures[1:, :, _HOPS].max(1).astype(int).tolist()
        counts = named_counts(figures[1:, :, _METERED].sum(1), self.on_sockets)

        first_number = len(self.rounds) + 1
        rounds: list[Round] = []
        for index in range(count):
            seconds, modelled_seconds = clock_times_s[index]
            compute_seconds, encode_seconds, wait_seconds = mean_times_s[index]
            rounds.append(
                {
                    "round": first_number + index,
                    "block": block,
                    "error": None,
                    "throughput": None,
                    "hops": hops[index],
                    # mypy asks for the optional keys here.
                    **counts[index],  # type: ignore[typeddict-item]
                    "seconds": seconds,
                    "modelled_seconds": modelled_seconds,
                    "compute_seconds": compute_seconds,
                    "encode_seconds": encode_seconds,
                    "wait_seconds": wait_seconds,
                }
            )
        return rounds

    def add(self, rounds: list[Round]) -> None:
        """Append rounds from `new_rounds` to the log, and add them to its totals."""
        if self.rounds:
            self.totals = sum_totals([self.totals, *rounds])
        else:
            # The empty totals have 0 wire bytes, to which a round's None could not be added.
            self.totals = sum_totals(rounds)
        self.rounds.extend(rounds)

    def start_together(self) -> None:
        """Reset the clocks, because all stations are idle and will start again at one moment."""
        self._clocks_s = 0.0

    def _advance_clocks(self, measured_s: Array, modelled_s: Array) -> Array:
        """Add the groups' times [1 + rounds, groups] to their clocks.

        Return how far each round moved the network's measured and modelled clock, as [rounds, 2].
        """
        spent_s = np.stack([measured_s, modelled_s], 2)
        clocks_s = self._clocks_s + np.cumsum(spent_s, 0)
        self._clocks_s = clocks_s[-1]
        return np.asarray(np.diff(clocks_s.max(1), axis=0))

    def _share_among_stations(
        self, reports: list[Report], times_s: Array, measured_s: Array
    ) -> Array:
        """Book the groups' times to their stations, and return the mean station's in each round.

        A station has an equal share of its group's work, and waits for the rest of the time. The
        work of each round's busiest group is also added to `busy_s`.

        `times_s` is [1 + rounds, groups, `TIME_COLUMNS`], and is overwritten. `measured_s` is its
        sum over the columns. The answer is [rounds, `TIME_COLUMNS`].
        """
        self.busy_s += float(times_s[..., _WORK].sum(2).max(1).sum())

        group_sizes = np.array([len(report.stations) for report in reports])
        # A centre, the one solver of a scheme such as `central`, may have a daemon of its own.
        # Its group then has no stations, and must not cause a division by zero.
        times_s[..., _WORK] /= np.maximum(group_sizes, 1)[:, None]
        times_s[..., _WAIT] = measured_s - times_s[..., _WORK].sum(2)

        stations = list(chain.from_iterable(report.stations for report in reports))
        self.station_times_s[stations] += np.repeat(times_s.sum(0), group_sizes, 0)
        return np.asarray(group_sizes @ times_s[1:] / group_sizes.sum())
