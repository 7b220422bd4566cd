"""What a run leaves: figures as JSON, and arrays. It saves as .npz, .mat, CSV or JSON."""

import contextlib
import csv
import errno
import io
import json
import os
import secrets
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from bsnode import __version__
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, NotFoundError
from orchestrator.options.schemes import short_name
from orchestrator.results.over_time import headline_rate
from orchestrator.results.schema import ResultData
from orchestrator.results.spilling_list import SpillingList
from orchestrator.results.totals import block_row, flatten_classes, outcome_text, scheme_of

FORMAT_VERSION = 1
FORMATS = ("npz", "mat", "csv", "json")
LIVE_STATUSES = ("paused", "running")


class RunResult:
    """Each key of `data` (docs/results.md) and of `arrays` is also an attribute."""

    def __init__(
        self, data: ResultData, arrays: dict[str, Array], sources: dict[str, Any] | None = None
    ) -> None:
        """`sources` are the files and arrays that the run read. They are never saved with it."""
        if data.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"this result has format version {data.get('format_version')}, and rzf-testbed "
                f"{__version__} reads version {FORMAT_VERSION}; upgrade it"
            )
        self.figures = data  # as `data`, but a long run's rounds and blocks may not be lists yet
        self.arrays = arrays
        self.sources = sources or {}

    @property
    def data(self) -> ResultData:
        for name in ("rounds", "blocks"):
            getattr(self, name, None)
        return self.figures

    @data.setter
    def data(self, data: ResultData) -> None:
        self.figures = data

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"figures": self.data}

    def __getattr__(self, name: str) -> Any:
        for fields in (self.__dict__.get("figures", {}), self.__dict__.get("arrays", {})):
            if name in fields:
                if isinstance(fields[name], SpillingList):
                    fields[name] = list(fields[name])
                return fields[name]
        raise AttributeError(f"this result has no {name!r}")

    def __getitem__(self, name: str) -> Any:
        return dict(self.data)[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.figures, *self.arrays]

    def __repr__(self) -> str:
        scheme = scheme_of(self.figures)
        rate = f"sum rate {own['sum']:.1f}, " if (own := headline_rate(self.figures)) else ""
        error = (
            f"error {self.error:.1e}, " if scheme["aims_at_rzf"] and self.error is not None else ""
        )
        return (
            f"<Result {short_name(self.spec['algorithm'])}: "
            f"{outcome_text(self.status, scheme)} after {len(self.figures['rounds'])} rounds, "
            f"{rate}{error}{self.backhaul['message_bytes']:,} message bytes>"
        )

    @classmethod
    def load(cls, source: str | Path | IO[bytes]) -> Self:
        """Read a .npz or .json file that `save` wrote."""
        try:
            if isinstance(source, str | Path) and Path(source).suffix == ".json":
                return cls(json.loads(Path(source).read_bytes()), {})
            arrays = read_arrays(source)
            return cls(json.loads(arrays.pop("result").item()), arrays)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{source} is not a saved result ({error})") from None

    def save(self, path: str | Path) -> None:
        """Write the result as .npz, .mat, .json or .csv, as the suffix says."""
        kind = output_format(Path(path))
        with atomic_write(Path(path)) as file:
            self.write(file, kind)

    def write(self, file: IO[bytes], kind: str) -> None:
        text = json.dumps(self.data, allow_nan=False)
        if kind == "json":
            file.write(text.encode())
        elif kind == "npz":
            write_arrays(file, self.arrays | {"result": np.array(text.encode())})
        elif kind == "mat":
            from scipy.io import savemat

            columns = [name for name in (self.rounds or [{}])[0] if name != "by_class"]
            rounds = {c: np.array([row[c] for row in self.rounds], float) for c in columns}
            extras = {"rounds": rounds, "result": text, "format_version": FORMAT_VERSION}
            savemat(file, self.arrays | extras, oned_as="column")  # type: ignore[arg-type]
        else:
            # The first row carries what reproduces the run.
            about = {"name": self.name, "seed": self.spec["seed"], "version": self.version}
            first = {"format_version": FORMAT_VERSION, "spec": json.dumps(self.spec)}
            rows = [flatten_classes(row) | about for row in self.rounds] or [about]
            last = {row.get("block"): row for row in rows}
            for block in self.blocks if len(self.blocks) > 1 else ():
                own = {f"block_{name}": value for name, value in block_row(block).items()}
                last.get(block["block"], {}).update(own)
            file.write(as_csv([rows[0] | first, *rows[1:]]).encode())


def missing_x_error(block: int, kept: list[int]) -> NotFoundError:
    there = (
        f"blocks {kept[0]} to {kept[-1]}"
        if len(kept) > 1
        else f"block {kept[0]}"
        if kept
        else "no block"
    )
    return NotFoundError(
        f"this run has no x of block {block}, only of {there}. An open run keeps its latest "
        "blocks' x, and a stored one the last; read each as you step"
    )


def write_arrays(file: IO[bytes], arrays: dict[str, Array]) -> None:
    np.savez(file, **arrays, format_version=FORMAT_VERSION)  # type: ignore[arg-type]


def read_arrays(source: str | Path | IO[bytes]) -> dict[str, Array]:
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | Path):
            source = stack.enter_context(Path(source).open("rb"))
        archive = stack.enter_context(np.load(source, allow_pickle=False))
        return {name: archive[name] for name in archive.files if name != "format_version"}


def output_format(path: Path) -> str:
    """Also checks that the folder is there, so that a long run is not wasted on a typo."""
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"cannot save as {path.name}: end the name in .{', .'.join(FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot save {path}: there is no folder {path.parent}")
    return kind


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """The file appears complete, or the old one stays."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
        raise InputError(
            f"cannot write {path}: {error.strerror}{'; make room there' * full}"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def as_csv(rows: Iterable[dict[str, Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky else value

    rows = list(rows)
    text = io.StringIO()
    writer = csv.DictWriter(text, list({name: None for row in rows for name in row}))
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue()
