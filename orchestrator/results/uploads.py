"""Files kept under the hash of their content. A REST client can name no other file."""

import hashlib
import re
import shutil
from pathlib import Path
from typing import IO

from bsnode.errors import InputError, NotFoundError, TooLargeError
from orchestrator.readers.sources import UPLOAD_PREFIX
from orchestrator.results.result import atomic_write, make_folder

MOST_BYTES = 32 << 30  # of all uploads together
_REFERENCE = re.compile(UPLOAD_PREFIX + r"([0-9a-f]{24})/(\w[\w.-]{0,99})", re.ASCII)


def checksum(file: IO[bytes]) -> str:
    digest = hashlib.sha256()
    while chunk := file.read(1 << 20):
        digest.update(chunk)
    return digest.hexdigest()


class Uploads:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def add(self, name: str, file: IO[bytes]) -> str:
        """The answer is the reference that file options take."""
        plain = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)[-100:].lstrip(".-") or "file"
        file.seek(0)
        path = self.folder / checksum(file)[:24] / plain
        if not path.exists():
            if file.tell() + sum(p.stat().st_size for p in self.folder.glob("*/*")) > MOST_BYTES:
                raise TooLargeError("the uploads would pass 32 GiB; delete some")
            make_folder(path.parent)
            file.seek(0)
            with atomic_write(path) as copy:
                shutil.copyfileobj(file, copy)
        return self._reference(path)

    def references(self) -> list[str]:
        return [self._reference(path) for path in sorted(self.folder.glob("*/[!.]*"))]

    def path(self, reference: str) -> Path:
        match = _REFERENCE.fullmatch(reference)
        if not match:
            raise InputError(
                "a server reads no paths: POST the file to /uploads, and give its `file`"
            )
        path = self.folder / match[1] / match[2]
        if not path.is_file():
            raise NotFoundError(f"there is no {reference}; upload the file again")
        return path

    def delete(self, reference: str) -> None:
        path = self.path(reference)
        path.unlink()
        if not any(path.parent.iterdir()):
            path.parent.rmdir()

    def _reference(self, path: Path) -> str:
        return f"{UPLOAD_PREFIX}{path.parent.name}/{path.name}"
