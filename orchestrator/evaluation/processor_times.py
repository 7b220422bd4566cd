"""A block's operations at each processor, and the time that they take under a limit.

Every station has a processor, and one more belongs to the centre. Arrays have a row for each, with
the centre's last, and a column for each of the `WORK_CLASSES`.

On a whole carrier, work grows as messages do: data with the precoders and their samples, channel
and local with the precoders, and statistics not at all. A processor of capacity C serves:

1. The symbols. They take a steady share D of it, and no time, since each goes out when it is ready.
2. Any local stage, which a station repeats in each block just before it transmits. That takes
   work / (C - D), and ages the station's own CSI.
3. The renewal of the precoders, which takes its work over what those two leave.

The renewal enters a block's delay as a cable does. One precoder's part of it is replayed among its
messages, and the other precoders follow in a pipeline, at the pace of the slowest resource.

Without a whole carrier, the run's own work on channel and data is replayed at the full capacity.
Work on statistics never takes time, since it can be done before the CSI is measured.
"""

import copy
from typing import Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.algorithms.processor import WORK_CLASSES
from orchestrator.evaluation.replay_crossings import Tasks
from orchestrator.evaluation.side_work import CHANNEL, DATA, LOCAL
from orchestrator.options.settings import Settings
from orchestrator.record.blocks import BlockRecord
from orchestrator.record.work import (
    AGREEING,
    AT_CENTRE,
    IN_SWEEP,
    OPERATIONS,
    STATION,
    STEP,
    GroupWork,
)

GIGA = 1e9


class BlockProcessors:
    """The processors through one block, whose work they are given round by round."""

    def __init__(self, record: BlockRecord, settings: Settings, centre: int | None) -> None:
        """`centre` is the switch at which a centre sits, or None if it sits beside its root."""
        computing = settings.computing
        self._roots = record.layout.roots
        self._stations = len(self._roots)
        self._centre_switch = centre
        self._whole_carrier = settings.time.whole_carrier
        self._block_s = settings.time.block_s
        self._precoders = settings.carrier.precoders
        self.is_limited = computing.is_limited
        self.limits_gops = np.append(
            np.full(self._stations, computing.station_gops), computing.centre_gops
        )

        # From the run's operations to those of a whole carrier in one block, for each class.
        entry_factor = self._precoders / record.batch
        self._to_carrier = np.ones(len(WORK_CLASSES))
        self._to_carrier[[CHANNEL, LOCAL]] = entry_factor
        self._to_carrier[DATA] = entry_factor * settings.carrier.samples / record.symbols

        # These two are replaced and never changed in place, since forks share them.
        self.operations = np.zeros((self._stations + 1, len(WORK_CLASSES)))  # of the run itself
        self._replayed_s = np.zeros(self._stations + 1)  # how long each has worked in the replay

    @property
    def carrier_operations(self) -> Array:
        """Return the operations [processors, classes] that a whole carrier would take."""
        return np.asarray(self.operations * self._to_carrier)

    @property
    def pipeline_s(self) -> float:
        """Return how long the slowest processor needs for the precoders that are not replayed."""
        if not self.is_limited:
            return 0.0
        renewal_s = self.carrier_operations[:, CHANNEL] / self._capacity_beside(DATA, LOCAL)
        return max(float((renewal_s - self._replayed_s).max()), 0.0)

    @property
    def local_s(self) -> float:
        """Return how long the slowest station's local stage takes."""
        if not self.is_limited:
            return 0.0
        if self._whole_carrier:
            return float((self.carrier_operations[:, LOCAL] / self._capacity_beside(DATA)).max())
        return float((self.operations[:, LOCAL] / (GIGA * self.limits_gops)).max())

    def fork(self) -> Self:
        """Return a copy that can be given more work, while these processors stay as they are."""
        return copy.copy(self)

    def add(self, work: list[GroupWork]) -> Tasks | None:
        """Count more work. Return its times for the replay, unless no processor has a limit."""
        if not work:
            return None
        table = np.concatenate([group.table for group in work])
        stations = table[:, STATION].astype(int)
        at_centre = table[:, AT_CENTRE] > 0
        processors = np.where(at_centre, self._stations, stations)
        operations = table[:, OPERATIONS]
        if not self.is_limited:
            self._count(operations, processors)
            return None

        # An agreement on power comes last, so that it takes as long when it is added on its own.
        agreeing = table[:, AGREEING] > 0
        seconds = np.zeros(len(table))
        for rows in (~agreeing, agreeing):
            self._count(operations[rows], processors[rows])
            seconds[rows] = self._replayed_seconds(operations[rows], processors[rows])
        self._replayed_s = self._replayed_s + np.bincount(processors, seconds, self._stations + 1)
        centres = self._roots[stations] if self._centre_switch is None else self._centre_switch
        first_steps = np.repeat(
            [group.first_step for group in work], [len(group.table) for group in work]
        )
        return Tasks(
            step=first_steps + table[:, STEP].astype(int),
            in_sweep=table[:, IN_SWEEP] > 0,
            agreeing=agreeing,
            node=np.where(at_centre, centres, stations),
            seconds=seconds,
        )

    def _count(self, operations: Array, processors: Array) -> None:
        """Add each row of `operations` [rows, classes] to the count of its processor."""
        self.operations = self.operations.copy()
        np.add.at(self.operations, processors, operations)

    def _replayed_seconds(self, operations: Array, processors: Array) -> Array:
        """Return the time in the replay of each row of `operations` [rows, classes]."""
        if not self._whole_carrier:
            own_work = operations[:, CHANNEL] + operations[:, DATA]
            return np.asarray(own_work / (GIGA * self.limits_gops[processors]))
        one_precoder = operations[:, CHANNEL] * self._to_carrier[CHANNEL] / self._precoders
        return np.asarray(one_precoder / self._capacity_beside(DATA, LOCAL)[processors])

    def _capacity_beside(self, *served_first: int) -> Array:
        """Return the operations a second that these classes leave of each processor.

        If they leave nothing, the scheme does not fit. The whole capacity then stands in, so that
        the delay stays finite.
        """
        capacity = GIGA * self.limits_gops
        left = capacity - self.carrier_operations[:, served_first].sum(1) / self._block_s
        return np.asarray(np.where(left > 0, left, capacity))
