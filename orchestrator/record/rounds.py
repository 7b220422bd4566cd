"""The groups' records, added up into the network's rounds."""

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

BY_CLASS = len(TRAFFIC_CLASSES) * len(COUNT_COLUMNS)
_HOPS, _MODELLED = ROUND_COLUMNS.index("hops"), ROUND_COLUMNS.index("modelled_seconds")
_TIMES = [ROUND_COLUMNS.index(name) for name in TIME_COLUMNS]


def named_counts(metered: Array, on_sockets: bool) -> list[Sent]:
    """Rows of a meter's columns, by name."""

    def named(values: list[int]) -> Counts:
        count, payload, size, wire = *values[:3], values[3] if on_sockets else None
        return Counts(messages=count, payload_bytes=payload, message_bytes=size, wire_bytes=wire)

    metered = metered.astype(int)
    table = metered[:, :BY_CLASS].reshape(len(metered), len(TRAFFIC_CLASSES), len(COUNT_COLUMNS))
    columns = table.sum(1).tolist(), table.tolist(), metered[:, BY_CLASS:].tolist()
    return [
        {
            **named(total),
            "by_class": dict(zip(TRAFFIC_CLASSES, map(named, by_class), strict=True)),
            "resent_bytes": resent,
            "modelled_resent_bytes": modelled_resent,
            "late_messages": late,
        }
        for total, by_class, (resent, modelled_resent, late) in zip(*columns, strict=True)
    ]


def last_complete_round(reports: list[Report]) -> int:
    """The last round that every group has finished, or has no part in any more."""
    last = [r.first + len(r.figures) - 1 for r in reports if not r.outcome]
    last += [r.started for r in reports if r.outcome == "diverged"]
    return min(last, default=max(r.started for r in reports))


class RoundLog:
    """Groups are not in step, so the network's time is that of whichever has spent the most."""

    def __init__(self, stations: int) -> None:
        self.on_sockets = False
        self.rounds = SpillingList[Round](at_once=2000)
        self.totals: Totals = sum_totals([])
        self.station_times_s = np.zeros((stations, len(TIME_COLUMNS)))  # over the whole run
        self.busy_s = 0.0  # computing and coding, at the busiest group of each round
        self._clocks: Array | float = 0.0  # for each group: measured and modelled

    def new_rounds(self, reports: list[Report], count: int, block: int) -> list[Round]:
        """The first `count` rounds in the reports, not yet scored."""
        figures = np.zeros((count + 1, len(reports), len(ROUND_COLUMNS)))  # the first stays zero
        for group, report in enumerate(reports):
            own = report.figures[:count]
            figures[1 : 1 + len(own), group] = own
        times, sizes = figures[..., _TIMES], np.array([len(r.stations) for r in reports])
        spent = np.stack([times.sum(2), figures[..., _MODELLED]], 2)
        clocks = self._clocks + np.cumsum(spent, 0)
        self._clocks = clocks[-1]
        # A station has an equal share of its group's work, and waits for the rest of the time.
        self.busy_s += float(times[..., :2].sum(2).max(1).sum())
        times[..., :2] /= np.maximum(sizes, 1)[:, None]  # a centre's daemon has none
        times[..., 2] = spent[..., 0] - times[..., :2].sum(2)
        stations = [station for report in reports for station in report.stations]
        self.station_times_s[stations] += np.repeat(times.sum(0), sizes, 0)
        columns = (
            figures[1:, :, _HOPS].max(1).astype(int).tolist(),
            named_counts(figures[1:, :, : len(METERED_COLUMNS)].sum(1), self.on_sockets),
            np.diff(clocks.max(1), axis=0).tolist(),
            (sizes @ times[1:] / sizes.sum()).tolist(),
        )
        return [
            {
                "round": number,
                "block": block,
                "error": None,
                "throughput": None,
                "hops": hops,
                **sent,  # type: ignore[typeddict-item]  # mypy asks for the optional keys here
                "seconds": seconds,
                "modelled_seconds": modelled,
                "compute_seconds": compute,
                "encode_seconds": encode,
                "wait_seconds": wait,
            }
            for number, (hops, sent, (seconds, modelled), (compute, encode, wait)) in enumerate(
                zip(*columns, strict=True), len(self.rounds) + 1
            )
        ]

    def add(self, rounds: list[Round]) -> None:
        self.totals = sum_totals([self.totals, *rounds] if self.rounds else rounds)
        self.rounds.extend(rounds)

    def start_together(self) -> None:
        """All stations are idle, and their next rounds start at one moment."""
        self._clocks = 0.0
