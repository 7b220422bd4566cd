"""Arranging an array's axes."""

import math
from dataclasses import dataclass

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.settings import ReadOptions
from orchestrator.readers.layouts import (
    BATCH_AXES,
    LINK_AXES,
)
from orchestrator.readers.selection import _indices, _selections
from orchestrator.readers.variable import Values, join_parts
from orchestrator.shapes import check_size, real_antennas

# For each end of a link: the options that give its count and its antennas.
_OPTIONS = {"ue": ("users", "user_antennas"), "bs": ("stations", "station_antennas")}


@dataclass(frozen=True)
class ArrangedChannel:
    array: Array  # [B, K, L, M, N]
    antennas: dict[str, Array]  # for "ue" and "bs"
    selected: dict[str, Array]  # for each of them, the file's numbers that were selected
    file_counts: dict[str, int]  # and how many the file has


def arrange(
    values: Values, shape: tuple[int, ...], terms: list[list[str]], options: ReadOptions
) -> ArrangedChannel:
    """An axis time has one step, which has been selected already."""
    array, names, listed = _split(values.array.reshape(shape), terms, options)
    present = None
    if values.present is not None:
        present = _split(values.present.reshape(shape), terms, options)[0]
    if "re_im" in names:
        axis = names.index("re_im")
        if array.shape[axis] != 2 or names.count("re_im") > 1:
            raise InputError(f"a layout has one re_im axis, of length 2, not {array.shape[axis]}")
        array = join_parts(array.take(0, axis), array.take(1, axis))
        present = None if present is None else present.take(0, axis)
        del names[axis]
    wanted = _selections(options.select)
    for name in set(wanted) - {"batch", *LINK_AXES, *{"time"}.intersection(names)}:
        if names.count(name) != 1:
            raise InputError(f"select names {name}, and the layout has no single axis of that name")
        axis = names.index(name)
        chosen = _indices(name, wanted[name], array.shape[axis])
        array = array.take(chosen, axis)
        present = None if present is None else present.take(chosen, axis)
    array = _canonical(array, names)
    antennas = {
        end: listed.get(end, np.full(array.shape[1 + i], array.shape[3 + i]))
        for i, end in enumerate(_OPTIONS)
    }
    if present is not None:
        antennas = _block_antennas(_canonical(present, names))
    _check_counts(antennas, options)
    counts = {end: len(antennas[end]) for end in _OPTIONS}
    kept = {end: np.arange(count) for end, count in counts.items()}
    for axis, name in enumerate(("batch", "ue", "bs")):
        if name in wanted:
            chosen = _indices(name, wanted[name], array.shape[axis])
            array = array.take(chosen, axis)
            if name in kept:
                kept[name], antennas[name] = chosen, antennas[name][chosen]
    array = array[..., : antennas["ue"].max(), : antennas["bs"].max()]
    return ArrangedChannel(array, antennas, kept, counts)


def _split(
    array: Array, terms: list[list[str]], options: ReadOptions
) -> tuple[Array, list[str], dict[str, Array]]:
    """One axis for each factor. Unequal antenna counts are padded, and returned."""
    shape: list[int] = []
    listed = {}
    for axis, term in enumerate(terms):
        length = array.shape[axis]
        counts = getattr(options, _OPTIONS[term[0]][1]) if term[0] in _OPTIONS else None
        if counts and len(counts) > 1 and term[1:] == [f"{term[0]}_ant"]:
            if sum(counts) != length:
                raise InputError(
                    f"{_OPTIONS[term[0]][1]} add up to {sum(counts)}, but the axis "
                    f"{'*'.join(term)} has length {length}"
                )
            listed[term[0]] = np.array(counts)
            real = real_antennas(listed[term[0]])
            check_size("the padded channel", array.size // length, real.size)
            padded = np.zeros(
                (*array.shape[:axis], real.size, *array.shape[axis + 1 :]), array.dtype
            )
            padded[(slice(None),) * axis + (real.ravel(),)] = array
            array = padded
            shape += real.shape
        else:
            shape += _factors(term, length, options)
    return array.reshape(shape), [name for term in terms for name in term], listed


def _factors(term: list[str], length: int, options: ReadOptions) -> list[int]:
    if len(term) == 1:
        return [length]
    known = {"re_im": 2}
    for end, (count, antennas) in _OPTIONS.items():
        known[end] = getattr(options, count) or 0
        each = set(getattr(options, antennas) or [])
        known[f"{end}_ant"] = each.pop() if len(each) == 1 else 0
    sizes = [known.get(name, 0) for name in term]
    if sizes.count(0) > 1:
        flags = [f"--{o.replace('_', '-')}" for e in _OPTIONS if e in term for o in _OPTIONS[e]]
        raise InputError(
            f"the axis {'*'.join(term)} of length {length} can be split in several ways; "
            + (f"give {' or '.join(flags)}" if flags else "call it batch")
        )
    rest = length // math.prod(size for size in sizes if size)
    if math.prod(size or rest for size in sizes) != length:
        given = ", ".join(f"{n} = {size}" for n, size in zip(term, sizes, strict=True) if size)
        raise InputError(
            f"the axis {'*'.join(term)} has length {length}, which does not fit {given}"
        )
    return [size or rest for size in sizes]


def _canonical(array: Array, names: list[str]) -> Array:
    """Axes of one kind are merged in C order."""
    groups = [[i for i, name in enumerate(names) if name in (*BATCH_AXES, "time")]]
    groups += [[i for i, name in enumerate(names) if name == wanted] for wanted in LINK_AXES]
    shape = [math.prod(array.shape[i] for i in group) for group in groups]
    return array.transpose([i for group in groups for i in group]).reshape(shape)


def _block_antennas(present: Array) -> dict[str, Array]:
    rows, columns = present.max((0, 2, 4)), present.max((0, 1, 3))
    whole = rows[:, None, :, None] & columns[None, :, None, :]
    wrong = (present != whole).any((0, 3, 4)) & present.any((0, 3, 4))
    for user, station in np.argwhere(wrong)[:1]:
        raise InputError(
            f"the block of user {user} and station {station} (from 0) has another size than "
            "their other blocks; check the layout"
        )
    return {"ue": np.maximum(rows.sum(1), 1), "bs": np.maximum(columns.sum(1), 1)}


def _check_counts(antennas: dict[str, Array], options: ReadOptions) -> None:
    for end, (count, each) in _OPTIONS.items():
        found, given = antennas[end].tolist(), getattr(options, each)
        if getattr(options, count) not in (None, len(found)):
            raise InputError(
                f"{count} is {getattr(options, count)}, but this layout finds {len(found)}; "
                f"to keep some of them, use --select {end}=0:N"
            )
        if given and found not in (given, given * len(found)):
            raise InputError(f"{each} is {given}, but this layout finds {found[:20]}")
