"""The layouts that a variable may have, with the likeliest first, for `rzf inspect` to offer.

A layout says what each axis of an array is, as in `ue,bs,bs_ant` (see `layouts`). An array's shape
seldom settles it, so `guess_layouts` lists the possibilities and never picks one:

1. Enumerate. If the variable comes from a tool that we know, such as Sionna, DeepMIMO or the code
   of the book "Foundations of User-Centric Cell-Free Massive MIMO", only that tool's layouts are
   tried. Otherwise each axis is tried in each role, as far as the file's names for its axes allow.
2. Drop those that could not be run: with too many stations, say, or with blocks that do not fit.
   Blocks are the matrices in a MATLAB cell array or struct array, usually one for each link. They
   fit if their sizes give each user and each station the same antennas on all of its links.
3. Weigh them against hints in the same file, such as scalars named K, L and N. Hints can mislead,
   so they rule layouts out only if there are several, and some layout agrees with them all.
   Even then, a layout stays if it would agree with N as the count of samples, on its last axis.
4. Sort the rest by how unusual their sizes and their order of axes are.
"""

import math
import re
from collections import Counter
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.limits import MAX_ANTENNAS
from orchestrator.options.groups import MOST_STATIONS, MOST_USERS
from orchestrator.options.settings import ReadOptions
from orchestrator.readers import layouts, vocabulary
from orchestrator.readers.arranging import arrange
from orchestrator.readers.evidence import is_deepmimo_field
from orchestrator.readers.variable import Values, Variable, with_axes

AxisLengths = dict[str, int]  # for some or all of ue, bs, ue_ant, bs_ant and batch

_LIMITS = {"ue": MOST_USERS, "bs": MOST_STATIONS, "ue_ant": MAX_ANTENNAS, "bs_ant": MAX_ANTENNAS}
_USUAL_RANGES = {
    "ue": (2, 200),
    "bs": (2, 128),
    "ue_ant": (1, 4),
    "bs_ant": (2, 128),
    "batch": (8, 100_000),
}
# Their reverses are usual too, as MATLAB code has them.
_USUAL_ORDERS = (("ue", "ue_ant", "bs", "bs_ant"), ("ue", "bs", "ue_ant", "bs_ant"))
_MOST_AXES = 7
# With six or seven axes there would be too many possibilities, so only these are offered.
_LAYOUTS_BY_AXIS_COUNT = {
    6: [
        "sionna-rt",
        "batch,ue,ue_ant,bs,bs_ant,subcarrier",
        "batch,ue,bs,ue_ant,bs_ant,subcarrier",
        "batch,bs,ue,ue_ant,bs_ant,subcarrier",
    ],
    7: ["sionna"],
}
_QUADRIGA_AXES = ("ue_ant", "bs_ant", "batch", "subcarrier")  # after those of its struct array
_SYMBOLS_PER_SLOT = 14  # Sionna's axis of symbols, if it is longer, may be one of time
_SMOOTH_CORRELATION = 0.5  # of one step with the next, above which an axis looks like time
_SAMPLED_STEPS = 64
_TRACES_FOR_AN_AXIS = 2


class LayoutGuess(NamedTuple):
    """A layout, and the sizes that the variable would have with it."""

    layout: str
    lengths: AxisLengths  # of all five axes
    needs_station_count: bool = False  # to split an axis `bs*bs_ant`
    step_count: int = 0  # of a trace (a channel with a `time` axis), and 0 for any other layout

    def in_words(self, as_gains: bool) -> str:
        """Return a phrase such as "4 stations of 8 antennas, 6 users, 50 samples"."""
        lengths = self.lengths
        stations = _count_of(lengths["bs"], "station")
        if not as_gains:
            stations += f" of {_count_of(lengths['bs_ant'], 'antenna')}"
        users = _count_of(lengths["ue"], "user")
        if lengths["ue_ant"] > 1:
            users += f" of {_count_of(lengths['ue_ant'], 'antenna')}"
        phrases = [stations, users]
        if lengths["batch"] > 1:
            phrases.append(_count_of(lengths["batch"], "drop" if as_gains else "sample"))
        if self.step_count:
            phrases.append(f"{_count_of(self.step_count, 'step')} in time")
        return ", ".join(phrases)


class SizeHints(NamedTuple):
    """What a file's other variables say about the size of the network."""

    lengths: AxisLengths
    is_book_workspace: bool  # whether it was saved from the code of the cell-free book


class _ArrayFacts(NamedTuple):
    """What the roles of an array's axes depend on, beside its variable."""

    shape: tuple[int, ...]  # in which a row or column of cells is one axis
    cell_axes: int  # how many leading axes number the cells of a cell array
    is_real: bool
    as_gains: bool  # whether it is read as gains, which have no antennas


def find_size_hints(variables: list[Variable]) -> SizeHints:
    """Return the sizes given by scalars such as K, L and N, or by the cell-free book's arrays."""
    lengths = {}
    for variable in variables:
        if variable.problem or math.prod(variable.shape) != 1:
            continue
        axis = vocabulary.axis_counted_by(variable.name)
        if axis is None:
            continue
        value = variable.load().array.ravel()[0]
        if value.imag == 0 and value.real >= 1 and value.real % 1 == 0:
            lengths[axis] = int(value.real)
    book_lengths = _lengths_in_book_workspace(variables)
    return SizeHints(lengths | book_lengths, is_book_workspace=bool(book_lengths))


def guess_layouts(
    variable: Variable, values: Values, as_gains: bool, hints: SizeHints
) -> list[LayoutGuess]:
    """Return the layouts that a variable may have as a channel or as gains, the likeliest first."""
    possible = _possible_layouts(variable, _facts_of(variable, values, as_gains), hints)
    guesses = [guess for guess in possible if _is_within_limits(guess)]
    has_unequal_blocks = values.present is not None and not values.present.all()
    if has_unequal_blocks:
        guesses = [guess for guess in guesses if _blocks_fit(variable, values, guess)]

    hinted = hints.lengths
    if as_gains:
        hinted = {axis: length for axis, length in hinted.items() if axis in ("ue", "bs")}
    agreeing = [guess for guess in guesses if _agrees(guess, hinted)]
    others = [guess for guess in guesses if not _agrees(guess, hinted)]
    if agreeing and len(hinted) > 1:
        others = [guess for guess in others if _agrees_if_n_counts_samples(guess, hinted)]
    return sorted(agreeing, key=_oddness) + sorted(others, key=_oddness)


def guess_traces(
    variable: Variable, values: Values, guesses: list[LayoutGuess]
) -> list[LayoutGuess]:
    """Return layouts with `time` on each axis that may be time, from the likeliest guesses.

    Such an axis is named so in the file, or the channel changes little along it. Only the first few
    guesses that have it in their batch are taken.
    """

    @cache
    def may_be_time(shape: tuple[int, ...], axis: int) -> bool:
        name = vocabulary.plain_words(variable.axis_names[axis]) if variable.axis_names else ""
        if re.search("time|slot|snapshot", name):
            return shape[axis] > 1
        is_long = shape[axis] > _SYMBOLS_PER_SLOT
        return is_long and _changes_slowly(values.array.reshape(shape), axis)

    traces = []
    traces_on_axis = Counter[int]()
    for guess in guesses:
        axes = layouts.parse_layout(guess.layout)
        shape = layouts.shape_with_axis_count(values, len(axes), variable.from_matlab)
        # A layout that is spelled out would lose the conjugation that goes with its name.
        if shape is None or guess.layout in layouts.CONJUGATED_LAYOUTS:
            continue
        for axis, length in enumerate(shape):
            is_in_batch = axes[axis] in (["batch"], ["symbol"])
            has_enough = traces_on_axis[axis] >= _TRACES_FOR_AN_AXIS
            if not is_in_batch or has_enough or not may_be_time(tuple(shape), axis):
                continue
            layout = layouts.format_layout([*axes[:axis], ["time"], *axes[axis + 1 :]])
            lengths = guess.lengths | {"batch": guess.lengths["batch"] // length}
            traces.append(LayoutGuess(layout, lengths, guess.needs_station_count, length))
            traces_on_axis[axis] += 1
    return traces


def _count_of(count: int, noun: str) -> str:
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def _changes_slowly(array: Array, axis: int) -> bool:
    steps = np.nan_to_num(np.moveaxis(array, axis, 0)[:_SAMPLED_STEPS])
    correlation = abs(np.vdot(steps[1:], steps[:-1]))
    energy = np.vdot(steps, steps).real
    return bool(correlation > _SMOOTH_CORRELATION * energy)


def _lengths_in_book_workspace(variables: list[Variable]) -> AxisLengths:
    """Return the counts of antennas N, stations L and users K, if the book's code saved the file.

    Such a file has the spatial correlation matrices `R` [N, N, L, K], and an array [L, K]: either
    `gainOverNoisedB`, or `D`, which says which stations serve which users.
    """
    shapes = {variable.name: variable.shape for variable in variables}
    if len(shapes.get("R", ())) != 4:
        return {}
    rows, columns, L, K = shapes["R"]
    if rows != columns or (L, K) not in (shapes.get("D"), shapes.get("gainOverNoisedB")):
        return {}
    return {"bs_ant": rows, "bs": L, "ue": K}


def _facts_of(variable: Variable, values: Values, as_gains: bool) -> _ArrayFacts:
    shape = values.array.shape
    cell_axes = values.cell_axes
    is_list = variable.from_matlab and layouts.is_row_or_column_of_cells(values)
    # DeepMIMO's two axes of cells are stations and users, even if there is only one of either.
    if is_list and not is_deepmimo_field(variable):
        shape = (shape[0] * shape[1], *shape[2:])
        cell_axes = 1
    return _ArrayFacts(shape, cell_axes, not np.iscomplexobj(values.array), as_gains)


def _possible_layouts(
    variable: Variable, facts: _ArrayFacts, hints: SizeHints
) -> list[LayoutGuess]:
    """Return the layouts of the tool that a variable comes from, or else all that make sense."""
    shape = facts.shape
    if variable.layout:
        return [_guess(variable.layout, shape)]
    if _is_from_sionna_paths(variable):
        layout = "sionna" if len(shape) == 7 else "sionna-rt"
        return [_guess(layout, shape), *_sionna_uplink(variable.name, shape)]
    if is_deepmimo_field(variable) and len(shape) in (4, 5):
        return [_guess("deepmimo", with_axes(shape, 5))]
    if _is_the_books_channel(shape, hints):
        lengths = hints.lengths | {"ue_ant": 1, "batch": shape[1]}
        return [LayoutGuess(layouts.BOOK_LAYOUT, lengths, needs_station_count=True)]

    has_named_axes = any(vocabulary.axis_named(name) for name in variable.axis_names)
    has_known_axes = has_named_axes or _is_from_quadriga_paths(variable)
    if len(shape) in _LAYOUTS_BY_AXIS_COUNT and not has_known_axes:
        guesses = [_guess(layout, shape) for layout in _LAYOUTS_BY_AXIS_COUNT[len(shape)]]
        return guesses + _sionna_uplink(variable.name, shape)
    if len(shape) > _MOST_AXES:
        return []

    guesses = _each_axis_in_each_role(variable, facts)
    if not facts.as_gains:
        if len(shape) == 5 and facts.cell_axes < 2 and not variable.axis_names:
            guesses.append(_guess("deepmimo", shape))
        guesses += _with_axis_of_all_antennas(shape, hints.lengths)
    return guesses


def _is_from_sionna_paths(variable: Variable) -> bool:
    """Return whether it was computed from Sionna's impulse response, whose path gains are `a`."""
    return variable.impulse_response == "a"


def _is_from_quadriga_paths(variable: Variable) -> bool:
    """Return whether it was computed from QuaDRiGa's impulse response, with path gains `coeff`."""
    return variable.impulse_response == "coeff"


def _guess(layout: str, shape: tuple[int, ...]) -> LayoutGuess:
    """Return a layout with the sizes that it gives to an array of this shape.

    The shape cannot say how an axis such as `bs*bs_ant` splits, so all its length counts as `bs`.
    """
    lengths = dict.fromkeys(_USUAL_RANGES, 1)
    for factors, length in zip(layouts.parse_layout(layout), shape, strict=True):
        if factors[0] != "re_im":
            lengths[_kind_of_axis(factors[0])] *= length
    return LayoutGuess(layout, lengths)


def _kind_of_axis(name: str) -> str:
    """Return "batch" for any axis that is merged into the batch, and else the axis's own name."""
    return "batch" if name in layouts.BATCH_AXES else name


def _is_the_books_channel(shape: tuple[int, ...], hints: SizeHints) -> bool:
    """Return whether a shape is that of the book's H, [L N, draws, K]."""
    if not hints.is_book_workspace or len(shape) != 3:
        return False
    antennas = hints.lengths["bs"] * hints.lengths["bs_ant"]
    return shape[0] == antennas and shape[2] == hints.lengths["ue"]


def _sionna_uplink(name: str, shape: tuple[int, ...]) -> list[LayoutGuess]:
    """Return Sionna's layout with the stations as receivers, if anything suggests an uplink."""
    *drops, _rx, rx_antennas, _tx, tx_antennas, _symbols, _subcarriers = shape
    named_as_uplink = re.search(r"\b(ul|uplink)\b", vocabulary.plain_words(name))
    if rx_antennas <= tx_antennas and not named_as_uplink:
        return []
    layout = "bs,bs_ant,ue,ue_ant,symbol,subcarrier"
    if drops:
        layout = f"drop,{layout}"
    return [_guess(layout, shape)]


def _each_axis_in_each_role(variable: Variable, facts: _ArrayFacts) -> list[LayoutGuess]:
    choices = [_roles_of_axis(variable, facts, axis) for axis in range(len(facts.shape))]
    guesses = []
    for roles in product(*choices):
        if _is_sensible(roles, variable, facts):
            guesses.append(_guess(",".join(roles), facts.shape))
    return guesses


def _roles_of_axis(variable: Variable, facts: _ArrayFacts, axis: int) -> list[str]:
    """Return the names that one axis may have in a layout."""
    if variable.axis_names:
        named_role = vocabulary.axis_named(variable.axis_names[axis])
        if named_role:
            return [named_role]
    if facts.as_gains:
        return ["ue", "bs", "drop"]
    if axis < facts.cell_axes:
        return ["ue", "bs", "batch"]
    if _is_from_quadriga_paths(variable):
        return [_QUADRIGA_AXES[axis - facts.cell_axes]]
    roles = ["ue", "bs", "ue_ant", "bs_ant", "batch"]
    if facts.is_real and facts.shape[axis] == 2:
        roles.append("re_im")
    return roles


def _is_sensible(roles: tuple[str, ...], variable: Variable, facts: _ArrayFacts) -> bool:
    """Return whether these roles have users and stations, and no axis twice that may not be."""
    uses = Counter(roles)
    if any(uses[role] > 1 for role in ("bs", "ue_ant", "re_im")):
        return False
    # A planar array has its rows and columns on two axes side by side.
    is_planar = uses["bs_ant"] == 2 and "bs_ant,bs_ant" in ",".join(roles)
    if uses["bs_ant"] > 1 and not is_planar:
        return False
    # QuaDRiGa's users and stations are the axes of a struct array. If that has fewer than two,
    # there is only one user or one station, so a layout need not name both `ue` and `bs`.
    if _is_from_quadriga_paths(variable) and facts.cell_axes < 2 and uses["ue"] < 2:
        return True
    # A map of gains has its users on a grid, with two axes side by side.
    is_map = facts.as_gains and uses["ue"] == 2 and "ue,ue" in ",".join(roles)
    # A measurement with one array has no axis of stations. With two axes, a matrix of users by
    # stations is far likelier.
    is_one_array = not uses["bs"] and uses["bs_ant"] > 0 and len(roles) > 2
    return (uses["bs"] == 1 or is_one_array) and (uses["ue"] == 1 or is_map)


def _with_axis_of_all_antennas(shape: tuple[int, ...], hinted: AxisLengths) -> list[LayoutGuess]:
    """Return the layouts with `bs*bs_ant` for an axis that is as long as the hints make that."""
    stations = hinted.get("bs", 0)
    antennas = hinted.get("bs_ant", 0)
    if stations < 2 or antennas < 2:
        return []
    guesses = []
    for roles in product(["ue", "bs*bs_ant", "batch"], repeat=len(shape)):
        if roles.count("ue") != 1 or roles.count("bs*bs_ant") != 1:
            continue
        if shape[roles.index("bs*bs_ant")] == stations * antennas:
            layout = ",".join(roles)
            lengths = _guess(layout, shape).lengths | {"bs": stations, "bs_ant": antennas}
            guesses.append(LayoutGuess(layout, lengths, needs_station_count=True))
    return guesses


def _is_within_limits(guess: LayoutGuess) -> bool:
    return all(guess.lengths[axis] <= limit for axis, limit in _LIMITS.items())


def _blocks_fit(variable: Variable, values: Values, guess: LayoutGuess) -> bool:
    """Return whether blocks of unequal sizes can be read with this layout, by trying it."""
    axes = layouts.parse_layout(guess.layout)
    shape = layouts.shape_with_axis_count(values, len(axes), variable.from_matlab)
    if shape is None:
        return False
    stations = guess.lengths["bs"] if guess.needs_station_count else None
    try:
        arrange(values, shape, axes, ReadOptions(stations=stations))
    except InputError:
        return False
    return True


def _agrees(guess: LayoutGuess, hinted: AxisLengths) -> bool:
    return all(guess.lengths[axis] == length for axis, length in hinted.items())


def _agrees_if_n_counts_samples(guess: LayoutGuess, hinted: AxisLengths) -> bool:
    """Return whether a guess agrees once the hint for `bs_ant` is taken as one for the batch.

    N is as often the count of samples as of antennas, and MATLAB code puts samples last.
    """
    reinterpreted = dict(hinted)
    if "bs_ant" in reinterpreted:
        reinterpreted["batch"] = reinterpreted.pop("bs_ant")
    return guess.layout.endswith(",batch") and _agrees(guess, reinterpreted)


def _oddness(guess: LayoutGuess) -> float:
    """Return how unusual a guess's sizes and order of axes are. The figure serves only to sort."""
    first_factors = [factors[0] for factors in layouts.parse_layout(guess.layout)]
    kinds = [_kind_of_axis(name) for name in first_factors if name != "re_im"]
    link_axes = [kind for kind in kinds if kind != "batch"]

    oddness = 0.0
    for axis, (low, high) in _USUAL_RANGES.items():
        if axis in kinds:
            length = guess.lengths[axis]
            oddness += max(0, math.log(low / length), math.log(length / high))
    if not _is_usual_order(link_axes):
        oddness += 0.5
    if "batch" in kinds[1:-1]:  # it is usually first or last
        oddness += 0.5
    if guess.lengths["ue_ant"] > guess.lengths["bs_ant"]:
        oddness += 1
    if "bs" not in kinds or kinds.count("bs_ant") > 1:  # one array, or a planar one
        oddness += 1
    # These two only break ties.
    if link_axes[0] != "ue":
        oddness += 0.01
    if "batch" in kinds:
        oddness += 0.1
    return oddness


def _is_usual_order(link_axes: list[str]) -> bool:
    for order in _USUAL_ORDERS:
        expected = [axis for axis in order if axis in link_axes]
        if link_axes in (expected, expected[::-1]):
            return True
    return False
