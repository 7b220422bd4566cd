"""A block's time on the cables: for a run's own messages, or for those of a whole carrier.

A clock is given the block's rounds one by one, and replays their messages (see `replay`). It also
counts the bytes on each direction of each cable, in the `COLUMNS` that `carrier_scale` explains.
Where only those counts are wanted, a `MeshCounter` finds them without a replay.
"""

import copy
from collections import Counter
from typing import Self

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.backhaul.emulation import MEGABITS_PER_BYTE
from orchestrator.evaluation.carrier_scale import AS_SENT, COLUMNS, CarrierScale
from orchestrator.evaluation.replay import Replay
from orchestrator.evaluation.replay_crossings import Tasks
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import Cabling
from orchestrator.record.messages import RECEIVER, SENDER, STATISTICS, SentHop


class Clock:
    """The time of a block's messages, with the sizes that they had in the run."""

    def __init__(
        self, cabling: Cabling, multicast: bool, centre: int | None, scale: CarrierScale
    ) -> None:
        """`centre` is the switch at which a centre sits, if it does."""
        self._scale = scale
        self._replay = Replay(cabling, multicast, centre, AS_SENT)
        self.statistics_s = 0.0  # when an exchange of statistics ended, if the block began with one
        self.processors_pipeline_s = 0.0  # `pipeline_s` had only the processors a limit

    @property
    def seconds(self) -> float:
        """Return when the last message so far has arrived."""
        return self._replay.seconds

    @property
    def carried(self) -> Array:
        """Return the byte counts [directions, columns] of the messages so far."""
        return self._replay.carried

    @property
    def pipeline_s(self) -> float:
        """Return by how much a carrier's last precoder follows its first.

        The slowest of all cables and processors decides that.
        """
        megabits = MEGABITS_PER_BYTE * (self.carried @ self._scale.all_precoders)
        slowest_s = (megabits / self._replay.cabling.rate_mbps).max(initial=0)
        cables_pipeline_s = (1 - 1 / self._scale.precoders) * float(slowest_s)
        return max(cables_pipeline_s, self.processors_pipeline_s)

    def play(self, hops: list[SentHop], cabling: Cabling, tasks: Tasks | None = None) -> None:
        """Play a round's messages and tasks, on cables whose delays and rates may have changed.

        Leading steps with only statistics are timed apart, since no CSI ages during them. So is an
        agreement on power, which then takes as long as it does when a fork plays it later.
        """
        self._replay.use_cabling(cabling)
        first_per_block_step = min((hop.step for hop in hops if hop.per_block), default=np.inf)
        statistics_hops = [hop for hop in hops if hop.step < first_per_block_step]
        if statistics_hops:
            self._play_statistics(statistics_hops)
        later_hops = [hop for hop in hops if hop.step >= first_per_block_step]
        for agreeing in (False, True):
            part_hops = [hop for hop in later_hops if hop.agreeing == agreeing]
            part_tasks = tasks.where(tasks.agreeing == agreeing) if tasks else None
            self._replay.play(part_hops, part_tasks)

    def fork(self) -> Self:
        """Return a copy on which more can be played, while this clock stays as it is."""
        other = copy.copy(self)
        other._replay = self._replay.fork()
        return other

    def _play_statistics(self, hops: list[SentHop]) -> None:
        self._replay.play(hops)
        self.statistics_s = self._replay.seconds


class CarrierClock(Clock):
    """The time of the messages that a whole carrier would need.

    Statistics are exchanged once for all of its precoders. The precoders are independent, so they
    follow one another through the cables, as in a pipeline. The first takes as long as a replay of
    its messages alone, and the last ends `pipeline_s` later.
    """

    def __init__(
        self, cabling: Cabling, multicast: bool, centre: int | None, scale: CarrierScale
    ) -> None:
        super().__init__(cabling, multicast, centre, scale)
        self._statistics_replay = self._replay  # statistics keep the sizes that they were sent with
        self._replay = Replay(cabling, multicast, centre, scale.one_precoder)

    @property
    def seconds(self) -> float:
        """Return when the last precoder's last message so far has arrived."""
        return self.statistics_s + self._replay.seconds + self.pipeline_s

    @property
    def carried(self) -> Array:
        """Return the byte counts [directions, columns] of the run's own messages so far."""
        return np.asarray(self._statistics_replay.carried + self._replay.carried)

    def _play_statistics(self, hops: list[SentHop]) -> None:
        self._statistics_replay.use_cabling(self._replay.cabling)
        self._statistics_replay.play(hops)
        self.statistics_s = self._statistics_replay.seconds


class MeshCounter:
    """The byte counts on a mesh whose messages need no replay.

    Most rounds repeat the same tables of messages. So `add` only counts how often each table was
    sent, and the bytes are added up when they are read.
    """

    MAX_PENDING_MESSAGES = 1 << 20  # beyond, they are added up at once, to free their tables

    def __init__(self, graph: CableGraph) -> None:
        self._graph = graph
        self._summed = np.zeros((len(graph.directions), len(COLUMNS)))
        # The tables that are not yet in the sum, and how often each was sent, by their `id`.
        self._pending_tables: dict[int, Array] = {}
        self._repeats: Counter[int] = Counter()
        self._pending_messages = 0

    def add(self, hops: list[SentHop]) -> None:
        """Count a round's messages."""
        for hop in hops:
            key = id(hop.messages)
            if key not in self._pending_tables:
                self._pending_tables[key] = hop.messages
                self._pending_messages += len(hop.messages)
            self._repeats[key] += 1
        if self._pending_messages > self.MAX_PENDING_MESSAGES:
            self._summed = self.carried
            self._pending_tables = {}
            self._repeats = Counter()
            self._pending_messages = 0

    @property
    def carried(self) -> Array:
        """Return the byte counts [directions, columns] of the messages so far."""
        total = self._summed.copy()
        tables = dict(self._pending_tables)  # the run may add rounds from another thread meanwhile
        if not tables:
            return total
        messages = np.concatenate(list(tables.values()))
        table_lengths = [len(table) for table in tables.values()]
        repeats = np.repeat([self._repeats[key] for key in tables], table_lengths)
        directions, _ = self._graph.routes(messages[:, SENDER], messages[:, RECEIVER])
        for column, counts in enumerate(messages.T[STATISTICS:]):
            total[:, column] += np.bincount(directions, counts * repeats, len(total))
        return total
