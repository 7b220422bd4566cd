"""Turns an algorithm that was passed as a class into a name that other processes can load.

The stations' processes (daemons) load a user's algorithm by a name of the form `file.py:Class`,
which runs that file. The file depends on where the class was defined:

- At the top level of an imported module outside any package: it is that module's own file.
- At the top level of a package's module, whose relative imports would fail if it were run alone:
  it is a temporary file that imports the class.
- Elsewhere, as in a function, a notebook or the main script (whose work must not be repeated): it
  is a temporary file with the class's source and, as far as `_define` can write it, what it uses.
"""

import ast
import atexit
import contextlib
import hashlib
import inspect
import linecache
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

from bsnode import plug_ins
from bsnode.algorithms import ALGORITHMS, Algorithm
from bsnode.errors import InputError

# For each name in a new file, the statement that defines it. They are in the order of the file.
Definitions = dict[str, str]


def name_for(scheme: Any) -> str:
    """Return the name of an algorithm's class: a registered one, or else `file.py:Class`."""
    if not (isinstance(scheme, type) and issubclass(scheme, Algorithm)):
        raise InputError(f"{scheme!r} is no subclass of bsnode.algorithms.Algorithm")
    for name, registered in ALGORITHMS.items():
        if registered is scheme:
            return name

    if _is_importable(scheme) and not sys.modules[scheme.__module__].__package__:
        path = Path(inspect.getfile(scheme))
    else:
        path = _write_file_for(scheme)
    name = f"{path.absolute()}:{scheme.__name__}"
    plug_ins.register(name, scheme)
    return name


def _write_file_for(scheme: type[Algorithm]) -> Path:
    """Write a file that defines the class, named for its content, and return its path."""
    definitions: Definitions = {}
    _define(scheme.__name__, scheme, definitions)
    text = "\n\n".join(["from __future__ import annotations", *definitions.values()]) + "\n"
    digest = hashlib.sha256(text.encode()).hexdigest()[:12]
    path = _temporary_folder() / f"class_{digest}.py"
    path.write_text(text, "utf-8")
    return path


@cache
def _temporary_folder() -> Path:
    """Return this process's folder for such files, which is removed when the process ends."""
    folder = tempfile.mkdtemp(prefix="rzf-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _is_importable(value: Any) -> bool:
    """Return whether another process would get this class or function by importing its name."""
    module = sys.modules.get(getattr(value, "__module__", ""))
    under_its_name = getattr(module, getattr(value, "__qualname__", ""), None)
    if under_its_name is not value:
        return False
    return hasattr(module, "__file__") and value.__module__ != "__main__"


def _define(name: str, value: Any, definitions: Definitions) -> None:
    """Add a statement that gives `name` this value, after those for all that it refers to.

    Modules, classes, functions and plain literals are written. Other data, such as a NumPy array,
    is left out, and a process that uses its name gets a `NameError`.
    """
    if name in definitions:
        return
    if inspect.ismodule(value):
        definitions[name] = f"import {value.__name__} as {name}"
    elif _is_importable(value):
        definitions[name] = f"from {value.__module__} import {value.__name__} as {name}"
    elif inspect.isclass(value) or inspect.isfunction(value):
        _define_from_source(name, value, definitions)
    elif isinstance(value, bool | int | float | complex | str | tuple | list | dict | None):
        # `literal_eval` raises if the value's text is no literal, as for `inf` or a list of arrays.
        with contextlib.suppress(ValueError, SyntaxError):
            definitions[name] = f"{name} = {ast.literal_eval(repr(value))!r}"


def _define_from_source(name: str, value: Any, definitions: Definitions) -> None:
    """Add the source of a class or function, after the definitions of the names that it uses."""
    # This placeholder stops `_define` from recursing forever if the source uses its own name.
    definitions[name] = ""
    scope = _scope_of(value)
    statement = _find_statement(value)
    if statement is None:
        return
    for node in ast.walk(statement):
        if isinstance(node, ast.Name) and node.id in scope:
            _define(node.id, scope[node.id], definitions)
    # A dict keeps the order of insertion, so inserting anew puts it after all that it needs.
    del definitions[name]
    definitions[name] = ast.unparse(statement)


def _functions_of(value: Any) -> list[FunctionType]:
    """Return a function itself, or a class's own methods, with static and class methods."""
    if inspect.isfunction(value):
        return [value]
    unwrapped = [getattr(member, "__func__", member) for member in vars(value).values()]
    return [member for member in unwrapped if inspect.isfunction(member)]


def _module_variables(value: Any) -> dict[str, Any]:
    return dict(getattr(sys.modules.get(value.__module__), "__dict__", {}))


def _scope_of(value: Any) -> dict[str, Any]:
    """Return all variables that the source of a class or function could refer to."""
    scope = _module_variables(value)
    for function in _functions_of(value):
        scope.update(function.__globals__)
        scope.update(inspect.getclosurevars(function).nonlocals)
    for base in getattr(value, "__bases__", ()):
        scope[base.__name__] = base
    return scope


def _find_statement(value: Any) -> ast.ClassDef | ast.FunctionDef | None:
    """Return the statement that defined a class or function, or None if its source is lost."""
    # A class does not know its file or notebook cell, but its methods do. Any method written in
    # its body would serve, and the last is taken.
    functions = _functions_of(value)
    if functions:
        file_name = functions[-1].__code__.co_filename
        line = functions[-1].__code__.co_firstlineno
    else:
        file_name = _module_variables(value).get("__file__", "")
        line = 0  # The line is unknown, so any statement of the right name matches.

    source = "".join(linecache.getlines(file_name))
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.ClassDef | ast.FunctionDef):
            continue
        # A statement that ends before `line` is an earlier definition of the same name.
        if node.name == value.__name__ and line <= (node.end_lineno or 0):
            return node
    return None
