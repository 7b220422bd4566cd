"""The calls with which a generated file builds a copy of a notebook's or a script's class.

`orchestrator.api.class_writer` writes such a file. It is a plug-in like any other, so only the
user's own processes run it.
"""

import abc
import base64
import importlib.util
import marshal
from collections.abc import Iterable
from functools import reduce
from types import CodeType
from typing import Any

from bsnode.errors import InputError


def check_python(magic_number: bytes) -> None:
    """Raise `InputError` unless this Python has the bytecode of the one that wrote the file."""
    if magic_number != importlib.util.MAGIC_NUMBER:
        raise InputError(
            "this class comes from another version of Python; use the same version everywhere, or "
            "put the class in a file and name it as file.py:Class"
        )


def imported(module: str, name: str = "") -> Any:
    """Return a module, or what it has under a name that may have dots."""
    return reduce(getattr, filter(None, name.split(".")), importlib.import_module(module))


def data(text: str) -> bytes:
    """Return the bytes that a text in base64 stands for."""
    return base64.b64decode(text)


def code(text: str, file_name: str, first_line: int) -> CodeType:
    """Return a function's compiled code, with its place in the user's file for error messages."""
    return moved(marshal.loads(data(text)), file_name, first_line)


def moved(code: CodeType, file_name: str, lines: int) -> CodeType:
    """Return code, and that of the functions within it, as if so many lines later in this file."""
    constants = list(code.co_consts)
    for index, constant in enumerate(constants):
        if isinstance(constant, CodeType):
            constants[index] = moved(constant, file_name, lines)
    first_line = code.co_firstlineno + lines
    return code.replace(
        co_consts=tuple(constants), co_filename=file_name, co_firstlineno=first_line
    )


def fill_class(copy: type, attributes: dict[str, Any]) -> None:
    """Give an empty class these attributes, in place of those that its bases have put in."""
    for name in list(vars(copy)):
        if not name.startswith("_") and name not in getattr(copy, "__slots__", ()):
            delattr(copy, name)
    add_attributes(copy, attributes)


def add_attributes(copy: type, attributes: dict[str, Any]) -> None:
    """Give a class these attributes, as if they stood in its body."""
    for name, value in attributes.items():
        setattr(copy, name, value)
        if hasattr(type(value), "__set_name__"):
            value.__set_name__(copy, name)
    abc.update_abstractmethods(copy)


def fill_object(
    copy: Any, state: Any, items: Iterable[Any], pairs: Iterable[tuple[Any, Any]]
) -> None:
    """Give a new object the state that `__reduce_ex__` returned, as `copy.deepcopy` does."""
    if state is not None and hasattr(copy, "__setstate__"):
        copy.__setstate__(state)
    elif state is not None:
        attributes, slots = state if isinstance(state, tuple) else (state, {})
        if attributes:
            vars(copy).update(attributes)
        for name, value in slots.items():
            object.__setattr__(copy, name, value)
    for item in items:
        copy.append(item)
    for key, value in pairs:
        copy[key] = value
