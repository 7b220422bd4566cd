"""What a group transmits, in the user's units, and the stations' agreement on its power."""

import numpy as np

from bsnode.algorithms.balancing import Part, reaches
from bsnode.algorithms.base import Transmission
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import runs_of
from bsnode.algorithms.power import rule_of
from bsnode.algorithms.requests import Asking, Reduce
from bsnode.rounds.cohorts import Cohorts
from bsnode.rounds.hearing import heard_streams


class Output:
    """Of one block."""

    def __init__(self, cohorts: Cohorts) -> None:
        self.cohorts, self.roster, self.contract = cohorts, cohorts.roster, cohorts.contract
        self.rule = rule = rule_of(cohorts.run.method)
        self.alpha: float | None = None
        # Where the scheme has scaled its columns, the channel's unit has dropped out.
        plain = not (rule.per_stream or (rule.scales_columns and self.contract.scales == "columns"))
        self._unit = cohorts.run.symbol_unit / (cohorts.run.channel_unit if plain else 1)
        self._columns: Array | None = None  # [B or 1, M], a precoder's scale once it is agreed

    def transmission(self) -> Transmission:
        """Before alpha. The scales of streams are for the channel that stations see."""
        x, scaled, weights, load = self.cohorts.transmission()
        scale = self._unit if self._columns is None else self._unit * self._columns[:, None]
        if (roots := self.cohorts.run.column_roots) is not None:
            # A codec leaves noise in other parts' columns, which a power rule would raise.
            scale = scale * (roots == self.roster.root)
        if scaled and self._columns is not None:
            anchored = self.roster.anchored
            columns = runs_of(self.roster.streams[anchored, 0], self.roster.user_antennas[anchored])
            scaled = scaled[0], scaled[1] * self._columns[:, columns]
        if weights is not None and not self.rule.per_stream:
            weights /= np.sqrt(self.roster.beta)[:, None, None]
        return Transmission(x * scale, scaled, weights, load and load * self._unit**2)

    def agree(self) -> Asking[None]:
        """Find the largest alpha at which no station exceeds its limit, averaged over the block."""
        roster, rows = self.roster, self.contract.output == "rows"
        x, _, weights, load = self.transmission()
        if weights is not None and self.rule.per_stream:
            load = 1.0
        elif weights is not None:
            squares = np.vecdot(weights, weights).real.mean(0).sum(1)
            loads = np.bincount(roster.owner, squares, len(roster.number)) / roster.power
            load = (yield from Reduce(loads[:, None], np.maximum, "channel")).max()
        elif load is None:
            if rows and self.rule.scales_columns and self.contract.scales != "columns":
                yield from (self._balance if self.rule.by_sinr else self._scale_columns)(x)
                x = self.transmission().x
            x = np.nan_to_num(x)
            # A precoder's columns all transmit at once; symbols take turns.
            uses = x.shape[0] * (1 if rows else x.shape[2])
            energies = self._by_station(np.vecdot(x, x).real.sum(0), 0)
            loads = np.fmin(energies / uses / roster.power, 1e300)
            if rows and self.rule.by_sinr and self.contract.scales != "columns":
                loads = np.ones(1)  # the rule has filled the fullest station
            elif self.contract.pattern != "nobody" or self.rule.per_stream:
                loads = yield from Reduce(loads[:, None], np.maximum)
            load = loads.max()
        self.alpha = self.rule.alpha(load)

    def _scale_columns(self, x: Array) -> Asking[None]:
        squares = self._by_station(abs(np.nan_to_num(x)) ** 2, 1).swapaxes(0, 1)
        gains = np.zeros((len(squares), squares.shape[2]))
        if self.rule.by_gains:
            each = np.concatenate([a.site.need("gains") for a in self.cohorts.algorithms])
            gains[self.roster.owner[:, None], self.roster.streams] = each[:, None]
        self._columns = yield from self.rule.of_columns(squares, gains, self.roster.power)

    def _balance(self, x: Array) -> Asking[None]:
        roster, run, columns = self.roster, self.cohorts.run, np.arange(x.shape[2])
        heard = {n: own for a in self.cohorts.algorithms for n, own in reaches(a.site).items()}
        rows, parts = np.split(np.nan_to_num(x), np.cumsum(roster.antennas)[:-1], 1), {}
        for number, limit, own in zip(roster.number.tolist(), roster.power, rows, strict=True):
            streams = heard_streams(run, np.array([number]))
            parts[number] = Part(heard[number]._replace(streams=streams, limit=limit), columns, own)
        self._columns = next(iter((yield from self.rule.balanced(parts, run.hardening)).values()))

    def _by_station(self, values: Array, axis: int) -> Array:
        antennas = self.roster.antennas
        return np.add.reduceat(values, np.cumsum(antennas) - antennas, axis)
