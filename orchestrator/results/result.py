"""A run's result, and the files that it is saved to: .npz, .mat, .csv and .json.

A result has two parts. Its *document* holds the figures, as values that JSON can express, and
`schema.ResultData` lists its fields. Its *arrays* hold the transmitted signal x, the symbols s, any
precoder, and the record of the run's messages. docs/results.md explains both.

The functions at the end write files safely. Reports, studies and the store use them too.
"""

import contextlib
import csv
import errno
import io
import json
import os
import re
import secrets
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from bsnode import __version__
from bsnode.algorithms.linalg import Array
from bsnode.errors import InputError, NotFoundError
from orchestrator.options.schemes import short_name
from orchestrator.results.over_time import headline_rate
from orchestrator.results.schema import FINISHED_STATUSES, ResultData
from orchestrator.results.spilling_list import SpillingList
from orchestrator.results.totals import Row, block_row, flatten_classes, outcome_text, scheme_of

FORMAT_VERSION = 1
FORMATS = ("npz", "mat", "csv", "json")
LIVE_STATUSES = ("paused", "running")  # those of a run that has not ended

_NO_ROOM_ERRORS = (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
_NOT_IN_FILE_NAMES = re.compile(r'[/\\:*?"<>|\x00-\x1f]')  # on Linux, macOS or Windows
_MAX_LABEL_BYTES = 120  # a file's whole name may have 255
_FORMULA_STARTS = ("=", "+", "-", "@")


class RunResult:
    """A run's document and arrays. Each field and each array can be read as an attribute.

    Attributes:
        figures: The document. A long run's `rounds` and `blocks` may still be `SpillingList`s in
            it, which lie on disk. Use `data` to have them as plain lists.
        arrays: The arrays, by name.
        sources: The files and arrays that the run read, by option. They are never saved.
    """

    def __init__(
        self, data: ResultData, arrays: dict[str, Array], sources: dict[str, Any] | None = None
    ) -> None:
        if data.get("format_version") != FORMAT_VERSION:
            raise InputError(
                f"this result has format version {data.get('format_version')}, and rzf-testbed "
                f"{__version__} reads version {FORMAT_VERSION}; upgrade it"
            )
        self.figures = data
        self.arrays = arrays
        self.sources = sources or {}

    @property
    def has_finished_block(self) -> bool:
        """Return whether any block came to its end, so that the run has an x to keep."""
        statuses = (block["status"] for block in self.figures["blocks"])
        return any(status in FINISHED_STATUSES for status in statuses)

    @property
    def data(self) -> ResultData:
        """Return the whole document, as plain dicts and lists."""
        for name in ("rounds", "blocks"):
            getattr(self, name, None)  # `__getattr__` reads them into memory
        return self.figures

    @data.setter
    def data(self, data: ResultData) -> None:
        self.figures = data

    def __getstate__(self) -> dict[str, Any]:
        """Pickle and copy plain lists, since a `SpillingList` holds an open file."""
        return self.__dict__ | {"figures": self.data}

    def __getattr__(self, name: str) -> Any:
        # While a result is unpickled it has no `figures` yet, and `self.figures` would recurse.
        figures = self.__dict__.get("figures", {})
        arrays = self.__dict__.get("arrays", {})
        if name in figures:
            if isinstance(figures[name], SpillingList):
                figures[name] = list(figures[name])
            return figures[name]
        if name in arrays:
            return arrays[name]
        raise AttributeError(f"this result has no {name!r}")

    def __getitem__(self, name: str) -> Any:
        return dict(self.data)[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.figures, *self.arrays]

    def __repr__(self) -> str:
        scheme = scheme_of(self.figures)
        rate = headline_rate(self.figures)
        length = f"{len(self.figures['rounds'])} rounds"
        if "radios" in self.figures:
            length = f"{len(self.figures['blocks'])} blocks of its radios"
        parts = [f"{outcome_text(self.status, scheme)} after {length}"]
        if rate:
            parts.append(f"sum rate {rate['sum']:.1f}")
        if scheme["aims_at_rzf"] and self.error is not None:
            parts.append(f"error {self.error:.1e}")
        parts.append(f"{self.backhaul['message_bytes']:,} message bytes")
        return f"<Result {short_name(self.spec['algorithm'])}: {', '.join(parts)}>"

    @classmethod
    def load(cls, source: str | Path | IO[bytes]) -> Self:
        """Read a .npz or .json file that `save` wrote."""
        suffix = Path(source).suffix if isinstance(source, str | Path) else ".npz"
        if suffix in (".mat", ".csv"):
            raise InputError(
                f"{source} cannot be read back, since {suffix} is for other programs; "
                "save the result as .npz too"
            )
        try:
            if isinstance(source, str | Path) and suffix == ".json":
                return cls(json.loads(Path(source).read_bytes()), {})
            arrays = read_arrays(source)
            document = arrays.pop("result").item()
            return cls(json.loads(document), arrays)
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
        """Write the result to an open file. `kind` is "npz", "mat", "json" or "csv"."""
        document = json.dumps(self.data, allow_nan=False)
        if kind == "json":
            file.write(document.encode())
        elif kind == "npz":
            write_arrays(file, self.arrays | {"result": np.array(document.encode())})
        elif kind == "mat":
            _write_mat(file, self.arrays, self.rounds, document)
        else:
            file.write(as_csv(_csv_rows(self.data)).encode())


def _write_mat(file: IO[bytes], arrays: dict[str, Array], rounds: list[Row], document: str) -> None:
    """Write a MATLAB file with the arrays, the rounds as a struct of columns, and the document."""
    from scipy.io import savemat  # SciPy is slow to load

    first_round = rounds[0] if rounds else {}
    columns = {}
    for name in first_round:
        if name != "by_class":
            columns[name] = np.array([row[name] for row in rounds], float)
    variables = {**arrays, "rounds": columns, "result": document, "format_version": FORMAT_VERSION}
    savemat(file, variables, oned_as="column")  # type: ignore[arg-type]


def _csv_rows(data: ResultData) -> list[Row]:
    """Return a row for each round, for each block with radios, or else a single row.

    The first row also has the options, which reproduce the run. In a run of several blocks, each
    block's last row also has that block's figures.
    """
    run_columns: Row = {
        "name": data["name"],
        "seed": data["spec"]["seed"],
        "version": data["version"],
    }
    rows = [flatten_classes(row) | run_columns for row in data["rounds"]]
    if "radios" in data:
        rows = [{"block": block["block"]} | run_columns for block in data["blocks"]]
    if not rows:
        rows = [run_columns]

    if len(data["blocks"]) > 1 or "radios" in data:
        last_row_by_block = {row.get("block"): row for row in rows}
        for block in data["blocks"]:
            last_row = last_row_by_block.get(block["block"])
            if last_row is None:  # the block had no round
                continue
            for name, value in block_row(block).items():
                last_row[f"block_{name}"] = value

    rows[0] |= {"format_version": FORMAT_VERSION, "spec": json.dumps(data["spec"])}
    return rows


def missing_x_error(block: int, kept: list[int]) -> NotFoundError:
    """Return the error for a request for a block's x, when only the blocks `kept` have theirs."""
    if len(kept) > 1:
        available = f"blocks {kept[0]} to {kept[-1]}"
    elif kept:
        available = f"block {kept[0]}"
    else:
        available = "no block"
    return NotFoundError(
        f"this run has no x of block {block}, only of {available}. An open run keeps its latest "
        "blocks' x, and a stored one the last; read each as you step"
    )


def write_arrays(file: IO[bytes], arrays: dict[str, Array]) -> None:
    """Write named arrays as .npz, together with the format's version."""
    np.savez(file, **arrays, format_version=FORMAT_VERSION)  # type: ignore[arg-type]


def read_arrays(source: str | Path | IO[bytes]) -> dict[str, Array]:
    """Return the arrays that `write_arrays` wrote."""
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | Path):
            source = stack.enter_context(Path(source).open("rb"))
        archive = stack.enter_context(np.load(source, allow_pickle=False))
        return {name: archive[name] for name in archive.files if name != "format_version"}


def output_format(path: Path) -> str:
    """Return the one of `FORMATS` that the path's suffix names.

    Raise `InputError` if there is none, or if the folder is missing. Call this before a run
    starts, so that a long run is not wasted on a typo.
    """
    kind = path.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"cannot save as {path.name}: end the name in .{', .'.join(FORMATS)}")
    if not path.parent.is_dir():
        raise InputError(f"cannot save {path}: there is no folder {path.parent}")
    return kind


def labelled_path(path: Path, label: str) -> Path:
    """Return the file for one scheme of a comparison, such as x-bp.npz for x.npz.

    A label may hold any option's value, such as a path. What no file's name can hold is replaced
    or cut off, and a checksum then keeps such labels apart.
    """
    label = label.replace(" ", "-")
    encoded = _NOT_IN_FILE_NAMES.sub("-", label).encode(errors="replace")
    safe_label = encoded[:_MAX_LABEL_BYTES].decode(errors="ignore")
    if safe_label != label:
        safe_label += f"-{zlib.crc32(label.encode(errors='replace')):08x}"
    return path.with_stem(f"{path.stem}-{safe_label}")


def make_folder(folder: Path) -> None:
    """Make a folder and its parents if they are missing, or raise `InputError`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for writing, so that either it appears complete or the old one stays.

    The bytes go to a hidden draft beside it, `.NAME.RANDOM.part`, which is renamed at the end.
    """
    draft = _draft_of(path)
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        message = f"cannot write {path}: {error.strerror}"
        if error.errno in _NO_ROOM_ERRORS:
            message += "; make room there"
        raise InputError(message) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_writable(path: Path) -> None:
    """Raise `InputError` if `atomic_write` could not write this file now. It leaves no trace."""
    try:
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}")
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder; name a file")
        draft = _draft_of(path)
        draft.touch()
        draft.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; name another file") from None


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")


def as_csv(rows: Iterable[dict[str, Any]]) -> str:
    """Return the rows as CSV text, with a column for every key that any of them has."""
    rows = list(rows)
    all_keys: Row = {}  # a dict, to keep the columns in the order in which they first appear
    for row in rows:
        all_keys.update(row)

    text = io.StringIO()
    writer = csv.DictWriter(text, list(all_keys))
    writer.writeheader()
    for row in rows:
        writer.writerow({name: _escape_formula(value) for name, value in row.items()})
    return text.getvalue()


def _escape_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
