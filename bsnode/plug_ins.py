"""Loads plug-ins: algorithms of the user's own, named as `file.py:Class` or installed.

Loading runs the file. So only a user's own processes load plug-ins, and never a server that takes
orders from others. A loaded class goes into `bsnode.algorithms.FROM_FILES`, under its whole name.

A process may outlive many versions of a plug-in. So each is loaded again as soon as any file that
it has used is changed. `plug_in_usage` finds those files, and `plug_in_modules` renews its imports.
"""

import functools
import importlib
import sys
import threading
import traceback
import types
from collections.abc import Iterable, Iterator
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from bsnode.algorithms import (
    ALGORITHMS,
    ENTRY_POINT_GROUP,
    FROM_FILES,
    Algorithm,
    Beamformer,
    is_built_in,
)
from bsnode.errors import InputError
from bsnode.options import describe_validation_error
from bsnode.plug_in_modules import PlugInModules
from bsnode.plug_in_usage import Usage, changed_files, watch


class _PlugIn(NamedTuple):
    """A plug-in's class, and the files that it has used."""

    scheme: type[Algorithm]
    usage: Usage


_loaded: dict[str, _PlugIn] = {}  # from their files, by name
_registered: dict[str, _PlugIn] = {}  # classes that the user passed, which take the place of those
_LOADING = threading.RLock()  # a Dask worker may have several threads


def file_of(name: str) -> Path | None:
    """Return the file in an algorithm's name `file.py:Class`, or None for any other name."""
    if ".py:" not in name:
        return None
    file_name, _, _ = name.rpartition(":")
    return Path(file_name)


def load(name: str, for_a_run: bool = False) -> None:
    """Make a plug-in's name stand for its class as its files are now, or raise `InputError`.

    Nothing is done for any other name. If a plug-in may use more than its files tell, it is loaded
    anew `for_a_run`, in case it keeps what it has read.
    """
    if name in _registered or (name in ALGORITHMS and is_built_in(name)):
        return
    with _LOADING:
        if for_a_run and name in _loaded and _loaded[name].usage.unseen:
            del _loaded[name]
        if name in _loaded or file_of(name) or _entry_point_of(name):
            FROM_FILES[name] = class_in_file(name)


def class_in_file(name: str) -> type[Algorithm]:
    """Return the class that a plug-in's files give as they are now, or raise `InputError`."""
    with _LOADING:
        if name in _loaded and not changed_files(_loaded[name].usage.files):
            return _loaded[name].scheme
        importlib.invalidate_caches()  # or a module that was written just now might not be found
        path = file_of(name)
        _loaded[name] = _load_file(path, name) if path else _load_installed(name)
        return _loaded[name].scheme


def register(name: str, scheme: type[Algorithm], unseen: Iterable[str]) -> None:
    """Make `name` stand for this very class in this process, until `unregister` is called."""
    usage = Usage()
    usage.unseen.update(unseen)
    if name in _loaded and not changed_files(_loaded[name].usage.files):
        usage.files.update(_loaded[name].usage.files)
    watch(_code_of_methods(scheme), usage)
    _registered[name] = _PlugIn(scheme, usage)
    FROM_FILES[name] = scheme


def unregister(name: str) -> None:
    """Let the next `load` of this name go by its file."""
    _registered.pop(name, None)


def usage_of(name: str) -> Usage | None:
    """Return what a plug-in has used in this process, or None if it did not come through here."""
    plug_in = _registered.get(name) or _loaded.get(name)
    return plug_in.usage if plug_in else None


def _load_file(path: Path, name: str) -> _PlugIn:
    """Run a plug-in's file. Any exception becomes an `InputError` that names its line."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for a library that imports one of its modules by name
    modules = PlugInModules(path.parent)
    try:
        module = modules.run_file(path)
    except Exception as error:
        raise InputError(_describe_failure(error, path)) from None
    if hasattr(module, "__unseen__"):  # it is the copy of a class, and its name is its checksum
        del modules.usage.files[str(path)]
        modules.usage.unseen.update(module.__unseen__)

    algorithms = _algorithms_in(module)
    _, _, class_name = name.rpartition(":")
    if class_name not in algorithms:
        raise InputError(
            f"{path.name} has no subclass of Algorithm named {class_name}; it has "
            f"{', '.join(algorithms) or 'none'}"
        )
    return _PlugIn(algorithms[class_name], modules.usage)


def _load_installed(name: str) -> _PlugIn:
    entry_point = _entry_point_of(name)
    if entry_point is None:
        raise InputError(f"the algorithm {name} is no longer installed")
    try:
        modules = PlugInModules(None, package=entry_point.module.partition(".")[0])
        found: object = modules.import_module(entry_point.module)
        for part in entry_point.attr.split("."):
            found = getattr(found, part)
    except Exception as error:
        raise InputError(f"the installed algorithm {name} does not load: {error!r}") from None
    if not (isinstance(found, type) and issubclass(found, Algorithm)):
        raise InputError(f"the installed algorithm {name} is no subclass of Algorithm")
    return _PlugIn(found, modules.usage)


def _entry_point_of(name: str) -> EntryPoint | None:
    return next(iter(entry_points(group=ENTRY_POINT_GROUP, name=name)), None)


def _code_of_methods(scheme: type[Algorithm]) -> Iterator[types.CodeType]:
    """Yield the code of a class's methods, without those that it inherits from ours."""
    for base in scheme.__mro__:
        if base.__module__.startswith("bsnode."):
            continue
        for member in vars(base).values():
            method = member
            if isinstance(member, functools.cached_property):
                method = member.func
            elif isinstance(member, property):
                method = member.fget
            while hasattr(method, "__wrapped__"):
                method = method.__wrapped__
            if isinstance(method, types.FunctionType):
                yield method.__code__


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
