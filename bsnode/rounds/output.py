"""What a group transmits, in the user's units, and the stations' agreement on its power."""

from collections.abc import Generator
from typing import Any

import numpy as np

from bsnode.algorithms import power
from bsnode.algorithms.central import Central
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.precoder import Precoder
from bsnode.algorithms.requests import Reduce
from bsnode.rounds.cohorts import Cohorts


class Output:
    """Of one block."""

    def __init__(self, cohorts: Cohorts) -> None:
        self.cohorts, self.roster, self.method = cohorts, cohorts.roster, cohorts.run.method
        self.rule = self.method.power or "common"
        self.sparse = issubclass(cohorts.kind, Precoder)
        self.alpha: float | None = None
        # Where columns are given unit norm, the channel's unit has dropped out.
        self._central = issubclass(cohorts.kind, Central)
        plain = self.rule == "common" and not (self._central and self.method.unit_norm)
        self._unit = cohorts.run.symbol_unit / (cohorts.run.channel_unit if plain else 1)
        self._columns: Array | None = None  # [B or 1, M], a precoder's scale once it is agreed

    @property
    def x(self) -> Array:
        """[B, antennas, S], before alpha."""
        scale = self._unit if self._columns is None else self._unit * self._columns[:, None]
        if (roots := self.cohorts.run.column_roots) is not None:
            # A codec leaves noise in other parts' columns, which a power rule would raise.
            scale = scale * (roots == self.roster.root)
        return self.cohorts.x() * scale

    def weights(self) -> Array | None:
        weights = self.cohorts.weights()
        if weights is not None and self.rule == "common":
            weights /= np.sqrt(self.roster.beta)[:, None, None]
        return weights

    def scaled_streams(self) -> tuple[Array, Array] | None:
        """Keys of streams, and their scales [B, streams] for the channel that stations see."""
        if self.rule == "common" or self.sparse:
            return None
        keys, scales = self.cohorts.scaled_streams()
        if self._columns is not None:
            anchored = self.roster.anchored[self._streams()[0]]
            scales = scales * self._columns[:, self._streams()[1][anchored]]
        return keys, scales

    def agree(self) -> Generator[Reduce, Any, None]:
        """Find the largest alpha at which no station exceeds its limit, averaged over the block."""
        roster, first = self.roster, self.cohorts.algorithms[0]
        if isinstance(first, Central):
            self.alpha = power.alpha_for(self.rule, first.load * self._unit**2)
            return
        if (weights := self.weights()) is not None:
            if self.rule != "common":
                self.alpha = 1.0
                return
            squares = np.vecdot(weights, weights).real.mean(0).sum(1)
            loads = np.bincount(roster.owner, squares, len(roster.number)) / roster.power
            loads = yield Reduce(loads[:, None], np.maximum, "channel")
        else:
            if self.method.unit_norm or (self.method.precoder and self.rule != "common"):
                yield from self._scale_columns()
            x = np.nan_to_num(self.x)
            # A precoder's columns all transmit at once; symbols take turns.
            uses = x.shape[0] * (1 if self.method.precoder else x.shape[2])
            energies = self._by_station(np.vecdot(x, x).real.sum(0), 0)
            loads = np.fmin(energies / uses / roster.power, 1e300)
            if self.cohorts.kind.cooperative or self.rule != "common":
                loads = yield Reduce(loads[:, None], np.maximum)
        self.alpha = power.alpha_for(self.rule, loads.max())

    def _scale_columns(self) -> Generator[Reduce, Any, None]:
        squares = self._by_station(abs(np.nan_to_num(self.x)) ** 2, 1).swapaxes(0, 1)
        gains = np.zeros((len(squares), squares.shape[2]))
        if self.rule == "fractional":
            links, columns = self._streams()
            each = np.concatenate([np.asarray(a.site.gains) for a in self.cohorts.algorithms])
            gains[self.roster.owner[links], columns] = each[links]
        rule = "stream" if self.method.unit_norm else self.rule
        self._columns = yield from power.dense_scale(rule, squares, gains, self.roster.power)

    def _streams(self) -> tuple[Array, Array]:
        """In precoder mode, for each stream of each link: the link, and the stream's column."""
        sites = [algorithm.site for algorithm in self.cohorts.algorithms]
        columns = np.concatenate([abs(site.s[0]).argmax(2)[site.real] for site in sites])
        return np.repeat(np.arange(len(self.roster.owner)), self.roster.user_antennas), columns

    def _by_station(self, values: Array, axis: int) -> Array:
        antennas = self.roster.antennas
        return np.add.reduceat(values, np.cumsum(antennas) - antennas, axis)
