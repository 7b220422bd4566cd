"""A block's time on the cables: for a run's own messages, or for those of the whole carrier."""

import copy
from collections import Counter
from typing import Self

import numpy as np

from bsnode.algorithms.linalg import Array
from orchestrator.evaluation.replay import Replay
from orchestrator.evaluation.sizes import AS_SENT, COLUMNS, Scale
from orchestrator.planning.cables import Graph
from orchestrator.planning.cabling import Cabling
from orchestrator.record.messages import SentHop


class Clock:
    """Of the messages as they were sent."""

    def __init__(self, cabling: Cabling, multicast: bool, centre: int | None, scale: Scale) -> None:
        self.scale, self.replay = scale, Replay(cabling, multicast, centre, AS_SENT)
        self.set_up = 0.0  # the seconds of an exchange of statistics that came first

    @property
    def seconds(self) -> float:
        return self.replay.seconds

    @property
    def carried(self) -> Array:
        """[directions, columns]."""
        return self.replay.carried

    @property
    def pipeline(self) -> float:
        """Seconds by which a carrier's last precoder follows its first, on the slowest cable."""
        seconds = 8e-6 * (self.carried @ self.scale.block) / self.replay.cabling.rate_mbps
        return (1 - 1 / self.scale.precoders) * float(seconds.max(initial=0))

    def play(self, hops: list[SentHop], cabling: Cabling) -> None:
        """A round, on cables that may have changed."""
        self.replay.change(cabling)
        first = min((hop.step for hop in hops if hop.per_block), default=np.inf)
        if before := [hop for hop in hops if hop.step < first]:
            self._play_statistics(before)
        for agreeing in (False, True):
            self.replay.play([h for h in hops if h.step >= first and h.agreeing == agreeing])

    def fork(self) -> Self:
        other = copy.copy(self)
        other.replay = self.replay.fork()
        return other

    def _play_statistics(self, hops: list[SentHop]) -> None:
        self.replay.play(hops)
        self.set_up = self.replay.seconds


class CarrierClock(Clock):
    """Precoders are independent, so they follow one another through the cables. The first takes
    as long as a replay of its messages alone."""

    def __init__(self, cabling: Cabling, multicast: bool, centre: int | None, scale: Scale) -> None:
        super().__init__(cabling, multicast, centre, scale)
        self._statistics = self.replay
        self.replay = Replay(cabling, multicast, centre, scale.one_precoder)

    @property
    def seconds(self) -> float:
        return self.set_up + self.replay.seconds + self.pipeline

    @property
    def carried(self) -> Array:
        return np.asarray(self._statistics.carried + self.replay.carried)

    def _play_statistics(self, hops: list[SentHop]) -> None:
        self._statistics.change(self.replay.cabling)
        self._statistics.play(hops)
        self.set_up = self._statistics.seconds


class Tally:
    """What a mesh carries, where nothing asks for its times. It is added up when it is read."""

    MOST_WAITING = 1 << 20  # messages

    def __init__(self, graph: Graph) -> None:
        self.graph, self._sum = graph, np.zeros((len(graph.directions), len(COLUMNS)))
        self._hops: dict[int, SentHop] = {}
        self._times: Counter[int] = Counter()
        self._waiting = 0

    def add(self, hops: list[SentHop]) -> None:
        for hop in hops:
            if (key := id(hop.messages)) not in self._hops:
                self._hops[key], self._waiting = hop, self._waiting + len(hop.messages)
            self._times[key] += 1
        if self._waiting > self.MOST_WAITING:
            self._sum, self._hops, self._times, self._waiting = self.carried, {}, Counter(), 0

    @property
    def carried(self) -> Array:
        hops, total = list(self._hops.values()), self._sum.copy()
        if hops:
            table, counts = (
                np.concatenate([h.messages for h in hops]),
                [len(h.messages) for h in hops],
            )
            times = np.repeat([self._times[id(hop.messages)] for hop in hops], counts)
            directions = self.graph.ways(table[:, 0], table[:, 1])[0]
            for i, column in enumerate(table.T[3:]):
                total[:, i] += np.bincount(directions, column * times, len(total))
        return total
