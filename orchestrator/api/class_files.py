"""An algorithm that was passed as a class, as a file that other processes can load.

A module's class is loaded from the module's file. A script or a notebook cannot be run again, so
its class is written to a new file, with what it refers to.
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
from typing import Any

from bsnode import plug_ins
from bsnode.algorithms import ALGORITHMS, Algorithm
from bsnode.errors import InputError


def name_for(kind: Any) -> str:
    if not (isinstance(kind, type) and issubclass(kind, Algorithm)):
        raise InputError(f"{kind!r} is no subclass of bsnode.algorithms.Algorithm")
    for name in (name for name, known in ALGORITHMS.items() if known is kind):
        return name
    if _importable(kind) and not sys.modules[kind.__module__].__package__:
        path = Path(inspect.getfile(kind))
    else:
        lines: dict[str, str] = {}
        _define(kind.__name__, kind, lines)
        text = "\n\n".join(["from __future__ import annotations", *lines.values()]) + "\n"
        path = _folder() / f"class_{hashlib.sha256(text.encode()).hexdigest()[:12]}.py"
        path.write_text(text, "utf-8")
    plug_ins.register(name := f"{path.absolute()}:{kind.__name__}", kind)
    return name


@cache
def _folder() -> Path:
    folder = tempfile.mkdtemp(prefix="rzf-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _importable(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", ""))
    found = getattr(module, getattr(value, "__qualname__", ""), None)
    return found is value and hasattr(module, "__file__") and value.__module__ != "__main__"


def _define(name: str, value: Any, lines: dict[str, str]) -> None:
    """What cannot be written down is left out: a process that needs it says that it is missing."""
    if name in lines:
        return
    if inspect.ismodule(value):
        lines[name] = f"import {value.__name__} as {name}"
    elif _importable(value):
        lines[name] = f"from {value.__module__} import {value.__name__} as {name}"
    elif inspect.isclass(value) or inspect.isfunction(value):
        lines[name] = ""  # it may refer to itself
        source = _source(value, lines)
        del lines[name]  # so that it comes after all that it needs
        lines[name] = source
    elif isinstance(value, bool | int | float | complex | str | tuple | list | dict | None):
        with contextlib.suppress(ValueError, SyntaxError):
            lines[name] = f"{name} = {ast.literal_eval(repr(value))!r}"


def _source(value: Any, lines: dict[str, str]) -> str:
    members = [value] if inspect.isfunction(value) else vars(value).values()
    functions = [f for m in members if inspect.isfunction(f := getattr(m, "__func__", m))]
    scope = dict(getattr(sys.modules.get(value.__module__), "__dict__", {}))
    text, line = "".join(linecache.getlines(scope.get("__file__", ""))), None
    for function in functions:
        scope |= function.__globals__ | inspect.getclosurevars(function).nonlocals  # type: ignore[operator]
        text, line = (
            "".join(linecache.getlines(function.__code__.co_filename)),
            function.__code__.co_firstlineno,
        )
    scope |= {base.__name__: base for base in getattr(value, "__bases__", ())}
    for node in ast.walk(ast.parse(text)):
        named = isinstance(node, ast.ClassDef | ast.FunctionDef) and node.name == value.__name__
        if (
            named
            and isinstance(node, ast.stmt)
            and (line is None or line <= (node.end_lineno or 0))
        ):
            for used in ast.walk(node):
                if isinstance(used, ast.Name) and used.id in scope:
                    _define(used.id, scope[used.id], lines)
            return ast.unparse(node)
    return ""
