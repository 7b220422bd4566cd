"""NetCDF 3, and the packing of numbers that NetCDF 4 shares with it."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from bsnode.algorithms.linalg import Array
from orchestrator.readers.variable import Values, Variable, as_numeric

_MASKS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned", *_MASKS)
# What the format puts where nothing was written, unless a variable has a fill value of its own.
# Bytes have none.
_NEVER_WRITTEN = dict.fromkeys(("f4", "f8"), 9.969209968386869e36) | {
    **{"i2": -32767, "i4": -2147483647, "i8": -9223372036854775806},
    **{"u2": 65535, "u4": 4294967295, "u8": 18446744073709551614},
}


def netcdf_variables(path: Path) -> list[Variable]:
    # Mapped, so that listing reads the header alone. SciPy warns if a view outlives the file.
    with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as file:
        return [
            Variable(
                name,
                item.shape,
                item.data.dtype.name,
                partial(_load, path, name),
                axis_names=tuple(item.dimensions),
                load_slice=partial(_load, path, name),
            )
            for name, item in file.variables.items()
            if name not in file.dimensions and item.typecode() != "c"
        ]


def _load(path: Path, name: str, index: tuple[slice, ...] = ()) -> Values:
    with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as file:
        item = file.variables[name]
        attributes = {key: getattr(item, key) for key in PACKING_ATTRIBUTES if hasattr(item, key)}
        return Values(unpack_numbers(as_numeric(np.array(item.data[index])), attributes, True))


def unpack_numbers(array: Array, attributes: Mapping[str, Any], is_netcdf: bool) -> Array:
    """By the CF conventions. A fill value, or one outside the valid range, becomes NaN."""
    stored, missing = array.dtype, np.zeros(array.shape, bool)
    if stored.str[1:] in _NEVER_WRITTEN and (is_netcdf or stored.kind == "f"):
        attributes = {"_FillValue": _NEVER_WRITTEN[stored.str[1:]], **attributes}
    if attributes.get("_Unsigned") in ("true", b"true") and stored.kind == "i":
        array = array.view(f"u{array.itemsize}")
    given = {
        key: np.ravel(attributes[key]).astype(stored).view(array.dtype)
        for key in _MASKS
        if key in attributes and np.asarray(attributes[key]).dtype.kind in "iuf"
    }
    for key in {"_FillValue", "missing_value"} & set(given):
        missing |= np.isin(array, given[key])
    for end, outside, key in ((0, np.less, "valid_min"), (-1, np.greater, "valid_max")):
        if (limits := given.get("valid_range", given.get(key))) is not None:
            missing |= outside(array, limits[end])
    if {"scale_factor", "add_offset"} & set(attributes):
        scale, offset = (
            np.float64(np.ravel(attributes.get(key, default))[0])
            for key, default in (("scale_factor", 1), ("add_offset", 0))
        )
        array = array * scale + offset
    return np.where(missing, np.nan, array) if missing.any() else array
