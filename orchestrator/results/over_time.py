"""The mean of the blocks' rates, kept up block by block."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from orchestrator.results.schema import MeanRate, OverTime, Rate


class _Mean:
    def __init__(self) -> None:
        self.blocks, self.users, self.age_ms = 0, np.zeros(()), 0.0
        self.aged = False
        self.estimate: str | None = None

    def add(self, rate: Rate | None, users: int) -> None:
        self.blocks += 1
        self.users = self.users + (np.array(rate["per_user"]) if rate else np.zeros(users))
        if rate and "ageing" in rate:
            self.aged, self.age_ms = True, self.age_ms + rate["ageing"]["age_ms"]
        self.estimate = (rate and rate.get("estimate")) or self.estimate

    def figures(self) -> MeanRate:
        users = self.users / self.blocks
        return MeanRate(
            sum=float(users.sum()),
            p5=float(np.percentile(users, 5)),
            per_user=users.tolist(),
            blocks=self.blocks,
            age_ms=self.age_ms / self.blocks if self.aged else None,
            estimate=self.estimate,
        )


class RunningMeanRates:
    def __init__(self, blocks: Iterable[Mapping[str, Any]] = ()) -> None:
        self._whole, self._in_time = _Mean(), _Mean()
        for block in blocks:
            self.add(block)

    def add(self, block: Mapping[str, Any]) -> None:
        if rate := block["rate"]:
            self._whole.add(rate, 0)
            if block["deadline"]:
                self._in_time.add(block["deadline"]["rate"], len(rate["per_user"]))

    def over_time(self) -> OverTime | None:
        if not self._whole.blocks:
            return None
        in_time = self._in_time.figures() if self._in_time.blocks else None
        return {**self._whole.figures(), "within_deadline": in_time}


def headline_rate(run: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """What stands for a run on a screen: of many blocks, the mean."""
    if len(run["blocks"]) < 2:
        return run["rate"]  # type: ignore[no-any-return]
    return run["over_time"] if "over_time" in run else RunningMeanRates(run["blocks"]).over_time()
