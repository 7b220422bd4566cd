"""What a group transmits, in the user's units, and the stations' agreement on its power."""

import numpy as np

from bsnode.algorithms.balancing import HeardChannels, StationColumns, heard_channels_of
from bsnode.algorithms.base import Transmission
from bsnode.algorithms.linalg import Array
from bsnode.algorithms.neighbourhood import concatenated_ranges
from bsnode.algorithms.power import power_rule_of
from bsnode.algorithms.requests import Asking
from bsnode.exchange.roster import Roster
from bsnode.rounds.cohorts import Cohorts
from bsnode.rounds.hearing import heard_streams


class GroupOutput:
    """A group's output in one block."""

    def __init__(self, cohorts: Cohorts) -> None:
        run = cohorts.run
        self.cohorts = cohorts
        self.roster = cohorts.roster
        self.contract = cohorts.contract
        self.rule = power_rule_of(run.method)
        self.alpha: float | None = None
        self._unit = run.symbol_unit / self.rule.x_unit(run.channel_unit, self.contract)
        self.column_scales: Array | None = None  # [B or 1, columns], once they are agreed

    def transmission(self) -> Transmission:
        """Return the output before alpha. Streams' scales are for the channel that stations see."""
        x, scaled, weights, load = self.cohorts.transmission()
        factor: Array | float = self._unit
        if self.column_scales is not None:
            factor = factor * self.column_scales[:, None]
            if scaled:
                keys, scales = scaled
                scaled = keys, scales * self.column_scales[:, self._anchored_columns()]
        column_roots = self.cohorts.run.column_roots
        if column_roots is not None:
            factor = factor * self.rule.column_mask(column_roots == self.roster.root)
        if weights is not None:
            weights = self.rule.in_user_units(weights, self.roster.beta)
        return Transmission(x * factor, scaled, weights, load and load * self._unit**2)

    def agree(self, rows: Array | None = None) -> Asking[None]:
        """Find the largest alpha at which no station exceeds its limit, averaged over the block.

        `rows` of a precoder take the place of the stations' own, to learn what agreeing would cost.
        """
        x, _, weights, load = self.transmission()
        if weights is not None:
            load = yield from self.rule.highest_load_of_weights(self._loads_of_weights(weights))
        elif load is None:
            load = yield from self._scale_and_find_load(x if rows is None else rows)
        self.alpha = self.rule.alpha(load)

    def _scale_and_find_load(self, x: Array) -> Asking[float]:
        x = np.nan_to_num(x)
        batch, _, symbols = x.shape
        uses = batch * symbols  # symbols take turns
        if self.contract.output == "rows":
            uses = batch  # a precoder's columns all transmit at once
            if self.contract.scales != "columns":
                columns = _GroupColumns(self.cohorts, x)
                hardening = self.cohorts.run.hardening
                self.column_scales = yield from self.rule.column_scales(columns, hardening)
        if self.column_scales is not None:
            x = np.nan_to_num(x * self.column_scales[:, None])

        energies = _sum_by_station(self.roster, np.vecdot(x, x).real.sum(0), axis=0)
        loads = np.fmin(energies / uses / self.roster.power_limit, 1e300)
        return (yield from self.rule.highest_load(loads, self.contract))

    def _loads_of_weights(self, weights: Array) -> Array:
        roster = self.roster
        link_powers = np.vecdot(weights, weights).real.mean(0).sum(1)
        return np.asarray(
            np.bincount(roster.link_station, link_powers, len(roster.station_number))
            / roster.power_limit
        )

    def _anchored_columns(self) -> Array:
        """Return the columns of the users that this group's stations anchor."""
        anchored = self.roster.is_anchor
        return concatenated_ranges(
            self.roster.streams[anchored, 0], self.roster.user_antennas[anchored]
        )


class _GroupColumns:
    """A group's rows [B, antennas, columns] of a precoder, as a power rule's `Columns`."""

    def __init__(self, cohorts: Cohorts, rows: Array) -> None:
        self._cohorts = cohorts
        self._roster = cohorts.roster
        self._rows = rows

    def squares(self) -> Array:
        return _sum_by_station(self._roster, abs(self._rows) ** 2, axis=1).swapaxes(0, 1)

    def gains(self) -> Array:
        roster = self._roster
        by_link = np.concatenate([a.site.need("gains") for a in self._cohorts.algorithms])
        gains = np.zeros((len(roster.station_number), self._rows.shape[2]))
        gains[roster.link_station[:, None], roster.streams] = by_link[:, None]
        return gains

    def limits(self) -> Array:
        return self._roster.power_limit

    def parts(self) -> dict[int, StationColumns]:
        roster = self._roster
        heard: dict[int, HeardChannels] = {}
        for algorithm in self._cohorts.algorithms:
            heard |= heard_channels_of(algorithm.site)
        columns = np.arange(self._rows.shape[2])
        each_rows = np.split(self._rows, np.cumsum(roster.station_antennas)[:-1], 1)
        parts = {}
        for station, limit, rows in zip(
            roster.station_number.tolist(), roster.power_limit, each_rows, strict=True
        ):
            streams = heard_streams(self._cohorts.run, np.array([station]))
            reach = heard[station]._replace(streams=streams, limit=limit)
            parts[station] = StationColumns(reach, columns, rows)
        return parts


def _sum_by_station(roster: Roster, values: Array, axis: int) -> Array:
    """Add up an axis of antennas, station by station."""
    starts = np.cumsum(roster.station_antennas) - roster.station_antennas
    return np.add.reduceat(values, starts, axis)
