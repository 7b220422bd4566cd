"""A centre at a switch, as a daemon of its own.

A plan lets the root of each tree stand in for the centre. Here the centre becomes one more station,
with no users, whose number is the root's plus the count of stations. Its reports are turned back,
so that a result is the same wherever the centre ran.
"""

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.wire import control
from bsnode.wire.control import Deployment, Inputs
from bsnode.wire.reports import PairReport, Report
from orchestrator.planning.plan import Plan


class CentreMapping:
    def __init__(self, plan: Plan) -> None:
        root, anchors = plan.topology.trees.root, plan.topology.anchors
        self.count, self.roots = len(root), np.unique(root[anchors[anchors >= 0]])
        self.members = np.flatnonzero(np.isin(root, self.roots))
        self.parents = root[self.members] + self.count
        self.numbers: list[int] = (self.roots + self.count).tolist()

    def of_stations(self, run: Deployment, address: str) -> Deployment:
        """A deployment in which all stations are the centre's children."""
        stations, under = run.stations, np.isin(run.stations.root, self.roots)
        root = stations.root + under * self.count
        tree = {"root": root, "parent": root, "depth": under * 1, "height": under * 1}
        changes = {
            "stations": stations.model_copy(update=tree),
            "children": _emptied(run.children),
            "addresses": run.addresses | dict.fromkeys(self.numbers, address),
        }
        return self._changed(run, changes)

    def of_its_own(self, run: Deployment, addresses: dict[int, str]) -> Deployment:
        """From the deployment of a root."""
        number, ones = np.array(self.numbers), np.ones(len(self.numbers), int)
        tree = {"root": number, "parent": number, "depth": 0 * ones, "height": ones}
        assert run.limits is not None
        changes: dict[str, object] = {
            "stations": control.StationTable(
                number=number, antennas=ones, power=1.0 * ones, **tree
            ),
            "children": control.ChildTable(parent=self.parents, child=self.members),
            "users": _emptied(run.users),
            "clusters": _emptied(run.clusters),
            "hearing": run.hearing and _emptied(run.hearing),
            "inputs": self.inputs(run.inputs),
            "addresses": {n: addresses[n] for n in self.members.tolist()},
            "limits": np.tile(run.limits, 2),
        }
        return self._changed(run, changes)

    def inputs(self, inputs: Inputs) -> Inputs:
        """Those of no link, so that the centre knows what has changed."""
        shapes = {
            name: (len(array), 0, 1, array.shape[3] if name == "s" else 1)
            if array.ndim == 4
            else (0, 1, 1)[: array.ndim]
            for name, array in inputs
            if isinstance(array, np.ndarray)
        }
        return inputs.model_copy(update={name: np.zeros(own) for name, own in shapes.items()})

    def report(self, report: Report) -> Report:
        changes: dict[str, object] = {"patterns": list(map(self._back, report.patterns))}
        if report.stations[0] >= self.count:
            changes |= {"stations": [], "x": report.x[:, :, :0] if len(report.x) else report.x}
        return report.model_copy(update=changes)

    def pairs(self, reports: list[PairReport]) -> PairReport:
        pairs, counts, sent, arrived = (
            np.concatenate([getattr(report, name) for report in reports])
            for name in PairReport.model_fields
        )
        ends, which = np.unique(self._back(pairs)[:, :2], axis=0, return_inverse=True)
        sums = np.zeros((len(ends), 1 + counts.shape[1]), int)
        np.add.at(sums, which.ravel(), np.column_stack([pairs[:, 2], counts]))
        sent, arrived = (own[own[:, 0] != own[:, 1]] for own in map(self._back, (sent, arrived)))
        pairs = np.column_stack([ends, sums[:, 0] > 0])
        return PairReport(pairs=pairs, counts=sums[:, 1:], sent=sent, arrived=arrived)

    def _back(self, table: Array) -> Array:
        """With a sender and a receiver in its first two columns."""
        return np.column_stack([table[:, :2] % self.count, table[:, 2:]])

    def _changed(self, run: Deployment, changes: dict[str, object]) -> Deployment:
        if run.column_roots is not None:
            changes["column_roots"] = run.column_roots + self.count
        return run.model_copy(update=changes | {"centre_apart": False})


def _emptied(table: control.ColumnTable) -> control.ColumnTable:
    return table.model_copy(update={name: column[:0] for name, column in table})
