"""Loads plug-ins: algorithms of the user's own, named as `file.py:Class`.

Loading runs the file. So only a user's own processes load plug-ins, and never a server that takes
orders from others. A loaded class goes into `bsnode.algorithms.FROM_FILES`, under its whole name.
"""

import hashlib
import sys
import traceback
import types
from pathlib import Path

from pydantic import ValidationError

from bsnode.algorithms import FROM_FILES, Algorithm, Beamformer
from bsnode.errors import InputError
from bsnode.options import describe_validation_error

# For each loaded plug-in's name, the digest that its file had when it was loaded.
_loaded_digests: dict[str, str] = {}


def file_of(name: str) -> Path | None:
    """Return the file in an algorithm's name `file.py:Class`, or None for any other name."""
    if ".py:" not in name:
        return None
    file_name, _, _ = name.rpartition(":")
    return Path(file_name)


def digest_of(name: str) -> str | None:
    """Return the SHA-256 of a plug-in's file as it is on disk, or None if the name has no file."""
    path = file_of(name)
    if path is None:
        return None
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def register(name: str, algorithm: type[Algorithm]) -> None:
    """Make `name` stand for this class, until the name's file changes and is loaded again."""
    digest = digest_of(name)
    FROM_FILES[name] = algorithm
    _loaded_digests[name] = digest or ""


def load(name: str) -> None:
    """Run a plug-in's file and register its class, or raise `InputError`.

    Nothing is done if the name has no file, or if the file is as it was when last loaded.
    """
    path = file_of(name)
    digest = digest_of(name)
    if path is None or _loaded_digests.get(name) == digest:
        return

    module = _run_file(path, module_name=f"rzf_plug_in_{digest}")
    algorithms = _algorithms_in(module)
    _, _, class_name = name.rpartition(":")
    if class_name not in algorithms:
        raise InputError(
            f"{path.name} has no subclass of Algorithm named {class_name}; it has "
            f"{', '.join(algorithms) or 'none'}"
        )
    register(name, algorithms[class_name])


def _run_file(path: Path, module_name: str) -> types.ModuleType:
    """Run a file as a new module. Any exception becomes an `InputError` that names its line."""
    module = types.ModuleType(module_name)
    module.__file__ = str(path)
    sys.modules[module_name] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import the modules beside it
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise InputError(_describe_failure(error, path)) from None
    return module


def _describe_failure(error: Exception, path: Path) -> str:
    """Return an exception in one line, with the innermost line of `path` that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    line_numbers = [frame.lineno for frame in frames if frame.filename == str(path)]
    place = path.name
    if line_numbers:
        place += f", line {line_numbers[-1]}"

    reason = describe_validation_error(error) if isinstance(error, ValidationError) else error
    return f"{place}: {type(error).__name__}: {reason}"


def _algorithms_in(module: types.ModuleType) -> dict[str, type[Algorithm]]:
    """Return a module's subclasses of `Algorithm` by name, without the two base classes."""
    algorithms = {}
    for name, value in vars(module).items():
        if not isinstance(value, type) or value in (Algorithm, Beamformer):
            continue
        if issubclass(value, Algorithm):
            algorithms[name] = value
    return algorithms
