"""Temporary files that last as long as this process, for other processes to read.

They hold what a user gave in memory: a scheme's arrays, or a class.
"""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

from orchestrator.results.result import atomic_write


def keep(name: str, content: bytes) -> Path:
    """Write a file whose name stands for its content, unless it is there, and return its path."""
    path = folder() / name
    if not path.exists():
        with atomic_write(path) as file:
            file.write(content)
    return path


@cache
def folder() -> Path:
    """Return this process's folder for such files."""
    path = tempfile.mkdtemp(prefix="rzf-")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return Path(path)
