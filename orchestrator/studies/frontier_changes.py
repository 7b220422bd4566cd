"""A frontier's attempt to overturn its own answer, by changing one assumption at a time.

For each change, the leading schemes and the two baselines meet in a small contest. Each starts at
its best options, and may adjust those that the change bears on, by a step or two. The contest's
winner and its gain make one row of the frontier's `rests_on`.

Under a limit of computing, a distributed scheme has a processor at every station, and a centre has
one. So one change gives the centre as much as all stations have together. That is too large a
change for a step or two, and the schemes with a centre are searched anew.
"""

from typing import Any, NamedTuple

from bsnode import algorithms
from orchestrator.options.groups import LEAST_GOPS, MOST_GOPS
from orchestrator.spec import Spec
from orchestrator.studies.frontier_measuring import PointMeasurer
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    ChangedAnswer,
    Point,
    feasible_points,
    merit_by,
    silent_points,
)
from orchestrator.studies.hill_climbing import best_position
from orchestrator.studies.scheme_contest import RUNS_AFTER_THE_CLIMB, SchemeContest
from orchestrator.studies.search_space import SearchSpace
from orchestrator.world.network import Network

LEADING_SCHEMES = 3  # that send something per block
BASELINES = 2
MOST_MODES = 3  # of one scheme
MOST_RUNS_OF_A_SCHEME = 8  # for one change
_MOST_RUNS_OF_A_CHANGE = (LEADING_SCHEMES * MOST_MODES + BASELINES) * (
    MOST_RUNS_OF_A_SCHEME + RUNS_AFTER_THE_CLIMB
)
POOLED_CENTRES = 2  # schemes that are searched anew, within the same runs of a change
MOST_RUNS_OF_A_POOLED_CENTRE = 48
USUAL_PHASE_ERROR_DEG = 10.0
MISJUDGED_SPEED_FACTOR = 1.5


class Change(NamedTuple):
    """One assumption, changed."""

    words: str  # they can follow "with"
    options: dict[str, Any]
    adjustments: dict[str, int]  # the axes that a scheme may move along, and in which direction
    pools_computing: bool = False  # it gives a centre all stations' computing


def changes_for(spec: Spec, network: Network) -> list[Change]:
    """Return the changes that can apply to a frontier, whoever wins it."""
    changes = []
    if spec.phase_error_deg:
        words = "twice the phase error"
        phase_error_deg = min(2 * spec.phase_error_deg, 360)
    else:
        words = f"a phase error of {USUAL_PHASE_ERROR_DEG:g} degrees"
        phase_error_deg = USUAL_PHASE_ERROR_DEG
    changes.append(
        Change(words, {"phase_error_deg": phase_error_deg}, {"beta": +1, "strongest": -1})
    )

    if not spec.flight_times and network.distance_m is not None:
        changes.append(Change("times of flight", {"flight_times": True}, {"precoder_khz": -1}))
    if spec.speed_kmh:
        fresher_csi = {"share_every": -1}
        faster = {"speed_kmh": 2 * spec.speed_kmh}
        if spec.assumed_speed_kmh:
            faster["assumed_speed_kmh"] = 2 * spec.assumed_speed_kmh
        changes.append(Change("twice the speed", faster, fresher_csi))
        if spec.pilots and not spec.estimate_variable:
            words = f"a predictor made for {MISJUDGED_SPEED_FACTOR:g} times the speed"
            misjudged = {"assumed_speed_kmh": MISJUDGED_SPEED_FACTOR * spec.speed_kmh}
            changes.append(Change(words, misjudged, fresher_csi))

    lighter = {"share_every": +1, "codec": -1, "precoder": +1, "rounds": -1, "strongest": -1}
    heavier = {"share_every": -1, "rounds": +1, "strongest": +1}
    changes.append(Change("cables of half the rate", _scaled_cables(spec, 0.5), lighter))
    changes.append(Change("cables of twice the rate", _scaled_cables(spec, 2), heavier))

    limits = {name: getattr(spec, name) for name in ("gops", "centre_gops")}
    halved = {name: max(gops / 2, LEAST_GOPS) for name, gops in limits.items() if gops}
    if halved:
        changes.append(Change("half the computing", halved, lighter | {"precoder_khz": +1}))
    if spec.gops and spec.centre_gops:
        pooled_gops = min(network.stations * spec.gops, MOST_GOPS)
        if pooled_gops > spec.centre_gops:
            words = f"all stations' {pooled_gops:,g} GOPS at the centre"
            changes.append(Change(words, {"centre_gops": pooled_gops}, {}, pools_computing=True))
    return changes


def _scaled_cables(spec: Spec, factor: float) -> dict[str, Any]:
    options = {"rate_factor": factor * spec.rate_factor}
    if spec.budget_mbps is not None:
        options["budget_mbps"] = factor * spec.budget_mbps
    return options


def most_runs(changes: list[Change]) -> int:
    """Return the most runs that these changes take under one seed."""
    return len(changes) * _MOST_RUNS_OF_A_CHANGE


class Answer(NamedTuple):
    """The points of a frontier that a change may overturn."""

    feasible: list[Point]
    best: Point | None
    no_cooperation: Point | None
    one_station: Point | None


def try_to_overturn(
    changes: list[Change], answer: Answer, contest: SchemeContest, measurer: PointMeasurer
) -> list[ChangedAnswer]:
    """Return a row for each change that bears on the `answer` which the `contest` gave."""
    entrants = _entrants(answer, contest)
    predicts = any(point["options"].get("predict") for point in entrants)
    rows = []
    for change in changes:
        is_moot = (
            ("rate_factor" in change.options and not measurer.cable_mbps)
            or (change.options.keys() == {"assumed_speed_kmh"} and not predicts)
            or (change.pools_computing and not _centre_spaces(contest))
            or answer.best is None
        )
        spaces = [] if is_moot else _spaces_for(change, entrants, contest)
        rematch = SchemeContest(spaces, measurer, contest.rules)
        measurer.pass_over(_MOST_RUNS_OF_A_CHANGE - rematch.most_runs())
        if spaces:
            rematch.run_briefly()
            row = _row(change, rematch, answer)
            if change.pools_computing:
                row["centre"] = _best_with_a_centre(rematch)
            rows.append(row)
    return rows


def _entrants(answer: Answer, contest: SchemeContest) -> list[Point]:
    """Return the winner, the best points of the next schemes, and the baselines."""
    merit = merit_by(contest.rules.rank)
    ranked = sorted(answer.feasible, key=merit, reverse=True)
    if answer.best:
        ranked.insert(0, answer.best)
    leaders: dict[str, Point] = {}
    for point in ranked:
        # A scheme with the very figures of an earlier one is that scheme at these options.
        is_a_twin = any(merit(point)[:3] == merit(leader)[:3] for leader in leaders.values())
        if point["sends_per_block"] and not is_a_twin:
            leaders.setdefault(point["algorithm"], point)
    entrants = list(leaders.values())[:LEADING_SCHEMES]
    for baseline in (answer.no_cooperation, answer.one_station):
        if baseline and baseline not in entrants:
            entrants.append(baseline)
    return entrants


def _spaces_for(change: Change, entrants: list[Point], contest: SchemeContest) -> list[SearchSpace]:
    """Return a small space around each entrant's options, under the changed assumption."""
    places = []
    for point in entrants:
        space, position = contest.place_of(point)
        places.append((space, position))
        if "precoder" in change.adjustments:  # an iterative scheme does that in another space
            for other in contest.modes_of(space):
                if other.space is not space and other.best_score() > 0:
                    places.append((other.space, best_position(other.outcomes)))
    searched_anew = _centre_spaces(contest) if change.pools_computing else []
    spaces = [
        space.around(position, change.adjustments, change.options, MOST_RUNS_OF_A_SCHEME)
        for space, position in places
        if space not in searched_anew
    ]
    for space in searched_anew:
        limit = MOST_RUNS_OF_A_POOLED_CENTRE
        spaces.append(space._replace(thorough=False, run_limit=limit, changed=change.options))
    return spaces


def _centre_spaces(contest: SchemeContest) -> list[SearchSpace]:
    """Return the spaces of the contest's first schemes that have a centre."""
    spaces = [contestant.space for contestant in contest.contestants]
    return [space for space in spaces if _has_centre(space)][:POOLED_CENTRES]


def _has_centre(space: SearchSpace) -> bool:
    return algorithms.declared_contract(space.scheme.algorithm).pattern == "centre"


def _best_with_a_centre(rematch: SchemeContest) -> Point | None:
    """Return the best feasible point of the schemes that have a centre."""
    feasible = feasible_points(rematch.points(), rematch.rules.deadline_ms)
    with_centre = [point for point in feasible if _has_centre(rematch.place_of(point)[0])]
    return max(with_centre, key=merit_by(rematch.rules.rank), default=None)


def _row(change: Change, rematch: SchemeContest, answer: Answer) -> ChangedAnswer:
    assert answer.best
    rank = rematch.rules.rank
    feasible = feasible_points(rematch.points(), rematch.rules.deadline_ms)
    winner = rematch.winner(feasible)
    if winner is None:
        return ChangedAnswer(
            change=change.words,
            best=None,
            algorithm=None,
            options=None,
            delivered_mbps=0.0,
            gain=None,
            overturns=True,
            halves_gain=False,
        )

    def gain_of(point: Point, baseline: Point | None) -> float | None:
        figure = RANKED_FIGURE[rank]
        if not point["sends_per_block"]:
            return 0.0
        if baseline is None or not baseline[figure]:
            return None
        return point[figure] / baseline[figure] - 1

    gain = gain_of(winner, max(silent_points(feasible), key=merit_by(rank), default=None))
    gain_before = gain_of(answer.best, answer.no_cooperation)
    still_leads = any(
        _is_same_way(point, answer.best) for point in (winner, *rematch.ties(feasible, winner))
    )
    return ChangedAnswer(
        change=change.words,
        best=winner["label"],
        algorithm=winner["algorithm"],
        options=winner["options"],
        delivered_mbps=winner["delivered_mbps"],
        gain=gain,
        overturns=not still_leads,
        halves_gain=bool(gain is not None and gain_before and gain < gain_before / 2),
    )


def _is_same_way(point: Point, other: Point) -> bool:
    """Return whether two points are of one scheme. All that send nothing per block count as one."""
    if point["sends_per_block"] and other["sends_per_block"]:
        return point["algorithm"] == other["algorithm"]
    return point["sends_per_block"] == other["sends_per_block"]
