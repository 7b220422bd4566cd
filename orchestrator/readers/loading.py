"""The variables of an input, whatever its format. The format is told by content, not by name."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from orchestrator.options.groups import FileOptions
from orchestrator.readers.complex_parts import joined
from orchestrator.readers.npy import _mapped, _member, _npy
from orchestrator.readers.numeric_tables import table_variables
from orchestrator.readers.tables import parse_number
from orchestrator.readers.variable import (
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
_HDF5 = b"\x89HDF\r\n\x1a\n"


def list_variables(source: Input, options: FileOptions | None = None) -> list[Variable]:
    options = options or FileOptions()
    if isinstance(source, Path):
        with explain_read_errors(source):
            found = _in_file(source)
        found = [
            dataclasses.replace(
                v,
                load=partial(_guarded, source, v),
                load_slice=v.load_slice and explain_read_errors(source)(v.load_slice),
            )
            for v in found
        ]
    else:
        named = source if isinstance(source, dict) else {"array": source}
        found = [_in_memory(name, value) for name, value in named.items()]
    return joined(found, options.subcarriers, options.subcarrier_khz)


def only_array(source: Input, option: str, prefer: str | None = None) -> Array:
    """The array of an input that should hold just one."""
    found = [v for v in list_variables(source) if not v.is_part and not v.problem]
    found = [v for v in found if v.name == (prefer or option)] or found
    if len(found) != 1:
        raise InputError(f"the {option} file must hold one array, or one named {prefer or option}")
    if found[0].empty_cell_error:
        raise InputError(found[0].empty_cell_error)
    return found[0].load().array


def check_finite(array: Array, what: str, axes: str | None = None, remedy: str = "") -> None:
    if not np.isfinite(array).all():
        place = np.unravel_index(np.isfinite(array).argmin(), array.shape)
        kind = "a NaN" if np.isnan(array[place]) else "an infinity"
        where = f"{[int(i) for i in place]}" + (f" ({axes}; from 0)" if axes else " (from 0)")
        raise InputError(f"{what} has {kind} at {where}{remedy if kind == 'a NaN' else ''}")
    if array.size and max(abs(array.real).max(), abs(array.imag).max()) > np.float64(1e30):
        raise InputError(f"{what} has values above 1e30; scale them down")


def as_array(value: Any) -> Array:
    if hasattr(value, "detach"):  # PyTorch
        value = value.detach().resolve_conj()
    try:
        return as_numeric(np.asarray(value))
    except (TypeError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot use this as an array of numbers on the CPU: {error}") from None


@contextlib.contextmanager
def explain_read_errors(path: Path) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file, and few of them are documented."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"{path.name} is truncated or damaged ({cause}); save it again") from None


def _guarded(path: Path, variable: Variable) -> Values:
    check_size(f"{variable.name} in {path.name}", *variable.shape)
    with explain_read_errors(path):
        return variable.load()


def _in_memory(name: str, value: Any) -> Variable:
    if isinstance(value, list | tuple) and value and all(hasattr(v, "shape") for v in value):
        values = stack_blocks([as_array(block) for block in value], (len(value),))
    else:
        values = Values(as_array(value))
    return Variable(name, values.array.shape, values.array.dtype.name, lambda: values)


def _in_file(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        head = file.read(520)
    if head.startswith(b"\x93NUMPY"):
        found = [_npy("array", partial(path.open, "rb"))]
        plain = found[0].kind.startswith(("complex", "float", "int"))
        return [dataclasses.replace(found[0], load_slice=partial(_mapped, path) if plain else None)]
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
    if head.startswith(b"PK") and not is_workbook(path):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(
                f"{path.name} holds no .npy arrays; save it as .npz, .mat, .xlsx or CSV"
            )
        return [_npy(name[:-4], partial(_member, path, name)) for name in names[:1000]]
    if head.startswith(_HDF5) or head[512:] == _HDF5:
        from orchestrator.readers.hdf5 import hdf5_variables

        return hdf5_variables(path)
    if head.startswith(b"MATLAB"):
        from orchestrator.readers.matlab_v5 import v5_variables

        return v5_variables(path)
    if head.startswith(b"\x80"):
        raise InputError(f"{path.name} is a pickle, which can run code; save it with numpy.save")
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc"):
        raise InputError(
            f"{path.name} does not start as a {path.suffix} file does: it is truncated, or in "
            "another format (in MATLAB or Octave, save with -v7)"
        )
    tables, found = read_tables(path), []
    for name, table in tables.items():
        try:
            found += table_variables(name, table)
        except InputError as error:
            if len(tables) == 1:
                raise
            numbers = any(parse_number(cell) is not None for _, row in table.rows for cell in row)
            found.append(unreadable_variable(name, "sheet" if numbers else "string", str(error)))
    return found
