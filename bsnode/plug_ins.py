"""Algorithms named as `file.py:Class`. Only a user's own processes call this, never a server."""

import hashlib
import sys
import traceback
import types
from pathlib import Path

from pydantic import ValidationError

from bsnode.algorithms import FROM_FILES, Algorithm, Beamformer
from bsnode.errors import InputError
from bsnode.options import describe_validation_error

_digests: dict[str, str] = {}


def file_of(name: str) -> Path | None:
    return Path(name.rpartition(":")[0]) if ".py:" in name else None


def digest_of(name: str) -> str | None:
    if (path := file_of(name)) is None:
        return None
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def register(name: str, kind: type[Algorithm]) -> None:
    """As what the file holds now."""
    FROM_FILES[name], _digests[name] = kind, digest_of(name) or ""


def load(name: str) -> None:
    """Again whenever the file has changed. Any other kind of name needs no loading."""
    path, digest = file_of(name), digest_of(name)
    if path is None or _digests.get(name) == digest:
        return
    module = types.ModuleType(f"rzf_plug_in_{digest}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for the modules beside it
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)
        ]
        where = f", line {lines[-1]}" if lines else ""
        words = describe_validation_error(error) if isinstance(error, ValidationError) else error
        raise InputError(f"{path.name}{where}: {type(error).__name__}: {words}") from None
    kinds = {
        key: value
        for key, value in vars(module).items()
        if isinstance(value, type)
        and issubclass(value, Algorithm)
        and value not in (Algorithm, Beamformer)
    }
    if (wanted := name.rpartition(":")[2]) not in kinds:
        raise InputError(
            f"{path.name} has no subclass of Algorithm named {wanted}; it has "
            f"{', '.join(kinds) or 'none'}"
        )
    register(name, kinds[wanted])
