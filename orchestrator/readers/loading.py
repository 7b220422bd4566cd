"""The variables of an input, whatever its format, and the checks that all their numbers need.

A file's format is told by its first bytes, and not by its name. Whatever goes wrong in reading it
reaches the user as an `InputError` that names the file.
"""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import FileOptions
from orchestrator.readers.complex_parts import pair_real_and_imaginary
from orchestrator.readers.impulse_responses import convert_impulse_responses
from orchestrator.readers.npy import npy_variables, npz_variables
from orchestrator.readers.numeric_tables import table_variables
from orchestrator.readers.tables import TextTable, parse_number
from orchestrator.readers.variable import (
    Slices,
    Values,
    Variable,
    as_numeric,
    stack_blocks,
    unreadable_variable,
)
from orchestrator.readers.workbooks import is_workbook, read_tables
from orchestrator.shapes import check_size

# A path; or in Python an array, a CPU tensor, a list of them, or a dict of them by name.
Input = Any

FileStamp = tuple[int, int]  # when a file was last written, and its size
LARGEST_VALUE = 1e30
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_73_HEADER_BYTES = 512  # that come before the HDF5 signature
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc")


def list_variables(source: Input, options: FileOptions | None = None) -> list[Variable]:
    """Return the variables of a file, or of arrays in memory.

    Real and imaginary parts also appear joined, and an impulse response appears as a channel on
    the subcarriers that `options` give.
    """
    if options is None:
        options = FileOptions()
    if isinstance(source, Path):
        with explain_read_errors(source):
            stamp = _stamp_of(source)
            variables = _variables_in_file(source)
        variables = [_with_guarded_loading(variable, source, stamp) for variable in variables]
    elif isinstance(source, dict):
        variables = [_variable_in_memory(name, value) for name, value in source.items()]
    else:
        variables = [_variable_in_memory("array", source)]
    variables = pair_real_and_imaginary(variables)
    return convert_impulse_responses(variables, options.subcarriers, options.subcarrier_khz)


def only_array(source: Input, option: str, prefer: str | None = None) -> Array:
    """Return the array of an input that should hold just one.

    `option` is the option that gave the input. Of several arrays, the one named `prefer` is taken,
    or by default the one named as the option is.
    """
    wanted_name = prefer or option
    variables = list_variables(source)
    usable = [variable for variable in variables if not (variable.is_part or variable.problem)]
    named = [variable for variable in usable if variable.name == wanted_name]
    if named:
        usable = named
    if len(usable) != 1:
        raise InputError(f"the {option} file must hold one array, or one named {wanted_name}")
    (variable,) = usable
    if variable.empty_cell_error:
        raise InputError(variable.empty_cell_error)
    return variable.load().array


def check_finite(array: Array, what: str, axes: str | None = None, remedy: str = "") -> None:
    """Raise `InputError` if an array has a NaN, an infinity or a huge value.

    The message calls the array `what` and its axes `axes`. For a NaN it ends with `remedy`.
    """
    finite = np.isfinite(array)
    if not finite.all():
        index = np.unravel_index(finite.argmin(), array.shape)
        legend = f"{axes}; from 0" if axes else "from 0"
        where = f"{[int(i) for i in index]} ({legend})"
        if np.isnan(array[index]):
            raise InputError(f"{what} has a NaN at {where}{remedy}")
        raise InputError(f"{what} has an infinity at {where}")
    if not array.size:
        return
    largest = max(abs(array.real).max(), abs(array.imag).max())
    if largest > np.float64(LARGEST_VALUE):  # a plain float would overflow beside half precision
        raise InputError(f"{what} has values above 1e30; scale them down")


def as_array(value: Any) -> Array:
    """Return a list, an array or a CPU tensor as a NumPy array of numbers."""
    if hasattr(value, "detach"):  # PyTorch
        value = value.detach().resolve_conj()
    try:
        return as_numeric(np.asarray(value))
    except (TypeError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot use this as an array of numbers on the CPU: {error}") from None


@contextlib.contextmanager
def explain_read_errors(path: Path) -> Iterator[None]:
    """Turn any exception from reading this file into an `InputError` that names the file.

    All are caught, because each library has its own exceptions for a damaged file, and few of them
    are documented.
    """
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"{path.name} is truncated or damaged ({cause}); save it again") from None


def _stamp_of(path: Path) -> FileStamp:
    status = path.stat()
    return status.st_mtime_ns, status.st_size


def _with_guarded_loading(variable: Variable, path: Path, stamp: FileStamp) -> Variable:
    """Return the variable with loaders that explain errors. `load` first checks the size.

    A trace's slices are read all through a run, so the file must keep the `stamp` that it had.
    """

    def load() -> Values:
        check_size(f"{variable.name} in {path.name}", *variable.shape)
        with explain_read_errors(path):
            return variable.load()

    def load_slice(slices: Slices) -> Values:
        assert variable.load_slice
        with explain_read_errors(path):
            try:
                return variable.load_slice(slices)
            finally:  # a change is also the true cause of any error in reading
                if _stamp_of(path) != stamp:
                    raise InputError(
                        f"{path.name} was written again while it was in use; save a new trace "
                        "under another name, or start again"
                    )

    if variable.load_slice is None:
        return dataclasses.replace(variable, load=load)
    return dataclasses.replace(variable, load=load, load_slice=load_slice)


def _variable_in_memory(name: str, value: Any) -> Variable:
    if _is_list_of_arrays(value):
        values = stack_blocks([as_array(block) for block in value], (len(value),))
    else:
        values = Values(as_array(value))
    return Variable(name, values.array.shape, values.array.dtype.name, lambda: values)


def _is_list_of_arrays(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(hasattr(item, "shape") for item in value)


def _variables_in_file(path: Path) -> list[Variable]:
    """Return a file's variables, by the reader of its format.

    The readers that need SciPy or h5py are imported only for their files, to save start-up time.
    """
    with path.open("rb") as file:
        head = file.read(_MATLAB_73_HEADER_BYTES + len(_HDF5_SIGNATURE))

    if head.startswith(b"\x93NUMPY"):
        return npy_variables(path)
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        from orchestrator.readers.netcdf import netcdf_variables

        return netcdf_variables(path)
    if head.startswith(b"CDF\x05"):
        raise InputError(
            f"{path.name} is in NetCDF's CDF-5 format; convert it with `nccopy -k nc4`"
        )
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path.name} is in Excel's old format, or has a password; save it as .xlsx"
        )
    if head.startswith(b"PK") and not is_workbook(path):  # both are zip archives
        return npz_variables(path)
    if head.startswith(_HDF5_SIGNATURE) or head[_MATLAB_73_HEADER_BYTES:] == _HDF5_SIGNATURE:
        from orchestrator.readers.hdf5 import hdf5_variables

        return hdf5_variables(path)
    if head.startswith(b"MATLAB"):
        from orchestrator.readers.matlab_v5 import v5_variables

        return v5_variables(path)
    if head.startswith(b"\x80"):
        raise InputError(f"{path.name} is a pickle, which can run code; save it with numpy.save")
    if path.suffix.lower() in _BINARY_SUFFIXES:
        raise InputError(
            f"{path.name} does not start as a {path.suffix} file does: it is truncated, or in "
            "another format (in MATLAB or Octave, save with -v7)"
        )
    return _variables_in_tables(path)


def _variables_in_tables(path: Path) -> list[Variable]:
    """Return the variables of a text file or a workbook. One bad sheet spoils no other."""
    tables = read_tables(path)
    variables = []
    for name, table in tables.items():
        try:
            variables += table_variables(name, table)
        except InputError as error:
            if len(tables) == 1:
                raise
            # A sheet of text alone is a "string", so that it is no candidate for the channel.
            kind = "sheet" if _holds_a_number(table) else "string"
            variables.append(unreadable_variable(name, kind, str(error)))
    return variables


def _holds_a_number(table: TextTable) -> bool:
    for row in table.rows:
        for cell in row.cells:
            if parse_number(cell) is not None:
                return True
    return False
