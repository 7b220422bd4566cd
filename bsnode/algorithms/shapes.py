"""Checks of single arrays that a scheme hands to the engine, whose errors name both shapes.

Axes: B is the batch, U a station's users, M a user's antennas and N the station's antennas.
"""

from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError


def as_numbers(name: str, value: Any) -> Array:
    """Return a value as an array, or raise `InputError` if it is not made of numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be one array, but its parts differ in shape") from None
    if array.dtype.kind not in "biufc":
        found = "None" if value is None else f"a {type(value).__name__} of other things"
        raise InputError(f"{name} must be an array of numbers, but is {found}")
    return array


def wrong_shape(name: str, found: tuple[int, ...], wanted: str) -> InputError:
    """Return the error for an array of the shape `found`. `wanted` says in words what is right."""
    return InputError(f"the shape of {name} is {list(found)}, but must be {wanted}")


def broadcasts_to(shape: tuple[int, ...], full_shape: tuple[int, ...]) -> bool:
    """Return whether NumPy can broadcast an array of this shape to the full one."""
    if len(shape) > len(full_shape):
        return False
    last_axes = zip(reversed(shape), reversed(full_shape), strict=False)
    return all(length in (1, full_length) for length, full_length in last_axes)


def like_channel(name: str, value: Any, h: Array) -> Array:
    """Return directions or weights as [B or 1, U, M, N], or raise `InputError`.

    An axis B, U or M of length 1 stands for all its entries. The batch stays 1, since messages
    about such directions are shorter.
    """
    array = as_numbers(name, value)
    if array.ndim != 4 or array.shape[3] != h.shape[3] or not broadcasts_to(array.shape, h.shape):
        raise wrong_shape(name, array.shape, f"[B, U, M, N] = {list(h.shape)}")
    if array.shape[1:] == h.shape[1:]:
        return array
    return np.broadcast_to(array, (len(array), *h.shape[1:]))
