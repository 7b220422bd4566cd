"""Chooses a run's daemons from those that are known, so that no station moves in silence.

A daemon has one of three roles:

- A *bound* daemon hosts its one station, and nothing else. A run that lacks that station leaves the
  daemon idle. No other daemon stands in for it, because its radio cannot move.
- A *centre* hosts no station, but the solver of a scheme that computes at the core switch.
- The *unbound* daemons take the remaining stations, in the order in which they are listed. Those
  that are left over are spare. A daemon that does not answer keeps its place in that order, and a
  spare one takes its stations, so that the others stay where they were.

Nothing here talks to a daemon.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

from bsnode.errors import InputError, PeerError
from orchestrator.fleet.fleet import MAX_NAMED_NODES, StationsLost, name_stations

# What is known of one daemon. It always has `url` and `alive`. One that is alive also has all that
# its route `/info` says. One that is not has `problem`, and `station` or `centre` if its role is
# known. It has `version` if it answered, but is so set up that no run may go ahead.
DaemonInfo = dict[str, Any]


class Placement(NamedTuple):
    """The daemons of one run, all of which answer."""

    bound: dict[int, DaemonInfo]  # by station
    unbound: list[DaemonInfo]  # they share out the other stations, in this order
    centre: DaemonInfo | None
    warnings: list[str]  # on what is not in its usual place


class DaemonsByRole:
    """All known daemons, alive or not, sorted by their roles."""

    def __init__(self, infos: list[DaemonInfo]) -> None:
        """Raise `PeerError` if two daemons claim one station."""
        self.bound: dict[int, DaemonInfo] = {}
        self.unbound: list[DaemonInfo] = []
        self.centres: list[DaemonInfo] = []
        for info in infos:
            station = info.get("station")
            if info.get("centre"):
                self.centres.append(info)
            elif station is None:
                self.unbound.append(info)
            elif station in self.bound:
                raise PeerError(
                    f"{self.bound[station]['url']} and {info['url']} both claim station "
                    f"{station}; give one of them another --station"
                )
            else:
                self.bound[station] = info

    def usable_count(self, stations: list[int]) -> int:
        """Return how many of the daemons that answer could host some of these stations."""
        bound = [self.bound[station] for station in stations if station in self.bound]
        other_stations = len(stations) - len(bound)
        return len(_alive(bound)) + min(len(_alive(self.unbound)), other_stations)

    def place(self, stations: list[int], max_daemons: int | None, wants_centre: bool) -> Placement:
        """Return the daemons for these stations, and for a centre if one is wanted.

        Raise `StationsLost` for the stations that have no daemon, and `InputError` if the bound
        daemons leave too few of `max_daemons`.
        """
        bound = {station: self.bound[station] for station in stations if station in self.bound}
        other_stations = [station for station in stations if station not in bound]
        self._check_all_have_daemons(bound, other_stations)
        allowed_unbound = _unbound_allowed(max_daemons, len(bound), len(other_stations))

        count = min(len(other_stations), allowed_unbound)
        usual = self.unbound[:count]
        spare = self.unbound[count:]
        unbound = _with_spares_for_dead(usual, _alive(spare))
        warnings = self._warn_of_dead(other_stations, usual, unbound)

        centre = None
        if wants_centre:
            # A daemon that stands at the switch comes before one that is merely spare.
            candidates = list(self.centres)
            if len(unbound) < allowed_unbound:
                candidates += [info for info in spare if info not in unbound]
            centre = next(iter(_alive(candidates)), None)
            if candidates and not candidates[0]["alive"]:
                place = centre["url"] if centre else "a station's daemon"
                warnings.append(f"The centre is on {place}, because {name_dead(candidates[:1])}.")
        return Placement(bound, unbound, centre, warnings)

    def _check_all_have_daemons(
        self, bound: dict[int, DaemonInfo], other_stations: list[int]
    ) -> None:
        """Raise `StationsLost` for the stations that no living daemon may host."""
        lost = [station for station, info in bound.items() if not info["alive"]]
        causes = [
            f"station {station} is bound to its daemon, but {name_dead([bound[station]])}"
            for station in lost[:MAX_NAMED_NODES]
        ]
        if other_stations and not _alive(self.unbound):
            lost += other_stations
            cause = (
                f"no daemon is free for {name_stations(other_stations)}, since those that answer "
                f"are bound to {name_stations(self._stations_that_answer())}"
            )
            if self.unbound:
                cause += f", and {name_dead(self.unbound)}"
            causes.append(cause)
        if lost:
            raise StationsLost("; ".join(causes), sorted(lost))

    def _stations_that_answer(self) -> list[int]:
        return [station for station, info in self.bound.items() if info["alive"]]

    def _warn_of_dead(
        self, stations: list[int], usual: list[DaemonInfo], chosen: list[DaemonInfo]
    ) -> list[str]:
        """Return a warning if these unbound stations may be elsewhere because a daemon is dead."""
        if self.bound and stations:
            dead = _dead(self.unbound)  # any of them may be a bound one that has never answered
        else:
            dead = _dead(usual)
        if not dead:
            return []

        if len(chosen) < len(stations):
            outcome = f"The daemons that answer share out {name_stations(stations)}"
        else:
            places = [
                f"station {station} is on {info['url']}"
                for station, info, usual_info in zip(stations, chosen, usual, strict=True)
                if self.bound or info is not usual_info
            ]
            outcome = f"In this run {', '.join(places[:MAX_NAMED_NODES])}"
        return [f"{outcome}, because {name_dead(dead)}."]


def name_dead(infos: list[DaemonInfo]) -> str:
    """Return a clause that names daemons which do not answer, each with its problem."""
    clauses = [f"{info['url']} does not answer ({info['problem']})" for info in infos]
    text = ", and ".join(clauses[:MAX_NAMED_NODES])
    if len(clauses) > MAX_NAMED_NODES:
        text += f", nor do {len(clauses) - MAX_NAMED_NODES} more"
    return text


def _unbound_allowed(max_daemons: int | None, bound: int, other_stations: int) -> int:
    """Return how many unbound daemons a run may use beside so many bound ones."""
    if max_daemons is None:
        return other_stations + 1  # one for each, and one for a centre
    needed = bound + min(other_stations, 1)
    if max_daemons < needed:
        raise InputError(
            f"--daemons {max_daemons} is too few, because {bound} of the stations are bound to "
            f"daemons that host no other; give at least {needed}, or leave it out"
        )
    return max_daemons - bound


def _with_spares_for_dead(usual: list[DaemonInfo], spares: list[DaemonInfo]) -> list[DaemonInfo]:
    """Return the usual daemons, with a spare one in each dead one's place while there are any."""
    unused_spares = list(spares)
    chosen = []
    for info in usual:
        if info["alive"]:
            chosen.append(info)
        elif unused_spares:
            chosen.append(unused_spares.pop(0))
    return chosen


def _alive(infos: Iterable[DaemonInfo]) -> list[DaemonInfo]:
    return [info for info in infos if info["alive"]]


def _dead(infos: Iterable[DaemonInfo]) -> list[DaemonInfo]:
    return [info for info in infos if not info["alive"]]
