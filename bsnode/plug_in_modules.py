"""Gives each loaded plug-in its own copies of the user's modules that it imports.

Python imports a module once in a process, under its name alone. A daemon, a worker or a notebook
would thus keep a plug-in's `helper.py` as it was at first, and two plug-ins in different folders
would share one `helper.py`. So a plug-in's `import helper` really imports `rzf_plug_in_7.helper`,
where each loading has another number. That also tells just which files of code it uses.

Libraries are imported as usual.
"""

import builtins
import importlib.util
import itertools
import sys
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from bsnode.plug_in_usage import BUILTINS_KEY, Usage, is_library

PREFIX = "rzf_plug_in_"
_numbers = itertools.count()
_by_name: dict[str, "PlugInModules"] = {}


class PlugInModules:
    """The modules of one loading of a plug-in, which lie in a package of their own.

    Modules are sought in `folder` first. `package` is the top-level name of an installed plug-in.
    """

    def __init__(self, folder: Path | None, package: str | None = None) -> None:
        self.name = f"{PREFIX}{next(_numbers)}"
        self.usage = Usage(package)
        self._folder = folder
        self._package = package
        self._own_specs: dict[str, ModuleSpec | None] = {}  # by top-level name; None for a library
        self._builtins = vars(builtins) | {"__import__": self._import, BUILTINS_KEY: self.usage}

        root = ModuleSpec(self.name, loader=None, is_package=True)
        sys.modules[self.name] = importlib.util.module_from_spec(root)
        _by_name[self.name] = self
        _install_finder()

    def run_file(self, path: Path) -> ModuleType:
        """Run a file as a new module, which belongs to no package."""
        module = ModuleType(f"{self.name}_file")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        self.run_in(module, path)
        return module

    def run_in(self, module: ModuleType, path: Path) -> None:
        """Run a file's source in a module. Cached bytecode can miss an edit, so none is used."""
        source = path.read_bytes()
        self.usage.add_code(path, source)
        vars(module)["__builtins__"] = self._builtins
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))

    def import_module(self, name: str) -> ModuleType:
        """Return the module that the plug-in gets under this name."""
        return self._import(name, fromlist=["__name__"])

    def own_spec(self, name: str) -> ModuleSpec | None:
        """Return where a top-level module is, or None if it is a library or cannot be found."""
        if self._own_specs.get(name) is None and name not in sys.stdlib_module_names:
            self._own_specs[name] = self._find_own_spec(name)
        return self._own_specs.get(name)

    def _find_own_spec(self, name: str) -> ModuleSpec | None:
        try:
            spec = importlib.util.find_spec(name)
        except ValueError:  # it was made in memory, as `__main__` may be
            return None
        if name == self._package:
            return spec
        if name == "__main__" or (spec and _is_library(spec)):
            return None
        if self._folder:
            beside = PathFinder.find_spec(name, [str(self._folder)])
            is_module_elsewhere = spec is not None and spec.has_location
            if beside and (beside.origin or not is_module_elsewhere):  # a bare folder gives way
                return beside
        return spec

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        """Do what the statement `import` does. The arguments are those of `__import__`."""
        top_name = name.partition(".")[0]
        if level > 0 or self.own_spec(top_name) is None:
            return builtins.__import__(name, globals, locals, fromlist or (), level)
        module = builtins.__import__(f"{self.name}.{name}", fromlist=fromlist or ())
        if fromlist:
            return module
        return sys.modules[f"{self.name}.{top_name}"]


class _Finder(MetaPathFinder):
    """Finds the modules within the packages of `PlugInModules`, and no others."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        root, _, name = fullname.partition(".")
        if root not in _by_name:
            return None
        modules = _by_name[root]
        found = PathFinder.find_spec(fullname, path) if "." in name else modules.own_spec(name)
        if found is None:
            return None

        loader = found.loader
        if isinstance(loader, SourceFileLoader) or str(found.origin).endswith(".py"):
            loader = _Loader(fullname, str(found.origin), modules)
        elif found.origin:  # compiled code
            modules.usage.add_data(Path(found.origin), is_written=False)
        else:  # a folder with no __init__.py
            loader = None
        spec = ModuleSpec(fullname, loader, origin=found.origin)
        spec.has_location = found.has_location
        if found.submodule_search_locations is not None:
            spec.submodule_search_locations = list(found.submodule_search_locations)
        return spec


class _Loader(SourceFileLoader):
    """Runs a file of source as one of a plug-in's modules."""

    def __init__(self, fullname: str, path: str, modules: PlugInModules) -> None:
        super().__init__(fullname, path)
        self._modules = modules

    def exec_module(self, module: ModuleType) -> None:
        self._modules.run_in(module, Path(self.path))


@cache
def _install_finder() -> None:
    sys.meta_path.insert(0, _Finder())


def _is_library(spec: ModuleSpec) -> bool:
    if spec.has_location:
        return is_library(Path(str(spec.origin)))
    return all(is_library(Path(folder)) for folder in spec.submodule_search_locations or ())
