"""Finds out whether a plug-in draws from a random generator that a whole process shares.

Such a generator is NumPy's or Python's global one, or one in a variable of a module or a class. Its
numbers depend on which stations share a process. If the plug-in seeds it, every daemon even draws
the same ones, and errors that should be independent are equal at all stations.

The plug-in is not run. Its methods, and the functions of its own that they call, are searched for
names such as `np.random.rand` that lead to a generator.
"""

import dis
import inspect
import random
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

import numpy as np

_GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, random.Random)


def shared_generator_of(scheme: type) -> str | None:
    """Return the name under which a scheme's code uses a shared generator, or None."""
    own_classes = [base for base in scheme.__mro__ if not base.__module__.startswith("bsnode.")]
    functions = []
    for own_class in own_classes:
        for name, value in vars(own_class).items():
            if _is_generator(value):
                return f"{own_class.__name__}.{name}"
            function = getattr(value, "__func__", value)  # of a static method or a class method
            if isinstance(function, FunctionType):
                functions.append(function)

    for function in functions:  # the list grows meanwhile
        for name, value in _global_values(function.__code__, function.__globals__):
            if _is_generator(value):
                return name
            is_own_function = (
                isinstance(value, FunctionType) and value.__globals__ is function.__globals__
            )
            if is_own_function and value not in functions:
                functions.append(value)
    return None


def _is_generator(value: Any) -> bool:
    """Return whether a value is a generator, or a method of one, as `np.random.rand` is."""
    if inspect.isroutine(value):
        value = getattr(value, "__self__", None)
    return isinstance(value, _GENERATOR_TYPES)


def _global_values(code: CodeType, namespace: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Yield each global that the code names, and each attribute of a module, with its value."""
    name = ""
    value = None
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            name = instruction.argval
            value = namespace.get(name)
            yield name, value
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD") and inspect.ismodule(value):
            name += f".{instruction.argval}"
            value = vars(value).get(instruction.argval)
            yield name, value
        elif instruction.opname not in ("EXTENDED_ARG", "PUSH_NULL"):
            value = None

    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # of an inner function or a comprehension
            yield from _global_values(constant, namespace)
