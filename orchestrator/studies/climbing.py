"""The search through a scheme's options: along each axis from the best so far, while it gains."""

from collections.abc import Callable, Iterator
from itertools import combinations, product

from orchestrator.studies.candidates import Position, Space

MOST_STEPS = 6
WORTH_A_STEP = 2e-3  # of the score


def climb(
    space: Space, scores: dict[Position, float], contends: Callable[[], bool], thorough: bool
) -> Iterator[list[Position]]:
    """Each wave of positions, whose `scores` must be there when the next is asked for. A scheme
    that `contends` for the lead also moves along two axes at once."""
    lengths = [len(values) for values in space.axes.values()]
    yield from _ascent(space, space.start, lengths, scores, contends, thorough)
    if space.costly or next(iter(space.axes), "") != "strongest" or "codec" not in space.axes:
        return
    # From an overloaded start, the quickest relief is smaller clusters. That hides a second peak,
    # where the largest clusters fit through a coarser codec and a precoder that is shared.
    first = max(scores, key=scores.__getitem__)
    if first[0] < lengths[0] - 1:
        start = lengths[0] - 1, *space.start[1:]
        yield from _ascent(space, start, [0, *lengths[1:]], scores, contends, thorough)
        if (second := max(scores, key=scores.__getitem__)) != first:
            yield from _ascent(space, second, lengths, scores, contends, thorough)


def _ascent(
    space: Space,
    here: Position,
    lengths: list[int],
    scores: dict[Position, float],
    contends: Callable[[], bool],
    thorough: bool,
) -> Iterator[list[Position]]:
    """It keeps its place on an axis whose length is 0."""
    held = [(axis, here[axis]) for axis, length in enumerate(lengths) if not length]

    def top() -> Position:
        own = (position for position in scores if all(position[a] == i for a, i in held))
        return max(own, key=scores.__getitem__)

    visited, reached = set[Position](), -float("inf")
    for step in range(MOST_STEPS):
        visited.add(here)
        far = [not space.costly or (name == "codec" and not step) for name in space.axes]
        lines = [_line(here, axis, length, far[axis]) for axis, length in enumerate(lengths)]
        yield [position for line in lines for position in line]
        best = top()
        if not step:
            reached = scores[here]
        if scores[best] <= reached + WORTH_A_STEP * abs(reached) and best not in visited:
            visited.add(best)
        if best in visited and contends():
            yield list(_pairs(best, lengths, thorough))
            if scores[better := top()] > scores[best] * (1 + WORTH_A_STEP):
                best = better
        if best in visited:
            return
        # The best of each line, all at once, is often better still.
        ends = [
            max(line, key=lambda position: (scores[position], position == here)) for line in lines
        ]
        joint = tuple(end[axis] for axis, end in enumerate(ends))
        here, reached = joint if best in ends and joint not in scores else best, scores[best]


def _line(here: Position, axis: int, length: int, far: bool) -> list[Position]:
    values = [i for i in range(length) if far or abs(i - here[axis]) <= 1] or [here[axis]]
    return [(*here[:axis], i, *here[axis + 1 :]) for i in values]


def _pairs(here: Position, lengths: list[int], far: bool) -> Iterator[Position]:
    """Along two axes that have an order, such as larger clusters with a coarser codec."""
    axes = [axis for axis, length in enumerate(lengths) if length > (1 if far else 3)]
    for one, other in combinations(axes, 2):
        lines = (_line(here, axis, lengths[axis], far) for axis in (one, other))
        for a, b in product(*lines):
            yield (*a[:other], b[other], *a[other + 1 :])
