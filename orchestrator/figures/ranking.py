"""A ranking: one horizontal bar for each of several things, as plain data.

The dashboard gets `Ranking` as JSON, so its JavaScript relies on the fields' names.
"""

from dataclasses import dataclass
from typing import Any


@dataclass
class Bar:
    """One row of a ranking."""

    label: str
    value: float | None  # None leaves the row without a bar
    band: float  # half of the value's 95% interval, or 0 if there is none
    colour: str
    note: str  # a word or two, shown at the right of the row
    bold: bool = False


@dataclass
class Baseline:
    """A value that the bars are compared with, drawn as a vertical line."""

    label: str
    value: float
    dash: str  # one of `chart.DASHES`


@dataclass
class Ranking:
    """Bars from top to bottom, and the baselines that cross them."""

    name: str  # the stem of its files' names
    title: str
    x_label: str
    note_heading: str
    bars: list[Bar]
    baselines: list[Baseline]

    def rows(self) -> list[dict[str, Any]]:
        """Return a row for each bar and each baseline, for the ranking's CSV file."""
        rows = []
        for bar in self.bars:
            row = {"series": bar.label, self.x_label: bar.value, self.note_heading: bar.note}
            if bar.value is not None and bar.band:
                row |= {"low": bar.value - bar.band, "high": bar.value + bar.band}
            rows.append(row)
        for baseline in self.baselines:
            rows.append({"series": baseline.label, self.x_label: baseline.value})
        return rows
