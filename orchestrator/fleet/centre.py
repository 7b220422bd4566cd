"""Moves a run's centre to a daemon of its own, and hides that from the rest of the orchestrator.

Some schemes gather everything at one solver, which is called the centre. Where that stands at a
switch, the plan still lets a station stand in for it, namely the root of the spanning tree. A
network in several parts has a tree, and so a centre, for each part.

If there is a daemon for the centre, the planned deployments are rewritten. The centre becomes one
more station, which has no users, and all stations of its tree become its children:

    the centre's number = its root's number + the number of stations

On the way back, the remainder by the number of stations turns each centre into its root again. So a
result is the same wherever the centre ran.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire.control import ChildTable, ColumnTable, Deployment, Inputs, StationTable
from bsnode.wire.reports import WORK_COLUMNS, PairReport, Report


class CentreMapping:
    """Rewrites deployments for a centre at its own daemon, and rewrites the reports back."""

    def __init__(self, station_roots: Array, anchors: Array) -> None:
        """`station_roots` [L] has the root of each station's tree.

        `anchors` [K] has one of each user's stations, or -1 if none serves it. A tree that serves
        no user gets no centre.
        """
        self.station_count = len(station_roots)
        # The roots that a centre replaces, and the station numbers of those centres.
        self.roots = np.unique(station_roots[anchors[anchors >= 0]])
        self.centre_numbers: list[int] = (self.roots + self.station_count).tolist()
        # The stations under a centre, and the centre of each.
        self._children = np.flatnonzero(np.isin(station_roots, self.roots))
        self._parents = station_roots[self._children] + self.station_count

    def is_centre(self, station: int) -> bool:
        """Return whether a station's number is that of a centre."""
        return station >= self.station_count

    def deployment_for_stations(self, planned: Deployment, centre_url: str) -> Deployment:
        """Return a daemon's planned deployment, with its stations as children of the centre."""
        planned_roots = planned.stations.root
        has_centre = np.isin(planned_roots, self.roots)
        roots = np.where(has_centre, planned_roots + self.station_count, planned_roots)
        depths = has_centre.astype(int)  # the tree becomes a star: 1 under a centre
        tree = {"root": roots, "parent": roots, "depth": depths, "height": depths}
        changes = {
            "stations": planned.stations.model_copy(update=tree),
            "children": _without_rows(planned.children),
            "addresses": planned.addresses | dict.fromkeys(self.centre_numbers, centre_url),
        }
        return self._rewritten(planned, changes)

    def deployment_for_centre(self, planned: Deployment, addresses: dict[int, str]) -> Deployment:
        """Return the deployment of the centre's daemon, from the planned one of a root.

        `addresses` has the URL of each station's daemon.
        """
        numbers = np.array(self.centre_numbers)
        count = len(numbers)
        # A station must have an antenna and some power, although a centre transmits nothing.
        centres = StationTable(
            number=numbers,
            antennas=np.ones(count, int),
            power=np.ones(count),
            root=numbers,
            parent=numbers,
            depth=np.zeros(count, int),
            height=np.ones(count, int),
        )
        assert planned.limits is not None
        changes: dict[str, object] = {
            "stations": centres,
            "children": ChildTable(parent=self._parents, child=self._children),
            "users": _without_rows(planned.users),
            "clusters": _without_rows(planned.clusters),
            "hearing": _without_rows(planned.hearing) if planned.hearing else None,
            "inputs": self.inputs_for_centre(planned.inputs),
            "addresses": {station: addresses[station] for station in self._children.tolist()},
            "limits": np.tile(planned.limits, 2),  # so that a centre's number has an entry too
        }
        return self._rewritten(planned, changes)

    def inputs_for_centre(self, inputs: Inputs) -> Inputs:
        """Return a root's inputs, with an empty array in place of each array.

        A centre has no links and no users, but must know which inputs have changed.
        """
        empty_arrays = {}
        for name, value in inputs:
            if isinstance(value, np.ndarray):
                empty_arrays[name] = np.zeros(_empty_shape(name, value))
        return inputs.model_copy(update=empty_arrays)

    def report_as_planned(self, report: Report) -> Report:
        """Return a group's report as if each root had stood in for its centre."""
        patterns = [self._with_roots_for_centres(pattern) for pattern in report.patterns]
        changes: dict[str, object] = {"patterns": patterns}
        if self.is_centre(report.stations[0]):
            changes["stations"] = []
            changes["work_tables"] = list(map(self._centres_work, report.work_tables))
            if len(report.x):
                changes["x"] = report.x[:, :, :0]  # without the centre's dummy antenna
        return report.model_copy(update=changes)

    def pair_report_as_planned(self, reports: list[PairReport]) -> PairReport:
        """Join all groups' reports on their pairs into one, with each centre as its root.

        The two directions between a root and its centre become one pair, of the root with itself.
        Their counts are added up, and their times are left out.
        """
        pairs = np.concatenate([report.pairs for report in reports])  # sender, receiver, on socket
        counts = np.concatenate([report.counts for report in reports])
        sent = np.concatenate([report.sent for report in reports])
        arrived = np.concatenate([report.arrived for report in reports])

        ends = self._with_roots_for_centres(pairs)[:, :2]
        merged_ends, merged_row = np.unique(ends, axis=0, return_inverse=True)
        merged_row = merged_row.ravel()
        merged_counts = np.zeros((len(merged_ends), counts.shape[1]), int)
        np.add.at(merged_counts, merged_row, counts)
        socket_counts = np.zeros(len(merged_ends), int)
        np.add.at(socket_counts, merged_row, pairs[:, 2])

        return PairReport(
            pairs=np.column_stack([merged_ends, socket_counts > 0]),
            counts=merged_counts,
            sent=_without_loops(self._with_roots_for_centres(sent)),
            arrived=_without_loops(self._with_roots_for_centres(arrived)),
        )

    def _centres_work(self, table: Array) -> Array:
        """Return a centre's work under its root's number, without that on its dummy antenna."""
        rows: Array = table[table[:, WORK_COLUMNS.index("at_centre")] > 0]
        rows[:, WORK_COLUMNS.index("station")] %= self.station_count
        return rows

    def _with_roots_for_centres(self, table: Array) -> Array:
        """Return a table of sender, receiver and other columns, with each centre as its root."""
        return np.column_stack([table[:, :2] % self.station_count, table[:, 2:]])

    def _rewritten(self, planned: Deployment, changes: dict[str, object]) -> Deployment:
        """Return a deployment with these changes, and those that every daemon's needs."""
        changes = changes | {"centre_apart": False}  # no root stands in for the centre any more
        if planned.column_roots is not None:
            changes["column_roots"] = planned.column_roots + self.station_count
        return planned.model_copy(update=changes)


def _empty_shape(name: str, array: Array) -> tuple[int, ...]:
    """Return the shape that the input of this name has at a station with no links or users."""
    if array.ndim == 4:  # [batch, links or users, M, N or symbols]
        columns = array.shape[3] if name == "s" else 1
        return (len(array), 0, 1, columns)
    return (0, 1, 1)[: array.ndim]  # [links], or [links, rows, columns]


def _without_rows(table: ColumnTable) -> ColumnTable:
    return table.model_copy(update={name: column[:0] for name, column in table})


def _without_loops(table: Array) -> Array:
    """Return the rows whose sender and receiver, the first two columns, differ."""
    rows: Array = table[table[:, 0] != table[:, 1]]
    return rows
