"""A frontier's search, from the user's query to the answer.

A frontier answers one question: on these channels and cables, which way of cooperating delivers
most? Each way is a point, which is a scheme with certain options. The front itself is those points
whose radio rate no other reaches with less load on the cables. A search has these steps.

1. Refuse what no frontier can be found for.
2. Choose the schemes, and the options to search for each (`search_space`).
3. Search them all (`scheme_contest`), with runs that the workers make (`frontier_measuring`).
4. Name the best point, those that tie with it, and the best that sends nothing per block.
5. If asked, repeat the leading points on real daemons (`frontier_verification`).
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
from orchestrator.studies import search_space
from orchestrator.studies.frontier_measuring import PointMeasurer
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
from orchestrator.world.network import Network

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


class FrontierData(TypedDict):
    """A frontier's answer, as `rzf frontier --json` prints it."""

    format_version: int
    version: str
    spec: dict[str, Any]
    seeds: int
    rank: Rank  # by what all users get, or the 5% user
    budget_mbps: float | None
    deadline_ms: float | None
    cable_mbps: list[float]  # the slowest cable's rate and the fastest's, unless they have none
    points: list[Point]  # by rising `needed_mbps`
    best: Point | None  # of those that fit and meet the deadline, the one that delivers most
    ties: list[Point]  # other schemes' best points that cannot be told from it
    no_cooperation: Point | None  # the best point that sends nothing per block
    # Frontiers of release 0.3.0 and earlier lack the next two.
    one_station: NotRequired[
        Point | None
    ]  # the best with one station for each user, and no message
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
    frontiers = []
    runs_done = 0
    with contextlib.ExitStack() as stack:
        stack.enter_context(workers.keep_processes())
        networks = [_checked_network(query.spec) for query in queries]
        _check_size(sum(network.stations for network in networks), queries[0].seeds)
        journal = None
        if folder:
            journal = stack.enter_context(open_journal(folder, "trial", "frontier-journal"))
        for query, network in zip(queries, networks, strict=True):
            measurer = PointMeasurer(
                query.spec, _named_options(query), query.seeds, workers, journal, runs_done
            )
            frontiers.append(_search(query, network, measurer))
            runs_done = measurer.runs_done

    def report_progress() -> None:
        workers.progress(runs_done, runs_done)

    for query, frontier in zip(queries, frontiers, strict=True):
        if query.verify:
            leading = points_to_verify(frontier["points"], query.rank, frontier["deadline_ms"])
            verify_points(query.spec, leading, report_progress)
    return frontiers


def _checked_network(spec: Spec) -> Network:
    """Return a spec's network, or raise `InputError` if no frontier can be found for the spec."""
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
    return scenario.network


def _check_size(stations: int, seeds: int) -> None:
    if stations * seeds > MAX_STATIONS_TIMES_SEEDS:
        raise TooLargeError(
            f"a frontier may have {MAX_STATIONS_TIMES_SEEDS:,} stations times seeds, and this one "
            f"has {stations * seeds:,}; use fewer --seeds, or a smaller network"
        )


def _named_options(query: FrontierQuery) -> set[str]:
    """Return the options that the user named, under the names that a spec has for them."""
    return {ALIASES.get(name, name) for name in query.named_options}


def _search(query: FrontierQuery, network: Network, measurer: PointMeasurer) -> FrontierData:
    """Return one query's frontier, not yet verified."""
    spec = query.spec
    user_schemes = _user_schemes(query)
    schemes = list(query.only_schemes)
    if not schemes:
        schemes = search_space.default_schemes(spec, network, for_p5=query.rank == "p5")
    schemes += [scheme for scheme in user_schemes if scheme not in schemes]
    baselines = [scheme for scheme in search_space.baseline_schemes() if scheme not in schemes]

    contest = _set_up_contest(query, network, measurer, schemes, baselines)
    contest.run()
    points = contest.points()
    if not points:
        if measurer.refusals:
            raise InputError(measurer.refusals[0])
        raise InputError("no scheme gave a rate; try one with `rzf run` to see why")
    _mark_the_front(points)

    notes = _unused_option_notes(spec, [*schemes, *baselines])
    for refusal in measurer.refusals[:MAX_REFUSAL_NOTES]:
        notes.append(f"Some runs were left out. {refusal}")
    feasible = feasible_points(points, spec.deadline_ms)
    merit = merit_by(query.rank)
    spec_as_run = spec.but(deadline_ms=None, whole_carrier=True, real_time=False)
    return FrontierData(
        format_version=FORMAT_VERSION,
        version=__version__,
        spec=spec_as_run.model_dump(mode="json"),
        seeds=query.seeds,
        rank=query.rank,
        budget_mbps=spec.budget_mbps,
        deadline_ms=spec.deadline_ms,
        cable_mbps=measurer.cable_mbps,
        points=points,
        best=max(feasible, key=merit, default=None),
        ties=[tie.point for tie in contest.ties(feasible)],
        no_cooperation=max(silent_points(feasible), key=merit, default=None),
        own=[scheme.label for scheme in user_schemes],
        notes=notes,
    )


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


def _set_up_contest(
    query: FrontierQuery,
    network: Network,
    measurer: PointMeasurer,
    schemes: list[SchemeChoice],
    baselines: list[SchemeChoice],
) -> SchemeContest:
    """Return the contest among these schemes, each with its search space."""
    spec = query.spec
    named_options = _named_options(query)

    def space_of(scheme: SchemeChoice) -> search_space.SearchSpace:
        for_p5 = query.rank == "p5"
        return search_space.space_of(scheme, spec, network, named_options, for_p5)

    rules = ContestRules(
        rank=query.rank,
        deadline_ms=spec.deadline_ms,
        seeds=query.seeds,
        streams=network.streams,
        thorough=search_space.is_searched_thoroughly(network),
        user_chose_schemes=bool(query.only_schemes),
        sets_draws=_may_set_draws(spec, named_options),
    )
    spaces = [space_of(scheme) for scheme in schemes]
    baseline_spaces = [space_of(scheme) for scheme in baselines]
    return SchemeContest(spaces, baseline_spaces, measurer, rules)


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
