"""The search through one scheme's options: along each axis from the best so far, while it gains.

The search yields waves of positions, which can be run side by side. The caller must put a wave's
scores into `scores` before it asks for the next. What does not fit its cables scores below 0.
"""

import math
from collections.abc import Callable, Generator, Iterator
from itertools import combinations, product
from typing import NamedTuple

from orchestrator.studies.search_space import Position, SearchSpace

MOST_STEPS = 6
WORTH_A_STEP = 2e-3  # of the score

Wave = list[Position]


class SearchEffort(NamedTuple):
    """How much of a scheme's options is tried."""

    whole_lines: bool = False  # every value of an axis; else it walks until the score falls
    whole_planes: bool = False  # every pair of values of two axes; else only the nearest


def climb(
    space: SearchSpace,
    scores: dict[Position, float],
    contends: Callable[[], bool],
    effort: SearchEffort,
) -> Iterator[Wave]:
    """Yield the waves of a search. A scheme that `contends` also moves along two axes at once."""
    every_axis = list(range(len(space.axes)))
    ascent = _Ascent(space, scores, contends, effort)
    yield from ascent.waves(space.start, every_axis)

    first_peak = max(scores, key=scores.__getitem__)
    size = _size_of_a_second_peak(space, first_peak, effort)
    if size is None:
        return
    yield from ascent.waves((size, *space.start[1:]), every_axis[1:])
    second_peak = max(scores, key=scores.__getitem__)
    if second_peak != first_peak:
        yield from ascent.waves(second_peak, every_axis)


def climb_on(
    space: SearchSpace,
    scores: dict[Position, float],
    contends: Callable[[], bool],
    effort: SearchEffort,
) -> Iterator[Wave]:
    """Yield the waves of one more ascent, from the best position that is known."""
    best = max(scores, key=scores.__getitem__)
    yield from _Ascent(space, scores, contends, effort).waves(best, list(range(len(space.axes))))


def _size_of_a_second_peak(
    space: SearchSpace, first_peak: Position, effort: SearchEffort
) -> int | None:
    """Return the size of cluster at which to climb again, as a place on the first axis.

    Small clusters may fit the cables as they are, and the largest only with a coarser codec and a
    precoder that is seldom shared. No change of one option leads from one peak to the other.
    """
    if space.costly or next(iter(space.axes), "") != "strongest" or "codec" not in space.axes:
        return None
    largest = len(space.axes["strongest"]) - 1
    starts_with_the_largest = space.start[0] == largest
    if first_peak[0] == largest:
        return 0 if starts_with_the_largest and largest else None
    return largest if starts_with_the_largest or effort.whole_lines else None


class _Ascent:
    """The way from one position up to a peak."""

    def __init__(
        self,
        space: SearchSpace,
        scores: dict[Position, float],
        contends: Callable[[], bool],
        effort: SearchEffort,
    ) -> None:
        self._scores = scores
        self._contends = contends
        self._effort = effort
        self._lengths = [len(values) for values in space.axes.values()]
        self._landmarks = [space.landmarks(name) for name in space.axes]

    def waves(self, here: Position, axes: list[int]) -> Iterator[Wave]:
        """Yield the waves of an ascent from `here`, which moves along these axes alone."""
        scores = self._scores
        visited: set[Position] = set()
        reached = -math.inf
        for step in range(MOST_STEPS):
            visited.add(here)
            ends = yield from self._best_of_each_line(here, axes)
            best = self._best_so_far(here, axes)
            if step == 0:
                reached = scores[here]
            if not _gains(scores[best], reached):
                visited.add(best)
            if best in visited and self._contends():
                yield list(self._pairs(best, axes))
                better = self._best_so_far(here, axes)
                if _gains(scores[better], scores[best]):
                    best = better
            if best in visited:
                return
            reached = scores[best]
            here = self._next_start(here, ends, best)

    def _best_of_each_line(
        self, here: Position, axes: list[int]
    ) -> Generator[Wave, None, dict[int, Position]]:
        """Search along each axis through `here`, and return the best position on each."""
        lines = {axis: self._first_tries(here, axis) for axis in axes}
        wave = [here, *(position for line in lines.values() for position in line)]
        while True:
            yield wave
            ends = {
                axis: max(line, key=lambda position: (self._scores[position], position == here))
                for axis, line in lines.items()
            }
            wave = []
            for axis, end in ends.items():
                untried = [
                    near for near in self._line(end, axis, whole=False) if near not in lines[axis]
                ]
                lines[axis] += untried
                wave += untried
            if not wave:
                return ends

    def _next_start(self, here: Position, ends: dict[int, Position], best: Position) -> Position:
        """Return the best of each line all at once, which is often better still than `best`."""
        if best not in ends.values():
            return best
        joint = here
        for axis, end in ends.items():
            # Once something fits, what merely overloads the cables less is no guide.
            if self._scores[end] > 0 or self._scores[best] <= 0:
                joint = _moved(joint, axis, end[axis])
        return best if joint in self._scores else joint

    def _best_so_far(self, here: Position, axes: list[int]) -> Position:
        """Return the best position that differs from `here` on these axes alone."""
        held = [axis for axis in range(len(here)) if axis not in axes]
        reachable = [p for p in self._scores if all(p[axis] == here[axis] for axis in held)]
        return max(reachable, key=self._scores.__getitem__)

    def _first_tries(self, here: Position, axis: int) -> list[Position]:
        landmarks = [_moved(here, axis, index) for index in self._landmarks[axis]]
        line = self._line(here, axis, self._effort.whole_lines)
        return list(dict.fromkeys(line + landmarks))

    def _line(self, here: Position, axis: int, whole: bool) -> list[Position]:
        """Return the `whole` line through `here` along an axis, or only the nearest of it."""
        return [
            _moved(here, axis, index)
            for index in range(self._lengths[axis])
            if whole or abs(index - here[axis]) <= 1
        ]

    def _pairs(self, here: Position, axes: list[int]) -> Iterator[Position]:
        """Yield moves along two axes at once, such as larger clusters with a coarser codec."""
        whole = self._effort.whole_planes
        shortest = 2 if whole else 4  # a shorter axis has no order
        ordered = [axis for axis in axes if self._lengths[axis] >= shortest]
        for one, other in combinations(ordered, 2):
            lines = self._line(here, one, whole), self._line(here, other, whole)
            for first, second in product(*lines):
                yield _moved(first, other, second[other])


def _moved(position: Position, axis: int, index: int) -> Position:
    return (*position[:axis], index, *position[axis + 1 :])


def _gains(score: float, before: float) -> bool:
    return score > before + WORTH_A_STEP * abs(before)
