"""The stations' records, added up into the network's rounds."""

from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.control import CLASSES, COUNTS, EXTRAS
from orchestrator.fleet.nodes import Report

Row = dict[str, Any]
BY_CLASS = len(CLASSES) * len(COUNTS)
COLUMN = {name: BY_CLASS + i for i, name in enumerate(EXTRAS)}
TIMES = ("compute_seconds", "encode_seconds", "wait_seconds")
FAULTS = ("resent_bytes", "modelled_resent_bytes", "late_messages")


def counts(columns: Array, on_socket: bool) -> Row:
    """A meter's columns by name: totals, the same for each class, and what faults cost."""

    def named(values: list[int]) -> Row:
        return dict(zip(COUNTS, values, strict=True)) | ({} if on_socket else {"wire_bytes": None})

    table = columns[:BY_CLASS].astype(int).reshape(len(CLASSES), -1)
    return {
        **named(table.sum(0).tolist()),
        "by_class": dict(zip(CLASSES, map(named, table.tolist()), strict=True)),
        **{name: int(columns[COLUMN[name]]) for name in FAULTS},
    }


def totals(rounds: list[Row]) -> Row:
    def added(rows: list[Row], names: tuple[str, ...]) -> Row:
        return {
            name: None if rows and rows[0][name] is None else sum(row[name] for row in rows)
            for name in names
        }

    return {
        **added(rounds, (*COUNTS, *FAULTS, "hops", "seconds", "modelled_seconds")),
        "by_class": {c: added([row["by_class"][c] for row in rounds], COUNTS) for c in CLASSES},
    }


def flattened(row: Row) -> Row:
    """With columns such as data_message_bytes in place of `by_class`."""
    by_class = {f"{c}_{k}": v for c, counts in row["by_class"].items() for k, v in counts.items()}
    return {name: value for name, value in row.items() if name != "by_class"} | by_class


def rounds_complete(reports: list[Report]) -> int:
    """The last round that every station has finished, or has no part in any more."""
    last = [r["first"] + len(r["figures"]) - 1 for r in reports if not r["outcome"]]
    last += [r["started"] for r in reports if r["outcome"] == "diverged"]
    return int(min(last, default=max(r["started"] for r in reports)))


class Ledger:
    """Stations are not in step, so the network's time is that of whichever has spent the most."""

    def __init__(self, stations: int, on_sockets: bool) -> None:
        self.on_sockets = on_sockets
        self.times = np.zeros((stations, len(TIMES)))  # over the whole run
        self._clocks = np.zeros((stations, 2))  # measured and modelled

    def rows(self, reports: list[Report], count: int) -> list[Row]:
        """The first `count` rounds in the reports."""
        figures = np.zeros((count, len(self.times), BY_CLASS + len(EXTRAS)))
        for report in reports:
            if len(own := report["figures"][:count]):
                figures[: len(own), report["station"]] = own
        times = figures[..., [COLUMN[name] for name in TIMES]]
        self.times += times.sum(0)
        spent = np.stack([times.sum(2), figures[..., COLUMN["modelled_seconds"]]], 2)
        clocks = np.cumsum(np.concatenate([self._clocks[None], spent]), 0)
        self._clocks = clocks[-1]
        durations = np.diff(clocks.max(1), axis=0).tolist()
        means = (times.sum(1) / len(reports)).tolist()
        return [
            {
                "hops": int(figures[i, :, COLUMN["hops"]].max()),
                **counts(figures[i].sum(0), self.on_sockets),
                "seconds": durations[i][0],
                "modelled_seconds": durations[i][1],
                **dict(zip(TIMES, means[i], strict=True)),
            }
            for i in range(count)
        ]

    def start_together(self) -> None:
        """All stations are idle, and their next rounds start at one moment."""
        self._clocks[:] = 0
