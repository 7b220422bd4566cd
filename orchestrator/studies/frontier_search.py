"""A frontier's search, from the user's query to the answer.

A frontier answers one question: on these channels and cables, which way of cooperating delivers
most? Each way is a point, which is a scheme with certain options. The front itself is those points
whose radio rate no other reaches with less load on the cables. A search has these steps.

1. Refuse what no frontier can be found for.
2. Choose the schemes, and the options to search for each (`search_space`).
3. Search them all (`scheme_contest`), with runs that the workers make (`frontier_measuring`).
4. Name the best point, those that tie with it, and the best that sends nothing per block.
5. Try to overturn that answer, by changing one assumption at a time (`frontier_changes`).
6. If asked, repeat the leading points on real daemons (`frontier_verification`).
"""

import contextlib
import math
from pathlib import Path
from typing import Any, NamedTuple, NotRequired

from typing_extensions import TypedDict

from bsnode import __version__, algorithms
from bsnode.errors import InputError, TooLargeError
from orchestrator.api.comparing import unused_notes
from orchestrator.api.scheme_choice import SchemeChoice, parse_schemes
from orchestrator.fleet.providers import InProcessProvider
from orchestrator.options import compatibility
from orchestrator.options.groups import ALIASES
from orchestrator.options.schemes import no_effect_note
from orchestrator.runs.inputs import LoadedDrop, find_inputs
from orchestrator.spec import Spec
from orchestrator.studies import frontier_changes, search_space
from orchestrator.studies.frontier_measuring import PointMeasurer, RunCount
from orchestrator.studies.frontier_points import (
    ChangedAnswer,
    Point,
    Rank,
    feasible_points,
    merit_by,
    silent_points,
)
from orchestrator.studies.frontier_verification import points_to_verify, verify_points
from orchestrator.studies.journal import open_journal
from orchestrator.studies.scheme_contest import ContestRules, SchemeContest
from orchestrator.studies.workers import Workers
from orchestrator.world.scenario import Scenario

FORMAT_VERSION = 1
MAX_STATIONS_TIMES_SEEDS = 20_000  # in all frontiers of one call together
MAX_REFUSAL_NOTES = 5


class FrontierQuery(NamedTuple):
    """What the user asks of one frontier."""

    spec: Spec
    named_options: set[str]  # the options that the user named, which are not searched
    added_schemes: list[SchemeChoice]  # these are searched beside the default ones
    only_schemes: list[SchemeChoice]  # if there are any, they take the place of the default ones
    seeds: int
    verify: bool  # whether the leading points are repeated on real daemons
    rank: Rank = "sum"
    # Of the changed assumptions, try only the pooled computing. That saves time in a large table.
    only_pools_computing: bool = False


class FrontierData(TypedDict):
    """A frontier's answer, as `rzf frontier --json` prints it."""

    format_version: int
    version: str
    spec: dict[str, Any]
    seeds: int
    rank: Rank
    budget_mbps: float | None
    deadline_ms: float | None
    cable_mbps: list[float]  # the slowest cable's rate and the fastest's, unless they have none
    points: list[Point]  # by rising `needed_mbps`
    best: Point | None  # of the feasible points that tie with the highest, the lightest
    ties: list[Point]  # other schemes' best points that cannot be told from it
    no_cooperation: Point | None  # the best point that sends nothing per block
    # Frontiers of release 0.3.0 and earlier lack the next three.
    one_station: NotRequired[Point | None]  # the best with one station a user, and no message
    # If computing counts: the best point of each scheme whose operations are not all counted.
    computing_unknown: NotRequired[list[Point]]
    rests_on: NotRequired[list[ChangedAnswer]]  # who wins after each change of an assumption
    own: list[str]  # the user's schemes, as points name them
    notes: list[str]


def search_frontiers(
    queries: list[FrontierQuery], workers: Workers, folder: Path | None
) -> list[FrontierData]:
    """Return the frontier of each query.

    With a `folder`, each run goes into a journal there, from which the search can be resumed.
    """
    workers.progress(0, 0)
    count = RunCount()
    with contextlib.ExitStack() as stack:
        stack.enter_context(workers.keep_processes())
        scenarios = [_checked_scenario(query.spec) for query in queries]
        _check_size(sum(scenario.network.stations for scenario in scenarios), queries[0].seeds)
        journal = None
        if folder:
            journal = stack.enter_context(open_journal(folder, "trial", "frontier-journal"))
        searches = []
        for query, scenario in zip(queries, scenarios, strict=True):
            measurer = PointMeasurer(
                query.spec,
                _named_options(query),
                query.seeds,
                workers,
                journal,
                count,
                usual_beta=float(scenario.beta[0]),
                needs_watts=query.rank == "energy",
            )
            searches.append(_Search(query, scenario, measurer))
            count.planned += searches[-1].most_runs() * query.seeds
        frontiers = [search.answer() for search in searches]
        if journal:
            for frontier in frontiers:
                frontier["notes"] += journal.notes

    def report_progress() -> None:
        workers.progress(count.done, count.planned)

    report_progress()
    for query, frontier in zip(queries, frontiers, strict=True):
        if query.verify:
            leading = points_to_verify(frontier["points"], query.rank, frontier["deadline_ms"])
            verify_points(query.spec, leading, report_progress)
    return frontiers


def _checked_scenario(spec: Spec) -> Scenario:
    """Return a spec's first block, or raise `InputError` if it can have no frontier."""
    if spec.is_trace:
        raise InputError(
            "a frontier stands for one block, and cannot follow a trace over time. In --layout, "
            "call the trace's axis batch in place of time, and give its --speed-kmh"
        )
    for name in compatibility.FRONTIER_REFUSES:
        if spec.changed(name):
            raise InputError(f"a frontier sets {name} itself; leave it out")
    scenario = LoadedDrop(spec, find_inputs(spec, None, {}), InProcessProvider()).drop.first
    if scenario.noise is None or not scenario.beta.all():
        raise InputError(
            "a frontier needs noise, and a beta above 0; give --noise-dbm or --noise, and no "
            "--beta of 0"
        )
    return scenario


def _check_size(stations: int, seeds: int) -> None:
    if stations * seeds > MAX_STATIONS_TIMES_SEEDS:
        raise TooLargeError(
            f"a frontier may have {MAX_STATIONS_TIMES_SEEDS:,} stations times seeds, and this one "
            f"has {stations * seeds:,}; use fewer --seeds, or a smaller network"
        )


def _named_options(query: FrontierQuery) -> set[str]:
    """Return the options that the user named, under the names that a spec has for them."""
    return {ALIASES.get(name, name) for name in query.named_options}


class _Search:
    """The search for one query's frontier."""

    def __init__(self, query: FrontierQuery, scenario: Scenario, measurer: PointMeasurer) -> None:
        self._query = query
        self._measurer = measurer
        self._merit = merit_by(query.rank)
        spec = query.spec
        network = scenario.network
        named_options = _named_options(query)
        for_p5 = query.rank == "p5"

        self._user_schemes = _user_schemes(query)
        schemes = list(query.only_schemes)
        if not schemes:
            schemes = search_space.default_schemes(spec, network, for_p5)
        schemes += [scheme for scheme in self._user_schemes if scheme not in schemes]
        self._baselines = [one for one in search_space.baseline_schemes() if one not in schemes]
        self._schemes = [*schemes, *self._baselines]

        self._one_station = search_space.one_station_scheme()

        # Where computing counts, a scheme that gets it for free cannot be ranked with the others.
        computing_counts = spec.gops or spec.centre_gops or query.rank == "energy"
        spaces = []
        uncounted_spaces = []
        for scheme in (*self._schemes, self._one_station):
            its_spaces = search_space.spaces_of(scheme, spec, scenario, named_options, for_p5)
            is_counted = algorithms.declared_contract(scheme.algorithm).counts_operations
            if computing_counts and not is_counted:
                uncounted_spaces += its_spaces
            else:
                spaces += its_spaces
        rules = ContestRules(
            rank=query.rank,
            deadline_ms=spec.deadline_ms,
            bandwidth_mhz=spec.bandwidth_mhz,
            seeds=query.seeds,
            streams=network.streams,
            sets_draws=_may_set_draws(spec, named_options),
        )
        self._contest = SchemeContest(spaces, measurer, rules)
        if query.rank == "energy":
            rules = rules._replace(rank="sum")
        self._uncounted_contest = SchemeContest(uncounted_spaces, measurer, rules)
        self._changes = frontier_changes.changes_for(spec, network)
        if query.only_pools_computing:
            self._changes = [change for change in self._changes if change.pools_computing]

    def most_runs(self) -> int:
        """Return the most runs that the search can take under one seed."""
        search_runs = self._contest.most_runs() + self._uncounted_contest.most_runs()
        return search_runs + frontier_changes.most_runs(self._changes)

    def answer(self) -> FrontierData:
        """Search, and return the frontier, not yet verified."""
        query = self._query
        spec = query.spec
        contest = self._contest
        contest.run()
        all_points = contest.points()
        points = self._listed_points(all_points)
        feasible = feasible_points(points, spec.deadline_ms)
        best = contest.winner(feasible)
        no_cooperation = max(silent_points(feasible), key=self._merit, default=None)
        if best and not best["sends_per_block"]:
            no_cooperation = best

        one_station = self._best_of_one_station(all_points)
        if best and _is_of_one_station(best):  # it may deliver a little less than one that ties
            one_station = best

        computing_unknown = self._best_of_the_uncounted()

        # The runs with changed assumptions must add nothing to these.
        cable_mbps = list(self._measurer.cable_mbps)
        notes = self._notes()
        answer = frontier_changes.Answer(feasible, best, no_cooperation, one_station)
        rests_on = frontier_changes.try_to_overturn(self._changes, answer, contest, self._measurer)

        spec_as_run = spec.but(deadline_ms=None, whole_carrier=True, real_time=False)
        return FrontierData(
            format_version=FORMAT_VERSION,
            version=__version__,
            spec=spec_as_run.model_dump(mode="json"),
            seeds=query.seeds,
            rank=query.rank,
            budget_mbps=spec.budget_mbps,
            deadline_ms=spec.deadline_ms,
            cable_mbps=cable_mbps,
            points=points,
            best=best,
            ties=contest.ties(feasible, best) if best else [],
            no_cooperation=no_cooperation,
            one_station=one_station,
            computing_unknown=computing_unknown,
            rests_on=rests_on,
            own=[scheme.label for scheme in self._user_schemes],
            notes=notes,
        )

    def _best_of_the_uncounted(self) -> list[Point]:
        """Search the schemes whose computing is unknown, and return the best point of each."""
        contest = self._uncounted_contest
        contest.run()
        feasible = feasible_points(contest.points(), self._query.spec.deadline_ms)
        worst_first = sorted(feasible, key=merit_by(contest.rules.rank))
        best_by_scheme = {point["algorithm"]: point for point in worst_first}
        return list(best_by_scheme.values())

    def _best_of_one_station(self, points: list[Point]) -> Point | None:
        """Return the best finalist that has one station for each user, and no message."""
        feasible = feasible_points(points, self._query.spec.deadline_ms)
        alone = filter(_is_of_one_station, feasible)
        return max(alone, key=lambda point: (point["draws"], self._merit(point)), default=None)

    def _listed_points(self, points: list[Point]) -> list[Point]:
        """Return those points that the answer lists, or raise `InputError` if there is none."""
        if "strongest" in _named_options(self._query):  # so one station is no choice
            unlisted_ids = self._point_ids_of([self._one_station])
            points = [point for point in points if id(point) not in unlisted_ids]
        if not points:
            if self._measurer.refusals:
                raise InputError(self._measurer.refusals[0])
            raise InputError("no scheme gave a rate; try one with `rzf run` to see why")
        if self._query.only_schemes:
            points = self._without_lesser_baselines(points)
        _mark_the_front(points)
        return points

    def _without_lesser_baselines(self, points: list[Point]) -> list[Point]:
        """Return the points with only the best one of the schemes that the user did not ask for."""
        baseline_ids = self._point_ids_of([*self._baselines, self._one_station])
        of_baselines = [point for point in points if id(point) in baseline_ids]
        feasible = feasible_points(of_baselines, self._query.spec.deadline_ms)
        best = max(feasible, key=self._merit, default=None)
        return [point for point in points if id(point) not in baseline_ids or point is best]

    def _point_ids_of(self, schemes: list[SchemeChoice]) -> set[int]:
        point_ids: set[int] = set()
        for contestant in self._contest.contestants:
            if contestant.space.scheme in schemes:
                point_ids.update(map(id, contestant.points()))
        return point_ids

    def _notes(self) -> list[str]:
        notes = _unused_option_notes(self._query.spec, self._schemes)
        for refusal in self._measurer.refusals[:MAX_REFUSAL_NOTES]:
            notes.append(f"Some runs were left out. {refusal}")
        return notes


def _is_of_one_station(point: Point) -> bool:
    return point["options"].get("strongest") == 1 and not point["message_bytes"]


def _user_schemes(query: FrontierQuery) -> list[SchemeChoice]:
    """Return the schemes that are the user's own, which charts draw bold.

    They are all plug-ins, and the built-in schemes that the user added with options of their own.
    """
    user_schemes = []
    for scheme in query.added_schemes or parse_schemes(query.spec.algorithm):
        if scheme.options or not algorithms.is_built_in(scheme.algorithm):
            user_schemes.append(scheme)
    for scheme in query.only_schemes:
        if not algorithms.is_built_in(scheme.algorithm):
            user_schemes.append(scheme)
    return user_schemes


def _may_set_draws(spec: Spec, named_options: set[str]) -> bool:
    """Return whether the search may choose `batch`, the number of draws of the fading."""
    if spec.changed("batch") or "batch" in named_options:
        return False
    if spec.channel and not spec.gains:  # a file of channels has its own draws
        return False
    return isinstance(spec.symbols, int)  # and so has a file of symbols


def _mark_the_front(points: list[Point]) -> None:
    """Set `on_front` in points that are sorted by rising `needed_mbps`."""
    highest_rate = -math.inf
    for point in points:
        point["on_front"] = point["sum_rate"] > highest_rate
        highest_rate = max(highest_rate, point["sum_rate"])


def _unused_option_notes(spec: Spec, schemes: list[SchemeChoice]) -> list[str]:
    """Return a sentence for each of the user's options that no searched scheme acts on."""
    specs = []
    for scheme in schemes:
        # The search's own choices are not the user's, so they are left out of these specs.
        changes = {
            "algorithm": scheme.algorithm,
            "params": {},
            "whole_carrier": True,
            "tol": Spec.model_fields["tol"].default,
        }
        specs.append(spec.model_copy(update=changes))
    ignored = [name for name in compatibility.FRONTIER_IGNORES if spec.changed(name)]
    return unused_notes(specs) + [no_effect_note(name, "on a frontier") for name in ignored]
