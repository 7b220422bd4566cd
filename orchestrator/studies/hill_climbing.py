"""The search through one scheme's options, by hill climbing.

The options form a grid, with an axis for each option. A position is an index on each axis, and a
line is the positions that differ on one axis alone. Each position has a score, which costs a run.
A position that does not fit the cables scores below 0, and the lower the further off it is, so
the climb finds its way to those that fit.

An ascent repeats these steps, `MAX_STEPS` times at most.

1. From the present position, walk along each line while the score rises.
2. If that gains too little, and the scheme is among the leaders, try moves along two axes at once.
3. If nothing has gained enough, stop. Otherwise go on from the position that takes the best index
   of every line at once, or from the best position that was found.

This module runs nothing. It yields waves of positions, which can be run side by side. The caller
must put a wave's scores into `scores` before it asks for the next wave. A wave may repeat a
position, or hold one that has a score already.
"""

import math
from collections.abc import Callable, Generator, Iterator
from itertools import combinations, product
from typing import NamedTuple

from orchestrator.studies.search_space import Position, SearchSpace, moved

MAX_STEPS = 6
MIN_GAIN = 2e-3  # the share of the score that makes another step worth its runs
MIN_ORDERED_AXIS = 4  # the values of a shorter axis have no order

Wave = list[Position]


class SearchEffort(NamedTuple):
    """How much of a scheme's options is tried."""

    whole_lines: bool = False  # every value of an axis; else it walks until the score falls
    whole_planes: bool = False  # every pair of values of two axes; else only the nearest


def climb(
    space: SearchSpace,
    scores: dict[Position, float],
    is_contender: Callable[[], bool],
    effort: SearchEffort,
) -> Iterator[Wave]:
    """Yield the waves of an ascent from the space's start, and of one towards a second peak.

    `is_contender` says whether the scheme is among the leaders at that moment.
    """
    every_axis = list(range(len(space.axes)))
    ascent = _Ascent(space, scores, is_contender, effort)
    yield from ascent.waves(space.start, every_axis)

    first_peak = best_position(scores)
    size_index = _size_of_a_second_peak(space, first_peak, effort)
    if size_index is None:
        return
    # The cluster size is held at first, or this ascent would walk back to the first peak.
    yield from ascent.waves(moved(space.start, 0, size_index), every_axis[1:])
    second_peak = best_position(scores)
    if second_peak != first_peak:
        yield from ascent.waves(second_peak, every_axis)


def climb_on(
    space: SearchSpace,
    scores: dict[Position, float],
    is_contender: Callable[[], bool],
    effort: SearchEffort,
) -> Iterator[Wave]:
    """Yield the waves of one more ascent, from the best position that is known."""
    every_axis = list(range(len(space.axes)))
    ascent = _Ascent(space, scores, is_contender, effort)
    yield from ascent.waves(best_position(scores), every_axis)


def best_position(scores: dict[Position, float]) -> Position:
    """Return the position with the highest score. Of equals, it is the one that was tried first."""
    return max(scores, key=lambda position: scores[position])


def _size_of_a_second_peak(
    space: SearchSpace, first_peak: Position, effort: SearchEffort
) -> int | None:
    """Return the index of the cluster size at which to climb again, or None for no second ascent.

    Small clusters may fit the cables as they are, and the largest only with a coarser codec and a
    precoder that is seldom shared. No change of one option leads from one peak to the other.
    """
    names = list(space.axes)
    if space.costly or "codec" not in names or names[0] != "strongest":
        return None
    smallest = 0
    largest = len(space.axes["strongest"]) - 1
    started_at_largest = space.start[0] == largest
    if first_peak[0] == largest:
        if started_at_largest and smallest != largest:
            return smallest
    elif started_at_largest or effort.whole_lines:
        return largest
    return None


class _Ascent:
    """The way from one position up to a peak."""

    def __init__(
        self,
        space: SearchSpace,
        scores: dict[Position, float],
        is_contender: Callable[[], bool],
        effort: SearchEffort,
    ) -> None:
        self._scores = scores
        self._is_contender = is_contender
        self._effort = effort
        self._axis_lengths = [len(values) for values in space.axes.values()]
        self._landmarks = [space.landmarks(name) for name in space.axes]

    def waves(self, here: Position, axes: list[int]) -> Iterator[Wave]:
        """Yield the waves of an ascent from `here`, which moves along these axes alone."""
        scores = self._scores
        exhausted: set[Position] = set()  # positions that are not worth a further step
        score_before = -math.inf
        for step in range(MAX_STEPS):
            exhausted.add(here)
            line_bests = yield from self._best_of_each_line(here, axes)
            best = self._best_so_far(here, axes)
            if step == 0:
                score_before = scores[here]  # which is known only after the first wave
            if not _gains_enough(scores[best], score_before):
                exhausted.add(best)

            if best in exhausted and self._is_contender():
                yield list(self._moves_along_two_axes(best, axes))
                new_best = self._best_so_far(here, axes)
                if _gains_enough(scores[new_best], scores[best]):
                    best = new_best
            if best in exhausted:
                return
            score_before = scores[best]
            here = self._next_start(here, line_bests, best)

    def _best_of_each_line(
        self, here: Position, axes: list[int]
    ) -> Generator[Wave, None, dict[int, Position]]:
        """Search along each axis through `here`, and return the best position on each.

        A line is extended until both neighbours of its best position have been tried.
        """

        def score_or_stay(position: Position) -> tuple[float, bool]:
            return self._scores[position], position == here  # of equals, `here` wins

        lines = {axis: self._first_tries(here, axis) for axis in axes}
        wave = [here]
        for line in lines.values():
            wave += line
        while True:
            yield wave
            line_bests = {axis: max(line, key=score_or_stay) for axis, line in lines.items()}
            wave = []
            for axis, line_best in line_bests.items():
                nearest = self._line(line_best, axis, whole=False)
                untried = [position for position in nearest if position not in lines[axis]]
                lines[axis] += untried
                wave += untried
            if not wave:
                return line_bests

    def _next_start(
        self, here: Position, line_bests: dict[int, Position], best: Position
    ) -> Position:
        """Return the best index of every line at once, which is often better still than `best`.

        Return `best` itself if it lies on none of the lines, or if that position has been tried.
        """
        if best not in line_bests.values():
            return best
        something_fits = self._scores[best] > 0
        combined = here
        for axis, line_best in line_bests.items():
            # Once something fits, what merely overloads the cables less is no guide.
            if self._scores[line_best] > 0 or not something_fits:
                combined = moved(combined, axis, line_best[axis])
        if combined in self._scores:
            return best
        return combined

    def _best_so_far(self, here: Position, axes: list[int]) -> Position:
        """Return the best position that differs from `here` on these axes alone."""
        held_axes = [axis for axis in range(len(here)) if axis not in axes]
        reachable = {}
        for position, score in self._scores.items():
            if all(position[axis] == here[axis] for axis in held_axes):
                reachable[position] = score
        return best_position(reachable)

    def _first_tries(self, here: Position, axis: int) -> list[Position]:
        """Return the positions with which the search of a line begins."""
        line = self._line(here, axis, self._effort.whole_lines)
        landmarks = [moved(here, axis, index) for index in self._landmarks[axis]]
        return list(dict.fromkeys(line + landmarks))

    def _line(self, here: Position, axis: int, whole: bool) -> list[Position]:
        """Return the `whole` line through `here` along an axis, or `here` and its neighbours."""
        indices = list(range(self._axis_lengths[axis]))
        if not whole:
            indices = [index for index in indices if abs(index - here[axis]) <= 1]
        return [moved(here, axis, index) for index in indices]

    def _moves_along_two_axes(self, here: Position, axes: list[int]) -> Iterator[Position]:
        """Yield changes of two options at once, such as larger clusters with a coarser codec."""
        whole = self._effort.whole_planes
        min_length = 2 if whole else MIN_ORDERED_AXIS
        long_axes = [axis for axis in axes if self._axis_lengths[axis] >= min_length]
        for first_axis, second_axis in combinations(long_axes, 2):
            first_line = self._line(here, first_axis, whole)
            second_line = self._line(here, second_axis, whole)
            for first, second in product(first_line, second_line):
                yield moved(first, second_axis, second[second_axis])


def _gains_enough(score: float, score_before: float) -> bool:
    return score > score_before + MIN_GAIN * abs(score_before)
