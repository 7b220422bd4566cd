"""Variables that are one channel together: real and imaginary parts, or paths and their delays."""

import dataclasses
import re
from functools import partial

import numpy as np

from bsnode.errors import InputError
from orchestrator.readers.impulse_responses import (
    _quadriga,
    _response_shape,
    _sionna,
)
from orchestrator.readers.variable import Values, Variable, join_parts

_PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))
_DELAYS = {"a": "tau", "coeff": "delay"}  # Sionna's names, and QuaDRiGa's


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
