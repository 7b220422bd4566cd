"""NetCDF 3 files, and the packing of numbers that NetCDF 4 shares with them.

By the CF conventions, a variable's attributes may say that its stored numbers are scaled, and
which of them stand for a missing value. NetCDF 4 files are HDF5, and are read by `hdf5`.
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from bsnode.algorithms.linalg import Array
from orchestrator.readers.variable import Slices, Values, Variable, as_numeric

_MISSING_ATTRIBUTES = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
PACKING_ATTRIBUTES = ("scale_factor", "add_offset", "_Unsigned", *_MISSING_ATTRIBUTES)
# What the format puts where nothing was written, by dtype, unless a variable has a fill value of
# its own. Bytes have none.
_DEFAULT_FILL_VALUES = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}


def netcdf_variables(path: Path) -> list[Variable]:
    """Return the variables of a NetCDF 3 file, without text and the labels of axes."""
    variables = []
    with _open_mapped(path) as file:
        for name, item in file.variables.items():
            if name in file.dimensions or item.typecode() == "c":
                continue
            load = partial(_load, path, name)
            kind = item.data.dtype.name
            axis_names = tuple(item.dimensions)
            notes = notes_on_ignored(name, _attributes_of(item), item.data.dtype)
            variable = Variable(
                name, item.shape, kind, load, axis_names=axis_names, notes=notes, load_slice=load
            )
            variables.append(variable)
    return variables


def unpack_numbers(array: Array, attributes: Mapping[str, Any], is_netcdf: bool) -> Array:
    """Return the numbers that a stored array stands for, with NaN for those that are missing.

    `attributes` are the variable's. `is_netcdf` is false for a plain HDF5 file, in which an integer
    that equals NetCDF's default fill value is an ordinary number.
    """
    stored_type = array.dtype
    type_code = stored_type.str[1:]  # without the byte order
    if type_code in _DEFAULT_FILL_VALUES and (is_netcdf or stored_type.kind == "f"):
        attributes = {"_FillValue": _DEFAULT_FILL_VALUES[type_code], **attributes}
    if attributes.get("_Unsigned") in ("true", b"true") and stored_type.kind == "i":
        array = array.view(f"u{array.itemsize}")

    missing = _missing_entries(array, attributes, stored_type)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale = np.float64(np.ravel(attributes.get("scale_factor", 1))[0])
        offset = np.float64(np.ravel(attributes.get("add_offset", 0))[0])
        array = array * scale + offset
    if missing.any():
        return np.where(missing, np.nan, array)
    return array


def notes_on_ignored(name: str, attributes: Mapping[str, Any], stored_type: Any) -> tuple[str, ...]:
    """Return a note for each mark of missing values that the variable's type cannot hold."""
    return tuple(
        f"The {key} of {name} is ignored, since its type {stored_type.name} cannot hold that."
        for key in _MISSING_ATTRIBUTES
        if _is_numeric(attributes.get(key)) and not _can_hold(stored_type, attributes[key])
    )


def _is_numeric(attribute: Any) -> bool:
    return np.asarray(attribute).dtype.kind in "iuf"


def _can_hold(stored_type: Any, attribute: Any) -> bool:
    """Return whether an attribute's numbers fit a type. Integers may be signed or unsigned."""
    if stored_type.kind not in "iu":
        return True
    bits = 8 * stored_type.itemsize
    least = -(2 ** (bits - 1)) if stored_type.kind == "i" else 0
    numbers = np.ravel(attribute).tolist()
    return all(number % 1 == 0 and least <= number < 2**bits for number in numbers)


def _missing_entries(array: Array, attributes: Mapping[str, Any], stored_type: Any) -> Array:
    """Return a mask of the entries that are a fill value, or outside the valid range."""
    # The attributes' numbers are converted as the array's were, so that they compare exactly.
    numbers = {}
    for key in _MISSING_ATTRIBUTES:
        if _is_numeric(attributes.get(key)) and _can_hold(stored_type, attributes[key]):
            numbers[key] = np.ravel(attributes[key]).astype(stored_type).view(array.dtype)

    missing = np.zeros(array.shape, bool)
    for key in ("_FillValue", "missing_value"):
        if key in numbers:
            missing |= np.isin(array, numbers[key])
    lower_limits = numbers.get("valid_range", numbers.get("valid_min"))
    if lower_limits is not None:
        missing |= array < lower_limits[0]
    upper_limits = numbers.get("valid_range", numbers.get("valid_max"))
    if upper_limits is not None:
        missing |= array > upper_limits[-1]
    return missing


@contextlib.contextmanager
def _open_mapped(path: Path) -> Iterator[Any]:
    """Open a file as a memory map, so that only what is used is read."""
    # SciPy warns if a view of the map outlives the file. What we return is always a copy.
    with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as file:
        yield file


def _load(path: Path, name: str, slices: Slices = ()) -> Values:
    with _open_mapped(path) as file:
        item = file.variables[name]
        stored = as_numeric(np.array(item.data[slices]))
        return Values(unpack_numbers(stored, _attributes_of(item), is_netcdf=True))


def _attributes_of(item: Any) -> dict[str, Any]:
    return {key: getattr(item, key) for key in PACKING_ATTRIBUTES if hasattr(item, key)}
