"""Finds out which files a plug-in uses, so that no result outlives a change to one of them.

Theory of operation
-------------------
A plug-in's `Usage` has the checksum of each file, as it was when the plug-in first read it. Its
code is entered as it is loaded. Its data is found with an audit hook: Python reports each file that
it opens, and the hook looks up the call stack for a function of a plug-in.

A usage lasts as long as the loaded code does, and not for one run only, because a plug-in may
keep what it has read for later runs.

Some ways to get data open no file through Python, such as `h5py` or `os.environ`. If a plug-in's
code has one of these names, it is listed as `unseen`, and the files do not tell the whole story.
"""

import ast
import hashlib
import importlib.util
import os
import sys
import sysconfig
import threading
import time
from collections.abc import Iterable, Mapping
from functools import cache, lru_cache
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from typing_extensions import TypedDict

MISSING = "missing"  # in place of the checksum of a file that cannot be read
INSTALLED_PREFIX = "installed:"  # before a path within an installed plug-in, wherever that lies
BUILTINS_KEY = "__plug_in_usage__"  # the built-ins of a plug-in's modules have its usage under it
UNSEEN_NAMES = frozenset(
    {
        *("exists", "is_file", "isfile", "glob", "rglob", "iterdir", "listdir", "scandir"),
        *("environ", "getenv", "subprocess", "ctypes", "socket", "urllib", "requests", "sqlite3"),
        *("h5py", "netCDF4", "keras", "tensorflow", "onnxruntime", "safetensors"),
        *("import_module", "spec_from_file_location"),
    }
)
# A file's times may not show a second change that comes within so many seconds of the first.
COARSEST_FILE_TIME_S = 3
_SYSTEM_FOLDERS = ("/dev/", "/proc/", "/sys/")


class UsageReport(TypedDict):
    """What a plug-in has used, as a result's field `plug_in` has it."""

    files: dict[str, str]  # the SHA-256 of each file of its code and its data
    unseen: list[str]  # the names in its code by which it may get data that `files` lacks


class Usage:
    """The files that one loaded plug-in has read so far in this process.

    `package` is the top-level name of an installed plug-in, whose files count though they lie among
    the libraries.
    """

    def __init__(self, package: str | None = None) -> None:
        self.files: dict[str, str] = {}
        self.unseen: set[str] = set()
        self._package_place = _place_of(package) if package else None
        self._written: set[str] = set()
        _start_watching()

    def report(self) -> UsageReport:
        """Return the usage as plain values."""
        return UsageReport(files=dict(self.files), unseen=sorted(self.unseen))

    def add_code(self, path: Path, source: bytes) -> None:
        """Enter a file of code, with the content that is about to be run."""
        self.files[self._name_of(path)] = hashlib.sha256(source).hexdigest()
        self.unseen |= UNSEEN_NAMES.intersection(_names_in(ast.parse(source, path)))

    def add_data(self, path: Path, is_written: bool) -> None:
        """Enter a file that is being opened. What the plug-in writes itself is no input."""
        name = self._name_of(path)
        if is_written:
            self._written.add(name)
            self.files.pop(name, None)
            return
        if name in self.files or name in self._written or name.startswith(_SYSTEM_FOLDERS):
            return
        if name.startswith(INSTALLED_PREFIX) or not is_library(path):
            self.files[name] = checksum_of(path)

    def _name_of(self, path: Path) -> str:
        """Return a file's name in `files`. A relative path stays so, as the plug-in gave it."""
        place = self._package_place
        if place and path.is_relative_to(place):
            return INSTALLED_PREFIX + path.relative_to(place.parent).as_posix()
        return str(path)


def changed_files(files: Mapping[str, str]) -> list[str]:
    """Return the names of those files of a usage that do not have its checksums here and now."""
    return [name for name, checksum in list(files.items()) if checksum_of(_path(name)) != checksum]


def checksum_of(path: Path) -> str:
    """Return the SHA-256 of a file, or `MISSING`."""
    try:
        if not path.is_file():  # reading a pipe might never end
            return MISSING
        status = path.stat()
        if time.time() - max(status.st_mtime, status.st_ctime) < COARSEST_FILE_TIME_S:
            return _read_checksum(path)
        stamp = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return _remembered_checksum(path.absolute(), stamp)
    except OSError:
        return MISSING


def is_library(path: Path) -> bool:
    """Return whether a file belongs to Python, to an installed package, or to the testbed."""
    if "site-packages" in path.parts or "dist-packages" in path.parts:
        return True
    return any(path.is_relative_to(folder) for folder in _library_folders())


def watch(codes: Iterable[CodeType], usage: Usage) -> None:
    """Enter in `usage` what these functions read. They are of a class that we did not load."""
    for code in codes:
        _watched[id(code)] = (code, usage)  # while the code is kept, its id is its own


_watched: dict[int, tuple[CodeType, Usage]] = {}
_this_thread = threading.local()


@cache
def _start_watching() -> None:
    sys.addaudithook(_on_audit_event)


def _on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
    """Enter a file that is being opened in the usage of the plug-in that opens it, if one does."""
    if event != "open" or getattr(_this_thread, "is_in_hook", False):
        return
    path, _, flags = arguments
    if isinstance(path, int):  # a descriptor, whose file was opened before
        return
    _this_thread.is_in_hook = True  # a checksum opens the file too
    try:
        usage = _usage_of_caller(sys._getframe())
        if usage:
            is_written = bool(flags & (os.O_WRONLY | os.O_TRUNC | os.O_APPEND))
            usage.add_data(Path(os.fsdecode(path)), is_written)
    finally:
        _this_thread.is_in_hook = False


def _usage_of_caller(frame: FrameType | None) -> Usage | None:
    """Return the usage of the innermost plug-in on a call stack, unless it is only importing."""
    while frame:
        code = frame.f_code
        if code.co_filename.startswith("<frozen importlib"):
            return None
        if id(code) in _watched:
            return _watched[id(code)][1]
        usage: Usage | None = frame.f_builtins.get(BUILTINS_KEY)
        if usage:
            return usage
        frame = frame.f_back
    return None


def _names_in(node: ast.AST) -> set[str]:
    """Return the names in some code, without that which runs only `if __name__ == "__main__"`."""
    children: Iterable[ast.AST] = ast.iter_child_nodes(node)
    names = set()
    if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
        children = node.orelse
    elif isinstance(node, ast.Attribute):
        names.add(node.attr)
    elif isinstance(node, ast.alias):
        names.update(node.name.split("."))
    elif isinstance(node, ast.ImportFrom) and node.module:
        names.update(node.module.split("."))
    for child in children:
        names |= _names_in(child)
    return names


def _path(name: str) -> Path:
    """Return where a file of a usage lies on this machine."""
    if not name.startswith(INSTALLED_PREFIX):
        return Path(name)
    relative = Path(name.removeprefix(INSTALLED_PREFIX))
    place = _place_of(relative.parts[0].partition(".")[0])
    if place is None:
        return Path(name)  # which is no file
    return place.parent / relative


def _place_of(package: str) -> Path | None:
    """Return the folder of a top-level package, or the file of a module, without importing it."""
    spec = importlib.util.find_spec(package)
    if spec is None:
        return None
    places = spec.submodule_search_locations or [spec.origin or ""]
    return Path(next(iter(places)))


def _read_checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@lru_cache(maxsize=1024)
def _remembered_checksum(path: Path, stamp: tuple[int, ...]) -> str:
    """Return a file's checksum. `stamp` is only a key of the cache, which changes with the file."""
    return _read_checksum(path)


@cache
def _library_folders() -> list[Path]:
    bsnode = Path(__file__).parent
    python = [Path(sysconfig.get_path(name)) for name in ("stdlib", "platstdlib")]
    ours = [bsnode, bsnode.with_name("orchestrator")]
    # `pip install --target` fills a folder of any name, which PYTHONPATH then has.
    targets = [Path(entry) for entry in os.environ.get("PYTHONPATH", "").split(os.pathsep) if entry]
    filled = [folder.absolute() for folder in targets if any(folder.glob("*.dist-info/RECORD"))]
    return [*python, Path(sys.base_prefix, "DLLs"), *ours, *filled]
