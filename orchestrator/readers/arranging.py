"""From the axes of a user's array to ours, which are [batch, ue, bs, ue_ant, bs_ant].

`ue` and `bs` are users and stations, the two ends of a link. The layout (see `layouts`) says what
the user's axes are, and `arrange` goes through these steps:

1. Each product such as `bs*bs_ant` is split into an axis for each factor.
2. An axis `re_im` is turned into complex numbers.
3. `--select` is applied to drops, symbols and subcarriers.
4. The axes are put in our order. Those of one kind are merged, and a missing one gets length 1.
5. `--select` is applied to the merged batch, to the users and to the stations.

Where antenna counts differ, the array is padded with zeros to the largest.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.settings import ReadOptions
from orchestrator.readers.layouts import BATCH_AXES, LINK_AXES, ParsedLayout, factor_names
from orchestrator.readers.selection import parse_selections, selected_indices
from orchestrator.readers.variable import Values, has_imaginary_part, join_parts
from orchestrator.shapes import check_size, real_antennas


@dataclass(frozen=True)
class ArrangedChannel:
    """An array in our order of axes. Each dict has the keys "ue" and "bs"."""

    array: Array  # [B, K, L, M, N]
    antennas: dict[str, Array]  # the number of antennas of each user [K], and each station [L]
    selected: dict[str, Array]  # which of the file's users [K] and stations [L] these are
    file_counts: dict[str, int]  # how many users and stations the file has


class _StatedSizes(NamedTuple):
    """What the options say of the users, or of the stations, and what those options are called."""

    number: int | None  # of users, or of stations
    antennas: list[int] | None  # one number for all, or one for each
    number_option: str
    antennas_option: str


def arrange(
    values: Values, shape: tuple[int, ...], axes: ParsedLayout, options: ReadOptions
) -> ArrangedChannel:
    """Return the values in our order of axes, with the part that `options.select` keeps.

    `shape` is theirs with one length for each of the layout's `axes`. If one of these is `time`,
    the values must be a single step.
    """
    stated = {
        "ue": _StatedSizes(options.users, options.user_antennas, "users", "user_antennas"),
        "bs": _StatedSizes(
            options.stations, options.station_antennas, "stations", "station_antennas"
        ),
    }
    names = factor_names(axes)
    array = _split_products(values.array.reshape(shape), axes, stated)
    # The mask of the entries that are no padding goes through the same steps as the array.
    present = values.present
    if present is not None:
        present = _split_products(present.reshape(shape), axes, stated)

    if "re_im" in names:
        axis = names.index("re_im")
        if array.shape[axis] != 2 or names.count("re_im") > 1:
            raise InputError(
                "a layout may have only one axis re_im, whose length must be 2; here it has "
                f"length {array.shape[axis]}"
            )
        if not has_imaginary_part(array):
            array = array.real  # stacked blocks have a complex dtype, whatever they hold
        array = join_parts(array.take(0, axis), array.take(1, axis))
        if present is not None:
            present = present.take(0, axis)
        del names[axis]

    selections = parse_selections(options.select)
    for axis, indices in _selections_before_merging(selections, names, array.shape).items():
        array = array.take(indices, axis)
        if present is not None:
            present = present.take(indices, axis)

    array = _in_our_order(array, names)
    if present is None:
        antennas = _antennas_of_array(array.shape, axes, stated)
    else:
        antennas = _antennas_of_blocks(_in_our_order(present, names))
    for end, sizes in stated.items():
        _check_stated_sizes(end, sizes, antennas[end].tolist())
    return _select_after_merging(array, antennas, selections)


def _listed_antennas(factors: list[str], stated: dict[str, _StatedSizes]) -> Array | None:
    """Return the antenna counts for an axis such as `bs*bs_ant`, if they were listed one by one."""
    if factors not in (["ue", "ue_ant"], ["bs", "bs_ant"]):
        return None
    antennas = stated[factors[0]].antennas
    if antennas is None or len(antennas) < 2:
        return None
    return np.array(antennas)


def _split_products(array: Array, axes: ParsedLayout, stated: dict[str, _StatedSizes]) -> Array:
    """Return the array with an axis for each factor of the layout."""
    split_shape: list[int] = []
    for axis, factors in enumerate(axes):
        length = array.shape[axis]
        antennas = _listed_antennas(factors, stated)
        if antennas is None:
            split_shape += _factor_lengths(factors, length, stated)
            continue
        if antennas.sum() != length:
            raise InputError(
                f"{stated[factors[0]].antennas_option} add up to {antennas.sum()}, but the axis "
                f"{'*'.join(factors)} has length {length}"
            )
        is_antenna = real_antennas(antennas)  # [users or stations, most antennas]
        array = _spread_axis(array, axis, is_antenna.ravel())
        split_shape += is_antenna.shape
    return array.reshape(split_shape)


def _spread_axis(array: Array, axis: int, mask: Array) -> Array:
    """Return the array with an axis as long as `mask`, and zeros where the mask is false."""
    check_size("the padded channel", array.size // array.shape[axis], mask.size)
    shape = list(array.shape)
    shape[axis] = mask.size
    padded = np.zeros(shape, array.dtype)
    np.moveaxis(padded, axis, 0)[mask] = np.moveaxis(array, axis, 0)
    return padded


def _factor_lengths(factors: list[str], length: int, stated: dict[str, _StatedSizes]) -> list[int]:
    """Return the length of each factor of an axis. The options must settle all but one."""
    if len(factors) == 1:
        return [length]
    known_lengths = {"re_im": 2}
    for end, sizes in stated.items():
        if sizes.number:
            known_lengths[end] = sizes.number
        if sizes.antennas and len(set(sizes.antennas)) == 1:
            known_lengths[f"{end}_ant"] = sizes.antennas[0]

    product = "*".join(factors)
    known_factors = [name for name in factors if name in known_lengths]
    if len(factors) - len(known_factors) > 1:
        raise InputError(
            f"the axis {product} of length {length} can be split in several ways; "
            f"{_advice_on_splitting(factors, stated)}"
        )
    remaining_length = length // math.prod(known_lengths[name] for name in known_factors)
    lengths = [known_lengths.get(name, remaining_length) for name in factors]
    if math.prod(lengths) != length:
        listed = ", ".join(f"{name} = {known_lengths[name]}" for name in known_factors)
        raise InputError(f"the axis {product} has length {length}, which does not fit {listed}")
    return lengths


def _advice_on_splitting(factors: list[str], stated: dict[str, _StatedSizes]) -> str:
    options = []
    for end, sizes in stated.items():
        if end in factors:
            options += [sizes.number_option, sizes.antennas_option]
    if not options:
        return "name it batch in the layout"
    flags = [f"--{option.replace('_', '-')}" for option in options]
    return f"give {' or '.join(flags)}"


def _selections_before_merging(
    selections: dict[str, str], names: list[str], shape: tuple[int, ...]
) -> dict[int, Array]:
    """Return the indices to keep, by axis, for the drops, symbols and subcarriers."""
    indices_by_axis = {}
    for name, entries in selections.items():
        if name in ("batch", "ue", "bs"):
            continue  # these count along the merged axes
        if name == "time" and name in names:
            continue  # the step has been chosen already
        if names.count(name) != 1:
            raise InputError(
                f"--select names {name}, and the layout has no single axis of that name; select "
                "on an axis that it names once"
            )
        axis = names.index(name)
        indices_by_axis[axis] = selected_indices(name, entries, shape[axis])
    return indices_by_axis


def _in_our_order(array: Array, names: list[str]) -> Array:
    """Return the array as [B, K, L, M, N]. Axes of one kind are merged in C order."""
    kinds = ["batch" if name in (*BATCH_AXES, "time") else name for name in names]
    order = []
    merged_shape = []
    for wanted_kind in ("batch", *LINK_AXES):
        group = [axis for axis, kind in enumerate(kinds) if kind == wanted_kind]
        order += group
        merged_shape.append(math.prod(array.shape[axis] for axis in group))
    return array.transpose(order).reshape(merged_shape)


def _antennas_of_array(
    shape: tuple[int, ...], axes: ParsedLayout, stated: dict[str, _StatedSizes]
) -> dict[str, Array]:
    """Return the antenna counts of an array [B, K, L, M, N]: M and N, unless they were listed."""
    _, K, L, M, N = shape
    antennas = {"ue": np.full(K, M), "bs": np.full(L, N)}
    for factors in axes:
        listed = _listed_antennas(factors, stated)
        if listed is not None:
            antennas[factors[0]] = listed
    return antennas


def _antennas_of_blocks(present: Array) -> dict[str, Array]:
    """Return the antenna counts that the sizes of blocks show.

    `present` [B, K, L, M, N] is false where the array is padding. A link's block must be empty,
    or have all antennas of its user and of its station.
    """
    user_has = present.max((0, 2, 4))  # [K, M]
    station_has = present.max((0, 1, 3))  # [L, N]
    full_blocks = user_has[:, None, :, None] & station_has[None, :, None, :]  # [K, L, M, N]
    misshapen = (present != full_blocks).any((0, 3, 4)) & present.any((0, 3, 4))  # [K, L]
    if misshapen.any():
        user, station = np.argwhere(misshapen)[0]
        raise InputError(
            f"the block of user {user} and station {station} (from 0) has another size than "
            "their other blocks; check the layout"
        )
    # One whose blocks are all empty still gets an antenna.
    return {"ue": np.maximum(user_has.sum(1), 1), "bs": np.maximum(station_has.sum(1), 1)}


def _check_stated_sizes(end: str, stated: _StatedSizes, antennas: list[int]) -> None:
    """Raise `InputError` if the options contradict the antenna counts found for "ue" or "bs"."""
    count = len(antennas)
    if stated.number is not None and stated.number != count:
        raise InputError(
            f"{stated.number_option} is {stated.number}, but this layout finds {count}; "
            f"to keep some of them, use --select {end}=0:N"
        )
    if stated.antennas and antennas not in (stated.antennas, stated.antennas * count):
        raise InputError(
            f"{stated.antennas_option} is {stated.antennas}, but this layout finds {antennas[:20]}"
        )


def _select_after_merging(
    array: Array, file_antennas: dict[str, Array], selections: dict[str, str]
) -> ArrangedChannel:
    """Return the selected batch entries, users and stations of an array [B, K, L, M, N]."""
    if "batch" in selections:
        array = array.take(selected_indices("batch", selections["batch"], len(array)), 0)

    file_counts = {end: len(counts) for end, counts in file_antennas.items()}
    selected = {end: np.arange(count) for end, count in file_counts.items()}
    antennas = dict(file_antennas)
    for end, axis in (("ue", 1), ("bs", 2)):
        if end in selections:
            selected[end] = selected_indices(end, selections[end], array.shape[axis])
            array = array.take(selected[end], axis)
            antennas[end] = antennas[end][selected[end]]
    # Those that are left may need less padding.
    array = array[..., : antennas["ue"].max(), : antennas["bs"].max()]
    return ArrangedChannel(array, antennas, selected, file_counts)
