"""How the benchmarks take and print their figures."""

from collections.abc import Callable
from statistics import fmean, median

from orchestrator import Result


def say(
    what: str, value: float, at_most: float | None = None, at_least: float | None = None
) -> None:
    line = f"{what}: {value:.4g}"
    if at_most is not None:
        line += f"  (target at most {at_most:g}: {'met' if value <= at_most else 'MISSED'})"
    if at_least is not None:
        line += f"  (target at least {at_least:g}: {'met' if value >= at_least else 'MISSED'})"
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
