"""Writes a Python file that builds a copy of a class, as that class is at this moment.

Theory of operation
-------------------
A class's source does not tell what the class is. It may have been made in a loop, or given weights
afterwards, and a notebook's cell may have been edited since it ran. So the writer follows the
objects themselves: the class's attributes, its functions' compiled code, and each global or
enclosed variable that this code names. For each object it writes statements such as

    v7 = {}
    v7.update({'ridge': 0.01})

An object is made empty, and is filled afterwards, so that objects may refer to each other.
What belongs to a library is imported by its name. Any other object is taken apart as
`copy.deepcopy` would do it. `bsnode.rebuilding` has the calls that put the parts together again.
"""

import abc
import base64
import collections
import copyreg
import dis
import enum
import functools
import hashlib
import importlib.util
import marshal
import math
import random
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bsnode import rebuilding
from bsnode.limits import MAX_OPTION_BYTES
from bsnode.plug_in_modules import PREFIX
from bsnode.plug_in_usage import UNSEEN_NAMES, is_library

COPY_PROTOCOL = 4  # of `__reduce_ex__`, as in `copy.deepcopy`
MARSHAL_VERSION = 2  # later ones give other bytes for the same code, by how it is shared in memory
_HEADER = """\
import collections, functools, sys, types
from bsnode.rebuilding import *
"""
# Python makes these for each class by itself, or no station needs them.
_NOT_COPIED = {"__dict__", "__weakref__", "__module__", "__doc__", "__slots__", "__firstlineno__"}
_NOT_COPIED |= {"__abstractmethods__", "_abc_impl", "__slotnames__", "__annotations__"}
_NOT_COPIED |= {"__annotate_func__", "__annotations_cache__", "__orig_bases__"}
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_CACHED_FUNCTION = type(functools.cache(len))


class CopyError(Exception):
    """A class uses something that cannot be copied. The message names it, and follows "it uses"."""


class ClassFile(NamedTuple):
    """A file that defines a copy of a class, under the class's name."""

    text: str
    checksum: str  # of what the class is, wherever in a script or notebook it was written
    unseen: set[str]  # see `bsnode.plug_in_usage`


def write_class(scheme: type, imports_modules: bool = False) -> ClassFile:
    """Return the file for a class, or raise `CopyError`.

    With `imports_modules`, what comes from the user's own modules is imported, and not copied.
    """
    try:
        return _Writer(imports_modules).file_for(scheme)
    except RecursionError:
        raise CopyError("data that is nested too deeply") from None


class _Writer:
    """Collects the statements of one file.

    A method takes a value, and `where`, which is the user's name for it. It returns an expression
    for the copy, and adds any statements that this needs.
    """

    def __init__(self, imports_modules: bool) -> None:
        self._imports_modules = imports_modules
        self._statements: list[str] = []
        self._variables: dict[int, tuple[str, Any]] = {}  # by id; the value keeps its id in use
        self._places: list[tuple[str, int]] = []  # each function's file and first line
        self._names: set[str] = set()  # all that the code names, as attributes too
        self._modules: list[types.ModuleType] = []
        self._written_globals: set[tuple[str, str]] = set()  # of a namespace, and a name
        self._imports_late = imports_modules  # the copy will need the user's `sys.path`
        self._data_bytes = 0

    def file_for(self, scheme: type) -> ClassFile:
        variable = self._value(scheme, scheme.__name__)
        self._fill_own_modules()
        self._statements.append(f"globals()[{scheme.__name__!r}] = {variable}")
        body = "\n".join(self._statements)
        unseen = set(UNSEEN_NAMES & self._names)

        lines = [_HEADER, f"check_python({importlib.util.MAGIC_NUMBER!r})"]
        lines.append(f"__unseen__ = {sorted(unseen)!r}")
        lines.append(f"PLACES = {self._places!r}")
        if self._imports_late:
            folders = [Path(folder).absolute() for folder in sys.path]
            own_folders = [str(folder) for folder in folders if not is_library(folder)]
            lines.append(f"sys.path += [p for p in {own_folders!r} if p not in sys.path]")
        lines += [f"imported({name!r})" for name in self._named_submodules()]
        checksum = hashlib.sha256(body.encode()).hexdigest()
        return ClassFile("\n".join([*lines, body, ""]), checksum, unseen)

    def _value(self, value: Any, where: str) -> str:
        if id(value) in self._variables:
            return self._variables[id(value)][0]
        kind = type(value)
        if value is None or value is Ellipsis or kind in (bool, int, str):
            return ascii(value)
        if kind is float:
            return repr(value) if math.isfinite(value) else f"float('{value}')"
        if kind is complex:
            return f"complex({self._values([value.real, value.imag], where)})"
        if kind is bytes:
            return self._bytes(value, where)
        if kind in (tuple, frozenset, set, list, dict, types.MappingProxyType):
            return self._container(value, where)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, _GENERATORS):
            raise CopyError(
                f"{where}, a random generator, from which every daemon would draw the same numbers"
            )
        return self._import_of(value) or self._definition(value, where)

    def _values(self, values: Iterable[Any], where: str) -> str:
        return "".join(f"{self._value(value, where)}, " for value in values)

    def _attributes(self, attributes: dict[str, Any], where: str) -> str:
        pairs = [
            f"{name!r}: {self._value(value, f'{where}.{name}')}"
            for name, value in attributes.items()
        ]
        return f"{{{', '.join(pairs)}}}"

    def _assign(self, value: Any, expression: str) -> str:
        """Give a value's copy a variable, unless writing its parts has already done so."""
        if id(value) not in self._variables:
            variable = f"v{len(self._variables)}"
            self._variables[id(value)] = (variable, value)
            self._statements.append(f"{variable} = {expression}")
        return self._variables[id(value)][0]

    def _add(self, statement: str) -> None:
        self._statements.append(statement)

    # Data.

    def _bytes(self, value: bytes, where: str) -> str:
        self._data_bytes += len(value)
        if self._data_bytes > MAX_OPTION_BYTES:
            raise CopyError(f"{where}, with which it has over {MAX_OPTION_BYTES >> 20} MiB of data")
        return f"data('{base64.b64encode(value).decode()}')"

    def _container(self, value: Any, where: str) -> str:
        if isinstance(value, tuple):
            return f"({self._values(value, where)})"
        if isinstance(value, types.MappingProxyType):
            return f"types.MappingProxyType({self._value(dict(value), where)})"
        if isinstance(value, frozenset):
            return f"frozenset([{self._values(sorted(value, key=repr), where)}])"

        variable = self._assign(value, f"{type(value).__name__}()")
        if isinstance(value, list):
            self._add(f"{variable}.extend([{self._values(value, where)}])")
        elif isinstance(value, set):  # whose order differs from process to process
            self._add(f"{variable}.update([{self._values(sorted(value, key=repr), where)}])")
        else:
            self._add(f"{variable}.update([{self._values(list(value.items()), where)}])")
        return variable

    def _object(self, value: Any, where: str) -> str:
        if isinstance(value, np.ndarray) and value.nbytes > MAX_OPTION_BYTES:
            raise CopyError(f"{where}, which has over {MAX_OPTION_BYTES >> 20} MiB")
        failure = CopyError(f"{where}, whose {type(value).__name__} cannot be copied")
        reducer: Callable[[Any], Any] | None = copyreg.dispatch_table.get(type(value))
        try:
            parts = reducer(value) if reducer else value.__reduce_ex__(COPY_PROTOCOL)
        except Exception:
            raise failure from None
        if isinstance(parts, str):  # the name of a global, such as one of SciPy's functions
            for name, module in sorted(sys.modules.copy().items()):
                if _is_of_a_library(name) and getattr(module, "__dict__", {}).get(parts) is value:
                    return f"imported({name!r}, {parts!r})"
            raise failure

        make, arguments, *optional_parts = parts
        state, items, pairs = [*optional_parts, None, None, None][:3]
        call = f"{self._value(make, where)}({self._values(arguments, where)})"
        variable = self._assign(value, call)
        contents = self._values([state, tuple(items or ()), tuple(pairs or ())], where)
        self._add(f"fill_object({variable}, {contents})")
        return variable

    # What other processes can import.

    def _can_import(self, module_name: str) -> bool:
        if _is_of_a_library(module_name):
            return True
        if module_name == "__main__" or module_name.startswith(PREFIX):
            return False
        return self._imports_modules and hasattr(sys.modules.get(module_name), "__file__")

    def _import_expression(self, module_name: str, name: str) -> str:
        if _is_of_a_library(module_name):
            return f"imported({module_name!r}, {name!r})"
        # Unlike `imported`, the file's own `__import__` gives the module as its file is now.
        module = f"__import__({module_name!r}, fromlist=['__name__'])"
        return f"functools.reduce(getattr, {name.split('.') if name else []!r}, {module})"

    def _import_of(self, value: Any) -> str | None:
        """Return the expression that imports a value by its name, or None if there is none."""
        module_name = getattr(value, "__module__", None) or type(value).__module__
        if not isinstance(module_name, str) or not self._can_import(module_name):
            return None
        name = getattr(value, "__qualname__", None)
        if isinstance(name, str):
            found: Any = sys.modules[module_name]
            for part in name.split("."):
                found = getattr(found, part, None)
            if found is value:
                return self._import_expression(module_name, name)
        # A marker such as `dataclasses.MISSING`, or a type such as that of None.
        for home in (module_name, "types"):
            for name, found in list(vars(sys.modules[home]).items()):
                if found is value and name != "_":
                    return self._import_expression(home, name)
        return None

    def _module(self, module: types.ModuleType) -> str:
        self._modules.append(module)
        if self._can_import(module.__name__):
            return self._assign(module, self._import_expression(module.__name__, ""))
        return self._assign(module, "types.ModuleType('copy')")

    def _fill_own_modules(self) -> None:
        """Give the copies of the user's modules all attributes that any of the code names."""
        written = -1
        while written < len(self._statements):  # these attributes may bring more code
            written = len(self._statements)
            for module in list(self._modules):
                if not self._can_import(module.__name__):
                    namespace = f"vars({self._value(module, '')})"
                    self._copy_globals(vars(module), sorted(self._names), namespace)

    def _named_submodules(self) -> list[str]:
        """Return the modules such as `scipy.linalg`, which `import scipy` alone may not load."""
        packages = {module.__name__ for module in self._modules}
        names = []
        for name in sorted(sys.modules):
            top_name, *parts = name.split(".")
            is_named = parts and top_name in packages and self._names.issuperset(parts)
            if is_named and _is_of_a_library(top_name):
                names.append(name)
        return names

    # Code.

    def _definition(self, value: Any, where: str) -> str:
        """Write a class, a function, a kind of method, or else an object."""
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        if isinstance(value, staticmethod | classmethod):
            return f"{type(value).__name__}({self._value(value.__func__, where)})"
        if isinstance(value, property):
            return f"property({self._values([value.fget, value.fset, value.fdel], where)})"
        if isinstance(value, functools.cached_property):
            return f"functools.cached_property({self._value(value.func, where)})"
        if isinstance(value, _CACHED_FUNCTION):
            value.cache_clear()  # the copy starts empty, and a file may have changed since
            function = self._value(value.__wrapped__, where)
            settings = value.cache_parameters()
            return self._assign(value, f"functools.lru_cache(**{settings!r})({function})")
        return self._object(value, where)

    def _class(self, value: type) -> str:
        name = value.__name__
        attributes = {
            key: attribute
            for key, attribute in vars(value).items()
            if key not in _NOT_COPIED and not isinstance(attribute, types.MemberDescriptorType)
        }
        if issubclass(value, enum.Enum) or "_fields" in attributes:
            return self._generated_class(value, attributes)
        if type(value) not in (type, abc.ABCMeta):
            raise CopyError(f"the class {name}, whose metaclass is {type(value).__name__}")

        body = {key: vars(value)[key] for key in ("__slots__",) if key in vars(value)}
        parts = self._values([name, value.__bases__, body], name)
        if id(value) in self._variables:  # a base's code names it
            return self._value(value, name)
        variable = self._assign(value, f"{self._value(type(value), name)}({parts})")
        self._add(f"fill_class({variable}, {self._attributes(attributes, name)})")
        return variable

    def _generated_class(self, value: Any, attributes: dict[str, Any]) -> str:
        """Write an enumeration or a named tuple, most of whose attributes Python makes."""
        name = value.__name__
        if issubclass(value, enum.Enum):
            members = {key: member.value for key, member in value.__members__.items()}
            *mixins, base = value.__bases__
            call = f"{self._value(base, name)}({self._values([name, members], name)}"
            call += f"type={self._value(mixins[0] if mixins else None, name)})"
        else:
            defaults = self._value(tuple(value._field_defaults.values()), name)
            call = f"collections.namedtuple({name!r}, {value._fields!r}, defaults={defaults})"
        variable = self._assign(value, call)

        generated = vars(collections.namedtuple("generated", ()))
        methods = {}
        for key, attribute in attributes.items():
            is_method = isinstance(
                attribute, types.FunctionType | property | classmethod | staticmethod
            )
            if is_method and key not in generated and key != "_generate_next_value_":
                methods[key] = attribute
        self._add(f"add_attributes({variable}, {self._attributes(methods, name)})")
        return variable

    def _function(self, function: types.FunctionType) -> str:
        code = function.__code__
        name = function.__name__
        module_name = function.__globals__.get("__name__", "")
        module_globals = getattr(sys.modules.get(module_name), "__dict__", None)
        has_imported_globals = module_globals is function.__globals__
        has_imported_globals = has_imported_globals and self._can_import(module_name)
        if has_imported_globals:  # as has the wrapper that a library's decorator makes
            namespace = f"vars({self._import_expression(module_name, '')})"
        else:
            empty = "{'__builtins__': __builtins__, '__name__': __name__}"
            namespace = self._assign(function.__globals__, empty)

        cells = function.__closure__ or ()
        new_cells = [cell for cell in cells if id(cell) not in self._variables]
        closure = "".join(f"{self._assign(cell, 'types.CellType()')}, " for cell in cells)
        parts = f"{self._code(code)}, {namespace}, {name!r}, None, ({closure})"
        variable = self._assign(function, f"types.FunctionType({parts})")

        for attribute in ("__defaults__", "__kwdefaults__", "__dict__"):
            if getattr(function, attribute):
                self._add(
                    f"{variable}.{attribute} = {self._value(getattr(function, attribute), name)}"
                )
        for free_name, cell in zip(code.co_freevars, cells, strict=True):
            if any(cell is new_cell for new_cell in new_cells) and cell != types.CellType():
                contents = self._value(cell.cell_contents, free_name)
                self._add(f"{self._value(cell, name)}.cell_contents = {contents}")
        if not has_imported_globals:
            self._copy_globals(function.__globals__, self._globals_of(function), namespace)
        return variable

    def _code(self, code: types.CodeType) -> str:
        """Write compiled code. Its place is kept apart, so that the checksum is free of it."""
        self._places.append((code.co_filename, code.co_firstlineno - 1))
        placeless = rebuilding.moved(code, "", 1 - code.co_firstlineno)
        text = base64.b64encode(marshal.dumps(placeless, MARSHAL_VERSION)).decode()
        return f"code('{text}', *PLACES[{len(self._places) - 1}])"

    def _globals_of(self, function: types.FunctionType) -> list[str]:
        """Return the global names that a function reads, and note all others that it has."""
        names = []
        for instruction in _instructions_of(function.__code__):
            if instruction.opcode not in dis.hasname:
                continue
            self._names.update(instruction.argval.split("."))
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                names.append(instruction.argval)
            elif instruction.opname == "IMPORT_NAME":
                self._imports_late = True
                if function.__globals__.get("__package__"):  # for a relative import
                    names.append("__package__")
        for name in {"globals", "eval", "exec"}.intersection(names):
            raise CopyError(f"{name}() in {function.__name__}, which hides what else it uses")
        return names

    def _copy_globals(self, source: dict[str, Any], names: list[str], namespace: str) -> None:
        for name in names:
            if name in source and (namespace, name) not in self._written_globals:
                self._written_globals.add((namespace, name))
                self._add(f"{namespace}[{name!r}] = {self._value(source[name], name)}")


def _instructions_of(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of some code, and those of the functions within it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions_of(constant)


def _is_of_a_library(module_name: str) -> bool:
    """Return whether a module is loaded, and is the same in all of the user's processes."""
    if (
        module_name not in sys.modules
        or module_name == "__main__"
        or module_name.startswith(PREFIX)
    ):
        return False
    top_name = module_name.partition(".")[0]
    if top_name in sys.stdlib_module_names:
        return True
    package = vars(sys.modules.get(top_name, sys.modules[module_name]))
    places = [package["__file__"]] if package.get("__file__") else package.get("__path__", ())
    return any(is_library(Path(place)) for place in places)
