"""NumPy's files."""

import contextlib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from bsnode.errors import InputError
from orchestrator.readers.variable import (
    Values,
    Variable,
    as_numeric,
)


def _mapped(path: Path, index: tuple[slice, ...]) -> Values:
    return Values(as_numeric(np.array(np.load(path, "r", allow_pickle=False)[index])))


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
            return Values(as_numeric(formats.read_array(file, allow_pickle=False)))

    return Variable(name, shape, dtype.name, load)
