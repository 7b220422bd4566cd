"""The contest among a frontier's schemes: which options are run, and which points are kept.

A frontier sets what the users get against the load on the backhaul cables. Each of its points is
a scheme with certain options, stopped after a certain round (see `frontier_points`). A point is
feasible if its messages fit the cables and it meets the deadline.

Every scheme has a search space, in which a position is a value for each searched option. Running
a position gives a point for each round after which it could stop, though rounds that overload a
cable may be skipped. Its score is the Mbit/s of its best feasible point, or is negative if it has
none. A scheme's best score is the highest of its positions, and a contender is a scheme whose best
score is near the leader's. The contest has four stages.

1. Each scheme climbs through its own space (see `hill_climbing`), on a few draws of the fading.
   All schemes climb in step, so that the workers always have enough to do.
2. Each scheme is tried at the best options of its rivals, and climbs on if that is much better.
3. A scheme that has no point yet, since nothing of it fits the cables, gets one at its lightest
   options. The report can then say how far off it is.
4. With one seed, the best positions of the contenders are run again in a final, on more draws.
   If that leaves a tie, a second final has more draws still.

All runs with the same seed and number of draws meet the same channels. So two points are compared
by their paired differences, which vary far less than either point's own figure.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from orchestrator.studies.confidence import mean_and_band
from orchestrator.studies.frontier_measuring import Measurement, PointMeasurer
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    Point,
    Rank,
    feasible_points,
    merit_by,
    silent_points,
)
from orchestrator.studies.hill_climbing import SearchEffort, Wave, best_position, climb, climb_on
from orchestrator.studies.search_space import Position, SearchSpace

CONTENDER_SHARE = 0.9  # a score above this share of another is near it; one below is much worse
FINALISTS = 2  # positions of each contender, or just one if its runs are costly
DEAD_HEAT = 5e-3  # a tie whose band is under this share of the figure needs no more draws
ROUNDING_MBPS = 1e-6  # a lead this small is rounding error, and is a tie even if the band is 0
LOWEST_SCORE = -1e300  # it is finite, so that the climb can reckon a gain over it


class DrawBudget(NamedTuple):
    """How many draws of the fading a stage takes. A network with more streams needs fewer."""

    streams_times_draws: int
    least: int
    most: int

    def draws(self, streams: int) -> int:
        return min(max(self.streams_times_draws // streams, self.least), self.most)


CLIMB_BUDGET = DrawBudget(128, least=1, most=16)
FINAL_BUDGETS = (DrawBudget(640, least=4, most=32), DrawBudget(2500, least=4, most=128))


class ContestRules(NamedTuple):
    """What a contest is decided by, and how hard it searches."""

    rank: Rank
    deadline_ms: float | None
    seeds: int
    streams: int  # of the whole network
    thorough: bool  # whether the network is so small that far more positions are tried
    user_chose_schemes: bool  # if so, they are searched harder, and only the best baseline is kept
    sets_draws: bool  # whether the contest may choose the number of draws


class Tie(NamedTuple):
    """A scheme's best point that cannot be told from the winner."""

    point: Point
    band_mbps: float  # half of the 95% interval of its paired difference from the winner


class _Contestant:
    """A scheme, and what is known of the positions that it was run at."""

    def __init__(self, space: SearchSpace) -> None:
        self.space = space
        self.measurements: dict[Position, Measurement] = {}
        self.scores: dict[Position, float] = {}

    def best_score(self) -> float:
        return max(self.scores.values(), default=-math.inf)

    def lightest_position(self) -> Position:
        """Return the position whose messages take the least share of a cable."""
        return min(self.measurements, key=lambda position: self.measurements[position].overload)

    def points(self) -> list[Point]:
        points = []
        for measurement in self.measurements.values():
            points += measurement.points
        return points

    def is_silent(self) -> bool:
        """Return whether, at all its points, stations need no messages to precode a fading block.

        They still transmit to their users, and may exchange channel statistics.
        """
        return not any(point["sends_per_block"] for point in self.points())


_Entry = tuple[_Contestant, Position]  # a position of one scheme, to be run


class SchemeContest:
    """The search of all schemes of one frontier. Call `run`, and then `points` and `ties`."""

    def __init__(
        self,
        spaces: list[SearchSpace],
        baseline_spaces: list[SearchSpace],
        measurer: PointMeasurer,
        rules: ContestRules,
    ) -> None:
        """Take the schemes to search, and the baselines that are added only for comparison."""
        self._baselines = [_Contestant(space) for space in baseline_spaces]
        self._contestants = [_Contestant(space) for space in spaces] + self._baselines
        self._measurer = measurer
        self._rules = rules
        self._figure = RANKED_FIGURE[rules.rank]
        self._merit = merit_by(rules.rank)
        self._climb_draws = CLIMB_BUDGET.draws(rules.streams)

    def run(self) -> None:
        """Go through the four stages."""
        self._climb_in_step(self._contestants, climb)
        self._try_the_rivals_best()
        self._measure_the_lightest()
        if self._rules.sets_draws and self._rules.seeds == 1:
            self._hold_finals()

    def points(self) -> list[Point]:
        """Return the points that the frontier lists, by rising `needed_mbps`."""
        points = []
        for contestant in self._contestants:
            points += contestant.points()
        left_out = self._lucky_point_ids(points)
        if self._rules.user_chose_schemes:
            left_out |= self._lesser_baseline_ids(left_out)
        return sorted(
            (point for point in points if id(point) not in left_out),
            key=lambda point: (point["needed_mbps"], -point["sum_rate"], point["modelled_ms"]),
        )

    def ties(self, feasible: list[Point]) -> list[Tie]:
        """Return each other scheme's best point over which the winner's lead may be chance.

        That is so if the lead lies within the 95% interval of their paired differences.
        """
        if not feasible:
            return []
        # An algorithm may run with messages per block or without, as `team` does on CSI or on
        # statistics. These are two ways of cooperating, so they count as two schemes.
        best_by_scheme = {}
        for point in sorted(feasible, key=self._merit):  # a better one replaces a worse
            best_by_scheme[point["algorithm"], point["sends_per_block"]] = point
        winner, *rivals = sorted(best_by_scheme.values(), key=self._merit, reverse=True)

        samples = self._samples_by_point_id()
        ties = []
        for rival in rivals:
            if rival["draws"] != winner["draws"]:  # it was no finalist
                continue
            pairs = zip(samples[id(winner)], samples[id(rival)], strict=True)
            _, band_mbps = mean_and_band([first - second for first, second in pairs])
            lead_mbps = winner[self._figure] - rival[self._figure]
            if lead_mbps <= band_mbps + ROUNDING_MBPS:
                ties.append(Tie(rival, band_mbps))
        return ties

    def _climb_in_step(
        self, contestants: list[_Contestant], climb_with: Callable[..., Iterator[Wave]]
    ) -> None:
        """Let these schemes `climb` or `climb_on`, and run the next waves of all together."""
        climbs = {
            contestant: self._begin_climb(contestant, climb_with) for contestant in contestants
        }
        while climbs:
            entries = []
            for contestant, waves in list(climbs.items()):
                wave = next(waves, None)
                if wave is None:
                    del climbs[contestant]
                else:
                    entries += [(contestant, position) for position in wave]
            self._measure(_untried(entries), self._climb_draws)

    def _begin_climb(
        self, contestant: _Contestant, climb_with: Callable[..., Iterator[Wave]]
    ) -> Iterator[Wave]:
        def is_contender() -> bool:
            return _is_near(contestant.best_score(), self._leading_score())

        rules = self._rules
        searched_harder = rules.user_chose_schemes and not contestant.space.costly
        effort = SearchEffort(
            whole_lines=rules.thorough or searched_harder, whole_planes=rules.thorough
        )
        return climb_with(contestant.space, contestant.scores, is_contender, effort)

    def _leading_score(self) -> float:
        return max(contestant.best_score() for contestant in self._contestants)

    def _try_the_rivals_best(self) -> None:
        """Try each scheme at the best options of similar ones, and climb on if that is much better.

        No scheme then loses only because its climb ended on a lower peak. A scheme may send more
        than its rival at the same options, so it is also tried sharing its CSI less often.
        """
        scores_before = {contestant: contestant.best_score() for contestant in self._contestants}
        entries = []
        for rival, rival_score in scores_before.items():
            rival_position = best_position(rival.scores)
            for contestant, score in scores_before.items():
                space = contestant.space
                position = space.position_like(rival.space, rival_position)
                rival_is_feasible_and_ahead = rival_score > max(score, 0)
                if position is None or space.costly or not rival_is_feasible_and_ahead:
                    continue
                entries.append((contestant, position))
                if score < CONTENDER_SHARE * rival_score:
                    entries.append((contestant, space.shared_less_often(position)))
        self._measure(_untried(entries), self._climb_draws)

        much_better = []  # a scheme that has only now become feasible is among them
        for contestant, score_before in scores_before.items():
            if CONTENDER_SHARE * contestant.best_score() > max(score_before, 0):
                much_better.append(contestant)
        self._climb_in_step(much_better, climb_on)

    def _measure_the_lightest(self) -> None:
        """Run each scheme that has no point again, at the position that loads the cables least."""
        entries = []
        for contestant in self._contestants:
            if contestant.points():
                continue
            lightest = contestant.lightest_position()
            if contestant.measurements[lightest].overload < math.inf:  # or all were refused
                entries.append((contestant, lightest))
        self._measure(entries, self._climb_draws, rate_overloaded=True)

    def _hold_finals(self) -> None:
        """Run the finalists again on more draws, and on still more if that leaves a tie."""
        finalists = self._finalists()
        draws_before = self._climb_draws
        for budget in FINAL_BUDGETS:
            draws = budget.draws(self._rules.streams)
            if draws <= draws_before:
                return
            self._measure(finalists, draws)
            draws_before = draws
            ties = self.ties(feasible_points(self.points(), self._rules.deadline_ms))
            if all(tie.band_mbps <= DEAD_HEAT * tie.point[self._figure] for tie in ties):
                return

    def _finalists(self) -> list[_Entry]:
        """Return the best positions of the contenders.

        The schemes that send nothing per block compete among themselves, since the frontier also
        names the best of them.
        """
        silent = [contestant for contestant in self._contestants if contestant.is_silent()]
        leading_silent_score = max((contestant.best_score() for contestant in silent), default=0)
        leading_score = self._leading_score()
        finalists = []
        for contestant in self._contestants:
            score_to_match = leading_silent_score if contestant in silent else leading_score
            if not _is_near(contestant.best_score(), score_to_match):
                continue
            ranked = sorted(contestant.scores, key=contestant.scores.__getitem__, reverse=True)
            count = 1 if contestant.space.costly else FINALISTS
            finalists += [(contestant, position) for position in ranked[:count]]
        return finalists

    def _measure(self, entries: list[_Entry], draws: int, rate_overloaded: bool = False) -> None:
        """Run these positions, and keep their measurements and scores in place of any earlier.

        With `rate_overloaded`, the users' rates are computed even for rounds that overload a
        cable, so that those give points too.
        """
        candidates = []
        for contestant, position in entries:
            candidate = contestant.space.candidate_at(position)
            if self._rules.sets_draws and draws > 1:
                candidate = candidate._replace(options=candidate.options | {"batch": draws})
            candidates.append(candidate)
        measurements = self._measurer.measure(candidates, rate_overloaded)
        for (contestant, position), measurement in zip(entries, measurements, strict=True):
            contestant.measurements[position] = measurement
            contestant.scores[position] = self._score(measurement)

    def _score(self, measurement: Measurement) -> float:
        """Return the Mbit/s of the best feasible point, or a negative score if there is none.

        That score is minus the factor by which the position overloads a cable or misses the
        deadline, whichever is worse.
        """
        deadline_ms = self._rules.deadline_ms
        feasible = feasible_points(measurement.points, deadline_ms)
        if feasible:
            return max(point[self._figure] for point in feasible)
        lateness = 1.0
        if deadline_ms and measurement.points:
            lateness = min(point["modelled_ms"] for point in measurement.points) / deadline_ms
        return max(-max(measurement.overload, lateness, 1), LOWEST_SCORE)

    def _lucky_point_ids(self, points: list[Point]) -> set[int]:
        """Return the `id` of each point that beats the finalists only by the luck of fewer draws.

        On those few draws it lost to a finalist, whose figure has since been replaced by a better
        estimate. The same holds among the points that send nothing per block.
        """
        most_draws = max((point["draws"] for point in points), default=0)
        feasible = feasible_points(points, self._rules.deadline_ms)
        lucky = set()
        for rivals in (feasible, silent_points(feasible)):
            finalists = [point for point in rivals if point["draws"] == most_draws]
            if not finalists:
                continue
            best_merit = max(self._merit(point) for point in finalists)
            for point in rivals:
                if point["draws"] < most_draws and self._merit(point) >= best_merit:
                    lucky.add(id(point))
        return lucky

    def _lesser_baseline_ids(self, lucky_ids: set[int]) -> set[int]:
        """Return the `id` of each point of the baselines, but for the best that is not lucky."""
        points = []
        for baseline in self._baselines:
            points += [point for point in baseline.points() if id(point) not in lucky_ids]
        best = max(feasible_points(points, self._rules.deadline_ms), key=self._merit, default=None)
        return {id(point) for point in points if point is not best}

    def _samples_by_point_id(self) -> dict[int, list[float]]:
        """Return each point's ranked figure under each seed, or for each group of its draws."""
        samples_by_id = {}
        for contestant in self._contestants:
            for measurement in contestant.measurements.values():
                for point, samples in zip(measurement.points, measurement.samples, strict=True):
                    samples_by_id[id(point)] = samples[self._figure]
        return samples_by_id


def _untried(entries: list[_Entry]) -> list[_Entry]:
    """Return the entries that have no score yet, each once, in their order."""
    distinct = dict.fromkeys(entries)
    return [
        (contestant, position)
        for contestant, position in distinct
        if position not in contestant.scores
    ]


def _is_near(score: float, leading_score: float) -> bool:
    """Return whether a score is that of a feasible point, and near enough the lead to contend."""
    return score > max(CONTENDER_SHARE * leading_score, 0)
