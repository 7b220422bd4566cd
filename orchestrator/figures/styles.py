"""The colour, marker and dash by which a reader knows a scheme in every figure.

A style follows from the scheme's algorithm and from the `name=` that the user gave it, and from
nothing else. So figures that were made apart, on other days, still agree.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from orchestrator.figures.chart import DASHES, SHAPES, Series


class Style(NamedTuple):
    """How a scheme's line is drawn. The first three fields are those of `Series`."""

    colour: str
    marker: str
    dash: str
    name: str | None = None  # the scheme's `name=`

    def series(self, label: str, x: list[Any], y: list[Any], **fields: Any) -> Series:
        """Return a line in this style. `fields` are any others of `Series`."""
        return Series(label, x, y, self.colour, self.dash, marker=self.marker, **fields)


# The colours are from the palettes of Okabe and Ito and of Paul Tol, which suit colour-blind
# readers. No two schemes have both one marker and one dash, so they differ in grey too.
BUILT_IN = {
    "auto": Style("#0072B2", "circle-open", "solid"),
    "bp": Style("#009E73", "square-open", "solid"),
    "amp": Style("#D55E00", "triangle-up-open", "dash"),
    "ccoi": Style("#E69F00", "triangle-down-open", "dot"),
    "admm": Style("#CC79A7", "diamond-open", "dashdot"),
    "pcg": Style("#56B4E9", "triangle-left-open", "dash"),
    "central": Style("#332288", "pentagon-open", "dash"),
    "gram": Style("#BB5500", "triangle-right-open", "dot"),
    "stripe": Style("#00A0C0", "star-open", "dashdot"),
    "local": Style("#882255", "triangle-left-open", "dashdot"),
    "mr": Style("#8A8A8A", "triangle-down-open", "dashdot"),
    "cluster": Style("#117733", "triangle-up-open", "solid"),
    "team": Style("#EE3377", "star-open", "dash"),
    "p-mmse": Style("#44AA99", "circle-open", "dash"),
    "p-rzf": Style("#999933", "diamond-open", "dot"),
    "l-mmse": Style("#000000", "square-open", "dot"),
    "lp-mmse": Style("#AA4499", "triangle-right-open", "dash"),
    "wmmse": Style("#997700", "diamond-open", "solid"),
}
PLUG_IN_COLOURS = (
    "#007777",
    "#7A00CC",
    "#CC0000",
    "#663300",
    "#FF6F00",
    "#D000A0",
    "#2255FF",
    "#44A000",
)


def style_of(label: str, name: str | None = None) -> Style:
    """Return the style of a scheme, given its label and any `name=` that the user gave it.

    A label is the algorithm or class, which may be followed by options, as in `bp damping=0.5`.
    A built-in algorithm keeps its style under any name. A plug-in has a filled marker.
    """
    algorithm = label.split(" ")[0].removesuffix("-stream")
    algorithm = algorithm.rpartition(".")[2]  # without the file that tells two classes apart
    if algorithm in BUILT_IN:
        return BUILT_IN[algorithm]._replace(name=name)
    # Unlike `hash`, a checksum is the same in every process.
    checksum = zlib.crc32((name or algorithm).encode(errors="replace"))
    rest, colour_index = divmod(checksum, len(PLUG_IN_COLOURS))
    return Style(PLUG_IN_COLOURS[colour_index], SHAPES[rest % len(SHAPES)], "solid", name)


def told_apart(styles: Sequence[Style]) -> list[Style]:
    """Return the styles of one chart's lines, changed only where two would look alike.

    Of lines with one colour, such as one algorithm's under several options, the later ones move on
    to a dash and a marker that are still free. Named schemes choose first, and by the alphabet, so
    that the order in which a figure lists them does not matter.
    """

    def turn(index: int) -> tuple[bool, str]:
        name = styles[index].name
        return not name, name or ""

    distinct: dict[int, Style] = {}
    for index in sorted(range(len(styles)), key=turn):
        style = styles[index]
        alike = [earlier for earlier in distinct.values() if earlier.colour == style.colour]
        dash = _least_used(DASHES, style.dash, [earlier.dash for earlier in alike])
        shape = style.marker.removesuffix("-open")
        used_shapes = [earlier.marker.removesuffix("-open") for earlier in alike]
        marker = style.marker.replace(shape, _least_used(SHAPES, shape, used_shapes))
        distinct[index] = style._replace(marker=marker, dash=dash)
    return [distinct[index] for index in range(len(styles))]


def _least_used(choices: tuple[str, ...], wanted: str, used: list[str]) -> str:
    """Return the choice that has been used least. If several tie, `wanted` or the next after it."""
    start = choices.index(wanted)
    return min(choices[start:] + choices[:start], key=used.count)
