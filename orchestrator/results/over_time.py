"""The users' mean rates over a run's blocks: the field `over_time` of a result.

The means are kept as running sums, so reading them costs the same however long the run is.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from orchestrator.results.schema import MeanRate, OverTime, Rate


class _RateSum:
    """The sum of the rates of some blocks, from which their mean follows."""

    def __init__(self) -> None:
        self.blocks = 0
        self._user_rates = np.zeros(())  # [K], once the first block has been added
        self._ber: float | None = 0.0  # None once a block has had none
        self._age_ms = 0.0
        self._has_ages = False
        self._estimate: str | None = None  # the latest reason why a block's rate is not exact

    def add(self, rate: Rate) -> None:
        """Add one block's rate."""
        self.blocks += 1
        self._user_rates = self._user_rates + np.array(rate["per_user"])
        ber = rate.get("ber")
        if ber is None or self._ber is None:
            self._ber = None
        else:
            self._ber += ber
        if "ageing" in rate:
            self._has_ages = True
            self._age_ms += rate["ageing"]["age_ms"]
        if rate.get("estimate"):
            self._estimate = rate["estimate"]

    def add_zero(self, users: int) -> None:
        """Add a block in which no user got anything."""
        self.blocks += 1
        self._user_rates = self._user_rates + np.zeros(users)
        if self._ber is not None:
            self._ber += 0.5  # every bit is a guess

    def mean(self) -> MeanRate:
        """Return the mean over the blocks, of which there must be at least one."""
        user_rates = self._user_rates / self.blocks
        return MeanRate(
            sum=float(user_rates.sum()),
            p5=float(np.percentile(user_rates, 5)),
            per_user=user_rates.tolist(),
            ber=None if self._ber is None else self._ber / self.blocks,
            blocks=self.blocks,
            age_ms=self._age_ms / self.blocks if self._has_ages else None,
            estimate=self._estimate,
        )


class RunningMeanRates:
    """The mean rates of the blocks so far, both at their ends and at their deadlines."""

    def __init__(self, blocks: Iterable[Mapping[str, Any]] = ()) -> None:
        self._at_end = _RateSum()
        self._at_deadline = _RateSum()
        for block in blocks:
            self.add(block)

    def add(self, block: Mapping[str, Any]) -> None:
        """Add a block's summary (a `BlockSummary`). A block without a rate does not count."""
        rate = block["rate"]
        if not rate:
            return
        self._at_end.add(rate)

        deadline = block["deadline"]
        if not deadline:
            return
        if deadline["rate"]:
            self._at_deadline.add(deadline["rate"])
        else:  # it missed the deadline
            self._at_deadline.add_zero(users=len(rate["per_user"]))

    def over_time(self) -> OverTime | None:
        """Return the means, or None if no block has had a rate."""
        if not self._at_end.blocks:
            return None
        within_deadline = None
        if self._at_deadline.blocks:
            within_deadline = self._at_deadline.mean()
        return {**self._at_end.mean(), "within_deadline": within_deadline}


def headline_rate(run: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """Return the rate that screens show for a result: its one block's, or the mean of many."""
    if len(run["blocks"]) < 2:
        return run["rate"]  # type: ignore[no-any-return]
    if "over_time" in run:
        return run["over_time"]  # type: ignore[no-any-return]
    return RunningMeanRates(run["blocks"]).over_time()  # a result of an earlier release
