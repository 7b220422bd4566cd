"""A complex array that a file stores as two real ones, such as `H_real` and `H_imag`."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from bsnode.errors import InputError
from orchestrator.readers.variable import Slices, Values, Variable, has_imaginary_part, join_parts

# The word in the name of a real part, and the word that takes its place in the imaginary part's.
_PART_WORDS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


class _PairNames(NamedTuple):
    """The names that follow from that of a real part, such as `H_real`."""

    imaginary: str  # H_imag
    joined: str  # H. It is empty if the real part's name is only the word


def pair_real_and_imaginary(variables: list[Variable]) -> list[Variable]:
    """Return the variables, with a complex one added for each pair of parts that names show.

    The two parts stay in the list, marked with `is_part`.
    """
    by_name = {variable.name: variable for variable in variables}
    spelling_of = {name.lower(): name for name in by_name}
    for real in variables:
        if "complex" in real.kind or real.problem or math.prod(real.shape) <= 1:
            continue
        for names in _possible_pair_names(real.name):
            imag = by_name.get(spelling_of.get(names.imaginary.lower(), ""))
            if imag is None or imag.is_part or imag.shape != real.shape:
                continue
            name = names.joined
            if not name or name in by_name:
                name = f"{real.name}+{imag.name}"
            note = f"{real.name} and {imag.name} were taken as real and imaginary part."
            joined = complex_variable(real, imag)
            by_name[name] = replace(joined, name=name, notes=(*real.notes, note))
            by_name[real.name] = replace(real, is_part=True)
            by_name[imag.name] = replace(imag, is_part=True)
            break
    return list(by_name.values())


def complex_variable(real: Variable, imag: Variable) -> Variable:
    """Return the variable with these two as its parts. It has the real part's name."""

    def join(real_values: Values, imag_values: Values) -> Values:
        # A part's dtype may be complex, as that of stacked blocks always is.
        if has_imaginary_part(real_values.array) or has_imaginary_part(imag_values.array):
            raise InputError(f"{real.name} and {imag.name} must both be real")
        array = join_parts(real_values.array.real, imag_values.array.real)
        return real_values._replace(array=array)

    def load() -> Values:
        return join(real.load(), imag.load())

    def load_slice(slices: Slices) -> Values:
        assert real.load_slice and imag.load_slice
        return join(real.load_slice(slices), imag.load_slice(slices))

    if real.load_slice and imag.load_slice and real.shape == imag.shape:
        return replace(real, kind="complex", load=load, load_slice=load_slice)
    return replace(real, kind="complex", load=load, load_slice=None)


def _possible_pair_names(real_name: str) -> Iterator[_PairNames]:
    """Yield the other names for each way in which this one may be that of a real part."""
    for real_word, imaginary_word in _PART_WORDS:
        pattern = real_word
        if len(real_word) == 1:
            # One letter counts only as a word of its own, or in a name such as `Hr`.
            pattern = rf"(?<![a-z]){real_word}(?![a-z])|(?<=^h){real_word}$"
        for match in re.finditer(pattern, real_name, re.IGNORECASE):
            before = real_name[: match.start()]
            after = real_name[match.end() :]
            joined = (before.rstrip("_./ ") + after).strip("_./ ")
            yield _PairNames(imaginary=before + imaginary_word + after, joined=joined)
