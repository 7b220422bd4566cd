"""MATLAB's files up to v7, whose format is called Level 5. For v7.3, see `hdf5`.

SciPy parses the numbers, but it is handed one variable at a time, because a single object such as
a `table` would make it fail on the whole file. So this module walks the file itself.

The file is a header of 128 bytes, and then a data element for each variable. An element starts
with a tag of 8 bytes, which gives its type and size. It may be compressed, and then unpacks to
another element. Inside are further elements: the flags with the class, the shape, and the name.
MathWorks' "MAT-File Format" has the details.
"""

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
from orchestrator.readers.matlab_cells import (
    MatlabArray,
    MatlabCells,
    MatlabNode,
    NotNumeric,
    flatten,
)
from orchestrator.readers.variable import MOST_CELLS, Variable, unreadable_variable
from orchestrator.shapes import check_size

MOST_VARIABLE_BYTES = 1 << 31  # unpacked. This is MATLAB's own limit for the format
_FILE_HEADER_BYTES = 128
_TAG_BYTES = 8
_HEAD_BYTES = 4096  # enough of a variable to hold its class, shape and name
_FLAGS_START = 16  # in a variable: after its own tag, and the tag of its flags
_FLAGS_END = 24
_COMPRESSED_TYPE = 15
_OBJECT_CLASS = 17


class MatEntry(NamedTuple):
    """Where one variable lies in the file, and how it begins."""

    start: int
    stored_bytes: int  # with its tag
    unpacked_bytes: int  # as its tag declares. SciPy has no way to ask without loading
    head: bytes  # its first bytes, unpacked
    byte_order: str  # "<" or ">"


def v5_variables(path: Path) -> list[Variable]:
    """Return a file's variables. Cells and structs are read at once, and other arrays on demand."""
    variables: list[Variable] = []
    for entry in _entries(path):
        if entry.unpacked_bytes > MOST_VARIABLE_BYTES:
            raise TooLargeError(f"{path.name} has a variable of over 2 GiB; use a smaller part")
        variables += _variables_of_entry(path, entry)
    return variables


def _variables_of_entry(path: Path, entry: MatEntry) -> Iterator[Variable]:
    """Yield the variables in one MATLAB variable. A struct has one for each field."""
    (flags,) = struct.unpack_from(f"{entry.byte_order}I", entry.head, _FLAGS_START)
    if flags & 0xFF == _OBJECT_CLASS:
        name, _type_system, full_class = _texts_of_object(entry)
        yield from flatten(name, NotNumeric(full_class.rpartition(".")[2]))
        return

    ((name, shape, kind),) = whosmat(_file_with_only(path, entry.head))
    if name.startswith("__"):  # MATLAB's own data, such as its function workspace
        return
    if kind in ("char", "function", "object"):
        yield from flatten(name, NotNumeric(kind))
    elif kind in ("cell", "struct"):
        if np.prod(shape, dtype=float) > MOST_CELLS:
            raise TooLargeError(f"{name} has over {MOST_CELLS} cells")
        try:
            node = _as_node(_read(path, entry))
        except (TypeError, RecursionError):
            remedy = "save its arrays on their own"
            yield unreadable_variable(name, f"{kind} with objects in it", remedy)
        else:
            yield from flatten(name, node)
    else:
        yield from flatten(name, MatlabArray(shape, kind, partial(_load_array, path, entry)))


def _entries(path: Path) -> Iterator[MatEntry]:
    """Yield an entry for each variable, reading only its first bytes."""
    file_bytes = path.stat().st_size
    header = _file_header(path)
    # A v7.3 file gets here only if it was cut off before its HDF5 part.
    if file_bytes < _FILE_HEADER_BYTES or header.startswith(b"MATLAB 7.3"):
        raise EOFError("it ends inside its header")
    byte_order = "<" if header.endswith(b"IM") else ">"
    tag = struct.Struct(f"{byte_order}II")

    with path.open("rb") as file:
        start = _FILE_HEADER_BYTES
        while start < file_bytes:
            file.seek(start)
            head = file.read(_HEAD_BYTES)
            element_type, data_bytes = tag.unpack_from(head)
            stored_bytes = _TAG_BYTES + data_bytes
            if start + stored_bytes > file_bytes:
                raise EOFError("it ends inside a variable")
            head = head[:stored_bytes]
            if element_type == _COMPRESSED_TYPE:
                head = zlib.decompressobj().decompress(head[_TAG_BYTES:], _HEAD_BYTES)
            _, unpacked_bytes = tag.unpack_from(head)
            head = head[: _TAG_BYTES + unpacked_bytes]
            yield MatEntry(start, stored_bytes, unpacked_bytes, head, byte_order)
            start += stored_bytes


def _texts_of_object(entry: MatEntry) -> list[str]:
    """Return an object's name, type system and class, which are the elements after its flags."""
    texts = []
    offset = _FLAGS_END
    for _ in range(3):
        first_word, second_word = struct.unpack_from(f"{entry.byte_order}II", entry.head, offset)
        if first_word >> 16:
            # A small element has its size in the first word, and its data in place of the second.
            size = first_word >> 16
            start = offset + 4
            offset += _TAG_BYTES
        else:
            size = second_word
            start = offset + _TAG_BYTES
            padding = -size % 8
            offset = start + size + padding
        texts.append(entry.head[start : start + size].decode(errors="replace"))
    return texts


def _file_header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_FILE_HEADER_BYTES)


def _file_with_only(path: Path, element: bytes) -> Any:
    """Return a file in memory that has this file's header, and one variable."""
    return io.BytesIO(_file_header(path) + element)


def _read(path: Path, entry: MatEntry) -> Any:
    """Return one variable as SciPy's `loadmat` gives it."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        file.seek(entry.start)
        contents = loadmat(_file_with_only(path, file.read(entry.stored_bytes)))
    return next(value for name, value in contents.items() if not name.startswith("__"))


def _load_array(path: Path, entry: MatEntry) -> Array:
    return _as_dense(_read(path, entry))


def _as_dense(value: Any) -> Array:
    if hasattr(value, "toarray"):
        check_size("a sparse matrix", *value.shape)
        value = value.toarray()
    return np.asarray(value)


def _as_node(value: Any) -> MatlabNode:
    """Return a value from `loadmat`, with all that is inside it, as a tree of nodes."""
    if isinstance(value, MatlabOpaque):
        return NotNumeric(_class_of_opaque(value))
    if isinstance(value, MatlabObject | MatlabFunction) or not hasattr(value, "dtype"):
        return NotNumeric(getattr(value, "classname", None) or "object")

    fields = value.dtype.names
    if fields:
        structs = []
        for record in value.ravel():
            structs.append({field: _as_node(record[field]) for field in fields})
        if len(structs) == 1:
            return structs[0]
        return MatlabCells(value.shape, structs)
    if value.dtype == object:
        return MatlabCells(value.shape, [_as_node(item) for item in value.ravel()])
    if value.dtype.kind not in "biufc":
        return NotNumeric("char")
    return MatlabArray(value.shape, value.dtype.name, partial(_as_dense, value))


def _class_of_opaque(value: MatlabOpaque) -> str:
    """Return the class of an object that SciPy left unparsed. It is the last word in its record."""
    words = []
    for item in value.item():
        text = item.decode() if isinstance(item, bytes) else item
        if isinstance(text, str):
            words += re.findall(r"[\w.]+", text)
    if not words:
        return "object"
    full_class: str = words[-1]
    return full_class.rpartition(".")[2]
