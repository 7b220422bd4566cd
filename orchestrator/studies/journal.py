"""The journal of a study: its finished runs on disk, from which it can be resumed.

The file has a line of JSON for each run, with its key and its figures. The key is a hash of all
that decides the figures: the options, the contents of the input files, a plug-in's code, where
the run was made, and the release. So a run is taken from the journal only if all these are the
same. Runs of an earlier release are found by working out the key that that release gave them.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from bsnode import __version__, algorithms, plug_ins
from bsnode.errors import InputError
from orchestrator.options.groups import (
    FILE_OPTIONS,
    NEW_OPTIONS,
    CableOptions,
    CarrierOptions,
    PilotOptions,
)
from orchestrator.options.schemes import short_name
from orchestrator.results.locks import try_lock
from orchestrator.results.totals import Row
from orchestrator.runs import array_options
from orchestrator.runs.inputs import checksums, find_inputs
from orchestrator.spec import Spec

JOURNAL_VERSION = 1
_ADDED_AFTER_0_2_0 = {
    *NEW_OPTIONS,
    *CarrierOptions.model_fields,
    "fading",
    "predict",
    "recluster",
    "min_daemons",
    "user_positions",
}
_ADDED_IN_0_2_0 = {
    *PilotOptions.model_fields,
    *CableOptions.model_fields,
    "power",
    "floor_step",
    "bound",
    "rates",
    "estimate_variable",
    "error_variable",
    "serving_variable",
    "age_ms",
    "params",
    "subcarriers",
    "subcarrier_khz",
}
# The releases whose runs a journal may hold, newest first, with the options that each lacked.
RELEASES: dict[str, set[str]] = {
    __version__: set(),
    "0.3.0": set(NEW_OPTIONS),
    "0.2.0": _ADDED_AFTER_0_2_0,
    "0.1.0": _ADDED_IN_0_2_0 | _ADDED_AFTER_0_2_0,
}


class Journal:
    """An open journal, as `open_journal` gives it."""

    def __init__(self, file: IO[bytes], entries: dict[str, Row], on: str) -> None:
        self._file = file
        self._entries = entries  # the figures by their keys, as they were when it was opened
        self._on = on
        self._checksums: dict[tuple[Any, ...], dict[str, str]] = {}  # by a spec's file options
        self._array_checksums: dict[str, str] = {}  # of a scheme's options, by their references

    def find(self, spec: Spec) -> Row | None:
        """Return a finished run's figures, with the release that gave them as `version`.

        Return None if the run must be made.
        """
        if not self._entries:  # which saves working out the keys
            return None
        for release, lacked_options in RELEASES.items():
            figures = self._entries.get(self._key(spec, release))
            if not figures:
                continue
            if figures["status"] == "refused":  # its cause may have been mended
                continue
            if release != __version__ and _may_have_been_corrected(spec):
                continue
            if any(spec.changed(option) for option in lacked_options):
                continue
            return figures | {"version": release}
        return None

    def find_all(self, specs: list[Spec]) -> dict[int, Row]:
        """Return the figures of those specs that are finished, by their places in the list."""
        finished = {}
        for number, spec in enumerate(specs):
            figures = self.find(spec)
            if figures:
                finished[number] = figures
        return finished

    def add(self, spec: Spec, figures: Row) -> None:
        """Write a run's figures to the file at once, so that they outlast a kill."""
        key = self._key(spec, __version__)
        entry = {"version": JOURNAL_VERSION, "key": key, "figures": figures}
        self._file.write(json.dumps(entry).encode() + b"\n")
        self._file.flush()

    def _key(self, spec: Spec, release: str) -> str:
        """Return the key that this release gives to a spec's run."""
        files = tuple(getattr(spec, option) for option in FILE_OPTIONS)
        if files not in self._checksums:
            self._checksums[files] = checksums(find_inputs(spec, None, {}))
        options = spec.model_dump(mode="json", exclude=RELEASES[release])
        for name, reference in array_options.references_in(spec).items():
            if reference not in self._array_checksums:
                content = array_options.read(name, reference, None)
                self._array_checksums[reference] = hashlib.sha256(content).hexdigest()
            options.get("params", {})[name] = self._array_checksums[reference]
        code_digest = plug_ins.digest_of(spec.algorithm)
        if code_digest:  # a plug-in is known by its code, wherever its file lies
            options["algorithm"] = [short_name(spec.algorithm), code_digest]
        text = json.dumps([options, self._checksums[files], self._on, release])
        return hashlib.sha256(text.encode()).hexdigest()[:24]


def _may_have_been_corrected(spec: Spec) -> bool:
    """Return whether docs/upgrading.md lists a figure of such a run as wrong in 0.3.0 or before."""
    over_time = spec.is_trace or any(map(spec.changed, ("blocks", "tau", "share_every")))
    stands_still = spec.speed_kmh == 0 or spec.aging == 1
    plug_in = not algorithms.is_built_in(spec.algorithm)
    return over_time or stands_still or plug_in or spec.power == "max-min"


@contextlib.contextmanager
def open_journal(folder: Path, on: str, name: str = "journal") -> Iterator[Journal]:
    """Open or create NAME.jsonl in the folder, and lock it against other studies.

    `on` says where the runs are made, such as `inprocess`. It becomes part of their keys.
    """
    lock = try_lock(folder / f".{name}.lock")
    if not lock:
        raise InputError(f"another study is writing to {folder}; choose another --out")
    with contextlib.closing(lock), (folder / f"{name}.jsonl").open("a+b") as file:
        yield Journal(file, _read_entries(file, folder), on)


def _read_entries(file: IO[bytes], folder: Path) -> dict[str, Row]:
    """Return the figures by their keys. If a kill cut the last line short, remove that line."""
    file.seek(0)
    text = file.read()
    whole_lines = text[: text.rfind(b"\n") + 1]
    with contextlib.suppress(ValueError, KeyError, TypeError):
        entries = [json.loads(line) for line in whole_lines.splitlines()]
        if all(entry["version"] == JOURNAL_VERSION for entry in entries):
            file.truncate(len(whole_lines))
            return {entry["key"]: entry["figures"] for entry in entries}
    raise InputError(
        f"the journal in {folder} is damaged or of a newer version; choose another --out"
    )
