"""Turns an algorithm that was passed as a class into a name that other processes can load.

Daemons and workers load a user's algorithm by a name of the form `file.py:Class`, which runs that
file. This process goes on with the class itself, so the file must give just that class:

- It is the file of the class's own module, if running that again gives the same class.
- Else it is a temporary file that builds a copy, which `class_writer` writes.
- If some of the class cannot be copied, other processes import what comes from the user's modules.
  They may then get something else than this process has, and a run says so.
- If that does not help either, the class can run only in this process, and others are refused it.
"""

import contextlib
import itertools
import re
import sys
from pathlib import Path
from typing import Any

from bsnode import plug_ins
from bsnode.algorithms import ALGORITHMS, Algorithm
from bsnode.errors import InputError
from bsnode.plug_in_modules import PREFIX
from bsnode.plug_in_usage import is_library
from orchestrator.api.class_writer import ClassFile, CopyError, write_class
from orchestrator.options.schemes import short_name
from orchestrator.runs import session_files

CHECKSUM_DIGITS = 16  # in a temporary file's name
_TEMPORARY_NAME = re.compile(r"(class_[0-9a-f]{12,}|uncopied_\d+)\.py")

# These two have what could not be copied, by the name of its class.
_imported_anew: dict[str, str] = {}  # other processes get the class from the user's modules
_only_here: dict[str, str] = {}  # other processes cannot get the class at all
_numbers = itertools.count()


def name_for(scheme: Any) -> str:
    """Return the name of an algorithm's class: a registered one, or else `file.py:Class`."""
    if not (isinstance(scheme, type) and issubclass(scheme, Algorithm)):
        raise InputError(f"{scheme!r} is no subclass of bsnode.algorithms.Algorithm")
    for name, registered in ALGORITHMS.items():
        if registered is scheme:
            return name

    try:
        copy = write_class(scheme)
    except CopyError as error:
        return _name_without_a_copy(scheme, obstacle=str(error))
    own_name = _name_in_own_file(scheme)
    if own_name and _file_gives(own_name, copy):
        name = own_name
        _imported_anew.pop(name, None)
    else:
        name = _name_in_temporary_file(scheme, copy)
    plug_ins.register(name, scheme, copy.unseen)
    return name


def forget_class(name: str) -> None:
    """Let a name stand for its file again, since a class that was passed may have changed."""
    if name not in _only_here:
        plug_ins.unregister(name)
        _imported_anew.pop(name, None)


def check_file_is_kept(name: str) -> None:
    """Raise `InputError` if the name is that of a class whose temporary file has gone."""
    path = plug_ins.file_of(name)
    if (
        path
        and name not in _only_here
        and _TEMPORARY_NAME.fullmatch(path.name)
        and not path.exists()
    ):
        raise InputError(
            f"{short_name(name)} was a class in a script or notebook that has ended; run that "
            "again, or put the class in a file and name it as file.py:Class"
        )


def check_others_can_load(name: str) -> None:
    """Raise `InputError` if the name is that of a class which can run only in this process."""
    if name in _only_here:
        raise InputError(
            f"{short_name(name)} cannot go to daemons or workers: it uses {_only_here[name]}. Make "
            "that within the class's methods, or give it as an option with array=True; or put the "
            "class in a file, and name it as file.py:Class"
        )


def warnings_for_other_processes(name: str) -> list[str]:
    """Return a sentence if daemons and workers may get another class than this process has."""
    if name not in _imported_anew:
        return []
    return [
        f"{short_name(name)} uses {_imported_anew[name]}. So daemons and workers imported your "
        "modules from their files, without any change that you have made in memory."
    ]


def _name_without_a_copy(scheme: type[Algorithm], obstacle: str) -> str:
    try:
        copy = write_class(scheme, imports_modules=True)
    except CopyError as error:
        name = f"{session_files.folder()}/uncopied_{next(_numbers)}.py:{scheme.__name__}"
        _only_here[name] = str(error)
        plug_ins.register(name, scheme, unseen={str(error)})
        return name
    name = _name_in_own_file(scheme) or _name_in_temporary_file(scheme, copy)
    _imported_anew[name] = obstacle
    plug_ins.register(name, scheme, copy.unseen | {obstacle})
    return name


def _name_in_own_file(scheme: type[Algorithm]) -> str | None:
    """Return `file.py:Class` for a class at the top of a module whose file can be run alone.

    That is not so for the main script, whose work must not be repeated, nor within a package.
    """
    module = sys.modules.get(scheme.__module__)
    if module is None or module.__name__ == "__main__" or module.__name__.startswith(PREFIX):
        return None
    file_name = getattr(module, "__file__", None) or ""
    if module.__package__ or not file_name.endswith(".py") or is_library(Path(file_name)):
        return None
    if getattr(module, scheme.__qualname__, None) is not scheme:
        return None
    return f"{Path(file_name).absolute()}:{scheme.__name__}"


def _file_gives(name: str, copy: ClassFile) -> bool:
    """Return whether loading a name gives the same class as that of which this is a copy."""
    with contextlib.suppress(InputError, CopyError):
        return write_class(plug_ins.class_in_file(name)).checksum == copy.checksum
    return False


def _name_in_temporary_file(scheme: type[Algorithm], copy: ClassFile) -> str:
    path = session_files.keep(f"class_{copy.checksum[:CHECKSUM_DIGITS]}.py", copy.text.encode())
    return f"{path}:{scheme.__name__}"
