"""A block's time on the cables: for a run's own messages, or for those of the whole carrier."""

import copy
from collections import Counter
from typing import Self

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.evaluation.carrier_scale import AS_SENT, COLUMNS, CarrierScale
from orchestrator.evaluation.replay import Replay
from orchestrator.planning.cable_graph import CableGraph
from orchestrator.planning.cabling import Cabling
from orchestrator.record.messages import RECEIVER, SENDER, STATISTICS, SentHop


class Clock:
    """The time of the messages as they were sent."""

    def __init__(
        self, cabling: Cabling, multicast: bool, centre: int | None, scale: CarrierScale
    ) -> None:
        self.scale = scale
        self.replay = Replay(cabling, multicast, centre, AS_SENT)
        self.set_up_s = 0.0  # of an exchange of statistics that came first

    @property
    def seconds(self) -> float:
        """Return when the last message so far has arrived."""
        return self.replay.seconds

    @property
    def carried(self) -> Array:
        """Return the counts [directions, columns] of the messages so far."""
        return self.replay.carried

    @property
    def pipeline_s(self) -> float:
        """Return by how much a carrier's last precoder follows its first, on the slowest cable."""
        megabits = 8e-6 * (self.carried @ self.scale.all_precoders)
        slowest_s = (megabits / self.replay.cabling.rate_mbps).max(initial=0)
        return (1 - 1 / self.scale.precoders) * float(slowest_s)

    def play(self, hops: list[SentHop], cabling: Cabling) -> None:
        """Play a round, on cables that may have changed."""
        self.replay.change(cabling)
        first_step = min((hop.step for hop in hops if hop.per_block), default=np.inf)
        statistics = [hop for hop in hops if hop.step < first_step]
        if statistics:
            self._play_statistics(statistics)
        rest = [hop for hop in hops if hop.step >= first_step]
        self.replay.play([hop for hop in rest if not hop.agreeing])
        self.replay.play([hop for hop in rest if hop.agreeing])

    def fork(self) -> Self:
        """Return a copy on which more can be played, while this clock stays as it is."""
        other = copy.copy(self)
        other.replay = self.replay.fork()
        return other

    def _play_statistics(self, hops: list[SentHop]) -> None:
        self.replay.play(hops)
        self.set_up_s = self.replay.seconds


class CarrierClock(Clock):
    """The time of a whole carrier's messages.

    Precoders are independent, so they follow one another through the cables. The first takes as
    long as a replay of its messages alone.
    """

    def __init__(
        self, cabling: Cabling, multicast: bool, centre: int | None, scale: CarrierScale
    ) -> None:
        super().__init__(cabling, multicast, centre, scale)
        self._statistics = self.replay
        self.replay = Replay(cabling, multicast, centre, scale.one_precoder)

    @property
    def seconds(self) -> float:
        return self.set_up_s + self.replay.seconds + self.pipeline_s

    @property
    def carried(self) -> Array:
        return np.asarray(self._statistics.carried + self.replay.carried)

    def _play_statistics(self, hops: list[SentHop]) -> None:
        self._statistics.change(self.replay.cabling)
        self._statistics.play(hops)
        self.set_up_s = self._statistics.seconds


class MeshCounter:
    """The counts of a mesh whose times nobody asks for. They are added up only when read."""

    MOST_WAITING = 1 << 20  # messages

    def __init__(self, graph: CableGraph) -> None:
        self._graph = graph
        self._sum = np.zeros((len(graph.directions), len(COLUMNS)))
        self._tables: dict[int, Array] = {}  # those not yet in the sum, by their identity
        self._repeats: Counter[int] = Counter()
        self._waiting = 0

    def add(self, hops: list[SentHop]) -> None:
        """Count a round."""
        for hop in hops:
            key = id(hop.messages)
            if key not in self._tables:
                self._tables[key] = hop.messages
                self._waiting += len(hop.messages)
            self._repeats[key] += 1
        if self._waiting > self.MOST_WAITING:
            self._sum = self.carried
            self._tables = {}
            self._repeats = Counter()
            self._waiting = 0

    @property
    def carried(self) -> Array:
        """Return the counts [directions, columns] of the messages so far."""
        total = self._sum.copy()
        tables = dict(self._tables)
        if not tables:
            return total
        messages = np.concatenate(list(tables.values()))
        lengths = [len(table) for table in tables.values()]
        repeats = np.repeat([self._repeats[key] for key in tables], lengths)
        directions = self._graph.routes(messages[:, SENDER], messages[:, RECEIVER])[0]
        for i, column in enumerate(messages.T[STATISTICS:]):
            total[:, i] += np.bincount(directions, column * repeats, len(total))
        return total
