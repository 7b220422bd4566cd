"""What a group of stations transmits, and the stations' agreement on its power.

Stations work in units in which all numbers are near 1. Their output is brought back here to the
units of whoever started the run.

When a block has ended, the stations follow the run's power rule together. It may first scale each
column of a precoder. It then finds *alpha*, the one factor on all output that brings the station
with the highest *load* to its limit. A load is a station's mean power over its power limit.

B is the batch, L the group's stations, E their links to the users that they serve, M a user's
antennas, N a station's antennas and S the symbols.
"""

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

_MAX_LOAD = 1e300  # stands in for a load that has overflowed, since only finite ones may travel


class GroupOutput:
    """A group's output in one block, with the scales on which its stations have agreed."""

    def __init__(self, cohorts: Cohorts) -> None:
        run = cohorts.run
        self.cohorts = cohorts
        self.roster = cohorts.roster
        self.contract = cohorts.contract
        self.rule = power_rule_of(run.method)
        self.alpha: float | None = None  # once it is agreed, and if there is any output to scale
        self.column_scales: Array | None = None  # [B or 1, columns], once they are agreed
        # The factor from the stations' x to the run's units.
        self._unit = run.symbol_unit / self.rule.x_unit(run.channel_unit, self.contract)

    def transmission(self) -> Transmission:
        """Return the output in the run's units, with any column scales but without alpha.

        x is [B, antennas, S], station after station, and weights are [B, E, M, N]. The streams'
        scales are for the channel as the stations see it.
        """
        x, scaled, weights, load = self.cohorts.transmission()
        factor: Array | float = self._unit
        if self.column_scales is not None:
            factor = factor * self.column_scales[:, None]
            if scaled:
                keys, scales = scaled
                scaled = (keys, scales * self.column_scales[:, self._anchored_columns()])
        column_roots = self.cohorts.run.column_roots
        if column_roots is not None:  # some columns belong to other parts of the network
            factor = factor * self.rule.column_mask(column_roots == self.roster.root)
        if weights is not None:
            weights = self.rule.in_user_units(weights, self.roster.beta)
        if load:
            load = load * self._unit**2
        return Transmission(x * factor, scaled, weights, load)

    def agree(self, rows: Array | None = None) -> Asking[None]:
        """Find the largest alpha at which no station exceeds its limit, averaged over the block.

        `rows` [B, antennas, columns] of a precoder take the place of the stations' own, to learn
        what agreeing would cost.
        """
        x, _, weights, load = self.transmission()
        if rows is not None:
            x = rows
        if weights is None:
            self._count_last_steps(x.shape[0] * x.shape[2], finds_load=load is None)
        if weights is not None:
            loads = self._loads_of_weights(weights)
            lone = self.contract.pattern == "nobody"
            load = yield from self.rule.highest_load_of_weights(loads, lone)
        elif load is None:  # else the scheme has found the highest load by itself
            load = yield from self._scale_and_find_load(x)
        self.alpha = self.rule.alpha(load)

    def _count_last_steps(self, columns: int, finds_load: bool) -> None:
        """Charge the stations for what they do to each of so many columns of x before sending."""
        for algorithm in self.cohorts.algorithms:
            site = algorithm.site
            n = len(site.eye_n)
            if site.whitener is not None:
                site.count(columns * n * n, "data")
            if finds_load:  # each entry is squared and scaled, at half a multiply-add for either
                site.count(columns * n, "data")

    def _scale_and_find_load(self, x: Array) -> Asking[float]:
        """Agree on any column scales for x, and return the highest load in the network."""
        x = np.nan_to_num(x)
        batch, _, symbols = x.shape
        channel_uses = batch * symbols  # symbols take turns
        if self.contract.output == "rows":
            channel_uses = batch  # a precoder's columns all transmit at once
            if self.contract.scales != "columns":
                columns = _GroupColumns(self.cohorts, x)
                hardening = self.cohorts.run.hardening
                self.column_scales = yield from self.rule.column_scales(columns, hardening)
        if self.column_scales is not None:
            x = np.nan_to_num(x * self.column_scales[:, None])

        antenna_energies = np.vecdot(x, x).real.sum(0)
        energies = _sum_by_station(self.roster, antenna_energies, axis=0)
        loads = np.fmin(energies / channel_uses / self.roster.power_limit, _MAX_LOAD)
        return (yield from self.rule.highest_load(loads, self.contract))

    def _loads_of_weights(self, weights: Array) -> Array:
        """Return the stations' loads [L], from the weights [B, E, M, N]."""
        roster = self.roster
        link_powers = np.vecdot(weights, weights).real.mean(0).sum(1)
        powers = np.bincount(roster.link_station, link_powers, len(roster.station_number))
        return np.asarray(powers / roster.power_limit)

    def _anchored_columns(self) -> Array:
        """Return the columns of the users for which one of this group's stations speaks."""
        roster = self.roster
        first_streams = roster.streams[roster.is_anchor, 0]
        return concatenated_ranges(first_streams, roster.user_antennas[roster.is_anchor])


class _GroupColumns:
    """A group's rows [B, antennas, columns] of a precoder, as a rule's `PrecoderColumns`."""

    def __init__(self, cohorts: Cohorts, rows: Array) -> None:
        self._cohorts = cohorts
        self._roster = cohorts.roster
        self._rows = rows

    def squares(self) -> Array:
        """Return the squared norm of each station's part of each column, as [L, B, columns]."""
        return _sum_by_station(self._roster, abs(self._rows) ** 2, axis=1).swapaxes(0, 1)

    def gains(self) -> Array:
        """Return each stream's large-scale gain [L, columns], which is 0 outside its cluster."""
        roster = self._roster
        sites = [algorithm.site for algorithm in self._cohorts.algorithms]
        by_link = np.concatenate([site.need("gains") for site in sites])
        gains = np.zeros((len(roster.station_number), self._rows.shape[2]))
        gains[roster.link_station[:, None], roster.streams] = by_link[:, None]
        return gains

    def limits(self) -> Array:
        """Return the stations' power limits [L]."""
        return self._roster.power_limit

    def parts(self) -> dict[int, StationColumns]:
        """Return each station's part of the columns, with the channels that it hears."""
        roster = self._roster
        heard: dict[int, HeardChannels] = {}
        for algorithm in self._cohorts.algorithms:
            heard |= heard_channels_of(algorithm.site)
        columns = np.arange(self._rows.shape[2])
        rows_by_station = np.split(self._rows, np.cumsum(roster.station_antennas)[:-1], axis=1)
        parts = {}
        for station, limit, rows in zip(
            roster.station_number.tolist(), roster.power_limit, rows_by_station, strict=True
        ):
            streams = heard_streams(self._cohorts.run, np.array([station]))
            channels = heard[station]._replace(streams=streams, limit=limit)
            processor = self._cohorts.algorithms[0].site.processor_of(station)
            parts[station] = StationColumns(channels, columns, rows, processor)
        return parts


def _sum_by_station(roster: Roster, values: Array, axis: int) -> Array:
    """Add up an axis of antennas, station by station."""
    starts = np.cumsum(roster.station_antennas) - roster.station_antennas
    return np.add.reduceat(values, starts, axis)
