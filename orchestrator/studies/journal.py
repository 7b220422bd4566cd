"""A study's finished runs, one JSON line each, so that it can be resumed."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from bsnode import __version__, algorithms, plug_ins
from bsnode.errors import InputError
from orchestrator.options.groups import FILE_OPTIONS, CableOptions, CarrierOptions, PilotOptions
from orchestrator.options.schemes import short_name
from orchestrator.results.locks import try_lock
from orchestrator.results.totals import Row
from orchestrator.runs.inputs import checksums, find_inputs
from orchestrator.spec import Spec

JOURNAL_VERSION = 1
_SINCE_0_2_0 = {
    *CarrierOptions.model_fields,
    "fading",
    "predict",
    "recluster",
    "min_daemons",
    "user_positions",
}
# The releases whose runs a journal may hold, newest first, with the options that each lacked.
RELEASES: dict[str, set[str]] = {
    __version__: set(),
    "0.3.0": set(),
    "0.2.0": _SINCE_0_2_0,
    "0.1.0": {
        *("power", "floor_step", "bound", "rates", *PilotOptions.model_fields),
        *(
            "estimate_variable",
            "error_variable",
            "serving_variable",
            "age_ms",
            "params",
            "subcarriers",
            "subcarrier_khz",
        ),
        *CableOptions.model_fields,
        *_SINCE_0_2_0,
    },
}


class Journal:
    """A run counts as done only for the same options, files and place."""

    def __init__(self, file: IO[bytes], entries: dict[str, Row], on: str) -> None:
        self.file = file
        self.entries = entries
        self.on = on
        self._digests: dict[tuple[Any, ...], dict[str, str]] = {}

    def find(self, spec: Spec) -> Row | None:
        """A finished run's figures, with the release that gave them."""
        for release, lacked in RELEASES.items() if self.entries else ():
            figures = self.entries.get(self._key(spec, release))
            if figures and figures["status"] == "refused":  # its cause may have been mended
                continue
            outdated = release != __version__ and _may_have_been_corrected(spec)
            if figures and not (outdated or any(map(spec.changed, lacked))):
                return figures | {"version": release}
        return None

    def add(self, spec: Spec, figures: Row) -> None:
        key = self._key(spec, __version__)
        entry = {"version": JOURNAL_VERSION, "key": key, "figures": figures}
        self.file.write(json.dumps(entry).encode() + b"\n")
        self.file.flush()

    def _key(self, spec: Spec, release: str) -> str:
        files = tuple(getattr(spec, option) for option in FILE_OPTIONS)
        if files not in self._digests:
            self._digests[files] = checksums(find_inputs(spec, None, {}))
        options = spec.model_dump(mode="json", exclude=RELEASES[release])
        if code := plug_ins.digest_of(spec.algorithm):  # wherever its file lies
            options["algorithm"] = [short_name(spec.algorithm), code]
        text = json.dumps([options, self._digests[files], self.on, release])
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def _may_have_been_corrected(spec: Spec) -> bool:
    """Return whether docs/upgrading.md lists a figure of such a run as wrong in 0.3.0 or before."""
    over_time = spec.is_trace or any(map(spec.changed, ("blocks", "tau", "share_every")))
    stands_still = spec.speed_kmh == 0 or spec.aging == 1
    plug_in = not algorithms.is_built_in(spec.algorithm)
    return over_time or stands_still or plug_in or spec.power == "max-min"


@contextlib.contextmanager
def open_journal(folder: Path, on: str, name: str = "journal") -> Iterator[Journal]:
    lock = try_lock(folder / f".{name}.lock")
    if not lock:
        raise InputError(f"another study is writing to {folder}; choose another --out")
    with contextlib.closing(lock), (folder / f"{name}.jsonl").open("a+b") as file:
        yield Journal(file, _read(file, folder), on)


def _read(file: IO[bytes], folder: Path) -> dict[str, Row]:
    file.seek(0)
    text = file.read()
    whole = text[: text.rfind(b"\n") + 1]  # a kill may have cut the last line short
    with contextlib.suppress(ValueError, KeyError, TypeError):
        entries = [json.loads(line) for line in whole.splitlines()]
        if all(entry["version"] == JOURNAL_VERSION for entry in entries):
            file.truncate(len(whole))
            return {entry["key"]: entry["figures"] for entry in entries}
    raise InputError(
        f"the journal in {folder} is damaged or of a newer version; choose another --out"
    )
