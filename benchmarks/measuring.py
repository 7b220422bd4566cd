"""How the benchmarks take and print their figures."""

from collections.abc import Callable
from statistics import fmean, median

from orchestrator import Result


def say(
    what: str, value: float, at_most: float | None = None, at_least: float | None = None
) -> None:
    line = f"{what}: {value:.4g}"
    bounds = {"at least": at_least, "at most": at_most}
    if wanted := [f"{words} {bound:g}" for words, bound in bounds.items() if bound is not None]:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        line += f"  (target {' and '.join(wanted)}: {'met' if met else 'MISSED'})"
    print(line, flush=True)


def in_turns(repeats: int, *measures: Callable[[], float]) -> list[float]:
    """The median of each measure. They take turns, so that a noisy spell hits all alike."""
    samples = [[measure() for measure in measures] for _ in range(repeats)]
    return [median(column) for column in zip(*samples, strict=True)]


def round_ms(result: Result) -> float:
    """The mean round, without the first two (set-up) and the last (agreeing on alpha)."""
    if result.status not in ("converged", "round_limit"):
        raise SystemExit(f"the run {result.status}: {result.message}")
    return 1e3 * fmean(row["seconds"] for row in result.rounds[2:-1])
