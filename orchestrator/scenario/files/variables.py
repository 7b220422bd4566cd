"""The variables of an input, whatever its format. The format is told by content, not by name."""

import contextlib
import dataclasses
import re
import zipfile
from collections.abc import Iterator
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.options import suggestion
from orchestrator.scenario.files.tables import read_matrix
from orchestrator.scenario.files.variable import Values, Variable, numeric, stack_blocks
from orchestrator.scenario.network import check_size

# A path; or in Python an array, a CPU tensor, a list of them, or a dict of them by name.
Input = Any
_HDF5 = b"\x89HDF\r\n\x1a\n"


def variables(source: Input) -> list[Variable]:
    if not isinstance(source, Path):
        named = source if isinstance(source, dict) else {"array": source}
        return [_in_memory(name, value) for name, value in named.items()]
    with reading(source):
        found = _in_file(source)
    return [dataclasses.replace(v, load=partial(_guarded, source, v)) for v in found]


def choose(found: list[Variable], name: str | None) -> Variable:
    """By name; by a pattern, stacked in natural order; or else the only matrix there is."""
    by_name = {variable.name: variable for variable in found}
    if name is None:
        large = [v for v in found if sum(length > 1 for length in v.shape) > 1] or found
        large = [v for v in large if v.name not in ("R", "T")] or large
        if len(large) == 1:
            return large[0]
        if not large:
            raise InputError("the file holds no numeric array")
        listed = ", ".join(f"{v.name} {list(v.shape)}" for v in large[:12])
        raise InputError(f"the file holds several arrays; choose one with --variable: {listed}")
    if name.lstrip("/") in by_name:
        return by_name[name.lstrip("/")]
    matches = sorted((v for v in found if fnmatchcase(v.name, name)), key=_natural)
    if not matches:
        raise InputError(f"the file has no numeric array {name!r}{suggestion(name, list(by_name))}")
    check_size(name, sum(int(np.prod(v.shape, dtype=float)) for v in matches))
    return Variable(
        name,
        (len(matches), *matches[0].shape),
        "cell",
        lambda: stack_blocks([v.load().array for v in matches], (len(matches),)),
        matches[0].matlab,
    )


def only_array(source: Input, option: str, prefer: str | None = None) -> Array:
    """The array of an input that should hold just one."""
    found = variables(source)
    found = [v for v in found if v.name == (prefer or option)] or found
    if len(found) != 1:
        raise InputError(f"the {option} file must hold one array, or one named {prefer or option}")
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
        return numeric(np.asarray(value))
    except (TypeError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot use this as an array of numbers on the CPU: {error}") from None


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Each library has its own exceptions for a damaged file, and few of them are documented."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:
        raise InputError(
            f"{path.name} is truncated or damaged ({error or type(error).__name__}); save it again"
        ) from None


def _guarded(path: Path, variable: Variable) -> Values:
    check_size(f"{variable.name} in {path.name}", *variable.shape)
    with reading(path):
        return variable.load()


def _natural(variable: Variable) -> list[Any]:
    return [int(p) if p.isdecimal() else p for p in re.split(r"(\d+)", variable.name)]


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
        return [_npy("array", partial(path.open, "rb"))]
    if head.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(f"{path.name} holds no .npy arrays; save it as .npz, .mat or CSV")
        return [_npy(name[:-4], partial(_member, path, name)) for name in names[:1000]]
    if head.startswith(_HDF5) or head[512:] == _HDF5:
        from orchestrator.scenario.files.hdf5 import hdf5_variables

        return hdf5_variables(path)
    if head.startswith(b"MATLAB"):
        from orchestrator.scenario.files.matlab import v5_variables

        return v5_variables(path)
    if head.startswith(b"\x80"):
        raise InputError(f"{path.name} is a pickle, which can run code; save it with numpy.save")
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        raise InputError(
            f"{path.name} does not start as a {path.suffix} file does: it is truncated, or in "
            "another format (in MATLAB or Octave, save with -v7)"
        )
    return [_in_memory("table", read_matrix(path))]


@contextlib.contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(name) as file:
        yield file


def _npy(name: str, open_file: Any) -> Variable:
    formats = np.lib.format
    with open_file() as file:
        first = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = read(file)

    def load() -> Values:
        if dtype.hasobject:
            raise InputError(f"{name} holds pickled objects, which can run code; save plain arrays")
        if dtype.itemsize > 32:
            raise InputError(f"{name} holds {dtype.name} values, not numbers")
        with open_file() as file:
            return Values(numeric(formats.read_array(file, allow_pickle=False)))

    return Variable(name, shape, dtype.name, load)
