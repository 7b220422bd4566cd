"""What a chart shows, free of any plotting library."""

import zlib
from dataclasses import dataclass, field
from typing import Any, Literal

# From the palettes of Okabe and Ito and of Paul Tol, which suit colour-blind readers.
COLOURS = {
    "auto": "#0072B2",
    "bp": "#009E73",
    "amp": "#D55E00",
    "ccoi": "#E69F00",
    "admm": "#CC79A7",
    "pcg": "#56B4E9",
    "central": "#332288",
    "gram": "#BB5500",
    "stripe": "#00A0C0",
    "local": "#882255",
    "mr": "#8A8A8A",
    "cluster": "#117733",
    "team": "#EE3377",
    "p-mmse": "#44AA99",
    "p-rzf": "#999933",
    "l-mmse": "#000000",
    "lp-mmse": "#AA4499",
}
PART_COLOURS = ("#2B3A55", "#88CCEE", "#DDCC77")  # for parts of a whole, never for an algorithm
_OTHER_COLOURS = ("#6699CC", "#997700", "#661100", "#EE99AA")
DASHES = ("solid", "dash", "dot", "dashdot")


def colour_of(algorithm: str) -> str:
    return COLOURS.get(
        algorithm.split(" ")[0].removesuffix("-stream"),
        _OTHER_COLOURS[zlib.crc32(algorithm.encode()) % 4],
    )


@dataclass
class Series:
    label: str
    x: list[Any]
    y: list[float | None]
    colour: str
    dash: str = "solid"
    low: list[float] | None = None  # a band around y
    high: list[float] | None = None
    markers: bool = False
    bold: bool = False
    bare: bool = False  # a line to read others against, with no markers
    joined: bool = True  # by a line; categories never are


@dataclass
class Chart:
    name: str  # of its files
    title: str
    x_label: str
    y_label: str
    series: list[Series] = field(default_factory=list)
    kind: Literal["lines", "stacked", "grouped"] = "lines"  # the last two are bars
    log_x: bool = False
    log_y: bool = False
    limit: tuple[str, float, float] | None = None  # a labelled range of x, or a vertical line
    level: tuple[str, float] | None = None  # a labelled horizontal line

    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for series in self.series:
            for i, (x, y) in enumerate(zip(series.x, series.y, strict=True)):
                row = {"series": series.label, self.x_label: x, self.y_label: y}
                if series.low and series.high:
                    row |= {"low": series.low[i], "high": series.high[i]}
                rows.append(row)
        if self.level:
            rows.append({"series": self.level[0], self.y_label: self.level[1]})
        return rows


def dashes_for(algorithms: list[str]) -> list[str]:
    """They take turns, so that lines differ in grey too, as do runs of one algorithm in colour."""
    first = {name: i for i, name in enumerate(dict.fromkeys(algorithms))}
    return [
        DASHES[(first[a] + algorithms[:i].count(a)) % len(DASHES)] for i, a in enumerate(algorithms)
    ]


def human_bytes(count: float | None) -> str:
    if count is None:
        return "-"
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} TB"
