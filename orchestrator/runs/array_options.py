"""A scheme's options that are arrays, such as trained weights, from the user to the stations.

A spec holds only plain values. So for an option that is declared with `array=True`, its `params`
have a *reference*, which is one of these texts:

    /home/me/weights.npz    a file, by its absolute path
    array:3fa2c1d0e5b7      arrays that were given in memory, by the start of their checksum
    upload:HASH/NAME        a file in a store, which is all that a server's client may name

A run reads each file once. Its stations get that content in place of the reference, and its
result has the content's checksum in `inputs`, as `params.NAME`.
"""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bsnode import algorithms
from bsnode.algorithms import array_options as array_format
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError
from bsnode.options import Method
from orchestrator.options.schemes import is_installed
from orchestrator.readers.loading import explain_read_errors
from orchestrator.readers.sources import UPLOAD_PREFIX
from orchestrator.results.uploads import Uploads
from orchestrator.runs import session_files

AnyMethod = TypeVar("AnyMethod", bound=Method)

CHECKSUM_DIGITS = 12  # in a reference to arrays in memory
_IN_MEMORY = re.compile(r"array:(?P<checksum>[0-9a-f]{12})")
_admitted_uploads: dict[str, Path] = {}  # by reference, for a server's studies, which have no store


def holds_arrays(value: Any) -> bool:
    """Return whether a value is a list, a dict, a path, or an array or tensor with an axis."""
    return isinstance(value, list | tuple | Mapping | Path) or getattr(value, "ndim", 0) > 0


def reference_to(option: str, value: Any, folder: Path) -> str:
    """Return the reference for what a user gave. A relative path starts in `folder`."""
    if isinstance(value, str) and (is_in_memory(value) or value.startswith(UPLOAD_PREFIX)):
        return value
    if isinstance(value, str | Path):
        return str((folder / Path(value).expanduser()).absolute())

    if isinstance(value, Mapping):
        arrays = {str(key): _as_array(f"{option}[{key!r}]", item) for key, item in value.items()}
        return keep(array_format.pack(arrays))
    return keep(array_format.pack(_as_array(option, value)))


def _as_array(name: str, value: Any) -> Array:
    """Return a list, an array or a CPU tensor as an array, with the type of number that it has."""
    remedy = "give one array of numbers, a dict of such arrays, or an .npy or .npz file"
    if hasattr(value, "detach"):  # PyTorch
        value = value.detach().resolve_conj()
    try:
        array = np.asarray(value)
    except (TypeError, RuntimeError, ValueError) as error:
        raise InputError(f"the option {name} is no array ({error}); {remedy}") from None
    if array.dtype.kind not in array_format.NUMBER_KINDS:
        raise InputError(f"the option {name} holds more than numbers; {remedy}")
    return array


def keep(content: bytes) -> str:
    """Keep the content of a file of arrays until this process ends, and return its reference."""
    checksum = hashlib.sha256(content).hexdigest()[:CHECKSUM_DIGITS]
    session_files.keep(checksum, content)
    return f"array:{checksum}"


def is_in_memory(value: Any) -> bool:
    """Return whether a value is a reference to arrays that were given in memory."""
    return isinstance(value, str) and _IN_MEMORY.fullmatch(value) is not None


def references_in(method: Method) -> dict[str, str]:
    """Return the reference of each of the scheme's options that is given as arrays."""
    if not method.params:
        return {}
    if not is_installed(method.algorithm):  # it may be on a server
        return {name: str(value) for name, value in method.params.items() if is_in_memory(value)}
    declared = algorithms.declared_contract(method.algorithm).options
    references = {}
    for name, value in method.params.items():
        if name in declared and declared[name].array:
            references[name] = str(value)
    return references


def admit_from_client(algorithm: str, params: Mapping[str, Any], uploads: Uploads) -> None:
    """Raise `InputError` unless a server's client has named an upload for each array option."""
    for name, option in algorithms.declared_contract(algorithm).options.items():
        if name not in params:
            continue
        value = str(params[name])
        if option.array:
            _admitted_uploads[value] = uploads.path(value)
        elif value.startswith(UPLOAD_PREFIX):
            raise takes_no_arrays_error(name)


def takes_no_arrays_error(option: str) -> InputError:
    """Return the error for arrays that were given to an option of another kind."""
    return InputError(
        f"the option {option} takes one number or text; a scheme of your own takes arrays or a "
        "file of them if it declares Option(None, array=True)"
    )


def path_of(option: str, reference: str, uploads: Uploads | None) -> Path:
    """Return the file that a reference stands for."""
    in_memory = _IN_MEMORY.fullmatch(reference)
    if in_memory:
        path = session_files.folder() / in_memory["checksum"]
        if not path.exists():
            raise InputError(
                f"the option {option} was an array in the memory of another Python process; give "
                "it again, and next time as a file, or with store=True"
            )
        return path
    if not reference.startswith(UPLOAD_PREFIX):
        return Path(reference)
    if uploads:
        return uploads.path(reference)
    if reference in _admitted_uploads:
        return _admitted_uploads[reference]
    raise InputError(f"{reference} is kept in a store; run with the store turned on")


def read(option: str, reference: str, uploads: Uploads | None) -> bytes:
    """Return the content that a reference stands for, or raise `InputError` if it is no arrays."""
    path = path_of(option, reference, uploads)
    if not path.is_file():
        raise InputError(f"the option {option} takes an .npy or .npz file, and {path} is no file")
    try:
        with explain_read_errors(path):
            array_format.check_size(path.stat().st_size)
            content = path.read_bytes()
        array_format.unpack(content)
    except InputError as error:
        raise InputError(f"cannot use {reference} as the option {option}: {error}") from None
    return content


def with_contents(method: AnyMethod, uploads: Uploads | None) -> AnyMethod:
    """Return the options as stations need them, with its file's content for each reference."""
    references = references_in(method)
    contents = {name: read(name, reference, uploads) for name, reference in references.items()}
    return with_params(method, contents)


def with_params(method: AnyMethod, params: Mapping[str, Any]) -> AnyMethod:
    """Return the options with other values for these of the scheme's own."""
    if not params:
        return method
    return method.model_copy(update={"params": method.params | dict(params)})


def checksums(method: Method) -> dict[str, str]:
    """Return the SHA-256 of each content that `with_contents` has put in, by `params.NAME`."""
    return {
        f"params.{name}": hashlib.sha256(value).hexdigest()
        for name, value in method.params.items()
        if isinstance(value, bytes)
    }


def with_recorded_contents(
    method: AnyMethod, uploads: Uploads | None, recorded: Mapping[str, str]
) -> AnyMethod:
    """Return `with_contents`, or raise `InputError` if a file is not as a run has `recorded`."""
    filled = with_contents(method, uploads)
    for key, checksum in checksums(filled).items():
        if recorded.get(key, checksum) != checksum:
            reference = method.params[key.removeprefix("params.")]
            raise InputError(f"{reference!s} has changed since that run; use `rzf run` for it")
    return filled
