"""MATLAB's formats up to v7."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from bsnode.errors import InputError, TooLargeError
from orchestrator.scenario.files.variable import MOST_CELLS, Values, Variable, numeric, stack_blocks
from orchestrator.scenario.network import check_size

MOST_BYTES = 1 << 31  # of one variable, unpacked: MATLAB's own limit for this format
LISTED_STRUCT_BYTES = 1 << 28  # a struct must be loaded to list its fields
_COMPRESSED = 15
_NOT_NUMBERS = ("char", "struct", "function", "object", "opaque", "unknown")


def v5_variables(path: Path) -> list[Variable]:
    sizes = list(_unpacked_sizes(path))
    if max(sizes, default=0) > MOST_BYTES:
        raise TooLargeError(f"{path.name} has a variable of over 2 GiB; use a smaller part")
    found: list[Variable] = []
    for (name, shape, kind), size in zip(io.whosmat(path, appendmat=False), sizes, strict=True):
        if kind == "struct" and shape == (1, 1) and size <= LISTED_STRUCT_BYTES:
            found += _fields(name, _read(path, name))
        elif kind == "cell" and np.prod(shape, dtype=float) > MOST_CELLS:
            raise TooLargeError(f"{name} has over {MOST_CELLS} cells")
        elif kind not in _NOT_NUMBERS and not name.startswith("__"):
            found.append(Variable(name, shape, kind, partial(_load, path, name), matlab=True))
    return found


def _unpacked_sizes(path: Path) -> Iterator[int]:
    """The bytes that each variable declares. SciPy has no way to ask without loading."""
    end = path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
        while head := file.read(8):
            kind, size = tag.unpack(head)
            following = file.tell() + size
            if following > end:
                raise EOFError("it ends inside a variable")
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), 8))[1]
            yield size
            file.seek(following)


def _read(path: Path, name: str) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return io.loadmat(path, appendmat=False, variable_names=[name])[name]


def _load(path: Path, name: str) -> Values:
    return _values(_read(path, name))


def _values(value: Any) -> Values:
    if hasattr(value, "toarray"):
        check_size("a sparse matrix", *value.shape)
        value = value.toarray()
    if value.dtype != object:
        return Values(numeric(value))
    cells = list(value.ravel())
    if not all(isinstance(cell, np.ndarray) and cell.dtype.kind in "biufc" for cell in cells):
        raise InputError("the cells must hold numeric arrays")
    return stack_blocks(cells, value.shape)


def _fields(prefix: str, record: Any) -> Iterator[Variable]:
    for field in record.dtype.names or ():
        name, value = f"{prefix}.{field}", record[0, 0][field]
        if value.dtype.names:
            if value.shape == (1, 1):
                yield from _fields(name, value)
        elif value.dtype.kind in "biufcO":
            kind = "cell" if value.dtype == object else value.dtype.name
            yield Variable(name, value.shape, kind, partial(_values, value), matlab=True)
