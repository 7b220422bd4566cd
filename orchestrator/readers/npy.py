"""NumPy's .npy and .npz files. Pickled objects are never loaded, since they can run code."""

import contextlib
import dataclasses
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from bsnode.errors import InputError
from orchestrator.readers.variable import WIDEST_NUMBER_BYTES, Slices, Values, Variable, as_numeric

_MOST_ARRAYS = 1000  # any further ones in an .npz file are ignored

_FileOpener = Callable[[], contextlib.AbstractContextManager[IO[bytes]]]


def npy_variables(path: Path) -> list[Variable]:
    """Return the one array of an .npy file, under the name "array"."""
    variable = _read_header("array", lambda: path.open("rb"))
    if variable.kind.startswith(("complex", "float", "int")):
        variable = dataclasses.replace(variable, load_slice=partial(_load_slice, path))
    return [variable]


def npz_variables(path: Path) -> list[Variable]:
    """Return the arrays of an .npz file, which is a zip archive of .npy files."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if member.endswith(".npy")]
    if not members:
        raise InputError(f"{path.name} holds no .npy arrays; save it as .npz, .mat, .xlsx or CSV")
    return [
        _read_header(member.removesuffix(".npy"), partial(_open_member, path, member))
        for member in members[:_MOST_ARRAYS]
    ]


def _read_header(name: str, open_file: _FileOpener) -> Variable:
    """Return the variable in the .npy data that `open_file` opens. Loading opens it again."""
    with open_file() as file:
        if npy_format.read_magic(file) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(file)

    def load() -> Values:
        if dtype.hasobject:
            raise InputError(f"{name} holds pickled objects, which can run code; save plain arrays")
        if dtype.itemsize > WIDEST_NUMBER_BYTES:
            raise InputError(f"{name} holds {dtype.name} values, not numbers")
        with open_file() as file:
            return Values(as_numeric(npy_format.read_array(file, allow_pickle=False)))

    return Variable(name, shape, dtype.name, load)


def _load_slice(path: Path, slices: Slices) -> Values:
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    return Values(as_numeric(np.array(mapped[slices])))


@contextlib.contextmanager
def _open_member(path: Path, member: str) -> Iterator[IO[bytes]]:
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        yield file
