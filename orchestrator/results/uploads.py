"""Input files that the store keeps, under the hash of their content.

A REST client may not name a path on the server. It uploads its file, and gets a *reference*: the
text `UPLOAD_PREFIX`, followed by HASH/NAME. It gives that reference wherever an option takes a
file. Arrays that a stored run was given in Python are kept here too.
"""

import hashlib
import re
import shutil
from pathlib import Path
from typing import IO

from bsnode.errors import InputError, NotFoundError, TooLargeError
from orchestrator.readers.sources import UPLOAD_PREFIX
from orchestrator.results.result import atomic_write, make_folder

MAX_TOTAL_BYTES = 32 << 30  # of all uploads together
_CHUNK_BYTES = 1 << 20
_HASH_DIGITS = 24
_MAX_NAME_LENGTH = 100
# This admits no "..", and no further "/", so a reference cannot lead out of the folder.
_REFERENCE = re.compile(
    UPLOAD_PREFIX + r"(?P<hash>[0-9a-f]{24})/(?P<name>\w[\w.-]{0,99})", re.ASCII
)


def checksum(file: IO[bytes]) -> str:
    """Return the SHA-256 of the rest of an open file, in hexadecimal."""
    digest = hashlib.sha256()
    for chunk in iter(lambda: file.read(_CHUNK_BYTES), b""):
        digest.update(chunk)
    return digest.hexdigest()


class Uploads:
    """The folder of uploaded files. Each lies at HASH/NAME within it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def add(self, name: str, file: IO[bytes]) -> str:
        """Keep a copy of an open file, unless there is one already, and return its reference."""
        file.seek(0)
        path = self.folder / checksum(file)[:_HASH_DIGITS] / _safe_name(name)
        if not path.exists():
            self._check_room_for(size_bytes=file.tell())  # the checksum read it to its end
            make_folder(path.parent)
            file.seek(0)
            with atomic_write(path) as copy:
                shutil.copyfileobj(file, copy)
        return _reference_to(path)

    def references(self) -> list[str]:
        """Return the references of all uploads."""
        paths = self.folder.glob("*/[!.]*")  # a file that is still being written begins with a dot
        return [_reference_to(path) for path in sorted(paths)]

    def path(self, reference: str) -> Path:
        """Return the path of the upload with this reference."""
        match = _REFERENCE.fullmatch(reference)
        if not match:
            raise InputError(
                "a server reads no paths: POST the file to /uploads, and give its `file`"
            )
        path = self.folder / match["hash"] / match["name"]
        if not path.is_file():
            raise NotFoundError(f"there is no {reference}; upload the file again")
        return path

    def delete(self, reference: str) -> None:
        """Remove an upload, and its hash's folder if that is then empty."""
        path = self.path(reference)
        path.unlink()
        if not any(path.parent.iterdir()):
            path.parent.rmdir()

    def _check_room_for(self, size_bytes: int) -> None:
        used_bytes = sum(path.stat().st_size for path in self.folder.glob("*/*"))
        if used_bytes + size_bytes > MAX_TOTAL_BYTES:
            raise TooLargeError("with this file the uploads would pass 32 GiB; delete some of them")


def _safe_name(name: str) -> str:
    """Return a file name that a reference may hold. It keeps the end, which tells the format."""
    plain_name = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)
    short_name = plain_name[-_MAX_NAME_LENGTH:].lstrip(".-")
    return short_name or "file"


def _reference_to(path: Path) -> str:
    return f"{UPLOAD_PREFIX}{path.parent.name}/{path.name}"
