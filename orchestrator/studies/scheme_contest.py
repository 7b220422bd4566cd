"""The contest among a frontier's schemes: which options are run, and which points are kept.

A frontier asks which way of cooperating delivers most over a network's backhaul cables. Every
scheme has a search space, in which a position is a value for each searched option. Running a
position gives points: one, or one for each round of an iterative scheme. Its score is what the best
of them delivers, among those that fit the cables and the processors, and meet the deadline. There
are four stages.

1. Each scheme climbs through its own space (see `hill_climbing`), on a few draws of the fading.
   Schemes of one family are best at similar options. So the first of each family climbs at once,
   and the others start from its best position. All climb in step, to keep the workers busy.
2. Each scheme is tried at the best options of its family's better schemes, and climbs on from there
   if that gains.
3. A scheme that has no point yet, since nothing of it fits the cables, gets one at its lightest
   options. The report can then say how far off it is.
4. With one seed, every scheme's best is run again in a final, on the same larger number of draws.

All runs with the same seed and number of draws meet the same channels. So two points are compared
by their paired differences, which vary far less than either point's own figure.

A scheme is silent if it sends nothing per block, though it may exchange statistics.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from orchestrator.studies.confidence import mean_and_band
from orchestrator.studies.frontier_measuring import Measurement, PointMeasurer
from orchestrator.studies.frontier_points import (
    RANKED_FIGURE,
    Point,
    Rank,
    feasible_points,
    is_on_statistics,
    merit_by,
    silent_points,
)
from orchestrator.studies.hill_climbing import (
    Outcome,
    Outcomes,
    Wave,
    best_position,
    climb,
    climb_on,
)
from orchestrator.studies.search_space import Position, SearchSpace

CONTENDER_SHARE = 0.9  # a scheme with this share of the leader's score has several finalists
REMATCH_SHARE = 0.97  # in a brief contest, a scheme needs this share to be in the final
# Two points tie if they differ by less than `DEAD_HEAT`, or by less than their 95% interval. A tie
# decides the winner only up to `WIDEST_DECIDING_TIE`, or a few seeds would let any point win.
DEAD_HEAT = 5e-3
WIDEST_DECIDING_TIE = 0.02
# A climb has stalled if so many runs have gained less than this share.
STALLED_RUNS = 14
STALLED_RUNS_WITH_LITTLE_HOPE = 4  # in a mode in which the first of the family lags too
STALLED_GAIN = 0.02
TWIN_TOLERANCE = 1e-3
GOOD_START_SHARE = 0.5  # below this share of its family's first, a scheme tries its own start too
LOWEST_SCORE = -1e300  # it is finite, so that the climb can reckon a gain over it
# Each scheme has the same allowance of runs. So many of them are for the later stages.
RUNS_FROM_RIVALS = 40
RUNS_AFTER_THE_CLIMB = 4


class DrawBudget(NamedTuple):
    """How many draws of the fading a stage takes. A network with more streams needs fewer."""

    streams_times_draws: int
    least: int
    most: int

    def draws(self, streams: int) -> int:
        return min(max(self.streams_times_draws // streams, self.least), self.most)


CLIMB_BUDGET = DrawBudget(128, least=1, most=16)
# A silent scheme's runs cost little, and its few gains are easily lost in the luck of one draw.
SILENT_CLIMB_BUDGET = DrawBudget(320, least=1, most=16)
FINAL_BUDGET = DrawBudget(640, least=4, most=32)


class ContestRules(NamedTuple):
    """What a contest is decided by."""

    rank: Rank
    deadline_ms: float | None
    bandwidth_mhz: float
    seeds: int
    streams: int  # of the whole network
    sets_draws: bool  # whether the contest may choose the number of draws


class Contestant:
    """A scheme, and what is known of the positions that it was run at."""

    def __init__(self, space: SearchSpace) -> None:
        self.space = space
        self.measurements: dict[Position, Measurement] = {}
        self.outcomes: Outcomes = {}
        self.final_score = -math.inf  # of its best finalist
        self.allowance = space.most_runs() + RUNS_AFTER_THE_CLIMB  # the runs that are left to it

    def best_score(self) -> float:
        return max((outcome.score for outcome in self.outcomes.values()), default=-math.inf)

    def lightest_position(self) -> Position:
        """Return the position that takes the least share of its fullest cable or processor."""
        return min(self.measurements, key=lambda position: self.measurements[position].overload)

    def points(self) -> list[Point]:
        points = []
        for measurement in self.measurements.values():
            points += measurement.points
        return points


_Entry = tuple[Contestant, Position]  # a position of one scheme, to be run


class SchemeContest:
    """The search of all schemes of one frontier. Call `run`, and then ask for its points."""

    def __init__(
        self, spaces: list[SearchSpace], measurer: PointMeasurer, rules: ContestRules
    ) -> None:
        self.contestants = [Contestant(space) for space in spaces]
        self.rules = rules
        self._measurer = measurer
        self._figure = RANKED_FIGURE[rules.rank]
        self._merit = merit_by(rules.rank)
        self._climbing: dict[Contestant, Iterator[Wave | None]] = {}

    def most_runs(self) -> int:
        """Return the most runs, under one seed, that are still to come."""
        return sum(contestant.allowance for contestant in self.contestants)

    def run(self) -> None:
        """Go through the four stages."""
        climbs = {one: self._first_climb(one) for one in self.contestants}
        self._climb_in_step(climbs, kept_runs=RUNS_FROM_RIVALS + RUNS_AFTER_THE_CLIMB)
        self._try_the_rivals_best()
        self._measure_the_lightest()
        self._hold_final(self.contestants)

    def run_briefly(self) -> None:
        """Let each scheme climb from its start, and hold a final of those that may win.

        The best silent scheme is in it too, since the gain is stated against that.
        """
        climbs = {
            one: climb_on(one.space, one.outcomes, one.space.start) for one in self.contestants
        }
        self._climb_in_step(dict(climbs), kept_runs=RUNS_AFTER_THE_CLIMB)
        leading_score = max(one.best_score() for one in self.contestants)
        finalists = [
            one for one in self.contestants if one.best_score() >= REMATCH_SHARE * leading_score
        ]
        silent = [one for one in self.contestants if not one.space.sends_per_block]
        if silent:
            finalists.append(max(silent, key=Contestant.best_score))
        self._hold_final(list(dict.fromkeys(finalists)), best_alone=True)

    def points(self) -> list[Point]:
        """Return the points that the frontier lists, by rising `needed_mbps`."""
        points = []
        for contestant in self.contestants:
            points += contestant.points()
        lucky_ids = self._lucky_point_ids(points)
        return sorted(
            (point for point in points if id(point) not in lucky_ids),
            key=lambda point: (point["needed_mbps"], -point["sum_rate"], point["modelled_ms"]),
        )

    def winner(self, feasible: list[Point]) -> Point | None:
        """Return the point that needs least of its cables, of those that tie with the highest."""
        highest = max(feasible, key=self._merit, default=None)
        if highest is None:
            return None
        least_mbps = (1 - WIDEST_DECIDING_TIE) * highest[self._figure]
        tied = [
            point
            for point in feasible
            if point[self._figure] >= least_mbps and self._ties_with(point, highest)
        ]
        return max(tied, key=lambda point: (-round(point["needed_mbps"], 6), self._merit(point)))

    def ties(self, feasible: list[Point], winner: Point) -> list[Point]:
        """Return each other scheme's best point over which the winner's lead may be chance."""
        best_by_scheme = {}
        for point in sorted(feasible, key=self._merit):  # a better one replaces a worse
            best_by_scheme[_scheme_of(point)] = point
        del best_by_scheme[_scheme_of(winner)]
        rivals = sorted(best_by_scheme.values(), key=self._merit, reverse=True)
        return [rival for rival in rivals if self._ties_with(rival, winner)]

    def _ties_with(self, point: Point, leader: Point) -> bool:
        if point["draws"] != leader["draws"]:  # it was no finalist
            return False
        pairs = zip(self._samples_of(leader), self._samples_of(point), strict=True)
        _, band_mbps = mean_and_band([first - second for first, second in pairs])
        lead_mbps = leader[self._figure] - point[self._figure]
        return lead_mbps <= max(band_mbps, DEAD_HEAT * leader[self._figure])

    def modes_of(self, space: SearchSpace) -> list[Contestant]:
        """Return the contestants of a space's scheme. An iterative scheme has several."""
        return [one for one in self.contestants if one.space.scheme == space.scheme]

    def place_of(self, point: Point) -> tuple[SearchSpace, Position]:
        """Return the space and the position whose run gave a point."""
        contestant, position, _ = self._source_of(point)
        return contestant.space, position

    def _samples_of(self, point: Point) -> list[float]:
        """Return a point's ranked figure under each seed, or for each group of its draws."""
        contestant, position, index = self._source_of(point)
        return contestant.measurements[position].samples[index][self._figure]

    def _source_of(self, point: Point) -> tuple[Contestant, Position, int]:
        """Return whose point this is, its position, and its place among that position's points."""
        for contestant in self.contestants:
            for position, measurement in contestant.measurements.items():
                for index, candidate in enumerate(measurement.points):
                    if candidate is point:
                        return contestant, position, index
        raise AssertionError("the point is not of this contest")

    # The climbs.

    def _first_climb(self, contestant: Contestant) -> Iterator[Wave | None]:
        """Yield a scheme's waves, after None for as long as it waits for its family's first."""
        space = contestant.space
        start = space.start
        first = next(one for one in self.contestants if one.space.family == space.family)
        if first is not contestant:
            while first in self._climbing:
                yield None
            if first.best_score() > 0:
                first_peak = best_position(first.outcomes)
                start = space.position_like(first.space, first_peak)
                yield [start]
                if _are_alike(contestant.outcomes[start], first.outcomes[first_peak]):
                    return  # the two are the same scheme at these options, as bp and auto can be
                if contestant.best_score() < GOOD_START_SHARE * first.best_score():
                    yield [space.start]
                    start = best_position(contestant.outcomes)
        has_little_hope = first is not contestant and self._lags_in_its_mode(first)
        patience = STALLED_RUNS_WITH_LITTLE_HOPE if has_little_hope else STALLED_RUNS
        for wave in climb(space, contestant.outcomes, start):
            if self._has_stalled_in_its_mode(contestant, patience):
                return
            yield wave

    def _lags_in_its_mode(self, contestant: Contestant) -> bool:
        """Return whether the same scheme does clearly better in another mode."""
        scheme_score = max(one.best_score() for one in self.modes_of(contestant.space))
        return scheme_score > 0 and contestant.best_score() < CONTENDER_SHARE * scheme_score

    def _has_stalled_in_its_mode(self, contestant: Contestant, runs: int) -> bool:
        """Return whether a mode lags, and has gained next to nothing in its last `runs` runs."""
        scores = [outcome.score for outcome in contestant.outcomes.values()]
        if contestant.space.thorough or len(scores) <= runs:
            return False
        recent_gain = max(scores) - max(scores[:-runs])
        return self._lags_in_its_mode(contestant) and recent_gain < STALLED_GAIN * abs(max(scores))

    def _climb_in_step(
        self, climbs: dict[Contestant, Iterator[Wave | None]], kept_runs: int
    ) -> None:
        """Run the next waves of all these climbs together, until each has ended.

        A scheme whose climb has ended keeps only so much of its allowance.
        """
        self._climbing = climbs
        while climbs:
            entries = []
            for contestant in list(climbs):
                positions = self._next_positions(contestant, climbs[contestant])
                if positions is None:
                    del climbs[contestant]
                    self._keep_allowance(contestant, kept_runs)
                else:
                    entries += [(contestant, position) for position in positions]
            self._measure(entries)

    def _next_positions(self, contestant: Contestant, waves: Iterator[Wave | None]) -> Wave | None:
        """Return the untried positions of a climb's next wave that has any, or None at its end."""
        for wave in waves:
            if wave is None:
                return []
            untried = [one for one in dict.fromkeys(wave) if one not in contestant.outcomes]
            if len(untried) > contestant.allowance - RUNS_AFTER_THE_CLIMB:
                break
            if untried:
                return untried
        return None

    def _try_the_rivals_best(self) -> None:
        """Make sure that no scheme loses to its own kind because it climbed a lower peak."""
        climbs = {one: self._climb_from_rivals(one) for one in self.contestants}
        self._climb_in_step(climbs, kept_runs=RUNS_AFTER_THE_CLIMB)

    def _climb_from_rivals(self, contestant: Contestant) -> Iterator[Wave | None]:
        space = contestant.space
        score_before = contestant.best_score()
        yield [
            space.position_like(rival.space, best_position(rival.outcomes))
            for rival in self.contestants
            if rival.space.family == space.family and rival.best_score() > max(score_before, 0)
        ]
        if contestant.best_score() > (1 + DEAD_HEAT) * max(score_before, 0):
            yield from climb_on(space, contestant.outcomes, best_position(contestant.outcomes))

    def _measure_the_lightest(self) -> None:
        """Give each scheme of which nothing fits a point, which says how far off it is."""
        entries = []
        for contestant in self.contestants:
            if contestant.points():
                continue
            lightest = contestant.lightest_position()
            if contestant.measurements[lightest].overload < math.inf:  # or all were refused
                entries.append((contestant, lightest))
        self._measure(entries, rate_overloaded=True)

    # The final.

    def _hold_final(self, contestants: list[Contestant], best_alone: bool = False) -> None:
        """Run these schemes' finalists on more draws, if the seeds give no interval already.

        With `best_alone`, each has one finalist.
        """
        if self.rules.sets_draws and self.rules.seeds == 1:
            scores = {one: one.best_score() for one in self.contestants}
            favourites = [one for one in contestants if self._is_best_mode(one, scores)]
            self._run_finalists(favourites, best_alone)
            # A mode that did well on a few draws may fail on others. The next then has its turn.
            scores |= {one: one.final_score for one in favourites}
            others = [one for one in contestants if one not in favourites]
            self._run_finalists([one for one in others if self._is_best_mode(one, scores)], True)
        for contestant in self.contestants:
            self._keep_allowance(contestant, 0)

    def _is_best_mode(self, contestant: Contestant, scores: dict[Contestant, float]) -> bool:
        """Return whether a contestant fits, and is no worse than its scheme in another mode."""
        scheme_score = max(scores[one] for one in self.modes_of(contestant.space))
        return scores[contestant] > max((1 - WIDEST_DECIDING_TIE) * scheme_score, 0)

    def _run_finalists(self, contestants: list[Contestant], best_alone: bool) -> None:
        entries = []
        for contestant in contestants:
            positions = self._finalists(contestant)
            if best_alone:
                positions = positions[:1]
            entries += [(contestant, position) for position in positions]
        self._measure(entries, is_final=True)
        for contestant, position in entries:
            score = contestant.outcomes[position].score
            contestant.final_score = max(contestant.final_score, score)

    def _finalists(self, contestant: Contestant) -> list[Position]:
        """Return a contestant's best position.

        One that may win also has its second best, and the lightest of those that may tie.
        """
        outcomes = contestant.outcomes
        feasible = [position for position in outcomes if outcomes[position].score > 0]
        ranked = sorted(feasible, key=lambda position: outcomes[position].score, reverse=True)
        leading_score = max(one.best_score() for one in self.contestants)
        if contestant.best_score() < CONTENDER_SHARE * leading_score:
            return ranked[:1]

        least_score = (1 - 2 * DEAD_HEAT) * contestant.best_score()
        needed_mbps = {}
        for position in feasible:
            if outcomes[position].score >= least_score:
                points = contestant.measurements[position].points
                best = max(feasible_points(points, self.rules.deadline_ms), key=self._merit)
                needed_mbps[position] = best["needed_mbps"]
        # Of loads that differ only by chance, the first that was tried has the plainest options.
        light_enough_mbps = (1 + DEAD_HEAT) * min(needed_mbps.values())
        lightest = next(one for one, mbps in needed_mbps.items() if mbps <= light_enough_mbps)
        return list(dict.fromkeys([*ranked[:2], lightest]))

    def _lucky_point_ids(self, points: list[Point]) -> set[int]:
        """Return the `id` of each point that beats the finalists only by the luck of fewer draws.

        On those few draws it lost to a finalist, whose figure has since been replaced by a better
        estimate. That holds among all points, among the silent ones, and within each scheme.
        """
        most_draws = max((point["draws"] for point in points), default=0)
        feasible = feasible_points(points, self.rules.deadline_ms)
        by_scheme: dict[tuple[str, bool, bool], list[Point]] = {}
        for point in feasible:
            by_scheme.setdefault(_scheme_of(point), []).append(point)

        lucky_ids = set()
        for rivals in (feasible, silent_points(feasible), *by_scheme.values()):
            finalists = [point for point in rivals if point["draws"] == most_draws]
            if not finalists:
                continue
            best_merit = max(self._merit(point) for point in finalists)
            for point in rivals:
                if point["draws"] < most_draws and self._merit(point) >= best_merit:
                    lucky_ids.add(id(point))
        return lucky_ids

    # Runs.

    def _keep_allowance(self, contestant: Contestant, kept_runs: int) -> None:
        """Give up the rest of a scheme's allowance, which the progress then counts as done."""
        spare_runs = max(contestant.allowance - kept_runs, 0)
        contestant.allowance -= spare_runs
        self._measurer.pass_over(spare_runs)

    def _measure(
        self, entries: list[_Entry], is_final: bool = False, rate_overloaded: bool = False
    ) -> None:
        """Run these positions, and keep their measurements and outcomes in place of any earlier.

        With `rate_overloaded`, a position that does not fit the cables gets its rates all the same.
        """
        candidates = []
        for contestant, position in entries:
            contestant.allowance -= 1
            candidate = contestant.space.candidate_at(position)
            draws = self._draws(contestant.space, is_final)
            if self.rules.sets_draws and draws > 1:
                candidate = candidate._replace(options=candidate.options | {"batch": draws})
            candidates.append(candidate)
        measurements = self._measurer.measure(candidates, rate_overloaded)
        for (contestant, position), measurement in zip(entries, measurements, strict=True):
            contestant.measurements[position] = measurement
            contestant.outcomes[position] = Outcome(
                self._score(measurement), self._ceiling(measurement)
            )

    def _draws(self, space: SearchSpace, is_final: bool) -> int:
        budget = CLIMB_BUDGET
        if is_final:
            budget = FINAL_BUDGET
        elif not space.sends_per_block and self.rules.seeds == 1:  # several seeds have no final
            budget = SILENT_CLIMB_BUDGET
        return budget.draws(self.rules.streams)

    def _score(self, measurement: Measurement) -> float:
        """Return the ranked figure of the best feasible point, or a negative score if none is.

        That score is minus the factor by which the position overloads a cable or a processor, or
        misses the deadline, whichever is worst.
        """
        deadline_ms = self.rules.deadline_ms
        feasible = feasible_points(measurement.points, deadline_ms)
        if feasible:
            return max(point[self._figure] for point in feasible)
        lateness = 1.0
        if deadline_ms and measurement.points:
            lateness = min(point["modelled_ms"] for point in measurement.points) / deadline_ms
        return max(-max(measurement.overload, lateness, 1), LOWEST_SCORE)

    def _ceiling(self, measurement: Measurement) -> float:
        """Return the highest score that any point would have if nothing held its users back."""
        if not measurement.points:
            is_overloaded = 1 < measurement.overload < math.inf  # or it diverged, or was refused
            return math.inf if is_overloaded else 0.0
        if self.rules.rank == "p5":
            rates = [point["p5_rate"] for point in measurement.points]
        elif self.rules.rank == "energy":
            rates = [point["sum_rate"] / point["watts"] for point in measurement.points]
        else:
            rates = [point["sum_rate"] for point in measurement.points]
        return self.rules.bandwidth_mhz * max(rates)


def _are_alike(outcome: Outcome, other: Outcome) -> bool:
    """Return whether two runs differ by no more than a few bytes of messages would explain."""
    pairs = zip(outcome, other, strict=True)
    return all(math.isclose(one, another, rel_tol=TWIN_TOLERANCE) for one, another in pairs)


def _scheme_of(point: Point) -> tuple[str, bool, bool]:
    """Return what tells schemes apart. One that may also be silent counts twice."""
    return point["algorithm"], is_on_statistics(point), point["sends_per_block"]
