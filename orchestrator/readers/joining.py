"""Variables that are one channel together: real and imaginary parts, or paths and their delays."""

import dataclasses
import re
from functools import partial

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.readers.variable import Values, Variable, join_parts
from orchestrator.shapes import check_size

_PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_DELAYS = {"a": "tau", "coeff": "delay"}  # Sionna's names, and QuaDRiGa's
LONGEST_DELAY = 1e-2  # seconds; a larger number is in another unit


def joined(found: list[Variable], subcarriers: int, spacing_khz: float) -> list[Variable]:
    by_name = {variable.name: variable for variable in found}
    lower = {name.lower(): name for name in by_name}
    for real in [v for v in found if "complex" not in v.kind and not v.problem]:
        for stem, other in _imaginary_names(real.name):
            imag = by_name.get(lower.get(other.lower(), ""))
            if imag and imag.shape == real.shape and not imag.is_part and np.prod(real.shape) > 1:
                name = stem if stem and stem not in by_name else f"{real.name}+{imag.name}"
                note = f"{real.name} and {imag.name} were taken as real and imaginary part."
                by_name[name] = dataclasses.replace(
                    complex_variable(real, imag), name=name, notes=(*real.notes, note)
                )
                by_name |= {
                    part.name: dataclasses.replace(part, is_part=True) for part in (real, imag)
                }
                break
    frequencies = (np.arange(subcarriers) - subcarriers // 2) * 1e3 * spacing_khz
    for name, paths in list(by_name.items()):
        head, last = re.fullmatch(r"(.*?)([^./]*)", name).groups()  # type: ignore[union-attr]
        delays = by_name.get(head + _DELAYS.get(last, "/"))
        if delays and delays.shape and (shape := _response_shape(last, paths, delays, subcarriers)):
            note = (
                f"{name} and {delays.name} are an impulse response, and were turned into "
                f"{subcarriers} subcarriers "
                f"{spacing_khz:g} kHz apart (--subcarriers, --subcarrier-khz)."
            )
            load = partial(_sionna if last == "a" else _quadriga, paths, delays, frequencies)
            by_name[name] = dataclasses.replace(
                paths,
                shape=shape,
                load=load,
                axis_names=(),
                notes=(note,),
                impulse_response=last,
                load_slice=None,
            )
            by_name[delays.name] = dataclasses.replace(delays, is_part=True)
    return list(by_name.values())


def _imaginary_names(name: str) -> list[tuple[str, str]]:
    """If this is a real part: the name without that word, and what the imaginary part is called."""
    names = []
    for word, other in _PARTS:
        # One letter counts only at the end, or as a word of its own.
        pattern = word if len(word) > 1 else rf"(?<![a-z]){word}(?![a-z])|(?<=^h){word}$"
        for match in re.finditer(pattern, name, re.IGNORECASE):
            before, after = name[: match.start()], name[match.end() :]
            names.append(((before.rstrip("_./ ") + after).strip("_./ "), before + other + after))
    return names


def complex_variable(real: Variable, imag: Variable) -> Variable:
    both = partial(_complex, real, imag)
    parted = real.load_slice and imag.load_slice and real.shape == imag.shape
    return dataclasses.replace(real, kind="complex", load=both, load_slice=both if parted else None)


def _complex(real: Variable, imag: Variable, index: tuple[slice, ...] = ()) -> Values:
    one, other = (v.load_slice(index) if index and v.load_slice else v.load() for v in (real, imag))
    if np.any(np.nan_to_num(one.array.imag)) or np.any(np.nan_to_num(other.array.imag)):
        raise InputError(f"{real.name} and {imag.name} must both be real")
    return one._replace(array=join_parts(one.array.real, other.array.real))


def _response_shape(
    last: str, paths: Variable, delays: Variable, count: int
) -> tuple[int, ...] | None:
    shape = paths.shape
    if last == "coeff":  # after any axes of a struct array: rx antenna, tx antenna, path, snapshot
        return (*shape, count) if len(shape) >= 2 else None
    if len(shape) not in (6, 7) or delays.shape not in (
        shape[:-1],
        (*shape[:-5], shape[-4], shape[-2]),
    ):
        return None
    return (*shape[:-2], shape[-1], count)


def _phases(delays: Variable, tau: Array, frequencies: Array) -> Array:
    if not abs(tau[tau != -1]).max(initial=0) < LONGEST_DELAY:  # Sionna marks no path with -1
        raise InputError(
            f"{delays.name} must be in seconds, and finite; it reaches {abs(tau).max():.3g}"
        )
    check_size("the paths on all subcarriers", *tau.shape, len(frequencies))
    return np.asarray(np.exp(-2j * np.pi * tau.real[..., None] * frequencies))


def _sionna(paths: Variable, delays: Variable, frequencies: Array) -> Values:
    """a [..., rx, rx_ant, tx, tx_ant, path, time] to [..., time, subcarrier]."""
    a, tau = paths.load().array, delays.load().array
    if tau.ndim < a.ndim - 1:
        tau = tau[..., None, :, None, :]
    check_size("the channel", a.size // a.shape[-2], len(frequencies))
    return Values(a.swapaxes(-1, -2) @ _phases(delays, tau, frequencies))


def _quadriga(paths: Variable, delays: Variable, frequencies: Array) -> Values:
    """coeff [..., rx_ant, tx_ant, path, snapshot] to [..., snapshot, subcarrier]."""
    values, tau = paths.load(), delays.load().array
    cells = values.array.shape[: values.cell_axes]
    shape = (*values.array.shape, 1, 1)[: len(cells) + 4]
    coeff = values.array.reshape(shape)
    if tau.size == coeff.size:
        tau = tau.reshape(shape)
    elif tau.size * shape[-3] * shape[-4] == coeff.size:
        tau = tau.reshape(*cells, 1, 1, *shape[-2:])
    else:
        raise InputError(
            f"{delays.name} has shape {list(tau.shape)}, which does not fit {paths.name}'s "
            f"{list(shape)}"
        )
    check_size("the channel", coeff.size // shape[-2], len(frequencies))
    h = np.einsum("...ps,...psf->...sf", coeff, _phases(delays, tau, frequencies))
    present = (
        None
        if values.present is None
        else np.broadcast_to(values.present.reshape(shape).max(-2)[..., None], h.shape)
    )
    return Values(h, present, values.cell_axes)
