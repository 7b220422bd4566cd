"""Every way in which a variable's axes may be meant, weighed against what else the file says."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from bsnode.errors import InputError
from bsnode.limits import MAX_ANTENNAS
from orchestrator.options.groups import MOST_STATIONS, MOST_USERS
from orchestrator.options.settings import ReadOptions
from orchestrator.readers import arranging, layouts, vocabulary
from orchestrator.readers.variable import Values, Variable

Counts = dict[str, int]  # of ue, bs, ue_ant, bs_ant and batch
_LIMITS = {"ue": MOST_USERS, "bs": MOST_STATIONS, "ue_ant": MAX_ANTENNAS, "bs_ant": MAX_ANTENNAS}
_USUAL = {"ue": (2, 200), "bs": (2, 128), "ue_ant": (1, 4), "bs_ant": (2, 128), "batch": (8, 1e5)}
_ORDERS = (("batch", "ue", "ue_ant", "bs", "bs_ant"), ("batch", "ue", "bs", "ue_ant", "bs_ant"))
_LONG = {
    6: [
        "sionna-rt",
        "batch,ue,ue_ant,bs,bs_ant,subcarrier",
        "batch,ue,bs,ue_ant,bs_ant,subcarrier",
        "batch,bs,ue,ue_ant,bs_ant,subcarrier",
    ],
    7: ["sionna"],
}
SLOT = 14  # symbols. Sionna's axis of symbols, if it is longer, may be one of time
ALIKE = 0.5  # the correlation of two steps, from which an axis looks like time


class LayoutGuess(NamedTuple):
    layout: str
    counts: Counts
    split: bool = False  # an axis holds stations and antennas, so a command must give their count
    steps: int = 0  # of a trace

    def in_words(self, antennas: bool) -> str:
        def some(count: int, noun: str) -> str:
            return f"{count:,} {noun}{'s' * (count != 1)}"

        c = self.counts
        stations = some(c["bs"], "station") + f" of {some(c['bs_ant'], 'antenna')}" * antennas
        users = some(c["ue"], "user") + f" of {some(c['ue_ant'], 'antenna')}" * (c["ue_ant"] > 1)
        return ", ".join(
            [
                stations,
                users,
                *[some(c["batch"], "sample" if antennas else "drop")] * (c["batch"] > 1),
                *[f"{some(self.steps, 'step')} in time"] * bool(self.steps),
            ]
        )


def workspace_counts(found: list[Variable]) -> Counts:
    """From scalars such as K, L and N, or from the cell-free book's R [N, N, L, K] beside D."""
    counts = {}
    for variable in (v for v in found if not v.problem and math.prod(v.shape) == 1):
        if axis := vocabulary.axis_counted_by(variable.name):
            value = variable.load().array.ravel()[0]
            if value.imag == 0 and value.real >= 1 and value.real % 1 == 0:
                counts[axis] = int(value.real)
    return counts | book_counts(found)


def book_counts(found: list[Variable]) -> Counts:
    shapes = {variable.name: variable.shape for variable in found}
    r = shapes.get("R", ())
    if (
        len(r) == 4
        and r[0] == r[1]
        and any(shapes.get(n) == r[2:] for n in ("D", "gainOverNoisedB"))
    ):
        return {"bs_ant": r[0], "bs": r[2], "ue": r[3]}
    return {}


def readings(
    variable: Variable, values: Values, gains: bool, known: Counts, book: bool
) -> list[LayoutGuess]:
    """The likeliest first. Evidence rules a reading out only if another agrees with all of it."""
    shape, cells = values.array.shape, values.cell_axes
    if (
        cells == 2
        and 1 in shape[:2]
        and variable.from_matlab
        and not variable.name.endswith(".user.channel")
    ):
        shape, cells = (shape[0] * shape[1], *shape[2:]), 1
    found = [
        r
        for r in _all(variable, values, shape, cells, gains, known, book)
        if all(r.counts[a] <= most for a, most in _LIMITS.items())
    ]
    if values.present is not None and not values.present.all():
        found = [r for r in found if _blocks_fit(variable, values, r)]
    wanted = {axis: count for axis, count in known.items() if not (gains and "ant" in axis)}
    agreeing = [r for r in found if all(r.counts[axis] == count for axis, count in wanted.items())]
    # N is as often the count of samples as of antennas, and MATLAB code puts samples last.
    sampled = [
        r
        for r in found
        if r.layout.endswith(",batch")
        and r not in agreeing
        and all(r.counts["batch" if a == "bs_ant" else a] == n for a, n in wanted.items())
    ]
    return sorted(
        agreeing + sampled if agreeing and len(wanted) > 1 else found,
        key=lambda r: (r not in agreeing, _oddness(r)),
    )


def as_traces(variable: Variable, values: Values, reading: LayoutGuess) -> Iterator[LayoutGuess]:
    """The same with an axis as time: one that has such a name, or along which little changes."""
    terms = layouts.parse_layout(reading.layout)
    shape = layouts.fit_axes(values, len(terms), variable.from_matlab) or ()
    for axis, (term, length) in enumerate(zip(terms, shape, strict=False)):
        if term not in (["batch"], ["symbol"]) or length < 2:
            continue
        name = vocabulary.plain_words(variable.axis_names[axis]) if variable.axis_names else ""
        steps = np.moveaxis(np.nan_to_num(values.array.reshape(shape)), axis, 0)[:64]
        smooth = abs(np.vdot(steps[1:], steps[:-1])) > ALIKE * np.vdot(steps, steps).real
        if re.search("time|slot|snapshot", name) or (smooth and length > SLOT):
            axes = ["time" if i == axis else "*".join(own) for i, own in enumerate(terms)]
            counts = reading.counts | {"batch": reading.counts["batch"] // length}
            if reading.layout not in layouts.CONJUGATED_LAYOUTS:
                yield LayoutGuess(",".join(axes), counts, reading.split, length)


def _all(
    variable: Variable,
    values: Values,
    shape: tuple[int, ...],
    cells: int,
    gains: bool,
    known: Counts,
    book: bool,
) -> Iterator[LayoutGuess]:
    if variable.layout:
        yield _reading(variable.layout, shape)
    elif variable.impulse_response == "a":
        yield _reading("sionna" if len(shape) == 7 else "sionna-rt", shape)
        yield from _uplink(variable, shape)
    elif variable.name.endswith(".user.channel") and len(shape) in (4, 5):
        yield _reading("deepmimo", (*shape, 1)[:5])
    elif (
        book
        and len(shape) == 3
        and (shape[0], shape[2]) == (known["bs"] * known["bs_ant"], known["ue"])
    ):
        yield LayoutGuess("cell-free-book", known | {"ue_ant": 1, "batch": shape[1]}, split=True)
    elif (
        len(shape) in _LONG
        and not variable.impulse_response
        and not any(map(vocabulary.axis_named, variable.axis_names))
    ):
        yield from (_reading(layout, shape) for layout in _LONG[len(shape)])
        yield from _uplink(variable, shape)
    elif len(shape) <= 7:
        real = not np.iscomplexobj(values.array)
        choices = [_roles(variable, axis, shape, cells, gains, real) for axis in range(len(shape))]
        for roles in product(*choices):
            times = Counter(roles)
            twice = any(times[role] > 1 for role in ("bs", "ue_ant", "bs_ant", "re_im"))
            mapped = (
                gains and times["ue"] == 2 and "ue,ue" in ",".join(roles)
            )  # a map's rows and columns
            whole = (times["ue"] == 1 or mapped) and times["bs"]
            if not twice and (
                whole or (variable.impulse_response and cells < 2 and times["ue"] < 2)
            ):
                yield _reading(",".join(roles), shape)
        if len(shape) == 5 and not gains and cells < 2 and not variable.axis_names:
            yield _reading("deepmimo", shape)
        yield from _split(shape, known) if not gains else ()


def _uplink(variable: Variable, shape: tuple[int, ...]) -> Iterator[LayoutGuess]:
    """Sionna puts the receivers first. Where they have more antennas, they may be the stations."""
    if shape[-5] > shape[-3] or re.search(
        r"\b(ul|uplink)\b", vocabulary.plain_words(variable.name)
    ):
        yield _reading("drop," * (len(shape) == 7) + "bs,bs_ant,ue,ue_ant,symbol,subcarrier", shape)


def _roles(
    variable: Variable, axis: int, shape: tuple[int, ...], cells: int, gains: bool, real: bool
) -> list[str]:
    if variable.axis_names and (named := vocabulary.axis_named(variable.axis_names[axis])):
        return [named]
    if axis < cells or gains:
        return ["ue", "bs", "drop" if gains else "batch"]
    if variable.impulse_response:
        return [("ue_ant", "bs_ant", "batch", "subcarrier")[axis - cells]]
    return ["ue", "bs", "ue_ant", "bs_ant", "batch", *["re_im"] * (real and shape[axis] == 2)]


def _split(shape: tuple[int, ...], known: Counts) -> Iterator[LayoutGuess]:
    """Where one axis is as long as all stations' antennas together."""
    stations, antennas = known.get("bs", 0), known.get("bs_ant", 0)
    for roles in (
        product(["ue", "bs*bs_ant", "batch"], repeat=len(shape))
        if stations > 1 and antennas > 1
        else ()
    ):
        if (
            roles.count("ue") == roles.count("bs*bs_ant") == 1
            and shape[roles.index("bs*bs_ant")] == stations * antennas
        ):
            counts = _reading(",".join(roles), shape).counts | {"bs": stations, "bs_ant": antennas}
            yield LayoutGuess(",".join(roles), counts, split=True)


def _reading(layout: str, shape: tuple[int, ...]) -> LayoutGuess:
    counts = dict.fromkeys(_USUAL, 1)
    for (name, *_), length in zip(layouts.parse_layout(layout), shape, strict=True):
        if name != "re_im":
            counts["batch" if name in layouts.BATCH_AXES else name] *= length
    return LayoutGuess(layout, counts)


def _blocks_fit(variable: Variable, values: Values, reading: LayoutGuess) -> bool:
    terms = layouts.parse_layout(reading.layout)
    shape = layouts.fit_axes(values, len(terms), variable.from_matlab)
    try:
        options = ReadOptions(stations=reading.counts["bs"] if reading.split else None)
        return bool(shape and arranging.arrange(values, shape, terms, options))
    except InputError:
        return False


def _oddness(reading: LayoutGuess) -> float:
    """Only to sort by: how unusual its counts and its order are."""
    counts, names = reading.counts, [term[0] for term in layouts.parse_layout(reading.layout)]
    names = ["batch" if name in layouts.BATCH_AXES else name for name in names if name != "re_im"]
    far = sum(
        max(0, math.log(low / counts[a]), math.log(counts[a] / high))
        for a, (low, high) in _USUAL.items()
        if a in names
    )
    inner = [name for name in names if name != "batch"]
    usual = any(
        inner in ([n for n in o if n in inner], [n for n in o if n in inner][::-1]) for o in _ORDERS
    )
    buried = "batch" in names[1:-1]
    lopsided = counts["ue_ant"] > counts["bs_ant"]
    return (
        far
        + 0.5 * (not usual)
        + 0.5 * buried
        + lopsided
        + 0.01 * (inner[0] != "ue")
        + 0.1 * ("batch" in names)
    )
