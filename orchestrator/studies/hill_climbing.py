"""The search through one scheme's options, by hill climbing.

The options form a grid, with an axis for each option. A position is an index on each axis, and a
line is the positions that differ on one axis alone. Each position has a score, which costs a run.
A position that does not fit the cables scores below 0, and the lower the further off it is, so
the climb finds its way to those that fit. An ascent takes turns between two kinds of step.

1. A walk goes along one line while the score rises. An axis is walked again only once other axes
   have raised the score.
2. A trade changes two options at once. Where the cables are full, every single change loses:
   larger clusters overfill them, and sharing CSI less often only makes it older. Both together may
   gain. So each neighbour that is better on the radio, but is held back by the cables, is tried
   with every way of lightening its load.

A position's radio rate is a ceiling for all that lightening can make of it. Trades that could not
win by that bound are never run, so they cost nothing where the cables have room.

A climb looks at no other scheme's scores, so one that lags is searched as hard as the leader.

This module runs nothing. It yields waves of positions, which can be run side by side. The caller
must put a wave's outcomes into `outcomes` before it asks for the next wave. A wave may repeat a
position, or hold one that has an outcome already.
"""

from collections.abc import Generator, Iterator
from itertools import combinations, product
from typing import NamedTuple

from orchestrator.studies.search_space import Position, SearchSpace, moved

MAX_TURNS = 30  # of one ascent
MIN_GAIN = 2e-3  # the share of the score that makes a step worth taking
# An axis is walked again once the score has gained this share. The best value of an option that
# leaves the load alone hardly depends on the other options.
GAIN_TO_WALK_AGAIN = 0.01
GAIN_TO_WALK_A_RADIO_AXIS_AGAIN = 0.1
# Another start gets an ascent only if its radio rate, times this, could beat the best.
OTHER_PEAK_MARGIN = 1.2

Wave = list[Position]
Steps = Generator[Wave, None, Position]  # yields waves, and returns the position that it ends at


class Outcome(NamedTuple):
    """What the run of one position showed."""

    score: float
    ceiling: float  # its score if the cables held nobody back; infinite if it has no rate


Outcomes = dict[Position, Outcome]


def climb(space: SearchSpace, outcomes: Outcomes, start: Position) -> Iterator[Wave]:
    """Yield the waves of an ascent from `start`, and of those towards any other peak.

    Where the cables are the limit, no step may lead from one peak to another. Small clusters may
    fit as they are, and the largest only with a coarser codec and a precoder that is seldom shared.
    Each routing has its own best codec, too.
    """
    ascent = _Ascent(space, outcomes)
    every_axis = space.walking_order()
    peak = yield from ascent.waves(start, every_axis)
    highest_ceiling = max(outcome.ceiling for outcome in outcomes.values())
    cables_are_the_limit = _gains(highest_ceiling, outcomes[peak].score, GAIN_TO_WALK_AGAIN)
    if not (cables_are_the_limit or space.thorough):
        return

    for other_start, held_axis in space.starts_of_other_peaks(peak):
        yield [other_start]
        if OTHER_PEAK_MARGIN * outcomes[other_start].ceiling < outcomes[peak].score:
            continue
        # One axis is held at first, or this ascent would walk back to the first peak.
        axes = [axis for axis in every_axis if axis != held_axis and space.changes_load(axis)]
        other_peak = yield from ascent.waves(other_start, axes)
        if outcomes[other_peak].score > outcomes[peak].score:
            peak = yield from ascent.waves(other_peak, every_axis)


def climb_on(space: SearchSpace, outcomes: Outcomes, start: Position) -> Iterator[Wave]:
    """Yield the waves of a single ascent from `start`."""
    yield from _Ascent(space, outcomes).waves(start, space.walking_order())


def best_position(outcomes: Outcomes) -> Position:
    """Return the position with the highest score. Of equals, it is the one that was tried first."""
    return max(outcomes, key=lambda position: outcomes[position].score)


class _Ascent:
    """The way from one position up to a peak."""

    def __init__(self, space: SearchSpace, outcomes: Outcomes) -> None:
        self._space = space
        self._outcomes = outcomes

    def waves(self, here: Position, axes: list[int]) -> Steps:
        """Yield the waves of an ascent from `here`, which moves along these axes alone."""
        yield [here]
        load_axes = [axis for axis in axes if self._space.changes_load(axis)]
        radio_axes = [axis for axis in axes if axis not in load_axes]
        score_after_walk: dict[int, float] = {}
        for _ in range(MAX_TURNS):
            # A radio's choices come last. Fewer layers, say, would else win just by sending less.
            better = yield from self._walk_due_axes(here, load_axes, score_after_walk)
            if better == here:
                better = yield from self._trade(here, load_axes, radio_axes)
            if better == here:
                better = yield from self._walk_due_axes(here, radio_axes, score_after_walk)
            if better == here and self._space.thorough:
                better = yield from self._best_of(here, self._diagonal_neighbours(here, axes))
            if better == here:
                break
            here = better
        return here

    def _walk_due_axes(
        self, here: Position, axes: list[int], score_after_walk: dict[int, float]
    ) -> Steps:
        """Walk each of these axes that is due, and note the score at which its walk ended."""
        for axis in axes:
            is_first_walk = axis not in score_after_walk
            if is_first_walk or self._is_due(axis, here, score_after_walk[axis]):
                here = yield from self._walk(here, axis, is_first_walk)
                score_after_walk[axis] = self._score(here)
        return here

    def _is_due(self, axis: int, here: Position, score_after_walk: float) -> bool:
        """Return whether an axis is worth walking again."""
        # Every gain of cooperation is stated against a silent scheme, whose runs also cost little.
        if self._space.thorough or not self._space.sends_per_block:
            gain = MIN_GAIN
        elif self._space.changes_load(axis):
            gain = GAIN_TO_WALK_AGAIN
        else:
            gain = GAIN_TO_WALK_A_RADIO_AXIS_AGAIN
        return _gains(self._score(here), score_after_walk, gain)

    def _walk(self, here: Position, axis: int, is_first_walk: bool) -> Steps:
        """Go along one axis until neither neighbour is better."""
        space = self._space
        tries = space.neighbours(here, axis)
        if space.thorough:
            tries = space.line(here, axis)
        elif is_first_walk:
            tries += [moved(here, axis, index) for index in space.landmarks(axis)]
        while True:
            better = yield from self._best_of(here, tries)
            if better == here:
                return here
            here = better
            tries = space.neighbours(here, axis)

    def _trade(self, here: Position, axes: list[int], radio_axes: list[int]) -> Steps:
        """Lighten each neighbour that the cables hold back, and return the best outcome's place."""
        space = self._space
        neighbours = [(axis, near) for axis in axes for near in space.neighbours(here, axis)]
        yield [near for _, near in neighbours]
        for axis in radio_axes:  # these are not worth a run of their own
            neighbours += [
                (axis, near) for near in space.neighbours(here, axis) if near in self._outcomes
            ]

        tries = []  # each is a position, and the axis along which it is to be lightened next
        for axis, near in neighbours:
            if _gains(self._outcomes[near].ceiling, self._outcomes[here].ceiling, MIN_GAIN):
                tries += [(near, other_axis) for other_axis in axes if other_axis != axis]
        best = here
        while tries:
            steps = []
            for position, axis in tries:
                lighter = space.lighter(position, axis)
                if lighter and _gains(
                    self._outcomes[position].ceiling, self._score(best), MIN_GAIN
                ):
                    steps.append((position, lighter, axis))
            best = yield from self._best_of(best, [lighter for _, lighter, _ in steps])
            if best != here:
                break
            # Nothing wins yet, so only the step that came nearest goes on.
            helpful = [step for step in steps if self._score(step[1]) > self._score(step[0])]
            helpful.sort(key=lambda step: self._score(step[1]))
            tries = [(lighter, axis) for _, lighter, axis in helpful[-1:]]
        return best

    def _diagonal_neighbours(self, here: Position, axes: list[int]) -> Wave:
        """Return all positions that are one step away on each of two axes."""
        diagonal = []
        for first_axis, second_axis in combinations(axes, 2):
            firsts = self._space.neighbours(here, first_axis)
            seconds = self._space.neighbours(here, second_axis)
            for first, second in product(firsts, seconds):
                diagonal.append(moved(first, second_axis, second[second_axis]))
        return diagonal

    def _best_of(self, here: Position, tries: Wave) -> Steps:
        """Run these positions, and return the best of them if it gains enough, or else `here`."""
        if any(position not in self._outcomes for position in tries):
            yield tries
        best = max(tries, key=self._score, default=here)
        if _gains(self._score(best), self._score(here), MIN_GAIN):
            return best
        return here

    def _score(self, position: Position) -> float:
        return self._outcomes[position].score


def _gains(score: float, score_before: float, share: float) -> bool:
    return score > score_before + share * abs(score_before)
