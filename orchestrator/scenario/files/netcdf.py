"""NetCDF 3, and the packing of numbers that NetCDF 4 shares with it."""

import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from bsnode.algorithms.linalg import Array
from orchestrator.scenario.files.variable import Values, Variable, numeric

PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
_NEVER_WRITTEN = 9.969209968386869e36  # the format's own fill value for floats


def netcdf_variables(path: Path) -> list[Variable]:
    # Mapped, so that listing reads the header alone. SciPy warns if a view outlives the file.
    with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as file:
        return [
            Variable(
                name,
                item.shape,
                item.data.dtype.name,
                partial(_load, path, name),
                dims=tuple(item.dimensions),
                window=partial(_load, path, name),
            )
            for name, item in file.variables.items()
            if name not in file.dimensions and item.typecode() != "c"
        ]


def _load(path: Path, name: str, index: tuple[slice, ...] = ()) -> Values:
    with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as file:
        item = file.variables[name]
        attributes = {key: getattr(item, key) for key in PACKING if hasattr(item, key)}
        return Values(unpacked(numeric(np.array(item.data[index])), attributes))


def unpacked(array: Array, attributes: Mapping[str, Any]) -> Array:
    """By the CF conventions. A fill value becomes NaN."""
    missing = (
        np.zeros(array.shape, bool)
        if array.dtype.kind != "f"
        else array == array.dtype.type(_NEVER_WRITTEN if array.itemsize > 2 else np.nan)
    )
    for key in ("_FillValue", "missing_value"):
        if key in attributes:
            missing |= np.isin(array, np.asarray(attributes[key]).astype(array.dtype))
    if attributes.get("_Unsigned") in ("true", b"true") and array.dtype.kind == "i":
        array = array.view(f"u{array.itemsize}")
    if {"scale_factor", "add_offset"} & set(attributes):
        scale, offset = (
            np.float64(np.ravel(attributes.get(key, default))[0])
            for key, default in (("scale_factor", 1), ("add_offset", 0))
        )
        array = array * scale + offset
    return np.where(missing, np.nan, array) if missing.any() else array
