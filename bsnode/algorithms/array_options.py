"""The format in which a scheme's option travels if it is an array, or a dict of arrays.

It is the content of a NumPy file: .npy for one array, and .npz for a dict. Only numbers are read
from it, and never pickled objects, so it can run no code.
"""

import io
import zipfile
from functools import lru_cache

import numpy as np
from numpy.lib import format as npy_format

from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.limits import MAX_OPTION_BYTES

Arrays = Array | dict[str, Array]
NUMBER_KINDS = "biufc"  # NumPy's letters for truth values, whole, real and complex numbers


def pack(value: Arrays) -> bytes:
    """Return the content of a file with these arrays. Equal arrays give equal bytes."""
    file = io.BytesIO()
    if not isinstance(value, dict):
        np.save(file, value, allow_pickle=False)
        return file.getvalue()
    # `np.savez` would take an array with the name "file" for its own argument.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in value.items():
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), pack(array))
    return file.getvalue()


def unpack(content: bytes) -> Arrays:
    """Return the arrays in a file's content, or raise `InputError`.

    They are read-only, because the stations of one process share them.
    """
    value = _read_once(content)
    if isinstance(value, dict):
        return dict(value)
    return value


def check_size(size_bytes: int) -> None:
    """Raise `InputError` if an option of this size is too large to send to every daemon."""
    if size_bytes > MAX_OPTION_BYTES:
        raise InputError(
            f"it has more than {MAX_OPTION_BYTES >> 20} MiB, and every daemon gets a copy; "
            "give only the arrays that stations need"
        )


@lru_cache(maxsize=4)
def _read_once(content: bytes) -> Arrays:
    check_size(len(content))
    try:
        if content.startswith(npy_format.MAGIC_PREFIX):
            return _read_npy(content)
        return _read_npz(content)
    except InputError:
        raise
    except Exception:  # NumPy and zipfile have many exceptions for a damaged file
        raise InputError(
            "it is no whole .npy or .npz file of numbers; save plain arrays with np.save or "
            "np.savez, and a dict as np.savez(file, **arrays)"
        ) from None


def _read_npz(content: bytes) -> dict[str, Array]:
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        check_size(sum(member.file_size for member in members))  # they may be compressed
        for member in members:
            with archive.open(member) as file:
                npy_content = file.read(member.file_size)
            arrays[member.filename.removesuffix(".npy")] = _read_npy(npy_content)
    return arrays


def _read_npy(content: bytes) -> Array:
    array: Array = npy_format.read_array(io.BytesIO(content), allow_pickle=False)
    if array.dtype.kind not in NUMBER_KINDS:
        raise InputError(f"it holds values of type {array.dtype.name}; give only numbers")
    array.flags.writeable = False
    return array
