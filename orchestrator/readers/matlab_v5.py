"""MATLAB's formats up to v7. SciPy is handed one variable at a time, since an object trips it."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from bsnode.algorithms.linalg import Array
from bsnode.errors import TooLargeError
from orchestrator.readers.matlab_cells import MatlabArray, MatlabCells, Node, NotNumeric, flatten
from orchestrator.readers.variable import MOST_CELLS, Variable, unreadable_variable
from orchestrator.shapes import check_size

MOST_BYTES = 1 << 31  # of one variable, unpacked: MATLAB's own limit for this format
_COMPRESSED, _OBJECT = 15, 17
_HEAD = 4096  # bytes of a variable that hold its class, shape and name


class MatEntry(NamedTuple):
    start: int
    length: int  # in the file
    unpacked: int  # as it declares. SciPy has no way to ask without loading
    head: bytes  # unpacked
    order: str


def v5_variables(path: Path) -> list[Variable]:
    found: list[Variable] = []
    for entry in _entries(path):
        if entry.unpacked > MOST_BYTES:
            raise TooLargeError(f"{path.name} has a variable of over 2 GiB; use a smaller part")
        if struct.unpack_from(f"{entry.order}I", entry.head, 16)[0] & 0xFF == _OBJECT:
            name, _, kind = [*_texts(entry), "", "", "object"][:3]
            found += flatten(name, NotNumeric(kind.rpartition(".")[2]))
            continue
        ((name, shape, kind),) = whosmat(_alone(path, entry.head))
        if name.startswith("__"):
            continue
        node: Node = MatlabArray(shape, kind, partial(_load, path, entry))
        if kind in ("cell", "struct"):
            if np.prod(shape, dtype=float) > MOST_CELLS:
                raise TooLargeError(f"{name} has over {MOST_CELLS} cells")
            try:
                node = _node(_read(path, entry))
            except (TypeError, RecursionError):
                found.append(
                    unreadable_variable(
                        name, f"{kind} with objects in it", "save its arrays on their own"
                    )
                )
                continue
        elif kind in ("char", "function", "object"):
            node = NotNumeric(kind)
        found += flatten(name, node)
    return found


def _entries(path: Path) -> Iterator[MatEntry]:
    end, order = path.stat().st_size, "<" if _file_head(path)[126:] == b"IM" else ">"
    if end < 128 or _file_head(path).startswith(b"MATLAB 7.3"):
        raise EOFError("it ends inside its header")
    with path.open("rb") as file:
        start = 128
        while start < end:
            file.seek(start)
            head = file.read(_HEAD)
            kind, size = struct.unpack_from(f"{order}II", head)
            if start + 8 + size > end:
                raise EOFError("it ends inside a variable")
            head = head[: 8 + size]
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(head[8:], _HEAD)
            unpacked = struct.unpack_from(f"{order}II", head)[1]
            yield MatEntry(start, 8 + size, unpacked, head[: 8 + unpacked], order)
            start += 8 + size


def _texts(entry: MatEntry) -> Iterator[str]:
    """An object's name, type system and class, which follow its flags."""
    at = 24
    for _ in range(3):
        word, size = struct.unpack_from(f"{entry.order}II", entry.head, at)
        start, size, at = (
            (at + 4, word >> 16, at + 8)
            if word >> 16
            else (at + 8, size, at + 8 + -(-size // 8) * 8)
        )
        yield entry.head[start : start + size].decode(errors="replace")


def _file_head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(128)


def _alone(path: Path, variable: bytes) -> Any:
    """A file with this variable and no other."""
    return io.BytesIO(_file_head(path) + variable)


def _read(path: Path, entry: MatEntry) -> Any:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        file.seek(entry.start)
        contents = loadmat(_alone(path, file.read(entry.length)))
    return next(value for name, value in contents.items() if not name.startswith("__"))


def _load(path: Path, entry: MatEntry) -> Array:
    return _dense(_read(path, entry))


def _dense(value: Any) -> Array:
    if hasattr(value, "toarray"):
        check_size("a sparse matrix", *value.shape)
        value = value.toarray()
    return np.asarray(value)


def _node(value: Any) -> Node:
    if isinstance(value, MatlabOpaque):
        words = re.findall(
            r"[\w.]+",
            " ".join(
                v.decode() if isinstance(v, bytes) else v
                for v in value.item()
                if isinstance(v, bytes | str)
            ),
        )
        return NotNumeric(words[-1].rpartition(".")[2] if words else "object")
    if isinstance(value, MatlabObject | MatlabFunction) or not hasattr(value, "dtype"):
        return NotNumeric(getattr(value, "classname", None) or "object")
    if names := value.dtype.names:
        records = [{name: _node(record[name]) for name in names} for record in value.ravel()]
        return records[0] if len(records) == 1 else MatlabCells(value.shape, records)
    if value.dtype == object:
        return MatlabCells(value.shape, list(map(_node, value.ravel())))
    if value.dtype.kind not in "biufc":
        return NotNumeric("char")
    return MatlabArray(value.shape, value.dtype.name, partial(_dense, value))
